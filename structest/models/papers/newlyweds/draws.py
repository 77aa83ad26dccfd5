"""Random draws that depend only on who, when and what for.

Each couple gets 64 bits from a JAX key. A draw hashes them with a counter (a month, say) and a
purpose, so it is the same in every scenario and in any order of computation. Threefry at every
draw would cost more than the rest of the simulation.
"""

from typing import NamedTuple
from zlib import crc32

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from scipy.special import gammaincinv, ndtr

MOST_ACTS = 30
"""In a month, with one partner."""

SHAPE_BOUNDS = (1.0, 400.0)
"""The gamma shapes that `gamma_quantile` covers."""

_GOLDEN = np.uint32(0x9E3779B9)

# The cube root of a gamma variate is nearly linear in its normal score and in 1 / √shape.
_SCORES = np.linspace(-5.5, 5.5, 177)
_SPREADS = np.linspace(SHAPE_BOUNDS[1] ** -0.5, SHAPE_BOUNDS[0] ** -0.5, 64)
_CUBE_ROOTS = np.cbrt(
    gammaincinv(_SPREADS[:, None] ** -2, ndtr(_SCORES)) * _SPREADS[:, None] ** 2
).astype(np.float32)


def _mix(bits: Array) -> Array:
    """The finaliser of MurmurHash3: each bit of the input flips half of the output."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


class Dice(NamedTuple):
    """64 random bits for each person."""

    first: Array
    second: Array

    @classmethod
    def from_key(cls, key: Array, people: int) -> "Dice":
        return cls(*jax.random.bits(key, (2, people), jnp.uint32))

    def at(self, counter: ArrayLike) -> "Dice":
        """Independent dice for each value of a whole number."""
        count = jnp.asarray(counter).astype(jnp.int32).astype(jnp.uint32)
        first = _mix(self.first + count * _GOLDEN)
        return Dice(first, _mix(self.second ^ first))

    def of(self, purpose: str) -> "Dice":
        """Independent dice for each name."""
        return self.at(crc32(purpose.encode()) >> 1)

    def uniform(self, purpose: str, rows: int | None = None) -> Array:
        """A float32 strictly between 0 and 1 for each person, or `rows` of them."""
        salt = np.uint32(crc32(purpose.encode()))
        salts = salt if rows is None else salt + np.arange(rows, dtype=np.uint32)[:, None] * _GOLDEN
        bits = _mix(_mix(self.second ^ salts) + self.first)
        return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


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
