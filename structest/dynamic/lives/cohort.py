"""Units at their entry under a scenario. This is where a scenario becomes arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from structest.core.dataset import Units
from structest.core.errors import DataError, SpecificationError, check_choice
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.data.expressions import evaluate, parse_expression
from structest.dynamic.declaration import WELFARE, Declaration, Inputs, declaration_of
from structest.dynamic.facts import (
    Facts,
    changes_over_time,
    facts_of,
    learning_times,
    listed,
    outlook,
    outlook_classes,
    require_same_levels,
)
from structest.dynamic.graphs import Graphs, LaneInputs, graphs_from
from structest.dynamic.indices import (
    Equation,
    Regressors,
    joint_classes,
    with_derived,
)
from structest.dynamic.parts import Events
from structest.dynamic.reforms import Reforms, starting_values, with_own_reforms
from structest.dynamic.rows import by_unit, candidates, padded
from structest.dynamic.settings import PRIOR, REFORMS, RESPOND, DynamicSettings
from structest.dynamic.worlds import NEVER, each, in_force, lane_inputs, true_inputs
from structest.engine.problem import locate
from structest.runtime.lanes import Local

_FACTS: WeakKeyDictionary[Units, tuple[DynamicSettings, Any]] = WeakKeyDictionary()


class World(NamedTuple):
    """What happens to some units, apart from their states.

    `stages` [units, stages] has the periods in which each learns something. What news reveals
    depends on the trait, so `history` [units, cases] says which row of the `revealed` values
    [units, histories, events] each of its cases leads to.
    """

    facts: Facts
    stages: Any
    history: Any
    revealed: dict[str, Any]
    levers: dict[str, Any]

    @property
    def histories(self) -> int:
        return max((values.shape[1] for values in self.revealed.values()), default=1)

    def of(self, who: Any) -> "World":
        stages, history, revealed = jax.tree.map(lambda x: x[who], self[1:4])
        return World(self.facts.of(who), stages, history, revealed, self.levers)

    def as_lanes(self, who: np.ndarray, room: int) -> "World":
        some = self.of(padded(who, room))
        return some._replace(facts=some.facts.compact(room))

    def own(self, unit: Array, history: Any) -> Facts:
        facts = self.facts.of(unit)
        told = {
            n: facts.events[n]._replace(value=x[unit, history]) for n, x in self.revealed.items()
        }
        return facts._replace(events=facts.events | told)


class Entry(NamedTuple):
    """A first state: its `key` for each value of the hidden variables, and which are `possible`."""

    key: Any
    possible: Any
    continuous: dict[str, Any]


class Cohort(NamedTuple):
    """By unit: the world that she chooses for, the one that she lives in, and her entry.

    Units with one `profile` share both worlds. `prior` holds the regressors of their types.
    """

    believed: World
    actual: World
    entry: Entry
    profile: Any
    prior: dict[str, Regressors]
    held: Any


def lower(
    model: DynamicSettings, equations: tuple[Equation, ...], units: Units, scenario: Scenario
) -> tuple[Graphs, Cohort]:
    """The units of a panel. A change to covariates leaves their types as they were."""
    declaration = declaration_of(model, scenario)
    revealing = (name for name, news in model.news.items() if news.reveal)
    levers = [*model.levers, *revealing, RESPOND, *[REFORMS] * bool(model.reforms)]
    for name in scenario.levers:
        check_choice("lever", name, levers)
    if _FACTS.get(units, [None])[0] != model:
        _FACTS[units] = model, facts_of(model, units)[1]
    observed = facts = _FACTS[units][1]
    before = first = with_derived(model, units.frame.iloc[units.first_rows].reset_index(drop=True))
    if scenario.covariates:
        changed = _changed(model, units, scenario)
        found, facts = facts_of(model, changed, Scenario(""))
        first = with_derived(model, changed.frame.iloc[units.first_rows].reset_index(drop=True))
        require_same_levels(scenario, found, equations)
    if (whole := with_own_reforms(model, scenario)).dated:
        reforms: Any = facts_of(model, units, whole)[1].reforms
        own = np.arange(len(whole.dated)) < len(with_own_reforms(model).dated)
        kept = ~own | scenario.levers.get(REFORMS, True)
        facts = facts._replace(reforms=_only(reforms, kept))
        usual = observed.reforms.regimes if observed.reforms else ()
        regimes = [each._replace(events={}, reforms=None) for each in (observed, *usual)]
        regimes = [regimes[(k + 1) % len(regimes)] for k in range(len(reforms.regimes))]
        observed = observed._replace(reforms=replace(_only(reforms, own), regimes=tuple(regimes)))
    first = _at_entry(model, first, f'Under "{scenario.name}", the entry')
    believed = actual = world_of(model, facts, first, scenario.levers)
    if held := not scenario.levers.get(RESPOND, True):
        believed = world_of(model, observed, _at_entry(model, before, "The entry"), {})
    start, at_entry = starting_values(model, equations, scenario), model.entry is not None
    return gather(declaration, equations, believed, actual, first, observed, start, held, at_entry)


def _only(reforms: Reforms, kept: np.ndarray) -> Reforms:
    return replace(reforms, on=reforms.on & kept[:, None], known=reforms.known * kept)


def _changed(model: DynamicSettings, units: Units, scenario: Scenario) -> Units:
    changed = replace(units, frame=scenario.change_covariates(units.frame))
    steady = model._columns_of(n for name in model.indices for n in model._formulas[name].variables)
    steady = {*steady, *model.covariates} - {model.period, *model.expectations}
    for name in dict(scenario.covariates):
        values, needed = changed.frame[name], name in {*steady, *model.expectations}
        needed &= pd.api.types.is_numeric_dtype(units.frame[name])
        if needed and not np.isfinite(pd.to_numeric(values, errors="coerce")).all():
            raise SpecificationError(
                f'"{scenario.name}" gives {name} a value that is no finite number.'
            )
        try:
            changed.column(name) if name in steady else None
        except DataError:
            raise changes_over_time(scenario, name) from None
    return changed


def _at_entry(model: DynamicSettings, first: pd.DataFrame, what: str) -> pd.DataFrame:
    """With the states in which the units are first followed."""
    if model.entry is not None:
        given = {n: _value_of(text, first) for n, text in model.entry.items()}
        first = first.drop(columns=model._latent, errors="ignore").assign(
            **first_values(model) | given
        )
    require_states(model, first, what)
    return first


def first_values(model: DynamicSettings) -> dict[str, float]:
    """The period and the states in which a unit starts, unless it is told otherwise."""
    states = {name: values[0] for name, values in model.states.items() if name not in model._latent}
    return {model.period: model.periods[0] if model.periods else 0, **states}


def require_states(model: DynamicSettings, first: pd.DataFrame, what: str) -> None:
    for name, allowed in ({model.period: model.periods} | model.states).items():
        if allowed and name in first:
            values = first[name].to_numpy(float)
            exists = np.isfinite(values) if name in model._between else locate(allowed, values)[1]
            for value in values[~exists & ~(np.isnan(values) & (name in model._latent))][:1]:
                raise SpecificationError(f"{what} gives {name} {value:g}, which the model lacks.")


def _value_of(setting: float | str, first: pd.DataFrame) -> np.ndarray:
    given: Any = evaluate(parse_expression(setting), first) if isinstance(setting, str) else setting
    return np.broadcast_to(np.asarray(given, float), len(first))


def world_of(
    model: DynamicSettings, facts: Facts, first: pd.DataFrame, levers: Mapping[str, Any]
) -> World:
    count, cases = len(first), np.array(model.trait.values if model.trait else [0])
    entering = {
        n: first[n].to_numpy(float)
        for n in model.entry or ()
        if n in model.covariates and n not in model.expectations
    }
    events, told = {}, {}
    for name, news in model.news.items():
        events[name] = (
            _scheduled(model, name, levers.get(name, news.at), first)
            if news.reveal
            else facts.events[name]
        )
    facts = Facts(
        facts.covariates | entering,
        events,
        {n: x for n, x in facts.regressors.items() if n != PRIOR},
        facts.reforms,
    )
    revealing = {name: news.reveal for name, news in model.news.items() if news.reveal}
    schedule = joint_classes(count, [np.asarray(events[name].at) for name in revealing])
    distinct = np.unique(schedule, return_index=True)[1]
    for name, reveal in revealing.items():
        at = np.asarray(events[name].at)[distinct, None]
        found = reveal(cases[:, None], at + (model.periods or [0])[0])
        told[name] = np.where(at >= 0, np.asarray(found, float), np.zeros((len(cases), 1)))
    history = np.array(
        [joint_classes(len(cases), [x[k] for x in told.values()]) for k in range(len(distinct))]
    )
    # The first case of each history stands for it.
    shown = (history[:, None] == np.arange(history.max() + 1)[:, None]).argmax(axis=2)
    revealed = {
        n: np.take_along_axis(x, shown[..., None], axis=1)[schedule] for n, x in told.items()
    }
    who, time = np.nonzero(learning_times(model, facts, count))
    values = {
        name: np.asarray(levers.get(name, usual), float) for name, usual in model.levers.items()
    }
    return World(facts, by_unit(who, time, NEVER), history[schedule], revealed, values)


def _scheduled(model: DynamicSettings, name: str, times: Any, first: pd.DataFrame) -> Events:
    """Two at one period are one."""
    periods: Any = model.periods
    comes = np.zeros((len(first), len(periods)), bool)
    for time in [times] if isinstance(times, int | str) else times:
        position, exists = locate(periods, given := _value_of(time, first))
        for value in given[~exists][:1]:
            raise SpecificationError(
                f"{name} comes at {value:g}, outside the model's {model.period}s, {periods[0]} "
                f"to {periods[-1]}."
            )
        comes[np.arange(len(first)), position] = True
    who, time = np.nonzero(comes)
    return listed(len(first), who, time, np.zeros(len(who)))


def gather(
    declaration: Declaration,
    equations: tuple[Equation, ...],
    believed: World,
    actual: World,
    first: pd.DataFrame,
    observed: Facts,
    start: Params,
    held: bool = False,
    at_entry: bool = False,
) -> tuple[Graphs, Cohort]:
    model, everyone = declaration.model, np.arange(len(first))
    time = first[model.period].to_numpy(int) - model.periods[0] if model.periods else 0 * everyone
    continuous = {name: first[name].to_numpy(float) for name in model._off_graph}
    entry = Entry(*candidates(model, first, time), continuous)
    sides = (
        (believed, declaration.needs_of_solver),
        (actual, declaration.needs_of_outcomes([WELFARE])),
    )
    classes = [
        outlook_classes(
            model, equations, w.facts, {*x.reads, *model.news, *declaration.dated}, everyone
        )
        for w, x in sides
    ]
    profile = joint_classes(len(first), [*classes, believed.stages, actual.stages])
    prior = {name: x for name, x in observed.regressors.items() if name == PRIOR}
    cohort = Cohort(believed, actual, entry, profile, prior, np.asarray(held))
    keys, exact = entry.key, at_entry and bool(model.support and model.periods)
    if exact:  # these states in every period, so that all samples share their compiled code
        size = declaration.actual.grid.size
        keys = np.unique(keys % size) + size * np.arange(len(model.periods or ()))[:, None]
    inputs = inputs_of(declaration, equations, cohort, start, start)
    return graphs_from(declaration, keys, inputs, followed=True, exact=exact), cohort


def inputs_of(
    declaration: Declaration,
    equations: tuple[Equation, ...],
    cohort: Cohort,
    believed: Any,
    actual: Any,
) -> LaneInputs:
    """For checks: each profile in each of its stages, at these parameters."""

    def inputs(in_fact: bool) -> Inputs:
        world, who = (
            cohort.actual if in_fact else cohort.believed,
            np.unique(cohort.profile, return_index=True)[1],
        )
        own, stage = np.nonzero(world.stages[who] < NEVER)
        given = (
            actual if in_fact else believed,
            world.facts,
            who[own],
            world.stages[who[own], stage],
        )
        return lane_inputs(declaration, equations, *given)(in_fact)

    return inputs


def solved_over_time(
    declaration: Declaration,
    equations: Sequence[Equation],
    world: World,
    local: Local,
    solve: Callable[[Inputs], Any],
    periods: Any,
) -> Any:
    """`solve` under what each lane believes at the time, given the period of each result's rows.

    The results gain a first axis: the histories or, with an infinite horizon, the stages.
    """
    model, lanes = declaration.model, jnp.arange(len(world.stages))

    def as_of(history: Any, times: Array) -> Any:
        def of_lane(local: Local, lane: Array, time: Array) -> Inputs:
            own = world.own(lane, history)
            return declaration.known_inputs(
                outlook(model, equations, local, own, time, world.levers), time
            )

        return solve(jax.vmap(of_lane, out_axes=-1)(local, lanes, times))

    def in_turn(function: Callable[[Any], Any], rows: Any) -> Any:
        return lax.map(function, rows) if len(rows) > 1 else each(function, rows)

    if not model.periods:
        return in_turn(partial(as_of, 0), jnp.where(world.stages < NEVER, world.stages, 0).T)
    return in_turn(
        lambda h: in_force(partial(as_of, h), world.stages.T, periods), np.arange(world.histories)
    )


def in_fact(
    declaration: Declaration,
    equations: Sequence[Equation],
    world: World,
    local: Local,
    lane: Array,
    step: Any = 0,
    names: Sequence[str] = (),
) -> tuple[Inputs, dict[str, Array]]:
    """One lane's `true_inputs`. Those that depend on her history go with the trait's cases.

    With an infinite horizon they are those of this `step` after her entry.
    """
    model, stages = declaration.model, world.stages[lane]
    stages = stages if model.periods else jnp.where(stages <= step, stages, 0).max(keepdims=True)
    needed = declaration.reads_inputs(declaration.needs_of_outcomes(names)) or not model.periods

    def given(history: Any, stages: Array | None) -> tuple[Inputs, dict[str, Array]]:
        return true_inputs(
            declaration, equations, local, world.own(lane, history), stages, world.levers
        )

    if world.histories == 1 or not needed:
        return given(0, stages if needed else None)
    by_history = jax.vmap(lambda h: given(h, stages)[0]["inputs"])(np.arange(world.histories))
    inputs, cases = given(0, None)
    return inputs, cases | {name: x[world.history[lane]] for name, x in by_history.items()}
