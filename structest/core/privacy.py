"""Cells of so few units that a written table would show someone's record."""

import os

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.core.errors import SpecificationError
from structest.core.groups import group_names

SMALL_GROUP = "too few units to publish"
"""The status of an outcome for a group under the smallest cell."""

_COUNTS = ("units", "people", "count")
_PERSONAL = ("woman", "person", "respondent", "caseid", "idhspid", "pid", "id")


def smallest_cell() -> int:
    """The default of 5 is an assumption; an agreement on the data may ask for more."""
    text = os.environ.get("STRUCTEST_SMALLEST_CELL", "5").strip()
    if not text.isdecimal():
        raise SpecificationError(f'STRUCTEST_SMALLEST_CELL is "{text}"; give a whole number.')
    return int(text)


def head_counts(units: Units) -> np.ndarray:
    """How many respondents each unit is: its frequency weight, or else 1 if it counts at all."""
    if units.weights is None:
        return np.ones(len(units), int)
    if units.weight_type == "frequency":
        return np.ceil(units.weights).astype(int)
    return (units.weights > 0).astype(int)


def respondents(units: Units) -> np.ndarray:
    """Whose each unit is. A regression's units are rows, and a panel has many of one person."""
    columns = {str(name).lower(): name for name in units.frame}
    counted = units.weights is not None and units.weight_type == "frequency"
    if len(units) == len(units.frame) and not counted:
        for name in filter(columns.__contains__, _PERSONAL):
            codes, levels = pd.factorize(units.frame[columns[name]])
            if len(levels) ** 2 >= len(units) / 10:  # and not her line in a household's roster
                return codes[units.first_rows]
    return np.arange(len(units))


def count_where(units: Units, marks: np.ndarray) -> np.ndarray:
    """The respondents with a mark in each column of `marks` [units, columns]."""
    heads, whose = head_counts(units), respondents(units)
    if pd.Index(whose).is_unique:
        return heads @ marks
    return pd.DataFrame(marks & (heads > 0)[:, None]).groupby(whose).any().sum().to_numpy()


def count_units(
    units: Units,
    groups: np.ndarray | pd.Series | list[np.ndarray | pd.Series],
    of_row: np.ndarray | pd.Series | None = None,
) -> pd.Series:
    """The respondents in each group, for the column "units" of a table of fit.

    `groups` is one key or a list of keys, with a value for each unit or, given the unit `of_row`,
    for each of some rows. The index is the one that `groupby` gives.
    """
    owner = np.arange(len(units)) if of_row is None else np.asarray(of_row)
    listed = groups if isinstance(groups, list) else [groups]
    keys = [pd.Series(key).reset_index(drop=True) for key in listed]
    heads = head_counts(units)[owner]
    first = ~pd.DataFrame(dict(enumerate([respondents(units)[owner], heads, *keys]))).duplicated()
    return (first * heads).groupby(keys, observed=True).sum()


def in_small_groups(units: Units, by: str | None, labels: pd.DataFrame) -> np.ndarray:
    """Which rows of outcomes are for a group of too few units, from the rows' labels."""
    columns = {str(name).lower(): values for name, values in units.frame.items()}
    own, asked, grouped = [], [], np.zeros(len(labels), bool)
    for name in [by] if by and by in units.frame else group_names(by):
        label = labels.get(f"{name}_group", labels.get(name))
        if label is None or name.lower() not in columns:
            continue
        codes, levels = pd.factorize(columns[name.lower()])
        found = pd.Index(levels, dtype=object).get_indexer(label)
        # A model's own axis, such as age, may share a column's name. Blanks may have one label.
        steady = np.array_equal(codes, codes[units.first_rows][units.of_row])
        if steady and label[found < 0].nunique() <= (codes < 0).any():
            own.append(codes[units.first_rows])
            asked.append(found)
            grouped |= label.notna().to_numpy()
    if not own:
        return grouped
    cells = pd.MultiIndex.from_arrays(asked) if len(asked) > 1 else asked[0]
    sizes = count_units(units, own).reindex(cells, fill_value=0).to_numpy()
    return grouped & (sizes < smallest_cell())


def small_cells(table: pd.DataFrame) -> np.ndarray:
    """The rows to withhold from a table of fit, of moments or of outcomes by group."""
    small = np.zeros(len(table), bool)
    if "status" in table:
        small |= table["status"].astype(str).str.contains(SMALL_GROUP).to_numpy(bool)
    if "observed" in table or "gap" in table:
        for name in filter(table.columns.__contains__, _COUNTS):
            small |= (table[name] < smallest_cell()).to_numpy(bool)
    return small


def withhold_small_cells(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The table without those rows, whose labels could identify someone too, and a note if so."""
    if not (small := small_cells(table)).any():
        return table, ""
    rows = "1 row is" if small.sum() == 1 else f"{small.sum():,} rows are"
    return table[~small], f"{rows} withheld, as resting on fewer than {smallest_cell()} units."
