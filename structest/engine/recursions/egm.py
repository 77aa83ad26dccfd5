"""Consumption beside a discrete choice, by the endogenous grid method with an upper envelope.

For each level of saving, the Euler equation gives consumption, and so the cash at which that saving
is a candidate. A later discrete choice can fold this curve back on itself. The best candidate at
each point of a fixed grid of cash is the upper envelope. Utility of consumption is CRRA.

Between two points consumption is linear in cash, and the value is linear in the utility of
consumption. By the envelope theorem that is exact wherever consumption is truly linear, as it is at
the borrowing limit, however steep the value is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.engine.program import PROHIBITIVE
from structest.engine.recursions.flat import Flat, States, path_chances, take

_LEAST = 1e-9  # of the most cash: it stands for none, where utility is not finite
_FAR = 100.0  # times the most cash


@dataclass(frozen=True)
class CashGrid:
    """Points that are denser near 0. One far point follows them, for extrapolation."""

    most: float
    count: int

    @cached_property
    def points(self) -> np.ndarray:
        shares = np.linspace(0, 1, self.count) ** 2
        return self.most * np.concatenate([[_LEAST], shares[1:], [_FAR]])

    def cell(self, cash: Array) -> Array:
        """The number of the last point at or below this cash, short of the far one."""
        position = jnp.sqrt(lax.stop_gradient(cash) / self.most) * (self.count - 1)
        return jnp.clip(jnp.nan_to_num(position), 0, self.count - 1).astype("int32")


class Nodes(NamedTuple):
    """At some levels of cash: consumption, its utility, and the value of the choice."""

    consumption: Array
    utility: Array
    value: Array


@dataclass(frozen=True)
class Saving:
    """One lane's problem, apart from its discrete states. `scale` is None without taste shocks.

    `budget(key, saving, open)` gives next period's cash [choices, shocks, levels] in one state,
    from saving [choices, levels]. `weights` are the probabilities of its shocks.
    """

    grid: CashGrid
    risk_aversion: Any
    scale: Any
    budget: Callable[[Array, Array, Array], Array]
    weights: np.ndarray


def crra(consumption: Array, risk_aversion: Any) -> tuple[Array, Array]:
    """Utility and marginal utility, smooth through a risk aversion of 1."""
    log = jnp.log(consumption)
    y = (1 - risk_aversion) * log
    power, small = jnp.exp(y), jnp.abs(y) < 0.01
    series = 1 + y / 2 * (1 + y / 3 * (1 + y / 4 * (1 + y / 5 * (1 + y / 6))))
    return log * jnp.where(
        small, series, (power - 1) / jnp.where(small, 1.0, y)
    ), power / consumption


def _between(left: Nodes, right: Nodes, share: Array, risk_aversion: Any) -> tuple[Nodes, Array]:
    """The nodes at this share of the way from left to right, and marginal utility there."""
    consumption = left.consumption + share * (right.consumption - left.consumption)
    utility, marginal = crra(consumption, risk_aversion)
    # Measured from the right, since the value on the left may be vast and negative.
    rise = left.utility - right.utility
    level = jnp.abs(rise) < 1e-5 * (1 + jnp.abs(right.utility))
    back = jnp.where(level, 1 - share, (utility - right.utility) / jnp.where(level, 1.0, rise))
    return Nodes(consumption, utility, right.value + back * (left.value - right.value)), marginal


def at_cash(
    grid: CashGrid, risk_aversion: Any, solved: Nodes, places: Array, cash: Array
) -> tuple[Nodes, Array]:
    """Nodes and marginal utility, choices first. `solved` is [places, choices, points]."""
    cell, (_, choices, count) = grid.cell(cash), solved.value.shape
    first = places * (choices * count) + cell
    first += count * jnp.arange(choices, dtype="int32").reshape(-1, *[1] * first.ndim)
    left, right = (Nodes(*(take(x.ravel(), first + k) for x in solved)) for k in (0, 1))
    return _between(left, right, _share(grid.points, cell, cash), risk_aversion)


def _share(points: Any, cell: Array, cash: Array) -> Array:
    low = take(points, cell)
    return jnp.maximum(cash - low, 0.0) / (take(points, cell + 1) - low)


def best_of(values: Array, scale: Any) -> tuple[Array, Array]:
    """E max over the first axis with logit shocks, and each choice's log-probability."""
    if scale is None:
        won = jnp.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1)) == values.argmax(axis=0)
        return jnp.where(won, values, 0.0).sum(axis=0), jnp.where(won, 0.0, -jnp.inf)
    best = lax.stop_gradient(values.max(axis=0))
    behind = jnp.maximum(values - best, -1e5 * lax.stop_gradient(scale)) / scale
    total = jnp.log(jnp.exp(behind).sum(axis=0))
    return best + scale * total, behind - total


def _on_segments(cash: Array, curve: Nodes, segment: Array, at: Array, risk_aversion: Any) -> Nodes:
    left, right = (Nodes(*(take(x, segment + k) for x in curve)) for k in (0, 1))
    return _between(left, right, _share(cash, segment, at), risk_aversion)[0]


def _best_segments(grid: CashGrid, cash: Array, curve: Nodes, risk_aversion: Any) -> Array:
    """For each point of the grid, the rising segment of the curve that is highest there.

    Only the pairs of a segment and a point that it spans are compared, so the cost is linear in the
    grid unless the curve folds many times.
    """
    passed = jnp.where(cash < grid.points[0], 0, grid.cell(cash) + 1)
    spanned = jnp.maximum(jnp.diff(passed), 0)
    ends, size = jnp.cumsum(spanned), grid.count + grid.count // 4

    def compare(number: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        pair = number * size + jnp.arange(size, dtype="int32")
        pair = jnp.minimum(pair, ends[-1] - 1)
        segment = jnp.searchsorted(ends, pair, side="right").astype("int32")
        point = take(passed[1:] - ends, segment) + pair
        value = _on_segments(cash, curve, segment, take(grid.points, point), risk_aversion).value
        best = so_far[0].at[point].max(value)
        won = jnp.where(value >= take(best, point), point, grid.count)
        return best, so_far[1].at[won].set(segment, mode="drop")

    start = jnp.full(grid.count, -jnp.inf), jnp.zeros(grid.count, "int32")
    return lax.fori_loop(0, -(-ends[-1] // size), compare, start)[1]


def _envelope(problem: Saving, later: Array, slope: Array) -> Nodes:
    """The solution on the grid, given the value of each level of saving and its slope."""
    grid, risk_aversion = problem.grid, problem.risk_aversion
    points = grid.points[:-1]
    # Where saving is worth nothing, as in the last period, all cash on the grid is consumed.
    least_slope = lax.stop_gradient((_FAR * grid.most) ** -risk_aversion)
    consumption = jnp.exp(-jnp.log(jnp.maximum(slope, least_slope)) / risk_aversion)
    # The first segment is that of the borrowing limit.
    cash = jnp.append(points[0] / 2, points + consumption)
    consumption = jnp.append(points[0] / 2, consumption)
    utility = crra(consumption, risk_aversion)[0]
    curve = Nodes(consumption, utility, utility + jnp.append(later[0], later))
    segments = _best_segments(grid, *lax.stop_gradient((cash, curve, risk_aversion)))
    found = _on_segments(cash, curve, segments, jnp.asarray(points), risk_aversion)

    # Beyond the grid, consumption goes on along its last segment.
    last = segments[-1]
    propensity = (consumption[last + 1] - consumption[last]) / (cash[last + 1] - cash[last])
    propensity = jnp.clip(propensity, 1e-3, 1.0)
    far = found.consumption[-1] + propensity * (grid.points[-1] - points[-1])
    far_utility = crra(far, risk_aversion)[0]
    far_value = found.value[-1] + (far_utility - found.utility[-1]) / propensity
    return Nodes(*map(jnp.append, found, (far, far_utility, far_value)))


def _next_cash(problem: Saving, key: Array, saving: Array, goes_on: Array) -> Array:
    """NaN where it is negative, which no consumption can follow."""
    cash = jnp.where(goes_on[:, None, None], problem.budget(key, saving, goes_on), 1.0)
    return cash + jnp.where(cash >= 0, 0.0, jnp.nan)


def _moves(flat: Flat, numbers: Array, state: States) -> tuple[Array, Array]:
    """The chance [choices, paths] of going on to each target, and whether a choice goes on."""
    goes_on = state.target < len(flat.states.period)
    goes_on &= take(numbers, state.utility)[:, None] > PROHIBITIVE / 2
    return jnp.where(goes_on, path_chances(numbers, state), 0.0), goes_on.any(axis=1)


def backward_induction(flat: Flat, numbers: Array, problem: Saving) -> Nodes:
    """The solution [places, choices, points]. The graph must have blocks of one state."""
    grid, choices = problem.grid, flat.states.utility.shape[1]
    saving = jnp.broadcast_to(grid.points[:-1], (choices, grid.count))

    def solve_state(solved: Nodes, block: States) -> Nodes:
        state = jax.tree.map(lambda x: x[0], block)
        chance, goes_on = _moves(flat, numbers, state)
        budget = partial(_next_cash, problem, state.key, goes_on=goes_on)
        cash, returns = jax.jvp(budget, (saving,), (jnp.ones_like(saving),))
        weights = take(numbers, state.discount) * chance[..., None] * problem.weights

        def solve_choice(given: Any) -> Nodes:
            target, weight, cash, returns = given
            found, marginal = at_cash(
                grid, problem.risk_aversion, solved, target[:, None, None], cash
            )
            value, log_shares = best_of(found.value, problem.scale)
            slope = (jnp.exp(log_shares) * marginal).sum(axis=0) * returns
            later, slope = ((weight[..., None] * x).sum(axis=(0, 1)) for x in (value, slope))
            return _envelope(problem, later, slope)

        found = lax.map(solve_choice, (state.target, weights, cash, returns))
        # The envelope would pass over a candidate that is NaN.
        utility = take(numbers, state.utility) + 0 * lax.stop_gradient(cash).sum()
        found = found._replace(value=found.value + utility[:, None])
        return jax.tree.map(lambda x: x[None], found)

    ones = jnp.ones((len(flat.states.period) + len(flat.ends), choices, grid.count + 1))
    return flat.backward(solve_state, Nodes(ones, 0 * ones, 0 * ones))


def expected_totals(
    flat: Flat,
    numbers: Array,
    problem: Saving,
    solved: Nodes,
    flows: Callable[[Array], Array],
    weights: Array,
) -> Array:
    """Expected sums [places, points, outcomes] from each state and cash on, with weights by period.

    The outcomes are `flows(key)` [choices, outcomes], then consumption, then the periods that start
    with cash beyond the grid. Beyond it, consumption's sum is in proportion to cash, and the others
    are those at its end.
    """
    grid = problem.grid
    points, count = grid.points[:-1], jax.eval_shape(flows, flat.states.key[0]).shape[1]

    def sum_state(totals: Array, block: States) -> Array:
        state = jax.tree.map(lambda x: x[0], block)
        chance, goes_on = _moves(flat, numbers, state)
        consumption, _, value = (x[state.place, :, :-1] for x in solved)
        cash = _next_cash(problem, state.key, jnp.maximum(points - consumption, 0.0), goes_on)
        weight, following = (take(jnp.append(weights, 0.0), state.period + k) for k in (0, 1))
        later = totals_at(grid, totals, state.target[..., None, None], cash[:, None], following)
        later = jnp.einsum("cp,s,cpsno->cno", chance, problem.weights, later)
        own = later.at[..., :count].add(weight * flows(state.key)[:, None])
        own = own.at[..., count].add(weight * consumption)
        found = (jnp.exp(best_of(value, problem.scale)[1])[..., None] * own).sum(axis=0)
        return jnp.vstack([found, found[-1].at[count].multiply(_FAR)])[None]

    places = len(flat.states.period) + len(flat.ends)
    return flat.backward(sum_state, jnp.zeros((places, grid.count + 1, count + 2)))


def totals_at(grid: CashGrid, totals: Array, places: Array, cash: Array, weight: Array) -> Array:
    """`expected_totals` at this cash, in a period of this weight, with the outcomes on a new last
    axis."""
    cell, rows = grid.cell(cash), totals.reshape(-1, totals.shape[-1])
    left, right = (take(rows, places * totals.shape[1] + cell + k) for k in (0, 1))
    found = left + _share(grid.points, cell, cash)[..., None] * (right - left)
    return found.at[..., -1].add(weight * (cash > grid.most))
