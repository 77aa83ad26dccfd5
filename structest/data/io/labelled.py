"""Stata and SPSS files keep their codes; the labels and missing codes go to the codebooks."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from structest.data.io.cells import Cells, Codebook, FileOptions, Wanted, from_frame
from structest.data.io.expansion import check_labelled
from structest.data.limits import check_size
from structest.data.text import clean, spell, word_key


def read_labelled(path: Path, kind: str, options: FileOptions, wanted: Wanted | None) -> Cells:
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
            written = [_lettered(value, letters) for value in frame[name]]
            cells.frame[name] = pd.Series(written, dtype=object)
        labels = about.variable_value_labels.get(name, {})
        book = cells.codebooks[name] = Codebook(
            {word_key(letters.get(c, c)): clean(x) for c, x in labels.items() if clean(x)},
            set(letters.values()),
            date_unit=_date_unit(about.original_variable_types.get(name) or ""),
        )
        for span in about.missing_ranges.get(name, ()):
            inside = frame[name].between(span["lo"], span["hi"])
            book.missing.update(map(word_key, frame[name][inside].unique()))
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
