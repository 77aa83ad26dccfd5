"""A dynamic model with free terms in its payoffs, against which its policy effects are checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset
from structest.core.parameters import Parameter, Params
from structest.dynamic.methods.settings import by_choice
from structest.dynamic.parts import Function, number_of
from structest.dynamic.settings import DynamicSettings
from structest.engine.problem import State
from structest.estimators.type_names import type_params
from structest.results.effects.payoff_terms import PayoffTerms, payoff_terms


@dataclass(frozen=True)
class _Freed:
    own_utility: Function
    own_terminal: Function | None
    choices: tuple[Any, ...]
    terms: PayoffTerms
    scale: float

    def utility(self, params: Params, state: State, choice: Any) -> Array:
        free = self.terms.flow(params, state, self.choices.index(choice))
        return self.own_utility(params, state, choice) + self._scaled(free)

    def terminal(self, params: Params, state: State) -> Array:
        own = self.own_terminal(params, state) if self.own_terminal else 0.0
        return own + self._scaled(self.terms.terminal(params, state))

    def _scaled(self, free: Array) -> Array:
        return free if self.scale == 1 else self.scale * free


def freed_settings(
    model: DynamicSettings, params: Params, data: Dataset
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The settings to replace, and the new parameters: none if choices have no taste shocks."""
    frame, params = data.units.frame, type_params(params, 0, model._type_count)
    if not (scale := _shock_scale(model, params, frame)) > 0:
        return {}, ()
    chosen = frame[model.choice].notna().to_numpy() | model._sums_choices
    terms = payoff_terms(
        frame[chosen],
        data.units.of_row[chosen],
        {name: values for name, values in model.states.items() if name not in model.unknown},
        len(model.choices),
        model.period,
        model.periods,
        "last" if model._saving else "terminal",
    )
    # Rounded, so that like fits share their compiled code.
    scale = float(2 ** np.round(np.log2(scale)))
    freed = _Freed(model.utility, model.terminal, model.choices, terms, scale)
    changes = {"utility": freed.utility, "start": (*model.start, *map(Parameter, terms.names))}
    if model.periods and not model._saving:
        changes["terminal"] = freed.terminal
    if model.types:
        changes["types"] = model.types.replace(varying=model._varying)
    return changes, terms.names


def _shock_scale(model: DynamicSettings, params: Params, frame: pd.DataFrame) -> float:
    """In units of utility. That of a paid choice is its sd times the mean wage."""
    if model._saving:
        return float(number_of(model._saving.taste_scale, params))
    if not (part := model._correlated):
        return 1.0
    wage = frame[part.wage].mean() if part.log_wage and frame[part.wage].notna().any() else 1.0
    sds = zip(model.choices, by_choice(model.choices, part.sd, params), strict=True)
    return float(np.mean([sd * (wage if choice in part.log_wage else 1.0) for choice, sd in sds]))
