"""The files of a saved fit. By default none holds anything that belongs to one unit.

The Parquet files are named by their content and written first. result.json, which lists them, is
replaced last and in one step, so a kill leaves the old result or the new one, whole.
"""

import hashlib
import io
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import StorageError
from structest.core.files import (
    PathLike,
    delete,
    read_versioned,
    refuse_to_overwrite,
    sole_writer,
    write_atomically,
)
from structest.core.parameters import Names
from structest.core.privacy import small_cells
from structest.results.estimates import Estimates
from structest.results.storage.description import AnyFit, describe, plain, restore
from structest.results.storage.rows import describe_origin, restore_origin, unit_frames

FORMAT = "structest result"
FORMAT_VERSION = 2
FIRST_SAVED_IN = "result format"
RESULT_FILE = "result.json"
UNIT_TABLES = ("posterior_types", "leverage")
"""The tables of a fit that have a row for each unit or cluster."""

_WITH_COVARIANCES = ("error_axes", "degrees_of_freedom")  # result.json alone gives the intervals
_PRIVATE = ("rows", "design", "left_out", *UNIT_TABLES)
_LEFT_BY_A_KILL = re.compile(
    rf"\.?({'|'.join(_PRIVATE)})-[0-9a-f]{{12}}\.parquet(\.[0-9a-f]{{32}})?"
)


def result_files(folder: Path) -> list[Path]:
    """What a save to this folder would replace or delete."""
    try:
        content = _open(folder)[1]
        names = [Path(file).name for part in ("tables", "data") for file in content[part].values()]
    except (StorageError, KeyError):
        names = []
    return [folder / name for name in (RESULT_FILE, *names)]


def write_fit(fit: Estimates, folder: Path, data: bool | Names, overwrite: bool) -> Path:
    named = [] if isinstance(data, bool | None) else [data] if isinstance(data, str) else list(data)
    frames = {"tables": _tables(fit, bool(data)), "data": unit_frames(fit, named) if data else {}}
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, **describe(fit)}
    content["origin"] = describe_origin(fit, named, folder)
    content["error_tables"] = {
        name: frames["tables"].pop(name).to_dict("tight")
        for name in _WITH_COVARIANCES
        if name in frames["tables"]
    }
    parts = {}
    for section, tables in frames.items():
        content[section] = {}
        for name, table in tables.items():
            stored = table.rename(columns=str).to_parquet()
            file = content[section][name] = f"{name}-{_fingerprint(stored)}.parquet"
            parts[folder / file] = stored, name in _PRIVATE
    text = json.dumps(plain(content), indent=1, allow_nan=False)
    with sole_writer(folder):
        earlier = result_files(folder)
        refuse_to_overwrite(earlier, overwrite, fit._input_files)
        earlier += [
            file
            for file in folder.iterdir()
            if _LEFT_BY_A_KILL.fullmatch(file.name) and file.resolve() not in fit._input_files
        ]
        try:
            for path, (stored, private) in parts.items():
                write_atomically(path, stored, private)
            write_atomically(folder / RESULT_FILE, text)
        finally:  # whichever result now stands, all that it does not list goes
            for path in {*earlier, *parts} - set(result_files(folder)):
                delete(path)
    return folder


def _tables(fit: Estimates, with_units: bool) -> dict[str, pd.DataFrame]:
    tables = dict(fit.tables)
    if fit._cautions:
        tables["cautions"] = pd.DataFrame({"text": [caution.text for caution in fit._cautions]})
    if with_units:
        return tables
    if "moments" in tables:  # each keeps its row, which the weight matrix needs
        tables["moments"] = moments = tables["moments"].copy()
        moments.loc[small_cells(moments), moments.columns.drop("units", errors="ignore")] = np.nan
    kept = {name: table for name, table in tables.items() if name not in UNIT_TABLES}
    if "posterior_types" in tables:  # its columns say how many types there are
        kept["posterior_types"] = tables["posterior_types"].iloc[:0].reset_index(drop=True)
    return kept


def _fingerprint(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _read_frame(folder: Path, file: str) -> pd.DataFrame:
    path = folder / Path(file).name
    content = path.read_bytes() if path.is_file() else b""
    if not file.endswith(f"-{_fingerprint(content)}.parquet"):
        raise StorageError(f"{path}, a part of this result, is missing, truncated or changed.")
    return pd.read_parquet(io.BytesIO(content))


def _open(path: PathLike) -> tuple[Path, dict[str, Any]]:
    file = Path(path) if Path(path).is_file() else Path(path) / RESULT_FILE
    return file.parent, read_versioned(file, FORMAT, FORMAT_VERSION)


def read_estimates(path: PathLike) -> dict[str, float]:
    return {name: entry["estimate"] for name, entry in _open(path)[1]["parameters"].items()}


def read_fit(kind: type[AnyFit], path: PathLike) -> tuple[AnyFit, dict[str, pd.DataFrame]]:
    """A saved fit without its model and data, and whatever it kept of its units."""
    folder, content = _open(path)
    try:
        tables, frames = (
            {name: _read_frame(folder, file) for name, file in content[part].items()}
            for part in ("tables", "data")
        )
        for name, stored in content.get("error_tables", {}).items():
            tables[name] = pd.DataFrame.from_dict(stored, "tight").astype(float).fillna(np.inf)
        fit, origin = restore(kind, content, tables), restore_origin(content.get("origin"), folder)
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(f"{folder / RESULT_FILE} is damaged: {error!r}.") from None
    if content["format_version"] == 1:  # which a later save of the same fit then remembers
        fit = replace(fit, versions={**fit.versions, FIRST_SAVED_IN: "1"})
    return replace(fit, sample=replace(fit.sample, origin=origin)), frames
