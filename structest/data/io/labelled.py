"""Stata and SPSS files keep their codes; the labels and missing codes go to the codebooks."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from structest.core.errors import DataError
from structest.data.io.cells import Cells, Codebook, FileOptions, Wanted, from_frame
from structest.data.io.decoding import ENCODING_CURE, codec_named
from structest.data.io.expansion import check_labelled
from structest.data.limits import check_size
from structest.data.text import clean, map_distinct, spell, word_key

_BYTES = "ISO-8859-1"
"""The encoding in which each byte is a letter, so that the text can be decoded here."""


def read_labelled(path: Path, kind: str, options: FileOptions, wanted: Wanted | None) -> Cells:
    import pyreadstat

    read: Any = pyreadstat.read_dta if kind == "Stata" else pyreadstat.read_sav
    if options.encoding:
        return _read(path, kind, read, wanted, [codec_named(options.encoding, path.name)])
    try:
        return _read(path, kind, read, wanted, [])
    except (pyreadstat.ReadstatError, UnicodeDecodeError):
        # One byte that is not in the file's own encoding stops the library.
        return _read(path, kind, read, wanted, ["utf-8", "cp1252"])


def _read(path: Path, kind: str, read: Any, wanted: Wanted | None, encodings: list[str]) -> Cells:
    def decoded(text: str, column: str | None = None) -> str:
        """An odd byte is shown as such in a name or label, and is a fault in a column's values."""
        if not encodings:
            return text
        for name in encodings:
            with suppress(UnicodeDecodeError):
                return text.encode(_BYTES).decode(name)
        if column is None:
            return text.encode(_BYTES).decode(encodings[0], "backslashreplace")
        cause = f"{column} has text that is not in the encoding {encodings[0]}. {ENCODING_CURE}"
        raise DataError(path.name, [cause])

    encoding = _BYTES if encodings else None
    _, about = read(path, metadataonly=True, encoding=encoding)
    names = [name for name in about.column_names if wanted is None or wanted(decoded(name))]
    check_size(path.name, about.number_rows or 0, len(names))
    check_labelled(path, read, about, names, encoding)
    frame, about = read(path, usecols=names, user_missing=True, encoding=encoding)
    cells = from_frame(frame.rename(columns=decoded), kind)
    for name, own in zip(frame, list(cells.frame), strict=True):
        # Stata's missing codes .a to .z arrive as bare letters among the numbers.
        letters = {code: f".{code}" for code in about.missing_user_values.get(name, ())}
        if letters:
            written = [_lettered(value, letters) for value in frame[name]]
            cells.frame[own] = pd.Series(written, dtype=object)
        elif encodings and about.readstat_variable_types[name] == "string":
            cells.frame[own] = map_distinct(frame[name], partial(decoded, column=own))
        labels = {
            word_key(decoded(spell(letters.get(code, code)))): clean(decoded(label))
            for code, label in about.variable_value_labels.get(name, {}).items()
        }
        book = cells.codebooks[own] = Codebook(
            {code: label for code, label in labels.items() if label},
            set(letters.values()),
            date_unit=_date_unit(about.original_variable_types.get(name) or ""),
            description=clean(decoded(about.column_names_to_labels.get(name) or "")),
        )
        for span in about.missing_ranges.get(name, ()):
            inside = frame[name].between(span["lo"], span["hi"])
            book.missing.update(map(word_key, cells.frame[own][inside].unique()))
    return cells


def _lettered(value: Any, letters: dict[str, str]) -> Any:
    if isinstance(value, float) and value.is_integer():
        return spell(value)
    return letters.get(value, value)


def _date_unit(display: str) -> str | None:
    """What a number with this display format counts, as `dates` names it."""
    if found := re.match(r"%-?(?:t([cCdwmqhyb])|d)", display):
        return f"%t{(found[1] or 'd').lower()}"
    return "spss" if re.match(r"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS", display) else None
