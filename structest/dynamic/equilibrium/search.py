"""From paths to what people do, and the search for paths that bring themselves about."""

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from structest.blocks.fixed_point import attracting_root, implicit_root
from structest.core.dataset import Dataset
from structest.core.errors import ConvergenceWarning, SpecificationError
from structest.core.parameters import Params, is_traced, require_values
from structest.core.scenario import Scenario
from structest.dynamic.equilibrium.scenarios import (
    SPILLOVER,
    check_scenario,
    known_before,
    over_time,
    part_for,
)
from structest.dynamic.equilibrium.settings import (
    EquilibriumSettings,
    periods_of,
)
from structest.dynamic.facts import Facts, Revised
from structest.dynamic.fitting.panel import equations_of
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
from structest.dynamic.worlds import NEVER
from structest.estimators.user_model import explaining_slips
from structest.runtime.lanes import Moving
from structest.runtime.programs import KeptProgram

Paths = Mapping[str, Any]
Kernels = tuple[tuple[Totals, Shape], ...]
Sums = list[tuple[dict[str, Array], Array]]


class Society(NamedTuple):
    """Under one scenario: the parameters, and for each model its own two sets and its people.

    People expect each of the `earlier` paths in turn, and then the true ones. `since` has the
    period, from 0, in which each takes over. With behaviour held, the true ones never do.
    """

    params: Params
    worlds: list[tuple[Params, ...]]
    people: list[Population]
    earlier: list[Paths]
    since: Any


def grouping_of(member: DynamicChoice, people: Dataset, by: str | None) -> tuple[Grouping, bool]:
    """The feedback needs the period, which comes last if `by` lacks it. Says whether it did."""
    if (asked := parse_grouping(member, people.units, by)).dates is not None:
        raise SpecificationError(f'An equilibrium has one clock. Use by="{member.period}".')
    if asked.by_period:
        return asked, False
    return parse_grouping(member, people.units, [*asked.axes, member.period]), True


def _surprises(model: EquilibriumSettings, scenario: Scenario) -> list[int]:
    """The periods, from 0, of the announcements that come after the start."""
    first = periods_of(model._first)[0]
    return sorted({each.announced - first for each in scenario.dated if each.announced > first})


def _learning(world: World, periods: Iterable[int]) -> World:
    """With these among the periods in which she solves her problem again."""
    stages = [sorted({*own, *periods}) for own in np.asarray(world.stages).tolist()]
    return world._replace(stages=pd.DataFrame(stages).fillna(NEVER).to_numpy(int))


def society_of(
    model: EquilibriumSettings, params: Params, scenario: Scenario, by: str | None = None
) -> tuple[Kernels, Society]:
    """As if the true paths were known from the start."""
    check_scenario(model, scenario)
    require_values(params, names := list(model.parameters()))
    params = {name: jnp.asarray(params[name], float) for name in names}
    kernels, worlds, people = [], [], []
    for member, data in model._with_people():
        own, grouping = part_for(member, data, scenario), grouping_of(member, data, by)[0]
        graphs, cohort = member._lowered(data, own)
        every = range(len(periods_of(member)) * bool({*member._current} & {*model.guesses}))
        cohort = cohort._replace(
            believed=_learning(cohort.believed, [*every, *_surprises(model, scenario)]),
            actual=_learning(cohort.actual, every),
        )
        given: Any = member._outcome_names(True), data.units.weights, grouping.cell, True
        kernel, population = in_lanes(graphs, equations_of(data), cohort, *given)
        kernels.append((kernel, grouping.shape))
        worlds.append(member._worlds(params, data, own)[:2])
        people.append(population)
    changed = over_time(scenario, params, periods_of(model._first))
    return tuple(kernels), Society(changed, worlds, people, [model._guess(0)], np.zeros(2, int))


def with_paths(facts: Facts, paths: Paths) -> Facts:
    def for_each(name: str) -> Any:
        count = len(facts.covariates[name])
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *np.shape(x))), paths[name])

    own = {name: for_each(name) for name in facts.covariates if name in paths}
    return facts._replace(covariates=Moving(facts.covariates | own))


def sums_at(model: EquilibriumSettings, kernels: Kernels, society: Society, paths: Paths) -> Sums:
    """Each model's outcomes and mass by group and period, were these the paths."""
    since, found = society.since, []
    steady = jnp.where(since < NEVER, 0, NEVER)  # a steady state was never otherwise
    expected = {
        name: Revised(
            jnp.stack([*(own[name] for own in society.earlier), x]), since if x.ndim else steady
        )
        for name, x in paths.items()
    }
    for (kernel, shape), worlds, people in zip(kernels, *society[1:3], strict=True):
        believed, actual = (
            world._replace(facts=with_paths(world.facts, own))
            for world, own in zip(people.lanes[:2], (expected, paths), strict=True)
        )
        people = people._replace(lanes=people.lanes._replace(believed=believed, actual=actual))
        found.append(_sums(kernel.declaration.model, kernel, shape, worlds[0], worlds[1], people))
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


def _fixed(society: Society) -> Society:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, society)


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
        before = settle(model, params, Scenario("baseline"), by)[2]
        society = society._replace(earlier=[before], since=np.array([0, NEVER]))
        if not spills:
            return kernels, society, before
    elif dates := _surprises(model, scenario):
        first = periods_of(model._first)[0]
        earlier = [settle(model, params, known_before(scenario, first + t), by)[2] for t in dates]
        society = society._replace(earlier=earlier, since=np.array([0, *dates]))
    found = _search(model, kernels, fixed := _fixed(society), model._guess(0))
    if not is_traced(found) and (doubt := doubt_about(model, kernels, fixed, found)):
        warnings.warn(f'Under "{scenario.name}", {doubt}', ConvergenceWarning, stacklevel=2)
    moves = is_traced(society)
    return kernels, society, _moving(model, kernels, society, found) if moves else found
