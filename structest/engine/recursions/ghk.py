"""The probability of a choice under correlated normal shocks, with the density of its wage.

This is the simulator of Geweke, Hajivassiliou and Keane (GHK). It draws the shocks one after
another, each below the bound at which its choice would win, and multiplies the chances of those
bounds. It is smooth and has no smoothing constant. The notation is that of `emax`.

A bound on a paid rival is not linear in the chosen shock, so that shock is drawn first. It is drawn
around the value at which its choice wins, with importance weights, so rare choices are precise too.
If some choices have no shock, the chosen one is always drawn first, above the bound at which it
beats them.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from structest.blocks.shocks import mills_ratio
from structest.engine.program import PROHIBITIVE
from structest.engine.recursions.flat import keeping_rule, take
from structest.runtime.lanes import Kernel, Local, over_lanes
from structest.runtime.xla import unfused

NEVER = -1e5
"""The log-probability of a closed choice, whose exponential is exactly 0."""

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_LEAST_WAGE = 1e-4  # as a share of the median offer
_FAR = 30.0  # standard deviations, a little short of where Φ underflows


class Cells(NamedTuple):
    """Choices to score, each in one of some states. `shifts` [cells, choices] are uniform draws."""

    state: Any
    choice: Any
    shifts: Any


def _log_cdf(z: Array) -> Array:
    """log Φ by polynomials, which vectorise, and by a continued fraction in the far tail."""
    size = jnp.abs(z)
    far = jnp.maximum(size, 8.0)
    top, bottom, small = jnp.ones_like(far), jnp.ones_like(far), far**-2
    for k in range(9, 0, -1):
        top, bottom = top + k * small * bottom, top
    ratio = jnp.where(size < 8, mills_ratio(z), bottom / (top * far))
    log_density = -z * z / 2 - _LOG_ROOT_TWO_PI
    inside = jnp.where(z < 0, ratio, 1 - ratio * jnp.exp(log_density))
    return jnp.log(inside) + jnp.where(z < 0, log_density, 0.0)


@jax.custom_jvp
def _truncated(bound: Array, u: Array) -> tuple[Array, Array]:
    """log Φ(bound), and the quantile u of a standard normal that is below the bound."""

    def quantile(log_cdf: Array) -> Array:
        return jnp.where(bound > -_FAR, ndtri(u * jnp.exp(log_cdf)), bound - (1 - u) / _FAR)

    log_cdf = unfused(u, _log_cdf, bound)
    return log_cdf, unfused(u, quantile, log_cdf)


@_truncated.defjvp
def _truncated_slopes(primals: Any, tangents: Any) -> tuple[Any, Any]:
    bound, u = primals
    log_cdf, z = keeping_rule(u, _truncated, bound, u)
    hazard = jnp.exp(-bound * bound / 2 - _LOG_ROOT_TWO_PI - log_cdf)
    near = u * jnp.exp(jnp.where(bound > -_FAR, (z - bound) * (z + bound) / 2, 0.0))
    return (log_cdf, z), (hazard * tangents[0], jnp.where(bound > -_FAR, near, 1.0) * tangents[0])


def _log_of_share(share: Array) -> Array:
    """Where a rival would win with almost no wage, the likelihood stays finite, with a slope."""
    low = share < _LEAST_WAGE
    log = jnp.log(jnp.where(low, 2 * _LEAST_WAGE - share, share))
    return jnp.where(low, 2 * np.log(_LEAST_WAGE) - log, log)


@cache
def _lattice(count: int, dimensions: int) -> np.ndarray:
    """The Korobov lattice [dimensions, count] with the least worst-case error."""

    def points(generator: int) -> np.ndarray:
        powers = np.array([pow(generator, k, count) for k in range(dimensions)])
        return powers[:, None] * np.arange(count) % count / count

    def error(generator: int) -> float:
        x = points(generator)
        return np.prod(1 + 2 * (x * x - x + 1 / 6), axis=0).mean()

    return points(min(range(1, min(count // 2, 512) + 1), key=error))


class _Shock(NamedTuple):
    """One shock, or all along a first axis, in the order of drawing. Lanes are last.

    `lead` is the chosen value less this shock's choice's, and `column` that of the Cholesky factor.
    The chosen shock's own `lead` is minus the least z at which it beats the choices without one.
    """

    own: Array
    paid: Array
    lead: Array
    wage: Array
    column: Array


@dataclass(frozen=True)
class _Ghk(Kernel):
    """A lane is one cell. The shocks are a loop, so that their arithmetic is compiled only once."""

    paid: tuple[bool, ...]
    draws: int
    bounded: bool

    def bytes_per_lane(self) -> int:
        return 512 * self.draws * len(self.paid) ** 2

    def value(self, local: Local, rows: Array, tables: Cells) -> Array:
        count, choice = len(self.paid), take(tables.choice, rows)
        order, indices = take(_orders(self.paid, self.bounded)[0], choice).T, range(count)
        blank = jnp.zeros(len(rows))
        shocks = _Shock(
            order == choice,
            take(np.array(self.paid), order),
            jnp.stack([local[f"lead{k}"] for k in indices]),
            jnp.stack([local[f"wage{k}"] for k in indices]),
            jnp.array([[local.get(f"factor{k}_{i}", blank) for k in indices] for i in indices]),
        )
        # A random shift for each cell makes errors independent, and the fold makes them small.
        u = _lattice(self.draws, count)[..., None] + take(tables.shifts, rows).T[:, None]
        u = jnp.clip(1 - jnp.abs(2 * (u - jnp.floor(u)) - 1), 1e-12, 1 - 1e-12)
        start = jnp.zeros(u.shape), jnp.zeros(u.shape[1:]), jnp.zeros(u.shape[1:])
        each = jnp.arange(count), shocks, u, _importance_shift(shocks)
        log_weight = lax.scan(partial(_draw, self.bounded), start, each)[0][2]
        largest = lax.stop_gradient(log_weight.max(axis=0))
        return largest + jnp.log(jnp.exp(log_weight - largest).mean(axis=0))


def _draw(bounded: bool, before: tuple[Array, Array, Array], now: Any) -> tuple[Any, None]:
    """Update each shock's mean, what the chosen shock adds to its value, and the log-weight."""
    (means, gain, log_weight), (k, shock, u, shift) = before, now
    mean, spread, bound = means[k], shock.column[k], shock.lead + gain
    bound = jnp.where(shock.paid, _log_of_share(bound / shock.wage), bound)
    bound = (bound - mean) / jnp.where(shock.own, 1.0, spread)
    bound = jnp.where(shock.own, shock.lead + shift if bounded else _FAR, bound)
    log_cdf, z = _truncated(jnp.minimum(bound, _FAR), u)
    z = jnp.where(shock.own, -z, z) if bounded else z
    log_weight += log_cdf - shift * (z + shift / 2)
    z += shift
    drawn = jnp.where(shock.own, mean + spread * z, 0.0)
    drawn = jnp.where(shock.paid, shock.wage * jnp.exp(jnp.where(shock.paid, drawn, 0.0)), drawn)
    return (means + shock.column[:, None] * z, jnp.where(shock.own, drawn, gain), log_weight), None


def _mean_above(bound: Array) -> Array:
    """Roughly the mean of a standard normal that is above `bound`."""
    return jax.nn.softplus(1.2 * bound) / 1.2


def _importance_shift(shocks: _Shock) -> Array:
    """About the mean of the chosen z where it wins, and 0 for the rivals. No value is biased."""
    own, paid, lead, wage, columns = shocks
    later = (jnp.cumsum(own, axis=0) > 0) & ~own
    earlier, spreads = ~later & ~own, jnp.diagonal(columns).T
    means = -_mean_above(-lead / jnp.where(earlier, spreads, 1.0))
    centres = (jnp.where(earlier, means, 0.0)[:, None] * columns).sum(axis=0)
    sizes = jnp.where(paid, wage * jnp.exp(jnp.where(paid, centres, 0.0)), 1.0)
    levels, loadings = jnp.where(paid, sizes, centres), (own[:, None] * columns).sum(axis=0)
    slopes = (own * sizes * spreads).sum(axis=0) - sizes * loadings
    rest = sizes**2 * (later[:, None] * columns**2).sum(axis=0)
    unit = lax.rsqrt(jnp.where(later, slopes**2 + rest, 1.0))
    behind = (levels - (own * levels).sum(axis=0) - lead) * unit
    each = jnp.where(later, slopes * unit * _mean_above(behind), 0.0)
    shift = (each**3).sum(axis=0) / (0.01 + (each**2).sum(axis=0))
    # A wage rises faster than its linear approximation.
    return own * shift * lax.rsqrt(jnp.sqrt(1 + (paid * spreads * shift) ** 2))


@cache
def _orders(paid: tuple[bool, ...], own_first: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each choice, the order of the shocks, and the matrix that gives the variables to draw.

    Against an unpaid choice, an unpaid rival's variable is the difference of their shocks.
    """
    orders, matrices, identity = [], [], np.eye(len(paid))
    for own, is_paid in enumerate(paid):
        unpaid, others = (
            [k for k, kind in enumerate(paid) if kind == wanted and k != own]
            for wanted in (False, True)
        )
        orders.append([own, *unpaid, *others] if is_paid or own_first else [*unpaid, own, *others])
        matrices.append(identity[orders[-1]])
        if not (is_paid or own_first):
            matrices[-1][: len(unpaid)] -= identity[own]
    return np.array(orders), np.array(matrices)


def log_probabilities(
    values: Array,
    wages: Array,
    factor: Array,
    paid: tuple[bool, ...],
    draws: int,
    cells: Cells,
    observed: tuple[Array, Array] | None = None,
    certain: tuple[bool, ...] = (),
) -> tuple[Array, Array]:
    """Each cell's log-probability given its wage, and the log-density of its log wage.

    `values` and `wages` are [states, choices]. `observed` holds each cell's log wage, or NaN, and
    each choice's standard deviation of measurement error. The `certain` choices have no shock.
    """
    (orders, matrices), count = _orders(paid, bounded := any(certain)), len(paid)
    loadings = matrices @ (factor + np.diag(certain) if bounded else factor)
    factors = take(jnp.linalg.cholesky(loadings @ loadings.swapaxes(1, 2)), cells.choice)
    order, first = take(orders, cells.choice), cells.state * count
    chosen = take(values.ravel(), first + cells.choice)
    rivals, wages = (take(x.ravel(), first[:, None] + order) for x in (values, wages))
    closed, density = chosen < PROHIBITIVE / 2, jnp.zeros(())
    leads = jnp.where(closed[:, None], 0.0, chosen[:, None] - rivals)
    column, is_paid = factors[:, :, 0], take(np.array(paid), order)
    if bounded:
        column *= ~take(np.array(certain), cells.choice)[:, None]
    if observed is not None:
        # A paid choice's shock comes first, so the wage leaves only that z less uncertain.
        errors = take(observed[1], cells.choice)
        mean, left, density = given_wage(observed[0], wages[:, 0], column[:, 0], errors)
        moved = column * mean[:, None]
        wages *= jnp.exp(jnp.where(is_paid, moved, 0.0))
        leads, column = leads - jnp.where(is_paid, 0.0, moved), column * left[:, None]
    if bounded:
        leads, loses = _against_certain(
            leads, wages, is_paid, take(np.array(certain), order), column[:, 0]
        )
    local: Local = {}
    for k in range(count):
        local |= {f"lead{k}": leads[:, k], f"wage{k}": wages[:, k], f"factor{k}_0": column[:, k]}
        local |= {f"factor{k}_{i}": factors[:, k, i] for i in range(1, k + 1)}
    rows = lax.optimization_barrier(jnp.arange(len(closed)))  # XLA is slow to fold them
    found = over_lanes(_Ghk(paid, draws, bounded), local, rows, cells)
    found = jnp.where(loses, -jnp.inf, found) if bounded else found
    return jnp.where(closed, NEVER, found), density


def _against_certain(
    leads: Array, wages: Array, paid: Array, certain: Array, spread: Array
) -> tuple[Array, Array]:
    """The leads with the rivals that have no shock as one bound, and whether it cannot be met."""
    rivals = jnp.where(certain, paid * wages - leads, PROHIBITIVE)[:, 1:]
    needed = rivals.max(axis=1)
    share = jnp.where(needed > 0, needed, 1.0) / wages[:, 0]
    least = jnp.where(paid[:, 0], jnp.where(needed > 0, jnp.log(share), PROHIBITIVE), needed)
    free = (spread == 0) | (least < -_FAR * spread)
    own = jnp.where(free, _FAR, -jnp.where(free, 0.0, least) / jnp.where(free, 1.0, spread))
    others = jnp.where(certain, -PROHIBITIVE, leads)[:, 1:]
    return jnp.column_stack([own, others]), (spread == 0) & (least > 0)


def given_wage(log_wage: Array, median: Array, sd: Array, error: Array) -> list[Array]:
    """The mean and standard deviation of the wage's z, and the log wage's log-density."""
    seen = ~jnp.isnan(log_wage)
    total = jnp.sqrt(jnp.where(seen, sd**2 + error**2, 1.0))
    surprise = jnp.where(seen, jnp.nan_to_num(log_wage) - jnp.log(median), 0.0) / total
    density = jnp.where(seen, -(surprise**2) / 2 - jnp.log(total) - _LOG_ROOT_TWO_PI, 0.0)
    return [surprise * sd / total, jnp.where(seen, error / total, 1.0), density]
