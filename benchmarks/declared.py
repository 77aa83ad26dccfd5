"""Models as a user would declare them, for the tests and for the benchmark of the engine."""

import itertools
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st

YOUNG = [f"child_{j}" for j in range(4)]
RATES, RATES_HIV = np.array([[115, 26, 18, 8], [331, 128, 87, 41]]) / 1000
SURVIVING = np.array(list(itertools.product((0, 1), repeat=4)))


class OneType:
    """One fertility model in three forms. It has HIV mortality and child deaths, and no beliefs."""

    def __init__(self, first: int = 13, last_choice: int = 44, last: int = 60) -> None:
        self.first, self.last_choice, self.last = first, last_choice, last
        self.most_older = last_choice - first + 1
        self.years = np.arange(last + 2 - first)
        self.survival = np.exp(-((np.maximum(self.years[:, None] - self.years, 0) / 9.0) ** 2))
        self.late = f"lambda4_{last_choice - 2}_{last_choice}"
        self.params = {"lambda2": 0.3, "lambda2_wealth": -0.1, "lambda3": -0.03, "lambda4": 0.7}
        self.params |= {self.late: 0.3, "lambda5": 0.8, "lambda6": -0.02, "delta": 0.9}
        self.params |= {"sigma_p": 1.3, "actual": -4.0}

    def utility(self, p: dict, woman: dict, pregnant: int) -> Any:
        children, age = woman["older"] + sum(woman[name] for name in YOUNG), woman["age"]
        taste = p["lambda2"] + p["lambda2_wealth"] * woman["wealth"]
        enjoyment = (taste * children + p["lambda3"] * children**2) / p["sigma_p"]
        again = (p["lambda5"] + p["lambda6"] * (age - self.first + 1)) * woman["child_0"]
        cost = p["lambda4"] + p[self.late] * (age >= self.last_choice - 2) + again
        return enjoyment - cost / p["sigma_p"] if pregnant else enjoyment

    def risks(self, p: dict, woman: dict) -> tuple[Any, Any]:
        """The chance that she lives through this year, and that a child of each age does."""
        year, hazard = woman["age"] - self.first, 1 / (1 + jnp.exp(-p["actual"]))
        incidence = hazard * (1 - hazard) ** self.years
        alive = 1 - (1 - self.survival) @ incidence
        infected = (incidence * self.survival)[year] / alive[year]
        at_birth = (year - np.arange(4)[:, None] >= self.years) @ infected
        return alive[year + 1] / alive[year], 1 - RATES - (RATES_HIV - RATES) * at_birth

    def all_at_once(self, p: dict, woman: dict, pregnant: int) -> list:
        lives, child_lives = self.risks(p, woman)
        each = jnp.array([woman[name] for name in YOUNG]) * child_lives
        following = dict(zip(YOUNG, [pregnant, *SURVIVING.T[:3]], strict=True))
        following["older"] = jnp.minimum(woman["older"] + SURVIVING[:, 3], self.most_older)
        chances = jnp.where(SURVIVING, each, 1 - each).prod(axis=1)
        return [(lives * chances, following), (1 - lives, None)]

    def she_lives(self, p: dict, woman: dict, pregnant: int) -> list:
        lives = self.risks(p, woman)[0]
        return [(lives, {}), (1 - lives, None)]

    def child_lives(self, age: int, p: dict, woman: dict, pregnant: int) -> list:
        lives = self.risks(p, woman)[1][age]
        return [(lives, {}), (1 - lives, {YOUNG[age]: 0})]

    def grow_older(self, p: dict, woman: dict, pregnant: int) -> dict:
        young = dict(zip(YOUNG, [pregnant, *(woman[name] for name in YOUNG[:3])], strict=True))
        return young | {"older": jnp.minimum(woman["older"] + woman["child_3"], self.most_older)}

    def declared(self, transition: Any) -> st.DynamicChoice:
        return st.DynamicChoice(
            states={"older": range(self.most_older + 1)} | dict.fromkeys(YOUNG, (0, 1)),
            choices=(0, 1),
            utility=self.utility,
            transition=transition,
            available=lambda p, woman, pregnant: not pregnant or woman["age"] <= self.last_choice,
            periods=range(self.first, self.last + 1),
            discount="delta",
            shocks="normal",
            covariates=["wealth"],
            start=self.params,
            unit="woman",
            period="age",
            choice="pregnant",
        )

    def forms(self) -> dict[str, Any]:
        built_in = st.Fertility(
            types=1,
            beliefs=False,
            consumption=False,
            lambda2="wealth",
            lambda3="1",
            actual="1",
            survival_scale={self.first: 9.0},
            first_age=self.first,
            last_choice_age=self.last_choice,
            last_age=self.last,
            cost_ages=(self.last_choice - 2,),
        )
        deaths = [partial(self.child_lives, age) for age in range(4)]
        return {
            "built_in": built_in,
            "steps": self.declared([self.she_lives, *deaths, self.grow_older]),
            "branches": self.declared(self.all_at_once),
        }

    def survey(self, model: st.Fertility, size: int) -> pd.DataFrame:
        """Five simulated years of women with a continuous covariate, for any of the forms."""
        random = np.random.default_rng(0)
        ages = random.integers(self.first, self.last_choice - 1, size)
        women = pd.DataFrame({"age": ages, "marriage_age": self.first})
        rows = model.simulate(self.params, size, women=women.assign(wealth=random.random(size)))
        older = rows["children"] - rows[YOUNG].sum(axis=1)
        return rows.assign(older=older, hiv_test=np.nan, test_seen=np.nan)


@cache
def extensions() -> dict[str, st.FertilityExtension]:
    """The two that the manual shows, from its own text."""
    page = Path(__file__).parent.parent / "docs" / "how-to" / "extend-fertility.md"
    names: dict[str, Any] = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S):
        if "FertilityExtension(" in block:
            exec(block, names)
    return {name: names[name] for name in ("sons", "contraception")}


def savings(levels: int) -> tuple[st.Mixture, dict[str, float], pd.DataFrame]:
    """Four types save or spend, over 50 periods and 20 levels of health: 1,000 × `levels` states.

    The first rows cover every level of assets and health, so all the states are reachable.
    """

    def utility(p: dict, person: dict, choice: str) -> Any:
        comfort = p["thrift"] * jnp.log1p(person["assets"]) + p["vigour"] * person["health"] / 20
        return comfort - p["effort"] if choice == "save" else comfort

    def accumulate(p: dict, person: dict, choice: str) -> dict:
        change = 1 if choice == "save" else -1
        return {"assets": jnp.clip(person["assets"] + change, 0, levels - 1)}

    def age(p: dict, person: dict, choice: str) -> list:
        worse, better = jnp.maximum(person["health"] - 1, 0), jnp.minimum(person["health"] + 1, 19)
        return [(0.6, {"health": worse}), (0.4, {"health": better})]

    model = st.DynamicChoice(
        states={"assets": range(levels), "health": range(20)},
        choices=("spend", "save"),
        utility=utility,
        transition=[accumulate, age],
        periods=50,
        discount=0.95,
        start={"thrift": 0.5, "vigour": 0.3, "effort": 0.4},
    )
    assets, health = np.indices((levels, 20)).reshape(2, -1)
    rows = pd.DataFrame({"assets": assets, "health": health, "period": 0})
    rows["choice"] = np.random.default_rng(0).choice(["spend", "save"], len(rows))
    types = st.Mixture(model, types=4, varying="effort")
    params = {name: parameter.start for name, parameter in types.parameters().items()}
    return types, params, rows.assign(unit=rows.index)
