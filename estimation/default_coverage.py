"""How often the default 95% intervals cover the truth, on simulated samples that strain them.

Usage: python estimation/default_coverage.py [SAMPLES] [--seed FIRST] [--only WORD]

Each study is also read with the textbook errors. In the easy ones, the two should nearly agree.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import structest as st

Random = np.random.Generator


class Study(NamedTuple):
    """`textbook` is a kind of covariance, or the keywords of another fit."""

    estimator: Callable[..., st.Fit]
    model: Any
    sample: Callable[[Random], Any]
    name: str
    truth: float
    textbook: str | dict[str, str]


def counts(random: Random, spread: float = 0.0, treated: int = 300) -> pd.DataFrame:
    mean = 3 * random.gamma(1 / spread, spread, 600) if spread else np.full(600, 3.0)
    return pd.DataFrame({"x": 1 * (np.arange(600) < treated), "y": random.poisson(mean)})


def spells(random: Random) -> pd.DataFrame:
    woman = np.repeat(np.arange(120), 5)
    months = random.exponential(30 * random.lognormal(0, 0.7, 120)[woman])
    return pd.DataFrame({"woman": woman, "x": woman % 2, "months": months})


def villages(random: Random, treated: int) -> pd.DataFrame:
    village = np.arange(800) // 20
    y = random.normal(0, 0.6, 40)[village] + random.normal(size=800)
    return pd.DataFrame({"village": village, "x": 1 * (village < treated), "y": y, "b": y > 0})


def instrumented(random: Random, strength: float) -> pd.DataFrame:
    cohort, (ability, own, noise) = np.arange(1000) % 12, random.normal(size=(3, 1000))
    x = strength * (cohort - 5.5) + ability + 0.5 * own
    return pd.DataFrame({"cohort": cohort, "x": x, "y": 0.5 * noise - ability})


def shocks(random: Random, people: int, periods: int) -> dict[str, np.ndarray]:
    return {"shock": random.laplace(0, 0.5**0.5, (people, periods))}


def two_types(random: Random) -> pd.DataFrame:
    x, high = random.normal(size=1000), random.random(1000) < 0.4
    return pd.DataFrame({"x": x, "y": random.poisson(np.exp(0.3 * x + 2.0 * high))})


def _by_cohort(params: dict[str, Any], row: dict[str, Any]) -> Any:
    return (row["cohort"] == np.arange(12)) * (row["y"] - params["const"] - params["x"] * row["x"])


POISSON, LINE, LOGIT = st.Poisson("y ~ x"), st.Linear("y ~ x"), st.Logit("b ~ x")
HAZARD = st.Hazard("x", time="months", unit="woman")
MANY, ONE = st.Linear("y ~ [x ~ C(cohort)]"), st.Linear("y ~ [x ~ cohort]")
OWN = st.Moments(_by_cohort, {"const": 0.0, "x": 0.0})
VARIANCE = st.Moments(lambda params, row: row["shock"] ** 2 - params["v"], {"v": 1.0})
TYPES = st.Mixture(POISSON, types=2)
TWO_STEP = {"weighting": "two-step", "covariance": "sandwich"}
gmm_by_village, mle_by_village = (partial(each, cluster="village") for each in (st.gmm, st.mle))


def slope(estimator: Any, model: Any, textbook: Any, sample: Any, **settings: float) -> Study:
    return Study(estimator, model, partial(sample, **settings), "x", 0.0, textbook)


def variance(people: int, periods: int) -> Study:
    sample = partial(shocks, people=people, periods=periods)
    return Study(st.gmm, VARIANCE, sample, "v", 1.0, TWO_STEP)


STUDIES = {
    "Counts that spread": slope(st.mle, POISSON, "hessian", counts, spread=2),
    "The same, 20 of 600 treated": slope(st.mle, POISSON, "hessian", counts, spread=1, treated=20),
    "Repeated spells": slope(st.mle, HAZARD, "hessian", spells),
    "2 of 40 villages treated": slope(gmm_by_village, LINE, "cluster", villages, treated=2),
    "3 of 40, by logit": slope(mle_by_village, LOGIT, "cluster", villages, treated=3),
    "11 weak instruments": slope(st.gmm, MANY, "sandwich", instrumented, strength=0.015),
    "11 instruments, F near 15": slope(st.gmm, MANY, "sandwich", instrumented, strength=0.13),
    "1 instrument, F near 8": slope(st.gmm, ONE, "sandwich", instrumented, strength=0.027),
    "Weak, as own moments": slope(st.gmm, OWN, TWO_STEP, instrumented, strength=0.03),
    "30 moments of 150 people": variance(150, 30),
    "10 moments of 500 people": variance(500, 10),
    "Easy: Poisson counts": slope(st.mle, POISSON, "hessian", counts),
    "Easy: 20 of 40 villages": slope(gmm_by_village, LINE, "cluster", villages, treated=20),
    "Easy: strong instruments": slope(st.gmm, MANY, "sandwich", instrumented, strength=0.4),
    "Easy: strong, as own moments": slope(st.gmm, OWN, TWO_STEP, instrumented, strength=0.4),
    "Easy: 4 moments of 2,000": variance(2000, 4),
    "Easy: two distinct types": Study(st.mle, TYPES, two_types, "x_type0", 0.3, "hessian"),
}


def one_sample(study: Study, seed: int) -> dict[str, float]:
    data = study.model.read(study.sample(np.random.default_rng(seed)))
    fit = study.estimator(study.model, data)
    if isinstance(study.textbook, str):
        other = fit.to_frame(study.textbook)
    else:
        other = study.estimator(study.model, data, **study.textbook).to_frame()
    new, old = fit.to_frame().loc[study.name], other.loc[study.name]
    width = new["upper"] - new["lower"]
    return {
        "textbook covers": old["lower"] <= study.truth <= old["upper"],
        "default covers": np.nan
        if np.isnan(width)
        else new["lower"] <= study.truth <= new["upper"],
        "given": not np.isnan(width),
        "finite": np.isfinite(width),
        "width": width / (old["upper"] - old["lower"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="?", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000, help="the first sample's")
    parser.add_argument("--only", default="", help="a word in the titles of the studies to run")
    asked = parser.parse_args()
    print(f"{'':30}textbook  default   given  finite  median width ratio")
    for title in (title for title in STUDIES if asked.only in title):
        seeds = range(asked.seed, asked.seed + asked.samples)
        rows = pd.DataFrame([one_sample(STUDIES[title], seed) for seed in seeds], dtype=float)
        ratio = rows.pop("width").median()
        print(f"{title:30}", *(f"{each:7.1%}" for each in rows.mean()), f"{ratio:7.2f}", flush=True)


if __name__ == "__main__":
    main()
