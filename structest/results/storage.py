"""A fit on disk: result.json, and Parquet files for its tables and data. Nothing is pickled.

The Parquet files are named by their content and written first. result.json, which lists them, is
replaced last and in one step, so a kill leaves the old result or the new one, whole.
"""

import hashlib
import io
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, FlowStep
from structest.core.errors import StorageError
from structest.core.files import PathLike, read_versioned, refuse_to_overwrite, write_atomically
from structest.core.model import Model
from structest.core.parameters import Parameter, Parameters
from structest.results.estimates import Convergence, Estimates, Sample
from structest.results.identification import Identification

FORMAT = "structest result"
FORMAT_VERSION = 1
RESULT_FILE = "result.json"
_Fit = TypeVar("_Fit", bound=Estimates)
_DESIGN = ("weights", "clusters", "strata")


def write_fit(fit: Estimates, folder: Path, with_data: bool, overwrite: bool) -> Path:
    refuse_to_overwrite(folder / RESULT_FILE, overwrite)
    stale = _listed_files(folder)
    content = _describe(fit)
    tables = dict(fit.tables)
    if fit._cautions:
        tables["cautions"] = pd.DataFrame({"text": [caution.text for caution in fit._cautions]})
    content["tables"] = {name: _write_frame(folder, name, table) for name, table in tables.items()}
    content["data"] = {}
    if fit.data is not None:
        units = fit.data.units
        design = {
            name: getattr(units, name) for name in _DESIGN if getattr(units, name) is not None
        }
        frames = {"rows": units.frame} if with_data else {}
        if design:
            frames["design"] = pd.DataFrame(design, pd.Index(units.ids).astype(str))
        content["data"] = {
            name: _write_frame(folder, name, frame) for name, frame in frames.items()
        }
    write_atomically(folder / RESULT_FILE, json.dumps(_plain(content), indent=1, allow_nan=False))
    for name in stale - _listed_files(folder):
        (folder / name).unlink(missing_ok=True)
    return folder


def _describe(fit: Estimates) -> dict[str, Any]:
    errors = {kind: fit.standard_errors(kind).to_dict() for kind in fit.covariances}
    default, status = fit.standard_errors(), fit.status
    value = {"objective": fit.objective} if fit.loglik is None else {"loglik": fit.loglik}
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "method": fit.method,
        "converged": fit.converged,
        **value,
        "statistics": fit.statistics,
        "covariance_kind": fit.covariance_kind,
        "parameters": {
            name: {"estimate": estimate, "se": default[name], "status": status[name]}
            | {f"se_{kind}": errors[kind][name] for kind in errors}
            for name, estimate in fit.params.items()
        },
        "flat_directions": fit.identification.flat_directions if fit.identification else [],
        "specification": fit.specification,
        "options": fit.options,
        "sample": asdict(fit.sample),
        "versions": fit.versions,
        "devices": fit.devices,
        "convergence": asdict(fit.convergence),
        "definitions": [
            {
                key: value
                for key, value in asdict(parameter).items()
                if key != "remainder_of" or value
            }
            for parameter in fit.parameters.values()
        ],
        "identification": fit.identification and _stored_identification(fit.identification),
        "covariances": fit.covariances,
    }


def _stored_identification(found: Identification) -> dict[str, Any]:
    return {"firm" if k == "identified" else k: value for k, value in asdict(found).items()}


def _plain(value: Any) -> Any:
    """Strict JSON: a number that is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_frame(folder: Path, name: str, frame: pd.DataFrame) -> str:
    content = frame.rename(columns=str).to_parquet()
    file = f"{name}-{_fingerprint(content)}.parquet"
    write_atomically(folder / file, content)
    return file


def _fingerprint(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _read_frame(folder: Path, file: str) -> pd.DataFrame:
    path = folder / Path(file).name
    content = path.read_bytes() if path.is_file() else b""
    if not file.endswith(f"-{_fingerprint(content)}.parquet"):
        raise StorageError(f"{path}, a part of this result, is missing, truncated or changed.")
    return pd.read_parquet(io.BytesIO(content))


def _listed_files(folder: Path) -> set[str]:
    try:
        content = _open(folder)[1]
        return {Path(file).name for part in ("tables", "data") for file in content[part].values()}
    except (StorageError, KeyError):
        return set()


def _open(path: PathLike) -> tuple[Path, dict[str, Any]]:
    file = Path(path) if Path(path).is_file() else Path(path) / RESULT_FILE
    return file.parent, read_versioned(file, FORMAT, FORMAT_VERSION)


def read_estimates(path: PathLike) -> dict[str, float]:
    return {name: entry["estimate"] for name, entry in _open(path)[1]["parameters"].items()}


def read_fit(
    kind: type[_Fit],
    path: PathLike,
    rebuild: Callable[[Mapping[str, Any]], Model | None],
    source: Any,
) -> _Fit:
    """Open a saved fit. `rebuild` makes its model; `source` replaces its stored rows."""
    folder, content = _open(path)
    try:
        fit = _restore(kind, folder, content)
        frames = {name: _read_frame(folder, file) for name, file in content["data"].items()}
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(f"{folder / RESULT_FILE} is damaged: {error!r}.") from None
    model = rebuild(fit.specification)
    rows = frames.get("rows") if source is None else source
    if model is None or rows is None:
        return replace(fit, model=model)
    data = rows if isinstance(rows, Dataset) else model.read(rows)
    if "design" in frames:
        design = frames["design"]
        ids = pd.Index(data.units.ids).astype(str)
        if source is not None and ids.isin(design.index).all():
            design = design.loc[ids]
        columns = (design[name].to_numpy() if name in design else None for name in _DESIGN)
        data = data.with_design(*columns, fit.sample.weight_type)  # type: ignore[call-arg]
    if source is not None and data.units.digest != fit.sample.digest:
        raise StorageError(f"{data.units.source} is not the data that {folder} was estimated on.")
    return replace(fit, model=model, data=data)


def _restore(kind: type[_Fit], folder: Path, content: dict[str, Any]) -> _Fit:
    def number(value: float | None, otherwise: float = math.nan) -> float:
        return otherwise if value is None else value

    parameters = Parameters(
        Parameter(
            **p
            | {"lower": number(p["lower"], -math.inf), "upper": number(p["upper"], math.inf)}
            | {"remainder_of": tuple(p.get("remainder_of", ()))}
        )
        for p in content["definitions"]
    )
    found, search, sample = content["identification"], content["convergence"], content["sample"]
    return kind(
        method=content["method"],
        parameters=parameters,
        params={name: entry["estimate"] for name, entry in content["parameters"].items()},
        objective=-number(content["loglik"])
        if "loglik" in content
        else number(content["objective"]),
        convergence=Convergence(
            search["converged"],
            search["message"],
            number(search["gradient_norm"]),
            tuple(map(number, search["history"])),
        ),
        sample=Sample(**(sample | {"flow": tuple(FlowStep(**step) for step in sample["flow"])})),
        specification=content["specification"],
        versions=content["versions"],
        devices=content["devices"],
        identification=found
        and Identification(
            tuple(found["names"]),
            tuple(found["on_bound"]),
            identified=np.array(found["firm"], dtype=float),
            flat=np.array(found["flat"], dtype=float),
            eigenvalues=np.array(found["eigenvalues"], dtype=float),
            limits=np.array(found.get("limits", ()), dtype=float),
        ),
        covariances={kind: np.array(v, dtype=float) for kind, v in content["covariances"].items()},
        covariance_kind=content["covariance_kind"],
        statistics={name: number(value) for name, value in content["statistics"].items()},
        tables={name: _read_frame(folder, file) for name, file in content["tables"].items()},
        options=content["options"],
    )
