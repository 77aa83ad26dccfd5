"""Ready moments for a panel: sums of answers, each times something known before it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.data.formula import CONSTANT
from structest.models.papers.fertility.panel.predictions import Answers, list_choices
from structest.models.papers.fertility.settings import FertilitySettings

# The middle of each bean category, as a probability.
_BEAN_VALUES = np.array([0.05, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 1.0])


def age_bands(model: FertilitySettings) -> dict[str, tuple[int, int]]:
    """The bands of the cost of pregnancy, as first and last positions among the ages."""
    starts = [model.first_age, *model.cost_ages, model.last_choice_age + 1]
    return {
        f"{first}_{end - 1}": (first - model.first_age, end - 1 - model.first_age)
        for first, end in zip(starts, starts[1:], strict=False)
    }


def covariates(data: Dataset, *equations: str) -> dict[str, Array]:
    """The columns of these equations that are constant for a woman, less the constant."""
    present = data.labels["equations"]
    return {
        column.name: data.arrays.women.regressors[equation.name].steady[:, k]
        for equation in present
        if equation.name in equations
        for k, column in enumerate(equation.steady)
        if column.name != CONSTANT
    }


def panel_moments(
    model: FertilitySettings, data: Dataset, answers: Answers
) -> dict[str, Float[Array, "women"]]:
    """Each woman's contributions, by name. Linear in the answers, observed or predicted."""
    moments = _pregnancy_moments(model, data, answers.pregnant)
    if model.has_beliefs:
        moments |= _bean_moments(data, answers.beans)
    if model.hiv:
        by_age = _time_factors(data, "actual", data.arrays.women.last_test[:, None])
        factors: dict[str, Any] = {"": 1.0, **covariates(data, "actual")}
        factors |= {name: values[:, 0] for name, values in by_age.items()}
        moments |= {_name("positive", name): answers.positive * x for name, x in factors.items()}
    return moments


def _name(answer: str, factor: str) -> str:
    return f"{answer}_x_{factor}" if factor else answer


def _time_factors(data: Dataset, name: str, ages: Array) -> dict[str, Array]:
    equation = next(e for e in data.labels["equations"] if e.name == name)
    _, varying, course = data.arrays.women.regressors[name]
    return {
        column.name: jnp.take_along_axis(varying[course, k], jnp.maximum(ages, 0), axis=1)
        for k, column in enumerate(equation.varying)
    }


def _pregnancy_moments(
    model: FertilitySettings, data: Dataset, pregnant: Array
) -> dict[str, Array]:
    choices = list_choices(data)
    t, children, again = choices.year + 1, choices.children, choices.pattern % 2
    factors = {
        f"age_{band}": (choices.year >= first) & (choices.year <= last)
        for band, (first, last) in age_bands(model).items()
    }
    factors |= {
        "t": t,
        "children": children,
        "children2": children**2,
        "children_x_t": children * t,
    }
    factors |= {"child_0": again, "child_0_x_t": again * t}
    factors |= {
        n: x[choices.woman] for n, x in covariates(data, "lambda2", "lambda3", "lambda4").items()
    }
    factors |= {
        f"children_x_{n}": children * x[choices.woman]
        for n, x in covariates(data, "lambda3").items()
    }
    terms = (
        jnp.column_stack(list(factors.values()))
        * jnp.where(choices.woman >= 0, pregnant, 0.0)[:, None]
    )
    sums = jnp.zeros((len(data.arrays.women.last_row), len(factors))).at[choices.woman].add(terms)
    return {_name("pregnant", name): column for name, column in zip(factors, sums.T, strict=True)}


def _bean_moments(data: Dataset, beans: Array) -> dict[str, Array]:
    women = data.arrays.women
    beans = beans * (women.beans >= 0)[..., None]
    earlier = (women.seen_ages[:, None] >= 0) & (
        women.seen_ages[:, None] < women.report_ages[..., None]
    )
    factors = {"": 1.0} | {name: x[:, None] for name, x in covariates(data, "perceived").items()}
    factors |= _time_factors(data, "perceived", women.report_ages)
    for result, name in enumerate(("after_negative", "after_positive")):
        factors[name] = (earlier & (women.seen_results[:, None] == result)).any(axis=-1)
    moments = {
        _name("beans", name): (beans @ _BEAN_VALUES * x).sum(axis=1) for name, x in factors.items()
    }
    return moments | {
        "beans_0_or_1": beans[..., 0].sum(axis=1),
        "beans2": (beans @ _BEAN_VALUES**2).sum(axis=1),
    }
