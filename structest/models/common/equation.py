"""A linear index: its columns, which of them the data can tell apart, and their coefficients."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.dataset import Dataset, FlowStep, Units
from structest.core.errors import IdentificationWarning
from structest.core.parameters import Parameter, Params, require_values
from structest.data.formula import Design, column_scales
from structest.runtime.devices import is_distributed

MAIN = "index"
"""The key of the main equation: of its matrix in a data set's arrays, and its names in labels."""

_COLLINEAR = 1e-7  # of a column's length: loose enough for values once stored as float32
_NOTE = "collinear: "
MOST_NAMED = 8

Combination = tuple[tuple[str, float], ...]


class Equation(NamedTuple):
    """The names of a design matrix's columns, and each redundant one in terms of earlier ones."""

    names: tuple[str, ...]
    redundant: tuple[tuple[str, Combination], ...] = ()

    @property
    def kept(self) -> np.ndarray:
        """Which columns have a coefficient to estimate."""
        return np.array([name not in dict(self.redundant) for name in self.names], dtype=bool)

    @property
    def kept_names(self) -> list[str]:
        return [name for name, kept in zip(self.names, self.kept, strict=True) if kept]

    def value(self, params: Params, matrix: Any) -> Array:
        """The columns, on the last axis, times their coefficients."""
        require_values(params, self.names)
        return matrix @ jnp.array([params[name] for name in self.names], float)

    def describe(self, empty: str = "is zero in every row") -> list[str]:
        return [
            f"{name} = {describe_combination(parts)}" if parts else f"{name} {empty}"
            for name, parts in self.redundant
        ]

    def estimable(self, matrix: np.ndarray, level: float = 1.0) -> np.ndarray:
        """Whether each row's index is the same whichever collinear column is left out.

        `level` is the constant's value: 0 for a difference between rows.
        """
        column = dict(zip(self.names, matrix.T, strict=True))
        sound = np.ones(len(matrix), dtype=bool)
        for name, parts in self.redundant:
            # An ordered model has no constant column: its cuts stand in for one.
            others = [
                size * column.get(other, np.full(len(matrix), level)) for other, size in parts
            ]
            terms = np.array([-column[name], *others])
            sound &= np.abs(terms.sum(axis=0)) <= 1e-4 * np.abs(terms).sum(axis=0) + 1e-9
        return sound

    def parameters(
        self, matrix: Any, starts: Mapping[str, float], unit: float = 1.0
    ) -> list[Parameter]:
        """A coefficient for each column. A redundant column's is held at zero."""
        kept, scales = self.kept, np.zeros(len(self.names))
        if can_inspect(matrix) and kept.any():
            scales[kept] = _coefficient_scales(np.asarray(matrix).reshape(-1, len(kept))[:, kept])
        return [
            Parameter(
                name, starts.get(name, 0.0) if free else 0.0, fixed=not free, scale=scale or None
            )
            for name, free, scale in zip(
                self.names, kept.tolist(), (unit * scales).tolist(), strict=True
            )
        ]


def equation_of(data: Dataset, key: str = MAIN) -> Equation:
    return data.labels[key]


def can_inspect(values: Any) -> bool:
    """False inside jit, and where other processes hold other rows of the data."""
    return not (isinstance(values, jax.core.Tracer) or is_distributed())


def find_equation(names: Iterable[str], matrix: np.ndarray) -> Equation:
    """Go through the columns in order, and mark each that those before it already span."""
    names = tuple(names)
    if not can_inspect(matrix):
        return Equation(names)
    lengths = np.linalg.norm(matrix, axis=0)
    columns: Any = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1.0), mode="r")
    basis, kept, redundant = np.zeros((len(columns), 0)), [], []
    for k, column in enumerate(columns.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)  # a second pass restores what rounding took from the first
        if (size := np.linalg.norm(rest)) > _COLLINEAR:
            basis = np.column_stack([basis, rest / size])
            kept.append(k)
            continue
        shares = np.linalg.lstsq(columns[:, kept], column)[0]
        parts = tuple(
            (names[j], float(f"{share * lengths[k] / lengths[j]:.8g}"))
            for j, share in zip(kept, shares, strict=True)
            if abs(share) > _COLLINEAR
        )
        redundant.append((names[k], parts))
    return Equation(names, tuple(redundant))


def _coefficient_scales(matrix: np.ndarray) -> np.ndarray:
    # A column that is close to the others, as a calendar year is to the constant, has a large
    # error however good the data are. That must not be taken for a flat direction.
    plain = column_scales(matrix)
    inverse = np.linalg.pinv(np.linalg.qr(matrix * plain, mode="r"))
    return plain * np.maximum(1.0, 3 * np.linalg.norm(inverse, axis=1))


def describe_combination(parts: Combination) -> str:
    """Such as "const - 2 * x"."""
    text = "".join(
        (" - " if size < 0 else " + ") + f"{abs(size):.4g} * {name}".removeprefix("1 * ")
        for name, size in parts[:MOST_NAMED]
    )
    text = text[3:] if text.startswith(" + ") else f"-{text[3:]}"
    return text + (f" and {len(parts) - MOST_NAMED} more" if len(parts) > MOST_NAMED else "")


def with_collinearity_noted(units: Units, relations: Iterable[str]) -> Units:
    """Put each relation in the sample flow, which summaries show and saved results keep."""
    *earlier, used = (step for step in units.flow if not step.reason.startswith(_NOTE))
    notes = [FlowStep("noted", f"{_NOTE}{text}; left out", used.rows) for text in relations]
    return replace(units, flow=(*earlier, *notes, used))


def warn_of_collinearity(relations: list[str]) -> None:
    if relations:
        title = "Collinear columns are left out, and their coefficients fixed at 0:"
        warnings.warn("\n  ".join([title, *relations]), IdentificationWarning, stacklevel=4)


def select_columns(design: Design, names: Iterable[str]) -> Design:
    order = [design.names.index(name) for name in names]
    return Design(design.matrix[:, order], tuple(design.columns[k] for k in order))
