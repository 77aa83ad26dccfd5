"""The default errors of a fit by maximum likelihood."""

from dataclasses import replace

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.model import HasApproximateSolution, has_types
from structest.core.status import Status
from structest.estimators.mle.likelihood import Likelihood
from structest.results.covariance import design_covariance, robust_variance
from structest.results.identification import Identification
from structest.results.robust.leverage import corrected_variance, leverage_tables
from structest.results.robust.withheld import undetermined_types, withheld_table
from structest.runtime.devices import sum_over_processes

_STEP = 1e-3  # in standard errors
_EXCESS = 1.15, 1.3
"""Ratios of the sandwich's variance to the Hessian's. Below the first the Hessian's stands, and
still covers 93%. Above the second the sandwich's does."""
_BETWEEN_OPTIMA = 1.5
"""The factor on variances where the types are not determined, since other optima fit as well.
It is calibrated on simulated samples of the fertility model."""


def default_errors(
    likelihood: Likelihood, x: np.ndarray, scores: np.ndarray, found: Identification, most: float
) -> tuple[np.ndarray, dict[str, pd.DataFrame]]:
    """The covariance, and the tables of its degrees of freedom and of what is withheld.

    It is the corrected sandwich. Where the Hessian's is valid for a true model, it stands in each
    direction without a clear excess: a few units that happen to agree make no estimate precise.
    """
    basis, units, prior = found.identified, likelihood.data.units, likelihood.prior
    further = 0.0 if prior is None else basis.T @ prior.at(x).information @ basis
    mixes = has_types(likelihood.model) and likelihood.type_posterior(x).shape[1] > 1
    scores = scores @ basis
    rows = None if mixes else _information_rows(likelihood, x, basis, further)
    errors = corrected_variance(
        basis, scores, scores if rows is None else rows, units, are_scores=True, prior=further
    )
    middle, tables = errors.variance + further, leverage_tables(errors, found.names, most)
    if design_covariance(units) == "hessian":
        # A rare event has a large score, and little leverage. Where a parameter is its chance, its
        # Hessian is that score squared, and says no more.
        if not mixes and (rows is None or np.allclose(abs(rows), abs(scores), atol=1e-3)):
            middle = robust_variance(scores, units) + further
        values, vectors = np.linalg.eigh(middle)
        ramp = np.interp(values, _EXCESS, (1.0, _EXCESS[1]))
        middle = (vectors * np.where(values > _EXCESS[1], values, ramp)) @ vectors.T
    else:
        tables |= withheld_table(found.names, {Status.ONE_CLUSTER: errors.alone})
    if mixes and prior is None:
        parameters = likelihood.parameters
        tables |= undetermined_types(found, list(parameters), parameters.vector("scale"))
        middle = middle * (_BETWEEN_OPTIMA if "undetermined_types" in tables else 1.0)
    return basis @ middle @ basis.T, tables


def integration_noise(
    likelihood: Likelihood, x: np.ndarray, scores: np.ndarray, basis: np.ndarray
) -> dict[str, float]:
    """About how many standard errors the estimates owe to the model's seed, if it has one.

    It is the larger of what another seed does to their sum, and to the scores of single units.
    """
    model = likelihood.model
    other = isinstance(model, HasApproximateSolution) and model._with_other_draws(likelihood.data)
    if not isinstance(other, Dataset) or not basis.size:
        return {}
    # In units of the scores' own spread, since noise inflates the Hessian far more than that.
    (spread,) = sum_over_processes((scores.T * likelihood.weights) @ scores)
    prior = 0.0 if likelihood.prior is None else likelihood.prior.at(x).information
    values, vectors = np.linalg.eigh(basis.T @ (spread + prior) @ basis)
    basis = basis @ vectors / np.sqrt(np.maximum(values, 1e-12))
    gaps = (replace(likelihood, data=other).values_and_scores(x)[1] - scores) @ basis / np.sqrt(2)
    total, outer = sum_over_processes(
        likelihood.weights @ gaps, (gaps.T * likelihood.weights) @ gaps
    )
    if not np.isfinite(outer).all():
        return {"integration_noise": np.inf}
    return {
        "integration_noise": float(max(np.mean(total**2), np.linalg.eigvalsh(outer)[-1]) ** 0.5)
    }


def _information_rows(
    likelihood: Likelihood, x: np.ndarray, basis: np.ndarray, further: np.ndarray | float
) -> np.ndarray | None:
    """The root of each unit's Hessian if that has rank one, as in a model with one index.

    The change of its score along any one direction then gives it.
    """
    direction = np.cos(1.0 + np.arange(basis.shape[1]) ** 2)
    step = _STEP * basis @ direction
    low, high = (likelihood.values_and_scores(x + side * step)[1] for side in (-1, 1))
    with np.errstate(invalid="ignore", over="ignore"):
        change = (low - high) @ basis / (2 * _STEP)
        size = change @ direction
        rows = change / np.sqrt(np.where(size > 0, size, np.inf))[:, None]
        (total,) = sum_over_processes((rows.T * likelihood.weights) @ rows)
    return rows if np.allclose(total + further, np.eye(len(total)), rtol=0, atol=1e-3) else None
