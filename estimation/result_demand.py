"""The demand for an HIV result, fitted to low cash incentives and tested on high ones.

    python estimation/result_demand.py malawi_2004_hiv.csv [--out FOLDER]

The data are Thornton's (2008), from the scunning1975/mixtape repository. People tested at home
were offered a random sum, `tinc` in dollars, for collecting the result `distvct` km away.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd

import structest as st

Params = dict[str, jax.Array]

LOW, TARGET = 1.0, 0.8  # dollars; the share who should collect
START = {"value": 0.0, "any_cash": 0.0, "cash": 0.5, "distance": 0.0}


def net_value(p: Params, cash: jax.Array, km: jax.Array) -> jax.Array:
    """Of collecting, before a logistic shock. Money has diminishing utility, as log(1 + cash)."""
    return (
        p["value"] + p["any_cash"] * (cash > 0) + p["cash"] * jnp.log1p(cash) - p["distance"] * km
    )


def loglik(p: Params, row: Params) -> jax.Array:
    return jax.nn.log_sigmoid((2 * row["got"] - 1) * net_value(p, row["tinc"], row["distvct"]))


def uptake(p: Params, row: Params) -> dict[str, jax.Array]:
    return {"got": jax.nn.sigmoid(net_value(p, row["tinc"], row["distvct"]))}


model = st.Likelihood(loglik, START, outcome=uptake)


def incentive_for_target(fit: st.Fit, km: jax.Array) -> pd.Series:
    """The sum at which mean uptake is TARGET, with an interval made on the scale of its utility."""

    def utility(p: Params) -> jax.Array:
        u = 0.5
        for _ in range(8):  # Newton's method
            share = jax.nn.sigmoid(p["value"] + p["any_cash"] + p["cash"] * u - p["distance"] * km)
            u -= (share.mean() - TARGET) / (p["cash"] * (share * (1 - share)).mean())
        return u

    found = st.delta_method(fit, utility).iloc[0]
    return found[["estimate", "lower", "upper"]].map(lambda u: float(jnp.expm1(u)))


def run(path: Path) -> tuple[st.Fit, st.Validation, pd.DataFrame]:
    people = pd.read_csv(path, usecols=["villnum", "got", "tinc", "distvct"]).dropna()
    people["offer"] = pd.cut(people["tinc"], [-1, LOW, 1.5, 2, 2.5, 4])
    low, high = people.query("tinc <= @LOW"), people.query("tinc > @LOW")
    fit = st.mle(model, low, cluster="villnum")
    fits = {"low offers": fit, "all offers": fit.refit(people)}
    km = jnp.asarray(people["distvct"])
    needed = pd.DataFrame({name: incentive_for_target(each, km) for name, each in fits.items()})
    return fit, fit.validate(high, by="offer"), needed.T.rename_axis("fitted to")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, help="A folder for the report.")
    arguments = parser.parse_args()
    fit, validation, needed = run(arguments.data)
    print(
        fit.summary(), validation, f"Dollars for {TARGET:.0%} uptake", needed.round(2), sep="\n\n"
    )
    if arguments.out:
        st.report(fit, arguments.out / "report.html", validation=validation)
