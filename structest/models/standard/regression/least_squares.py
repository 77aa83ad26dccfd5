"""The algebra of a linear model: its closed form, degrees of freedom and first stages."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.data.formula import CONSTANT
from structest.models.common.equation import MAIN, Equation
from structest.models.standard.regression.absorb import count_effects, is_nested
from structest.results.covariance import clustered_variance, robust_variance, unit_weights


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """One data set, with its fixed effects swept out already."""

    data: Dataset
    equation: Equation

    @cached_property
    def weights(self) -> np.ndarray:
        return unit_weights(self.data.units)

    @property
    def size(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def regressors(self) -> np.ndarray:
        return np.asarray(self.data.arrays[MAIN])[:, self.equation.kept]

    @property
    def instruments(self) -> np.ndarray:
        return np.asarray(self.data.arrays["instruments"])

    @property
    def _instrument_names(self) -> Any:
        return self.data.labels["instruments"]

    @property
    def endogenous(self) -> list[str]:
        return [name for name in self.equation.kept_names if name not in self._instrument_names]

    @property
    def excluded(self) -> list[str]:
        return [name for name in self._instrument_names if name not in self.equation.names]

    @cached_property
    def cross(self) -> np.ndarray:
        """The mean of z z'."""
        return (self.instruments.T * self.weights) @ self.instruments / self.size

    @property
    def inverse_cross(self) -> np.ndarray:
        root = np.linalg.inv(np.linalg.qr(self._rooted(self.instruments), mode="r"))
        return root @ root.T * self.size

    def _rooted(self, columns: np.ndarray) -> np.ndarray:
        return (columns.T * np.sqrt(self.weights)).T

    def _regress(self, outcome: np.ndarray, columns: np.ndarray) -> np.ndarray:
        rooted = self._rooted(columns)
        lengths = np.linalg.norm(rooted, axis=0)
        lengths[lengths == 0] = 1.0
        return (np.linalg.lstsq(rooted / lengths, self._rooted(outcome))[0].T / lengths).T

    def _fitted(self, outcome: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return columns @ self._regress(outcome, columns)

    @cached_property
    def solution(self) -> np.ndarray:
        """The closed form, from which the search starts."""
        columns = self.regressors
        if self.endogenous:
            columns = self._fitted(columns, self.instruments)
        return self._regress(self.data.arrays["outcome"], columns)

    def mean_square(self, values: np.ndarray) -> float:
        return float(self.weights @ values**2 / self.size)

    @cached_property
    def error_size(self) -> float:
        """The residuals' root mean square, kept clear of rounding error if the fit is exact."""
        outcome = self.data.arrays["outcome"]
        residual = self.mean_square(outcome - self.regressors @ self.solution)
        return max(residual, 1e-16 * self.mean_square(outcome)) ** 0.5 or 1.0

    def residuals(self, params: Params) -> np.ndarray:
        slopes = np.array([params[name] for name in self.equation.names], dtype=float)
        return self.data.arrays["outcome"] - self.data.arrays[MAIN] @ slopes

    @cached_property
    def _effects(self) -> list[np.ndarray]:
        return [np.asarray(codes)[self.weights > 0] for codes in self.data.arrays["effects"]]

    def absorbed(self, kind: str = "classical") -> int:
        """The degrees of freedom that the fixed effects take.

        Clustered errors already allow for effects that lie within clusters; those count as one.
        """
        effects, clusters = self._effects, self.data.units.clusters
        if kind == "cluster" and clusters is not None:
            effects = [each for each in effects if not is_nested(each, clusters[self.weights > 0])]
        return max(count_effects(effects), min(len(self._effects), 1))

    def small_sample_factor(self, estimated: int, kind: str) -> float:
        return (self.size - (kind == "cluster")) / (self.size - estimated - self.absorbed(kind))

    def statistics(
        self, params: Params, estimated: int, kind: str, raw_outcome: np.ndarray
    ) -> dict[str, float]:
        """`raw_outcome` still holds the fixed effects."""
        unexplained = self.mean_square(self.residuals(params))
        found = {"sigma": (unexplained * self.small_sample_factor(estimated, "classical")) ** 0.5}
        centred = bool(self._effects) or CONSTANT in self.equation.names
        totals = {"r_squared": raw_outcome - centred * self.weights @ raw_outcome / self.size}
        if self._effects:
            totals["within_r_squared"] = self.data.arrays["outcome"]
            found["absorbed_effects"] = self.absorbed()
        for name, values in totals.items():
            if total := self.mean_square(values):
                found[name] = 1 - unexplained / total
        return found | self._first_stages(kind)

    def _first_stages(self, kind: str) -> dict[str, float]:
        if not self.endogenous:
            return {}
        is_excluded = np.isin(self._instrument_names, self.excluded)
        is_endogenous = np.isin(self.equation.kept_names, self.endogenous)
        both = np.column_stack(
            [self.regressors[:, is_endogenous], self.instruments[:, is_excluded]]
        )
        both -= self._fitted(both, self.instruments[:, ~is_excluded])
        count = len(self.endogenous)
        endogenous, excluded = both[:, :count], both[:, count:]
        if count == 1:
            return {"first_stage_f": self._wald(endogenous[:, 0], excluded, kind) / len(excluded.T)}
        found, fitted = {}, self._fitted(endogenous, excluded)
        for k, name in enumerate(self.endogenous):
            own, others = endogenous[:, k], np.arange(count) != k
            found[f"first_stage_f_{name}"] = self._wald(own, excluded, kind) / len(excluded.T)
            # Instruments that move all the columns alike pass the test above, and fail this one.
            rest = own - endogenous[:, others] @ self._regress(own, fitted[:, others])
            spare = len(excluded.T) - count + 1
            found[f"conditional_f_{name}"] = self._wald(rest, excluded, kind) / spare
        return found

    def _wald(self, outcome: np.ndarray, columns: np.ndarray, kind: str) -> float:
        """The statistic for all these coefficients being zero; NaN if it has no variance."""
        columns = columns / np.linalg.norm(self._rooted(columns), axis=0)
        residuals = outcome - self._fitted(outcome, columns)
        terms, units = columns * residuals[:, None], self.data.units
        if kind == "classical":
            variance = self.mean_square(residuals) * (columns.T * self.weights) @ columns
        elif kind == "cluster":
            variance = clustered_variance(terms, units)[0]
        else:
            variance = robust_variance(terms, units)
        variance *= self.small_sample_factor(len(self._instrument_names), kind)
        if np.linalg.matrix_rank(variance, rtol=1e-12) < len(variance):
            return np.nan
        total = (self.weights * outcome) @ columns
        return float(total @ np.linalg.solve(variance, total))
