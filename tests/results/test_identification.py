import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import structest as st

pytestmark = pytest.mark.filterwarnings("ignore::structest.IdentificationWarning")


def counts(p, row):
    mean = p["report"] * p["rate"]
    return row["y"] * jnp.log(mean) - mean


@pytest.mark.parametrize("rate", [0.7, 5.0, 20.0, 300.0])
def test_a_curved_ridge_is_flat_from_any_start_and_its_product_keeps_its_error(rate):
    y = np.random.default_rng(0).poisson(3, 500)
    start, bounds = {"rate": rate, "report": 0.2}, {"*": (1e-4, None)}
    fit = st.mle(counts, pd.DataFrame({"y": y}), start=start, bounds=bounds)
    assert set(fit.status.values()) == {"not identified"}
    product = st.delta_method(fit, lambda p: p["rate"] * p["report"])
    assert product["se"][0] == pytest.approx(np.sqrt(y.mean() / 500), rel=1e-3)
    assert fit.aic == pytest.approx(2 - 2 * fit.loglik)


def test_a_units_own_dummy_has_no_scores_and_keeps_its_error():
    rows = pd.DataFrame({"y": [4, 1, 2, 3, 0, 2], "own": [1, 0, 0, 0, 0, 0]})
    fit = st.mle(st.Poisson("y ~ own"), rows)
    assert fit.standard_errors()["own"] == pytest.approx(np.sqrt(1 / 4 + 1 / 8), rel=1e-4)


def test_coinciding_types_get_no_errors_of_their_own():
    y = np.random.default_rng(0).binomial(6, 0.5, 300)  # less spread than one Poisson type gives
    fit = st.mle(st.Mixture(st.Poisson("y ~ 1")), pd.DataFrame({"y": y}))
    assert [fit.params[f"const_type{k}"] for k in (0, 1)] == pytest.approx(
        [np.log(y.mean())] * 2, abs=1e-3
    )
    assert fit.standard_errors().isna().all()


@pytest.mark.parametrize("first_year", [2000, 2014])
@pytest.mark.parametrize("family", ["linear", "logit"])
def test_a_raw_year_and_its_square_give_the_errors_of_centred_ones(family, first_year):
    random = np.random.default_rng(0)
    year = random.integers(first_year, 2021, 1000)
    t = (year - year.mean()) / year.std()
    d = 1.0 * (t + random.normal(size=1000) > 0.5)
    y = 1.0 * (0.5 * d - 0.3 * t**2 + random.logistic(size=1000) > 0)
    rows, formula = pd.DataFrame({"y": y, "d": d, "year": year}), "y ~ d + year + I(year**2)"
    centred = np.column_stack([d, t**0, t, t**2])
    if family == "linear":
        fit, other = st.gmm(st.Linear(formula), rows, covariance="classical"), sm.OLS(y, centred)
    else:
        fit, other = st.mle(st.Logit(formula), rows, covariance="hessian"), sm.Logit(y, centred)
    assert not fit.identification.unidentified
    assert fit.standard_errors()["d"] == pytest.approx(other.fit().bse[0], rel=1e-3)


@pytest.fixture(scope="module")
def regions():
    size, ones = np.array([200, 200, 4, 4]), np.array([57, 72, 0, 4])
    y = np.concatenate([np.arange(n) < k for n, k in zip(size, ones, strict=True)])
    return pd.DataFrame({"region": np.repeat(list("abcd"), size), "y": 1 * y})


@pytest.mark.parametrize("family", [st.Logit, st.Probit])
def test_separated_terms_have_no_effects_and_still_count_in_a_test(regions, family, tmp_path):
    null, full = (st.mle(family(formula), regions) for formula in ("y ~ 1", "y ~ region"))
    full = st.load(full.save(tmp_path), data=regions)
    effects = full.model.marginal_effects(full)
    assert list(effects["status"]) == ["", "not identified", "not identified"]
    shares = np.array([57, 72]) / 200
    assert effects["se"].iloc[0] == pytest.approx(np.sqrt(shares @ (1 - shares) / 200), rel=1e-4)
    table = pd.crosstab(regions["y"], regions["region"])
    expected = stats.chi2_contingency(table, lambda_="log-likelihood")
    for fit in (full, st.mle(family("y ~ region"), regions, start=full)):
        test = st.likelihood_ratio_test(null, fit)
        assert (test.df, test.p) == pytest.approx((expected.dof, expected.pvalue), rel=1e-4)


def test_intervals_stop_at_the_bounds():
    model = st.Likelihood(
        lambda p, row: jnp.log(jnp.where(row["y"] > 0, p["share"], 1 - p["share"])),
        [st.Parameter("share", 0.5, 1e-6, 1.0)],
    )
    row = st.mle(model, pd.DataFrame({"y": [1] * 19 + [0]})).to_frame().loc["share"]
    lower = 0.95 - stats.norm.ppf(0.975) * np.sqrt(0.95 * 0.05 / 20)
    assert (row["lower"], row["upper"]) == pytest.approx((lower, 1.0))
