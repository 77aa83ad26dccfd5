"""Exact outcomes from each unit's first row onward, and the moments of a panel."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from structest.blocks.shocks import expected_maximum
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.engine.problem import one_number, only_where
from structest.estimators.function_models import named_outcomes
from structest.models.standard.dynamic.declaration import (
    Graphs,
    Inputs,
    every_value,
    problems_of,
    seen_state,
)
from structest.models.standard.dynamic.likelihood import (
    ChoiceValues,
    compiled,
    first_weights,
    in_lanes,
    lane_bytes,
    log_probabilities,
    row_inputs,
)
from structest.models.standard.dynamic.panel import Panel
from structest.models.standard.dynamic.settings import DynamicSettings
from structest.runtime.lanes import Local


def _by_name(each: list[dict[str, Array]]) -> dict[str, Float[Array, "choices"]]:
    """Each choice's numbers by name, as a vector for each name. A name that is left out is 0."""
    names = dict.fromkeys(name for given in each for name in given)
    return {name: jnp.array([given.get(name, 0.0) for given in each]) for name in names}


def flows(model: DynamicSettings, inputs: Inputs, key: Any) -> dict[str, Float[Array, "choices"]]:
    """What each choice adds to each outcome in one state."""
    problem = problems_of(model)[1]
    counts = dict(zip(model.choice_names, jnp.eye(len(model.choices)), strict=True))
    each, state = [], problem.grid.state(key)
    for choice in model.choices if model.outcome else ():
        allowed = problem.is_available(inputs, state, choice)
        own, outcome = only_where(allowed, inputs), model.outcome
        assert outcome is not None
        given = named_outcomes(outcome(dict(own["params"]), seen_state(model, own, state), choice))
        each.append(
            {name: jnp.where(allowed, one_number(name, x), 0.0) for name, x in given.items()}
        )
    for name in _by_name(each).keys() & {*counts, "value"}:
        raise SpecificationError(f'The outcome "{name}" is built in. Choose another name.')
    return counts | _by_name(each)


def outcome_names(model: DynamicSettings) -> list[str]:
    return [
        *jax.eval_shape(partial(flows, model), problems_of(model)[1].inputs, np.int64(0)),
        "value",
    ]


@dataclass(frozen=True)
class Totals(ChoiceValues):
    """Each outcome's expected sum, undiscounted, from each of a lane's states onward."""

    graphs: Graphs

    def solution(self, inputs: Inputs, tables: Panel) -> tuple[Array, Array]:
        """V [states, lanes], and the choices' probabilities [states, choices, lanes]."""
        values, level = every_value(tables.solver, tables.choice_rows, inputs)
        policy = jnp.exp(log_probabilities(self.model, values.swapaxes(1, 2))).swapaxes(1, 2)
        return expected_maximum(values.swapaxes(0, 1), self.model.shocks)[0] + level, policy

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        model, inputs, totals = self.model, self.inputs(local, rows, tables), self.graphs.totals
        best, policy = self.solution(inputs, tables)
        in_states = jax.vmap(partial(flows, model), (None, 0))
        each = jax.vmap(in_states, (-1, None), -1)(inputs, jnp.asarray(self.graphs.actual.keys))
        flow = jnp.stack([(policy * values).sum(axis=1) for values in each.values()])
        add = jax.vmap(partial(totals, inputs, policy))
        if model.periods:
            sums = add(flow, flow[:, :0])
        else:
            sums = lax.scan(
                lambda later, _: (add(flow, later), None), 0 * flow, length=model.follow_up
            )[0]
        wanted = tables.lane_states[rows].T[None]
        return jnp.take_along_axis(jnp.concatenate([sums, best[None]]), wanted, 1).reshape(
            -1, len(rows)
        )


@compiled
def outcomes(model: DynamicSettings, params: dict[str, Any], data: Dataset) -> dict[str, Array]:
    panel, names = data.arrays, outcome_names(model)
    size = lane_bytes(panel) + 64 * len(names) * panel.choice_rows.size * (1 + len(params))
    sums = in_lanes(Totals(model, size, data.labels["graphs"]), params, panel)
    return from_first_rows(model, params, panel, sums)


def from_first_rows(
    model: DynamicSettings, params: dict[str, Any], panel: Panel, sums: Array
) -> dict[str, Array]:
    """Each unit's outcomes, given the result of `Totals` in every lane."""
    names = outcome_names(model)
    sums = sums.reshape(len(names), -1, sums.shape[-1]).swapaxes(1, 2).reshape(len(names), -1)
    first = jax.tree.map(lambda values: values[panel.position, 0], panel.rows)
    weights = jax.vmap(
        lambda row: first_weights(model, row_inputs(params, panel.covariates, row.profile), row)
    )(first)
    return dict(zip(names, (sums[:, first.slot] * weights).sum(axis=-1), strict=True))


def statistics(
    model: DynamicSettings, inputs: Inputs, key: Any
) -> dict[str, Float[Array, "choices"]]:
    """What one row adds to each moment, under each choice."""
    state = seen_state(model, inputs, problems_of(model)[1].grid.state(key))
    if model.statistics:
        each = [named_outcomes(model.statistics(dict(state), choice)) for choice in model.choices]
        return _by_name([{name: one_number(name, x) for name, x in own.items()} for own in each])
    factors = {"": 1.0} | {f"_x_{name}": value for name, value in state.items()}
    return {
        choice + name: value * made
        for choice, made in zip(model.choice_names[1:], np.eye(len(model.choices))[1:], strict=True)
        for name, value in factors.items()
    }


@compiled
def unit_moments(
    model: DynamicSettings, data: Dataset, shares: Array
) -> Float[Array, "units moments"]:
    """Sums over the rows with a choice, were it made in these `shares` [units, rows, choices]."""
    panel, rows = data.arrays, data.arrays.rows

    def one_row(key: Array, profile: Array) -> dict[str, Array]:
        return statistics(model, row_inputs({}, panel.covariates, profile), key)

    each = jax.vmap(jax.vmap(one_row))(rows.key[..., 0], rows.profile)
    counted = shares * (rows.present & (rows.choice >= 0))[..., None]
    return jnp.column_stack([(x * counted).sum(axis=(1, 2)) for x in each.values()])[panel.position]
