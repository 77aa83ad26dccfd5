"""Whether a function is identified does not depend on where the search stopped on a ridge."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import structest as st

pytestmark = pytest.mark.filterwarnings("ignore::structest.IdentificationWarning")
BUYERS = pd.DataFrame({"price": 1.0, "buys": np.repeat([1.0, 0.0], [300, 700])})
DOUBLED = st.Scenario("doubled", covariates={"price": 2.0})
KEENER = st.Scenario("keener", parameters={"taste": lambda taste: taste + 1})


def share(slope):
    return lambda p, row: jax.nn.sigmoid(p["taste"] - slope(p["slope"]) * row["price"])


def by_likelihood(slope, start):
    def loglik(p, row):
        return jax.nn.log_sigmoid((2 * row["buys"] - 1) * (p["taste"] - slope(p["slope"])))

    return st.mle(st.Likelihood(loglik, start, outcome=share(slope)), BUYERS)


def by_moments(slope, start):
    def moments(p, row):
        return (row["buys"] - share(slope)(p, row)) * jnp.array([1.0, row["z"]])

    rows = BUYERS.assign(z=np.arange(1000) % 2)
    return st.gmm(st.Moments(moments, start, outcome=share(slope)), rows)


@pytest.mark.parametrize(
    ("estimate", "slope", "start"),
    [
        (by_likelihood, lambda slope: slope, {"taste": 900.0, "slope": 900.0}),
        (by_likelihood, jnp.exp, {"taste": 54.0, "slope": 4.0}),
        (by_moments, lambda slope: slope, {"taste": 80.0, "slope": 80.0}),
    ],
)
def test_an_effect_with_no_slope_here_that_moves_along_a_ridge_has_no_interval(
    estimate, slope, start
):
    doubled, keener = estimate(slope, start).counterfactual([DOUBLED, KEENER]).itertuples()
    assert doubled.level < 1e-9 and np.isnan(doubled.difference_se)
    assert doubled.status == "not identified"
    moved = 1 / (1 + 0.7 / 0.3 / np.e)
    expected = abs(moved * (1 - moved) / 0.21 - 1) * np.sqrt(0.21 / 1000)
    assert keener.status == "" and keener.difference_se == pytest.approx(expected, rel=0.01)


def test_shares_of_a_free_total_keep_their_errors_from_any_start():
    def shares(p):
        return jnp.array([p["a"], p["b"], p["c"]]) / (p["a"] + p["b"] + p["c"])

    counts = np.array([50, 30, 20])
    model = st.Likelihood(
        lambda p, row: jnp.log(shares(p)[row["y"].astype(int)]), dict.fromkeys("abc", 0.5)
    )
    data = model.read(pd.DataFrame({"y": np.repeat([0, 1, 2], counts)}))
    for start, bounds in [(0.9, (0, 1)), (0.1, (0, 1)), (0.7, (0.05, 1)), (40.0, (0, None))]:
        fit = st.mle(model, data, start={"*": start}, bounds={"*": bounds}, covariance="hessian")
        errors = st.delta_method(fit, shares)["se"]
        np.testing.assert_allclose(errors, np.sqrt(counts * (100 - counts) / 1e6), rtol=1e-3)
