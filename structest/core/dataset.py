"""Checked data as a model holds them: arrays for JAX, and the units that they describe."""

import hashlib
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from structest.core.errors import DataError, SpecificationError, check_choice, did_you_mean

WeightType = Literal["sampling", "frequency"]
_PLURALS = {"woman": "women", "man": "men", "person": "people", "bus": "buses"}


@dataclass(frozen=True)
class FlowStep:
    """One line of the sample flow. A `noted` line counts something that was kept."""

    kind: Literal["read", "dropped", "noted", "used"]
    reason: str
    rows: int
    units: int | None = None


def describe_flow(flow: tuple[FlowStep, ...], plural: str) -> str:
    """The sample flow as lines of text: read, dropped and why, used."""
    plural = "units" if plural == "rows" else plural  # a conversion's steps count its own units
    one = {many: one for one, many in _PLURALS.items()}.get(plural, plural.removesuffix("s"))
    return "\n".join(
        f"{step.kind:<8}{step.rows:>9,} {'row' if step.rows == 1 else 'rows'}"
        + ("" if step.units is None else f", {step.units:,} {one if step.units == 1 else plural}")
        + (f": {step.reason}" if step.reason else "")
        for step in flow
    )


@dataclass(frozen=True)
class Origin:
    """How to read a table again: its "data" and "dictionary" `files`, and the other `options`.

    `columns` are those that the model asked for; None if that is not known.
    """

    files: Mapping[str, Path] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    columns: Collection[str] | None = None


@dataclass(frozen=True, kw_only=True)
class SavedOrigin(Origin):
    """What a saved fit knows of its rows. The `digest` is that of the `columns` and the design.

    `design` has the column of each part of the design, or None if that was given as an array. Then
    `copied` may name a column that holds the same values.
    """

    digest: str
    design: Mapping[str, str | None]
    copied: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Units:
    """The independent units (women, say) in order of first appearance, and their survey design.

    `frame` is the checked table; a model that reads it again gets the same arrays.
    `of_row` gives the unit of each of its rows, and `lines` each row's line in the source.
    `left_out` holds the dropped rows, indexed by unit, and `design_columns` names the columns that
    the weights, clusters and strata came from. `row_labels` are the index of a source DataFrame.
    """

    ids: np.ndarray
    frame: pd.DataFrame
    of_row: np.ndarray
    lines: np.ndarray
    source: str
    noun: str = "unit"
    flow: tuple[FlowStep, ...] = ()
    weights: np.ndarray | None = None
    weight_type: WeightType = "sampling"
    clusters: np.ndarray | None = None
    strata: np.ndarray | None = None
    left_out: pd.DataFrame | None = None
    design_columns: Mapping[str, str | None] = field(default_factory=dict)
    origin: Origin = Origin()
    row_labels: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def plural(self) -> str:
        return _PLURALS.get(self.noun, f"{self.noun}s")

    @cached_property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.of_row, return_index=True)[1]

    def place(self, unit: int) -> str:
        """Where a unit starts in the source, for a message."""
        return f"line {self.lines[self.first_rows[unit]]}, {self.noun} {self.ids[unit]}"

    def column(self, name: str) -> np.ndarray:
        """A column that must be filled in and constant within each unit, one value a unit."""
        found = [column for column in self.frame if str(column).lower() == name.strip().lower()]
        if not found:
            hint = did_you_mean(name, self.frame.columns)
            raise DataError(self.source, [f'there is no column "{name}". {hint}'])
        codes, _ = pd.factorize(self.frame[found[0]])
        bad = np.unique(self.of_row[(codes < 0) | (codes != codes[self.first_rows][self.of_row])])
        self.refuse(bad, f"{name} is empty or changes between rows; it needs one value.")
        return self.frame[found[0]].to_numpy()[self.first_rows]

    def refuse(self, units: np.ndarray, cause: str) -> None:
        """Raise one error that lists these units, if there are any."""
        if len(units):
            problems = [f"{self.place(unit)}: {cause}" for unit in units[:1000]]
            raise DataError(self.source, problems, len(units))

    @property
    def design_names(self) -> set[str]:
        """The columns of the design, in lower case."""
        return {name.strip().lower() for name in self.design_columns.values() if name}

    @property
    def used_columns(self) -> list[str]:
        """Those that the model or the design reads."""
        asked = self.frame.columns if self.origin.columns is None else self.origin.columns
        design = self.design_names
        return [name for name in self.frame if name in asked or str(name).lower() in design]

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the checked values and design, whatever the order of rows and columns."""
        return self.digest_of(self.frame.columns)

    def digest_of(self, columns: Collection[str]) -> str:
        """The same for some columns alone."""
        wanted = {str(name).lower() for name in columns}
        every = ((str(name).lower(), values) for name, values in pd.DataFrame(self.frame).items())
        chosen = {name: values for name, values in every if name in wanted}
        for name in ("weights", "clusters", "strata"):
            if getattr(self, name) is not None:
                chosen[f"({name})"] = pd.Series(getattr(self, name)[self.of_row], self.frame.index)
        plain = {
            name: values.to_numpy(float, na_value=np.nan) + 0.0
            if pd.api.types.is_numeric_dtype(values)
            else values.astype("string").str.lower().astype(object).fillna("")
            for name, values in sorted(chosen.items())
        }
        frame = pd.DataFrame(plain, copy=False)
        rows = np.sort(pd.util.hash_pandas_object(frame, index=False).to_numpy())
        return hashlib.sha256(repr(list(plain)).encode() + rows.tobytes()).hexdigest()


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Dataset:
    """What `model.read` returns. A pytree: jit, grad and vmap see `arrays` alone.

    `labels` holds what compiled code may depend on besides shapes, such as the names of a design
    matrix's columns. Its values must be hashable. `edits` is the count that `core.edits` had
    reached when a model with a user's functions read the data.
    """

    arrays: Any
    labels: Mapping[str, Any] = field(default_factory=dict)
    description: Units | None = None
    edits: int | None = field(default=None, kw_only=True)

    def tree_flatten(self) -> tuple[tuple[Any], Hashable]:
        return (self.arrays,), (tuple(self.labels.items()), self.description)

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any]) -> "Dataset":
        return cls(children[0], dict(static[0]), static[1])

    @property
    def units(self) -> Units:
        if self.description is None:
            raise SpecificationError("These data hold arrays only; pass what model.read returns.")
        return self.description

    @property
    def frame(self) -> pd.DataFrame:
        """The checked table."""
        return self.units.frame.copy(deep=False)

    def __len__(self) -> int:
        return len(self.units)

    def __repr__(self) -> str:
        if self.description is None:
            return "Dataset(arrays only)"
        units = self.units
        return f"Dataset({units.source}: {len(units.frame):,} rows, {len(units):,} {units.plural})"

    def bare(self) -> "Dataset":
        """Without the units, so that data sets of one shape share compiled code."""
        return replace(self, description=None)

    def with_design(
        self,
        weights: Any = None,
        cluster: Any = None,
        strata: Any = None,
        weight_type: WeightType | None = None,
    ) -> "Dataset":
        """Attach weights, clusters or strata: each a column's name, or one value a unit."""
        units = self.units
        changes: dict[str, Any] = {}
        if weight_type is not None:
            check_choice("weight_type", weight_type, ("sampling", "frequency"))
            changes["weight_type"] = weight_type
        for name, given in (("weights", weights), ("clusters", cluster), ("strata", strata)):
            if given is not None:
                changes[name] = _one_for_each(units, name, given)
                named = changes.get("design_columns", units.design_columns)
                changes["design_columns"] = {
                    **named,
                    name: given if isinstance(given, str) else None,
                }
        if "weights" in changes:
            values = np.asarray(pd.to_numeric(changes["weights"], errors="coerce"), dtype=float)
            bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
            units.refuse(bad, "the weight must be a number, zero or more.")
            if not values.any():
                raise DataError(units.source, ["every weight is zero."])
            changes["weights"] = values
        return replace(self, description=replace(units, **changes)) if changes else self

    def resampled(self, weights: np.ndarray) -> "Dataset":
        """Under other weights, with the same parameters and moments whatever those leave out."""
        return self.with_design(weights)

    def with_design_of(self, other: Units) -> "Dataset":
        """Take over the weights, clusters and strata of the same units, read another way."""
        return self.with_design(other.weights, other.clusters, other.strata, other.weight_type)


def _one_for_each(units: Units, name: str, given: Any) -> np.ndarray:
    if isinstance(given, str):
        return units.column(given)
    values = _by_label(units, name, given) if isinstance(given, pd.Series) else np.asarray(given)
    if values.shape != (len(units),):
        raise SpecificationError(
            f"{name} has shape {values.shape}, but the data hold {len(units):,} {units.plural}. "
            "Name a column instead: it stays aligned when rows are dropped."
        )
    units.refuse(np.flatnonzero(pd.isna(values)), f"the value in {name} is missing.")
    return values


def _by_label(units: Units, name: str, given: pd.Series) -> np.ndarray:
    """A Series is matched by its index: to the source's rows, or to the units' identifiers."""
    index, ids = given.index, pd.Index(units.ids)
    names_units = index.is_unique and units.noun != "row" and ids.isin(index).all()
    if names_units and index.name in units.frame and (units.column(index.name) == ids).all():
        return given.loc[ids].to_numpy()
    rows = units.row_labels
    if rows is not None and index.is_unique and rows.is_unique:
        found = index.get_indexer(rows)
        by_unit = given.iloc[found[found >= 0]].groupby(units.of_row[found >= 0])
        if by_unit.ngroups == len(units):
            units.refuse(np.flatnonzero(by_unit.nunique() > 1), f"{name} changes between rows.")
            return by_unit.first().to_numpy()
    if names_units and len(index) == len(ids) and not isinstance(index, pd.RangeIndex):
        return given.loc[ids].to_numpy()
    if not (index.is_monotonic_increasing or (rows is not None and index.equals(rows))):
        raise SpecificationError(
            f"The index of {name} matches neither the rows nor the {units.plural} of the data. "
            "Name a column instead."
        )
    return given.to_numpy()
