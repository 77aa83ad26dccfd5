"""How a saved fit finds its rows again: in the file that it read, or in its own copy."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, SavedOrigin, Units
from structest.core.errors import StorageError, StructestError, check_choice
from structest.core.files import relative_path
from structest.core.model import Model
from structest.data.cohorts.misdating import DRAWS_COLUMN
from structest.data.reader import TableModel
from structest.results.estimates import Estimates

_DESIGN = ("weights", "clusters", "strata")
_NO_DESIGN = {"weights": "", "cluster": "", "strata": ""}


def _design(units: Units) -> dict[str, np.ndarray]:
    return {role: values for role in _DESIGN if (values := getattr(units, role)) is not None}


def columns_to_keep(units: Units, named: Sequence[str]) -> list[str]:
    """Those that the model and the design read, and those named, in any letter case."""
    spelled = {str(column).lower(): column for column in units.frame}
    for name in named:
        check_choice("column to keep", name.strip().lower(), spelled)
    return list(dict.fromkeys(units.used_columns + [spelled[n.strip().lower()] for n in named]))


def _also_read(fit: Estimates, named: Sequence[str]) -> list[str]:
    """The named columns, and those that the correction for misdated births reads."""
    return [*named, *["woman", "age", DRAWS_COLUMN] * fit._corrects_dates]


def unit_frames(fit: Estimates, named: Sequence[str]) -> dict[str, pd.DataFrame]:
    """The copy of the rows. Of those that were dropped, only their places in the design."""
    units = fit._own_share()[1].units
    frames = {"rows": units.frame[columns_to_keep(units, _also_read(fit, named))]}
    if design := _design(units):
        frames["design"] = pd.DataFrame(design, pd.Index(units.ids).astype(str))
    if units.left_out is not None and len(units.left_out) and units.design_names:
        columns = [name for name in units.left_out if str(name).lower() in units.design_names]
        frames["left_out"] = units.left_out[columns]
    return frames


def describe_origin(fit: Estimates, named: Sequence[str], folder: Path) -> dict[str, Any] | None:
    """The key "origin" of result.json, with its files as seen from the folder."""
    origin = (
        fit.sample.origin
        if fit.data is None
        else _origin_of(fit.data.units, _also_read(fit, named))
    )
    if origin is None:
        return None
    files = {role: relative_path(file, folder) for role, file in origin.files.items()}
    return asdict(origin) | {"files": files}


def restore_origin(stored: dict[str, Any] | None, folder: Path) -> SavedOrigin | None:
    if stored is None:
        return None
    files = {role: (folder.resolve() / file).resolve() for role, file in stored["files"].items()}
    fields: dict[str, Any] = {**stored, "files": files}
    return SavedOrigin(**fields)


def _origin_of(units: Units, named: Sequence[str]) -> SavedOrigin:
    read, columns = units.origin, columns_to_keep(units, named)
    design = {role: units.design_columns.get(role) for role in _design(units)}
    copied = {
        role: name
        for role, column in design.items()
        if not column and (name := _column_holding(units, getattr(units, role)[units.of_row]))
    }
    names, digest = tuple(map(str, columns)), units.digest_of(columns)
    return SavedOrigin(read.files, read.options, names, digest=digest, design=design, copied=copied)


def _column_holding(units: Units, values: np.ndarray) -> str | None:
    """A design that was given as an array is usually one of the table's columns."""
    listed = values.tolist()
    for name, column in units.frame.items():
        if not column.hasnans and column.iloc[0] == listed[0] and column.tolist() == listed:
            return str(name)
    return None


def find_rows(fit: Estimates, model: Model, frames: Mapping[str, pd.DataFrame]) -> Dataset:
    """The rows in the fit's own file if that is unchanged, and otherwise in its copy."""
    origin, sample = fit.sample.origin, fit.sample
    file = origin.files.get("data") if origin else None
    fault = f"It was saved without its rows, which came from {sample.source}."
    if file and not file.exists():
        fault = f"Its rows were in {file}, which has gone."
    elif file:
        try:
            return given_rows(fit, model, frames, file)
        except StructestError:
            fault = f"{file} no longer gives this model the rows that it was estimated on."
    if "rows" not in frames:
        raise StorageError(f"{fault} Name them: st.load(path, data=...), or --data in a command.")
    data = _with_saved_design(fit, _read(model, frames["rows"], _NO_DESIGN), frames)
    units = replace(
        data.units,
        source=sample.source,
        flow=sample.flow,
        left_out=frames.get("left_out"),
        origin=origin or data.units.origin,
    )
    return replace(data, description=units)


def given_rows(
    fit: Estimates, model: Model, frames: Mapping[str, pd.DataFrame], source: Any
) -> Dataset:
    """The fit's rows from this source, which may be as they were first read or already checked."""
    origin, faults = fit.sample.origin, []
    options = dict(origin.options) if origin else {}
    if origin and "dictionary" in origin.files:
        options["dictionary"] = origin.files["dictionary"]
    for chosen in (options, _NO_DESIGN):
        try:
            data = source if isinstance(source, Dataset) else _read(model, source, chosen)
            if origin is None and data.units.digest == fit.sample.digest:
                return data
            data = _with_saved_design(fit, data, frames)
            found = data.units.digest_of(origin.columns or ()) if origin else data.units.digest
            if found == (origin.digest if origin else fit.sample.digest):
                return data
            raise StorageError(f"{data.units.source} is not the data that this fit was made on.")
        except StructestError as error:
            faults.append(error)
    raise faults[0]


def _read(model: Model, source: Any, options: Mapping[str, Any]) -> Dataset:
    """The fit has already taken its far codes, such as 99, for numbers."""
    if isinstance(model, TableModel):
        return model.read(source, **{**options, "far_codes": "keep"})
    return model.read(source)


def _with_saved_design(
    fit: Estimates, data: Dataset, frames: Mapping[str, pd.DataFrame]
) -> Dataset:
    """The fit's own design, in place of any that reading the rows gave."""
    origin, units, stored = fit.sample.origin, data.units, frames.get("design", pd.DataFrame())
    names = origin.design if origin else {role: units.design_columns.get(role) for role in stored}
    ids, values = pd.Index(units.ids).astype(str), {}
    for role in names:
        if origin and (column := names[role] or origin.copied.get(role)) and role not in stored:
            values[role] = units.column(column)
        elif role in stored:
            if len(stored) != len(ids):
                raise StorageError(f"{units.source} is not the data that this fit was made on.")
            by_id = ids.isin(stored.index).all()
            values[role] = (stored[role].loc[ids] if by_id else stored[role]).to_numpy()
        elif getattr(units, role) is None:
            raise StorageError(
                f"This fit's {role} were an array that no column holds, and were not saved. Give "
                "them again: st.load(path, data=model.read(table).with_design(...))."
            )
        else:
            values[role] = getattr(units, role)
    bare = replace(units, weights=None, clusters=None, strata=None)
    weights, clusters, strata = map(values.get, _DESIGN)
    data = replace(data, description=bare).with_design(
        weights,
        clusters,
        strata,
        fit.sample.weight_type,  # type: ignore[arg-type]
    )
    return replace(data, description=replace(data.units, design_columns=dict(names)))
