"""Many small, independent problems, solved a chunk at a time on every device.

A lane is one such problem: one woman's Bellman equation for one type, say. Its result depends on
a few local parameters, which are cheap functions of the model's many. Derivatives are taken in
the local ones, inside the chunk, and joined to the rest by the chain rule. So nothing of a solve
is stored for a reverse pass, all scores cost one gradient, and a Hessian costs one pass for each
local parameter, however many types and covariates there are.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh, PartitionSpec

from structest.core.devices import memory_budget

Local = dict[str, Array]


class Kernel:
    """The work on one chunk, with lanes on the last axis. Subclasses are frozen dataclasses.

    `rows` says which row of `tables` each lane reads. `scratch` is passed from chunk to chunk, so
    that large work arrays are set up once.
    """

    cpu_width = 256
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
    return _in_chunks(kernel, kernel.value, (local,), rows, tables)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _value_and_slopes(
    kernel: Kernel, names: tuple[str, ...], local: Local, rows: Array, tables: Any
) -> tuple[Array, Local]:
    moving = {name: local[name] for name in names}
    still = {name: value for name, value in local.items() if name not in names}
    return _in_chunks(kernel, kernel.value_and_slopes, (moving, still), rows, tables)


def _moving(tangents: Local) -> tuple[str, ...]:
    return tuple(name for name, tangent in tangents.items() if type(tangent) is not SymbolicZero)


def _chain(slopes: Local, tangents: Local) -> Any:
    return sum(slope * tangents[name] for name, slope in slopes.items())


def _first_derivative(kernel: Kernel, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, slopes = _value_and_slopes(kernel, _moving(tangents[0]), *primals)
    return value, jnp.zeros_like(value) + _chain(slopes, tangents[0])


def _second_derivative(kernel: Kernel, names: tuple[str, ...], primals: Any, tangents: Any) -> Any:
    local, rows, tables = primals
    along = _moving(tangents[0])

    def slopes_at(shift: Array) -> tuple[Array, Local]:
        shifted = local | {name: local[name] + shift[k] for k, name in enumerate(along)}
        return _value_and_slopes.fun(kernel, names, shifted, rows, tables)

    origin = jnp.zeros(len(along))
    results, columns = lax.map(
        lambda direction: jax.jvp(slopes_at, (origin,), (direction,)), jnp.eye(len(along))
    )
    return jax.tree.map(lambda repeated: repeated[0], results), jax.tree.map(
        lambda column: _chain(dict(zip(along, column, strict=True)), tangents[0]), columns
    )


_value.defjvp(_first_derivative, symbolic_zeros=True)
_value_and_slopes.defjvp(_second_derivative, symbolic_zeros=True)


def _in_chunks(kernel: Kernel, work: Any, inputs: Any, rows: Array, tables: Any) -> Any:
    lanes, devices = len(rows), jax.local_devices()
    width = max(memory_budget() // kernel.bytes_per_lane(), 1)
    if devices[0].platform == "cpu":
        width = min(width, kernel.cpu_width)
    width = min(width, -(-lanes // len(devices)) if width > kernel.cpu_width else lanes)
    devices = devices[: -(-lanes // width)]
    spare = -lanes % (width * len(devices))

    def deal(values: Array, **padding: Any) -> Array:
        # Chunks go round the devices in turn, because neighbours cost about the same.
        return jnp.pad(values, (0, spare), **padding).reshape(-1, len(devices), width)

    def on_one_device(inputs: Any, rows: Array, tables: Any) -> Any:
        def one_chunk(scratch: Any, chunk: Any) -> tuple[Any, Any]:
            inputs, rows = jax.tree.map(lambda values: values[0], chunk)
            # Skipped lanes repeat a real one, so that they stay finite and add no work.
            filled = jnp.where(rows >= 0, rows, rows.max())
            solve = jax.jit(lambda scratch: work(*inputs, filled, tables, scratch))
            shapes = jax.eval_shape(solve, scratch)[0]
            result, scratch = lax.cond(
                rows.max() >= 0,
                solve,
                lambda scratch: (jax.tree.map(jnp.zeros_like, shapes), scratch),
                scratch,
            )
            return scratch, jax.tree.map(lambda values: jnp.where(rows >= 0, values, 0), result)

        results = lax.scan(one_chunk, kernel.scratch(width), (inputs, rows))[1]
        leaves, structure = jax.tree.flatten(results)
        together = jnp.stack(leaves)
        everyone = lax.all_gather(together, "devices") if len(devices) > 1 else together[None]
        in_order = jnp.moveaxis(everyone, (0, 2), (-2, -3))
        return structure.unflatten(in_order.reshape(*in_order.shape[:-3], -1)[..., :lanes])

    run: Any = on_one_device
    if len(devices) > 1:
        dealt = PartitionSpec(None, "devices")
        run = jax.shard_map(
            on_one_device,
            mesh=Mesh(np.array(devices), ("devices",)),
            in_specs=(dealt, dealt, PartitionSpec()),
            out_specs=PartitionSpec(),
            check_vma=False,
        )
    return run(
        jax.tree.map(partial(deal, mode="edge"), inputs), deal(rows, constant_values=-1), tables
    )
