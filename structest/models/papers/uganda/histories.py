"""From a cross-section of people to their sexual histories, with Tables 2, A1 and A2."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import expit

from structest.core.dataset import Dataset
from structest.data.table import Table
from structest.models.papers.uganda.settings import (
    ALPHA,
    BETA,
    DELTA,
    FORMERLY,
    LAMBDA,
    MARITAL,
    MARRIED,
    OMEGA,
    RISK_AGES,
    SINGLE,
)

SURVEY_GROUPS = (
    "women, never married",
    "women, young married",
    "women, old married",
    "women, formerly married",
    "men, young never married",
    "men, old never married",
    "men, young married",
    "men, old married",
    "men, formerly married",
)
"""The rows of Table 4."""

# Table A1, for men and then women: constant, education, age, age squared.
_FIRST_SEX = np.array([[11.21, -0.64, 0.34, -0.004], [12.83, 0.74, 0.11, -0.002]])
_FIRST_MARRIAGE = np.array([[15.34, 0.34, 0.19, 0.0], [14.90, 1.05, 0.036, 0.0]])
_OLDEST_PREDICTED = 54  # the quadratics turn down beyond the ages that a DHS covers
USUAL_EDUCATION = 1.2  # on 0 none, 1 primary, 2 secondary; calibrated to Table 2's mean ages

# Table A2, by marital state: log monthly acts in 1, age and age squared; the share that zero
# inflation leaves; and the variance of the negative binomial's gamma factor.
_LOG_ACTS = np.array([[-6.089, 0.574, -0.013], [2.060, 0.001, -0.0002], [-0.29, 0.114, -0.002]])
_NOT_INFLATED = np.array([1.0, expit(1.995), expit(-0.711)])
_DISPERSION = np.exp([1.677, -0.357, -0.328])

# Table 2. Its ratio of partners stands in for that of single men's acts to women's, not published.
EXTRAMARITAL_PARTNERS = np.array([0.0, 1.1, 0.6, 2.4, 2.1, 1.1])
_UNMARRIED_MEN_RATIO = 2.4 / 1.1
_HUSBAND_RATIO = 7 / 6.3
_SPOUSAL_AGE_GAP = 23.4 - 17.3

_OPTIONAL = {
    "education": (0, 3),
    "age_first_sex": (5, 100),
    "age_first_marriage": (5, 100),
    "virgin": (0, 1),
    "partners": (0, 1000),
    "acts_per_month": (0, 1000),
}


class Histories(NamedTuple):
    """Each person's past by year, oldest first, and by marital state within the year."""

    time: Float[np.ndarray, "people years states"]  # share of the year, from first sex on
    acts: Float[np.ndarray, "people years states"]  # expected, without extramarital ones
    group: Int[np.ndarray, "people years states"]
    risk_row: Int[np.ndarray, "people years"]
    partners: Float[np.ndarray, "people years"]  # extramarital, while married
    dispersion: Float[np.ndarray, "people states"]
    female: Bool[np.ndarray, "people"]
    age: Float[np.ndarray, "people"]
    group_now: Int[np.ndarray, "people"]
    survey_group: Int[np.ndarray, "people"]
    positive: Bool[np.ndarray, "people"]


def read_survey(table: Table, years: int) -> Dataset:
    """Check one row a person. Empty cells in the optional columns are imputed, and counted."""
    table.require("sex", "age", "marital")
    table.noun = "person"
    if table.has("person"):
        ids = table.identifier("person", "person")
        table.complain(ids.notna() & ids.duplicated(), "this person already has a row.")
    table.category("sex", ("female", "male"))
    table.category("marital", MARITAL)
    table.number("age", 15, 100, whole=True)
    tested = table.has("hiv")
    if tested:
        table.flag("hiv")
    for name in filter(table.has, _OPTIONAL):
        values = table.number(name, *_OPTIONAL[name], whole=name == "virgin", optional=True)
        table.note(np.isnan(values), f"{name} is empty, so the paper's tables stand in")
    _check_agreement(table)
    units = table.units()
    histories = build_histories(units.frame, years)
    present = tuple(np.unique(histories.survey_group).tolist())
    return Dataset(histories, {"tested": tested, "survey_groups": present}, units)


def _optional(frame: pd.DataFrame, name: str) -> np.ndarray:
    return frame[name].to_numpy(float) if name in frame else np.full(len(frame), np.nan)


def _check_agreement(table: Table) -> None:
    age, first_sex, first_marriage, virgin, acts = (
        _optional(table.frame, name)
        for name in ("age", "age_first_sex", "age_first_marriage", "virgin", "acts_per_month")
    )
    state = table.frame["marital"].cat.codes.to_numpy()
    conflicts = {
        "age_first_sex is above age": first_sex > age,
        "age_first_marriage is above age": first_marriage > age,
        "age_first_marriage is given for someone never married": (state == SINGLE)
        & (first_marriage > 0),
        "virgin is 1 for someone who has married or had sex": (virgin == 1)
        & ((state > SINGLE) | (first_sex > 0) | (acts > 0)),
    }
    for conflict, rows in conflicts.items():
        if table.on_conflict == "drop":
            table.drop(rows, conflict)
        else:
            table.complain(rows, f'{conflict}. Correct it, or set on_conflict = "drop".')


def predicted_ages(
    female: np.ndarray, age: np.ndarray, education: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Table A1's ages at first sex and at first marriage."""
    age = np.minimum(age, _OLDEST_PREDICTED)
    terms = np.stack(np.broadcast_arrays(1.0, education, age, age**2), axis=-1)
    sex = female.astype(int)
    return (terms * _FIRST_SEX[sex]).sum(axis=-1), (terms * _FIRST_MARRIAGE[sex]).sum(axis=-1)


def monthly_acts(female: np.ndarray, age: np.ndarray) -> Float[np.ndarray, "... states"]:
    """Mean acts a month in each marital state: Table A2 for women, and multiples of it for men."""

    def women(age: np.ndarray) -> np.ndarray:
        return _NOT_INFLATED * np.exp(np.stack([age**0, age, age**2], axis=-1) @ _LOG_ACTS.T)

    men = _UNMARRIED_MEN_RATIO * women(age)
    men[..., SINGLE] = _UNMARRIED_MEN_RATIO * women(np.arange(15, 25))[:, SINGLE].mean()
    men[..., MARRIED] = _HUSBAND_RATIO * women(age - _SPOUSAL_AGE_GAP)[..., MARRIED]
    return np.where(female[..., None], women(age), men)


def _mixing_groups(female: np.ndarray, age: np.ndarray) -> Int[np.ndarray, "... states"]:
    """Table 1: the group of someone of this sex and age, in each marital state."""
    women = np.broadcast_arrays(LAMBDA, np.where(age < 25, LAMBDA, OMEGA), OMEGA)
    men = np.broadcast_arrays(
        np.where(age < 20, BETA, ALPHA), np.where(age < 30, BETA, DELTA), ALPHA
    )
    return np.where(female[..., None], np.stack(women, axis=-1), np.stack(men, axis=-1))


def _spell_edges(
    frame: pd.DataFrame, female: np.ndarray, state: np.ndarray, years: int
) -> Float[np.ndarray, "people 4"]:
    """The exact ages at first sex, at marriage, at its end, and now."""
    age = frame["age"].to_numpy(float)
    now = age + 0.5
    education = np.nan_to_num(_optional(frame, "education"), nan=USUAL_EDUCATION)
    first_sex, first_marriage = predicted_ages(female, age, education)
    # A reported age is in completed years: the event is mid-way through what has passed of it.
    told_sex, told_marriage = (
        np.minimum(_optional(frame, name) + 0.5, now - 0.25)
        for name in ("age_first_sex", "age_first_marriage")
    )
    virgin = _optional(frame, "virgin")
    active = (virgin == 0) | (_optional(frame, "acts_per_month") > 0)
    first_sex = np.where(active, np.minimum(first_sex, age), first_sex)
    first_sex = np.where(virgin == 1, now, np.where(np.isnan(told_sex), first_sex, told_sex))
    first_marriage = np.fmax(np.minimum(first_marriage, age), told_sex)
    marriage = np.where(np.isnan(told_marriage), first_marriage, told_marriage)
    marriage = np.where(state == SINGLE, now, np.fmax(marriage, told_sex))
    end = np.where(state == FORMERLY, (np.maximum(marriage, now - years) + now) / 2, now)
    return np.stack([np.minimum(first_sex, marriage), marriage, end, now], axis=1)


def build_histories(frame: pd.DataFrame, years: int) -> Histories:
    """Equation 2, acts as duration times frequency, for each of the last `years` years."""
    female = (frame["sex"] == "female").to_numpy()
    age, state = frame["age"].to_numpy(float), frame["marital"].cat.codes.to_numpy(int)
    current = state[:, None] == np.arange(len(MARITAL))
    age_then = age[:, None] - np.arange(years)[::-1]
    edges = _spell_edges(frame, female, state, years)
    time = np.diff(np.clip(edges[:, None] - age_then[..., None], -0.5, 0.5), axis=-1)
    told_acts, told_partners = _optional(frame, "acts_per_month"), _optional(frame, "partners")
    told = current & ~np.isnan(told_acts)[:, None]
    frequency = np.where(
        told[:, None], told_acts[:, None, None], monthly_acts(female[:, None], age_then)
    )
    group = _mixing_groups(female[:, None], age_then)
    # The paper gives every unmarried man the mean frequency.
    varies = (female[:, None] | (np.arange(len(MARITAL)) == MARRIED)) & ~told
    group_now = group[:, -1][current]
    return Histories(
        time=time,
        acts=12 * frequency * time,
        group=group,
        risk_row=np.digitize(age_then, RISK_AGES),
        partners=np.where(
            ((state == MARRIED) & ~np.isnan(told_partners))[:, None],
            told_partners[:, None],
            EXTRAMARITAL_PARTNERS[group[..., MARRIED]],
        ),
        dispersion=_DISPERSION * varies,
        female=female,
        age=age,
        group_now=group_now,
        survey_group=np.where(
            female,
            np.choose(state, [0, 1 + (group_now == OMEGA), 3]),
            np.choose(state, [4 + (group_now == ALPHA), 6 + (group_now == DELTA), 8]),
        ),
        positive=_optional(frame, "hiv") == 1,
    )
