"""The sandwich with Bell and McCaffrey's corrections, for any estimator.

A group is a cluster, or a unit where there are no clusters. Its leverage is its share A of the
information, a matrix. Its terms are multiplied by (I - A)^(-1/2), which is HC2 or CR2 in a linear
model, and the few groups that carry an estimate set its degrees of freedom.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.results.covariance import (
    clustered_variance,
    independent_groups,
    is_clustered,
    robust_variance,
    unit_weights,
)
from structest.runtime.devices import joined_over_processes, own_part, sum_over_processes

_LEAST_KEPT = 0.011
"""Smaller leverages count as spread evenly, which bounds the table at 91 rows a parameter."""

_ALONE = 1 - 1e-6
_BLOCK = 2**20


class Corrected(NamedTuple):
    """The corrected variance of the summed terms, and directions in the free parameters' space.

    `axes` [free, directions] are each one standard error long if all units are alike and
    independent. One group alone informs the part of them that `alone` spans. `leverage` has a row
    for each large eigenvalue of each group's A.
    """

    variance: np.ndarray
    axes: np.ndarray
    alone: np.ndarray
    leverage: pd.DataFrame


def corrected_variance(
    basis: np.ndarray,
    terms: np.ndarray,
    rows: np.ndarray,
    units: Units,
    *,
    are_scores: bool,
    prior: np.ndarray | float = 0.0,
    silent_size: float = 1.0,
) -> Corrected:
    """The estimate's error is `basis` times the weighted sum of `terms` [units, directions].

    A unit's leverage is that of its `rows`: the root of its information if that is known, or else
    its terms again. Large scores mean a small variance, and other large terms a large one.
    `silent_size` stands in for the error along a direction in which no unit has a term.
    """
    weights = unit_weights(units)
    (outer,) = sum_over_processes((rows.T * weights) @ rows)
    values, vectors = np.linalg.eigh(outer + prior)
    # No unit has a term where one unit has a parameter of its own.
    silent = values <= 1e-12 * max(values.max(initial=0.0), 1.0 * are_scores)
    size = np.sqrt(np.where(silent, silent_size**2, values))
    whiten, axes = vectors / size, basis @ vectors * (1 / size if are_scores else size)
    group, copies = independent_groups(units)
    rooted = rows @ (whiten * ~silent) * np.sqrt(weights)[:, None]
    rooted = joined_over_processes(rooted) / np.sqrt(np.maximum(copies[group], 1))[:, None]
    white = joined_over_processes(terms @ whiten)
    labels, kept, alone = [np.zeros((0, 3))], [vectors[:0]], [np.eye(len(size))[silent]]
    for members, leverage, directions in _spectra(rooted, group):
        lone = leverage > _ALONE
        gain = np.where(lone, 1.0, 1 - leverage) ** -0.5 - 1
        along = np.einsum("gnk,gjk->gnj", white[members], directions) * gain[:, None]
        white[members] += np.einsum("gnj,gjk->gnk", along, directions)
        large = (leverage > _LEAST_KEPT) & ~lone
        owner = group[members[np.nonzero(large)[0], 0]]
        labels.append(np.column_stack([owner, copies[owner], leverage[large]]))
        kept.append(directions[large] * np.sqrt(leverage[large])[:, None])
        alone.append(directions[lone])
    adjusted = own_part(white, len(units)) @ (vectors * size).T
    index = pd.MultiIndex.from_arrays(np.vstack(labels).T, names=["group", "copies", "leverage"])
    table = pd.DataFrame(np.vstack(kept) @ axes.T, index)
    return Corrected(_variance(adjusted, units), axes, axes @ np.vstack(alone).T, table)


def _spectra(
    rows: np.ndarray, group: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For the groups of each size: their members, and A's eigenvalues and eigenvectors."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        members = order[starts[sizes == size, None] + np.arange(size)]
        if size == 1:
            lengths = np.linalg.norm(own := rows[members], axis=2)
            yield members, lengths**2, own / np.where(lengths > 0, lengths, 1.0)[..., None]
        else:
            _, lengths, directions = np.linalg.svd(rows[members], full_matrices=False)
            yield members, lengths**2, directions


def _variance(adjusted: np.ndarray, units: Units) -> np.ndarray:
    if not is_clustered(units):
        return robust_variance(adjusted, units)
    # The adjustment has done the work of the usual G / (G - 1).
    centred, count = clustered_variance(adjusted, units)
    (total,) = sum_over_processes(unit_weights(units) @ adjusted)
    return (centred * (count - 1) + (units.strata is None) * np.outer(total, total)) / count


def leverage_tables(found: Corrected, names: Sequence[str], most: float) -> dict[str, pd.DataFrame]:
    """What a fit keeps. `most` is the design's degrees of freedom."""
    tables = {
        "error_axes": pd.DataFrame(found.axes.T, columns=list(names)),
        "leverage": found.leverage.set_axis(list(names), axis=1),
    }
    own = degrees_of_freedom(tables, np.eye(len(names))[:, None], most)
    index = pd.Index(names, name="parameter")
    return tables | {"degrees_of_freedom": pd.DataFrame({"df": own}, index)}


def degrees_of_freedom(
    tables: Mapping[str, pd.DataFrame], slopes: np.ndarray, most: float
) -> np.ndarray:
    """For each set of independent functions, whose slopes are [sets, functions, free].

    They match the variance of the estimated variance. The covariances between groups enter through
    each group's own leverage, which is exact in a comparison of means of equal clusters.
    """
    axes = tables["error_axes"].to_numpy()
    if "leverage" not in tables:  # it is saved with the microdata alone
        parts = np.sum(slopes**2, axis=1) * np.sum(axes**2, axis=0)
        spread = parts @ (1 / tables["degrees_of_freedom"]["df"].to_numpy())
        whole = np.divide(parts.sum(axis=1), spread, out=spread + most, where=spread > 0)
        return np.minimum(whole, most)
    table, count = tables["leverage"], slopes.shape[1]
    group, copies, leverage = (table.index.get_level_values(k).to_numpy() for k in range(3))
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    whole = slopes @ axes.T
    values, vectors = np.linalg.eigh(whole @ whole.mT)
    slopes = (vectors / np.sqrt(np.where(values > 0, values, np.inf))[:, None]).mT @ slopes
    spreads = []
    for block in np.array_split(slopes, 1 + len(slopes) * len(table) // _BLOCK):
        parts = (block.reshape(-1, block.shape[2]) @ table.to_numpy().T).reshape(
            len(block), count, len(table)
        )
        rest = np.clip(1 - np.mean(parts**2, axis=1) @ copies, 0, 1)
        parts = parts * (1 - leverage) ** -0.25
        traces = squares = np.add.reduceat(np.sum(parts**2, axis=1), starts, axis=1) ** 2
        if count > 1:
            owns = np.split(parts, starts, axis=2)[1:]
            squares = np.array([np.sum((own.mT @ own) ** 2, axis=(1, 2)) for own in owns]).T
        large = (traces + squares).reshape(traces.shape) @ copies[starts] / (count * (count + 1))
        spreads.append(large + rest * (2 - rest) / most)
    with np.errstate(divide="ignore"):
        return np.clip(1 / np.concatenate(spreads), 1, most)
