"""Which policy rows rest on cells of the data that the fit misses by much."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from structest.core.model import Model
from structest.core.parameters import Params
from structest.core.privacy import withhold_small_cells
from structest.optimize.jumps import within_bounds
from structest.results.covariance import is_clustered
from structest.results.estimates import Estimates

_TEST_LEVEL = 0.01
_OF_VALUE, _OF_SPREAD = 0.1, 0.05
"""Assumptions: a gap is large from this share of the cell's value, or of one row's deviation."""

_LEAST_PULL = 0.5
"""An assumption: a cell bears on an outcome if its gap is worth this many of its errors."""

_FEWEST_EVENTS = 10  # below this a cell's gap is far from normal
_STEP = 0.1  # of a standard error

WHY_REJECTED = (
    "A test rejects the model, and in the cell that the row names, which bears on its outcome, the "
    f"gap exceeds {_OF_VALUE:.0%} of the value or {_OF_SPREAD:g} standard deviations of one "
    "observation. The intervals do not allow for all that the model may have wrong."
)


def missed_cell_of_rows(fit: Estimates, slopes: list[np.ndarray] | None, rows: int) -> list[str]:
    """For each row, the missed cell that bears most on it, or "".

    `slopes` has a matrix [rows, free] for each of the rows' numbers. Without them, all count.
    """
    if fit._corrects_dates:
        return [""] * rows
    by_moments = "moments" in fit.tables
    cells = _moments(fit) if by_moments else _cells(fit, fit.params)
    missed = cells[_is_missed(cells, fit.statistics.get("j_p", 1.0))]
    if missed.empty:
        return [""] * rows
    pulls = np.tile(missed["gap"] / missed["se"], (rows, 1))
    if slopes is not None:
        correlations = (_with_moments if by_moments else _with_cells)(
            fit, np.vstack(slopes), missed
        )
        pulls = pulls * np.abs(correlations).reshape(len(slopes), rows, -1).max(axis=0)
    names = [
        f"{name} ({cell['observed']:.3g} observed, {cell['predicted']:.3g} predicted)"
        if np.isfinite(cell["observed"])
        else f"{name} (a gap of {cell['gap']:.3g})"
        for name, cell in missed.iterrows()
    ]
    return [names[row.argmax()] if row.max() >= _LEAST_PULL else "" for row in np.abs(pulls)]


def _moments(fit: Estimates) -> pd.DataFrame:
    """The fit shrinks a gap's own error, which tests it. Its size is judged by the moment's."""
    table = withhold_small_cells(fit.tables["moments"])[0]
    table = table.assign(gap_se=table["se"], se=table.get("moment_se", table["se"]))
    table = table.reindex(columns=["observed", "predicted", "gap", "gap_se", "se"])
    return table[table["gap_se"] > 0].assign(count=fit.sample.size)


def _cells(fit: Estimates, params: Params) -> pd.DataFrame:
    """The cells of the model's tables that have an error, or are shares of a plain sample."""
    model, data = fit.require_model()
    plain = data.units.weights is None and not is_clustered(data.units)
    found = {}
    tables = model._tables_to_test(params, data) if isinstance(model, Model) else {}
    for title, table in tables.items():
        if not {"observed", "predicted"} <= set(table):
            continue
        cells = (
            withhold_small_cells(table)[0]
            .reindex(columns=["observed", "predicted", "se", "count"])
            .astype(float)
        )
        for name in filter(table.columns.__contains__, ("people", "units")):
            cells["count"] = cells["count"].fillna(table[name])  # too few if a unit has many rows
        if cells[["observed", "predicted"]].stack().dropna().between(0, 1).all():
            share, events = cells["predicted"], cells[["observed", "predicted"]].max(axis=1)
            if plain and "se" not in table:
                cells["se"] = np.sqrt(share * (1 - share) / cells["count"])
            fewer = np.minimum(events, 1 - cells[["observed", "predicted"]].min(axis=1))
            cells = cells[~(cells["count"] * fewer < _FEWEST_EVENTS)]
        for label, cell in cells[cells["se"] > 0].iterrows():
            parts = label if isinstance(label, tuple) else (label,)
            found[f"{title[:1].lower()}{title[1:]}: {', '.join(map(str, parts))}"] = cell
    table = pd.DataFrame(found, ["observed", "predicted", "se", "count"], dtype=float).T
    return table.assign(gap=table["observed"] - table["predicted"], gap_se=table["se"])


def _is_missed(cells: pd.DataFrame, overall_p: float) -> pd.Series:
    """Large gaps that Bonferroni's test rejects, or that stand out where Hansen's does."""
    gap = cells["gap"].abs()
    p = 2 * ndtr(-gap / cells["gap_se"])
    rejected = (p * len(cells) < _TEST_LEVEL) | ((p < 0.05) & (overall_p < _TEST_LEVEL))
    large = gap >= _OF_VALUE * cells[["observed", "predicted"]].abs().max(axis=1)
    return rejected & (large | (gap >= _OF_SPREAD * cells["se"] * np.sqrt(cells["count"])))


def _loadings(fit: Estimates, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, and the same along the identified directions, for one standard error."""
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    along = slopes @ fit.require_result().identified
    se = np.linalg.norm(along, axis=1, keepdims=True)
    se[se == 0] = np.inf
    return slopes / se, along / se


def _with_moments(fit: Estimates, slopes: np.ndarray, missed: pd.DataFrame) -> np.ndarray:
    """Each value's shift in its errors [values, cells], if a moment rises by one of its own."""
    response = fit.tables["sensitivity"].reindex(fit.parameters.layout.free)[missed.index]
    return _loadings(fit, slopes)[0] @ (response.fillna(0.0) * missed["se"]).to_numpy()


def _with_cells(fit: Estimates, slopes: np.ndarray, missed: pd.DataFrame) -> np.ndarray:
    """The same for a likelihood: each cell's shift as a value rises by one error.

    Each direction costs all the model's tables, so only enough to span the values are taken.
    """
    along = _loadings(fit, slopes)[1]
    x, box = fit.free_vector, [fit.parameters.vector(end) for end in ("lower", "upper")]
    found = np.zeros((len(along), len(missed)))
    while (left := np.linalg.norm(along, axis=1)).max() > 0.3:
        direction = along[left.argmax()] / left.max()
        whole = fit.require_result().identified @ direction
        step = within_bounds(x, _STEP * whole, *box)
        moved = _cells(fit, fit.parameters.named(x + step))["predicted"].reindex(missed.index)
        shifts = (moved - missed["predicted"]) / missed["se"]
        shifts *= np.linalg.norm(whole) / np.linalg.norm(step)
        found += np.outer(along @ direction, shifts.fillna(0.0))
        along = along - np.outer(along @ direction, direction)
    return found
