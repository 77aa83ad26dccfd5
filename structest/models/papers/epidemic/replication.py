"""The paper's claims, which it makes in words, checked over several seeds.

A claim's `published` value is the share of seeds in which it should hold: 1. The defaults were
chosen to give a plateau and a gap between migrants and others, so those rows are "calibrated".
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from structest.models.common.comparison import Comparison
from structest.models.papers.epidemic.model import Epidemic, over_seeds
from structest.models.papers.epidemic.projection import beside_projection
from structest.models.papers.epidemic.run import AGE_CATEGORIES, Run

CAVEAT = (
    "The paper makes its claims in words and gives no parameters. The defaults were tuned on these "
    "seeds to give the calibrated claims, and the other claims rest on them too."
)
SIZE, SEEDS, SENSITIVITY_SEEDS = 2500, 5, 3

PLATEAU = 1 / 3
"""Prevalence has levelled off if it moves by less than this share of its fastest decade's rise."""

POPULATION_TOLERANCE, SHARE_TOLERANCE = 0.03, 0.01


def replicate(
    base: Epidemic | None = None, seeds: int = SEEDS, sensitivity_seeds: int = SENSITIVITY_SEEDS
) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """The claims under both marriage modules, the projection, and the sensitivity analysis."""
    rows: list[Comparison] = []
    base = base or Epidemic(size=SIZE)
    runs, search = {}, base.replace(marriage="search")
    for model in (base.replace(marriage="schedule"), search):
        for scenario in ("baseline", "no_hiv"):
            runs[model.marriage, scenario] = [
                model.run(None, scenario, seed=s) for s in range(seeds)
            ]
        rows += claims(runs[model.marriage, "baseline"], runs[model.marriage, "no_hiv"])
    projection = _by_seed([beside_projection(run) for run in runs["schedule", "no_hiv"]])
    outcomes = pd.concat(
        {case: over_seeds([run.history() for run in group]) for case, group in runs.items()},
        names=["marriage", "scenario"],
    )
    baseline = runs["schedule", "baseline"]
    return rows + projection_rows(projection), {
        "outcomes": outcomes.reset_index(["marriage", "scenario"]),
        "places": _by_seed([run.places() for run in baseline]),
        "seasons": _by_seed([run.seasons() for run in baseline]),
        "projection": projection,
        "sensitivity": search.sensitivity(seeds=sensitivity_seeds),
    }


def _by_seed(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(dict(enumerate(tables)), names=["seed"]).reset_index("seed")


def claims(with_hiv: Sequence[Run], without: Sequence[Run]) -> list[Comparison]:
    """For each claim, the share of seeds in which it holds; then the mean figures behind it."""

    def paths(runs: Sequence[Run], outcome: str) -> np.ndarray:
        return np.stack([run.outcomes[outcome] for run in runs])

    def late(runs: Sequence[Run], outcome: str) -> np.ndarray:
        return paths(runs, outcome)[:, -10:].mean(axis=1)

    prevalence = paths(with_hiv, "prevalence")
    rises = prevalence[:, 10:] - prevalence[:, :-10]
    fastest, last, level = rises.max(axis=1), rises[:, -1], late(with_hiv, "prevalence")
    migrants, others = (late(with_hiv, f"{x}_prevalence") for x in ("migrant", "non_migrant"))
    towns, villages = (late(with_hiv, f"{x}_prevalence") for x in ("town", "village"))
    orphans, usual_orphans = (late(runs, "orphans") for runs in (with_hiv, without))
    elders, usual_elders = (late(runs, "grandparents_of_orphans") for runs in (with_hiv, without))

    table = f"Marriage by {with_hiv[0].world.marriage}"
    aimed_at = {
        "prevalence grows at least fivefold": level > 5 * prevalence[:, 0],
        "growth slows to a plateau": np.abs(last) < PLATEAU * fastest,
        "migrants' prevalence is higher": migrants > others,
        "towns' prevalence is higher": towns > villages,
    }
    following = {
        "more orphans than without HIV": orphans > usual_orphans,
        "more grandparents of orphans": elders > usual_elders,
    }
    figures = {
        "adult prevalence, last decade": level,
        "rise in the fastest decade": fastest,
        "rise in the last decade": last,
        "prevalence of migrants": migrants,
        "prevalence of other village men": others,
        "orphans": orphans,
        "orphans without HIV": usual_orphans,
    }
    return [
        *(
            Comparison(
                table, f"{claim} (share of seeds)", 1, holds.mean(), 0, "calibrated", "claim"
            )
            for claim, holds in aimed_at.items()
        ),
        *(
            Comparison(table, f"{claim} (share of seeds)", 1, holds.mean(), 0, kind="claim")
            for claim, holds in following.items()
        ),
        *(
            Comparison(
                table,
                name,
                math.nan,
                values.mean(),
                role="predicted" if "orphans" in name else "calibrated",
            )
            for name, values in figures.items()
        ),
    ]


def projection_rows(projection: pd.DataFrame) -> list[Comparison]:
    """The last year of all seeds together. The projection stands in for a paper's figure."""
    last = projection[projection["year"] == projection["year"].max()]
    counts = last.groupby("age")[["projected", "simulated"]].sum()
    total, table = counts.sum(), "No HIV, against a projection"
    ratio = total["simulated"] / total["projected"]
    rows = [Comparison(table, "population over projected", 1, ratio, POPULATION_TOLERANCE)]
    for name, (first, end) in AGE_CATEGORIES.items():
        projected, simulated = counts.loc[first : end - 1].sum() / total
        rows.append(Comparison(table, f"share_{name}", projected, simulated, SHARE_TOLERANCE))
    return [row._replace(kind="check") for row in rows]
