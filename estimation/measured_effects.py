"""Whether policy tables mark the effects that simulated panels do not measure, and only those.

    python estimation/measured_effects.py [SEEDS] [MODEL ...]

Each of four models has four worlds. The chance of a move is the same for all, or differs between
two regions that have the same tastes; and the payoffs are as declared, or have a `bend` that the
fit holds at zero. A better chance is measured only where the regions differ, and a bonus always.
The check's thresholds were chosen on other seeds, and on worlds like "births" but not the others.
"""

import sys
import warnings
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import pandas as pd
from jax import Array

import structest as st

Values = dict[str, Array]
UNITS, FIRST_SEED, GAP = 3000, 1000, 0.2
TRUTH = {"taste": 0.8, "cost": 1.5, "chance": 0.55}
SCENARIOS = [
    st.Scenario("better chance", parameters={"chance": lambda chance: chance + 0.1}),
    st.Scenario("bonus", parameters={"cost": lambda cost: cost - 0.3}),
]


class Case(NamedTuple):
    settings: dict[str, Any]
    outcome: str


def either(p: Values, s: Values, success: Values, failure: Values) -> list[tuple[Array, Values]]:
    chance = p["chance"] + p["gap"] * s["region"]
    return [(chance, success), (1 - chance, failure)]


def births() -> Case:
    """She tries for a child. The bend is a norm of two children."""

    def utility(p: Values, s: Values, choice: str) -> Array:
        family = p["taste"] * jnp.log1p(s["children"]) + 0.4 * p["bend"] * (s["children"] == 2)
        return family - p["cost"] * (choice == "try")

    def transition(p: Values, s: Values, choice: str) -> Any:
        born = {"children": jnp.minimum(s["children"] + 1, 10)}
        return either(p, s, born, {}) if choice == "try" else {}

    settings = {"states": {"children": range(11)}, "choices": ("wait", "try"), "periods": 10}
    return Case(settings | {"utility": utility, "transition": transition}, "try")


def adherence() -> Case:
    """Treatment may raise her count by a step, and she loses one without. Its cost bends up."""

    def utility(p: Values, s: Values, choice: str) -> Array:
        fatigue = 0.06 * p["bend"] * s["period"]
        return 0.5 * p["taste"] * s["count"] - (p["cost"] + fatigue) * (choice == "treat")

    def transition(p: Values, s: Values, choice: str) -> Any:
        if choice == "treat":
            return either(p, s, {"count": jnp.minimum(s["count"] + 1, 4)}, {})
        return [(0.4, {"count": jnp.maximum(s["count"] - 1, 0)}), (0.6, {})]

    settings = {"states": {"count": range(5)}, "choices": ("skip", "treat"), "periods": 14}
    return Case(settings | {"utility": utility, "transition": transition}, "treat")


def schooling() -> Case:
    """She may pass a grade, work or stay at home. The bend is a prize for the third grade."""

    def utility(p: Values, s: Values, choice: str) -> Array:
        wage = (
            0.4 * p["taste"] * s["grade"] + 0.4 * s["worked"] + 0.5 * p["bend"] * (s["grade"] > 2)
        )
        return {"home": 0.0, "study": 0.5 - p["cost"], "work": wage - 1}[choice]

    def transition(p: Values, s: Values, choice: str) -> Any:
        failed = {"worked": 1 * (choice == "work")}
        passed = failed | {"grade": jnp.minimum(s["grade"] + 1, 6)}
        return either(p, s, passed, failed) if choice == "study" else failed

    settings = {"states": {"grade": range(7), "worked": range(2)}, "periods": 10}
    settings |= {"choices": ("home", "study", "work")}
    return Case(settings | {"utility": utility, "transition": transition}, "study")


def bed_nets() -> Case:
    """With no last period, a net may last or wear, until she replaces it. Its harm bends up."""

    def utility(p: Values, s: Values, choice: str) -> Array:
        harm = 0.4 * p["taste"] * s["holes"] + 0.6 * p["bend"] * (s["holes"] > 1)
        return -1 - p["cost"] if choice == "replace" else -harm

    def transition(p: Values, s: Values, choice: str) -> Any:
        worn = {"holes": jnp.minimum(s["holes"] + 1, 5)}
        return {"holes": 0} if choice == "replace" else either(p, s, {}, worn)

    settings = {"states": {"holes": range(6)}, "choices": ("keep", "replace"), "follow_up": 15}
    return Case(settings | {"utility": utility, "transition": transition}, "replace")


CASES = {case.__name__: case for case in (births, adherence, schooling, bed_nets)}


def model_of(case: Case) -> st.DynamicChoice:
    return st.DynamicChoice(
        **case.settings,
        discount=0.9,
        score_transitions=True,
        covariates=["region"],
        initial=lambda random, size: {"region": random.choice([-1, 1], size)},
        start=TRUTH | {"gap": 0.0, "bend": 0.0},
    )


def effects(name: str, seeds: int) -> pd.DataFrame:
    """A row for each world, seed and scenario."""
    case, tables = CASES[name](), []
    model = model_of(case)
    for k, (gap, bend, _) in enumerate(product((0.0, GAP), (0.0, 1.0), range(seeds))):
        truth = TRUTH | {"gap": gap, "bend": bend}
        data = model.read(model.simulate(truth, UNITS, seed=FIRST_SEED + k))
        held = {"fixed": {"gap": gap, "bend": 0.0}, "bounds": {"chance": (0.25, 0.68)}}
        fit = st.mle(model, data, progress=False, **held)
        with warnings.catch_warnings(action="ignore", category=st.IdentificationWarning):
            table = fit.counterfactual(SCENARIOS, outcomes=case.outcome)
        base, *levels = (
            float(model.outcomes(truth, data, each)[case.outcome])
            for each in ("baseline", *SCENARIOS)
        )
        true = pd.Series(levels) - base
        scored = {
            "model": name,
            "payoffs": "wrong" if bend else "true",
            "measured": [gap > 0, True],
            "marked": table["status"].str.contains("functional form"),
            "widening": table["difference_se"] / table["difference_se_assuming_form"],
        }
        for column, end in (("covered", ""), ("covered_assuming_form", "_assuming_form")):
            lower, upper = (table[f"difference_{limit}{end}"] for limit in ("lower", "upper"))
            scored[column] = (1.0 * true.between(lower, upper)).where(lower.notna())
        tables.append(table[["scenario"]].assign(**scored))
    print(f"{name}: {len(tables)} samples", file=sys.stderr)
    return pd.concat(tables, ignore_index=True)


def main(seeds: str = "10", *names: str) -> None:
    rows = pd.concat([effects(name, int(seeds)) for name in names or CASES])
    for groups in (["model", "scenario", "measured", "payoffs"], ["measured", "payoffs"]):
        parts = rows.groupby(groups)
        print(parts.mean(numeric_only=True).assign(rows=parts.size()).round(2).to_string(), "\n")
    marked = rows.groupby("measured")["marked"].mean()
    if (
        marked[False] < 0.95
        or marked[True] > 0.1
        or rows.groupby("payoffs")["covered"].mean().min() < 0.9
    ):
        sys.exit(
            "Too few unmeasured effects are marked, too many others, or intervals miss too often."
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
