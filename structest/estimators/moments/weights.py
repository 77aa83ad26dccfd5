"""The variance of summed moments, and the weight matrices made from it.

A weight matrix W is held as a `root` with W = root.T @ root, so that the objective is half the
squared length of root @ total.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from structest.core.errors import (
    EstimationError,
    SpecificationError,
    check_choice,
    did_you_mean,
    list_problems,
)
from structest.core.model import HasMomentWeights, HasSimulatedSize
from structest.estimators.moments.conditions import Conditions, Linearised
from structest.results.covariance import (
    clustered_variance,
    group_sums,
    robust_diagonal,
    robust_variance,
)
from structest.runtime.devices import sum_over_processes

_COLLINEAR = 1e-11
_ROUNDING = 1e-9
_Kept = TypeVar("_Kept")


@dataclass(frozen=True)
class Variance:
    """How the variance of the summed moments is estimated: "sandwich", "cluster" or "classical"."""

    conditions: Conditions
    kind: str
    center: bool
    _last: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def of(self, terms: np.ndarray) -> np.ndarray:
        """The sampling variance of the weighted sum of any columns."""
        units, mean = self.conditions.data.units, self.conditions.mean(terms)
        if self.kind != "cluster":
            return robust_variance(terms - mean if self.center else terms, units)
        if self.center or units.strata is not None:
            return clustered_variance(terms - mean, units)[0]
        centred, count = clustered_variance(terms, units)
        total = mean * self.conditions.size
        return (centred * (count - 1) + np.outer(total, total)) / count

    def at(self, point: Linearised) -> np.ndarray:
        """The variance at a point, with the noise of the simulation."""
        return self._kept(self._at, point)

    def _kept(self, compute: Callable[[Linearised], _Kept], point: Linearised) -> _Kept:
        if self._last.get(compute.__name__, [None])[0] is not point:
            self._last[compute.__name__] = point, compute(point)
        return self._last[compute.__name__][1]

    def _at(self, point: Linearised) -> np.ndarray:
        conditions = self.conditions
        if self.kind == "classical":
            params = conditions.parameters.named(point.x)
            one = conditions.model.classical_moment_variance(params, conditions.data)
            return conditions.size * conditions.block(one)
        return self.of(point.terms) + self.simulation_noise()

    def for_errors(self, point: Linearised) -> np.ndarray:
        """The same for standard errors, where clusters count as G / (G - 1) as in a likelihood."""
        if self.kind != "cluster" or self.center:
            return self.at(point)
        sampling = clustered_variance(point.terms, self.conditions.data.units)[0]
        return sampling + self.simulation_noise()

    def simulation_noise(self) -> np.ndarray | float:
        """That of a pooled prediction. One made for each unit shows in the terms themselves."""
        conditions = self.conditions
        if not conditions.draws or not conditions.pooled:
            return 0.0
        spread = conditions.observed - conditions.mean(conditions.observed)
        (squares,) = sum_over_processes((spread.T * conditions.weights) @ spread)
        size = conditions.size
        if isinstance(conditions.model, HasSimulatedSize):
            size = conditions.model.simulated_size(conditions.data)
        return squares * conditions.size / (conditions.draws * size)

    def efficient_root(self, point: Linearised) -> np.ndarray:
        """The inverse variance; an error that names the redundant moments if there is none."""
        variance = self.at(point)
        if problems := self.redundant(point):
            units, cure = self.conditions.data.units, 'Leave them out with moments=["!name"]'
            groups = clustered_variance(point.terms, units)[1] if self.kind == "cluster" else None
            if (groups or len(units)) <= len(variance):
                count = f"{groups} clusters" if groups else f"a sample of {len(units)}"
                cure = f"There are {len(variance)} moments and only {count}. Use fewer moments"
            raise EstimationError(
                list_problems("The covariance of the moments is singular, and", problems)
                + f'\n{cure}, or set weighting="one-step".'
            )
        return self.reference_root(point)

    def lone(self, point: Linearised) -> list[str]:
        """The moments that one unit or cluster alone informs, whose variance is their own gap."""
        if self.kind == "classical":
            return []
        units = self.conditions.data.units
        sizes, copies = group_sums(np.abs(point.terms), units, self.kind == "cluster")
        informing = np.einsum("g,gk->k", copies, sizes > _ROUNDING * sizes.max(axis=0))
        return np.array(self.conditions.names)[informing == 1].tolist()

    def redundant(self, point: Linearised) -> list[str]:
        """A line for each moment that does not vary, or that earlier ones determine."""
        return self._kept(self._redundant, point)

    def _redundant(self, point: Linearised) -> list[str]:
        variance = self.at(point)
        names, silent = self.conditions.names, _silent(self.conditions, point, variance)
        sd = np.sqrt(np.where(silent, 1.0, np.diag(variance)))
        correlation, problems = variance / np.outer(sd, sd), []
        if not silent.any() and _cholesky(correlation) is not None:
            return []
        # The inverse of the Cholesky factor of the moments that are kept, a row at a time.
        root = np.zeros_like(correlation)
        for k, name in enumerate(names):
            if silent[k]:
                problems.append(f'"{name}" is the same for every unit.')
                continue
            loadings = root[:k, :k] @ correlation[:k, k]
            mix, rest = loadings @ root[:k, :k], 1 - loadings @ loadings
            if rest > _COLLINEAR:
                root[k, : k + 1] = np.append(-mix, 1.0) / np.sqrt(rest)
                continue
            parts = [f'"{names[j]}"' for j in np.flatnonzero(np.abs(mix) > 1e-5)[:9]]
            listed = ", ".join(parts[:8]) + (", ..." if len(parts) > 8 else "")
            problems.append(f'"{name}" is a linear combination of {listed}.')
        return problems

    def reference_root(self, point: Linearised) -> np.ndarray:
        """The root of the efficient weights, or the nearest that exist, by which to judge a fit."""
        return self._kept(self._reference_root, point)

    def _reference_root(self, point: Linearised) -> np.ndarray:
        if not self.redundant(point):
            return inverse_root(self.at(point))
        variance = Variance(self.conditions, "sandwich", True).at(point)
        silent = _silent(self.conditions, point, variance)
        stand_in = _magnitude(self.conditions, point) ** 2
        variance = np.where(silent[:, None] | silent, 0.0, variance)
        return inverse_root(variance + np.diag(silent * np.where(stand_in > 0, stand_in, 1.0)))


def _magnitude(conditions: Conditions, point: Linearised) -> np.ndarray:
    """The size of the parts that each summed moment is a difference of, as a standard deviation."""
    return (np.abs(point.jacobian) @ np.abs(point.x) + np.abs(point.total)) / conditions.size**0.5


def _silent(conditions: Conditions, point: Linearised, variance: np.ndarray) -> np.ndarray:
    """The moments that vary by rounding error alone, between units or as `variance` has it."""
    spread = robust_diagonal(conditions.centred(point), conditions.data.units)
    least = np.minimum(spread, np.diag(variance))
    silent = least <= (_ROUNDING * _magnitude(conditions, point)) ** 2
    if conditions.matched:
        # If nobody has an outcome, the gap's variance is the prediction's, and vanishes with it.
        silent |= _observed_spread(conditions) == 0
    return silent | (np.diag(variance) <= _ROUNDING**2 * spread)


def _observed_spread(conditions: Conditions) -> np.ndarray:
    """Each observed moment's variance between units, or 0 if that is rounding error."""
    mean = conditions.mean(conditions.observed)
    spread = conditions.mean((conditions.observed - mean) ** 2)
    return np.where(spread > (_ROUNDING * mean) ** 2, spread, 0.0)


def _cholesky(correlation: np.ndarray) -> np.ndarray | None:
    """The lower factor, unless earlier moments determine one."""
    try:
        factor = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return None
    return factor if np.all(np.diag(factor) ** 2 > _COLLINEAR) else None


def inverse_root(variance: np.ndarray) -> np.ndarray:
    """A root of the inverse, in which a direction without variance weighs as an ordinary one."""
    sd = np.sqrt(np.diag(variance))
    if (factor := _cholesky(correlation := variance / np.outer(sd, sd))) is not None:
        return solve_triangular(factor, np.diag(1 / sd), lower=True)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors / np.sqrt(np.where(values > 1e-15 * values[-1], values, 1.0))).T / sd


def first_root(conditions: Conditions, start: Linearised, given: Any) -> np.ndarray:
    """The first step's weights: the user's, the model's, or else "diagonal"."""
    names = conditions.names
    if given is None and isinstance(conditions.model, HasMomentWeights):
        given = np.asarray(conditions.model.moment_weights(conditions.data), dtype=float)
        given = np.diag(given) if given.ndim == 1 else given
        if conditions.chosen:  # the weights stand for an inverse variance
            given = np.linalg.inv(conditions.block(np.linalg.inv(given)))
    if given is None or isinstance(given, str):
        check_choice("weight_matrix", given or "diagonal", ("diagonal", "identity"))
        return np.eye(len(names)) if given == "identity" else _diagonal_root(conditions, start)
    matrix = np.asarray(_in_order(given, names), dtype=float)
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(names),) * 2:
        raise SpecificationError(
            f"The weight matrix has shape {matrix.shape}, and there are {len(names)} moments."
        )
    return matrix_root(matrix)


def _in_order(given: Any, names: list[str]) -> Any:
    """Weights that carry names are matched to the moments by them."""
    given = pd.Series(given) if isinstance(given, dict) else given
    for axis, labels in enumerate(
        given.axes if isinstance(given, pd.Series | pd.DataFrame) else ()
    ):
        if labels.equals(pd.RangeIndex(len(labels))) and set(map(str, labels)) != set(names):
            continue
        labels = labels.astype(str)
        if lacking := [name for name in names if name not in labels] or [
            *labels[labels.duplicated()]
        ]:
            raise SpecificationError(
                f'weight_matrix needs one entry for the moment "{lacking[0]}". '
                + did_you_mean(lacking[0], labels)
            )
        given = given.take(labels.get_indexer(names), axis=axis)
    return given


def matrix_root(matrix: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, 1.0)
    scaled = matrix / np.outer(size, size)
    if np.isfinite(matrix).all() and matrix.any() and np.allclose(scaled, scaled.T, atol=1e-5):
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        if values[0] > -1e-10:
            return (vectors * np.sqrt(np.maximum(values, 0))).T * size
    raise SpecificationError("The weight matrix must be symmetric and positive semi-definite.")


def _diagonal_root(conditions: Conditions, start: Linearised) -> np.ndarray:
    """One over each moment's variance in the data or mean square at the start, so units cancel."""
    squares = conditions.mean(start.terms**2)
    if conditions.matched:
        spread = _observed_spread(conditions)
        squares = np.where(spread > 0, spread, squares)
    stand_in = _magnitude(conditions, start) ** 2 / conditions.size
    squares = np.where(squares > _ROUNDING**2 * stand_in, squares, stand_in)
    return np.diag(np.where(squares > 0, squares, 1.0) ** -0.5)


def diagonal_shares(conditions: Conditions, start: Linearised) -> np.ndarray:
    """Each unit's share [units, moments] of the sums of squares behind the "diagonal" weights."""
    terms = start.terms
    if conditions.matched:
        terms = conditions.observed - conditions.mean(conditions.observed)
    shares = terms * (np.diag(_diagonal_root(conditions, start)) / conditions.size**0.5)
    return np.square(shares, out=shares)
