"""Load a file of any supported format, which its first bytes or its name give away."""

from pathlib import Path
from zipfile import ZipFile

from structest.core.errors import DataError, StructestError
from structest.data.io.archives import ending, first_bytes, uncompressed, unzipped
from structest.data.io.cells import Cells, FileOptions, Wanted, from_frame
from structest.data.io.expansion import check_parquet
from structest.data.io.fixed_width import find_dictionary, read_fixed_width
from structest.data.io.grid import read_delimited
from structest.data.io.labelled import read_labelled
from structest.data.io.r_files import R_START, read_r
from structest.data.io.sheets import read_xls_or_ods, read_xlsx
from structest.data.limits import check_size

_ZIP, _XLS, _R = "Excel, OpenDocument or zip", "an old (.xls) workbook", "an R file"
_SIGNATURES = {
    b"PK\x03\x04": _ZIP,
    b"\xd0\xcf\x11\xe0": _XLS,
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
}
_LOCKED = "It is damaged, incomplete or locked by a password. Open it, and save it again with none."
_CAUSES = {
    _ZIP: _LOCKED,
    _XLS: _LOCKED,
    _R: "It is damaged, or holds an object that only R can read. In R, save the data frame alone "
    "with saveRDS.",
}


def load_file(
    path: Path, options: FileOptions, wanted: Wanted | None = None, in_zip: bool = False
) -> Cells:
    kind = _kind_of(path)
    if kind is None:
        if described := find_dictionary(path, options):
            return read_fixed_width(path, described, options, wanted)
        return read_delimited(path, options, wanted)
    try:
        if kind == _R:
            return read_r(path, options, wanted)
        with uncompressed(path) as plain:
            if kind == _ZIP:
                return _read_zip(plain, options, wanted, in_zip)
            if kind == _XLS:
                return read_xls_or_ods(plain, "Excel", options, wanted)
            if kind == "Parquet":
                return _read_parquet(plain, wanted)
            return read_labelled(plain, kind, options, wanted)
    except (StructestError, MemoryError):
        raise
    except Exception as error:  # each library fails on a damaged file in ways of its own
        cause = _CAUSES.get(kind, "It is damaged or incomplete. Copy it again, or save it as CSV.")
        raise DataError(path.name, [f"it cannot be read as {kind}. {cause}"]) from error


def _kind_of(path: Path) -> str | None:
    """None stands for text."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise DataError(str(path), [f"it cannot be opened: {error.strerror}."]) from None
    start = first_bytes(path)
    if R_START.match(start):
        return _R
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
    return kind or ("Stata" if ending(path.name) == "dta" else None)


def _read_zip(path: Path, options: FileOptions, wanted: Wanted | None, in_zip: bool) -> Cells:
    with ZipFile(path) as archive:
        names = set(archive.namelist())
    if "xl/workbook.xml" in names:
        return read_xlsx(path, options, wanted)
    if {"content.xml", "mimetype"} <= names:
        return read_xls_or_ods(path, "OpenDocument", options, wanted)
    if in_zip:
        raise DataError(path.name, ["it is a zip within a zip. Unpack the outer one."])
    with unzipped(path, options) as (member, inner_options):
        cells = load_file(member, inner_options, wanted, in_zip=True)
    cells.form.insert(0, f"zip, holding {member.name}")
    return cells


def _read_parquet(path: Path, wanted: Wanted | None) -> Cells:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path) as file:
        names = list(filter(wanted, file.schema_arrow.names))
        check_size(path.name, file.metadata.num_rows, len(names))
        check_parquet(path, names)
        return from_frame(file.read(names).to_pandas(), "Parquet")
