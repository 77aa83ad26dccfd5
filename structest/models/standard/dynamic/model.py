"""Dynamic discrete choice as estimators and users see it."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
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
from structest.core.limits import check_sample_size
from structest.core.model import Axes, Batch, ScenarioLike
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.data.table import Table
from structest.engine.kernel import solver_name
from structest.estimators.user_model import explaining_slips
from structest.models.standard.dynamic.declaration import problems_of
from structest.models.standard.dynamic.likelihood import check_rows, loglik, row_log_probabilities
from structest.models.standard.dynamic.outcomes import (
    outcome_names,
    outcomes,
    statistics,
    unit_moments,
)
from structest.models.standard.dynamic.panel import arrange, batches_of_units, check_table, is_timed
from structest.models.standard.dynamic.settings import DynamicSettings
from structest.models.standard.dynamic.simulation import Behaviour, simulate_panel, solution_table
from structest.runtime.random import draw_index

# A checkpoint names its job by the specification, so these stay out of it while unused.
_LATER_SETTINGS = (
    "expectations unobserved_choices hidden unknown actual prior observed density draw statistics"
)


class DynamicChoice(DynamicSettings):
    """A dynamic discrete choice model, declared as plain JAX functions.

    Args:
        start: Each parameter's starting value by name, or a list of `st.Parameter`.
        states: Each state variable's values, in rising order.
        choices: The values of the choice.
        utility: A function of (params, state, choice). `state` holds the state variables, the
            covariates and, with a finite horizon, the period. `choice` is a plain Python value.
        transition: A function of the same arguments. It returns the variables that change, or a
            list of (probability, changes) pairs, ends the problem.
            A list of such functions is a sequence of independent steps.
        discount: The discount factor, or the name of the parameter that holds it.
        periods: The periods of a finite horizon. Without them it is infinite.
        terminal: A function of (params, state), for the value after the last period.
        available: A function of (params, state, choice) that is true where the choice is open.
        shocks: The distribution of the taste shocks, "normal" or "logit".
        covariates: The numeric columns that the functions read.
        score_transitions: Whether the observed moves are part of the likelihood.
        outcome: A function of (params, state, choice) that returns numbers by name, to sum over
            periods in counterfactuals.
        initial: The first state and covariates of simulated units: values by name, or a function of
            (NumPy generator, size) that returns columns.
        follow_up: How many periods simulations and outcomes run for, with an infinite horizon.
        unit: The column that says which rows belong to one unit.
        period: The column of periods.
        choice: The column of choices.
        expectations: For each covariate that changes over time, what she expects of it: "constant"
            if she takes today's value to last, or "foreseen" if she knows its path.
        unobserved_choices: What to do where the choice is empty: "skip" the row, or "sum" over the
            choices and score what follows.
        hidden: States that she knows and the data need not show. The likelihood sums over them.
        unknown: States that she does not know either. Only `actual`, `prior`, `density`, `draw` and
            `outcome` see them.
        actual: The true transition, if `transition` is only what she expects.
        prior: A function of (params, state), proportional to the chance of the hidden and unknown
            states in a unit's first row. By default they start at their first values.
        observed: Columns of further outcomes, such as a wage.
        density: A function of (params, state, choice) that gives their log-density. Its `state`
            holds them too.
        draw: A function of (params, state, choice, JAX key) that simulates them, by name.
        statistics: A function of (state, choice) that returns numbers by name. Their sums over a
            unit's rows are the moments for `st.gmm` and `st.msm`. The default is each choice but
            the first, alone and times each variable.
    """

    name: ClassVar[str] = "dynamic choice"
    compiled_outcomes: ClassVar[bool] = True

    smooth_draws: ClassVar[bool] = False

    _column_settings: ClassVar[tuple[str, ...]] = (
        *("states", "choices", "periods", "covariates", "observed"),
        *("unit", "period", "choice"),
    )
    _behaviour: ClassVar[Behaviour] = Behaviour()

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        with self._explaining():
            for problem in problems_of(self):
                _ = problem.plain_steps
            _ = (
                problems_of(self)[0].payoffs,
                problems_of(self)[0].terminal_value,
                outcome_names(self),
            )

    def _explaining(self) -> AbstractContextManager[None]:
        known = [*self.starting_values(), *self.states, *self.covariates, *self.observed]
        return explaining_slips(
            "A function of the model", [*known, *[self.period] * bool(self.periods)]
        )

    def _solver(self) -> str:
        return solver_name()

    def specification(self) -> dict[str, Any]:
        """The settings as plain data. Functions appear by name, so this cannot rebuild them.

        Returns:
            The model's name and settings.
        """
        unused = [
            name
            for name in _LATER_SETTINGS.split()
            if getattr(self, name) in (None, (), {}, "skip")
        ]
        return {
            name: value for name, value in super().specification().items() if name not in unused
        }

    def prepare(self, table: Table) -> Dataset:
        self._check_columns(check_table(self, table))
        order = self.period if is_timed(self, table) else None
        return self._arranged(table.units(sort_within_by=order))

    def _check_columns(self, table: Table) -> None:
        """Type the columns that a subclass adds."""

    def _arrange(self, units: Units) -> Dataset:
        return arrange(self, units)

    def _arranged(self, units: Units) -> Dataset:
        # A scenario reads its changed covariates while JAX traces, and the checks need numbers.
        with jax.core.eval_context(), self._explaining():
            data = self._arrange(units)
            check_rows(self, data)
        return data

    def _own(self, data: Dataset) -> Dataset:
        """The data with this model's graph, if they were read by another with the same columns."""
        reader = data.labels.get("model")
        if reader == self:
            return data
        shared = self._column_settings
        comparable = getattr(reader, "name", None) == self.name and data.description
        if comparable and all(getattr(reader, name) == getattr(self, name) for name in shared):
            return self._arranged(data.units)
        raise SpecificationError(
            "These data were read by a model with other states, choices, periods or covariates. "
            "Read them again: model.read(data.frame)."
        )

    def _batches(self, data: Dataset) -> Sequence[Batch]:
        return batches_of_units(self._own(data))

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """Each unit's log-likelihood, in order of first appearance. NaN for an invalid model.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        if not (data := self._own(data)).labels["scored"]:
            raise SpecificationError(
                f"The likelihood has nothing to score: {self.choice} is empty in every row. To sum "
                'over the choices and score the next states, set unobserved_choices="sum" and give '
                "consecutive rows."
            )
        return self._loglik(self.values_in(params), data.bare())

    def _loglik(self, params: dict[str, Any], data: Dataset) -> Float[Array, "units"]:
        return loglik(self, params, data)

    def _choice_shares(self, params: Params, data: Dataset) -> Float[Array, "units rows choices"]:
        self._require_seen_states()
        return jnp.exp(row_log_probabilities(self, self.values_in(params), data.bare())[:, :, 0])

    def _require_seen_states(self) -> None:
        if self._latent:
            raise SpecificationError(
                f"A row's choice probabilities depend on {', '.join(self._latent)}, which the data "
                "do not show. Use st.mle, or model.solve for the probabilities in each state."
            )

    def choice_probabilities(self, params: Params, data: Dataset) -> Float[Array, "rows choices"]:
        """The probability of each choice in each row of `data.frame`.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array of rows by choices.
        """
        data = self._own(data)
        return self._choice_shares(params, data).reshape(-1, len(self.choices))[data.arrays.place]

    def solve(self, params: Params, covariates: Mapping[str, float] | None = None) -> pd.DataFrame:
        """The value and each choice's probability, by period and state, for these covariates.

        Args:
            params: A value for each parameter, by name.
            covariates: The value of each covariate.

        Returns:
            A table with the column "value" and one for each choice.
        """
        return solution_table(self, self._behaviour, self.values_in(params), covariates or {})

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated panel of `size` units, in the form that `read` takes.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        check_sample_size(size)
        with self._explaining():
            return simulate_panel(self, self._behaviour, self.values_in(params), size, seed)

    def scenario(self, scenario: ScenarioLike) -> Scenario:
        """Look a scenario up by its name.

        Args:
            scenario: A `Scenario`, the name of one, or "a+b" for two at once.

        Returns:
            The `Scenario`.
        """
        chosen = copy(super().scenario(scenario))
        if chosen.covariates:
            # The recorded choices belong to the old covariates, and may be ruled out by the new.
            chosen.covariates += ((self.choice, np.nan),)
        return chosen

    def unit_outcomes(
        self, params: Params, data: Dataset, observed: Dataset
    ) -> dict[str, Float[Array, "units"]]:
        """From each unit's first row: how often it makes each choice, `outcome`'s sums, "value"."""
        return outcomes(self, self.values_in(params), self._own(data).bare())

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        return super().policy_outcomes(params, self._own(data), policy, by, observed)

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return dict.fromkeys(outcome_names(self), group_units(data.units, by).axes) if by else {}

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        self._require_seen_states()
        with self._explaining():
            return list(
                jax.eval_shape(partial(statistics, self), problems_of(self)[1].inputs, np.int64(0))
            )

    def observed_moments(self, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's `statistics`, summed over the rows that show a choice.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        data = self._own(data)
        return unit_moments(
            self, data.bare(), jax.nn.one_hot(data.arrays.rows.choice, len(self.choices))
        )

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "units moments"]:
        """The same for the choices that the model predicts in each observed state.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array of units by moments.
        """
        shares = self._choice_shares(params, data := self._own(data))
        if key is not None:
            drawn = draw_index(shares, jax.random.uniform(key, shares.shape[:2]))
            shares = jax.nn.one_hot(drawn, len(self.choices))
        return unit_moments(self, data.bare(), shares)

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed and predicted shares of each choice but the first, by period and by state.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        if self._latent:
            return {}
        chosen, units = np.ravel(data.arrays.rows.choice)[data.arrays.place], data.units
        predicted = np.asarray(self.choice_probabilities(params, data))
        weight = (chosen >= 0) * (1.0 if units.weights is None else units.weights[units.of_row])
        tables = {}
        for k, name in enumerate(self.choice_names[1:], 1):
            parts = {"observed": chosen == k, "predicted": predicted[:, k], "rows": 1.0}
            weighted = pd.DataFrame(parts).mul(weight, axis=0)[weight > 0]
            for variable in [*[self.period] * bool(self.periods), *self.states]:
                sums = weighted.groupby(units.frame[variable]).sum()
                shares = sums[["observed", "predicted"]].div(sums["rows"], axis=0)
                tables[f"Share of {name}, by {variable}"] = shares
        return tables
