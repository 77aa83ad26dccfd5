import jax
import numpy as np
from scipy.integrate import quad

from structest.blocks import marriage


def printed_density(age, onset=13.0, tempo=0.5):
    x = (age - onset) / tempo - 6.06
    return 0.19465 * np.exp(-0.174 * x - np.exp(-0.2881 * x)) / tempo


def test_schedule_matches_quadrature_of_the_printed_density():
    ages = np.array([12.5, 14.0, 17.3, 25.0, 40.0])

    @jax.jit
    def schedule(ages):
        return (
            marriage.marriage_density(ages, 13.0, 0.5, 0.9),
            marriage.marriage_distribution(ages, 13.0, 0.5, 0.9),
            marriage.marriage_hazard(ages, 13.0, 0.5, 0.9, period=0.25),
        )

    def married(ages):
        return np.array([0.9 * quad(printed_density, 5, age)[0] for age in ages])

    density, distribution, hazard = schedule(ages)
    np.testing.assert_allclose(density, 0.9 * printed_density(ages), rtol=1e-4)
    np.testing.assert_allclose(distribution, married(ages), rtol=1e-4)
    expected = (married(ages + 0.25) - married(ages)) / (1 - married(ages))
    np.testing.assert_allclose(hazard, expected, rtol=1e-3)


def test_standard_moments_match_quadrature():
    mean = quad(lambda x: x * printed_density(x, 0, 1), -15, 200)[0]
    variance = quad(lambda x: (x - mean) ** 2 * printed_density(x, 0, 1), -15, 200)[0]
    np.testing.assert_allclose(
        [marriage.STANDARD_MEAN, marriage.STANDARD_SD], [mean, variance**0.5], rtol=1e-4
    )


def test_quantile_inverts_the_distribution_and_some_never_marry():
    shares = np.array([0.0, 1e-6, 0.01, 0.4, 0.8999, 0.9, 1.0])
    ages = np.asarray(jax.jit(marriage.marriage_quantile)(shares, 14.2, 0.5, 0.9))
    back = jax.jit(marriage.marriage_distribution)(ages, 14.2, 0.5, 0.9)
    np.testing.assert_allclose(back, np.minimum(shares, 0.9), rtol=2e-5, atol=1e-10)
    assert list(np.isinf(ages)) == [False] * 5 + [True] * 2


def test_hazard_and_its_gradient_are_finite_from_birth_to_old_age():
    def total(tempo):
        return marriage.marriage_hazard(np.arange(110.0), 14.0, tempo).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.2)
    assert np.isfinite(value)
    assert slope < 0
