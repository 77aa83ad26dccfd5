import json
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import structest as st

STUDY = Path(__file__).parents[4] / "estimation" / "malawi_incidence.py"
VALUES = {"const": -4.0, "t": 0.2, "t2": -0.008, "urban": 0.5}
TESTS = pd.DataFrame(
    [
        (1, 30, "positive", 0),
        (2, 24, "negative", 1),
        (2, 28, "Positive", 1),
        (2, 31, "positive", 1),
        (3, 45, "negative", 0),
        (3, 41, "negative", 0),
    ],
    columns=["woman", "age", "hiv_test", "urban"],
)


def hazard(age, urban):
    t = age - 12
    return 1 / (1 + np.exp(4.0 - 0.2 * t + 0.008 * t**2 - 0.5 * urban))


def alive(age, urban, infected_from=13, infected_by=99):
    """By plain recursion: the chance of being alive and infected in these years, or uninfected."""
    scales = (
        [16.0] * 7 + [15.4] * 5 + [14.1] * 5 + [12.1] * 5 + [11.0] * 5 + [10.1] * 5 + [7.9] * 20
    )
    infected, uninfected = 0.0, 1.0
    for then in range(13, age + 1):
        if infected_from <= then <= infected_by:
            survival = np.exp(-(((age - then) / scales[then - 13]) ** 2))
            infected += uninfected * hazard(then, urban) * survival
        uninfected *= 1 - hazard(then, urban)
    return infected, uninfected


@pytest.mark.parametrize(
    ("settings", "sampled_at"),
    [({}, (30, 24, 41)), ({"survivors": True}, (30, 31, 45)), ({"given_alive": False}, ())],
)
def test_test_histories_match_plain_recursion(settings, sampled_at):
    model = st.Incidence("t + I(t**2) + urban", unit="woman", **settings)
    expected = np.array([alive(30, 0)[0], alive(31, 1, 25, 28)[0], alive(45, 0)[1]])
    if sampled_at:
        expected /= [sum(alive(*each)) for each in zip(sampled_at, (0, 1, 0), strict=True)]
    np.testing.assert_allclose(jax.jit(model.loglik)(VALUES, model.read(TESTS)), np.log(expected))


def test_recorded_deaths_and_survival_match_plain_recursion():
    tests = TESTS.assign(
        last_alive_age=[32, 31, 31, 31, 45, 45], dead_by_age=[34, None, None, None, 48, 48]
    )
    model = st.Incidence("t + I(t**2) + urban", unit="woman", other_mortality=10)
    expected = [
        (alive(32, 0, 13, 30)[0] - 0.99**2 * alive(34, 0, 13, 30)[0]) / sum(alive(30, 0)),
        alive(31, 1, 25, 28)[0] / sum(alive(24, 1)),
        (alive(45, 0)[1] - 0.99**3 * sum(alive(48, 0, 46))) / sum(alive(41, 0)),
    ]
    np.testing.assert_allclose(jax.jit(model.loglik)(VALUES, model.read(tests)), np.log(expected))
    with pytest.raises(st.DataError, match="line 2, person 1: dead_by_age"):
        model.read(tests.assign(dead_by_age=[32, None, None, None, 48, 48]))


def test_a_fit_saved_without_survivors_opens_with_the_likelihood_that_it_had(tmp_path):
    model = st.Incidence("1", unit="woman", survivors=True)
    st.mle(model, TESTS).save(tmp_path)
    saved = json.loads((tmp_path / "result.json").read_text())
    del saved["specification"]["survivors"], saved["specification"]["other_mortality"]
    (tmp_path / "result.json").write_text(json.dumps(saved))
    assert st.load(tmp_path, data=TESTS).model == model


def test_curves_by_age_match_plain_recursion():
    model = st.Incidence("t + I(t**2) + urban", unit="woman")
    data = model.read(TESTS)
    curves = jax.jit(lambda params: model.outcomes(params, data, by="urban"))(VALUES)
    ages = model.outcome_axes(data, by="urban")["prevalence"]["age"]
    np.testing.assert_allclose(curves["incidence"][1], hazard(np.array(ages), 1))
    expected = [alive(age, 1)[0] / sum(alive(age, 1)) for age in ages]
    np.testing.assert_allclose(curves["prevalence"][1], expected)
    table = model.diagnostics(VALUES, data)["HIV prevalence by age"]
    assert table.loc["40-44"].tolist() == pytest.approx([0, alive(41, 0)[0] / sum(alive(41, 0)), 1])


def test_the_malawi_study(outside, tmp_path, monkeypatch):
    path = outside("malawi_2004_hiv.csv")
    monkeypatch.setattr("sys.argv", ["study", str(path), "--out", str(tmp_path / "run")])
    runpy.run_path(str(STUDY), run_name="__main__")
    fit, curves = st.load(tmp_path / "run"), pd.read_csv(tmp_path / "run" / "curves.csv")
    assert fit.sample.size == 1510
    assert fit.loglik == pytest.approx(-369.928, abs=5e-4)
    assert fit.model == st.Incidence("t + I(t**2) + balaka + rumphi", result="hiv2004")
    assert curves.eval("0 < lower < estimate < upper < 1").all()
    assert (tmp_path / "run" / "malawi_incidence.png").exists()
    with pytest.raises(SystemExit, match="already exists"):
        runpy.run_path(str(STUDY), run_name="__main__")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hiv_test": "negative"}, "nobody has a positive test"),
        ({"hiv_test": 1}, "nobody has a negative test"),
        ({"hiv_test": -1}, 'line 2, person 1: hiv_test is "-1"'),
        ({"age": 11}, "from 13 to 110"),
        ({"age": [30, 29, 28, 31, 45, 41]}, "line 3, person 2: a negative test at 29"),
        ({"urban": range(6)}, "constant for each person"),
    ],
)
def test_faults_in_test_results_are_named(changes, message):
    with pytest.raises(st.DataError, match=message):
        st.mle(st.Incidence("t + urban", unit="woman"), TESTS.assign(**changes))


def test_a_conflicting_history_can_be_dropped_and_is_counted():
    tests = TESTS.assign(age=[30, 29, 28, 31, 45, 41])
    data = st.Incidence(unit="woman").read(tests, on_conflict="drop")
    assert data.units.ids.tolist() == [1, 3]
    assert [step.rows for step in data.units.flow if step.kind == "dropped"] == [3]


def test_a_group_with_no_infection_is_named():
    model = st.Incidence("urban")
    with pytest.warns(st.IdentificationWarning, match="urban predicts the outcome"):
        model.parameters(model.read(TESTS.assign(urban=[0, 0, 0, 0, 1, 0])))


def test_results_are_read_from_the_labels_of_a_stata_file(tmp_path):
    frame = pd.DataFrame({"age": [20, 30], "hiv_test": [1, 2]})
    labels = {"hiv_test": {1: "Negative", 2: "Positive"}}
    frame.to_stata(tmp_path / "tests.dta", value_labels=labels, write_index=False)
    assert st.Incidence().read(tmp_path / "tests.dta").frame["hiv_test"].tolist() == [0, 1]
