import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import structest as st
from structest.inference.bootstrap import resampled_weights

pytestmark = pytest.mark.filterwarnings("ignore:There are few clusters")
MEAN = st.Likelihood(lambda p, row: -((row["y"] - p["const"]) ** 2) / 2, {"const": 0.0})
ESTIMATORS = {"mle": (st.mle, MEAN), "gmm": (st.gmm, st.Linear("y ~ 1"))}


@pytest.fixture(scope="module")
def rows():
    random, psu = np.random.default_rng(0), np.arange(120) // 10
    x = random.normal(size=120) + random.normal(size=12)[psu]
    y = 0.3 * x + random.normal(size=12)[psu] + random.normal(size=120)
    columns = {"y": y, "x": x, "psu": psu, "stratum": psu // 3, "w": random.integers(1, 4, 120)}
    return pd.DataFrame(columns)


def taylor_error(rows, psu):
    """The linearised error of a weighted mean over the rows that have y."""
    weight = rows["w"] * rows["y"].notna()
    score = (weight * (rows["y"] - (weight * rows["y"]).sum() / weight.sum())).fillna(0)
    strata = score.groupby([rows["stratum"], psu]).sum().groupby(level=0)
    return np.sqrt((strata.size() * strata.var()).sum()) / weight.sum()


@pytest.mark.parametrize("cluster", ["psu", None])
@pytest.mark.parametrize("named_in_read", [True, False])
def test_dropped_rows_keep_their_sampling_units(rows, cluster, named_in_read):
    rows = rows.assign(y=rows["y"].mask(rows["psu"].isin([0, 4, 5])))
    design = {"weights": "w", "strata": "stratum", "cluster": cluster}
    data = MEAN.read(rows, on_missing="drop", **(design if named_in_read else {}))
    fit = st.mle(MEAN, data, **({} if named_in_read else design))
    expected = taylor_error(rows, rows["psu"] if cluster else rows.index)
    assert fit.standard_errors("cluster")["const"] == pytest.approx(expected)
    assert 1 < fit.standard_errors()["const"] / expected < 1.03
    assert fit.statistics["design_df"] == (9 if cluster else 90) - 4


@pytest.mark.parametrize("method", ESTIMATORS)
@pytest.mark.parametrize("design", [["strata"], ["cluster"], ["strata", "cluster"]])
def test_frequency_weights_equal_repeated_rows_in_every_design(rows, method, design):
    estimate, model = ESTIMATORS[method]
    options = {role: {"strata": "stratum", "cluster": "psu"}[role] for role in design}
    counted = estimate(model, rows, weights="w", weight_type="frequency", **options)
    repeated = estimate(model, rows.loc[rows.index.repeat(rows["w"])], **options)
    pd.testing.assert_frame_equal(counted.to_frame(), repeated.to_frame())


def test_a_resample_draws_the_copies_of_a_counted_row_apart(rows):
    units = MEAN.read(rows, weights="w", weight_type="frequency", strata="stratum").units
    random = np.random.default_rng(0)
    means = [np.average(rows["y"], weights=resampled_weights(units, random)) for _ in range(300)]
    repeated = rows.loc[rows.index.repeat(rows["w"])].reset_index().assign(w=1)
    assert np.std(means) == pytest.approx(taylor_error(repeated, repeated.index), rel=0.12)


def test_few_clusters_warn_and_use_t_and_f(rows, tmp_path):
    with pytest.warns(UserWarning, match="11 degrees of freedom"):
        fit = st.gmm(st.Linear("y ~ x"), rows, cluster="psu", covariance="cluster")
    fit = st.load(fit.save(tmp_path, data=True))
    assert "few clusters" in fit.summary()
    other = smf.ols("y ~ x", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows["psu"]}, use_t=True
    )
    table = fit.to_frame()
    np.testing.assert_allclose(table["p"], other.pvalues, rtol=1e-6)
    np.testing.assert_allclose(table[["lower", "upper"]], other.conf_int(), rtol=1e-6)
    effect = fit.counterfactual(st.Scenario("more", covariates={"x": lambda x: x + 1})).iloc[0]
    assert effect["difference_lower"] == pytest.approx(other.conf_int().loc["x", 0])
    assert st.wald_test(fit, "x").p == pytest.approx(other.pvalues["x"])
    assert fit.to_frame("sandwich")["p"]["x"] == pytest.approx(
        smf.ols("y ~ x", rows).fit(cov_type="HC1").pvalues["x"]
    )


def test_a_joint_test_of_clustered_means_is_hotellings(rows):
    model = st.Moments(lambda p, row: [row["y"] - p["y"], row["x"] - p["x"]], {"y": 0, "x": 0})
    test = st.wald_test(st.gmm(model, rows, cluster="psu"), "*", kind="cluster")
    means = rows.groupby("psu")[["y", "x"]].mean()
    squared = 12 * means.mean() @ np.linalg.solve(means.cov(), means.mean())
    assert test.p == pytest.approx(stats.f.sf(squared * 10 / 22, 2, 10))


def test_the_jackknife_matches_regressions_without_each_cluster(rows):
    fit = st.gmm(st.Linear("y ~ x"), rows, cluster="psu")
    whole = smf.ols("y ~ x", rows).fit().params
    gaps = np.array([smf.ols("y ~ x", rows[rows.psu != k]).fit().params - whole for k in range(12)])
    np.testing.assert_allclose(st.jackknife(fit).covariance(), gaps.T @ gaps * 11 / 12, rtol=1e-6)


def test_the_stratified_jackknife_of_a_mean_is_its_linearised_error(rows):
    fit = st.jackknife(st.mle(MEAN, rows, cluster="psu", strata="stratum"))
    expected = taylor_error(rows.assign(w=1), rows["psu"])
    assert fit.standard_errors()["const"] == pytest.approx(expected, rel=1e-3)


def test_the_jackknife_refuses_what_it_cannot_do(rows):
    with pytest.raises(st.SpecificationError, match="needs a fit with `cluster`"):
        st.jackknife(st.mle(MEAN, rows))
    alone = st.gmm(st.Linear("y ~ x"), rows.assign(x=1.0 * (rows["psu"] == 3)), cluster="psu")
    with pytest.raises(st.EstimationError, match="without cluster 3"):
        st.jackknife(alone)
