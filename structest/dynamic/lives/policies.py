"""The methods of the dynamic model that follow units under a scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset, Units
from structest.core.errors import check_choice, check_limit
from structest.core.groups import group_names
from structest.core.model import Axes, ScenarioLike
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.dynamic.declaration import WELFARE, declaration_of
from structest.dynamic.fitting.panel import equations_of
from structest.dynamic.graphs import Graphs
from structest.dynamic.indices import with_derived
from structest.dynamic.lives.cohort import Cohort, lower
from structest.dynamic.lives.outcomes import (
    SINCE,
    Population,
    by_pair,
    group_sums,
    in_lanes,
    means_of,
    parse_grouping,
)
from structest.dynamic.lives.simulation import Plan, plan_lives, simulate_lives
from structest.dynamic.lives.totals import VALUE, Totals
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.packing import values_needed
from structest.dynamic.reforms import (
    clock_at_start,
    packed_in_regimes,
    regime_values,
    values_at_baseline,
)
from structest.dynamic.settings import RESPOND, DynamicSettings
from structest.runtime.programs import KeptProgram

_MOST_LIVES = 5_000_000
BEHAVIOUR_HELD = Scenario("behaviour_held", respond=False)


class _Followed(NamedTuple):
    cohort: Cohort
    population: Population
    plan: Plan


class FollowsUnits(DynamicSettings):
    compiled_outcomes: ClassVar[bool] = True

    def _own(self, data: Dataset) -> Dataset:
        raise NotImplementedError

    @property
    def _traced(self) -> DynamicSettings:
        """The model by which compiled code is found."""
        return declaration_of(self).model

    def _values(self, params: Params, data: Dataset) -> dict[str, Any]:
        return values_at_baseline(self, equations_of(data), params)

    def _outcomes_on_request(self) -> tuple[str, ...]:
        return (WELFARE,)

    def _outcome_bounds(self, outcome: str, axes: Axes) -> tuple[float, float]:
        if outcome not in self.choice_names:
            return super()._outcome_bounds(outcome, axes)
        return 0.0, 1.0 if {self.period, SINCE} & set(axes) else len(
            self.periods or range(self.follow_up)
        )

    def _outcome_names(
        self, by_period: bool, chosen: Sequence[str] | None = None
    ) -> tuple[str, ...]:
        declaration = declaration_of(self)
        with declaration.explaining():
            names = [*declaration.flow_names, *method_of(declaration).own_outcomes]
        names += [VALUE] * (not by_period)
        for name in chosen or ():
            check_choice("outcome", name, names + [WELFARE] * (not by_period))
        return tuple(sorted(set(chosen or names)))

    def _lowered(self, data: Dataset, scenario: Scenario) -> tuple[Graphs, Cohort]:
        with jax.core.eval_context(), declaration_of(self).explaining():
            return lower(self, equations_of(data), data.units, scenario)

    def _worlds(self, params: Params, data: Dataset, scenario: Scenario) -> tuple[Params, ...]:
        """The parameters that she believes, the actual ones, and those before the scenario."""
        known = values_needed(self, equations_of(data), params)
        others = params.keys() - known.keys()  # which a scenario may read or set

        def own(applied: bool) -> Params:
            found = regime_values(self, {**params, **known}, scenario, applied)
            found = {name: x for name, x in found.items() if name not in others}
            return packed_in_regimes(equations_of(data), found)

        before, actual = own(False), own(True)
        return actual if scenario.levers.get(RESPOND, True) else before, actual, before

    def grouping(self, by: str | None, scenario: ScenarioLike) -> str | None:
        """Time since the reform counts from the start of the scenario's first dated change."""
        for reform in self.scenario(scenario).dated[:1] if SINCE in group_names(by) else ():
            since = f"{SINCE}@{reform.calendar or self.period}@{reform.during[0]}"
            return "+".join(since if name == SINCE else name for name in group_names(by))
        return by

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name. Adding "behaviour_held" keeps her choices as they were.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        return BEHAVIOUR_HELD if scenario == BEHAVIOUR_HELD.name else super().scenario(scenario)

    def _behaviour_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        responds = scenario.changes_anything and scenario.levers.get(RESPOND, True)
        return scenario + BEHAVIOUR_HELD if responds else None

    def totals(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike = "baseline",
        by: str | Sequence[str] | None = None,
        outcomes: Sequence[str] | None = None,
    ) -> tuple[dict[str, Array], Array]:
        """Outcomes summed over the units, with their weights. They are exact, with no simulation.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by: "type", "period" and columns that are constant for a unit.
            outcomes: The outcomes to compute. The default is all.

        Returns:
            Each outcome's sums by name, and the weight of the units in each group.
        """
        data, chosen = self._own(data), self.scenario(scenario)
        by = by if by is None or isinstance(by, str) else "+".join(by)
        units, grouping = data.units, parse_grouping(self, data.units, self.grouping(by, chosen))
        # "welfare@year@1990", which is asked for alone, is valued in that year and not at entry.
        dated = outcomes[0] if outcomes and outcomes[0].startswith(f"{WELFARE}@") else None
        names = self._outcome_names(grouping.by_period, [WELFARE] if dated else outcomes)
        weights = np.ones(len(units)) if units.weights is None else units.weights
        graphs, cohort = self._lowered(data, chosen)
        given = (
            graphs,
            equations_of(data),
            cohort,
            names,
            weights,
            grouping.cell,
            grouping.by_period,
            self._waits(dated, units, graphs, cohort) if dated else None,
        )
        kernel, population = in_lanes(*given)
        with declaration_of(self).explaining():
            worlds = self._worlds(params, data, chosen)
            sums, mass = group_sums(kernel, grouping.shape, worlds, population)
            return grouping.by_calendar({dated: sums[WELFARE]} if dated else sums, mass)

    def _waits(self, outcome: str, units: Units, graphs: Graphs, cohort: Cohort) -> np.ndarray:
        """The periods from each unit's entry to the date in an outcome's name."""
        _, calendar, date = outcome.split("@")
        first = with_derived(self, units.frame.iloc[units.first_rows])
        entry = (
            np.reshape(cohort.entry.key, (len(units), -1))[:, 0] // graphs.actual.problem.grid.size
        )
        return 1.0 * (int(date) - clock_at_start(self, calendar or None, first) - entry)

    def outcomes(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike = "baseline",
        by: str | None = None,
        outcomes: Sequence[str] | None = None,
    ) -> dict[str, Array]:
        """Means over units, each followed from its entry: the count of each choice, the sums of
        `outcome`, and "value", which is her own at the start.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by: "type", "period", a calendar, "since_reform" and columns that are
                constant for a unit, joined by "+". By time, each outcome is that time's part of its
                sum.
            outcomes: The outcomes to compute. The default is all but "welfare", which is her
                expected discounted utility under what really happens.

        Returns:
            Each outcome by name, with an axis for each grouping.
        """
        return means_of(*self.totals(params, data, scenario, by, outcomes))

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        grouping = parse_grouping(self, data.units, by)
        names = *self._outcome_names(grouping.by_period), *[WELFARE] * (not grouping.by_period)
        return dict.fromkeys(names, grouping.axes) if by else {}

    def cohort(self, data: Dataset, outcomes: Sequence[str] | None = None) -> Dataset:
        """The units at their entry, as arrays that `outcomes_by_unit` and `histories` take under
        jit.

        Args:
            data: What `model.read` returns.
            outcomes: The outcomes that will be asked for. The default is all.

        Returns:
            The cohort, at the baseline.
        """
        data = self._own(data)
        graphs, cohort = self._lowered(data, Scenario("baseline"))
        given = self._outcome_names(False, outcomes), np.ones(len(data)), None
        kernel, population = in_lanes(graphs, equations_of(data), cohort, *given)
        arrays = _Followed(
            cohort, population, plan_lives(graphs, cohort.profile, 1, self._type_count)
        )
        return replace(
            data, arrays=jax.device_put(arrays), labels={**data.labels, "totals": kernel}
        )

    def outcomes_by_unit(
        self, params: Params, cohort: Dataset
    ) -> dict[str, Float[Array, "units types"]]:
        """Each unit's expected outcomes as each type.

        Args:
            params: A value for each parameter, by name.
            cohort: What `model.cohort` returns.

        Returns:
            Each outcome by name, as an array of units by types.
        """
        return _by_unit(self, cohort.labels["totals"], self._values(params, cohort), cohort.arrays)

    def histories(
        self,
        params: Params,
        data: Dataset,
        scenario: ScenarioLike = "baseline",
        *,
        draws: int = 1,
        seed: int | Array = 0,
        periods: int | None = None,
        types: np.ndarray | None = None,
    ) -> dict[str, Any]:
        """Simulate lives from each unit's entry. One seed gives the same luck in every scenario.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns or, for one life at the baseline under jit, a `cohort`.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            draws: How many lives to simulate for each unit.
            seed: The seed of the random draws, or a JAX key.
            periods: How many periods to follow each life for. The default is all.
            types: The type of each life. By default they are drawn from the prior.

        Returns:
            Arrays by name: the "type" and any trait of each life, and [lives, periods] for the
                period, each state and the choice. A choice is its position, or -1 once a life ends.
        """
        key = jax.random.key(seed) if isinstance(seed, int | np.integer) else seed
        length = periods or len(self.periods or range(self.follow_up))
        chosen = self.scenario(scenario)
        if isinstance(data.arrays, _Followed):
            graphs, (cohort, _, plan) = data.labels["totals"].graphs, data.arrays
        else:
            check_limit("draws times units", draws * len(data := self._own(data)), _MOST_LIVES)
            (graphs, cohort), plan = self._lowered(data, chosen), None
        worlds: Any = self._worlds(params, data, chosen)[:2]
        with declaration_of(self).explaining():
            return simulate_lives(
                graphs, equations_of(data), cohort, worlds, key, length, draws, types, plan
            )


@partial(KeptProgram, statics=2)
def _by_unit(
    model: DynamicSettings, kernel: Totals, params: Params, followed: _Followed
) -> dict[str, Array]:
    found = by_pair(kernel, params, params, followed.population)[0]
    return dict(
        zip(
            kernel.names,
            found[:, followed.population.pair[: len(followed.cohort.profile)]],
            strict=True,
        )
    )
