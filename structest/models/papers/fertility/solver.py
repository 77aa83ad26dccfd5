"""The exact Bellman solver behind the likelihood, and its hand-written adjoint.

A woman's older children grow by at most one a year, so from her first observed state she can
reach a triangle of (year, older children) blocks, each of 16 patterns of young children. The
solver walks that triangle and nothing else, so it needs no cap on family size. A block is an array
[child_3, child_2, child_1, child_0, lanes]. For each block the tape holds the discounted value of
next year given how many older children there will be, indexed [child_2, child_1, child_0,
pregnant, lanes], with the deaths of those three children averaged out one child at a time.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from structest.blocks.shocks import (
    Shocks,
    choice_probability,
    mills_ratio,
    normal_cdf,
    normal_density,
    option_value,
)
from structest.models.papers.fertility.problem import HAS_CHILD, PATTERNS, YOUNG_AGES, Problem
from structest.runtime.xla import unfused

_BLOCK = (2,) * YOUNG_AGES
_BIT = [np.array([False, True]).reshape(2, *[1] * (YOUNG_AGES - k)) for k in range(YOUNG_AGES)]
_YOUNG = HAS_CHILD.sum(axis=1)
_FAR = 10_000


class Tape(NamedTuple):
    following: Float[Array, "blocks 2 2 2 2 lanes"]
    probability: Float[Array, "blocks 2 2 2 2 lanes"]


class Triangle(NamedTuple):
    """The blocks that a chunk can reach: at most `spread + 1` in year `start`, one more a year."""

    start: Array
    spread: Array
    widths: Int[Array, "years+1"]

    @classmethod
    def reached_from(cls, states: Int[Array, "years lanes"]) -> "Triangle":
        year = np.arange(len(states) + 1)
        seen = jnp.pad(states.astype(int), ((0, 1), (0, 0)), constant_values=-1)
        older = jnp.where(seen >= 0, seen // PATTERNS, -_FAR)
        total = (older + jnp.asarray(_YOUNG)[seen % PATTERNS]).max(axis=1)
        older = older.max(axis=1)
        # One child a year joins the older ones, and for four years only those already born.
        by_pace = lax.cummax(older - year) + year
        by_birth = jnp.maximum(lax.cummax(total), lax.cummax(total - year) + year - YOUNG_AGES)
        start = jnp.argmax(older >= 0)
        return cls(start, (older - year).max() + start, jnp.minimum(by_pace, by_birth) + 1)

    def width(self, year: Any) -> Array:
        return _row(self.widths, year)

    def first_block(self, year: Any) -> Array:
        """Each year takes one block more than its width: a young child may join the older ones."""
        k = year - self.start
        return k * (self.spread + 2) + k * (k - 1) // 2


def tape_blocks(years: int, spread: int) -> int:
    return years * (spread + 2) + years * (years - 1) // 2


def empty_tape(years: int, spread: int, lanes: int) -> Tape:
    return Tape(*(jnp.zeros((tape_blocks(years, spread), *_BLOCK, lanes)) for _ in Tape._fields))


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _rows(array: Array, index: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, index, count, allow_negative_indices=False)


def _put(array: Array, index: Array, rows: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, rows, index, 0, allow_negative_indices=False)


@jax.custom_jvp
def _density(z: Array, step: Array) -> Array:
    """With its derivative outside, so that a Hessian does not evaluate the polynomial twice."""
    return unfused(step, normal_density, z)


_density.defjvps(lambda dz, density, z, step: -z * density * dz, None)


def _halves(block: Array, axis: int) -> tuple[Array, Array]:
    return lax.slice_in_dim(block, 0, 1, axis=axis), lax.slice_in_dim(block, 1, 2, axis=axis)


def _average_deaths(step: Array, values: Array, survival: Array, discount: Array) -> Array:
    """Next year's values, by next year's young children, to this year's tape."""
    for axis in range(3):

        def average(values: Array, survival: Array, discount: Array, axis: int = axis) -> Array:
            dead, alive = _halves(values, axis)
            mean = dead + jnp.where(_BIT[axis], survival[2 - axis], 0.0) * (alive - dead)
            return mean * discount if axis == 2 else mean

        values = unfused(step, average, values, survival, discount)
    return values


def _spread_deaths(step: Array, mass: Array, survival: Array, discount: Array) -> Array:
    """The transpose of `_average_deaths`."""
    for axis in range(3):

        def spread(mass: Array, survival: Array, discount: Array, axis: int = axis) -> Array:
            without, at_risk = _halves(mass, axis)
            s = survival[2 - axis]
            moved = jnp.where(_BIT[axis], s * at_risk, without + (1 - s) * at_risk)
            return moved * discount if axis == 2 else moved

        mass = unfused(step, spread, mass, survival, discount)
    return mass


def _basis_at(problem: Problem, slot: Array) -> Float[Array, "bases 5 lanes"]:
    """The basis of utility for these older children and 0 to 4 young ones."""
    return lax.dynamic_slice_in_dim(
        problem.basis, slot, YOUNG_AGES + 1, 1, allow_negative_indices=False
    )


def advantages(
    problem: Problem,
    triangle: Triangle,
    seen: Int[Array, "span lanes"],
    states: Int[Array, "span lanes"],
    tape: Tape,
    shocks: Shocks,
    for_adjoint: bool,
) -> tuple[Float[Array, "span lanes"], Tape]:
    """z, the advantage of a pregnancy, in these years and states; zero if the state is -1."""
    years, lanes = problem.discount.shape
    last = years - 1
    terminal = problem.terminal.reshape(-1, *_BLOCK, lanes)
    nothing = jnp.zeros((*_BLOCK, lanes))

    def clear_last(following: Array, year: Any) -> Array:
        """Nobody reaches this block unless it is solved, but 0 times an old NaN would spread."""
        return _put(following, triangle.first_block(year) + triangle.width(year), nothing)

    def terminal_block(slot: Array, following: Array) -> Array:
        basis = unfused(slot, lambda: lax.dynamic_index_in_dim(problem.basis, slot, 1, False))
        values = unfused(slot, lambda: reduce(add, map(jnp.multiply, terminal, basis)))
        block = _average_deaths(slot, values, problem.child_survival[last], problem.discount[last])
        return _put(following, triangle.first_block(last) + slot, block)

    def solve_year(back: Array, tape: Tape) -> Tape:
        year = last - back
        here, earlier = triangle.first_block(year), triangle.first_block(year - 1)
        cost, weights = _row(problem.cost, year), _row(problem.weights, year)
        oldest_lives = _row(problem.child_survival, year)[3]
        joins = jnp.where(_BIT[0], oldest_lives, 0.0)
        survival, discount = (
            _row(problem.child_survival, year - 1),
            _row(problem.discount, year - 1),
        )

        def expected(same: Array, more: Array, pregnant: int) -> Array:
            return same[..., pregnant, :] + joins * (more - same)[..., pregnant, :]

        def value(same: Array, more: Array, flows: Array, *gain: Array) -> Array:
            young = sum(lax.broadcasted_iota(jnp.int32, (*_BLOCK, 1), k) for k in range(YOUNG_AGES))
            flow = flows[0]
            for count in range(1, YOUNG_AGES + 1):
                flow = jnp.where(young == count, flows[count], flow)
            z, probability, density = gain
            option = z * probability + density if shocks == "normal" else option_value(z, shocks)
            return flow + expected(same, more, 0) + option

        def solve_block(slot: Array, carry: tuple[Tape, Array]) -> tuple[Tape, Array]:
            (following, probabilities), same = carry
            more = unfused(slot, _row, following, here + slot + 1)
            z = unfused(slot, lambda: expected(same, more, 1) - expected(same, more, 0) - cost)
            if shocks == "normal":
                density = _density(z, slot)
                # Any more arithmetic in one piece, and XLA would hand half of it to another thread.
                mills = unfused(slot, mills_ratio, lax.stop_gradient(z))
                probability = unfused(slot, normal_cdf, z, density, mills)
            else:
                density = probability = unfused(slot, lambda: choice_probability(z, shocks))
            flow = unfused(slot, lambda: reduce(add, _basis_at(problem, slot) * weights[:, None]))
            values = unfused(slot, value, same, more, flow, z, probability, density)
            following = _put(
                following, earlier + slot, _average_deaths(slot, values, survival, discount)
            )
            if for_adjoint:
                probabilities = _put(probabilities, here + slot, probability)
            return Tape(following, probabilities), more

        tape = tape._replace(following=clear_last(tape.following, year - 1))
        first = unfused(back, _row, tape.following, here)
        return lax.fori_loop(0, triangle.width(year), solve_block, (tape, first))[0]

    following = lax.fori_loop(
        0, triangle.width(years), terminal_block, clear_last(tape.following, last)
    )
    # The first year's values are never needed: only its observed choices are.
    tape = lax.fori_loop(0, last - triangle.start, solve_year, tape._replace(following=following))
    return _observe(problem, triangle, seen, states, tape), tape


def _observe(problem: Problem, triangle: Triangle, seen: Array, states: Array, tape: Tape) -> Array:
    lanes = states.shape[1]
    slot, pattern = jnp.divmod(states, PATTERNS)
    block = triangle.first_block(seen) + slot
    cell = jnp.where(states >= 0, block * PATTERNS + 2 * (pattern % 8), 0)
    cells = (cell + np.array([0, 1, 16, 17])[:, None, None]) * lanes + np.arange(lanes)
    v = tape.following.ravel().at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)
    same, more = v[1] - v[0], v[3] - v[2]
    lane = np.arange(lanes)
    joins = (pattern // 8) * problem.child_survival[seen, 3, lane]
    z = same + joins * (more - same) - problem.cost[seen, pattern % 2, lane]
    return jnp.where(states >= 0, z, 0.0)


def adjoint(
    problem: Problem,
    triangle: Triangle,
    states: Int[Array, "years lanes"],
    tape: Tape,
    seeds: Float[Array, "years lanes"],
) -> Problem:
    """The gradient of Σ seeds · `advantages` in every part of the problem.

    The derivative of E max is the choice probability, so this pushes a signed mass forward through
    the policy, starting from the observed states.
    """
    years, lanes = states.shape
    last = years - 1
    nothing = jnp.zeros((*_BLOCK, lanes))
    patterns = np.arange(PATTERNS, dtype=np.int32).reshape(*_BLOCK, 1)

    def push_year(year: Array, carry: Any) -> Any:
        masses, to_basis, by_year = carry
        here, state, seed = triangle.first_block(year), _row(states, year), _row(seeds, year)
        survival, weights = _row(problem.child_survival, year), _row(problem.weights, year)
        before = _row(problem.child_survival, year - 1), _row(problem.discount, year - 1)
        solved = jnp.where(year > triangle.start, triangle.width(year), 0)

        def chosen(mass: Array, births: Array) -> Array:
            """[child_3, child_2, child_1, child_0, pregnant, lanes]"""
            return jnp.where(_BIT[3], births[..., None, :], (mass - births)[..., None, :])

        def push_block(slot: Array, carry: Any) -> Any:
            masses, to_basis, joining, sums = carry
            mass = _spread_deaths(slot, unfused(slot, _row, masses, slot), *before)
            probability = unfused(slot, _row, tape.probability, here + slot)
            following = unfused(slot, _row, tape.following, here + slot)
            # Blocks that were not solved hold what an earlier chunk left on the tape.
            births = unfused(
                slot,
                lambda: (
                    jnp.where(slot < solved, mass * probability, 0.0)
                    + jnp.where(state - PATTERNS * slot.astype(jnp.int32) == patterns, seed, 0.0)
                ),
            )
            oldest = unfused(slot, lambda: chosen(mass, births)[1])
            pushed = unfused(
                slot, lambda: chosen(mass, births)[0] + oldest + survival[3] * (joining - oldest)
            )
            by_count, basis = (
                unfused(slot, _by_count, mass),
                unfused(slot, lambda: _basis_at(problem, slot)),
            )
            of_tape = unfused(slot, _tape_sums, pushed, joining, oldest, following)
            of_utility = unfused(slot, _utility_sums, births, by_count, basis)
            sums = unfused(slot, lambda: sums + jnp.concatenate([of_tape, of_utility]))
            own = _rows(to_basis, slot, YOUNG_AGES + 1) + by_count[:, None] * weights
            return _put(masses, slot, pushed), _put(to_basis, slot, own), oldest, sums

        start = masses, to_basis, nothing, jnp.zeros_like(by_year[0])
        masses, to_basis, _, sums = lax.fori_loop(0, triangle.width(year) + 1, push_block, start)
        return masses, to_basis, _put(by_year, year, sums)

    bases, counts, _ = problem.basis.shape
    shapes = (counts, *_BLOCK), (counts, bases), (years, 7 + bases)
    start = tuple(jnp.zeros((*shape, lanes)) for shape in shapes)
    masses, to_basis, by_year = lax.fori_loop(triangle.start, years, push_year, start)

    def terminal_block(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        to_basis, to_terminal = carry
        mass = _spread_deaths(
            slot,
            unfused(slot, _row, masses, slot),
            problem.child_survival[last],
            problem.discount[last],
        ).reshape(PATTERNS, lanes)
        basis = unfused(slot, lambda: lax.dynamic_index_in_dim(problem.basis, slot, 1, False))
        own = unfused(
            slot, lambda: reduce(add, [problem.terminal[:, c] * mass[c] for c in range(PATTERNS)])
        )
        to_terminal = unfused(slot, lambda: to_terminal + basis[:, None] * mass)
        return _put(to_basis, slot, _row(to_basis, slot) + own), to_terminal

    start = to_basis, jnp.zeros_like(problem.terminal)
    to_basis, to_terminal = lax.fori_loop(0, triangle.width(years), terminal_block, start)
    value, young, joined, cost, weights = jnp.split(by_year, [1, 4, 5, 7], axis=1)
    # The tape is linear in the discount and in each chance of survival.
    return Problem(
        basis=to_basis.swapaxes(0, 1),
        weights=weights,
        terminal=to_terminal,
        cost=cost,
        discount=value[:, 0] / jnp.where(problem.discount > 0, problem.discount, 1.0),
        child_survival=jnp.concatenate([young / problem.child_survival[:, :3], joined], axis=1),
    )


# These sums are spelled out because XLA's own reductions over leading axes are not vectorised.
def _by_count(mass: Array) -> Float[Array, "5 lanes"]:
    """The mass with each number of young children."""
    flat = mass.reshape(PATTERNS, -1)
    counts = range(YOUNG_AGES + 1)
    return jnp.stack([reduce(add, [flat[c] for c in np.flatnonzero(n == _YOUNG)]) for n in counts])


def _tape_sums(
    pushed: Array, joining: Array, oldest: Array, following: Array
) -> Float[Array, "5 lanes"]:
    """A block's share in the slopes of its year's discount and four chances of survival."""
    pushed, joining, oldest, tape = (
        x.reshape(PATTERNS, -1) for x in (pushed, joining, oldest, following)
    )
    cells = range(PATTERNS)
    terms = [[pushed[c] * tape[c] for c in cells]]
    for bit in (2, 4, 8):
        terms.append([pushed[c] * (tape[c] - tape[c - bit]) for c in cells if c & bit])
    terms.append([(joining[c] - oldest[c]) * tape[c] for c in cells])
    return jnp.stack([reduce(add, term) for term in terms])


def _utility_sums(births: Array, by_count: Array, basis: Array) -> Float[Array, "2+bases lanes"]:
    """Its share in the slopes of the two costs and of the weights."""
    costs = reduce(add, births.reshape(-1, 2, births.shape[-1]))
    return jnp.concatenate(
        [-costs, reduce(add, [basis[:, n] * mass for n, mass in enumerate(by_count)])]
    )
