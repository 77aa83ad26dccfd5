"""The whole jobs that `structest bench` times. All their panels are simulated.

Run as a program, with a job's name and its panel, this prints the job's times.
"""

import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

from structest.core.model import ScenarioLike
from structest.core.scenario import Scenario
from structest.dynamic.model import ConsumptionSaving, DynamicChoice, DynamicProbit
from structest.estimators.mle.estimate import mle
from structest.models.papers.fertility.model import Fertility

_NO_CARE = Scenario("care", parameters={"care": 0.0})


class Workload(NamedTuple):
    """`size` units are simulated at the model's starts, but for the `truth` that is given."""

    model: Any
    size: int
    scenario: ScenarioLike
    truth: Mapping[str, float] = {}
    survey: Mapping[str, Any] = {}
    options: Mapping[str, Any] = {}

    def panel(self) -> pd.DataFrame:
        parameters = self.model.parameters()
        truth = {name: each.start for name, each in parameters.items()} | dict(self.truth)
        rows = self.model.simulate(truth, self.size, **self.survey)
        if self.survey and "hiv_test" in rows:  # birth histories end with their only test
            earlier = rows.duplicated("woman", keep="last")
            rows.loc[earlier, ["hiv_test", "test_seen"]] = np.nan
        return rows


def published() -> Workload:
    model = Fertility(survivors=True)
    return Workload(model, 1006, "no_hiv", model.published(), options={"penalty": "weak"})


def _births(
    size: int, scenario: ScenarioLike, truth: dict[str, float], **settings: Any
) -> Workload:
    """Histories of 15 years from marriage, with sterility."""
    model = Fertility(consumption=False, sterility=True, lambda3="1", **settings)
    random = np.random.default_rng(0)
    women = pd.DataFrame({"age": random.integers(15, 29, size), "cohort": random.normal(size=size)})
    women = women.assign(
        marriage_age=women["age"],
        urban=random.integers(2, size=size),
        schooling=random.choice(["none", "primary", "secondary"], size),
    )
    survey, held = {"years": 15, "women": women}, {"delta": 0.8675}
    return Workload(model, size, scenario, truth | held, survey, {"fixed": held})


_TWO_TYPES = {"lambda4_type0": 0.0, "lambda4_type1": 1.2}


def dhs() -> Workload:
    formulas = {"child_hazard": "urban", "lambda2": "schooling + urban", "actual": "t + urban"}
    return _births(5700, "no_hiv", {}, types=1, beliefs=False, spacing=4, **formulas)


def colombia() -> Workload:
    formulas = {"child_hazard": "1", "lambda2": "type + urban", "lambda4": "type", "prior": "1"}
    urban = Scenario("urban", covariates={"urban": 1})
    return _births(
        5400, urban, _TWO_TYPES, types=2, hiv=False, spacing=3, premarital=True, **formulas
    )


def skelleftea() -> Workload:
    formulas = {"lambda2": "cohort", "lambda4": "type", "prior": "1"}
    later = Scenario("later", covariates={"marriage_age": lambda age: age + 2})
    return _births(
        1700, later, _TWO_TYPES, types=2, hiv=False, child_deaths=False, spacing=4, **formulas
    )


def learning() -> Workload:
    """A patient learns how two drugs suit her. Her beliefs about them are hidden."""
    grid = np.linspace(-3, 3, 7)
    edges = np.r_[-1e3, (grid[1:] + grid[:-1]) / 2, 1e3]

    def utility(p: Any, s: Any, drug: str) -> Any:
        if drug == "none":
            return 0.0
        return s[f"mean_{drug}"] - p["aversion"] / (1 + s[f"uses_{drug}"]) - p["price"]

    def learn(p: Any, s: Any, drug: str) -> Any:
        if drug == "none":
            return {}
        mean, uses = s[f"mean_{drug}"], s[f"uses_{drug}"]
        chances = jnp.diff(norm.cdf((edges - mean) * jnp.sqrt((1 + uses) * (2 + uses))))
        used = jnp.full(len(grid), jnp.minimum(uses + 1, 4))
        return chances, {f"mean_{drug}": grid, f"uses_{drug}": used}

    means = {"mean_a": 0.0, "mean_b": 0.0}
    model = DynamicChoice(
        states=dict.fromkeys(means, grid.tolist()) | dict.fromkeys(["uses_a", "uses_b"], range(5)),
        choices=("none", "a", "b"),
        utility=utility,
        transition=learn,
        periods=12,
        discount=0.9,
        start={"aversion": 0.5, "price": 0.2},
        initial=means,
        hidden=list(means),
        prior=lambda p, s: jnp.abs(s["mean_a"]) + jnp.abs(s["mean_b"]) < 1e-9,
    )
    return Workload(model, 300, Scenario("free", parameters={"price": 0.0}))


def _declared(kind: Any, **settings: Any) -> Any:
    """The settings take ranges and lists, which the types of their checked values rule out."""
    return kind(**settings)


def wages() -> Workload:
    def utility(p: Any, s: Any, choice: str) -> Any:
        own = -p["care"] * s["children"] if choice == "work" else p[choice]
        return p["taste"] * jnp.log1p(s["children"]) + own

    def log_wage(p: Any, s: Any) -> Any:
        return p["wage"] + p["gain"] * s["experience"] + p["school"] * s["school"]

    model = _declared(
        DynamicProbit,
        states={"experience": range(19), "children": range(5)},
        choices=("work", "home", "birth"),
        utility=utility,
        log_wage={"work": log_wage},
        covariates=["school"],
        initial=lambda random, size: {"school": random.integers(-4, 5, size)},
        transition=lambda p, s, choice: {
            "experience": s["experience"] + (choice == "work"),
            "children": s["children"] + (choice == "birth"),
        },
        available=lambda p, s, choice: s["children"] < 4 if choice == "birth" else True,
        terminal=lambda p, s: 8 * utility(p, s, "home") + 4 * jnp.exp(log_wage(p, s)),
        sd={"work": "sd_wage", "home": "sd_home", "birth": 8.0},
        periods=range(22, 40),
        discount=0.92,
        start={"taste": 3.0, "care": 2.0, "home": 9.0, "birth": -8.0, "sd_home": 4.0}
        | {"wage": 2.3, "gain": 0.03, "school": 0.05, "sd_wage": 0.35},
    )
    return Workload(model, 500, _NO_CARE, options={"tolerance": 1e-3})


def saving() -> Workload:
    def utility(p: Any, s: Any, choice: str) -> Any:
        own = {"home": 0.0, "work": -p["work"] - p["care"] * s["children"], "birth": p["birth"]}
        return p["child"] * jnp.log1p(s["children"]) + own[choice]

    def transition(p: Any, s: Any, choice: str) -> Any:
        if choice == "birth":
            return [(0.7, {"children": jnp.minimum(s["children"] + 1, 2)}), (0.3, {})]
        return {"experience": jnp.minimum(s["experience"] + (choice == "work"), 8)}

    def budget(p: Any, s: Any, choice: str, saved: Any, shock: Any) -> Any:
        wage = jnp.exp(0.7 + 0.06 * s["experience"] + 0.25 * shock)
        return 1.03 * saved + 1 - 0.2 * s["children"] + (choice == "work") * wage

    model = _declared(
        ConsumptionSaving,
        states={"experience": range(9), "children": range(3)},
        choices=("home", "work", "birth"),
        utility=utility,
        transition=transition,
        budget=budget,
        most_cash=40,
        risk_aversion=2.0,
        taste_scale=0.2,
        consumption_error=0.1,
        periods=8,
        discount="beta",
        start={"beta": 0.95, "work": 0.25, "care": 0.1, "child": 0.15, "birth": -0.6},
        initial=lambda random, size: {"cash": random.uniform(1, 6, size)},
    )
    return Workload(model, 300, _NO_CARE, options={"tolerance": 1e-3})


WORKLOADS: dict[str, Callable[[], Workload]] = {
    job.__name__: job for job in (published, dhs, colombia, skelleftea, learning, wages, saving)
}


def _seconds(name: str, panel: str) -> tuple[float, float]:
    """Of the whole job, and of its policy table."""
    began, job = time.perf_counter(), WORKLOADS[name]()
    fit = mle(job.model, panel, progress=False, **job.options)
    fitted = time.perf_counter()
    fit.counterfactual(job.scenario)
    return time.perf_counter() - began, time.perf_counter() - fitted


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(*_seconds(*sys.argv[1:]))
