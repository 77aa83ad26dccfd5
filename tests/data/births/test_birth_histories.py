import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import structest as st
from structest.data.births.panel import PanelRules, check_panel
from structest.data.reader import read_table

STATE = ["age", "pregnant", "children", "child_0", "child_1", "child_2", "child_3"]


def counted(panel, start):
    flow = panel.attrs["conversion"]["flow"]
    return sum(step["rows"] for step in flow[1:] if step["reason"].startswith(start))


def cmc(dates):
    dates = pd.to_datetime(dates)
    return (dates.dt.year - 1900) * 12 + dates.dt.month


@pytest.fixture
def women():
    return pd.DataFrame(
        {
            "woman": ["007", "008"],
            "birth_date": ["1980-03-20", "1985-07-14"],
            "marriage_date": ["1998-06-25", None],
            "interview_date": ["2005-09-13", "2005-09-13"],
            "district": ["Zomba", "Dedza"],
        }
    )


@pytest.fixture
def births():
    """At 17, before marriage; twins at 20, of whom one dies at 1; two at 23; one at 25."""
    dates = ["1997-05-01", "2000-08-17", "2000-08-17", "2003-04-02", "2004-02-27", "2005-05-05"]
    deaths = [None, "2002-01-15", None, None, None, None]
    return pd.DataFrame({"woman": 7, "birth_date": dates, "death_date": deaths})


BY_HAND = [
    [18, 0, 1, 0, 1, 0, 0],
    [19, 1, 1, 0, 0, 1, 0],
    [20, 0, 3, 1, 0, 0, 1],
    [21, 0, 3, 0, 1, 0, 0],
    [22, 1, 2, 0, 0, 1, 0],
    [23, 0, 4, 1, 0, 0, 1],
]


def test_a_history_worked_by_hand(women, births):
    panel = st.panel_from_births(women, births)
    assert panel[STATE].to_numpy().tolist() == BY_HAND
    assert panel.iloc[0][["woman", "marriage_age", "birth_year", "district"]].tolist() == [
        *("007", 18, 1980, "Zomba")
    ]
    expected = {
        "never married": 1,
        "censored years": 2,
        "births before marriage": 1,
        "births of a second twin": 1,
        "births after another in the same year": 1,
        "births in censored years": 1,
        "births scored": 2,
        "child deaths between": 1,
    }
    assert {reason: counted(panel, reason) for reason in expected} == expected


def test_month_codes_and_ages_give_the_same_panel(women, births):
    def coded(table):
        dated = table.filter(like="_date")
        return table[["woman"]].join(dated.apply(cmc).rename(columns=lambda n: n[:-4] + "cmc"))

    assert st.panel_from_births(coded(women), coded(births))[STATE].to_numpy().tolist() == BY_HAND
    by_age = st.panel_from_births(
        pd.DataFrame({"woman": [7], "marriage_age": 18, "interview_age": 25}),
        births[["woman"]].assign(
            mother_age=[17, 20, 20, 23, 23, 25], death_age=[None, 1, None, None, None, None]
        ),
    )
    assert by_age[STATE].to_numpy().tolist() == BY_HAND


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d", "%Y-%m-%d %H:%M"]
)
def test_dates_in_other_forms(form, women, births):
    for table in (women, births):
        for name in table.filter(like="_date"):
            table[name] = pd.to_datetime(table[name]).dt.strftime(form)
    assert st.panel_from_births(women, births)[STATE].to_numpy().tolist() == BY_HAND


def test_a_birthday_completes_the_year(women):
    births = pd.DataFrame({"woman": 7, "birth_date": ["2000-03-19", "2002-03-20"]})
    panel = st.panel_from_births(women, births)
    assert panel["age"][panel["child_0"] == 1].tolist() == [19, 22]


def test_day_and_month_are_never_guessed(women):
    births = pd.DataFrame({"woman": [7], "birth_date": "02/04/2001"})
    with pytest.raises(st.DataError, match="line 2, woman 7: .* Set date_order"):
        st.panel_from_births(women, births)
    for order, age in (("dmy", 20), ("mdy", 19)):
        panel = st.panel_from_births(women, births, date_order=order)
        assert panel["age"][panel["pregnant"] == 1].tolist() == [age]


@pytest.mark.parametrize(
    ("column", "value", "fault"),
    [
        ("woman", 9, "line 2, woman 9: she is not in the DataFrame of women"),
        ("birth_date", "2007-01-01", "a birth at 26 comes after her interview at 25"),
        ("birth_date", "1979-01-01", "she would be -2"),
        ("birth_date", "1997-02-30", "it must be a date"),
        ("birth_date", "01/05/97", "four-digit year"),
        ("birth_date", "35551", "count of days"),
        ("birth_date", None, "the time of the birth is empty"),
        ("death_date", "1996-01-01", "dies before it is born"),
        ("death_date", "2010-01-01", "dies after her interview"),
    ],
)
def test_impossible_births(women, births, column, value, fault):
    births.loc[0, column] = value
    with pytest.raises(st.DataError, match=fault):
        st.panel_from_births(women, births)


def test_births_cannot_go_missing_unnoticed(women, births):
    with pytest.raises(st.DataError, match="children_born is 7, but 6 births are listed"):
        st.panel_from_births(women.assign(children_born=[7, 0]), births)
    with pytest.raises(st.DataError, match="no rows"):
        st.panel_from_births(women, births.head(0))


def test_remarriage_and_missing_values_are_counted(women, births):
    women = women.assign(marriage_date="2002-01-01", remarried=["yes", "no"], district=["a", None])
    unscored = st.panel_from_births(women, births)
    assert set(unscored["woman"]) == {"008"} and counted(unscored, "her first union ended") == 1
    kept = st.panel_from_births(women, births, remarried="keep")
    assert counted(kept, "married more than once") == counted(kept, "district is missing") == 1
    assert set(st.panel_from_births(women, births, remarried="drop")["woman"]) == {"008"}
    births.loc[0, "birth_date"] = None
    dropped = st.panel_from_births(women, births, on_missing="drop")
    assert set(dropped["woman"]) == {"008"} and counted(dropped, "births to the women") == 6


def test_rounds_and_a_window(women, births):
    rounds = pd.DataFrame(
        {
            "woman": 7,
            "when": ["1999-05-01", "2002-05-01", "2005-09-13"],
            "hiv_test": ["negative", "Negative", "positive"],
            "test_seen": [1, 0, None],
            "beans": [0, 99, 4],
        }
    )
    given = {"file": rounds, "rename": {"when": "interview_date"}, "missing": {"beans": [99]}}
    panel = st.panel_from_births(
        women.drop(columns="interview_date"), births, given, window=(2001, 2005)
    )
    shown = panel.set_index("age")[["pregnant", "hiv_test", "test_seen", "beans"]]
    assert shown.to_csv(header=False).split() == [
        *("19,,negative,1,", "20,0,,,", "21,0,,,", "22,1,negative,0,", "23,0,,,"),
        "25,,positive,1,4",
    ]
    assert counted(panel, "survey rounds before the window") == 1
    assert st.panel_from_births(women, births, last_years=3)["age"].tolist() == [22, 23]


def test_the_conversions_flow_reaches_the_model(women, births):
    model = st.Fertility(types=1, hiv=False, consumption=False, lambda2="1", lambda3="1")
    flow = model.read(st.panel_from_births(women, births)).units.flow
    assert any("second twin" in step.reason for step in flow)
    assert (flow[-1].kind, flow[-1].rows, flow[-1].units) == ("used", 6, 1)


@some.composite
def life(draw):
    """Her age in months at marriage, interview and each birth, and the child's at its death."""
    end = draw(some.integers(15 * 12, 55 * 12))
    marriage = draw(some.none() | some.integers(10 * 12, end))
    births = []
    for month in draw(some.lists(some.integers(12 * 12, end), max_size=8)):
        for _ in range(draw(some.sampled_from([1, 1, 1, 2]))):
            births.append((month, draw(some.none() | some.integers(0, min(end - month, 90)))))
    return marriage, end, births


def year_by_year(marriage, end, births, last_years):
    """The rules, one woman-year at a time."""
    for age in range(13, 45):
        opens = end - 12 * last_years if last_years else 0
        if marriage is None or age < marriage // 12 or not opens <= 12 * (age + 1) <= end - 12:
            continue
        ages = [(age - month // 12, died) for month, died in births]
        living = [a for a, died in ages if a >= 0 and (died is None or a <= died // 12)]
        pregnant = any(a == -1 for a, _ in ages)
        yield [age, pregnant, len(living), *(a in living for a in range(4))]


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(some.lists(life(), min_size=1, max_size=8), some.sampled_from([None, 5, 12]))
def test_every_birth_and_death_is_accounted_for(lives, last_years):
    lives = [(240, 400, [(300, 3)]), *lives]
    women = pd.DataFrame(
        [(k, 600, m and 600 + m, 600 + end) for k, (m, end, _) in enumerate(lives)],
        columns=["woman", "birth_cmc", "marriage_cmc", "interview_cmc"],
    )
    births = pd.DataFrame(
        [(k, 600 + month, died) for k, (*_, own) in enumerate(lives) for month, died in own],
        columns=["woman", "birth_cmc", "death_months"],
    ).sample(frac=1, random_state=0)
    panel = st.panel_from_births(women, births, last_years=last_years)

    expected = [[k, *row] for k, one in enumerate(lives) for row in year_by_year(*one, last_years)]
    assert panel[["woman", *STATE]].to_numpy().tolist() == expected
    assert counted(panel, "births") == 2 * len(births)  # once read, and once disposed of
    assert counted(panel, "child deaths") == births["death_months"].count()
    assert counted(panel, "births scored") == panel["pregnant"].sum()
    flow = panel.attrs["conversion"]["flow"]
    lost = sum(step["units"] or 0 for step in flow if step["kind"] == "dropped")
    assert lost + panel["woman"].nunique() == len(women)
    spans = panel.groupby("woman").agg({"age": ["first", "last"], "children": ["first", "last"]})
    born_at = (births["birth_cmc"] - 600) // 12
    deaths = sum(
        born_at[births["woman"] == k].between(first + 1, last).sum() - (after - before)
        for k, first, last, before, after in spans.itertuples()
    )
    assert counted(panel, "child deaths between") == deaths
    assert len(check_panel(read_table(panel), PanelRules(tests=False, beans=False))) == len(spans)


def test_skelleftea_intervals_give_its_panel(outside):
    intervals = pd.read_csv(outside("skelleftea_intervals.csv"))
    expected = pd.read_csv(outside("skelleftea_panel.csv"))
    panel = st.panel_from_intervals(outside("skelleftea_intervals.csv"), covariates=["ses"])
    pd.testing.assert_frame_equal(panel, expected, check_dtype=False)
    assert counted(panel, "births") == intervals["event"].sum()
    mixed = st.panel_from_intervals(intervals.sample(frac=1, random_state=0))
    mixed = mixed.sort_values(["woman", "age"], ignore_index=True)
    assert list(mixed) == [*expected, "parish"]
    pd.testing.assert_frame_equal(mixed[list(expected)], expected, check_dtype=False)


def test_intervals_with_a_gap_or_a_repeat():
    intervals = pd.DataFrame(
        {
            "woman": [1, 1, 2, 2],
            "parity": [0, 1, 0, 2],
            "age": [20, 22, 20, 25],
            "interval": [1.5, 2.5, 2, 9],
            "event": [1, 0, 1, 0],
        }
    )
    panel = st.panel_from_intervals(intervals)
    np.testing.assert_array_equal(panel[STATE[:3]], [[20, 0, 0], [21, 1, 0], [22, 0, 1]])
    assert counted(panel, "gaps in parity") == 1
    with pytest.raises(st.DataError, match="line 5, woman 2: this parity has an earlier row"):
        st.panel_from_intervals(intervals.assign(parity=[0, 1, 0, 0]))


def test_a_doubtful_covariate_is_not_passed_on_as_a_decimal(births, women, tmp_path):
    women.assign(income="1.200").to_csv(tmp_path / "women.csv", sep=";", index=False)
    with pytest.raises(st.DataError, match="decimal mark is unclear"):
        st.panel_from_births(tmp_path / "women.csv", births)
