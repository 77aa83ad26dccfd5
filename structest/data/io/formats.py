"""Load a file of any supported format, which its first bytes or its name give away."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd

from structest.core.errors import DataError, StructestError, did_you_mean
from structest.data.io.cells import Cells, Codebook, FileOptions, Wanted
from structest.data.io.expansion import check_labelled, check_parquet, check_shared_strings
from structest.data.io.grid import Row, gather, read_delimited
from structest.data.limits import check_size
from structest.data.text import clean, map_distinct, names_like, spell, word_key

_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}


def load_file(path: Path, options: FileOptions, wanted: Wanted | None = None) -> Cells:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise DataError(str(path), [f"it cannot be opened: {error.strerror}."]) from None
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        cause = "it is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV."
        raise DataError(path.name, [cause])
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
    kind = kind or ("Stata" if path.suffix.lower() == ".dta" else None)
    if kind is None:
        return read_delimited(path, start.startswith(b"\x1f\x8b"), options, wanted)
    try:
        if kind == "Excel":
            return _read_excel(path, options, wanted)
        if kind == "Parquet":
            return _read_parquet(path, wanted)
        return _read_labelled(path, kind, options, wanted)
    except (StructestError, MemoryError):
        raise
    except Exception as error:  # each library fails on a damaged file in ways of its own
        raise DataError(path.name, [f"it cannot be read as {kind}: {error}"]) from None


def from_frame(frame: pd.DataFrame, form: str) -> Cells:
    """Rows count as lines 2, 3, ... under a header. A named index counts as columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return Cells(frame, np.arange(len(frame)) + 2, [form])


def _read_parquet(path: Path, wanted: Wanted | None) -> Cells:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path) as file:
        names = list(filter(wanted, file.schema_arrow.names))
        check_size(path.name, file.metadata.num_rows, len(names))
        check_parquet(path, names)
        return from_frame(file.read(names).to_pandas(), "Parquet")


def _read_labelled(path: Path, kind: str, options: FileOptions, wanted: Wanted | None) -> Cells:
    """Stata and SPSS files keep their codes; the labels and missing codes go to the codebooks."""
    import pyreadstat

    read: Any = pyreadstat.read_dta if kind == "Stata" else pyreadstat.read_sav
    _, about = read(path, metadataonly=True, encoding=options.encoding)
    names = list(filter(wanted, about.column_names))
    check_size(path.name, about.number_rows or 0, len(names))
    check_labelled(path, read, about, names, options.encoding)
    frame, about = read(path, usecols=names, user_missing=True, encoding=options.encoding)
    cells = from_frame(frame, kind)
    for name in frame:
        # Stata's missing codes .a to .z arrive as bare letters among the numbers.
        letters = {code: f".{code}" for code in about.missing_user_values.get(name, ())}
        if letters:
            written = frame[name].replace(letters)
            cells.frame[name] = map_distinct(written, spell)
        labels = about.variable_value_labels.get(name, {})
        book = cells.codebooks[name] = Codebook(
            {word_key(letters.get(code, code)): clean(label) for code, label in labels.items()},
            set(letters.values()),
        )
        for span in about.missing_ranges.get(name, ()):
            inside = frame[name].between(span["lo"], span["hi"])
            book.missing.update(map(word_key, frame[name][inside].unique()))
    return cells


def _read_excel(path: Path, options: FileOptions, wanted: Wanted | None) -> Cells:
    import openpyxl

    with ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            cause = "it is an archive, but no .xlsx workbook. Unpack it, or save it as CSV."
            raise DataError(path.name, [cause])
        check_size(path.name, size=sum(member.file_size for member in archive.infolist()))
        check_shared_strings(archive, path.name)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which hold no data
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        sheet = _choose_sheet({sheet.title: sheet for sheet in sheets}, options.sheet, path.name)
        cells = gather(_sheet_rows(sheet), path.name, options, wanted, aligned=True)
    cells.separator = ","  # its numbers were spelled with points, as in a file with commas
    cells.form[:0] = [f'Excel, sheet "{sheet.title}"']
    return cells


def _choose_sheet(sheets: dict[str, Any], given: str | None, source: str) -> Any:
    if given is not None:
        for title in names_like(given, sheets):
            return sheets[title]
        raise DataError(source, [f'there is no sheet "{given}". {did_you_mean(given, sheets)}'])
    tables = [
        title
        for title, sheet in sheets.items()
        if sum(sum(map(bool, cells)) > 1 for _, cells in islice(_sheet_rows(sheet), 200)) > 1
    ]
    if len(tables) > 1:
        cause = f'its sheets {", ".join(tables)} all hold tables. Name one: sheet = "{tables[0]}".'
        raise DataError(source, [cause])
    return sheets[(tables or list(sheets))[0]]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, ["" if value is None else spell(value) for value in values]
