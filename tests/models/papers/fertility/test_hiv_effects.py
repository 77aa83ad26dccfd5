"""An effect of HIV is split in two, and is marked where the data do not measure it."""

import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.core.model import FUNCTIONAL_FORM
from structest.models.papers.fertility.panel.response import beliefs_are_stated, why_unmeasured

SHORT = {"types": 1, "consumption": False, "lambda2": "1", "lambda3": "1", "cost_ages": ()}
SHORT |= {"last_choice_age": 22, "last_age": 35, "beliefs": False, "actual": "1", "spacing": 2}
SHORT |= {"survival_scale": {13: 6.0}, "survivors": True}
TRUTH = {"lambda2": 1.0, "lambda3": -0.03, "lambda4": 3.5, "lambda5": 0.8, "lambda6": 0.0}
TRUTH |= {"spacing_2": 0.2, "delta": 0.9, "sigma_p": 1.0, "actual": -3.5}


@pytest.fixture(scope="module")
def short():
    return st.Fertility(**SHORT)


@pytest.fixture(scope="module")
def rows(short):
    women = pd.DataFrame({"age": np.arange(3000) % 3 + 15, "marriage_age": 15})
    return short.simulate(TRUTH, 3000, women=women)


def test_stated_beliefs_count_only_if_they_are_informative(model, reference):
    panel = pd.read_csv(reference / "survey_panel.csv")
    data = model.read(panel)
    assert beliefs_are_stated(model, data)
    (assumed,) = model._cautions(model.published(), ["phi", "income", "income_t"], data)
    assert not assumed.status and "child_mortality_hiv, phi, income*." in assumed.text
    stated = panel["beans"].notna()
    panel.loc[stated, "beans"] = np.random.default_rng(0).permutation(panel["beans"][stated])
    assert not beliefs_are_stated(model, model.read(panel))


def test_other_models_list_what_they_assume():
    uganda = st.Uganda(war_years=(1990,))
    (note,) = uganda._cautions(uganda.published(), ["condom_use"], None)
    assert "women_risks, men_risks, condom_use" in note.text and "war_years" not in note.text
    (note,) = st.Mortality()._cautions({}, [], None)
    assert "projection, partner_prevalence" in note.text


@pytest.mark.slow
def test_results_that_women_saw_count_only_if_births_respond(short, rows):
    assert why_unmeasured(short, TRUTH, short.read(rows)) == ""
    # Each woman gets the tests of another of her age.
    tests = ["hiv_test", "test_seen"]
    placebo = rows.assign(**{name: np.roll(rows[name], 15) for name in tests})
    assert "does not confirm it" in why_unmeasured(short, TRUTH, short.read(placebo))


@pytest.mark.slow
def test_an_unmeasured_effect_is_marked_everywhere_and_split(short, tmp_path):
    # Every age of choice is seen, or even the mechanical part would rest on the form.
    women = pd.DataFrame({"age": np.arange(3000) % 6 + 15, "marriage_age": 15})
    rows = short.simulate(TRUTH, 3000, women=women)
    unseen = rows.assign(test_seen=rows["test_seen"] * 0)
    held = {name: value for name, value in TRUTH.items() if name not in ("actual", "lambda4")}
    fit = st.mle(short, unseen, fixed=held)
    with pytest.warns(st.IdentificationWarning, match="functional form alone"):
        effects = fit.counterfactual(["baseline", "no_hiv", "no_hiv+behaviour_held"])
    births = effects.query("outcome == 'births'").set_index("scenario")
    assert [FUNCTIONAL_FORM in status for status in births["status"]] == [False, True, False]
    row = births.loc["no_hiv"]
    assert row["mechanical"] + row["behavioural"] == pytest.approx(row["difference"])
    assert row["mechanical_se"] == pytest.approx(births["difference_se"].iloc[2])
    assert 0 < row["mechanical_lower"] < row["mechanical"] < row["mechanical_upper"]

    # A woman who ignores the future cannot respond, so all of her effect is mechanical.
    myopic = fit.params | {"delta": 1e-12, "lambda4": 0.5}
    base, whole, part = (
        float(short.outcomes(myopic, fit.data, name)["births"]) for name in births.index
    )
    assert whole == pytest.approx(part, abs=1e-9) and whole > base + 0.01

    page = st.report(fit, tmp_path / "report.html", scenarios=effects).read_text(encoding="utf-8")
    assert page.count("rests on functional form alone") >= 3 and "incomplete" not in page
    saved = st.load(fit.save(tmp_path / "run", data=False))
    assert "functional form alone" in saved.summary() and "survival_shape" in saved.summary()
