"""Prevalence surveys: reading them as moments, and drawing them from a run.

People in one epidemic are not independent, so the unit is the region, which is one epidemic.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.data.table import Table
from structest.models.papers.epidemic.run import Run
from structest.models.papers.epidemic.world import SEXES

SURVEY_AGES = (15, 50)


def read_survey(table: Table, last_year: int) -> Dataset:
    """Each region's prevalence, in a column for each survey year and sex."""
    table.require("region", "year", "sex", "age", "hiv")
    table.identifier("region", "region")
    table.number("year", 0, last_year, whole=True)
    table.category("sex", SEXES)
    table.number("age", SURVEY_AGES[0], SURVEY_AGES[1] - 1)
    table.flag("hiv")
    units = table.units()
    frame = units.frame
    years, rounds = np.unique(frame["year"].to_numpy(int), return_inverse=True)
    cells = (units.of_row, rounds, frame["sex"].cat.codes.to_numpy())
    tested, positive = np.zeros((2, len(units), len(years), 2))
    np.add.at(tested, cells, 1)
    np.add.at(positive, cells, frame["hiv"].to_numpy())
    for index, sex in zip(*np.nonzero((tested == 0).any(axis=0)), strict=True):
        units.refuse(
            np.flatnonzero(tested[:, index, sex] == 0),
            f"no {SEXES[sex]} is tested in year {years[index]}. Every region needs both sexes in "
            "every survey year: merge regions, or leave that year out.",
        )
    prevalence = (positive / tested).reshape(len(units), -1)
    return Dataset(prevalence, {"years": tuple(years.tolist())}, units)


def draw_survey(
    run: Run, years: Sequence[int], sizes: Sequence[int], generator: np.random.Generator
) -> pd.DataFrame:
    """Simple random samples of each sex in each year. `sizes` has an entry for each of those."""
    people, samples = run.people(), []
    cells = [(year, sex) for year in years for sex in SEXES]
    for (year, sex), size in zip(cells, sizes, strict=True):
        age = np.floor(year - people["born"])
        eligible = age.between(*SURVEY_AGES, inclusive="left") & ~(people["died"] < year)
        pool = people[eligible & (people["sex"] == sex)]
        if len(pool) < size:
            raise SpecificationError(
                f"The survey needs {size:,} {sex}s from a region in year {year}, and it has "
                f"{len(pool):,}. Ask for a smaller survey, or raise size or survey_regions."
            )
        chosen = pool.sample(size, random_state=generator)
        sample = chosen[["sex", "residence"]].assign(
            age=age[chosen.index].astype(int), hiv=(chosen["infected"] < year).astype(int)
        )
        sample.insert(0, "year", year)
        samples.append(sample)
    return pd.concat(samples, ignore_index=True)
