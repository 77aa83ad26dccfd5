"""How often the default search for types ends at the best optimum that many starts find.

    python estimation/mixture_search.py [FIRST_SEED]

Twenty simulated mixtures of two and three types, from five families. The comparison is the best of
20 starts and of a search from the true values.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.special import expit

import structest as st

SIZE = 600


def normal(params: dict, row: dict) -> jax.Array:
    return norm.logpdf(row["y"], params["level"] + params["slope"] * row["x"], params["sd"])


def logit(params: dict, row: dict) -> jax.Array:
    return jax.nn.log_sigmoid((2 * row["y"] - 1) * (params["level"] + params["slope"] * row["x"]))


LINE = {"level": 0.0, "slope": 0.0}
NORMAL = st.Likelihood(normal, [*map(st.Parameter, LINE), st.Parameter("sd", 1.0, lower=0.05)])
LOGIT = st.Likelihood(logit, LINE)
FAMILIES = ("levels", "lines", "logit", "counts", "durations")


def made_up(family: str, types: int, random: np.random.Generator) -> tuple:
    """A model, its simulated rows, and the true values of the types' own parameters."""
    rows = {"logit": 4, "durations": 2}.get(family, 1)
    kind = random.choice(types, SIZE, p=0.85 * random.dirichlet([1.5] * types) + 0.15 / types)
    person, x = np.repeat(np.arange(SIZE), rows), random.normal(size=SIZE * rows)
    levels = random.normal(size=types) * (1.0 if family in ("counts", "durations") else 2.5)
    slopes = random.normal(size=types) if family == "lines" else np.full(types, 0.8)
    index = levels[kind[person]] + slopes[kind[person]] * x
    truth = {f"level_type{k}": level for k, level in enumerate(levels)}
    if family in ("levels", "lines"):
        y, varying = (
            index + random.normal(size=len(x)),
            ["level", "slope"][: 1 + (family == "lines")],
        )
        model = st.Mixture(NORMAL, types, varying=varying)
        truth |= {f"slope_type{k}": slope for k, slope in enumerate(slopes) if family == "lines"}
    elif family == "logit":
        y = 1.0 * (random.random(len(x)) < expit(index))
        model = st.Mixture(LOGIT, types, varying="level", unit="person")
    elif family == "counts":
        y = random.poisson(np.exp(1 + index))
        model = st.Mixture(st.Poisson("y ~ x"), types, varying="const")
        truth = {f"const_type{k}": 1 + level for k, level in enumerate(levels)}
    else:
        y = random.exponential(np.exp(-index))
        model = st.Hazard("x", time="y", unit="person", types=types)
        truth = {f"shift_type{k}": levels[k] - levels[0] for k in range(1, types)}
        truth["const"] = levels[0]
    return model, pd.DataFrame({"person": person, "x": x, "y": y}), truth


def main(first_seed: int = 0) -> pd.DataFrame:
    found = []
    for k in range(20):
        family, types = FAMILIES[k % 5], 2 + k // 5 % 2
        model, rows, truth = made_up(family, types, np.random.default_rng(first_seed + k))
        with warnings.catch_warnings(action="ignore"):
            default, *others = (
                st.mle(model, rows, progress=False, **options)
                for options in ({}, {"starts": 20, "seed": 1}, {"start": truth})
            )
        short = max(fit.loglik for fit in others) - default.loglik
        distinct = default.statistics.get("distinct_types", types)
        found.append((family, types, distinct, default.converged, round(short, 3)))
    return pd.DataFrame(found, columns=["family", "types", "distinct", "converged", "short by"])


if __name__ == "__main__":
    table = main(*map(int, sys.argv[1:]))
    print(table.to_string())
    print(f"Within 0.1 of the best: {(table['short by'] < 0.1).sum()} of {len(table)}")
