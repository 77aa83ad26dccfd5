"""A panel of states and choices, arranged so that units with equal covariates share a solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jaxtyping import Float, Int

from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError
from structest.data.table import Table
from structest.estimators.user_model import trace
from structest.models.standard.dynamic.problem import Problem, locate
from structest.models.standard.dynamic.settings import DynamicSettings
from structest.runtime.devices import memory_budget

_CPU_BATCH_BYTES = 2**26  # wider batches fall out of the cache and gain nothing


class Rows(NamedTuple):
    """Positions among the periods, states and choices. -1 means not observed."""

    period: Int[Array, "..."]
    state: Int[Array, "..."]
    choice: Int[Array, "..."]
    following: Int[Array, "..."]


class Panel(NamedTuple):
    """A job is one solution of the problem, for rows that have the same covariates.

    `members` lists each job's rows, filled up by repeating one; `slot` is each row's place in it.
    """

    rows: Rows
    covariates: dict[str, Float[Array, "jobs"]]
    members: Int[Array, "jobs width"]
    slot: Int[Array, "rows"]
    owner: Int[Array, "rows"]
    first_rows: Int[Array, "units"]


def shaping_settings(model: DynamicSettings) -> tuple[Any, ...]:
    """The settings that shape the arrays; models that agree on them can share a panel."""
    return tuple(model.states.items()), model.choices, model.periods, model.covariates


def read_panel(model: DynamicSettings, table: Table) -> Dataset:
    timed = bool(model.periods) or model.score_transitions or table.has(model.period)
    table.require(model.unit, *[model.period] * timed, *model.states, *model.covariates)
    table.require(model.choice)
    table.identifier(model.unit, model.unit)
    if timed:
        _check_periods(model, table)
    for name in model.covariates:
        table.number(name)
        table.constant_within_units(name)
    for name, values in model.states.items():
        _check_among(table, name, values, optional=False)
    if isinstance(model.choices[0], str):
        table.category(model.choice, model.choices, optional=True)
    else:
        _check_among(table, model.choice, tuple(sorted(model.choices)), optional=True)
    table.note(table.frame[model.choice].isna(), f"{model.choice} is empty, so it is not scored")
    units = table.units(sort_within_by=model.period if timed else None)
    return Dataset(_arrange(model, units, timed), {"settings": shaping_settings(model)}, units)


def _check_periods(model: DynamicSettings, table: Table) -> None:
    first, last = (model.periods[0], model.periods[-1]) if model.periods else (-np.inf, np.inf)
    periods = table.number(model.period, first, last, whole=True)
    table.complain(
        table.frame.duplicated([model.unit, model.period]) & ~np.isnan(periods),
        lambda row: f"{model.period} {periods[row]:g} appears twice. Keep one row for each.",
    )


def _check_among(table: Table, name: str, values: tuple[Any, ...], optional: bool) -> None:
    found = table.number(name, optional=optional)
    shown = [f"{value:g}" for value in values]
    listed = ", ".join(shown if len(shown) < 7 else [*shown[:3], "...", shown[-1]])
    position, exists = locate(values, found)
    table.complain(
        ~np.isnan(found) & ~exists,
        lambda row: f"{name} is {found[row]:g}, but the model has only {listed}.",
    )
    table.frame[name] = np.where(exists, np.array(values)[position], np.nan)


def _arrange(model: DynamicSettings, units: Units, timed: bool) -> Panel:
    frame = units.frame
    state = np.ravel_multi_index(
        [locate(values, frame[name].to_numpy())[0] for name, values in model.states.items()],
        model.shape,
    )
    time = frame[model.period].to_numpy(int) if timed else np.zeros(len(frame), int)
    continues = np.append((np.diff(units.of_row) == 0) & (np.diff(time) == 1), False)
    rows: Any = (
        time - model.periods[0] if model.periods else np.zeros_like(time),
        state,
        pd.Index(model.choices).get_indexer(frame[model.choice]),
        np.where(continues, np.roll(state, -1), -1),
    )
    profile = np.zeros(len(frame), int)
    if model.covariates:
        profile = frame.groupby(list(model.covariates), sort=False).ngroup().to_numpy()
    # A large group is split, and solved more than once, rather than pad every other to its size.
    sizes = np.bincount(profile)
    width = int(min(sizes.max(), 2 * sizes.mean()))
    jobs_of = -(-sizes // width)
    rank = pd.Series(profile).groupby(profile).cumcount().to_numpy()
    slot = (np.cumsum(jobs_of) - jobs_of)[profile] * width + rank
    members = np.full(jobs_of.sum() * width, -1)
    members[slot] = np.arange(len(frame))
    members = np.maximum.accumulate(members.reshape(-1, width), axis=1)
    covariates = {name: frame[name].to_numpy(float)[members[:, 0]] for name in model.covariates}
    positions = Rows(*(values.astype(np.int32) for values in rows))
    parts: Any = positions, covariates, members, slot, units.of_row, units.first_rows
    return jax.device_put(Panel(*parts))


def working_bytes(model: DynamicSettings) -> int:
    """A generous estimate of the memory that one solution takes, with its Hessian."""

    def rehearse(params: Any, covariates: Any) -> Any:
        problem = Problem(model, params, covariates)
        return problem.step(0, np.int32(0)), problem.flows(0, np.int32(0)), problem.terminal()

    params, covariates = model.starting_values(), dict.fromkeys(model.covariates, 0.0)
    known = [*params, *model.states, *covariates, *[model.period] * bool(model.periods)]
    branches = trace("A function of the model", known, rehearse, params, covariates)[0].chance.size
    states, directions = model.state_count, 1 + len(params)
    # The factors round up what the compiler reports for the Hessians of a few models.
    each_period = 60 if model.shocks == "normal" else 4 * (len(model.choices) + 1)
    doubles = directions * (len(model.periods or [0]) * each_period + 8 * branches)
    if model.periods is None:
        doubles += 7 * states + 256 * branches  # the Jacobian, built 128 columns at a time
    return 8 * states * doubles


def require_memory(model: DynamicSettings, copies: int = 1) -> int:
    """The bytes that a job takes, if the budget has room for them."""
    needed, budget = copies * working_bytes(model), memory_budget()
    if needed > budget:
        sizes = " × ".join(f"{len(values):,} {name}" for name, values in model.states.items())
        raise SpecificationError(
            f"The model has {model.state_count:,} states ({sizes}). Estimating it takes about "
            f"{needed / 2**20:,.0f} MB, and the limit is {budget / 2**20:,.0f} MB. Use fewer "
            "states, make covariates of those that never change, or raise STRUCTEST_MEMORY_MB."
        )
    return needed


def over_jobs(
    model: DynamicSettings,
    params: dict[str, Any],
    data: Dataset,
    work: Callable[[Problem, Array], Any],
) -> Any:
    """`work(problem, its rows' numbers)` for every job, a batch at a time, jobs on a first axis."""
    if data.labels.get("settings") != shaping_settings(model):
        raise SpecificationError(
            "These data were read by a model with other states, choices, periods or covariates. "
            "Read them again: model.read(data.frame)."
        )
    panel, copies = data.arrays, data.labels.get("copies", 1)
    room = memory_budget()
    if jax.default_backend() == "cpu":
        room = min(room, _CPU_BATCH_BYTES)
    count = len(panel.members)
    batches = -(-count // max(room // require_memory(model, copies), 1))
    batch = jax.vmap(lambda covariates, rows: work(Problem(model, params, covariates), rows))
    jobs = panel.covariates, panel.members
    if batches == 1:
        return batch(*jobs)
    order = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    # The checkpoint has derivatives solve each batch again, so that one is in memory at a time.
    results = lax.map(
        jax.checkpoint(lambda jobs: batch(*jobs), prevent_cse=False),
        jax.tree.map(lambda values: values[order], jobs),
    )
    return jax.tree.map(lambda values: jnp.concatenate(values)[:count], results)


def by_row(results: Any, panel: Panel) -> Any:
    """Results shaped [jobs, width, ...], back in the order of the rows."""
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:])[panel.slot], results)


def rows_of(panel: Panel, numbers: Array) -> Rows:
    return Rows(*(values[numbers] for values in panel.rows))
