"""Whether the usual intervals of a fit by moments cover: noise in its weights and in its slopes."""

from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.estimators.moments.conditions import Conditions
from structest.estimators.moments.search import Criterion
from structest.results.covariance import group_sums

CHOSEN_COVERAGE, SHOWN_COVERAGE = 0.92, 0.9
"""What a 95% interval must be expected to cover, for its weights to be the default, and at all."""

_BOUNDED_F = 10.0
_GRID = np.tan(np.linspace(-1, 1, 402)[1:-1] * np.pi / 2)
_BLOCK = 128  # moments


@runtime_checkable
class IsLinear(Protocol):
    """A linear model, whose leverages and first stages are known exactly."""

    def _projected_regressors(self, data: Dataset) -> pd.DataFrame:
        """Each row's regressors as the instruments predict them, by parameter."""

    def _strengths(self, data: Dataset, kind: str) -> tuple[dict[str, float], int]:
        """Each endogenous column's effective F, and the instruments that this counts."""

    def _anderson_rubin(self, data: Dataset, kind: str, values: np.ndarray) -> np.ndarray:
        """The p-value of each value of the one endogenous column's coefficient."""


def expected_coverage(criterion: Criterion, x: np.ndarray, shares: np.ndarray | None) -> float:
    """The worst coverage among the parameters, since a group's moments also move their weights.

    The weights are efficient, or else diagonal with each unit's `shares` [units, moments] in them.
    The bias and the added variance are the first terms of an expansion in one over the sample size.
    """
    conditions, identified = criterion.conditions, criterion.identification(x).identified
    at, response = conditions.at(x), identified @ criterion.response(x, identified)
    sums, copies = _sums(criterion, conditions.centred(at))
    influence = sums @ response.T
    gaps, se = influence @ at.jacobian.T, np.sqrt(copies @ influence**2)
    gaps += sums
    if shares is None:
        pull = influence * _squared_lengths(gaps, criterion.root)[:, None]
    else:
        gaps *= _sums(criterion, shares)[0]
        pull = gaps @ response.T
    # An estimate that one group alone informs has no error of its own to compare with.
    shown = se > 1e-6 * np.linalg.norm(identified, axis=1)
    if not shown.any():
        return 1.0
    bias = np.abs(copies @ pull)[shown] / se[shown]
    spread = np.sqrt(copies @ (influence + pull) ** 2)[shown] / se[shown]
    return float(np.min(ndtr((1.96 - bias) / spread) - ndtr((-1.96 - bias) / spread)))


def _sums(criterion: Criterion, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return group_sums(terms, criterion.conditions.data.units, criterion.variance.kind == "cluster")


def _squared_lengths(rows: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A Cholesky factor is half zeros, which each block of it skips."""
    total = np.zeros(len(rows))
    for block in np.array_split(root, -(-len(root) // _BLOCK)):
        used = np.flatnonzero(block.any(axis=0)).max(initial=0) + 1
        weighted = rows[:, :used] @ block[:, :used].T
        total += np.einsum("uk,uk->u", weighted, weighted)
    return total


def j_can_reject(efficient: Criterion, x: np.ndarray, freedom: int) -> bool:
    """A group that alone informs a moment adds 1 to J whatever its gap, and none of J's spread."""
    at = efficient.conditions.at(x)
    if efficient.variance.kind == "classical":
        return True
    sums, copies = _sums(efficient, efficient.conditions.centred(at))
    leverage = _squared_lengths(sums, efficient.root) * freedom / len(at.total)
    return bool(copies @ leverage**2 < freedom / 2) and not efficient.variance.lone(at)


def least_strength(instruments: int) -> float:
    """The F above which a usual 95% interval covers about 90%, however endogenous the column."""
    return 14 + 2.4 * instruments


def weak_parameters(criterion: Criterion, x: np.ndarray, identified: np.ndarray) -> np.ndarray:
    """For any conditions: whether the units disagree on the sign of each parameter's slope.

    Each group's part in that slope sums to 1. Negative parts measure its noise, and so its F.
    """
    conditions, weak = criterion.conditions, np.zeros(len(x), bool)
    if conditions.matched or conditions.step is not None:
        return weak
    response, terms = identified @ criterion.response(x, identified), conditions.terms(x)
    instruments = terms.shape[1] - identified.shape[1] + 1
    for k in np.flatnonzero(identified.any(axis=1)):
        step = 1e-3 * identified @ identified[k] / np.linalg.norm(identified[k])
        change = (terms - conditions.terms(x + step)) @ response[k] / step[k]
        parts, copies = _sums(criterion, change[:, None])
        noise = 2 * copies @ np.minimum(parts[:, 0], 0) ** 2
        weak[k] = noise * instruments * least_strength(instruments) > 1
    return weak


def weak_instrument_tests(
    conditions: Conditions, kind: str, estimates: Params, errors: pd.Series
) -> dict[str, pd.Series]:
    """For each weakly instrumented column of a linear model, the p-value of each value.

    Where F is under 10, a sample that gives limits at all is likely to give wrong ones.
    """
    model, data, tests = conditions.model, conditions.data, {}
    strengths, instruments = model._strengths(data, kind)
    for name, strength in strengths.items():
        name = conditions.parameters[name].tied_to or name
        if strength > least_strength(instruments) or not errors.get(name, 0.0) > 0:
            continue
        tests[name] = NO_LIMITS
        if len(strengths) == 1 and strength > _BOUNDED_F:
            values = np.union1d(estimates[name] + 3 * errors[name] * _GRID, [0.0])
            p = model._anderson_rubin(data, kind, values)
            if instruments > 1:  # instruments that disagree would shrink the interval to nothing
                p = np.maximum(p, 2 * ndtr(-np.abs(values - estimates[name]) / errors[name]))
            tests[name] = pd.Series(p, values)
    return tests


NO_LIMITS = pd.Series([np.nan], [0.0])
