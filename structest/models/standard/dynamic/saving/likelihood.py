"""The likelihood, the moments and the outcomes of a panel of cash, choices and consumption."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jaxtyping import Float

from structest.core.dataset import Dataset, Units
from structest.engine.recursions import egm
from structest.engine.recursions.flat import Flat, each_lane, take
from structest.models.standard.dynamic.declaration import Inputs, lane_inputs
from structest.models.standard.dynamic.likelihood import ChoiceValues, all_terms, compiled, in_lanes
from structest.models.standard.dynamic.outcomes import flows, outcome_names
from structest.models.standard.dynamic.panel import Panel, arrange
from structest.models.standard.dynamic.saving.settings import OWN_OUTCOMES, SavingSettings
from structest.models.standard.dynamic.saving.solution import (
    Choices,
    checked_solutions,
    choices_at,
    flat_of,
    numbers_of,
    saving_problem,
    solve,
)
from structest.models.standard.dynamic.settings import number_of
from structest.runtime.lanes import Local


class Budgets(NamedTuple):
    """The panel's solver: the graph, and cash and log consumption [units, rows], NaN if unseen."""

    flat: Flat
    cash: Any
    log_consumption: Any


def arrange_with_cash(model: SavingSettings, units: Units) -> Dataset:
    data = arrange(model, units, flat_of)
    panel = data.arrays
    first = {name: np.asarray(x)[:1] for name, x in panel.covariates.items()}
    inputs = lane_inputs(model.starting_values(), first)
    checked_solutions(model, data.labels["graphs"], inputs, "the starting values")
    cash, log_consumption = (np.full(panel.rows.choice.shape, x) for x in (model.most_cash, np.nan))
    cash.flat[panel.place] = units.frame[model.cash]
    if model.consumption_error:
        log_consumption.flat[panel.place] = np.log(units.frame[model.consumption].to_numpy(float))
    budgets = jax.device_put(Budgets(panel.solver, cash, log_consumption))
    return replace(data, arrays=panel._replace(solver=budgets))


@dataclass(frozen=True)
class _Solution(ChoiceValues):
    """In each of a lane's states, the solution and, with `totals`, the outcomes' sums after it."""

    model: SavingSettings
    totals: bool
    cpu_width = 1

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        lanes = self.inputs(local, rows, tables), tables.lane_states[rows].T
        return each_lane(lambda lane: self._one(tables.solver.flat, *lane).ravel(), lanes)

    def _one(self, flat: Flat, inputs: Inputs, states: Array) -> Array:
        model = self.model
        if not self.totals:
            return jnp.hstack(solve(model, flat, states, inputs))
        numbers, problem = numbers_of(model, flat, inputs), saving_problem(model, inputs)
        solved = egm.backward_induction(flat, numbers, problem)
        totals = egm.expected_totals(flat, numbers, problem, solved, partial(_flows, model, inputs))
        return take(jnp.hstack([*solved, totals.swapaxes(1, 2)]), take(flat.place, states))


def _flows(model: SavingSettings, inputs: Inputs, key: Array) -> Array:
    return jnp.column_stack(list(flows(model, inputs, key).values()))


def _in_slots(
    model: SavingSettings, params: dict[str, Any], panel: Panel, totals: bool = False
) -> tuple[egm.Nodes, Array]:
    size = 1024 * panel.choice_rows.size * len(model.choices) * model.points * model.income_nodes
    found = in_lanes(_Solution(model, size, totals), params, panel)
    found = found.T.reshape(panel.lane_states.size, -1, model.points + 1)
    *nodes, sums = jnp.split(found, len(model.choices) * np.arange(1, 4), axis=1)
    return egm.Nodes(*nodes), sums.swapaxes(1, 2)


@compiled
def row_choices(model: SavingSettings, params: dict[str, Any], data: Dataset) -> Choices:
    """With units and rows first, and choices last."""
    panel = data.arrays
    solved = _in_slots(model, params, panel)[0]
    best, *rest = choices_at(model, params, solved, panel.rows.slot[..., 0], panel.solver.cash)
    return Choices(best, *(jnp.moveaxis(x, 0, -1) for x in rest))


@compiled
def loglik(model: SavingSettings, params: dict[str, Any], data: Dataset) -> Float[Array, "units"]:
    panel, found = data.arrays, row_choices(model, params, data)
    joint = found.log_shares
    if model.consumption_error:
        seen, sd = (
            panel.solver.log_consumption[..., None],
            number_of(model.consumption_error, params),
        )
        density = norm.logpdf(jnp.nan_to_num(seen), jnp.log(found.consumption), sd)
        joint += jnp.where(jnp.isnan(seen), 0.0, density)
    return all_terms(model, params, panel, joint[:, :, None]).total()[panel.position]


@compiled
def outcomes(model: SavingSettings, params: dict[str, Any], data: Dataset) -> dict[str, Array]:
    panel = data.arrays
    solved, totals = _in_slots(model, params, panel, totals=True)
    first = panel.rows.slot[panel.position, 0, 0], panel.solver.cash[panel.position, 0]
    sums, names = egm.totals_at(model._grid, totals, *first), outcome_names(model)[:-1]
    named = dict(zip([*names, *OWN_OUTCOMES], sums.T, strict=True))
    return named | {"value": choices_at(model, params, solved, *first).best}


def cash_moment_names(model: SavingSettings) -> list[str]:
    names = [f"{choice}_x_log_cash" for choice in model.choice_names[1:]]
    further = ("", "_x_log_cash", "_squared") if model.consumption_error else ()
    return names + [f"log_consumption{each}" for each in further]


@compiled
def cash_moments(
    model: SavingSettings, data: Dataset, shares: Array, mean: Array, variance: Any
) -> Float[Array, "units moments"]:
    """Sums over the rows with a choice, given log consumption's mean [units, rows, choices]."""
    panel = data.arrays
    shares = shares * (panel.rows.present & (panel.rows.choice >= 0))[..., None]
    log_cash = jnp.log(panel.solver.cash)[..., None]
    columns = list((shares * log_cash).sum(axis=1).T[1:])
    if model.consumption_error:
        seen = ~jnp.isnan(panel.solver.log_consumption)[..., None]
        for term in (mean, mean * log_cash, mean**2 + variance):
            columns.append(jnp.where(seen, shares * term, 0.0).sum(axis=(1, 2)))
    return jnp.column_stack(columns)[panel.position]
