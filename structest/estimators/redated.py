"""A model's data once for each draw of the true dates of births."""

from typing import NamedTuple
from weakref import finalize

import jax
import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import Model
from structest.data.cohorts.misdating import DRAWS_COLUMN, redated


class Copies(NamedTuple):
    """One data set, which compiles once and shares solutions, and each unit's draw and original."""

    data: Dataset
    draw: np.ndarray
    original: np.ndarray


# By the rows, which all replicates and refits have in common.
_KEPT: dict[int, tuple[Model, Copies | None]] = {}


def redated_copies(model: Model, data: Dataset) -> Copies | None:
    """None unless the model reads births that their panel marks as misdated."""
    if data.description is None or DRAWS_COLUMN not in (frame := data.units.frame):
        return None
    if id(frame) not in _KEPT or _KEPT[id(frame)][0] != model:
        _KEPT[id(frame)] = model, _read_copies(model, data)
        finalize(frame, _KEPT.pop, id(frame), None)
    return _KEPT[id(frame)][1]


def is_misdated(model: Model, data: Dataset) -> bool:
    return redated_copies(model, data) is not None


def _read_copies(model: Model, data: Dataset) -> Copies | None:
    units, women = data.units, data.units.frame["woman"].astype("str")
    copies = list(redated(units.frame, units.source))
    trial = model.read(copies[0], on_missing="drop")
    pairs = zip(jax.tree.leaves(data.arrays), jax.tree.leaves(trial.arrays), strict=False)
    if all(np.array_equal(one, other, equal_nan=True) for one, other in pairs):
        return None
    rows = pd.concat(
        each.assign(woman=women + f" in draw {k + 1}", _draw=k, _original=units.of_row)
        for k, each in enumerate(copies)
    )
    stacked = model.read(rows.drop(columns=DRAWS_COLUMN), on_missing="drop")
    origins = stacked.units.frame[["_draw", "_original"]].astype(float).to_numpy(int)
    first = origins[stacked.units.first_rows]
    same_parameters = list(model.parameters(stacked)) == list(model.parameters(data))
    if not same_parameters or (origins != first[stacked.units.of_row]).any():
        raise SpecificationError(
            "The correction for misdated births needs a model whose units are women or rows, and "
            "in which no rare number of children is a category of its own. Or remove the column "
            f'"{DRAWS_COLUMN}" to take the dates as exact.'
        )
    return Copies(stacked, *first.T)
