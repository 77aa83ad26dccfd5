"""The algebra of a linear model: its closed form, degrees of freedom and first stages."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.data.formula import CONSTANT
from structest.models.common.equation import MAIN, Equation
from structest.models.standard.regression.absorb import count_effects, is_nested
from structest.results.covariance import (
    clustered_variance,
    design_freedom,
    robust_variance,
    unit_weights,
)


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
        return self._regress(self.data.arrays["outcome"], self.projected)

    @property
    def projected(self) -> np.ndarray:
        """The regressors as the instruments predict them."""
        columns = self.regressors
        return self._fitted(columns, self.instruments) if self.endogenous else columns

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

    @cached_property
    def _partialled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outcome, endogenous columns and excluded instruments, less their exogenous part."""
        is_excluded = np.isin(self._instrument_names, self.excluded)
        is_endogenous = np.isin(self.equation.kept_names, self.endogenous)
        parts = self.regressors[:, is_endogenous], self.instruments[:, is_excluded]
        columns = np.column_stack([self.data.arrays["outcome"], *parts])
        columns -= self._fitted(columns, self.instruments[:, ~is_excluded])
        count = 1 + len(self.endogenous)
        return columns[:, 0], columns[:, 1:count], columns[:, count:]

    def _conditional(self) -> np.ndarray:
        """Each endogenous column less what the instruments explain of it through the others."""
        _, endogenous, excluded = self._partialled
        fitted, rests = self._fitted(endogenous, excluded), endogenous.copy()
        for k, own in enumerate(endogenous.T):
            others = np.arange(len(self.endogenous)) != k
            rests[:, k] -= endogenous[:, others] @ self._regress(own, fitted[:, others])
        return rests

    @property
    def spare_instruments(self) -> int:
        return len(self.excluded) - len(self.endogenous) + 1

    def _first_stages(self, kind: str) -> dict[str, float]:
        if not self.endogenous:
            return {}
        _, endogenous, excluded = self._partialled
        if len(self.endogenous) == 1:
            return {"first_stage_f": self._wald(endogenous[:, 0], excluded, kind) / len(excluded.T)}
        found = {}
        for name, own, rest in zip(
            self.endogenous, endogenous.T, self._conditional().T, strict=True
        ):
            found[f"first_stage_f_{name}"] = self._wald(own, excluded, kind) / len(excluded.T)
            # Instruments that move all the columns alike pass the test above, and fail this one.
            found[f"conditional_f_{name}"] = (
                self._wald(rest, excluded, kind) / self.spare_instruments
            )
        return found

    @cached_property
    def _orthonormal(self) -> np.ndarray:
        """The excluded instruments, in a basis in which their weighted cross-product is I."""
        excluded = self._partialled[2]
        return excluded @ np.linalg.inv(np.linalg.qr(self._rooted(excluded), mode="r"))

    def strengths(self, kind: str) -> dict[str, float]:
        """Montiel Olea and Pflueger's effective F of each endogenous column, given the others."""
        found = {}
        for name, column in zip(self.endogenous, self._conditional().T, strict=True):
            slopes = (self.weights * column) @ (basis := self._orthonormal)
            noise = np.trace(self._variance(basis * (column - basis @ slopes)[:, None], kind))
            noise *= self.spare_instruments / len(slopes)
            found[name] = float(slopes @ slopes / noise) if noise > 0 else np.inf
        return found

    def anderson_rubin(self, values: np.ndarray, kind: str) -> np.ndarray:
        """For each value of the coefficient: the p-value of the instruments' fit to its errors."""
        outcome, endogenous, _ = self._partialled
        terms = np.hstack([self._orthonormal * each[:, None] for each in (outcome, *endogenous.T)])
        count, units = len(self.excluded), self.data.units
        totals = (self.weights @ terms).reshape(2, count)
        blocks = self._variance(terms, kind).reshape(2, count, 2, count)
        freedom = design_freedom(units) if kind == "cluster" else np.inf
        if freedom < count:
            return np.full(len(values), np.nan)

        def statistic(value: float) -> float:
            mix = np.array([1.0, -value])
            variance = np.tensordot(mix, np.tensordot(blocks, mix, (2, 0)), 1)
            return mix @ totals @ np.linalg.lstsq(variance, mix @ totals)[0]

        found = np.array([statistic(value) for value in values])
        if kind != "cluster":
            return chdtrc(count, found)
        rest = freedom - count + 1
        return fdtrc(count, rest, found * rest / (count * freedom))

    def _variance(self, terms: np.ndarray, kind: str) -> np.ndarray:
        units = self.data.units
        sums = (
            clustered_variance(terms, units)[0]
            if kind == "cluster"
            else robust_variance(terms, units)
        )
        return sums * self.small_sample_factor(len(self._instrument_names), kind)

    def _wald(self, outcome: np.ndarray, columns: np.ndarray, kind: str) -> float:
        """The statistic for all these coefficients being zero; NaN if it has no variance."""
        columns = columns / np.linalg.norm(self._rooted(columns), axis=0)
        residuals = outcome - self._fitted(outcome, columns)
        if kind == "classical":
            variance = self.mean_square(residuals) * (columns.T * self.weights) @ columns
            variance *= self.small_sample_factor(len(self._instrument_names), kind)
        else:
            variance = self._variance(columns * residuals[:, None], kind)
        if np.linalg.matrix_rank(variance, rtol=1e-12) < len(variance):
            return np.nan
        total = (self.weights * outcome) @ columns
        return float(total @ np.linalg.solve(variance, total))
