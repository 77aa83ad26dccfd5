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
        optional = [name for name in (self.entry, self.unit) if name]
        table.require(*self._outcome_columns, *optional, *self._covariates)
        if self.unit:
            table.identifier(self.unit, "unit")
        for name in filter(None, (self.time, self.entry, self.interval and self.interval[0])):
            table.number(name, low=0, whole=self._discrete)
        if self.interval:
            upper = self.interval[1]
            endless = table.text(upper).str.lower() == "inf"
            table.frame[upper] = table.frame[upper].mask(endless)
            table.number(upper, low=0, whole=self._discrete, optional=True)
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
            clear = clear - (event & (clear == until))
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

    def _segments(self, frame: pd.DataFrame) -> Segments:
        entry, clear, until, event = spells = self._spells(frame)
        # Types are sifted by the time that passed before anyone looked.
        start = entry * self._continues(frame, spells) if self.types > 1 else entry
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

    def _continues(self, frame: pd.DataFrame, spells: Spells) -> np.ndarray:
        """Whether each row takes up where another of its unit left off, with no event."""
        if not self.unit:
            return np.zeros(len(frame), dtype=bool)
        ids, paused = frame[self.unit].to_numpy(), ~spells.event & (spells.clear > spells.entry)
        pauses = pd.MultiIndex.from_arrays([ids[paused], spells.clear[paused]])
        return pd.MultiIndex.from_arrays([ids, spells.entry]).isin(pauses)
