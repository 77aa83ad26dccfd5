"""Poisson and negative binomial regressions, with or without extra zeros."""

import ast
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy.special import logit, logsumexp

from structest.core.dataset import Dataset
from structest.core.errors import DataError
from structest.core.model import POSITIVE
from structest.core.parameters import Parameter, Parameters, Params, require_values
from structest.data.formula import CONSTANT, Design, Formula, parse_formula
from structest.models.common.equation import (
    MAIN,
    Equation,
    can_inspect,
    warn_of_collinearity,
)
from structest.models.common.formulas import counted_rows
from structest.models.standard.regression.base import Regression, describe_all
from structest.models.standard.regression.separation import check_separation

_INFLATION, _OFFSET = "inflate", "offset"
_LEAST_ALPHA = 1e-8
_STIRLING_FROM = 30.0


class _Count(Regression):
    _BOUNDS: ClassVar = {"mean": POSITIVE}
    outcome_limits: ClassVar[Mapping[str, Any]] = {"low": 0, "whole": True}

    offset: str | None = None
    zero_inflation: str | None = None

    def _formulas(self) -> dict[str, Formula]:
        formulas = super()._formulas()
        if self.zero_inflation is not None:
            formulas[_INFLATION] = parse_formula(self.zero_inflation)
        if self.offset is not None:
            formulas[_OFFSET] = parse_formula(f"0 + I(1 * ({self.offset}))")
        return formulas

    def _design(self, key: str, frame: pd.DataFrame) -> Design:
        matrix, columns = super()._design(key, frame)
        pattern = {MAIN: "{}", _INFLATION: _INFLATION + "_{}", _OFFSET: _OFFSET}[key]
        return Design(matrix, tuple(c._replace(name=pattern.format(c.name)) for c in columns))

    def _equation(self, key: str, design: Design) -> Equation:
        return Equation(design.names) if key == _OFFSET else super()._equation(key, design)

    def _dispersion(self) -> list[Parameter]:
        return []

    def _log_probability(self, params: Params, count: Array, log_mean: Array) -> Array:
        raise NotImplementedError

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        data = self._needs(data)
        starts = self._checked_starts(data) if can_inspect(data.arrays[MAIN]) else {}
        slopes = [
            parameter
            for key, equation in self._equations(data).items()
            if key != _OFFSET
            for parameter in equation.parameters(data.arrays[key], starts)
        ]
        offset = [] if self.offset is None else [Parameter(_OFFSET, 1.0, fixed=True)]
        return Parameters([*slopes, *offset, *self._dispersion()])

    def _checked_starts(self, data: Dataset) -> dict[str, float]:
        (count,), equations = counted_rows(data, "outcome"), self._equations(data)
        name, zero = ast.unparse(self._outcome), count == 0
        if zero.all():
            problem = f"{name} is 0 in every row, so there is nothing to explain."
            raise DataError(data.units.source, [problem])
        if _INFLATION in equations and not zero.any():
            raise DataError(data.units.source, [f"{name} is never 0. Leave out zero_inflation."])
        warn_of_collinearity(describe_all(equations))
        for key, wishes in ((MAIN, -1 * zero), (_INFLATION, 2 * zero - 1)):
            if key in equations:
                matrix = counted_rows(data, key)[0][:, equations[key].kept]
                check_separation(equations[key].kept_names, matrix, wishes)
        offset = counted_rows(data, _OFFSET)[0] if _OFFSET in equations else np.zeros(len(count))
        return {
            CONSTANT: float(np.log(count.sum()) - logsumexp(offset)),
            f"{_INFLATION}_{CONSTANT}": float(logit(zero.mean() / 2)),
        }

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "rows"]:
        """Each row's log-probability of its count.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        indices, count = self._indices(params, data.arrays, data), data.arrays["outcome"]
        ordinary = self._log_probability(params, count, indices[MAIN] + indices.get(_OFFSET, 0.0))
        if _INFLATION not in indices:
            return ordinary
        odds = indices[_INFLATION]
        return jnp.where(count == 0, jnp.logaddexp(odds, ordinary), ordinary) - jax.nn.softplus(
            odds
        )

    def _expected(self, params: Params, indices: Mapping[str, Array], data: Dataset) -> Array:
        mean = jnp.exp(indices[MAIN] + indices.get(_OFFSET, 0.0))
        return mean * jax.nn.sigmoid(-indices[_INFLATION]) if _INFLATION in indices else mean


class Poisson(_Count):
    """A count with mean exp(xβ + offset). Use as `st.mle(st.Poisson("y ~ x"), data)`.

    Args:
        formula: The outcome and the terms, as in "y ~ x + z".
        categories: The levels of some categories, the base first. Those of others are inferred.
        offset: An expression that is added to the index, such as "log(years)".
        zero_inflation: The terms of a logit for the chance of being always zero. "1" gives a
            constant chance.
    """

    name: ClassVar[str] = "poisson"

    def _log_probability(self, params: Params, count: Array, log_mean: Array) -> Array:
        return count * log_mean - jnp.exp(log_mean) - gammaln(count + 1)


class NegativeBinomial(_Count):
    """A count with mean μ = exp(xβ + offset) and variance μ + alpha μ².

    Args:
        formula: The outcome and the terms, as in "y ~ x + z".
        categories: The levels of some categories, the base first. Those of others are inferred.
        offset: An expression that is added to the index, such as "log(years)".
        zero_inflation: The terms of a logit for the chance of being always zero. "1" gives a
            constant chance.
    """

    name: ClassVar[str] = "negative_binomial"

    def _dispersion(self) -> list[Parameter]:
        return [Parameter("alpha", 0.5, lower=_LEAST_ALPHA, scale=1.0)]

    def _log_probability(self, params: Params, count: Array, log_mean: Array) -> Array:
        require_values(params, ["alpha"])
        alpha = params["alpha"]
        spread = (count + 1 / alpha) * jnp.log1p(alpha * jnp.exp(log_mean))
        return _log_rising(count, 1 / alpha) + count * log_mean - spread - gammaln(count + 1)


def _log_rising(count: Array, size: Array) -> Array:
    """log Γ(size + count) - log Γ(size) - count log(size).

    Toward the Poisson limit the first two cancel to noise, so there Stirling's series is used.
    """

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x

    large = size > _STIRLING_FROM
    big, small = jnp.where(large, size, _STIRLING_FROM), jnp.where(large, 1.0, size)
    series = (big + count - 0.5) * jnp.log1p(count / big) - count
    return jnp.where(
        large,
        series + remainder(big + count) - remainder(big),
        gammaln(small + count) - gammaln(small) - count * jnp.log(small),
    )
