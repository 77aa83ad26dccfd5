import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import structest as st
from structest.core.model import Model
from structest.core.parameters import Parameters

RANDOM = np.random.default_rng(5)
NAMES = [f"age {age}" for age in range(15, 50, 5)]
X = np.column_stack([np.ones(7), RANDOM.normal(size=(7, 2))])
ROOT = np.eye(7) + 0.4 * RANDOM.normal(size=(7, 7))
COVARIANCE = pd.DataFrame(0.01 * ROOT @ ROOT.T, NAMES, NAMES)
OBSERVED = pd.Series(X @ [1.0, -0.5, 0.2] + 0.1 * ROOT @ RANDOM.normal(size=7), NAMES)
START = dict.fromkeys("abc", 0.0)
GLS = sm.GLS(OBSERVED.to_numpy(), X, COVARIANCE.to_numpy()).fit(cov_type="fixed scale")


def line(p):
    return dict(zip(NAMES, X @ jnp.array([p["a"], p["b"], p["c"]]), strict=True))


def with_pandas(p):
    return pd.Series(X @ np.array([p["a"], p["b"], p["c"]]), NAMES)


@pytest.fixture(scope="module")
def efficient():
    return st.minimum_distance(line, OBSERVED, covariance=COVARIANCE, start=START)


@pytest.mark.parametrize("predict", [line, with_pandas])
def test_it_is_generalised_least_squares_whatever_the_order(predict, tmp_path):
    OBSERVED[::-1].rename_axis("name").rename("value").to_csv(tmp_path / "figures.csv")
    COVARIANCE.iloc[RANDOM.permutation(7), ::-1].to_csv(tmp_path / "covariance.csv")
    files = {"observed": tmp_path / "figures.csv", "covariance": tmp_path / "covariance.csv"}
    fit = st.minimum_distance(predict, **files, start=START)
    np.testing.assert_allclose(fit.free_vector, GLS.params, rtol=1e-8)
    np.testing.assert_allclose(fit.standard_errors(), GLS.bse, rtol=1e-8)
    assert (fit.statistics["j"], fit.statistics["j_df"]) == (pytest.approx(GLS.ssr, rel=1e-8), 4)


@pytest.mark.parametrize("weights", ["identity", "diagonal", np.diag(np.arange(1.0, 8))])
def test_other_weights_get_the_sandwich_and_the_same_j(weights):
    fit = st.minimum_distance(
        line, OBSERVED, covariance=COVARIANCE, start=START, weight_matrix=weights
    )
    if isinstance(weights, str):
        weights = np.eye(7) / (np.diag(COVARIANCE) if weights == "diagonal" else 1)
    response = np.linalg.solve(X.T @ weights @ X, X.T @ weights)
    np.testing.assert_allclose(fit.free_vector, response @ OBSERVED, rtol=1e-7)
    np.testing.assert_allclose(fit.covariance(), response @ COVARIANCE.values @ response.T, 1e-7)
    np.testing.assert_allclose(fit.tables["sensitivity"], response, atol=1e-9)
    assert fit.statistics["j"] == pytest.approx(GLS.ssr)
    assert fit.refit().params == pytest.approx(fit.params)


def test_a_saved_fit_runs_policies_and_is_fitted_again(efficient, tmp_path):
    loaded = st.load(efficient.save(tmp_path / "run"), model=line)
    doubled = st.Scenario("doubled", parameters={"b": lambda b: 2 * b})
    effect = loaded.counterfactual(doubled, outcomes="age 20").iloc[0]
    assert effect["difference"] == pytest.approx(X[1, 1] * GLS.params[1])
    assert effect["difference_se"] == pytest.approx(abs(X[1, 1]) * GLS.bse[1])
    held = sm.GLS(OBSERVED.to_numpy(), X[:, :2], COVARIANCE.to_numpy()).fit()
    np.testing.assert_allclose(loaded.refit(fixed={"c": 0.0}).free_vector, held.params)
    assert "Minimum distance" in st.load(tmp_path / "run").summary()


def test_figures_left_out_allow_for_their_correlation_with_those_used():
    fit = st.minimum_distance(line, OBSERVED, covariance=COVARIANCE, start=START, moments="!age 4*")
    found = fit.validate()
    assert list(found.table.index) == ["age 40", "age 45"] and found.df == 2
    weights = np.linalg.inv(COVARIANCE.values[:5, :5])
    response = np.linalg.solve(X[:5].T @ weights @ X[:5], X[:5].T @ weights)
    mix = np.hstack([-X[5:] @ response, np.eye(2)])
    gap, variance = mix @ OBSERVED, mix @ COVARIANCE.values @ mix.T
    assert found.statistic == pytest.approx(gap @ np.linalg.solve(variance, gap))


def test_a_new_figure_is_judged_by_both_errors(efficient):
    found = efficient.validate(pd.DataFrame({"name": ["age 20"], "value": 0.3, "se": 0.2}))
    variance = 0.04 + X[1] @ GLS.cov_params() @ X[1]
    assert found.statistic == pytest.approx((0.3 - X[1] @ GLS.params) ** 2 / variance)


@pytest.mark.parametrize(
    ("changes", "error", "place"),
    [
        ({"observed": OBSERVED.rename({"age 20": "age 21"}), "se": np.ones(7)}, None, "age 21"),
        ({"observed": OBSERVED.rename({"age 20": "age 15"}), "se": np.ones(7)}, "data", "age 15"),
        ({"observed": OBSERVED.mask(OBSERVED.index == "age 30"), "se": np.ones(7)}, "data", "30"),
        ({"se": pd.Series(1.0, NAMES[1:])}, None, "age 15"),
        ({"se": dict(zip(NAMES, [1, 1, -1, 1, 1, 1, 1], strict=True))}, "data", "age 25"),
        ({"covariance": np.eye(7) - 1 / 7}, "data", "age 15, age 20"),
        ({}, None, "covariance"),
        ({"se": np.ones(7), "moments": "age 1*"}, None, "3 free parameters"),
        ({"se": np.ones(7), "start": {"a": 0.0, "b": 0.0}}, None, '"c"'),
    ],
)
def test_faults_name_their_place(changes, error, place):
    with pytest.raises(st.DataError if error else st.SpecificationError, match=place):
        st.minimum_distance(line, **{"observed": OBSERVED, "start": START} | changes)


def test_there_is_nobody_to_resample(efficient):
    with pytest.raises(st.SpecificationError, match="published"):
        st.bootstrap(efficient, 20)


def test_a_model_of_simulated_moments_counts_its_draws_noise():
    def draw(p, row, key):
        return {"mean": p["mean"] + row["x"] + jax.random.normal(key)}

    model = st.SimulatedMoments(
        draw, {"mean": 0.0}, observed=lambda row: {"mean": row["x"]}, smooth=True
    )
    people = pd.DataFrame({"x": np.linspace(0, 2, 10)})
    fit = st.minimum_distance(model, {"mean": 3.0}, se=[0.01], data=people, draws=40)
    assert fit.params["mean"] == pytest.approx(2, abs=0.15)
    assert fit.standard_errors()["mean"] == pytest.approx(np.hypot(0.01, 0.05), rel=0.3)


@pytest.mark.parametrize("estimator", ["mle", "gmm", "msm"])
def test_a_figure_joins_a_sample_by_their_precisions(estimator):
    y = np.random.default_rng(0).normal(size=400)
    sample = pd.DataFrame({"y": (y - y.mean()) / y.std()})  # a mean of 0 with an error of 0.05
    census = st.Published(lambda p: {"mean": p["mu"]}, {"mean": 0.1}, se={"mean": 0.05})
    models = {
        "mle": lambda p, row: -((row["y"] - p["mu"]) ** 2) / 2,
        "gmm": lambda p, row: {"gap": row["y"] - p["mu"]},
        "msm": Mean(),
    }
    options = {"draws": 0} if estimator == "msm" else {}
    fit = getattr(st, estimator)(
        models[estimator], sample, start={"mu": 0.3}, published=census, **options
    )
    assert fit.params["mu"] == pytest.approx(0.05, rel=0.01)
    assert fit.standard_errors()["mu"] == pytest.approx(0.05 / 2**0.5, rel=0.01)
    assert fit.statistics["j"] == pytest.approx(2.0, rel=0.02) and fit.statistics["j_df"] == 1
    assert "1 published figure" in fit.summary()


@pytest.mark.parametrize("option", [{"optimizer": "scipy-lbfgsb"}, {"tolerance": 0.1}])
def test_an_option_that_figures_would_override_is_refused(option):
    census = st.Published(lambda p: {"mean": p["mu"]}, {"mean": 0.1}, se={"mean": 0.05})
    with pytest.raises(st.SpecificationError, match=next(iter(option))):
        st.msm(Mean(), pd.DataFrame({"y": [0.0, 1.0]}), published=census, draws=0, **option)


class Mean(Model):
    def read(self, source, **options):
        return st.Likelihood(function=lambda p, row: row["y"], start={"mu": 0.0}).read(source)

    def parameters(self, data=None):
        return Parameters([st.Parameter("mu")])

    def moment_names(self, data):
        return ["mean"]

    def observed_moments(self, data):
        return data.frame[["y"]].to_numpy()

    def predicted_moments(self, params, data, key):
        return params["mu"] * jnp.ones((1, 1))
