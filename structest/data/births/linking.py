"""What the conversions share: opening their tables, and joining births and rounds to women."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import SpecificationError
from structest.data.births.panel import NEVER_CODE
from structest.data.births.woman_years import PANEL_COLUMNS, PanelOptions
from structest.data.dates import YEAR
from structest.data.identifiers import identifier_keys
from structest.data.io.cells import FileOptions, Wanted
from structest.data.limits import MOST_CHILDREN
from structest.data.reader import ReadOptions, Source, read_table
from structest.data.recoding import matches
from structest.data.table import Table
from structest.data.text import map_distinct, name_key, word_key

Input: TypeAlias = Source | Mapping[str, Any]
"""A file or a DataFrame, or a dictionary that holds it as `file`, with options to read it."""

_MOTHERS_AGES = (5, 70)
_YOUNG_BRIDE = 8


def settings_of(given: Input) -> dict[str, Any]:
    return dict(given) if isinstance(given, Mapping) else {"file": given}


def open_table(given: Input, role: str, wanted: Wanted | None = None) -> Table:
    """The role, such as "births", stands in messages for a DataFrame's name."""
    settings = settings_of(given)
    if "file" not in settings:
        raise SpecificationError(f'The options for the {role} name no "file".')
    source = settings.pop("file")
    options = ReadOptions(**dict(FileOptions(**settings)))
    named = [*options.rename, *options.recode, *chain(*options.combine.values())]
    named += options.missing if isinstance(options.missing, dict) else []
    unread: list[str] = []

    def is_used(name: str) -> bool:
        if wanted is None or wanted(name) or any(matches(each, name) for each in named):
            return True
        unread.append(name)
        return False

    table = read_table(source, options, wanted and is_used)
    table.unread = unread
    if isinstance(source, pd.DataFrame):
        table.source = f"the DataFrame of {role}"
    return table


def steps_of(table: Table, what: str, women: int | None = None) -> list[FlowStep]:
    return [
        FlowStep("read", f"{what} in {table.source}", table.flow[0].rows, women),
        *table.flow[1:],
    ]


def unique_women(table: Table, name: str) -> pd.Series:
    ids = table.identifier(name, "woman")
    table.complain(
        ids.duplicated() & ids.notna(), "she has an earlier row. Keep one for each woman."
    )
    return ids


def find_women(table: Table, ids: pd.Series, known: pd.Series, source: str) -> np.ndarray:
    """Each row's position among the women, or -1. Lost leading zeros do not prevent a match."""
    found = pd.Index(known.astype("str")).get_indexer(ids.astype("str"))
    if (found < 0).any():
        keys = identifier_keys(known).reset_index(drop=True).drop_duplicates(keep=False)
        loose = identifier_keys(ids).map(pd.Series(keys.index, keys)).fillna(-1).to_numpy(int)
        found = np.where(found < 0, loose, found)
    table.complain((found < 0) & ids.notna(), f"she is not in {source}.")
    return found


def of_mother(values: np.ndarray, mother: np.ndarray) -> np.ndarray:
    """A woman's value in each of her rows; NaN in a row that matches no woman."""
    return np.append(values, np.nan)[mother]


def refuse_or_drop(table: Table, empty: np.ndarray, what: str, options: PanelOptions) -> np.ndarray:
    """The rows that lack something needed, which are faults unless missing values are dropped."""
    if options.on_missing == "error":
        cure = 'Fill it in, or set on_missing = "drop" to leave the woman out.'
        table.complain(empty & ~table.faulty, f"{what} is empty. {cure}")
    return empty


def check_marriages(table: Table, marriage: np.ndarray, end: np.ndarray) -> None:
    table.complain(end < 0, "she is interviewed before she is born.")
    table.complain(marriage < 0, f"she marries before she is born. {NEVER_CODE}")
    table.complain(marriage // YEAR == 0, f"she marries at 0. {NEVER_CODE}")
    table.note(marriage < _YOUNG_BRIDE * YEAR, f"married before {_YOUNG_BRIDE}; check the codes")
    table.complain(
        marriage // YEAR > end // YEAR,
        lambda row: (
            f"she marries at {marriage[row] // YEAR:.0f}, after her interview at "
            f"{end[row] // YEAR:.0f}. {NEVER_CODE}"
        ),
    )


def check_birth_times(table: Table, time: np.ndarray, end: np.ndarray) -> None:
    age = time // YEAR
    odd = (age < _MOTHERS_AGES[0]) | (age > _MOTHERS_AGES[1])
    table.complain(odd, lambda row: f"she would be {age[row]:.0f} at this birth. Check the dates.")
    table.complain(
        ~odd & (age > end // YEAR),
        lambda row: (
            f"a birth at {age[row]:.0f} comes after her interview at {end[row] // YEAR:.0f}."
        ),
    )


def assume_death_ages(
    table: Table, lived: np.ndarray, undated: np.ndarray, options: PanelOptions
) -> np.ndarray:
    """Fill in the age of the children who died at an unknown time, if the options give one."""
    if options.unknown_death_age is None:
        return lived
    table.note(undated, f"a child's age at death is unknown; taken as {options.unknown_death_age}")
    return np.where(undated, options.unknown_death_age, lived)


def check_birth_counts(women: Table, name: str, mother: np.ndarray) -> None:
    """Compare the births listed with the number that she reported, if the column is there."""
    listed = np.bincount(mother, minlength=len(women.frame))
    women.complain(
        listed > MOST_CHILDREN,
        lambda row: f"she has {listed[row]} births, and the limit is {MOST_CHILDREN}.",
    )
    if women.has(name):
        reported = women.number(name, 0, whole=True, optional=True)
        women.complain(
            np.abs(reported - listed) > 0,
            lambda row: f"{name} is {reported[row]:g}, but {listed[row]} births are listed.",
        )
    women.check()


def carried_columns(table: Table, options: PanelOptions, unasked: Iterable[str]) -> pd.DataFrame:
    """The covariates that the options list, or else `unasked`, as they are to enter the panel."""
    names = unasked if options.covariates is None else options.covariates
    taken = {*PANEL_COLUMNS, "hiv_test", "test_seen", "beans", "birth_year"}
    taken |= {"union"} if options.premarital or options.union_ends else set()
    names = [name for name in names if name_key(name) not in taken]
    table.require(*names)
    columns = {name: _carried(table, name) for name in names}
    table.check()
    return pd.DataFrame(columns, index=table.frame.index)


def _carried(table: Table, name: str) -> pd.Series:
    """A covariate that a model reads from the panel as it would from the table itself."""
    book = table.codebooks[name]
    if book.labels and not table.is_numeric(name):
        return table.levels(name)
    if unclear := table.unclear_codes(name):
        # As words among numbers, these stop a model that uses the column, and no other.
        shown = ", ".join(map(book.shown, sorted(unclear)))
        rows = map_distinct(table.frame[name], word_key).isin(unclear)
        table.note(rows, f"{name} has {shown}, which may be no quantity and is kept as text")
        return table.written(name)
    if name not in table.typed and (book.labels or (book.doubtful and table.is_numeric(name))):
        table.number(name, optional=True)
    elif name not in table.typed:
        table.note_blanked(name)
    column = table.finished(name)
    if pd.api.types.is_numeric_dtype(column):
        table.note_outlying(name, column.to_numpy(float, na_value=np.nan))
    return column


def no_rounds() -> pd.DataFrame:
    return pd.DataFrame({"mother": np.zeros(0, int), "time": np.zeros(0)})
