import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import structest as st
from estimation.nist_regressions import fits, read_problem


@pytest.mark.parametrize("side", [1, -1])
def test_a_standard_deviation_leaves_the_saddle_on_its_bound(side):
    y = 1.5 * np.random.default_rng(0).normal(size=200)

    def loglik(p, row):
        variance = 1 + p["sd"] ** 2
        return -(jnp.log(variance) + (row["y"] - p["mean"]) ** 2 / variance) / 2

    bounds = {"sd": (0, None) if side > 0 else (None, 0)}
    fit = st.mle(loglik, pd.DataFrame({"y": y}), start={"mean": 0, "sd": 0}, bounds=bounds)
    assert fit.params["sd"] == pytest.approx(side * np.sqrt(y.var() - 1))


def test_two_parameters_leave_a_corner_that_neither_can_leave_alone():
    def loglik(p, row):
        return row["y"] * p["a"] * p["b"] - (p["a"] ** 4 + p["b"] ** 4) / 4

    rows = pd.DataFrame({"y": [0.5, 1.0, 4.5]})
    fit = st.mle(loglik, rows, start={"a": 0, "b": 0}, bounds={"*": (0, None)})
    assert list(fit.params.values()) == pytest.approx([2**0.5] * 2)


@pytest.mark.parametrize("problem", ["BoxBOD", "Bennett5"])
def test_an_overshoot_and_a_narrow_valley_end_at_the_certified_values(outside, problem):
    path = outside(f"nist/{problem}.dat")
    (values, data), (_, fit, distance) = read_problem(path), next(fits(path))
    assert fit.convergence.message == "converged" and distance < 0.01
    if problem == "Bennett5":  # NIST's errors leave out the residuals' curvature, small here
        errors = (
            fit.standard_errors("hessian")[values.index] * (1 - len(values) / len(data)) ** -0.5
        )
        np.testing.assert_allclose(errors, values["sd"], rtol=0.05)
