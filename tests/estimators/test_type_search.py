import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import structest as st


def accepts(params, row):
    index = params["value"] + params["money"] * row["x"]
    return jax.nn.log_sigmoid((2 * row["y"] - 1) * index)


@pytest.mark.parametrize("penalty", [None, "weak"])
@pytest.mark.filterwarnings("ignore::structest.IdentificationWarning")
def test_the_default_search_finds_a_type_that_never_accepts(penalty):
    random = np.random.default_rng(5)
    x = random.choice([0, 0, 0.3, 0.6, 0.9, 1.4, 1.4], 2000)
    y = (random.random(2000) < 0.75 * special.expit(3.6 * x)).astype(float)

    def loss(t):
        chance = special.expit([t[3], -t[3]]) @ special.expit(t[:2, None] + t[2] * x)
        return -np.log(np.where(y, chance, 1 - chance)).sum()

    best = -optimize.minimize(loss, [-7, 0, 3.6, -1]).fun
    pooled = -optimize.minimize(lambda t: loss(t[[0, 0, 1, 2]]), np.zeros(3)).fun
    model = st.Mixture(st.Likelihood(accepts, {"value": 0.0, "money": 1.0}), varying="value")
    fit = st.mle(model, pd.DataFrame({"x": x, "y": y}), penalty=penalty)
    assert pooled + 5 < best < fit.loglik + (1.0 if penalty else 0.02)
    assert "distinct_types" not in fit.statistics


@pytest.mark.parametrize("penalty", [None, "weak"])
def test_a_fit_says_that_the_data_hold_fewer_types(penalty):
    y = np.random.default_rng(0).binomial(6, 0.5, 300)  # less spread than one Poisson type gives
    with pytest.warns(st.IdentificationWarning) as said:
        fit = st.mle(st.Mixture(st.Poisson("y ~ 1")), pd.DataFrame({"y": y}), penalty=penalty)
    assert fit.statistics["distinct_types"] == 1 and "fewer types" in fit.summary()
    assert not any("penalty" in str(warning.message) for warning in said)


def test_a_covariate_may_be_named_like_a_parameter_of_the_types():
    values = {"const_type0": 1, "const_type1": 2, "prior_type1": 3, "union_type1": 4}
    values |= {"prior_births_type0": 5, "prior_births_type1": 6}
    own = st.Mixture(st.Poisson("y ~ 1")).type_params(values, 0)
    assert own == {"const": 1, "union_type1": 4, "prior_births": 5}
