"""A scenario as each model, the feedback and each announcement see it."""

from collections.abc import Iterable
from copy import copy
from fnmatch import fnmatchcase

import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice
from structest.core.parameters import Params
from structest.core.scenario import Reform, Scenario
from structest.dynamic.equilibrium.settings import WEIGHT, EquilibriumSettings, periods_of
from structest.dynamic.model import DynamicChoice
from structest.dynamic.settings import RESPOND

SPILLOVER = "spillover"
"""The lever that holds the paths at the baseline's when it is false."""


def _levers_of(member: DynamicChoice) -> list[str]:
    return [*member.levers, *member.news, RESPOND]


def check_scenario(model: EquilibriumSettings, scenario: Scenario) -> None:
    """What no model knows would otherwise be left out of all their parts."""
    members, periods = model._with_people(), periods_of(model._first)
    levers = [name for member, _ in members for name in _levers_of(member)]
    columns = {name for _, people in members for name in people.frame} - {*model.guesses, WEIGHT}
    for change in (scenario, *(reform.change for reform in scenario.dated)):
        for name in change.levers:
            check_choice("lever", name, [*levers, *[SPILLOVER] * (change is scenario)])
        for name, _ in change.covariates:
            check_choice("column of the population to change", name, sorted(columns))
    for reform in scenario.dated:
        shared = all(periods_of(member) == periods for member, _ in members)
        if reform.calendar or not shared or not set(reform.during) & set(periods):
            raise SpecificationError(
                f'The dates of "{reform.change.name}" must be periods, which all the models share.'
            )


def part_for(
    member: DynamicChoice, people: Dataset, scenario: Scenario, dated: bool = False
) -> Scenario:
    """With the model's own columns and levers, and the dated changes that reach it."""

    def hers(pattern: str) -> bool:
        return not dated or any(fnmatchcase(name, pattern) for name in member.parameters(people))

    def kept(parameters: Iterable, covariates: Iterable) -> tuple[tuple, tuple]:
        columns = tuple(each for each in covariates if each[0] in people.frame)
        return tuple(each for each in parameters if hers(each[0])), columns

    own, order = copy(scenario), list[Reform | tuple]()
    own.levers = {name: x for name, x in scenario.levers.items() if name in _levers_of(member)}
    own.parameters, own.covariates = kept(scenario.parameters, scenario.covariates)
    for part in scenario._order:
        if not isinstance(part, Reform):
            order.append(kept(*part))
        elif (change := part_for(member, people, part.change, True)).changes_anything:
            order.append(part._replace(change=change))
    own._order = tuple(order)
    return own


def known_before(scenario: Scenario, period: int) -> Scenario:
    own = copy(scenario)
    own._order = tuple(x for x in own._order if not isinstance(x, Reform) or x.announced < period)
    return own


def over_time(scenario: Scenario, params: Params, periods: list[int]) -> dict[str, Array]:
    """The parameters, with a value for each period where a dated change sets them."""
    found = scenario.regime().change_parameters(params)
    patterns = [pattern for each in scenario.dated for pattern, _ in each.change.parameters]
    names = [name for name in params if any(fnmatchcase(name, each) for each in patterns)]
    active = [tuple(k for k, x in enumerate(scenario.dated) if t in x.during) for t in periods]
    for regime in dict.fromkeys(active):
        own = scenario.regime(regime).change_parameters(params)
        holds = np.array([each == regime for each in active])
        found |= {name: jnp.where(holds, own[name], found[name]) for name in names}
    return {name: jnp.asarray(x, float) for name, x in found.items()}
