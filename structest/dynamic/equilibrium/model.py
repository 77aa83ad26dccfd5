"""The equilibrium as estimators and users see it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.errors import EstimationError, SpecificationError
from structest.core.limits import check_sample_size
from structest.core.model import Axes, Caution, ScenarioLike
from structest.core.parameters import Parameters, Params
from structest.core.scenario import Scenario
from structest.data.table import Table
from structest.dynamic.equilibrium.scenarios import SPILLOVER
from structest.dynamic.equilibrium.search import (
    called,
    compiled_sums,
    doubt_at_baseline,
    grouping_of,
    settle,
    totals_of,
    with_paths,
)
from structest.dynamic.equilibrium.settings import (
    WEIGHT,
    EquilibriumSettings,
    periods_of,
)
from structest.dynamic.lives.outcomes import means_of
from structest.dynamic.lives.policies import BEHAVIOUR_HELD
from structest.dynamic.lives.simulation import simulate_panel
from structest.dynamic.model import DynamicChoice
from structest.estimators.published.figures import FigureFunction
from structest.estimators.user_model import function_name

PATHS_HELD = Scenario("paths_held", spillover=False)
_BASELINE = Scenario("baseline")


class Equilibrium(EquilibriumSettings):
    """Dynamic models with covariates, the paths, that follow from what their people do.

    Each model says in its `expectations` whether its people foresee a path or take today's value
    to last. A path that is not named there is one number, as in a steady state. The data are a
    panel of the first model's people, without the paths, or a table of published `figures`.

    Args:
        models: A `st.DynamicChoice`, or several by name. Parameters with one name are one
            parameter, which is declared as the first model declares it.
        feedback: A function of (params, totals) that returns each path by name. `totals` has each
            choice and outcome by period, summed over the population with its weights. With several
            models it has those under each model's name. A parameter that a dated scenario
            changes has a value for each period.
        guesses: For each path, two or more starting values, each a number or a whole path. The
            equilibrium is the one that the first lead to. The others test for a second one.
        population: A table with a row for each kind of person: her "weight", her covariates, and
            the period and states in which she enters. With several models, one for each by name.
            By default the weights are equal and sum to 1, and the rest are at their first values.
        figures: A function of (params, totals) that returns numbers by name. They are outcomes of
            scenarios, and what `st.minimum_distance` matches.
        start: Any further parameters of `feedback` and `figures`, as for a model.
    """

    name: ClassVar[str] = "equilibrium"
    smooth_draws: ClassVar[bool] = False
    compiled_outcomes: ClassVar[bool] = True
    _has_own_population: ClassVar[bool] = True

    def __init__(self, models: Any, **settings: Any) -> None:
        super().__init__(models=models, **settings)
        self._with_people()

    def _solver(self) -> str:
        return ", ".join(dict.fromkeys(member._solver() for member in self._members.values()))

    def _each(self) -> list[tuple[str, DynamicChoice, Dataset]]:
        """Each model, with what comes before the names of its outcomes, and its population."""
        members = zip(self._members, self._with_people(), strict=True)
        return [(name and f"{name}_", *each) for name, each in members]

    def parameters(self, data: Dataset | None = None) -> Parameters:
        found = {parameter.name: parameter for parameter in self.start}
        for _, member, people in self._each():
            found |= {n: p for n, p in member.parameters(people).items() if n not in found}
        return Parameters(found.values())

    def starting_values(self) -> dict[str, float]:
        return {name: parameter.start for name, parameter in self.parameters().items()}

    def specification(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "models": {name: member.specification() for name, member in self._members.items()},
            "feedback": function_name(self.feedback),
            "start": self.starting_values(),
        } | self.model_dump(mode="json", include={"guesses"})

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name. Adding "behaviour_held" keeps choices as they were, and
        adding "paths_held" keeps the paths.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        held = (each for each in (BEHAVIOUR_HELD, PATHS_HELD) if each.name == scenario)
        return next(held, None) or super().scenario(scenario)

    def _behaviour_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        return self._first._behaviour_held(scenario, data)

    def _spillover_held(self, scenario: Scenario, data: Dataset) -> Scenario | None:
        spills = scenario.changes_anything and scenario.levers.get(SPILLOVER, True)
        return scenario + PATHS_HELD if spills else None

    def _cautions(self, params: Params, fixed: Collection[str], data: Dataset) -> list[Caution]:
        found = [Caution("Effects take the form of the payoffs as given. It is not checked.")]
        if doubt := doubt_at_baseline(self, params):
            found.append(Caution(f"At the estimate, {doubt}", "more than one equilibrium"))
        return found

    def _figures(self, params: Params, totals: Any) -> dict[str, Array]:
        found = called(self, "figures", params, totals) if self.figures else {}
        for name in (name for name, value in found.items() if value.ndim):
            raise SpecificationError(f'`figures` gives "{name}" several values. It needs one.')
        return found

    def _required(self, params: Params, scenario: ScenarioLike) -> Any:
        found = settle(self, params, chosen := self.scenario(scenario))
        if not all(np.isfinite(path).all() for path in found[2].values()):
            raise EstimationError(f'Under "{chosen.name}", no equilibrium is reached.')
        return found

    def solve(self, params: Params, scenario: ScenarioLike = "baseline") -> pd.DataFrame:
        """The equilibrium. If none is reached, this raises an EstimationError.

        Args:
            params: A value for each parameter, by name.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            A table by period, with the paths and the population's totals.
        """
        kernels, society, paths = self._required(params, scenario)
        tables = []
        for (prefix, member, _), (sums, _) in zip(
            self._each(), compiled_sums(self, kernels, society, paths), strict=True
        ):
            own = {n: paths[n] for n in self._paths_of(member)}
            own |= {prefix + n: x for n, x in sums.items() if prefix + n not in own}
            periods = pd.Index(periods_of(member), name=member.period)
            tables.append(pd.DataFrame(jax.device_get(own), periods))
        table = pd.concat(tables, axis=1)
        return table.loc[:, ~table.columns.duplicated()]

    def outcomes(
        self,
        params: Params,
        data: Dataset | None = None,
        scenario: ScenarioLike = "baseline",
        by: str | None = None,
    ) -> dict[str, Array]:
        """Each model's choices and outcomes, as means over its population of their sums over time.

        They are NaN if no equilibrium is reached.

        Args:
            params: A value for each parameter, by name.
            data: Not used, since the people are those of `population`.
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.
            by: What to group by: "type", "period" and columns of the population, joined by "+".

        Returns:
            Each outcome by name, after that of its model if there are several. Without `by`, the
                `figures` too.
        """
        kernels, society, paths = settle(self, params, self.scenario(scenario), by)
        sums, found = compiled_sums(self, kernels, society, paths), dict[str, Array]()
        for (prefix, member, people), own in zip(self._each(), sums, strict=True):
            summed = grouping_of(member, people, by)[1]
            found |= {prefix + n: x.sum(-1) if summed else x for n, x in means_of(*own).items()}
        figures = {} if by else self._figures(society.params, totals_of(self, kernels, sums))
        for name in found.keys() & figures.keys():
            raise SpecificationError(f'"{name}" names a figure and an outcome. Rename one.')
        # An outcome that reads no path would otherwise survive a failure.
        failed = jnp.where(jnp.isnan(next(iter(paths.values()))).any(), jnp.nan, 1.0)
        return {name: x * failed for name, x in (figures | found).items()}

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        found: dict[str, Axes] = {}
        for prefix, member, people in self._each():
            found |= {prefix + n: x for n, x in member.outcome_axes(people, by).items()}
        return found

    def prepare(self, table: Table) -> Dataset:
        member = self._first
        if table.has("name") and table.has("value") and not table.has(member.unit):
            return FigureFunction(function=dict).prepare(table)
        stand_ins = self._stand_ins(member, filter(table.has, self.guesses))
        table.frame = table.frame.assign(**stand_ins)
        if current := [name for name in member._current if name in stand_ins]:
            table.require(member.period)  # a value that changes in each row is news in each
            table.frame[current] += 1e-12 * np.c_[table.number(member.period)]
        data = member.prepare(table)
        units, first = data.units, periods_of(member)[0]
        if current:
            place = np.arange(len(units.frame)) - units.first_rows[units.of_row]
            late = (units.frame[member.period] != first + place) | (
                place >= len(periods_of(member))
            )
            cause = f'with "constant" expectations of a path, rows must run from {member.period} '
            units.refuse(np.unique(units.of_row[late]), f"{cause}{first} within it, with no gap.")
        table.frame = table.frame.drop(columns=list(stand_ins))
        frame = units.frame.drop(columns=list(stand_ins))
        return replace(data, description=replace(units, frame=frame))

    def _observed_figures(self, data: Dataset) -> pd.DataFrame:
        if "figures" not in data.labels:
            return pd.DataFrame()
        return FigureFunction(function=dict)._observed_figures(data)

    def _predicted_figures(self, params: Params, data: Dataset) -> Float[Array, "rows"]:
        return FigureFunction(function=self.outcomes)._predicted_figures(params, data)

    def _panel(self, data: Dataset, paths: Mapping[str, Any]) -> Dataset:
        if "figures" in data.labels:
            raise SpecificationError("These data are published figures. Use st.minimum_distance.")
        facts = with_paths(data.arrays.facts, paths)
        return replace(data, arrays=data.arrays._replace(facts=facts))

    def _settled(self, params: Params, data: Dataset) -> Dataset:
        return self._panel(data, settle(self, params, _BASELINE)[2])

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """Each unit's log-likelihood in the equilibrium of these parameters, or NaN without one.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        return self._first.loglik(params, self._settled(params, data))

    def _moments_kept(self, data: Dataset) -> list[int]:
        """The usual moments include each choice times each path, which the data do not show."""
        names = self._first.moment_names(data)
        unseen = () if self._first.statistics else tuple(f"_x_{path}" for path in self.guesses)
        return [k for k, name in enumerate(names) if not name.endswith(unseen)]

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """The first model's, but for those of the paths.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return [self._first.moment_names(data)[k] for k in self._moments_kept(data)]

    def _idle_moments(self, data: Dataset) -> Sequence[str]:
        units = replace(data.units, frame=data.frame.assign(**dict.fromkeys(self.guesses)))
        return self._first._idle_moments(replace(data, description=units))

    def observed_moments(self, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's moments, as the first model has them.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        unseen = self._panel(data, {name: np.nan * x for name, x in self._guess(0).items()})
        found = self._first.observed_moments(unseen)[:, self._moments_kept(data)]
        if np.isnan(found).any():
            raise SpecificationError("`statistics` reads a path, which the data do not show.")
        return found

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "units moments"]:
        """The same for what the first model predicts in equilibrium, in each observed state.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array of units by moments.
        """
        found = self._first.predicted_moments(params, self._settled(params, data), key)
        return found[:, self._moments_kept(data)]

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        if "figures" in data.labels:
            return {}
        return self._first.diagnostics(params, self._settled(params, data))

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated panel of the first model's people, drawn from its population.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes. Each path is named "true_" and so on.
        """
        check_sample_size(size)
        member, frame = self._first, self._with_people()[0][1].frame
        paths = self._required(params, _BASELINE)[2]
        paths = {name: np.asarray(paths[name]) for name in self._paths_of(member)}
        read = [name for each in member._formulas.values() for name in each.variables]
        used = {member.period, *member.states, *member.covariates, *member._off_graph}
        used = (used | member._columns_of(read)) & {*frame}
        drawn = frame.sample(size, replace=True, weights=WEIGHT, random_state=seed)
        first = {name: drawn[name].to_numpy() for name in drawn if name in used}
        first |= {name: x[None] if x.ndim else x for name, x in paths.items()}
        panel = simulate_panel(member, params, size, seed, first)
        return panel.rename(columns={name: f"true_{name}" for name in paths})
