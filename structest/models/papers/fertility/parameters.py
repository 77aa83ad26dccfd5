"""The fertility model's parameters: names, neutral starts, and the stages that improve on them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from structest.core.parameters import Parameter, Parameters
from structest.data.formula import CONSTANT
from structest.dynamic.indices import Equation, Regressors, coefficients, names_by_type
from structest.estimators.type_names import describe_by_stem
from structest.models.papers.fertility.settings import CHILD_RATES, STERILITY_AGE, FertilitySettings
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


def _shared(
    model: FertilitySettings, fates: np.ndarray | None = None
) -> dict[str, list[Parameter]]:
    """The parameters that no formula governs, by the index that they follow in a table.

    `fates` [4, 2] counts the children who lived through each age and who died.
    """
    published, extension = published_table()["estimate"], model.extended
    tastes = [Parameter(name, scale=1.0, unit="sigma_p") for name in model.cost_groups]
    # The scale of utility is a normalisation, unless consumption is there to set it.
    sigma_p = published["sigma_p"] if model.consumption else 1.0
    tastes += [
        Parameter("lambda5", 0.5, scale=1.0, unit="sigma_p"),
        Parameter("lambda6", scale=0.05, unit="sigma_p"),
        Parameter("delta", 0.9, 0.01, 1.0, scale=0.1),
        Parameter("sigma_p", sigma_p, lower=1e-8, fixed=True, scale=sigma_p),
    ]
    tastes += [
        Parameter(n, published[n], fixed=True, scale=0.3)
        for n in ("phi", "lambda1") * model.consumption
    ]
    reports = [
        Parameter("p_test", 0.3, 0.0, 1.0, scale=0.3, spread=0.7),
        Parameter("sigma_b", 0.2, lower=0.001, scale=0.1),
    ]
    added = [
        Parameter("sigma_y", published["sigma_y"], 0.0, fixed=True, scale=0.3)
    ] * model.consumption
    added += [Parameter(name, scale=1.0, unit="sigma_p") for name in model.spacing_costs]
    added += [
        Parameter("sterility", -3.0, scale=1.0),
        Parameter("sterility_age", 0.1, lower=0.0, scale=0.1),
    ] * model.sterility
    if model.child_hazard is not None:
        lived, died = (
            np.array([20.0, 1.0]) + (np.zeros((len(CHILD_RATES), 2)) if fates is None else fates)
        ).T
        # As chances, so that an age without deaths ends on a bound, not at minus infinity.
        crude = zip(CHILD_RATES, (died / (lived + died)).tolist(), strict=True)
        added += [Parameter(name, rate, 1e-9, 0.99, scale=rate) for name, rate in crude]
    added += [Parameter(name, scale=0.3, unit="sigma_p") for name in model.child_tastes]
    costs = UNION_COSTS if model.has_unions else ()
    extra = [replace(p, unit="sigma_p") if p.name in costs else p for p in extension.start]
    return {
        "lambda4": tastes,
        "actual": reports * model.has_beliefs,
        "income": added,
        "child_hazard": extra,
    }


def _income_by_children(model: FertilitySettings) -> list[bool]:
    """If income has a term in children: whether it differs by type."""
    formula = model.formulas.get("income")
    terms = zip(formula.terms, formula.by_type, strict=True) if formula else ()
    return [
        typed
        for term, typed in terms
        if term and formula and getattr(formula.factors[term[0]], "id", "") == "children"
    ]


def plain_parameters(model: FertilitySettings) -> list[Parameter]:
    """The `start` of the declared model."""
    return sum(
        _shared(model).values(), [Parameter("income_children")] * len(_income_by_children(model))
    )


def varying_names(model: FertilitySettings) -> list[str]:
    """Those of them that differ by type."""
    own = [*["p_test"] * model.has_beliefs, *model.child_tastes, *model.extended.varying]
    return own + ["income_children"] * any(_income_by_children(model))


def fertility_parameters(
    model: FertilitySettings,
    designs: Mapping[str, tuple[Equation, Regressors | None]],
    fates: np.ndarray | None,
) -> Parameters:
    published = published_table()["estimate"]
    shared = _shared(model, fates)
    varying = varying_names(model)
    listed = []

    def by_type(parameter: Parameter) -> list[Parameter]:
        types = model.types if model.types > 1 and parameter.name in varying else None
        return [replace(parameter, name=name) for name in names_by_type(parameter.name, types)]

    for name in _INDEX:
        own = list(_coefficients(model, *designs[name])) if name in designs else []
        if name == "income" and own:  # a first step estimates it
            steady = len(sum(map(designs[name][0].names, designs[name][0].steady), []))
            own[steady:steady] = by_type(Parameter("income_children", scale=0.3)) * len(
                _income_by_children(model)
            )
            own = [replace(p, start=published.get(p.name, 0.0), fixed=True) for p in own]
        # The rates by age stand for the constant, which is left for scenarios to move.
        listed += [replace(p, fixed=True) if p.name == "child_hazard" else p for p in own]
        listed += [each for parameter in shared.get(name, ()) for each in by_type(parameter)]
    return Parameters(listed)


def _coefficients(
    model: FertilitySettings, equation: Equation, regressors: Regressors | None
) -> Iterator[Parameter]:
    (start, gap, size), name = _INDEX[equation.name], equation.name
    constant = Parameter(
        name, start, scale=size, unit="sigma_p" if name.startswith("lambda") else None
    )
    names = next((equation.names(c) for c in equation.steady if c.name == CONSTANT), [])
    offsets = dict(zip(names, np.linspace(-gap, gap, len(names)) * (len(names) > 1), strict=True))
    for each in coefficients(equation, regressors, constant, slice(model.choice_years)):
        yield replace(each, start=float(each.start + offsets.get(each.name, 0.0)))


def staging(
    model: FertilitySettings, designs: Mapping[str, Any], names: list[str]
) -> list[tuple[str, list[str], list[list[str]], float | None]]:
    """Hazards from the tests, beliefs and types from beans and tests, preferences, then all.

    Each stage is its name, the parts of the likelihood that it leaves out, its moves and its prior.
    """

    def pooled(*chosen: str) -> list[list[str]]:
        """One move for each column, so that the types keep their distance."""
        return [e.names(c) for e, _ in designs.values() if e.name in chosen for c in e.columns]

    def singly(*prefixes: str) -> list[list[str]]:
        return [[name] for name in names if name.startswith(prefixes)]

    events = singly("child_mortality", "child_hazard") if model.child_hazard is not None else []
    events += singly("marriage", "separation", "remarriage") if model.has_unions else []
    costs = [[name] for name in [*model.cost_groups, "lambda5", "lambda6", *model.spacing_costs]]
    typed = varying_names(model) if model.types > 1 else ()
    own = [
        names_by_type(n, model.types * (n in typed))
        for n in (*model.child_tastes, *model.extended.names)
    ]
    costs += singly("sterility") * model.sterility + [each for each in own if each not in events]
    beliefs = singly("perceived", "p_test", "sigma_b", "prior", "actual_type") * model.has_beliefs
    stages = [
        ("events", ["choices", "beans"], events, None),
        ("hazards", ["choices", "beans"], pooled("actual"), 2.0),
        ("beliefs", ["choices"], beliefs, 1.5),
        ("preferences", [], pooled("lambda2", "lambda3", "lambda4") + costs, None),
        ("all together", [], singly("") * (model.types > 1), 2.0),
    ]
    return [stage for stage in stages if stage[2]]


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
