"""Least squares and two-stage least squares, as moment conditions for `st.gmm`."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import BeforeValidator, model_validator

from structest.core.dataset import Dataset, Units
from structest.core.errors import DataError, SpecificationError, check_limit
from structest.core.groups import group_units
from structest.core.parameters import Parameters, Params
from structest.data.formula import CONSTANT, Design, Formula, parse_formula
from structest.data.limits import MOST_CELLS
from structest.data.reader import Source
from structest.data.table import Table
from structest.models.common.equation import (
    MAIN,
    can_inspect,
    equation_of,
    find_equation,
    select_columns,
    warn_of_collinearity,
    with_collinearity_noted,
)
from structest.models.common.formulas import group_means, split_outcome
from structest.models.standard.regression.absorb import effect_columns, group_codes, sweep
from structest.models.standard.regression.base import Regression
from structest.models.standard.regression.least_squares import LeastSquares
from structest.results.covariance import unit_weights
from structest.results.fit import Fit
from structest.runtime.devices import is_distributed

_BRACKET = re.compile(r"\[([^\[\]~]+)~([^\[\]~]+)\]")
_GROUPS_AT_ONCE = 32


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class _SweptData(Dataset):
    """Data whose arrays depend on the weights, because weighted group means are taken out."""

    model: "Linear | None" = None

    def with_design(self, *arguments: Any, **keywords: Any) -> Dataset:
        changed = super().with_design(*arguments, **keywords)
        if self.model is None or changed.units.weights is self.units.weights:
            return changed
        return self.model._assemble(changed.units)

    def resampled(self, weights: np.ndarray) -> Dataset:
        changed = super().with_design(weights)
        return changed if self.model is None else self.model._assemble(changed.units, self.labels)

    def bare(self) -> Dataset:
        return Dataset(self.arrays, self.labels)


class Linear(Regression):
    """y = xβ + e. Use as `st.gmm(st.Linear("y ~ x + [w ~ z]", absorb="district"), data)`.

    In brackets, z are instruments for w. `absorb` names the fixed effects; "a:b" gives one to each
    combination of a and b.

    Args:
        formula: The outcome and the terms, as in "y ~ x + z".
        categories: The levels of some categories, the base first. Those of others are inferred.
        absorb: The fixed effects. "a:b" gives one to each combination of a and b.
    """

    name: ClassVar[str] = "linear"
    default_weighting: ClassVar[str] = "one-step"

    absorb: Annotated[
        tuple[str, ...],
        BeforeValidator(lambda given: (given,) if isinstance(given, str) else given),
    ] = ()

    @model_validator(mode="after")
    def _check_instruments(self) -> Self:
        for endogenous, _ in _BRACKET.findall(self.formula):
            both = _terms(parse_formula(f"0 + {endogenous}")) & _terms(self._side(2))
            if both:
                raise ValueError(f"{endogenous.strip()} cannot be both endogenous and exogenous.")
        return self

    def _side(self, part: int) -> Formula:
        """The formula with the first or the second part of each bracket."""
        return parse_formula(_BRACKET.sub(rf"(\{part})", split_outcome(self.formula)[1]))

    def _formulas(self) -> dict[str, Formula]:
        return {MAIN: self._side(1)}

    def _design(self, key: str, frame: pd.DataFrame) -> Design:
        design = self._side(1 if key == MAIN else 2).design(frame)
        if not self.absorb:
            return design
        return select_columns(design, (name for name in design.names if name != CONSTANT))

    def prepare(self, table: Table) -> Dataset:
        if is_distributed():
            raise SpecificationError("Linear needs all its rows in one process.")
        groups = [name for effect in self.absorb for name in effect_columns(effect)]
        self._type_columns(table, *self._side(2).variables, *groups)
        for effect in self.absorb:
            keys = table.frame[effect_columns(effect)]
            table.note(~keys.duplicated(keep=False), f"alone in their level of {effect}")
        return self._assemble(table.units())

    def _assemble(self, units: Units, labels: Mapping[str, Any] | None = None) -> Dataset:
        """With the `labels` of the same rows under other weights, their columns are kept."""
        weights, frame = unit_weights(units), units.frame
        design = self._design(MAIN, frame)
        first = self._design("instruments", frame) if _BRACKET.search(self.formula) else design
        first = _named_apart(first, design)
        exogenous = [name for name in design.names if name in first.names]
        endogenous = [name for name in design.names if name not in first.names]
        excluded = [name for name in first.names if name not in design.names]
        outcome = self._response(units)
        columns = np.column_stack([design.matrix, select_columns(first, excluded).matrix, outcome])
        effects = [group_codes(frame, effect) for effect in self.absorb]
        if effects:
            columns = sweep(columns, effects, weights)
        position = {name: k for k, name in enumerate([*design.names, *excluded])}

        def pick(names: Any) -> np.ndarray:
            return columns[:, [position[name] for name in names]]

        if labels is None:
            # The exogenous columns go first, so that both lists leave out the same ones.
            root = np.sqrt(weights)[:, None]
            equation = find_equation(exogenous + endogenous, root * pick(exogenous + endogenous))
            instruments = equation
            if endogenous or excluded:
                instruments = find_equation(exogenous + excluded, root * pick(exogenous + excluded))
            empty = "is absorbed by the fixed effects" if effects else "is zero in every row"
            relations = tuple(dict.fromkeys(equation.describe(empty) + instruments.describe(empty)))
            labels = {
                MAIN: equation._replace(names=design.names),
                "instruments": tuple(instruments.kept_names),
                "relations": relations,
            }
        arrays = {
            "outcome": columns[:, -1],
            MAIN: pick(design.names),
            "instruments": pick(labels["instruments"]),
            "effects": effects,
        }
        return _SweptData(arrays, labels, with_collinearity_noted(units, labels["relations"]), self)

    def _algebra(self, data: Dataset) -> LeastSquares:
        return LeastSquares(data, equation_of(data))

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        data = self._needs(data)
        equation = equation_of(data)
        if not can_inspect(data.arrays[MAIN]):
            return Parameters(equation.parameters(data.arrays[MAIN], {}))
        algebra = self._algebra(data)
        self._check_counts(data, algebra)
        warn_of_collinearity(list(data.labels["relations"]))
        starts = dict(zip(equation.kept_names, algebra.solution.tolist(), strict=True))
        size = max(algebra.mean_square(data.arrays["outcome"]) ** 0.5, algebra.error_size)
        return Parameters(equation.parameters(data.arrays[MAIN], starts, size))

    def _check_counts(self, data: Dataset, algebra: LeastSquares) -> None:
        relations: Any = data.labels["relations"]
        why = f" Left out: {'; '.join(relations)}." if relations else ""
        names, absorbed = algebra.equation.kept_names, algebra.absorbed()
        if algebra.size <= len(names) + absorbed:
            problem = (
                f"there are too few rows ({algebra.size:,.0f}) for the coefficients ({len(names)})"
                + f" and fixed effects ({absorbed:,})" * bool(absorbed)
                + ": none is left to measure the error."
            )
            raise DataError(data.units.source, [problem + why])
        if not names:
            raise SpecificationError(f'"{self.formula}" has no column to estimate.{why}')
        if len(algebra.excluded) < len(algebra.endogenous):
            raise SpecificationError(
                f"There are too few instruments ({', '.join(algebra.excluded) or 'none'}) for "
                f"{', '.join(algebra.endogenous)}; each needs one of its own.{why}"
            )

    def moments(self, params: Params, data: Dataset) -> Float[Array, "rows instruments"]:
        """Each instrument times the residual. An exogenous column is its own instrument.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        residual = data.arrays["outcome"] - self._indices(params, data.arrays, data)[MAIN]
        return residual[:, None] * data.arrays["instruments"]

    def moment_names(self, data: Dataset) -> list[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return list(data.labels["instruments"])

    def moment_weights(self, data: Dataset) -> np.ndarray:
        """The weights under which one step of GMM is least squares, or 2SLS.

        Args:
            data: What `model.read` returns.

        Returns:
            A matrix of moments by moments.
        """
        algebra = self._algebra(data)
        return algebra.inverse_cross / algebra.error_size**2

    def classical_moment_variance(self, params: Params, data: Dataset) -> np.ndarray:
        """The variance of one row's moments if the errors all have one variance.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            A matrix of moments by moments.
        """
        algebra = self._algebra(data)
        return algebra.mean_square(algebra.residuals(params)) * algebra.cross

    def small_sample_factor(self, data: Dataset, estimated: int, kind: str) -> float:
        """n / (n - k), or (n - 1) / (n - k) for clustered errors; k counts fixed effects too.

        Args:
            data: What `model.read` returns.
            estimated: The number of identified parameters.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            What the covariance is multiplied by.
        """
        return self._algebra(data).small_sample_factor(estimated, kind)

    def fit_statistics(
        self, params: Params, data: Dataset, estimated: int, kind: str
    ) -> dict[str, float]:
        """sigma, R² and, with instruments, the first-stage F under this kind of error.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            estimated: The number of identified parameters.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            The statistics by name.
        """
        return self._algebra(data).statistics(params, estimated, kind, self._response(data.units))

    def _projected_regressors(self, data: Dataset) -> pd.DataFrame:
        algebra = self._algebra(data)
        return pd.DataFrame(algebra.projected, columns=algebra.equation.kept_names)

    def _strengths(self, data: Dataset, kind: str) -> tuple[dict[str, float], int]:
        algebra = self._algebra(data)
        return algebra.strengths(kind) if algebra.endogenous else {}, algebra.spare_instruments

    def _anderson_rubin(self, data: Dataset, kind: str, values: np.ndarray) -> np.ndarray:
        return self._algebra(data).anderson_rubin(values, kind)

    def _expected(self, params: Params, indices: Mapping[str, Array], data: Dataset) -> Array:
        return indices[MAIN]

    def predict(
        self, fit: Fit, rows: Source | None = None, *, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame:
        """xβ, with its error and interval, for the estimation data or `rows`.

        Args:
            fit: A fit that converged.
            rows: A file or DataFrame of covariates. The default is the estimation data.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            A table of estimates, standard errors and intervals.
        """
        if self.absorb:
            raise SpecificationError(
                "Absorbed effects are not estimated, so levels cannot be predicted. Write them as "
                "C(...) in the formula, or use marginal_effects or a counterfactual."
            )
        return super().predict(fit, rows, level=level, kind=kind)

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        if not self.absorb:
            return super().policy_outcomes(params, data, policy, by, observed)
        # Each row keeps its fixed effects, which are those that leave these residuals.
        new, old = (self._matrices(observed, each.frame)[MAIN] for each in (data, observed))
        levels = self._response(observed.units) - observed.arrays["outcome"]
        moved = levels + self._predicted(
            params, {MAIN: new - old + observed.arrays[MAIN]}, observed
        )
        return {
            "mean": group_means(observed, by, moved, self._estimable({MAIN: new - old}, observed))
        }

    def _absorbed_errors(
        self, params: Params, data: Dataset, by: str | None
    ) -> Iterator[Float[np.ndarray, "units outcomes"]]:
        if not self.absorb:
            return
        algebra, groups = self._algebra(data), group_units(data.units, by)
        check_limit(
            "With absorbed effects, groups times rows", groups.count * len(data), MOST_CELLS
        )
        factor = algebra.small_sample_factor(len(algebra.equation.kept_names), "sandwich")
        for first in range(0, groups.count, _GROUPS_AT_ONCE):
            shares = 1.0 * (
                groups.cell[:, None] == np.arange(groups.count)[first:][:_GROUPS_AT_ONCE]
            )
            shares /= (algebra.weights @ shares).clip(1e-300)
            shares -= sweep(shares, data.arrays["effects"], algebra.weights)
            yield shares * (algebra.residuals(params) * factor**0.5)[:, None]


def _named_apart(instruments: Design, regressors: Design) -> Design:
    """Names such as x2 for I(x**2) are short, and so may be those of other columns."""
    known = dict(zip(regressors.names, regressors.matrix.T, strict=True))
    columns = [
        column
        if np.allclose(known.get(column.name, values), values, rtol=1e-12, atol=0)
        else column._replace(name=f"{column.name} (instrument)")
        for column, values in zip(instruments.columns, instruments.matrix.T, strict=True)
    ]
    return Design(instruments.matrix, tuple(columns))


def _terms(formula: Formula) -> set[frozenset[str]]:
    return {frozenset(ast.dump(formula.factors[k]) for k in term) for term in formula.terms}
