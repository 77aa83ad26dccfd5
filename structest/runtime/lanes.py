"""Many small, independent problems, solved a chunk at a time.

A lane is one such problem: one woman's Bellman equation for one type, say. Its result depends on
a few local parameters, which are cheap functions of the model's many. Derivatives are taken in
the local ones, inside the chunk, and joined to the rest by the chain rule. So nothing of a solve
is stored for a reverse pass, all scores cost one gradient, and a Hessian costs one pass for each
local parameter, however many types and covariates there are.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.extend.core import jaxpr_as_fun

from structest.runtime.devices import memory_budget

Local = dict[str, Array]
_Orders = tuple[tuple[str, ...], ...]
_FEWEST_LANES, _FORWARD_LANES = 8, 32
_MANY_OUTPUTS = 4  # for each parameter; with more, the chain rule is a product of matrices

forward_over_reverse = jax.make_user_context(False)
"""Set while tracing a function whose one use is a Hessian, as the forward slope of a gradient."""


class Kernel:
    """The work on one chunk, with lanes on the last axis. Subclasses are frozen dataclasses."""

    lanes_per_row = 1
    """How many neighbouring lanes are sure to read one row of the tables."""

    cpu_width = 64
    """Lanes in a chunk on a CPU: enough to fill the vector units, few enough to stay in cache."""

    native_rows = 1024
    """Rows in a chunk of the `native` work, which bounds the memory that their data take."""

    forward = False
    """Whether to take slopes beside the value in one forward pass, which stores nothing."""

    column_lanes = _FEWEST_LANES
    """A narrower chunk takes several columns of its slopes at a time, up to so many lanes."""

    many_outputs = False
    """Whether a Hessian should be taken of their weighted sum, and not of each."""

    def bytes_per_lane(self) -> int:
        return 2**15

    def value(self, local: Local, rows: Array, tables: Any) -> Array:
        """The result, [lanes] or [outputs, lanes]. `rows` says what each lane reads of `tables`."""
        raise NotImplementedError

    def native(self, local: Local, tables: Any) -> Callable[..., Array] | None:
        """A faster way to the result and its derivatives, if there is one.

        It is called as `f(wrt, local, rows, tables)` on any number of lanes, where `wrt` holds the
        names for each order of derivative. Each adds a first axis, as in `with_slopes`.
        """
        return None


class Parts(NamedTuple):
    """Lanes that take the parameters of their owners, and whose results are summed for each."""

    rows: Array
    owners: Array


class Moving(dict[str, Any]):
    """Arrays among the tables that move with the parameters, as a path of prices does."""


jax.tree_util.register_pytree_node(
    Moving, lambda own: ((dict(own),), None), lambda _, parts: Moving(*parts)
)


def _moves(tables: Any) -> bool:
    return Moving in map(type, jax.tree.leaves(tables, lambda part: isinstance(part, Moving)))


def over_lanes(kernel: Kernel, local: Local, rows: Array | Parts, tables: Any) -> Array:
    """The kernel's result for every lane. A lane whose row is negative is skipped and gives 0."""
    if _moves(tables):  # too many numbers for a slope in each, so JAX differentiates the whole
        return _derivatives(kernel, (), local, rows, tables)
    if kernel.many_outputs and not kernel.forward and forward_over_reverse.value:
        return _to_second_order(kernel, local, rows, lax.stop_gradient(tables))
    return _value(kernel, local, rows, lax.stop_gradient(tables))


@dataclass(frozen=True)
class _Weighted(Kernel):
    """The sum of another's outputs, each with a weight in each lane."""

    kernel: Kernel

    @property
    def column_lanes(self) -> int:  # type: ignore[override]
        return self.kernel.column_lanes

    def bytes_per_lane(self) -> int:
        return self.kernel.bytes_per_lane()

    def value(self, local: Local, rows: Array, tables: Any) -> Array:
        own_rows, weights, own_tables = tables
        found, weights = self.kernel.value(local, own_rows[rows], own_tables), weights[:, rows]
        return (jnp.where(weights != 0, found, 0.0) * weights).sum(axis=0)


def weighted_slopes(
    kernel: Kernel, names: tuple[str, ...], local: Local, rows: Array, weights: Array, tables: Any
) -> Array:
    """[names, lanes]: the slopes of the outputs' sum, with fixed `weights` [outputs, lanes]."""
    lanes, given = jnp.where(rows >= 0, np.arange(len(rows)), -1), (rows, weights, tables)
    return with_slopes(_Weighted(kernel), names, local, lanes, lax.stop_gradient(given))[1:]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _to_second_order(kernel: Kernel, local: Local, rows: Array, tables: Any) -> Array:
    """`_value`, whose curvature takes one pass for each parameter, and not one for each pair."""
    return _value(kernel, local, rows, tables)


def _linearised(kernel: Kernel, *given: Any) -> tuple[Array, Any]:
    local, rows, tables = custom_vjp_primal_tree_values(given)
    names = tuple(sorted(name for name, x in given[0].items() if x.perturbed))
    fixed = lax.stop_gradient(local)
    both = _derivatives(kernel, (names,), fixed, rows, tables)
    steps = {name: local[name] - fixed[name] for name in names}
    return both[0] + _chain(both[1:], steps), (both[1:], steps, local, rows, tables)


def _pulled_back(kernel: Kernel, kept: Any, weights: Array) -> tuple[Any, None, None]:
    """Its slope in the weights is the first derivatives, and in the parameters the second."""
    slopes, steps, local, rows, tables = kept
    bent = weighted_slopes(kernel, tuple(steps), local, rows, weights, tables)
    found = jnp.einsum("pol,ol->pl", slopes, weights) + (bent - lax.stop_gradient(bent))
    return dict.fromkeys(local) | by_name(steps, found), None, None


_to_second_order.defvjp(_linearised, _pulled_back, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(kernel: Kernel, local: Local, rows: Any, tables: Any) -> Array:
    return _derivatives(kernel, (), local, rows, tables)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_slopes(
    kernel: Kernel, names: tuple[str, ...], local: Local, rows: Array, tables: Any
) -> Array:
    """The result, and after it on the first axis its slope in each of `names`."""
    if not names:
        return _derivatives(kernel, (), local, rows, tables)[None]
    return _derivatives(kernel, (names,), local, rows, tables)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_curvature(kernel: Kernel, wrt: _Orders, local: Local, rows: Array, tables: Any) -> Array:
    return _derivatives(kernel, wrt, local, rows, tables)


def _derivatives(
    kernel: Kernel, wrt: _Orders, local: Local, rows: Any, tables: Any, traced: bool = False
) -> Array:
    if isinstance(rows, Parts):  # summed here, before the chain rule multiplies their number
        own = _taken(local, rows.owners)
        parts = jnp.moveaxis(_derivatives(kernel, wrt, own, rows.rows, tables, traced), -1, 0)
        owners = len(next(iter(local.values())))
        return jnp.moveaxis(jax.ops.segment_sum(parts, rows.owners, owners), 0, -1)
    if _moves(tables):
        return jnp.where(
            rows >= 0, kernel.value(local, jnp.where(rows >= 0, rows, rows.max()), tables), 0
        )
    if traced or (native := kernel.native(local, tables)) is None:
        return _traced_derivatives(kernel, wrt, local, rows, tables)
    work, width = partial(native, wrt), kernel.native_rows * kernel.lanes_per_row
    if len(rows) > width:
        return _in_chunks(work, width, local, rows, tables)
    return jnp.where(rows >= 0, work(local, rows, tables), 0)


def _traced_derivatives(
    kernel: Kernel, wrt: _Orders, local: Local, rows: Array, tables: Any
) -> Array:
    def work(local: Local, own: Array, tables: Any) -> Array:
        # Skipped lanes repeat a real one, so that they stay finite and add no work.
        chunk = local, jnp.where(own >= 0, own, jnp.maximum(own.max(), 0)), tables
        if not wrt:
            return kernel.value(*chunk)
        slopes = partial(_chunk_slopes, kernel, wrt[0])
        columns = _in_one_pass if kernel.forward else partial(_with_columns, kernel)
        return columns(*_as_function_of(slopes, wrt[1], *chunk)) if wrt[1:] else slopes(*chunk)

    lanes = len(rows)
    usual = kernel.cpu_width if jax.default_backend() == "cpu" else lanes
    width = max(min(usual, lanes, memory_budget() // kernel.bytes_per_lane()), 1)
    if width < min(usual, lanes):  # a power of two, so that a batch needs no padding
        width = 1 << (width.bit_length() - 1)
    return _in_chunks(work, width, local, rows, tables)


def _chunk_slopes(
    kernel: Kernel, names: tuple[str, ...], local: Local, rows: Array, tables: Any
) -> Array:
    """In reverse, unless there are more outputs than parameters."""
    function, point = _as_function_of(kernel.value, names, local, rows, tables)
    if kernel.forward:
        return _in_one_pass(function, point)
    outputs = jax.eval_shape(function, point).shape[:-1]
    if outputs > (len(names),):
        return _with_columns(kernel, function, point)
    value, pull_back = jax.vjp(function, point)
    if outputs:
        slopes = _for_each_row(lambda seed: pull_back(seed)[0], value).swapaxes(0, 1)
    else:
        (slopes,) = pull_back(jnp.ones_like(value))
    return jnp.concatenate([value[None], slopes])


def _as_function_of(
    work: Any, names: tuple[str, ...], local: Local, rows: Array, tables: Any
) -> tuple[Any, Array]:
    """The work as a function of these parameters, stacked, which is traced only once."""
    function = jax.jit(lambda x: work(local | by_name(names, x), rows, tables))
    return function, _stacked(local, names)


def _with_columns(kernel: Kernel, function: Any, point: Array) -> Array:
    value, push = jax.linearize(function, point)
    room = memory_budget() // kernel.bytes_per_lane()
    if jax.default_backend() == "cpu":
        room = min(kernel.column_lanes, room)
    return jnp.concatenate([value[None], _for_each_row(push, point, room)])


def _in_one_pass(function: Any, point: Array) -> Array:
    def slope_or_value(step: Array) -> Array:
        value, slope = jax.jvp(function, (point,), (step,))
        return jnp.where(step.any(), slope, value)

    return _for_each_row(slope_or_value, point, _FORWARD_LANES, zeros_first=True)


def _for_each_row(
    linear: Any, example: Array, room: int = _FEWEST_LANES, zeros_first: bool = False
) -> Array:
    """A linear map of each array that is 1 in one row. A narrow chunk takes several at a time."""
    count, lanes = example.shape
    wanted = count + zeros_first
    rounds = -(-wanted // max(room // lanes, 1))
    width = -(-wanted // rounds)
    if zeros_first and rounds > 1:  # one of a few, so that programs share their compiled parts
        width = min(width + -width % _FEWEST_LANES, max(room // lanes, 1))
    units = jnp.eye(rounds * width, count, -zeros_first)[..., None] * jnp.ones(lanes)
    if len(units) == rounds:
        return lax.map(linear, units)
    found = lax.map(jax.vmap(linear), units.reshape(rounds, -1, count, lanes))
    return found.reshape(-1, *found.shape[2:])[:wanted]


def _stacked(local: Local, names: Iterable[str]) -> Array:
    # One array rather than many keeps the compiled program short.
    return jnp.stack([local[name] for name in names])


def by_name(names: Iterable[str], rows: Array) -> Local:
    """In one operation, where a loop over the rows would trace several for each."""
    return dict(zip(names, jnp.unstack(rows), strict=True))


def _moving(tangents: Local) -> tuple[str, ...]:
    return tuple(name for name, tangent in tangents.items() if type(tangent) is not SymbolicZero)


def _chain(slopes: Array, tangents: Local) -> Array:
    steps = _stacked(tangents, _moving(tangents))
    if slopes.size > _MANY_OUTPUTS * len(steps) * steps.size:
        return jnp.einsum("p...l,pl->...l", slopes, steps)
    return (slopes * jnp.expand_dims(steps, range(1, slopes.ndim - 1))).sum(axis=0)


def _first_derivative(kernel: Kernel, primals: Any, tangents: Any) -> tuple[Array, Array]:
    both = with_slopes(kernel, _moving(tangents[0]), *primals)
    return both[0], _chain(both[1:], tangents[0])


def _second_derivative(kernel: Kernel, names: tuple[str, ...], primals: Any, tangents: Any) -> Any:
    both = _with_curvature(kernel, (names, _moving(tangents[0])), *primals)
    return both[0], _chain(both[1:], tangents[0])


@_with_curvature.defjvp
def _third_derivative(kernel: Kernel, wrt: _Orders, primals: Any, tangents: Any) -> Any:
    local, rows, tables = primals
    work = partial(_derivatives, kernel, wrt, rows=rows, tables=tables, traced=True)
    return jax.jvp(work, (local,), tangents[:1])


_value.defjvp(_first_derivative, symbolic_zeros=True)
with_slopes.defjvp(_second_derivative, symbolic_zeros=True)


def _taken(local: Local, lanes: Array) -> Local:
    """In one look-up, since each is compiled by itself."""
    return by_name(local, _stacked(local, local)[:, lanes])


def _in_chunks(work: Any, width: int, local: Local, rows: Array, tables: Any) -> Array:
    lanes = len(rows)

    def chunked(values: Array, **padding: Any) -> Array:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -lanes % width)], **padding)
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], -1, width), -2, 0)

    inputs, rows = chunked(_stacked(local, local), mode="edge"), chunked(rows, constant_values=-1)

    def solve(chunk: Array) -> Array:
        result = work(by_name(local, inputs[chunk]), rows[chunk], tables)
        return jnp.where(rows[chunk] >= 0, result, 0)

    if len(rows) == 1 and jax.default_backend() != "cpu":  # a branch would consult the host
        return solve(jnp.zeros((), int))
    traced = jax.make_jaxpr(solve)(jnp.zeros((), int))  # once, for both its shape and the loop
    run, blank = jaxpr_as_fun(traced), lambda _: [jnp.zeros(traced.out_avals[0].shape)]
    (results,) = lax.map(
        lambda chunk: lax.cond(rows[chunk].max() >= 0, run, blank, chunk), jnp.arange(len(rows))
    )
    results = jnp.moveaxis(results, 0, -2)
    return results.reshape(*results.shape[:-2], -1)[..., :lanes]
