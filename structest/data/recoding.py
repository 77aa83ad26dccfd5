"""Tidy loaded cells, then apply a specification's renames, recodes, missing codes and keys."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Number

import numpy as np
import pandas as pd

from structest.core.errors import DataError, did_you_mean
from structest.data.decimals import could_be_thousands, settle_decimals
from structest.data.identifiers import joined_identifiers
from structest.data.io.cells import Cells, Code, Codebook, FileOptions
from structest.data.text import (
    clean,
    clean_column,
    looks_numeric,
    map_distinct,
    name_key,
    names_like,
    parse_number,
    spell,
    word_key,
)


def tidy(cells: Cells, options: FileOptions, source: str) -> None:
    """Leave `cells` with distinct column names, clean text, and a codebook for each column."""
    _name_columns(cells)
    frame = cells.frame
    # Setting the columns of a wide frame one by one would take the square of their number.
    texts = {}
    for name, kind in frame.dtypes.items():
        if pd.api.types.is_object_dtype(kind):
            stored = {str(value) for value in frame[name] if isinstance(value, Number)}
            cells.codebooks[name].exact = set(filter(could_be_thousands, stored))
        if pd.api.types.is_object_dtype(kind) or isinstance(kind, pd.StringDtype):
            texts[name] = clean_column(frame[name])
    exact = {name: book.exact for name, book in cells.codebooks.items()}
    for name in settle_decimals(texts, options.decimal, cells.separator, exact):
        cells.codebooks[name].doubtful = True
    cells.frame = with_columns(frame, texts)
    apply_changes(cells, options, source)


def apply_changes(cells: Cells, options: FileOptions, source: str) -> None:
    """Apply `rename`, `recode`, `missing` and `combine`, in that order, to tidy cells."""
    frame = cells.frame

    def column(name: str, key: str) -> str:
        for found in names_like(name, cells.frame):
            return found
        hint = did_you_mean(name, cells.frame)
        raise DataError(source, [f'there is no column "{name}", which {key} names. {hint}'])

    def columns(name: str, key: str) -> list[str]:
        if name in cells.frame:
            return [name]
        found = [c for c in cells.frame if matches(name, c)]
        return found if found and "*" in name else [column(name, key)]

    renamed = {column(old, "rename"): new for old, new in options.rename.items()}
    for name, count in Counter(renamed.get(name, name) for name in frame).items():
        if count > 1:
            cause = f'after rename, two columns are named "{name}". Rename the other one too.'
            raise DataError(source, [cause])
    frame = cells.frame = frame.rename(columns=renamed)
    books = cells.codebooks = {renamed.get(old, old): b for old, b in cells.codebooks.items()}
    for given, changes in options.recode.items():
        for name in columns(given, "recode"):
            frame[name] = _recoded(_with_exact(frame[name], changes), changes, books[name])
    missing = options.missing
    by_column = missing if isinstance(missing, dict) else dict.fromkeys(frame, missing)
    for given, codes in by_column.items():
        for name in columns(given, "missing"):
            books[name].missing.update(map(word_key, codes))
    emptied = {
        name: without_codes(_with_exact(frame[name], book.missing), book.missing, book)
        for name, book in books.items()
        if book.missing
    }
    frame = cells.frame = with_columns(frame, emptied)
    for name, given_parts in options.combine.items():
        parts = [column(part, "combine") for part in given_parts]
        if names_like(name, frame) or not parts:
            cause = f'combine needs a new name and its columns, but has "{name}" = {parts}.'
            raise DataError(source, [cause])
        frame[name], books[name] = joined_identifiers(frame[parts]), Codebook()


def with_columns(frame: pd.DataFrame, changed: Mapping[str, pd.Series]) -> pd.DataFrame:
    if not changed:
        return frame
    new = pd.DataFrame(changed, copy=False)
    return pd.concat([frame.drop(columns=list(changed)), new], axis=1)[frame.columns].copy()


def _with_exact(column: pd.Series, codes: Iterable[Code]) -> pd.Series:
    """Four bytes, Stata's default, hold the code 999.9 as 999.90002; such cells get the code."""
    numbers = [parse_number(spell(code)) for code in codes]
    inexact = {
        float(np.float32(x)): x for x in numbers if abs(x) < 1e30 and float(np.float32(x)) != x
    }
    if not inexact:
        return column
    if not pd.api.types.is_float_dtype(column):
        # In text, they have the digits that the program which wrote them shows.
        rounded = {
            f"{near:.{n}g}": spell(x)
            for near, x in inexact.items()
            for n in (8, 9, 16, 17)
            if x % 1
        }
        return column.replace(rounded) if isinstance(column.dtype, pd.StringDtype) else column
    with np.errstate(over="ignore"):
        short = column.astype("float32").astype(float).equals(column.astype(float))
    return column.astype(float).replace({a: b for a, b in inexact.items() if short or b % 1})


def matches(pattern: str, name: str) -> re.Match[str] | None:
    """Match a column's name to a pattern in which `*` stands for a number."""
    return re.fullmatch(r"(\d+)".join(map(re.escape, name_key(pattern).split("*"))), name_key(name))


def _name_columns(cells: Cells) -> None:
    """A repeated name becomes `name (2)`, which is a fault only if a model asks for it."""
    seen: Counter[str] = Counter()
    names, books = [], {}
    for position, given in enumerate(cells.frame.columns, 1):
        name = clean(str(given)) or f"(column {position})"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        books[names[-1]] = (seen[name] == 1 and cells.codebooks.get(given)) or Codebook()
    cells.frame, cells.codebooks = cells.frame.set_axis(names, axis=1), books


def _recoded(column: pd.Series, changes: Mapping[Code, Code | None], book: Codebook) -> pd.Series:
    """An old value may be given by its code or by its label."""
    new = {word_key(old): None if to in (None, "") else spell(to) for old, to in changes.items()}

    def change(value: object) -> str | None:
        code = word_key(value)
        return new.get(code, new.get(word_key(book.labels.get(code, code)), spell(value)))

    changed = map_distinct(column, change)
    # A label described the old code, and must not pass to the values that now take that code.
    book.labels = {c: x for c, x in book.labels.items() if not {c, word_key(x)} & set(new)}
    book.order = [new.get(word_key(level), level) or "" for level in book.order]
    if all(looks_numeric(level) for level in book.order if level):
        book.order = []
    book.stated.update(word_key(to) for to in new.values() if to is not None)
    return changed


def without_codes(column: pd.Series, codes: set[str], book: Codebook) -> pd.Series:
    """Empty the cells that hold these codes or labels, and mark them in the codebook."""
    found = []
    for value, count in column.value_counts().items():
        code = word_key(value)
        if count and {code, word_key(book.labels.get(code, code))} & codes:
            found.append(value)
            rows = column.isin([value]).to_numpy()
            book.blanked[code] = rows | book.blanked.get(code, False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(found)
    return column.mask(column.isin(found))
