"""A labelled code means the same by every route, and is no quantity unless something says so."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import structest as st
from structest.data.births.panel import PanelRules, check_panel
from structest.data.births.woman_years import PANEL_COLUMNS
from structest.data.codes import outlying_codes
from structest.data.formula import parse_formula
from structest.data.reader import ReadOptions, read_table
from tests.data.writers import LABELLED, PLAIN, write

NAN = np.nan


@pytest.fixture
def labelled(tmp_path):
    def read(values, labels, **options):
        path = write(pd.DataFrame({"x": values}), tmp_path / "x.dta", {"x": labels})
        return read_table(path, ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([1, 5, 96, 97], {96: "non-numeric response", 97: "sijui"}, [1, 5, NAN, NAN]),
        ([1, 7, 8], {8: "Ne sait pas"}, [1, 7, NAN]),
        ([3, 4, -4], {-4: "skipped"}, [3, 4, NAN]),
        ([0, 4, 5, 95, 98], {0: "None", 95: "95+", 98: "other"}, [0, 4, 5, 95, NAN]),
        ([1, 2, 9], {1: "YES", 2: "NO", 9: "NO RESPONSE"}, [1, 0, NAN]),
        ([1, 2, 9], {1: "yes", 2: "no", 9: "hakuna jibu"}, [1, 0, NAN]),
        ([1, 2, 9], {1: "yes", 2: "no", 9: "Missing/DK"}, [1, 0, NAN]),
        ([1, 2, 98], {1: "0", 2: "5", 98: "refused"}, [0, 5, NAN]),
        ([0, 1, 0], {1: "treated"}, [0, 1, 0]),
    ],
)
def test_codes_among_numbers(labelled, values, labels, expected):
    table = labelled(values, labels)
    table.covariate("x", optional=True)
    table.check()
    np.testing.assert_array_equal(table.frame["x"], expected)
    assert sum(step.rows for step in table.flow[1:]) == np.isnan(expected).sum()


def test_an_unclear_code_is_refused_until_the_user_says(labelled):
    column = [15, 0, 19], {0: "not had sex"}
    table = labelled(*column)
    table.number("x")
    with pytest.raises(st.DataError, match=r'1 problem.*\n.*line 3: x is 0 \("not had sex"\)'):
        table.check()
    assert labelled(*column, recode={"x": {0: 0}}).number("x").tolist() == [15, 0, 19]
    assert np.isnan(labelled(*column, missing={"x": [0]}).number("x", optional=True)[1])


def test_a_third_answer_makes_categories_and_a_recode_moves_no_label(labelled):
    table = labelled([1, 2, 2, 3], {1: "yes", 2: "no", 3: "maybe"})
    table.covariate("x")
    assert list(table.frame["x"]) == ["yes", "no", "no", "maybe"]
    swapped = labelled([1, 2, 3], {1: "north", 2: "south", 3: "east"}, recode={"x": {1: 2, 2: 1}})
    assert list(swapped.category("x")) == ["2", "1", "east"]


def test_codes_that_share_a_label_stay_distinct(tmp_path):
    labels = {"village": {1: "Mpala", 2: "Zomba", 3: "mpala"}}
    frame = pd.DataFrame({"y": [1.0, 2, 4, 3, 6, 5], "village": [1, 2, 3] * 2})
    path = write(frame, tmp_path / "a.sav", labels)
    assert len(set(st.Linear("y ~ 1").read(path, cluster="village").units.clusters)) == 3
    levels = st.Linear("y ~ village").read(path).frame["village"].cat.categories
    assert list(levels) == ["Mpala (1)", "Zomba", "mpala (3)"]


def test_long_codes_stay_distinct():
    frame = pd.DataFrame({"area": [1010101.0, 1010102, 1010103]})
    assert parse_formula("C(area)").design(frame).names[1:] == ("area_1010102", "area_1010103")
    for codes in ([10**17 + 1, 10**17 + 2], [f"{10**17 + 1}", f"{10**17 + 2}"]):
        table = read_table(pd.DataFrame({"area": codes}))
        table.covariate("area")
        assert table.frame["area"].nunique() == 2


@pytest.mark.parametrize("source", ["dta", "objects", "decimals", "xlsx", "xls", "ods"])
@pytest.mark.parametrize("decimal", [None, ","])
def test_a_stored_number_has_no_decimal_mark_to_guess(source, decimal, tmp_path):
    frame = pd.DataFrame({"x": [1.234, None, 2.125], "remark": ["1,5", "2,5", "3,5"]})
    given = tmp_path / f"a.{source}"
    if source == "dta":
        frame["x"] = [1.234, "a", 2.125]
        pyreadstat.write_dta(frame, given, missing_user_values={"x": ["a"]})
    elif source == "objects":
        given = frame.assign(x=[1.234, ".", 2.125])
    elif source == "decimals":
        given = frame.assign(x=[Decimal("1.234"), None, Decimal("2.125")])
    else:
        write(frame, given)
    read = read_table(given, ReadOptions(decimal=decimal)).number("x", optional=True)
    np.testing.assert_array_equal(read, [1.234, NAN, 2.125])


@pytest.mark.parametrize("name", ["y", "x"])
@pytest.mark.parametrize("code", [99, 998, 999.9, 9_999_999, -9, -999])
def test_an_unlabelled_code_far_from_the_rest_is_refused_until_settled(name, code):
    frame = pd.DataFrame(np.random.default_rng(0).poisson(4.0, (60, 2)) * 1.0, columns=["y", "x"])
    frame.loc[[7, 30], name] = code
    model = st.Linear("y ~ x")
    with pytest.raises(st.DataError, match=f"line 9: {name} is {code} "):
        model.read(frame)
    assert len(model.read(frame, missing={name: [code]}, on_missing="drop")) == 58
    for options in ({"recode": {name: {code: code}}}, {"far_codes": "keep"}):
        real = model.read(frame, **options).frame
        assert model.read(real).frame[name].tolist() == frame[name].tolist()


def test_tails_and_runs_of_numbers_are_no_codes():
    random = np.random.default_rng(0)
    incomes = np.round(random.pareto(1.2, (50, 500)) * 3)
    for each in incomes:
        code = 10 ** np.ceil(np.log10(each.max() + 2)) - 1
        assert code > 5 * each.max() or not outlying_codes(np.append(each, code))
    assert not outlying_codes(np.repeat(np.arange(-9.0, 5), 20))
    assert not outlying_codes(np.repeat([-1.0, 0, 1], 20))
    assert outlying_codes(np.repeat([0.0, 1, 9], 20)) == {"9": 20}
    assert outlying_codes(np.array([*range(15, 50), -1.0])) == {"-1": 1}


def test_words_for_a_tests_result():
    words = ["Reactive", "non-reactive", "HIV positive", "négatif"]
    assert read_table(pd.DataFrame({"x": words})).flag("x").tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("given", "scale", "beans"),
    [
        (["0%", "25%", "100 %"], 100, [0, 3, 10]),
        ([0.05, 0.64], 1, [1, 6]),
        ([1, 3], (1, 5), [0, 5]),
    ],
)
def test_beliefs_on_another_scale(given, scale, beans):
    table = read_table(pd.DataFrame({"beans": given}), ReadOptions(belief_scale=scale))
    assert table.number("beans").tolist() == beans


def test_check_and_init_list_the_codes(command, tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2, 4, 3, 5], "x": [0, 5, 96, 96, 7], "z": [1, 2, 3, 4, 99]})
    path = write(frame, tmp_path / "a.dta", {"x": {0: "never", 96: "at first union"}})
    status, printed = command("check", path)
    assert status == 0 and "z: 99: 1, far from the rest" in printed
    assert '96 ("at first union"): 2, no answer; 0 ("never"): 1, may be no quantity' in printed
    assert command("init", path, "--out", tmp_path / "a.toml")[0] == 0
    text = (tmp_path / "a.toml").read_text()
    assert '# missing = { "x" = [0, 96], "z" = [99] }' in text and '"at first union"): 2' in text
    (tmp_path / "a.toml").write_text(re.sub("# (missing =|on_missing)", r"\1", text))
    status, printed = command("check", path, "--spec", tmp_path / "a.toml")
    assert status == 0 and "z has the missing code 99" in printed


LABELS = {
    "school": {96: "non-numeric response", 97: "inconsistent", 98: "ne sait pas"},
    "village": {1: "Mpala", 2: "Zomba", 3: "Mpala"},
    "radio": {1: "yes", 2: "no", 9: "NO RESPONSE"},
}
BY_HAND = {
    "missing": {"school": [96, 97, 98], "radio": [9]},
    "recode": {"village": {1: "Mpala (1)", 2: "Zomba", 3: "Mpala (3)"}, "radio": {2: 0}},
}
COVARIATES = ["school", "village", "radio", "land"]


def random_survey(seed, size=9):
    """Women, their births as wide columns, and the panel worked out one year at a time."""
    random = np.random.default_rng(seed)
    women = pd.DataFrame(
        {
            "woman": np.arange(1, size + 1),
            "born": random.integers(950, 1050, size),
            "wed": random.integers(17 * 12, 20 * 12, size),
            "end": random.integers(24 * 12, 27 * 12, size),
            "school": random.permutation([96, 97, 98, *random.integers(0, 14, size - 3)]),
            "village": np.arange(size) % 3 + 1,
            "radio": random.permutation([9, *np.arange(size - 1) % 2 + 1]),
            "land": random.integers(1000, 9999, size) / 1000,
            "first": random.integers(20 * 12, 22 * 12, size),
            "second": random.integers(22 * 12, 24 * 12, size),
        }
    )
    rows = []
    for w in women.itertuples():
        at = [w.first // 12, w.second // 12]
        for age in range(w.wed // 12, w.end // 12 - 1):
            state = [age + 1 in at, sum(a <= age for a in at), *(age - k in at for k in range(4))]
            traits = [w.school, w.village, w.radio, w.land]
            rows.append([w.woman, age, *map(int, state), w.wed // 12, *traits])
    return women, pd.DataFrame(rows, columns=[*PANEL_COLUMNS, *COVARIATES])


def by_every_route(women, panel, folder, ending):
    options = {} if ending in LABELLED else BY_HAND

    def saved(frame, name):
        return {"file": write(frame, folder / f"{name}.{ending}", LABELS), **options}

    traits, at = women[["woman", *COVARIATES]], women[["wed", "end", "first", "second"]]
    cmc = at.add(women["born"], axis=0)
    yield read_table(saved(panel, "panel")["file"], ReadOptions(**options))

    own = traits.assign(birth_cmc=women["born"], marriage_cmc=cmc["wed"], interview_cmc=cmc["end"])
    wide = saved(own.assign(kid_1=cmc["first"], kid_2=cmc["second"]), "women")
    yield st.panel_from_births(wide, {"wide": {"birth_cmc": "kid_*"}}, covariates=COVARIATES)

    recode = traits.rename(columns={"woman": "caseid"}).assign(v001=1, v005=10**6, v008=cmc["end"])
    recode = recode.assign(v011=women["born"], v509=cmc["wed"], b3_01=cmc["second"], b5_01=1)
    recode = recode.assign(b7_01=NAN, b3_02=cmc["first"], b5_02=1, b7_02=NAN)
    yield st.panel_from_dhs(saved(recode, "recode"), covariates=COVARIATES)

    ages = (at[["wed", "first", "second", "end"]].to_numpy() + 0.5) / 12
    intervals = pd.concat(
        traits.assign(parity=k, age=ages[:, k], interval=np.diff(ages)[:, k], event=int(k < 2))
        for k in range(3)
    )
    yield st.panel_from_intervals(saved(intervals.reset_index(drop=True), "intervals"))


@pytest.mark.parametrize(("seed", "ending"), list(enumerate(LABELLED + PLAIN)))
def test_one_survey_gives_one_panel_in_every_format_by_every_route(seed, ending, tmp_path):
    women, panel = random_survey(seed)
    expected = panel[(panel["school"] < 96) & (panel["radio"] < 9)].reset_index(drop=True)
    expected["radio"] = 2 - expected["radio"]
    expected["village"] = expected["village"].map(BY_HAND["recode"]["village"])
    for given in by_every_route(women, panel, tmp_path, ending):
        table = read_table(given)
        table.on_missing = "drop"
        units = check_panel(table, PanelRules(tests=False, beans=False, covariates=COVARIATES))
        assert units.frame[list(expected)].to_numpy().tolist() == expected.to_numpy().tolist()
        assert any("school has the missing code 96" in step.reason for step in units.flow)
