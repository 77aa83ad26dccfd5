"""Spells at risk: what each row says of when its event came, and its parts by baseline piece."""

from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from structest.core.errors import SpecificationError
from structest.core.limits import TypeCount
from structest.data.formula import TYPE, Formula, parse_formula
from structest.data.table import Table
from structest.models.common.formulas import FormulaModel
from structest.models.standard.hazard.sequences import Sequences, link_rows, snapped

CLOCK = "t"
"""In a formula: the period of a discrete model, or the start of the piece of a piecewise one."""

_MOST_SEGMENTS = 20_000_000


class Spells(NamedTuple):
    """A row is watched from `entry`, and has had no event by `clear`.

    An event, if there is one, comes after that and by `until`: exactly then if the two are equal.
    """

    entry: np.ndarray
    clear: np.ndarray
    until: np.ndarray
    event: np.ndarray


class Segments(NamedTuple):
    """The spells cut at the baseline's edges. `marks` [4, segments] bound three stretches of time:
    before entry, survived, and the window that holds the event."""

    spell: np.ndarray
    marks: np.ndarray
    ends_exactly: np.ndarray
    frame: pd.DataFrame


class HazardSettings(FormulaModel):
    """The settings of `Hazard`, and how they turn a table into spells."""

    baseline: Literal["weibull", "exponential", "piecewise", "logit", "cloglog"] = "weibull"
    breaks: tuple[float, ...] = ()
    time: str | None = None
    event: str | None = None
    interval: tuple[str, str] | None = None
    current_status: bool = False
    entry: str | None = None
    unit: str | None = None
    spell: str | None = None
    types: TypeCount = 1

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        reused = [name for name in self._covariates if name in (self.time, *self._outcome_columns)]
        faults = {
            'give `time` (with `event`), or else `interval=("lower", "upper")`.': bool(self.time)
            == bool(self.interval),
            "`interval` says it all: leave out `event` and `current_status`.": self.interval
            and (self.event or self.current_status),
            "`current_status` needs `event`.": self.current_status and not self.event,
            "`spell` needs `unit`.": self.spell and not self.unit,
            '`breaks` and baseline="piecewise" go together.': bool(self.breaks)
            != (self.baseline == "piecewise"),
            "`breaks` must be positive, finite and rising.": not np.isfinite(self.breaks).all()
            or (np.diff((0, *self.breaks)) <= 0).any(),
            f"{', '.join(reused)} is the outcome, not a covariate. In a discrete or piecewise "
            f"model, write {CLOCK} for the passing of time.": reused,
        }
        if found := [message for message, at_fault in faults.items() if at_fault]:
            raise ValueError(" ".join(found))
        return self

    @property
    def _discrete(self) -> bool:
        return self.baseline in ("logit", "cloglog")

    @property
    def _has_clock(self) -> bool:
        return self._discrete or self.baseline == "piecewise"

    @property
    def _terms(self) -> Formula:
        added = [f"C({CLOCK})"] * bool(self.breaks) + [TYPE] * (self.types > 1)
        return parse_formula(" + ".join([self.formula, *added]), types=self.types > 1)

    @property
    def _covariates(self) -> list[str]:
        return [name for name in self._terms.variables if name != CLOCK or not self._has_clock]

    @property
    def _outcome_columns(self) -> list[str]:
        return [name for name in (self.time, self.event, *(self.interval or ())) if name]

    def _type_columns(self, table: Table) -> None:
        optional = [name for name in (self.entry, self.unit, self.spell) if name]
        table.require(*self._outcome_columns, *optional, *self._covariates)
        if self.unit:
            table.identifier(self.unit, "unit")
        if self.spell:
            table.complain(table.text(self.spell).isna(), f"{self.spell} is empty.")
        for name in filter(None, (self.time, self.entry)):
            table.number(name, low=0, whole=self._discrete)
        if self.interval:
            self._type_interval(table, *self.interval)
        if self.event:
            table.flag(self.event)
        self._type_covariates(table, self._covariates)
        entry, clear, until, event = self._spells(table.frame)
        table.complain(until < clear, "the interval's upper end is below its lower end.")
        early = (clear < entry) | (event & (until <= entry))
        table.complain(
            early,
            lambda row: (
                f"observation starts at {entry[row]:g}, but the row "
                + ("allows an event by then." if event[row] else f"ends at {clear[row]:g}.")
                + " An event must come later; discrete periods count from 1."
            ),
        )
        table.note(~event & (clear == entry), "no time at risk")

    def _type_interval(self, table: Table, lower: str, upper: str) -> None:
        """An open lower end is the start of observation, as in Stata and R."""
        for name, endless in ((lower, r"-inf(inity)?"), (upper, r"\+?inf(inity)?")):
            is_open = table.text(name).str.fullmatch(endless, case=False, na=False)
            table.frame[name] = table.frame[name].mask(is_open)
        bounded = ~np.isnan(table.number(upper, low=0, whole=self._discrete, optional=True))
        unknown = np.isnan(table.number(lower, low=0, whole=self._discrete, optional=True))
        entry = table.frame[self.entry] if self.entry else 0.0
        table.frame[lower] = table.frame[lower].mask(unknown & bounded, entry)
        table.note(
            unknown & bounded, f"{lower} is empty, so the event came at some time by {upper}"
        )
        if table.on_missing == "drop":
            table.drop(unknown & ~bounded, f"{lower} is missing")
        else:
            table.complain(unknown & ~bounded & ~table.faulty, f"{lower} and {upper} are empty.")

    def _spells(self, frame: pd.DataFrame) -> Spells:
        entry = frame[self.entry].to_numpy(float) if self.entry else np.zeros(len(frame))
        if self.interval:
            clear, upper = (frame[name].to_numpy(float) for name in self.interval)
            event = ~np.isnan(upper)
            until = np.where(event, upper, clear)
        else:
            until = clear = frame[self.time].to_numpy(float)
            event = frame[self.event].to_numpy() == 1 if self.event else np.ones(len(frame), bool)
            if self.current_status:
                clear = np.where(event, np.minimum(entry, until), clear)
        if self._discrete:
            return Spells(entry, clear - (event & (clear == until)), until, event)
        # Times found by subtracting dates lie a rounding error to either side of where they belong.
        for mark in self.breaks:
            moved = [snapped(times, mark) for times in (entry, clear, until)]
            entry, clear, until = np.where(
                event & (moved[2] <= moved[0]), [entry, clear, until], moved
            )
        clear = np.where(clear < entry, snapped(clear, entry), clear)
        until = np.where(until < clear, snapped(until, clear), until)
        return Spells(entry, clear, until, event)

    def _edges(self, last: float) -> np.ndarray:
        """The times at which the index may change, from 0 to `last` or beyond."""
        if not self._discrete:
            return np.array([0.0, *self.breaks, np.inf])
        self._check_size(last)
        return np.arange(np.ceil(last) + 2)

    def _check_size(self, segments: float) -> None:
        if segments > _MOST_SEGMENTS:
            raise SpecificationError(
                f"These times make over {_MOST_SEGMENTS:,} periods at risk. Count time in a larger "
                'unit, or use baseline="piecewise".'
            )

    def _with_clock(self, rows: pd.DataFrame, edges: np.ndarray, piece: np.ndarray) -> pd.DataFrame:
        """The covariates of each row during its piece."""
        rows = rows[self._covariates].reset_index(drop=True)
        return rows.assign(**{CLOCK: edges[piece + self._discrete]}) if self._has_clock else rows

    def _groups(self, frame: pd.DataFrame, unit: str | None) -> np.ndarray:
        """The number of each row's unit, or of its spell if those are named."""
        keys = [name for name in (unit, self.spell) if name]
        if not keys:
            return np.arange(len(frame))
        return frame.groupby(keys, sort=False, observed=True, dropna=False).ngroup().to_numpy()

    def _sequences(self, frame: pd.DataFrame, unit: str | None) -> Sequences:
        entry, _, until, event = self._spells(frame)
        return link_rows(self._groups(frame, unit), entry, until, event)

    def _segments(self, frame: pd.DataFrame, since: np.ndarray | None = None) -> Segments:
        """With `since`, the time before entry is kept, since it sifts the types."""
        entry, clear, until, event = self._spells(frame)
        start = entry if since is None else since
        edges = self._edges(until.max())
        first = np.searchsorted(edges, start, side="right") - 1
        counts = np.where(until > start, np.searchsorted(edges, until) - first, 0)
        self._check_size(counts.sum())
        spell = np.repeat(np.arange(len(frame)), counts)
        piece = first[spell] + np.arange(len(spell)) - (np.cumsum(counts) - counts)[spell]
        low, high = edges[piece], edges[piece + 1]
        return Segments(
            spell,
            np.clip(np.stack([start, entry, clear, until])[:, spell], low, high),
            (event & (clear == until))[spell] & (until[spell] <= high),
            self._with_clock(frame[self._covariates].iloc[spell], edges, piece),
        )
