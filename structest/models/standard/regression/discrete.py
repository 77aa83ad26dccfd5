"""Logit, probit and ordered probit."""

import ast
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float
from scipy.special import logit, ndtri

from structest.blocks.beans import log_normal_interval
from structest.blocks.shocks import Shocks, log_choice_probability
from structest.core.dataset import Dataset
from structest.core.errors import DataError
from structest.core.model import SHARE
from structest.core.parameters import Parameter, Parameters, Params, require_values
from structest.data.codes import means_no_answer
from structest.data.expressions import evaluate
from structest.data.formula import CONSTANT, Design
from structest.data.table import Table
from structest.data.text import spell
from structest.models.common.equation import (
    MAIN,
    can_inspect,
    equation_of,
    find_equation,
    select_columns,
    warn_of_collinearity,
    with_collinearity_noted,
)
from structest.models.common.formulas import counted_rows
from structest.models.standard.regression.base import Regression
from structest.models.standard.regression.separation import (
    check_ordered_separation,
    check_separation,
)

_MOST_LEVELS = 200


class _Binary(Regression):
    _BOUNDS: ClassVar = {"mean": SHARE}
    shocks: ClassVar[Shocks]
    outcome_limits: ClassVar[Mapping[str, Any]] = {"low": 0, "high": 1, "whole": True}
    predicts_probability: ClassVar[bool] = True

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        data = self._needs(data)
        equation, starts = equation_of(data), {}
        if can_inspect(data.arrays[MAIN]):
            outcome, matrix = counted_rows(data, "outcome", MAIN)
            if np.ptp(outcome) == 0:
                name = ast.unparse(self._outcome)
                problem = f"{name} is {outcome[0]:g} in every row, so there is nothing to explain."
                raise DataError(data.units.source, [problem])
            warn_of_collinearity(equation.describe())
            check_separation(equation.kept_names, matrix[:, equation.kept], 2 * outcome - 1)
            starts[CONSTANT] = float((ndtri if self.shocks == "normal" else logit)(outcome.mean()))
        return Parameters(equation.parameters(data.arrays[MAIN], starts))

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "rows"]:
        """Each row's log-probability of its outcome.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        index = self._indices(params, data.arrays, data)[MAIN]
        return log_choice_probability((2 * data.arrays["outcome"] - 1) * index, self.shocks)

    def _expected(self, params: Params, indices: Mapping[str, Array], data: Dataset) -> Array:
        return jnp.exp(log_choice_probability(indices[MAIN], self.shocks))


class Logit(_Binary):
    """P(y = 1) = 1 / (1 + exp(-xβ)). Use as `st.mle(st.Logit("y ~ x + z"), data)`.

    Args:
        formula: The outcome and the terms, as in "y ~ x + z".
        categories: The levels of some categories, the base first. Those of others are inferred.
    """

    name: ClassVar[str] = "logit"
    shocks: ClassVar[Shocks] = "logit"


class Probit(_Binary):
    """P(y = 1) = Φ(xβ). Use as `st.mle(st.Probit("y ~ x + z"), data)`.

    Args:
        formula: The outcome and the terms, as in "y ~ x + z".
        categories: The levels of some categories, the base first. Those of others are inferred.
    """

    name: ClassVar[str] = "probit"
    shocks: ClassVar[Shocks] = "normal"


class OrderedProbit(Regression):
    """P(y is among the lowest k levels) = Φ(cut_k - xβ). The cuts take the constant's place.

    Numbers are ordered by size. Give the order of labels in `categories`, or as an ordered
    Categorical.

    Args:
        formula: The outcome and the terms, as in "y ~ x + z".
        categories: The levels of some categories, the base first. Those of others are inferred.
    """

    _BOUNDS: ClassVar = {"mean": SHARE}
    name: ClassVar[str] = "ordered_probit"
    predicts_probability: ClassVar[bool] = True

    @property
    def _takes_labels(self) -> bool:
        return True

    def _design(self, key: str, frame: pd.DataFrame) -> Design:
        design = super()._design(key, frame)
        return select_columns(design, (name for name in design.names if name != CONSTANT))

    def prepare(self, table: Table) -> Dataset:
        name = self._outcome.id if isinstance(self._outcome, ast.Name) else ""
        doubt = self._doubt_of_order(table, name) if table.has(name) else ""
        declared = table.has(name) and (
            name in self.categories
            or isinstance(table.frame[name].dtype, pd.CategoricalDtype)
            or (name in table.codebooks and table.codebooks[name].labels)
        )
        self._type_columns(table)
        if declared and not doubt and isinstance(table.frame[name].dtype, pd.CategoricalDtype):
            table.frame[name] = table.frame[name].cat.as_ordered()  # for when it is read again
        units = table.units()
        values = evaluate(self._outcome, units.frame)
        if pd.api.types.is_numeric_dtype(values):
            values = pd.Series(self._response(units))
        elif not declared:
            problem = (
                f"the outcome holds labels, whose order is unknown. List them, lowest first: "
                f"categories={ {name: list(values.cat.categories)} }."
            )
            raise DataError(units.source, [problem])
        coded, design = values.astype("category").cat, self._design(MAIN, units.frame)
        # A column with one value is as redundant beside the cuts as beside a constant.
        full = find_equation(
            (CONSTANT, *design.names), np.column_stack([np.ones(len(values)), design.matrix])
        )
        return Dataset(
            {"outcome": coded.codes.to_numpy(dtype=int), MAIN: design.matrix},
            {
                MAIN: full._replace(names=design.names),
                "levels": tuple(coded.categories),
                "doubt": doubt,
            },
            with_collinearity_noted(units, full.describe()),
        )

    def _doubt_of_order(self, table: Table, name: str) -> str:
        """Why the order that the outcome's labels come in may not be meant. Empties non-answers."""
        if name in self.categories:
            return ""
        table.blank_unanswered(name)
        column, book = table.frame[name], table.codebooks.get(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            labels, chosen = list(map(spell, column.cat.categories)), column.cat.ordered
        elif book and book.labels:
            # R's factor() and Stata's encode number the labels from 1, in alphabetical order.
            codes = [str(k + 1) for k in range(len(book.labels))]
            labels, chosen = (
                [book.labels.get(code, "") for code in codes],
                set(codes) != {*book.labels},
            )
        else:
            return ""
        cure = f"List its levels, lowest first, as in categories={ {name: labels} }."
        if unanswered := [
            label for label in labels if means_no_answer(label) and (column == label).any()
        ]:
            return f'{name} is "{unanswered[0]}" in some rows. List that under missing.'
        numbers = [
            float(found[0]) for label in labels if (found := re.match(r"-?\d+\.?\d*", label))
        ]
        counts_up = len(numbers) == len(labels) and numbers == sorted(numbers)
        alphabetical = labels in (sorted(labels), sorted(labels, key=str.lower))
        if chosen or counts_up or not alphabetical or list(map(str.lower, labels)) == ["no", "yes"]:
            return ""
        return f"the labels of {name} are in alphabetical order, which may not be theirs. {cure}"

    def _levels(self, data: Dataset) -> dict[str, list[Any]]:
        return {"level": list(data.labels["levels"])}

    def _cut_names(self, data: Dataset) -> list[str]:
        return [f"cut_{k}" for k in range(1, len(self._levels(data)["level"]))]

    def _cuts(self, params: Params, data: Dataset) -> Array:
        require_values(params, names := self._cut_names(data))
        return jnp.array([-jnp.inf, *(params[name] for name in names), jnp.inf])

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        data = self._needs(data)
        equation, names = equation_of(data), self._cut_names(data)
        # Not refused by `read`, since a saved fit reads its rows again.
        if data.labels["doubt"]:
            raise DataError(data.units.source, [data.labels["doubt"]])
        if len(names) >= _MOST_LEVELS:
            problem = (
                f"{ast.unparse(self._outcome)} has {len(names) + 1:,} levels, and the limit for an "
                f"ordered outcome is {_MOST_LEVELS}. Group them, or use st.Linear."
            )
            raise DataError(data.units.source, [problem])
        matrix, starts = data.arrays[MAIN], np.arange(len(names), dtype=float)
        if can_inspect(matrix):
            starts = ndtri(np.cumsum(self._checked_shares(data))[:-1])
            matrix = np.column_stack([np.ones(len(matrix)), matrix])
        constant, *slopes = equation._replace(names=(CONSTANT, *equation.names)).parameters(
            matrix, {}
        )
        cuts = [
            Parameter(name, start, scale=constant.scale)
            for name, start in zip(names, starts.tolist(), strict=True)
        ]
        return Parameters([*slopes, *cuts])

    def _checked_shares(self, data: Dataset) -> np.ndarray:
        equation, levels = equation_of(data), self._levels(data)["level"]
        outcome, matrix = counted_rows(data, "outcome", MAIN)
        counts, name = np.bincount(outcome, minlength=len(levels)), ast.unparse(self._outcome)
        problems = [
            f'no row has {name} = "{levels[k]}". Leave that level out.'
            for k in np.flatnonzero(counts == 0)
        ]
        if len(levels) < 2:
            problems.append(f"{name} is the same in every row, so there is nothing to explain.")
        if problems:
            raise DataError(data.units.source, problems)
        warn_of_collinearity(equation.describe())
        check_ordered_separation(
            self._cut_names(data), equation.kept_names, matrix[:, equation.kept], outcome
        )
        return counts / counts.sum()

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "rows"]:
        """Each row's log-probability of its level.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        index, cuts = self._indices(params, data.arrays, data)[MAIN], self._cuts(params, data)
        level = data.arrays["outcome"]
        return log_normal_interval(cuts[level] - index, cuts[level + 1] - index)

    def _expected(self, params: Params, indices: Mapping[str, Array], data: Dataset) -> Array:
        below = ndtr(self._cuts(params, data)[1:-1] - indices[MAIN][:, None])
        return jnp.diff(below, axis=1, prepend=0.0, append=1.0)
