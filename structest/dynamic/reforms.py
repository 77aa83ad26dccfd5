"""Dated reforms. Each set of them that holds at once is a regime, numbered by its bits.

A parameter, index, lever or covariate that any of them changes is `dated`. It has a value for each
period, which is that of the regime that she then expects.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import reduce
from operator import add
from typing import Any

import jax
import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError, check_choice, check_limit
from structest.core.parameters import Params
from structest.core.scenario import Reform, Scenario
from structest.dynamic.indices import Equation, list_parameters, plain_parameters
from structest.dynamic.packing import as_floats, packed, values_needed
from structest.dynamic.settings import REFORMS, DynamicSettings

_MOST_REFORMS = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reforms:
    """Whether each is `on` [units, reforms, periods], and the period in which it is `known`.

    `regimes` has the `Facts` of each regime but the first, in which none holds.
    """

    on: Any
    known: Any
    regimes: tuple[Any, ...]
    dated: frozenset[str] = field(metadata={"static": True})

    def of(self, who: Any) -> "Reforms":
        regimes = tuple(facts.of(who) for facts in self.regimes)
        return Reforms(self.on[who], self.known[who], regimes, self.dated)

    def regime(self, as_of: Any = None) -> Any:
        """[..., periods]: the one that she expects in each period or, with None, that holds."""
        on = self.on if as_of is None else self.on & (self.known <= as_of)[..., None]
        return (on * 2 ** np.arange(on.shape[-2])[:, None]).sum(axis=-2)


def with_own_reforms(model: DynamicSettings, scenario: Scenario | None = None) -> Scenario:
    """The reforms that happened, and then the scenario."""
    whole = reduce(add, [*model.reforms, scenario or Scenario("")], Scenario(""))
    whole.name = scenario.name if scenario else REFORMS
    return whole


def regimes_of(whole: Scenario, count: int) -> Iterator[tuple[int, Scenario]]:
    check_limit("The number of dated changes", count, _MOST_REFORMS)
    for number in range(1, 2**count):
        yield number, whole.regime([k for k in range(count) if number >> k & 1])


def dated_names(model: DynamicSettings, reforms: Iterable[Reform]) -> frozenset[str]:
    found, plain = set[str](), plain_parameters(model)
    at_entry = model._columns_of(model._entry_variables)
    for change in (reform.change for reform in reforms):
        columns = set(dict(change.covariates))
        for name in columns & {model.period, *model.states, *model._off_graph, *at_entry}:
            raise SpecificationError(f'"{change.name}" has dates, so it cannot set {name}.')
        for name in change.levers:
            check_choice("lever that can be dated", name, model.levers)
        found |= {*change.levers, *columns.intersection(model.covariates)}
        found |= {
            n for n in model.indices if columns & model._columns_of(model._formulas[n].variables)
        }
        for pattern, _ in change.parameters:
            matched = {n for n, own in plain.items() if any(fnmatchcase(x, pattern) for x in own)}
            # An index's coefficients depend on the data, so they are known by their stem.
            stem = pattern.partition("*")[0]
            if stem != pattern or not matched:
                matched |= {
                    n
                    for n in model.indices
                    if f"{stem}_".startswith(f"{n}_") or stem != pattern and n.startswith(stem)
                }
            if not matched:
                raise SpecificationError(
                    f'"{change.name}" dates {pattern}, which is no parameter of her problem.'
                )
            found |= matched
        if not found:
            raise SpecificationError(f'"{change.name}" changes nothing that her problem reads.')
    return frozenset(found)


def in_regime(name: str, number: int) -> str:
    return f"{name}@{number}"


def regime_values(
    model: DynamicSettings, params: Params, scenario: Scenario | None = None, applied: bool = True
) -> dict[str, Any]:
    """The parameters when no reform holds, and those that differ in each other regime.

    A scenario that is not `applied` changes nothing, but gives the same names.
    """
    whole = with_own_reforms(model, scenario)
    patterns = [pattern for each in whole.dated for pattern, _ in each.change.parameters]
    names = [name for name in params if any(fnmatchcase(name, each) for each in patterns)]
    names += [name for each in whole.dated for name in each.change.levers]
    used = whole if applied else with_own_reforms(model)
    found = used.regime().change_parameters(params)
    for number, regime in regimes_of(used, len(whole.dated)):
        own = model.levers | regime.levers | regime.change_parameters(params)
        found |= {in_regime(name, number): own[name] for name in names}
    return as_floats(found)


def packed_in_regimes(equations: Sequence[Equation], values: Params) -> dict[str, Any]:
    return packed(equations, values, [in_regime("", k) for k in range(1, 2**_MOST_REFORMS)])


def values_at_baseline(
    model: DynamicSettings, equations: Sequence[Equation], params: Params
) -> dict[str, Any]:
    """A user's parameters as compiled code takes them."""
    known = values_needed(model, equations, params)
    return packed_in_regimes(equations, regime_values(model, known))


def starting_values(
    model: DynamicSettings, equations: Sequence[Equation], scenario: Scenario | None = None
) -> dict[str, Any]:
    """For checks. A scenario gives its regimes the values that they have without it."""
    start = {p.name: p.start for p in list_parameters(model, equations, {}).values()}
    return packed_in_regimes(equations, regime_values(model, start, scenario, applied=False))


def clock_at_start(model: DynamicSettings, name: str | None, first: pd.DataFrame) -> np.ndarray:
    """What a calendar reads in the model's first period, for units with these first rows."""
    check_choice("calendar", name or model.period, first.columns)
    ahead = pd.to_numeric(first[name or model.period], errors="coerce") - first[model.period]
    if not (ahead % 1 == 0).all():
        raise SpecificationError(f"The calendar {name} must be a whole number in every row.")
    return ahead.to_numpy(int) + (model.periods or [0])[0]


def timetable(
    model: DynamicSettings, reforms: Sequence[Reform], first: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The `on` and the `known` of `Reforms`. One that misses her is known from the start."""
    on, known = [], []
    for change, during, announced, calendar in reforms:
        start = clock_at_start(model, calendar, first)
        on.append(np.isin(start[:, None] + np.arange(len(model.periods or ())), during))
        known.append(np.maximum(announced - start, 0) * on[-1].any(axis=1))
        if calendar is None and not on[-1].any():
            raise SpecificationError(
                f'"{change.name}" holds from {during[0]} to {during[-1]}, which is no '
                f"{model.period} "
                'of the model. For years, add calendar="year".'
            )
    return np.stack(on, axis=1), np.stack(known, axis=1)
