import jax
import numpy as np
import pytest

import structest as st
from structest import blocks

HAZARD = np.full(5, 0.01)
SURVIVAL = np.tri(5)
PRIOR = blocks.Belief(0.01 * 0.99 ** np.arange(5), 0.99 ** np.arange(1, 6))


def after_test(age=2, trust=1.0):
    belief = blocks.update_on_test(PRIOR, HAZARD, SURVIVAL, age, True, trust)
    return blocks.probability_infected(belief, SURVIVAL)[-1]


@pytest.mark.parametrize(
    ("place", "function", "value"),
    [
        ("age", lambda age: after_test(age=age), 40),
        ("trust", lambda trust: after_test(trust=trust), 80.0),
        ("hazard", lambda h: blocks.prior_belief(h * HAZARD).uninfected, 150.0),
        ("last_alive", lambda a: blocks.log_history_probability(HAZARD, SURVIVAL, 1, -1, a), 30),
        ("deaths", lambda q: blocks.life_expectancy(q * HAZARD), 1000.0),
        ("condom_use", lambda use: blocks.act_risk(0.001, condom_use=use), 40.0),
        ("risk", lambda risk: blocks.infection_probability(risk, 10), 1.5),
    ],
)
def test_an_impossible_input_is_refused_or_under_jit_is_nan(place, function, value):
    with pytest.raises(st.SpecificationError, match=place):
        function(value)
    assert np.isnan(jax.jit(function)(value)).all()


def test_life_expectancy_within_the_open_age_is_that_of_a_longer_table():
    short, long = (np.r_[0.05, 0.01, np.full(count, 0.2)] for count in (1, 20))
    assert blocks.life_expectancy(short, 9) == pytest.approx(blocks.life_expectancy(long, 9))
