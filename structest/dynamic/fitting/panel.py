"""A panel of states and choices, checked and arranged for the engine's lanes."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, Units
from structest.data.table import Table
from structest.dynamic.declaration import Declaration, declaration_of
from structest.dynamic.facts import (
    Facts,
    facts_of,
    learning_times,
    outlook_classes,
    positions_in_time,
)
from structest.dynamic.fitting.filter import needs_of_rows
from structest.dynamic.fitting.scored_steps import MOST_DENSE
from structest.dynamic.graphs import Graphs, graphs_from
from structest.dynamic.indices import Equation
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.discrete import Solvers
from structest.dynamic.packing import without_columns
from structest.dynamic.reforms import starting_values
from structest.dynamic.rows import Rows, by_unit, candidates, next_of, padded, shared_lanes
from structest.dynamic.settings import CHOICES, PRIOR, DynamicSettings
from structest.dynamic.states import type_choice, type_states
from structest.dynamic.worlds import NEVER, lane_inputs
from structest.engine.kernel import uses_kernel
from structest.engine.lottery import chance_beyond
from structest.runtime.devices import padded_size

_STATES_FOR_A_ROW = 200
_LARGE = 30_000  # states
_MOST_SHARED = 2048
"""Lanes. Beyond this each spell is solved by itself, so that the work can go in batches."""

_MOST_EXPANDED = 256
"""Shared lanes, which each `expanded` batch solves anew."""

_MOST_UNSHARED = 40_000_000
"""States of all units and types. With fewer, the shorter program of own lanes saves more time."""

_MOST_LOGS = 512  # log-probabilities that one unit's rows read


class Spells(NamedTuple):
    """[units, spells]: the runs of a unit's rows in which she learns nothing.

    Each needs one solution, `as_of` its start, for the `count` rows from its `first`. `order` lists
    those that have any, so that neighbours reach the same states, and is padded with -1.
    """

    as_of: Any
    first: Any
    count: Any
    order: Any


class Sharing(NamedTuple):
    """Lanes that each solve the problem of all the spells like one `unit`'s, `as_of` some period.

    They report the states with these `keys` [lanes, width], and `slot` [units, rows, hidden] is
    each row's place among those. `unit` is padded with -1.
    """

    unit: Any
    as_of: Any
    keys: Any
    slot: Any


class Panel(NamedTuple):
    """`counted` says for each part of the likelihood which units it scores.

    `solvers` is None where the compiled code holds them, and `further` is the method's. `place` is
    the unit and the number of each row of the table.
    """

    facts: Facts
    rows: Rows
    spells: Spells
    sharing: Any
    counted: dict[str, Any]
    solvers: Solvers | None
    further: Any
    place: Any = None


class Layout(NamedTuple):
    """What compiled code depends on, besides shapes.

    With a `span`, each spell has lanes of its own, for so many rows. With 0 the lanes are shared.
    Batches whose rows the kernel then filters are `expanded`, as `fitting.expansion` describes.
    """

    graphs: Graphs
    equations: tuple[Equation, ...]
    span: int
    scored: bool
    wages_alone: bool = False
    expanded: bool = False


def layout_of(data: Dataset) -> Layout:
    return data.labels["layout"]


def equations_of(data: Dataset) -> tuple[Equation, ...]:
    """With their columns, unless the data are `for_programs`."""
    return data.labels.get("equations", layout_of(data).equations)


def for_programs(data: Dataset) -> Dataset:
    """The arrays and the layout alone, which are the same under other formulas."""
    return Dataset(data.arrays, {"layout": layout_of(data)})


def with_layout(data: Dataset, **changes: Any) -> Dataset:
    return replace(data, labels={**data.labels, "layout": layout_of(data)._replace(**changes)})


def check_table(model: DynamicSettings, table: Table) -> Units:
    timed = bool(model.periods) or model._follows_moves or table.has(model.period)
    seen = {name: values for name, values in model.states.items() if name not in model._latent}
    table.require(model.unit, *[model.period] * timed, *seen, *model.covariates, *model.observed)
    table.require(model.choice, *model._event_columns)
    table.identifier(model.unit, model.unit)
    if timed:
        _check_periods(model, table)
    for name in model.covariates:
        table.number(name)
    read = {name: model._columns_of(f.variables) for name, f in model._formulas.items()}
    read["entry"] = model._columns_of(model._entry_variables)
    for name in sorted(
        set().union(*read.values()) - {model.period, *model.states, *model.covariates}
    ):
        table.require(name)
        table.covariate(name, model.categories.get(name))
    steady = set(model.covariates).union(*(read[name] for name in model.indices))
    for name in sorted(steady - {model.period, *model.expectations}):
        table.constant_within_units(name)
    for name in (*model.observed, *model._event_columns):
        table.number(name, optional=True)
    type_states(table, {name: x for name, x in seen.items() if name not in model._between})
    for name in model._between:
        beyond = chance_beyond(model.states[name], table.number(name)) > 0
        table.note(beyond, f"{name} is beyond its grid, so she chooses as at the grid's end")
    type_states(table, {n: model.states[n] for n in model._latent if table.has(n)}, optional=True)
    type_choice(table, model.choice, model.choices)
    treatment = "summed over" if model._sums_choices else "not scored"
    table.note(table.frame[model.choice].isna(), f"{model.choice} is empty, so it is {treatment}")
    method_of(declaration_of(model)).type_columns(table)
    return table.units(sort_within_by=model.period if timed else None)


def _check_periods(model: DynamicSettings, table: Table) -> None:
    first, last = (model.periods[0], model.periods[-1]) if model.periods else (-np.inf, np.inf)
    periods = table.number(model.period, first, last, whole=True)
    table.complain(
        table.frame.duplicated([model.unit, model.period]) & ~np.isnan(periods),
        lambda row: f"{model.period} {periods[row]:g} appears twice. Keep one row for each.",
    )
    if model._latent or model._foreseen:
        ordered = table.frame.sort_values(model.period)
        step = ordered.groupby(model.unit)[model.period].diff().sort_index()
        table.complain(
            step > 1,
            f"the {model.period} before this one has no row. A hidden state or a foreseen "
            "covariate needs a row for every period.",
        )


def arrange(model: DynamicSettings, units: Units, checked: bool = True) -> Dataset:
    method = method_of(declaration := declaration_of(model))
    frame, owner, time = units.frame, units.of_row, positions_in_time(model, units)
    (equations, facts), (keys, possible) = facts_of(model, units), candidates(model, frame, time)
    choice = pd.Index(model.choices).get_indexer(frame[model.choice])
    clock = (
        frame[model.period].to_numpy(int) if model.periods or model._follows_moves else 0 * owner
    )
    continues = np.append((np.diff(owner) == 0) & (np.diff(clock) == 1), False)
    observed = {name: frame[name].to_numpy(float) for name in model.observed}
    exact = {name: frame[name].to_numpy(float) for name in model._between}
    exact |= {next_of(name): np.roll(values, -1) for name, values in exact.items()}
    differing = [*model._latent, *model._between]
    positions = declaration.actual.grid.positions(keys) if {*differing} & {*frame} else {}
    rows = Rows(
        by_unit(owner, keys),
        by_unit(owner, possible),
        by_unit(owner, choice, -1),
        by_unit(owner, (choice >= 0) | model._sums_choices, False),
        by_unit(owner, continues, False),
        {name: by_unit(owner, values, np.nan) for name, values in observed.items()}
        | {name: by_unit(owner, values) for name, values in exact.items()},
        {name: by_unit(owner, x) for name, x in positions.items() if name in differing},
    )

    as_of = 0 * time
    if model._learns:
        learns = learning_times(model, facts, len(units))
        as_of = np.maximum.accumulate(learns * np.arange(learns.shape[1]), axis=1)[owner, time]
    starts = np.flatnonzero(np.diff(owner, prepend=-1) | np.diff(as_of, prepend=0))
    spell = np.searchsorted(starts, np.arange(len(owner)), side="right") - 1
    reads = declaration.needs_of_solver.reads
    profile = outlook_classes(model, equations, facts, reads, owner[starts], as_of[starts])
    first, reported, slot = shared_lanes(profile[spell], declaration.known_keys(keys))
    room = padded_size(len(first), smallest=1)
    lanes = padded(owner[first], room, -1), padded(as_of[first], room), padded(reported, room)
    sharing = Sharing(*lanes, by_unit(owner, slot))

    start = starting_values(model, equations)
    inputs = lane_inputs(
        declaration,
        equations,
        start,
        facts,
        *_distinct(model, equations, facts, owner[starts], as_of[starts]),
    )
    graphs = graphs_from(declaration, keys, inputs, followed=False)
    if model.check and checked:
        method.require_valid(graphs, inputs, "the starting values")

    shown = [np.isfinite(x) for x in observed.values()]
    shown += [continues] * (
        any(model._scored_steps) or bool(model._processes) or any(n in frame for n in model._latent)
    )
    informs = (choice >= 0) | (model._sums_choices & np.any(shown, axis=0))
    spells = _spells(model, units, starts, as_of, keys, informs)
    span = _span(graphs, equations, spells, len(first), rows.key.shape)
    filled = {name: np.asarray(each.at[:, 0] >= 0) for name, each in facts.events.items()}
    counted = {
        name: np.any([filled[column] for column in columns] or [np.ones(len(units))], axis=0)
        for name, columns in model._measured.items()
    }
    counted[CHOICES] = np.ones(len(units), bool)
    place = np.column_stack([owner, np.arange(len(owner)) - units.first_rows[owner]]).astype(
        np.int32
    )
    in_code = method.is_program and graphs.is_small
    solvers = None if in_code else graphs.built(method.solvers, width_of(model, span, sharing))
    panel = Panel(
        facts,
        rows,
        spells,
        sharing,
        counted,
        solvers,
        method.arranged(units, rows, sharing.slot),
        place,
    )
    layout = Layout(graphs, without_columns(equations), span, bool(informs.any() or model.measures))
    labels = {"layout": layout, "reader": model, "equations": equations}
    return Dataset(jax.device_put(panel), labels, units)


def _distinct(
    model: DynamicSettings,
    equations: tuple[Equation, ...],
    facts: Facts,
    who: np.ndarray,
    as_of: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """One of these spells for each outlook, if the model's checks or its moves could ask for
    them."""
    names = [
        *model.covariates,
        *model.indices,
        *model.news,
        *(facts.reforms.dated if facts.reforms else ()),
    ]
    first = np.unique(
        outlook_classes(model, equations, facts, names, who, as_of), return_index=True
    )[1]
    return who[first], as_of[first]


def width_of(model: DynamicSettings, span: int, sharing: Any) -> int:
    """How many states a lane of the likelihood reports."""
    if not span:
        return sharing.keys.shape[1]
    return span * int(np.prod([len(model.states[n]) for n in model._latent]) if model.hidden else 1)


def _spells(
    model: DynamicSettings,
    units: Units,
    starts: np.ndarray,
    as_of: np.ndarray,
    keys: np.ndarray,
    informs: np.ndarray,
) -> Spells:
    """Each is cut to the rows that inform or, with hidden states, that come before such a row."""
    owner, row = units.of_row, np.arange(len(informs))
    if model._latent:
        informs = row <= np.maximum.reduceat(np.where(informs, row, -1), units.first_rows)[owner]
    last = np.maximum.reduceat(np.where(informs, row, -1), starts)
    first = np.where(
        last < 0, starts, np.minimum.reduceat(np.where(informs, row, len(row)), starts)
    )
    count, who = np.maximum(last + 1 - first, 0), owner[starts]
    times = by_unit(who, as_of[starts], NEVER)
    tables = by_unit(who, first - units.first_rows[who], 0), by_unit(who, count, 0)
    order = np.lexsort([tables[1].ravel(), by_unit(who, keys[first, 0]).ravel()])
    order = order[tables[1].ravel()[order] > 0]
    return Spells(times, *tables, padded(order, padded_size(len(order)), -1))


def _span(
    graphs: Graphs,
    equations: tuple[Equation, ...],
    spells: Spells,
    shared: int,
    rows: tuple[int, ...],
) -> int:
    """The rows in a spell's own lane, or 0 if the lanes are to be shared."""
    declaration, model, solved = graphs.declaration, graphs.declaration.model, spells.count > 0
    if not method_of(declaration).is_program or why_rows_are_joined(declaration, solved):
        return 0
    # A spell's own lane gives all its scores in one pass. A shared one takes one for each
    # parameter. On a large graph its slower filter counts for less than its faster Hessian.
    reads = declaration.needs_of_solver.reads
    parameters = len(reads.intersection(model._plain_names))
    parameters += sum(1 + len(each.varying) for each in equations if each.name in reads - {PRIOR})
    gain = solved.sum() / max(shared * parameters, 1)
    pays = gain >= 2 or (gain >= 0.7 and len(graphs.believed.keys) > _LARGE)
    if shared <= _MOST_SHARED and pays:
        # The kernel filters so much faster than XLA that it may pay to solve more.
        costly = solved.sum() * len(graphs.believed.keys) > _STATES_FOR_A_ROW * np.prod(rows)
        if not _kernel_filters(declaration, rows) or expands(graphs, shared, rows):
            return 0
        if costly and (_repays_sharing(graphs, rows) or not graphs.is_small):
            return 0
    return padded_size(int(spells.count.max()), smallest=1)


def _kernel_filters(declaration: Declaration, rows: tuple[int, ...]) -> bool:
    return 1 < rows[2] <= MOST_DENSE and uses_kernel() and not needs_of_rows(declaration).lacking


def _repays_sharing(graphs: Graphs, rows: tuple[int, ...]) -> bool:
    return (
        rows[0] * graphs.declaration.model._type_count * len(graphs.believed.keys) > _MOST_UNSHARED
    )


def expands(graphs: Graphs, shared: int, rows: tuple[int, ...]) -> bool:
    """Whether the kernel is to filter these [units, rows, hidden], given so many shared lanes."""
    declaration, model = graphs.declaration, graphs.declaration.model
    logs = rows[1] * (rows[2] if model.hidden else 1) * len(model.choices)
    fits = shared <= _MOST_EXPANDED and logs <= _MOST_LOGS and method_of(declaration).is_program
    joined = why_rows_are_joined(declaration, np.ones((1, 1)))  # other than by news
    return (
        fits and not joined and _kernel_filters(declaration, rows) and _repays_sharing(graphs, rows)
    )


def why_rows_are_joined(declaration: Declaration, solved: np.ndarray) -> str:
    """What prevents scoring each spell by itself, if anything does."""
    model = declaration.model
    if model.trait and model.trait.name in needs_of_rows(declaration).reads:
        return f"the rows are summed over {model.trait.name}"
    if model._between:
        return f"the rows are interpolated in {', '.join(model._between)}"
    if model._latent and solved.sum(axis=1).max() > 1:
        return f"{', '.join(model._latent)} is filtered across news"
    return ""


def with_parts(data: Dataset, parts: Collection[str]) -> Dataset:
    counted = {name: x & (name in parts) for name, x in jax.device_get(data.arrays.counted).items()}
    return replace(data, arrays=data.arrays._replace(counted=jax.device_put(counted)))
