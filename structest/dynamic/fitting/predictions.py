"""What the model expects of each row given those before it, for moments and for tables of fit.

Types, hidden states and the trait are weighed by the measures and by a unit's earlier rows. So
observed less predicted has mean zero given all that, and given the row's own state.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.dynamic.declaration import Declaration, Inputs
from structest.dynamic.fitting.cells import compare_cells
from structest.dynamic.fitting.likelihood import (
    for_types,
    log_cases,
    log_measures,
    solved_by_type,
)
from structest.dynamic.fitting.panel import Layout, Panel, for_programs, layout_of
from structest.dynamic.fitting.passes import filtered, local_of_rows, over_rows
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.discrete import Solved
from structest.dynamic.parts import Function
from structest.dynamic.rows import Rows, by_row
from structest.dynamic.settings import DynamicSettings
from structest.engine.problem import one_number
from structest.engine.tracing import Traced
from structest.estimators.function_models import named_outcomes
from structest.runtime.programs import KeptProgram
from structest.runtime.random import draw_index

_MOST_CELLS = 50  # a variable with more values is shown in groups of like size


def _joint(
    layout: Layout, params: Params, panel: Panel, solved: Solved, by_case: bool = False
) -> Float[Array, "units types #cases rows hidden choices"]:
    """The probability of all these together in each row, given the rows before it."""
    model, method = layout.graphs.declaration.model, method_of(layout.graphs.declaration)
    shares = jnp.exp(for_types(partial(method.log_shares, further=panel.further), solved))[
        :, :, None
    ]
    if not (model.types or model._latent or model.trait or model._between):
        return shares
    found = filtered(
        layout,
        local_of_rows(layout, params, panel),
        panel,
        for_types(partial(method.log_joint, further=panel.further), solved),
    )
    known: Any = sum(log_measures(layout, params, panel).values())
    known = known[..., None] + found.loglik.cumsum(axis=-1) - found.loglik
    if by_case or known.shape[2] > 1:
        known += log_cases(layout, params, panel)[..., None]
    return (jax.nn.softmax(known, axis=(1, 2))[..., None] * found.weights)[..., None] * shares


def _by_type(layout: Layout, params: Params, panel: Panel) -> tuple[Solved, Array]:
    """With the probability [units, types, rows, choices] of each type and choice in each row."""
    solved = solved_by_type(layout, params, panel)
    return solved, _joint(layout, params, panel, solved).sum(axis=(2, 4))


@partial(KeptProgram, runs=2)
def row_predictions(
    model: DynamicSettings, params: Params, data: Dataset
) -> tuple[Array, dict[str, Array]]:
    """The choices' probabilities [units, rows, choices], and the method's means [units, rows]."""
    layout, panel = layout_of(data), data.arrays
    (solved, shares), method = _by_type(layout, params, panel), method_of(layout.graphs.declaration)
    means = for_types(lambda own, x: method.row_means(panel.further, x, own), solved, shares)
    return jax.tree.map(lambda x: x.sum(axis=1), (shares, means))


@partial(KeptProgram, statics=2, runs=4)
def expectation(
    model: DynamicSettings, function: Function, params: Params, data: Dataset
) -> Float[Array, "units rows"]:
    """Of `function(params, state, choice)` in each row."""
    layout, panel = layout_of(data), data.arrays
    declaration = layout.graphs.declaration
    problem = declaration.actual

    def number(*given: Any) -> Array:
        return one_number("The function to predict", declaration.call(function, *given))

    def by_choice(inputs: Inputs, key: Array) -> Array:
        return jnp.stack([problem.if_available(number, 0.0, inputs, key, c) for c in model.choices])

    def of_rows(inputs_in: Any, rows: Rows) -> Array:
        each = jax.vmap(lambda k, keys: jax.vmap(partial(by_choice, inputs_in(k)))(keys))
        return each(jnp.arange(len(rows.key)), rows.key)

    needs = declaration.needs(Traced(by_choice, problem.inputs), problem.inputs)
    values = over_rows(layout, local_of_rows(layout, params, panel, needs), panel, needs, of_rows)
    joint = _joint(
        layout, params, panel, solved_by_type(layout, params, panel), values.shape[2] > 1
    )
    return jnp.where(joint > 0, joint * values, 0.0).sum(axis=(1, 2, 4, 5))


def statistics(
    declaration: Declaration, covariates: dict[str, Any], key: Any
) -> dict[str, Float[Array, "choices"]]:
    """What one row adds to each moment, under each choice. A name that is left out adds 0."""
    model, inputs = declaration.model, {"params": {}, "covariates": covariates, "inputs": {}}
    state = declaration.seen(inputs, declaration.actual.grid.state(key))[1]
    state = {name: value for name, value in state.items() if name not in model._latent}
    if model.statistics:
        each = [named_outcomes(model.statistics(dict(state), choice)) for choice in model.choices]
        return {
            n: jnp.array([one_number(n, x.get(n, 0.0)) for x in each]) for own in each for n in own
        }
    factors = {"": 1.0} | {f"_x_{name}": value for name, value in state.items()}
    return {
        choice + name: value * made
        for choice, made in zip(model.choice_names[1:], np.eye(len(model.choices))[1:], strict=True)
        for name, value in factors.items()
    }


def _choice_moments(declaration: Declaration, panel: Panel, shares: Array) -> list[Array]:
    """Sums over the rows, were choices made in these `shares` [units, rows, choices]."""
    by_rows = not declaration.model.periods

    def of_row(covariates: dict[str, Array], key: Array, row: Array) -> dict[str, Array]:
        own = {name: x[row] if by_rows and x.ndim else x for name, x in covariates.items()}
        return statistics(declaration, own, key)

    keys = panel.rows.key[..., 0]
    each = jax.vmap(jax.vmap(of_row, (None, 0, 0)), (0, 0, None))(
        panel.facts.covariates, keys, jnp.arange(keys.shape[1])
    )
    return [(x * shares).sum(axis=(1, 2)) for x in each.values()]


@partial(KeptProgram, runs=2)
def observed_moments(model: DynamicSettings, data: Dataset) -> Float[Array, "units moments"]:
    declaration, panel = layout_of(data).graphs.declaration, data.arrays
    made = jax.nn.one_hot(panel.rows.choice, len(model.choices))
    own = method_of(declaration).moments(panel.further, made, None, None)
    return jnp.column_stack([*_choice_moments(declaration, panel, made), *own])


@KeptProgram
def predicted_moments(
    model: DynamicSettings, params: Params, data: Dataset, key: Array | None
) -> Float[Array, "units moments"]:
    layout, panel = layout_of(data), data.arrays
    (solved, shares), method = _by_type(layout, params, panel), method_of(layout.graphs.declaration)
    if key is not None:
        for_choices, key = jax.random.split(key)
        flat = shares.swapaxes(1, 2).reshape(*panel.rows.choice.shape, -1)
        drawn = jax.nn.one_hot(
            draw_index(flat, jax.random.uniform(for_choices, flat.shape[:2])), flat.shape[2]
        )
        shares = drawn.reshape(shares.swapaxes(1, 2).shape).swapaxes(1, 2)
    shares *= (panel.rows.choice >= 0)[:, None, :, None]
    own = for_types(lambda own, x: method.moments(panel.further, x, own, key), solved, shares)
    columns = _choice_moments(layout.graphs.declaration, panel, shares.sum(axis=1))
    return jnp.column_stack([*columns, *(x.sum(axis=1) for x in own)])


def tables_of_fit(model: DynamicSettings, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
    units, method = data.units, method_of(layout_of(data).graphs.declaration)
    found = jax.device_get(
        (*row_predictions(model, params, for_programs(data)), data.arrays.rows.choice)
    )
    shares, means, chosen = jax.tree.map(partial(by_row, units.of_row), found)
    frame, tables = units.frame, {}
    seen = [
        name
        for name in (*[model.period] * bool(model.periods), *model.states)
        if name not in model._latent
    ]

    def compared(
        title: str, observed: Any, predicted: Any, groups: list[pd.Series], shares: bool
    ) -> None:
        rows = pd.DataFrame(
            {"unit": units.of_row, "observed": observed, "predicted": predicted}
        ).dropna()
        for by in groups if len(rows) else ():
            tables[f"{title}, by {by.name}"] = compare_cells(rows, _coarse(by), units, shares)

    for k, name in enumerate(model.choice_names[1:], 1):
        made = np.where(chosen < 0, np.nan, chosen == k)
        compared(f"Share of {name}", made, shares[:, k], [frame[n] for n in seen], True)
    for title, (observed, groups) in method.observed_means(units).items():
        compared(title, observed, means[title], groups, False)
    return tables


def _coarse(values: pd.Series) -> pd.Series:
    if values.nunique() <= _MOST_CELLS:
        return values
    return values.groupby(np.ceil(_MOST_CELLS * values.rank(pct=True))).transform("mean")
