import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import structest as st
from tests.toys import Normal, Powers


def refitted_slopes(estimate, value, change=1e-3):
    low, high = (estimate(value + side * change) for side in (-1, 1))
    return (high - low) / (2 * change)


@pytest.fixture(scope="module")
def held(survey):
    return st.mle(Normal(), survey, fixed={"a": 0.7}, covariance="hessian")


def test_slopes_in_a_fixed_value_match_small_refits(held, survey):
    def estimate(a):
        fit = st.mle(Normal(), survey, fixed={"a": a})
        return np.r_[fit.free_vector, fit.counterfactual("more_x", interval=None)["difference"]]

    slopes = st.sensitivity(held, "more_x").slopes
    assert list(slopes.index) == ["b", "sigma", "more_x, mean", "more_x, exp_mean"]
    assert_allclose(slopes["a"], refitted_slopes(estimate, 0.7), rtol=1e-3)
    # What is added to the twin is taken from b, and no effect moves.
    assert_allclose(slopes["twin"], [-1, 0, 0, 0], atol=1e-6)


def test_slopes_of_an_overidentified_fit_match_small_refits(survey):
    def estimate(sigma):
        return st.gmm(Powers(), survey, fixed={"sigma": sigma})

    expected = refitted_slopes(lambda sigma: estimate(sigma).free_vector, 1.9)
    assert_allclose(st.sensitivity(estimate(1.9)).slopes["sigma"], expected, rtol=0.01)


def test_slopes_in_moments_have_their_closed_form():
    rows = pd.DataFrame(np.random.default_rng(0).normal(2, 1, (200, 2)), columns=["y", "z"])
    model = st.Moments(
        lambda p, row: {"y": row["y"] - p["a"], "z": row["z"] - p["a"] * p["b"]},
        {"a": 1.0, "b": 1.0},
        outcome=lambda p, row: {"product": p["a"] * p["b"]},
    )
    tripled = st.Scenario("tripled", parameters={"b": lambda b: 3 * b})
    y, z = rows.mean()
    found = st.sensitivity(st.gmm(model, rows), tripled).moments
    assert_allclose(found[["y", "z"]], [[1, 0], [-z / y**2, 1 / y], [0, 2]], atol=1e-6)


def test_a_calibrated_value_can_have_an_error_of_its_own(held):
    found = st.sensitivity(held, "more_x", errors={"a": 0.3})
    plain, wider = (fit.counterfactual("more_x")["difference_se"] for fit in (held, found.fit))
    assert_allclose(wider, np.hypot(plain, 0.3 * found.slopes["a"].to_numpy()[2:]), rtol=1e-6)
    assert found.fit.standard_errors()["a"] == pytest.approx(0.3) and wider[1] > 1.2 * plain[1]


def test_a_range_gives_the_effect_and_the_fit_at_each_value(held, survey):
    found = st.sensitivity(held, "more_x", outcomes="exp_mean", over={"a": [0.2, 0.7, 1.2]})
    direct = st.mle(Normal(), survey, fixed={"a": 1.2}, covariance="hessian")
    effect, last = direct.counterfactual("more_x").iloc[1], found.range.iloc[-1]
    expected = [1.2, direct.loglik, effect["difference"], effect["difference_se"]]
    assert list(last[["value", "loglik", "estimate", "se"]]) == pytest.approx(expected, rel=1e-4)
    curve = st.plots.range_figure(found).axes[0].lines[0]
    assert_allclose(curve.get_ydata(), found.range["estimate"])


@pytest.mark.parametrize(
    ("options", "place"),
    [({"over": {"b": [1.0]}}, '"b"'), ({"over": {"a": 1.0}}, '"a"'), ({"errors": {"a": 0}}, '"a"')],
)
def test_wrong_requests_are_refused(held, options, place):
    with pytest.raises(st.SpecificationError, match=place):
        st.sensitivity(held, **options)


@pytest.mark.slow
def test_a_discount_factor_given_as_a_number_counts_as_a_fixed_value():
    def make(discount):
        return st.DynamicChoice(
            states={"children": range(5)},
            choices=("wait", "try"),
            utility=lambda p, s, c: (
                p["taste"] * jnp.log1p(s["children"]) - p["cost"] * (c == "try")
            ),
            transition=lambda p, s, c: {"children": s["children"] + (c == "try")},
            periods=4,
            discount=discount,
            start={"taste": 0.8, "cost": 2.0},
        )

    rows = make(0.9).simulate({"taste": 0.8, "cost": 2.0}, 500)
    found = st.sensitivity(st.mle(make(0.9), rows), over={"discount": [0.899, 0.901]})
    low, high = found.range["estimate"].to_numpy().reshape(2, 2)
    assert_allclose(found.slopes["discount"], (high - low) / 0.002, rtol=0.01)
    assert_allclose(high, st.mle(make(0.901), rows).free_vector, rtol=1e-4)
