"""How often 95% intervals cover the truth, with few clusters and after a first step.

Usage: python estimation/interval_coverage.py [SAMPLES]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import structest as st

SLOPE, CLUSTERS, MEMBERS = 0.5, 6, 20
LINE = st.Likelihood(
    lambda p, row: -((row["y"] - p["a"] - p["b"] * row["x"]) ** 2) / 2, {"a": 0.0, "b": 0.0}
)
BIRTHS = st.Likelihood(
    lambda p, row: -((row["births"] - p["level"] - p["taste"] * p["b"] * row["x"]) ** 2) / 2,
    {"level": 0.0, "taste": 1.0, "b": 1.0},
)


def covers(fit: st.Fit, name: str, truth: float) -> bool:
    row = fit.to_frame().loc[name]
    return bool(row["lower"] <= truth <= row["upper"])


def few_clusters(random: np.random.Generator) -> dict[str, bool]:
    """A line, whose covariate and error each have a part that a village shares."""
    village = np.arange(CLUSTERS * MEMBERS) // MEMBERS
    x, error = random.normal(size=(2, CLUSTERS))[:, village] / 2 + random.normal(
        size=(2, len(village))
    )
    fit = st.mle(
        LINE, pd.DataFrame({"x": x, "y": SLOPE * x + error}), cluster=village, covariance="cluster"
    )
    return {
        "few clusters, normal": abs(fit.params["b"] - SLOPE)
        <= norm.ppf(0.975) * fit.standard_errors()["b"],
        "few clusters, t": covers(fit, "b", SLOPE),
        "few clusters, jackknife": covers(st.jackknife(fit), "b", SLOPE),
    }


def two_steps(random: np.random.Generator) -> dict[str, bool]:
    """Income y rises with schooling x, and births with expected income."""
    x, income, shock = random.normal(size=(3, 400))
    women = pd.DataFrame({"x": x, "y": SLOPE * x + income})
    women["births"] = 3 * SLOPE * x + 0.6 * income + 0.8 * shock
    x, income = random.normal(size=(2, 400))
    households, covered = pd.DataFrame({"x": x, "y": SLOPE * x + income}), {}
    for label, rows in {"same sample": women, "another sample": households}.items():
        first = st.mle(LINE, rows)
        second = st.mle(BIRTHS, women, fixed={"b": first.params["b"]})
        joint = st.two_step(first, second, same_sample=rows is women)
        covered[f"{label}, first step as known"] = covers(second, "taste", 3.0)
        covered[f"{label}, two_step"] = covers(joint, "taste", 3.0)
    return covered


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "There are few clusters")
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 500)
    for study in (few_clusters, two_steps):
        results = pd.DataFrame(study(np.random.default_rng(seed)) for seed in seeds)
        print((100 * results.mean()).round(1).to_string(), flush=True)
