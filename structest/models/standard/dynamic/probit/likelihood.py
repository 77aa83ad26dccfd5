"""The likelihood of a panel of choices and wages."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset, Units
from structest.engine.recursions import ghk
from structest.engine.recursions.flat import each_lane, take
from structest.models.standard.dynamic.declaration import Inputs, lane_inputs
from structest.models.standard.dynamic.likelihood import ChoiceValues, all_terms, compiled, in_lanes
from structest.models.standard.dynamic.outcomes import from_first_rows
from structest.models.standard.dynamic.panel import Panel, arrange
from structest.models.standard.dynamic.probit.settings import ProbitSettings
from structest.models.standard.dynamic.probit.solution import (
    ProbitTotals,
    Recursion,
    points_of,
    recursion_of,
    require_finite_wages,
    shares,
    solve,
)
from structest.runtime.lanes import Local


class Scored(NamedTuple):
    """The panel's solver: the recursion, and the choices whose probabilities the likelihood needs.

    `cell` [units, rows, hidden, choices] numbers them, with one past the last for the others.
    """

    recursion: Recursion
    cells: ghk.Cells
    log_wages: Any
    cell: Any


def arrange_with_wages(model: ProbitSettings, units: Units) -> Dataset:
    data = arrange(model, units, partial(recursion_of, model))
    inputs = lane_inputs(model.starting_values(), data.arrays.covariates)
    require_finite_wages(model, data.labels["graphs"], inputs, "the starting values")
    return _with_cells(model, data, data.arrays.solver, model.seed)


def with_seed(model: ProbitSettings, data: Dataset, seed: int) -> Dataset:
    """The data with other points and draws, for the same compiled code."""
    recursion = data.arrays.solver.recursion._replace(points=points_of(model, seed))
    return _with_cells(model, data, recursion, seed)


def wages_alone(data: Dataset) -> Dataset:
    """The data with a likelihood that leaves out the choices, and so solves nothing."""
    return replace(data, labels={**data.labels, "wages_alone": True})


def _with_cells(model: ProbitSettings, data: Dataset, recursion: Recursion, seed: int) -> Dataset:
    rows, count = jax.device_get(data.arrays.rows), len(model.choices)
    made = rows.choice[..., None] == np.arange(count)
    made |= (rows.choice[..., None] < 0) & model._sums_choices
    needed = (rows.present[..., None] & made)[:, :, None] & rows.possible[..., None]
    unit, row, hidden, choice = np.nonzero(needed)
    shifts = np.random.default_rng([seed, 1]).random((len(choice), count))
    cells = ghk.Cells(rows.slot[unit, row, hidden], choice, shifts)
    cell = np.full(needed.shape, len(choice))
    cell[needed] = np.arange(len(choice))
    log_wages = np.full(rows.choice.shape, np.nan)
    if model.log_wage:
        log_wages.flat[data.arrays.place] = np.log(data.frame[model.wage].to_numpy(float))
    scored = Scored(recursion, cells, log_wages[unit, row], cell)
    return replace(data, arrays=data.arrays._replace(solver=jax.device_put(scored)))


@dataclass(frozen=True)
class _Values(ChoiceValues):
    """In each of a lane's states: E max, then each choice's value, then each one's wage."""

    model: ProbitSettings
    wages_alone: bool
    cpu_width = 1

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        def one(lane: tuple[Inputs, Array]) -> Array:
            found = solve(self.model, tables.solver.recursion, lane[1], lane[0])
            if self.wages_alone:  # the compiler then drops the recursion
                found = found._replace(emax=jnp.zeros(len(lane[1])), values=0 * found.wages)
            return jnp.column_stack(found).ravel()

        states = take(tables.choice_rows, tables.lane_states[rows]).T
        return each_lane(one, (self.inputs(local, rows, tables), states))


def _lane_bytes(model: ProbitSettings, panel: Panel) -> int:
    return 512 * panel.choice_rows.size * len(model.choices)


def _in_slots(
    model: ProbitSettings, params: dict[str, Any], panel: Panel, wages_alone: bool = False
) -> list[Array]:
    count = len(model.choices)
    found = in_lanes(_Values(model, _lane_bytes(model, panel), wages_alone), params, panel)
    return jnp.split(found.T.reshape(-1, 1 + 2 * count), [1, 1 + count], axis=1)


@compiled
def loglik_and_values(
    model: ProbitSettings, params: dict[str, Any], data: Dataset
) -> tuple[Float[Array, "units"], Float[Array, "units"]]:
    """Each unit's log-likelihood, and E max in the first of the states that it may start in."""
    panel, scored, alone = data.arrays, data.arrays.solver, "wages_alone" in data.labels
    emax, values, wages = _in_slots(model, params, panel, alone)
    factor, observed = model._factor(params), (scored.log_wages, model._wage_errors(params))
    given_wage, density = ghk.log_probabilities(
        values, wages, factor, model._paid, model.draws, scored.cells, observed
    )
    found = density if alone else given_wage + density
    terms = all_terms(model, params, panel, take(jnp.append(found, 0.0), scored.cell))
    return terms.total()[panel.position], emax[panel.rows.slot[panel.position, 0, 0], 0]


@compiled
def row_shares(
    model: ProbitSettings, params: dict[str, Any], data: Dataset
) -> Float[Array, "units rows choices"]:
    _, values, wages = _in_slots(model, params, data.arrays)
    return take(shares(model, params, values, wages), data.arrays.rows.slot[..., 0])


@compiled
def outcomes(model: ProbitSettings, params: dict[str, Any], data: Dataset) -> dict[str, Array]:
    panel = data.arrays
    totals = ProbitTotals(model, _lane_bytes(model, panel), data.labels["graphs"])
    return from_first_rows(model, params, panel, in_lanes(totals, params, panel))
