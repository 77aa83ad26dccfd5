"""What every model that is written as a formula shares."""

import ast
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice
from structest.core.groups import group_units
from structest.core.scenario import Scenario
from structest.data.expressions import parse_expression
from structest.data.formula import Design
from structest.data.reader import TableModel
from structest.data.table import Table
from structest.data.text import map_distinct, parse_number, spell
from structest.results.covariance import unit_weights
from structest.results.fit import Fit


class FormulaModel(TableModel):
    """A model whose first setting is a formula. `categories` lists levels, the base first."""

    formula: str
    categories: dict[str, tuple[str, ...]] = {}

    def __init__(self, formula: str | None = None, **settings: Any) -> None:
        super().__init__(**settings, **({} if formula is None else {"formula": formula}))

    @property
    def _covariates(self) -> list[str]:
        """The columns that the formulas read."""
        raise NotImplementedError

    def _with_values(self, frame: pd.DataFrame, at: Mapping[str, Any] | None) -> pd.DataFrame:
        """The frame with some covariates set to a value, or to a function of their old values."""
        for name in at or ():
            check_choice("covariate", name, self._covariates)
        changed = Scenario("at", covariates=at).change_covariates(frame)
        for name in at or ():
            if pd.api.types.is_numeric_dtype(frame[name]):
                numbers = changed[name]
                if not pd.api.types.is_numeric_dtype(numbers):
                    numbers = map_distinct(numbers, lambda x: parse_number(spell(x)), float)
                for value in changed[name][~np.isfinite(numbers)][:1]:
                    raise SpecificationError(f'`at` sets {name} to "{value}"; give a number.')
                changed[name] = numbers
        return changed

    def _type_covariates(self, table: Table, names: Iterable[str]) -> None:
        for name in dict.fromkeys(names):
            table.covariate(name, self.categories.get(name))

    def _needs(self, data: Dataset | None) -> Dataset:
        if data is None:
            raise SpecificationError(
                f"The parameters of {type(self).__name__} are named after the data's columns. "
                "Use model.parameters(model.read(source))."
            )
        return data

    def _data_of(self, fit: Fit) -> Dataset:
        fit.require_result()
        model, data = fit.require_model()
        if model != self:
            raise SpecificationError("This fit is of another model. Call fit.model's method.")
        return data


def split_outcome(formula: str) -> tuple[ast.expr, str]:
    """The outcome, and the right-hand side."""
    outcome, tilde, rest = (part.strip() for part in formula.partition("~"))
    if not (outcome and tilde and rest) or "[" in outcome:
        raise SpecificationError(f'"{formula}" needs an outcome and terms, as in "y ~ x + z".')
    quoted = outcome.startswith("`") and outcome.endswith("`") and outcome.count("`") == 2
    return ast.Name(outcome[1:-1]) if quoted else parse_expression(outcome), rest


def matrix_like(
    design: Callable[[pd.DataFrame], Design], observed: pd.DataFrame, rows: pd.DataFrame
) -> np.ndarray:
    """The design matrix of other rows, with categories coded as in the observed ones."""
    shared = [name for name in rows if name in observed]
    both = design(pd.concat([observed[shared], rows[shared]], ignore_index=True))
    known = design(observed).names
    if both.names != known:
        new = ", ".join(name for name in both.names if name not in known)
        raise SpecificationError(
            f"These rows hold a level that the estimation data lack, which would need {new}."
        )
    return both.matrix[len(observed) :]


def group_labels(data: Dataset, by: str | None) -> dict[str, list[Any]]:
    """The first axis of an outcome, if it is by group."""
    return group_units(data.units, by).axes


def averaging_weights(data: Dataset, by: str | None = None) -> np.ndarray:
    """Weights that average over units: [*groups, units]. Those of an empty group are zero."""
    groups = group_units(data.units, by)
    weights = unit_weights(data.units) * (np.arange(groups.count)[:, None] == groups.cell)
    totals = weights.sum(axis=-1, keepdims=True)
    return (weights / np.where(totals > 0, totals, 1.0)).reshape(*groups.shape, -1)


def group_means(data: Dataset, by: str | None, values: Array, known: np.ndarray) -> Array:
    """Weighted means over the first axis, by group. NaN where a unit that counts is unknown."""
    weights, groups = unit_weights(data.units), group_units(data.units, by)
    totals, lost = (np.bincount(groups.cell, w, groups.count) for w in (weights, weights * ~known))
    shares = weights / np.where(totals > 0, totals, 1.0)[groups.cell]
    means = jax.ops.segment_sum((shares * values.T).T, groups.cell, groups.count)
    means = jnp.where((totals > 0) & (lost == 0), means.T, np.nan).T
    return means.reshape(groups.shape + values.shape[1:])


def counted_rows(data: Dataset, *keys: str) -> list[np.ndarray]:
    """Some of the data's arrays, without the units whose weight is zero."""
    weights = None if data.description is None else data.units.weights
    used = slice(None) if weights is None else weights > 0
    return [np.asarray(data.arrays[key])[used] for key in keys]
