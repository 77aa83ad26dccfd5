"""Many small, independent problems, solved a chunk at a time.

A lane is one such problem: one woman's Bellman equation for one type, say. Its result depends on
a few local parameters, which are cheap functions of the model's many. Derivatives are taken in
the local ones, inside the chunk, and joined to the rest by the chain rule. So nothing of a solve
is stored for a reverse pass, all scores cost one gradient, and a Hessian costs one pass for each
local parameter, however many types and covariates there are.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from structest.runtime.devices import memory_budget

Local = dict[str, Array]


class Kernel:
    """The work on one chunk, with lanes on the last axis. Subclasses are frozen dataclasses.

    `rows` says which row of `tables` each lane reads. `scratch` is passed from chunk to chunk, so
    that large work arrays are set up once.
    """

    cpu_width = 64
    """Lanes in a chunk on a CPU: enough to fill the vector units, few enough to stay in cache."""

    def bytes_per_lane(self) -> int:
        return 2**15

    def scratch(self, width: int) -> Any:
        return ()

    def value(self, local: Local, rows: Array, tables: Any, scratch: Any) -> tuple[Array, Any]:
        """The result, shaped [lanes] or [outputs, lanes]."""
        raise NotImplementedError

    def value_and_slopes(
        self, moving: Local, still: Local, rows: Array, tables: Any, scratch: Any
    ) -> tuple[tuple[Array, Local], Any]:
        """The result, and its derivative in each of the moving parameters, of the same shape."""
        function = jax.jit(lambda moving: self.value(moving | still, rows, tables, scratch))
        outputs = jax.eval_shape(function, moving)[0].shape[:-1]
        if outputs > (len(moving),):
            value, push, after = jax.linearize(function, moving, has_aux=True)
            directions = jnp.eye(len(moving))[..., None] * jnp.ones(len(rows))
            slopes = lax.map(lambda row: push(dict(zip(moving, row, strict=True))), directions)
            return (value, dict(zip(moving, slopes, strict=True))), after
        value, pull_back, after = jax.vjp(function, moving, has_aux=True)
        if not outputs:
            return (value, pull_back(jnp.ones_like(value))[0]), after
        seeds = jnp.eye(len(value))[..., None] * jnp.ones(len(rows))
        return (value, lax.map(lambda seed: pull_back(seed)[0], seeds)), after


def over_lanes(kernel: Kernel, local: Local, rows: Array, tables: Any) -> Array:
    """The kernel's result for every lane. A lane whose row is negative is skipped and gives 0."""
    return _value(kernel, local, rows, lax.stop_gradient(tables))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(kernel: Kernel, local: Local, rows: Array, tables: Any) -> Array:
    def work(values: Array, *rest: Any) -> tuple[Array, Any]:
        return kernel.value(dict(zip(local, values, strict=True)), *rest)

    return _in_chunks(kernel, work, _stacked(local, local), rows, tables)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_slopes(
    kernel: Kernel, names: tuple[str, ...], local: Local, rows: Array, tables: Any
) -> Array:
    """The result, and after it on the first axis its slope in each of `names`."""
    return _slopes_of(kernel, names, _stacked(local, local), tuple(local), rows, tables)


def _slopes_of(
    kernel: Kernel,
    names: tuple[str, ...],
    inputs: Any,
    order: tuple[str, ...],
    rows: Array,
    tables: Any,
) -> Array:
    def work(values: Any, *rest: Any) -> tuple[Array, Any]:
        still = dict(
            zip(order, (row for part in jax.tree.leaves(values) for row in part), strict=True)
        )
        moving = {name: still.pop(name) for name in names}
        (value, slopes), scratch = kernel.value_and_slopes(moving, still, *rest)
        return jnp.stack([value, *(slopes[name] for name in names)]), scratch

    return _in_chunks(kernel, work, inputs, rows, tables)


def _stacked(local: Local, names: Iterable[str]) -> Array:
    # One array rather than many keeps the compiled program short.
    return jnp.stack([local[name] for name in names])


def _moving(tangents: Local) -> tuple[str, ...]:
    return tuple(name for name, tangent in tangents.items() if type(tangent) is not SymbolicZero)


def _chain(slopes: Array, tangents: Local) -> Array:
    steps = _stacked(tangents, _moving(tangents))
    return (slopes * jnp.expand_dims(steps, range(1, slopes.ndim - 1))).sum(axis=0)


def _first_derivative(kernel: Kernel, primals: Any, tangents: Any) -> tuple[Array, Array]:
    both = _with_slopes(kernel, _moving(tangents[0]), *primals)
    return both[0], _chain(both[1:], tangents[0])


def _second_derivative(kernel: Kernel, names: tuple[str, ...], primals: Any, tangents: Any) -> Any:
    local, rows, tables = primals
    along = _moving(tangents[0])
    others = tuple(name for name in local if name not in along)
    point, held = _stacked(local, along), [_stacked(local, others)] if others else []

    def column(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda point: _slopes_of(kernel, names, [point, *held], along + others, rows, tables),
            (point,),
            (jnp.broadcast_to(direction[:, None], point.shape),),
        )

    results, columns = lax.map(column, jnp.eye(len(along)))
    return results[0], _chain(columns, tangents[0])


_value.defjvp(_first_derivative, symbolic_zeros=True)
_with_slopes.defjvp(_second_derivative, symbolic_zeros=True)


def _in_chunks(kernel: Kernel, work: Any, inputs: Any, rows: Array, tables: Any) -> Array:
    lanes = len(rows)
    usual = kernel.cpu_width if jax.default_backend() == "cpu" else lanes
    width = max(min(usual, lanes, memory_budget() // kernel.bytes_per_lane()), 1)

    def chunked(values: Array, **padding: Any) -> Array:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -lanes % width)], **padding)
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], -1, width), -2, 0)

    inputs = jax.tree.map(partial(chunked, mode="edge"), inputs)
    rows = chunked(rows, constant_values=-1)

    @jax.jit
    def solve(chunk: Array, scratch: Any) -> tuple[Array, Any]:
        own_inputs, own = jax.tree.map(lambda values: values[chunk], (inputs, rows))
        # Skipped lanes repeat a real one, so that they stay finite and add no work.
        filled = jnp.where(own >= 0, own, jnp.maximum(own.max(), 0))
        result, scratch = work(own_inputs, filled, tables, scratch)
        return jnp.where(own >= 0, result, 0), scratch

    def one_chunk(chunk: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        result, scratch = solve(chunk, carry[1])
        return carry[0].at[chunk].set(result), scratch

    needed = jnp.max((rows.max(axis=1) >= 0) * (np.arange(len(rows)) + 1))
    scratch = kernel.scratch(width)
    results = jnp.zeros((len(rows), *jax.eval_shape(solve, needed, scratch)[0].shape))
    results = jnp.moveaxis(lax.fori_loop(0, needed, one_chunk, (results, scratch))[0], 0, -2)
    return results.reshape(*results.shape[:-2], -1)[..., :lanes]
