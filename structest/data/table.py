"""A table on its way in: typed one column at a time, with every fault kept for one error."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep, Units
from structest.core.errors import DataError, did_you_mean
from structest.data.decimals import could_be_thousands
from structest.data.identifiers import damaged_identifiers, identifier_keys, plain_identifiers
from structest.data.io.cells import Codebook
from structest.data.recoding import without_codes
from structest.data.text import (
    SPREADSHEET_ERRORS,
    clean,
    commonest_spellings,
    looks_numeric,
    map_distinct,
    names_like,
    parse_number,
    spell,
    word_key,
)

_MOST_KEPT = 1000
_NO_ANSWER = re.compile(
    r"missing|refused|dk|do(n.?t| not) know|no answer|not applicable|inconsistent|unknown"
)

Mask: TypeAlias = np.ndarray | pd.Series


class Table:
    """Rows as read. Each typing method replaces its column with checked values, and returns it.

    Call `require` first, then type the columns, then `units`, which raises one DataError for all
    faults. Column names match in any letter case. `typed` lists the columns that were checked,
    `design` those of the survey design, and `history` is the flow of an earlier conversion.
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
        self.history: tuple[FlowStep, ...] = ()
        self.form: list[str] = []
        self.codebooks: dict[str, Codebook] = {}
        self.design: dict[str, Any] = {}
        self.typed: list[str] = []
        self.faulty = np.zeros(len(frame), dtype=bool)
        self._problems: list[tuple[int, str]] = []
        self._problem_count = 0
        self._doomed: list[tuple[str, np.ndarray, bool]] = []
        self._claimed: set[str] = set()
        self._absent: set[str] = set()
        self._inferred: set[str] = set()

    def has(self, name: str) -> bool:
        """Whether the column exists; it takes this spelling if it does."""
        alike = names_like(name, self.frame)
        if not alike:
            return False
        rivals = [c for c in (*alike[1:], f"{alike[0]} (2)") if c in self.frame]
        if name not in self._claimed and not self._claimed.issuperset([alike[0], *rivals]):
            for rival in rivals:
                if not self.frame[rival].equals(self.frame[alike[0]]):
                    cause = f'"{alike[0]}" and "{rival}" could both be the column "{name}".'
                    raise DataError(self.source, [f"{cause} Remove or rename one."])
        if alike[0] != name:
            self.codebooks[name] = replace(self._book(alike[0]))
            if alike[0] in self._claimed:
                self.frame[name] = self.frame[alike[0]]
            else:
                self.frame = self.frame.rename(columns={alike[0]: name})
        self._claimed.add(name)
        return True

    def require(self, *names: str) -> None:
        """Refuse the table at once if it lacks any of these columns."""
        if not self.expect(*names):
            self.check()

    def expect(self, *names: str) -> bool:
        """Record each missing column as a fault and put an empty one in its place, to go on."""
        missing = [name for name in dict.fromkeys(names) if not self.has(name)]
        spare = [column for column in self.frame if column not in self._claimed]
        for name in missing:
            hint = f" {did_you_mean(name, spare)}" if spare else ""
            self._problems.append((-1, f'there is no column "{name}".{hint}'))
            self._problem_count += 1
            self.frame[name] = np.nan
        self._absent.update(missing)
        self._claimed.update(missing)
        return self._absent.isdisjoint(names)

    def complain(self, rows: Mask, cause: str | Callable[[int], str]) -> None:
        """Record a fault in each marked row. `cause` may be a function of the row's position."""
        positions = np.flatnonzero(np.asarray(rows))
        self._problem_count += len(positions)
        self.faulty[positions] = True
        for row in positions[:_MOST_KEPT]:
            self._problems.append((row, cause if isinstance(cause, str) else cause(row)))

    def check(self) -> None:
        """Raise the faults found so far, in the order of the file."""
        if self._problems:
            first = sorted(self._problems, key=lambda pair: pair[0])[:_MOST_KEPT]
            problems = [text if row < 0 else f"{self._place(row)}: {text}" for row, text in first]
            rows = [row for row, _ in first]
            for row in {0, len(self.lines) - 1}:
                if rows.count(row) > max(2, len(rows) / 3):
                    cure = f"skip_lines = [{self.lines[row]}]"
                    problems[rows.index(row)] += f" If this line is units or totals, set {cure}."
            raise DataError(self.source, problems, self._problem_count)

    def drop(self, rows: Mask, reason: str, whole_units: bool = False) -> None:
        """Leave rows out of the sample when `units` is called, and count them in its flow."""
        self._doomed.append((reason, np.asarray(rows, dtype=bool), whole_units))

    def note(self, rows: Mask, reason: str) -> None:
        """Count rows that stay in the sample but deserve a line in its flow."""
        if np.any(rows):
            self.flow.append(FlowStep("noted", reason, int(np.sum(rows))))

    def identifier(self, name: str, noun: str) -> pd.Series:
        """The column that groups rows into units, each of which messages call a `noun`."""
        text = self.text(name, labelled=False)
        self.complain(text.isna() & (name not in self._absent), f"{name} is empty.")
        for cause, rows in damaged_identifiers(text).items():
            self._complain_of(name, text, rows, cause)
        ids = plain_identifiers(text)
        if not pd.api.types.is_numeric_dtype(ids):
            distinct = ids.dropna().drop_duplicates()
            alike = distinct[identifier_keys(distinct).duplicated(keep=False)]
            reason = f"{name} differs from another only in leading zeros or case; kept apart"
            self.note(ids.isin(alike), reason)
        self.noun, self.id_column = noun, name
        return self._store(name, ids)

    def design_column(self, role: str, name: str) -> None:
        """Take the weights, clusters or strata from a column, which stays with its rows."""
        self.design[role] = name
        self.expect(name)
        if role == "weights":
            self.number(name, 0)
        else:
            self._empty(name, optional=False)
        self._widen_drops(name)

    def number(
        self,
        name: str,
        low: float = -np.inf,
        high: float = np.inf,
        whole: bool = False,
        optional: bool = False,
    ) -> np.ndarray:
        """Floats, NaN where empty or faulty. A code labelled as no answer counts as empty."""
        book = self._book(name)
        unanswered = {
            c for c, label in book.labels.items() if _NO_ANSWER.fullmatch(word_key(label))
        }
        if unanswered:
            self.frame[name] = without_codes(self.frame[name], unanswered, book)
        raw, values = self.frame[name], self._as_numbers(name)
        empty = self._empty(name, optional)
        bad = ~empty & ~(np.isfinite(values) & (values >= low) & (values <= high))
        if whole:
            bad |= ~empty & (values != np.round(values))
        wanted = "a whole number" if whole else "a number"
        if np.isfinite(low):
            wanted += f" from {low:g} to {high:g}" if np.isfinite(high) else f", {low:g} or more"

        def cause(row: int) -> str:
            text = spell(raw.iloc[row])
            if np.isnan(values[row]) and re.fullmatch(r"[-+]?\d*([.,]\d+)+", text):
                return (
                    f'{name} is "{text}", whose decimal mark is unclear. Set decimal = "." or ",".'
                )
            return f'{name} is "{text}"; it must be {wanted}.'

        self.complain(bad, cause)
        values = np.where(bad, np.nan, values)
        self._store(name, values)
        return values

    def flag(self, name: str, optional: bool = False) -> np.ndarray:
        """1 or 0, which may be written yes or no."""
        return self.number(name, 0, 1, whole=True, optional=optional)

    def category(
        self, name: str, levels: Sequence[str] | None = None, optional: bool = False
    ) -> pd.Series:
        """A categorical column whose first level is the base.

        Undeclared levels follow the codes of a labelled column, and the alphabet otherwise.
        """
        text = self.text(name)
        self._empty(name, optional)
        known = self._own_levels(name, text) if levels is None else list(levels)
        # The exact spelling comes last, so that it wins where two levels differ only in case.
        position = {key(level): k for key in (word_key, str) for k, level in enumerate(known)}

        def find(value: str) -> int | None:
            return position.get(value, position.get(word_key(value)))

        codes = map_distinct(text, find, float)
        if self._book(name).labels:
            codes = codes.fillna(map_distinct(self.text(name, labelled=False), find, float))
        self.complain(
            text.notna() & codes.isna(),
            lambda row: f'{name} is "{text[row]}". {did_you_mean(text[row], known)}',
        )
        return self._store(name, pd.Categorical.from_codes(codes.fillna(-1).astype(int), known))

    def covariate(
        self, name: str, levels: Sequence[str] | None = None, optional: bool = False
    ) -> None:
        """Type a formula's variable: as categories if declared, labelled or mostly text."""
        if levels is None and self.is_numeric(name):
            self.number(name, optional=optional)
        else:
            self.category(name, levels, optional)

    def is_numeric(self, name: str) -> bool:
        """Whether a column holds quantities or 1/0, rather than categories."""
        column, labels = self.frame[name], self._book(name).labels
        if isinstance(column.dtype, pd.CategoricalDtype):
            return False
        if labels:
            codes = {word_key(value) for value in column.dropna().unique()}
            answers = {c for c in codes if not _NO_ANSWER.fullmatch(word_key(labels.get(c, "")))}
            if answers <= {"0", "1"}:
                return True
        elif pd.api.types.is_numeric_dtype(column):
            return True
        return not map_distinct(self.text(name), looks_numeric, float).mean() < 0.5

    def text(self, name: str, labelled: bool = True) -> pd.Series:
        """A column as text, with a Stata or SPSS file's value labels in place of their codes."""
        column, labels = self.frame[name], self._book(name).labels
        if labelled and labels:
            return map_distinct(column, lambda value: labels.get(word_key(value), spell(value)))
        if isinstance(column.dtype, pd.StringDtype):
            return column
        return map_distinct(column, lambda value: clean(spell(value)) or None)

    def constant_within_units(self, name: str) -> None:
        """Check a trait of the unit. If missing values are dropped, the whole unit goes."""
        values = self.frame[name]
        first = values.groupby(self.frame[self.id_column]).transform("first")
        self.complain(
            values.notna() & first.notna() & (values != first),
            lambda row: (
                f"{name} is {spell(values.iloc[row])}, but {spell(first.iloc[row])} in an earlier "
                f"row; it must be constant for each {self.noun}."
            ),
        )
        self._widen_drops(name)

    def _widen_drops(self, name: str) -> None:
        self._doomed = [
            (reason, rows, whole or reason == f"{name} is missing")
            for reason, rows, whole in self._doomed
        ]

    def units(self, sort_within_by: str | None = None) -> Units:
        """Finish: raise the faults, apply the drops, and number the units as they first appear."""
        self.check()
        ids = self.frame[self.id_column] if self.id_column else pd.Series(self.lines)
        kept = np.ones(len(ids), dtype=bool)

        def count() -> int:
            return ids[kept].nunique() if self.id_column else 0

        flow = [replace(self.flow[0], units=count() or None), *self.flow[1:]]
        for reason, marked, whole_units in self._doomed:
            if (marked & kept).any():
                marked = ids.isin(ids[marked]).to_numpy() if whole_units else marked
                rows, before = int(np.sum(marked & kept)), count()
                kept &= ~marked
                flow.append(FlowStep("dropped", reason, rows, before - count() or None))
        if not kept.any():
            causes = "".join(f" Dropped: {step.reason}." for step in flow if step.kind == "dropped")
            raise DataError(self.source, [f"it has no rows to use.{causes}"])
        flow.append(FlowStep("used", "", int(kept.sum()), count() or None))
        of_row, unique = pd.factorize(ids[kept])
        keys = [self.frame[sort_within_by].to_numpy()[kept]] if sort_within_by else []
        order = np.lexsort([*keys, of_row])
        rows_used = np.flatnonzero(kept)[order]
        finished = pd.DataFrame({name: self.finished(name) for name in self.frame}, copy=False)
        frame = finished.iloc[rows_used].reset_index(drop=True)
        for name in self._inferred.intersection(frame.select_dtypes("category")):
            frame[name] = frame[name].cat.remove_unused_categories()
        return Units(
            ids=np.asarray(unique),
            frame=frame,
            of_row=of_row[order],
            lines=self.lines[rows_used],
            source=self.source,
            noun=self.noun,
            flow=(*self.history, *flow),
            left_out=finished[~kept].set_axis(pd.Index(ids[~kept])),
        )

    def finished(self, name: str) -> pd.Series:
        """A column to keep. One that no model typed is numbers if all its values are."""
        column = self.frame[name]
        if name in self.typed:
            return column
        if self._book(name).labels and not self.is_numeric(name):
            return self.text(name)
        if not isinstance(column.dtype, pd.StringDtype):
            return column
        distinct = pd.Series(column.dropna().unique())
        # A float would lose the zeros of 007, and the last digits of a long identifier.
        if self._book(name).doubtful or distinct.str.fullmatch(r"0\d+|\d{16,}").any():
            return column
        if pd.to_numeric(distinct, errors="coerce").isna().any():
            spelled = commonest_spellings(column) if name in self.design.values() else {}
            return map_distinct(column, lambda x: spelled[word_key(x)]) if spelled else column
        whole = distinct.str.fullmatch(r"-?\d+").all() and column.notna().all()
        return map_distinct(column, float, float).astype(int if whole else float)

    def _book(self, name: str) -> Codebook:
        return self.codebooks.setdefault(name, Codebook())

    def _complain_of(self, name: str, text: pd.Series, rows: Mask, cause: str) -> None:
        self.complain(rows, lambda row: f'{name} is "{text[row]}", {cause}.')

    def _place(self, row: int) -> str:
        unit = self.frame[self.id_column].iloc[row] if self.id_column else None
        return f"line {self.lines[row]}" + (f", {self.noun} {unit}" if pd.notna(unit) else "")

    def _store(self, name: str, values: Any) -> pd.Series:
        for code, rows in self._book(name).blanked.items():
            self.flow.append(FlowStep("noted", f"{name} has the missing code {code}", rows))
        self.frame[name], self.codebooks[name] = values, Codebook()
        if name not in self.typed:
            self.typed.append(name)
        return self.frame[name]

    def _own_levels(self, name: str, text: pd.Series) -> list[str]:
        """Each level under its commonest spelling."""
        column = self.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(dict.fromkeys(clean(spell(level)) for level in column.cat.categories))
        self._inferred.add(name)
        self._complain_of(name, text, text.isin(SPREADSHEET_ERRORS), "a spreadsheet's error")
        spelled = commonest_spellings(text)
        codes = {word_key(label): code for code, label in self._book(name).labels.items()}

        def rank(key: str) -> tuple[float, str]:
            code = codes.get(key, key)
            return (float(code) if re.fullmatch(r"-?\d+(\.\d+)?", code) else np.inf), key

        return [spelled[key] for key in sorted(spelled, key=rank)]

    def _as_numbers(self, name: str) -> np.ndarray:
        column, book = self.frame[name], self._book(name)
        if book.labels:
            # Labels that are all numbers or yes/no say more than codes such as 1 = yes, 2 = no.
            said = map_distinct(self.text(name), parse_number, float)
            if said.count() == column.count():
                return said.to_numpy()
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan)

        def parse(text: str) -> float:
            return np.nan if book.doubtful and could_be_thousands(text) else parse_number(text)

        return map_distinct(self.text(name, labelled=False), parse, float).to_numpy()

    def _empty(self, name: str, optional: bool) -> np.ndarray:
        column = self.frame[name]
        numeric = pd.api.types.is_numeric_dtype(column)
        empty = (column if numeric else self.text(name, labelled=False)).isna().to_numpy()
        if optional or name in self._absent:
            return empty
        if self.on_missing == "drop":
            self.drop(empty, f"{name} is missing")
        else:
            self.complain(empty, f'{name} is empty. Fill it in, or set on_missing = "drop".')
        return empty
