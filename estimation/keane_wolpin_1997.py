"""Keane and Wolpin's (1997) basic model of careers, with four types, on their NLSY79 extract.

Usage: python estimation/keane_wolpin_1997.py FOLDER OUT

FOLDER holds kw_97_data.csv, kw_97_basic.csv and kw_97_basic_respy.csv, as OpenSourceEconomics/respy
(MIT) distributes them. The last two are the published estimates and respy's own.

The data end at age 26, and the ages after 35 hold nearly all of the model's states. So the search
solves the model to 35 and approximates the value of what follows. The likelihoods that are compared
at the end come from the whole model, solved to 65.
"""

import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import structest as st

JOBS = ("white", "blue", "military")
CHOICES = (*JOBS, "school", "home")
CODES = {1: "school", 2: "home", 3: "white", 4: "blue", 5: "military"}
BY_TYPE = ("white_constant", "blue_constant", "school_constant", "home_constant")
PAIRS = (("military", "blue"), ("white", "blue"), ("white", "military"))
TYPES, LAST_OBSERVED, POLICY_HORIZON, SEARCH_HORIZON, RETIREMENT = 4, 26, 30, 36, 66


def read_men(path: Path) -> pd.DataFrame:
    """Experience counts the choices from age 16. The rows at 15 give only a lagged choice."""
    rows = pd.read_csv(path).query("Age >= 16").reset_index(drop=True)
    rows.columns = pd.Index(["man", "age", "years_school", "choice", "wage"])
    rows["choice"] = rows["choice"].map(CODES)
    for job in JOBS:
        worked = (rows["choice"] == job).astype(int)
        rows[f"years_{job}"] = worked.groupby(rows["man"]).cumsum() - worked
    return rows.assign(behind=1 * (rows.groupby("man")["years_school"].transform("first") <= 9))


def read_parameters(path: Path) -> dict[str, float]:
    """A parameter file of respy's, under this model's names."""
    given = pd.read_csv(path).replace("_collar|^wage_|^nonpec_|^exp_", "", regex=True)
    value = given.set_index(["category", "name"])["value"].to_dict()
    params = {"discount": value["delta", "delta"]}
    for (group, name), x in value.items():
        if group in CHOICES and not name.startswith("type"):
            params[f"{group}_{name}"] = x
        elif group == "meas_error":
            params[name.replace("sd", "error")] = x
        elif group == "shocks_sdcorr" and (
            name.startswith("sd") or (*name.split("_")[1:],) in PAIRS
        ):
            params[name] = x
    for name in BY_TYPE:
        base, group = params.pop(name), name.removesuffix("_constant")
        params |= {
            f"{name}_type{k}": base + value.get((group, f"type_{k}"), 0) for k in range(TYPES)
        }
    for k in range(1, TYPES):
        params[f"prior_type{k}"] = ahead = value[f"type_{k}", "at_least_ten_years_school"]
        params[f"prior_behind_type{k}"] = value[f"type_{k}", "up_to_nine_years_school"] - ahead
    return params


def own_return(job: str, p: dict, years: Any) -> Any:
    return p[f"{job}_{job}"] * years + p[f"{job}_{job}_square"] * years**2 / 100


def log_wage(job: str, p: dict, x: dict) -> Any:
    others = [] if job == "military" else [other for other in JOBS if other != job]
    skill = sum(p[f"{job}_{other}"] * x[f"years_{other}"] for other in ["school", *others])
    return p[f"{job}_constant"] + skill + own_return(job, p, x[f"years_{job}"])


def utility(p: dict, x: dict, choice: str) -> Any:
    if choice != "school":
        return p["home_constant"] if choice == "home" else 0.0
    college, graduate = x["years_school"] >= 12, x["years_school"] >= 16
    fees = p["school_hs_graduate"] * college + p["school_co_graduate"] * graduate
    return p["school_constant"] + fees


def rest_of_life(horizon: int, p: dict, x: dict) -> Any:
    """About the best of staying in one job, or at home, until retirement."""
    ahead = np.arange(RETIREMENT - horizon)
    weights = p["discount"] ** ahead
    plans = [weights.sum() * (p["home_constant"] + jnp.hypot(p["home_constant"], p["sd_home"])) / 2]
    for job in JOBS:
        years = x[f"years_{job}"]
        growth = jnp.exp(own_return(job, p, years + ahead) - own_return(job, p, years))
        plans.append(jnp.exp(log_wage(job, p, x) + p[f"sd_{job}"] ** 2 / 2) * (weights @ growth))
    return sum(plan**4 for plan in plans) ** 0.25  # a smooth maximum


def careers(start: dict, horizon: int, **settings: Any) -> st.Mixture:
    one_type = {name.removesuffix("_type0"): x for name, x in start.items()}
    dollars = ("school_", "home_", "sd_school", "sd_home")
    model = st.DynamicProbit(
        states={"years_school": range(7, 21), **{f"years_{job}": range(51) for job in JOBS}},
        choices=CHOICES,
        utility=utility,
        log_wage={job: partial(log_wage, job) for job in JOBS},
        transition=lambda p, x, c: {} if c == "home" else {f"years_{c}": x[f"years_{c}"] + 1},
        available=lambda p, x, choice: x["years_school"] < 20 if choice == "school" else True,
        sd={choice: f"sd_{choice}" for choice in CHOICES},
        correlation={pair: "corr_{}_{}".format(*pair) for pair in PAIRS},
        wage_error={job: f"error_{job}" for job in JOBS},
        periods=range(16, horizon),
        terminal=partial(rest_of_life, horizon) if horizon < RETIREMENT else None,
        discount="discount",
        outcome=lambda p, x, c: {f"years_{c}": jnp.where(x["age"] <= LAST_OBSERVED, 1.0, 0.0)},
        start=[
            st.Parameter(name, x, scale=5000 if name.startswith(dollars) else max(abs(x) / 10, 0.1))
            for name, x in one_type.items()
            if "_type" not in name
        ],
        unit="man",
        period="age",
        **settings,
    )
    return st.Mixture(model, TYPES, varying=BY_TYPE, prior="behind")


def by_age(rows: pd.DataFrame) -> pd.DataFrame:
    """Each choice's share, and the mean log wage in each job."""

    def means(values: pd.DataFrame) -> pd.DataFrame:
        total = values.mul(rows["weight"], axis=0).groupby(rows["age"]).sum()
        return total / values.notna().mul(rows["weight"], axis=0).groupby(rows["age"]).sum()

    made = pd.get_dummies(rows["choice"], dtype=float)[list(CHOICES)]
    wages = pd.DataFrame({job: np.log(rows["wage"]).where(made[job] > 0) for job in JOBS})
    return pd.concat({"Share": means(made), "Mean log wage": means(wages)}, axis=1)


def simulated_men(fit: st.Fit, copies: int = 10) -> pd.DataFrame:
    """Each man's life as each type, weighted by that type's chance given his schooling at 16."""
    mixture, first = fit.model, fit.data.frame.drop_duplicates("man")
    schooling = np.tile(first["years_school"], copies)
    model = mixture.replace(types=None, initial=lambda random, size: {"years_school": schooling})
    chances = np.tile(mixture.type_probabilities(fit.params, fit.data), (copies, 1))
    lives = [
        model.simulate(mixture.type_params(fit.params, k), len(schooling), seed=k)
        for k in range(TYPES)
    ]
    weighted = [life.assign(weight=chances[life["man"] - 1, k]) for k, life in enumerate(lives)]
    return pd.concat(weighted, ignore_index=True)


def fit_figure(observed: pd.DataFrame, simulated: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 5.4), dpi=110, layout="constrained")
    for axis, column in zip(figure.subplots(2, 4).ravel(), observed, strict=True):
        axis.plot(observed[column], "o", color="#555555", label="NLSY79")
        axis.plot(simulated.loc[observed.index, column], color="#0072B2", label="Simulated")
        axis.set(title="{}: {}".format(*column), xlabel="Age", xticks=observed.index[::2])
        axis.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    return figure


def estimate(men: pd.DataFrame, given: dict[str, dict], **options: Any) -> st.Fit:
    """From respy's estimates, except that its shock to school is too near its bound of 0."""
    start = given["respy"] | {"sd_school": given["published"]["sd_school"]}
    model = careers(start, SEARCH_HORIZON, points=128, draws=16)
    return st.mle(model, men, start=start, tolerance=0.01, covariance="opg", **options)


def compare(fit: st.Fit, men: pd.DataFrame, given: dict[str, dict]) -> pd.DataFrame:
    """Log-likelihoods in the search's model and in the whole one."""
    sets, columns = given | {"estimate": fit.params}, {}
    for horizon in (SEARCH_HORIZON, RETIREMENT):
        model = careers(fit.params, horizon, draws=128)
        data = model.read(men)
        logliks = {name: float(model.loglik(p, data).sum()) for name, p in sets.items()}
        columns[f"solved to {horizon - 1}"] = logliks
    return pd.DataFrame(columns)


def subsidy_effects(fit: st.Fit, men: pd.DataFrame) -> pd.DataFrame:
    """Years in each choice from 16 to 26, with $2,000 a year for every year past the twelfth.

    An interval needs derivatives of the probabilities in every state, so it comes from a shorter
    horizon. The last column is the effect at the search's horizon, which shows what that changes.
    """
    subsidy = st.Scenario("subsidy", parameters={"school_hs_graduate": lambda fee: fee + 2000})
    years = [f"years_{choice}" for choice in CHOICES]
    model = careers(fit.params, POLICY_HORIZON, points=128, draws=16)
    shorter = replace(fit, model=model, data=model.read(men))
    table = shorter.counterfactual(subsidy, outcomes=years).set_index("outcome")
    table = table[["baseline", "difference", "difference_lower", "difference_upper", "status"]]
    base, paid = (fit.model.outcomes(fit.params, fit.data, s) for s in ("baseline", subsidy))
    table[f"solved to {SEARCH_HORIZON - 1}"] = [float(paid[name] - base[name]) for name in years]
    return table


if __name__ == "__main__":
    folder, out = map(Path, sys.argv[1:])
    men, began = read_men(folder / "kw_97_data.csv"), time.perf_counter()
    files = {"published": "kw_97_basic.csv", "respy": "kw_97_basic_respy.csv"}
    given = {name: read_parameters(folder / file) for name, file in files.items()}
    fit = estimate(men, given)
    print(f"{fit.summary()}\n\nThe fit took {(time.perf_counter() - began) / 60:.1f} minutes.\n")
    fit.save(out)
    observed, simulated = by_age(men.assign(weight=1.0)), by_age(simulated_men(fit))
    fit_figure(observed, simulated).savefig(out / "fit_by_age.png")
    print(f"Log-likelihoods\n{compare(fit, men, given).round(1)}\n")
    print(f"A tuition subsidy\n{subsidy_effects(fit, men).round(3).to_string()}")
