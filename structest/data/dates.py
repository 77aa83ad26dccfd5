"""Dates and century-month codes on one whole-number clock, so that completed years are exact."""

import re
from calendar import isleap
from datetime import date, timedelta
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
DateNumbers = Literal["years", "year.month", "spreadsheet", "spreadsheet_1904", "stata", "r"]
Calendar = Literal["gregorian", "ethiopian", "nepali", "afghan"]
_MONTHS_TO_ADD = {"gregorian": 0, "ethiopian": 92, "nepali": -681, "afghan": 255}
MID_YEAR = YEAR / 2 - 0.5
"""Where a year alone stands. It lies between two ticks, so it is told from any fuller date."""
_YEARS = (1600, 2200)
_MONTHS = "january february march april may june july august september october november december"
_TIME_OF_DAY = re.compile(r"[T ]\d{1,2}:\d\d.*$")
_YEAR_LAST = re.compile(r"\d{1,2}[/-]\d{1,2}[/-]\d{4}")
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,16}(\.[0-9]+)?")
_STATA_PERIOD = re.compile(r"(\d{4}) ?([wmqh])(\d\d?)", re.I)
_PERIODS = {"%tw": 52, "%tm": 12, "%tq": 4, "%th": 2}
_DAY_ZERO_AND_UNITS = {
    "spreadsheet": (date(1899, 12, 30), 1),
    "spreadsheet_1904": (date(1904, 1, 1), 1),
    "r": (date(1970, 1, 1), 1),
    "stata": (date(1960, 1, 1), 1),
    "%td": (date(1960, 1, 1), 1),
    "%tc": (date(1960, 1, 1), 86_400_000),
    "spss": (date(1582, 10, 14), 86_400),
}


def month_ticks(cmc: np.ndarray) -> np.ndarray:
    """The middle of each century month, of which January 1900 is the first."""
    return 1900 * YEAR + (cmc - 1) * MONTH + MONTH // 2


def months_to_gregorian(calendar: str, cmc: float) -> int:
    """What to add to a century month of this calendar, such as that of an interview."""
    if calendar == "nepali" and cmc < 800:
        return _MONTHS_TO_ADD[calendar] + 1200  # the DHS of 1996 counts from the year 2000
    if calendar == "afghan" and cmc < 0:
        return _MONTHS_TO_ADD[calendar] + 7200  # years as written; codes count from 1300
    return _MONTHS_TO_ADD[calendar]


def age_ticks(ages: np.ndarray) -> np.ndarray:
    """Ages that are all whole are completed years, and stand for the middle of that year."""
    return (ages + 0.5 * np.all(np.nan_to_num(ages) % 1 == 0)) * YEAR


def is_year_alone(ticks: np.ndarray) -> np.ndarray:
    return ticks % YEAR == MID_YEAR


def read_dates(
    table: Table, name: str, order: DateOrder | None, numbers: DateNumbers | None = None
) -> np.ndarray:
    """Ticks, NaN where empty or faulty. The column's own dates tell day from month if they can."""
    stored_as_numbers = pd.api.types.is_numeric_dtype(table.frame[name])
    unit = table.codebooks[name].date_unit or numbers
    written = table.written(name)
    text = map_distinct(written, lambda value: _TIME_OF_DAY.sub("", value))
    plain = text.str.fullmatch(_PLAIN_NUMBER.pattern)
    unit = unit or _evident_unit(text[plain], stored_as_numbers)
    if plain.any() and text[plain].str.fullmatch(r"(18|19|20)\d\d(\.0+)?").all():
        if numbers == unit == "years":
            unit = None
        elif numbers == unit and unit in _DAY_ZERO_AND_UNITS:
            cause = f"{name} looks like years, not days. If so, end its name in _year, not _date."
            table.complain(plain & (plain.cumsum() == 1), cause)
    orders: list[DateOrder] = [order] if order else ["dmy", "mdy"]
    readings = [map_distinct(text, partial(_ticks, order=o, unit=unit), float) for o in orders]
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
        lambda row: f'{name} is "{text[row]}"; {_cure(text[row], unit)}',
    )
    ticks = best.mask(doubtful).to_numpy()
    if unit == "year.month" and not numbers:
        table.note(plain, f"{name} is read as year.month; date_numbers can change that")
    table.note(is_year_alone(ticks), f"{name} is a year alone, and stands for its middle")
    return ticks


def read_date_parts(table: Table, event: str, earliest_year: int | None) -> np.ndarray:
    """Ticks from the event's _year column, and its _month and _day where they are filled in."""
    name = f"{event}_year"
    year = table.number(name, 0, 3000, optional=True)
    if earliest_year:
        year = np.where(year < 100, earliest_year + (year - earliest_year) % 100, year)
    cure = "If years have two digits, set earliest_year; if it is a code, list it under missing."
    table.complain(year < 1000, lambda row: f"{name} is {year[row]:g}. {cure}")
    month = day = np.full(len(year), np.nan)
    if table.has(f"{event}_month"):
        months = {w: float(k) for k, m in enumerate(_MONTHS.split(), 1) for w in (m, m[:3])}
        month = table.number(f"{event}_month", 1, 12, whole=True, optional=True, words=months)
        if table.has(f"{event}_day"):
            day = table.number(f"{event}_day", 1, 31, whole=True, optional=True)
    decimal = bool(np.any(np.nan_to_num(year) % 1))
    parts = zip(year.tolist(), month.tolist(), day.tolist(), strict=True)
    ticks = np.array([_from_parts(*each, decimal) if each[0] >= 1000 else np.nan for each in parts])
    table.complain((year >= 1000) & np.isnan(ticks), f"{name} and its month and day are no date.")
    table.note(is_year_alone(ticks), f"{name} has no month, and stands for its middle")
    return ticks


def _from_parts(year: float, month: float, day: float, decimal: bool) -> float:
    if np.isnan(month):
        return _of_decimal_year(year) if decimal else year * YEAR + MID_YEAR
    return np.nan if year % 1 else _of_day(int(year), int(month), 16 if np.isnan(day) else int(day))


def _evident_unit(plain: pd.Series, stored_as_numbers: bool) -> str | None:
    """2003.11 may be February or November; other values of the column may show which."""
    after = [found[1] for text in plain.unique() if (found := re.fullmatch(r"\d{4}\.(\d+)", text))]
    if any(len(digits) > 2 or int(digits) > 12 for digits in after):
        return "years"
    padded = all(len(digits) == 2 and int(digits) for digits in after)
    if padded and not stored_as_numbers and any(digits[0] == "0" for digits in after):
        return "year.month"
    return None


def _cure(text: str, unit: str | None) -> str:
    if unit == "%tb":
        return "its business calendar is not in the file. In Stata, convert it with dofb()."
    if not _PLAIN_NUMBER.fullmatch(text):
        return "it must be a date with a four-digit year, such as 1998-03-25, 1998-03 or 1998."
    if unit:
        return f"read as {unit}, it is no date. If it is a code, list it under missing."
    if re.fullmatch(r"\d{4}\.\d+", text):
        return 'it may be a decimal year or a month. Set date_numbers = "years" or "year.month".'
    return (
        'if it is a count of days, set date_numbers = "spreadsheet", "spreadsheet_1904", "stata" '
        'or "r". A century-month code belongs in a _cmc column, and any other code under missing.'
    )


def _of_day(year: int, month: int, day: int) -> float:
    try:
        date(year, month, day)
    except (ValueError, OverflowError):
        return np.nan
    return year * YEAR + (month - 1) * MONTH + day - 1


def _after(start: date, days: float) -> float:
    try:
        end = start + timedelta(days // 1)
    except OverflowError:
        return np.nan
    return _of_day(end.year, end.month, end.day) if _YEARS[0] <= end.year <= _YEARS[1] else np.nan


def _of_decimal_year(year: float) -> float:
    return _after(date(int(year), 1, 1), round(year % 1 * (365 + isleap(int(year))), 6))


def _of_period(count: int, unit: str) -> float:
    """The middle of one of Stata's weeks, months, quarters or half-years since 1960."""
    years, k = divmod(count, _PERIODS[unit])
    if not _YEARS[0] <= 1960 + years <= _YEARS[1]:
        return np.nan
    if unit == "%tw":
        return _after(date(1960 + years, 1, 1), 7 * k + 3)
    return (1960 + years) * YEAR + (2 * k + 1) * YEAR // (2 * _PERIODS[unit])


def _of_number(text: str, unit: str | None) -> float:
    number, (whole, _, after) = float(text), text.partition(".")
    if unit in _PERIODS:
        return _of_period(int(number // 1), unit)
    if not after and unit in (None, "years", "year.month") and len(whole) in (6, 8):
        year, month, day = int(whole[:4]), int(whole[4:6]), int(whole[6:] or 16)
        return _of_day(year, month, day) if year >= 1000 else np.nan
    if unit in _DAY_ZERO_AND_UNITS:
        start, per_day = _DAY_ZERO_AND_UNITS[unit]
        # Spreadsheets disagree on the first two months of 1900, and 0 is their empty date.
        return np.nan if unit == "spreadsheet" and number < 61 else _after(start, number / per_day)
    if unit == "%tb" or not _YEARS[0] <= number <= _YEARS[1]:
        return np.nan
    if unit == "year.month" and after:
        # Stored as a number, October's 1998.10 has lost its zero.
        return _of_day(int(whole), int(after.ljust(2, "0")[:3]), 16)
    if unit == "years":
        return _of_decimal_year(number)
    return np.nan if number % 1 else number * YEAR + MID_YEAR


def _ticks(text: str, order: DateOrder, unit: str | None) -> float:
    if len(text) > 40:
        return np.nan
    if re.fullmatch(r"[0-9]{1,2}\.[0-9]{4}", text) and not unit:
        text = text.replace(".", "/")
    if _PLAIN_NUMBER.fullmatch(text):
        return _of_number(text, unit)
    if period := _STATA_PERIOD.fullmatch(text):
        unit, k = f"%t{period[2].lower()}", int(period[3]) - 1
        count = (int(period[1]) - 1960) * _PERIODS[unit] + k
        return _of_period(count, unit) if 0 <= k < _PERIODS[unit] else np.nan
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d_]+", text.lower())
    words = [word for word in words if word not in ("st", "nd", "rd", "th")]
    if len(numbers) + len(words) not in (2, 3) or len(words) > 1:
        return np.nan
    if len(numbers[0]) != 4:
        month_first = order == "mdy" and _YEAR_LAST.fullmatch(text)
        numbers = [numbers[2], *numbers[:2]] if month_first else numbers[::-1]
    if words:
        named = [k for k, month in enumerate(_MONTHS.split(), 1) if month.startswith(words[0])]
        numbers.insert(1, str(named[0]) if len(named) == 1 else "0")
    year, month, day, *_ = (*map(int, numbers), 16)
    return _of_day(year, month, day) if len(numbers[0]) == 4 else np.nan
