"""The dated events in a table of women that bound her years at risk: unions, entry and death."""

import re
from itertools import count

import numpy as np
import pandas as pd

from structest.data.births.times import Born, age_at
from structest.data.births.woman_years import Histories, PanelOptions
from structest.data.dates import YEAR
from structest.data.limits import MOST_CHILDREN
from structest.data.table import Table
from structest.data.text import name_key

_CODINGS = ("date", "cmc", "age", "year")
_LATER_UNION = re.compile(rf"marriage(\d+)_(end_)?({'|'.join(_CODINGS)})")
EXPOSURE_COLUMNS = (
    rf"children_at_entry|(marriage\d+|entry|death)_(end_)?({'|'.join(_CODINGS)}|month|day)"
)


def optional_age(table: Table, event: str, born: Born | None, options: PanelOptions) -> np.ndarray:
    """Her age in ticks at an event, NaN where it did not happen or the table lacks it."""
    if not _has(table, event):
        return np.full(len(table.frame), np.nan)
    age = age_at(table, event, f"{event}_age", born, options)
    table.conflict(age < 0, f"her {event} comes before her birth")
    return age


def _has(table: Table, event: str) -> bool:
    return any(table.has(f"{event}_{coding}") for coding in _CODINGS)


def read_unions(
    table: Table, first: np.ndarray, born: Born | None, options: PanelOptions
) -> np.ndarray | None:
    """Her ages [women, unions, 2] at each start and end, if ends are dated."""
    times = [first, optional_age(table, "marriage_end", born, options)]
    events = ["marriage", "marriage_end"]
    for number in count(2):
        if not _has(table, f"marriage{number}"):
            break
        events += [f"marriage{number}", f"marriage{number}_end"]
        times += [optional_age(table, event, born, options) for event in events[-2:]]
    for name in table.frame:
        if (found := _LATER_UNION.fullmatch(name_key(name))) and int(found[1]) >= number:
            table.require(f"marriage{number}_{found[3]}")
    if not _has(table, "marriage_end") and len(events) == 2:
        return None
    for k in range(1, len(events)):
        event, before = events[k], events[k - 1]
        table.conflict(
            ~np.isnan(times[k]) & np.isnan(times[k - 1]) & ~table.faulty,
            f"{event} has a time, but {before} has none",
        )
        start = k - 1 if k % 2 else k - 2
        # Ages may be whole, so only their years are compared.
        early = times[k] // YEAR < times[start] // YEAR
        reason = "the dates of her unions are out of order"
        table.conflict(early, reason, f"{event} comes before {events[start]}.")
        if start == k - 2:
            table.note(times[k] < times[k - 1], f"{event} precedes {before}; taken as in a union")
    return np.column_stack(times).reshape(len(first), -1, 2)


def end_at_death(histories: Histories, death: np.ndarray) -> None:
    dead = ~np.isnan(death) & ~(histories.end < death)
    histories.end = np.where(dead, death, histories.end)
    histories.noted["died; observed until then"] = dead
    women = np.flatnonzero(~np.isnan(death))
    for time, gone in ((death - YEAR / 2, False), (death + YEAR / 2, True)):
        histories.sightings.append(
            pd.DataFrame({"mother": women, "time": time[women], "dead": gone})
        )


def enter_late(histories: Histories, table: Table, entry: np.ndarray) -> None:
    """Open her window at her entry, with any children that she had then and who are not listed."""
    table.conflict(entry // YEAR > histories.end // YEAR, "her entry comes after she is last seen")
    histories.entry, births = entry, histories.births
    mother, time = births["mother"].to_numpy(), births["time"].to_numpy()
    earlier = time < entry[mother]
    if table.has("children_at_entry"):
        given = table.number("children_at_entry", 0, MOST_CHILDREN, whole=True, optional=True)
        table.complain((given > 0) & np.isnan(entry), "children_at_entry needs her time of entry.")
        # A child who dies in the year of her entry may have been alive at it, or not.
        lived = births["lived"].to_numpy(float)
        listed, surely = (
            np.bincount(mother, earlier & ~(time + years * YEAR <= entry[mother]), len(entry))
            for years in (lived + 1, lived)
        )
        table.conflict(
            given < surely,
            "children_at_entry is fewer than the children listed",
            lambda row: (
                f"children_at_entry is {given[row]:g}, but {surely[row]:g} living children are "
                "listed from before it."
            ),
        )
        histories.unlisted = np.fmax(given - listed, 0).astype(int)
        reason = "children at entry whose births are not listed; taken as aged 4 or more"
        histories.noted[reason] = histories.unlisted > 0
    else:
        given = np.full(len(entry), np.nan)
    unknown = np.isnan(given) & (np.bincount(mother, earlier, len(entry)) == 0)
    reason = "enters married, with no earlier birth and no children_at_entry; taken as childless"
    histories.noted[reason] = unknown & (entry > histories.marriage)
    table.check()
