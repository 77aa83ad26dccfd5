import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm
from scipy import stats

import structest as st


@pytest.fixture(scope="module")
def survey():
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, 300))
    frame = pd.DataFrame({"x": x + z, "z": z, "village": random.integers(0, 30, 300)})
    births = random.poisson(np.exp(0.5 + 0.3 * frame["x"]))
    return frame.assign(births=births, remark="text", unused=np.nan)


def poisson(params, unit):
    mean = jnp.exp(params["const"] + params["slope"] * unit["x"])
    return jax.scipy.stats.poisson.logpmf(unit["births"], mean)


START = {"const": 0, "slope": 0}


@pytest.fixture(scope="module")
def fit(survey):
    return st.mle(poisson, survey, start=START)


def test_a_plain_function_matches_statsmodels(survey, fit):
    other = sm.Poisson(survey["births"], sm.add_constant(survey["x"])).fit(disp=0, tol=1e-12)
    assert fit.loglik == pytest.approx(other.llf, abs=1e-9)
    np.testing.assert_allclose(list(fit.params.values()), other.params, rtol=1e-8)
    np.testing.assert_allclose(fit.standard_errors("hessian"), other.bse, rtol=1e-6)


def test_a_fit_loads_with_the_model_the_function_or_neither(fit, tmp_path):
    fit.save(tmp_path / "run", data=True)
    alone = st.load(tmp_path / "run")
    assert alone.model is None
    assert alone.summary() == fit.summary()
    for given in (fit.model, poisson):
        again = st.load(tmp_path / "run", model=given)
        assert again.model.loglik(again.params, again.data).sum() == pytest.approx(fit.loglik)


def test_files_matrices_and_jitted_functions_give_the_same_values(survey, fit, tmp_path):
    expected = fit.model.loglik(fit.params, fit.data)
    survey.to_csv(tmp_path / "survey.csv", index=False)
    from_file = fit.model.read(tmp_path / "survey.csv")
    np.testing.assert_allclose(fit.model.loglik(fit.params, from_file), expected, rtol=1e-12)

    @jax.jit
    def with_matrix(params, unit):
        index = unit["X"] @ jnp.array([params["const"], params["slope"]])
        return jax.scipy.stats.poisson.logpmf(unit["y"], jnp.exp(index))

    model = st.Likelihood(with_matrix, START)
    data = model.read({"X": sm.add_constant(survey["x"].to_numpy()), "y": survey["births"]})
    np.testing.assert_allclose(model.loglik(fit.params, model.read(data.frame)), expected)


def test_a_unit_gets_its_own_rows_in_order_and_no_padding():
    frame = pd.DataFrame({"id": list("abacab"), "y": [1.0, 5, 2, 9, 6, 7]})

    def term(params, unit):
        return params["a"] * unit["y"].mean() + 100 * unit["y"][-1]

    model = st.Likelihood(term, {"a": 1}, unit="id")
    np.testing.assert_allclose(model.loglik({"a": 2}, model.read(frame)), [606, 712, 918])
    for by_row in (False, True):
        model = st.Likelihood(lambda p, u: p["a"] * u["y"], {"a": 1}, unit="id", by_row=by_row)
        np.testing.assert_allclose(model.loglik({"a": 2}, model.read(frame)), [18, 24, 18])


def test_gmm_on_a_plain_function_is_instrumental_variables(survey):
    def moments(params, unit):
        error = unit["births"] - params["const"] - params["slope"] * unit["x"]
        return {"mean": error, "instrument": error * unit["z"]}

    fit = st.gmm(moments, survey, start=START)
    x, z = (sm.add_constant(survey[name].to_numpy()) for name in "xz")
    expected = np.linalg.solve(z.T @ x, z.T @ survey["births"])
    np.testing.assert_allclose(list(fit.params.values()), expected, rtol=1e-7)
    assert fit.model.moment_names(fit.data) == ("mean", "instrument")


def test_outcomes_are_weighted_means_by_group(survey):
    def mean(params, unit):
        return {"births": jnp.exp(params["const"] + params["slope"] * unit["x"])}

    model = st.Likelihood(poisson, START, outcome=mean)
    rows = survey.assign(weight=survey["village"] + 1, high=survey["z"] > 0)
    data = model.read(rows, weights="weight")
    more = st.Scenario("more", covariates={"x": lambda x: x + 1})
    found = model.outcomes({"const": 0.5, "slope": 0.3}, data, more, by="high")["births"]
    expected = [
        np.average(np.exp(0.8 + 0.3 * group["x"]), weights=group["weight"])
        for _, group in rows.groupby("high")
    ]
    np.testing.assert_allclose(found, expected)
    assert model.outcome_axes(data, "high") == {"births": {"high": [False, True]}}


def test_a_new_model_sees_a_changed_global():
    spread = [1.0]

    def normal(params, unit):
        return norm.logpdf(unit["y"], params["mean"], spread[0])

    for spread[0] in (1.0, 3.0):
        model = st.Likelihood(normal, {"mean": 0})
        (value,) = model.loglik({"mean": 0}, model.read({"y": [2.0]}))
        assert value == pytest.approx(stats.norm.logpdf(2, 0, spread[0]))


def test_missing_values_are_refused_dropped_or_passed_on_as_asked(survey):
    holed = survey.assign(x=survey["x"].mask(survey.index == 3))
    model = st.Likelihood(poisson, START)
    with pytest.raises(st.DataError, match="line 5: x is empty"):
        model.read(holed)
    assert len(model.read(holed, on_missing="drop")) == 299
    lenient = model.replace(optional=["x"])
    assert np.flatnonzero(np.isnan(lenient.loglik(START, lenient.read(holed)))).tolist() == [3]


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (poisson, None, "needs `start`"),
        (poisson, {"const": 0, "slop": 0}, 'asks for "slope".*Did you mean "slop"'),
        (poisson, {"const": 0, "slope": [0, 0]}, '"slope" is an array'),
        (lambda p, u: p["const"] * u["birth"], START, 'Did you mean "births"'),
        (lambda p, u: p["const"] * (u["remark"] == "text"), START, 'remark is "text"'),
        (lambda p, u: p["const"] if u["x"] > 0 else 0.0, START, "jnp.where"),
        (lambda p, u: np.exp(u["x"]), START, "jax.numpy"),
        (lambda p, u: jnp.ones(3) * u["x"], START, r"shape \(3,\)"),
        (lambda p, u: None, START, "is None"),
        (lambda p, u: p["const"], START, "reads no column"),
    ],
)
def test_a_slip_in_the_function_is_named(survey, function, start, message):
    with pytest.raises(st.StructestError, match=message):
        st.mle(function, survey, start=start)


def test_arrays_of_unequal_length_are_refused():
    with pytest.raises(st.DataError, match=r"x \(3,\), births \(2,\)"):
        st.mle(poisson, {"x": [1, 2, 3], "births": [0, 1]}, start=START)
