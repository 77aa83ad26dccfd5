import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import structest as st
from structest.models.papers.newlyweds.schedule import MarriageSchedule

TRUTH = {"onset": 14.2, "tempo": 0.5, "ever": 0.9}


def married_by(age, onset, tempo):
    return stats.gamma.sf(np.exp(-0.2881 * ((age - onset) / tempo - 6.06)), 0.174 / 0.2881)


def minimum(function, start):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options)


def test_likelihood_with_the_single_matches_scipy_and_recovers_the_truth():
    model = MarriageSchedule()
    survey = model.simulate(TRUTH, 2000, seed=1)
    fit = st.mle(model, survey)
    cells = survey.astype(float).value_counts(dropna=False).reset_index()
    age, wed, count = cells["age"] + 0.5, cells["age_at_marriage"], cells["count"]

    def deviance(x):
        in_year = married_by(np.minimum(wed + 1, age), *x[:2]) - married_by(wed, *x[:2])
        chance = np.where(wed.isna(), 1 - x[2] * married_by(age, *x[:2]), x[2] * in_year)
        return -count @ np.log(chance)

    expected = minimum(deviance, list(TRUTH.values()))
    np.testing.assert_allclose([fit.params[name] for name in TRUTH], expected.x, rtol=1e-4)
    for name, value in TRUTH.items():
        assert fit.params[name] == pytest.approx(value, abs=3 * fit.standard_errors()[name])
    (table,) = model.diagnostics(fit.params, model.read(survey)).values()
    np.testing.assert_allclose(table["observed"], table["predicted"], atol=0.02)


def test_gmm_is_minimum_chi_square():
    wed = MarriageSchedule().simulate(TRUTH, 1500, seed=2).query("age > 35").dropna()
    wed, cuts = wed[["age_at_marriage"]], (17, 18, 19, 21, 24)
    fit = st.gmm(MarriageSchedule(cuts=cuts), wed, center=True)
    edges = np.array([0, *cuts, 200])
    counts = np.histogram(wed.to_numpy(float), edges)[0]

    def chi_square(x):
        return np.sum((counts - len(wed) * np.diff(married_by(edges, *x))) ** 2 / counts)

    expected = minimum(chi_square, [14, 0.5])
    np.testing.assert_allclose([fit.params["onset"], fit.params["tempo"]], expected.x, rtol=1e-4)
    assert fit.statistics["j"] == pytest.approx(expected.fun, rel=1e-2)


@pytest.mark.parametrize("estimator", [st.mle, st.gmm])
def test_an_ever_married_sample_of_exact_ages_is_corrected_for_truncation(estimator):
    model = MarriageSchedule(ever_married=True, completed_years=False)
    survey = model.simulate(TRUTH, 3000, seed=3).query("age < 24")
    fit = estimator(model, survey)
    assert survey["age_at_marriage"].mean() < 18  # the schedule's mean is 19.9
    for name in ("onset", "tempo"):
        assert fit.params[name] == pytest.approx(TRUTH[name], abs=3 * fit.standard_errors()[name])
    assert fit.standard_errors()["tempo"] < 0.06


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({}, {"age": [20, 30], "age_at_marriage": [None, None]}, "nobody has married"),
        ({}, {"age": [20, 30], "age_at_marriage": [18, 18]}, "at one age"),
        ({}, {"age": [20, 30], "age_at_marriage": [21, 18]}, "line 2: age_at_marriage is 21"),
        ({}, {"age_at_marriage": [18.5, 19]}, "whole number"),
        ({"ever_married": True}, {"age": [20, 30], "age_at_marriage": [None, 18]}, "is empty"),
    ],
)
def test_unusable_data_are_named(settings, columns, message):
    with pytest.raises(st.DataError, match=message):
        MarriageSchedule(**settings).read(pd.DataFrame(columns))
