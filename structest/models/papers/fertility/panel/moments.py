"""A panel's answers and the model's expectation of each, and moments that are sums of them.

Types are weighed by what comes earlier in the order tests, bean reports, choices by age. So
observed less predicted has mean zero given all that, the observed state included.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.blocks.beans import BEAN_CATEGORY, log_bean_probability
from structest.blocks.mixtures import type_posterior
from structest.core.dataset import Dataset, Units
from structest.core.parameters import Params
from structest.data.formula import CONSTANT
from structest.dynamic.facts import listed
from structest.dynamic.model import DynamicChoice
from structest.dynamic.rows import by_unit
from structest.models.papers.fertility.problem import lives_of
from structest.models.papers.fertility.settings import FertilitySettings

BEAN_ANSWERS = np.unique(BEAN_CATEGORY, return_index=True)[1]
"""The fewest beans in each category."""

_BEAN_VALUES = np.array([0.05, 0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 1.0])  # each one's middle


class Panel(NamedTuple):
    """The declared model's data, and for moments: some columns [women, rows], her `beans` and the
    `results` that she saw as events, and the age of the test that is `checked` with its result."""

    declared: Dataset
    rows: Any = None
    beans: Any = None
    results: Any = None
    checked: Any = None
    positive: Any = None


class Answers(NamedTuple):
    """Observations as zeros and ones, or their probabilities."""

    pregnant: Float[Array, "women rows"]
    beans: Float[Array, "women reports categories"]
    positive: Float[Array, "women"]


def with_answers(model: FertilitySettings, declared: Dataset) -> Panel:
    units: Units = declared.units
    rows = units.frame.assign(year=units.frame["age"] - model.first_age)
    year = units.frame["age"] - model.first_age
    shown = {
        n: by_unit(units.of_row, rows[n].to_numpy(float)) for n in ("year", "children", "child_0")
    }
    shown["pregnant"] = by_unit(units.of_row, rows["_pregnant"].to_numpy(float), np.nan)
    used = {"beans": model.has_beliefs, "_result": model.hiv}
    columns = (rows[n].to_numpy(float) if on else np.nan * units.of_row for n, on in used.items())
    events = [listed(len(units), units.of_row, year.to_numpy(int), x) for x in columns]
    checked, first = (
        rows.get(n, -1 + 0 * year).to_numpy(int)[units.first_rows]
        for n in ("_checked", "_first_positive")
    )
    return Panel(
        declared.bare(),
        *jax.device_put((shown, *events, checked, 1.0 * (first >= 0) * (first <= checked))),
    )


def observed_answers(panel: Panel) -> Answers:
    beans = jax.nn.one_hot(
        jnp.asarray(BEAN_CATEGORY)[panel.beans.value.astype(int)], len(BEAN_ANSWERS)
    )
    return Answers(panel.rows["pregnant"], beans, panel.positive)


def predicted_answers(
    model: FertilitySettings, declared: DynamicChoice, params: Params, panel: Panel
) -> Answers:
    lives = lives_of(model)
    data = panel.declared
    _, beans, positive = jax.tree.map(jnp.zeros_like, observed_answers(panel))
    if model.hiv:
        prior = declared.type_probabilities(params, data)
        positive = (prior * declared.by_type(params, data, lives.positive)).sum(axis=1)
    if model.has_beliefs:
        known = type_posterior(jnp.log(prior) + declared.by_type(params, data, lives.log_tests))
        held = declared.by_type(params, data, lives.reported)[..., None]
        beans = jnp.einsum(
            "wk,wkrc->wrc",
            known,
            jnp.exp(log_bean_probability(BEAN_ANSWERS, held, params["sigma_b"])),
        )
    return Answers(declared.predict(params, data, lives.conception), beans, positive)


def draw_answers(expected: Answers, key: Array) -> Answers:
    """Simulated answers with these probabilities."""
    keys = jax.random.split(key, 3)
    beans = jax.nn.one_hot(
        jax.random.categorical(keys[1], jnp.log(expected.beans)), len(BEAN_ANSWERS)
    )
    pregnant, positive = (1.0 * jax.random.bernoulli(keys[k], expected[k]) for k in (0, 2))
    return Answers(pregnant, beans, positive)


def age_bands(model: FertilitySettings) -> dict[str, tuple[int, int]]:
    """The bands of the cost of pregnancy, as first and last positions among the ages."""
    starts = [model.first_age, *model.cost_ages, model.last_choice_age + 1]
    return {
        f"{first}_{end - 1}": (first - model.first_age, end - 1 - model.first_age)
        for first, end in zip(starts, starts[1:], strict=False)
    }


def covariates(designs: dict[str, Any], *indices: str) -> dict[str, Array]:
    """The columns of these indices that are constant for a woman, less the constant."""
    return {
        column.name: regressors.steady[:, k]
        for name, (equation, regressors) in designs.items()
        if name in indices
        for k, column in enumerate(equation.steady)
        if column.name != CONSTANT
    }


def _factors(designs: dict[str, Any], name: str, ages: Array) -> dict[str, Any]:
    """A hazard's columns, at each woman's `ages` [women, any]."""
    equation, (_, varying, course) = designs[name]
    steady = {"": 1.0} | {n: x[:, None] for n, x in covariates(designs, name).items()}
    by_age = (
        jnp.take_along_axis(varying[course], jnp.maximum(ages, 0)[:, None], axis=2)
        if equation.varying
        else 0
    )
    return steady | {column.name: by_age[:, k] for k, column in enumerate(equation.varying)}  # type: ignore[index]


def _sums(name: str, answers: Array, factors: dict[str, Any]) -> dict[str, Array]:
    return {f"{name}_x_{n}" if n else name: (answers * x).sum(axis=1) for n, x in factors.items()}


def panel_moments(
    model: FertilitySettings, designs: dict[str, Any], panel: Panel, answers: Answers
) -> dict[str, Float[Array, "women"]]:
    """Each woman's contributions, by name. Linear in the answers, observed or predicted."""
    year, children, again = (panel.rows[name] for name in ("year", "children", "child_0"))
    factors = {
        f"age_{n}": (year >= first) & (year <= last)
        for n, (first, last) in age_bands(model).items()
    }
    factors |= {
        "t": year + 1,
        "children": children,
        "children2": children**2,
        "children_x_t": children * (year + 1),
    }
    factors |= {"child_0": again, "child_0_x_t": again * (year + 1)}
    factors |= {
        n: x[:, None] for n, x in covariates(designs, "lambda2", "lambda3", "lambda4").items()
    }
    factors |= {
        f"children_x_{n}": children * x[:, None] for n, x in covariates(designs, "lambda3").items()
    }
    moments = _sums(
        "pregnant", jnp.where(jnp.isnan(panel.rows["pregnant"]), 0.0, answers.pregnant), factors
    )
    if model.has_beliefs:
        (ages, _), (tested, result) = panel.beans, (x[:, None] for x in panel.results)
        beans = answers.beans * (ages >= 0)[..., None]
        factors = _factors(designs, "perceived", ages)
        for value, name in enumerate(("after_negative", "after_positive")):
            factors[name] = ((tested >= 0) & (tested < ages[..., None]) & (result == value)).any(
                axis=-1
            )
        moments |= _sums("beans", beans @ _BEAN_VALUES, factors)
        moments |= {
            "beans_0_or_1": beans[..., 0].sum(axis=1),
            "beans2": (beans @ _BEAN_VALUES**2).sum(axis=1),
        }
    if model.hiv:
        moments |= _sums(
            "positive",
            answers.positive[:, None],
            _factors(designs, "actual", panel.checked[:, None]),
        )
    return moments
