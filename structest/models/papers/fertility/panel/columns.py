"""A checked panel as the rows that the declared model reads. Ages are positions, and -1 is none."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset, Units
from structest.data.births.panel import ENDED, IN_UNION, YOUNG_COLUMNS
from structest.data.cohorts.follow_up import follow_up
from structest.dynamic.model import DynamicChoice
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings

_ARRANGED: WeakKeyDictionary[Units, dict[DynamicChoice, Dataset]] = WeakKeyDictionary()


def first_rows(units: Units) -> pd.DataFrame:
    return units.frame.iloc[units.first_rows].reset_index(drop=True)


def woman_weights(units: Units) -> np.ndarray:
    """As the file gives them, where `unit_weights` would rescale them."""
    return np.ones(len(units)) if units.weights is None else units.weights


def entry_ages(model: FertilitySettings, rows: pd.DataFrame) -> np.ndarray:
    """The age of her first choice."""
    if model.premarital:
        return np.full(len(rows), model.first_age)
    return np.maximum(rows["marriage_age"].to_numpy(int), model.first_age)


def youngest(rows: pd.DataFrame) -> np.ndarray:
    """The age of her youngest child, or 4 if none is younger."""
    return np.column_stack([rows[list(YOUNG_COLUMNS)], np.ones(len(rows))]).argmax(axis=1)


def _older(rows: pd.DataFrame) -> np.ndarray:
    return (rows["children"] - rows[list(YOUNG_COLUMNS)].sum(axis=1)).to_numpy(int)


def _has_next_year(units: Units) -> np.ndarray:
    return np.append((np.diff(units.of_row) == 0) & (np.diff(units.frame["age"]) == 1), False)


def child_fates(model: FertilitySettings, units: Units) -> np.ndarray:
    """[women, 4, 2]: how many of her children lived through each young age, and how many died.

    The children of a woman who tests positive are left out, as the rates are the uninfected's.
    """
    rows = units.frame
    young, older = rows[list(YOUNG_COLUMNS)].to_numpy(int) == 1, _older(rows)
    at_risk = young & _has_next_year(units)[:, None]
    # At 4 a child joins the count of the older ones, in which another's death would look like its.
    at_risk[:, -1] &= older == 0
    if model.hiv:
        at_risk &= ~np.isin(units.of_row, units.of_row[rows["hiv_test"] == "positive"])[:, None]
    lives = np.roll(np.column_stack([young[:, 1:], older > 0]), -1, axis=0)
    fates = np.stack([at_risk & lives, at_risk & ~lives], axis=-1)
    return np.add.reduceat(fates, units.first_rows, dtype=float)


def declared_rows(model: FertilitySettings, units: Units) -> Units:
    rows, woman, extension = units.frame, units.of_row, model.extended
    age, entered = rows["age"].to_numpy(int), entry_ages(model, rows)
    year, open_to_her = age - model.first_age, age <= model.last_choice_age
    pregnant = rows["pregnant"].astype(float).where(open_to_her)
    choice = np.nan * pregnant if model.sterility else pregnant
    if extension.choices:
        choice = rows[extension.choice].where(open_to_her & (pregnant.notna() | (age >= entered)))
    chooses = (pregnant.notna() | choice.notna()).to_numpy()
    if model.most_children:
        many = (pregnant == 1) & (rows["children"] >= model.most_children)
        units.refuse(
            np.unique(woman[many]),
            "she is pregnant with most_children or more. Raise that setting.",
        )
    by_row = {"_older": _older(rows), "_conceived": 0, "_choice": choice, "_pregnant": pregnant}

    def of_each(values: np.ndarray, where: np.ndarray, how: str) -> np.ndarray:
        return (
            pd.Series(np.where(where, values, np.nan)).groupby(woman).agg(how).fillna(-1).to_numpy()
        )

    conceived = np.where(youngest(rows) < YOUNG_AGES, np.maximum(year - youngest(rows) - 1, -1), -1)
    by_woman = {
        "_proven": of_each(conceived, chooses, "first"),
        "_entered": entered[units.first_rows],
    }
    if model.hiv:
        result = rows["hiv_test"].cat.codes.to_numpy()
        beans = rows["beans"].notna() if model.has_beliefs else False
        # A result matters only to the choices and reports that come after it.
        informed = of_each(np.where(chooses, year, year - 1), chooses | beans, "max")[woman]
        by_row["_result"] = np.where(
            (result >= 0) & (rows["test_seen"] == 1) & (year <= informed), result, np.nan
        )
        tests = follow_up(
            units, age, result, model.first_age, model.last_age, model.survivors is not None
        )
        by_woman |= {f"_{name}": values for name, values in tests._asdict().items()}
        # Later tests are those of survivors, unless the sample holds no one else.
        checked = tests.entry if model.survivors is None else of_each(year, result >= 0, "max")
        by_woman |= {"_spared": tests.spared(model.other_mortality), "_checked": checked}
    if model.child_hazard is not None:
        for fate, counts in zip(("lived", "died"), child_fates(model, units).T, strict=True):
            by_woman |= {f"_{fate}_{j}": each for j, each in enumerate(counts)}
    if model.has_unions:
        union = rows["union"].to_numpy(int)
        scored = (
            _has_next_year(units) & open_to_her & ((union != IN_UNION) | (ENDED in model.statuses))
        )
        began = np.where((np.diff(woman, prepend=-1) != 0), rows["marriage_age"], np.nan)
        began = np.where(
            (np.diff(woman, prepend=-1) == 0) & (np.roll(union, 1) != union), age, began
        )
        since = np.nan_to_num(age - pd.Series(began).groupby(woman).ffill().to_numpy(float))
        if model.union_years:
            by_row["union_years"] = (union == IN_UNION) * np.clip(since, 0, model.union_years)
        by_row["_union_move"] = np.where(scored, 2 * union + (np.roll(union, -1) != union), np.nan)
    found = replace(
        units,
        frame=rows.assign(**by_row, _result_at=0, **{n: x[woman] for n, x in by_woman.items()}),
    )
    return _without_gaps(found) if model.sterility else found


def _without_gaps(units: Units) -> Units:
    """She may become sterile in a year that has no row, so each gets one that shows nothing."""
    age = units.frame["age"].to_numpy(int)
    years = np.append(np.where(np.diff(units.of_row) == 0, np.diff(age), 1), 1)
    row = np.repeat(np.arange(len(age)), years)
    later = np.arange(len(row)) - np.searchsorted(row, row)
    frame = units.frame.iloc[row].reset_index(drop=True).assign(age=age[row] + later)
    frame.loc[
        later > 0, frame.columns.intersection(["_pregnant", "_result", "_union_move", "beans"])
    ] = np.nan
    frame.loc[later > 0, list(YOUNG_COLUMNS)] = 0
    return replace(units, frame=frame, of_row=units.of_row[row], lines=units.lines[row])


def arranged(model: FertilitySettings, declared: DynamicChoice, units: Units) -> Dataset:
    """The women as one of the model's declarations reads them."""
    found = _ARRANGED.setdefault(units, {})
    if declared not in found:
        found[declared] = declared.arrange(declared_rows(model, units))
    return found[declared]
