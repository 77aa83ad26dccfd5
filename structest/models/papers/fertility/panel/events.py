"""What happens to her from one row to the next: deaths of children, and moves between unions."""

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.data.births.panel import ENDED, IN_UNION, YOUNG_COLUMNS
from structest.models.papers.fertility.settings import FertilitySettings


def older_children(rows: pd.DataFrame) -> np.ndarray:
    return (rows["children"] - rows[list(YOUNG_COLUMNS)].sum(axis=1)).to_numpy(int)


def has_next_year(units: Units) -> np.ndarray:
    """Whether the next row is the same woman's, a year later."""
    ages = units.frame["age"].to_numpy()
    return np.append((np.diff(units.of_row) == 0) & (np.diff(ages) == 1), False)


def child_fates(model: FertilitySettings, units: Units) -> np.ndarray:
    """[women, 4, 2]: how many of her children lived through each young age, and how many died.

    The children of a woman who tests positive are left out, as the rates are the uninfected's.
    """
    rows = units.frame
    young, older = rows[list(YOUNG_COLUMNS)].to_numpy(int) == 1, older_children(rows)
    at_risk = young & has_next_year(units)[:, None]
    # At 4 a child joins the count of the older ones, in which another's death would look like its.
    at_risk[:, -1] &= older == 0
    if model.hiv:
        at_risk &= ~np.isin(units.of_row, units.of_row[rows["hiv_test"] == "positive"])[:, None]
    lives = np.roll(np.column_stack([young[:, 1:], older > 0]), -1, axis=0)
    fates = np.zeros((len(units), len(YOUNG_COLUMNS), 2))
    np.add.at(fates, units.of_row, np.stack([at_risk & lives, at_risk & ~lives], axis=-1))
    return fates


def union_moves(model: FertilitySettings, units: Units) -> np.ndarray:
    """[women, years, 2]: her status, or -1 where no move is scored, and whether she left it."""
    union = units.frame["union"].to_numpy(int)
    year = units.frame["age"].to_numpy(int) - model.first_age
    scored = has_next_year(units) & (year < model.choice_years)
    scored &= (union != IN_UNION) | (ENDED in model.statuses)
    moves = np.full((len(units), model.choice_years, 2), -1, np.int32)
    left = np.roll(union, -1) != union
    moves[units.of_row[scored], year[scored]] = np.column_stack([union, left])[scored]
    return moves
