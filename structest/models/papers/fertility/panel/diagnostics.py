"""How well a panel is fitted, and what the types are like."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.blocks.beliefs import prior_belief, probability_infected
from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.models.papers.fertility.lives.population import (
    first_rows,
    life_parameters,
    type_prior,
    woman_weights,
)
from structest.models.papers.fertility.panel.cells import (
    Verdict,
    birth_histories,
    cell_tables,
    compare_cells,
    largest_gap,
    life_tables,
)
from structest.models.papers.fertility.panel.moments import age_bands
from structest.models.papers.fertility.panel.predictions import (
    list_choices,
    observed_answers,
    predicted_answers,
)
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import FertilitySettings

_BEAN_LABELS = ("0-1", "2", "3", "4-6", "7", "8", "9", "10")
_MOST_LEVELS = 6
_TEST_BAND = 10
_PROFILE_AGES = (20, 30, 40)


def observed_against_predicted(rows: pd.DataFrame, by: Any) -> pd.DataFrame:
    """Weighted means of the columns observed and predicted, and the count, in each group."""
    weighted = (
        rows[["observed", "predicted"]]
        .mul(rows["weight"], axis=0)
        .assign(weight=rows["weight"], count=1)
    )
    sums = weighted.groupby(by, observed=True).sum()
    return sums[["observed", "predicted"]].div(sums["weight"], axis=0).assign(count=sums["count"])


@partial(jax.jit, static_argnums=0)
def _answers(model: FertilitySettings, params: Params, data: Dataset) -> Any:
    return list_choices(data), observed_answers(data), predicted_answers(model, params, data)


def _scored_rows(model: FertilitySettings, data: Dataset, answers: Any) -> pd.DataFrame:
    choices, _, predicted = answers
    keys = {"woman": choices.woman, "year": choices.year, "predicted": predicted.pregnant}
    return birth_histories(model, data.units).merge(pd.DataFrame(keys), on=["woman", "year"])


def predicted_births(
    model: FertilitySettings, params: Params, data: Dataset, changed: Dataset | None = None
) -> pd.DataFrame:
    """The scored `birth_histories`, with the chance `predicted` from these or `changed` data."""
    answers = _answers(model, params, (data if changed is None else changed).bare())
    return _scored_rows(model, data, jax.device_get(answers))


def _tested_cells(model: FertilitySettings, data: Dataset, answers: Any) -> dict[str, pd.DataFrame]:
    tables = cell_tables(_scored_rows(model, data, answers), data.units)
    tested_at = np.asarray(data.arrays.women.last_test)
    if (tested_at >= 0).any():
        columns = {"observed": answers[1].positive, "predicted": answers[2].positive}
        women = pd.DataFrame(columns | {"woman": np.arange(len(tested_at))})[tested_at >= 0]
        start = (tested_at[tested_at >= 0] + model.first_age) // _TEST_BAND * _TEST_BAND
        age = pd.Series([f"{a:02}-{a + _TEST_BAND - 1}" for a in start], women.index, name="age")
        tables["Positive tests by age"] = compare_cells(women, age, data.units)
    return tables


def specification_test(model: FertilitySettings, params: Params, data: Dataset) -> Verdict | None:
    answers = jax.device_get(_answers(model, params, data.bare()))
    return largest_gap(_tested_cells(model, data, answers), data.units)


def panel_diagnostics(
    model: FertilitySettings, params: Params, data: Dataset
) -> dict[str, pd.DataFrame]:
    found = choices, observed, predicted = jax.device_get(_answers(model, params, data.bare()))
    weights, women = woman_weights(data), first_rows(data.units)
    rows = pd.DataFrame(
        {
            "observed": observed.pregnant,
            "predicted": predicted.pregnant,
            "weight": weights[choices.woman],
        }
    )[choices.woman >= 0]
    bands = age_bands(model)
    edges = [-1, *(last for _, last in bands.values())]
    labels = [band.replace("_", "-") for band in bands]
    age = pd.Series(pd.cut(choices.year, edges, labels=labels), name="age")
    tables = {"Pregnancies by age": observed_against_predicted(rows, age)}
    for name in model.covariates:
        if 1 < women[name].nunique() <= _MOST_LEVELS:
            level = women[name].iloc[choices.woman].reset_index(drop=True)
            level = level.map("{:g}".format) if level.dtype.kind == "f" else level
            tables[f"Pregnancies by {name} and age"] = observed_against_predicted(
                rows, [level, age]
            )
    cells = _tested_cells(model, data, found)
    tables |= cells | life_tables(model, _scored_rows(model, data, found), data.units)
    if verdict := largest_gap(cells, data.units):
        result = "The data reject the model" if verdict.rejected else "Not rejected"
        facts = {
            "largest gap": verdict.cell,
            "z": verdict.z,
            "cells": verdict.cells,
            "p": verdict.p,
        }
        tables["Specification test"] = pd.DataFrame(facts, pd.Index([result], name="result"))
    reports = (np.asarray(data.arrays.women.beans) >= 0) * weights[:, None]
    if model.has_beliefs and reports.any():
        shares = {
            name: np.einsum("wr,wrc->c", reports, answers.beans) / reports.sum()
            for name, answers in (("observed", observed), ("predicted", predicted))
        }
        tables["Bean reports"] = pd.DataFrame(shares, pd.Index(_BEAN_LABELS, name="beans"))
    return tables | ({"Types": type_profiles(model, params, data)} if model.types > 1 else {})


@partial(jax.jit, static_argnums=0)
def _prior_and_beliefs(
    model: FertilitySettings, params: Params, data: Dataset
) -> tuple[Array, Array]:
    equations = data.labels["equations"]
    lives, women = Lives(model, equations), data.arrays.women
    who = jnp.arange(len(women.last_row))
    hazard = lives.hazard(
        "perceived", life_parameters(model, params, data, who), women, jnp.repeat(who, model.types)
    )
    beliefs = probability_infected(prior_belief(hazard), lives.survival())
    return type_prior(model, params, data), beliefs.reshape(len(beliefs), -1, model.types)


def type_profiles(model: FertilitySettings, params: Params, data: Dataset) -> pd.DataFrame:
    """Each type's share, mean covariates, and belief without tests, weighted by the prior."""
    prior, beliefs = map(np.asarray, _prior_and_beliefs(model, params, data.bare()))
    mass = prior * woman_weights(data)[:, None]
    shares = mass / mass.sum(axis=0)
    columns = list(dict.fromkeys([*model.covariates, *["marriage_age"] * (not model.premarital)]))
    traits = pd.get_dummies(first_rows(data.units)[columns], prefix_sep=": ", dtype=float)
    rows = {"share": mass.sum(axis=0) / mass.sum()} | {
        n: x.to_numpy() @ shares for n, x in traits.items()
    }
    for age in sorted(set(_PROFILE_AGES) & set(model.ages)) if model.hiv else ():
        rows[f"belief at {age}"] = (beliefs[age - model.first_age] * shares).sum(axis=0)
    names = [f"type {k}" for k in range(model.types)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=names).rename_axis("trait")
