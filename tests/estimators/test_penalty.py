import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import structest as st
from structest.estimators.type_names import type_labels
from structest.optimize.prior import Penalty, Prior
from structest.results.prior import prior_tables, rests_on_prior

MARK = "rests on the prior"
Y = np.random.default_rng(0).normal(1.0, 1.0, 50)
ROWS = pd.DataFrame({"y": Y, "village": np.arange(50)})
MEAN = st.Likelihood(
    lambda p, row: norm.logpdf(row["y"], p["mean"] + 0 * p["idle"]), {"mean": 0, "idle": 0}
)


@pytest.fixture(scope="module")
def conjugate():
    return st.mle(MEAN, ROWS, penalty={"mean": (0.5, 1.0), "idle": (3.0, 2.0)}, cluster="village")


def test_a_normal_prior_gives_the_conjugate_posterior(conjugate):
    mean = (Y.sum() + 0.5) / 51
    assert conjugate.params == pytest.approx({"mean": mean, "idle": 3.0}, abs=1e-8)
    assert list(conjugate.standard_errors("hessian")) == pytest.approx([51**-0.5, 2.0])
    assert conjugate.loglik == pytest.approx(stats.norm.logpdf(Y, mean).sum())
    assert conjugate.penalty == pytest.approx((mean - 0.5) ** 2 / 2)
    assert conjugate.aic == pytest.approx(4 - 2 * conjugate.loglik)


@pytest.mark.parametrize("kind", ["opg", "sandwich", "cluster"])
def test_no_covariance_takes_the_prior_for_certain(conjugate, kind):
    assert conjugate.standard_errors(kind)["idle"] == pytest.approx(2.0)


def test_what_rests_on_the_prior_is_marked_everywhere(conjugate, tmp_path):
    assert conjugate.status == {"mean": "", "idle": MARK}
    sums = st.delta_method(conjugate, lambda p: {"a": p["mean"], "b": p["mean"] + p["idle"]})
    assert list(sums["status"]) == ["", MARK] and sums["se"].notna().all()
    assert MARK in st.wald_test(conjugate, "idle").name
    assert MARK not in st.wald_test(conjugate, "mean").name
    text = conjugate.summary()
    assert "Penalised" in text and "Penalty" in text and '"rests on the prior": 1 of 2' in text
    assert "3†" in str(st.table(conjugate))
    loaded = st.load(conjugate.save(tmp_path / "fit"), model=MEAN)
    assert loaded.summary() == text


def test_a_prior_that_moves_a_precise_estimate_is_marked():
    fit = st.mle(MEAN, ROWS, fixed=["idle"], penalty={"mean": (-20.0, 1.0)})
    assert fit.status["mean"] == MARK


def test_the_weak_prior_tames_separation_whatever_the_start():
    rows = pd.DataFrame({"x": np.repeat([0, 1], [40, 6]), "y": [0, 1] * 20 + [1] * 6})
    model = st.Logit("y ~ x")
    with pytest.warns(st.IdentificationWarning, match='penalty="weak"'):
        st.mle(model, rows)
    fit = st.mle(model, rows, penalty="weak")
    declared = model.parameters(model.read(rows))

    def minus_log_posterior(b):
        chance = stats.logistic.cdf(b[0] + b[1] * rows["x"])
        prior = stats.t.logpdf(b, 3, declared.vector("start"), 4 * declared.vector("scale"))
        return -stats.bernoulli.logpmf(rows["y"], chance).sum() - prior.sum()

    expected = optimize.minimize(minus_log_posterior, [0.0, 0.0], tol=1e-10).x
    assert fit.free_vector == pytest.approx(expected, abs=1e-4)
    assert fit.status["x"] == MARK
    again = st.mle(model, rows, penalty="weak", start={"x": -3.0})
    assert again.free_vector == pytest.approx(fit.free_vector, abs=1e-6)
    effect = fit.counterfactual(st.Scenario("all", covariates={"x": 1})).iloc[0]
    assert MARK in effect["status"] and effect["difference_se"] > 0


def test_the_weak_prior_keeps_an_estimate_off_its_bound():
    limits = {"fixed": ["idle"], "bounds": {"mean": (-1.0, 0.9)}}
    assert st.mle(MEAN, ROWS, **limits).status["mean"] == "on a bound"
    row = st.mle(MEAN, ROWS, penalty="weak", **limits).to_frame().loc["mean"]
    assert row["lower"] < row["estimate"] < row["upper"] == 0.9 and row["status"] == MARK


def test_the_penalty_has_the_right_derivatives():
    random, df = np.random.default_rng(0), np.array([3, np.inf, 1, 3])
    box = np.array([-1, -np.inf, 0]), np.array([2, np.inf, np.inf])
    prior = Prior(random.normal(size=(4, 3)), *random.random((2, 4)), df, np.ones(3), *box)
    x, steps = np.array([1.5, -3.0, 0.2]), 1e-6 * np.eye(3)
    for order in (0, 1):
        slopes = [(prior.at(x + h)[order] - prior.at(x - h)[order]) / 2e-6 for h in steps]
        np.testing.assert_allclose(prior.at(x)[order + 1], slopes, rtol=1e-6)


def test_types_come_in_a_stated_order_from_any_start():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"y": random.normal(random.choice([-4, 0, 4], 300, p=[0.2, 0.3, 0.5]))})
    model = st.Mixture(MEAN, types=3, varying="mean")
    first, *others = (
        st.mle(model, rows, penalty="weak", start=dict(zip(names, means, strict=True)))
        for names in [[f"mean_type{k}" for k in range(3)]]
        for means in ([-3, 0, 3], [3, -3, 0], [0, 0, 0])
    )
    assert first.free_vector[:3] == pytest.approx([-4, 0, 4], abs=0.3)
    assert "numbered so that mean rises" in first.summary()
    for other in others:
        assert other.params == pytest.approx(first.params, abs=1e-5)


def test_what_has_no_meaning_under_a_penalty_is_refused(conjugate):
    for call in (st.bootstrap, st.jackknife, lambda fit: st.profile_likelihood(fit, "mean")):
        with pytest.raises(st.SpecificationError, match="has a penalty"):
            call(conjugate)
    for test in (st.likelihood_ratio_test, st.vuong_test):
        with pytest.raises(st.SpecificationError, match="has a penalty"):
            test(conjugate, conjugate)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        ("strong", 'Give "weak"'),
        ({"maen": "weak"}, 'no parameter "maen"'),
        ({"idle": "weak"}, "fixed or tied"),
        ({"mean": (0, 0)}, "must be positive"),
        ({"mean": 2.0}, 'prior of "mean"'),
    ],
)
def test_a_bad_penalty_is_named(penalty, message):
    with pytest.raises(st.SpecificationError, match=message):
        st.mle(MEAN, ROWS, fixed=["idle"], penalty=penalty)


def test_the_mark_spreads_from_types_that_rest_on_the_prior():
    names = ["a_type0", "a_type1", "b_type0", "b_type1", "prior_type1", "near", "far"]
    covariance = np.eye(7)
    covariance[4, 5] = covariance[5, 4] = 0.4  # the shares explain 16% of its variance
    covariance[4, 6] = covariance[6, 4] = 0.38  # and 14% of this one's
    slopes = np.vstack([np.eye(7), [0, 0, 1, 1, 0, 0, 0]])
    labels, root = type_labels(names, 2), np.linalg.cholesky(covariance)

    def marked(pull):
        penalty = Penalty(0.0, np.array(pull, float), np.zeros((7, 7)), np.zeros((7, 7)))
        return rests_on_prior(
            prior_tables(pd.DataFrame(index=names), penalty, labels), root, slopes
        )

    assert marked([1, 1, 0, 0, 0, 0, 0]).tolist() == [1, 1, 0, 0, 0, 0, 0, 0]
    assert marked([1, 1, 0, 0, 0.4, 0, 0]).tolist() == [1, 1, 1, 1, 1, 1, 0, 0]


def test_types_that_the_data_do_not_hold_are_said_to_rest_on_the_prior(tmp_path):
    random, said = np.random.default_rng(0), "The division into types itself rests on the prior"
    rows = pd.DataFrame({"y": random.normal(random.choice([-4, 4], 300))})
    clear, spare = (
        st.mle(st.Mixture(MEAN, types=types, varying="mean"), rows, penalty="weak")
        for types in (2, 5)
    )
    assert not clear.status["mean_type0"] and said not in " ".join(clear.summary().split())
    assert said in " ".join(spare.summary().split())
    spare.save(tmp_path / "run")
    assert st.load(tmp_path / "run").status == spare.status
