"""Roots and fixed points by Newton's method, differentiated implicitly to any order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

_Map = Callable[[Array], Array]

_SHORTEST_STEP = 2.0**-40
_COLUMNS_AT_ONCE = 128
_MOST_DRIFTS = 500


def find_root(
    residual: Callable[[Any], Any],
    guess: Any,
    *,
    tolerance: float = 1e-10,
    max_steps: int = 100,
    damped: bool = True,
) -> Any:
    """The x near `guess` at which `residual(x)` is zero, or NaN throughout if none is found.

    x is a number, an array or a pytree, and the residual holds as many numbers. Derivatives in
    whatever `residual` closes over come from the implicit function theorem, not from the steps.
    The search ends with a step below `tolerance` · (1 + |x|). `damped` halves each step until it
    brings the root nearer. The Jacobian is dense: use vmap for many separate equations.

    Args:
        residual: A function that is zero at the root.
        guess: Where to start.
        tolerance: The relative size of the last step.
        max_steps: The most Newton steps to take.
        damped: Whether to shorten steps that overshoot.

    Returns:
        The solution, in the form of `guess`.
    """
    search = partial(_newton, tolerance=tolerance, max_steps=max_steps, damped=damped)
    return implicit_root(residual, guess, search)


def implicit_root(
    residual: Callable[[Any], Any], guess: Any, search: Callable[[_Map, Array], Array] | None = None
) -> Any:
    """What `search` finds, with the derivatives of a root. Without one, `guess` is the root."""
    start, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), guess))
    root = lax.custom_root(
        lambda x: ravel_pytree(residual(unravel(x)))[0],
        start,
        search or (lambda _, found: found),
        _solve_linear,
    )
    # A linear residual would otherwise give a failed search finite derivatives.
    return unravel(root * jnp.where(jnp.isnan(root), jnp.nan, 1.0))


def fixed_point(update: Callable[[Any], Any], guess: Any, **options: Any) -> Any:
    """The x near `guess` that equals `update(x)`. The options are those of `find_root`.

    Args:
        update: The function whose fixed point is wanted.
        guess: Where to start.
        **options: The keywords of `find_root`.

    Returns:
        The solution, in the form of `guess`.
    """
    return find_root(lambda x: jax.tree.map(jnp.subtract, update(x), x), guess, **options)


def attracting_root(residual: Callable[[Any], Any], guess: Any) -> Any:
    """The root to which x drifts if it moves by a share of `residual(x)` again and again.

    Newton's method alone is as ready to find a root that repels, such as the end of an epidemic.
    Here it only finishes the search, or takes over where the drift does not settle.
    """
    newton = partial(_newton, tolerance=1e-9, max_steps=30, damped=True)
    return implicit_root(residual, guess, lambda flat, start: newton(flat, _drift(flat, start)))


def _drift(residual: _Map, start: Array) -> Array:
    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, miss, share, count = carry
        found = residual(trial := x + share * miss)
        valid = jnp.isfinite(found).all()
        share = jnp.where(valid & (found @ miss >= 0), jnp.minimum(1.2 * share, 0.5), share / 2)
        return jnp.where(valid, trial, x), jnp.where(valid, found, miss), share, count + 1

    def moving(carry: tuple[Array, ...]) -> Array:
        x, miss, _, count = carry
        unsettled = (jnp.abs(miss) > 1e-6 * jnp.abs(x) + 1e-12).any()
        return (count == 0) | (unsettled & (count < _MOST_DRIFTS))

    origin: tuple[Array, ...] = start, jnp.zeros_like(start), jnp.array(0.25), jnp.array(0)
    return lax.while_loop(moving, advance, origin)[0]


def _matrix_of(linear: _Map, size: int) -> Array:
    if size <= _COLUMNS_AT_ONCE:
        return jax.vmap(linear, out_axes=1)(jnp.eye(size))
    return lax.map(linear, jnp.eye(size), batch_size=_COLUMNS_AT_ONCE).T


def _solve_linear(linear: _Map, target: Array) -> Array:
    # Higher derivatives pass through `linear` alone, so one factorisation serves them all.
    factors = lu_factor(lax.stop_gradient(_matrix_of(linear, len(target))))
    return lax.custom_linear_solve(
        linear, target, lambda _, b: lu_solve(factors, b), lambda _, b: lu_solve(factors, b, 1)
    )


def _newton(residual: _Map, start: Array, tolerance: float, max_steps: int, damped: bool) -> Array:
    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, count, first_miss = carry
        miss, linear = jax.linearize(residual, x)
        jacobian = _matrix_of(linear, len(x))
        correct = partial(lu_solve, lu_factor(jacobian))
        largest = jnp.abs(miss).max()
        first_miss = jnp.where(count == 0, largest, first_miss)
        step = jnp.where(largest == 0, 0.0, -correct(miss))
        # A steep slope also gives a short step, so the residual must be small as well.
        found = jnp.all(jnp.abs(step) <= tolerance * (1 + jnp.abs(x)))
        found &= largest <= tolerance**0.5 * (1 + first_miss)

        def overshoots(share: Array) -> Array:
            # Measured as a Newton step, the miss does not depend on the equations' units.
            left = jnp.linalg.norm(correct(residual(x + share * step)))
            nearer = left <= (1 - share / 4) * jnp.linalg.norm(step)
            return ~nearer & ~found & (share > _SHORTEST_STEP)

        share = lax.while_loop(overshoots, lambda s: s / 2, jnp.ones(())) if damped else 1.0
        return x + share * step, found, count + 1, first_miss

    def searching(carry: tuple[Array, ...]) -> Array:
        x, found, count, _ = carry
        return ~found & (count < max_steps) & jnp.isfinite(x).all()

    origin: tuple[Array, ...] = start, jnp.array(False), jnp.array(0), jnp.zeros(())
    x, found, *_ = lax.while_loop(searching, advance, origin)
    return jnp.where(found, x, jnp.nan)
