"""Rust (1987), Table IX, group 4. Usage: python estimation/rust_bus.py rust1987_group4.csv"""

import sys

import jax.numpy as jnp
import pandas as pd

import structest as st

STATES = 90  # bins of 5,000 miles since the last replacement


def utility(params: dict, bus: dict, replace: int) -> float:
    return -params["RC"] if replace else -0.001 * params["theta11"] * bus["state"]


def estimate(path: str) -> dict[float, st.Fit]:
    months = pd.read_csv(path).dropna(subset="usage")  # a bus's first month has no usage
    shares = months["usage"].value_counts(normalize=True)

    def transition(params: dict, bus: dict, replace: int) -> tuple:
        mileage = (0 if replace else bus["state"]) + shares.index.to_numpy()
        return shares.to_numpy(), {"state": jnp.minimum(mileage, STATES - 1)}

    model = st.DynamicChoice(
        states={"state": range(STATES)},
        choices=(0, 1),
        utility=utility,
        transition=transition,
        discount="beta",
        start={"RC": 5.0, "theta11": 1.0, "beta": 0.9},
        unit="month",  # the published errors come from the outer product of each month's scores
        choice="decision",
    )
    data = model.read(months.assign(month=months.index))
    return {b: st.mle(model, data, fixed={"beta": b}, covariance="opg") for b in (0.9999, 0.0)}


if __name__ == "__main__":
    for fit in estimate(sys.argv[1]).values():
        print(fit.summary(), end="\n\n")
