"""Dynamic choice with correlated normal shocks and wages, as estimators and users see it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError
from structest.core.model import ScenarioLike, Stage
from structest.core.parameters import Parameter, Parameters, Params
from structest.core.scenario import Scenario
from structest.data.table import Table
from structest.models.standard.dynamic.model import DynamicChoice
from structest.models.standard.dynamic.probit import likelihood
from structest.models.standard.dynamic.probit.settings import ProbitSettings
from structest.models.standard.dynamic.probit.solution import ProbitBehaviour, wage_parameters
from structest.models.standard.dynamic.simulation import Behaviour
from structest.results.covariance import unit_weights


class DynamicProbit(ProbitSettings, DynamicChoice):
    """A dynamic discrete choice model with correlated normal shocks, which may be inside wages.

    It takes the settings of `DynamicChoice`, with a finite horizon, and those below. A choice gives
    its `utility` plus its shock or, if it is paid, its `utility` plus exp(log wage + shock).

    Args:
        sd: For each choice, its shock's standard deviation: a number or the name of a parameter.
        correlation: The same for the correlation of some pairs of choices. The others have none.
        log_wage: For each paid choice, a function of (params, state) for the mean log wage offered.
        wage_error: For some paid choices, the standard deviation of a normal measurement error in
            the log wage.
        wage: The column of wages. It is empty where the choice is unpaid or the wage is unknown.
        points: The number of Sobol points for E max in each state, a power of two.
        draws: The number of GHK draws for each probability.
        seed: The seed of the points and draws.
        states: As for `DynamicChoice`.
        choices: As for `DynamicChoice`.
        utility: As for `DynamicChoice`, in the units of the wage and without it.
        transition: As for `DynamicChoice`.
        discount: As for `DynamicChoice`.
        periods: As for `DynamicChoice`, but required.
        start: As for `DynamicChoice`.
        terminal: As for `DynamicChoice`.
        available: As for `DynamicChoice`.
        covariates: As for `DynamicChoice`.
        expectations: As for `DynamicChoice`.
        score_transitions: As for `DynamicChoice`.
        unobserved_choices: As for `DynamicChoice`.
        observed: As for `DynamicChoice`.
        density: As for `DynamicChoice`.
        draw: As for `DynamicChoice`.
        statistics: As for `DynamicChoice`.
        outcome: As for `DynamicChoice`.
        initial: As for `DynamicChoice`.
        unit: As for `DynamicChoice`.
        period: As for `DynamicChoice`.
        choice: As for `DynamicChoice`.
        hidden: As for `DynamicChoice`.
        unknown: As for `DynamicChoice`.
        actual: As for `DynamicChoice`.
        prior: As for `DynamicChoice`.
        shocks: Always "normal".
        follow_up: Not used, since the horizon is finite.
    """

    name: ClassVar[str] = "dynamic probit"

    _column_settings: ClassVar[tuple[str, ...]] = (*DynamicChoice._column_settings, "wage", "_paid")
    _behaviour: ClassVar[Behaviour] = ProbitBehaviour()

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        with self._explaining():
            wage_parameters(self)

    def _solver(self) -> str:
        return f"JAX, with {self.points:,} Sobol points and {self.draws:,} GHK draws"

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns.

        Returns:
            A mapping from each name to its `Parameter`.
        """

        def bounded(p: Parameter) -> Parameter:
            if p.name in self.correlation.values():
                return replace(p, lower=max(p.lower, -1.0), upper=min(p.upper, 1.0))
            if p.name in (*self.sd.values(), *self.wage_error.values()):
                return replace(p, lower=max(p.lower, 0.0))
            return p

        return Parameters(map(bounded, super().parameters(data).values()))

    def stages(self, data: Dataset) -> Sequence[Stage]:
        """Regress the wages, then fit all but the shocks' parameters.

        A wage equation that starts far from the data makes many choices all but impossible.

        Args:
            data: What `model.read` returns.

        Returns:
            The stages, which `st.mle` runs before its search.
        """
        data, names = self._own(data), self.starting_values()
        if np.isnan(data.arrays.solver.log_wages).all():
            return ()
        wages, alone = wage_parameters(self), likelihood.wages_alone(data)
        spreads = [*wages, *(self.sd[choice] for choice in self.log_wage)]
        shocks = [*self.sd.values(), *self.correlation.values(), *self.wage_error.values()]
        return [
            Stage("mean wages", alone, [[n] for n in wages]),
            Stage("wages", alone, [[n] for n in names if n in spreads]),
            Stage("given the shocks", data, [[n] for n in names if n not in shocks]),
        ]

    def _check_columns(self, table: Table) -> None:
        if not self.log_wage:
            return
        table.require(self.wage)
        wages, chosen = table.number(self.wage, optional=True), table.frame[self.choice]
        table.complain(
            wages <= 0,
            lambda row: f"{self.wage} is {wages[row]:g}; it must be above 0, or empty if unknown.",
        )
        paid, listed = chosen.isin(list(self.log_wage)), ", ".join(map(str, self.log_wage))
        table.complain(
            (wages > 0) & ~paid,
            f"there is a {self.wage}, but {self.choice} is not among the paid ones: {listed}.",
        )
        table.note(np.isnan(wages) & paid, f"{self.wage} is empty, so the choice alone is scored")

    def _arrange(self, units: Units) -> Dataset:
        return likelihood.arrange_with_wages(self, units)

    def _loglik(self, params: dict[str, Any], data: Dataset) -> Float[Array, "units"]:
        if not any(isinstance(value, jax.core.Tracer) for value in params.values()):
            self._require_valid_shocks(params, "these parameters")
        return likelihood.loglik_and_values(self, params, data)[0]

    def _choice_shares(self, params: Params, data: Dataset) -> Float[Array, "units rows choices"]:
        self._require_seen_states()
        return likelihood.row_shares(self, self.values_in(params), data.bare())

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        chosen = copy(super().scenario(scenario))
        if chosen.covariates and self.log_wage:  # the wages go with the recorded choices
            chosen.covariates += ((self.wage, np.nan),)
        return chosen

    def unit_outcomes(
        self, params: Params, data: Dataset, observed: Dataset
    ) -> dict[str, Float[Array, "units"]]:
        return likelihood.outcomes(self, self.values_in(params), self._own(data).bare())

    def integration_error(self, params: Params, data: Dataset, repeats: int = 8) -> pd.DataFrame:
        """How far the log-likelihood and the mean E max at the start depend on points and draws.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            repeats: How many other seeds to try.

        Returns:
            A table with the rows "loglik" and "value". Its columns are the result with the model's
                `seed`, and the "mean" and "sd" of the results with the other seeds.
        """
        if not isinstance(repeats, int) or repeats < 2:
            raise SpecificationError(f"repeats is {repeats!r}; give a whole number, 2 or more.")
        data, weights = self._own(data), unit_weights(data.units)
        self.loglik(params, data)  # names the cause if there is nothing to compute

        def totals(seed: int) -> Sequence[float]:
            other = likelihood.with_seed(self, data, seed).bare()
            logliks, values = likelihood.loglik_and_values(self, self.values_in(params), other)
            return weights @ np.asarray(logliks), np.average(values, weights=weights)

        own, *others = (totals(self.seed + k) for k in range(1 + repeats))
        columns = {"result": own, "mean": np.mean(others, 0), "sd": np.std(others, 0, ddof=1)}
        return pd.DataFrame(columns, ["loglik", "value"])
