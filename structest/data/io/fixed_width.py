"""Fixed-width text, cut into columns by its Stata dictionary."""

import codecs
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from structest.core.errors import DataError
from structest.data.io.archives import ending, first_bytes, read_bytes
from structest.data.io.cells import Cells, Codebook, FileOptions, Wanted
from structest.data.io.decoding import find_encoding
from structest.data.io.dictionary import Dictionary, Field, data_named, parse_dictionary
from structest.data.limits import check_size
from structest.data.text import parse_number

_DATA_ENDINGS = ("dat", "raw", "asc", "txt")


def find_dictionary(path: Path, options: FileOptions) -> Path | None:
    """The dictionary that is named, or that is the file itself, or that lies beside it."""
    if options.dictionary is not None:
        return Path(options.dictionary).expanduser()
    if ending(path.name) == "dct":
        return path
    if options.separator or ending(path.name) in ("csv", "tsv"):
        return None
    # A text file with separators may be an export that lies beside the dictionary of its source.
    if ending(path.name) not in _DATA_ENDINGS[:3] and re.search(
        rb"[,;\t|]", first_bytes(path, 200)
    ):
        return None
    own = _beside(path, path.name, ("dct",)) if ending(path.name) in _DATA_ENDINGS else []
    own = own or [
        file
        for file in _files_by(path)
        if ending(file.name) == "dct"
        and _stem(data_named(first_bytes(file, 2**16).decode("utf-8-sig", "replace")) or "?")
        == _stem(path.name)
    ]
    return own[0] if own else None


def _files_by(path: Path) -> list[Path]:
    return sorted(path.parent.iterdir()) if path.is_file() else []


def _stem(name: str) -> str:
    return name.lower().rpartition(f".{ending(name)}")[0] or name.lower()


def _beside(path: Path, name: str, endings: tuple[str, ...]) -> list[Path]:
    """The files of this name, or else those named as the NSFG pairs XData.dat and XSetup.dct."""

    def shared(text: str) -> str:
        return re.sub(r"[_-]?(data|setup|dict(ionary)?)$", "", _stem(text))

    files = [file for file in _files_by(path) if ending(file.name) in endings]
    same = [file for file in files if _stem(file.name) == _stem(name)]
    return same or [file for file in files if shared(file.name) == shared(name) != ""]


def read_fixed_width(
    path: Path, described: Path, options: FileOptions, wanted: Wanted | None
) -> Cells:
    if not described.is_file():
        raise DataError(path.name, [f"its dictionary {described} is not there."])
    raw = read_bytes(described)
    text = raw.decode(find_encoding(raw, described.name, options.encoding))
    layout = parse_dictionary(text, described.name)
    if path == described:
        using = data_named(text)
        found = _beside(path, using or path.name, (ending(using),) if using else _DATA_ENDINGS)
        if not found:
            cure = f'Give the data file, with dictionary = "{path.name}".'
            raise DataError(path.name, [f"it is a dictionary with no data beside it. {cure}"])
        path = found[0]
    content = read_bytes(path)
    encoding = find_encoding(content, path.name, options.encoding)
    if encoding.startswith(("utf-16", "utf-32")):
        content, encoding = content.decode(encoding).encode(), "utf-8"
    numbers, lines = _lines(content.removeprefix(codecs.BOM_UTF8), layout, options, path.name)
    fields = [field for field in layout.fields if wanted is None or wanted(field.name)]
    records = len(lines) // layout.lines
    check_size(path.name, records, len(fields))
    longest = max(map(len, lines))
    check_size(path.name, size=records * sum(min(f.stop - f.start, longest) for f in fields))
    parts = {
        line: pa.array(lines[line :: layout.lines], pa.large_binary())
        for line in {field.line for field in fields}
    }
    columns = [_column(parts[field.line], field, encoding, path.name) for field in fields]
    frame = pd.DataFrame(dict(enumerate(columns)), index=range(records))
    form = [f"fixed-width text in {encoding}", f"described by {described.name}"]
    books = {
        field.name: Codebook(missing=_letters(frame[k], field)) for k, field in enumerate(fields)
    }
    frame = frame.set_axis([field.name for field in fields], axis=1)
    skipped = len(set(options.skip_lines))
    return Cells(frame, np.array(numbers[:: layout.lines]), form, books, skipped=skipped)


def _lines(
    content: bytes, layout: Dictionary, options: FileOptions, source: str
) -> tuple[list[int], list[bytes]]:
    lines = content.rstrip(b"\r\n\x1a").splitlines()
    if (length := layout.record_length) and len(lines) == 1:
        check_size(source, rows=len(lines[0]) // length)
        lines = [lines[0][start : start + length] for start in range(0, len(lines[0]), length)]
    numbers = [
        number
        for number, line in enumerate(lines, 1)
        if number > layout.skipped
        and number not in options.skip_lines
        and (line.strip() or layout.lines > 1)
    ]
    if not numbers or len(numbers) % layout.lines:
        cause = f"it has {len(numbers)} lines of data, but a record takes {layout.lines}."
        raise DataError(source, [cause])
    lines = [lines[number - 1] for number in numbers]
    # Numbers end at the right of their columns, so a line that stops within one has lost digits.
    lengths = np.array([len(line) for line in lines])
    for field in layout.fields:
        own = lengths[field.line :: layout.lines]
        if not field.text and own.max() >= field.stop:
            for k in np.flatnonzero((field.start < own) & (own < field.stop))[-1:]:
                if k == len(own) - 1 and not content.endswith((b"\n", b"\r")):
                    cause = f"line {numbers[-1]}: it ends within {field.name}. Is it truncated?"
                    raise DataError(source, [cause])
    return numbers, lines


def _column(lines: pa.Array, field: Field, encoding: str, source: str) -> pd.Series:
    """Numbers, unless the column is declared as text or holds some."""
    cut = pc.dictionary_encode(pc.binary_slice(lines, field.start, field.stop))
    try:
        texts = [part.decode(encoding).strip() for part in cut.dictionary.to_pylist()]
    except UnicodeDecodeError:
        cause = f"the place of {field.name} cuts through a letter. Places count bytes."
        raise DataError(source, [cause]) from None
    values = texts if field.text else [_number(text, field.places) for text in texts]
    kind = "str" if field.text else object if any(isinstance(v, str) for v in values) else None
    distinct = pd.Series(values, dtype=kind)
    return distinct.take(cut.indices.to_numpy()).reset_index(drop=True)


def _number(text: str, places: int) -> int | float | str:
    if text in ("", "."):
        return np.nan
    digits = text[1:] if text[0] in "+-" else text
    if digits.isdecimal() and len(digits) <= 30:
        return int(text) / 10**places if places else int(text) if len(digits) < 16 else text
    number = parse_number(text) if text[-1] in ".0123456789" else np.nan
    return text if np.isnan(number) else number


def _letters(column: pd.Series, field: Field) -> set[str]:
    """Stata's missing codes, where a column of numbers holds any text."""
    mixed = not field.text and column.dtype == object
    return {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"} if mixed else set()
