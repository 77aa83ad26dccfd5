"""Decimal commas and thousands separators, settled from what a file's own numbers show."""

import re
from collections.abc import Mapping
from functools import partial

import pandas as pd

from structest.data.text import any_match, map_distinct

_WRITTEN_WITH = {
    ".": r"[-+]?([1-9]\d{0,2}([, ']\d{3})+|\d*)(\.\d+)?([eE][-+]?\d+)?",
    ",": r"[-+]?([1-9]\d{0,2}([. ']\d{3})+|\d*)(,\d+)?([eE][-+]?\d+)?",
}
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def could_be_thousands(text: str) -> bool:
    """Whether a number reads both ways, as 1.234 and 1,234 do."""
    return bool(re.fullmatch(_GROUPED, text))


def settle_decimals(
    columns: dict[str, pd.Series],
    decimal: str | None,
    separator: str | None,
    exact: Mapping[str, set[str]],
) -> set[str]:
    """Rewrite the numbers in text columns with a point. Returns the columns still in doubt.

    A column's own numbers decide, then those of the other columns, then the separator. The
    values in `exact` were stored as numbers, and stay as they are.
    """
    points = decimal == "." or (not decimal and separator != ";")
    if points and not any(
        any_match(column, r"^[-+\d.]*[, '][\d., ']*\d") for column in columns.values()
    ):
        return set()
    marked = {}
    for name in columns:
        distinct = pd.Series(columns[name].unique(), dtype="str")
        distinct = distinct[distinct.str.fullmatch(r"[-+]?\d*([., ']\d+)+([eE][-+]?\d+)?")]
        distinct = distinct[~distinct.isin(exact[name])]
        if len(distinct):
            marked[name] = distinct
    shown = {name: _marks_shown(values, separator) for name, values in marked.items()}
    in_file = set().union(*shown.values())
    if separator == "," and any(exact.values()):
        in_file.add(".")
    doubtful = set()
    for name, values in marked.items():
        marks = {decimal} if decimal else shown[name] or in_file or _usual(values, separator)
        if separator == "," and "." in in_file and not decimal:
            marks = {"."}
        if len(marks) != 1:
            doubtful.add(name)
        elif marks == {","} or values.str.contains("[, ']").any():
            rewritten = map_distinct(columns[name], partial(_with_point, mark=marks.copy().pop()))
            columns[name] = rewritten.mask(columns[name].isin(exact[name]), columns[name])
    return doubtful


def _marks_shown(values: pd.Series, separator: str | None) -> set[str]:
    point, comma = (values.str.fullmatch(pattern) for pattern in _WRITTEN_WITH.values())
    only_point = point & (~comma | ((separator == ",") & values.str.contains(".", regex=False)))
    return {mark for mark, only in ((".", only_point), (",", comma & ~point)) if only.any()}


def _usual(values: pd.Series, separator: str | None) -> set[str]:
    """Semicolons go with decimal commas and all else with points, unless the other mark is seen."""
    usual, other = ",." if separator == ";" else ".,"
    return set() if values.str.contains(other, regex=False).any() else {usual}


def _with_point(text: str, mark: str) -> str:
    if not re.fullmatch(_WRITTEN_WITH[mark], text):
        return text
    return re.sub("[. ']" if mark == "," else "[, ']", "", text).replace(",", ".")
