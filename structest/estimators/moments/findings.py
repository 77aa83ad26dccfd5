"""What a fit by moments reports: covariances, Hansen's J, the moments, and sensitivity."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from structest.core.model import HasClassicalVariance, HasFitStatistics, HasSmallSampleFactor
from structest.estimators.moments.conditions import Conditions, Linearised
from structest.estimators.moments.search import Criterion
from structest.estimators.moments.weights import inverse_root
from structest.results.covariance import clustered_variance, design_freedom, is_clustered


def covariance_kinds(conditions: Conditions) -> list[str]:
    offered = {
        "sandwich": True,
        "cluster": is_clustered(conditions.data.units),
        "classical": isinstance(conditions.model, HasClassicalVariance),
    }
    return [kind for kind, possible in offered.items() if possible]


def findings(criterion: Criterion, x: np.ndarray, weighting: str) -> dict[str, Any]:
    """The fields of a converged Fit."""
    conditions, variance = criterion.conditions, criterion.variance
    model, data, at = conditions.model, conditions.data, conditions.at(x)
    identification = criterion.identification(x)
    identified = identification.identified
    response, estimated = identified @ criterion.response(x, identified), identified.shape[1]
    covariances = {}
    for kind in covariance_kinds(conditions):
        covariances[kind] = response @ replace(variance, kind=kind).for_errors(at) @ response.T
        if isinstance(model, HasSmallSampleFactor):
            covariances[kind] *= model.small_sample_factor(data, estimated, kind)
    statistics = {"moments": float(len(at.total))} | _hansen(criterion, at, identified, weighting)
    if conditions.draws:
        statistics["simulation_draws"] = conditions.draws
    if is_clustered(data.units):
        statistics["clusters"] = clustered_variance(at.terms[:, :1], data.units)[1]
        statistics["design_df"] = design_freedom(data.units)
    if isinstance(model, HasFitStatistics):
        params = conditions.parameters.named(x)
        statistics |= model.fit_statistics(params, data, estimated, variance.kind)
    names, size = pd.Index(conditions.names, name="moment"), conditions.size
    free = pd.Index(identification.names, name="parameter")
    sensitivity = pd.DataFrame(size * response, free, names)
    sensitivity.loc[[*identification.unidentified, *identification.on_bound]] = np.nan
    return {
        "identification": identification,
        "covariances": covariances,
        "statistics": statistics,
        "tables": {
            "moments": _moment_table(conditions, at, variance.for_errors(at)).set_axis(names),
            "sensitivity": sensitivity,
            "weight_matrix": pd.DataFrame(size * criterion.root.T @ criterion.root, names, names),
        },
    }


def _hansen(
    criterion: Criterion, at: Linearised, identified: np.ndarray, weighting: str
) -> dict[str, float]:
    """J needs efficient weights. After one step, it is that of the linearised second step."""
    freedom = len(at.total) - identified.shape[1]
    if not freedom:
        return {}
    residual = criterion.root @ at.total
    if weighting == "one-step" or len(at.total) == len(at.x):
        variance = criterion.variance.at(at)
        if criterion.variance.redundant(at, variance):
            return {}
        second = Criterion(criterion.variance, inverse_root(variance))
        residual = second.root @ (
            at.total + at.jacobian @ identified @ second.remaining(at.x, identified)
        )
    j = float(residual @ residual)
    return {"j": j, "j_df": freedom, "j_p": float(chdtrc(freedom, j))}


def _moment_table(conditions: Conditions, at: Linearised, variance: np.ndarray) -> pd.DataFrame:
    gap = at.total / conditions.size
    columns = {"gap": gap, "se": np.sqrt(np.diag(variance)) / conditions.size}
    if conditions.matched:
        observed = conditions.mean(conditions.observed)
        columns = {"observed": observed, "predicted": observed - gap} | columns
    return pd.DataFrame(columns)
