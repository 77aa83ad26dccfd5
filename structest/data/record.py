"""The record of a conversion: its sample flow and survey design, which travel with the panel.

A DataFrame holds it in `attrs`. A file has it alongside, under its own name with `.json` added.
"""

import gzip
import hashlib
import io
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import StorageError
from structest.core.files import read_versioned, refuse_to_overwrite, write_atomically

KEY = "conversion"
_KIND = "structest panel record"
_VERSION = 1
_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet")


def with_record(panel: pd.DataFrame, flow: Sequence[FlowStep], **more: Any) -> pd.DataFrame:
    panel.attrs = {KEY: {"flow": [asdict(step) for step in flow], **more}}
    return panel


def recorded_flow(record: dict[str, Any]) -> tuple[FlowStep, ...]:
    return tuple(FlowStep(**step) for step in record.get("flow", ()))


def check_destination(path: Path, overwrite: bool) -> None:
    if not path.name.lower().endswith(_ENDINGS):
        raise StorageError(f"The name of {path} must end in one of {', '.join(_ENDINGS)}.")
    refuse_to_overwrite(path, overwrite)
    refuse_to_overwrite(_beside(path), overwrite)


def write_panel(panel: pd.DataFrame, path: Path) -> None:
    endings = path.name.lower().split(".")[-2:]
    if endings[-1] == "parquet":
        content = panel.to_parquet(index=False)
    else:
        buffer = io.BytesIO()
        panel.to_csv(buffer, sep="\t" if "tsv" in endings else ",", index=False)
        zipped = endings[-1] == "gz"
        content = gzip.compress(buffer.getvalue(), 6, mtime=0) if zipped else buffer.getvalue()
    head = {"format": _KIND, "format_version": _VERSION}
    record = head | {"sha256": hashlib.sha256(content).hexdigest()} | panel.attrs[KEY]
    write_atomically(_beside(path), json.dumps(record, indent=1) + "\n")
    write_atomically(path, content)


def read_record(path: Path, rows: int) -> dict[str, Any]:
    """The record beside a file, if there is one. Its flow says if the file has changed since."""
    beside = _beside(path)
    if not beside.is_file():
        return {}
    with beside.open("rb") as file:
        if _KIND.encode() not in file.read(200):
            return {}
    record = read_versioned(beside, _KIND, _VERSION)
    try:
        flow = list(recorded_flow(record))
    except TypeError:
        raise StorageError(f"{beside} is damaged. Run `structest panel` again.") from None
    with path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != record.get("sha256"):
            flow.append(FlowStep("noted", f"{path.name} was edited after its conversion", rows))
    return record | {"flow": [asdict(step) for step in flow]}


def _beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")
