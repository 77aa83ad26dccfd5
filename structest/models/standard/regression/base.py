"""A regression: one outcome in each row, and one or more linear indices that explain it."""

import ast
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jax import Array
from pydantic import model_validator

from structest.core.dataset import Dataset, Units
from structest.core.errors import DataError, check_choice
from structest.core.model import Axes
from structest.core.parameters import Names, Params
from structest.data.expressions import evaluate, variables_in
from structest.data.formula import Design, Formula, parse_formula
from structest.data.reader import Source, read_table
from structest.data.table import Table
from structest.models.common.equation import (
    MAIN,
    Equation,
    equation_of,
    find_equation,
    with_collinearity_noted,
)
from structest.models.common.formulas import (
    FormulaModel,
    group_labels,
    group_means,
    matrix_like,
    split_outcome,
)
from structest.models.standard.regression.effects import Matrices, with_errors
from structest.models.standard.regression.marginal import marginal_effects
from structest.results.fit import Fit
from structest.results.summary import format_cell


class Regression(FormulaModel):
    """The reading, predictions and marginal effects that all regressions share."""

    outcome_limits: ClassVar[Mapping[str, Any]] = {}
    """What `Table.number` asks of the outcome."""

    predicts_probability: ClassVar[bool] = False

    @model_validator(mode="after")
    def _check_formulas(self) -> Self:
        for formula in self._formulas().values():
            if isinstance(self._outcome, ast.Name) and self._outcome.id in formula.variables:
                raise ValueError(f"the outcome {self._outcome.id} is also among the terms.")
        return self

    @property
    def _outcome(self) -> ast.expr:
        return split_outcome(self.formula)[0]

    def _formulas(self) -> dict[str, Formula]:
        """The equations that a prediction needs."""
        return {MAIN: parse_formula(split_outcome(self.formula)[1])}

    def _design(self, key: str, frame: pd.DataFrame) -> Design:
        return self._formulas()[key].design(frame)

    @property
    def _covariates(self) -> list[str]:
        return list(dict.fromkeys(v for each in self._formulas().values() for v in each.variables))

    def _expected(self, params: Params, indices: Mapping[str, Array], data: Dataset) -> Array:
        """The outcome's mean in each row, or [rows, levels] of probabilities."""
        raise NotImplementedError

    def _levels(self, data: Dataset) -> dict[str, list[Any]]:
        """The second axis of `_expected`, if it has one."""
        return {}

    def _type_columns(self, table: Table, *others: str) -> None:
        explained = variables_in(self._outcome)
        table.require(*explained, *self._covariates, *others)
        if isinstance(self._outcome, ast.Name) and not self._takes_labels:
            table.number(explained.pop(), **self.outcome_limits)
        self._type_covariates(table, [*explained, *self._covariates, *others])

    @property
    def _takes_labels(self) -> bool:
        return False

    def _response(self, units: Units) -> np.ndarray:
        """The outcome as numbers. One that is computed from columns is checked here."""
        name, values = ast.unparse(self._outcome), evaluate(self._outcome, units.frame)
        if not pd.api.types.is_numeric_dtype(values):
            raise DataError(units.source, [f"the outcome {name} must be a number."])
        table = Table(pd.DataFrame({name: values.astype(float)}), units.source, units.lines)
        table.complain(values.isna(), f"{name} is not defined.")
        numbers = table.number(name, optional=True, **self.outcome_limits)
        table.check()
        return numbers

    def prepare(self, table: Table) -> Dataset:
        self._type_columns(table)
        units = table.units()
        designs = {key: self._design(key, units.frame) for key in self._formulas()}
        equations = {key: self._equation(key, each) for key, each in designs.items()}
        return Dataset(
            {"outcome": self._response(units)}
            | {key: each.matrix for key, each in designs.items()},
            equations,
            with_collinearity_noted(units, describe_all(equations)),
        )

    def _equation(self, key: str, design: Design) -> Equation:
        return find_equation(design.names, design.matrix)

    def _equations(self, data: Dataset) -> dict[str, Equation]:
        return {key: equation_of(data, key) for key in self._formulas()}

    def _indices(self, params: Params, matrices: Matrices, data: Dataset) -> dict[str, Array]:
        return {
            key: equation.value(params, matrices[key])
            for key, equation in self._equations(data).items()
        }

    def _matrices(self, data: Dataset, rows: pd.DataFrame) -> dict[str, np.ndarray]:
        observed, rows = data.frame, rows[self._covariates]
        return {
            key: matrix_like(lambda frame, key=key: self._design(key, frame), observed, rows)  # type: ignore[misc]
            for key in self._formulas()
        }

    def _predicted(self, params: Params, matrices: Matrices, data: Dataset) -> Array:
        return self._expected(params, self._indices(params, matrices, data), data)

    def _estimable(self, matrices: Matrices, data: Dataset, level: float = 1.0) -> np.ndarray:
        equations = self._equations(data).items()
        return np.all([each.estimable(matrices[key], level) for key, each in equations], axis=0)

    def _expected_outcomes(self, params: Params, data: Dataset) -> dict[str, tuple[Array, Array]]:
        """The outcome or, if it has levels, whether it is each of them."""
        arrays, name = data.arrays, ast.unparse(self._outcome)
        # With instruments or absorbed effects, the index is not the outcome's mean.
        if "[" in self.formula or getattr(self, "absorb", None):
            return {}
        expected = self._predicted(params, arrays, data)
        if not (levels := self._levels(data)):
            return {name: (arrays["outcome"], expected)}
        return {
            f"{name} = {format_cell(level)}": (1.0 * (arrays["outcome"] == k), expected[:, k])
            for k, level in enumerate(levels["level"])
        }

    def predict(
        self, fit: Fit, rows: Source | None = None, *, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame:
        """The expected outcome, with its error and interval, for the estimation data or `rows`.

        Args:
            fit: A fit that converged.
            rows: A file or DataFrame of covariates. The default is the estimation data.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            A table of estimates, standard errors and intervals.
        """
        data = self._data_of(fit)
        frame = data.frame if rows is None else self._read_like(data.frame, rows)
        matrices = self._matrices(data, frame)
        labels = rows.index if isinstance(rows, pd.DataFrame) else range(len(frame))
        return with_errors(
            fit,
            lambda params: self._predicted(params, matrices, data),
            {"row": list(labels)} | self._levels(data),
            level=level,
            kind=kind,
            estimable=self._estimable(matrices, data),
            probability=self.predicts_probability,
        )

    def _read_like(self, observed: pd.DataFrame, rows: Source) -> pd.DataFrame:
        table = read_table(rows)
        table.require(*self._covariates)
        for name in self._covariates:
            if isinstance(observed[name].dtype, pd.CategoricalDtype):
                table.category(name, list(observed[name].cat.categories))
            else:
                table.number(name)
        table.check()
        return table.frame

    def marginal_effects(
        self,
        fit: Fit,
        variables: Names | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        kind: str | None = None,
    ) -> pd.DataFrame:
        """Each variable's average effect on the expected outcome, through all its terms.

        A category or a 0/1 variable is compared with its base level. `variables` picks some,
        and `at` first sets covariates to chosen values.

        Args:
            fit: A fit that converged.
            variables: The covariates to report. The default is all of them.
            at: Covariates to set first, each to a value or to a function of its old value.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            A table of estimates, standard errors and intervals.
        """
        data = self._data_of(fit)
        names = [variables] if isinstance(variables, str) else list(variables or self._covariates)
        for name in names:
            check_choice("covariate", name, self._covariates)
        return marginal_effects(self, fit, self._with_values(data.frame, at), names, level, kind)

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        matrices = self._matrices(observed, data.frame)
        predicted = self._predicted(params, matrices, observed)
        return {"mean": group_means(observed, by, predicted, self._estimable(matrices, observed))}

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        axes = group_labels(data, by) | self._levels(data)
        return {"mean": axes} if axes else {}


def describe_all(equations: Mapping[str, Equation]) -> list[str]:
    return [line for equation in equations.values() for line in equation.describe()]
