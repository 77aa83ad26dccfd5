"""Rust (1987), Table IX, group 4. Usage: python estimation/rust_bus.py rust1987_group4.csv"""

import sys

import jax.numpy as jnp
import pandas as pd

import structest as st

START = {"RC": 5.0, "theta11": 1.0, "theta30": 0.4, "theta31": 0.5, "beta": 0.9}


def transition(p: dict, bus: dict, replace: int) -> tuple:
    usage = jnp.array([p["theta30"], p["theta31"], 1 - p["theta30"] - p["theta31"]])
    return usage, {"state": jnp.minimum((0 if replace else bus["state"]) + jnp.arange(3), 89)}


def estimate(path: str) -> list[tuple[st.Fit, float]]:
    """The fit and the choice log-likelihood, at beta = 0.9999 and at 0."""
    engine = st.DynamicChoice(
        states={"state": range(90)},  # bins of 5,000 miles since the last replacement
        choices=(0, 1),
        utility=lambda p, bus, replace: -p["RC"] if replace else -p["theta11"] * bus["state"] / 1e3,
        transition=transition,
        discount="beta",
        start=START,
        unit="Bus_ID",
        choice="decision",
    )
    buses = engine.read(pd.read_csv(path).dropna(subset="usage"))  # none in a bus's first month

    def loglik(p: dict, month: dict) -> float:  # the full likelihood: the choice and the usage
        row, decision, usage = (month[name].astype(int) for name in ("row", "decision", "usage"))
        chosen = engine.choice_probabilities(p, buses)[row, decision]
        return jnp.log(chosen * transition(p, month, 0)[0][usage])

    model, months = st.Likelihood(loglik, START), buses.frame.reset_index(names="row")
    fits = [st.mle(model, months, fixed={"beta": beta}, covariance="opg") for beta in (0.9999, 0)]
    return [(fit, float(engine.loglik(fit.params, buses).sum())) for fit in fits]


if __name__ == "__main__":
    for fit, choices in estimate(sys.argv[1]):
        print(f"{fit.summary()}\n\nChoice log-likelihood {choices:.3f}\n")
