"""Simulated survey panels, drawn so that the model's likelihood is exactly right for them.

A woman's first state comes first, from a process that knows no types; then her type, from the
prior given that state; then her infection, given that she lives to be sampled; then her death.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from structest.blocks.beans import report_beans
from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.data.births.panel import IN_UNION, SINGLE, TEST_RESULTS, YOUNG_COLUMNS
from structest.dynamic.rows import by_row
from structest.models.papers.fertility.panel.columns import arranged, entry_ages
from structest.models.papers.fertility.problem import declared, lives_of
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings

# Table 1 of Shapira (2013): share; schooling; large plot; polygamy; marriage age, age (mean, sd).
_REGIONS: dict[str, Any] = {
    "Balaka": (0.29, (0.31, 0.66, 0.03), 0.19, 0.20, (17.02, 2.28), (25.99, 8.44)),
    "Mchinji": (0.35, (0.15, 0.80, 0.05), 0.53, 0.27, (17.56, 2.03), (25.75, 7.21)),
    "Rumphi": (0.36, (0.01, 0.73, 0.26), 0.55, 0.33, (17.93, 2.35), (28.01, 8.45)),
}
_FIRST_YEAR = 2004
# Table 4: the yearly probability of a pregnancy by age, which makes the first states.
_PREGNANCY_RATE = ((18, 23, 28, 33, 38, 43), (0.405, 0.377, 0.307, 0.273, 0.211, 0.06))
_TAKE_UP = 0.92  # about the mean of Table 2
_FIRST_RESULT_SEEN = 0.7  # results of the first round had to be collected weeks later
_ANSWERS = ("pregnant", "beans", "hiv_test", "test_seen")
_MOST_WOMEN = 2_000_000


def _drawn(weights: Any, random: np.random.Generator) -> np.ndarray:
    """A column for each row, with chances in proportion to the weights."""
    sums = np.cumsum(weights, axis=1)
    return (sums[:, :-1] < random.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)


def malawi_women(model: FertilitySettings, size: int, random: np.random.Generator) -> pd.DataFrame:
    """Covariates and first ages like those of the paper's sample, independent within a region."""
    region = random.choice(len(_REGIONS), size, p=[row[0] for row in _REGIONS.values()])
    _, schooling, land, polygamy, marriage, age = (
        np.array(c)[region] for c in zip(*_REGIONS.values(), strict=True)
    )

    def whole_normal(moments: np.ndarray, low: Any, high: int) -> np.ndarray:
        from scipy.stats import truncnorm  # which takes half a second to import

        mean, sd = moments.T
        limits = (low - 0.5 - mean) / sd, (high + 0.5 - mean) / sd
        return np.clip(
            np.rint(truncnorm.ppf(random.random(size), *limits, mean, sd)), low, high
        ).astype(int)

    married = whole_normal(marriage, model.first_age, model.last_choice_age)
    first_age = whole_normal(age, married, model.last_choice_age)
    return pd.DataFrame(
        {
            "age": first_age,
            "region": np.array(list(_REGIONS))[region],
            "schooling": np.array(["none", "primary", "secondary"])[_drawn(schooling, random)],
            "polygamous": (random.random(size) < polygamy).astype(int),
            "land_high": (random.random(size) < land).astype(int),
            "marriage_age": married,
            "birth_year": _FIRST_YEAR - first_age,
        }
    )


def first_states(
    model: FertilitySettings, women: pd.DataFrame, random: np.random.Generator
) -> pd.DataFrame:
    """The women as first rows of a panel, with children drawn at the paper's average rates."""
    young, older = np.zeros((len(women), YOUNG_AGES), int), np.zeros(len(women), int)
    risk = np.array(model.child_mortality) / 1000 * model.child_deaths
    for age in range(model.first_age, model.last_age):
        alive = young * (random.random(young.shape) >= risk)
        exposed = (age >= women["marriage_age"].to_numpy()) & (age <= model.last_choice_age)
        newborn = exposed & (random.random(len(women)) < np.interp(age, *_PREGNANCY_RATE))
        moving = age < women["age"].to_numpy()
        young = np.where(moving[:, None], np.column_stack([newborn, alive[:, :-1]]), young)
        older += moving * alive[:, -1]
    return women.assign(
        woman=np.arange(len(women)),
        **dict.fromkeys(_ANSWERS, np.nan),
        children=older + young.sum(axis=1),
        **dict(zip(YOUNG_COLUMNS, young.T, strict=True)),
    )


def draw_women(
    model: FertilitySettings, size: int, random: np.random.Generator, women: pd.DataFrame | None
) -> pd.DataFrame:
    """The given women, resampled to `size` if need be, or else women like the paper's."""
    if not 0 < size <= _MOST_WOMEN:
        raise SpecificationError(f"The size is {size}; simulate 1 to {_MOST_WOMEN:,} women.")
    if women is None:
        women = malawi_women(model, size, random)
    elif len(women) != size:
        women = women.iloc[random.integers(len(women), size=size)]
    for name in {"age", "marriage_age", *model.covariates} - set(women.columns):
        raise SpecificationError(f'The simulated women have no "{name}". Pass women= with it.')
    return women.reset_index(drop=True)


def simulate_survey(
    model: FertilitySettings,
    params: Params,
    size: int,
    seed: int,
    years: int,
    women: pd.DataFrame | None,
) -> pd.DataFrame:
    if not 1 < years <= len(model.ages):
        raise SpecificationError(f"years is {years}; a panel has 2 to {len(model.ages)}.")
    random = np.random.default_rng(seed)
    women = draw_women(model, size, random, women)
    covariates = women.drop(
        columns=["woman", "children", *YOUNG_COLUMNS, *_ANSWERS], errors="ignore"
    )
    extension = model.extended
    if model.has_unions and "union" not in women:
        if not model.premarital and (women["age"] < women["marriage_age"]).any():
            raise SpecificationError("Without premarital, the women must be married at `age`.")
        covariates["union"] = np.where(women["age"] >= women["marriage_age"], IN_UNION, SINGLE)
    unset = {name: values[0] for name, values in extension.states.items() if name not in covariates}
    blank = {extension.choice: np.nan} if extension.choices else {}
    data = model.read(first_states(model, covariates, random).assign(**unset, **blank))
    first = data.frame
    kind = _drawn(declared(model).type_probabilities(params, data.arrays.declared), random)
    counts = np.minimum(years, model.last_age + 1 - first["age"].to_numpy(int))
    infected_at, counts, dies = _draw_fates(model, params, data, kind, counts, random)
    woman = np.repeat(np.arange(size), counts)
    step = np.arange(len(woman)) - np.searchsorted(woman, woman)
    rows = (
        first.iloc[woman]
        .reset_index(drop=True)
        .assign(age=first["age"].to_numpy(int)[woman] + step, pregnant=0.0)
    )
    answers = _draw_tests(model, rows, infected_at[woman], step, random)
    units = replace(
        data.units, frame=rows.assign(**answers), of_row=woman, lines=data.units.lines[woman]
    )
    survey = declared(model, "survey")
    own = arranged(model, survey, units)
    if model.has_beliefs:
        held = np.asarray(survey.by_type(params, own, lives_of(model).reported))[
            np.arange(size), kind
        ]
        noisy = held[woman, np.minimum(step // 2 - 1, held.shape[1] - 1)] + params[
            "sigma_b"
        ] * random.normal(size=len(woman))
        answers["beans"] += np.asarray(report_beans(noisy))
    lives = survey.histories(params, own, seed=seed, periods=years, types=kind)
    found = {
        name: by_row(woman, values).astype(int if values.dtype.kind == "i" else float)
        for name, values in lives.items()
        if values.ndim > 1
    }
    chooses = (
        (step + 1 < counts[woman])
        & (rows["age"] <= model.last_choice_age)
        & (rows["age"] >= entry_ages(model, rows))
    )
    frame = pd.DataFrame(
        {
            "woman": woman + 1,
            "age": rows["age"],
            "pregnant": pd.Series(np.roll(found["child_0"], -1), dtype="Int64").where(chooses),
        }
    )
    frame["children"] = found["_older"] + sum(found[name] for name in YOUNG_COLUMNS)
    frame = frame.assign(**{name: found[name] for name in (*YOUNG_COLUMNS, *extension.states)})
    if extension.choices:
        frame[extension.choice] = pd.Series(np.array(extension.choices)[found["_choice"]]).where(
            chooses
        )
    frame = frame.assign(**answers)
    if model.hiv and model.survivors is None:
        last = rows["age"].groupby(woman).transform("max")
        frame = frame.assign(
            last_alive_age=last, dead_by_age=(last + 1).astype("Int64").where(dies[woman])
        )
    steady = covariates.drop(columns=["age", *frame.columns, *blank], errors="ignore")
    frame = frame.join(steady.iloc[woman].reset_index(drop=True))
    if model.premarital:
        single = frame["union"] == SINGLE
        married = frame["age"].mask(single).groupby(woman).transform("min")
        frame["marriage_age"] = frame["marriage_age"].mask(
            single.groupby(woman).transform("any"), married
        )
    return frame


def _draw_fates(
    model: FertilitySettings,
    params: Params,
    data: Any,
    kind: np.ndarray,
    counts: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Her age at infection, the number of her rows, and whether she dies before the survey ends."""
    women, first = np.arange(len(kind)), data.frame["age"].to_numpy(int) - model.first_age
    if not model.hiv:
        return first + np.inf, counts, women < 0
    lives = lives_of(model)
    chances = np.asarray(declared(model).by_type(params, data.arrays.declared, lives.infection))[
        women, kind
    ]
    alive = np.asarray(lives.mother_alive({"survival": 1.0}))
    sampled = first if model.survivors is None else first + counts - 1
    infected_at = _drawn(chances * alive[:, sampled].T, random)
    if model.survivors is not None:
        return infected_at, counts, women < 0
    steps = np.arange(counts.max())
    later = alive[infected_at[:, None], np.minimum(first[:, None] + steps, len(model.ages) - 1)]
    lived = (
        later / later[:, :1] * (1 - model.other_mortality / 1000) ** steps
        > random.random((len(women), 1))
    ).sum(axis=1)
    return infected_at, np.minimum(counts, lived), lived < counts


def _draw_tests(
    model: FertilitySettings,
    rows: pd.DataFrame,
    infected_at: np.ndarray,
    step: np.ndarray,
    random: np.random.Generator,
) -> dict[str, Any]:
    """A test every second year, and from the third year on a 0 where she will report beans."""
    taken, collected = random.random((2, len(rows)))
    tested, found = (step % 2 == 0) & (taken < _TAKE_UP), dict[str, Any]()
    if model.has_beliefs:
        found["beans"] = pd.Series(0 * step, dtype="Int64").where((step % 2 == 0) & (step > 0))
    if model.hiv:
        result = np.where(tested, infected_at <= rows["age"] - model.first_age, -1)
        found["hiv_test"] = pd.Categorical.from_codes(result, TEST_RESULTS)
        found["test_seen"] = pd.Series(
            (step > 0) | (collected < _FIRST_RESULT_SEEN), dtype="Int64"
        ).where(tested)
    return found
