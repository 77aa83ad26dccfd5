"""What the conversions share: opening their tables, and joining births and rounds to women."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from structest.core.dataset import FlowStep
from structest.core.errors import SpecificationError
from structest.data.births.woman_years import PANEL_COLUMNS, PanelOptions
from structest.data.dates import YEAR
from structest.data.identifiers import identifier_keys
from structest.data.io.cells import FileOptions, Wanted
from structest.data.limits import MOST_CHILDREN
from structest.data.reader import ReadOptions, Source, read_table
from structest.data.table import Table
from structest.data.text import name_key

Input: TypeAlias = Source | Mapping[str, Any]
"""A file or a DataFrame, or a dictionary that holds it as `file`, with options to read it."""

_MOTHERS_AGES = (5, 70)


def open_table(given: Input, role: str, wanted: Wanted | None = None) -> Table:
    """The role, such as "births", stands in messages for a DataFrame's name."""
    settings = dict(given) if isinstance(given, Mapping) else {"file": given}
    if "file" not in settings:
        raise SpecificationError(f'The options for the {role} name no "file".')
    source = settings.pop("file")
    options = ReadOptions(**dict(FileOptions(**settings)))
    renamed = set(map(name_key, options.rename))
    table = read_table(
        source, options, wanted and (lambda name: wanted(name) or name_key(name) in renamed)
    )
    if isinstance(source, pd.DataFrame):
        table.source = f"the DataFrame of {role}"
    return table


def steps_of(table: Table, what: str, women: int | None = None) -> list[FlowStep]:
    return [FlowStep("read", f"{what} in {table.source}", len(table.frame), women), *table.flow[1:]]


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
    table.complain(marriage < 0, "she marries before she is born.")
    table.complain(
        marriage // YEAR > end // YEAR,
        lambda row: (
            f"she marries at {marriage[row] // YEAR:.0f}, after her interview at "
            f"{end[row] // YEAR:.0f}."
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
    names = [name for name in names if name_key(name) not in taken]
    table.require(*names)
    for name in names:
        if table.codebooks[name].doubtful and table.is_numeric(name):
            table.number(name, optional=True)
    table.check()
    return pd.DataFrame({name: table.finished(name) for name in names}, index=table.frame.index)


def no_rounds() -> pd.DataFrame:
    return pd.DataFrame({"mother": np.zeros(0, int), "time": np.zeros(0)})
