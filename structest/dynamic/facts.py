"""What is true of each unit apart from her states, and what she knows of it at any time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.dynamic.indices import (
    Equation,
    Regressors,
    build_equation,
    joint_classes,
    own_parameters,
    with_derived,
)
from structest.dynamic.parts import Events
from structest.dynamic.reforms import (
    Reforms,
    dated_names,
    in_regime,
    regimes_of,
    timetable,
    with_own_reforms,
)
from structest.dynamic.settings import PRIOR, DynamicSettings
from structest.runtime.devices import padded_size
from structest.runtime.lanes import Local


class Revised(NamedTuple):
    """A covariate's `values` in the order in which she comes to expect them, each `since` then."""

    values: Any
    since: Any

    def known(self, as_of: Any) -> Any:
        return self.values[(self.since <= as_of).sum() - 1]


class Facts(NamedTuple):
    """Arrays with units first. A covariate that changes has a value for each period.

    With an infinite horizon, a unit's periods are counted by her rows.
    """

    covariates: dict[str, Any]
    events: dict[str, Events]
    regressors: dict[str, Regressors]
    reforms: Reforms | None = None

    def of(self, who: Any) -> "Facts":
        """These units. The tables of courses stay whole."""
        return (_traced_once if isinstance(who, jax.core.Tracer) else Facts._of)(self, who)

    def _of(self, who: Any) -> "Facts":
        covariates, events = jax.tree.map(lambda values: values[who], self[:2])
        regressors = {
            name: x._replace(steady=x.steady[who], course=x.course[who])
            for name, x in self.regressors.items()
        }
        return Facts(covariates, events, regressors, self.reforms and self.reforms.of(who))

    def compact(self, room: int) -> "Facts":
        """With tables of `room` courses, which must be no fewer than the units."""

        def own(regressors: Any) -> Regressors:
            used, course = np.unique(regressors.course, return_inverse=True)
            varying = regressors.varying[np.resize(used, room)]
            return regressors._replace(varying=varying, course=course.astype(np.int32))

        reforms = self.reforms and replace(
            self.reforms, regimes=tuple(facts.compact(room) for facts in self.reforms.regimes)
        )
        return Facts(*self[:2], {name: own(x) for name, x in self.regressors.items()}, reforms)


_traced_once = jax.jit(Facts._of)


def positions_in_time(model: DynamicSettings, units: Units) -> np.ndarray:
    """Each row's period, counted from 0."""
    if model.periods:
        return units.frame[model.period].to_numpy(int) - model.periods[0]
    return np.arange(len(units.frame)) - units.first_rows[units.of_row]


def facts_of(
    model: DynamicSettings, units: Units, whole: Scenario | None = None
) -> tuple[tuple[Equation, ...], Facts]:
    frame, owner, time = units.frame, units.of_row, positions_in_time(model, units)
    first, paths = frame.iloc[units.first_rows].reset_index(drop=True), {}
    if model.expectations:
        # Before her rows, between them and after them, a covariate stays at its last known value.
        latest = np.tile(units.first_rows[:, None], len(model.periods or range(time.max() + 1)))
        latest[owner, time] = np.arange(len(frame))
        latest = np.maximum.accumulate(latest, axis=1)
        paths = {name: frame[name].to_numpy(float)[latest] for name in model.expectations}
    columns = {name: frame[name].to_numpy(float) for name in model._event_columns}
    events = {name: listed(len(units), owner, time, values) for name, values in columns.items()}
    for name in (each.calendar for each in (whole or with_own_reforms(model)).dated):
        require_clock(model, units, name or model.period)
    return facts_from(model, first, paths, events, whole)


def is_clock(model: DynamicSettings, units: Units, name: str) -> bool:
    """Whether a variable rises by one each period."""
    if name in model.derived and model.periods:  # tried a period on, as a unit may have one row
        first = units.frame.iloc[units.first_rows]
        now, later = (first.assign(**{model.period: first[model.period] + k}) for k in (0, 1))
        both = [with_derived(model, rows).get(name) for rows in (now, later)]
        return both[0] is not None and bool((both[1] - both[0] == 1).all())
    if name not in units.frame or model.period not in units.frame:
        return False
    ahead = pd.to_numeric(units.frame[name].astype(object), errors="coerce")
    ahead = (ahead - units.frame[model.period]).to_numpy(float)
    return bool(np.all(ahead == ahead[units.first_rows][units.of_row]))


def require_clock(model: DynamicSettings, units: Units, name: str) -> None:
    if not is_clock(model, units, name):
        needs = model._columns_of([name]) - set(units.frame)
        cause = f"needs the column {', '.join(needs)}" if needs else "must rise by one each period"
        raise SpecificationError(f"The calendar {name} {cause}.")


def facts_from(
    model: DynamicSettings,
    first: pd.DataFrame,
    paths: Mapping[str, np.ndarray],
    events: dict[str, Events],
    whole: Scenario | None = None,
) -> tuple[tuple[Equation, ...], Facts]:
    """With the dated changes of `whole`, which are by default the model's own reforms."""
    built = {name: build_equation(model, name, first, paths) for name in model._formulas}
    covariates = {n: paths[n] if n in paths else first[n].to_numpy(float) for n in model.covariates}
    facts = Facts(covariates, events, {name: each[1] for name, each in built.items()})
    equations, whole = tuple(each[0] for each in built.values()), whole or with_own_reforms(model)
    if not whole.dated:
        return equations, facts
    regimes = []
    for _, regime in regimes_of(whole, len(whole.dated)):
        found, own = equations, facts
        if regime.covariates:
            found, own = facts_from(model, *_changed(model, regime, first, paths), {}, regime)
        require_same_levels(regime, found, equations)
        regimes.append(own._replace(events={}))
    times = timetable(model, whole.dated, with_derived(model, first))
    reforms = Reforms(*times, tuple(regimes), dated_names(model, whole.dated))
    return equations, facts._replace(reforms=reforms)


def _changed(
    model: DynamicSettings, regime: Scenario, first: pd.DataFrame, paths: Mapping[str, np.ndarray]
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    changed = regime.change_covariates(first)
    by_period = [
        regime.change_covariates(first.assign(**{n: x[:, t] for n, x in paths.items()}))
        for t in range(len(model.periods or ()) * bool(paths))
    ]
    for name in dict(regime.covariates).keys() - paths.keys():
        if not all(rows[name].equals(changed[name]) for rows in by_period):
            raise changes_over_time(regime, name)
    return changed, {n: np.column_stack([rows[n] for rows in by_period]) * 1.0 for n in paths}


def changes_over_time(scenario: Scenario, name: str) -> SpecificationError:
    return SpecificationError(
        f'"{scenario.name}" makes {name} change over time. Give it `during`, or say in '
        "`expectations` what she expects of it."
    )


def require_same_levels(
    scenario: Scenario, found: Sequence[Equation], equations: Sequence[Equation]
) -> None:
    if any(a != b and a.name != PRIOR for a, b in zip(found, equations, strict=True)):
        raise SpecificationError(
            f'"{scenario.name}" changes a set of levels. Declare them in `categories`.'
        )


def local_parameters(
    model: DynamicSettings,
    equations: Sequence[Equation],
    facts: Facts,
    params: Params,
    reads: Collection[str],
    units: int,
) -> Local:
    """`own_parameters`, and those of each regime that are dated."""
    local = own_parameters(model, equations, facts.regressors, params, reads, units)
    for number, regime in enumerate(facts.reforms.regimes if facts.reforms else (), 1):
        dated, suffix = facts.reforms.dated.intersection(reads), in_regime("", number)  # type: ignore[union-attr]
        changed = {n.removesuffix(suffix): x for n, x in params.items() if n.endswith(suffix)}
        own = own_parameters(
            model, equations, regime.regressors, {**params, **changed}, dated, units
        )
        shape = units, model._type_count
        own |= {n: jnp.broadcast_to(changed[n], shape) for n in dated.intersection(model.levers)}
        local |= {in_regime(name, number): x for name, x in own.items() if name}
    return local


def listed(count: int, owner: np.ndarray, time: np.ndarray, values: np.ndarray) -> Events:
    """The values that are not NaN, side by side for each of `count` owners, whose rows are in
    order."""
    owner, time, values = (x[~np.isnan(values)] for x in (owner, time, values))
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    shape = count, padded_size(int(rank.max(initial=0)) + 1, smallest=1)
    found: Any = np.full(shape, -1, np.int32), np.zeros(shape)
    found[0][owner, rank], found[1][owner, rank] = time, values
    return Events(*found)


def outlook(
    model: DynamicSettings,
    equations: Sequence[Equation],
    local: Local,
    own: Facts,
    as_of: Any,
    levers: Mapping[str, Any] | None = None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `params` and the `unit` of one lane, as she knows them in a period or, with None, in
    fact.

    A parameter that `local` lacks is one that the function at hand does not read.
    """
    params, unit = _in_one_regime(model, equations, local, own, as_of, levers or model.levers)
    if own.reforms is None:
        return params, unit
    regime = own.reforms.regime(as_of)
    for number, facts in enumerate(own.reforms.regimes, 1):
        suffix = in_regime("", number)
        changed = {n.removesuffix(suffix): x for n, x in local.items() if n.endswith(suffix)}
        pulled = {name: changed.get(name, usual) for name, usual in model.levers.items()}
        other = _in_one_regime(
            model, equations, changed, facts._replace(events=own.events), as_of, pulled
        )
        for values, new in zip((params, unit), other, strict=True):
            for name in own.reforms.dated.intersection(values):
                values[name] = jnp.where(regime == number, new[name], values[name])
    return params, unit


def _in_one_regime(
    model: DynamicSettings,
    equations: Sequence[Equation],
    local: Local,
    own: Facts,
    as_of: Any,
    levers: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    zero = jnp.zeros(())
    params = {name: local.get(name, zero) for name in model._plain_names}
    params |= {name: jnp.asarray(value) for name, value in levers.items()}
    for equation in (each for each in equations if each.name != PRIOR):
        (_, courses, course), index = own.regressors[equation.name], local.get(equation.name, zero)
        columns = jnp.asarray(courses)[course] if equation.varying else ()
        for column, values, current in zip(
            equation.varying, columns, equation.current, strict=True
        ):
            values = values[as_of] if current and as_of is not None else values
            index = index + values * local.get(equation.stem(column), zero)
        params[equation.name] = index
    unit = {n: x.known(as_of) if isinstance(x, Revised) else x for n, x in own.covariates.items()}
    unit |= {model.period: np.array(model.periods)} if model.periods else {}
    if as_of is None:
        return params, unit | own.events
    unit |= {name: jnp.asarray(unit[name])[as_of] for name in model._current}
    for name in model.news:
        at, value = own.events[name]
        unit[name] = Events(jnp.where(at <= as_of, at, -1), jnp.where(at <= as_of, value, 0.0))
    return params, unit


def learning_times(model: DynamicSettings, facts: Facts, units: int) -> np.ndarray:
    """[units, periods]: whether she learns something in a period. In the first, she learns it
    all."""
    paths = [facts.covariates[name] for name in model._current]
    learns = np.zeros((units, len(model.periods or (paths[0].T if paths else [0]))), bool)
    for path in paths:
        learns[:, 1:] |= path[:, 1:] != path[:, :-1]
    for at, _ in (facts.events[name] for name in model.news):
        learns[np.nonzero(at >= 0)[0], at[at >= 0]] = True
    if facts.reforms:
        learns[np.arange(units)[:, None], facts.reforms.known] = True
    learns[:, 0] = True
    return learns


def outlook_classes(
    model: DynamicSettings,
    equations: Sequence[Equation],
    facts: Facts,
    reads: Collection[str],
    who: np.ndarray,
    as_of: np.ndarray | None = None,
) -> np.ndarray:
    """Numbers that are equal where these units' `outlook`s agree in all that is read."""
    whole, present = [], []  # by unit, and for each of `who`
    for name, values in ((n, x) for n, x in facts.covariates.items() if n in reads):
        if name in model._current and as_of is not None:
            present.append(values[who, as_of])
        else:
            whole.append(values)
    for equation in (each for each in equations if each.name in reads):
        steady, courses, course = map(np.asarray, facts.regressors[equation.name])
        current = np.array(equation.current, bool) & (as_of is not None)
        whole += [steady, joint_classes(len(courses), [courses[:, ~current]])[course]]
        present += [courses[course[who], k, as_of] for k in np.flatnonzero(current)]
    for at, value in (facts.events[name] for name in model.news if name in reads):
        known = True if as_of is None else at[who] <= as_of[:, None]
        present += [np.where(known, at[who], -1), np.where(known, value[who], 0.0)]
    if facts.reforms and (dated := facts.reforms.dated.intersection(reads)):
        present.append(facts.reforms.of(who).regime(None if as_of is None else as_of[:, None]))
        present += [
            outlook_classes(model, equations, own._replace(events=facts.events), dated, who, as_of)
            for own in facts.reforms.regimes
        ]
    by_unit = [joint_classes(len(whole[0]), whole)[who]] if whole else []
    return joint_classes(len(who), [*by_unit, *present])
