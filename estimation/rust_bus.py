"""Rust (1987), Table IX, group 4. Usage: python estimation/rust_bus.py rust1987_group4.csv"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st


def usage_chances(p: dict) -> jnp.ndarray:
    return jnp.array([p["theta30"], p["theta31"], 1 - p["theta30"] - p["theta31"]])


def transition(p: dict, bus: dict, replace: int) -> tuple:
    mileage = (0 if replace else bus["state"]) + jnp.arange(3)
    return usage_chances(p), {"state": jnp.minimum(mileage, 89)}


def estimate(path: str) -> list[tuple[st.Fit, float]]:
    """The fit and the choice log-likelihood, at beta = 0.9999 and at 0."""
    model = st.DynamicChoice(
        states={"state": range(90)},  # bins of 5,000 miles since the last replacement
        choices=(0, 1),
        utility=lambda p, bus, replace: -p["RC"] if replace else -p["theta11"] * bus["state"] / 1e3,
        transition=transition,
        discount="beta",
        observed=["usage"],  # the full likelihood is that of the choice and of the month's usage
        density=lambda p, bus, replace: jnp.log(usage_chances(p)[bus["usage"].astype(int)]),
        start={"RC": 5.0, "theta11": 1.0, "theta30": 0.4, "theta31": 0.5, "beta": 0.9},
        unit="month",  # Rust's errors are from the outer product of monthly scores
        choice="decision",
    )
    rows = pd.read_csv(path).dropna(subset="usage")  # there is none in a bus's first month
    months = model.read(rows.reset_index(names="month"))
    fits = [st.mle(model, months, fixed={"beta": beta}, covariance="opg") for beta in (0.9999, 0)]
    made = np.arange(len(months)), months.frame["decision"].to_numpy(int)
    return [
        (fit, np.log(model.choice_probabilities(fit.params, months)[made]).sum()) for fit in fits
    ]


if __name__ == "__main__":
    for fit, choices in estimate(sys.argv[1]):
        print(f"{fit.summary()}\n\nChoice log-likelihood {choices:.3f}\n")
