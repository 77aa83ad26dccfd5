"""A panel of states and choices, checked and arranged for the engine's lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, Units
from structest.core.model import Batch
from structest.data.table import Table
from structest.engine.problem import Grid, locate
from structest.engine.tables import classes_of
from structest.models.common.states import type_choice, type_states
from structest.models.standard.dynamic.declaration import (
    Graphs,
    graphs_from,
    lane_inputs,
    problems_of,
)
from structest.models.standard.dynamic.settings import DynamicSettings
from structest.runtime.devices import batch_size, padded_size


class Rows(NamedTuple):
    """[units, rows], padded with rows that are not `present`.

    `key` lists the states that a row might be, one for each value of its hidden variables, and
    `possible` marks those that the data allow. `slot` is each one's place among the lanes' states.
    """

    key: Any
    possible: Any
    slot: Any
    present: Any
    choice: Any
    continues: Any
    profile: Any
    observed: dict[str, Any]


class Panel(NamedTuple):
    """A profile is one set of covariates. A lane solves one, and reports some states.

    `position` is each unit's place in `rows`, and `place` each row's in those arrays when flat.
    """

    rows: Rows
    covariates: dict[str, Any]
    lane_profile: Any
    lane_states: Any
    position: Any
    place: Any
    solver: Any
    choice_rows: Any


def check_table(model: DynamicSettings, table: Table) -> Table:
    timed = is_timed(model, table)
    seen = {name: values for name, values in model.states.items() if name not in model._latent}
    table.require(model.unit, *[model.period] * timed, *seen, *model.covariates, *model.observed)
    table.require(model.choice)
    table.identifier(model.unit, model.unit)
    if timed:
        _check_periods(model, table)
    for name in model.covariates:
        table.number(name)
        if name not in model.expectations:
            table.constant_within_units(name)
    for name in model.observed:
        table.number(name, optional=True)
    type_states(table, seen)
    type_states(table, {n: model.states[n] for n in model._latent if table.has(n)}, optional=True)
    type_choice(table, model.choice, model.choices)
    treatment = "summed over" if model._sums_choices else "not scored"
    table.note(table.frame[model.choice].isna(), f"{model.choice} is empty, so it is {treatment}")
    return table


def is_timed(model: DynamicSettings, table: Table) -> bool:
    return bool(model.periods) or model._scores_moves or table.has(model.period)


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


def candidates(
    model: DynamicSettings, frame: Any, year: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The keys [rows, values of the hidden variables], and which of them the data allow."""
    grid, latent = problems_of(model)[1].grid, Grid({n: model.states[n] for n in model._latent})
    positions, possible = (
        latent.positions(np.arange(latent.size)),
        np.ones((len(year), latent.size), bool),
    )
    for name in (name for name in model.states if name in frame):
        values = np.asarray(frame[name], float)[:, None]
        found = locate(model.states[name], np.nan_to_num(values))[0]
        if name in positions:
            possible &= np.isnan(values) | (found == positions[name])
        else:
            positions[name] = found
    keys = year[:, None] * grid.size + grid.code(positions) + np.zeros(latent.size, int)
    allowed = np.take_along_axis(keys, possible.argmax(axis=1)[:, None], axis=1)
    return np.where(possible, keys, allowed), possible


def profiles_of(columns: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, dict[str, Any]]:
    """The profile of each of `count` rows, and each profile's covariates."""
    classes = classes_of(np.column_stack([np.zeros(count), *columns.values()]))
    return classes.of_state, {name: values[classes.first] for name, values in columns.items()}


def _covariates(model: DynamicSettings, units: Units, year: np.ndarray) -> dict[str, np.ndarray]:
    """By row. Before and after her rows, a foreseen covariate stays at its nearest value."""
    columns = {name: units.frame[name].to_numpy(float) for name in model.covariates}
    if model._foreseen:
        first = units.first_rows[units.of_row, None]
        last = first + np.bincount(units.of_row)[units.of_row, None] - 1
        nearest = np.clip(first + np.arange(len(model.periods or ())) - year[first], first, last)
        columns |= {name: columns[name][nearest] for name in model._foreseen}
    return columns


def arrange(
    model: DynamicSettings, units: Units, solver_of: Callable[[Graphs], Any] | None = None
) -> Dataset:
    """`solver_of` replaces the kernel's solver. `choice_rows` then numbers the states she knows."""
    frame, owner = units.frame, units.of_row
    time = frame[model.period].to_numpy(int) if model.periods or model._scores_moves else 0 * owner
    year = time - model.periods[0] if model.periods else 0 * time
    keys, possible = candidates(model, frame, year)
    profile, covariates = profiles_of(_covariates(model, units, year), len(frame))
    inputs = lane_inputs(model.starting_values(), covariates)
    graphs = graphs_from(model, keys, inputs)
    graphs.require_valid(model, inputs, "the starting values")
    states = np.searchsorted(graphs.actual.keys, keys)

    # Neighbouring lanes that start alike need the same part of the graph.
    position = np.argsort(np.argsort(keys[units.first_rows, 0], kind="stable"))
    length = padded_size(int(np.bincount(owner).max()), smallest=1)
    place = position[owner] * length + np.arange(len(frame)) - units.first_rows[owner]

    def by_unit(values: np.ndarray) -> np.ndarray:
        # A row of padding repeats the one before it, so that its terms are finite.
        source = np.zeros(len(units) * length, int)
        source[place] = place
        rows = np.argsort(place)[np.searchsorted(np.sort(place), np.maximum.accumulate(source))]
        return values[rows].reshape(len(units), length, *values.shape[1:])

    lane_profile, lane_states, slot = _shared_lanes(profile, states)
    # With a lane for each unit one pass gives all scores. Shared lanes take one a parameter.
    steady = (profile == profile[units.first_rows][owner]).all()
    own_lanes = bool(
        model.periods and steady and 2 * len(units) < len(lane_profile) * len(model.start)
    )
    own_lanes &= solver_of is None
    if own_lanes:
        covariates = {name: values[by_unit(profile)[:, 0]] for name, values in covariates.items()}
        profile, lane_profile = position[owner], np.arange(len(units))
        lane_states = by_unit(states).reshape(len(units), -1)
        slot = place[:, None] * keys.shape[1] + np.arange(keys.shape[1])
    choice = pd.Index(model.choices).get_indexer(frame[model.choice])
    continues = np.append((np.diff(owner) == 0) & (np.diff(time) == 1), False)
    observed = {name: frame[name].to_numpy(float) for name in model.observed}
    rows = jax.tree.map(
        by_unit, Rows(keys, possible, slot, None, choice, continues, profile, observed)
    )
    rows = rows._replace(present=np.isin(np.arange(rows.choice.size), place).reshape(-1, length))
    solver, choice_rows = (
        (solver_of(graphs), graphs.known) if solver_of else graphs.solver(lane_states.shape[1])
    )
    panel = Panel(rows, covariates, lane_profile, lane_states, position, place, solver, choice_rows)
    informative = continues.any() or any(np.isfinite(x).any() for x in observed.values())
    labels = {
        "model": model,
        "graphs": graphs,
        "own_lanes": own_lanes,
        "scored": bool((choice >= 0).any() or (model._sums_choices and informative)),
    }
    return Dataset(jax.device_put(panel), labels, units)


def _shared_lanes(profile: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each lane's profile and states, and each row's slot. Units with one profile share lanes."""
    count = states.max() + 1
    pairs, pair_of = np.unique(profile.astype(int)[:, None] * count + states, return_inverse=True)
    owner, state = np.divmod(pairs, count)
    # A profile with many states is solved more than once, rather than pad every other to its size.
    sizes = np.bincount(owner)
    width = padded_size(int(min(sizes.max(), 2 * sizes.mean())), smallest=1)
    lanes = -(-sizes // width)
    slot = (
        (np.cumsum(lanes) - lanes)[owner] * width
        + np.arange(len(pairs))
        - np.searchsorted(owner, owner)
    )
    table = np.full(lanes.sum() * width, -1)
    table[slot] = state
    table = np.maximum.accumulate(table.reshape(-1, width), axis=1)
    return np.repeat(np.arange(len(sizes)), lanes), table, slot[pair_of].reshape(states.shape)


def batches_of_units(data: Dataset) -> list[Batch]:
    panel, count = data.arrays, len(data)
    if not data.labels["own_lanes"]:
        return [Batch(np.arange(count), count, data.bare())]
    size, order, batches = batch_size(count), np.argsort(panel.position), []
    by_lane = jax.device_get((panel.rows._replace(slot=None), panel.covariates, panel.lane_states))
    for first in range(0, count, size):
        lanes, own = np.minimum(first + np.arange(size), count - 1), np.arange(size)
        rows, covariates, states = jax.tree.map(lambda x, lanes=lanes: x[lanes], by_lane)
        rows = rows._replace(profile=0 * rows.profile + own[:, None])
        part = Panel(rows, covariates, own, states, own, None, panel.solver, panel.choice_rows)
        batches.append(Batch(order[first : first + size], size, Dataset(part, data.labels)))
    return batches
