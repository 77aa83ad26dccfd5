"""A table on its way in: typed one column at a time, with every fault kept for one error."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from structest.core.dataset import FlowStep, Units
from structest.core.errors import DataError, did_you_mean
from structest.data.codes import (
    codes_in,
    holds_quantities,
    level_names,
    means_no_answer,
    outlying_codes,
    read_labels,
    with_names,
)
from structest.data.decimals import could_be_thousands
from structest.data.identifiers import damaged_identifiers, identifier_keys, plain_identifiers
from structest.data.io.cells import Codebook
from structest.data.recoding import with_columns, without_codes
from structest.data.text import (
    FLAG_WORDS,
    FLAGS,
    SPREADSHEET_ERRORS,
    any_match,
    clean,
    commonest_spellings,
    looks_numeric,
    map_distinct,
    names_like,
    parse_number,
    spell,
    word_key,
)

CHECKED = "checked"
"""Marks, in its `attrs`, a frame whose far codes have been settled."""
_MOST_KEPT = 1000
_KEPT_AS_CODE = re.compile(
    r"missing|refused|dk|do(n.?t| not) know|no answer|not applicable|inconsistent|unknown"
)

Mask: TypeAlias = np.ndarray | pd.Series


class Table:
    """Rows as read. Each typing method replaces its column with checked values, and returns it.

    Call `require` first, then type the columns, then `units`, which raises one DataError for all
    faults. Column names match in any letter case. `typed` lists the columns that were checked,
    `design` those of the survey design, and `history` is the flow of an earlier conversion.
    `as_read` keeps the codebook of each typed column, and `unread` lists those not loaded.
    `drops` has a reason, its rows, and whether their whole units go.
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
        self.as_read: dict[str, Codebook] = {}
        self.design: dict[str, Any] = {}
        self.typed: list[str] = []
        self.unread: list[str] = []
        self.far_codes: Literal["error", "keep"] = "keep"
        self.faulty = np.zeros(len(frame), dtype=bool)
        self._problems: list[tuple[int, str]] = []
        self._problem_count = 0
        self._skipped = np.zeros(len(frame), dtype=bool)
        self.drops: list[tuple[str, np.ndarray, bool]] = []
        self._claimed: set[str] = set()
        self._absent: set[str] = set()
        self._inferred: set[str] = set()

    def has(self, name: str) -> bool:
        """Whether the column exists; it takes this spelling if it does."""
        alike = [name] if name in self.frame else names_like(name, self.frame)
        if not alike:
            return False
        rivals = [c for c in (*alike[1:], f"{alike[0]} (2)") if c in self.frame]
        if name not in self._claimed and not self._claimed.issuperset([alike[0], *rivals]):
            for rival in rivals:
                if not self.frame[rival].equals(self.frame[alike[0]]):
                    cause = f'"{alike[0]}" and "{rival}" could both be the column "{name}".'
                    raise DataError(self.source, [f"{cause} Remove or rename one."])
        if alike[0] != name:
            self.codebooks[name] = deepcopy(self._book(alike[0]))
            if alike[0] in self._claimed:
                self.frame[name] = self.frame[alike[0]]
            else:
                self.frame = self.frame.rename(columns={alike[0]: name})
        self._claimed.add(name)
        return True

    @property
    def asked_for(self) -> tuple[str, ...]:
        """The columns that a model has looked for or typed."""
        return tuple(name for name in self.frame if name in self._claimed or name in self.typed)

    def require(self, *names: str) -> None:
        """Refuse the table at once if it lacks any of these columns."""
        if not self.expect(*names):
            self.check()

    def expect(self, *names: str) -> bool:
        """Record each missing column as a fault and put an empty one in its place, to go on."""
        missing = [name for name in dict.fromkeys(names) if not self.has(name)]
        spare = [column for column in (*self.frame, *self.unread) if column not in self._claimed]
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

    def conflict(
        self, rows: Mask, reason: str, cause: str | Callable[[int], str] | None = None
    ) -> None:
        """Records that cannot be true: faults, or with on_conflict their units are left out.

        `reason` is the line of the flow, and `cause` any fuller sentence for the fault.
        """
        if self.on_conflict == "drop":
            self.faulty |= np.asarray(rows, dtype=bool)
            self.drop(rows, reason, whole_units=True)
        else:
            told, cure = cause or f"{reason}.", 'Correct it, or set on_conflict = "drop".'
            self.complain(rows, lambda row: f"{told(row) if callable(told) else told} {cure}")

    def check(self) -> None:
        """Raise the faults found so far, in the order of the file."""
        if self._problems:
            first = sorted(self._problems, key=lambda pair: pair[0])[:_MOST_KEPT]
            problems = [text if row < 0 else f"{self._place(row)}: {text}" for row, text in first]
            rows = [row for row, _ in first]
            for row in {0, len(self.lines) - 1} if len(self.lines) else ():
                if rows.count(row) > max(2, len(rows) / 3):
                    cure = f"skip_lines = [{self.lines[row]}]"
                    problems[rows.index(row)] += f" If this line is units or totals, set {cure}."
            raise DataError(self.source, problems, self._problem_count)

    def drop(self, rows: Mask, reason: str, whole_units: bool = False) -> None:
        """Leave rows out of the sample when `units` is called, and count them in its flow."""
        self.drops.append((reason, np.asarray(rows, dtype=bool), whole_units))

    def skip(self, rows: Mask, reason: str) -> None:
        """Drop rows of which nothing is needed, so that their empty cells are no faults."""
        self._skipped |= np.asarray(rows, dtype=bool)
        self.drop(rows, reason)

    def note(self, rows: Mask, reason: str) -> None:
        """Count rows that stay in the sample but deserve a line in its flow."""
        if np.any(rows):
            self.flow.append(FlowStep("noted", reason, int(np.sum(rows))))

    def leave_out(self, rows: Mask, reason: str) -> None:
        """Count rows that the caller itself leaves out."""
        if np.any(rows):
            self.flow.append(FlowStep("dropped", reason, int(np.sum(rows))))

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
            self._empty(self.frame[name], optional=False)
            text = self.text(name, labelled=False)
            self._complain_of(name, text, text.isin(SPREADSHEET_ERRORS), "a spreadsheet's error")
        self._widen_drops(name)

    def number(
        self,
        name: str,
        low: float = -np.inf,
        high: float = np.inf,
        whole: bool = False,
        optional: bool = False,
        words: Mapping[str, float] = FLAGS,
    ) -> np.ndarray:
        """Floats, NaN where empty or faulty. A labelled code that is no answer counts as empty."""
        values, unclear = self._as_numbers(name, words)
        raw = self.frame[name]
        empty = self._empty(raw, optional)
        bad = ~empty & ~(np.isfinite(values) & (values >= low) & (values <= high))
        if whole:
            bad |= ~empty & (values != np.round(values))
        wanted = "a whole number" if whole else "a number"
        if np.isfinite(low):
            wanted += f" from {low:g} to {high:g}" if np.isfinite(high) else f", {low:g} or more"

        def cause(row: int) -> str:
            text = spell(raw.iloc[row])
            if (code := word_key(text)) in unclear:
                return (
                    f"{name} is {self._book(name).shown(code)}, a code that may be no quantity. "
                    f"List it under missing, or give its value: recode = {{ {name} = "
                    f"{{ {code} = {code} }} }}."
                )
            if np.isnan(values[row]) and re.fullmatch(r"[-+]?\d*([.,]\d+)+", text):
                return (
                    f'{name} is "{text}", whose decimal mark is unclear. Set decimal = "." or ",".'
                )
            cure = " On another scale, set belief_scale." if name == "beans" else ""
            return f'{name} is "{text}"; it must be {wanted}.{cure}'

        self.complain(bad, cause)
        values = np.where(bad, np.nan, values)
        if self.far_codes == "error" and name not in self.typed:
            self.refuse_far_codes(name, values, self._book(name).stated)
        if raw.dtype != float or bad.any() or self._book(name).labels:  # a write splits the frame
            self.frame[name] = values
        self._mark_typed(name)
        return values

    def flag(self, name: str, optional: bool = False) -> np.ndarray:
        """1 or 0, which may be written yes or no, or as a test's result."""
        return self.number(name, 0, 1, whole=True, optional=optional, words=FLAG_WORDS)

    def blank_unanswered(self, name: str, test: Callable[[str], bool] = means_no_answer) -> None:
        """Empty the codes whose labels say that there was no answer."""
        book = self._book(name)
        if codes := {code for code, label in book.labels.items() if test(label)} - book.stated:
            self.frame[name] = without_codes(self.frame[name], codes, book)

    def written(self, name: str) -> pd.Series:
        """Type a column as text. A labelled code that is no answer counts as empty."""
        book = self._book(name)
        if book.labels:
            reading = read_labels(self.frame[name], book)
            self.frame[name] = without_codes(self.frame[name], reading.unanswered, book)
            names = {code: book.shown(code) for code in reading.unclear}
            return self._store(name, with_names(self.frame[name], names))
        return self._store(name, self.text(name))

    def state_scale(self, name: str, low: float, high: float) -> None:
        """Labels on the ends and the middle of a known scale describe quantities."""
        book = self._book(name)
        marks = map(word_key, (low, (low + high) / 2, high))
        book.stated.update(c for c in marks if not means_no_answer(book.labels.get(c, "")))

    def unclear_codes(self, name: str) -> set[str]:
        """The codes that `number` would refuse, as it cannot tell if they are quantities."""
        book = self._book(name)
        return read_labels(self.frame[name], book).unclear if book.labels else set()

    def note_blanked(self, name: str) -> None:
        book = self._book(name)
        for code, rows in book.blanked.items():
            self.note(rows, f"{name} has the missing code {book.shown(code)}")

    def refuse_far_codes(self, name: str, values: np.ndarray, stated: set[str]) -> None:
        """One fault for each number such as 99 that looks like a missing code."""
        for code, count in outlying_codes(values).items():
            if code not in stated:
                rows = np.isclose(values, float(code), rtol=1e-7)
                key = f'"{code}"' if "." in code else code
                self.complain(
                    rows & (rows.cumsum() == 1),
                    f"{name} is {code} in {count:,} of its rows, far from its other values. If "
                    f"that is no answer, set missing = {{ {name} = [{code}] }}; if it is real, "
                    f"recode = {{ {name} = {{ {key} = {code} }} }}.",
                )

    def category(
        self, name: str, levels: Sequence[str] | None = None, optional: bool = False
    ) -> pd.Series:
        """A categorical column whose first level is the base.

        Undeclared levels follow the codes of a labelled column, and the alphabet otherwise.
        """
        text = self.levels(name)
        self._empty(self.frame[name], optional)
        known = self._own_levels(name, text) if levels is None else list(levels)
        # The exact spelling comes last, so that it wins where two levels differ only in case.
        position = {key(level): k for key in (word_key, str) for k, level in enumerate(known)}

        def find(value: str) -> int | None:
            return position.get(value, position.get(word_key(value)))

        codes = map_distinct(text, find, float)
        if self._book(name).labels:
            shared = map_distinct(self.text(name), find, float)
            reason = f"{name} has codes that share a label, and its declared level joins them"
            self.note(codes.isna() & shared.notna(), reason)
            codes = codes.fillna(shared)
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
        column, book = self.frame[name], self._book(name)
        if isinstance(column.dtype, pd.CategoricalDtype) or book.order:
            return False
        if book.labels:
            return holds_quantities(column, book)
        # As floats, codes of 16 digits or more could become equal.
        if pd.api.types.is_numeric_dtype(column):
            return not (pd.api.types.is_integer_dtype(column) and (column > 2**53).any())
        text = self.text(name)
        long = pd.Series(text.dropna().unique(), dtype="str").str.fullmatch(r"\d{16,}").any()
        return not (long or map_distinct(text, looks_numeric, float).mean() < 0.5)

    def levels(self, name: str) -> pd.Series:
        """A column as text in which different codes differ, even if they share a label."""
        column, book = self.frame[name], self._book(name)
        return with_names(column, level_names(column, book)) if book.labels else self.text(name)

    def ordered_levels(self, name: str) -> pd.Series:
        """`levels` as categories in the order of their codes."""
        text, rank = self.levels(name), self._level_rank(name)
        known = sorted(text.dropna().unique(), key=lambda level: rank(word_key(level)))
        return text.astype(pd.CategoricalDtype(known))

    def text(self, name: str, labelled: bool = True) -> pd.Series:
        """A column as text, with a Stata or SPSS file's value labels in place of their codes."""
        column, labels = self.frame[name], self._book(name).labels
        if labelled and labels:
            return with_names(column, labels)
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
        self.drops = [
            (reason, rows, whole or reason == f"{name} is missing")
            for reason, rows, whole in self.drops
        ]

    def units(self, sort_within_by: str | None = None) -> Units:
        """Finish: raise the faults, apply the drops, and number the units as they first appear."""
        self.check()
        ids = self.frame[self.id_column] if self.id_column else pd.Series(self.lines)
        kept = np.ones(len(ids), dtype=bool)

        def count() -> int:
            return ids[kept].nunique() if self.id_column else 0

        flow = [replace(self.flow[0], units=count() or None), *self.flow[1:]]
        for reason, marked, whole_units in self.drops:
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
        untyped = {name: self.finished(name) for name in self.frame if name not in self.typed}
        finished = with_columns(self.frame, untyped)
        frame = finished.iloc[rows_used].reset_index(drop=True)
        for name in self._inferred.intersection(frame):
            if isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = frame[name].cat.remove_unused_categories()
        frame.attrs = {CHECKED: True}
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
        if self._book(name).labels and self._mostly_words(name):
            return self.levels(name)
        if not isinstance(column.dtype, pd.StringDtype):
            return column
        # A float would lose the zeros of 007, and the last digits of a long identifier.
        if self._book(name).doubtful or any_match(column, r"^(0\d+|\d{16,})$"):
            return column
        try:
            values = pc.cast(pa.array(column.array), pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            spelled = commonest_spellings(column) if name in self.design.values() else {}
            return map_distinct(column, lambda x: spelled[word_key(x)]) if spelled else column
        whole = not (np.isnan(values).any() or any_match(column, r"[^-\d]"))
        return pd.Series(values.astype(int if whole else float), column.index)

    def _mostly_words(self, name: str) -> bool:
        """How an unused labelled column is kept. Saved results hold a digest that depends on it."""
        labels = self._book(name).labels
        codes = codes_in(self.frame[name])
        if {c for c in codes if not _KEPT_AS_CODE.fullmatch(word_key(labels.get(c, "")))} <= {
            *"01"
        }:
            return False
        return map_distinct(self.text(name), looks_numeric, float).mean() < 0.5

    def _book(self, name: str) -> Codebook:
        return self.codebooks.setdefault(name, Codebook())

    def _complain_of(self, name: str, text: pd.Series, rows: Mask, cause: str) -> None:
        self.complain(rows, lambda row: f'{name} is "{text[row]}", {cause}.')

    def _place(self, row: int) -> str:
        unit = self.frame[self.id_column].iloc[row] if self.id_column else None
        return f"line {self.lines[row]}" + (f", {self.noun} {unit}" if pd.notna(unit) else "")

    def _store(self, name: str, values: Any) -> pd.Series:
        self.frame[name] = values
        self._mark_typed(name)
        return self.frame[name]

    def _mark_typed(self, name: str) -> None:
        self.note_blanked(name)
        self.as_read.setdefault(name, self._book(name))
        self.codebooks[name] = Codebook()
        if name not in self.typed:
            self.typed.append(name)

    def _own_levels(self, name: str, text: pd.Series) -> list[str]:
        """Each level under its commonest spelling."""
        column = self.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(dict.fromkeys(clean(spell(level)) for level in column.cat.categories))
        self._inferred.add(name)
        self._complain_of(name, text, text.isin(SPREADSHEET_ERRORS), "a spreadsheet's error")
        spelled = commonest_spellings(text)
        return [spelled[key] for key in sorted(spelled, key=self._level_rank(name))]

    def _level_rank(self, name: str) -> Callable[[str], tuple[float, str]]:
        """Sorts the `word_key`s of levels by their codes, and those with none by the alphabet."""
        book = self._book(name)
        names = level_names(self.frame[name], book) if book.labels else {}
        codes = {word_key(label): code for code, label in names.items()}
        codes |= {word_key(level): str(place) for place, level in enumerate(book.order)}

        def rank(key: str) -> tuple[float, str]:
            code = codes.get(key, key)
            return (float(code) if re.fullmatch(r"-?\d+(\.\d+)?", code) else np.inf), key

        return rank

    def _as_numbers(self, name: str, words: Mapping[str, float]) -> tuple[np.ndarray, set[str]]:
        """The values, and the codes that are unclear. Those that are no answer are emptied."""
        column, book = self.frame[name], self._book(name)

        def parse(text: str) -> float:
            if book.doubtful and could_be_thousands(text) and text not in book.exact:
                return np.nan
            number = parse_number(text)
            return words.get(word_key(text), np.nan) if math.isnan(number) else number

        if book.labels:
            reading = read_labels(column, book, words)
            column = self.frame[name] = without_codes(column, reading.unanswered, book)

            def meaning(value: object) -> float:
                code = word_key(value)
                if code in book.labels or code in reading.unclear:
                    return reading.quantities.get(code, np.nan)
                return parse(clean(spell(value)))

            return map_distinct(column, meaning, float).to_numpy(), reading.unclear
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(dtype=float, na_value=np.nan), set()
        return map_distinct(self.text(name), parse, float).to_numpy(), set()

    def _empty(self, column: pd.Series, optional: bool) -> np.ndarray:
        name, numeric = str(column.name), pd.api.types.is_numeric_dtype(column)
        empty = pd.isna((column if numeric else self.text(name, labelled=False)).array)
        if optional or name in self._absent:
            return empty
        if self.on_missing == "drop":
            self.drop(empty & ~self._skipped, f"{name} is missing")
        else:
            book, cure = self._book(name), 'Fill it in, or set on_missing = "drop".'

            def cause(row: int) -> str:
                codes = [book.shown(code) for code, rows in book.blanked.items() if rows[row]]
                return f"{name} is empty{''.join(f', as {c} is no answer' for c in codes)}. {cure}"

            self.complain(empty & ~self._skipped, cause)
        return empty
