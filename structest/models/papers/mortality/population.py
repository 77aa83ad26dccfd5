"""A stand-in for the people of the 1994 Ivorian survey, whose records are not public.

The paper gives the numbers of men and women and nothing else about them, so every constant here is
an assumption. docs/explanation/mortality.md lists them.
"""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from structest.blocks.marriage import marriage_distribution
from structest.models.papers.mortality.settings import (
    CATEGORIES,
    LAST_AGE,
    SEXES,
    MortalitySettings,
)
from structest.models.papers.mortality.sources import published_figures

RESIDENCE = {"rural": 0.58, "abidjan": 0.21, "other_cities": 0.21}
FEWER_PER_YEAR_OF_AGE = 0.04
MEAN_HOUSEHOLD_SIZE = 9.0
HEADSHIP = {"single": 0.15, "married_at_20": 0.4, "log_odds_per_year": 0.1}

# Schooling is a standard normal score, cut into levels. It is set so that the column "all" of
# Tables 6 to 9 lies about where it does among the columns by schooling.
URBAN_SCHOOLING = 0.5
SCHOOLING_PER_YEAR_OF_AGE = -0.04


class _Traits(NamedTuple):
    marriage_onset: float
    marriage_tempo: float
    schooling_cuts: tuple[float, ...]
    """For rural people aged 30."""


_TRAITS = {
    "men": _Traits(17.0, 0.8, (0.1, 0.55, 1.3, 1.9)),
    "women": _Traits(12.5, 0.55, (0.7, 1.35, 2.2, 2.8)),
}


_marriage = jax.jit(marriage_distribution)


def draw_people(model: MortalitySettings, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Covariates of `size` people: men first, in the paper's proportion."""
    sample = published_figures()["sample"]
    men = round(size * sample["male"] / sum(sample.values()))
    counts = {"men": men, "women": size - men}
    people = pd.concat([draw_sex(model, s, n, rng) for s, n in counts.items()], ignore_index=True)
    people.insert(0, "id", np.arange(1, size + 1))
    return people


def draw_sex(
    model: MortalitySettings, sex: str, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Covariates of `size` men or women."""
    group, traits = model.sexes[sex], _TRAITS[sex]
    ages = np.arange(group.first_age, group.last_age + 1)
    pyramid = np.exp(-FEWER_PER_YEAR_OF_AGE * ages)
    age = rng.choice(ages, size, p=pyramid / pyramid.sum())
    residence = rng.choice(len(RESIDENCE), size, p=list(RESIDENCE.values()))
    schooling = URBAN_SCHOOLING * (residence > 0) + SCHOOLING_PER_YEAR_OF_AGE * (age - 30)
    level = np.searchsorted(traits.schooling_cuts, schooling + rng.standard_normal(size))
    married = rng.random(size) < _ever_married(traits)[age]
    odds = HEADSHIP["married_at_20"] / (1 - HEADSHIP["married_at_20"])
    as_married = expit(np.log(odds) + HEADSHIP["log_odds_per_year"] * (age - 20))
    heads = rng.random(size) < np.where(married, as_married, HEADSHIP["single"])
    return pd.DataFrame(
        {
            "sex": pd.Categorical([SEXES[sex]] * size, list(SEXES.values())),
            "age": age,
            "ever_married": married.astype(int),
            "household_head": (heads & (sex == "men")).astype(int),
            "education": pd.Categorical.from_codes(level, CATEGORIES["education"]),
            "household_size": 1 + rng.negative_binomial(3, 3 / (2 + MEAN_HOUSEHOLD_SIZE), size),
            "residence": pd.Categorical.from_codes(residence, list(RESIDENCE)),
        }
    )


def _ever_married(traits: _Traits) -> np.ndarray:
    middles = np.arange(LAST_AGE) + 0.5
    return np.asarray(_marriage(middles, traits.marriage_onset, traits.marriage_tempo))
