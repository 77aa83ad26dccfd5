import pandas as pd
import pytest

import structest as st

WOMAN = pd.DataFrame(
    {
        "woman": [1],
        "birth_date": "1980-03-20",
        "marriage_date": "1998-06-10",
        "interview_date": "2012-06-01",
    }
)
BIRTHS = pd.DataFrame({"woman": 1, "birth_date": ["1996-08-17", "2003-04-02", "2006-04-02"]})
TWICE = WOMAN.assign(marriage_end_date="2004-01-01", marriage2_age=27)


def flow(panel):
    return {step["reason"]: step["rows"] for step in panel.attrs["conversion"]["flow"]}


def test_years_between_unions_are_left_out_and_counted():
    panel = st.panel_from_births(TWICE, BIRTHS)
    assert panel["age"].tolist() == [*range(18, 23), *range(27, 31)]
    assert flow(panel)["years after a marriage_end; union_ends keeps them"] == 4
    assert flow(panel)["births after a union's end; counted among her children"] == 1
    assert list(panel.columns[-2:]) == ["marriage_age", "birth_year"]


def test_a_whole_life_has_her_status_in_every_year():
    women = pd.concat([TWICE, WOMAN.assign(woman=2, marriage_date=None)])
    panel = st.panel_from_births(women, BIRTHS, premarital=True, union_ends=True)
    first, second = (rows.set_index("age") for _, rows in panel.groupby("woman"))
    assert first["union"].tolist() == [0] * 5 + [1] * 5 + [2] * 4 + [1] * 4
    assert first.index[first["pregnant"] == 1].tolist() == [15, 22, 25]
    assert len(second) == 18 and not second["union"].any() and second["marriage_age"].isna().all()


def test_late_entry_and_her_death_bound_her_years():
    woman = WOMAN.assign(entry_date="2005-01-01", children_at_entry=3, death_date="2010-07-01")
    panel = st.panel_from_births(woman.assign(interview_date=None), BIRTHS[1:])
    assert panel["age"].tolist() == list(range(24, 29))
    assert panel["children"].tolist() == [3, 3, 4, 4, 4] and panel["child_1"][0] == 1
    assert flow(panel)["died; observed until then"] == 1


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"marriage_end_age": 15}, {}, "marriage_end comes before marriage"),
        ({"marriage2_age": 25}, {}, "marriage2 has a time, but marriage_end has none"),
        ({"marriage_end_age": 22, "marriage3_age": 25}, {}, 'no column "marriage2_age"'),
        ({}, {"union_ends": True}, "needs dated ends"),
        ({"entry_age": 40}, {}, "entry comes after she is last seen"),
        ({"entry_age": 25, "children_at_entry": 1}, {}, "2 living children are listed"),
        ({"death_age": 21}, {}, "a birth at 23 comes after"),
    ],
)
def test_impossible_times_are_refused(columns, options, message):
    with pytest.raises(st.DataError, match=message):
        st.panel_from_births(WOMAN.assign(**columns), BIRTHS, **options)
