"""Do the default intervals cover in a cohort with misreported ages, deaths and dropout?

Usage: python estimation/cohort_coverage.py GENERATOR [FOLDER] [--samples N].
It keeps each sample's results as it goes, so run it again to resume, or to add samples.

GENERATOR is a Python file that simulates cohorts without structest's solver. It has the true
`MODEL`, its values `TRUTH`, and `cohort(seed, dropout=...)`, which gives a table for each year.
"""

import argparse
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.special import expit

import structest as st

NAMES = {"respid": "woman", "date": "interview_date", "age_married": "marriage_age"}
NAMES |= {"test": "hiv_test", "collected": "test_seen"}
ROSTERS = {"wide": {"child_age": "c*_age", "alive": "c*_alive", "death_age": "c*_died"}}
EQUAL_DROPOUT = 0.08, 0.08


def converted(tables: dict[int, pd.DataFrame], **options: Any) -> pd.DataFrame:
    rounds: dict[str, Any] = {"file": list(tables.values()), "years": list(tables), "rename": NAMES}
    rounds["missing"] = {"hiv_test": [-1], "beans": [99]}
    return st.panel_from_rounds(rounds, ROSTERS, **options)


def intervals(world: dict[str, Any], seed: int) -> pd.DataFrame:
    """Each parameter and the births that removing HIV adds, beside their true values."""
    model, truth = world["MODEL"], world["TRUTH"]
    fit = st.mle(model, converted(world["cohort"](seed)), progress=False)
    table = fit.to_frame().loc[list(fit.parameters.layout.free), ["estimate", "lower", "upper"]]
    if fit.converged:
        effect = fit.counterfactual("no_hiv", outcomes="births").iloc[0]
        table.loc["no_hiv"] = effect[["difference", "difference_lower", "difference_upper"]].array
        base, changed = (model.outcomes(truth, fit.data, each) for each in ("baseline", "no_hiv"))
        truth = truth | {"no_hiv": float(changed["births"] - base["births"])}
    return table.assign(truth=pd.Series(truth))


def hazard(world: dict[str, Any], seed: int) -> pd.DataFrame:
    """Infections a year per 1,000, where the infected drop out no more than the others."""
    panel = converted(world["cohort"](seed, dropout=EQUAL_DROPOUT), correct_misdating=False)
    model = st.Incidence("1", unit="woman", survival_scale=dict(world["MODEL"].survival_scale))
    table = st.mle(model, panel.dropna(subset="hiv_test")).to_frame()[
        ["estimate", "lower", "upper"]
    ]
    return 1000 * expit(table.assign(truth=world["TRUTH"]["actual"]).set_axis(["hazard"]))


def study(
    one: Callable[..., pd.DataFrame], world: dict[str, Any], folder: Path, samples: int
) -> pd.DataFrame:
    files = [folder / f"{one.__name__}_{seed}.csv" for seed in range(samples)]
    for seed, file in enumerate(files):
        if not file.exists():
            one(world, seed).to_csv(file)
    rows = pd.concat(pd.read_csv(file, index_col=0) for file in files)
    printed = rows["lower"].notna()
    covers = rows["truth"].between(rows["lower"], rows["upper"]).astype(float).where(printed)
    groups = rows.assign(printed=printed, covers=covers).groupby(level=0, sort=False)
    found = groups[["truth", "estimate", "printed", "covers"]].mean()
    return found.assign(spread=groups["estimate"].std(), samples=groups.size())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("generator")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/cohort_coverage"))
    parser.add_argument("--samples", type=int, default=40)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    world = runpy.run_path(given.generator)
    print(
        pd.concat(study(x, world, given.folder, given.samples) for x in (intervals, hazard)).round(
            3
        )
    )


if __name__ == "__main__":
    main()
