"""A population's outcomes under a scenario, overall or in the groups that `by` names."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from structest.core.dataset import Units
from structest.core.errors import SpecificationError, check_choice
from structest.core.groups import group_names, group_units
from structest.core.parameters import Flattening, Params, is_traced
from structest.dynamic.facts import is_clock, local_parameters, require_clock
from structest.dynamic.graphs import Graphs
from structest.dynamic.indices import (
    Equation,
    Regressors,
    joint_classes,
    log_type_shares,
    with_derived,
)
from structest.dynamic.lives.cohort import Cohort
from structest.dynamic.lives.totals import SIDES, Lanes, Programs, Totals
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.packing import without_columns
from structest.dynamic.reforms import clock_at_start
from structest.dynamic.rows import padded, shared_lanes
from structest.dynamic.settings import DynamicSettings
from structest.runtime.cores import map_on_devices
from structest.runtime.lanes import over_lanes
from structest.runtime.programs import KeptProgram

TYPE, PERIOD, SINCE = "type", "period", "since_reform"
_PARTS = 8  # whatever the number of cores, so that they do not change a result
_FEWEST_LANES = 64  # for the work to go in parts
_MOST_REVERSED = 50  # sums; for more, a caller's own derivative may need far fewer passes

Shape = tuple[tuple[str, int], ...]
"""The axes of the sums, each as TYPE, PERIOD or "" for a column, with its length."""


class Grouping(NamedTuple):
    """A parsed `by`: its axes in the order asked, and each unit's cell among the columns'.

    A calendar is found by period and by what it reads at the start. `dates` [starts, periods,
    calendar] then turns the former, at the `place` of the calendar, into it.
    """

    axes: dict[str, list[Any]]
    shape: Shape
    cell: np.ndarray
    dates: Any = None
    place: int = 0

    @property
    def by_period(self) -> bool:
        return PERIOD in dict(self.shape)

    def by_calendar(self, sums: dict[str, Array], mass: Array) -> tuple[dict[str, Array], Array]:
        """As with periods, all units count in each year, unless their period is given too."""
        if self.dates is None:
            return sums, mass
        given, period = list(range(mass.ndim)), [kind for kind, _ in self.shape].index(PERIOD)
        asked = [mass.ndim if k == self.place else k for k in given[: len(self.axes)]]

        def turned(values: Array, dates: np.ndarray) -> Array:
            return jnp.einsum(values, given, dates, [self.place, period, mass.ndim], asked)

        everyone = self.dates if period in asked else np.ones(self.dates.shape) / mass.shape[period]
        return {n: turned(x, self.dates) for n, x in sums.items()}, turned(mass, everyone)


def parse_grouping(
    model: DynamicSettings, units: Units, by: str | Sequence[str] | None
) -> Grouping:
    names = [by] if isinstance(by, str) and by in units.frame else group_names(by)
    own: dict[str, tuple[str, list[Any]]] = {}
    periods, starts = list(model.periods or range(model.follow_up)), {}
    for name in names:
        if name == model.period or (name == PERIOD and name not in units.frame):
            own[name] = PERIOD, periods
        elif name == TYPE and (model.types or name not in units.frame):
            own[name] = TYPE, list(range(model._type_count))
        elif (start := _calendar_start(model, units, name)) is not None:
            starts[name] = start
        elif name.lower() not in map(str.lower, map(str, units.frame)):
            check_choice("grouping", name, [TYPE, model.period, SINCE, *units.frame.columns])
    if len(dict(own.values())) < len(own) or len(starts) > 1:
        raise SpecificationError(f'Time is in by="{by}" twice.')
    if starts:
        units = replace(
            units, frame=units.frame.assign(**{n: x[units.of_row] for n, x in starts.items()})
        )
    groups = group_units(units, [name for name in names if name not in own])
    kinds = {name: own.get(name) or ("", groups.axes[name]) for name in names}
    shape = tuple((kind, len(labels)) for kind, labels in kinds.values())
    axes = {name: labels for name, (_, labels) in kinds.items()}
    for name in starts:
        reads = np.add.outer(axes[name], np.arange(len(periods)))
        axes[name] = np.unique(reads).tolist()
        shape += ((PERIOD, len(periods)),) * (PERIOD not in dict(shape))
        dates = 1.0 * (reads[..., None] == axes[name])
        axes = {n.split("@")[0]: x for n, x in axes.items()}
        return Grouping(axes, shape, groups.cell, dates, names.index(name))
    return Grouping(axes, shape, groups.cell)


def _calendar_start(model: DynamicSettings, units: Units, name: str) -> np.ndarray | None:
    """What it reads in the model's first period, if it is a calendar or
    "since_reform@year@1990"."""
    label, calendar, origin = name.split("@") if name.count("@") == 2 else (name, name, "0")
    if name == SINCE:
        raise SpecificationError(f'by="{SINCE}" needs a scenario with `during`.')
    # With one row for each unit, any column of whole numbers would look like a calendar.
    varies = calendar not in units.frame or len(units.frame) > len(units)
    if label == SINCE or (
        name in model.derived and not model._columns_of([name]) <= {*units.frame}
    ):
        require_clock(model, units, calendar)
    elif not (model.periods and varies and is_clock(model, units, calendar)):
        return None
    first = with_derived(model, units.frame.iloc[units.first_rows])
    return clock_at_start(model, calendar, first) - int(origin)


class Population(NamedTuple):
    """Units in lanes. Each unit is in a pair of a lane and a cell, and its `weight` may be 0.

    `rows` lists the lanes to solve, padded with -1, and `place` is each pair's place among those.
    Given each pair's `wait` from its entry, the outcomes are valued as of that many periods on.
    """

    lanes: Lanes
    programs: Programs | None
    prior: dict[str, Regressors]
    pair: Any
    cell: Any
    rows: Any
    place: Any
    weight: Any
    wait: Any = None


def _room(count: int, least: int = 8) -> int:
    """A power of two, so that samples of like size share compiled code."""
    return max(1 << int(count - 1).bit_length(), least)


def in_lanes(
    graphs: Graphs,
    equations: tuple[Equation, ...],
    cohort: Cohort,
    names: tuple[str, ...],
    weights: np.ndarray,
    cell: np.ndarray | None,
    by_period: bool = False,
    wait: np.ndarray | None = None,
) -> tuple[Totals, Population]:
    """Units of one profile share a lane if they enter alike or, given cells, if they count
    alike."""
    count, waits = len(weights), [] if wait is None else [wait]
    entry = joint_classes(count, jax.tree.leaves(cohort.entry))
    lane = joint_classes(count, [cohort.profile, entry])
    first = np.unique(lane, return_index=True)[1]
    entries, shares = entry[first, None], np.ones((len(first), 1))
    if cell is not None:
        alike = joint_classes(
            count,
            [cohort.profile, cell, *waits, *(np.asarray(x.steady) for x in cohort.prior.values())],
        )
        mixed, table, slot = shared_lanes(alike, entry[:, None])
        if len(mixed) < len(first):
            mass = np.bincount(slot[:, 0], weights, table.size).reshape(table.shape)
            first, entries, lane = mixed, table, slot[:, 0] // table.shape[1]
            shares = mass / np.maximum(mass.sum(axis=1, keepdims=True), 1e-300)
    method, cell = method_of(graphs.declaration), np.zeros(count, int) if cell is None else cell
    room = _room(len(first), min(method.cpu_width, 8))
    entering = padded(np.unique(entry, return_index=True)[1][entries], room)
    worlds = cohort.believed.as_lanes(first, room), cohort.actual.as_lanes(first, room)
    lanes = Lanes(
        *worlds,
        jax.tree.map(lambda x: x[entering], cohort.entry),
        padded(shares, room),
        cohort.held,
    )
    keys = (
        graphs.seeds
        if graphs.declaration.model.support and not graphs.supported
        else cohort.entry.key
    )
    starts = tuple(np.unique(keys).tolist()) if by_period else None
    sizes = cohort.believed.histories, lanes.entry.key[0].size
    many = room * graphs.declaration.model._type_count > _FEWEST_LANES
    kernel = Totals(graphs, without_columns(equations), names, starts, *sizes, many)
    in_code = method.is_program and graphs.is_small
    pair = joint_classes(count, [lane, cell, *waits])
    member = padded(np.unique(pair, return_index=True)[1], _room(pair.max() + 1))
    units = padded(np.arange(count), _room(count))
    return kernel, Population(
        lanes,
        None if in_code else kernel.programs,
        {
            name: Regressors(x.steady[units], x.varying, x.course[units])
            for name, x in cohort.prior.items()
        },
        pair[units],
        cell[member],
        padded(np.arange(len(first)), room, -1),
        lane[member],
        padded(np.asarray(weights, float), len(units), 0),
        *(x[member] for x in waits),
    )


def by_pair(
    kernel: Totals, believed: Params, actual: Params, population: Population
) -> tuple[Array, Array]:
    """The outcomes [outputs, pairs, types], and each unit's probability of each type."""
    declaration, rows, lanes = kernel.declaration, population.rows, population.lanes
    sides = zip(
        SIDES,
        lanes[:2],
        (believed, actual),
        (declaration.needs_of_solver, declaration.needs_of_outcomes(kernel.names)),
        strict=True,
    )
    local: dict[str, Array] = {}
    for side, world, params, needs in sides:
        facts = world.facts.of(jnp.maximum(rows, 0))
        own = local_parameters(
            declaration.model, kernel.equations, facts, params, needs.reads, len(rows)
        )
        local |= {side + name: x.ravel() for name, x in own.items()}
    types = declaration.model._type_count
    found = over_lanes(kernel, local, jnp.repeat(rows, types), (lanes, population.programs))
    prior = log_type_shares(kernel.equations, population.prior, actual, len(population.pair))
    found = found.reshape(len(found), -1, types)[:, population.place]
    if population.wait is not None:
        discount: Any = declaration.model.discount
        if isinstance(discount, str):
            discount = local[SIDES[0] + discount].reshape(-1, types)[population.place]
        found /= discount ** population.wait[:, None]
    return found, jnp.exp(prior)


def _sums(
    model: DynamicSettings,
    kernel: Totals,
    shape: Shape,
    believed: Params,
    actual: Params,
    population: Population,
) -> tuple[dict[str, Array], Array]:
    """Each outcome's weighted sum over the units of each group, and the mass of those units."""
    found, prior = by_pair(kernel, believed, actual, population)
    mass = jax.ops.segment_sum(
        prior * population.weight[:, None], population.pair, len(population.cell)
    )
    found = found.reshape(len(kernel.names), -1, *mass.shape)
    terms = jnp.concatenate([jnp.where(mass > 0, found, 0.0), jnp.ones_like(found[:1])]) * mass
    columns = [size for kind, size in shape if not kind]
    sums = jax.ops.segment_sum(jnp.moveaxis(terms, 2, 0), population.cell, int(np.prod(columns)))
    sums = sums.reshape(*columns, *sums.shape[1:])
    others = iter(range(len(columns)))
    asked = [
        {PERIOD: len(columns) + 1, TYPE: len(columns) + 2}.get(kind) or next(others)
        for kind, _ in shape
    ]
    sums = jnp.einsum(sums, range(sums.ndim), [len(columns), *asked])
    return dict(zip(kernel.names, sums[:-1], strict=True)), sums[-1]


def _sums_and_slopes(
    model: DynamicSettings, kernel: Totals, shape: Shape, moving: Flattening, *given: Any
) -> Any:
    *worlds, population = given

    def twice(x: Array) -> Any:
        own = (params | moving.split(row) for params, row in zip(worlds, x, strict=True))
        return (_sums(model, kernel, shape, *own, population),) * 2  # type: ignore[call-arg]

    return jax.jacrev(twice, has_aux=True)(jnp.stack(list(map(moving.join, worlds))))[::-1]


_values = KeptProgram(_sums, 3, runs=4)
_with_slopes = KeptProgram(_sums_and_slopes, 4, runs=3)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def group_sums(
    kernel: Totals, shape: Shape, worlds: tuple[Params, ...], population: Population
) -> Any:
    """`worlds` are the parameters that she believes, the actual ones, and those before the
    scenario."""
    return _in_parts(_values, kernel.declaration.model, kernel, shape, *worlds[:2], population)


def _derivative(kernel: Totals, shape: Shape, primals: Any, tangents: Any) -> Any:
    """All scenarios take slopes in the same parameters, so that they share one program."""
    (worlds, population), fixed = primals, (kernel.declaration.model, kernel, shape)
    steps = [{n: x for n, x in own.items() if type(x) is not SymbolicZero} for own in tangents[0]]
    still = {n: np.zeros(x.shape) for n, x in worlds[0].items() if any(n in own for own in steps)}
    moving = Flattening.of(still)
    if len(kernel.names) * np.prod([size for _, size in shape]) <= _MOST_REVERSED:
        found, slopes = _in_parts(_with_slopes, *fixed, moving, *worlds[:2], population)
        step = jnp.concatenate([moving.join(still | own) for own in steps[:2]])
        return found, jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1) @ step, slopes)

    def changed(*some: dict[str, Array]) -> Any:
        return _values(*fixed, *(x | own for x, own in zip(worlds, some, strict=False)), population)

    return jax.jvp(
        changed,
        [{n: x[n] for n in own} for x, own in zip(worlds, steps[:2], strict=False)],
        steps[:2],
    )


group_sums.defjvp(_derivative, symbolic_zeros=True)


def _in_parts(program: KeptProgram, *arguments: Any) -> Any:
    *shared, whole = arguments
    traced = is_traced(arguments[program.statics :])
    if traced or len(whole.rows) < _FEWEST_LANES or jax.default_backend() != "cpu":
        return program(*arguments)
    rows = np.asarray(whole.rows)
    weight = np.asarray(whole.weight)
    place, part = np.divmod(whole.place, _PARTS)
    parts = [
        whole._replace(rows=rows[k::_PARTS], place=place, weight=weight * (part[whole.pair] == k))
        for k in range(_PARTS)
    ]
    run = partial(program.compiled(*shared, parts[0], parts=_PARTS), *shared[program.statics :])
    return jax.device_put(jax.tree.map(lambda *terms: sum(terms), *map_on_devices(run, parts)))


@jax.jit
def means_of(sums: dict[str, Array], mass: Array) -> dict[str, Array]:
    """NaN for an empty group."""
    some = jnp.where(mass > 0, mass, 1.0)
    return {name: jnp.where(mass > 0, total / some, jnp.nan) for name, total in sums.items()}
