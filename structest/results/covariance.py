"""Survey weights, and the variance of a sum of scores or moments over units or clusters."""

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.core.errors import DataError
from structest.results.design import SamplingUnits, sampling_units
from structest.runtime.devices import from_every_process, joined_over_processes, sum_over_processes

ROBUST = "robust"
"""The default kind of covariance."""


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
    scaled = _scaled(terms, units)
    return sum_over_processes(scaled.T @ scaled)[0]


def robust_diagonal(terms: np.ndarray, units: Units) -> np.ndarray:
    """The diagonal of `robust_variance`."""
    scaled = _scaled(terms, units)
    return sum_over_processes(np.einsum("uk,uk->k", scaled, scaled))[0]


def _scaled(terms: np.ndarray, units: Units) -> np.ndarray:
    if units.weights is None:
        return np.asarray(terms, float)
    return terms * unit_weights(units)[:, None] ** (0.5 if units.weight_type == "frequency" else 1)


def clustered_variance(terms: np.ndarray, units: Units) -> tuple[np.ndarray, int]:
    """The same with independent clusters, and their number.

    Cluster totals are centred within strata and scaled by G / (G - 1). A stratum of one cluster is
    centred on the mean of all clusters, which errs on the large side.
    """
    design, weights = sampling_units(units), unit_weights(units)
    sums = np.zeros((len(design.copies), terms.shape[1]))
    np.add.at(sums, design.of_unit, terms * weights[:, None])
    totals = _over_processes(design, np.column_stack([design.copies, sums]))
    copies = totals.pop(0) if design.counted else totals.pop(0) * 0 + 1
    size = copies.groupby(level=0).transform("sum").to_numpy()[:, None]
    count = copies.to_numpy()[:, None]
    centre = np.where(
        size > 1,
        totals.groupby(level=0).transform("sum") / np.maximum(size, 1),
        totals.sum().to_numpy() / count.sum(),
    )
    centred = totals.to_numpy() / np.where(count > 0, count, 1) - centre
    factor = count * size / np.where(size > 1, size - 1, 1)
    return (centred * factor).T @ centred, round(count.sum())


def _over_processes(design: SamplingUnits, values: np.ndarray) -> pd.DataFrame:
    """Each sampling unit's total of `values`, indexed by stratum and cluster."""
    shares = zip(*from_every_process([values, design.strata, design.clusters]), strict=True)
    sums, stratum, cluster = (np.concatenate(share) for share in shares)
    return pd.DataFrame(sums).groupby([stratum, cluster]).sum()


def independent_groups(units: Units, clustered: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Over all processes: each unit's cluster, or else its own number, and each one's copies."""
    if clustered and units.clusters is not None:
        design = sampling_units(units)
        strata, clusters = (
            pd.factorize(joined_over_processes(labels[design.of_unit]))[0]
            for labels in (design.strata, design.clusters)
        )
        group = pd.factorize(strata * (clusters.max() + 1) + clusters)[0]
        return group, np.ones(group.max() + 1)
    weights = joined_over_processes(unit_weights(units))
    return np.arange(len(weights)), weights if units.weight_type == "frequency" else weights**0


def group_sums(terms: np.ndarray, units: Units, clustered: bool) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of `terms` in one copy of each independent group, and its copies."""
    group, copies = independent_groups(units, clustered)
    if units.weights is not None:
        terms = terms * unit_weights(units)[:, None]
    sums = joined_over_processes(terms)
    if len(copies) < len(group):
        sums = pd.DataFrame(sums).groupby(group).sum().to_numpy()
    if (copies != 1).any():
        sums = sums / np.where(copies > 0, copies, 1.0)[:, None]
    return sums, copies


def design_freedom(units: Units) -> int:
    """The design's degrees of freedom: sampling units that hold data, less their strata."""
    design = sampling_units(units)
    weight = np.bincount(design.of_unit, unit_weights(units), len(design.copies))
    used = _over_processes(design, weight[:, None])[0].loc[lambda total: total > 0]
    count = used.sum() if design.counted else len(used)
    # Strata of one cluster each are centred on the overall mean, as if they were one stratum.
    return max(round(count - used.index.get_level_values(0).nunique()) or len(used) - 1, 1)


def check_clusters(units: Units) -> None:
    """Refuse a design that cannot give clustered errors, before any time is spent on the fit."""
    if units.clusters is not None:
        used = pd.unique(units.clusters[unit_weights(units) > 0]).astype(str)
        if len(set(np.concatenate([own for (own,) in from_every_process([used])]))) < 2:
            problem = "there is one cluster, and clustered errors need many. Leave out `cluster`."
            raise DataError(units.source, [problem])


def design_covariance(units: Units) -> str:
    """The plainest kind of likelihood standard error that is valid under this design."""
    if is_clustered(units):
        return "cluster"
    sampled = units.weights is not None and units.weight_type == "sampling"
    return "sandwich" if sampled else "hessian"


def likelihood_covariances(
    identified: np.ndarray, scores: np.ndarray, units: Units, prior: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Every kind of covariance, within the identified directions, and the count of clusters.

    `identified @ identified.T` is the inverse Hessian there. A kind that would have no variance in
    one of those directions (fewer units than parameters, say) is left out, not given as zero.
    The information of a `prior` counts as the scores of further, independent data would.
    """
    further = 0.0 if prior is None else identified.T @ prior @ identified
    scaled = scores @ identified
    (outer,) = sum_over_processes((scaled * unit_weights(units)[:, None]).T @ scaled)
    middles = {"hessian": np.eye(identified.shape[1])}
    statistics: dict[str, float] = {}
    if np.linalg.eigvalsh(outer + further).min(initial=1.0) > 1e-12:
        middles["opg"] = np.linalg.inv(outer + further)
    middles["sandwich"] = robust_variance(scaled, units) + further
    if is_clustered(units):
        clustered, statistics["clusters"] = clustered_variance(scaled, units)
        middles["cluster"] = clustered + further
        statistics["design_df"] = design_freedom(units)
    return {
        kind: identified @ middle @ identified.T for kind, middle in middles.items()
    }, statistics
