"""From paths to what people do, and the search for paths that bring themselves about."""

import warnings
from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.blocks.fixed_point import attracting_root, implicit_root
from structest.core.dataset import Dataset
from structest.core.errors import ConvergenceWarning, SpecificationError, check_choice
from structest.core.parameters import Params, require_values
from structest.core.scenario import Scenario
from structest.dynamic.equilibrium.settings import (
    WEIGHT,
    EquilibriumSettings,
    periods_of,
    populations_of,
)
from structest.dynamic.facts import Facts
from structest.dynamic.fitting.panel import layout_of
from structest.dynamic.lives.cohort import World
from structest.dynamic.lives.outcomes import (
    PERIOD,
    Grouping,
    Population,
    Shape,
    _sums,
    in_lanes,
    parse_grouping,
)
from structest.dynamic.lives.totals import Totals
from structest.dynamic.model import DynamicChoice
from structest.dynamic.settings import RESPOND
from structest.estimators.user_model import explaining_slips
from structest.runtime.lanes import Moving
from structest.runtime.programs import KeptProgram

SPILLOVER = "spillover"
"""The lever that holds the paths at the baseline's when it is false."""

Paths = Mapping[str, Any]
Kernels = tuple[tuple[Totals, Shape], ...]
Sums = list[tuple[dict[str, Array], Array]]


class Society(NamedTuple):
    """Under one scenario: the parameters, and for each model its own two sets and its people.

    People whose behaviour is held choose for the paths of `before`.
    """

    params: Params
    worlds: list[tuple[Params, ...]]
    people: list[Population]
    before: Paths


def grouping_of(member: DynamicChoice, people: Dataset, by: str | None) -> tuple[Grouping, bool]:
    """The feedback needs the period, which comes last if `by` lacks it. Says whether it did."""
    if (asked := parse_grouping(member, people.units, by)).by_period:
        return asked, False
    return parse_grouping(member, people.units, [*asked.axes, member.period]), True


def _levers_of(member: DynamicChoice) -> list[str]:
    return [*member.levers, *member.news, RESPOND]


def society_of(
    model: EquilibriumSettings, params: Params, scenario: Scenario, by: str | None = None
) -> tuple[Kernels, Society]:
    """Each model gets the part of the scenario that names its own columns and levers."""
    with jax.core.eval_context():
        members = list(zip(model._members.values(), populations_of(model), strict=True))
    levers = [name for member, _ in members for name in _levers_of(member)]
    columns = {name for _, data in members for name in data.frame} - {*model.guesses, WEIGHT}
    for name in scenario.levers:
        check_choice("lever", name, [*levers, SPILLOVER])
    for name, _ in scenario.covariates:
        check_choice("column of the population that a scenario can change", name, sorted(columns))
    require_values(params, names := list(model.parameters()))
    params = {name: jnp.asarray(params[name], float) for name in names}
    kernels, worlds, people = [], [], []
    for member, data in members:
        own, grouping = copy(scenario), grouping_of(member, data, by)[0]
        own.levers = {n: x for n, x in scenario.levers.items() if n in _levers_of(member)}
        own.covariates = tuple(each for each in scenario.covariates if each[0] in data.frame)
        graphs, cohort = member._lowered(data, own)
        given = member._outcome_names(True), data.units.weights, grouping.cell, True
        kernel, population = in_lanes(graphs, layout_of(data).equations, cohort, *given)
        kernels.append((kernel, grouping.shape))
        worlds.append(member._worlds(params, data, own)[:2])
        people.append(population)
    changed = {n: jnp.asarray(x, float) for n, x in scenario.change_parameters(params).items()}
    return tuple(kernels), Society(changed, worlds, people, model._guess(0))


def with_paths(facts: Facts, paths: Paths) -> Facts:
    own = {
        name: jnp.broadcast_to(paths[name], (len(x), *np.shape(paths[name])))
        for name, x in facts.covariates.items()
        if name in paths
    }
    return facts._replace(covariates=Moving(facts.covariates | own))


def _living_with(model: EquilibriumSettings, member: Any, world: World, paths: Paths) -> World:
    world = world._replace(facts=with_paths(world.facts, paths))
    if not set(member._current) & set(model.guesses):
        return world
    every = np.arange(len(periods_of(member)))  # each period's value is news
    return world._replace(stages=jnp.tile(every, (len(world.stages), 1)))


def sums_at(model: EquilibriumSettings, kernels: Kernels, society: Society, paths: Paths) -> Sums:
    """Each model's outcomes and mass by group and period, were these the paths."""
    found = []
    for (kernel, shape), worlds, people in zip(kernels, *society[1:3], strict=True):
        member, lanes = kernel.declaration.model, people.lanes
        expected = {n: jnp.where(lanes.held, society.before[n], x) for n, x in paths.items()}
        lanes = lanes._replace(
            believed=_living_with(model, member, lanes.believed, expected),
            actual=_living_with(model, member, lanes.actual, paths),
        )
        found.append(_sums(member, kernel, shape, *worlds, people._replace(lanes=lanes)))
    return found


def totals_of(model: EquilibriumSettings, kernels: Kernels, sums: Sums) -> dict[str, Any]:
    """As the user's functions see them: by period alone."""
    found = {}
    for name, (_, shape), (own, _) in zip(model._members, kernels, sums, strict=True):
        others = tuple(k for k, (kind, _) in enumerate(shape) if kind != PERIOD)
        found[name] = {outcome: x.sum(axis=others) for outcome, x in own.items()}
    return found if model._several else found[""]


def called(model: EquilibriumSettings, what: str, params: Params, totals: Any) -> dict[str, Array]:
    """The result of `feedback` or `figures`."""
    inner = [name for own in totals.values() for name in own] if model._several else []
    with explaining_slips(f"The function `{what}`", [*params, *totals, *inner]):
        found = getattr(model, what)(dict(params), totals)
    if not isinstance(found, Mapping):
        raise SpecificationError(f'`{what}` must return values by name, as {{"prevalence": x}}.')
    return {name: jnp.asarray(values, float) for name, values in found.items()}


def _gap(model: EquilibriumSettings, kernels: Kernels, society: Society, paths: Paths) -> Paths:
    totals = totals_of(model, kernels, sums_at(model, kernels, society, paths))
    found = called(model, "feedback", society.params, totals)
    given, wanted = ({n: x.shape for n, x in each.items()} for each in (found, paths))
    if given != wanted:
        raise SpecificationError(
            f"`feedback` returns the shapes {given}, and the paths have {wanted}. A path has a "
            "value for each period if it is in `expectations`, and otherwise one."
        )
    return {name: found[name] - x for name, x in paths.items()}


@partial(KeptProgram, statics=2)
def _search(model: EquilibriumSettings, kernels: Kernels, society: Society, guess: Paths) -> Paths:
    return attracting_root(jax.jit(partial(_gap, model, kernels, society)), guess)


@partial(KeptProgram, statics=2)
def _moving(model: EquilibriumSettings, kernels: Kernels, society: Society, root: Paths) -> Paths:
    """Apart from the search, which is then compiled once and never differentiated."""
    return implicit_root(jax.jit(partial(_gap, model, kernels, society)), root)


compiled_sums = KeptProgram(sums_at, statics=2)


def _is_traced(arrays: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arrays))


def _fixed(society: Society) -> Society:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if _is_traced(x) else x, society)


def doubt_about(model: EquilibriumSettings, kernels: Kernels, society: Society, found: Any) -> str:
    """Why the paths that the first guess led to are no equilibrium, or not the only one."""
    if not np.isfinite(jax.tree.leaves(found)[0]).all():
        return (
            "no equilibrium is reached from the first guess. Check that the models are valid at "
            "the paths that `feedback` gives, or guess nearer."
        )
    for number in range(1, len(next(iter(model.guesses.values())))):
        for name, other in _search(model, kernels, society, model._guess(number)).items():
            first, other = np.ravel(found[name]), np.ravel(other)
            at = np.abs(first - other).argmax()
            if abs(first[at] - other[at]) > 1e-6 * np.abs(first).max() + 1e-9:
                return (
                    f"there is more than one equilibrium. The first guess, which is used, leads to "
                    f"{name} = {first[at]:.4g}, and guess {number + 1} to {other[at]:.4g}."
                )
    return ""


def doubt_at_baseline(model: EquilibriumSettings, params: Params) -> str:
    given = model, *society_of(model, params, Scenario("baseline"))
    return doubt_about(*given, _search(*given, model._guess(0)))


def settle(
    model: EquilibriumSettings, params: Params, scenario: Scenario, by: str | None = None
) -> tuple[Kernels, Society, Paths]:
    """The equilibrium, or NaN. Outside jit, a failure or a second equilibrium gives a warning."""
    kernels, society = society_of(model, params, scenario, by)
    spills, responds = (scenario.levers.get(name, True) for name in (SPILLOVER, RESPOND))
    if not (spills and responds):
        society = society._replace(before=settle(model, params, Scenario("baseline"), by)[2])
    if not spills:
        return kernels, society, society.before
    found = _search(model, kernels, fixed := _fixed(society), model._guess(0))
    if not _is_traced(found) and (doubt := doubt_about(model, kernels, fixed, found)):
        warnings.warn(f'Under "{scenario.name}", {doubt}', ConvergenceWarning, stacklevel=2)
    moves = _is_traced(society)
    return kernels, society, _moving(model, kernels, society, found) if moves else found
