"""E max over correlated normal shocks, by quasi-Monte Carlo, and the backward induction on it.

A choice is worth `value + shock`, or `value + wage * exp(shock)` if it is paid. The shocks are
`factor @ z`, for the Cholesky factor of their covariance and standard normal z.

Given which choice is best at each point, E max is a sum of moments of the points. The derivative
rules read those moments, so a further parameter costs nothing for each point.

The value and its first derivatives are exact for the points. But a maximum over fixed points has
all its curvature in kinks, and a Hessian without that is often indefinite at an optimum. So second
derivatives add a kernel estimate of it, from the points near a tie.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from structest.engine.program import PROHIBITIVE
from structest.engine.recursions.flat import Flat, States, keeping_rule, path_chances, take
from structest.runtime.xla import unfused

BLOCK = 64
"""States at a time, so that their values at every point stay in cache."""


_BANDWIDTH = 0.4  # in standard deviations of the gap between two choices
_STEP = 0.05  # in about the same


def normal_points(periods: int, count: int, choices: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points [periods, count, choices] with mean 0 and covariance I.

    Each period has a scrambling of its own, so that errors do not add up over a life.
    """
    from scipy.stats import qmc  # which takes half a second to import

    random = np.random.default_rng(seed)
    sets = [qmc.Sobol(choices, bits=52, rng=random).random(count) for _ in range(periods)]
    z = ndtri(np.array(sets))
    z -= z.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(z.swapaxes(1, 2) @ z / count)
    return z @ (vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)


class _Points(NamedTuple):
    """For each choice and point: the shock's term, and what the derivative rules average.

    `first` is 1, the term, and its slopes in the choice's row of the factor. `second` is the slopes
    of those slopes, for the paid choices.
    """

    always: Array
    term: Array
    first: list[Array]
    second: list[Array | None]


def _term(paid: bool, z: Array, row: Array) -> Array:
    shock = z @ row
    if not paid:
        return shock
    # With its mean exact, the skewed wage shock adds no error where its choice is certain.
    return jnp.exp(shock + row @ row / 2) / jnp.exp(shock).mean()


def _at_points(paid: tuple[bool, ...], factor: Array, z: Array) -> _Points:
    terms, first, second = [], [], []
    for k, is_paid in enumerate(paid):
        term, row = partial(_term, is_paid, z[:, : k + 1]), factor[k, : k + 1]
        terms.append(term(row))
        first.append(jnp.column_stack([jnp.ones(len(z)), terms[-1], jax.jacfwd(term)(row)]))
        curvature = jax.jacfwd(jax.jacfwd(term))(row).reshape(len(z), -1) if is_paid else None
        second.append(curvature)
    return _Points(z[0, 0], jnp.stack(terms), first, second)


def _totals(values: Array, scales: Array, terms: Array) -> list[Array]:
    return [values[:, k, None] + scales[:, k, None] * term for k, term in enumerate(terms)]


def _winner(values: Array, scales: Array, terms: Array) -> Array:
    best, *others = _totals(values, scales, terms)
    winner = jnp.zeros(best.shape)
    for k, total in enumerate(others, 1):
        winner, best = jnp.where(total > best, float(k), winner), jnp.maximum(total, best)
    return winner


def _means_where_best(values: Array, scales: Array, points: _Points, columns: Any) -> list[Any]:
    """For each choice, the mean of its `columns` times whether it is the best."""
    winner = unfused(points.always, _winner, values, scales, points.term)
    return [
        None if own is None else jnp.where(winner == k, 1 / len(own), 0.0) @ own
        for k, own in enumerate(columns)
    ]


@jax.custom_jvp
def _emax(values: Array, scales: Array, factor: Array, points: _Points) -> Array:
    """`points` belong to this `factor`, which is here to carry the derivative."""
    best, *others = _totals(values, scales, points.term)
    for total in others:
        best = jnp.maximum(total, best)
    return best @ jnp.full(best.shape[1], 1 / best.shape[1])


@_emax.defjvp
def _emax_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (values, scales, _, points), (d_values, d_scales, d_factor, _) = primals, tangents
    change = jnp.zeros(len(values))
    for k, means in enumerate(keeping_rule(points.always, _moments, *primals)):
        share, term, slopes = means[:, 0], means[:, 1], means[:, 2:]
        change += share * d_values[:, k] + term * d_scales[:, k]
        for column in range(k + 1):
            change += scales[:, k] * slopes[:, column] * d_factor[k, column]
    return keeping_rule(points.always, _emax, *primals), change


@jax.custom_jvp
def _moments(values: Array, scales: Array, factor: Array, points: _Points) -> list[Array]:
    return _means_where_best(values, scales, points, points.first)


@_moments.defjvp
def _moments_slope(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    values, scales, _, points = primals
    first, changes = _moments(*primals), []
    fixed = lax.stop_gradient((values, scales))
    for k, second in enumerate(_means_where_best(*fixed, points, points.second)):
        step = tangents[2][k, : k + 1]
        slopes = jnp.zeros((len(values), k + 1))
        if second is not None:
            slopes = second.reshape(-1, k + 1, k + 1) @ step
        changes.append(jnp.column_stack([jnp.zeros(len(values)), first[k][:, 2:] @ step, slopes]))
    crossing = _across_boundaries(*lax.stop_gradient(primals), *tangents[:3])
    return first, jax.tree.map(jnp.add, changes, crossing)


@jax.checkpoint  # nothing the size of states by points may be stored
def _across_boundaries(
    values: Array, scales: Array, factor: Array, points: _Points, *tangents: Array
) -> list[Array]:
    """The change in the moments as points cross from one best choice to another."""
    d_values, d_scales, d_factor = tangents
    weights = unfused(points.always, _near_ties, values, scales, factor, points)
    flow = jnp.zeros(())
    for k, first in enumerate(points.first):
        d_term = first[:, 2:] @ d_factor[k, : k + 1]
        d_total = d_values[:, k, None] + d_scales[:, k, None] * points.term[k]
        flow += weights[k] * (d_total + scales[:, k, None] * d_term)
    flow = unfused(points.always, lambda x: x / len(points.term[0]), flow)
    return [(weight * flow) @ first for weight, first in zip(weights, points.first, strict=True)]


def _near_ties(values: Array, scales: Array, factor: Array, points: _Points) -> list[Array]:
    """The root of a kernel in the best choice's lead: plus for the best, minus for the second."""
    best, *others = _totals(values, scales, points.term)
    second, winner, runner_up = jnp.full(best.shape, -jnp.inf), *jnp.zeros((2, *best.shape))
    for k, total in enumerate(others, 1):
        runner_up = jnp.where(total > best, winner, jnp.where(total > second, float(k), runner_up))
        winner = jnp.where(total > best, float(k), winner)
        best, second = jnp.maximum(best, total), jnp.maximum(second, jnp.minimum(best, total))
    variance = jnp.zeros(())
    for k, term in enumerate(points.term):
        slope = scales[:, k, None] * (1.0 if points.second[k] is None else term)
        variance += jnp.where(
            (winner == k) | (runner_up == k), slope**2 * (factor[k] @ factor[k]), 0
        )
    width = _BANDWIDTH * jnp.sqrt(variance + 1e-100)
    root = jnp.sqrt(0.75 * jnp.maximum(1 - ((best - second) / width) ** 2, 0.0) / width)
    return [
        jnp.where(winner == k, root, jnp.where(runner_up == k, -root, 0.0))
        for k in range(len(points.term))
    ]


def _futures(numbers: Array, emax: Array, states: States) -> Array:
    expected = (path_chances(numbers, states) * take(emax, states.target)).sum(axis=-1)
    return take(numbers, states.discount)[:, None] * expected


def choice_values(numbers: Array, later: Array, states: States) -> Array:
    """Each choice's utility and discounted future [states, choices], without its wage or shock."""
    bias = take(numbers, states.bias[:, :1])
    return take(numbers, states.utility) + bias * _futures(numbers, later, states)


def backward_induction(
    flat: Flat, numbers: Array, paid: tuple[bool, ...], factor: Array, z: Array
) -> tuple[Array, Array]:
    """In each place: its value to earlier selves, and her own E max, which present bias parts.

    The graph's `further` numbers are the wages, and 1 where unpaid.
    """
    points = jax.vmap(partial(_at_points, paid, lax.stop_gradient(factor)))(z)

    def solve_block(later: Array, states: States) -> tuple[Array, Array | None]:
        own = jax.tree.map(lambda x: x[states.period[0]], points)
        now, futures = take(numbers, states.utility), _futures(numbers, later, states)
        scales, (bias, foreseen) = take(numbers, states.further), take(numbers, states.bias).T
        if not flat.bias:
            return _emax(now + futures, scales, factor, own), None
        values = [now + each[:, None] * futures for each in (bias, foreseen)]
        if flat.bias != "naive":
            # The mean future of the choice made is E max's slope in the bias. A difference gives
            # it without the steps of a count of points.
            is_open = now > PROHIBITIVE / 2
            centre = (is_open * futures).sum(axis=1) / is_open.sum(axis=1)
            gaps = is_open * (futures - centre[:, None])
            noise = (is_open * scales**2 * (factor**2).sum(axis=1)).sum(axis=1) + 1e-100
            step = _STEP * jnp.sqrt(noise / (1e-6 * noise + (gaps**2).sum(axis=1)))
            values += [values[1] + side * step[:, None] * gaps for side in (1, -1)]
        found = _emax(jnp.vstack(values), jnp.vstack([scales] * len(values)), factor, own)
        hers, expected, *sides = found.reshape(len(values), -1)
        if sides:
            expected += (1 - foreseen) * (centre + (sides[0] - sides[1]) / (2 * step))
        return expected, hers

    start = jnp.concatenate([jnp.zeros(len(flat.states.period)), take(numbers, flat.ends)])
    later, hers = flat.backward(solve_block, start)
    return later, later if hers is None else hers
