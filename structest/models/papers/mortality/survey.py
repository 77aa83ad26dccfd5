"""From a table with a row for each person to the model's arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.data.formula import parse_formula
from structest.data.table import Table
from structest.models.papers.mortality.settings import (
    ANSWERS,
    SEXES,
    MortalitySettings,
    Respondents,
)

NOT_ASKED = -1
_BELOW_SURVEY_CODES = 90  # such as 95 for "spouse only" and 99 for no answer


class Columns(NamedTuple):
    """The names of the columns of one sex's design matrices. The constant comes first."""

    covariates: tuple[str, ...]
    spouse_only: tuple[str, ...]


class People(NamedTuple):
    """The people of one sex. An answer is NOT_ASKED where its equation leaves the person out."""

    rows: Any
    age: Any
    married: Any
    covariates: Any
    as_if_single: Any
    spouse_covariates: Any
    answers: dict[str, Any]


def age_groups(age: Any, first: int, last: int) -> pd.Categorical:
    """Five-year groups, such as "15-19", that cover the ages from `first` to `last`."""
    starts = range(first // 5 * 5, last + 1, 5)
    groups = pd.cut(np.asarray(age), [*starts, starts[-1] + 5], right=False)
    return groups.rename_categories([f"{start}-{start + 4}" for start in starts])


def check_survey(model: MortalitySettings, table: Table) -> Dataset:
    """Check a survey. One with no column of answers serves for prediction only."""
    table.require("sex", "age")
    if table.has("id"):
        ids = table.identifier("id", "person")
        table.complain(ids.notna() & ids.duplicated(), "this id is in an earlier row too.")
    table.noun = "person"
    sex, age = table.category("sex", list(SEXES.values())), table.number("age", 0, 120)
    covered = {}
    for name, group in model.sexes.items():
        own = (sex == SEXES[name]).to_numpy() & ~np.isnan(age)
        covered[name] = own & (age >= group.first_age) & (age < group.last_age + 1)
        table.drop(own & ~covered[name], f"{name} outside ages {group.first_age}-{group.last_age}")
    present = {name: rows for name, rows in covered.items() if rows.any()}
    _add_age_groups(model, table, age)
    _check_covariates(model, table, present)
    answered = any(table.has(name) for name in ANSWERS)
    if answered:
        _check_answers(model, table, present)
    units = table.units()
    return Dataset(*build_arrays(model, units.frame, answered), units)


def _add_age_groups(model: MortalitySettings, table: Table, age: np.ndarray) -> None:
    first = min(model.men.first_age, model.women.first_age)
    groups = age_groups(age, first, max(model.men.last_age, model.women.last_age))
    if table.has("age_group"):
        differs = table.text("age_group") != pd.Series(groups).astype("str")
        table.note(differs, "age_group is replaced by the five-year group of age")
    table.frame["age_group"] = groups


def _readers(model: MortalitySettings, present: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each covariate, the rows whose equations read it."""
    rows: dict[str, Any] = {}
    for sex, own in present.items():
        for name in model.sexes[sex].variables:
            rows[name] = rows.get(name, False) | own
    return {name: own for name, own in rows.items() if name not in ("age", "age_group")}


def _check_covariates(
    model: MortalitySettings, table: Table, present: dict[str, np.ndarray]
) -> None:
    readers = _readers(model, present)
    table.require(*readers)
    for name, rows in readers.items():
        # A column may be empty where it is not read, as household_head is for women.
        written = table.text(name).notna().to_numpy()
        if name in ("ever_married", "household_head"):
            table.flag(name, optional=True)
        else:
            table.covariate(name, model.categories.get(name), optional=True)
        empty = table.frame[name].isna().to_numpy() & ~(written & table.faulty)
        if table.on_missing == "drop":
            table.drop(rows & empty, f"{name} is missing")
        else:
            table.complain(
                rows & empty, f'{name} is empty. Fill it in, or set on_missing = "drop".'
            )


def _check_answers(model: MortalitySettings, table: Table, present: dict[str, np.ndarray]) -> None:
    nobody = np.zeros(len(table.frame), bool)
    everyone = np.any([nobody, *present.values()], axis=0)
    spouses = np.any([nobody, *(r for s, r in present.items() if model.sexes[s].spouse_only)], 0)
    flags = ["used_condom", *["knows_someone"] * model.knows_someone]
    table.require("partners", *flags, *["spouse_only"] * bool(spouses.any()))
    partners = table.number("partners", 0, _BELOW_SURVEY_CODES, whole=True, optional=True)
    table.note(everyone & np.isnan(partners), "partners is empty: left out of every equation")
    for sex, own in present.items():
        top = model.sexes[sex].most_partners
        table.note(own & (partners > top), f"{sex} with more partners than {top} count as {top}")
    asked = {"used_condom": everyone & (partners > 0), "knows_someone": everyone & (partners >= 0)}
    asked = {name: asked[name] for name in flags}
    if spouses.any():
        asked["spouse_only"] = spouses & (partners == 1) & (table.frame["ever_married"] == 1)
    answers = {name: table.flag(name, optional=True) for name in asked}
    for name, rows in asked.items():
        table.note(rows & np.isnan(answers[name]), f"{name} is empty: left out of that equation")
    conflicts = {
        "used_condom is 1, but partners is 0": (answers["used_condom"] == 1) & (partners == 0)
    }
    if spouses.any():
        conflicts["spouse_only is 1, which needs one partner and ever_married"] = (
            spouses
            & (answers["spouse_only"] == 1)
            & ((partners == 0) | (partners > 1) | (table.frame["ever_married"] == 0))
        )
    for cause, rows in conflicts.items():
        if table.on_conflict == "drop":
            table.drop(everyone & rows, cause)
        else:
            table.complain(everyone & rows, f'{cause}. Correct it, or set on_conflict = "drop".')


def build_arrays(
    model: MortalitySettings, frame: pd.DataFrame, answered: bool
) -> tuple[dict[str, People], dict[str, Columns]]:
    """The arrays and the labels of a checked table, for each sex that it holds."""
    arrays, labels = {}, {}
    for sex, group in model.sexes.items():
        rows = np.flatnonzero(frame["sex"] == SEXES[sex])
        if not len(rows):
            continue
        own = frame.iloc[rows].reset_index(drop=True)
        own["age_group"] = age_groups(own["age"], group.first_age, group.last_age)
        for name in set(group.pooled) & set(group.variables):
            kept = [level for level in own[name].cat.categories if level not in group.pooled[name]]
            own[name] = pd.Categorical(own[name].astype("str").replace(group.pooled[name]), kept)
        formula = parse_formula(group.covariates or "1")
        design, spouse = formula.design(own), parse_formula(group.spouse_only or "1").design(own)
        single = design
        if "ever_married" in formula.variables:
            single = formula.design(own.assign(ever_married=0.0))
        married = own["ever_married"].to_numpy(float) if group.spouse_only else np.zeros(len(own))
        answers = _coded_answers(model, group, own, married) if answered else {}
        age = own["age"].to_numpy(float).astype(int)
        arrays[sex] = People(
            rows, age, married, design.matrix, single.matrix, spouse.matrix, answers
        )
        labels[sex] = Columns(design.names, spouse.names if group.spouse_only else ())
    return arrays, labels


def _coded_answers(
    model: MortalitySettings, group: Respondents, own: pd.DataFrame, married: np.ndarray
) -> dict[str, np.ndarray]:
    partners = np.minimum(own["partners"].to_numpy(float), group.most_partners)
    answers = {"partners": partners, "condom": own["used_condom"].where(partners > 0)}
    if model.knows_someone:
        answers["knows"] = own["knows_someone"].where(partners >= 0)
    if group.spouse_only:
        answers["spouse_only"] = own["spouse_only"].where((partners == 1) & (married == 1))
    return {name: np.nan_to_num(a, nan=NOT_ASKED).astype(int) for name, a in answers.items()}


def declared_columns(model: MortalitySettings) -> dict[str, Columns]:
    """The design without data: undeclared covariates are taken to be numbers."""
    pair: dict[str, Any] = dict.fromkeys([*model.men.variables, *model.women.variables], 1.0)
    pair |= {name: pd.Categorical(v[:1] * 2, categories=v) for name, v in model.categories.items()}
    pair |= {"sex": list(SEXES.values()), "age": [model.men.first_age, model.women.first_age]}
    return build_arrays(model, pd.DataFrame(pair), answered=False)[1]
