"""Groups of units, as `by=` names them: one name, or several joined by "+"."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.core.errors import SpecificationError


def group_names(by: str | Sequence[str] | None) -> list[str]:
    names = [name.strip() for name in (by.split("+") if by and isinstance(by, str) else by or ())]
    for name in names:
        if names.count(name) > 1:
            raise SpecificationError(f'"{name}" is in by="{by}" twice.')
    return names


def joined(by: str | Sequence[str] | None) -> str | None:
    """A list of names in the form that models take."""
    if by is None or isinstance(by, str):
        return by
    if not (isinstance(by, Iterable) and all(isinstance(name, str) for name in by)):
        raise SpecificationError("`by` takes a name or a list of names, and not their values.")
    return "+".join(by) or None


class Groups(NamedTuple):
    """Each column's values in order, and each unit's cell in the table that crosses them."""

    axes: dict[str, list[Any]]
    cell: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(np.prod(self.shape))


def group_units(units: Units, by: str | Sequence[str] | None) -> Groups:
    axes, cell = {}, np.zeros(len(units), int)
    for name in [by] if isinstance(by, str) and by in units.frame else group_names(by):
        codes, levels = pd.factorize(units.column(name), sort=True)
        axes[name], cell = levels.tolist(), cell * len(levels) + codes
    return Groups(axes, cell)
