"""Names, words and numbers as people type them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

FLAGS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}
TEST_WORDS = {
    f"{prefix}{word}": result
    for result, words in (
        (1.0, "positive,reactive,detected,seropositive,positif,réactif,positivo,reactivo"),
        (0.0, "negative,non-reactive,nonreactive,non reactive,not reactive,unreactive"),
        (0.0, "not detected,seronegative,négatif,negatif,non réactif,negativo,no reactivo"),
    )
    for word in words.split(",")
    for prefix in ("", "hiv ", "hiv-")
}
FLAG_WORDS = FLAGS | TEST_WORDS | dict.fromkeys(["oui", "sí", "si", "sim"], 1.0)
FLAG_WORDS |= dict.fromkeys(["non", "não", "nao"], 0.0)
"""The words for 1 and 0 in a column that can hold nothing else."""
EMPTY = ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "#NULL!"]
UNSAVED_FORMULA = "#a formula with no saved value: calculate the workbook and save it"
MERGED_CELL = "#part of a merged cell: unmerge it and fill it in"
ERROR_CELL = "#a formula's error"
SPREADSHEET_ERRORS = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"]
SPREADSHEET_ERRORS += [UNSAVED_FORMULA, MERGED_CELL, ERROR_CELL]

_EMPTY = pa.array(EMPTY, pa.large_string())
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER_LIKE = re.compile(r"[-+(]?[$€£¥]? ?[-+]?\d[\d.,' ]*[%$€£¥)]?")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_PLAIN = _FULL_WIDTH | _INVISIBLE | {ord("\u2212"): ord("-")}


def clean(text: str) -> str:
    """Without stray spaces, invisible characters, full-width forms or detached accents."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_PLAIN).split())


def name_key(name: object) -> str:
    """Equal for `Marriage Age`, `marriage.age` and `marriage_age`."""
    return re.sub(r"[ _.-]+", "_", clean(str(name)).casefold())


def names_like(name: str, names: Iterable[Any]) -> list[Any]:
    """The name itself if it is there, else its other spellings."""
    known, key = list(names), name_key(name)
    return [name] if name in known else [other for other in known if name_key(other) == key]


def spell(value: object) -> str:
    """A cell as text, with 3 for 3.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def word_key(value: object) -> str:
    """Equal for `Primary`, `primary` and `primary.`, and for 3 and `3.0`."""
    return re.sub(r"(?<=\d)\.0+$|\.$", "", clean(spell(value)).casefold())


def parse_number(text: str) -> float:
    """A number, or 1 and 0 for yes and no. Anything else is NaN."""
    return float(text) if _NUMBER.fullmatch(text) else FLAGS.get(word_key(text), np.nan)


def looks_numeric(text: str) -> bool:
    """Whether a number was meant, even one that cannot be read, such as `12%`."""
    return not np.isnan(parse_number(text)) or bool(_NUMBER_LIKE.fullmatch(text))


def map_distinct(column: pd.Series, change: Callable[[Any], Any], dtype: Any = "str") -> pd.Series:
    """Apply a function once to each distinct value. Empty cells stay empty."""
    codes, distinct = pd.factorize(column)
    changed = pd.array([*map(change, distinct.tolist()), None], dtype=dtype)
    return pd.Series(changed.take(codes), index=column.index, dtype=dtype)


def any_match(column: pd.Series, pattern: str) -> bool:
    """Whether any text holds the pattern. Over thousands of columns, pandas is too slow at this."""
    return bool(pc.any(pc.match_substring_regex(pa.array(column.array), pattern)).as_py())


def clean_column(column: pd.Series) -> pd.Series:
    """Cleaned text, in which the usual ways to write nothing are missing values."""
    text = column if column.dtype == "str" else column.astype("str")
    if any_match(text, r"[^ -~]|^ | $|  "):
        text = map_distinct(text, clean)
    empty = pc.is_in(pa.array(text.array), _EMPTY)
    return text.mask(np.asarray(empty)) if pc.any(empty).as_py() else text


def commonest_spellings(text: pd.Series) -> dict[str, str]:
    """How each word is most often written, by its `word_key`."""
    counts = text.value_counts().sort_index(ascending=False).sort_values(kind="stable")
    return {word_key(word): word for word in counts.index}
