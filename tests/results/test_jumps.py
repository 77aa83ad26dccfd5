import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import structest as st


@pytest.mark.parametrize("library", [jnp, np])
def test_a_function_with_jumps_gets_the_spread_of_draws(fit, library):
    cuts = np.linspace(0, 1, 400)

    def function(p):
        steps = library.mean(library.asarray(p["b"]) > cuts)
        return {"steps": steps, "mixed": steps + p["b"], "steep": library.exp(30 * p["b"])}

    b, se = fit.to_frame().loc["b", ["estimate", "se"]]
    draws = np.random.default_rng(0).normal(b, se, 4000)
    steps = (draws[:, None] > cuts).mean(axis=1)
    found = st.delta_method(fit, function)["se"]
    assert list(found[:2]) == pytest.approx([steps.std(), (steps + draws).std()], rel=0.05)
    assert found["steep"] == pytest.approx(30 * np.exp(30 * b) * se, rel=1e-5)


def test_a_moment_with_jumps_gets_finite_differences():
    y = ndtri((np.arange(4000) + 0.5) / 4000)  # a normal sample without sampling noise

    def moments(p, row):
        return [p["centre"] - row["y"] + 5 * ((row["y"] < p["centre"]) - 0.5)]

    with pytest.warns(UserWarning, match="moment0 jump"):
        fit = st.gmm(moments, pd.DataFrame({"y": y}), start={"centre": 0.3})
    density = (2 * np.pi) ** -0.5
    expected = np.sqrt((1 + 25 / 4 + 10 * density) / 4000) / (1 + 5 * density)
    assert fit.standard_errors()["centre"] == pytest.approx(expected, rel=0.02)
