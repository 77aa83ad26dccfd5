"""Woman-year panels from a table of women and a table of births, or from birth intervals."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import DataError, did_you_mean
from structest.data.births.linking import (
    Input,
    carried_columns,
    check_birth_counts,
    check_birth_times,
    check_marriages,
    find_women,
    no_rounds,
    of_mother,
    open_table,
    refuse_or_drop,
    steps_of,
    unique_women,
)
from structest.data.births.panel import type_tests
from structest.data.births.woman_years import OLDEST, Histories, PanelOptions, build_panel
from structest.data.dates import YEAR, age_ticks, month_ticks, read_dates
from structest.data.limits import MOST_CHILDREN
from structest.data.table import Table

_DEATH_COLUMNS = ("death_date", "death_cmc", "death_age", "death_months")
_WOMENS_COLUMNS = {
    *(f"{e}_{c}" for e in ("birth", "marriage", "interview") for c in ("date", "cmc", "age")),
    "children_born",
}


def panel_from_births(
    women: Input, births: Input, rounds: Input | None = None, **options: Any
) -> pd.DataFrame:
    """A panel that `model.read` takes, with the conversion's sample flow attached.

    `women` has woman, her birth, her first marriage and her last interview; `births` has woman,
    the birth and any death; `rounds` has woman, the interview, and hiv_test, test_seen or beans.
    A time is a column such as marriage_date, marriage_cmc or marriage_age; a birth's age is
    mother_age and a death's is death_age.

    Args:
        women: A table with each woman's identifier, birth, first marriage and last interview.
        births: A table with the mother's identifier, the birth and any death.
        rounds: A table with her identifier, the interview, and hiv_test, test_seen or beans.
        **options: The rules of the conversion, such as `covariates` and `last_years`. The manual's
            page on birth histories describes each.

    Returns:
        A table with a row for each woman and year of age.
    """
    chosen = PanelOptions(**options)
    table = open_table(women, "women")
    table.require("woman")
    ids = unique_women(table, "woman")
    born = _calendar_time(table, "birth", chosen)
    marriage = _age_at(table, "marriage", "marriage_age", born, chosen)
    interviewed = any(table.has(f"interview_{coding}") for coding in ("date", "cmc", "age"))
    end = np.full(len(ids), np.nan)
    if interviewed or rounds is None:
        end = _age_at(table, "interview", "interview_age", born, chosen)
    remarried = table.flag("remarried", optional=True) if table.has("remarried") else None
    birth_year = np.full(len(ids), np.nan) if born is None else born // YEAR
    if table.has("birth_year"):
        given = table.number("birth_year", 1000, 3000, whole=True, optional=True)
        birth_year = np.where(np.isnan(birth_year), given, birth_year)
    table.check()

    used = {*_WOMENS_COLUMNS, *table.typed}
    spare = [name for name in table.frame if name not in used and not name.startswith("(column")]
    traits = carried_columns(table, chosen, spare)
    if not np.isnan(birth_year).all():
        traits.insert(0, "birth_year", pd.array(birth_year, dtype="Int64"))
    exact = _or_unknown(born, ids)
    histories = Histories(
        source=table.source,
        ids=ids,
        born=np.where(np.isnan(exact), (birth_year + 0.5) * YEAR, exact),
        marriage=marriage,
        end=end,
        traits=traits,
        births=pd.DataFrame(),
        rounds=no_rounds(),
        flow=steps_of(table, "women", len(ids)),
    )
    if rounds is not None:
        _add_rounds(histories, open_table(rounds, "rounds"), born, chosen)
    unplaced = histories.dropped["no time of interview"] = np.isnan(histories.end)
    if interviewed:
        refuse_or_drop(table, unplaced, "the time of her interview or birth", chosen)
    table.complain(histories.end > OLDEST * YEAR, f"she is over {OLDEST} at her interview.")
    check_marriages(table, marriage, histories.end)
    table.check()
    _add_births(histories, open_table(births, "births"), born, chosen)
    check_birth_counts(table, "children_born", histories.births["mother"].to_numpy())
    if remarried is not None:
        histories.mark_remarried(remarried == 1, "married more than once", chosen)
    return build_panel(histories, chosen)


def panel_from_intervals(intervals: Input, **options: Any) -> pd.DataFrame:
    """A panel from one row for each interval between her marriage, her births and her exit.

    The columns are woman (or id), parity (0 from marriage), age and optionally year at the start,
    interval (or next.ivl) in years, and event: 1 if a birth ends it. No child dies.

    Args:
        intervals: A file or DataFrame with one row for each interval.
        **options: The rules of the conversion, such as `covariates` and `last_years`. The manual's
            page on birth histories describes each.

    Returns:
        A table with a row for each woman and year of age.
    """
    chosen = PanelOptions(**options)
    table = open_table(intervals, "intervals")
    woman, length = (
        alias if not table.has(name) and table.has(alias) else name
        for name, alias in (("woman", "id"), ("interval", "next.ivl"))
    )
    table.expect(woman, "parity", "age", length, "event")
    ids = table.identifier(woman, "woman")
    parity = table.number("parity", 0, MOST_CHILDREN, whole=True, optional=True)
    age = table.number("age", 0, OLDEST, optional=True)
    year = table.number("year", 1000, 3000, optional=True) if table.has("year") else age * np.nan
    years, event = table.number(length, 0, 60, optional=True), table.flag("event", optional=True)
    repeated = table.frame.duplicated([woman, "parity"]) & ~np.isnan(parity) & ids.notna()
    table.complain(repeated, "this parity has an earlier row. Keep one for each woman and parity.")
    table.check()
    empty = np.isnan(parity + years + event) | (np.isnan(age) & (parity == 0))
    refuse_or_drop(table, empty, f"parity, age, {length} or event", chosen)

    mother, unique = pd.factorize(ids)
    rows = pd.DataFrame({"mother": mother, "parity": parity, "years": years, "event": event})
    rows = rows.sort_values(["mother", "parity"])
    groups = rows.groupby("mother")
    first = groups.head(1).index.to_numpy()
    start = age_ticks(age[first])
    rows["time"] = (start[rows["mother"]] / YEAR + groups["years"].cumsum()).round(9) * YEAR
    end = rows.groupby("mother")["time"].last().to_numpy()
    table.complain((rows["time"] > OLDEST * YEAR).sort_index(), f"her intervals pass age {OLDEST}.")
    time = rows["time"].where(rows["event"] == 1)
    check_birth_times(table, time.sort_index().to_numpy(), end[mother])
    table.check()

    def any_row(marked: Any) -> np.ndarray:
        return np.bincount(rows["mother"], marked, len(unique)) > 0

    birth_year = np.floor(year[first]) - np.floor(age[first])
    traits = _steady_columns(table, chosen).iloc[first].reset_index(drop=True)
    if not np.isnan(birth_year).all():
        traits.insert(0, "birth_year", pd.array(birth_year, dtype="Int64"))
    still_open = (rows["event"] == 0) & (groups.cumcount(ascending=False) > 0)
    histories = Histories(
        source=table.source,
        ids=pd.Series(unique),
        born=(np.floor(year[first]) + 0.5) * YEAR - start,
        marriage=start,
        end=end,
        traits=traits,
        births=rows.loc[time.notna(), ["mother", "time"]].assign(lived=np.nan, dated=True),
        rounds=no_rounds(),
        flow=steps_of(table, "birth intervals", len(unique)),
        dropped={
            "an interval has a missing value": any_row(empty[rows.index]),
            "gaps in parity": any_row(rows["parity"] != groups.cumcount()),
            "an interval that no birth ends is not her last": any_row(still_open),
        },
    )
    return build_panel(histories, chosen)


def _steady_columns(table: Table, options: PanelOptions) -> pd.DataFrame:
    """The listed covariates, or else every other column that never changes for a woman."""
    others = table.frame.drop(columns=table.typed)
    steady = others.groupby(table.frame[table.id_column]).nunique(dropna=False).max() <= 1
    named = [name for name in others if steady[name] and not name.startswith("(column")]
    traits = carried_columns(table, options, named)
    for name in traits:
        table.constant_within_units(name)
    table.check()
    return traits


def _or_unknown(times: np.ndarray | None, rows: Sized) -> np.ndarray:
    return np.full(len(rows), np.nan) if times is None else times


def _calendar_time(table: Table, event: str, options: PanelOptions) -> np.ndarray | None:
    """From the event's date, or its century-month code where the date is empty."""
    times = []
    if table.has(f"{event}_date"):
        times.append(read_dates(table, f"{event}_date", options.date_order))
    if table.has(f"{event}_cmc"):
        times.append(month_ticks(table.number(f"{event}_cmc", -6000, 3000, True, optional=True)))
    return np.where(np.isnan(times[0]), times[-1], times[0]) if times else None


def _age_at(
    table: Table, event: str, age_column: str, born: np.ndarray | None, options: PanelOptions
) -> np.ndarray:
    """Her age in ticks: from the event's date if both it and her birth have one, else as given."""
    when = _calendar_time(table, event, options)
    age = np.full(len(table.frame), np.nan)
    if table.has(age_column):
        age = age_ticks(table.number(age_column, 0, OLDEST, optional=True))
    elif when is None:
        names = f'"{event}_date", "{event}_cmc" or "{age_column}"'
        hint = did_you_mean(event, table.frame)
        raise DataError(table.source, [f"there is no column {names}. {hint} Rename it."])
    elif born is None:
        cause = f"to turn the time of {event} into her age, the women need birth_date or birth_cmc."
        raise DataError(table.source, [cause])
    else:
        undated = np.isnan(born) & ~np.isnan(when) & (event == "marriage")
        refuse_or_drop(table, undated, "her date of birth", options)
    return (
        age if when is None or born is None else np.where(np.isnan(when - born), age, when - born)
    )


def _link(histories: Histories, table: Table) -> np.ndarray:
    table.require("woman")
    if table.frame.empty:
        raise DataError(table.source, ["it has no rows."])
    return find_women(table, table.identifier("woman", "woman"), histories.ids, histories.source)


def _add_births(
    histories: Histories, table: Table, born: np.ndarray | None, options: PanelOptions
) -> None:
    mother = _link(histories, table)
    mother_born = None if born is None else of_mother(born, mother)
    time = _age_at(table, "birth", "mother_age", mother_born, options)
    end = of_mother(histories.end, mother)
    check_birth_times(table, time, end)
    # Completed years cannot tell twins from two close births, nor date a child's birth.
    dated = np.ones(len(time), bool)
    if table.has("mother_age") and not (table.frame["mother_age"] % 1).any():
        dated = time != age_ticks(table.frame["mother_age"].to_numpy())
    child_born = np.where(dated, _or_unknown(mother_born, table.frame) + time, np.nan)
    lived = _years_lived(table, child_born, options)
    table.complain(lived < 0, "the child dies before it is born.")
    table.complain(time // YEAR + lived > end // YEAR + 1, "the child dies after her interview.")
    unknown = refuse_or_drop(table, np.isnan(time), "the time of the birth", options)
    if table.has("alive"):
        alive = table.flag("alive", optional=True)
        table.complain((alive == 1) & (lived >= 0), "the child is alive, but has a time of death.")
        undated = (alive != 1) & np.isnan(lived)
        unknown = unknown | refuse_or_drop(table, undated, "alive or the time of death", options)
    elif not any(map(table.has, _DEATH_COLUMNS)):
        table.note(np.ones(len(time)), "no column of child deaths, so every child counts as alive")
    table.check()
    histories.births = pd.DataFrame(
        {"mother": mother, "time": time, "lived": lived, "dated": dated}
    )
    lacking = np.bincount(mother, unknown, len(histories.ids)) > 0
    histories.dropped["a birth or child death has no time"] = lacking
    histories.flow += steps_of(table, "births")


def _years_lived(table: Table, born: np.ndarray, options: PanelOptions) -> np.ndarray:
    """A child's completed years at death, from the first coding that is filled in."""
    lived = np.full(len(born), np.nan)
    for name, per_year in (("death_age", 1), ("death_months", 12)):
        if table.has(name):
            given = table.number(name, 0, 80 * per_year, optional=True) // per_year
            lived = np.where(np.isnan(given), lived, given)
    died = _calendar_time(table, "death", options)
    if died is not None:
        table.complain(
            ~np.isnan(died) & np.isnan(born) & np.isnan(lived) & ~table.faulty,
            "the death has a date, but the birth has none. Give death_age instead.",
        )
        # A month alone stands for its middle, which may precede a birth later in that month.
        span = np.where((died < born) & (died >= born - YEAR / 12), 0, died - born)
        lived = np.where(np.isnan(span), lived, span // YEAR)
    return lived


def _add_rounds(
    histories: Histories, table: Table, born: np.ndarray | None, options: PanelOptions
) -> None:
    mother = _link(histories, table)
    age_column = "age" if table.has("age") else "interview_age"
    mother_born = None if born is None else of_mother(born, mother)
    time = _age_at(table, "interview", age_column, mother_born, options)
    rounds = pd.DataFrame({"mother": mother, "time": time})
    if table.has("beans"):
        rounds["beans"] = pd.array(table.number("beans", 0, 10, True, optional=True), dtype="Int64")
    if table.has("hiv_test"):
        rounds["hiv_test"] = type_tests(table).astype("str")
        rounds["test_seen"] = table.frame["test_seen"].astype("Int64")
    if rounds.shape[1] == 2:
        table.expect("hiv_test", "beans")
    unknown = refuse_or_drop(table, np.isnan(time), "the time of the interview", options)
    table.check()
    latest = rounds.groupby("mother")["time"].max().reindex(range(len(histories.ids))).to_numpy()
    histories.end = np.where(np.isnan(histories.end), latest, histories.end)
    histories.rounds = rounds
    histories.dropped["a round has no time"] = np.bincount(mother, unknown, len(latest)) > 0
    histories.flow += steps_of(table, "survey rounds")
