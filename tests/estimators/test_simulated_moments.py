import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

import structest as st

AGES = pd.DataFrame({"age": np.random.default_rng(0).normal(19, 3, 400)})


def marriage(params, woman, key):
    return {"age": params["mean"] + 3 * jax.random.normal(key)}


def test_a_users_simulator_gives_the_mean_and_its_error_with_the_simulation_noise():
    model = st.SimulatedMoments(
        marriage, {"mean": 15}, observed=lambda w: {"age": w["age"]}, smooth=True
    )
    fit = st.msm(model, AGES, draws=1)
    error = AGES["age"].sem()
    assert fit.params["mean"] == pytest.approx(AGES["age"].mean(), abs=3 * error)
    # One simulated woman for each real one doubles the variance.
    assert fit.standard_errors()["mean"] == pytest.approx(2**0.5 * error, rel=0.1)


def test_statistics_that_differ_are_named():
    model = st.SimulatedMoments(marriage, {"mean": 15}, observed=lambda w: {"years": w["age"]})
    with pytest.raises(st.SpecificationError, match="only one of them has age, years"):
        model.read(AGES)


def test_nelder_mead_crosses_the_jumps_around_a_poor_start():
    def married(params, woman, key):
        return {"early": 1.0 * (marriage(params, woman, key)["age"] < 18)}

    model = st.SimulatedMoments(
        married, {"mean": 15}, observed=lambda w: {"early": 1.0 * (w["age"] < 18)}
    )
    fit = st.msm(model, AGES, step=0.1, optimizer="scipy-nelder-mead")
    assert fit.params["mean"] == pytest.approx(18 - 3 * ndtri((AGES["age"] < 18).mean()), abs=0.3)
