import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import structest as st

START = [st.Parameter("mean", 0.0), st.Parameter("sd", 1.0, lower=0.01)]


def normal(params, unit):
    return norm.logpdf(unit["y"], params["mean"], params["sd"])


@pytest.fixture(scope="module")
def panel():
    """Simulated: 200 people of two types, seen 1 to 4 times, in shuffled rows."""
    random = np.random.default_rng(1)
    school = random.normal(size=200)
    high = random.random(200) < special.expit(-0.5 + school)
    person = random.permutation(np.repeat(np.arange(200), random.integers(1, 5, 200)))
    y = 10 + 3 * high[person] + random.normal(size=len(person))
    return pd.DataFrame({"person": person, "school": school[person], "y": y})


def by_hand(x, panel):
    low, high, sd, const, slope = x
    terms = pd.DataFrame(stats.norm.logpdf(panel[["y"]], [low, high], sd))
    joint = terms.groupby(panel["person"], sort=False).sum().to_numpy()
    index = const + slope * panel.groupby("person", sort=False)["school"].first().to_numpy()
    return joint + special.log_expit(np.column_stack([-index, index]))


@pytest.fixture(scope="module")
def fit(panel):
    inner = st.Likelihood(normal, START, outcome=lambda p, u: {"y": p["mean"]})
    return st.mle(st.Mixture(inner, 2, varying="mean", prior="school", unit="person"), panel)


def test_the_estimate_and_posterior_match_a_likelihood_written_by_hand(panel, fit):
    other = optimize.minimize(
        lambda x: -special.logsumexp(by_hand(x, panel), axis=1).sum(), [10, 13, 1, -0.5, 1]
    )
    assert list(fit.params) == [
        "mean_type0",
        "mean_type1",
        "sd",
        "prior_type1",
        "prior_school_type1",
    ]
    assert fit.loglik == pytest.approx(-other.fun, abs=1e-6)
    np.testing.assert_allclose(list(fit.params.values()), other.x, atol=1e-4)
    posterior = fit.posterior_types()
    assert posterior.index.tolist() == panel["person"].unique().tolist()
    np.testing.assert_allclose(posterior, special.softmax(by_hand(other.x, panel), 1), atol=1e-4)


def test_the_wrapped_model_may_do_the_grouping(panel, fit):
    inner = st.Likelihood(normal, START, unit="person", by_row=True)
    model = st.Mixture(inner, varying="mean", prior="school")
    expected = by_hand(fit.params.values(), panel)
    np.testing.assert_allclose(model.type_logliks(fit.params, model.read(panel)), expected)


def test_em_and_several_starts_reach_the_same_maximum(fit):
    raced = st.mle(fit.model, fit.data, starts=3, em_steps=3)
    assert raced.loglik == pytest.approx(fit.loglik, abs=1e-7)


@pytest.mark.parametrize("stretch", [0.02, 30])
def test_the_default_starts_find_the_types_in_other_units(panel, fit, stretch):
    again = st.mle(fit.model, panel.assign(y=panel["y"] * stretch))
    assert again.loglik + len(panel) * np.log(stretch) == pytest.approx(fit.loglik, abs=1e-6)


def test_a_scenario_does_not_change_types(panel, fit):
    high = special.expit(
        fit.params["prior_type1"] + fit.params["prior_school_type1"] * panel.school
    )
    means = (1 - high) * fit.params["mean_type0"] + high * fit.params["mean_type1"]
    schooled = st.Scenario("schooled", covariates={"school": 3.0})
    found = fit.model.outcomes(fit.params, fit.data, schooled)["y"]
    assert found == pytest.approx(means.sum() / 200)


def test_ties_follow_their_type_and_fixed_values_are_shared():
    start = [
        st.Parameter("a", 0.1, 0, 1),
        st.Parameter("b", tied_to="a"),
        st.Parameter("c", fixed=True),
    ]
    parameters = st.Mixture(st.Likelihood(normal, start), 3).parameters()
    assert parameters["b_type2"].tied_to == "a_type2"
    assert parameters["c"].fixed


def test_a_mixture_of_a_function_loads_without_its_model(fit, tmp_path):
    fit.save(tmp_path / "bare")
    with pytest.raises(st.SpecificationError, match="data="):
        st.load(tmp_path / "bare", model=fit.model).posterior_types()
    found = st.load(tmp_path / "bare", model=fit.model, data=fit.data.frame).posterior_types()
    pd.testing.assert_frame_equal(found, fit.posterior_types())
    fit.save(tmp_path / "run", data=True)
    pd.testing.assert_frame_equal(
        st.load(tmp_path / "run").posterior_types(), fit.posterior_types()
    )
    again = st.load(tmp_path / "run", model=fit.model)
    assert again.model.loglik(again.params, again.data).sum() == pytest.approx(fit.loglik)


def test_a_mixture_of_a_regression_is_rebuilt_from_its_file(panel, tmp_path):
    counts = panel.assign(births=np.round(panel["y"] - 6) ** 2)
    fit = st.mle(st.Mixture(st.Poisson("births ~ school"), varying="const", unit="person"), counts)
    rates = np.exp(
        np.array([fit.params["const_type0"], fit.params["const_type1"]])
        + fit.params["school"] * counts[["school"]].to_numpy()
    )
    terms = pd.DataFrame(stats.poisson.logpmf(counts[["births"]], rates))
    prior = special.log_softmax([0, fit.params["prior_type1"]])
    joint = terms.groupby(counts["person"]).sum() + prior
    assert fit.loglik == pytest.approx(special.logsumexp(joint, axis=1).sum())
    assert st.load(fit.save(tmp_path / "run")).model == fit.model


def test_slips_are_named(panel, fit):
    with pytest.raises(st.DataError, match="y is empty or changes between rows"):
        fit.model.replace(prior="y").read(panel)
    with pytest.raises(st.SpecificationError, match='Did you mean "mean"'):
        fit.model.replace(varying="meen").read(panel)
    with pytest.raises(st.SpecificationError, match=r"st.Likelihood\(function"):
        st.Mixture(normal)
