"""Dynamic discrete choice as estimators and users see it."""

from collections.abc import Mapping
from copy import copy
from typing import Any, ClassVar

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.errors import EstimationError, SpecificationError, check_choice
from structest.core.limits import check_sample_size
from structest.core.model import ScenarioLike
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.data.table import Table
from structest.models.standard.dynamic import kernels
from structest.models.standard.dynamic.arrays import read_panel, require_memory
from structest.models.standard.dynamic.checks import check_model, check_rows
from structest.models.standard.dynamic.settings import DynamicSettings

_UNSOLVED = (
    "The Bellman equation has no finite solution at these parameters. With no last period, the "
    "discount factor must be at least 0 and below 1."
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
            list of (probability, changes) pairs, in which None for the changes ends the problem.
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
    """

    name: ClassVar[str] = "dynamic choice"
    compiled_outcomes: ClassVar[bool] = True

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        require_memory(self)

    def prepare(self, table: Table) -> Dataset:
        # A scenario reads its changed covariates while JAX traces, and the checks need numbers.
        with jax.core.eval_context():
            data = read_panel(self, table)
            check_model(self, self.values_in(self.starting_values()), data, "the starting values")
            check_rows(self, data)
        return data

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """Each unit's log-likelihood, in order of first appearance. NaN for an invalid model.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        return kernels.loglik(self, self.values_in(params), data.bare())

    def choice_probabilities(self, params: Params, data: Dataset) -> Float[Array, "rows choices"]:
        """The probability of each choice in each row of `data.frame`.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array of rows by choices.
        """
        return kernels.probabilities(self, self.values_in(params), data.bare())

    def solve(self, params: Params, covariates: Mapping[str, float] | None = None) -> pd.DataFrame:
        """The value and each choice's probability, by period and state, for these covariates.

        Args:
            params: A value for each parameter, by name.
            covariates: The value of each covariate.

        Returns:
            A table with the column "value" and one for each choice.
        """
        values, given = self.values_in(params), dict(covariates or {})
        for name in given:
            check_choice("covariate", name, self.covariates)
        someone = self._entrants(values, given, 1).arrays.covariates
        solved = kernels.solution(self, values, {n: np.asarray(v)[0] for n, v in someone.items()})
        if not np.isfinite(solved.values).all():
            raise EstimationError(_UNSOLVED)
        levels = ({self.period: self.periods} if self.periods else {}) | self.states
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        chances = np.exp(np.asarray(solved.log_probabilities)).transpose(1, 0, 2)
        columns = {"value": solved.values, **dict(zip(self.choice_names, chances, strict=True))}
        return pd.DataFrame(
            {name: np.ravel(column) for name, column in columns.items()},
            index if len(levels) > 1 else index.get_level_values(0),
        )

    def _entrants(self, params: dict[str, Any], given: Any, size: int) -> Dataset:
        """Units in their first period, for whom the model has been checked at these parameters."""
        firsts = {name: values[0] for name, values in self.states.items()}
        firsts[self.period] = self.periods[0] if self.periods else 0
        columns = {name: np.asarray(values) for name, values in given.items()}
        for name in columns:
            check_choice("initial variable", name, [*firsts, *self.covariates])
            if columns[name].shape not in ((), (size,)):
                raise SpecificationError(f"initial must give {name} one value, or {size:,}.")
        if missing := [name for name in self.covariates if name not in columns]:
            raise SpecificationError(
                f"No value is given for {', '.join(missing)}. Give covariates to `solve` as its "
                "second argument, and to `simulate` in the model's `initial`."
            )
        frame = pd.DataFrame({self.unit: np.arange(size) + 1, **firsts | columns})
        table = Table(frame.assign(**{self.choice: np.nan}), "initial", np.arange(size) + 1)
        data = read_panel(self, table)
        check_model(self, params, data, "these parameters")
        return data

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
        values, random = self.values_in(params), np.random.default_rng(seed)
        given = self.initial(random, size) if callable(self.initial) else self.initial
        entrants = self._entrants(values, given, size)
        draws = random.random((size, len(self.periods or range(self.follow_up)), 2))
        states, choices, solved = jax.device_get(
            kernels.lives(self, values, entrants.bare(), draws)
        )
        if not solved.all():
            raise EstimationError(_UNSOLVED)
        who, step = np.nonzero(states >= 0)
        first = entrants.frame.iloc[who].reset_index(drop=True)
        origin = self.periods[0] if self.periods else first[self.period].astype(int)
        return pd.DataFrame(
            {
                self.unit: first[self.unit],
                self.period: origin + step,
                **first[list(self.covariates)],
                **self.state_values(states[who, step]),
                self.choice: np.array(self.choices)[choices[who, step]],
            }
        )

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
        return kernels.outcomes(self, self.values_in(params), data.bare())

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed and predicted shares of each choice but the first, by period and by state.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        chosen, units = np.asarray(data.arrays.rows.choice), data.units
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
