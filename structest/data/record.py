"""The record of a conversion: its sample flow, design and categories, which travel with the panel.

A DataFrame holds it in `attrs`. A file has it alongside, under its own name with `.json` added.
pandas loses both in a merge or in `to_csv`, so two columns repeat what changes a fit.
"""

import gzip
import hashlib
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode

import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import StorageError
from structest.core.files import read_versioned, refuse_to_overwrite, write_atomically
from structest.core.privacy import smallest_cell
from structest.data.codes import means_no_answer
from structest.data.io.cells import Cells, Codebook
from structest.data.text import clean, looks_numeric, map_distinct, names_like, spell, word_key

KEY = "conversion"
DESIGN_COLUMN, ORDER_COLUMN = "survey_design", "category_order"
_KIND = "structest panel record"
_VERSION = 1
_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet")


def with_record(
    panel: pd.DataFrame, flow: Sequence[FlowStep], design: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Categories become text, with their order on record if it is not that of the alphabet."""
    record: dict[str, Any] = {"flow": [asdict(step) for step in flow]}
    changed, places = {}, {}
    for name, column in panel.select_dtypes("category").items():
        used = column.cat.remove_unused_categories()
        levels = [clean(spell(level)) for level in used.cat.categories]
        changed[name] = map_distinct(used, lambda level: clean(spell(level)))
        if levels != sorted(levels, key=word_key) or any(map(looks_numeric, levels)):
            record.setdefault("levels", {})[name], places[name] = levels, used.cat.codes
    if places:
        table = pd.DataFrame(places)
        texts = [urlencode(row) for row in table.drop_duplicates().to_dict("records")]
        changed[ORDER_COLUMN] = pd.Categorical.from_codes(
            table.groupby(list(places), sort=False).ngroup(), texts
        )
    if design:
        told = record["design"] = dict(design)
        if "weights" in design:
            weights = panel[design["weights"]]
            told = told | {"least": f"{weights.min():.3g}", "most": f"{weights.max():.3g}"}
        changed[DESIGN_COLUMN] = pd.Categorical([urlencode(told)]).repeat(len(panel))
    panel = pd.DataFrame(dict(panel.items()) | changed)
    panel.attrs = {KEY: record}
    return panel


def take_record(cells: Cells, record: Mapping[str, Any]) -> dict[str, Any]:
    """Restore a panel's text and the order of its levels, and return its design."""
    for name in record.get("escaped", ()):
        cells.frame = cells.frame.rename(columns={_escaped(name): name})
        if name in cells.frame:
            cells.frame[name] = map_distinct(cells.frame[name], _unescaped)
    levels = dict(record.get("levels", {}))
    if (rows := _take_column(cells, ORDER_COLUMN, r"[^=&]+=-?\d+(&[^=&]+=-?\d+)*")) is not None:
        places = pd.DataFrame([dict(parse_qsl(text)) for text in rows], rows.index).astype(float)
        for name in places.columns.intersection(cells.frame.columns):
            in_order = cells.frame[name][places[name].sort_values().index].dropna().unique()
            own = cells.codebooks.get(name, Codebook()).labels
            levels.setdefault(name, [own.get(word_key(x), spell(x)) for x in in_order])
    for name, order in levels.items():
        # A column that the user has since turned into numbers is no longer those categories.
        column = cells.frame.get(name)
        if column is not None and not {*order}.isdisjoint(map(spell, column.unique())):
            cells.codebooks.setdefault(name, Codebook()).order = order
    rows = _take_column(cells, DESIGN_COLUMN, r"(weights|cluster|strata)=.+")
    if rows is None:
        return dict(record.get("design", {}))
    # Appended panels have a range of weights each.
    told = pd.DataFrame([dict(parse_qsl(text)) for text in rows])
    design = told.bfill().iloc[0].to_dict()
    if "least" in told:
        design |= {
            "least": told["least"].astype(float).min(),
            "most": told["most"].astype(float).max(),
        }
    return design


def _take_column(cells: Cells, name: str, pattern: str) -> pd.Series | None:
    """Remove one of the record's columns, or the copies that a merge made; its distinct texts."""
    found = []
    for column in (name, f"{name}_x", f"{name}_y"):
        for spelled in names_like(column, cells.frame):
            labels = cells.codebooks.get(spelled, Codebook()).labels
            texts = cells.frame[spelled].dropna().drop_duplicates().astype(object)
            texts = texts.map(lambda x, labels=labels: labels.get(word_key(x), spell(x)))
            found += [texts[texts.map(lambda x: bool(re.fullmatch(pattern, x))).astype(bool)]]
            if len(found[-1]):
                cells.frame = cells.frame.drop(columns=spelled)
    return next((texts for texts in found if len(texts)), None)


def _escaped(text: str) -> str:
    """A spreadsheet runs text that starts with = or @, but not after an apostrophe."""
    return re.sub(r"^(?='*[=@])", "'", text)


def _unescaped(value: object) -> str:
    return re.sub(r"^'(?='*[=@])", "", spell(value))


def recorded_flow(record: dict[str, Any]) -> tuple[FlowStep, ...]:
    return tuple(FlowStep(**step) for step in record.get("flow", ()))


def check_destination(path: Path, overwrite: bool, inputs: Sequence[Path | None]) -> None:
    if not path.name.lower().endswith(_ENDINGS):
        raise StorageError(f"The name of {path} must end in one of {', '.join(_ENDINGS)}.")
    refuse_to_overwrite([path, _beside(path)], overwrite, inputs)


def write_panel(panel: pd.DataFrame, path: Path) -> None:
    endings = path.name.lower().split(".")[-2:]
    record = dict(panel.attrs[KEY])
    # A level that few women have may be someone's name, so its order stays in the panel itself.
    levels = record.pop("levels", {})
    if common := {name: levels[name] for name in levels if not _has_rare_answer(panel, name)}:
        record["levels"] = common
    panel = panel.drop(columns=[ORDER_COLUMN] if common == levels else [], errors="ignore")
    if endings[-1] == "parquet":
        content = panel.to_parquet(index=False)
    else:
        for name, column in panel.items():
            texts = [name, *([] if pd.api.types.is_numeric_dtype(column) else column.unique())]
            if any(str(text).startswith(("=", "@")) for text in texts):
                record.setdefault("escaped", []).append(name)
                panel[name] = map_distinct(column, lambda value: _escaped(spell(value)))
                panel = panel.rename(columns={name: _escaped(name)})
        buffer = io.BytesIO()
        panel.to_csv(buffer, sep="\t" if "tsv" in endings else ",", index=False)
        zipped = endings[-1] == "gz"
        content = gzip.compress(buffer.getvalue(), 6, mtime=0) if zipped else buffer.getvalue()
    head = {"format": _KIND, "format_version": _VERSION}
    record = head | {"sha256": hashlib.sha256(content).hexdigest()} | record
    write_atomically(_beside(path), json.dumps(record, indent=1) + "\n")
    write_atomically(path, content)


def _has_rare_answer(panel: pd.DataFrame, name: str) -> bool:
    women = panel["woman"].groupby(panel[name]).nunique()
    return not all(map(means_no_answer, women.index[women < smallest_cell()]))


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
