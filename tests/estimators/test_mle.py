import json
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm

import structest as st
from structest.optimize.back_ends import OPTIMIZERS

START = {"a": 0.0, "b": 0.0}


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    x, village = random.normal(size=400), np.arange(400) // 10
    y = random.poisson(np.exp(0.3 + 0.5 * x + 0.3 * random.normal(size=40)[village]))
    return pd.DataFrame({"y": y, "x": x, "village": village, "w": random.integers(1, 4, 400)})


def poisson(p, row):
    index = p["a"] + p["b"] * row["x"]
    return row["y"] * index - jnp.exp(index)


def glm(rows, **options):
    return sm.GLM(rows["y"], sm.add_constant(rows["x"]), sm.families.Poisson(), **options)


def test_every_kind_of_error_matches_statsmodels(rows):
    fit = st.mle(poisson, rows, start=START, cluster="village")
    plain = glm(rows).fit(tol=1e-12)
    scores = plain.model.score_obs(plain.params)
    clustered = {"groups": rows["village"], "use_correction": False}
    expected = {
        "hessian": plain.bse,
        "opg": np.sqrt(np.diag(np.linalg.inv(scores.T @ scores))),
        "sandwich": glm(rows).fit(cov_type="HC0").bse,
        "cluster": glm(rows).fit(cov_type="cluster", cov_kwds=clustered).bse * (40 / 39) ** 0.5,
    }
    np.testing.assert_allclose(list(fit.params.values()), plain.params, rtol=1e-9)
    for kind, errors in expected.items():
        np.testing.assert_allclose(fit.standard_errors(kind), errors, rtol=1e-5)
    assert fit.covariance_kind == "robust"
    assert fit.bic - fit.aic == pytest.approx(2 * (np.log(400) - 2))


def test_frequency_weights_are_repeated_rows_and_sampling_weights_have_no_scale(rows):
    counted = st.mle(poisson, rows, start=START, weights="w", weight_type="frequency")
    repeated = st.mle(poisson, rows.loc[rows.index.repeat(rows["w"])], start=START)
    for kind in ("robust", "hessian", "opg", "sandwich"):
        pd.testing.assert_frame_equal(counted.to_frame(kind), repeated.to_frame(kind))
    sampled = st.mle(poisson, rows, start=START, weights=1e6 * rows["w"])
    expected = glm(rows, var_weights=rows["w"]).fit(cov_type="HC0")
    np.testing.assert_allclose(sampled.standard_errors("sandwich"), expected.bse, rtol=1e-5)


@pytest.mark.parametrize("optimizer", OPTIMIZERS[1:])
def test_each_back_end_reaches_the_optimum_within_bounds(rows, optimizer):
    from structest.estimators.mle.likelihood import Likelihood
    from structest.optimize.back_ends import run_back_end
    from structest.results.covariance import unit_weights

    with pytest.warns(st.IdentificationWarning, match="On a bound: b"):
        fit = st.mle(
            poisson,
            rows,
            start=START,
            bounds={"b": (None, 0.3)},
            optimizer=optimizer,
            max_iterations=150,
        )
    assert fit.params["b"] == 0.3 and np.isnan(fit.standard_errors()["b"])
    assert fit.params["a"] == pytest.approx(np.log(rows["y"].sum() / np.exp(0.3 * rows["x"]).sum()))
    # Without the Newton finish, which would hide a back end that does nothing.
    objective = Likelihood(
        fit.model, fit.parameters, fit.data, unit_weights(fit.data.units)
    ).objective()
    assert -run_back_end(
        optimizer, objective, np.zeros(2), 150, lambda _: None
    ).point.value == pytest.approx(fit.loglik, abs=0.01)


def test_flat_directions_are_named_and_the_others_keep_their_errors(rows):
    def redundant(p, row):
        return poisson({"a": p["a"] + 2 * p["twin"], "b": p["b"]}, row) + 0 * p["idle"]

    with pytest.warns(st.IdentificationWarning, match="idle alone"):
        fit = st.mle(redundant, rows, start=START | {"twin": 0.0, "idle": 1.0})
    assert fit.identification.unidentified == ("a", "twin", "idle")
    pair = next(direction for direction in fit.identification.flat_directions if "a" in direction)
    assert pair["a"] / pair["twin"] == pytest.approx(-2)
    for kind in ("hessian", "opg", "sandwich"):
        errors = fit.standard_errors(kind)
        assert errors.drop("b").isna().all()
        assert errors["b"] == pytest.approx(
            st.mle(poisson, rows, start=START).standard_errors(kind)["b"], rel=1e-5
        )


def test_a_parameter_that_runs_off_to_infinity_gets_no_error(rows):
    with pytest.warns(st.IdentificationWarning):
        fit = st.mle(
            poisson,
            rows.assign(y=rows["y"] * (rows["x"] < 1), x=1.0 * (rows["x"] >= 1)),
            start=START,
        )
    assert fit.status == {"a": "", "b": "not identified"}


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_units_of_measurement_do_not_matter(rows, unit):
    fit = st.mle(poisson, rows.assign(x=rows["x"] * unit), start=START, covariance="hessian")
    assert fit.standard_errors()["b"] * unit == pytest.approx(glm(rows).fit().bse["x"], rel=1e-5)


def test_fixed_and_tied_parameters(rows):
    tied = st.mle(poisson, rows, start=START, tied={"b": "a"}, covariance="hessian")
    expected = sm.GLM(rows["y"], 1 + rows["x"], sm.families.Poisson()).fit()
    np.testing.assert_allclose(
        tied.to_frame()[["estimate", "se"]], [[*expected.params, *expected.bse]] * 2, rtol=1e-5
    )
    fixed = st.mle(poisson, rows, start=START, fixed={"b": 0.0})
    assert fixed.params == pytest.approx({"a": np.log(rows["y"].mean()), "b": 0.0})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.toml", "a = 0.25\nb = 0.5"),
        ("s.json", '{"a": 0.25, "b": 0.5}'),
        ("s.csv", "parameter,value\na,0.25\nb,0.5"),
    ],
)
def test_starts_come_from_a_file(rows, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert st.mle(poisson, rows, start=tmp_path / name, fixed="b").params["b"] == 0.5


def test_a_failed_fit_does_not_look_like_a_result(rows, tmp_path):
    with pytest.warns(st.ConvergenceWarning, match="limit of 1 iterations"):
        fit = st.mle(poisson, rows, start=START, max_iterations=1)
    assert "NOT CONVERGED" in fit.summary() and fit.standard_errors().isna().all()
    with pytest.raises(st.EstimationError):
        fit.covariance()
    assert json.loads((fit.save(tmp_path) / "result.json").read_text())["converged"] is False


def test_a_saddle_is_not_an_optimum(rows):
    def two_means(p, row):
        return jnp.logaddexp(norm.logpdf(row["x"], p["a"]), norm.logpdf(row["x"], p["b"]))

    fit = st.mle(two_means, rows.assign(x=rows["x"] + 3 * (-1) ** rows["village"]), start=START)
    assert sorted(fit.params.values()) == pytest.approx([-3, 3], abs=0.2)


def test_multistart_finds_the_higher_peak_on_an_executor(rows):
    def peaks(p, row):
        return jnp.logaddexp(
            norm.logpdf(p["a"] + row["x"] / 50, 1, 0.2) - 1,
            norm.logpdf(p["a"] + row["x"] / 50, 2, 0.2),
        )

    assert st.mle(peaks, rows, start={"a": 1.3}).params["a"] == pytest.approx(1, abs=0.01)
    with ThreadPoolExecutor(2) as pool:
        fit = st.mle(peaks, rows, start={"a": 1.3}, starts=12, executor=pool)
    assert fit.params["a"] == pytest.approx(2, abs=0.01) and len(fit.tables["starts"]) == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"c": 1}}, 'no parameter "c"'),
        ({"bounds": {"a": (1, 2)}}, "outside its bounds"),
        ({"tied": {"a": "b", "b": "a"}}, "circle"),
        ({"fixed": "*"}, "nothing to estimate"),
        ({"optimizer": "scipy-lbfgs"}, 'Did you mean "scipy-lbfgsb"'),
        ({"covariance": "cluster"}, "need `cluster`"),
        ({"cluster": np.zeros(400)}, "one cluster"),
        ({"weights": np.ones(3)}, "Name a column"),
        ({"weights": "x"}, "line 3.*zero or more"),
        ({"em_steps": 2}, "unobserved types"),
        ({"fixed": {"a": 1000.0}}, "line 2.*not finite at the starting values"),
    ],
)
def test_mistakes_are_named(rows, options, message):
    with pytest.raises(st.StructestError, match=message):
        st.mle(poisson, rows, start=START, **options)


SHARES = st.Likelihood(
    lambda p, row: jnp.log(jnp.array([p["a"], p["b"], p["c"]])[row["kind"].astype(int)]),
    dict.fromkeys("abc", 0.5),
)


def test_shares_sum_to_one_and_have_the_multinomial_errors(tmp_path):
    fit = st.mle(SHARES, pd.DataFrame({"kind": np.repeat([0, 1, 2], [50, 30, 20])}), shares=["*"])
    shares = np.array([0.5, 0.3, 0.2])
    for each in (fit, st.load(fit.save(tmp_path / "fit"), model=SHARES)):
        assert list(each.params.values()) == pytest.approx(shares)
        assert list(each.standard_errors()) == pytest.approx(np.sqrt(shares * (1 - shares) / 100))
        assert st.wald_test(each, {"c": 0.28}).statistic == pytest.approx(4)
    assert st.delta_method(fit, lambda p: p["c"])["se"].item() == pytest.approx(0.04)
    assert fit.aic == pytest.approx(4 - 2 * fit.loglik)


def test_a_share_of_zero_is_on_its_bound_or_else_named():
    rows = pd.DataFrame({"kind": [0, 0, 1]})
    with pytest.warns(st.IdentificationWarning):
        fit = st.mle(SHARES, rows, shares=["c", "b", "a"])
    assert fit.params == pytest.approx({"a": 2 / 3, "b": 1 / 3, "c": 0})
    with pytest.warns(st.ConvergenceWarning, match="c is on a bound, so put another"):
        st.mle(SHARES, rows, shares=["a", "b", "c"])
    with pytest.raises(st.SpecificationError, match="cannot be shares"):
        st.mle(SHARES, rows, shares=["a", "b", "c"], fixed={"a": 1.0})
