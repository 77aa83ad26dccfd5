"""The manual's two extensions, and the two solver paths."""

import jax
import numpy as np
import pandas as pd
import pytest

import structest as st
from benchmarks.declared import extensions

SMALL = {"types": 1, "hiv": False, "consumption": False, "lambda2": "1", "lambda3": "1"}
SMALL |= {"first_age": 30, "last_age": 50, "cost_ages": (40,)}
TASTES = {"lambda2": 0.1, "lambda3": -0.012, "lambda4": 0.5, "lambda4_40_44": 0.5}
TASTES |= {"lambda5": 1.0, "lambda6": -0.01, "delta": 0.9, "sigma_p": 1.0}
ADDED = {"sons": {"son_taste": 0.2}, "contraception": {"failure": 0.08, "travel_cost": 0.2}}


def with_new_columns(rows):
    random = np.random.default_rng(0)
    son = (rows["children"] > 0) * random.integers(0, 2, len(rows))
    return rows.assign(son=son, method=np.nan, distance=pd.factorize(rows["woman"])[0] / 10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ADDED)
def test_new_terms_of_zero_give_the_published_model(model, small, name):
    extended = model.replace(extension=extensions()[name])
    panel, paper = extended.read(with_new_columns(small.frame)), model.published()
    expected = model.loglik(paper, small)
    at_zero = extended.loglik(paper | dict.fromkeys(ADDED[name], 0.0), panel)
    np.testing.assert_allclose(at_zero, expected, rtol=0, atol=1e-9)
    assert np.abs(extended.loglik(paper | ADDED[name], panel) - expected).max() > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ADDED)
def test_an_extension_recovers_its_parameters_and_gives_a_policy_effect(name):
    random, truth = np.random.default_rng(0), TASTES | ADDED[name]
    women = pd.DataFrame({"age": random.integers(30, 38, 4000), "marriage_age": 30})
    model = st.Fertility(**SMALL, extension=extensions()[name])
    rows = model.simulate(truth, 4000, women=women.assign(distance=random.exponential(1, 4000)))
    if "method" in rows:
        rows["method"] = rows["method"].where(rows["age"] % 2 == 0)
    fit = st.mle(model, rows, fixed={"delta": 0.9})
    errors = fit.standard_errors().drop(["delta", "sigma_p"])
    for parameter, error in errors.items():
        assert fit.params[parameter] == pytest.approx(truth[parameter], abs=3.5 * error), parameter
    assert all(fit.params[parameter] > 5 * errors[parameter] for parameter in ADDED[name])

    none = dict.fromkeys(ADDED[name], 0.0)
    scenario = st.Scenario("none", parameters=none)
    effect = fit.counterfactual(scenario, outcomes="births", check_form=False).iloc[0]
    assert effect["difference"] < -3 * effect["difference_se"] < 0
    plain = st.Fertility(**SMALL)
    expected = plain.outcomes({n: fit.params[n] for n in TASTES}, plain.read(rows))["births"]
    assert effect["baseline"] + effect["difference"] == pytest.approx(float(expected), abs=1e-9)


def test_a_fault_in_an_extension_is_named():
    rows = st.Fertility(**SMALL).simulate(TASTES, 5).assign(son=0)
    for transition, message in [
        (lambda p, woman, choice: [(0.5, {"son": 1}), (0.4, {})], "sum to 0.9"),
        (lambda p, woman, choice: {"older": 0}, "only its own states"),
        (lambda p, woman, choice: {"son": woman["sons"]}, 'Did you mean "son"'),
    ]:
        extension = st.FertilityExtension(states={"son": (0, 1)}, transition=transition)
        with pytest.raises(st.SpecificationError, match=message):
            st.Fertility(**SMALL, extension=extension).read(rows)


@pytest.mark.slow
def test_the_two_paths_agree_in_values_scores_and_the_hessian(on_both_paths):
    model = st.Fertility(**SMALL | {"hiv": True, "beliefs": False, "actual": "1"})
    params = TASTES | {"actual": -3.5}
    panel = model.read(model.simulate(params, 20))
    hessian = jax.jit(jax.hessian(lambda p: model.loglik(p, panel).sum()))
    kernel, pure = on_both_paths(
        lambda: (model.loglik(params, panel), st.scores(model, params, panel), hessian(params))
    )
    for one, other in zip(jax.tree.leaves(kernel), jax.tree.leaves(pure), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-9)


@pytest.mark.slow
def test_the_jax_path_matches_the_reference(model, small, reference, on_both_paths):
    expected = pd.read_csv(reference / "small_panel_parts.csv")["pregnancies"]
    for found in on_both_paths(lambda: model.loglik_parts(model.published(), small)):
        np.testing.assert_allclose(np.ravel(found["pregnancies"]), expected, rtol=0, atol=1e-6)
