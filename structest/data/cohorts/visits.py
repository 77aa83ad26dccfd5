"""The visits of a survey's rounds: when each was, how it ended, and what was measured."""

import numpy as np
import pandas as pd

from structest.core.errors import DataError
from structest.data.births.linking import drop_conflicts, of_mother
from structest.data.births.panel import type_beans, type_tests
from structest.data.births.rounds import tests_in_conflict
from structest.data.births.times import calendar_time
from structest.data.births.woman_years import OLDEST, Histories, PanelOptions
from structest.data.cohorts.attrition import OUTCOMES_COLUMN, describe_visits
from structest.data.cohorts.files import YEAR_IN_NAME, Stack
from structest.data.dates import MID_YEAR, YEAR, age_ticks
from structest.data.table import Table
from structest.data.text import map_distinct, word_key

_OUTCOMES = {
    "seen": "interviewed, complete, completed, partly completed, present",
    "away": "absent, temporarily absent, not at home, refused, refusal, hospitalised, hospitalized",
    "moved": "moved away, migrated, out-migrated, outmigrated, emigrated, relocated",
    "dead": "died, deceased",
    "missed": "lost, lost to follow-up, not found, not visited, unknown",
}
OUTCOME_OF = {w: outcome for outcome, ws in _OUTCOMES.items() for w in (outcome, *ws.split(", "))}
_MEASURES = ("beans", "hiv_test", "test_seen")


def read_visits(stack: Stack, options: PanelOptions) -> pd.DataFrame:
    """A row for each of the stack's: round, outcome, date, her stated age, and the measures.

    `dated` marks a date of her own. Another is the middle one of her round, or of its year.
    """
    visits = pd.concat([_read(table, options) for table in stack.tables], ignore_index=True)
    stack.check()
    visits["answered"] = visits.filter(_MEASURES).notna().any(axis=1)
    visits["dated"] = visits["date"].notna()
    present = visits["answered"] | visits["dated"] | visits["age"].notna()
    visits["outcome"] = visits["outcome"].fillna(present.map({True: "seen", False: "missed"}))
    year = map_distinct(visits["round"], lambda x: (YEAR_IN_NAME.findall(x) or [np.nan])[0], float)
    usual = visits.groupby("round")["date"].transform("median").round()
    visits["date"] = visits["date"].fillna(usual).fillna(year * YEAR + MID_YEAR)
    return visits


def _read(table: Table, options: PanelOptions) -> pd.DataFrame:
    table.require("woman")
    if table.frame.empty:
        raise DataError(table.source, ["it has no rows."])
    table.identifier("woman", "woman")
    date, empty = calendar_time(table, "interview", options), table.frame["woman"].astype("str")[:0]
    rows = pd.DataFrame({"round": empty, "outcome": empty}, table.frame.index)
    rows = rows.assign(date=np.nan if date is None else date, age=np.nan)
    for name in list(filter(table.has, ("age", "interview_age")))[:1]:
        rows["age"] = age_ticks(table.number(name, 0, OLDEST, optional=True))
    if table.has("round"):
        rows["round"] = table.written("round")
    if table.has("outcome"):
        words = table.text("outcome")
        rows["outcome"] = map_distinct(words, lambda word: OUTCOME_OF.get(word_key(word)))
        table.complain(
            words.notna() & rows["outcome"].isna() & ~words.duplicated(),
            lambda row: f'outcome is "{words[row]}". Recode it as one of {", ".join(_OUTCOMES)}.',
        )
    if table.has("beans"):
        rows["beans"] = pd.array(type_beans(table), dtype="Int64")
    if table.has("hiv_test"):
        rows["hiv_test"] = type_tests(table).astype("str")
        rows["test_seen"] = table.frame["test_seen"].astype("Int64")
    return rows


def add_visits(
    histories: Histories, stack: Stack, visits: pd.DataFrame, options: PanelOptions
) -> None:
    """`visits` also have `mother`, and her age as `time` where their own row gives it."""
    mother, outcome = visits["mother"].to_numpy(), visits["outcome"]
    born = (visits["date"] - visits["time"]).groupby(mother).transform("median")
    born = born.fillna(pd.Series(of_mother(histories.born, mother)))
    time = visits["time"] = visits["time"].fillna(visits["date"] - born)
    seen, dead = outcome == "seen", outcome == "dead"
    met = (seen | visits["answered"]) & (mother >= 0)
    died = time.where(dead).groupby(mother).transform("min")
    stack.mark(met & (time >= died), Table.conflict, "she answers after she was found dead")
    twice = visits.duplicated(["mother", "round"]) & visits["round"].notna() & (mother >= 0)
    stack.mark(twice, Table.conflict, "she has two rows in one round")
    if "hiv_test" in visits:
        reason = "a negative test follows a positive one in the same year of age"
        stack.mark(tests_in_conflict(visits, time // YEAR) & met, Table.conflict, reason)
    placed = time.notna().groupby(mother).transform("any")
    timeless = time.isna() & (met | (dead & placed))
    if options.on_missing == "error":
        cure = 'Fill it in, add the column round, or set on_missing = "drop" to leave the row out.'
        stack.mark(timeless, Table.complain, f"the time of the interview is empty. {cure}")
    stack.check()
    stack.mark(timeless, Table.leave_out, "survey rounds with no time")
    stack.mark(~met & ~timeless & (mother >= 0), Table.leave_out, "rounds that she missed")
    guessed = met & ~visits["dated"] & visits["age"].isna() & time.notna()
    stack.mark(
        guessed, Table.note, "an interview has no time, and is put in the middle of its round"
    )
    for table, own in stack.split(mother):
        drop_conflicts(histories, table, own)
    histories.flow += stack.steps("survey rounds")

    latest = time[seen].groupby(mother[seen]).max().reindex(range(len(histories.ids))).to_numpy()
    histories.end = np.where(np.isnan(histories.end), latest, histories.end)
    histories.rounds = visits[met & time.notna()].filter(["mother", "time", *_MEASURES])
    # Once she has moved, nobody in her village need know whether she lives.
    moved = time == time.where(outcome == "moved").groupby(mother).transform("min")
    known = ((outcome == "away") | moved) & ~(time >= died) | dead
    sightings = visits.assign(dead=dead)[known & (mother >= 0) & time.notna()]
    histories.sightings.append(sightings[["mother", "time", "dead"]])
    if visits["round"].nunique() > 1:
        histories.traits[OUTCOMES_COLUMN] = describe_visits(visits, len(histories.ids))
