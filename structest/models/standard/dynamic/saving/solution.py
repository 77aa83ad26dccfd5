"""The model solved on its grid of cash, and the choices that follow from that."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.errors import SpecificationError
from structest.engine.problem import one_number, only_where
from structest.engine.program import PROHIBITIVE
from structest.engine.recursions import egm
from structest.engine.recursions.flat import Flat, flatten, lane_by_lane, take
from structest.models.standard.dynamic.declaration import Graphs, Inputs, problems_of, seen_state
from structest.models.standard.dynamic.likelihood import compiled
from structest.models.standard.dynamic.saving.settings import SavingSettings
from structest.models.standard.dynamic.settings import number_of
from structest.models.standard.dynamic.simulation import Behaviour, Moment, every_state
from structest.runtime.random import draw_index


class Choices(NamedTuple):
    """At some levels of cash: E max, and the rest with the choices on a first axis."""

    best: Array
    log_shares: Array
    consumption: Array
    value: Array


@lru_cache(maxsize=4)
def flat_of(graphs: Graphs) -> Flat:
    return jax.device_put(flatten(graphs.believed, block=1))


def next_cash(
    model: SavingSettings, inputs: Inputs, key: Any, choice: Any, saving: Any, shock: Any
) -> Array:
    state = seen_state(model, inputs, problems_of(model)[0].grid.state(key))
    return one_number("budget", model.budget(dict(inputs["params"]), state, choice, saving, shock))


def _scale(model: SavingSettings, params: Any) -> Any:
    return None if model.taste_scale == 0 else number_of(model.taste_scale, params)


def saving_problem(model: SavingSettings, inputs: Inputs) -> egm.Saving:
    shocks, weights = np.polynomial.hermite_e.hermegauss(model.income_nodes)

    def budget(key: Array, saving: Array, goes_on: Array) -> Array:
        each = []
        for k, choice in enumerate(model.choices):
            own = partial(next_cash, model, only_where(goes_on[k], inputs), key, choice)
            levels = only_where(goes_on[k], saving[k])
            each.append(jax.vmap(jax.vmap(own, (0, None)), (None, 0))(levels, shocks))
        return jnp.stack(each)

    risk_aversion = number_of(model.risk_aversion, inputs["params"])
    scale = _scale(model, inputs["params"])
    return egm.Saving(model._grid, risk_aversion, scale, budget, weights / weights.sum())


def numbers_of(model: SavingSettings, flat: Flat, inputs: Inputs) -> Array:
    positive = jnp.array([number_of(x, inputs["params"]) for x in model._positive.values()]) > 0
    return flat.numbers(inputs) + jnp.where(positive.all(), 0.0, jnp.nan)


def solve(model: SavingSettings, flat: Flat, states: Array, inputs: Inputs) -> egm.Nodes:
    """One lane's solution [states, choices, points], in the states with these numbers."""
    numbers, problem = numbers_of(model, flat, inputs), saving_problem(model, inputs)
    solved = egm.backward_induction(flat, numbers, problem)
    return egm.Nodes(*(take(x, take(flat.place, states)) for x in solved))


def choices_at(
    model: SavingSettings, params: Any, solved: egm.Nodes, states: Array, cash: Array
) -> Choices:
    risk_aversion = number_of(model.risk_aversion, params)
    found = egm.at_cash(model._grid, risk_aversion, solved, states, cash)[0]
    return Choices(*egm.best_of(found.value, _scale(model, params)), found.consumption, found.value)


@compiled
def solutions(model: SavingSettings, flat: Flat, inputs: Inputs) -> egm.Nodes:
    """[states, lanes, choices, points]"""
    return lane_by_lane(partial(solve, model, flat, jnp.arange(len(flat.place))), inputs)


def checked_solutions(model: SavingSettings, graphs: Graphs, inputs: Inputs, at: str) -> egm.Nodes:
    model._require_positive({name: x[0] for name, x in inputs["params"].items()}, at)
    graphs.require_valid(model, inputs, at)
    solved = jax.device_get(solutions(model, flat_of(graphs), inputs))
    # A fault spreads to earlier periods, so the last state that has it is its source.
    for state, lane in np.argwhere(~np.isfinite(solved.value).all(axis=(2, 3)))[-1:]:
        place = graphs.believed.problem.grid.state(graphs.believed.keys[state])
        place |= {name: x[lane] for name, x in inputs["covariates"].items() if x.ndim == 1}
        where = ", ".join(f"{name} = {value:g}" for name, value in place.items())
        raise SpecificationError(
            f"The value is not finite where {where}, at {at}. Check that `budget` gives cash of 0 "
            "or more there, for every shock and for any saving from 0 to most_cash."
        )
    return solved


_choices_at = compiled(choices_at)


def solution_table(
    model: SavingSettings, params: dict[str, Any], given: Mapping[str, Any], cash: Any
) -> pd.DataFrame:
    levels = model._grid.points[1:-1] if cash is None else np.atleast_1d(np.asarray(cash, float))
    outside = ~((levels > 0) & (levels <= model.most_cash))
    if levels.ndim > 1 or outside.any():
        raise SpecificationError(
            f"cash must be a list of numbers above 0 and up to most_cash, {model.most_cash:g}. "
            f"{outside.sum():,} of them are not."
        )
    solved = checked_solutions(model, *every_state(model, params, given), "these parameters")
    solved, states = egm.Nodes(*(x[:, 0] for x in solved)), np.arange(len(solved.value))
    found = jax.device_get(_choices_at(model, params, solved, states[:, None], levels))
    shares, closed = np.exp(found.log_shares), found.value < PROHIBITIVE / 2
    table = {"value": found.best, "consumption": (shares * found.consumption).sum(axis=0)}
    table |= dict(zip(model.choice_names, shares, strict=True))
    for prefix, values in (("value", found.value), ("consumption", found.consumption)):
        names = [f"{prefix}_{name}" for name in model.choice_names]
        table |= dict(zip(names, np.where(closed, np.nan, values), strict=True))
    axes = {model.period: model.periods, **model.states, model.cash: levels}
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({name: values.ravel() for name, values in table.items()}, index)


class SavingBehaviour(Behaviour):
    def rule(self, model: Any, graphs: Graphs, inputs: Inputs) -> egm.Nodes:
        return checked_solutions(model, graphs, inputs, "these parameters")

    def continuous(self, model: Any) -> list[str]:
        return [model.cash]

    def act(
        self, model: Any, rule: egm.Nodes, now: Moment, uniform: Array, luck: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        params, cash = now.inputs["params"], now.continuous[model.cash]
        found = choices_at(model, params, egm.Nodes(*(x[None] for x in rule)), jnp.array(0), cash)
        choice = draw_index(jnp.exp(found.log_shares), uniform)
        consumption, (shock, error) = found.consumption[choice], jax.random.normal(luck, (2,))
        saving = jnp.maximum(cash - consumption, 0.0)  # against rounding
        later = [next_cash(model, now.inputs, now.key, c, saving, shock) for c in model.choices]
        reported = consumption * jnp.exp(number_of(model.consumption_error or 0.0, params) * error)
        seen = {model.cash: cash, model.consumption: reported}
        return choice, seen, {model.cash: jnp.stack(later)[choice]}
