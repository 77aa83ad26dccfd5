"""A program in pure JAX: the reference for the kernel, and what runs on a GPU."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from structest.blocks.shocks import Shocks, log_choice_probability, option_value
from structest.engine.program import ONCE, ONE, Kind, Program, Repeats


def _emax(shocks: Shocks, a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    # Starting from the better choice keeps its digits when the other is prohibitive. Like the
    # kernel, this gives NaN if a utility is not finite.
    a, b = a + c * d, b + c * e
    z = b - a
    return jnp.where(z > 0, b, a) + option_value(jnp.where(z > 0, -z, z), shocks) + 0 * z


# For each computed kind: how many operands it reads, and its formula.
_FORMULAS: list[tuple[int, Callable[..., Array]]] = [
    (2, lambda a, b: a + b),
    (3, lambda a, b, c: a * b + c),
    (3, lambda a, b, c: (a - c * a) + c * b),  # exact at a chance of 0 or 1, however large a is
    (5, partial(_emax, "normal")),
    (5, partial(_emax, "logit")),
    (2, lambda a, b: ndtr(b - a)),
    (2, lambda a, b: jax.nn.sigmoid(b - a)),
    (2, lambda a, b: _log_normal_share(b - a)),
    (2, lambda a, b: log_choice_probability(b - a, "logit")),
]


def _log_normal_share(z: Array) -> Array:
    return log_choice_probability(jnp.clip(z, -1e5, 40.0))  # far beyond, its derivatives overflow


def _each_kind(program: Program, step: Any) -> Iterator[tuple[Array, Callable[..., Array], Array]]:
    """One step's rows of each kind, their formula, and their operands' rows [operands, rows].

    A step takes every kind, since a branch would make a GPU wait for the host.
    """
    for line, (count, formula) in zip(step, _FORMULAS, strict=True):
        if len(line):
            ops = jnp.asarray(program.ops).at[line].get(mode="fill", fill_value=ONE)
            yield line, formula, ops[:, 1 : 1 + count].T


def _scan(
    take_step: Callable[[Array, Any], Array], rows: Array, steps: Any, reverse: bool
) -> Array:
    if not any(table.size for table in steps):
        return rows
    return lax.scan(lambda *both: (take_step(*both), None), rows, steps, reverse=reverse)[0]


def _forward(program: Program, picks: Array, inputs: Array) -> Array:
    kind, source = program.ops[:, 0, None], program.ops[:, 1]
    leaves = jnp.where(kind == Kind.CONSTANT, program.constants[source][:, None], 0.0)
    rows = jnp.where(kind == Kind.INPUT, inputs[source], leaves)

    def advance(rows: Array, step: Any) -> Array:
        found = [(line, f(*rows[sources])) for line, f, sources in _each_kind(program, step)]
        places, values = map(jnp.concatenate, zip(*found, strict=True))
        return rows.at[places].set(values, mode="drop", unique_indices=True)

    rows = _scan(advance, rows, program.early, False)
    picked = jnp.take_along_axis(rows, picks, axis=0)
    rows = rows.at[program.pick_rows].set(picked, unique_indices=True)
    return _scan(advance, rows, program.late, False)


def _adjoint(program: Program, picks: Array, inputs: Array, rows: Array, seeds: Array) -> Array:
    """By hand, since JAX's own reverse pass would make a copy of all the rows for each step."""

    def retreat(adjoints: Array, step: Any) -> Array:
        found: list[tuple[Array, Array]] = []
        for line, formula, sources in _each_kind(program, step):
            weights = adjoints.at[line].get(mode="fill", fill_value=0.0)
            found += zip(sources, jax.vjp(formula, *rows[sources])[1](weights), strict=True)
        places, shares = map(jnp.concatenate, zip(*found, strict=True))
        return adjoints.at[places].add(shares)

    adjoints = jnp.zeros_like(rows).at[program.outputs].add(seeds)
    adjoints = _scan(retreat, adjoints, program.late, True)
    adjoints = adjoints.at[picks, jnp.arange(rows.shape[1])].add(adjoints[program.pick_rows])
    adjoints = _scan(retreat, adjoints, program.early, True)
    source = jnp.where(program.ops[:, 0] == Kind.INPUT, program.ops[:, 1], len(inputs))
    return jnp.zeros_like(inputs).at[source].add(adjoints, mode="drop")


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
    picks = jnp.tile(picks, times)

    def side_by_side(inputs: Array) -> Array:
        own = inputs[common:].reshape(-1, times * lanes)
        return jnp.concatenate([jnp.tile(inputs[:common], times), own])

    def at(inputs: Array) -> list[Array]:
        inputs, pull_back = jax.vjp(side_by_side, inputs)
        rows = _forward(program, picks, inputs)
        results = rows[program.outputs].reshape(-1, lanes)
        if seeds is None:
            return [results]
        gradient = _adjoint(program, picks, inputs, rows, seeds.reshape(-1, times * lanes))
        return [results, *pull_back(gradient)]

    function: Any = at
    for direction in directions:
        function = partial(lambda f, d, x: jax.jvp(f, (x,), (d,))[1], function, direction)
    return function(inputs)
