"""Keane and Wolpin (1994): the effects of a tuition subsidy, and a fit to simulated careers.

Usage: python estimation/keane_wolpin_1994.py

The parameters and Table 6 are as transcribed in OpenSourceEconomics/respy (MIT).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st

PARAMETERS = pd.DataFrame.from_dict(
    {
        "a_constant": (9.21, 9.21, 8.0),
        "a_school": (0.038, 0.04, 0.07),
        "a_own": (0.033, 0.033, 0.055),
        "a_own_squared": (-0.0005, -0.0005, 0.0),
        "b_constant": (8.48, 8.2, 7.9),
        "b_school": (0.07, 0.08, 0.07),
        "b_own": (0.067, 0.067, 0.06),
        "b_own_squared": (-0.001, -0.001, 0.0),
        "b_other": (0.022, 0.022, 0.055),
        "b_other_squared": (-0.0005, -0.0005, 0.0),
        "school": (0, 5000, 5000),
        "college": (0, -5000, -5000),
        "return": (-4000, -15000, -20000),
        "home": (17750, 14500, 21500),
        "sd_a": (0.2, 0.4, 1.0),
        "sd_b": (0.25, 0.5, 1.0),
        "sd_school": (1500, 6000, 7000),
        "sd_home": (1500, 6000, 8500),
        "corr_a_b": (0, 0, 0.5),
        "corr_school_home": (0, 0, -0.5),
        "discount": (0.95, 0.95, 0.95),
    },
    orient="index",
    columns=["one", "two", "three"],
)
SUBSIDY = {"one": 500, "two": 1000, "three": 2000}
TABLE_6 = {  # the mean and standard deviation of the effect over 40 samples of 100 people
    "one": {"school": (1.44, 0.18), "a": (-3.43, 0.94), "b": (2.19, 0.89)},
    "two": {"school": (1.12, 0.22), "a": (-2.71, 0.53), "b": (2.08, 0.43)},
    "three": {"school": (1.67, 0.20), "a": (-1.27, 0.18), "b": (-0.236, 0.10)},
}
CHOICES = ("a", "b", "school", "home")


def log_wage_a(p: dict, x: dict) -> Any:
    own = p["a_own"] * x["years_a"] + p["a_own_squared"] * x["years_a"] ** 2
    return p["a_constant"] + p["a_school"] * x["years_school"] + own


def log_wage_b(p: dict, x: dict) -> Any:
    own = p["b_own"] * x["years_b"] + p["b_own_squared"] * x["years_b"] ** 2
    other = p["b_other"] * x["years_a"] + p["b_other_squared"] * x["years_a"] ** 2
    return p["b_constant"] + p["b_school"] * x["years_school"] + own + other


def utility(p: dict, x: dict, choice: str) -> Any:
    if choice == "school":
        college = p["college"] * (x["years_school"] >= 12)
        return p["school"] + college + p["return"] * (1 - x["in_school"])
    return p["home"] if choice == "home" else 0.0


def transition(p: dict, x: dict, choice: str) -> dict:
    years = {} if choice == "home" else {f"years_{choice}": x[f"years_{choice}"] + 1}
    return years | {"in_school": int(choice == "school")}


def years(p: dict, x: dict, choice: str) -> dict:
    """Table 6 counts experience at the start of the last period."""
    return {f"years_{choice}": jnp.where(x["period"] < 40, 1.0, 0.0)}


def scale_of(name: str) -> float:
    """The size of a large change."""
    if name.removeprefix("sd_") in ("school", "college", "return", "home"):
        return 2000.0
    if name.endswith("squared"):
        return 0.001
    return 0.02 if name.endswith(("_school", "_own", "_other")) else 0.2


def careers(start: pd.Series = PARAMETERS["one"], **settings: Any) -> st.DynamicProbit:
    return st.DynamicProbit(
        states={
            "years_school": range(10, 21),
            "years_a": range(41),
            "years_b": range(41),
            "in_school": (0, 1),
        },
        choices=CHOICES,
        utility=utility,
        log_wage={"a": log_wage_a, "b": log_wage_b},
        transition=transition,
        available=lambda p, x, choice: x["years_school"] < 20 if choice == "school" else True,
        sd={choice: f"sd_{choice}" for choice in CHOICES},
        correlation={("a", "b"): "corr_a_b", ("school", "home"): "corr_school_home"},
        periods=range(1, 41),
        discount="discount",
        outcome=years,
        initial={"in_school": 1},
        start=[st.Parameter(name, x, scale=scale_of(name)) for name, x in start.items()],
        unit="person",
        **settings,
    )


def subsidy_effects(**settings: Any) -> tuple[pd.DataFrame, pd.Series]:
    """The population's effects beside the published ones, and E max at the start."""
    model = careers(**settings)
    first = {"person": 1, "period": 1, "years_school": 10, "years_a": 0, "years_b": 0}
    start = model.read(pd.DataFrame([first | {"in_school": 1, "choice": None, "wage": None}]))
    rows, values = {}, {}
    for name, params in PARAMETERS.to_dict().items():
        cheaper = st.Scenario("subsidy", parameters={"college": params["college"] + SUBSIDY[name]})
        before, after = (model.outcomes(params, start, each) for each in ("baseline", cheaper))
        values[name] = float(before["value"])
        for choice, published in TABLE_6[name].items():
            effect = float(after[f"years_{choice}"] - before[f"years_{choice}"])
            rows[name, choice] = (effect, *published)
    columns = ["computed", "published", "published_sd"]
    return pd.DataFrame(rows, columns).T.rename_axis(["model", "years of"]), pd.Series(values)


def recovery(people: int = 1000, seed: int = 0) -> tuple[st.Fit, pd.DataFrame]:
    """Fit model one to simulated people, from starts that are each 10% too high or too low."""
    truth = PARAMETERS["one"]
    signs = np.random.default_rng(seed).choice([-1, 1], len(truth))
    # A tenth of zero is no distance, so those start a tenth of a typical size away.
    typical = pd.Series({"school": 1500, "college": 1500, "corr_a_b": 1, "corr_school_home": 1})
    start = truth + 0.1 * signs * truth.abs().where(truth != 0, typical)
    model = careers(start, draws=16)
    fit = st.mle(model, model.simulate(truth.to_dict(), people, seed=seed), tolerance=1e-3)
    table = pd.DataFrame({"truth": truth, "start": start, "estimate": fit.params})
    table["se"] = fit.standard_errors()
    return fit, table.assign(z=(table["estimate"] - truth) / table["se"]).loc[truth.index]


if __name__ == "__main__":
    effects, values = subsidy_effects(points=4096, draws=16)
    print(f"Effects of the subsidy\n{effects.round(3)}\n\nE max at the start\n{values.round()}\n")
    fit, table = recovery()
    print(f"Model one, 1,000 simulated people: {fit.convergence.message}")
    print(table.to_string(float_format="{:.5g}".format))
    print(f"\nIntegration error\n{fit.model.integration_error(fit.params, fit.data).round(2)}")
