"""The levels of saving at which a budget jumps or bends, found from its values and slopes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from structest.engine.tracing import Traced

MARGIN = 1e-9
"""How far from a break its two sides lie, as a share of the range of saving."""

_SMOOTH = {"add", "sub", "mul", "div", "neg", "pow", "integer_pow", "sqrt", "square", "reduce_sum"}
_SMOOTH |= {"exp", "expm1", "log", "log1p", "tanh", "logistic", "select_n", "copy", "reshape"}
_SMOOTH |= {"broadcast_in_dim", "squeeze", "concatenate", "stack", "slice", "split", "unstack"}
_PARTS, _ROUNDS = 32, 8  # each round narrows a break down to one of these parts
_NUDGE, _WINDOW = 1e-7, 1e-5


class Breaks(NamedTuple):
    """`found` is false for a spare place. If they are `too_many`, jumps took all the places."""

    at: Array
    found: Array
    too_many: Array


def is_smooth(function: Callable[[Any, Any], Any], others: Any) -> bool:
    """Whether `function(x, others)` does nothing to x that could jump or bend."""
    traced = Traced(function, 1.0, others)
    steps = traced.leading_to(jax.tree.leaves(traced.outputs))
    return all(e.primitive.name in _SMOOTH or traced.is_known(e.results[0]) for e in steps)


def _surprises(curve: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Over each step of x: the most that the tangent at one end misses the other, and the least."""
    y, slope = jax.jvp(jax.vmap(curve), (x,), (jnp.ones_like(x),))
    left, right = (jnp.abs(jnp.diff(y) - s * jnp.diff(x)) for s in (slope[:-1], slope[1:]))
    return jnp.nan_to_num(jnp.maximum(left, right)), jnp.minimum(left, right)


def _narrowed(curve: Callable[[Array], Array], ends: Array) -> Array:
    def narrow(_: Any, ends: Array) -> Array:
        x = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, _PARTS + 1)
        return lax.dynamic_slice_in_dim(x, _surprises(curve, x)[0].argmax(), 2)

    return lax.fori_loop(0, _ROUNDS, narrow, ends).mean()


def find_breaks(
    function: Callable[[Array], Array], levels: Array, span: float, room: int
) -> Breaks:
    """The largest breaks of a function of one number among these rising `levels`.

    They have derivatives in all that the function closes over, since a threshold may be estimated.
    """
    explicit, closed_over = jax.closure_convert(function, levels[0])
    given, unravel = ravel_pytree(closed_over)
    fixed, levels, sides = *lax.stop_gradient((given, levels)), span * np.array([-1.0, 1.0])
    nudges = _NUDGE * jnp.where(fixed == 0, 1.0, jnp.abs(fixed))

    def curve(values: Array, x: Array) -> Array:
        return explicit(x, *unravel(values))

    def worst(at: Array) -> tuple[Array, Array]:
        x = jnp.sort(jnp.append(levels, at[:, None] + MARGIN * sides))
        size = _surprises(partial(curve, fixed), x)[0]
        size = jnp.where((jnp.diff(x) > 3 * MARGIN * span) & (x[:-1] >= levels[0]), size, 0.0)
        return lax.dynamic_slice_in_dim(x, size.argmax(), 2), size.max()

    def add_one(before: Any) -> Any:
        count, _, at, kinds, slopes = before
        ends, size = worst(at)
        place = _narrowed(partial(curve, fixed), ends)
        most, least = _surprises(partial(curve, fixed), place + MARGIN * sides)
        found, jumps = most[0] > 1e-5 * MARGIN * span, least[0] > 100 * MARGIN * span
        moved = jax.vmap(lambda x: _narrowed(partial(curve, x), place + _WINDOW * sides))(
            fixed + jnp.diag(nudges)
        )
        # A kink that moves changes no value to first order, but those who bunch there follow it.
        slope = jnp.where(found, (moved - place) / nudges, 0.0)
        goes_on = size > MARGIN * span
        return (
            count + 1,
            goes_on,
            at.at[count].set(jnp.where(goes_on, jnp.where(found, place, ends.mean()), at[count])),
            kinds.at[count].set(goes_on & jnp.array([found, jumps])),
            slopes.at[count].set(jnp.where(goes_on, slope, 0.0)),
        )

    blank = jnp.full(room, levels[-1]), jnp.zeros((room, 2), bool), jnp.zeros((room, len(fixed)))
    at, kinds, slopes = lax.while_loop(lambda x: x[1] & (x[0] < room), add_one, (0, True, *blank))[
        2:
    ]
    return Breaks(at + slopes @ (given - fixed), kinds[:, 0], kinds[:, 1].all())
