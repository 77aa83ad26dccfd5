"""Tidy loaded cells, then apply a specification's renames, recodes and missing codes."""

from collections import Counter
from collections.abc import Mapping

import pandas as pd

from structest.core.errors import DataError, did_you_mean
from structest.data.decimals import settle_decimals
from structest.data.io.cells import Cells, Code, Codebook, FileOptions
from structest.data.text import clean, clean_column, map_distinct, names_like, spell, word_key


def tidy(cells: Cells, options: FileOptions, source: str) -> None:
    """Leave `cells` with distinct column names, clean text, and a codebook for each column."""
    _name_columns(cells)
    frame = cells.frame
    for name, kind in frame.dtypes.items():
        if pd.api.types.is_object_dtype(kind) or isinstance(kind, pd.StringDtype):
            frame[name] = clean_column(frame[name])
    for name in settle_decimals(frame, options.decimal, cells.separator):
        cells.codebooks[name].doubtful = True

    def column(name: str, key: str) -> str:
        for found in names_like(name, cells.frame):
            return found
        hint = did_you_mean(name, cells.frame)
        raise DataError(source, [f'there is no column "{name}", which {key} names. {hint}'])

    renamed = {column(old, "rename"): new for old, new in options.rename.items()}
    for name, count in Counter(renamed.get(name, name) for name in frame).items():
        if count > 1:
            cause = f'after rename, two columns are named "{name}". Rename the other one too.'
            raise DataError(source, [cause])
    frame = cells.frame = frame.rename(columns=renamed)
    books = cells.codebooks = {renamed.get(old, old): b for old, b in cells.codebooks.items()}
    for given, changes in options.recode.items():
        name = column(given, "recode")
        frame[name] = _recoded(frame[name], changes, books[name])
    missing = options.missing
    by_column = missing if isinstance(missing, dict) else dict.fromkeys(frame, missing)
    for given, codes in by_column.items():
        books[column(given, "missing")].missing.update(map(word_key, codes))
    for name, book in books.items():
        if book.missing:
            frame[name] = without_codes(frame[name], book.missing, book)


def _name_columns(cells: Cells) -> None:
    """A repeated name becomes `name (2)`, which is a fault only if a model asks for it."""
    seen: Counter[str] = Counter()
    names, books = [], {}
    for position, given in enumerate(cells.frame.columns, 1):
        name = clean(str(given)) or f"(column {position})"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        books[names[-1]] = cells.codebooks.get(given, Codebook())
    cells.frame, cells.codebooks = cells.frame.set_axis(names, axis=1), books


def _recoded(column: pd.Series, changes: Mapping[Code, Code | None], book: Codebook) -> pd.Series:
    """An old value may be given by its code or by its label."""
    new = {word_key(old): None if to in (None, "") else spell(to) for old, to in changes.items()}

    def change(value: object) -> str | None:
        code = word_key(value)
        return new.get(code, new.get(word_key(book.labels.get(code, code)), spell(value)))

    return map_distinct(column, change)


def without_codes(column: pd.Series, codes: set[str], book: Codebook) -> pd.Series:
    """Empty the cells that hold these codes or labels, and count them in the codebook."""
    found = []
    for value, count in column.value_counts().items():
        code = word_key(value)
        if count and {code, word_key(book.labels.get(code, code))} & codes:
            found.append(value)
            shown = f'{code} ("{book.labels[code]}")' if code in book.labels else code
            book.blanked[shown] = book.blanked.get(shown, 0) + count
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(found)
    return column.mask(column.isin(found))
