"""Observed against predicted births by parity and interval, and the test of the gaps."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from structest.core.dataset import Units
from structest.data.births.panel import YOUNG_COLUMNS
from structest.dynamic.fitting.cells import (
    cell_means,
    compare_cells,
    gap_freedom,
    variance_of_sums,
    with_band,
)
from structest.models.papers.fertility.panel.columns import entry_ages, youngest
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings

TEST_LEVEL = 0.01
_TOP = 8  # parities and intervals from this one up are one cell
_FEWEST_EVENTS = 10  # below this a cell's gap is far from normal
_PROGRESSION_YEARS = 10
_CHILDLESS_STEP = 5


def birth_histories(model: FertilitySettings, units: Units) -> pd.DataFrame:
    """For each row: her parity, and the `interval` from her last birth to one next year.

    Children who died before her first row are not in a panel, and so not in her parity. The
    interval is NaN for the childless, and where her last birth is too early to be dated.
    """
    frame, woman = units.frame, units.of_row
    age, children = frame["age"].to_numpy(int), frame["children"].to_numpy(int)
    pregnant = frame["pregnant"].to_numpy(float, na_value=np.nan)
    first = units.first_rows[woman]
    births = np.nancumsum(pregnant) - np.nan_to_num(pregnant)
    parity = np.maximum(children[first] + births - births[first], children)
    born = np.where(youngest(frame) < YOUNG_AGES, age - youngest(frame), -1)
    born = pd.Series(born).groupby(woman).cummax()
    undated = np.where((parity > 0) & (age - age[first] + YOUNG_AGES + 1 >= _TOP), np.inf, np.nan)
    interval = np.where(born >= 0, age + 1 - born, undated)
    young = frame[list(YOUNG_COLUMNS)].to_numpy(int)
    recent = np.where(interval <= YOUNG_AGES, interval - 1, 0).astype(int)
    return pd.DataFrame(
        {
            "unit": woman,
            "year": age - model.first_age,
            "exposed": age - entry_ages(model, frame),
            "parity": pd.Series(parity).groupby(woman).cummax(),
            "interval": interval,
            "last_died": (interval <= YOUNG_AGES) & (young[np.arange(len(age)), recent] == 0),
            "observed": pregnant,
        }
    )


def _capped(values: pd.Series, name: str) -> pd.Series:
    labels = [*map(str, range(_TOP)), f"{_TOP}+"]
    codes = values.clip(upper=_TOP).fillna(-1).astype(int)
    return pd.Series(
        pd.Categorical.from_codes(codes, labels, ordered=True), values.index, name=name
    )


def cell_tables(rows: pd.DataFrame, units: Units) -> dict[str, pd.DataFrame]:
    """The yearly chance of a birth. `rows` are the scored `birth_histories`, with `predicted`."""
    years = _capped(rows["interval"], "years since the last birth")
    tables = {
        "Births by parity": compare_cells(rows, _capped(rows["parity"], "parity"), units),
        "Births by years since the last": compare_cells(rows, years, units),
    }
    if rows["last_died"].any():
        fate = rows["last_died"].map({False: "last child alive", True: "last child died"})
        fate = fate.where(rows["interval"].between(2, YOUNG_AGES)).rename("fate")
        tables["Births after a child's death"] = compare_cells(rows, [fate, years], units)
    return {title: table for title, table in tables.items() if len(table)}


def _without_birth(rows: pd.DataFrame, time: str, ends: list[int], units: Units) -> pd.DataFrame:
    """A life table: the share with no birth at times below each of `ends`."""
    hazards, factors = cell_means(rows, time, units)
    before = hazards.index.to_numpy() < np.array(ends)[:, None]
    stays = {n: np.where(before, 1 - hazards[n].to_numpy(), 1.0) for n in ("observed", "predicted")}
    table = pd.DataFrame({name: each.prod(axis=1) for name, each in stays.items()})
    slopes = before * table[["predicted"]].to_numpy() / np.maximum(stays["predicted"], 1e-300)
    heads = [rows["unit"][rows[time] < end].nunique() for end in ends]
    return table.assign(variance=variance_of_sums(rows, factors @ slopes.T, units), units=heads)


def life_tables(
    model: FertilitySettings, rows: pd.DataFrame, units: Units
) -> dict[str, pd.DataFrame]:
    """Parity progression and the share childless, chained from the yearly chances of a birth."""
    tables, spells = {}, {}
    for parity, own in rows[rows["parity"].between(1, _TOP - 1)].groupby("parity"):
        own = own[own["interval"] <= _PROGRESSION_YEARS]
        if own["interval"].nunique() == _PROGRESSION_YEARS:
            spells[int(parity)] = _without_birth(own, "interval", [_PROGRESSION_YEARS + 1], units)
    if spells:
        table = pd.concat(spells.values()).set_axis(pd.Index(spells, name="parity"))
        table[["observed", "predicted"]] = 1 - table[["observed", "predicted"]]
        variance, title = table.pop("variance").to_numpy(), f"{_PROGRESSION_YEARS} years"
        tables[f"Progression to another birth in {title}"] = with_band(table, variance)
    childless = rows[(rows["parity"] == 0) & (rows["exposed"] >= 0)]
    followed = int(np.argmin(np.isin(np.arange(model.choice_years + 1), childless["exposed"])))
    if ends := list(range(_CHILDLESS_STEP, followed + 1, _CHILDLESS_STEP)):
        table = _without_birth(childless, "exposed", ends, units)
        index = pd.Index(ends, name="years of marriage")
        if model.premarital:
            index = (index + model.first_age).rename("age")
        variance = table.pop("variance").to_numpy()
        tables["Share childless"] = with_band(table.set_axis(index), variance)
    return tables


class Verdict(NamedTuple):
    """The cell with the largest gap in standard errors, and its p-value among all the `cells`."""

    cell: str
    observed: float
    predicted: float
    z: float
    cells: int
    p: float

    @property
    def rejected(self) -> bool:
        return self.p < TEST_LEVEL


def largest_gap(tables: dict[str, pd.DataFrame], units: Units) -> Verdict | None:
    """A Bonferroni test, or None if no cell is large enough.

    It takes the parameters as known. Fitting them narrows the gaps, so it rejects too seldom.
    """
    named = {
        f"{title[0].lower()}{title[1:]}: {', '.join(np.atleast_1d(label))}": cell
        for title, table in tables.items()
        for label, cell in table.iterrows()
        if cell["count"] * max(cell["observed"], cell["predicted"]) >= _FEWEST_EVENTS
        and cell["se"] > 0
    }
    if not named:
        return None
    cells = pd.DataFrame(named).T
    gaps = (cells["observed"] - cells["predicted"]) / cells["se"]
    worst = gaps.abs().idxmax()
    p = min(2 * len(cells) * stdtr(gap_freedom(units), -abs(gaps[worst])), 1.0)
    observed, predicted = cells.loc[worst, ["observed", "predicted"]]
    return Verdict(worst, observed, predicted, gaps[worst], len(cells), p)
