"""The cost and the accuracy of derivatives through an equilibrium, with 20 parameters.

    python benchmarks/equilibrium.py

An epidemic lasts 72 periods, and the fun of going out has its own parameter for each four of them.
Times are CPU times of compiled code. A solve is from one guess.
"""

import time
from timeit import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import structest as st

FUN = {f"fun{k}": 0.5 + 0.05 * k for k in range(18)}
START = FUN | {"pain": 2.0, "spread": 0.9}


def utility(params: dict, person: dict, choice: str) -> Any:
    return person["fun"] * (choice == "out") - params["pain"] * person["sick"]


def transition(params: dict, person: dict, choice: str) -> list:
    sick = jnp.where(person["sick"], 0.8, params["spread"] * person["contact"] * (choice == "out"))
    return [(sick, {"sick": 1}), (1 - sick, {"sick": 0})]


people = st.DynamicChoice(
    states={"sick": (0, 1)},
    choices=("home", "out"),
    utility=utility,
    transition=transition,
    inputs=lambda params, _: {"fun": jnp.repeat(jnp.array([params[name] for name in FUN]), 4)},
    outcome=lambda _, person, choice: {"carriers": person["sick"] * (choice == "out")},
    periods=72,
    discount=0.9,
    covariates=["contact"],
    expectations={"contact": "foreseen"},
    start=START,
)
epidemic = st.Equilibrium(
    people,
    feedback=lambda _, totals: {"contact": totals["carriers"]},
    guesses={"contact": [0.1, 0.9]},
    population={"sick": [0, 1], "weight": [0.99, 0.01]},
)


def path(x: Any) -> Any:
    return epidemic.outcomes(dict(zip(START, x, strict=True)), by="period")["carriers"]


def seconds(function: Any, x: Any) -> float:
    runs = repeat(lambda: function(x).block_until_ready(), timer=time.process_time, number=5)
    return min(runs) / 5


if __name__ == "__main__":
    x = np.array(list(START.values()))
    solve, slopes = jax.jit(path), jax.jit(jax.jacfwd(path))
    steps = 1e-5 * np.eye(len(x))
    differences = np.column_stack([(solve(x + h) - solve(x - h)) / 2e-5 for h in steps])
    gaps = np.abs(slopes(x) - differences).max(axis=0) / np.abs(differences).max(axis=0)
    print(
        f"Largest gap from central differences, over a parameter's largest slope: {gaps.max():.1e}"
    )
    one, every = seconds(solve, x), seconds(slopes, x)
    print(f"A solve takes {1000 * one:.1f} ms. With all slopes it takes {every / one:.2f} solves.")
