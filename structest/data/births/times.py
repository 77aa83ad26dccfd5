"""The time of an event, from whichever of its date, code, year or age columns a table has."""

from typing import NamedTuple

import numpy as np

from structest.core.errors import DataError, did_you_mean
from structest.data.births.layouts import unknown_answers
from structest.data.births.linking import of_mother, refuse_or_drop
from structest.data.births.woman_years import OLDEST, PanelOptions
from structest.data.dates import age_ticks, month_ticks, read_date_parts, read_dates
from structest.data.table import Table


class Born(NamedTuple):
    """Dates of birth in ticks. Ages that are given outrank those from a mere `birth_year`."""

    ticks: np.ndarray
    from_parts: bool

    def of_mothers(self, mother: np.ndarray) -> "Born":
        return Born(of_mother(self.ticks, mother), self.from_parts)


def dates_of_birth(table: Table, options: PanelOptions) -> Born | None:
    if (ticks := calendar_time(table, "birth", options, parts=False)) is not None:
        return Born(ticks, False)
    ticks = calendar_time(table, "birth", options)
    return None if ticks is None else Born(ticks, True)


def calendar_time(
    table: Table, event: str, options: PanelOptions, parts: bool = True
) -> np.ndarray | None:
    """From the event's date, or its century-month code, or with `parts` its year and month."""
    times = []
    if table.has(f"{event}_date"):
        times.append(read_dates(table, f"{event}_date", options.date_order, options.date_numbers))
    if table.has(f"{event}_cmc"):
        times.append(month_ticks(table.number(f"{event}_cmc", -6000, 3000, True, optional=True)))
    if parts and not times and table.has(f"{event}_year"):
        return read_date_parts(table, event, options.earliest_year)
    return np.where(np.isnan(times[0]), times[-1], times[0]) if times else None


def age_at(
    table: Table, event: str, age_column: str, born: Born | None, options: PanelOptions
) -> np.ndarray:
    """Her age in ticks: from the event's date if both it and her birth have one, else as given."""
    given = table.has(age_column)
    when = calendar_time(table, event, options, parts=not given)
    age = np.full(len(table.frame), np.nan)
    if given:
        age = age_ticks(table.number(age_column, 0, OLDEST, optional=True))
    elif when is None:
        names = f'"{event}_date", "{event}_cmc", "{event}_year" or "{age_column}"'
        hint = did_you_mean(event, [*table.frame, *table.unread])
        raise DataError(table.source, [f"there is no column {names}. {hint} Rename it."])
    elif born is None:
        needed = "birth_date, birth_cmc or birth_year"
        cause = f"to turn the time of {event} into her age, the women need {needed}."
        raise DataError(table.source, [cause])
    else:
        undated = np.isnan(born.ticks) & ~np.isnan(when) & (event == "marriage")
        refuse_or_drop(table, undated, "her date of birth", options)
    if when is not None and born is not None:
        dated = when - born.ticks
        age = np.where(np.isnan(dated) | (born.from_parts & ~np.isnan(age)), age, dated)
    if event.startswith("marriage"):
        codings = [f"{event}_{coding}" for coding in ("date", "cmc", "year", "age")]
        drop_unknown_times(table, codings, np.isnan(age), event)
    return age


def drop_unknown_times(table: Table, names: list[str], timeless: np.ndarray, event: str) -> None:
    """An empty time did not happen, but one that is coded as unknown did: she is left out."""
    for name in filter(table.as_read.__contains__, names):
        empty = table.frame[name].isna().to_numpy()
        unknown = timeless & unknown_answers(table, name, table.as_read[name], empty)
        table.faulty |= unknown
        table.drop(unknown, f"the time of {event} is coded as unknown", whole_units=True)
