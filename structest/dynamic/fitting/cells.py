"""Tables of fit: observed against predicted means in cells of rows, with the noise of each gap.

The rows have the columns "unit", "observed" and "predicted".
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from structest.core.dataset import Units
from structest.core.privacy import count_units
from structest.results.covariance import (
    clustered_variance,
    design_freedom,
    is_clustered,
    robust_variance,
    unit_weights,
)
from structest.results.estimates import critical_value
from structest.runtime.devices import is_distributed


def unit_shares(units: Units) -> np.ndarray:
    """Weights on the scale of `variance_of_sums`."""
    if is_distributed():  # one process may ask alone, so nothing is summed over the others
        return np.ones(len(units)) if units.weights is None else units.weights
    return unit_weights(units)


def gap_freedom(units: Units) -> float:
    """The degrees of freedom of `variance_of_sums`."""
    return len(units) if is_distributed() or not is_clustered(units) else design_freedom(units)


def variance_of_sums(
    rows: pd.DataFrame, factors: Any, units: Units, shares: bool = True
) -> np.ndarray:
    """Of the weighted sums of factors [rows, sums] times observed less predicted.

    It is the design's. For `shares` it is no less than the model's own, which holds up where events
    are few.
    """
    owner = rows["unit"].to_numpy()
    predicted = rows["predicted"].to_numpy()
    factors = sparse.csr_array(factors)
    weights = unit_shares(units)[owner] ** (1 if units.weight_type == "frequency" else 2)
    gaps = rows["observed"].to_numpy(float) - predicted
    own = (weights * (predicted * (1 - predicted) if shares else gaps**2)) @ factors**2
    if is_distributed():
        return own
    terms = (
        sparse.csr_array((gaps, (owner, np.arange(len(rows)))), (len(units), len(rows))) @ factors
    ).toarray()
    found = clustered_variance(terms, units)[0] if is_clustered(units) else None
    return np.maximum(
        np.diag(robust_variance(terms, units) if found is None else found), own * shares
    )


def with_band(table: pd.DataFrame, variance: np.ndarray, shares: bool = True) -> pd.DataFrame:
    """The band is where the observed figure should lie 95% of the time, if the model is right."""
    se, limits = np.sqrt(variance), (0, 1) if shares else (None, None)
    lower, upper = (table["predicted"] + side * critical_value(0.95) * se for side in (-1, 1))
    return table.assign(se=se, lower=lower.clip(*limits), upper=upper.clip(*limits))


def cell_means(rows: pd.DataFrame, by: Any, units: Units) -> tuple[pd.DataFrame, Any]:
    """Each cell's means, and each row's factor [rows, cells] in them."""
    keys = [
        rows[key] if isinstance(key, str) else key for key in (by if isinstance(by, list) else [by])
    ]
    keys = [key.loc[rows.index] for key in keys]
    groups, weights = rows.groupby(keys, observed=True), unit_shares(units)[rows["unit"]]
    counts, cell = groups.size(), groups.ngroup().fillna(-1).to_numpy(int)
    inside = np.flatnonzero(cell >= 0)
    mass = np.maximum(np.bincount(cell[inside], weights[inside], len(counts)), 1e-300)
    factors = sparse.csr_array(
        (1 / mass[cell[inside]], (inside, cell[inside])), (len(rows), len(counts))
    )
    means = {n: (weights * rows[n].to_numpy(float)) @ factors for n in ("observed", "predicted")}
    heads = count_units(units, keys, rows["unit"]).to_numpy()
    return pd.DataFrame(means, counts.index).assign(count=counts, units=heads), factors


def compare_cells(rows: pd.DataFrame, by: Any, units: Units, shares: bool = True) -> pd.DataFrame:
    table, factors = cell_means(rows, by, units)
    return with_band(table, variance_of_sums(rows, factors, units, shares), shares)
