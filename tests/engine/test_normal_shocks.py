import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr
from scipy.stats import norm, qmc

from structest.engine.program import PROHIBITIVE
from structest.engine.recursions import emax, ghk

PAID = (False, True, True, False)
SD = np.array([1.5, 0.4, 0.7, 3.0])
CORRELATION = np.array(
    [[1, 0.3, 0, -0.5], [0.3, 1, 0.5, 0], [0, 0.5, 1, 0.2], [-0.5, 0, 0.2, 1]], float
)
COVARIANCE = CORRELATION * np.outer(SD, SD)
VALUES = np.array([[4.0, 0.0, 1.0, 2.0], [1.0, 0.5, 0.0, PROHIBITIVE]])
WAGES = np.array([[1.0, 4.0, 2.0, 1.0], [1.0, 3.0, 2.5, 1.0]])
ERRORS = np.array([0.0, 0.0, 0.3, 0.0])


def test_the_log_cdf_holds_far_into_the_tail():
    z = np.append(np.linspace(-12, 12, 97), [-40, -1e3, -1e6])
    np.testing.assert_allclose(jax.jit(ghk._log_cdf)(z), log_ndtr(z), rtol=1e-9, atol=1e-12)


def test_emax_of_two_choices_has_the_slopes_and_curvature_of_the_closed_form():
    z, paid = emax.normal_points(1, 2**14, 2, seed=0)[0], (False, False)

    def simulated(x):
        factor = jnp.array([[x[1], 0], [x[2], 1.0]])
        points = emax._at_points(paid, jax.lax.stop_gradient(factor), z)
        given = jnp.array([[x[0], 0.0]]), jnp.ones((1, 2)), factor
        # In a loop, as the solver calls it, since JAX can lose a derivative rule there.
        twice = jax.tree.map(lambda each: jnp.stack([each, each]), points)
        return jax.lax.map(lambda own: emax._emax(*given, own), twice).mean()

    def exact(x):
        sd = jnp.hypot(x[1] - x[2], 1.0)
        return x[0] * jax.scipy.stats.norm.cdf(x[0] / sd) + sd * jax.scipy.stats.norm.pdf(x[0] / sd)

    found, expected = (
        jax.jit(lambda x, f=f: (f(x), jax.grad(f)(x), jax.hessian(f)(x)))(np.array([0.7, 1.5, 0.3]))
        for f in (simulated, exact)
    )
    for one, other, tolerance in zip(found, expected, (3e-4, 2e-3, 0.015), strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance)


def by_counting(state, choice, log_wage):
    """The share of many draws in which the choice wins, given its wage, and the wage's density."""
    mean, covariance, density = np.zeros(4), COVARIANCE, 0.0
    if not np.isnan(log_wage):
        surprise, total = (
            log_wage - np.log(WAGES[state, choice]),
            SD[choice] ** 2 + ERRORS[choice] ** 2,
        )
        mean, density = COVARIANCE[choice] * surprise / total, norm.logpdf(surprise, 0, total**0.5)
        covariance = COVARIANCE - np.outer(COVARIANCE[choice], COVARIANCE[choice]) / total
    shocks = qmc.MultivariateNormalQMC(mean, covariance, rng=1).random(2**17)
    totals = VALUES[state] + np.where(PAID, WAGES[state] * np.exp(shocks), shocks)
    return np.mean(totals.argmax(axis=1) == choice), density


def test_ghk_agrees_with_counting_where_some_choices_have_no_shock():
    certain, factor = (False, False, True, True), np.diag([1.5, 0.4, 0.0, 0.0])
    values = np.array([[3.0, 0.0, 1.0, 3.5], [1.0, 0.5, 1.0, 2.0]])
    shocks = qmc.MultivariateNormalQMC(np.zeros(4), factor**2, rng=1).random(2**16)
    totals = values[:, None] + np.where(PAID, WAGES[:, None] * np.exp(shocks), shocks)
    cells = ghk.Cells(*np.divmod(np.arange(8), 4), np.random.default_rng(0).random((8, 4)))
    found = jax.jit(
        lambda: ghk.log_probabilities(values, WAGES, factor, PAID, 256, cells, None, certain)
    )()
    shares = np.mean(totals.argmax(axis=2)[..., None] == np.arange(4), axis=1)
    assert (shares > 0.01).sum() == 6
    np.testing.assert_allclose(np.exp(found[0]), shares.ravel(), atol=1e-3)


def test_ghk_agrees_with_counting_with_and_without_a_wage():
    cases = [(state, choice, np.nan) for state in (0, 1) for choice in range(4)]
    cases += [(0, 1, 1.6), (1, 1, 0.9), (0, 2, 1.4), (1, 2, 1.0)]
    states, choices, log_wages = map(np.array, zip(*cases, strict=True))
    cells = ghk.Cells(states, choices, np.random.default_rng(0).random((len(cases), 4)))
    found = jax.jit(ghk.log_probabilities, static_argnums=(3, 4))(
        VALUES, WAGES, np.linalg.cholesky(COVARIANCE), PAID, 2048, cells, (log_wages, ERRORS)
    )
    shares, densities = zip(*(by_counting(*case) for case in cases), strict=True)
    np.testing.assert_allclose(np.exp(found[0]), shares, atol=1e-3)
    np.testing.assert_allclose(found[1], densities, atol=1e-12)
