import itertools

import jax
import numpy as np
import pytest
from scipy.stats import binom

from structest.blocks.transmission import act_risk, infection_probability


def test_infection_matches_a_sum_over_the_number_of_protected_acts():
    protected = np.arange(41)
    escape = (1 - 0.3 * 0.02) ** (40 - protected) * (1 - 0.3 * 0.02 * 0.1) ** protected
    risk = act_risk(0.005, prevalence=0.3, cofactor=4.0, condom_use=0.25, condom_efficacy=0.9)
    expected = 1 - binom.pmf(protected, 40, 0.25) @ escape
    assert infection_probability(risk, 40) == pytest.approx(expected, rel=1e-12)


def test_tiny_risks_keep_their_digits_and_cofactors_stop_at_certainty():
    assert infection_probability(1e-20, 3.0) == pytest.approx(3e-20, rel=1e-12, abs=0)
    assert act_risk(0.5, cofactor=10.0, condom_use=0.5) == 0.5


def test_values_and_two_derivatives_are_finite_at_the_edges():
    def infected(x):
        return infection_probability(act_risk(x[0], cofactor=x[1], condom_use=x[2]), x[3])

    edges = np.array(list(itertools.product([0, 0.5, 1], [0, 1, 5], [0, 1], [0, 0.5, 1, 1e4])))
    together = jax.jit(
        jax.vmap(lambda x: (*jax.value_and_grad(infected)(x), jax.hessian(infected)(x)))
    )
    value, gradient, hessian = together(edges)
    risk = np.minimum(edges[:, 0] * edges[:, 1], 1) * (1 - edges[:, 2])
    np.testing.assert_allclose(value, 1 - (1 - risk) ** edges[:, 3], atol=1e-7)
    assert np.isfinite(gradient).all() and np.isfinite(hessian).all()
