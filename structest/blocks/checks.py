"""The ranges of the blocks' inputs."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from structest.core.errors import SpecificationError
from structest.core.parameters import is_traced

_SLACK = 1e-9  # a sum of shares may pass 1 by rounding


def within(name: str, values: ArrayLike, low: float = 0.0, high: float = 1.0) -> Array:
    """The values, if they are in range. Under jit, where nothing can be raised, others are NaN."""
    if is_traced(values):
        values = jnp.asarray(values)
        return jnp.where((values < low - _SLACK) | (values > high + _SLACK), np.nan, values)
    numbers = np.asarray(values)
    for number in numbers[(numbers < low - _SLACK) | (numbers > high + _SLACK)][:1]:
        wanted = f"from {low:g} to {high:g}" if np.isfinite(high) else f"{low:g} or more"
        wanted = wanted if np.isfinite(low) else f"at most {high:g}"
        raise SpecificationError(f"{name} holds {number:g}; it must be {wanted}.")
    return jnp.asarray(values)
