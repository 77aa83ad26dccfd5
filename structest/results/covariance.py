"""Survey weights, and the variance of a sum of scores or moments over units or clusters."""

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.core.errors import DataError
from structest.runtime.devices import from_every_process, sum_over_processes


def unit_weights(units: Units) -> np.ndarray:
    """Frequency weights as they are; sampling weights scaled to average 1 where positive."""
    if units.weights is None:
        return np.ones(len(units))
    if units.weight_type == "frequency":
        return units.weights
    total, count = sum_over_processes(units.weights.sum(), np.count_nonzero(units.weights))  # type: ignore[arg-type]
    return units.weights * (count / total)


def is_clustered(units: Units) -> bool:
    return units.clusters is not None or units.strata is not None


def robust_variance(terms: np.ndarray, units: Units) -> np.ndarray:
    """The variance of the weighted sum of `terms` [units, k], with independent units."""
    weights = unit_weights(units)
    factor = weights if units.weight_type == "frequency" else weights**2
    return sum_over_processes((terms * factor[:, None]).T @ terms)[0]


def clustered_variance(terms: np.ndarray, units: Units) -> tuple[np.ndarray, int]:
    """The same with independent clusters, and their number.

    Cluster totals are centred within strata and scaled by G / (G - 1). A stratum of one cluster is
    centred on the mean of all clusters, which errs on the large side.
    """
    strata = np.zeros(len(units), int) if units.strata is None else units.strata
    clusters = units.ids if units.clusters is None else units.clusters
    weighted = pd.DataFrame(terms * unit_weights(units)[:, None])
    own = weighted.groupby([strata, clusters], sort=False).sum()
    labels = [np.array(own.index.get_level_values(k), dtype=str) for k in (0, 1)]
    shares = zip(*from_every_process([own.to_numpy(), *labels]), strict=True)
    sums, stratum, cluster = (np.concatenate(share) for share in shares)
    totals = pd.DataFrame(sums).groupby([stratum, cluster]).sum()
    groups = totals.groupby(level=0)
    size = groups[0].transform("size").to_numpy()[:, None]
    centred = np.where(size > 1, totals - groups.transform("mean"), totals - totals.mean())
    return (centred * size / np.maximum(size - 1, 1)).T @ centred, len(totals)


def check_clusters(units: Units) -> None:
    """Refuse a design that cannot give clustered errors, before any time is spent on the fit."""
    if units.clusters is not None:
        used = pd.unique(units.clusters[unit_weights(units) > 0]).astype(str)
        if len(set(np.concatenate([own for (own,) in from_every_process([used])]))) < 2:
            problem = "there is one cluster, and clustered errors need many. Leave out `cluster`."
            raise DataError(units.source, [problem])


def default_covariance(units: Units) -> str:
    """The kind of likelihood standard error that is valid under this design."""
    if is_clustered(units):
        return "cluster"
    sampled = units.weights is not None and units.weight_type == "sampling"
    return "sandwich" if sampled else "hessian"


def likelihood_covariances(
    identified: np.ndarray, scores: np.ndarray, units: Units
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Every kind of covariance, within the identified directions, and the count of clusters.

    `identified @ identified.T` is the inverse Hessian there. A kind that would have no variance in
    one of those directions (fewer units than parameters, say) is left out, not given as zero.
    """
    scaled = scores @ identified
    (outer,) = sum_over_processes((scaled * unit_weights(units)[:, None]).T @ scaled)
    middles = {"hessian": np.eye(identified.shape[1])}
    statistics: dict[str, float] = {}
    if np.linalg.eigvalsh(outer).min(initial=1.0) > 1e-12:
        middles["opg"] = np.linalg.inv(outer)
    middles["sandwich"] = robust_variance(scaled, units)
    if is_clustered(units):
        middles["cluster"], statistics["clusters"] = clustered_variance(scaled, units)
    return {
        kind: identified @ middle @ identified.T for kind, middle in middles.items()
    }, statistics
