"""The likelihood of rows whose solutions are shared, with the filter in the kernel.

A unit's filter is a small program of the log-probabilities that her rows read. Her scores are its
slopes in those, times theirs in her parameters. For the Hessian the same filter runs with the
log-probabilities expanded to first order, and their own curvature is added, weighted by the slopes.
So the result has its first two derivatives, taken in reverse first, and no more.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import custom_vjp_primal_tree_values
from jaxtyping import Float

from structest.dynamic.fitting.panel import Layout, Panel, Sharing
from structest.dynamic.fitting.passes import loglik_of_unit, over_units
from structest.dynamic.settings import CHOICES
from structest.engine.fusion.lane_program import FusedKernel
from structest.engine.kernel import solver_name
from structest.runtime.lanes import Kernel, Local, by_name, weighted_slopes, with_slopes


@dataclass(frozen=True)
class _Rows(FusedKernel):
    """A unit's rows. The parameters with these `names` are the log-probabilities that they read."""

    layout: Layout
    names: tuple[str, ...]

    native_rows = 256

    def logs(self, values: Array, lane: Array, tables: Any) -> tuple[Array, Array]:
        return lane, values.reshape(*tables[0].sharing.slot.shape[1:], -1)

    def value(self, local: Local, rows: Array, tables: tuple[Panel, Any]) -> Array:
        def of_lane(values: Array, own: Local, lane: Array) -> Array:
            who, logs = self.logs(values, lane, tables)
            return loglik_of_unit(self.layout, tables[0], who, own, logs[None])

        own = {name: x[:, None] for name, x in local.items() if name not in self.names}
        values = jnp.stack([local[name] for name in self.names], axis=1)
        return jax.vmap(of_lane)(values, own, rows).ravel()


@dataclass(frozen=True)
class _ExpandedRows(_Rows):
    """Here a row is a unit and a type, and `names` are steps in the solver's parameters."""

    def logs(self, values: Array, lane: Array, tables: Any) -> tuple[Array, Array]:
        panel, table = tables
        who, kind = jnp.divmod(lane, len(table))
        own = table[kind, panel.sharing.slot[who]]
        return who, own[..., 0] + (own[..., 1:] * values).sum(axis=-1)


class _Task(NamedTuple):
    """The parameters that move, among those that the solver reads and the filter's own."""

    layout: Layout
    states: Kernel
    of_solver: tuple[str, ...]
    of_filter: tuple[str, ...]
    solver: str


class _Point(NamedTuple):
    """The parameters [units, types], and the table [types, slots, choices, 1 + moving]."""

    solver: Local
    own: Local
    panel: Panel
    table: Any = None

    @property
    def types(self) -> int:
        return next(iter(self.solver.values())).shape[1]

    def shared_lanes(self) -> tuple[Local, Array]:
        unit, stacked = self.panel.sharing.unit, jnp.stack(list(self.solver.values()))
        needed = (unit >= 0) & self.panel.counted[CHOICES].any()
        own = stacked[:, jnp.maximum(unit, 0)].reshape(len(stacked), -1)
        rows = jnp.where(needed, np.arange(len(unit)), -1).repeat(self.types)
        return by_name(self.solver, own), rows

    def filtered(self, kernel: _Rows, values: Array, names: tuple[str, ...]) -> Array:
        """[1 + names, lanes]: the kernel's result and its slopes."""
        counted, slot = self.panel.counted[CHOICES].repeat(self.types), self.panel.sharing.slot
        rows = jnp.where(counted, np.arange(len(counted)) // kernel.lanes_per_row, -1)
        local = {name: x.ravel() for name, x in self.own.items()}
        local |= by_name(kernel.names, values)
        panel = self.panel._replace(sharing=Sharing(None, None, None, slot), solvers=None)
        table = self.table if isinstance(kernel, _ExpandedRows) else None
        return with_slopes(kernel, names, local, rows, (panel, table))


@partial(jax.jit, static_argnums=0)  # so that the scores' trace serves the Hessian
def _solved(task: _Task, point: _Point) -> _Point:
    found = with_slopes(task.states, task.of_solver, *point.shared_lanes(), point.panel).T
    lanes, width = point.panel.sharing.keys.shape
    found = found.reshape(lanes, point.types, width, -1, found.shape[-1]).swapaxes(0, 1)
    return point._replace(table=found.reshape(point.types, lanes * width, *found.shape[3:]))


@partial(jax.jit, static_argnums=0)
def _first_order(task: _Task, point: _Point) -> tuple[Array, Array]:
    """The result and its slopes [1 + moving, lanes], and those in the log-probabilities."""
    slot, table, first = point.panel.sharing.slot, point.table, 1 + len(task.of_filter)
    logs = table[..., 0][:, slot].swapaxes(0, 1).reshape(len(slot) * point.types, -1).T
    names = tuple(f"log {k}" for k in range(len(logs)))
    kernel = _Rows(task.layout, names, lanes_per_row=point.types)
    found = point.filtered(kernel, logs, (*task.of_filter, *names))
    in_logs = found[first:].T.reshape(len(slot), point.types, -1)

    def chained(who: Array) -> Array:
        slopes = table[:, slot[who]].reshape(*in_logs.shape[1:], -1)
        return (in_logs[who, :, :, None] * slopes).sum(axis=1)

    in_solver = over_units(chained, point.panel).reshape(found.shape[1], -1)
    return jnp.concatenate([found[:first], in_solver.T[1:]]), in_logs


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def expanded_loglik(
    layout: Layout, states: Kernel, solver: Local, own: Local, panel: Panel
) -> Float[Array, "lanes"]:
    """For each unit and type. `states` solves the shared lanes.

    The parameters [units, types] that it reads are in `solver`, and the filter's `own` are apart.
    """
    task = _Task(layout, states, (), (), solver_name())
    return _first_order(task, _solved(task, _Point(solver, own, panel)))[0][0]


def _linearised(layout: Layout, states: Kernel, *given: Any) -> tuple[Array, Any]:
    point = _Point(*custom_vjp_primal_tree_values(given))
    names = [tuple(n for n, x in sorted(part.items()) if x.perturbed) for part in given[:2]]
    task = _Task(layout, states, names[0], names[1], solver_name())
    moving = [point.own[n] for n in task.of_filter] + [point.solver[n] for n in task.of_solver]
    point = _solved(task, lax.stop_gradient(point))
    both, in_logs = _with_curvature(task, jnp.stack(moving).reshape(len(moving), -1), point)
    kept = jax.tree_util.Partial(partial(_gradient, task))
    return both[0], (kept, both[1:], moving[len(task.of_filter) :], in_logs, point)


def _gradient(
    task: _Task, weights: Array, slopes: Array, moving: list[Array], in_logs: Array, point: _Point
) -> tuple[Any, Any, None]:
    found, first = (slopes * weights).reshape(len(slopes), -1, point.types), len(task.of_filter)
    of_solver = found[first:]
    if moving:
        given = lax.stop_gradient((weights.reshape(-1, point.types, 1), in_logs))
        of_solver += _left_out(task, jnp.stack(moving), *given, point)
    return (
        dict.fromkeys(point.solver) | by_name(task.of_solver, of_solver),
        dict.fromkeys(point.own) | by_name(task.of_filter, found[:first]),
        None,
    )


expanded_loglik.defvjp(
    _linearised, lambda _, __, kept, weights: kept[0](weights, *kept[1:]), symbolic_zeros=True
)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_curvature(task: _Task, moving: Array, point: _Point) -> tuple[Array, Array]:
    """`_first_order`, whose slopes change as if the log-probabilities were linear."""
    return _first_order(task, point)


@_with_curvature.defjvp
def _curvature(task: _Task, primals: Any, tangents: Any) -> Any:
    (moving, point), first = primals, len(task.of_filter)
    names = tuple(f"step in {name}" for name in task.of_solver)

    def slopes(x: Array) -> Array:
        own = point.own | by_name(task.of_filter, x[:first])
        steps = jnp.concatenate([x[first:] - moving[first:], jnp.zeros((not names, x.shape[1]))])
        kernel = _ExpandedRows(task.layout, names or ("no step",))
        return point._replace(own=own).filtered(kernel, steps, (*task.of_filter, *names))

    both, in_logs = _first_order(task, point)
    return (both, in_logs), (jax.jvp(slopes, (moving,), tangents[:1])[1], jnp.zeros_like(in_logs))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _left_out(task: _Task, moving: Array, weights: Array, in_logs: Array, point: _Point) -> Array:
    """The gradient of what the expansion leaves out, which is zero but has a slope."""
    return jnp.zeros_like(moving)


@_left_out.defjvp
def _own_curvature(task: _Task, primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving, weights, in_logs, point = primals
    (types, slots, choices, _), (unit, _, _, slot) = point.table.shape, point.panel.sharing
    weighted = jnp.where(weights != 0, weights * in_logs, 0.0).reshape(
        len(slot), types, -1, choices
    )
    weighted = weighted.swapaxes(1, 2).reshape(slot.size, types, choices)
    summed = jax.ops.segment_sum(weighted, slot.ravel(), slots)
    summed = summed.reshape(len(unit), -1, types, choices).swapaxes(1, 2)
    local, rows = point.shared_lanes()

    def gradient(x: Array) -> Array:
        own = local | by_name(task.of_solver, x.reshape(len(x), -1))
        given = rows, summed.reshape(len(rows), -1).T, point.panel
        return weighted_slopes(task.states, task.of_solver, own, *given).reshape(x.shape)

    who, blank = jnp.maximum(unit, 0), jnp.zeros_like(moving)
    change = jax.jvp(gradient, (moving[:, who],), (tangents[0][:, who],))[1]
    return blank, blank.at[:, who].add(change)
