"""What is true of each unit apart from her states, and what she knows of it at any time."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Units
from structest.dynamic.indices import Equation, Regressors, build_equation, joint_classes
from structest.dynamic.parts import Events
from structest.dynamic.settings import PRIOR, DynamicSettings
from structest.runtime.devices import padded_size
from structest.runtime.lanes import Local


class Facts(NamedTuple):
    """Arrays with units first. A covariate that changes has a value for each period.

    With an infinite horizon, a unit's periods are counted by her rows.
    """

    covariates: dict[str, Any]
    events: dict[str, Events]
    regressors: dict[str, Regressors]

    def of(self, who: Any) -> "Facts":
        """These units. The tables of courses stay whole."""
        own = jax.tree.map(lambda values: values[who], (self.covariates, self.events))
        return Facts(
            *own,
            {
                n: x._replace(steady=x.steady[who], course=x.course[who])
                for n, x in self.regressors.items()
            },
        )

    def compact(self, room: int) -> "Facts":
        """With tables of `room` courses, which must be no fewer than the units."""

        def own(regressors: Any) -> Regressors:
            used, course = np.unique(regressors.course, return_inverse=True)
            varying = regressors.varying[np.resize(used, room)]
            return regressors._replace(varying=varying, course=course.astype(np.int32))

        return self._replace(regressors={name: own(x) for name, x in self.regressors.items()})


def positions_in_time(model: DynamicSettings, units: Units) -> np.ndarray:
    """Each row's period, counted from 0."""
    if model.periods:
        return units.frame[model.period].to_numpy(int) - model.periods[0]
    return np.arange(len(units.frame)) - units.first_rows[units.of_row]


def facts_of(model: DynamicSettings, units: Units) -> tuple[tuple[Equation, ...], Facts]:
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
    return facts_from(model, first, paths, events)


def facts_from(
    model: DynamicSettings,
    first: pd.DataFrame,
    paths: Mapping[str, np.ndarray],
    events: dict[str, Events],
) -> tuple[tuple[Equation, ...], Facts]:
    built = {name: build_equation(model, name, first, paths) for name in model._formulas}
    covariates = {n: paths[n] if n in paths else first[n].to_numpy(float) for n in model.covariates}
    facts = Facts(covariates, events, {name: each[1] for name, each in built.items()})
    return tuple(each[0] for each in built.values()), facts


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
    as_of: Array | None,
    levers: Mapping[str, Any] | None = None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `params` and the `unit` of one lane, as she knows them in a period or, with None, in
    fact.

    A parameter that `local` lacks is one that the function at hand does not read.
    """
    zero = jnp.zeros(())
    params = {name: local.get(name, zero) for name in model._plain_names}
    params |= {name: jnp.asarray(value) for name, value in (levers or model.levers).items()}
    for equation in (each for each in equations if each.name != PRIOR):
        (_, courses, course), index = own.regressors[equation.name], local.get(equation.name, zero)
        columns = jnp.asarray(courses)[course] if equation.varying else ()
        for column, values, current in zip(
            equation.varying, columns, equation.current, strict=True
        ):
            values = values[as_of] if current and as_of is not None else values
            index = index + values * local.get(equation.stem(column), zero)
        params[equation.name] = index
    unit = dict(own.covariates) | ({model.period: np.array(model.periods)} if model.periods else {})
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
    by_unit = [joint_classes(len(whole[0]), whole)[who]] if whole else []
    return joint_classes(len(who), [*by_unit, *present])
