"""Consumption beside a discrete choice, by the endogenous grid method with an upper envelope.

For each level of saving, the Euler equation gives consumption, and so the cash at which that saving
is a candidate. At the borrowing limit, and on each side of a break in the budget, one level is a
candidate over a whole range of cash. The best candidate at each point of a fixed grid of cash is
the upper envelope.

Derivatives must be taken forward: a result that is masked may have a NaN behind it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.engine.program import PROHIBITIVE
from structest.engine.recursions.breaks import MARGIN, find_breaks
from structest.engine.recursions.cash import (
    CashGrid,
    Nodes,
    Pieces,
    along_line,
    best_of,
    box_cox,
    with_far_point,
)
from structest.engine.recursions.flat import Flat, States, path_chances, take
from structest.runtime.xla import unfused

_SURPRISE_NODES = 5
_OFFSET = 1 + 3.1e-7  # keeps the levels of saving off the round numbers at which budgets break


def hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and probabilities for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@dataclass(frozen=True)
class Saving:
    """One lane's problem, apart from its discrete states. What is None is absent.

    In one state, `budget(key)` is a function of (saving, shock) for each choice's next cash, from
    one saving or one for each choice, and
    `bequest(key)` a function of cash. `limits` has the most debt in each period and after the last.
    `surprise` is the standard deviation of a log-normal factor on next cash. `breaks` is the room
    for those of a budget that is not smooth.
    """

    grid: CashGrid
    risk_aversion: Any
    scale: Any
    budget: Callable[[Array], Callable[[Array, Array], Array]]
    bequest: Callable[[Array], Callable[[Array], Array]] | None
    limits: Array
    surprise: Any
    nodes: int
    breaks: int

    def surprises(self) -> tuple[Array, np.ndarray]:
        """The factors [nodes, 1], whose mean is 1, and their probabilities."""
        nodes, weights = hermite(_SURPRISE_NODES)
        return jnp.exp(self.surprise * (nodes[:, None] - self.surprise / 2)), weights


class Policy(NamedTuple):
    """By state. The first three are [choices, points], and `is_open` is 1 or 0 for each choice.

    `propensity` is the slope of consumption. Values leave out a `level` that all choices share.
    `limits` are this period's and the next one's.
    """

    consumption: Array
    value: Array
    propensity: Array
    is_open: Array
    level: Array
    limits: Array


class _Future(NamedTuple):
    """A state as earlier ones see it: its value and that value's slope at each point."""

    value: Array
    slope: Array
    level: Array


def at_cash(
    grid: CashGrid, risk_aversion: Any, policy: Policy, places: Array, cash: Array
) -> Nodes:
    """With the choices first. Where saving jumps within a cell, she takes the better side."""
    (cell, back), (_, choices, count) = grid.locate(cash), policy.value.shape
    first = places * (choices * count) + cell
    first += count * jnp.arange(choices, dtype="int32").reshape(-1, *[1] * first.ndim)
    ends = first + np.arange(2, dtype="int32").reshape(-1, *[1] * first.ndim)
    consumption, value, propensity = (take(x.ravel(), ends) for x in policy[:3])
    lower, upper = map(Nodes, consumption, value)
    smooth = Pieces.between(lower, upper, risk_aversion).at(back, risk_aversion)
    width = take(np.diff(grid.points), cell)
    jumps = (upper.consumption - lower.consumption) / width < propensity.min(axis=0) - 0.5
    steps = width * jnp.stack([1 - back, -back]).reshape(
        2, *[1] * (first.ndim - back.ndim), *back.shape
    )
    sides = along_line(Nodes(consumption, value), propensity, steps, risk_aversion)
    better = jax.tree.map(lambda x: jnp.where(sides.value[0] > sides.value[1], *x), sides)
    found = jax.tree.map(partial(jnp.where, jumps & (cell < grid.count - 1)), better, smooth)
    return found._replace(consumption=jnp.where(found.consumption > cash, cash, found.consumption))


def _best_pieces(grid: CashGrid, ends: Array, pieces: Pieces, risk_aversion: Any) -> Array:
    """For each point of the grid, the highest there of the pieces between these `ends` of cash.

    Only the pairs of a rising piece and a point that it spans are compared, so the cost is linear
    in the grid unless the curve folds many times.
    """
    passed = jnp.where(ends < grid.points[0], 0, grid.cell(ends) + 1)
    total, size = jnp.cumsum(jnp.maximum(passed[1] - passed[0], 0)), grid.count + grid.count // 8

    def compare(number: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        pair = jnp.minimum(number * size + jnp.arange(size, dtype="int32"), total[-1] - 1)
        piece = jnp.searchsorted(total, pair, side="right").astype("int32")
        point = take(passed[1] - total, piece) + pair
        value = _on_pieces(ends, pieces, piece, take(grid.points, point), risk_aversion).value
        best = so_far[0].at[point].max(value)
        won = jnp.where(value >= take(best, point), point, grid.count)
        return best, so_far[1].at[won].set(piece, mode="drop")

    start = jnp.full(grid.count, -jnp.inf), jnp.zeros(grid.count, "int32")
    return lax.fori_loop(0, -(-total[-1] // size), compare, start)[1]


def _on_pieces(ends: Array, pieces: Pieces, which: Array, cash: Any, risk_aversion: Any) -> Nodes:
    low, high, *own = take(jnp.stack([*ends, *pieces], -1), which).T
    return Pieces(*own).at((high - cash) / (high - low), risk_aversion)


def _envelope(
    problem: Saving, saving: Array, found: Any, later: Array, slope: Array
) -> tuple[Nodes, Array]:
    """The solution and its propensity on the grid, from each level of saving's value and slope.

    After the grid's own levels come those just below each break, and then those just above.
    """
    grid, risk_aversion, count = problem.grid, problem.risk_aversion, len(saving)
    least, far = grid.points[0] / 2, grid.points[-1]
    consumption = _spent_at(grid, slope, risk_aversion)
    # A corner's piece runs from its own consumption up to any, or else down to none.
    corners = np.append(0, np.arange(grid.count, count))
    rises = (np.arange(len(corners)) <= problem.breaks) & (corners > 0)
    used = jnp.concatenate([np.ones(1, bool), found, found])
    other = jnp.where(used, np.where(rises, 2 * far, least), consumption[corners])
    consumption, others = jnp.append(consumption, other), count + np.arange(len(corners))
    saving, later = (jnp.append(x, x[corners]) for x in (saving, later))
    nodes = jnp.stack(
        [saving + consumption, consumption, grid.utility(consumption, risk_aversion) + later]
    )
    order = jnp.argsort(saving[:count]) if problem.breaks else slice(None, count)
    curve = nodes[:, order]
    lower = jnp.hstack([curve[:, :-1], nodes[:, np.where(rises, corners, others)]])
    upper = jnp.hstack([curve[:, 1:], nodes[:, np.where(rises, others, corners)]])
    ends = jnp.stack([lower[0], upper[0]])
    pieces = Pieces.between(Nodes(*lower[1:]), Nodes(*upper[1:]), risk_aversion)
    best = _best_pieces(grid, *lax.stop_gradient((ends, pieces, risk_aversion)))
    propensity = take((upper[1] - lower[1]) / (upper[0] - lower[0]), best)
    return _on_pieces(ends, pieces, best, grid.points[:-1], risk_aversion), propensity


def _marginal(consumption: Array, risk_aversion: Any) -> Array:
    return jnp.exp(-risk_aversion * jnp.log(consumption))  # a power is not vectorised


def _spent_at(grid: CashGrid, slope: Array, risk_aversion: Any) -> Array:
    """The consumption with this marginal utility. Where cash is worth nothing, it is far."""
    least = lax.stop_gradient(grid.points[-1] ** -risk_aversion)
    return jnp.exp(-jnp.log(jnp.where(slope < least, least, slope)) / risk_aversion)


def _expected(
    problem: Saving, future: _Future, cash: Array, returns: Array, weights: np.ndarray
) -> tuple[Array, Array]:
    """The mean over the nodes of a value [rows, points] at `cash` [rows, nodes, any], and its
    slope."""
    grid, risk_aversion = problem.grid, problem.risk_aversion
    nodes = Nodes(_spent_at(grid, future.slope, risk_aversion), future.value)
    nodes = with_far_point(grid, nodes, risk_aversion)
    sides = (jax.tree.map(lambda x, part=part: x[:, part], nodes) for part in np.s_[:-1, 1:])
    pieces = Pieces.between(*sides, risk_aversion)  # type: ignore[call-arg]
    table = jnp.stack([*pieces[1:], _marginal(pieces.consumption, risk_aversion)], -1).reshape(
        -1, 4
    )
    cell, back = grid.locate(cash)
    cell += grid.count * np.arange(len(cash), dtype="int32")[:, None, None]
    value, change, slope, marginal = jnp.moveaxis(take(table, cell), -1, 0)
    ratio = 1 + back * change
    log = unfused(ratio, jnp.log, ratio)
    value += slope * box_cox(log, risk_aversion)
    marginal *= returns * jnp.exp((1 - risk_aversion) * log) / ratio
    return weights @ value, weights @ marginal


def _moves(flat: Flat, numbers: Array, state: States) -> tuple[Array, Array, Array]:
    """Whether each choice is open, and its chance [choices, paths] of each target and of living
    it."""
    is_open = take(numbers, state.utility) > PROHIBITIVE / 2
    chance = jnp.where(is_open[:, None], path_chances(numbers, state), 0.0)
    return is_open, chance, jnp.where(state.target < len(flat.states.period), chance, 0.0)


class _Outlook(NamedTuple):
    """The levels of saving in one state, and [choices, shocks, levels] for the cash that
    follows."""

    saving: Array
    found: Array
    cash: Array
    returns: Array
    bequest: Any
    faults: Array


def _outlook(flat: Flat, numbers: Array, problem: Saving, state: States) -> _Outlook:
    grid, (shocks, weights) = problem.grid, hermite(problem.nodes)
    (is_open, _, lives), limit = _moves(flat, numbers, state), problem.limits[state.period]
    goes_on, ends = lives.sum(axis=1) > 0, is_open & (lives.sum(axis=1) < 1 - 1e-12)
    used, own = (goes_on | ends if problem.bequest else goes_on)[:, None], problem.budget(state.key)

    def budget(saving: Array) -> Array:
        return jnp.where(used, jax.vmap(own, (None, 0), 1)(saving, jnp.asarray(shocks)), grid.most)

    saving = jnp.append(0.0, _OFFSET * grid.points[1:-1])
    found, too_many = jnp.zeros(0, bool), jnp.array(False)
    if problem.breaks:  # the choices have unlike weights, so that their jumps do not cancel
        mix = np.sqrt(2 + np.arange(len(used)))
        at, found, too_many = find_breaks(
            lambda x: mix @ budget(x) @ weights, saving - limit, grid.most, problem.breaks
        )
        sides = at + limit + MARGIN * grid.most * np.array([[-1], [1]])
        saving = jnp.append(saving, jnp.where(sides < 0, 0.0, sides))
    levels = saving - limit
    cash, returns = jax.jvp(jax.vmap(budget, out_axes=-1), (levels,), (jnp.ones_like(levels),))
    bequest, is_finite = None, jnp.array(True)
    if problem.bequest:
        left = jnp.where(cash == 0, grid.points[0], cash)
        both = jax.jvp(jnp.vectorize(problem.bequest(state.key)), (left,), (returns,))
        bequest = jnp.where(
            ends[:, None], (1 - lives.sum(axis=1))[:, None] * (weights @ jnp.stack(both)), 0.0
        )
        is_finite = jnp.isfinite(bequest).all()
    cash = jnp.where(goes_on[:, None, None], cash + problem.limits[state.period + 1], grid.most)
    is_short = ~((cash >= -MARGIN * grid.most) & (cash < jnp.inf)).all()
    return _Outlook(
        saving, found, cash, returns, bequest, jnp.array([is_short, too_many, ~is_finite])
    )


def faults(flat: Flat, numbers: Array, problem: Saving) -> Array:
    """[places, 3]: whether cash can fall short, the jumps are too many, or a bequest is not
    finite."""
    return lax.map(lambda state: _outlook(flat, numbers, problem, state).faults, flat.states)


def _foreseen(problem: Saving, flow: Array, nodes: Nodes, shares: Array, bias: Array) -> Any:
    """What she adds to a later self's value, who weighs what follows by `bias`, and its slope.

    That self's choice is not hers, so no envelope theorem gives the slope.
    """
    grid, risk_aversion = problem.grid, problem.risk_aversion
    later = nodes.value - flow - grid.utility(nodes.consumption, risk_aversion)
    extra, points = (1 / bias - 1) * (shares * later).sum(axis=0), grid.points[:-1]
    down = np.clip(np.arange(grid.count) - 1, 1, grid.count - 2)
    up = np.clip(np.arange(grid.count) + 1, 2, grid.count - 1)
    utility = grid.utility(jnp.asarray(points), risk_aversion)
    return extra, (extra[up] - extra[down]) / (utility[up] - utility[down]) * points**-risk_aversion


def _solve_state(
    flat: Flat, numbers: Array, problem: Saving, futures: _Future, state: States
) -> tuple[_Future, Policy]:
    grid, risk_aversion = problem.grid, problem.risk_aversion
    (is_open, chance, _), discount = _moves(flat, numbers, state), take(numbers, state.discount)
    ahead = _outlook(flat, numbers, problem, state)
    future = jax.tree.map(
        lambda x: jnp.einsum("cp,cp...->c...", chance, take(x, state.target)), futures
    )
    later = jnp.stack(
        _expected(problem, future, ahead.cash, ahead.returns, hermite(problem.nodes)[1])
    )
    later = discount * (later if ahead.bequest is None else later + ahead.bequest)
    # Utility's constant counts only where a choice changes the length of life.
    level = jnp.where(is_open, future.level, future.level[is_open.argmax()])
    gap = jnp.where(jnp.abs(level - level[0]) > 1e-12 * jnp.abs(level[0]), level - level[0], 0.0)
    biases = take(numbers, state.bias)[: 1 + (flat.bias in ("naive", "partial")), None, None]
    value, slope = biases * (later[0] + discount * gap[:, None]), biases * later[1]
    solve = jax.vmap(partial(_envelope, problem, ahead.saving, ahead.found))
    found = solve(*(x.reshape(-1, x.shape[-1]) for x in (value, slope)))
    nodes, propensity = jax.tree.map(lambda x: x.reshape(len(biases), -1, grid.count), found)
    # The envelope would pass over a candidate that is NaN.
    flow = jnp.where(is_open, take(numbers, state.utility), 0.0)[:, None] + 0 * numbers[0]
    flow += jnp.where(ahead.faults.any() | jnp.isnan(later).any(), jnp.nan, 0.0)
    nodes = nodes._replace(value=nodes.value + flow)

    expects = jax.tree.map(lambda x: x[-1], nodes)
    value, logs = best_of(expects.value, is_open[:, None], problem.scale)
    slope = (jnp.exp(logs) * _marginal(expects.consumption, risk_aversion)).sum(axis=0)
    if flat.bias in ("sophisticated", "partial"):
        extra = _foreseen(problem, flow, expects, jnp.exp(logs), biases[-1, 0, 0])
        value, slope = value + extra[0], slope + extra[1]
    constant = box_cox(np.log(grid.most), risk_aversion)
    own = _Future(value, slope, constant + discount * level[0])
    if problem.surprise is not None:
        (factors, weights), rows = problem.surprises(), jax.tree.map(lambda x: x[None], own)
        value, slope = _expected(
            problem, rows, (factors * grid.points[:-1])[None], factors, weights
        )
        own = own._replace(value=value[0], slope=slope[0])
    return own, Policy(  # type: ignore[call-arg]
        *jax.tree.map(lambda x: x[0], (*nodes, propensity)),
        1.0 * is_open,
        constant + biases[0, 0, 0] * discount * level[0],
        lax.dynamic_slice_in_dim(problem.limits, state.period, 2),
    )


def backward_induction(flat: Flat, numbers: Array, problem: Saving) -> Policy:
    """The policy in each place, with the far point. The graph must have blocks of one state."""
    grid, places = problem.grid, len(flat.states.period)
    value = jnp.append(jnp.zeros(places), take(numbers, flat.ends))[:, None] * jnp.ones(grid.count)
    start = _Future(value, jnp.zeros(value.shape), jnp.zeros(len(value)))

    def solve(futures: _Future, block: States) -> tuple[_Future, Policy]:
        found = _solve_state(flat, numbers, problem, futures, jax.tree.map(lambda x: x[0], block))
        return jax.tree.map(lambda x: x[None], found)

    policy = flat.backward(solve, start)[1]
    nodes = with_far_point(grid, Nodes(*policy[:2]), problem.risk_aversion)
    return Policy(*nodes, jnp.pad(policy.propensity, [(0, 0), (0, 0), (0, 1)]), *policy[3:])


def distribution(
    flat: Flat, numbers: Array, problem: Saving, policy: Policy, entering: Array
) -> tuple[Array, Array]:
    """Follow the mass that enters, as `CashGrid.spread` gives it, forward under a policy.

    The results are the mass [places, choices] that makes each choice, and for each place the
    consumption, the saving, and the mass that was beyond the grid.
    """
    grid, (shocks, weights) = problem.grid, hermite(problem.nodes)

    def advance(arrived: Array, now: tuple[States, Policy, Array]) -> tuple[Array, Any]:
        state, own, enters = now
        mass, lives = arrived[state.place], _moves(flat, numbers, state)[2]
        if problem.surprise is not None:
            factors, chances = problem.surprises()
            mass = grid.spread(factors * grid.points, chances[:, None] * mass[:-1])[0]
        mass += enters
        chosen = mass[:-1] * jnp.exp(best_of(own.value, own.is_open[:, None] > 0, problem.scale)[1])
        saving = saving_of(grid, grid.points, own.consumption) - own.limits[0]
        budget = jax.vmap(jax.vmap(problem.budget(state.key), (1, None), 1), (None, 0), 1)
        cash = budget(saving, jnp.asarray(shocks)) + own.limits[1]
        cash = jnp.where((lives.sum(axis=1) > 0)[:, None, None], cash, 0.0)
        rows = np.arange(len(cash), dtype="int32")[:, None, None]
        moved = grid.spread(cash, weights[:, None] * chosen[:, None], rows, len(cash))
        sums = jnp.array([(chosen * own.consumption).sum(), (chosen * saving).sum(), mass[-1]])
        arrived = arrived.at[state.target].add(lives[..., None] * moved[:, None], mode="drop")
        return arrived, (chosen.sum(axis=1), sums)

    return lax.scan(advance, jnp.zeros(entering.shape), (flat.states, policy, entering))[1]


def saving_of(grid: CashGrid, cash: Any, consumption: Array) -> Array:
    """From the limit, and exactly 0 at it."""
    return jnp.where(cash - consumption < MARGIN * grid.most / 2, 0.0, cash - consumption)
