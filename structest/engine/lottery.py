"""A value between the points of a grid, as chances of those points that keep its mean."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

_ROUNDING = 1e-9  # of the grid's range


class Normal(NamedTuple):
    """A next value that is normally distributed."""

    mean: Any
    sd: Any


def neighbours(values: tuple[float, ...], x: Any) -> tuple[Any, Any]:
    """The two positions around x and their weights, on a last axis. Beyond the grid, its end."""
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    grid = xp.asarray(values, float)
    lower = (x[..., None] >= grid[1:-1]).sum(axis=-1)
    share = (x - grid[lower]) / (grid[lower + 1] - grid[lower])
    share = xp.where(share < 0, 0.0, xp.where(share > 1, 1.0, share))
    return xp.stack([lower, lower + 1], axis=-1), xp.stack([1 - share, share], axis=-1)


def chance_beyond(values: tuple[float, ...], x: Any) -> Any:
    if isinstance(x, Normal):
        return norm.cdf(values[0], *x) + norm.cdf(x.mean, values[-1], x.sd)
    margin = _ROUNDING * (values[-1] - values[0])
    return 1.0 * ((x < values[0] - margin) | (x > values[-1] + margin))


def over_all(values: tuple[float, ...], x: Any) -> Array:
    """The chance of every point, on a last axis."""
    if not isinstance(x, Normal):
        positions, weights = neighbours(values, x)
        return (weights[..., None] * (positions[..., None] == np.arange(len(values)))).sum(axis=-2)
    grid, gaps = np.array(values, float), np.diff(values)
    # Splitting between neighbours adds a variance of gap² / 6, so that much is taken out first.
    added = gaps[0] ** 2 / 6
    if not np.allclose(gaps, gaps[0], rtol=_ROUNDING, atol=0):
        added = jnp.interp(x.mean, (grid[1:] + grid[:-1]) / 2, gaps**2 / 6)
    sd = jnp.sqrt(jnp.maximum(x.sd**2 - added, x.sd**2 / 100))[..., None]
    z = (x.mean[..., None] - grid) / sd
    above = jnp.clip(-jnp.diff(sd * (z * norm.cdf(z) + norm.pdf(z))) / gaps, 0.0, 1.0)
    return -jnp.diff(above, prepend=1.0, append=0.0)
