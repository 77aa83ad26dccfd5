"""The fertility model's parameters: names, neutral starts, and the stages that improve on them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.model import Stage
from structest.core.parameters import Parameter, Parameters
from structest.data.formula import CONSTANT, column_scales
from structest.models.common.types import describe_by_stem
from structest.models.papers.fertility.equations import Equation, build_equation, names_by_type
from structest.models.papers.fertility.problem import CHILD_RATES, STERILITY_AGE
from structest.models.papers.fertility.settings import FertilitySettings
from structest.models.papers.fertility.unions import UNION_COSTS, UNION_MEANINGS

# For each equation: the start of its constant, how far apart the types start, and the size of a
# large change in the index. Utility is in units of sigma_p. None of these is a published value.
_INDEX = {
    "lambda2": (0.1, 0.05, 0.3),
    "lambda3": (-0.005, 0.0, 0.03),
    "lambda4": (0.5, 0.0, 1.0),
    "perceived": (-5.0, 2.0, 1.0),
    "actual": (-6.0, 0.0, 1.0),
    "prior": (0.0, 0.0, 1.0),
    "income": (0.0, 0.0, 1.0),
    "child_hazard": (0.0, 0.0, 1.0),
}
_MEANINGS = {
    "lambda1": "effect of children on the utility of consumption",
    "lambda2": "utility of each child",
    "lambda3": "utility of children squared",
    "lambda4": "cost of a pregnancy",
    "lambda5": "extra cost in the year after a pregnancy",
    "lambda6": "yearly change in that extra cost",
    "delta": "discount factor",
    "phi": "curvature of the utility of consumption",
    "sigma_p": "standard deviation of the taste shock",
    "sigma_y": "standard deviation of log income",
    "sigma_b": "standard deviation of the noise in bean reports",
    "p_test": "weight that she gives a test result",
    "perceived": "log odds of infection, as believed",
    "actual": "log odds of infection, in fact",
    "prior": "log odds against type 0",
    "income": "log income",
    "sterility": f"log odds of becoming sterile at {STERILITY_AGE}",
    "sterility_age": "yearly rise in those log odds",
    "child_hazard": "log relative hazard of a child's death",
    **{name: f"chance that a child dies aged {age}" for age, name in enumerate(CHILD_RATES)},
}


@cache
def published_table() -> pd.DataFrame:
    """Tables 7 to 11 of Shapira (2013): table, estimate and standard error, by parameter."""
    with (files(__package__) / "published_estimates.csv").open() as file:
        return pd.read_csv(file, index_col="parameter")


def shared_names(model: FertilitySettings) -> list[str]:
    """The parameters of utility that no formula governs."""
    consumption = ["phi", "lambda1", "sigma_y"] if model.consumption else []
    added = [parameter.name for parameter in _added_parameters(model, None)]
    return [*model.cost_groups, "lambda5", "lambda6", "delta", "sigma_p", *consumption, *added]


def _added_parameters(model: FertilitySettings, data: Dataset | None) -> Iterator[Parameter]:
    """Those of spacing, sterility and child mortality."""
    yield from (Parameter(name, scale=1.0, unit="sigma_p") for name in model.spacing_costs)
    if model.sterility:
        yield Parameter("sterility", -3.0, scale=1.0)
        yield Parameter("sterility_age", 0.1, lower=0.0, scale=0.1)
    if model.child_hazard is not None:
        lived, died = np.full(len(CHILD_RATES), 20.0), np.ones(len(CHILD_RATES))
        if data is not None and not isinstance(data.arrays.women.last_row, jax.core.Tracer):
            counts = np.asarray(data.arrays.women.events["children"]).sum(axis=0).T
            lived, died = lived + counts[0], died + counts[1]
        # As chances, so that an age without deaths ends on a bound, not at minus infinity.
        for name, crude in zip(CHILD_RATES, (died / (lived + died)).tolist(), strict=True):
            yield Parameter(name, crude, 1e-9, 0.99, scale=crude)


def extension_names(model: FertilitySettings) -> dict[str, list[str]]:
    """For the extension's parameters and the `child_tastes`: one name, or one for each type."""
    extension = model.extended
    return {n: names_by_type(n, model.types) for n in model.child_tastes} | {
        n: names_by_type(n, model.types if n in extension.varying else 1) for n in extension.names
    }


def parameter_names(model: FertilitySettings, equations: Sequence[Equation]) -> list[str]:
    names = [n for e in equations for column in e.columns for n in e.names(column, model.types)]
    reports = [*names_by_type("p_test", model.types), "sigma_b"] if model.has_beliefs else []
    extra = [name for each in extension_names(model).values() for name in each]
    return list(dict.fromkeys([*names, *shared_names(model), *reports, *extra]))


def declared_equations(model: FertilitySettings) -> list[Equation]:
    """The equations without data: undeclared covariates are taken to be numbers."""
    woman: dict[str, Any] = dict.fromkeys([*model.covariates, "marriage_age", "children"], 20.0)
    woman |= {name: pd.Categorical(v[:1], categories=v) for name, v in model.categories.items()}
    women = pd.DataFrame(woman | {"age": [float(model.first_age)]})
    return [build_equation(model, n, formula, women)[0] for n, formula in model.formulas.items()]


def fertility_parameters(model: FertilitySettings, data: Dataset | None) -> Parameters:
    equations: Any = declared_equations(model) if data is None else data.labels["equations"]
    by_name = {e.name: list(_coefficients(model, e, data)) for e in equations}
    published = published_table()["estimate"]
    listed = [*by_name["lambda2"], *by_name["lambda3"], *by_name["lambda4"]]
    listed += [Parameter(name, scale=1.0, unit="sigma_p") for name in model.cost_groups]
    listed += [
        Parameter("lambda5", 0.5, scale=1.0, unit="sigma_p"),
        Parameter("lambda6", scale=0.05, unit="sigma_p"),
        Parameter("delta", 0.9, 0.01, 1.0, scale=0.1),
    ]
    # The scale of utility is a normalisation, unless consumption is there to set it.
    sigma_p = published["sigma_p"] if model.consumption else 1.0
    listed.append(Parameter("sigma_p", sigma_p, lower=1e-8, fixed=True, scale=sigma_p))
    if model.consumption:
        listed += [Parameter(n, published[n], fixed=True, scale=0.3) for n in ("phi", "lambda1")]
    listed += [*by_name.get("perceived", ()), *by_name.get("actual", ())]
    if model.has_beliefs:
        trusts = names_by_type("p_test", model.types)
        listed += [Parameter(name, 0.3, 0.0, 1.0, scale=0.3, spread=0.7) for name in trusts]
        listed.append(Parameter("sigma_b", 0.2, lower=0.001, scale=0.1))
    listed += by_name.get("prior", ())
    if model.consumption:
        listed += [
            replace(first_step, start=published.get(first_step.name, 0.0), fixed=True)
            for first_step in [*by_name["income"], Parameter("sigma_y", lower=0.0, scale=0.3)]
        ]
    listed += _added_parameters(model, data)
    tastes = (name for stem in model.child_tastes for name in extension_names(model)[stem])
    listed += [Parameter(name, scale=0.3, unit="sigma_p") for name in tastes]
    # The rates by age stand for the constant, which is left for scenarios to move.
    listed += [replace(p, fixed=p.name == "child_hazard") for p in by_name.get("child_hazard", ())]
    for own in model.extended.start:
        unit = "sigma_p" if model.has_unions and own.name in UNION_COSTS else own.unit
        listed += [replace(own, name=name, unit=unit) for name in extension_names(model)[own.name]]
    return Parameters(listed)


def _coefficients(
    model: FertilitySettings, equation: Equation, data: Dataset | None
) -> Iterator[Parameter]:
    start, gap, size = _INDEX[equation.name]
    scales = np.ones(len(equation.columns))
    if data is not None and not isinstance(data.arrays.women.last_row, jax.core.Tracer):
        steady, varying, course = (
            np.asarray(x) for x in data.arrays.women.regressors[equation.name]
        )
        fertile = varying[:, :, : model.choice_years].transpose(0, 2, 1)
        counts = np.repeat(np.bincount(course, minlength=len(varying)), model.choice_years)
        by_age = column_scales(fertile.reshape(len(counts), -1), counts[:, None])
        scales = np.concatenate([column_scales(steady), [0.3] * len(equation.children), by_age])
    for column, scale in zip(equation.columns, scales, strict=True):
        names = list(dict.fromkeys(equation.names(column, model.types)))
        constant = column.name == CONSTANT
        offsets = np.linspace(-gap, gap, len(names)) if len(names) > 1 else [0.0]
        for name, offset in zip(names, offsets, strict=True):
            yield Parameter(
                name,
                start=float(start + offset) if constant else 0.0,
                scale=size * float(scale),
                spread=float(constant and (len(names) > 1 or equation.name == "prior")),
                unit="sigma_p" if equation.name.startswith("lambda") else None,
            )


def fertility_stages(model: FertilitySettings, data: Dataset) -> list[Stage]:
    """Hazards from the tests, beliefs and types from beans and tests, preferences, then all."""
    panel, names = data.arrays, list(model.parameters(data))
    equations = data.labels["equations"]

    def pooled(*chosen: str) -> list[list[str]]:
        """One move for each column, so that the types keep their distance."""
        return [e.names(c, model.types) for e in equations if e.name in chosen for c in e.columns]

    def singly(*prefixes: str) -> list[list[str]]:
        return [[name] for name in names if name.startswith(prefixes)]

    no_spells = panel.spells._replace(woman=jnp.full_like(panel.spells.woman, -1))
    no_beans = panel.women._replace(beans=jnp.full_like(panel.women.beans, -1))
    no_answers, stages = panel._replace(women=no_beans, spells=no_spells), []
    events = singly("child_mortality", "child_hazard") if model.child_hazard is not None else []
    events += singly("marriage", "separation", "remarriage") if model.has_unions else []
    if events:
        stages.append(Stage("events", replace(data, arrays=no_answers), events))
    if model.hiv:
        tests = replace(data, arrays=no_answers)
        stages.append(Stage("hazards", tests, pooled("actual"), prior_sd=2.0))
    if model.has_beliefs:
        answers = replace(data, arrays=panel._replace(spells=no_spells))
        moves = singly("perceived", "p_test", "sigma_b", "prior", "actual_type")
        stages.append(Stage("beliefs", answers, moves, prior_sd=1.5))
    costs = [[name] for name in [*model.cost_groups, "lambda5", "lambda6"]]
    costs += [[name] for name in model.spacing_costs]
    costs += singly("sterility") * model.sterility
    costs += [each for each in extension_names(model).values() if each not in events]
    stages.append(Stage("preferences", data, pooled("lambda2", "lambda3", "lambda4") + costs))
    return stages + [Stage("all together", data, singly(""), prior_sd=2.0)] * (model.types > 1)


def parameter_meaning(model: FertilitySettings, name: str) -> str:
    ages = {
        n: f"extra cost of a pregnancy at {a} to {b}" for n, (a, b) in model.cost_groups.items()
    }
    spacing = {
        n: f"extra cost of a birth {years} years after the last"
        for years, n in enumerate(model.spacing_costs, 2)
    }
    spacing |= {n: f"extra utility of child {k}" for k, n in enumerate(model.child_tastes, 1)}
    unions = UNION_MEANINGS if model.has_unions else {}
    return describe_by_stem(name, _MEANINGS | ages | spacing | unions)
