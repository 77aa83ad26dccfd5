"""The likelihood of Shapira (2013), and a world without HIV, declared on `st.DynamicChoice`.

Usage: python estimation/shapira_declared.py [PANEL]. The default panel is simulated. Ages inside
the functions are positions, counted from 13.
"""

import sys
from importlib.resources import files
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

import structest as st
from structest import blocks

PANEL = Path(__file__).parent.parent / "tests" / "reference" / "survey_panel.csv"
ESTIMATES = files("structest") / "models" / "papers" / "fertility" / "published_estimates.csv"
PUBLISHED = pd.read_csv(str(ESTIMATES), index_col="parameter")["estimate"].to_dict()

AGES, LAST_CHOICE, YEARS = np.arange(13, 61), 44, np.arange(48)
YOUNG = [f"child_{age}" for age in range(4)]
RATES, RATES_HIV = np.array([[115, 26, 18, 8], [331, 128, 87, 41]]) / 1000
SCALES = np.array([16.0, 15.4, 14.1, 12.1, 11.0, 10.1, 7.9])  # by five years, from 15
SURVIVAL = np.asarray(blocks.survival_after_infection(AGES, SCALES[np.clip(AGES // 5 - 3, 0, 6)]))
BANDS = {f"lambda4_{age}_{age + 4}": age for age in range(20, 45, 5)}
TASTES = "type + region + schooling + polygamous"
RISKS = "duration + schooling + land_high + polygamous + region"
HISTORY = ["last_negative", "first_positive", "last_alive"]

Named = dict[str, Any]


def hazard(p: Named, name: str) -> Any:
    return p["hiv"] * blocks.logistic_hazard(p[name])


def beliefs(p: Named, woman: Named, reports: Any) -> tuple[blocks.Belief, Any]:
    """Her belief after all the tests that she has seen, and what it was at each of these ages."""
    perceived = hazard(p, "perceived")

    def held(belief: blocks.Belief) -> Any:
        return blocks.probability_infected(belief, SURVIVAL)[reports]

    def update(before: Any, test: Any) -> tuple[Any, None]:
        belief = blocks.update_on_test(before[0], perceived, SURVIVAL, *test, p["p_test"])
        return (
            belief,
            jnp.where((test.at >= 0) & (test.at < reports), held(belief), before[1]),
        ), None

    prior = blocks.prior_belief(perceived)
    return lax.scan(update, (prior, held(prior)), woman["seen"])[0]


def risks(p: Named, woman: Named) -> Named:
    """The chance that she, and a child of each age, lives through each year, as she believes."""
    belief = beliefs(p, woman, np.zeros(1, int))[0]
    alive = blocks.probability_alive(belief, SURVIVAL)
    found = {"lives": jnp.append(alive[1:] / jnp.maximum(alive[:-1], 1e-100), 0.0)}
    for age, name in enumerate(YOUNG):
        infected = blocks.probability_infected(belief, SURVIVAL, years_ago=age)
        found[f"{name}_lives"] = 1 - RATES[age] - (RATES_HIV - RATES)[age] * infected
    return found


def log_beans(p: Named, woman: Named) -> Any:
    at, beans = woman["beans"]
    held = beliefs(p, woman, jnp.maximum(at, 0))[1]
    return jnp.where(at >= 0, blocks.log_bean_probability(beans, held, p["sigma_b"]), 0.0).sum()


def log_tests(p: Named, woman: Named) -> Any:
    history = (woman[name] for name in HISTORY)
    return blocks.log_history_probability(hazard(p, "actual"), SURVIVAL, *history)


def infection(p: Named, woman: Named) -> Named:
    """By her age at infection, of which the last is never: its chance, and hers of being alive."""
    actual = blocks.prior_belief(hazard(p, "actual"))
    alive = np.vstack([(SURVIVAL + (YEARS[:, None] < YEARS)).T, np.ones(len(AGES))])
    return {"chance": jnp.append(actual.infected_at, actual.uninfected[-1]), "alive": alive}


def utility(p: Named, woman: Named, pregnant: int) -> Any:
    age, children = woman["age"], 1.0 * woman["older"] + sum(woman[name] for name in YOUNG)
    phi, growth, unit = p["phi"], p["phi"] * p["income_children"], 1 / p["sigma_p"]
    childless = jnp.exp(phi * (p["income"] - np.log(1000)) + (phi * p["sigma_y"]) ** 2 / 2) / phi
    shares = jnp.exp(growth * children) + jnp.exp((growth + p["lambda1"]) * children)
    tastes = p["lambda2"] * unit * children + p["lambda3"] * unit * children**2
    cost = p["lambda4"] + sum(p[name] * (age // 5 == first // 5) for name, first in BANDS.items())
    cost += woman["child_0"] * (p["lambda5"] + p["lambda6"] * (age - 12.0))
    now = tastes + childless * unit * shares
    return now - cost * unit if pregnant else now


def she_lives(p: Named, woman: Named, pregnant: int) -> list[Any]:
    return [(woman["lives"], {}), (1 - woman["lives"], None)]


def grow_older(p: Named, woman: Named, pregnant: int) -> Named:
    return dict(zip(YOUNG, [pregnant, *(woman[name] for name in YOUNG[:3])], strict=True))


def child_lives(age: int, in_fact: bool) -> Any:
    """The oldest joins the older ones before the others grow older, and they live or die after."""

    def step(p: Named, woman: Named, pregnant: int) -> list[Any]:
        lives, dead = woman[f"child_{age}_lives"], {YOUNG[min(age + 1, 3)]: 0}
        if in_fact:
            infected = woman["infected_at"] <= woman["age"] - 13 - age
            lives = 1 - jnp.where(infected, RATES_HIV[age], RATES[age])
        alive = dead | {"older": woman["older"] + woman["child_3"]} if age == 3 else {}
        return [(lives, alive), (1 - lives, dead)]

    return step


def children(in_fact: bool) -> list[Any]:
    return [child_lives(3, in_fact), grow_older, *(child_lives(age, in_fact) for age in range(3))]


FIXED = ["phi", "lambda1", "sigma_p", "sigma_y", "income_children"]
FREE = ["lambda4", *BANDS, "lambda5", "lambda6", "delta", "sigma_b"]
MODEL = st.DynamicChoice(
    unit="woman",
    period="age",
    choice="pregnant",
    periods=AGES.tolist(),
    states={"older": range(60)} | dict.fromkeys(YOUNG[::-1], (0, 1)),
    choices=(0, 1),
    available=lambda p, woman, pregnant: not pregnant or woman["age"] <= LAST_CHOICE,
    utility=utility,
    transition=[she_lives, *children(in_fact=False)],
    actual=[st.Step(step, scored=False) for step in children(in_fact=True)],
    discount="delta",
    shocks="normal",
    start=[
        *(st.Parameter(name, PUBLISHED[name], fixed=name in FIXED) for name in FIXED + FREE),
        st.Parameter("p_test", 0.3, lower=0.0, upper=1.0),
        st.Parameter("income", PUBLISHED["income"]),
    ],
    indices={
        "lambda2": TASTES,
        "lambda3": TASTES,
        "perceived": f"type + type:t + type:I(t**2) + {RISKS}",
        "actual": f"type + t + I(t**2) + {RISKS}",
        "income": "I(region == 'Balaka') + I(region == 'Mchinji') + land_high + t + I(t**2)",
    },
    derived={"t": "age - 12", "duration": "maximum(age - marriage_age, 0)"},
    categories={
        "region": ("Mchinji", "Balaka", "Rumphi"),
        "schooling": ("none", "primary", "secondary"),
    },
    types=st.Types(
        4,
        varying="p_test",
        prior="region + schooling + polygamous + I(marriage_age - 12) + I(birth_year - 1965) "
        "+ children:t",
    ),
    covariates=HISTORY,
    inputs=risks,
    news={"seen": st.News(reveal=lambda infected_at, age: infected_at <= age - 13)},
    measures={"beans": st.Measure(log_beans), "tests": st.Measure(log_tests, columns=())},
    trait=st.Trait("infected_at", range(len(AGES) + 1), infection),
    levers={"hiv": 1.0},
    entry={"age": "maximum(marriage_age, 13)"},
    outcome=lambda p, woman, pregnant: {"births": pregnant * woman["alive"]},
)
NO_HIV = st.Scenario("no_hiv", hiv=0.0)


def read(path: str | Path) -> Any:
    rows = pd.read_csv(path)
    year, result = rows["age"] - 13, rows["hiv_test"].map({"negative": 0.0, "positive": 1.0})

    def of_her(values: pd.Series, how: str) -> pd.Series:
        return values.groupby(rows["woman"]).transform(how).fillna(-1)

    return MODEL.read(
        rows.assign(
            older=rows["children"] - rows[YOUNG].sum(axis=1),
            pregnant=rows["pregnant"].where(rows["age"] <= LAST_CHOICE),
            seen=result.where(rows["test_seen"] == 1),
            last_negative=of_her(year.where(result == 0), "max"),
            first_positive=of_her(year.where(result == 1), "min"),
            last_alive=of_her(year, "max"),
        ),
        recode={name: {-1: -1} for name in HISTORY[:2]},  # no missing code: she has no such test
    )


if __name__ == "__main__":
    data = read(sys.argv[1] if sys.argv[1:] else PANEL)
    print(f"Log-likelihood at the published estimates: {MODEL.loglik(PUBLISHED, data).sum():.4f}")
    for scenario in ("baseline", NO_HIV):
        births = MODEL.outcomes(PUBLISHED, data, scenario, outcomes=["births"])["births"]
        print(f"Births for each woman, {getattr(scenario, 'name', scenario)}: {births:.4f}")
