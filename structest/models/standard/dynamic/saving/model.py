"""Dynamic discrete choice with consumption and saving, as estimators and users see it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError
from structest.core.groups import group_units
from structest.core.model import Axes
from structest.core.parameters import Parameters, Params
from structest.data.table import Table
from structest.models.standard.dynamic.declaration import problems_of
from structest.models.standard.dynamic.model import DynamicChoice
from structest.models.standard.dynamic.outcomes import outcome_names, unit_moments
from structest.models.standard.dynamic.saving import likelihood
from structest.models.standard.dynamic.saving.settings import OWN_OUTCOMES, SavingSettings
from structest.models.standard.dynamic.saving.solution import (
    SavingBehaviour,
    next_cash,
    solution_table,
)
from structest.models.standard.dynamic.settings import number_of
from structest.models.standard.dynamic.simulation import Behaviour
from structest.runtime.random import draw_index

_CASH_GROUPS = 10


class ConsumptionSaving(SavingSettings, DynamicChoice):
    """A dynamic discrete choice model in which she also divides cash between now and later.

    It takes the settings of `DynamicChoice`, with a finite horizon, and those below. She consumes
    c, above 0 and up to her cash, for (c^(1 - ρ) - 1) / (1 - ρ) on top of the choice's `utility`.

    Args:
        budget: A function of (params, state, choice, saving, shock) for next period's cash. The
            shock is standard normal, and she does not know it when she chooses.
        most_cash: The end of the grid of cash. The data must lie within it.
        risk_aversion: ρ, as a number or the name of a parameter. With 1, utility is log c.
        taste_scale: The same for the scale of the logit shocks. With 0 there are none.
        consumption_error: The same for the standard deviation of a normal measurement error in log
            consumption. Without it, consumption is not read or scored.
        points: The number of points in the grid of cash.
        income_nodes: The number of Gauss-Hermite nodes for the budget's shock.
        cash: The column of cash at the start of each period. `initial` must give it too.
        consumption: The column of consumption, which may be empty.
        states: As for `DynamicChoice`, without cash.
        choices: As for `DynamicChoice`.
        utility: As for `DynamicChoice`, without consumption.
        transition: As for `DynamicChoice`.
        discount: As for `DynamicChoice`.
        periods: As for `DynamicChoice`, but required.
        start: As for `DynamicChoice`.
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
        shocks: Always "logit".
        follow_up: Not used, since the horizon is finite.
        terminal: Not available with saving.
        hidden: Not available with saving.
        unknown: Not available with saving.
        actual: Not available with saving.
        prior: Not available with saving.
    """

    name: ClassVar[str] = "consumption and saving"

    _column_settings: ClassVar[tuple[str, ...]] = (
        *DynamicChoice._column_settings,
        *("cash", "consumption", "consumption_error", "most_cash"),
    )
    _behaviour: ClassVar[Behaviour] = SavingBehaviour()

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name in (name for name in OWN_OUTCOMES if name in outcome_names(self)):
            raise SpecificationError(f'The outcome "{name}" is built in. Choose another name.')
        with self._explaining():
            for choice in self.choices:
                budget = partial(next_cash, self, choice=choice)
                jax.eval_shape(budget, problems_of(self)[0].inputs, 0, saving=1.0, shock=0.0)

    def _solver(self) -> str:
        return f"JAX, on an endogenous grid of {self.points:,} points"

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        return Parameters(
            replace(p, lower=max(p.lower, 0.0)) if p.name in self._positive.values() else p
            for p in super().parameters(data).values()
        )

    def _check_columns(self, table: Table) -> None:
        table.require(self.cash, *[self.consumption] * bool(self.consumption_error))
        cash = table.number(self.cash)
        table.complain(cash <= 0, lambda row: f"{self.cash} is {cash[row]:g}; it must be above 0.")
        table.complain(
            cash > self.most_cash,
            lambda row: (
                f"{self.cash} is {cash[row]:g}, beyond the grid, which ends at "
                f"{self.most_cash:g}. Raise most_cash."
            ),
        )
        if self.consumption_error:
            spent = table.number(self.consumption, optional=True)
            table.complain(
                spent <= 0,
                lambda row: f"{self.consumption} is {spent[row]:g}; it must be above 0, or empty.",
            )
            table.note(np.isnan(spent), f"{self.consumption} is empty, so it is not scored")

    def _arrange(self, units: Units) -> Dataset:
        return likelihood.arrange_with_cash(self, units)

    def _loglik(self, params: dict[str, Any], data: Dataset) -> Float[Array, "units"]:
        if self.taste_scale == 0:
            raise SpecificationError(
                "Without taste shocks a choice is certain or impossible, so there is no likelihood "
                "to maximise. Give taste_scale a value above 0."
            )
        return likelihood.loglik(self, params, data)

    def _choice_shares(self, params: Params, data: Dataset) -> Float[Array, "units rows choices"]:
        return jnp.exp(likelihood.row_choices(self, self.values_in(params), data.bare()).log_shares)

    def solve(
        self,
        params: Params,
        covariates: Mapping[str, float] | None = None,
        cash: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The value, consumption and each choice's probability, by period, state and cash.

        Args:
            params: A value for each parameter, by name.
            covariates: The value of each covariate.
            cash: The levels of cash to list. The default is the grid.

        Returns:
            A table with the columns "value", "consumption" and one for each choice. Those such as
                "value_work" and "consumption_work" hold for one choice, or are NaN if it is closed.
        """
        return solution_table(self, self.values_in(params), covariates or {}, cash)

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated panel of `size` units. It warns of rows whose cash is beyond the grid.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        panel = super().simulate(params, size, seed=seed)
        cash = panel[self.cash]
        if count := (~(cash >= 0)).sum():
            raise SpecificationError(
                f"{self.cash} is negative or NaN in {count:,} simulated rows. Check `initial`, and "
                "that `budget` gives 0 or more for every shock."
            )
        if count := (cash > self.most_cash).sum():
            warnings.warn(
                f"In {count:,} of {len(cash):,} simulated rows, {self.cash} is beyond the grid, up "
                f"to {cash.max():g}, so their choices are extrapolated. Raise most_cash.",
                stacklevel=2,
            )
        return panel

    def unit_outcomes(
        self, params: Params, data: Dataset, observed: Dataset
    ) -> dict[str, Float[Array, "units"]]:
        return likelihood.outcomes(self, self.values_in(params), self._own(data).bare())

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        names = [*outcome_names(self), *OWN_OUTCOMES]
        return dict.fromkeys(names, group_units(data.units, by).axes) if by else {}

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment: those of `DynamicChoice`, then those of cash and consumption.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return [*super().moment_names(data), *likelihood.cash_moment_names(self)]

    def _moments(self, data: Dataset, shares: Array, mean: Array, variance: Any) -> Array:
        further = likelihood.cash_moments(self, data.bare(), shares, mean, variance)
        return jnp.hstack([unit_moments(self, data.bare(), shares), further])

    def observed_moments(self, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's moments, summed over the rows that show a choice.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        panel = (data := self._own(data)).arrays
        made = jax.nn.one_hot(panel.rows.choice, len(self.choices))
        return self._moments(data, made, panel.solver.log_consumption[..., None], 0.0)

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "units moments"]:
        """The same for what the model predicts at each observed state and level of cash.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array of units by moments.
        """
        data, params = self._own(data), self.values_in(params)
        found = likelihood.row_choices(self, params, data.bare())
        shares, mean = jnp.exp(found.log_shares), jnp.log(found.consumption)
        sd = number_of(self.consumption_error or 0.0, params)
        if key is None:
            return self._moments(data, shares, mean, sd**2)
        one, other = jax.random.split(key)
        drawn = draw_index(shares, jax.random.uniform(one, shares.shape[:2]))
        mean += sd * jax.random.normal(other, (*shares.shape[:2], 1))
        return self._moments(data, jax.nn.one_hot(drawn, len(self.choices)), mean, 0.0)

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed and predicted choices and consumption, and the periods beyond the grid.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        tables, units = super().diagnostics(params, data := self._own(data)), data.units
        if self.consumption_error:
            found = likelihood.row_choices(self, self.values_in(params), data.bare())
            means = (np.exp(found.log_shares) * np.log(found.consumption)).sum(axis=-1)
            seen = np.log(units.frame[self.consumption].astype(float))
            rows = pd.DataFrame({"observed": seen, "predicted": means.ravel()[data.arrays.place]})
            weight = seen.notna() * (1.0 if units.weights is None else units.weights[units.of_row])
            cash = units.frame[self.cash]
            tenth = cash.groupby(np.ceil(_CASH_GROUPS * cash.rank(pct=True))).transform("median")
            for groups in (units.frame[self.period], tenth):
                sums = rows.mul(weight, axis=0).groupby(groups).sum()
                table = sums.div(weight.groupby(groups).sum(), axis=0).dropna()
                tables[f"Mean log {self.consumption}, by {groups.name}"] = table
        beyond = np.asarray(self.unit_outcomes(params, data, data)["beyond_grid"])
        counts = {"all units": beyond.sum(), "the unit with most": beyond.max()}
        tables["Expected periods with cash beyond the grid"] = pd.DataFrame({"periods": counts})
        return tables
