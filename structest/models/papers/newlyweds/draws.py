"""Quantiles of the distributions that the simulation draws from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from scipy.special import gammaincinv, ndtr

from structest.runtime.random import Dice

MOST_ACTS = 30
"""In a month, with one partner."""

SHAPE_BOUNDS = (1.0, 400.0)
"""The gamma shapes that `gamma_quantile` covers."""


# The cube root of a gamma variate is nearly linear in its normal score and in 1 / √shape.
_SCORES = np.linspace(-5.5, 5.5, 177)
_SPREADS = np.linspace(SHAPE_BOUNDS[1] ** -0.5, SHAPE_BOUNDS[0] ** -0.5, 64)
_CUBE_ROOTS = np.cbrt(
    gammaincinv(_SPREADS[:, None] ** -2, ndtr(_SCORES)) * _SPREADS[:, None] ** 2
).astype(np.float32)


def gamma_quantile(share: Array, shape: ArrayLike) -> Array:
    """Quantiles of a gamma distribution with mean 1 and one shape for all."""
    row = (jnp.asarray(shape) ** -0.5 - float(_SPREADS[0])) / float(_SPREADS[1] - _SPREADS[0])
    column = (ndtri(share) - float(_SCORES[0])) / float(_SCORES[1] - _SCORES[0])
    return _between(_between(jnp.asarray(_CUBE_ROOTS), row), column) ** 3


def _between(table: Array, position: Array) -> Array:
    knot = jnp.clip(jnp.floor(position), 0, len(table) - 2)
    low, high = table[knot.astype(jnp.int32)], table[knot.astype(jnp.int32) + 1]
    return low + (position - knot) * (high - low)


def gamma_with_median(share: Array, median: ArrayLike, shape: ArrayLike) -> Array:
    middle = gamma_quantile(jnp.float32(0.5), shape)
    return gamma_quantile(share, shape) * (median / middle)


def beta_draw(dice: Dice, mean: Array, shape: Array) -> Array:
    """A beta variate with this mean and first shape. The second shape must lie within bounds."""
    other = jnp.clip(shape * (1 - mean) / mean, *SHAPE_BOUNDS)
    part = gamma_quantile(dice.uniform("part"), shape) * mean
    return part / (part + gamma_quantile(dice.uniform("rest"), other) * (1 - mean))


def weibull_scale(mean: Array, shape: Array) -> Array:
    return mean * jnp.exp(-jax.lax.lgamma(1 + 1 / shape))


def weibull_draw(share: Array, scale: ArrayLike, shape: ArrayLike) -> Array:
    """The duration that this share outlast."""
    return jnp.exp(jnp.log(-jnp.log(share)) / shape) * scale


def poisson_quantile(share: Array, mean: Array) -> Array:
    """Quantiles of a Poisson count, up to `MOST_ACTS`."""
    term = jnp.exp(-mean)
    left, count = share - term, jnp.zeros_like(share)
    for k in range(1, MOST_ACTS + 1):
        count += left > 0
        term *= mean * (1 / k)
        left -= term
    return count
