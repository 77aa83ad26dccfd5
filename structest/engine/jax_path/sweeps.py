"""Running a program in JAX. Adjoints are by hand, as JAX's would copy all the rows at each step."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.engine.jax_path.formulas import FORMULAS
from structest.engine.jax_path.schedule import LINEAR, Steps
from structest.engine.program import ONCE, Kind, Program, Repeats


def sweep(
    program: Program,
    picks: Array,
    inputs: Array,
    directions: list[Array],
    seeds: Array | None,
    repeats: Repeats = ONCE,
) -> list[Array]:
    """See `engine.sweep`. Repeats are more lanes here, so that they add no sequential steps."""
    (times, common), lanes = repeats, inputs.shape[1]
    program, picks = jax.tree.map(jnp.asarray, program), jnp.tile(picks, times)
    run = _in_steps if program.schedule else _one_by_one

    def side_by_side(inputs: Array) -> Array:
        own = inputs[common:].reshape(-1, times * lanes)
        return jnp.concatenate([jnp.tile(inputs[:common], times), own])

    def at(inputs: Array) -> list[Array]:
        inputs, pull_back = jax.vjp(side_by_side, inputs)
        own = None if seeds is None else seeds.reshape(-1, times * lanes)
        results, *gradient = run(program, picks, inputs, own)
        return [results.reshape(-1, lanes), *(pull_back(x)[0] for x in gradient)]

    function: Any = at
    for direction in directions:
        function = partial(lambda f, d, x: jax.jvp(f, (x,), (d,))[1], function, direction)
    return function(inputs)


def _leaves(program: Program, ops: Array, inputs: Array) -> Array:
    kind, source = ops[:, 0, None], ops[:, 1]
    return jnp.where(kind == Kind.INPUT, inputs[source], program.constants[source][:, None])


def _of_inputs(ops: Array, inputs: Array, adjoints: Array) -> Array:
    source = jnp.where(ops[:, 0] == Kind.INPUT, ops[:, 1], len(inputs) + jnp.arange(len(ops)))
    return jnp.zeros_like(inputs).at[source].set(adjoints, mode="drop", unique_indices=True)


def _in_steps(program: Program, picks: Array, inputs: Array, seeds: Array | None) -> list[Array]:
    (place, given, early, late), backward = program.schedule
    leaves = given[: len(given) - len(picks)]
    ops, middle = program.ops[leaves], len(given) + _height(early, True)
    spare = middle + _height(late, True) - len(leaves)
    rows = jnp.pad(_leaves(program, ops, inputs), [(0, spare), (0, 0)])
    rows = _advance(rows, len(given), early)
    rows = _put(rows, jnp.take_along_axis(rows, place[picks], axis=0), len(leaves))
    rows = _advance(rows, middle, late)
    results = rows[place[program.outputs]]
    if seeds is None:
        return [results]
    place, given, late, early = backward
    middle, lanes = len(given) + _height(late), jnp.arange(rows.shape[1])
    adjoints = jnp.zeros((middle + _height(early), len(lanes)))
    adjoints = adjoints.at[place[program.outputs]].add(seeds)
    adjoints = _retreat(adjoints, len(given), late, rows)
    adjoints = adjoints.at[place[picks], lanes].add(adjoints[place[program.pick_rows]])
    adjoints = _retreat(adjoints, middle, early, rows)
    return [results, _of_inputs(ops, inputs, adjoints[place[leaves]])]


def _height(steps: Steps, forward: bool = False) -> int:
    """The rows that the steps write. Going forward, a kind that is not linear has slopes too."""
    return sum((1 + (forward and k not in LINEAR)) * len(x) * x.shape[-1] for k, x in steps.items())


def _advance(rows: Array, first: int, steps: Steps) -> Array:
    """With slopes even for values alone, so that XLA can share the pass with an adjoint's."""

    def blocks(kind: int, operands: Array, *_: Any) -> Sequence[Array]:
        if kind in LINEAR:
            return [FORMULAS[kind](*operands)]
        a, b = operands
        return jax.jvp(partial(FORMULAS[kind], a), (b,), (jnp.ones_like(b),))

    return _filled(rows, first, steps, blocks, True)


def _retreat(adjoints: Array, first: int, steps: Steps, rows: Array) -> Array:
    def blocks(length: int, weights: Array, number: Array, seeded: Array) -> Sequence[Array]:
        _, plus, minus = _block(steps[length], number, 1)[0]
        slopes = (_take(rows, plus[k]) - _take(rows, minus[k]) for k in range(length))
        return [sum(map(jnp.multiply, weights, slopes), seeded)]

    return _filled(adjoints, first, {k: x[:, 0] for k, x in steps.items()}, blocks, False)


def _filled(table: Array, first: int, reads: Steps, blocks: Any, forward: bool) -> Array:
    """Each step writes `blocks(kind, what it reads, its number, what its block held)` in turn."""
    if not reads:
        return table
    # In one look-up, since on a CPU XLA passes a step of many parts from thread to thread.
    places = jnp.hstack([x.reshape(len(x), -1) for x in reads.values()])
    ends = np.cumsum([x[0].size for x in reads.values()])[:-1]
    height, on_cpu = _height(reads, forward) // len(places), jax.default_backend() == "cpu"

    def take_step(number: Array, table: Array) -> Array:
        parts = jnp.split(_take(table, _block(places, number, 1)[0]), ends)
        start = first + number * height
        found: list[Array] = []
        for (kind, own), part in zip(reads.items(), parts, strict=True):
            _, terms, width = own.shape
            held = _block(table, start, width)
            for block in blocks(kind, part.reshape(terms, width, -1), number, held):
                if on_cpu:  # where a joined block would not be vectorised
                    table = _put(table, block, start)
                found.append(block)
                start += width
        if on_cpu:
            return table
        # Without the barrier a GPU reads while it writes, and so copies the table at each step.
        return _put(table, lax.optimization_barrier(jnp.concatenate(found)), start - height)

    return lax.fori_loop(0, len(places), take_step, table)


def _take(table: Array, places: Array) -> Array:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


_block = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_put = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


def _one_by_one(program: Program, picks: Array, inputs: Array, seeds: Array | None) -> list[Array]:
    """For a program of the kernel's, when more derivatives are wanted than the kernel has."""
    ops, lanes = program.ops, jnp.arange(inputs.shape[1])
    picks = jnp.vstack([picks, lanes])  # so that there is one to look up

    def of_kind(kind: int, operands: Array) -> Array:
        a, b, c, d, e = operands
        if kind <= Kind.ADD:
            return a + b if kind == Kind.ADD else a
        return FORMULAS[kind](*((a, b, c) if kind in LINEAR else (a + c * d, b + c * e)))

    def operation(row: Array) -> tuple[Any, Array]:
        """A constant or an input reads itself."""
        kind, own = ops[row, 0], ops[row, 1:, None]
        read = jnp.select([kind < Kind.PICK, kind == Kind.PICK], [row, picks[own[0]]], own)
        return partial(lax.switch, kind, [partial(of_kind, k) for k in range(Kind.LOG)]), read

    def advance(row: Array, rows: Array) -> Array:
        formula, read = operation(row)
        return rows.at[row].set(formula(rows[read, lanes]))

    rows = lax.fori_loop(0, len(ops), advance, _leaves(program, ops, inputs))
    if seeds is None:
        return [rows[program.outputs]]

    def retreat(number: Array, adjoints: Array) -> Array:
        formula, read = operation(row := len(ops) - 1 - number)
        (terms,) = jax.vjp(formula, rows[read, lanes])[1](adjoints[row])
        return adjoints.at[read, lanes].add(jnp.where(read < row, terms, 0.0))

    adjoints = lax.fori_loop(
        0, len(ops), retreat, jnp.zeros_like(rows).at[program.outputs].add(seeds)
    )
    return [rows[program.outputs], _of_inputs(ops, inputs, adjoints)]
