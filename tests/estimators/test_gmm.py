from typing import ClassVar

import jax
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE
from numpy.testing import assert_allclose

import structest as st
from structest.core.parameters import Parameters
from tests.toys import (
    TRUTH,
    Instrumented,
    Normal,
    Powers,
    Shares,
    Toy,
    TwoStage,
    instrumented_sample,
)

FRAME = instrumented_sample()
SIDES = FRAME.y, FRAME[["one", "w"]], FRAME[["x"]], FRAME[["z1", "z2", "z3"]]


def assert_matches(fit, theirs, factor=1.0, kind="sandwich"):
    assert fit.converged
    assert_allclose(list(fit.params.values()), theirs.params, atol=1e-6, rtol=0)
    assert_allclose(fit.standard_errors(kind), theirs.std_errors * factor, atol=1e-6, rtol=0)


@pytest.mark.parametrize("center", [False, True])
def test_two_step_matches_linearmodels(center):
    fit, theirs = st.gmm(TwoStage(), FRAME, center=center), IVGMM(*SIDES, center=center).fit()
    assert_matches(fit, theirs)
    assert fit.statistics["j"] == pytest.approx(theirs.j_stat.stat, abs=1e-6)
    assert fit.statistics["j_p"] == pytest.approx(theirs.j_stat.pval, abs=1e-6)


def test_one_step_is_two_stage_least_squares_and_reports_the_efficient_j():
    fit = st.gmm(TwoStage(), FRAME, weighting="one-step")
    assert_matches(fit, IV2SLS(*SIDES).fit())
    assert fit.statistics["j"] == pytest.approx(IVGMM(*SIDES).fit().j_stat.stat, abs=1e-6)


def test_iterated_matches_linearmodels_from_any_first_weights():
    theirs = IVGMM(*SIDES).fit(iter_limit=100, tol=1e-20)
    assert_matches(st.gmm(Instrumented(), FRAME, weighting="iterated"), theirs)


def test_continuous_updating_matches_linearmodels():
    tight = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-14}}
    theirs = IVGMMCUE(*SIDES, center=False).fit(opt_options=tight)
    fit = st.gmm(TwoStage(), FRAME, weighting="continuous")
    assert_matches(fit, theirs)
    assert fit.statistics["j"] == pytest.approx(theirs.j_stat.stat, abs=1e-6)


def test_clusters_match_linearmodels_but_for_the_stated_factor():
    options = {"clusters": FRAME.village}
    theirs = IVGMM(*SIDES, weight_type="clustered", **options).fit(cov_type="clustered", **options)
    fit = st.gmm(TwoStage(), FRAME, cluster="village")
    assert_matches(fit, theirs, np.sqrt(40 / 39), "cluster")
    assert fit.statistics["j"] == pytest.approx(theirs.j_stat.stat, abs=1e-6)


def test_sampling_weights_match_linearmodels():
    fit = st.gmm(TwoStage(), FRAME, weights="weight")
    assert_matches(fit, IVGMM(*SIDES, weights=FRAME.weight).fit())


def test_frequency_weights_equal_repeated_rows():
    counts = np.arange(len(FRAME)) % 3
    weighted = st.gmm(TwoStage(), FRAME, weights=counts, weight_type="frequency")
    repeated = st.gmm(TwoStage(), FRAME.loc[FRAME.index.repeat(counts)])
    assert_allclose(weighted.to_frame().iloc[:, :2], repeated.to_frame().iloc[:, :2], rtol=1e-8)


@pytest.mark.parametrize("weighting", ["one-step", "two-step"])
def test_default_weights_do_not_depend_on_units(weighting):
    rescaled = FRAME.assign(z1=FRAME.z1 * 1e7, z2=FRAME.z2 * 1e-6, x=FRAME.x * 1e6)
    plain, other = (st.gmm(Instrumented(), f, weighting=weighting) for f in (FRAME, rescaled))
    assert_allclose(other.to_frame().z, plain.to_frame().z, rtol=1e-7)


def test_lopsided_weights_still_reach_their_optimum_and_hide_no_parameter():
    frame = FRAME.assign(z1=FRAME.z1 * 1e5)
    fit = st.gmm(Instrumented(), frame, weighting="one-step", weight_matrix="identity")
    z, x = frame[list(Instrumented().instruments)].T, frame[["one", "w", "x"]]
    closed_form = np.linalg.lstsq(z @ x, z @ frame.y)[0]
    assert_allclose(list(fit.params.values()), closed_form, rtol=1e-6)
    assert fit.standard_errors().notna().all()


def test_sensitivity_is_the_response_to_a_shifted_moment():
    weights = {"weighting": "one-step", "weight_matrix": [1.0, 2.0, 3.0]}
    frame = Normal().simulate(TRUTH, 500)

    class Shifted(Powers):
        def observed_moments(self, data):
            return super().observed_moments(data) + np.array([0.0, 1e-3, 0.0])

    fit, moved = (st.gmm(model, frame, **weights) for model in (Powers(), Shifted()))
    response = (pd.Series(moved.params) - pd.Series(fit.params)) / 1e-3
    assert_allclose(fit.tables["sensitivity"]["y^2"], response, rtol=0.02)


def test_a_singular_covariance_names_the_redundant_moments():
    frame = FRAME.assign(both=FRAME.z1 + 2 * FRAME.z2, nothing=0.0)
    model = Instrumented(instruments=("one", "w", "z1", "z2", "both", "nothing"))
    with pytest.raises(st.EstimationError) as error:
        st.gmm(model, frame)
    assert '"both" is a linear combination of "z1", "z2".' in str(error.value)
    assert '"nothing" is the same for every unit' in str(error.value)
    fit = st.gmm(model, frame, weighting="one-step")
    assert fit.standard_errors().notna().all() and "j" not in fit.statistics


def test_few_clusters_are_named_as_the_cause_and_one_is_refused():
    with pytest.raises(st.EstimationError, match="5 moments and only 3 clusters"):
        st.gmm(Instrumented(), FRAME, cluster=FRAME.village % 3)
    with pytest.raises(st.DataError, match="one cluster"):
        st.gmm(Instrumented(), FRAME, cluster="one")


def test_a_dummy_for_one_unit_spoils_no_other_error():
    frame = FRAME.assign(lone=1.0 * (FRAME.index == 0))
    names = ("one", "w", "lone")
    fit = st.gmm(Instrumented(instruments=names, regressors=names), frame)
    assert_matches(fit, IV2SLS(frame.y, frame[list(names)], None, None).fit())
    assert fit.standard_errors().notna().tolist() == [True, True, False]


def test_collinear_regressors_are_flagged_and_the_rest_keep_their_errors():
    model = TwoStage(regressors=("one", "w", "x", "copy"))
    with pytest.warns(st.IdentificationWarning, match="Flat direction"):
        fit = st.gmm(model, FRAME.assign(copy=FRAME.x))
    whole = st.gmm(TwoStage(), FRAME)
    assert fit.identification.unidentified == ("x", "copy")
    assert fit.standard_errors()["w"] == pytest.approx(whole.standard_errors()["w"])
    assert fit.statistics["j_df"] == 2


def test_a_bound_is_reported():
    with pytest.warns(st.IdentificationWarning, match="On a bound: x"):
        fit = st.gmm(TwoStage(), FRAME, bounds={"x": (None, 1.5)})
    assert fit.params["x"] == 1.5
    held = st.gmm(TwoStage(), FRAME, fixed={"x": 1.5})
    assert_allclose(fit.standard_errors(), held.standard_errors())
    assert fit.covariance().shape == (3, 3)


def test_a_search_cut_short_is_no_result():
    with pytest.warns(st.ConvergenceWarning):
        fit = st.gmm(Instrumented(), FRAME.assign(y=FRAME.y + 1e3), max_iterations=1)
    assert not fit.converged and fit.standard_errors().isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weighting": "twostep"}, 'Did you mean "two-step"'),
        ({"weight_matrix": np.eye(4)}, "there are 5 moments"),
        ({"weight_matrix": -np.eye(5)}, "positive semi-definite"),
        ({"covariance": "cluster"}, "need `cluster`"),
        ({"step": 0.0}, "positive share"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(st.SpecificationError, match=message):
        st.gmm(Instrumented(), FRAME, **options)


def test_too_few_moments_and_missing_values_are_named():
    with pytest.raises(st.SpecificationError, match="at least as many moments"):
        st.gmm(Instrumented(instruments=("one", "w")), FRAME)
    with pytest.raises(st.DataError, match=r"line 9, unit 7: a moment \(z2\)"):
        st.gmm(Instrumented(), FRAME.assign(z2=FRAME.z2.mask(FRAME.index == 7)))


def test_a_fit_is_saved_and_loaded(tmp_path):
    fit = st.gmm(TwoStage(), FRAME, starts=3)
    loaded = st.load(fit.save(tmp_path), model=fit.model)
    assert loaded.summary() == fit.summary()
    assert_allclose(loaded.tables["sensitivity"], fit.tables["sensitivity"])


SURVEY = Normal().simulate(TRUTH | {"b": 0.0}, 2000, seed=1)


def test_exact_msm_is_centred_gmm():
    exact, centred = st.msm(Powers(), SURVEY, draws=0), st.gmm(Powers(), SURVEY, center=True)
    assert_allclose(exact.to_frame().iloc[:, :2], centred.to_frame().iloc[:, :2])


@pytest.mark.parametrize("model", [Powers, Shares])
@pytest.mark.parametrize("pooled", [True, False])
def test_simulation_recovers_the_truth_and_widens_errors_by_its_share(model, pooled):
    exact, fit = (st.msm(model(pooled=pooled), SURVEY, draws=draws) for draws in (0, 2))
    table = fit.to_frame()
    assert (abs(table.estimate - pd.Series(TRUTH)[table.index]) < 3.5 * table.se).all()
    assert_allclose(table.se / exact.standard_errors(), np.sqrt(1.5), rtol=0.15)
    assert st.msm(model(pooled=pooled), SURVEY, draws=2).params == fit.params


def test_a_step_function_needs_few_evaluations_even_from_far_away():
    calls = []

    class Counted(Shares):
        def predicted_moments(self, params, data, key):
            calls.append(1)
            return super().predicted_moments(params, data, key)

    near = st.msm(Shares(), SURVEY, draws=1)
    far = st.msm(Counted(), SURVEY, draws=1, start={"a": -2.0, "sigma": 0.05})
    assert far.converged and len(calls) < 90
    assert abs(far.params["a"] - near.params["a"]) < near.standard_errors()["a"]


def test_moments_are_chosen_by_name():
    fewer = st.gmm(TwoStage(instruments=("one", "w", "z1", "z2")), FRAME)
    for moments in ("!z3", ["one", "w", "z[12]"]):
        chosen = st.gmm(TwoStage(), FRAME, moments=moments)
        assert_allclose(chosen.to_frame().iloc[:, :2], fewer.to_frame().iloc[:, :2])
    with pytest.raises(st.SpecificationError, match='no moment "onne". Did you mean "one"'):
        st.gmm(TwoStage(), FRAME, moments="onne")


def test_a_traceable_model_with_jumping_draws_is_searched_without_derivatives():
    class Rounded(Powers):
        smooth_draws: ClassVar[bool] = False

        def predicted_moments(self, params, data, key):
            y = params["a"] + params["sigma"] * jax.random.normal(key, data.arrays["y"].shape)
            return (y.round(1)[:, None] ** np.arange(1, 4)).mean(axis=0)

    rough, smooth = (st.msm(model(), SURVEY, draws=2) for model in (Rounded, Powers))
    assert (abs(rough.free_vector - smooth.free_vector) < 0.2 * smooth.standard_errors()).all()


@pytest.mark.parametrize("weighting", ["one-step", "two-step", "iterated", "continuous"])
def test_moments_that_no_finite_value_meets_give_no_result(weighting):
    def counts(params, unit):
        error = unit["y"] - jax.numpy.exp(params["a"] + params["b"] * unit["w"])
        return [error, error * unit["w"], error * unit["z1"]]

    model = st.Moments(counts, {"a": 0.0, "b": 0.0})
    with pytest.warns(st.ConvergenceWarning, match="out of the model's reach"):
        assert not st.gmm(model, FRAME.assign(y=0.0), weighting=weighting).converged


def test_a_bound_on_the_first_parameter_leaves_the_others_their_errors():
    with pytest.warns(st.IdentificationWarning, match="On a bound: a"):
        fit = st.msm(Shares(), SURVEY, draws=2, bounds={"a": (0, 0.5)})
    assert list(fit.standard_errors().notna()) == [False, True]


def test_one_unit_gives_no_error_and_says_why():
    model = Instrumented(instruments=("one",), regressors=("one",))
    with pytest.warns(st.IdentificationWarning, match="a sample of one"):
        fit = st.gmm(model, FRAME[:1])
    assert fit.status == {"one": "no variation in the data"}
    assert fit.standard_errors().isna().all()


class Prevalence(Toy):
    def parameters(self, data=None):
        return Parameters([st.Parameter("level", scale=1.0)])

    def moment_names(self, data):
        return ["positive", "positive_x_urban"]

    def observed_moments(self, data):
        return data.arrays["positive"][:, None] * data.arrays["urban"][:, None] ** np.arange(2)

    def predicted_moments(self, params, data, key):
        chance = jax.nn.sigmoid(params["level"] + data.arrays["x"])
        return chance[:, None] * data.arrays["urban"][:, None] ** np.arange(2)


def test_an_outcome_that_nobody_has_is_named_though_its_predictions_vary():
    people = pd.DataFrame({"x": np.linspace(-1, 1, 200), "urban": [0, 1] * 100})
    people["positive"] = 1 * (people.index % 10 == 0)
    with pytest.raises(st.EstimationError, match='"positive_x_urban" is the same for every unit'):
        st.gmm(Prevalence(), people)
