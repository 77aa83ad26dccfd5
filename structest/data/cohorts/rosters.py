"""Children whom several rounds report: which reports are one child's, and what stands."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from structest.data.births.histories import unknown_deaths, years_lived
from structest.data.births.linking import assume_death_ages, check_birth_times, refuse_or_drop
from structest.data.births.times import calendar_time
from structest.data.births.woman_years import OLDEST, Histories, PanelOptions
from structest.data.cohorts.files import Stack
from structest.data.cohorts.reports import settle
from structest.data.dates import YEAR, age_ticks, is_year_alone
from structest.data.table import Table
from structest.data.text import map_distinct, word_key

# What each mismatch between two reports counts for, beside the years between their dates.
_OTHER_PLACE, _OTHER_SEX_OR_FATE, _OMITTED, _NOT_ASKED_AGAIN = 1.5, 2.5, 2.5, 0.5


def read_reports(
    table: Table, asked: np.ndarray, born: np.ndarray, coarse: np.ndarray, options: PanelOptions
) -> pd.DataFrame:
    """Each row's report, as her age in ticks at the birth (`time`) and at the report (`asked`).

    The arguments are by row: the date of the report, her own birth, and whether only an age or a
    year gives that.
    """
    date = calendar_time(table, "birth", options)
    if date is None and not table.has("mother_age") and not table.has("child_age"):
        table.require("child_age")
    date = np.full(len(asked), np.nan) if date is None else date
    exact = ~np.isnan(date) & ~is_year_alone(date)
    if table.has("child_age"):
        implied = asked - (table.number("child_age", 0, OLDEST, optional=True) // 1 + 0.5) * YEAR
        date = np.where(exact | np.isnan(implied), date, implied)
    # A mother of 30 with a child of 4 bore it at 26, which stands for the middle of that year.
    time = date - born + (coarse & ~exact) * YEAR / 2
    if table.has("mother_age"):
        given = age_ticks(table.number("mother_age", 0, OLDEST, optional=True))
        time = np.where(np.isnan(time), given, time)
    lived = years_lived(table, date, options)
    table.conflict(lived < 0, "the child dies before it is born")
    later = options.replace(on_missing="drop", unknown_death_age=None)  # another round may know
    lived, unknown = unknown_deaths(table, lived, later)
    unsure = unknown & (table.frame["alive"].isna().to_numpy() if table.has("alive") else False)
    reports = pd.DataFrame({"time": time, "asked": asked - born, "lived": lived, "dated": exact})
    reports["dead"] = np.where(unsure, np.nan, unknown | ~np.isnan(lived))
    for name in ("child", "birth_order", "sex"):
        reports[name] = map_distinct(table.text(name), word_key) if table.has(name) else None
    return reports


def match_children(reports: pd.DataFrame) -> np.ndarray:
    """A number for each report's child. The reports are in order of mother and round.

    Without an identifier, each roster is paired with the children known so far at the least cost.
    """
    rosters = reports.groupby(["mother", "asked"], dropna=False)
    if reports["child"].notna().all():
        return reports.groupby(["mother", "child"]).ngroup().to_numpy()
    place = pd.factorize(reports["birth_order"].fillna((rosters.cumcount() + 1).astype(str)))[0]
    time, asked, dead = (reports[name].to_numpy() for name in ("time", "asked", "dead"))
    mother, sex = reports["mother"].to_numpy(), pd.factorize(reports["sex"])[0]
    # The rosters as a whole show whether they keep their order, and whether they repeat births.
    drift = reports["time"].groupby([mother, place]).diff().abs().dropna()
    other_place = _OTHER_PLACE * ((drift < 2 * YEAR).mean() > 0.8)
    first = reports["asked"].groupby(mother).transform("min").to_numpy()
    repeated = np.sum((asked > first) & (time < first - YEAR / 2))
    omitted = _OMITTED if repeated >= 0.2 * np.sum(asked > first) else _NOT_ASKED_AGAIN
    child, known = np.arange(len(reports)), np.zeros(0, int)  # each child's latest report
    for rows in rosters.indices.values():
        known = known[mother[known] == mother[rows[0]]]
        if len(known):
            new = rows[:, None]
            cost = np.nan_to_num(np.abs(time[new] - time[known]) / YEAR, nan=1.0)
            cost += other_place * (place[new] != place[known])
            cost += _OTHER_SEX_OR_FATE * (
                (sex[new] != sex[known]) & (sex[new] >= 0) & (sex[known] >= 0)
            )
            cost += _OTHER_SEX_OR_FATE * (dead[new] < dead[known])
            cost -= omitted + _OMITTED * ~(time[new] > asked[known].max() - YEAR)
            now, then = linear_sum_assignment(np.minimum(cost, 0))
            same = cost[now, then] < 0
            child[rows[now[same]]] = child[known[then[same]]]
            known = np.delete(known, then[same])
        known = np.append(known, rows)
    return child


def settle_children(
    histories: Histories, stack: Stack, reports: pd.DataFrame, options: PanelOptions
) -> pd.DataFrame:
    """A row for each child, from reports in order of round, indexed by their row in the stack."""
    of, rows = reports["child"], sum(len(table.frame) for table in stack.tables)
    groups, dead = reports.groupby(of), reports["dead"]

    def by_row(values: pd.Series, empty: float = 0.0) -> np.ndarray:
        return values.astype(float).reindex(range(rows), fill_value=empty).to_numpy()

    def at_first_report(values: pd.Series, empty: float = 0.0) -> np.ndarray:
        return by_row(of[~of.duplicated()].map(values), empty)

    twice = reports.duplicated(["child", "asked"])
    stack.mark(by_row(twice), Table.conflict, "a child is listed twice in one round")
    revived = (dead == 0) & (dead.groupby(of).cummax() == 1)
    stack.mark(by_row(revived), Table.conflict, "a child is alive after it was reported dead")
    births = groups.agg(mother=("mother", "first"), dated=("dated", "any"), count=("time", "count"))
    end = pd.Series(histories.end[births["mother"]], births.index)
    time = settle(reports["time"], of)
    time = births["time"] = time.mask(time.between(end, end + YEAR), end)
    lived, died = settle(reports["lived"], of), dead.groupby(of).max()
    alive_at, dead_at = reports["asked"].where(dead == 0), reports["asked"].where(dead == 1)
    between = (alive_at.groupby(of).max() + dead_at.groupby(of).min()) / 2
    reason = "a child died between two rounds at an unknown age; put halfway between them"
    stack.mark(at_first_report(lived.isna() & between.notna()), Table.note, reason)
    lived = lived.fillna(((between - time) // YEAR).clip(lower=0))
    undated = (died == 1) & lived.isna()
    births["lived"] = lived.mask(undated, options.unknown_death_age)
    lacking = time.isna() | died.isna() | (undated & births["lived"].isna())
    by_table = (
        stack.split(at_first_report(*each))
        for each in ((time, np.nan), (end, np.nan), (undated,), (lacking,))
    )
    for (table, own), (_, until), (_, assumed), (_, empty) in zip(*by_table, strict=True):
        check_birth_times(table, own, until)
        assume_death_ages(table, own, assumed > 0, options)
        refuse_or_drop(table, empty > 0, "in every round, the child's birth or death", options)
    stack.check()
    women = np.arange(len(histories.ids))
    reason = "a birth or child death has no time"
    histories.dropped[reason] = np.isin(women, births["mother"][lacking])
    reason = "a child is missing from her last roster; its last report stands"
    stack.mark(at_first_report(groups["asked"].max() < end - YEAR / 2), Table.note, reason)
    # Twins slip together. One round cannot tell them from two births of which one has slipped.
    same = births.assign(mean=groups["time"].mean(), first=groups["time"].first())
    births["twin"] = same.duplicated(["mother", "count", "mean", "first"]) & (births["count"] > 1)
    return births
