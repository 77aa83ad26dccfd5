"""Consumption and retirement, after Iskhakov, Jørgensen, Rust and Schjerning (2017).

Usage: python estimation/retirement.py

The model without shocks is compared with its exact solution. The one with taste and income shocks
is estimated on simulated people.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st

PAY, PLAIN = 20.0, {"beta": 0.98, "delta": 1.0}
WITH_SHOCKS = {"beta": 0.95, "delta": 0.35, "rho": 1.95, "lambda": 0.2, "sigma": 0.35, "error": 0.1}
CASH = np.linspace(1, 400, 100)


def retirement(periods: int, **settings: Any) -> st.ConsumptionSaving:
    """By default without shocks: log utility, no interest, and pay that comes a period late."""
    plain = {
        "budget": lambda p, x, choice, saving, shock: saving + PAY * (choice == "work"),
        "most_cash": 400,
        "points": 500,
        "taste_scale": 0,
        "income_nodes": 1,
        "start": PLAIN,
    }
    return st.ConsumptionSaving(
        states={"retired": (0, 1)},
        choices=("retire", "work"),
        utility=lambda p, x, choice: -p["delta"] if choice == "work" else 0.0,
        transition=lambda p, x, choice: {"retired": int(choice == "retire")},
        available=lambda p, x, choice: x["retired"] == 0 if choice == "work" else True,
        periods=periods,
        discount="beta",
        unit="person",
        **plain | settings,
    )


def risky_budget(p: dict, x: dict, choice: str, saving: Any, shock: Any) -> Any:
    age = 20 + x["period"] + 1
    pay = jnp.exp(0.75 + 0.04 * age - 0.0002 * age**2 + p["sigma"] * shock)
    return jnp.maximum(0.001, 1.05 * saving + pay * (choice == "work"))


def with_shocks(periods: int, **settings: Any) -> st.ConsumptionSaving:
    shocks = {
        "budget": risky_budget,
        "most_cash": 150,
        "points": 200,
        "risk_aversion": "rho",
        "taste_scale": "lambda",
        "income_nodes": 7,
        "consumption_error": "error",
        "initial": lambda random, size: {"cash": random.uniform(1, 40, size)},
        "start": WITH_SHOCKS,
    }
    return retirement(periods, **shocks | settings)


def exact(cash: np.ndarray, left: int, beta: float, delta: float) -> tuple[np.ndarray, np.ndarray]:
    """A worker's value and consumption without shocks: the best plan of years still to work."""
    sums, values, firsts = np.cumsum(beta ** np.arange(left)), [], []
    for years in range(left):
        held, value = cash, 0.0
        for t in range(left):
            pay = PAY * np.minimum(np.arange(left - t), max(years - t, 0))
            spent = ((held[:, None] + pay) / sums[: left - t]).min(axis=1)
            value += beta**t * (np.log(spent) - delta * (t < years))
            held = held - spent + PAY * (t < years)
            firsts += [spent] * (t == 0)
        values.append(value)
    return np.max(values, axis=0), np.array(firsts)[np.argmax(values, axis=0), np.arange(len(cash))]


def value_errors(model: st.ConsumptionSaving) -> pd.Series:
    """A worker's absolute errors in V, in every period, at 100 levels of cash."""
    periods = len(model.periods)
    values = model.solve(PLAIN, cash=CASH)["value"].xs(0, level="retired")
    truth = [exact(CASH, periods - t, **PLAIN)[0] for t in range(periods)]
    return (values - np.concatenate(truth)).abs()


def drops(model: st.ConsumptionSaving) -> pd.DataFrame:
    """The steps of the grid over which first-period consumption falls, and where it truly does."""
    spent = model.solve(PLAIN).loc[0, 0]["consumption"]
    cash, falls = spent.index.to_numpy(), np.flatnonzero(np.diff(spent) < 0)
    fine = np.arange(1, 400, 0.001)
    truly = fine[np.flatnonzero(np.diff(exact(fine, len(model.periods), **PLAIN)[1]) < 0)]
    columns = {"from": cash[falls], "to": cash[falls + 1], "exact": truly}
    return pd.DataFrame({name: pd.Series(values) for name, values in columns.items()})


def recovery(people: int = 2000, periods: int = 20, seed: int = 0) -> st.Fit:
    """The likelihood takes cash as given, so the spread of pay is held at its true value."""
    model = with_shocks(periods)
    start = {"beta": 0.9, "delta": 0.5, "rho": 1.5, "lambda": 0.3, "error": 0.2}
    panel = model.simulate(WITH_SHOCKS, people, seed=seed)
    return st.mle(model, panel, start=start, fixed="sigma", tolerance=1e-3)


if __name__ == "__main__":
    errors = value_errors(retirement(20))
    print(f"Error in V, 20 periods, 500 points: mean {errors.mean():.2g}, most {errors.max():.2g}")
    print(f"\nDrops in consumption, 5 periods\n{drops(retirement(5)).round(3)}\n")
    fit = recovery()
    table = pd.DataFrame(
        {"truth": WITH_SHOCKS, "estimate": fit.params, "se": fit.standard_errors()}
    )
    print(f"2,000 simulated people: {fit.convergence.message}\n{table.dropna().round(4)}\n")
    easier = st.Scenario("easier work", parameters={"delta": lambda delta: 0.8 * delta})
    effects = fit.counterfactual(easier, outcomes=["work", "consumption", "beyond_grid"])
    print(effects[["outcome", "baseline", "difference", "difference_lower", "difference_upper"]])
