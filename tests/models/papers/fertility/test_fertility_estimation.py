import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import structest as st

MODELS = Path(__file__).parents[4] / "models"
TASTES = {"lambda2": 0.3, "lambda3": -0.025, "lambda4": 0.6, "lambda4_25_34": 0.3}
TASTES |= {"lambda5": 1.0, "lambda6": -0.02, "delta": 0.85, "sigma_p": 1.0}
SHORT = {"last_choice_age": 34, "last_age": 45, "cost_ages": (25,), "lambda2": "1", "lambda3": "1"}


def assert_recovers(fit, truth):
    table = fit.to_frame().query("status != 'fixed'")
    z = (table["estimate"] - pd.Series(truth)[table.index]) / table["se"]
    assert z.notna().all() and z.abs().max() < 3.5, z


def test_skelleftea_matches_the_reference(command, outside, reference, tmp_path):
    data = outside("skelleftea_panel.csv")
    status, printed = command("fit", MODELS / "skelleftea.toml", "--data", data, "--out", tmp_path)
    assert status == 0, printed
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["converged"] and result["loglik"] == pytest.approx(-14240.372, abs=0.01)
    expected = pd.read_csv(reference / "skelleftea_one_type.csv", index_col="parameter")
    found = pd.DataFrame(result["parameters"]).T.loc[expected.index, expected.columns]
    np.testing.assert_allclose(found.astype(float), expected, rtol=0.01)


@pytest.mark.slow
def test_the_simulator_agrees_with_the_likelihood_and_the_moments(model):
    """At the truth, scores and observed less predicted moments have mean zero."""
    truth = model.published()
    panel = model.read(model.simulate(truth, 3000, seed=1))
    names = model.parameters(panel).layout.free
    scores = pd.DataFrame(st.scores(model, truth, panel), columns=names)
    # What hardly ever happens has no normal mean: the score lacks the rare large value that would
    # balance it. Type 2 is infected at 1 in 100,000 a year, and 0.05 such women have been to
    # secondary school.
    rare = ["actual_type2", "prior_schooling_secondary_type2"]
    scores = scores.drop(columns=rare).loc[:, lambda each: each.kurt() < 300]
    gaps = pd.DataFrame(model.observed_moments(panel) - model.predicted_moments(truth, panel))
    assert scores.shape[1] > 55
    for terms in (scores, gaps):
        z = (terms.mean() / terms.sem()).abs()
        assert z.max() < 3.7, z.nlargest(4).to_dict()


@pytest.mark.slow
def test_gmm_recovers_tastes_from_a_panel():
    model = st.Fertility(types=1, hiv=False, consumption=False, **SHORT)
    panel = model.read(model.simulate(TASTES, 2000, seed=2))
    fit = st.gmm(model, panel, fixed={"delta": 0.85})
    assert_recovers(fit, TASTES)
    assert fit.statistics["j_p"] > 0.001
    by_age = model.diagnostics(fit.params, panel)["Pregnancies by age"]
    assert by_age["count"].sum() == panel.frame["pregnant"].count()
    np.testing.assert_allclose(by_age["observed"], by_age["predicted"], atol=0.02)


@pytest.mark.parametrize("draws", [0, 5])
def test_moments_recover_tastes_from_a_cross_section(draws):
    model = st.FertilityCrossSection(**SHORT, marriage_bands=(17, 20))
    women = model.simulate(TASTES, 3000, seed=3)
    fixed = {
        name: value for name, value in TASTES.items() if name not in ("lambda4", "lambda4_25_34")
    }
    assert_recovers(st.msm(model, women, fixed=fixed, draws=draws), TASTES)


def test_a_birth_before_marriage_is_where_she_enters():
    model = st.FertilityCrossSection(**SHORT)
    women = pd.DataFrame(
        {"age": [19, 19, 30], "marriage_age": 19, "first_birth_age": [19, None, 16]}
    )
    data = model.read(women.assign(children_born=[1, 0, 2], children_living=[1, 0, 2]))
    born = model.predicted_moments(TASTES | {"lambda4": 40.0}, data)[:, :2].sum(axis=1)
    np.testing.assert_allclose(born, [1, 0, 1], atol=1e-9)
    with pytest.raises(st.DataError, match="line 2.*children_living is more"):
        model.read(women.assign(children_born=[1, 0, 2], children_living=[2, 0, 2]))
