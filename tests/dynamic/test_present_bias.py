from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import structest as st

TRUTH = {"beta": 0.6, "delta": 0.9, "cost": 1.0, "health": 0.8, "aware": 0.4}
SETTINGS = {
    "states": {"health": range(4)},
    "choices": ("skip", "take"),
    "utility": lambda p, x, c: p["health"] * x["health"] - p["cost"] * (c == "take"),
    "transition": [
        lambda p, x, c: [(0.8 + 0.05 * x["health"], {}), (0.2 - 0.05 * x["health"], None)],
        lambda p, x, c: [
            (0.7, {"health": jnp.clip(x["health"] + (1 if c == "take" else -1), 0, 3)}),
            (0.3, {}),
        ],
    ],
    "terminal": lambda p, x: 0.5 * x["health"],
    "periods": 5,
    "start": TRUTH,
}


def plain(shocks, aware):
    """Her value and the chance that she takes it, by period and health."""

    def choosing(values):
        if shocks == "logit":
            return logsumexp(values), softmax(values)
        gap = values[1] - values[0]
        return values[0] + gap * norm.cdf(gap) + norm.pdf(gap), norm.cdf([-gap, gap])

    def parts(period, health):
        moved = [worth(period + 1, min(max(health + k, 0), 3)) for k in (-1, 1)]
        later = (0.8 + 0.05 * health) * (0.7 * np.array(moved) + 0.3 * worth(period + 1, health))
        return 0.8 * health - np.array([0, 1]), 0.9 * later

    @cache
    def worth(period, health):
        if period == 5:
            return 0.5 * health
        now, later = parts(period, health)
        best, shares = choosing(seen := now + (1 - aware * 0.4) * later)
        return shares @ (now + later) + best - shares @ seen

    hers = [choosing(np.array([1, 0.6]) @ parts(t, h)) for t in range(5) for h in range(4)]
    return np.array([(best, shares[1]) for best, shares in hers]), worth(0, 0)


@pytest.mark.parametrize(
    ("shocks", "sophisticated", "aware"),
    [("logit", False, 0), ("logit", True, 1), ("normal", "aware", 0.4)],
)
def test_choices_match_a_plain_recursion(shocks, sophisticated, aware):
    bias = st.PresentBias("beta", "delta", sophisticated=sophisticated)
    model = st.DynamicChoice(**SETTINGS, discount=bias, shocks=shocks)
    np.testing.assert_allclose(
        model.solve(TRUTH)[["value", "take"]], plain(shocks, aware)[0], atol=1e-9, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("aware", [0, 1])
def test_correlated_shocks_agree_with_the_same_recursion(aware):
    bias = st.PresentBias("beta", "delta", sophisticated=aware)
    model = st.DynamicProbit(**SETTINGS, discount=bias, sd={"skip": 0, "take": 1.0}, points=1024)
    np.testing.assert_allclose(
        model.solve(TRUTH)[["value", "take"]], plain("normal", aware)[0], atol=2e-3
    )


@pytest.mark.slow
def test_beta_is_recovered_and_welfare_is_by_her_long_run_preferences():
    model = st.DynamicChoice(
        **SETTINGS, discount=st.PresentBias("beta", "delta", sophisticated=True)
    )
    data = model.read(model.simulate(TRUTH, 20_000))
    welfare = model.outcomes(TRUTH, data, outcomes=["welfare"])["welfare"]
    assert welfare == pytest.approx(plain("logit", 1)[1], abs=1e-9)
    # The terminal value is known, so the last choices measure beta times delta.
    fit = st.mle(model, data, start={"beta": 1.0}, fixed="aware")
    assert (error := fit.standard_errors()["beta"]) < 0.08
    assert fit.params["beta"] == pytest.approx(0.6, abs=3 * error)


def test_faults_are_named():
    with pytest.raises(st.SpecificationError, match='Did you mean "beta"'):
        st.DynamicChoice(**SETTINGS, discount=st.PresentBias("bet", 0.9, sophisticated=True))
    with pytest.raises(st.SpecificationError, match="present bias cannot be combined"):
        endless = SETTINGS | {"periods": None, "terminal": None}
        st.DynamicChoice(**endless, discount=st.PresentBias(0.7, 0.9, sophisticated=True))
