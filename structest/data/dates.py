"""Dates and century-month codes on one whole-number clock, so that completed years are exact."""

import re
from datetime import date
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from structest.data.table import Table
from structest.data.text import map_distinct

MONTH = 31
YEAR = 12 * MONTH
"""Ticks of the clock. Every month has 31, so an anniversary falls on a multiple of a year."""

DateOrder = Literal["dmy", "mdy"]
_MONTHS = "january february march april may june july august september october november december"
_TIME_OF_DAY = re.compile(r"[T ]\d{1,2}:\d\d.*$")
_YEAR_LAST = re.compile(r"\d{1,2}[/-]\d{1,2}[/-]\d{4}")


def month_ticks(cmc: np.ndarray) -> np.ndarray:
    """The middle of each century month, of which January 1900 is the first."""
    return 1900 * YEAR + (cmc - 1) * MONTH + MONTH // 2


def age_ticks(ages: np.ndarray) -> np.ndarray:
    """Ages that are all whole are completed years, and stand for the middle of that year."""
    return (ages + 0.5 * np.all(np.nan_to_num(ages) % 1 == 0)) * YEAR


def read_dates(table: Table, name: str, order: DateOrder | None) -> np.ndarray:
    """Ticks, NaN where empty or faulty. The column's own dates tell day from month if they can."""
    text = map_distinct(table.text(name), lambda value: _TIME_OF_DAY.sub("", value))
    orders: list[DateOrder] = [order] if order else ["dmy", "mdy"]
    readings = [map_distinct(text, partial(_ticks, order=each), float) for each in orders]
    best = max(readings, key=pd.Series.count)
    tied = readings[0].count() == readings[-1].count()
    doubtful = (readings[0].fillna(0) != readings[-1].fillna(0)) & tied
    table.complain(
        doubtful & (doubtful.cumsum() == 1),
        lambda row: (
            f'{name} is "{text[row]}", and the column does not show whether day or month comes '
            'first. Set date_order = "dmy" or "mdy".'
        ),
    )
    table.complain(
        text.notna() & best.isna() & ~doubtful,
        lambda row: f'{name} is "{text[row]}"; {_cure(text[row])}',
    )
    return best.mask(doubtful).to_numpy()


def _cure(text: str) -> str:
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        return "it looks like a spreadsheet's count of days. Format the column as dates."
    return "it must be a date with a four-digit year, such as 1998-03-25 or 1998-03."


def _ticks(text: str, order: DateOrder) -> float:
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    numbers = list(compact.groups()) if compact else re.findall(r"\d+", text)
    words = [w for w in re.findall("[a-z]+", text.lower()) if w not in ("st", "nd", "rd", "th")]
    if len(numbers) + len(words) not in (2, 3) or len(words) > 1 or len(text) > 40:
        return np.nan
    if len(numbers[0]) != 4:
        month_first = order == "mdy" and _YEAR_LAST.fullmatch(text)
        numbers = [numbers[2], *numbers[:2]] if month_first else numbers[::-1]
    if words:
        named = [k for k, month in enumerate(_MONTHS.split(), 1) if month.startswith(words[0])]
        numbers.insert(1, str(named[0]) if len(named) == 1 else "0")
    year, month, day, *_ = (*map(int, numbers), 16)
    try:
        date(year, month, day)
    except (ValueError, OverflowError):
        return np.nan
    return year * YEAR + (month - 1) * MONTH + day - 1 if len(numbers[0]) == 4 else np.nan
