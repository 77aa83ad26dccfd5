"""A published table of HIV prevalence: a row for each age group, in each population and year."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.data.table import Table
from structest.results.summary import format_cell

PREVALENCE = "prevalence"
_AGES = r"^\D*?(\d+)(?:\.0|\D+(\d+))?$"  # 17, 15-19, 15 to 19, Y015_019


def age_ranges(labels: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The first and last completed age of each group; NaN where a label gives none."""
    ends = labels.astype("string").str.extract(_AGES).astype(float)
    return ends[0].to_numpy(), ends[1].fillna(ends[0]).to_numpy()


def checked_cells(table: Table, age: str, others: Sequence[str], ages: range) -> Units:
    """`others` are the typed columns that tell the rows of one age group apart."""
    table.noun = "figure"
    table.number(PREVALENCE, 0, 1)
    if table.has("se"):
        table.number("se", 0, 1)
    labels = table.text(age)
    first, last = age_ranges(labels)
    table.complain(
        ~((ages[0] <= first) & (first <= last) & (last <= ages[-1])),
        lambda row: (
            f'{age} is "{labels[row]}". Give an age or a closed group, such as 15-19, from '
            f"first_age ({ages[0]}) on."
        ),
    )
    keys = [table.frame[name] for name in _identifying(table.frame, others)] or [0 * first]
    cells = pd.DataFrame({"first": first, "last": last}).sort_values("first", kind="stable")
    reached = (
        cells["last"].groupby(keys, observed=True).cummax().groupby(keys, observed=True).shift()
    )
    table.complain(
        (cells["first"] <= reached).sort_index(),
        "its ages overlap another row's, so the same people would count twice. Keep one, or tell "
        'separate samples apart in a column "survey".',
    )
    return table.units()


def _identifying(frame: pd.DataFrame, others: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*frame.columns.intersection(["survey", "sex"]), *others]))


def cell_labels(frame: pd.DataFrame, age: str, others: Sequence[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(frame[[*_identifying(frame, others), age]].map(format_cell))


def single_ages(frame: pd.DataFrame, age: str) -> tuple[np.ndarray, np.ndarray]:
    """The row and the age of each single year of age in the table."""
    first, last = age_ranges(frame[age])
    every = np.arange(last.max() + 1)
    row, value = np.nonzero((first[:, None] <= every) & (every <= last[:, None]))
    return row, value
