"""How well a panel is fitted, and what the types are like."""

from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, Units
from structest.core.fingerprint import Fingerprint
from structest.core.parameters import Params
from structest.dynamic.fitting.cells import compare_cells
from structest.dynamic.rows import by_row
from structest.models.papers.fertility.panel.cells import (
    Verdict,
    birth_histories,
    cell_tables,
    largest_gap,
    life_tables,
)
from structest.models.papers.fertility.panel.columns import arranged, first_rows, woman_weights
from structest.models.papers.fertility.panel.moments import (
    age_bands,
    observed_answers,
    predicted_answers,
)
from structest.models.papers.fertility.problem import declared, lives_of
from structest.models.papers.fertility.settings import FertilitySettings

_BEAN_LABELS = ("0-1", "2", "3", "4-6", "7", "8", "9", "10")
_MOST_LEVELS = 6
_TEST_BAND = 10
_PROFILE_AGES = (20, 30, 40)
_PREDICTED: WeakKeyDictionary[Units, tuple[Any, pd.DataFrame]] = WeakKeyDictionary()


def predicted_births(model: FertilitySettings, params: Params, data: Dataset) -> pd.DataFrame:
    """The scored `birth_histories`, with the chance `predicted`."""
    point = Fingerprint(model).digest or object(), {name: float(x) for name, x in params.items()}
    if _PREDICTED.get(data.units, [None])[0] != point:  # the tables and the cautions all ask
        _PREDICTED[data.units] = point, _predicted_births(model, params, data)
    return _PREDICTED[data.units][1]


def _predicted_births(model: FertilitySettings, params: Params, data: Dataset) -> pd.DataFrame:
    own = arranged(model, declared(model), data.units)
    chances = np.asarray(declared(model).predict(params, own, lives_of(model).conception))
    rows = {"unit": own.units.of_row, "year": own.units.frame["age"] - model.first_age}
    scored = pd.DataFrame(rows).assign(predicted=by_row(own.units.of_row, chances))[
        own.units.frame["_pregnant"].notna()
    ]
    return birth_histories(model, data.units).merge(scored, on=["unit", "year"])


def _tested_cells(
    model: FertilitySettings, params: Params, data: Dataset, rows: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    tables = cell_tables(rows, data.units)
    own = declared(model)
    tested_at = np.asarray(data.arrays.checked)
    if (tested_at >= 0).any():
        given = params, arranged(model, own, data.units)
        predicted = np.sum(
            np.asarray(own.type_probabilities(*given))
            * own.by_type(*given, lives_of(model).positive),
            axis=1,
        )
        women = pd.DataFrame(
            {"observed": data.arrays.positive, "predicted": predicted, "unit": range(len(data))}
        )[tested_at >= 0]
        start = (tested_at[tested_at >= 0] + model.first_age) // _TEST_BAND * _TEST_BAND
        age = pd.Series([f"{a:02}-{a + _TEST_BAND - 1}" for a in start], women.index, name="age")
        tables["Positive tests by age"] = compare_cells(women, age, data.units)
    return tables


def specification_test(model: FertilitySettings, params: Params, data: Dataset) -> Verdict | None:
    return largest_gap(
        _tested_cells(model, params, data, predicted_births(model, params, data)), data.units
    )


def tables_of_fit(
    model: FertilitySettings, params: Params, data: Dataset
) -> dict[str, pd.DataFrame]:
    rows = predicted_births(model, params, data)
    units = data.units
    women = first_rows(data.units)
    bands = age_bands(model)
    edges = [-1, *(last for _, last in bands.values())]
    labels = [band.replace("_", "-") for band in bands]
    age = pd.cut(rows["year"], edges, labels=labels).rename("age")
    tables = {"Pregnancies by age": compare_cells(rows, age, units)}
    for name in (name for name in model.covariates if 1 < women[name].nunique() <= _MOST_LEVELS):
        level = women[name].map("{:g}".format) if women[name].dtype.kind == "f" else women[name]
        level = level.iloc[rows["unit"]].reset_index(drop=True)
        tables[f"Pregnancies by {name} and age"] = compare_cells(rows, [level, age], units)
    cells = _tested_cells(model, params, data, rows)
    tables |= cells | life_tables(model, rows, units)
    if verdict := largest_gap(cells, units):
        result = "The data reject the model" if verdict.rejected else "Not rejected"
        facts = {
            "largest gap": verdict.cell,
            "z": verdict.z,
            "cells": verdict.cells,
            "p": verdict.p,
        }
        tables["Specification test"] = pd.DataFrame(facts, pd.Index([result], name="result"))
    return tables


def panel_diagnostics(
    model: FertilitySettings, params: Params, data: Dataset
) -> dict[str, pd.DataFrame]:
    tables = tables_of_fit(model, params, data)
    reports = (np.asarray(data.arrays.beans.at) >= 0) * woman_weights(data.units)[:, None]
    if model.has_beliefs and reports.any():
        expected = predicted_answers(model, data.labels["declared"], params, data.arrays)
        both = {"observed": observed_answers(data.arrays), "predicted": expected}
        shares = {
            n: np.einsum("wr,wrc->c", reports, x.beans) / reports.sum()
            for n, x in jax.device_get(both).items()
        }
        tables["Bean reports"] = pd.DataFrame(shares, pd.Index(_BEAN_LABELS, name="beans"))
    return tables | ({"Types": type_profiles(model, params, data)} if model.types > 1 else {})


def type_profiles(model: FertilitySettings, params: Params, data: Dataset) -> pd.DataFrame:
    """Each type's share, mean covariates, and belief without tests, weighted by the prior."""
    given = params, arranged(model, declared(model), data.units)
    mass = (
        np.asarray(declared(model).type_probabilities(*given)) * woman_weights(data.units)[:, None]
    )
    shares = mass / mass.sum(axis=0)
    columns = list(dict.fromkeys([*model.covariates, *["marriage_age"] * (not model.premarital)]))
    traits = pd.get_dummies(first_rows(data.units)[columns], prefix_sep=": ", dtype=float)
    rows = {"share": mass.sum(axis=0) / mass.sum()} | {
        n: x.to_numpy() @ shares for n, x in traits.items()
    }
    if model.hiv:
        beliefs = np.einsum(
            "wka,wk->ak", declared(model).by_type(*given, lives_of(model).untested), shares
        )
        rows |= {
            f"belief at {a}": beliefs[a - model.first_age] for a in _PROFILE_AGES if a in model.ages
        }
    names = [f"type {k}" for k in range(model.types)]
    return pd.DataFrame.from_dict(rows, orient="index", columns=names).rename_axis("trait")
