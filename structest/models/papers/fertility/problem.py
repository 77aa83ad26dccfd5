"""The fertility model as a `DynamicChoice`. Utility is in units of the shock.

Its own variables start with an underscore, so that they meet none of a user's. `_conceived` is 1
only between the steps of a year.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.blocks.beliefs import as_divisor
from structest.core.errors import SpecificationError
from structest.core.parameters import Parameter, Params
from structest.data.births.panel import YOUNG_COLUMNS
from structest.data.limits import MOST_CHILDREN
from structest.dynamic.model import DynamicChoice
from structest.dynamic.parts import Function, Measure, News, Step, Trait, Types
from structest.dynamic.states import as_steps
from structest.models.papers.fertility.beliefs import Beliefs, Woman
from structest.models.papers.fertility.parameters import plain_parameters, varying_names
from structest.models.papers.fertility.settings import STERILITY_AGE, YOUNG_AGES, FertilitySettings
from structest.models.papers.fertility.unions import log_odds_of_move

Purpose = Literal["panel", "lives", "survey", "ages", "parity", "welfare"]
"""The likelihood and lifetime totals; simulated lives; a simulated survey; HIV alone, by age;
births by their order; or her utility for as long as she lives."""

MOST_PARITY = 6
TOTALS = ("births", "child_deaths", "orphans")
LEVERS = {
    "hiv": 1.0,
    "prevention": 0.0,
    "survival": 1.0,
    "trust": -1.0,
    "known": 1.0,
    "result": -1.0,
}
"""Negative trust is her own. `result` limits outcomes to those with it at `_result_at`, if not
-1."""

_LEAST_CHANCE = 1e-100
_LATE_YEARS = 3  # by which a misreported age may put a birth after her last choice


def declared(
    model: FertilitySettings, purpose: Purpose = "panel", corrected: bool = False
) -> DynamicChoice:
    return _declared(model, lives_of(model, purpose, corrected))


@lru_cache(maxsize=16)
def _declared(model: FertilitySettings, lives: "Lives") -> DynamicChoice:
    return DynamicChoice(**lives.settings(model))


def lives_of(
    model: FertilitySettings, purpose: Purpose = "panel", corrected: bool = False
) -> "Lives":
    """Its functions see no formula, so models that differ only in those share compiled code."""
    blank: dict[str, Any] = dict.fromkeys(model.formulas, "1") | {"categories": {}}
    return _first_like(Lives(model.model_copy(update=blank), corrected, purpose))


@lru_cache(maxsize=16)
def _first_like(lives: "Lives") -> "Lives":
    """One object, so that what is traced and compiled for its methods is found again."""
    return lives


@dataclass(frozen=True)
class Lives(Beliefs):
    purpose: Purpose = "panel"

    def settings(self, model: FertilitySettings) -> dict[str, Any]:
        """With this `model`'s formulas."""
        extension = model.extended
        older = {"_older": range(MOST_CHILDREN + model.choice_years + YOUNG_AGES + 2)}
        states = older | dict.fromkeys(YOUNG_COLUMNS[::-1], (0, 1)) | extension.states
        indices = {
            name: formula.text for name, formula in model.formulas.items() if name != "prior"
        }
        if model.consumption:  # children have a place of their own
            indices["income"] += " + children + type:children - children - type:children"
        free = model._free_payoffs
        found = {
            "start": [*plain_parameters(model), *map(Parameter, free.names if free else ())],
            "states": states | {"_conceived": (0, 1)},
            "choices": self.choices,
            "utility": self.utility,
            "transition": self.steps(actual=False),
            "actual": [Step(step, scored=False) for step in self.steps(actual=True)],
            "available": self.available,
            "discount": "delta",
            "periods": model.ages.tolist(),
            "shocks": model.shocks,
            "unit": "woman",
            "period": "age",
            "choice": "_choice",
            "types": Types(model.types, varying=varying_names(model), prior=model.prior)
            if model.types > 1
            else None,
            "indices": indices,
            "derived": {
                "t": f"age - {model.first_age - 1}",
                "duration": "maximum(age - marriage_age, 0)",
                "year": "birth_year + age",
                "_married": str(model.first_age)
                if model.premarital
                else f"maximum(marriage_age, {model.first_age})",
            },
            "categories": model.categories,
            "covariates": list(
                dict.fromkeys([*extension.covariates, *model.expectations, *model.history_columns])
            ),
            "expectations": model.expectations,
            "reforms": model.reforms,
            "levers": LEVERS,
            "entry": {"age": "_married", "_proven": -1, "_entered": "_married"},
            "outcome": self.outcome,
            "trait": Trait("_infected_at", self.infections.tolist(), self.fates),
            "support": self.support,
            "check": model.extension is not None and self.purpose == "panel",
        }
        return found | self._parts(found)

    def _parts(self, found: dict[str, Any]) -> dict[str, Any]:
        """What the switches and the purpose add or change."""
        model, parts, measures = self.model, dict[str, Any](), {}
        if model.hiv:
            parts |= {"inputs": self.risks, "news": {"_result": News(reveal=self.result)}}
            measures["hiv_history"] = Measure(self.log_tests, columns=())
        if model.has_beliefs:
            measures["beans"] = Measure(self.log_beans)
        if model.child_hazard is not None:
            measures["child_deaths"] = Measure(self.log_child_fates, columns=())
        if model.has_unions:
            measures["unions"] = Measure(self.log_union_moves, columns=["_union_move"])
        if self.purpose == "ages":
            nothing = {
                "states": {"_conceived": (0, 1)},
                "utility": self.nothing,
                "transition": self.stay,
                "actual": None,
            }
            own = {
                "inputs": self.held,
                "outcome": self.prevalence,
                "entry": {"age": model.first_age},
            }
            return parts | nothing | own | {"available": None, "support": None}
        if model.sterility:
            parts |= {
                "states": found["states"] | {"_sterile": (0, 1)},
                "unknown": ["_sterile"],
                "prior": self.fecund,
            }
        if self.purpose == "welfare":
            parts["outcome"] = None
        if self.purpose == "parity":
            parts |= {
                "states": (found | parts)["states"] | {"_parity": range(MOST_PARITY + 1)},
                "unknown": [*parts.get("unknown", ()), "_parity"],
                "entry": found["entry"] | {"_parity": 0},
                "outcome": self.births_by_order,
            }
        if self.purpose == "survey":
            return parts | {
                "news": dict.fromkeys(parts.get("news", ()), News()),
                "trait": None,
                "entry": None,
                "outcome": None,
                "measures": measures,
            }
        if self.purpose == "panel" and (model.sterility or model.extended.choices):
            parts |= {
                "unobserved_choices": "sum",
                "observed": ["_pregnant"],
                "density": self.log_pregnant,
            }
        return parts | {"measures": measures}

    @property
    def choices(self) -> tuple[Any, ...]:
        return self.model.extended.choices or (0, 1)

    def support(self, woman: Woman) -> np.ndarray:
        """Any children that she could have, with one more than one a year for twins."""
        last, year = self.model.last_choice_age + _LATE_YEARS, woman["age"] - self.model.first_age
        young = [
            (woman[name] == 0) | (woman["age"] - j - 1 <= last)
            for j, name in enumerate(YOUNG_COLUMNS)
        ]
        few = woman["_older"] <= np.minimum(year, self.model.choice_years + YOUNG_AGES) + 1
        return few & np.all(young, axis=0) & (woman["_conceived"] == 0)

    def _fertile(self, woman: Woman) -> Array:
        fertile, most = woman["age"] <= self.model.last_choice_age, self.model.most_children
        return fertile if most is None else fertile & (_children(woman) < most)

    def available(self, _: Params, woman: Woman, choice: Any) -> Any:
        return choice == self.choices[0] or self._fertile(woman)

    def _call(self, function: Function, params: Params, woman: Woman, choice: Any) -> Any:
        """One of the extension's functions."""
        extension = self.model.extended
        shown = {
            name: woman[name]
            for name in ("age", *YOUNG_COLUMNS, *extension.states, *extension.covariates)
        }
        return function(
            {n: params[n] for n in extension.names}, shown | {"children": _children(woman)}, choice
        )

    def conception(self, params: Params, woman: Woman, choice: Any) -> Any:
        """Her chance of a pregnancy. She takes herself to be fecund."""
        own = self.model.extended.conception
        chance = (
            choice if own is None else self._fertile(woman) * self._call(own, params, woman, choice)
        )
        if "_sterile" in woman and (own or choice):
            chance *= 1 - woman["_sterile"]
        return chance

    def utility(self, params: Params, woman: Woman, choice: Any) -> Array:
        found = self._utility(params, woman, choice)
        if self.purpose == "welfare" and "_sterile" in woman:  # no pregnancy, so none of its costs
            return jnp.where(woman["_sterile"], self._utility(params, woman, 0), found)
        return found

    def _utility(self, params: Params, woman: Woman, choice: Any) -> Array:
        model, unit, children = self.model, 1 / params["sigma_p"], _children(woman).astype(float)
        utility = params["lambda2"] * unit * children + params["lambda3"] * unit * children**2
        for order, name in enumerate(model.child_tastes, 1):
            utility += params[name] * unit * (children >= order)
        if model.consumption:
            phi, log_income = params["phi"], params["income"] - np.log(model.consumption_unit)
            childless = jnp.exp(phi * log_income + (phi * params["sigma_y"]) ** 2 / 2) * (
                unit / phi
            )
            growth = phi * params.get("income_children", 0.0)
            utility += childless * (
                jnp.exp(growth * children) + jnp.exp((growth + params["lambda1"]) * children)
            )
        if free := model._free_payoffs:
            state = woman | {"children": _children(woman)}
            utility += free.flow(params, state, self.choices.index(choice))
        if model.extended.utility:
            utility += self._call(model.extended.utility, params, woman, choice) * unit
        if model.extended.conception:
            return utility - self._cost(params, woman) * unit * self.conception(
                params, woman, choice
            )
        return utility - self._cost(params, woman) * unit if choice else utility

    def _cost(self, local: Params, woman: Woman) -> Array:
        """Of a pregnancy, by her age and by that of her youngest living child."""
        age, cost = woman["age"], local["lambda4"]
        for name, (first, last) in self.model.cost_groups.items():
            cost += ((age >= first) & (age <= last)) * local[name]
        again = local["lambda5"] + local["lambda6"] * (age - self.model.first_age + 1.0)
        recent, older = woman["child_0"] * again, 1 - woman["child_0"]
        for name, child in zip(self.model.spacing_costs, YOUNG_COLUMNS[1:], strict=False):
            recent, older = recent + older * woman[child] * local[name], older * (1 - woman[child])
        return cost + recent

    def steps(self, actual: bool) -> list[Function]:
        model, children = self.model, range(YOUNG_AGES - 1) if self.model.child_deaths else ()
        steps: list[Function] = [self.she_lives] * (model.hiv and not actual)
        steps += [self.she_survives] * (model.hiv and actual and self.purpose == "welfare")
        steps += [self.count_birth] * (actual and self.purpose == "parity")
        steps += [self.conceive, _ChildLives(self, YOUNG_AGES - 1, actual), self.grow_older]
        steps += [_ChildLives(self, age, actual) for age in children]
        steps += [_ExtraStep(self, step) for step in as_steps(model.extended.transition)]
        return steps + [self.become_sterile] * (model.sterility and actual)

    def she_lives(self, _: Params, woman: Woman, choice: Any) -> Any:
        return [(woman["_lives"], {}), (1 - woman["_lives"], None)]

    def she_survives(self, _: Params, woman: Woman, choice: Any) -> Any:
        return [(woman["_survives"], {}), (1 - woman["_survives"], None)]

    def count_birth(self, _: Params, woman: Woman, choice: Any) -> Any:
        return {"_parity": jnp.minimum(woman["_parity"] + woman["child_0"], MOST_PARITY)}

    def births_by_order(self, _: Params, woman: Woman, choice: Any) -> dict[str, Array]:
        born = woman["child_0"] * woman["_births"]
        orders = {f"birth_{k + 1}": born * (woman["_parity"] == k) for k in range(MOST_PARITY)}
        return orders | {"births": born, "ages": born * woman["age"]}

    def conceive(self, params: Params, woman: Woman, choice: Any) -> Any:
        chance = self.conception(params, woman, choice)
        if self.purpose == "survey":  # which may find her before her marriage
            chance *= woman["age"] >= woman["_entered"]
        if self.model.extended.conception is None and self.purpose != "survey":
            return {"_conceived": chance}
        return [(chance, {"_conceived": self._fertile(woman)}), (1 - chance, {})]

    def grow_older(self, _: Params, woman: Woman, choice: Any) -> Any:
        before = (woman[name] for name in ("_conceived", *YOUNG_COLUMNS[:-1]))
        return dict(zip(YOUNG_COLUMNS, before, strict=True)) | {"_conceived": 0}

    def _log_fecund(self, params: Params, woman: Woman, age: Any) -> Array:
        """Through a year. Her youngest child shows that she was fecund until she conceived it."""
        odds = params["sterility"] + params["sterility_age"] * (age - STERILITY_AGE)
        return (age - self.model.first_age > woman["_proven"]) * jax.nn.log_sigmoid(-odds)

    def become_sterile(self, params: Params, woman: Woman, choice: Any) -> Any:
        stays = jnp.exp(self._log_fecund(params, woman, woman["age"] + 1))
        return [(stays, {}), (1 - stays, {"_sterile": 1})]

    def fecund(self, params: Params, woman: Woman) -> Array:
        """The chance of this value of `_sterile` in her first year."""
        ages = self.model.ages
        logs = ((ages <= woman["age"]) * self._log_fecund(params, woman, ages)).sum()
        return jnp.where(woman["_sterile"], -jnp.expm1(logs), jnp.exp(logs))

    def log_pregnant(self, params: Params, woman: Woman, choice: Any) -> Array:
        chance = self.conception(params, woman, choice)
        return jnp.log(jnp.where(woman["_pregnant"] == 1, chance, 1 - chance) + _LEAST_CHANCE)

    def log_union_moves(self, params: Params, woman: Woman) -> Array:
        """Each move is twice her status, plus 1 if she leaves it."""
        year, (union, left) = woman["_union_move"].at, jnp.divmod(woman["_union_move"].value, 2)
        odds = log_odds_of_move(params, self.model.statuses, union, jnp.maximum(year, 0) + 1.0)
        return jnp.where(year >= 0, jax.nn.log_sigmoid((2 * left - 1) * odds), 0.0).sum()

    def result(self, infected_at: Any, age: Any) -> Any:
        return infected_at <= age - self.model.first_age

    @property
    def infections(self) -> np.ndarray:
        """The ages at infection to follow; the last is never. After her last choice all act
        alike."""
        ages, distinct = len(self.model.ages), self.model.choice_years
        return np.append(
            np.arange((distinct if self.purpose in ("panel", "parity") else ages) * self.model.hiv),
            ages,
        )

    def fates(self, params: Params, woman: Woman) -> dict[str, Array]:
        """By age at infection: its chance, and by age what each outcome counts."""
        ages = np.arange(len(self.model.ages))
        infected_at, alive = np.arange(len(ages) + 1)[:, None], self.mother_alive(params)
        # A result is seen only by those who live to the test.
        since = woman["_result_at"].astype(int)
        alive = jnp.where(ages < since, alive[:, since, None], alive)
        alive *= (params["result"] < 0) | ((infected_at <= since) == params["result"])
        if self.purpose == "ages":
            return self._for_cases(self.infection(params, woman), _alive=alive)
        if self.purpose == "welfare":  # of those who live to enter
            lives = self.mother_alive(params)
            entered = woman["_entered"].astype(int) - self.model.first_age
            chance = self.infection(params, woman) * lives[:, entered]
            stays = jnp.roll(lives, -1, axis=1) / as_divisor(lives) * (ages < ages[-1])
            return self._for_cases(chance / chance.sum(), _survives=stays)
        # A birth is counted at the age at which the child is 0, and conceived a year before.
        born, infected = jnp.roll(alive, 1, axis=1), infected_at <= ages
        counts = {"_births": born}
        if self.model.child_deaths:
            dies = 1 - self.child_alive(params, YOUNG_AGES)
            counts["_child_deaths"] = born * jnp.where(infected, dies[1], dies[0])
        if self.model.hiv:
            child_age = ages[:-1] + 1 - ages[:, None]  # at the end of the mother's last year
            left = (child_age >= 0) & (child_age < self.model.orphan_age)
            left *= self.child_alive(params, child_age)
            orphans = jnp.einsum("kba,ia->kib", left, alive[:, :-1] - alive[:, 1:])
            counts["_orphans"] = jnp.where(infected, orphans[1], orphans[0])
        return self._for_cases(self.infection(params, woman), **counts)

    def _for_cases(self, chance: Array, **tables: Array) -> dict[str, Array]:
        """With the last of the `infections` standing for all that are not listed."""
        own, rest = len(self.infections) - 1, chance[len(self.infections) - 1 :]
        share = rest / jnp.where(rest.sum() > 0, rest.sum(), 1.0)
        found = {name: jnp.vstack([x[:own], share @ x[own:]]) for name, x in tables.items()}
        return found | {"chance": jnp.append(chance[:own], rest.sum())}

    def outcome(self, _: Params, woman: Woman, choice: Any) -> dict[str, Array]:
        return {
            name: woman["child_0"] * woman[f"_{name}"] for name in TOTALS if f"_{name}" in woman
        }

    def prevalence(self, _: Params, woman: Woman, choice: Any) -> dict[str, Array]:
        alive, infected = woman["_alive"], self.result(woman["_infected_at"], woman["age"])
        return {"alive": alive, "prevalence": alive * infected, "beliefs": alive * woman["_belief"]}

    def nothing(self, *_: Any) -> float:
        return 0.0

    def stay(self, *_: Any) -> dict[str, Any]:
        return {}


def _children(woman: Woman) -> Array:
    return sum((woman[name] for name in YOUNG_COLUMNS), woman["_older"])


@dataclass(frozen=True)
class _ChildLives:
    """The year of a child of one `age`. Where she has none, both branches lead to one state."""

    lives: Lives
    age: int
    actual: bool

    def __call__(self, params: Params, woman: Woman, _: Any) -> Any:
        alive: Woman = {}
        dead = {YOUNG_COLUMNS[min(self.age + 1, YOUNG_AGES - 1)]: 0}
        if self.age == YOUNG_AGES - 1:  # it joins the older ones, before the others grow older
            alive = dead | {"_older": woman["_older"] + woman[YOUNG_COLUMNS[-1]]}
        model, (rate, excess) = self.lives.model, self.lives.death_rates(params)
        if not model.child_deaths:
            return alive
        chance = (
            woman[f"_lives_{self.age}"] if model.hiv and not self.actual else 1 - rate[self.age]
        )
        if model.hiv and self.actual:
            # The likelihood leaves child deaths out, so in a survey they go by what is observed.
            positive = woman["_first_positive"]
            since = (
                jnp.where(positive < 0, np.inf, positive)
                if self.lives.purpose == "survey"
                else woman["_infected_at"]
            )
            chance -= excess[self.age] * self.lives.result(since, woman["age"] - self.age)
        return [(chance, alive), (1 - chance, dead)]


@dataclass(frozen=True)
class _ExtraStep:
    lives: Lives
    step: Function

    def __call__(self, params: Params, woman: Woman, choice: Any) -> Any:
        found, own = (
            self.lives._call(self.step, params, woman, choice),
            self.lives.model.extended.states,
        )
        parts = jax.tree.leaves(found, lambda x: x is None or isinstance(x, dict))
        if any(x is None or (isinstance(x, dict) and not set(x) <= set(own)) for x in parts):
            raise SpecificationError(
                f"An extension's transition may set only its own states ({', '.join(own)}), and it "
                "cannot end her life."
            )
        return found
