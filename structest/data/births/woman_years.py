"""Birth histories to woman-years, with a count of what became of every woman, birth and death."""

from dataclasses import dataclass, field
from datetime import date
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from structest.core.dataset import FlowStep
from structest.core.errors import DataError
from structest.core.settings import Settings
from structest.data.births.panel import ENDED, IN_UNION, SINGLE, YOUNG_COLUMNS
from structest.data.births.rounds import merge_rounds
from structest.data.dates import MONTH, YEAR, Calendar, DateNumbers, DateOrder, months_to_gregorian
from structest.data.limits import check_size
from structest.data.record import with_record

PANEL_COLUMNS = ("woman", "age", "pregnant", "children", *YOUNG_COLUMNS, "marriage_age")
OLDEST = 110
SPAN = 256
"""A woman-year's key is her position times this, plus her age."""


class PanelOptions(Settings):
    """The keywords of the conversions, and the keys of a specification's [panel] section."""

    first_age: int = Field(default=13, ge=8)
    last_choice_age: int = Field(default=44, le=59)
    last_age: int = Field(default=60, le=OLDEST)
    window: tuple[int, int] | None = None
    last_years: int | None = Field(default=None, ge=1)
    remarried: Literal["unscored", "keep", "drop"] = "unscored"
    premarital: bool = False
    union_ends: bool = False
    covariates: tuple[str, ...] | None = None
    on_missing: Literal["error", "drop"] = "error"
    on_conflict: Literal["error", "drop"] = "error"
    weights: str | None = None
    cluster: str | None = None
    strata: str | tuple[str, ...] | None = None
    calendar: Calendar | None = None
    date_order: DateOrder | None = None
    date_numbers: DateNumbers | None = None
    earliest_year: int | None = Field(default=None, ge=1000, le=2900)
    unknown_death_age: int | None = Field(default=None, ge=0, le=80)

    @model_validator(mode="after")
    def _spans_run_forward(self) -> Self:
        if not self.first_age <= self.last_choice_age <= self.last_age:
            raise ValueError("the ages must rise from first_age to last_choice_age to last_age.")
        if self.window and self.window[0] > self.window[1]:
            raise ValueError("window is [first calendar year, last calendar year].")
        return self


@dataclass
class Histories:
    """Women, in the same order throughout. Times are her age in ticks; `born` is a date in ticks.

    `births` has the columns mother (her position), time, lived (the child's completed years at
    death, NaN if alive) and dated (whether the time is exact enough to tell twins). `rounds` has
    mother, time, and what was measured. `dropped` and `noted` map a reason to the women it marks.
    `unions` [women, unions, 2] has the start and end of each, if ends are dated. `entry` is when
    she came under observation, and `unlisted` her children then who are not among the `births`.
    `undated_end` marks those whose first union ended at an unknown time, `design` names the traits
    that are weights, clusters and strata, and `gregorian` says that `born` is converted already.
    `sightings` are tables of mother, time and dead: what is known of her life outside interviews.
    """

    source: str
    ids: pd.Series
    born: np.ndarray
    marriage: np.ndarray
    end: np.ndarray
    traits: pd.DataFrame
    births: pd.DataFrame
    rounds: pd.DataFrame
    flow: list[FlowStep]
    dropped: dict[str, np.ndarray] = field(default_factory=dict)
    noted: dict[str, np.ndarray] = field(default_factory=dict)
    unions: np.ndarray | None = None
    entry: np.ndarray | float = np.nan
    unlisted: np.ndarray | int = 0
    undated_end: np.ndarray | bool = False
    design: dict[str, str] = field(default_factory=dict)
    gregorian: bool = False
    sightings: list[pd.DataFrame] = field(default_factory=list)

    def union_at(self, mother: np.ndarray, age: np.ndarray) -> np.ndarray:
        """Her status in a year of age. A union holds from the year that it starts, at the least."""
        if self.unions is None:
            return np.where(self.marriage[mother] // YEAR <= age, IN_UNION, SINGLE)
        start, end = (self.unions // YEAR)[mother].T
        holds = (start == age) | ((start < age) & ~(end <= age))
        return np.select([holds.any(axis=0), start[0] < age], [IN_UNION, ENDED], SINGLE)

    def mark_remarried(self, women: np.ndarray, reason: str, options: PanelOptions) -> None:
        if options.remarried == "drop":
            self.dropped[reason] = women
        elif options.remarried == "keep":
            self.noted[f"{reason}; taken as married throughout"] = women
        else:
            self.undated_end = self.undated_end | women


def build_panel(histories: Histories, options: PanelOptions) -> pd.DataFrame:
    """A row for each year whose choice is observed in full, and for each survey round."""
    if options.union_ends and histories.unions is None:
        cause = "union_ends needs dated ends of unions, such as the women's marriage_end_date."
        raise DataError(histories.source, [cause])
    _settle_calendar(histories, options)
    if options.premarital and is_ever_married(histories):
        cause = (
            "even its young women have all married, so premarital would find none who is single."
        )
        raise DataError(histories.source, [f"{cause} Leave it off for ever-married samples."])
    flow = list(histories.flow)
    kept = np.ones(len(histories.ids), bool)
    for reason, marked in _reasons_to_drop(histories, options).items():
        _count_women(flow, "dropped", reason, marked & kept)
        kept &= ~marked
    opens, closes = window_ages(histories, options)
    first, last = _choice_ages(histories, options, kept, (opens, closes), flow)
    years = np.maximum(last - first + 1, 0)
    check_size(
        f"The panel from {histories.source}", int(years.sum()), histories.traits.shape[1] + 9
    )
    starts = np.arange(len(kept)) * SPAN + first
    choices = np.repeat(starts - (np.cumsum(years) - years), years) + np.arange(years.sum())
    apart = choices[histories.union_at(*np.divmod(choices, SPAN)) == ENDED]
    apart = apart[:0] if options.union_ends else apart
    _count(flow, "dropped", "years after a marriage_end; union_ends keeps them", len(apart))
    choices = np.setdiff1d(choices, apart, assume_unique=True)
    rounds = _rounds_by_year(
        histories.rounds, options, kept, choices // SPAN, (opens, closes), flow
    )
    keys = np.union1d(choices, rounds.index).astype(int)
    mother, age = np.divmod(keys, SPAN)
    present = np.bincount(mother, minlength=len(kept)) > 0
    absent, undated = kept & ~present, histories.undated_end
    _count_women(flow, "dropped", "her first union ended at an unknown time", absent & undated)
    reason = "no year of choice is observed in full"
    _count_women(flow, "dropped", reason, absent & np.logical_not(undated))
    if not len(keys):
        causes = "".join(f" Dropped: {step.reason}." for step in flow if step.kind == "dropped")
        raise DataError(histories.source, [f"it gives no woman-years.{causes}"])
    for reason, marked in histories.noted.items():
        _count_women(flow, "noted", reason, marked & present)
    for name, values in histories.traits.items():
        _count_women(flow, "noted", f"{name} is missing; left empty", values.isna() & present)

    births = histories.births[present[histories.births["mother"]]].sort_values(["mother", "time"])
    left_out = histories.births[~present[histories.births["mother"]]]
    births = births.assign(key=births["mother"] * SPAN + _years(births["time"]))
    _count(flow, "dropped", "births to the women dropped", len(left_out))
    _account_for_births(births, histories, first, last, apart, options, flow)
    _count(flow, "dropped", "child deaths of the women dropped", left_out["lived"].count())
    _account_for_deaths(births, keys, flow)
    flow.append(FlowStep("used", "the woman-years of the panel", len(keys), int(present.sum())))

    pregnant = pd.Series(np.isin(keys + 1, births["key"]), dtype="Int64")
    columns = {
        "woman": histories.ids.take(mother).array,
        "age": age,
        "pregnant": pregnant.where(np.isin(keys, choices)),
        **living_children(births, keys),
        **rounds.reindex(keys).reset_index(drop=True),
        "marriage_age": _years(histories.marriage[mother]),
    }
    columns["children"] += np.broadcast_to(histories.unlisted, len(kept))[mother]
    if options.premarital:
        never = ~(histories.marriage[mother] // YEAR <= options.last_age)
        columns["marriage_age"] = pd.Series(columns["marriage_age"], dtype="Int64").mask(never)
    if options.premarital or options.union_ends:
        columns["union"] = np.maximum(histories.union_at(mother, age), int(not options.premarital))
    columns |= _survival(histories, mother, age, closes)
    traits = histories.traits.take(mother).reset_index(drop=True)
    return with_record(pd.concat([pd.DataFrame(columns), traits], axis=1), flow, histories.design)


def is_ever_married(histories: Histories) -> bool:
    """Whether the sample has no single woman, though it has enough young ones to expect some."""
    young = histories.end < 25 * YEAR
    return bool(young.sum() >= 50 and not np.isnan(histories.marriage).any())


def _settle_calendar(histories: Histories, options: PanelOptions) -> None:
    """Move her birth to the Gregorian calendar, and refuse interviews that are still to come."""
    dated = ~np.isnan(histories.born + histories.end)
    if options.calendar == "gregorian" or not dated.any():
        return
    if options.calendar and not histories.gregorian:
        interview = np.nanmedian(histories.born + histories.end) / MONTH - 1900 * 12
        months = months_to_gregorian(options.calendar, float(interview))
        histories.born = histories.born + months * MONTH
        histories.traits["birth_year"] = pd.array(histories.born // YEAR, dtype="Int64")
        reason = f"dates are moved by {months} months from the {options.calendar.title()} calendar"
        histories.noted[reason] = dated
    year = (histories.born + histories.end) // YEAR
    # Whole years and ages can put an interview in the next year.
    future = histories.dropped["her interview lies in the future"] = year > date.today().year + 1
    systematic = 2 * future.sum() > dated.sum()
    if systematic or (future.any() and options.on_conflict == "error"):
        first, cure = future.argmax(), 'Correct it, or set on_conflict = "drop".'
        if systematic:
            cure = 'Set calendar, such as "nepali", or "gregorian" if the dates are meant.'
        cause = f"woman {histories.ids.iloc[first]}: her interview in {year[first]:.0f} is to come."
        raise DataError(histories.source, [f"{cause} {cure}"])


def _years(ticks: np.ndarray | pd.Series) -> np.ndarray:
    return (np.nan_to_num(ticks) // YEAR).astype(int)


def _count(flow: list[FlowStep], kind: Literal["dropped", "noted"], reason: str, rows: int) -> None:
    if rows:
        flow.append(FlowStep(kind, reason, int(rows)))


def _count_women(
    flow: list[FlowStep], kind: Literal["dropped", "noted"], reason: str, women: np.ndarray
) -> None:
    if count := int(np.sum(women)):
        flow.append(FlowStep(kind, reason, count, count))


def _reasons_to_drop(histories: Histories, options: PanelOptions) -> dict[str, np.ndarray]:
    reasons = dict(histories.dropped)
    if not options.premarital:
        reasons["never married, or no time of marriage"] = np.isnan(histories.marriage)
        reasons[f"married after {options.last_age}"] = _years(histories.marriage) > options.last_age
    if options.window:
        reasons["no date of birth to place her in the window"] = np.isnan(histories.born)
    return reasons


def window_ages(histories: Histories, options: PanelOptions) -> tuple[np.ndarray, np.ndarray]:
    """Her age when the window opens and when it closes."""
    opens, closes = np.zeros(len(histories.ids)), np.full(len(histories.ids), np.inf)
    if options.window:
        opens = options.window[0] * YEAR - histories.born
        closes = (options.window[1] + 1) * YEAR - histories.born
    if options.last_years:
        opens = np.maximum(opens, np.minimum(histories.end, closes) - options.last_years * YEAR)
    return np.fmax(opens, histories.entry), closes


def _choice_ages(
    histories: Histories,
    options: PanelOptions,
    kept: np.ndarray,
    window: tuple[np.ndarray, np.ndarray],
    flow: list[FlowStep],
) -> tuple[np.ndarray, np.ndarray]:
    """Her first and last age of choice. The whole next year of age must have been observed."""
    married = np.maximum(_years(histories.marriage), options.first_age)
    if options.premarital:
        married = np.full_like(married, options.first_age)
    reached = np.minimum(_years(histories.end), options.last_choice_age)
    observed = np.minimum(_years(histories.end) - 2, reached)
    first = np.maximum(married, -_years(-window[0]) - 1)
    last = np.minimum(observed, _years(np.minimum(window[1], histories.end)) - 2)
    lived, whole, inside = (
        np.maximum(to - start + 1, 0)[kept].sum()
        for start, to in ((married, reached), (married, observed), (first, last))
    )
    _count(flow, "dropped", "censored years: the next year is not observed in full", lived - whole)
    late = "" if np.isnan(histories.entry).all() else ", or before her entry"
    _count(flow, "dropped", f"years outside the window{late}", whole - inside)
    # Of a woman whose union ended at an unknown time, only the years up to its start are known.
    known = _years(histories.marriage) if options.premarital else first - 1
    last = np.where(histories.undated_end, np.minimum(last, known), last)
    reason = 'years of a first union with an undated end; remarried = "keep" scores them'
    _count(flow, "dropped", reason, inside - np.maximum(last - first + 1, 0)[kept].sum())
    return first, np.where(kept, last, first - 1)


def _rounds_by_year(
    rounds: pd.DataFrame,
    options: PanelOptions,
    kept: np.ndarray,
    choosers: np.ndarray,
    window: tuple[np.ndarray, np.ndarray],
    flow: list[FlowStep],
) -> pd.DataFrame:
    """The rounds in her window, and any earlier ones in which she saw a test's result."""
    rounds = rounds.sort_values("time", kind="stable")
    mother, time = rounds["mother"].to_numpy(int), rounds["time"].to_numpy(float)
    age, usable = _years(time), np.ones(len(rounds), bool)
    early, after = time < window[0][mother], time >= window[1][mother]
    known = (
        early & (rounds["test_seen"].fillna(0) == 1).to_numpy(bool)
        if "hiv_test" in rounds
        else early & False
    )
    known &= np.isin(mother, np.append(choosers, mother[~early & ~after]))
    for reason, marked in {
        "of the women dropped": ~kept[mother],
        "outside the window": (early & ~known) | after,
        "outside the model's ages": (age < options.first_age) | (age > options.last_age),
    }.items():
        _count(flow, "dropped", f"survey rounds {reason}", np.sum(marked & usable))
        usable &= ~marked
    if np.any(known := known & usable):
        reason = "survey rounds before the window; she knows the result, and nothing is scored"
        _count(flow, "noted", reason, known.sum())
        rounds["test_scored"] = pd.Series(~known, rounds.index, "Int64").mask(
            rounds["hiv_test"].isna()
        )
        if "beans" in rounds:
            rounds["beans"] = rounds["beans"].mask(known)
    measured = rounds.drop(columns=["mother", "time"])[usable]
    by_year, late = merge_rounds(measured, (mother * SPAN + age)[usable])
    reason = "survey rounds followed by another in the same year of age; merged into one"
    _count(flow, "noted", reason, len(measured) - len(by_year))
    _count(flow, "dropped", "beliefs stated after she saw a test in the same year of age", late)
    return by_year


def _survival(
    histories: Histories, mother: np.ndarray, age: np.ndarray, closes: np.ndarray
) -> dict[str, pd.Series]:
    """For a survey that tests and records deaths: when she was last alive, and when found dead."""
    if not histories.sightings or "hiv_test" not in histories.rounds:
        return {}
    ends = pd.DataFrame({"mother": np.arange(len(closes)), "time": histories.end, "dead": False})
    seen = pd.concat([*histories.sightings, ends], ignore_index=True)
    seen = seen[seen["time"] < closes[seen["mother"]]]
    if not seen["dead"].any():
        return {}
    years = seen["time"] // YEAR
    alive = years.mask(seen["dead"]).groupby(seen["mother"]).max().reindex(mother).to_numpy()
    alive = np.fmax(alive, pd.Series(age).groupby(mother).transform("max"))
    dead = years.where(seen["dead"]).groupby(seen["mother"]).min().reindex(mother).to_numpy()
    ages = {"last_alive_age": alive, "dead_by_age": np.maximum(dead, alive + 1)}
    return {name: each.astype("Int64") for name, each in ages.items()}


def _leaving_keys(births: pd.DataFrame) -> np.ndarray:
    """The first row without each child: one who dies aged j is there in j + 1 rows."""
    beyond = (births["mother"] + 1) * SPAN - 1
    return np.fmin(births["key"] + births["lived"] + 1, beyond).to_numpy(int)


def living_children(births: pd.DataFrame, keys: np.ndarray) -> dict[str, np.ndarray]:
    born, gone = births["key"].to_numpy(), _leaving_keys(births)
    living = np.searchsorted(born, keys, "right") - np.searchsorted(np.sort(gone), keys, "right")
    return {"children": living} | {
        name: np.isin(keys - age, born[born + age < gone]).astype(int)
        for age, name in enumerate(YOUNG_COLUMNS)
    }


def _account_for_births(
    births: pd.DataFrame,
    histories: Histories,
    first: np.ndarray,
    last: np.ndarray,
    apart: np.ndarray,
    options: PanelOptions,
    flow: list[FlowStep],
) -> None:
    """Each birth is counted once, under the first reason that fits."""
    mother, chosen_at = births["mother"].to_numpy(), _years(births["time"]) - 1
    marriage, repeats = histories.marriage, births["key"].duplicated()
    undated = np.broadcast_to(histories.undated_end, len(marriage))[mother]
    open_ = np.ones(len(births), bool)
    for reason, marked in {
        "before marriage; counted among her children": (births["time"] < marriage[mother])
        & (not options.premarital),
        "chosen before her first row; counted among her children": chosen_at < first[mother],
        f"chosen after {options.last_choice_age}": chosen_at > options.last_choice_age,
        "in a first union with an undated end, or later": (chosen_at > last[mother]) & undated,
        "in censored years or after the window": chosen_at > last[mother],
        "after a union's end; counted among her children": np.isin(births["key"] - 1, apart),
        "of a second twin; one pregnancy": repeats & births["dated"] & (births["time"].diff() < 3),
        "after another in the same year of age; one pregnancy": repeats,
        "scored as pregnancies": open_,
    }.items():
        _count(flow, "noted", f"births {reason}", np.sum(np.asarray(marked) & open_))
        open_ = open_ & ~np.asarray(marked)
    gap = births["time"].diff().where(births["dated"] & (births["mother"].diff() == 0))
    reason = "a birth comes under six months after another, but not with it; check the dates"
    _count(flow, "noted", reason, np.sum((gap >= 3) & (gap < 6 * MONTH)))


def _account_for_deaths(births: pd.DataFrame, keys: np.ndarray, flow: list[FlowStep]) -> None:
    dead = births[births["lived"].notna()]
    start, gone = dead["mother"].to_numpy() * SPAN, _leaving_keys(dead)
    early = gone <= keys[np.searchsorted(keys, start)]
    late = gone > keys[np.searchsorted(keys, start + SPAN) - 1]
    _count(flow, "noted", "child deaths before her first row", early.sum())
    _count(flow, "noted", "child deaths between her rows", np.sum(~early & ~late))
    _count(flow, "noted", "child deaths after her last row", late.sum())
