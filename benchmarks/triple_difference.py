"""A triple difference with two sets of fixed effects and clustered errors, on simulated births.

    python -m benchmarks.triple_difference [--rows 350000]

It times everything from the DataFrame to the standard errors, beside linearmodels' AbsorbingLS.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from linearmodels.iv import AbsorbingLS

import structest as st
from benchmarks.turns import timed

EFFECT = -0.05


def simulate(rows: int) -> pd.DataFrame:
    """Woman-years in 500 districts and 20 years. A policy reaches the older women of some."""
    random = np.random.default_rng(0)
    district, year = random.integers(500, size=rows), random.integers(20, size=rows)
    age = random.integers(15, 45, rows)
    data = pd.DataFrame({"district": district, "year": 1990 + year, "age": age}).assign(
        treated=district % 2,
        post=1 * (year >= 10),
        older=1 * (age >= 30),
        urban=random.integers(2, size=rows),
        schooling=random.integers(13, size=rows),
    )
    shocks = random.normal(0, 0.03, (500, 20))[district, year]
    policy = data["treated"] * data["post"] * data["older"]
    chance = 0.35 + shocks - 0.003 * age - 0.005 * data["schooling"] + EFFECT * policy
    return data.assign(birth=1 * (random.random(rows) < chance))


def with_structest(data: pd.DataFrame) -> tuple[float, float]:
    formula = "birth ~ treated:post:older + post:older + age + I(age**2) + urban + schooling"
    model = st.Linear(formula, absorb=("district:year", "district:older"))
    row = st.gmm(model, data, cluster="district", progress=False).to_frame("cluster").iloc[-1]
    return row["estimate"], row["se"]


def with_linearmodels(data: pd.DataFrame) -> tuple[float, float]:
    columns = data[["age", "urban", "schooling"]].assign(
        age2=data["age"] ** 2,
        later=data["post"] * data["older"],
        policy=data["treated"] * data["post"] * data["older"],
    )
    effects = pd.DataFrame(
        {name: data.groupby(["district", name]).ngroup() for name in ("year", "older")}
    )
    model = AbsorbingLS(data["birth"], columns, absorb=effects.astype("category"))
    fit = model.fit(cov_type="clustered", clusters=data["district"], use_cache=False)
    return fit.params["policy"], fit.std_errors["policy"]


def shown(label: str, run: Callable[[pd.DataFrame], Any], data: pd.DataFrame) -> float:
    seconds, (estimate, error) = timed(lambda: run(data))
    print(f"{label:<42}{seconds:6.2f} s   effect {estimate:.6f} ({error:.6f})")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=350_000)
    data = simulate(parser.parse_args().rows)
    print(f"{len(data):,} simulated rows; the true effect is {EFFECT}")
    shown("structest, with imports and compilation", with_structest, data)
    ours = shown("structest, again", with_structest, data)
    theirs = shown("linearmodels, no small-sample factor", with_linearmodels, data)
    print(f"structest takes {ours / theirs:.2f} times as long as linearmodels")


if __name__ == "__main__":
    main()
