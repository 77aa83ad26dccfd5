"""The tables of a cohort's rounds: one long file, a file for each round, or one wide file."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import DataError, SpecificationError
from structest.core.settings import Settings
from structest.data.births.linking import Input, open_table, settings_of, steps_of
from structest.data.births.woman_years import PanelOptions
from structest.data.io.cells import Cells, Codebook, FileOptions
from structest.data.reader import to_beans
from structest.data.recoding import apply_changes, matches
from structest.data.table import Table
from structest.data.text import name_key

Inputs: TypeAlias = Input | Sequence[Input]
YEAR_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
_CHANGES = ("rename", "recode", "missing", "combine", "belief_scale")
_OF_ONE_ROUND = re.compile(r"age|interview_\w+|outcome|hiv_test|test_seen|beans")


class RoundLayout(Settings):
    """`columns` has a pattern for each round of a wide file, and `years` names the rounds."""

    columns: tuple[str, ...] = ()
    years: tuple[int, ...] = ()


@dataclass
class Stack:
    """Tables whose rows are taken together, so that a fault still names its file and line."""

    tables: list[Table]

    def split(self, values: np.ndarray | pd.Series) -> Iterator[tuple[Table, np.ndarray]]:
        ends = np.cumsum([len(table.frame) for table in self.tables])
        return zip(self.tables, np.split(np.asarray(values), ends[:-1]), strict=True)

    def mark(self, rows: np.ndarray | pd.Series, how: Callable[..., None], text: str) -> None:
        """Apply a method such as `Table.conflict` to each table's part of the rows."""
        for table, own in self.split(rows):
            how(table, own, text)

    def check(self) -> None:
        for table in self.tables:
            table.check()

    def steps(self, what: str) -> list[FlowStep]:
        others = [step for table in self.tables for step in table.flow[1:]]
        return [steps_of(table, what)[0] for table in self.tables] + summed(others)


def summed(steps: Sequence[FlowStep]) -> list[FlowStep]:
    """One line for each reason."""
    totals = dict.fromkeys(((step.kind, step.reason) for step in steps), 0)
    for step in steps:
        totals[step.kind, step.reason] += step.rows
    return [FlowStep(*key, rows) for key, rows in totals.items()]


def settings_of_files(given: Inputs) -> dict[str, Any]:
    listed = isinstance(given, Sequence) and not isinstance(given, str)
    return {"file": given} if listed else settings_of(cast(Input, given))


def open_rounds(given: Inputs, role: str, options: PanelOptions) -> Stack:
    """A table for each round, with the column `round`, or else the one table of all rounds.

    A rename or code applies to the rounds that have its column, and some round must.
    """
    shared = settings_of_files(given)
    layout = RoundLayout(**{k: shared.pop(k) for k in RoundLayout.model_fields if k in shared})
    parts: list[tuple[str, Table, FileOptions]] = []
    for settings in _files(shared, role):
        changes = FileOptions(**{key: settings.pop(key) for key in _CHANGES if key in settings})
        table = open_table(settings, role, options)
        parts += [
            (pattern, _columns_of(table, pattern, layout.columns, changes), changes)
            for pattern in layout.columns
        ] or [(table.source, table, changes)]
    unused = [_change(table, changes) for _, table, changes in parts]
    for key, name in sorted(set().union(*unused)):
        named = [(key, name) in _named(changes) for _, _, changes in parts]
        if named == [(key, name) in each for each in unused]:
            cause = f'no round has the column "{name}", which {key} names.'
            raise DataError(parts[0][1].source, [cause])
    if len(parts) > 1 or layout.years:
        labels = _labels([name for name, _, _ in parts], layout.years)
        for label, (name, table, _) in zip(labels, parts, strict=True):
            if not table.has("round"):
                table.frame = table.frame.copy().assign(round=label)
                table.codebooks["round"] = Codebook()
            if name.startswith("the DataFrame"):
                table.source = f"{name}, round {label}"
    return Stack([table for _, table, _ in parts])


def files_named(file: str | Path) -> list[Path]:
    """The file, or those that match it if its name has a `*`, in the order of their numbers."""
    path = Path(file).expanduser()
    found = sorted(path.parent.glob(path.name)) if "*" in path.name else [path]
    if not found:
        raise DataError(path.name, [f"no file in {path.parent} is named like this."])
    return sorted(found, key=lambda each: len(each.name))


def _files(shared: dict[str, Any], role: str) -> Iterator[dict[str, Any]]:
    """The options of each file, where its own add to those that all share."""
    listed = shared.get("file", ())
    listed = listed if isinstance(listed, list | tuple) else [listed]
    if not listed:
        raise SpecificationError(f'The options for the {role} name no "file".')
    for each in map(settings_of, listed):
        for key, value in shared.items():
            if isinstance(value, Mapping) and isinstance(each.get(key), Mapping):
                each[key] = {**value, **each[key]}
        if "file" not in each:
            raise SpecificationError(f'One of the {role} names no "file".')
        files = (
            files_named(each["file"]) if isinstance(each["file"], str | Path) else [each["file"]]
        )
        yield from (shared | each | {"file": file} for file in files)


def _columns_of(table: Table, pattern: str, patterns: Sequence[str], changes: FileOptions) -> Table:
    """One round of a wide file: its own columns without their mark, and those of no round."""

    def stem(pattern: str, name: str) -> str | None:
        found = re.fullmatch("(.+)".join(map(re.escape, pattern.split("*"))), name, re.I)
        return found and "_".join(found.groups())

    names = {name: own for name in table.frame if (own := stem(pattern, name))}
    if not names:
        cure = 'Write * for the rest of the name, as in "*_2004".'
        raise DataError(table.source, [f'no column is like "{pattern}", as columns asks. {cure}'])
    for name in table.frame:
        # An answer with no mark was given once, so it is the first round's.
        once = _OF_ONE_ROUND.fullmatch(name_key(changes.rename.get(name, name)))
        unmarked = not any(stem(each, name) for each in patterns) and name not in names.values()
        if unmarked and (pattern == patterns[0] or not once):
            names[name] = name
    frame = table.frame[list(names)].rename(columns=names)
    part = Table(frame, f"{table.source}, {pattern}", table.lines, on_conflict=table.on_conflict)
    part.codebooks = {new: deepcopy(table.codebooks[old]) for old, new in names.items()}
    return part


def _named(changes: FileOptions) -> set[tuple[str, str]]:
    by_column = {key: getattr(changes, key) for key in ("rename", "recode", "missing")}
    return {
        (key, name) for key, each in by_column.items() if isinstance(each, dict) for name in each
    }


def has_column(patterns: str | Sequence[str], names: Sequence[str]) -> bool:
    listed = [patterns] if isinstance(patterns, str) else patterns
    return any(matches(pattern, name) for pattern in listed for name in names)


def _change(table: Table, changes: FileOptions) -> set[tuple[str, str]]:
    """Apply the changes for which the table has a column, and return the others."""
    before = list(table.frame)
    rename = {name_key(old): new for old, new in changes.rename.items()}
    after = [rename.get(name_key(name), name) for name in before]
    unused = {
        (key, name)
        for key, name in _named(changes)
        if not has_column(name, before if key == "rename" else after)
    }
    kept = {
        key: {name: x for name, x in getattr(changes, key).items() if (key, name) not in unused}
        for key, _ in unused
    }
    cells = Cells(table.frame, table.lines, table.form, table.codebooks)
    apply_changes(cells, changes.replace(**kept), table.source)
    table.frame, table.codebooks = cells.frame, cells.codebooks
    if changes.belief_scale is not None and table.has("beans"):
        to_beans(table, changes.belief_scale)
    return unused


def _labels(names: list[str], years: Sequence[int]) -> list[str]:
    """The years that are given or that the names hold, or else the rounds' numbers."""
    if years and len(set(years)) != len(names):
        raise SpecificationError(f"years needs a different year for each of {len(names)} rounds.")
    found = [str(year) for year in years] or [(YEAR_IN_NAME.findall(x) or [""])[-1] for x in names]
    distinct = len(set(found) - {""}) == len(names)
    return found if distinct else [str(k) for k in range(1, len(names) + 1)]
