"""Running people month by month, when each has a different number of months to run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from structest.runtime.xla import unfused

LANES = 64
"""People who step together."""


def choose(mask: Array, new: Any, old: Any) -> Any:
    """`where` over pytrees that have people on their last axis."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


def computed_once(values: Any, month: Array) -> Any:
    """The values, unchanged. XLA would otherwise compute them again for each row of each result."""
    return unfused(month, lambda same: same, values)


def run_months(
    step: Callable[[Any, Any, Array], Any], state: Any, given: Any, start: Array, stop: Array
) -> Any:
    """Apply `step(state, given, month)` to each person for the months from `start` up to `stop`.

    People are on the last axis, in a multiple of `LANES`. They run in groups of similar length, so
    the cost follows the months that are lived and not the longest life.
    """
    months = jnp.maximum(stop - start, 0).astype(jnp.int32)
    groups = jnp.argsort(-months).astype(jnp.int32).reshape(-1, LANES)

    def run_group(group: Array, state: Any) -> Any:
        people = groups[group]
        own, own_given, first, length = jax.tree.map(
            lambda values: values[..., people], (state, given, start, months)
        )

        def run_month(elapsed: Array, own: Any) -> Any:
            month = first + elapsed.astype(first.dtype)
            return choose(elapsed < length, step(own, own_given, month), own)

        own = lax.fori_loop(jnp.int32(0), length[0], run_month, own)
        return jax.tree.map(
            lambda everyone, few: everyone.at[..., people].set(few, unique_indices=True), state, own
        )

    return lax.fori_loop(0, -(-jnp.sum(months > 0) // LANES), run_group, state)
