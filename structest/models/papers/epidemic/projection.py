"""A cohort-component projection without HIV, against which the agents' demography is checked."""

import numpy as np
import pandas as pd

from structest.blocks.life_tables import person_years, west_deaths
from structest.models.papers.epidemic.census import AGE_GROUPS
from structest.models.papers.epidemic.run import Run
from structest.models.papers.epidemic.world import MALE_BIRTHS, OLDEST, SEXES, fertility_rates


def project(start: np.ndarray, total_fertility: float, years: int) -> np.ndarray:
    """People by year, sex and single age, from those at year 0 by sex and single age."""
    lived = np.asarray(person_years(np.stack([west_deaths(sex, OLDEST + 1) for sex in SEXES])))
    surviving = lived[:, 1:OLDEST] / lived[:, : OLDEST - 1]
    rates, people = fertility_rates(total_fertility), [start]
    for _ in range(years):
        now = people[-1]
        births = rates[:-1] @ (now[0, :-1] * (1 + surviving[0]) / 2)
        infants = births * np.array([1 - MALE_BIRTHS, MALE_BIRTHS]) * lived[:, 0]
        people.append(np.column_stack([infants, now[:, :-1] * surviving]))
    return np.stack(people)


def beside_projection(run: Run) -> pd.DataFrame:
    """Simulated and projected people by year, sex and age group, from the run's own year 0."""
    people = run.people()
    present = people[(people["born"] < 0) & ~(people["died"] < 0)]
    start = np.zeros((2, OLDEST))
    ages = np.minimum(-present["born"].to_numpy(), OLDEST - 1).astype(int)
    np.add.at(start, (present["sex"].cat.codes.to_numpy(), ages), 1)
    groups = 5 * np.arange(AGE_GROUPS)
    projected = project(start, run.world.total_fertility, run.world.years)
    return pd.DataFrame(
        {
            "simulated": run.counts["people"].sum(axis=(1, 4)).ravel(),
            "projected": np.add.reduceat(projected, groups, axis=2).ravel(),
        },
        pd.MultiIndex.from_product(
            [range(len(projected)), SEXES, groups], names=["year", "sex", "age"]
        ),
    ).reset_index()
