"""A program in pure JAX: the reference for the kernel, and what runs on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from structest.blocks.shocks import Shocks, log_choice_probability, option_value
from structest.engine.program import Kind, Program


def _emax(shocks: Shocks, a: Array, b: Array, c: Array, d: Array, e: Array) -> Array:
    # Starting from the better choice keeps its digits when the other is prohibitive. Like the
    # kernel, this gives NaN if a utility is not finite.
    a, b = a + c * d, b + c * e
    z = b - a
    return jnp.where(z > 0, b, a) + option_value(jnp.where(z > 0, -z, z), shocks) + 0 * z


_FORMULAS: list[Callable[..., Array]] = [
    lambda a, b, *_: a + b,
    lambda a, b, c, *_: a * b + c,
    lambda a, b, c, *_: a + c * (b - a),
    partial(_emax, "normal"),
    partial(_emax, "logit"),
    lambda a, b, *_: ndtr(b - a),
    lambda a, b, *_: jax.nn.sigmoid(b - a),
    lambda a, b, *_: _log_normal_share(b - a),
    lambda a, b, *_: log_choice_probability(b - a, "logit"),
    lambda a, b, *_: jnp.log(a + b),
]


def _log_normal_share(z: Array) -> Array:
    return log_choice_probability(jnp.minimum(z, 40.0))  # far beyond, its derivatives overflow


def _step(program: Program, rows: Array, line: Array) -> tuple[Any, list[Array], list[Array]]:
    """One line's formula, and the numbers and values of its operands."""
    # Padding repeats the line's first operation, and its results are dropped.
    kind, *sources = program.ops[jnp.where(line < len(rows), line, line[0])].T
    return partial(lax.switch, kind[0] - Kind.ADD, _FORMULAS), sources, [rows[s] for s in sources]


def _forward(program: Program, picks: Array, inputs: Array) -> Array:
    kind, source = program.ops[:, 0, None], program.ops[:, 1]
    leaves = jnp.where(kind == Kind.CONSTANT, program.constants[source][:, None], 0.0)
    rows = jnp.where(kind == Kind.INPUT, inputs[source], leaves)

    def advance(rows: Array, line: Array) -> tuple[Array, None]:
        formula, _, operands = _step(program, rows, line)
        return rows.at[line].set(formula(*operands), mode="drop"), None

    rows = lax.scan(advance, rows, program.early)[0]
    rows = rows.at[program.pick_rows].set(jnp.take_along_axis(rows, picks, axis=0))
    return lax.scan(advance, rows, program.late)[0]


def _adjoint(program: Program, picks: Array, inputs: Array, rows: Array, seeds: Array) -> Array:
    """By hand, since JAX's own reverse pass would make a copy of all the rows for each line."""

    def retreat(adjoints: Array, line: Array) -> tuple[Array, None]:
        formula, sources, operands = _step(program, rows, line)
        weights = adjoints.at[line].get(mode="fill", fill_value=0.0)
        shares = jax.vjp(formula, *operands)[1](weights)
        return adjoints.at[jnp.concatenate(sources)].add(jnp.concatenate(shares)), None

    adjoints = jnp.zeros_like(rows).at[program.outputs].add(seeds)
    adjoints = lax.scan(retreat, adjoints, program.late, reverse=True)[0]
    adjoints = adjoints.at[picks, jnp.arange(rows.shape[1])].add(adjoints[program.pick_rows])
    adjoints = lax.scan(retreat, adjoints, program.early, reverse=True)[0]
    source = jnp.where(program.ops[:, 0] == Kind.INPUT, program.ops[:, 1], len(inputs))
    return jnp.zeros_like(inputs).at[source].add(adjoints, mode="drop")


def sweep(
    program: Program, picks: Array, inputs: Array, directions: list[Array], seeds: Array | None
) -> list[Array]:
    """See `engine.sweep`."""

    def at(inputs: Array) -> list[Array]:
        rows = _forward(program, picks, inputs)
        gradient = [] if seeds is None else [_adjoint(program, picks, inputs, rows, seeds)]
        return [rows[program.outputs], *gradient]

    function: Any = at
    for direction in directions:
        function = partial(lambda f, d, x: jax.jvp(f, (x,), (d,))[1], function, direction)
    return function(inputs)
