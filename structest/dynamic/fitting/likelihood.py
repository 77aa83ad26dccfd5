"""The parts of the likelihood for each unit and type: her rows, and the measures."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.blocks.mixtures import mixture_loglik
from structest.core.dataset import Dataset
from structest.core.errors import DataError
from structest.core.parameters import Params
from structest.dynamic.declaration import CHANCE, Declaration, Inputs
from structest.dynamic.facts import Facts, outlook
from structest.dynamic.fitting.expansion import expanded_loglik
from structest.dynamic.fitting.filter import filter_rows, needs_of_rows
from structest.dynamic.fitting.panel import (
    Layout,
    Panel,
    expands,
    for_programs,
    layout_of,
    why_rows_are_joined,
    width_of,
)
from structest.dynamic.fitting.passes import (
    filtered,
    local_of,
    local_of_rows,
    reads_trait,
    rows_loglik,
)
from structest.dynamic.indices import log_type_shares
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.discrete import Method, Solved, Solvers
from structest.dynamic.rows import Rows, by_row
from structest.dynamic.settings import CHOICES, DynamicSettings
from structest.dynamic.worlds import each
from structest.engine.fusion.lane_program import FusedKernel
from structest.engine.kernel import uses_kernel
from structest.engine.problem import one_number
from structest.runtime.lanes import Kernel, Local, Parts, over_lanes
from structest.runtime.programs import KeptProgram

ByType = Float[Array, "units types"]
OfUnit = Callable[[dict[str, Any], dict[str, Any]], Any]


@dataclass(frozen=True)
class _OfLayout(Kernel):
    layout: Layout

    @property
    def declaration(self) -> Declaration:
        return self.layout.graphs.declaration

    @property
    def method(self) -> Method:
        return method_of(self.declaration, self.layout.wages_alone)

    def outlook(self, local: Local, facts: Facts, who: Array, as_of: Array | None) -> Any:
        return outlook(self.declaration.model, self.layout.equations, local, facts.of(who), as_of)

    def believed(self, local: Local, facts: Facts, who: Array, as_of: Array) -> Inputs:
        def of_lane(*lane: Any) -> Inputs:
            return self.declaration.known_inputs(self.outlook(lane[0], facts, *lane[1:]), lane[2])

        return jax.vmap(of_lane, out_axes=-1)(local, who, as_of)


def _solvers(layout: Layout, panel: Panel, span: int) -> Solvers:
    if panel.solvers is not None and span == layout.span:
        return panel.solvers
    declaration = layout.graphs.declaration
    return layout.graphs.built(
        method_of(declaration).solvers, width_of(declaration.model, span, panel.sharing)
    )


@dataclass(frozen=True)
class _SpellLikelihood(_OfLayout, FusedKernel):
    """The log-likelihood of the rows of one spell."""

    @property
    def cpu_width(self) -> int:  # type: ignore[override]
        return 128 if uses_kernel() else 32  # the JAX path holds every row of every lane

    def bytes_per_lane(self) -> int:
        model = self.declaration.model
        solvers = self.layout.graphs.built(
            self.method.solvers, width_of(model, self.layout.span, None)
        )
        return self.method.bytes_per_lane(solvers)

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        declaration, span, spells = self.declaration, self.layout.span, tables.spells
        model, (who, spell) = declaration.model, jnp.divmod(rows, spells.count.shape[1])
        within = np.arange(span) < spells.count[who, spell, None]
        place = spells.first[who, spell, None] + np.arange(span + 1)
        place = jnp.minimum(place, tables.rows.choice.shape[1] - 1)
        own = jax.tree.map(lambda values: values[who[:, None], place], tables.rows)
        following, own = (
            (own.key[:, 1:], own.possible[:, 1:]),
            jax.tree.map(lambda x: x[:, :-1], own),
        )
        own = own._replace(scored=own.scored & within, continues=own.continues & within)
        solvers = _solvers(self.layout, tables, span)
        keys = declaration.known_keys(own.key if model.hidden else own.key[..., :1])
        solved = (within if model._latent else own.scored)[..., None]
        states = jnp.where(solved, jnp.searchsorted(solvers.keys, keys), -1)
        inputs = self.believed(local, tables.facts, who, spells.as_of[who, spell])
        logs = self.method.in_states(solvers, inputs, states.reshape(len(rows), -1).T)

        def total(inputs: Inputs, rows: Rows, following: Any, logs: Array) -> Array:
            blank = declaration.actual.inputs["inputs"] | inputs["inputs"]  # the trait is not read
            found = filter_rows(
                declaration, lambda _: inputs | {"inputs": blank}, rows, following, logs, keep=False
            )
            return found.terms().sum()

        logs = logs.reshape(*keys.shape[1:], -1, len(rows))
        return jax.vmap(total, (-1, 0, 0, -1))(inputs, own, following, logs)


@dataclass(frozen=True)
class _SharedStates(_OfLayout):
    """What the method finds in each of a shared lane's states."""

    size: int
    many_outputs = True

    @property
    def cpu_width(self) -> int:  # type: ignore[override]
        return self.method.cpu_width

    @property
    def column_lanes(self) -> int:  # type: ignore[override]
        return self.cpu_width if self.method.is_program else super().column_lanes

    @property
    def forward(self) -> bool:  # type: ignore[override]
        return self.method.forward

    def bytes_per_lane(self) -> int:
        return self.size

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        sharing, solvers = tables.sharing, _solvers(self.layout, tables, 0)
        inputs = self.believed(local, tables.facts, sharing.unit[rows], sharing.as_of[rows])
        states = jnp.searchsorted(solvers.keys, sharing.keys[rows].T)
        return self.method.in_states(solvers, inputs, states).reshape(-1, len(rows))


@dataclass(frozen=True)
class _OfUnits(_OfLayout, FusedKernel):
    """The numbers that a function of (params, unit) gives, for each case if it reads the trait."""

    function: OfUnit

    def of_lane(self, local: Local, who: Array, facts: Facts) -> Any:
        params, unit = self.outlook(local, facts, who, None)
        if not reads_trait(self.declaration, self.declaration.needs_of(self.function)):
            return self.function(params, unit)
        cases = self.declaration.cases(params, unit)
        return jax.vmap(lambda case: self.function(dict(params), unit | case))(cases)

    def value(self, local: Local, rows: Array, tables: Facts) -> Array:
        found = jax.vmap(self.of_lane, (0, 0, None), -1)(local, rows, tables)
        return found.reshape(-1, len(rows)) if found.ndim > 1 else found


def _over_types(
    kernel: Kernel, local: Local, rows: Array, tables: Any, owners: Any = None
) -> Array:
    """The kernel's results [..., units, types]. With `owners`, each one's rows are summed."""
    types = next(iter(local.values())).shape[1]
    lanes: Any = jnp.repeat(rows, types)
    if owners is not None:
        lanes = Parts(lanes, (owners[:, None] * types + np.arange(types)).ravel())
    found = over_lanes(kernel, {name: x.ravel() for name, x in local.items()}, lanes, tables)
    return found.reshape(*found.shape[:-1], -1, types)


def of_units(
    layout: Layout, params: Params, panel: Panel, function: OfUnit, counted: Any = True
) -> Array:
    """[units, types, ...]: a function of (params, unit), or 0 for a unit that is not `counted`."""
    declaration, count = layout.graphs.declaration, len(panel.rows.choice)
    local = local_of(layout, params, panel.facts, declaration.needs_of(function).reads, count)
    kernel = _OfUnits(layout, function, lanes_per_row=declaration.model._type_count)
    found = _over_types(kernel, local, jnp.where(counted, np.arange(count), -1), panel.facts)
    if found.ndim == 2:
        return found
    shape = jax.eval_shape(
        kernel.of_lane, {name: x[0, 0] for name, x in local.items()}, 0, panel.facts
    ).shape
    return jnp.moveaxis(found, 0, -1).reshape(*found.shape[1:], *shape)


def _shared_states(layout: Layout, panel: Panel) -> _SharedStates:
    method = method_of(layout.graphs.declaration)
    return _SharedStates(layout, method.bytes_per_lane(_solvers(layout, panel, 0)))


def solved_by_type(layout: Layout, params: Params, panel: Panel) -> Solved:
    """From the shared lanes, with the types on the first axis of the parameters and of `found`."""
    declaration, sharing = layout.graphs.declaration, panel.sharing
    model, lanes = declaration.model, len(sharing.unit)
    facts = panel.facts.of(jnp.maximum(sharing.unit, 0))
    local = local_of(layout, params, facts, declaration.needs_of_solver.reads, lanes)
    kernel = _shared_states(layout, panel)
    needed = (sharing.unit >= 0) & panel.counted[CHOICES].any()
    found = _over_types(kernel, local, jnp.where(needed, np.arange(lanes), -1), panel).T
    plain = {
        name: x[0] for name, x in local_of(layout, params, facts, model._plain_names, 1).items()
    }
    # What she does not know has no effect on her choices.
    slot = sharing.slot if model._averaged or model._correlated else sharing.slot[..., :1]
    return Solved(plain, found.reshape(len(found), sharing.keys.size, -1), slot)


def for_types(function: Callable[..., Any], solved: Solved, *by_type: Array) -> Any:
    """`function(solved, *rest)` for each type. The rest, and the results, have types second."""
    given = solved.params, solved.found, [x.swapaxes(0, 1) for x in by_type]
    found = each(lambda own: function(Solved(own[0], own[1], solved.slot), *own[2]), given)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), found)


def _log_rows(layout: Layout, params: Params, panel: Panel) -> Float[Array, "units types #cases"]:
    declaration, counted = layout.graphs.declaration, panel.counted[CHOICES]
    if layout.expanded:
        needs = declaration.needs_of_solver, needs_of_rows(declaration)
        solver, own = (local_of(layout, params, panel.facts, x.reads, len(counted)) for x in needs)
        terms = expanded_loglik(layout, _shared_states(layout, panel), solver, own, panel)
        return terms.reshape(len(counted), -1, 1)
    if not layout.span:
        method = method_of(declaration, layout.wages_alone)
        _, table, slot = solved = solved_by_type(layout, params, panel)
        if type(method) is not Method:
            logs = for_types(partial(method.log_joint, further=panel.further), solved)
            table = logs.swapaxes(0, 1).reshape(len(table), -1, logs.shape[-1])
            slot = jnp.arange(table.shape[1]).reshape(len(logs), *logs.shape[2:-1])
        terms = rows_loglik(layout, params, table, slot, panel)
        return jnp.where(counted[:, None, None], terms, 0.0)
    reads = (declaration.needs_of_solver | needs_of_rows(declaration)).reads
    order, local = panel.spells.order, local_of(layout, params, panel.facts, reads, len(counted))
    owners = jnp.maximum(order, 0) // panel.spells.count.shape[1]
    kernel = _SpellLikelihood(layout, lanes_per_row=declaration.model._type_count)
    tables = panel._replace(sharing=None, counted={}, place=None)
    return _over_types(kernel, local, jnp.where(counted[owners], order, -1), tables, owners)[
        ..., None
    ]


@dataclass(frozen=True)
class _Density:
    """A measure's function, whose result must be one number."""

    name: str
    function: OfUnit

    def __call__(self, params: dict[str, Any], unit: dict[str, Any]) -> Array:
        return one_number(f"The density of {self.name}", self.function(params, unit))


def measure_functions(model: DynamicSettings) -> dict[str, OfUnit]:
    return {name: _Density(name, measure.density) for name, measure in model.measures.items()}


@dataclass(frozen=True)
class _Chance:
    """The log-probability of the trait's value."""

    declaration: Declaration

    def __call__(self, params: dict[str, Any], unit: dict[str, Any]) -> Array:
        chance = self.declaration.cases(params, unit)[CHANCE]
        return jnp.log(jnp.where(chance > 0, chance, 1.0)) - jnp.where(chance > 0, 0.0, jnp.inf)


def log_measures(
    layout: Layout, params: Params, panel: Panel
) -> dict[str, Float[Array, "units types #cases"]]:
    """The prior over types, and each measure."""
    count, model = len(panel.rows.choice), layout.graphs.declaration.model
    found = {"log_prior": log_type_shares(layout.equations, panel.facts.regressors, params, count)}
    for name, function in measure_functions(model).items():
        found[name] = of_units(layout, params, panel, function, panel.counted[name])
    return {name: jnp.atleast_3d(x) for name, x in found.items()}


def log_cases(layout: Layout, params: Params, panel: Panel) -> Float[Array, "units types cases"]:
    return of_units(layout, params, panel, _Chance(layout.graphs.declaration))


@KeptProgram
def likelihood_parts(model: DynamicSettings, params: Params, data: Dataset) -> dict[str, ByType]:
    """The parts that read the trait are summed over it together, under its name."""
    layout, panel = layout_of(data), data.arrays
    parts = log_measures(layout, params, panel) | {CHOICES: _log_rows(layout, params, panel)}
    found = {name: x[..., 0] for name, x in parts.items() if x.shape[-1] == 1}
    if joined := [x for x in parts.values() if x.shape[-1] > 1]:
        assert model.trait
        found[model.trait.name] = mixture_loglik(sum(joined, log_cases(layout, params, panel)))
    return found


def why_not_fused(data: Dataset) -> str:
    """What keeps a likelihood that is solved unit by unit out of the kernel, if anything does."""
    layout, declaration = layout_of(data), layout_of(data).graphs.declaration
    if not (method_of(declaration).is_program and uses_kernel()):
        return ""
    if not layout.span:
        if expands(layout.graphs, len(data.arrays.sharing.unit), data.arrays.rows.key.shape):
            return ""
        return why_rows_are_joined(declaration, np.asarray(data.arrays.spells.count) > 0)
    if not layout.graphs.is_small:
        return "the graph has too many states"
    needs = declaration.needs_of_solver | needs_of_rows(declaration)
    for function in measure_functions(declaration.model).values():
        needs |= declaration.needs_of(function)
    return f"the kernel lacks {needs.lacking}" if needs.lacking else ""


@partial(KeptProgram, runs=2)
def _possible(model: DynamicSettings, params: Params, data: Dataset) -> tuple[Array, Array]:
    rows = data.arrays.rows
    logs = jnp.zeros((len(rows.key), model._type_count, rows.key.shape[1], 1, len(model.choices)))
    found = filtered(
        layout_of(data), local_of_rows(layout_of(data), params, data.arrays), data.arrays, logs
    )
    return found.available.any(axis=(1, 2)), found.reachable.any(axis=(1, 2))


def check_rows(model: DynamicSettings, start: Params, data: Dataset) -> None:
    """Refuse observed choices and moves that the model rules out at its starting values."""
    if not (model.available or model._follows_moves or model.density):
        return
    units, found = (
        data.units,
        jax.device_get((*_possible(model, start, for_programs(data)), data.arrays.rows.choice)),
    )
    available, reachable, choices = (by_row(units.of_row, x) for x in found)
    bad = np.flatnonzero(~(available & reachable))
    problems = [
        f"line {units.lines[row]}, {units.noun} {units.ids[units.of_row[row]]}: "
        + (
            f"the state on line {units.lines[row + 1]} cannot follow this one and its choice"
            if available[row]
            else f'"{model.choice_names[choices[row]]}" is not available in this state'
        )
        + ", at the starting values."
        for row in bad[:1000]
    ]
    if problems:
        raise DataError(units.source, problems, len(bad))
