"""The exact Bellman solver behind the likelihood, and its hand-written adjoint.

A woman's older children grow by at most one a year, so from her first observed state she can
reach a triangle of (year, older children) blocks, each of 16 patterns of young children. The
solver walks that triangle and nothing else, so it needs no cap on family size. A block is an array
[child_3, child_2, child_1, child_0, lanes]. For each block the tape holds the discounted value of
next year given how many older children there will be, indexed [child_2, child_1, child_0,
pregnant, lanes], with the deaths of those three children averaged out one child at a time.
"""

from collections.abc import Callable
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
    normal_cdf,
    normal_density,
    option_value,
)
from structest.models.fertility.problem import HAS_CHILD, PATTERNS, YOUNG_AGES, Problem

_BLOCK = (2,) * YOUNG_AGES
_BIT = [np.array([False, True]).reshape(2, *[1] * (YOUNG_AGES - k)) for k in range(YOUNG_AGES)]
_YOUNG = HAS_CHILD.sum(axis=1)


class Tape(NamedTuple):
    following: Float[Array, "blocks 2 2 2 2 lanes"]
    probability: Float[Array, "blocks 2 2 2 2 lanes"]


class Triangle(NamedTuple):
    """The reachable blocks of a chunk: `spread + 1` in year `start`, and one more each year."""

    start: Array
    spread: Array

    def width(self, year: Any) -> Array:
        return self.spread + 1 + year - self.start

    def first_block(self, year: Any) -> Array:
        """Each year takes one block more than its width: a young child may join the older ones."""
        k = year - self.start
        return k * (self.spread + 2) + k * (k - 1) // 2


def tape_blocks(years: int, spread: int) -> int:
    return years * (spread + 2) + years * (years - 1) // 2


def empty_tape(years: int, spread: int, lanes: int) -> Tape:
    return Tape(*(jnp.zeros((tape_blocks(years, spread), *_BLOCK, lanes)) for _ in Tape._fields))


def _apart(step: Array, function: Callable[..., Array], *arguments: Any) -> Array:
    """Compute one array on its own.

    Left alone, XLA fuses a block's whole update into one loop that recomputes shared terms and
    cannot be vectorised, at five times the cost. It does not fuse across a conditional, so this
    one, always true, marks the boundaries.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    traced = jax.jit(function)
    blank = jax.eval_shape(traced, *arguments)
    return lax.cond(step >= 0, traced, lambda *_: jnp.zeros_like(blank), *arguments)


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _rows(array: Array, index: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(array, index, count, allow_negative_indices=False)


def _put(array: Array, index: Array, rows: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, rows, index, 0, allow_negative_indices=False)


def _halves(block: Array, axis: int) -> tuple[Array, Array]:
    return lax.slice_in_dim(block, 0, 1, axis=axis), lax.slice_in_dim(block, 1, 2, axis=axis)


def _total(block: Array) -> Array:
    # XLA's own reductions over leading axes are not vectorised.
    return reduce(add, block.reshape(-1, block.shape[-1]))


def _average_deaths(step: Array, values: Array, survival: Array, discount: Array) -> Array:
    """Next year's values, by next year's young children, to this year's tape."""
    for axis in range(3):

        def average(values: Array, survival: Array, discount: Array, axis: int = axis) -> Array:
            dead, alive = _halves(values, axis)
            mean = dead + jnp.where(_BIT[axis], survival[2 - axis], 0.0) * (alive - dead)
            return mean * discount if axis == 2 else mean

        values = _apart(step, average, values, survival, discount)
    return values


def _spread_deaths(step: Array, mass: Array, survival: Array, discount: Array) -> Array:
    """The transpose of `_average_deaths`."""
    for axis in range(3):

        def spread(mass: Array, survival: Array, discount: Array, axis: int = axis) -> Array:
            without, at_risk = _halves(mass, axis)
            s = survival[2 - axis]
            moved = jnp.where(_BIT[axis], s * at_risk, without + (1 - s) * at_risk)
            return moved * discount if axis == 2 else moved

        mass = _apart(step, spread, mass, survival, discount)
    return mass


def _flow(problem: Problem, year: Array) -> Float[Array, "counts lanes"]:
    return reduce(add, problem.basis * _row(problem.weights, year)[:, None])


def advantages(
    problem: Problem,
    triangle: Triangle,
    states: Int[Array, "years lanes"],
    tape: Tape,
    shocks: Shocks,
    for_adjoint: bool,
) -> tuple[Float[Array, "years lanes"], Tape]:
    """z, the advantage of a pregnancy, in each year's observed state; zero if there is none."""
    years, lanes = states.shape
    last = years - 1
    terminal = problem.terminal.reshape(-1, *_BLOCK, lanes)

    def terminal_block(slot: Array, following: Array) -> Array:
        basis = _apart(slot, lambda: lax.dynamic_index_in_dim(problem.basis, slot, 1, False))
        values = _apart(slot, lambda: reduce(add, map(jnp.multiply, terminal, basis)))
        block = _average_deaths(slot, values, problem.child_survival[last], problem.discount[last])
        return _put(following, triangle.first_block(last) + slot, block)

    def solve_year(back: Array, carry: tuple[Tape, Array]) -> tuple[Tape, Array]:
        tape, observed = carry
        year = last - back
        here, earlier = triangle.first_block(year), triangle.first_block(year - 1)
        cost, flows = _row(problem.cost, year), _flow(problem, year)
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
            more = _apart(slot, _row, following, here + slot + 1)
            z = _apart(slot, lambda: expected(same, more, 1) - expected(same, more, 0) - cost)
            if shocks == "normal":
                density = _apart(slot, normal_density, z)
                probability = _apart(slot, normal_cdf, z, density)
            else:
                density = probability = _apart(slot, lambda: choice_probability(z, shocks))
            flow = _apart(slot, lambda: _rows(flows, slot, YOUNG_AGES + 1))
            values = _apart(slot, value, same, more, flow, z, probability, density)
            following = _put(
                following, earlier + slot, _average_deaths(slot, values, survival, discount)
            )
            if for_adjoint:
                probabilities = _put(probabilities, here + slot, probability)
            return Tape(following, probabilities), more

        # The first year's values are never needed: only its observed choice is.
        width = jnp.where(year > triangle.start, triangle.width(year), 0)
        first = _apart(back, _row, tape.following, here)
        tape = lax.fori_loop(0, width, solve_block, (tape, first))[0]
        # Read after the loop's writes, or XLA copies the whole tape to keep the two apart.
        z = _observe(tape, here, _row(states, year), oldest_lives, cost)
        return tape, _put(observed, year, z)

    following = lax.fori_loop(0, triangle.width(years), terminal_block, tape.following)
    carry = tape._replace(following=following), jnp.zeros((years, lanes))
    tape, observed = lax.fori_loop(0, years - triangle.start, solve_year, carry)
    return observed, tape


def _observe(tape: Tape, here: Array, state: Array, oldest_lives: Array, cost: Array) -> Array:
    lanes = len(state)
    slot, pattern = jnp.divmod(jnp.maximum(state, 0), PATTERNS)
    cell = (here + slot) * PATTERNS + 2 * (pattern % 8) + np.array([0, 1, 16, 17])[:, None]
    v = tape.following.reshape(-1, lanes).at[cell, jnp.arange(lanes)].get(mode="promise_in_bounds")
    same, more = v[1] - v[0], v[3] - v[2]
    z = (
        same
        + (pattern // 8) * oldest_lives * (more - same)
        - jnp.where(pattern % 2, cost[1], cost[0])
    )
    return jnp.where(state >= 0, z, 0.0)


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

    def push_year(year: Array, carry: tuple[Array, Problem]) -> tuple[Array, Problem]:
        masses, slopes = carry
        here, state, seed = triangle.first_block(year), _row(states, year), _row(seeds, year)
        survival, discount = _row(problem.child_survival, year), _row(problem.discount, year)
        before = _row(problem.child_survival, year - 1), _row(problem.discount, year - 1)
        solved = jnp.where(year > triangle.start, triangle.width(year), 0)

        def chosen(mass: Array, births: Array) -> Array:
            """[child_3, child_2, child_1, child_0, pregnant, lanes]"""
            return jnp.where(_BIT[3], births[..., None, :], (mass - births)[..., None, :])

        def push_block(slot: Array, carry: Any) -> Any:
            masses, joining, flows, sums = carry
            mass = _spread_deaths(slot, _apart(slot, _row, masses, slot), *before)
            probability = _apart(slot, _row, tape.probability, here + slot)
            following = _apart(slot, _row, tape.following, here + slot)
            # Blocks that were not solved hold what an earlier chunk left on the tape.
            births = _apart(
                slot,
                lambda: (
                    jnp.where(slot < solved, mass * probability, 0.0)
                    + jnp.where(state - PATTERNS * slot.astype(jnp.int32) == patterns, seed, 0.0)
                ),
            )
            oldest = _apart(slot, lambda: chosen(mass, births)[1])
            pushed = _apart(
                slot, lambda: chosen(mass, births)[0] + oldest + survival[3] * (joining - oldest)
            )
            flat = mass.reshape(PATTERNS, lanes)
            by_count = _apart(
                slot,
                lambda: jnp.stack(
                    [reduce(add, [flat[c] for c in np.flatnonzero(n == _YOUNG)]) for n in range(5)]
                ),
            )
            flows = _put(flows, slot, _apart(slot, lambda: _rows(flows, slot, 5) + by_count))
            terms = [pushed * following, (joining - oldest) * following, births]
            terms += [_halves(pushed, k)[1] * _halves(following, k)[0] for k in range(3)]
            return _put(masses, slot, pushed), oldest, flows, list(map(add, sums, terms))

        sums = [nothing] * 3 + [_halves(nothing, k)[0] for k in range(3)]
        start = masses, nothing, jnp.zeros_like(problem.basis[0]), sums
        masses, _, flows, sums = lax.fori_loop(0, triangle.width(year) + 1, push_block, start)
        value, joined, births, *without = sums
        # The tape is linear in the discount and in each chance of survival.
        child = [_total(_halves(value, 2 - j)[1] - without[2 - j]) / survival[j] for j in range(3)]
        return masses, slopes._replace(
            basis=slopes.basis + _row(problem.weights, year)[:, None] * flows,
            weights=_put(
                slopes.weights, year, jnp.stack([_total(b * flows) for b in problem.basis])
            ),
            cost=_put(slopes.cost, year, -jnp.stack([_total(half) for half in _halves(births, 3)])),
            discount=_put(
                slopes.discount, year, _total(value) / jnp.where(discount > 0, discount, 1.0)
            ),
            child_survival=_put(slopes.child_survival, year, jnp.stack([*child, _total(joined)])),
        )

    start = (
        jnp.zeros((problem.basis.shape[1], *_BLOCK, lanes)),
        jax.tree.map(jnp.zeros_like, problem),
    )
    masses, slopes = lax.fori_loop(triangle.start, years, push_year, start)

    def terminal_block(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        to_basis, to_terminal = carry
        mass = _spread_deaths(
            slot,
            _apart(slot, _row, masses, slot),
            problem.child_survival[last],
            problem.discount[last],
        ).reshape(PATTERNS, lanes)
        basis = _apart(slot, lambda: lax.dynamic_index_in_dim(problem.basis, slot, 1, False))
        own = _apart(
            slot, lambda: reduce(add, [problem.terminal[:, c] * mass[c] for c in range(PATTERNS)])
        )
        return _put(to_basis, slot, own), to_terminal + basis[:, None] * mass

    start = jnp.zeros_like(problem.basis.swapaxes(0, 1)), slopes.terminal
    to_basis, to_terminal = lax.fori_loop(0, triangle.width(years), terminal_block, start)
    return slopes._replace(basis=slopes.basis + to_basis.swapaxes(0, 1), terminal=to_terminal)
