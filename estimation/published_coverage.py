"""How often minimum distance's intervals cover, and `fit.validate` rejects a true model.

    python estimation/published_coverage.py [REPLICATIONS] [DESIGN ...]

All the data are simulated.
"""

import sys
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st

Draws = Iterator[dict[str, bool]]
AGES = np.arange(17, 39, 3)
TRUTH = {"onset": 16.0, "rate": 0.2, "ever": 0.92}


def mothers(p: dict[str, float]) -> dict[str, float]:
    shares = p["ever"] * (1 - jnp.exp(-p["rate"] * (AGES - p["onset"])))
    return {f"by {age}": share for age, share in zip(AGES, shares, strict=True)}


def published(random: np.random.Generator) -> Draws:
    """Eight correlated shares on a curve, of which the last two are left out."""
    true = pd.Series(mothers(TRUTH), dtype=float)
    se = np.sqrt(true * (1 - true) / 800).to_numpy()
    covariance = np.outer(se, se) * 0.6 ** np.abs(np.subtract.outer(AGES, AGES) / 3)
    while True:
        observed, found = true + random.multivariate_normal(0 * se, covariance), {}
        for weights in ("efficient", "identity"):
            options = {"weight_matrix": weights, "moments": ["!by 35", "!by 38"], "start": TRUTH}
            fit = st.minimum_distance(mothers, observed, covariance=covariance, **options)
            missed = (fit.free_vector - list(TRUTH.values())) / fit.standard_errors()
            found |= {f"{weights}: covers {name}": abs(z) < 1.96 for name, z in missed.items()}
        yield found | {
            "J rejects": fit.statistics["j_p"] < 0.05,
            "rejects": fit.validate().p < 0.05,
        }


def arm(random: np.random.Generator) -> Draws:
    """A probit fitted to three arms in 80 villages, and tested on two more in the same villages."""
    cash, village = np.tile(np.arange(5), 400), np.repeat(np.arange(80), 25)
    while True:
        # A village shares part of its shock, which stays standard normal for each person.
        shock = 0.4 * random.normal(size=80)[village] + 0.84**0.5 * random.normal(size=len(cash))
        people = pd.DataFrame(
            {"cash": cash, "village": village, "got": 1 * (shock < 0.3 * cash - 0.5)}
        )
        fit = st.mle(st.Probit("got ~ cash"), people[cash < 3], cluster="village")
        yield {"rejects": fit.validate(people[cash >= 3], by="cash").p < 0.05}


def mixture(random: np.random.Generator) -> Draws:
    """Two types of women, with four counts of births each."""

    def women() -> pd.DataFrame:
        urban = np.repeat(np.arange(400) % 2, 4)
        rate = np.repeat(random.choice([0.5, 2.5], 400), 4) * np.exp(-0.3 * urban)
        return pd.DataFrame(
            {"woman": np.arange(1600) // 4, "urban": urban, "n": random.poisson(rate)}
        )

    first = st.mle(st.Mixture(st.Poisson("n ~ urban"), varying="const", unit="woman"), women())
    while True:
        yield {"rejects": first.refit(women()).validate(women(), by="urban").p < 0.05}


def scores(random: np.random.Generator) -> Draws:
    """A likelihood that predicts no means: a logistic duration with three parameters."""

    def loglik(p: dict[str, float], row: dict[str, float]) -> float:
        z = (row["y"] - p["a"] - p["b"] * row["x"]) * jnp.exp(-p["c"])
        return -z - 2 * jnp.logaddexp(0, -z) - p["c"]

    def sample() -> pd.DataFrame:
        x = random.normal(size=500)
        return pd.DataFrame({"x": x, "y": x + random.logistic(size=500)})

    model = st.Likelihood(loglik, {"a": 0.0, "b": 1.0, "c": 0.0})
    while True:
        yield {"rejects": st.mle(model, sample()).validate(sample()).p < 0.05}


DESIGNS = {design.__name__: design for design in (published, arm, mixture, scores)}


def shares(design: str, replications: int, seed: int = 0) -> pd.Series:
    draws = DESIGNS[design](np.random.default_rng(seed))
    return pd.DataFrame(next(draws) for _ in range(replications)).mean()


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    for name in sys.argv[2:] or DESIGNS:
        print(
            f"{name}, {count:,} replications, %\n{(100 * shares(name, count)).round(1).to_string()}"
        )
