"""A table on its way in: typed one column at a time, with every fault kept for one error."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep, Units
from structest.core.errors import DataError, did_you_mean

_MOST_KEPT = 1000
_FLAGS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}

Mask = np.ndarray | pd.Series


class Table:
    """Rows as read. Each typing method replaces its column with checked values, and returns it.

    Call `require` first, then type the columns, then `units`, which raises one DataError for all
    faults. Column names match in any letter case.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        source: str,
        lines: np.ndarray,
        on_missing: Literal["error", "drop"] = "error",
        on_conflict: Literal["error", "drop"] = "error",
    ) -> None:
        self.frame, self.source, self.lines = frame.reset_index(drop=True), source, lines
        self.on_missing, self.on_conflict = on_missing, on_conflict
        self.noun, self.id_column = "row", ""
        self.flow = [FlowStep("read", source, len(frame))]
        self._problems: list[tuple[int, str]] = []
        self._problem_count = 0
        self._doomed: list[tuple[str, np.ndarray]] = []

    def has(self, name: str) -> bool:
        """Whether the column exists; it takes this spelling if it does."""
        if name not in self.frame:
            alike = [column for column in self.frame if str(column).lower() == name.lower()]
            self.frame = self.frame.rename(columns=dict.fromkeys(alike[:1], name))
        return name in self.frame

    def require(self, *names: str) -> None:
        """Refuse the table at once if it lacks any of these columns."""
        missing = [name for name in dict.fromkeys(names) if not self.has(name)]
        spare = [column for column in self.frame if column not in names]
        if missing:
            hints = {name: f" {did_you_mean(name, spare)}" if spare else "" for name in missing}
            raise DataError(self.source, [f'there is no column "{n}".{hints[n]}' for n in missing])

    def complain(self, rows: Mask, cause: str | Callable[[int], str]) -> None:
        """Record a fault in each marked row. `cause` may be a function of the row's position."""
        positions = np.flatnonzero(np.asarray(rows))
        self._problem_count += len(positions)
        for row in positions[:_MOST_KEPT]:
            place = f"line {self.lines[row]}"
            if self.id_column and pd.notna(unit := self.frame[self.id_column].iloc[row]):
                place += f", {self.noun} {unit}"
            text = cause if isinstance(cause, str) else cause(row)
            self._problems.append((self.lines[row], f"{place}: {text}"))

    def check(self) -> None:
        """Raise the faults found so far, in the order of the file."""
        if self._problems:
            problems = [text for _, text in sorted(self._problems, key=lambda pair: pair[0])]
            raise DataError(self.source, problems, self._problem_count)

    def drop(self, rows: Mask, reason: str, whole_units: bool = False) -> None:
        """Leave rows out of the sample when `units` is called, and count them in its flow."""
        marked = np.asarray(rows, dtype=bool)
        if whole_units and self.id_column:
            ids = self.frame[self.id_column]
            marked = ids.isin(ids[marked]).to_numpy()
        self._doomed.append((reason, marked))

    def note(self, rows: Mask, reason: str) -> None:
        """Count rows that stay in the sample but deserve a line in its flow."""
        if np.any(rows):
            self.flow.append(FlowStep("noted", reason, int(np.sum(rows))))

    def identifier(self, name: str, noun: str) -> pd.Series:
        """The column that groups rows into units, each of which messages call a `noun`."""
        text = self._text(name).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)
        self.complain(text.isna(), f"{name} is empty.")
        plain = text.str.fullmatch(r"0|[1-9]\d{0,17}").all() and text.notna().all()
        self.frame[name] = text.astype("int64") if plain else text
        self.noun, self.id_column = noun, name
        return self.frame[name]

    def number(
        self,
        name: str,
        low: float = -np.inf,
        high: float = np.inf,
        whole: bool = False,
        optional: bool = False,
    ) -> np.ndarray:
        """Floats, NaN where empty or faulty."""
        raw, values = self.frame[name], self._as_numbers(name)
        empty = self._empty(name, optional)
        bad = ~empty & ~(np.isfinite(values) & (values >= low) & (values <= high))
        if whole:
            bad |= ~empty & (values != np.round(values))
        wanted = "a whole number" if whole else "a number"
        if np.isfinite(low):
            wanted += f" from {low:g} to {high:g}" if np.isfinite(high) else f", {low:g} or more"
        self.complain(bad, lambda row: f'{name} is "{raw.iloc[row]}"; it must be {wanted}.')
        self.frame[name] = values = np.where(bad, np.nan, values)
        return values

    def flag(self, name: str, optional: bool = False) -> np.ndarray:
        """1 or 0, which may be written yes or no."""
        return self.number(name, 0, 1, whole=True, optional=optional)

    def category(
        self, name: str, levels: Sequence[str] | None = None, optional: bool = False
    ) -> pd.Series:
        """A categorical column whose first level is the base. Undeclared levels are sorted."""
        column, text = self.frame[name], self._text(name)
        self._empty(name, optional)
        if levels is None and isinstance(column.dtype, pd.CategoricalDtype):
            levels = [str(level).strip() for level in column.cat.categories]
        if levels is None:
            spellings = sorted(text.dropna().unique(), reverse=True)
            levels = sorted({level.lower(): level for level in spellings}.values(), key=str.lower)
        spelled = text.str.lower().map({level.lower(): level for level in levels})
        self.complain(
            text.notna() & spelled.isna(),
            lambda row: f'{name} is "{text.iloc[row]}". {did_you_mean(text.iloc[row], levels)}',
        )
        self.frame[name] = pd.Categorical(spelled, categories=list(levels))
        return self.frame[name]

    def covariate(self, name: str, levels: Sequence[str] | None = None) -> None:
        """Type a formula's variable: as categories if declared or mostly text, else as numbers."""
        labelled = isinstance(self.frame[name].dtype, pd.CategoricalDtype)
        numeric = 2 * np.isfinite(self._as_numbers(name)).sum() >= self._text(name).count()
        if levels is None and numeric and not labelled:
            self.number(name)
        else:
            self.category(name, levels)

    def constant_within_units(self, name: str) -> None:
        values = self.frame[name]
        first = values.groupby(self.frame[self.id_column]).transform("first")
        self.complain(
            values.notna() & first.notna() & (values != first),
            lambda row: (
                f"{name} is {values.iloc[row]}, but {first.iloc[row]} in an earlier row; "
                f"it must be constant for each {self.noun}."
            ),
        )

    def units(self, sort_within_by: str | None = None) -> Units:
        """Finish: raise the faults, apply the drops, and number the units as they first appear."""
        self.check()
        ids = self.frame[self.id_column] if self.id_column else pd.Series(self.lines)
        kept = np.ones(len(ids), dtype=bool)

        def count() -> int:
            return ids[kept].nunique() if self.id_column else 0

        flow = [*self.flow]
        flow[0] = FlowStep("read", flow[0].reason, flow[0].rows, flow[0].units or count() or None)
        for reason, marked in self._doomed:
            rows, before = int(np.sum(marked & kept)), count()
            kept &= ~marked
            if rows:
                flow.append(FlowStep("dropped", reason, rows, before - count() or None))
        if not kept.any():
            causes = "".join(f" Dropped: {step.reason}." for step in flow if step.kind == "dropped")
            raise DataError(self.source, [f"it has no rows to use.{causes}"])
        flow.append(FlowStep("used", "", int(kept.sum()), count() or None))
        frame, lines = self.frame[kept], self.lines[kept]
        of_row, unique = pd.factorize(ids[kept])
        keys = [frame[sort_within_by].to_numpy()] if sort_within_by else []
        order = np.lexsort([*keys, of_row])
        return Units(
            ids=np.asarray(unique),
            frame=_with_numbers(frame.iloc[order].reset_index(drop=True), self.id_column),
            of_row=of_row[order],
            lines=lines[order],
            source=self.source,
            noun=self.noun,
            flow=tuple(flow),
        )

    def _text(self, name: str) -> pd.Series:
        text = self.frame[name].astype("str").str.strip()
        return text.where(text != "")

    def _as_numbers(self, name: str) -> np.ndarray:
        if pd.api.types.is_numeric_dtype(self.frame[name]):
            return self.frame[name].to_numpy(dtype=float, na_value=np.nan)
        codes, texts = pd.factorize(self._text(name).str.lower())
        return np.array([*map(_parse_number, texts), np.nan])[codes]

    def _empty(self, name: str, optional: bool) -> np.ndarray:
        column = self.frame[name]
        numeric = pd.api.types.is_numeric_dtype(column)
        empty = (column if numeric else self._text(name)).isna().to_numpy()
        if optional:
            return empty
        if self.on_missing == "drop":
            self.drop(empty, f"{name} is missing")
        else:
            self.complain(empty, f'{name} is empty. Fill it in, or set on_missing = "drop".')
        return empty


def _parse_number(text: str) -> float:
    try:
        return _FLAGS[text] if text in _FLAGS else float(text)
    except ValueError:
        return np.nan


def _with_numbers(frame: pd.DataFrame, id_column: str) -> pd.DataFrame:
    """Columns that no model typed become numbers where all their values are."""
    for name in frame.select_dtypes(["object", "str"]).columns.drop(id_column, errors="ignore"):
        numbers = pd.to_numeric(frame[name], errors="coerce")
        frame[name] = (
            numbers if numbers.count() == frame[name].count() else frame[name].astype("str")
        )
    return frame
