"""What a fit by moments reports: covariances, Hansen's J, the moments, and sensitivity."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from structest.core.model import HasClassicalVariance, HasFitStatistics, HasSmallSampleFactor
from structest.core.privacy import count_where
from structest.core.status import Status
from structest.estimators.moments.conditions import Conditions, Linearised
from structest.estimators.moments.reliability import (
    NO_LIMITS,
    IsLinear,
    j_can_reject,
    weak_instrument_tests,
    weak_parameters,
)
from structest.estimators.moments.search import Criterion
from structest.estimators.redated import is_misdated
from structest.results.covariance import ROBUST, clustered_variance, design_freedom, is_clustered
from structest.results.identification import Identification
from structest.results.robust.leverage import corrected_variance, leverage_tables
from structest.results.robust.withheld import moving, withheld_table
from structest.runtime.devices import sum_over_processes


def covariance_kinds(conditions: Conditions) -> list[str]:
    offered = {
        "sandwich": True,
        "cluster": is_clustered(conditions.data.units),
        "classical": isinstance(conditions.model, HasClassicalVariance),
    }
    return [kind for kind, possible in offered.items() if possible]


def findings(criterion: Criterion, x: np.ndarray, weighting: str, noisy: bool) -> dict[str, Any]:
    """The fields of a converged Fit. `noisy` weights leave it no default errors."""
    conditions, variance = criterion.conditions, criterion.variance
    model, data, at = conditions.model, conditions.data, conditions.at(x)
    identification = criterion.identification(x)
    identified = identification.identified
    response, estimated = identified @ criterion.response(x, identified), identified.shape[1]
    covariances = {}
    for kind in covariance_kinds(conditions):
        own = variance if kind == variance.kind else replace(variance, kind=kind)
        covariances[kind] = response @ own.for_errors(at) @ response.T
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
    most = statistics.get("design_df", np.inf)
    covariances[ROBUST], tables = default_errors(criterion, x, identification, most, noisy)
    names, size = pd.Index(conditions.names, name="moment"), conditions.size
    free = pd.Index(identification.names, name="parameter")
    sensitivity = pd.DataFrame(size * response, free, names)
    sensitivity.loc[[*identification.unidentified, *identification.on_bound]] = np.nan
    return {
        "identification": identification,
        "covariances": covariances,
        "statistics": statistics,
        "tables": tables
        | {
            "moments": _moment_table(criterion, at, response).set_axis(names),
            "sensitivity": sensitivity,
            "weight_matrix": pd.DataFrame(size * (criterion.root.T @ criterion.root), names, names),
        },
    }


def default_errors(
    criterion: Criterion, x: np.ndarray, found: Identification, most: float, noisy: bool
) -> tuple[np.ndarray, dict[str, pd.DataFrame]]:
    """The corrected covariance, and the tables of degrees of freedom and of what is withheld."""
    conditions, names = criterion.conditions, found.names
    model, data, basis = conditions.model, conditions.data, found.identified
    kind = "cluster" if is_clustered(data.units) else "sandwich"
    response = criterion.response(x, basis)
    rows = None
    if isinstance(model, IsLinear):
        columns, slopes = model._projected_regressors(data), conditions.parameters.slopes()
        rows = columns.to_numpy() @ (np.array([slopes[name] for name in columns]) @ basis)
        root = np.linalg.qr(rows * np.sqrt(conditions.weights)[:, None], mode="r")
        inverse = np.linalg.pinv(root)
        basis, response, rows = basis @ inverse, root @ response, rows @ inverse
    terms = conditions.at(x).terms @ response.T
    # A condition without terms is one unit's own. A matched moment without them is a constant.
    silent = 1e-3 if conditions.matched else 1e3
    errors = corrected_variance(
        basis,
        terms,
        terms if rows is None else rows,
        data.units,
        are_scores=False,
        silent_size=silent,
    )
    middle = errors.variance
    if np.any(noise := criterion.variance.simulation_noise()):
        middle = middle + response @ noise @ response.T
    covariance = basis @ middle @ basis.T
    if isinstance(model, HasSmallSampleFactor):  # for what is not among the parameters
        covariance *= max(model.small_sample_factor(data, 0, kind), 1.0)
    if isinstance(model, IsLinear):
        se = pd.Series(np.sqrt(np.abs(np.diag(covariance))), names)
        tests = weak_instrument_tests(conditions, kind, conditions.parameters.named(x), se)
    else:
        weak = np.array(names)[weak_parameters(criterion, x, found.identified)]
        tests = {name: NO_LIMITS for name in weak.tolist() if name not in found.unidentified}
    doubts = {
        Status.ONE_CLUSTER: errors.alone,
        Status.NOISY_WEIGHTS: errors.axes[:, : noisy * len(names)],
        Status.WEAK_INSTRUMENTS: moving(errors.axes, np.isin(names, list(tests))),
        Status.MISDATED: errors.axes[:, : is_misdated(model, data) * len(names)],
    }
    tables = leverage_tables(errors, names, most) | withheld_table(names, doubts)
    if tests:
        tables["weak_instruments"] = pd.concat(tests, names=["parameter", "value"]).to_frame("p")
    return covariance, tables


def _hansen(
    criterion: Criterion, at: Linearised, identified: np.ndarray, weighting: str
) -> dict[str, float]:
    """J needs efficient weights. After one step, it is that of the linearised second step."""
    freedom = len(at.total) - identified.shape[1]
    if not freedom:
        return {}
    residual = criterion.root @ at.total
    if weighting == "one-step" or len(at.total) == len(at.x):
        if criterion.variance.redundant(at):
            return {}
        criterion = Criterion(criterion.variance, criterion.variance.reference_root(at))
        residual = criterion.root @ (
            at.total + at.jacobian @ identified @ criterion.remaining(at.x, identified)
        )
    if not j_can_reject(criterion, at.x, freedom):
        return {}
    j = float(residual @ residual)
    return {"j": j, "j_df": freedom, "j_p": float(chdtrc(freedom, j))}


def _moment_table(criterion: Criterion, at: Linearised, response: np.ndarray) -> pd.DataFrame:
    """`se` is that of the gap that the fit leaves, and `moment_se` that at known parameters."""
    conditions, variance = criterion.conditions, criterion.variance.for_errors(at)
    gap, left = at.total / conditions.size, np.eye(len(variance)) + at.jacobian @ response
    spread = variance + at.jacobian @ (response @ variance)
    own, fitted = np.diag(variance), np.einsum("jk,jk->j", spread, left)
    fitted = np.where(fitted > 1e-10 * own, fitted, 0.0)  # a moment that is matched exactly
    errors = np.sqrt([fitted, own]) / conditions.size
    columns = {"gap": gap, "se": errors[0], "moment_se": errors[1]}
    if conditions.matched:
        observed = conditions.mean(conditions.observed)
        columns = {"observed": observed, "predicted": observed - gap} | columns
    return pd.DataFrame(columns | {"units": _contributors(conditions, at)})


def _contributors(conditions: Conditions, at: Linearised) -> np.ndarray:
    """How many units enter each moment that is of some alone, so that a small cell shows."""
    own = conditions.observed if conditions.pooled else at.terms
    marks = np.column_stack([own != 0, np.ones(len(own), bool)])
    (totals,) = sum_over_processes(count_where(conditions.data.units, marks))
    counts, everyone = totals[:-1], totals[-1]
    return np.where((counts > 0) & (counts < everyone), counts, np.nan)
