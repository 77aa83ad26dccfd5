"""Each person's HIV tests, and how long she is known to have lived, from the rows of a panel."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.data.table import Table

SURVIVAL_COLUMNS = ("last_alive_age", "dead_by_age")
_OLDEST = 110


class FollowUp(NamedTuple):
    """Ages as positions from the first age, one for each person. -1 means none."""

    last_negative: np.ndarray
    first_positive: np.ndarray
    entry: np.ndarray
    last_alive: np.ndarray
    dead_by: np.ndarray

    def spared(self, deaths_per_1000: float) -> np.ndarray:
        """The chance of escaping other causes of death from `last_alive` to `dead_by`."""
        return (1 - deaths_per_1000 / 1000) ** np.maximum(self.dead_by - self.last_alive, 0)


def type_follow_up(table: Table, age: np.ndarray) -> None:
    """Check the optional columns on survival, and `test_scored`, of a table with an identifier."""
    if table.has("test_scored"):
        table.flag("test_scored", optional=True)
    known = {}
    for name in filter(table.has, SURVIVAL_COLUMNS):
        given = table.number(name, 0, _OLDEST + 1, whole=True, optional=True)
        table.constant_within_units(name)
        people = table.frame[table.id_column] if table.id_column else table.lines
        known[name] = pd.Series(given).groupby(people).transform("first").to_numpy()
    alive, dead = (known.get(name, np.nan) for name in SURVIVAL_COLUMNS)
    table.complain(
        dead <= np.fmax(age, alive),
        "dead_by_age must be above last_alive_age and the age in each of her rows. "
        "Leave it empty for the living.",
    )


def follow_up(
    units: Units,
    age: np.ndarray,
    result: np.ndarray,
    first_age: int,
    last_age: int,
    until_last_row: bool = False,
) -> FollowUp:
    """`age` and `result` (1, 0, or -1 for no test) are by row.

    She enters at her first scored test. Her survival after the last one counts only where deaths
    are recorded too, as it would otherwise be the survivors' alone. With `until_last_row`, the
    sample holds only those alive in their last row, which is then her entry.
    """
    frame = units.frame
    if "test_scored" in frame:
        result = np.where(frame["test_scored"].to_numpy(float, na_value=1) == 0, -1, result)

    def of_each(ages: np.ndarray | pd.Series, how: str) -> np.ndarray:
        return pd.Series(np.asarray(ages, float)).groupby(units.of_row).agg(how).to_numpy()

    def tested(rows: np.ndarray, how: str) -> np.ndarray:
        return of_each(np.where(rows, age, np.nan), how)

    entry, alive = tested(result >= 0, "min"), tested(result >= 0, "max")
    dead = np.full(len(units), np.nan)
    if until_last_row:
        entry = alive = of_each(age, "max")
    elif "dead_by_age" in frame:
        stated = of_each(frame.get("last_alive_age", age), "max")
        alive = np.minimum(np.fmax(of_each(age, "max"), stated), last_age)
        dead = of_each(frame["dead_by_age"], "max")
        alive = np.where(np.isnan(entry), np.nan, alive)
        dead = np.where(np.isnan(entry) | (dead > last_age), np.nan, dead)
    ages = tested(result == 0, "max"), tested(result == 1, "min"), entry, alive, dead
    return FollowUp(*(np.nan_to_num(each - first_age, nan=-1).astype(np.int32) for each in ages))
