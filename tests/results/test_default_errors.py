import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import structest as st
from structest.core.status import Status

LINE, POISSON = st.Linear("y ~ x"), st.Poisson("y ~ x")
VARIANCE = st.Moments(lambda p, row: row["shock"] ** 2 - p["v"], {"v": 1.0})
MORE = st.Scenario("more", covariates={"x": lambda x: x + 1})


def villages(treated):
    random, village = np.random.default_rng(0), np.arange(400) // 10
    y = random.normal(0, 0.6, 40)[village] + random.normal(size=400)
    return pd.DataFrame({"village": village, "x": 1.0 * (village < treated), "y": y})


def bell_mccaffrey(rows):
    """CR2 and the degrees of freedom of the slope, from the n by n hat matrix."""
    x, y = sm.add_constant(rows["x"]).to_numpy(), rows["y"].to_numpy()
    weights = np.linalg.pinv(x)
    maker = np.eye(len(y)) - x @ weights
    columns = []
    for own in rows.groupby("village").indices.values():
        root = linalg.fractional_matrix_power(maker[np.ix_(own, own)], -0.5).real
        columns.append(maker[:, own] @ root @ weights[1, own])
    values = np.linalg.eigvalsh(np.array(columns) @ np.transpose(columns))
    return np.linalg.norm(np.array(columns) @ y), values.sum() ** 2 / np.sum(values**2)


@pytest.mark.parametrize("treated", [2, 20, None])
def test_clustered_errors_are_bell_and_mccaffreys(treated):
    rows = villages(treated or 0)
    if treated is None:
        rows["x"] = np.random.default_rng(1).lognormal(size=40)[rows["village"]]
    fit, (se, freedom) = st.gmm(LINE, rows, cluster="village"), bell_mccaffrey(rows)
    row, own = fit.to_frame().loc["x"], fit.tables["degrees_of_freedom"]["df"]["x"]
    assert row["se"] == pytest.approx(se)
    assert own == pytest.approx(freedom, rel=1e-6 if treated else 0.2)
    assert row["upper"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, own) * se)
    assert fit.counterfactual(MORE)["difference_upper"].item() == pytest.approx(row["upper"])
    assert st.wald_test(fit, "x").p == pytest.approx(row["p"])


def test_a_fit_saved_without_its_data_keeps_its_intervals(tmp_path):
    fit = st.gmm(LINE, villages(2), cluster="village")
    loaded = st.load(fit.save(tmp_path, data=False))
    assert "leverage" not in loaded.tables
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    with_data = st.load(tmp_path, data=villages(2))
    pd.testing.assert_frame_equal(with_data.counterfactual(MORE), fit.counterfactual(MORE))


def test_one_treated_village_gives_no_interval():
    fit = st.gmm(LINE, villages(1), cluster="village")
    assert fit.status == {"const": "", "x": Status.ONE_CLUSTER}
    assert fit.to_frame()["lower"].isna().tolist() == [False, True]
    assert fit.counterfactual(MORE)["difference_lower"].isna().all()
    assert fit.to_frame("cluster")["lower"].notna().all()


def test_dummies_for_the_clusters_leave_a_slope_its_error():
    rows = villages(0).assign(x=np.random.default_rng(1).normal(size=400))
    models = st.Linear("y ~ x + C(village)"), st.Linear("y ~ x", absorb="village")
    dummies, absorbed = (st.gmm(m, rows, cluster="village").to_frame().loc["x"] for m in models)
    assert_allclose(*(row[["se", "upper"]].astype(float) for row in (dummies, absorbed)), rtol=1e-3)


def test_a_regressions_default_is_hc2():
    rows = villages(3)
    theirs = smf.ols("y ~ x", rows).fit(cov_type="HC2")
    assert_allclose(st.gmm(LINE, rows).standard_errors(), theirs.bse)


def test_counts_that_spread_widen_intervals_tests_and_profiles():
    random, x = np.random.default_rng(0), np.arange(400) % 2
    rows = pd.DataFrame({"x": x, "y": random.poisson(3 * random.gamma(0.5, 2, 400))})
    fit, groups = st.mle(POISSON, rows), rows.groupby("x")["y"]
    # The log of a ratio of means, by the delta method.
    se = np.sqrt((groups.var() / groups.size() / groups.mean() ** 2).sum())
    assert fit.standard_errors()["x"] == pytest.approx(se, rel=1e-5)
    assert se > 2 * fit.standard_errors("hessian")["x"]
    profile, test = st.profile_likelihood(fit, "x"), st.wald_test(fit, "x")
    assert profile.upper - profile.lower == pytest.approx(2 * 1.96 * se, rel=0.02)
    ratio = st.likelihood_ratio_test(fit.refit(fixed={"x": 0.0}), fit)
    assert ratio.statistic == pytest.approx(test.statistic, rel=0.02)


def test_a_few_units_that_agree_do_not_narrow_an_interval():
    y = np.r_[2, 2, 2, np.random.default_rng(0).poisson(2, 397)]
    fit = st.mle(POISSON, pd.DataFrame({"x": 1 * (np.arange(400) < 3), "y": y}))
    assert fit.standard_errors("sandwich")["x"] < 0.05
    assert fit.standard_errors()["x"] == pytest.approx(np.sqrt(1 / 6 + 1 / y[3:].sum()), rel=0.01)


def test_a_womans_spells_count_as_one_unit():
    random, woman = np.random.default_rng(0), np.arange(300) // 5
    months = random.exponential(30 * random.lognormal(0, 0.7, 60)[woman])
    model = st.Hazard("1", time="months", unit="woman", baseline="exponential")
    fit = st.mle(model, pd.DataFrame({"woman": woman, "months": months}))
    shares = np.bincount(woman, months) / months.sum()
    se = np.sqrt(np.sum((shares - 1 / 60) ** 2 / (1 - shares)))
    assert fit.standard_errors()["const"] == pytest.approx(se, rel=1e-5)


def instrumented(strength):
    z, other, ability, own, noise = np.random.default_rng(3).normal(size=(5, 500))
    columns = {"x": strength * z + ability + 0.5 * own, "y": 0.5 * noise - ability}
    return pd.DataFrame({"z": z, "other": other} | columns)


def test_a_weak_instrument_gives_anderson_and_rubins_interval():
    rows = instrumented(0.11)
    fit = st.gmm(st.Linear("y ~ [x ~ z]"), rows)
    row, z = fit.to_frame(level=0.9).loc["x"], rows["z"] - rows["z"].mean()

    def p(value):
        error = rows["y"] - value * rows["x"]
        terms = z * (error - error.mean())
        return stats.chi2.sf(terms.sum() ** 2 / np.sum(terms**2) * 498 / 500, 1)

    limits = [optimize.brentq(lambda v: p(v) - 0.1, row["estimate"], end) for end in (-50, 50)]
    assert 10 < fit.statistics["first_stage_f"] < 16
    assert [row["lower"], row["upper"], row["p"]] == pytest.approx([*limits, p(0)], abs=1e-3)
    assert row["status"] == Status.WEAK_INSTRUMENTS and np.isnan(row["se"])
    assert fit.counterfactual(MORE)["difference_lower"].isna().all()


def own_conditions(params, row):
    error = row["y"] - params["const"] - params["x"] * row["x"]
    return [error, error * row["z"], error * row["other"]]


@pytest.mark.parametrize(
    "model", [st.Linear("y ~ [x ~ z + other]"), st.Moments(own_conditions, {"const": 0, "x": 0})]
)
def test_useless_instruments_set_no_limit_and_strong_ones_lose_nothing(model):
    row = st.gmm(model, instrumented(0.0)).to_frame().loc["x"]
    assert row[["lower", "upper", "status"]].tolist() == [-np.inf, np.inf, Status.WEAK_INSTRUMENTS]
    strong = st.gmm(model, instrumented(1.0))
    new, old = (strong.to_frame(kind).eval("upper - lower") for kind in (None, "sandwich"))
    assert_allclose(new, old, rtol=0.06)


def test_many_moments_of_few_people_are_not_weighted_by_their_own_noise():
    shocks = np.random.default_rng(0).laplace(0, 0.5**0.5, (150, 30))
    data = VARIANCE.read({"shock": shocks})
    row = st.gmm(VARIANCE, data).to_frame().loc["v"]
    assert row["estimate"] == pytest.approx(np.mean(shocks**2))
    assert row["se"] == pytest.approx(stats.sem(np.mean(shocks**2, axis=1)), rel=0.03)
    asked = st.gmm(VARIANCE, data, weighting="two-step")
    assert asked.status["v"] == Status.NOISY_WEIGHTS and asked.standard_errors().isna().all()


def test_published_cells_give_weighted_least_squares_and_no_j():
    x, weights = np.linspace(-1, 1, 12), np.linspace(1, 3, 12)
    cells = pd.DataFrame({"cell": range(12), "x": x, "y": x**2})

    def gap(params, row):
        return (jnp.arange(12) == row["cell"]) * (row["y"] - params["a"] - params["b"] * row["x"])

    model, theirs = st.Moments(gap, {"a": 0.0, "b": 0.0}), smf.wls("y ~ x", cells, weights=weights)
    fit = st.gmm(model, cells, weight_matrix=weights)
    assert_allclose(list(fit.params.values()), theirs.fit().params)
    assert_allclose(fit.standard_errors("sandwich"), theirs.fit(cov_type="HC0").bse)
    assert "j" not in fit.statistics
    with pytest.raises(st.EstimationError, match="one-step"):
        st.gmm(model, cells, weight_matrix=weights, weighting="two-step")


def test_with_one_restriction_each_fitted_gap_is_the_root_of_j():
    fit = st.gmm(st.Moments(own_conditions, {"const": 0, "x": 0}), instrumented(1.0))
    table = fit.tables["moments"]
    assert_allclose((table["gap"] / table["se"]).abs(), fit.statistics["j"] ** 0.5, rtol=0.02)


@pytest.mark.parametrize(("apart", "withheld"), [(2.0, False), (0.45, True)])
def test_types_keep_their_errors_only_if_the_data_tell_them_apart(apart, withheld):
    random = np.random.default_rng(0)
    y = random.poisson(np.exp(1 + apart * (random.random(600) < 0.4)))
    fit = st.mle(st.Mixture(st.Poisson("y ~ 1"), types=2), pd.DataFrame({"y": y}))
    assert set(fit.status.values()) == {Status.UNDETERMINED_TYPES if withheld else ""}
    assert fit.standard_errors("hessian").notna().all()

    def mean(p):
        share = 1 / (1 + jnp.exp(-p["prior_type1"]))
        return (1 - share) * jnp.exp(p["const_type0"]) + share * jnp.exp(p["const_type1"])

    se = stats.sem(y) * (1.5**0.5 if withheld else 1.0)  # the allowance for other optima
    assert st.delta_method(fit, mean)["se"].item() == pytest.approx(se, rel=0.05)


def test_a_flat_direction_that_moves_all_types_alike_leaves_their_shares():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"y": random.poisson(np.exp(1 + 2.0 * (random.random(600) < 0.4)))})

    def loglik(p, row):
        return row["y"] * (p["own"] + p["all"]) - jnp.exp(p["own"] + p["all"])

    model = st.Mixture(st.Likelihood(loglik, {"own": 1.0, "all": 1.0}), types=2, varying="own")
    with pytest.warns(st.IdentificationWarning):
        fit = st.mle(model, rows)
    assert fit.standard_errors()["prior_type1"] == pytest.approx((600 * 0.24) ** -0.5, rel=0.1)
