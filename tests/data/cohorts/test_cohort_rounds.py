import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.data.births.panel import PanelRules, check_panel
from structest.data.cohorts.reports import estimate_slips, settle
from structest.data.dates import YEAR
from structest.data.reader import read_table

ROSTER = {"wide": {"child_age": "c*_age", "alive": "c*_alive", "death_age": "c*_died"}}
YEARS = [2004, 2006, 2008]
# Ann's rounds disagree. Bea is away, and then found dead. Cay enters late, and moves.
ROWS = pd.DataFrame(
    [
        ("01", 2004, "interviewed", 25, 18, "negative", 5, 1, None, 2, 1),
        ("02", 2004, "interviewed", 22, 19, "positive", 1, 1, None, None, None),
        ("01", 2006, "interviewed", 28, 18, "negative", 8, 1, None, 4, 1),
        ("02", 2006, "away", *[None] * 8),
        ("03", 2006, "interviewed", 24, 20, "negative", 3, 0, 1, None, None),
        ("01", 2008, "interviewed", 29, 18, "positive", 10, 1, None, 5, 1),
        ("02", 2008, "died", *[None] * 8),
        ("03", 2008, "moved", *[None] * 8),
    ],
    columns=[
        *("woman", "round", "outcome", "age", "marriage_age", "hiv_test"),
        *("c1_age", "c1_alive", "c1_died", "c2_age", "c2_alive"),
    ],
).assign(district=lambda rows: rows["woman"].map({"01": "Zomba", "02": "Dedza", "03": "Zomba"}))


def by_round(rows=ROWS):
    return [own.drop(columns="round").dropna(axis=1, how="all") for _, own in rows.groupby("round")]


def flow_of(panel):
    return {step["reason"]: step["rows"] for step in panel.attrs["conversion"]["flow"]}


def count(panel, words):
    return sum(rows for reason, rows in flow_of(panel).items() if words in reason)


def births_of(panel):
    born = panel[panel["pregnant"] == 1]
    return {woman: (own["age"] + 1).tolist() for woman, own in born.groupby("woman")}


@pytest.fixture(scope="module")
def panel():
    return st.panel_from_rounds({"file": by_round(), "years": YEARS}, ROSTER)


def test_reports_are_settled_on_their_median_and_disagreements_are_counted(panel):
    # Ann was born in 1979 by two rounds of three; her children in 1998 and 2002, by two each.
    assert births_of(panel) == {"01": [19, 23], "02": [21], "03": [21]}
    tests = panel.dropna(subset="hiv_test")
    assert tests[["age", "birth_year"]].to_numpy().tolist() == [
        *([25, 1979], [27, 1979], [29, 1979], [22, 1982], [24, 1982])
    ]
    assert panel.loc[panel["woman"] == "03", "children"].tolist() == [0, 1, 1, 0]
    assert (count(panel, "children's births on"), count(panel, "own births on")) == (2, 1)
    assert count(panel, "that she missed") == 3


def test_the_outcomes_of_visits_give_survival_and_attrition(panel):
    women = panel.groupby("woman").first()
    assert women["last_alive_age"].tolist() == [29, 24, 26]
    assert women["dead_by_age"].fillna(0).tolist() == [0, 26, 0]
    table = st.attrition_table(panel).drop(columns="not seen")
    assert table.reset_index().to_numpy().tolist() == [
        ["2006", "negative", 1, 1, 0, 0, 0, 0],
        ["2006", "positive", 1, 0, 1, 0, 0, 0],
        ["2008", "negative", 2, 1, 0, 1, 0, 0],
        ["2008", "positive", 1, 0, 0, 0, 1, 0],
    ]


def _files(folder):
    first, second, third = by_round()
    first.to_csv(folder / "wave_2004.csv", index=False)
    second.rename(columns={"hiv_test": "q7", "district": "DISTRICT"}).to_csv(
        folder / "wave_2006.csv", index=False
    )
    third.astype({"woman": int}).rename(columns={"hiv_test": "q7"}).to_csv(
        folder / "wave_2008.csv", index=False
    )
    return {"file": folder / "wave_*.csv", "rename": {"q7": "hiv_test"}}, ROSTER


def _wide(folder):
    wide = ROWS.drop(columns="district").pivot(index="woman", columns="round")
    wide.columns = [f"w{YEARS.index(year) + 1}{name}" for name, year in wide.columns]
    wide["district"] = ["Zomba", "Dedza", "Zomba"]
    return {"file": wide.reset_index(), "columns": ["w1*", "w2*", "w3*"], "years": YEARS}, ROSTER


def _long(folder):
    return ROWS.assign(c2_died=np.nan), {
        "wide": {
            "child_age": ["c1_age", "c2_age"],
            "alive": ["c1_alive", "c2_alive"],
            "death_age": ["c1_died", "c2_died"],
        }
    }


def _rosters_apart_youngest_first(folder):
    slots = ROWS.filter(regex=r"woman|round|^c\d").rename(
        columns=lambda x: x[3:] + x[1] if x[0] == "c" else x
    )
    children = pd.wide_to_long(slots, ["age", "alive", "died"], ["woman", "round"], "slot")
    children = children.dropna(subset="age").sort_values("age").reset_index().drop(columns="slot")
    rosters = {"file": children, "rename": {"age": "child_age", "died": "death_age"}}
    women = ROWS.groupby("woman")[["marriage_age", "district"]].first()
    return ROWS[["woman", "round", "outcome", "age", "hiv_test"]], rosters, women


@pytest.mark.parametrize("layout", [_files, _wide, _long, _rosters_apart_youngest_first])
def test_every_layout_gives_the_same_panel(layout, panel, tmp_path):
    pd.testing.assert_frame_equal(st.panel_from_rounds(*layout(tmp_path)), panel, check_dtype=False)


def roster(*rounds, **more):
    ages = [(year, age) for year, each in zip(YEARS, rounds, strict=False) for age in each]
    children = pd.DataFrame(ages, columns=["round", "child_age"]).assign(woman=1, **more)
    visits = pd.DataFrame({"woman": 1, "round": YEARS, "age": [30, 32, 34], "marriage_age": 17})
    return visits, children


@pytest.mark.parametrize(
    ("rounds", "births"),
    [
        (([9, 7, 5], [9, 7, 1], [13, 11, 9, 3]), [21, 23, 25, 31]),  # one is left out once
        (([9, 7, 1], [1], [2]), [21, 23, 29, 31, 32]),  # later rounds list only new births
    ],
)
def test_children_are_matched_by_their_dates_where_places_mislead(rounds, births):
    assert births_of(st.panel_from_rounds(*roster(*rounds))) == {1: births}


def test_a_death_between_rounds_is_placed_and_a_return_to_life_is_named():
    panel = st.panel_from_rounds(*roster([1], [3], [5], alive=[1, 0, 0]))
    assert panel.loc[panel["children"] == 1, "age"].tolist() == [29, 30, 31]
    with pytest.raises(st.DataError, match="line 4, woman 1"):
        st.panel_from_rounds(*roster([1], [3], [5], alive=[1, 0, 1]))


def test_one_slipped_age_passes_and_an_impossible_record_is_named_or_counted():
    def convert(marriage_age, **options):
        rows = ROWS.assign(marriage_age=ROWS["marriage_age"].replace(20, marriage_age))
        return st.panel_from_rounds({"file": by_round(rows), "years": YEARS}, ROSTER, **options)

    assert convert(25).groupby("woman")["marriage_age"].first().tolist() == [18, 19, 24]
    with pytest.raises(st.DataError, match=r"(?s)round 2006.*line 4, woman 03"):
        convert(27)
    kept = convert(27, on_conflict="drop")
    assert (kept["woman"].nunique(), count(kept, "marries after")) == (2, 1)


@pytest.mark.parametrize(
    ("rounds", "rosters", "place"),
    [
        ({"file": ROWS, "missing": {"beens": [99]}}, ROSTER, "beens"),
        (ROWS, {"wide": {"child_age": "c*_age", "alive": "c*_live"}}, r"c\*_live"),
        (ROWS.replace("away", "at the lake"), ROSTER, "line 5, woman 02"),
        (ROWS.replace({"outcome": {"away": "dead", "died": "seen"}}), ROSTER, "line 8, woman 02"),
        (pd.concat([ROWS, ROWS[:1]]), ROSTER, "line 10, woman 01"),
        (by_round(), ROSTER, "round 1"),
    ],
)
def test_faults_name_their_place(rounds, rosters, place):
    with pytest.raises(st.DataError, match=place):
        st.panel_from_rounds(rounds, rosters)


def test_the_rule_takes_the_earlier_of_two_reports():
    reports = pd.Series([5.0, 4.0, 4.0, 6.0, 9.0, 7.0, np.nan, 3.0])
    assert settle(reports, [0, 0, 1, 1, 1, 1, 2, 2]).tolist() == [5, 6, 3]


@pytest.mark.parametrize("chance", [0.0, 0.3])
def test_the_rate_of_slips_is_found_though_birthdays_fall_between_rounds(chance):
    random = np.random.default_rng(0)
    born, dates = random.uniform(-20, -2, (4000, 1)), np.array([0.0, 2.4, 3.7])
    slips = random.choice([-1, 0, 1], (4000, 3), p=[chance / 2, 1 - chance, chance / 2])
    implied = dates - (np.floor(dates - born) + slips + 0.5)
    found = estimate_slips(pd.Series(implied.ravel() * YEAR), np.arange(12_000) // 3)
    assert found == pytest.approx((chance, 0), abs=0.025)


WOMEN = pd.DataFrame({"woman": [1, 2], "birth_year": 1980, "marriage_age": 18})
BIRTHS = pd.DataFrame({"woman": [1, 2], "birth_year": 2001})
ROUNDS = pd.DataFrame(
    {
        "woman": [1, 1, 2, 2],
        "interview_date": ["2004-07-15", "2008-07-15", "2004-07-15", None],
        "hiv_test": ["negative", "negative", "positive", None],
        "beans": [3, 1, 8, None],
    }
)


def test_a_missed_round_is_left_out_alone():
    panel = st.panel_from_births(WOMEN, BIRTHS, ROUNDS)
    assert panel.groupby("woman")["hiv_test"].count().tolist() == [2, 1]
    undated = ROUNDS.fillna({"hiv_test": "positive"})
    with pytest.raises(st.DataError, match="line 5, woman 2"):
        st.panel_from_births(WOMEN, BIRTHS, undated)
    assert st.panel_from_births(WOMEN, BIRTHS, undated, on_missing="drop").equals(panel)


@pytest.mark.parametrize("options", [{"last_years": 3}, {"window": (2006, 2008)}, {}])
def test_a_window_keeps_the_results_that_she_saw_and_scores_none_of_them(options):
    women = WOMEN if options else WOMEN.assign(entry_age=26)
    panel = st.panel_from_births(women[:1], BIRTHS[:1], ROUNDS[:2], **options)
    rounds = panel.dropna(subset="hiv_test")[
        ["age", "pregnant", "beans", "test_seen", "test_scored"]
    ]
    assert rounds.to_csv(header=False, index=False).split() == ["24,,,1,0", "28,,1,1,1"]


def test_her_own_dated_death_is_recorded():
    panel = st.panel_from_births(WOMEN.assign(death_age=[None, 26]), BIRTHS, ROUNDS)
    ages = panel.groupby("woman")[["last_alive_age", "dead_by_age"]].first()
    assert ages.fillna(0).to_numpy().tolist() == [[28, 0], [26, 27]]


@pytest.mark.parametrize(
    "columns",
    [
        {"birth_order": 1, "birth_year": [2000, 2001]},
        {"child_id": "a", "birth_year": 2000, "sex": ["m", "f"]},
        {"round": [2006, 2008], "birth_year": 2000},
    ],
)
def test_a_child_reported_again_is_no_second_birth(columns):
    with pytest.raises(st.DataError, match="DataFrame of births"):
        st.panel_from_births(WOMEN, pd.DataFrame({"woman": [1, 1], **columns}), ROUNDS)


def test_a_row_with_no_answers_leaves_the_rest_of_a_panel(reference):
    rows = pd.read_csv(reference / "small_panel.csv")
    blank = pd.concat([rows, pd.DataFrame({"woman": rows["woman"][:1], "age": 59})])
    units = check_panel(read_table(blank), PanelRules())
    assert (len(units.frame), len(units)) == (len(rows), rows["woman"].nunique())
