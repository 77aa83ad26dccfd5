"""An epidemic that people foresee, and slow by working and spending less.

    python estimation/epidemic_equilibrium.py

The model is that of Eichenbaum, Rebelo and Trabandt, "The Macroeconomics of Epidemics" (version of
March 2020), with no containment. Hours lie on a grid, and small logit shocks smooth their choice.
"""

from typing import Any

import jax.numpy as jnp
import pandas as pd

import structest as st

WAGE, EFFORT, SICK_OUTPUT, DISCOUNT = 39.8, 36.0, 0.8, 0.96 ** (1 / 52)
DEATH = 0.07 / 18
RECOVERY = 7 / 18 - DEATH
USUAL_HOURS = EFFORT**-0.5
SUSCEPTIBLE, INFECTED, RECOVERED = range(3)
SHOCKS = 8e-4  # an assumption: their scale spreads hours over about one step of the grid
# By the paper's rule, shopping, work and chance each cause a third of the first infections.
PARAMS = {"shopping": 0.2055 * EFFORT / WAGE**2, "work": 7.3983, "chance": 0.2055, "seeded": 0.001}
PAPER = [5.1, 52.8, 0.53, 9.1, 8.1]


def hours(percent: int) -> float:
    return USUAL_HOURS * percent / 100


def consumption(health: Any, percent: int) -> Any:
    return WAGE * hours(percent) * jnp.where(health == INFECTED, SICK_OUTPUT, 1.0)


def enjoyment(health: Any, percent: int) -> Any:
    return (jnp.log(consumption(health, percent)) - EFFORT * hours(percent) ** 2 / 2) / SHOCKS


def transition(params: dict, person: dict, percent: int) -> list:
    health = person["health"]
    shopping = params["shopping"] * consumption(health, percent) * consumption(INFECTED, 100)
    contact = shopping + params["work"] * hours(percent) * USUAL_HOURS + params["chance"]
    infection = (health == SUSCEPTIBLE) * person["prevalence"] * contact
    recovery, death = (health == INFECTED) * RECOVERY, (health == INFECTED) * DEATH
    moves = [(infection, {"health": INFECTED}), (recovery, {"health": RECOVERED}), (death, None)]
    return [*moves, (1 - infection - recovery - death, {})]


def terminal(params: dict, person: dict) -> Any:
    well = enjoyment(RECOVERED, 100) / (1 - DISCOUNT)
    ill = enjoyment(INFECTED, 100) + DISCOUNT * RECOVERY * well
    return jnp.where(person["health"] == INFECTED, ill / (1 - DISCOUNT * (1 - 7 / 18)), well)


def outcome(params: dict, person: dict, percent: int) -> dict:
    health = person["health"]
    shares = {"alive": 1.0, "susceptible": health == SUSCEPTIBLE, "infected": health == INFECTED}
    return shares | {"consumption": consumption(health, percent), "hours": hours(percent)}


def first_health(params: dict, person: dict) -> Any:
    return jnp.array([1 - params["seeded"], params["seeded"], 0.0])[person["health"]]


people = st.DynamicChoice(
    states={"health": range(3)},
    choices=range(82, 107, 2),  # hours, in percent of the usual
    utility=lambda params, person, percent: enjoyment(person["health"], percent),
    available=lambda params, person, percent: (person["health"] == SUSCEPTIBLE) | (percent == 100),
    transition=transition,
    terminal=terminal,
    outcome=outcome,
    hidden=["health"],
    prior=first_health,
    periods=250,
    discount=DISCOUNT,
    covariates=["prevalence"],
    expectations={"prevalence": "foreseen"},
    start=PARAMS,
)
epidemic = st.Equilibrium(
    people,
    feedback=lambda params, totals: {"prevalence": totals["infected"]},
    guesses={"prevalence": [0.0, 0.02]},
)


def figures(weeks: pd.DataFrame) -> dict[str, float]:
    return {
        "Peak share infected": weeks["infected"].max(),
        "Ever infected": 1 - weeks["susceptible"].iloc[-1],
        "Dead": 1 - weeks["alive"].iloc[-1],
        "Deepest fall in total consumption": 1 - weeks["consumption"].min() / (WAGE * USUAL_HOURS),
        "Deepest fall in total hours": 1 - weeks["hours"].min() / USUAL_HOURS,
    }


if __name__ == "__main__":
    outbreak = st.Scenario("outbreak", parameters={"seeded": PARAMS["seeded"]})
    held = outbreak + epidemic.scenario("behaviour_held")  # people act as if nobody were infected
    runs = {"equilibrium": outbreak, "behaviour held": held}
    runs = {name: epidemic.solve(PARAMS | {"seeded": 0.0}, each) for name, each in runs.items()}
    table = 100 * pd.DataFrame({name: figures(weeks) for name, weeks in runs.items()})
    print(table.assign(paper=PAPER).to_string(float_format="{:.3f}%".format))
    print(f"The peak comes in week {runs['equilibrium']['infected'].idxmax()}.")
