"""Fit a specification to half of the women, and predict the births of the other half.

    python estimation/held_out_births.py SPECIFICATION PANEL

The cells of parity and of years since the last birth should each be met within 0.02 plus two
standard errors. A flexible logit hazard, which sees the same histories, is the benchmark.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

import structest as st

ALLOWANCE = 0.02
CELLS = ("Births by parity", "Births by years since the last")


def hazard_terms(panel: pd.DataFrame, covariates: list[str]) -> pd.DataFrame:
    """Age, parity and interval as steps, with slopes in age for each, and the other states."""
    women, age = panel.groupby("woman"), (panel["age"] - 30) / 10
    births = women["pregnant"].cumsum() - panel["pregnant"] + women["children"].transform("first")
    last_birth = panel["age"].where(panel["child_0"] == 1).groupby(panel["woman"]).ffill()
    interval = (panel["age"] + 1 - last_birth).clip(upper=10).fillna(1)
    groups = {"parity": births.clip(upper=8), "interval": interval}
    groups |= {"union": panel["union"]} if "union" in panel else {}
    steps = pd.get_dummies(pd.DataFrame(groups).astype(int).astype("category"), drop_first=True)
    steps = steps.join(panel[covariates]).astype(float)
    coarse = pd.DataFrame({"childless": births == 0, "births": births, "interval": interval})
    coarse = coarse.astype(float).join(steps.filter(regex="|".join(["union", *covariates])))
    ages = pd.get_dummies(panel["age"].clip(16, 42) // 2, prefix="age", drop_first=True)
    slopes = [coarse.mul(age**power, axis=0).add_suffix(f"_age{power}") for power in (1, 2)]
    others = {"age": age, "age2": age**2, "lost": births - panel["children"]}
    others["childless_married"] = (births == 0) * (panel["age"] - panel["marriage_age"]).clip(0, 8)
    terms = pd.concat([steps, ages, *slopes, pd.DataFrame(others)], axis=1).astype(float).fillna(0)
    return terms.loc[:, terms.std() > 0]


def logit_logliks(
    panel: pd.DataFrame, fitted: pd.DataFrame, covariates: list[str], weights: str | None
) -> tuple[pd.Series, int]:
    """Each woman's log-likelihood under a logit fitted to some of them, and its size."""
    panel = panel[panel["pregnant"].notna()].astype({"pregnant": float})
    terms = hazard_terms(panel, covariates)
    rows = terms.assign(pregnant=panel["pregnant"], weight=panel[weights] if weights else 1.0)
    model = st.Logit("pregnant ~ " + " + ".join(terms))
    fit = st.mle(model, rows[panel["woman"].isin(fitted["woman"])], weights="weight")
    fit.require_result()
    constant, *slopes = fit.params
    chance = expit(fit.params[constant] + terms[slopes] @ [fit.params[name] for name in slopes])
    logs = np.log(chance.where(panel["pregnant"] == 1, 1 - chance))
    return logs.groupby(panel["woman"]).sum(), len(fit.params)


def logit_covariates(model: st.Fertility, panel: pd.DataFrame) -> dict[str, pd.Series]:
    """Each covariate as the model's tastes get it. Colombia's fertility fell, so there the logit
    gets the year and the duration of her union too."""
    if "hieduc" in model.covariates:
        return {"graduate": panel["hieduc"] >= 12}
    if "v702" not in model.covariates:
        return {}
    year = (panel["birth_year"] + panel["age"] - 1965) / 10
    duration = (panel["age"] - panel["marriage_age"]).where(panel["union"] == 1)
    found = {"urban": panel["v702"] == "Urban", "year": year, "year2": year**2}
    return found | {"duration": duration.fillna(0) / 10, "just_married": duration == 0}


def main(specification: Path, file: Path) -> None:
    spec = tomllib.loads(specification.read_text(encoding="utf-8"))
    model = st.Fertility(**{key: value for key, value in spec["model"].items() if key != "name"})
    options = spec.get("data", {})
    panel = model.read(file, **options).frame
    chosen = panel["woman"].isin(np.random.default_rng(0).permutation(panel["woman"].unique())[::2])
    fitted, held_out = (model.read(panel[rows], **options) for rows in (chosen, ~chosen))
    fit = st.mle(model, fitted, **spec["parameters"], **spec.get("estimator", {}))
    validation = fit.validate(held_out)
    cells = pd.concat([validation.tables[title] for title in CELLS])
    met = (cells["observed"] - cells["predicted"]).abs() <= ALLOWANCE + 2 * cells["se"]
    print(fit.summary(), validation, sep="\n\n")
    print(f"\n{met.sum()} of {len(met)} cells are within {ALLOWANCE} plus two standard errors.")

    parts = model.loglik_parts(fit.params, held_out)
    ours = logsumexp(parts["log_prior"] + parts["pregnancies"], axis=1)
    covariates = logit_covariates(model, panel)
    logit, size = logit_logliks(
        panel.assign(**covariates), fitted.frame, list(covariates), options.get("weights")
    )
    theirs = logit[held_out.units.ids].to_numpy()
    weights = np.ones(len(ours)) if held_out.units.weights is None else held_out.units.weights
    weights = weights / weights.mean()
    gaps = weights * (ours - theirs)
    print(f"Log-likelihood of the births of {len(ours):,} women held out")
    print(f"  this model  {weights @ ours:,.1f} ({len(fit.free_vector)} parameters in all)")
    print(f"  logit       {weights @ theirs:,.1f} ({size} parameters)")
    print(f"  difference  {gaps.sum():,.1f} (standard error {gaps.std() * len(gaps) ** 0.5:.1f})")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]))
