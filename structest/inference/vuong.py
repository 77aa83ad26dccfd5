"""Vuong's test between two likelihood models, neither of which nests the other."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr, stdtr

from structest.core.dataset import Units
from structest.core.errors import EstimationError, SpecificationError, check_choice
from structest.estimators.mle.likelihood import Likelihood
from structest.estimators.mle.misdating import allowing_for_misdating
from structest.inference.types import BETWEEN_TYPES, differ_in_types_alone
from structest.results.covariance import (
    clustered_variance,
    is_clustered,
    robust_variance,
    unit_weights,
)
from structest.results.fit import Fit

_INDISTINCT = 1e-6  # the spread of the units' differences, below which it is the search's own error


@dataclass(frozen=True)
class Vuong:
    """Standard normal if the models are equally near the truth; positive if the first is nearer."""

    statistic: float
    design_df: float = np.inf

    @property
    def p(self) -> float:
        """Two-sided; with clusters, by Student's t."""
        if np.isfinite(self.design_df):
            return float(2 * stdtr(self.design_df, -abs(self.statistic)))
        return float(2 * ndtr(-abs(self.statistic)))

    def __repr__(self) -> str:
        better = "first" if self.statistic > 0 else "second"
        return f"Vuong test: z = {self.statistic:.4g}, p = {self.p:.4g}, toward the {better} fit"


def vuong_test(
    first: Fit, second: Fit, *, correction: Literal["aic", "bic"] | None = None
) -> Vuong:
    """Compare two fits of one outcome on the same units, allowing for weights and clusters.

    Args:
        first: A fit by `st.mle`.
        second: Another, of the same outcome and units.
        correction: "aic" or "bic", to charge each fit for its parameters as that criterion does.

    Returns:
        The test's `statistic`, which is positive if the first fit is better, and `p`.
    """
    check_choice("correction", correction, (None, "aic", "bic"))
    logliks = [_unit_logliks(fit) for fit in (first, second)]
    if differ_in_types_alone(first, second):
        raise SpecificationError(BETWEEN_TYPES)
    units, others = (fit.require_model()[1].units for fit in (first, second))
    if not same_units(units, others):
        raise SpecificationError(
            "The fits need the same units, in the same order, with the same weights and clusters."
        )
    weights, gaps = unit_weights(units), logliks[0] - logliks[1]
    centred = (gaps - np.average(gaps, weights=weights))[:, None]
    clustered = is_clustered(units)
    variance = (
        clustered_variance(centred, units)[0] if clustered else robust_variance(centred, units)
    )
    if variance.item() < _INDISTINCT**2 * weights.sum():
        raise EstimationError(
            "The fits give every unit the same likelihood, so they cannot be told apart."
        )
    gain = weights @ gaps
    if correction:
        gain = (second.statistics[correction] - first.statistics[correction]) / 2
    return Vuong(float(gain / np.sqrt(variance.item())), first._freedom("cluster"))


def _unit_logliks(fit: Fit) -> np.ndarray:
    if fit.loglik is None:
        raise SpecificationError("A Vuong test needs two fits by st.mle.")
    fit.require_result()
    fit._require_plain()
    model, data = fit.require_model()
    free = np.array([fit.params[name] for name in fit.parameters.layout.free])
    likelihood = Likelihood(model, fit.parameters, data, unit_weights(data.units))
    return allowing_for_misdating(likelihood).values_and_scores(free)[0]


def same_units(one: Units, other: Units) -> bool:
    """Two models may type different columns of a table, so only those of numbers are compared."""
    designs = ("ids", "weights", "clusters", "strata")
    if not all(np.array_equal(getattr(one, name), getattr(other, name)) for name in designs):
        return False
    a, b = (units.frame.iloc[units.first_rows].select_dtypes("number") for units in (one, other))
    shared = a.columns.intersection(b.columns)
    return np.array_equal(a[shared].to_numpy(float), b[shared].to_numpy(float), equal_nan=True)
