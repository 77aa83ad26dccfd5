"""The error and interval of a level or a difference, given the model's declared form."""

from typing import Any

import numpy as np
import pandas as pd

from structest.core.status import Status
from structest.results.derived import delta_errors
from structest.results.effects.worlds import Quantity, Request
from structest.results.estimates import Estimates, critical_value

LIMITS = ["se", "lower", "upper"]
_BAND_DRAWS = 20_000
_WITH_INTERVAL = (Status.NONE, Status.FROM_PRIOR)


def uncertainty(fit: Estimates, quantity: Quantity, request: Request) -> pd.DataFrame:
    """Each value's `LIMITS`, its `Status` in "flag", and any "simulation_se"."""
    values, noise = quantity.values, quantity.noise
    freedom: Any = fit._freedom_of(quantity.slopes, request.kind)
    se, flags = delta_errors(fit, values, quantity.slopes, request.kind, quantity.shifts)
    normal = critical_value(request.level)
    centre, margins = values, np.array([-normal * se, normal * se])
    if quantity.draws is not None:
        spread = percentile_intervals(pd.DataFrame(quantity.draws), request.level)
        se, ends = spread["se"].to_numpy(), np.array([spread["lower"], spread["upper"]])
        centre = ends.mean(axis=0)
        margins = ends - centre
    if quantity.absorbed is not None:
        own, correlation = quantity.absorbed
        whole = np.sqrt(se**2 + own**2 + 2 * correlation * se * own)
        freedom = np.where(se > own, freedom, fit._freedom(request.kind))
        se, margins = whole, normal * whole * [[-1], [1]]
    columns = {}
    if noise is not None:
        own = columns["simulation_se"] = np.linalg.norm(noise, axis=1)
        flags = np.where(np.isin(flags, _WITH_INTERVAL) & np.isnan(own), Status.ONE_RUN, flags)
        margins = np.hypot(margins, normal * own) * [[-1], [1]]
        with np.errstate(divide="ignore", invalid="ignore"):  # Satterthwaite's degrees of freedom
            pooled = (se**2 + own**2) ** 2 / (se**4 / freedom + own**4 / (noise.shape[1] - 1))
        se, freedom = np.hypot(se, own), np.where(own > 0, pooled, freedom)
    lower, upper = centre + margins * (critical_value(request.level, freedom) / normal)
    shown = np.isin(flags, _WITH_INTERVAL) & (request.interval is not None)
    limits = dict(zip(LIMITS, np.where(shown, [se, lower, upper], np.nan), strict=True))
    return pd.DataFrame(limits | columns | {"flag": flags})


def percentile_intervals(draws: pd.DataFrame, level: float) -> dict[str, pd.Series]:
    """Each column's standard deviation and central interval, over its finite values."""
    critical_value(level)
    finite = draws.where(np.isfinite(draws))
    finite.loc[:, finite.count() < 2] = np.nan
    lower, upper = (finite.quantile((1 + side * level) / 2) for side in (-1, 1))
    return {"se": finite.std(), "lower": lower, "upper": upper}


def joint_limits(
    fit: Estimates, quantity: Quantity, limits: pd.DataFrame, series: np.ndarray, request: Request
) -> np.ndarray:
    """The intervals [values, 2], all widened alike until those of each series hold together.

    This is the sup-t band of the values' normal distribution, or of their draws.
    """
    slopes = np.nan_to_num(quantity.slopes, posinf=0.0, neginf=0.0)
    covariance, ends = fit.free_covariance(request.kind), limits[LIMITS[1:]].to_numpy()
    factor, shown = np.ones(len(ends)), ends[:, 1] > ends[:, 0]
    for rows in (np.flatnonzero(shown & (series == k)) for k in np.unique(series[shown])):
        variance = slopes[rows] @ covariance @ slopes[rows].T
        if quantity.draws is not None:
            variance = pd.DataFrame(quantity.draws[:, rows]).cov().fillna(0.0).to_numpy()
        if quantity.noise is not None:
            variance = variance + quantity.noise[rows] @ quantity.noise[rows].T
        sd = np.sqrt(np.abs(np.diag(variance))).clip(1e-150)
        values, vectors = np.linalg.eigh(variance / np.outer(sd, sd))
        shocks = np.random.default_rng(request.seed).normal(size=(_BAND_DRAWS, len(rows)))
        largest = np.abs((shocks * np.sqrt(values.clip(0))) @ vectors.T).max(axis=1)
        factor[rows] = max(np.quantile(largest, request.level) / critical_value(request.level), 1)
    centre = ends.mean(axis=1, keepdims=True)
    return centre + (ends - centre) * factor[:, None]


def ratio_limits(
    fit: Estimates, ratio: Quantity, limits: pd.DataFrame, below: Quantity, request: Request
) -> np.ndarray:
    """Fieller's intervals [values, 2], or NaN where the denominator's own holds zero."""
    covariance = fit.free_covariance(request.kind)
    slopes = np.nan_to_num([ratio.slopes, below.slopes], posinf=0.0, neginf=0.0)
    moments = np.einsum("avi,ij,bvj->abv", slopes, covariance, slopes, optimize=True)
    own = uncertainty(fit, below, request)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.nan_to_num((own["upper"].to_numpy() - below.values) / below.values)
        lean = reach * np.nan_to_num(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))
        room = np.where(np.abs(reach) < 1, 1 - reach**2, np.nan)
        stretch = (np.sqrt(lean**2 + room) + [[1], [-1]] * lean) / room
    margins = limits[LIMITS[1:]].to_numpy() - ratio.values[:, None]
    return ratio.values[:, None] + margins * stretch.T
