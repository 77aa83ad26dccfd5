"""Do 95% intervals cover? A Monte Carlo study of the published model at the paper's size.

Usage: python estimation/fertility_coverage.py [FOLDER] [--samples N] [--plain N] [--priors N]
[--seed FIRST].
It keeps each fit's results as it goes, so run it again to resume, or to add samples.

Every fit starts from the default values. `--priors` compares shapes of the weak prior on the beans
and tests alone, which is far quicker and holds the parameters that are weakly identified.
"""

import argparse
import warnings
from functools import cache
from itertools import permutations
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import softmax

import structest as st
from structest.estimators.mle import penalty

MODEL = st.Fertility()
TRUTH = MODEL.published()
WOMEN = 1006
POPULATION = 100
"""Effects are those on one simulated population of this many women, in every sample."""

PRIORS = {"normal_2": (2.0, np.inf), "t3_2": (2.0, 3.0), "t3_4": (4.0, 3.0), "t1_2": (2.0, 1.0)}
PRIORS |= {"t3_8": (8.0, 3.0), "normal_8": (8.0, np.inf)}
"""Each prior's width in scales, and its degrees of freedom."""


@cache
def population() -> tuple[Any, pd.Series]:
    """The women, and the true effects of removing HIV on them."""
    women = MODEL.read(MODEL.simulate(TRUTH, POPULATION, seed=10**6))
    base, no_hiv = (MODEL.outcomes(TRUTH, women, name) for name in ("baseline", "no_hiv"))
    return women, pd.Series({name: float(no_hiv[name] - base[name]) for name in base})


def renumbered(params: dict[str, float], order: tuple[int, ...]) -> dict[str, float]:
    """The same model, with type `order[k]` called k. The log odds count from the new type 0."""
    params = dict(params)
    for stem in [name.removesuffix("1") for name in params if name.endswith("_type1")]:
        old = [params.get(f"{stem}{k}", 0.0) for k in order]
        is_odds = f"{stem}0" not in params
        params |= {f"{stem}{k}": old[k] - is_odds * old[0] for k in range(is_odds, len(order))}
    return params


def aligned(fit: st.Fit) -> pd.DataFrame:
    """The estimates, with the types matched to the true ones by the women whom they hold."""
    true_types = softmax(MODEL.type_logliks(TRUTH, fit.data), axis=1)
    shared = true_types.T @ fit.posterior_types().to_numpy()
    order = max(permutations(range(MODEL.types)), key=lambda order: shared[:, order].trace())
    free = fit.parameters.layout.free

    def values(params: dict[str, float]) -> dict[str, float]:
        changed = renumbered({name: float(value) for name, value in params.items()}, order)
        return {name: changed[name] for name in free}

    table = st.delta_method(fit, values)
    return table.assign(truth=pd.Series(TRUTH))


def effects(fit: st.Fit) -> pd.DataFrame:
    women, true = population()
    table = fit.counterfactual("no_hiv", population=women).set_index("outcome")
    columns = {f"difference_{name}": name for name in ("se", "lower", "upper")}
    found = table[["difference", *columns]].rename(columns=columns | {"difference": "estimate"})
    # A status is that of the level, of the difference, or of both.
    status = table["status"].str.replace(r"^level [^;]*(; )?|difference ", "", regex=True)
    return found.assign(status=status, truth=true).add_prefix("no_hiv: ", axis=0)


def one_sample(method: str, seed: int) -> pd.DataFrame:
    data = MODEL.read(MODEL.simulate(TRUTH, WOMEN, seed=seed))
    if method in PRIORS:
        answers = next(stage.data for stage in MODEL.stages(data) if stage.name == "beliefs")
        width, df = PRIORS[method]
        with patch.multiple(penalty, WEAK_WIDTH=width, WEAK_DF=df):
            fit = st.mle(MODEL, answers, penalty="weak", progress=False)
    else:
        fit = st.mle(MODEL, data, penalty="weak" if method == "weak" else None, progress=False)
    if not fit.converged:
        table = pd.DataFrame(index=["failed"])
    elif method in PRIORS:
        table = aligned(fit).filter(regex="^(?!lambda|delta)", axis=0)
    else:
        table = pd.concat([aligned(fit), effects(fit)])
    facts = {"converged": fit.converged, "steps": fit.convergence.iterations}
    return table.rename_axis("quantity").reset_index().assign(method=method, sample=seed, **facts)


def summarise(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By method, and by method and quantity. Coverage is a share of the intervals given."""
    fits = rows.groupby(["method", "sample"])[["converged", "steps"]].first().groupby("method")
    rows = rows[rows["converged"]]
    covered = (1.0 * rows["truth"].between(rows["lower"], rows["upper"])).where(rows["se"].notna())
    error = rows["estimate"] - rows["truth"]
    rows = rows.assign(error=error, covered=covered, unmarked=covered.where(rows["status"].isna()))
    parameters = rows[rows["quantity"].isin(TRUTH)]
    counts = parameters.groupby(["method", "sample"])[["covered", "unmarked"]].count()
    methods = pd.DataFrame(
        {
            "samples": fits.size(),
            "converged": fits["converged"].sum(),
            "median steps": fits["steps"].median(),
            "fewest intervals": counts["covered"].groupby("method").min(),
            "cover": parameters.groupby("method")["covered"].mean(),
            "mean unmarked": counts["unmarked"].groupby("method").mean(),
            "unmarked cover": parameters.groupby("method")["unmarked"].mean(),
        }
    )
    quantities = rows.groupby(["method", "quantity"], sort=False).agg(
        truth=("truth", "first"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        intervals=("covered", "count"),
        cover=("covered", "mean"),
        unmarked=("unmarked", "count"),
        unmarked_cover=("unmarked", "mean"),
    )
    return methods, quantities


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/coverage"))
    parser.add_argument("--samples", type=int, default=100, help="fits with the weak penalty")
    parser.add_argument("--plain", type=int, default=20, help="fits without a penalty")
    parser.add_argument("--priors", type=int, default=0, help="samples to compare priors on")
    parser.add_argument("--seed", type=int, default=0, help="the first sample's")
    asked = parser.parse_args()
    asked.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", st.IdentificationWarning)
    warnings.simplefilter("ignore", st.ConvergenceWarning)
    # The prior is chosen on other samples than those that judge it.
    jobs = [(name, 1000 + seed) for seed in range(asked.priors) for name in PRIORS]
    jobs += [("weak", asked.seed + seed) for seed in range(asked.samples)]
    jobs += [("plain", asked.seed + seed) for seed in range(asked.plain)]
    for method, seed in jobs:
        if not (file := asked.folder / f"fit-{method}-{seed}.csv").exists():
            one_sample(method, seed).to_csv(unfinished := file.with_suffix(".part"), index=False)
            unfinished.replace(file)
            print(f"{method}, sample {seed}", flush=True)
    methods, quantities = summarise(pd.concat(map(pd.read_csv, asked.folder.glob("fit-*.csv"))))
    quantities.to_csv(asked.folder / "coverage.csv")
    print(st.table(quantities), st.table(methods), sep="\n\n")


if __name__ == "__main__":
    main()
