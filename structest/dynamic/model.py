"""The dynamic model as estimators and users see it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.blocks.mixtures import mixture_loglik
from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError, check_choice
from structest.core.limits import check_sample_size
from structest.core.model import Batch, Effort, Packed, Stage, TypeLabels
from structest.core.parameters import Parameters, Params, is_traced
from structest.data.table import Table
from structest.dynamic.declaration import declaration_of
from structest.dynamic.fitting import likelihood, predictions
from structest.dynamic.fitting.batches import batches_of_units
from structest.dynamic.fitting.filter import needs_of_rows
from structest.dynamic.fitting.panel import (
    arrange,
    check_table,
    equations_of,
    for_programs,
    layout_of,
    with_parts,
)
from structest.dynamic.fitting.stages import integration_error, stages_of, with_seed
from structest.dynamic.free_payoffs import freed_settings
from structest.dynamic.indices import (
    Equation,
    Regressors,
    declared_equations,
    list_parameters,
    log_type_shares,
)
from structest.dynamic.lives.policies import FollowsUnits
from structest.dynamic.lives.simulation import simulate_panel
from structest.dynamic.lives.solution import solution_table
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.saving import EndogenousGrid
from structest.dynamic.methods.settings import CorrelatedShocks, Saving
from structest.dynamic.packing import packed, packed_names
from structest.dynamic.parts import Function
from structest.dynamic.settings import CHOICES, PRIOR
from structest.engine.kernel import uses_kernel
from structest.estimators.mle.likelihood import unit_scores
from structest.estimators.type_names import type_labels, type_params
from structest.results.covariance import unit_weights
from structest.runtime.programs import KeptProgram, collecting_seldom

# Data that another model read serve if it agrees on these.
_COLUMN_SETTINGS = [
    "states",
    "choices",
    "periods",
    "continuous",
    "covariates",
    "observed",
    "unit",
    "period",
    "choice",
    "_event_columns",
]


class DynamicChoice(FollowsUnits):
    """A dynamic discrete choice model, declared as plain JAX functions.

    Args:
        start: Each parameter's starting value by name, or a list of `st.Parameter`. One with the
            name of an index starts that index's constant.
        states: Each state variable's values, in rising order.
        choices: The values of the choice.
        utility: A function of (params, state, choice). `state` holds the state variables, the
            covariates, the `inputs` and, with a finite horizon, the period. `choice` is a plain
            Python value.
        transition: A function of the same arguments. It returns the variables that change, or a
            list of (probability, changes) pairs, in which None ends the problem. A list of such
            functions, `st.Step` or `st.AR1`, is a sequence of independent steps.
        discount: The discount factor, the name of the parameter that holds it, or `st.PresentBias`.
        periods: The periods of a finite horizon. Without them it is infinite.
        terminal: A function of (params, state), for the value after the last period.
        available: A function of (params, state, choice) that is true where the choice is open.
        shocks: The taste shocks: "logit", "normal" for two choices, or `st.CorrelatedShocks`.
        saving: `st.Saving`, if she also divides cash between now and later.
        types: `st.Types`, or their number.
        continuous: States that may lie between their values, in the data and after a step. The
            model is solved at the values, and interpolated between them.
        covariates: The numeric columns that the functions read.
        indices: Formulas by name. Each gives one number in `params`, from many parameters. In a
            formula, `type` gives each type its own coefficient.
        derived: Variables for formulas, each an expression of columns and the period.
        categories: The levels of some categories, the base first. Those of others are inferred.
        inputs: A function of (params, unit) that returns arrays by name, each one number or one for
            each period. It runs once for each unit and type, and again after any news.
        trait: A `st.Trait`, which is drawn once and which she does not know.
        news: A `st.News` for each column that holds what she learns and did not foresee.
        measures: A `st.Measure` for each further part of the likelihood, by name.
        levers: Numbers in `params` that are not estimated, and that a scenario may set by name.
        reforms: Scenarios with `during` that happened in the data. They hold in the likelihood and
            at the baseline, unless a scenario has `reforms=False`.
        entry: The period and the states from which counterfactuals follow a unit, each a number or
            an expression of her first row. The default is that row itself.
        staging: Easier problems that lead to good starting values. Each is a pair: the parts of the
            likelihood to count ("choices", or a measure's name), and the parameters to move.
        support: A NumPy function of the state, true for states to solve whether the data lead to
            them or not. Samples that stay within them share their compiled code.
        check: Whether to check the functions in every state, and the rows against them.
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
    smooth_draws: ClassVar[bool] = False

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        if not self.check:
            return
        declaration, method = declaration_of(self), method_of(declaration_of(self))
        with declaration.explaining():
            _ = declaration.believed.payoffs, declaration.believed.terminal_value
            _ = (
                declaration.believed.plain_steps,
                declaration.actual.plain_steps,
                needs_of_rows(declaration),
            )
            for function in likelihood.measure_functions(self).values():
                declaration.needs_of(function)
            for name in set(method.own_outcomes) & set(declaration.flow_names):
                raise SpecificationError(f'The outcome "{name}" is built in. Choose another name.')
            method.trace()

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, checked like a new one.

        Args:
            **changes: The settings to change, with their new values. A number of `types` keeps
                what else the model says of them.

        Returns:
            The new model.
        """
        if self.types and isinstance(changes.get("types"), int):
            changes["types"] = self.types.replace(count=changes["types"])
        return super().replace(**changes)

    def _solver(self) -> str:
        return method_of(declaration_of(self)).name()

    def _why_slower(self, data: Dataset) -> str:
        return likelihood.why_not_fused(self._own(data))

    def _idle_moments(self, data: Dataset) -> Sequence[str]:
        rows, names = data.frame, [*self.states, *self.covariates] * (not self.statistics)
        same = [n for n in names if n not in self._latent and rows[n].nunique() == 1]
        return [f"{choice}_x_{name}" for choice in self.choice_names[1:] for name in same]

    def _row_choices(self, data: Dataset) -> tuple[str, tuple[Any, ...], np.ndarray]:
        rows = data.frame[self.choice]
        return self.choice, self.choices, np.where(rows.notna(), np.arange(len(rows)), -1)

    def _row_chances(self, params: Params, data: Dataset) -> Array:
        return self.choice_probabilities(params, data)

    def _with_free_payoffs(
        self, params: Params, data: Dataset
    ) -> tuple[Self, Dataset, Sequence[str]]:
        changes, names = freed_settings(self, params, data)
        if not names:
            return self, self._own(data), names
        freed = self.replace(**changes)  # with its terms at 0, it passes the checks that this did
        return freed, arrange(freed, data.units, checked=False), names

    def _values_and_scores(
        self, parameters: Parameters, data: Dataset, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return unit_scores(self, parameters, data, x)

    def _type_labels(self, names: Sequence[str]) -> TypeLabels:
        return type_labels(names, self._type_count)

    def _batches(self, data: Dataset) -> Sequence[Batch]:
        return batches_of_units(self._own(data))

    def _packed(self, data: Dataset) -> Packed | None:
        # A reform may change a coefficient by its name, and so may a user's subclass.
        by_name = any(each.change.parameters for reform in self.reforms for each in reform.dated)
        if by_name or not self._formulas or type(self).__module__ != __name__:
            return None
        data = self._own(data)
        own = replace(for_programs(data), description=data.description)
        return Packed(self._traced, own, packed_names(self, equations_of(data)))

    def _effort(self, data: Dataset) -> Effort:
        if layout_of(data := self._own(data)).span:
            fused = uses_kernel() and not self._why_slower(data)
            return Effort(len(data.arrays.rows.choice), fused, in_kernel=fused)
        if layout_of(data).expanded:
            return Effort(len(data.arrays.rows.choice), in_kernel=True)
        return Effort()

    def _has_kinks(self) -> bool:
        return bool(self._correlated or self._saving or self.continuous)

    def _with_other_draws(self, data: Dataset) -> Dataset | None:
        return with_seed(self._own(data), self._correlated.seed + 1) if self._correlated else None

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        if data is None or not self._formulas:
            return list_parameters(self, declared_equations(self), {})
        equations, regressors = zip(*self.regressors(data).values(), strict=True)
        known = not is_traced(regressors)
        return list_parameters(
            self, equations, dict(zip(self._formulas, regressors, strict=True)) if known else {}
        )

    def regressors(self, data: Dataset) -> dict[str, tuple[Equation, Regressors]]:
        """What the formulas make of the data.

        Args:
            data: What `model.read` returns.

        Returns:
            For each index, and for "prior": its `steady` and `varying` columns, and their values.
        """
        found = {}
        for equation in equations_of(data := self._own(data)):
            own = data.arrays.facts.regressors[equation.name]
            steady = own.steady if is_traced(own) else np.asarray(own.steady)
            found[equation.name] = equation, own._replace(steady=steady[:, : len(equation.steady)])
        return found

    def prepare(self, table: Table) -> Dataset:
        return self.arrange(check_table(self, table))

    def arrange(self, units: Units) -> Dataset:
        """The arrays of a table that a reader of your own has checked.

        Args:
            units: The `units` of a data set, whose rows are in order of unit and period.

        Returns:
            The data, as `read` gives them.
        """
        # This may be called while JAX traces, and the checks need numbers.
        with jax.core.eval_context(), collecting_seldom(), declaration_of(self).explaining():
            data = arrange(self, units)
            if self.check:
                start = {name: p.start for name, p in self.parameters(data).items()}
                likelihood.check_rows(self._traced, self._values(start, data), data)
        return data

    def _own(self, data: Dataset) -> Dataset:
        """The data with this model's graph, if they were read by another with the same columns."""
        traced = layout_of(data).graphs.declaration.model if "layout" in data.labels else None
        reader = data.labels.get("reader", traced)
        if reader == self:
            return data
        if reader and data.description and _columns_of(reader) == _columns_of(self):
            return self.arrange(data.units)
        raise SpecificationError(
            "These data were read by a model with other states, choices, periods or covariates. "
            "Read them again: model.read(data.frame)."
        )

    def stages(self, data: Dataset) -> Sequence[Stage]:
        """Easier problems that lead to good starting values, in order.

        Args:
            data: What `model.read` returns.

        Returns:
            The stages, which `st.mle` runs before its search.
        """
        return stages_of(self, self._own(data), self.parameters(data))

    def only(self, data: Dataset, parts: Sequence[str]) -> Dataset:
        """The data with a likelihood that counts some parts alone, and shares its compiled code.

        Args:
            data: What `model.read` returns.
            parts: "choices", and the names of measures.

        Returns:
            The data.
        """
        for name in parts:
            check_choice("part of the likelihood", name, [CHOICES, *self.measures])
        return with_parts(self._own(data), parts)

    def loglik_parts(self, params: Params, data: Dataset) -> dict[str, Float[Array, "units types"]]:
        """The parts of each unit's log-likelihood as each type: "log_prior", "choices" and the
        measures.

        Those that read the trait are summed over it together, and go by its name.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each part by name, as an array of units by types.
        """
        if not layout_of(data := self._own(data)).scored:
            raise SpecificationError(
                f"The likelihood has nothing to score: {self.choice} is empty in every row. To sum "
                'over the choices and score the next states, set unobserved_choices="sum" and give '
                "consecutive rows."
            )
        method_of(declaration_of(self)).require_likelihood(params := self._values(params, data))
        with declaration_of(self).explaining():
            parts = likelihood.likelihood_parts
            # Under jit its value alone would be traced too, which no caller of a batch asks for.
            return (parts.function if layout_of(data).expanded else parts)(
                self._traced, params, for_programs(data)
            )

    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "units types"]:
        """Log of prior times likelihood, for each unit and type.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array with a column for each type.
        """
        first, *others = self.loglik_parts(params, data).values()
        return sum(others, first)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """Each unit's log-likelihood, in order of first appearance. NaN for an invalid model.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        joint = self.type_logliks(params, data)
        return mixture_loglik(joint) if self.types else joint[:, 0]

    def type_probabilities(self, params: Params, data: Dataset) -> Float[Array, "units types"]:
        """Each unit's prior over types, given its covariates alone.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array with a column for each type.
        """
        data = self._own(data)
        prior = [each for each in equations_of(data) if each.name == PRIOR]
        given = data.arrays.facts.regressors, packed(prior, params), len(data.arrays.rows.key)
        return jnp.exp(log_type_shares(prior, *given))

    def type_params(self, params: Params, type: int) -> dict[str, Any]:
        """One type's parameters, under the names of the same model without types.

        Args:
            params: A value for each parameter, by name.
            type: The number of the type, from 0.

        Returns:
            The values by name.
        """
        return type_params(params, type, self._type_count)

    def by_type(
        self, params: Params, data: Dataset, function: Function
    ) -> Float[Array, "units types ..."]:
        """A function of what is true of a unit, such as a measure's, for each unit and type.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            function: A function of (params, unit) that returns one array.

        Returns:
            Its results, after an axis of units and one of types.
        """
        with declaration_of(self).explaining():
            return _by_type(
                self._traced,
                function,
                self._values(params, data := self._own(data)),
                for_programs(data),
            )

    def predict(
        self, params: Params, data: Dataset, function: Function
    ) -> Float[Array, "units rows"]:
        """The expectation of a function in each row, given the unit's measures and earlier rows.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            function: A function of (params, state, choice) that returns one number.

        Returns:
            An array with each unit's rows side by side, and then padding.
        """
        with declaration_of(self).explaining():
            return predictions.expectation(
                self._traced,
                function,
                self._values(params, data := self._own(data)),
                for_programs(data),
            )

    def choice_probabilities(self, params: Params, data: Dataset) -> Float[Array, "rows choices"]:
        """The probability of each choice in each row of `data.frame`.

        Types and hidden states are weighed by the unit's measures and earlier rows.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array of rows by choices.
        """
        params, panel = self._values(params, data := self._own(data)), data.arrays
        return predictions.row_predictions(self._traced, params, for_programs(data))[0][
            panel.place[:, 0], panel.place[:, 1]
        ]

    def solve(
        self,
        params: Params,
        covariates: Mapping[str, Any] | None = None,
        cash: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The value and each choice's probability, by type, period and state, for these covariates.

        Args:
            params: A value for each parameter, by name.
            covariates: The value of each covariate.
            cash: With saving, the levels of cash to list. The default is the grid.

        Returns:
            A table with the column "value" and one for each choice. With saving it also has
                "consumption", and for each choice such columns as "value_work" and
                "consumption_work", which are NaN where it is closed.
        """
        with declaration_of(self).explaining():
            return solution_table(self, params, covariates or {}, cash)

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated panel of `size` units. What the data would not show is named "true_" and so
        on.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        check_sample_size(size)
        with declaration_of(self).explaining():
            return simulate_panel(self, params, size, seed)

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment: the `statistics` and, with saving, those of cash and
        consumption.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        declaration = declaration_of(self)
        with declaration.explaining():
            covariates = declaration.actual.inputs["covariates"]
            names = jax.eval_shape(
                partial(predictions.statistics, declaration), covariates, np.int64(0)
            )
        return [*names, *method_of(declaration).moment_names()]

    def observed_moments(self, data: Dataset) -> Float[Array, "units moments"]:
        """Each unit's moments, summed over the rows that show a choice.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        return predictions.observed_moments(self._traced, for_programs(self._own(data)))

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "units moments"]:
        """The same for what the model predicts in each observed state.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array of units by moments.
        """
        return predictions.predicted_moments(
            self._traced, self._values(params, data := self._own(data)), for_programs(data), key
        )

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed and predicted shares of each choice but the first, by period and by state.

        With saving, also consumption, and the periods that are spent beyond the grid.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        tables = self._tables_to_test(params, data)
        if isinstance(method_of(declaration_of(self)), EndogenousGrid):
            beyond = {"all units": len(data) * float(self.outcomes(params, data)["beyond_grid"])}
            tables["Expected periods with cash beyond the grid"] = pd.DataFrame({"periods": beyond})
        return tables

    def _tables_to_test(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        params = self._values(params, data := self._own(data))
        return predictions.tables_of_fit(self._traced, params, data)

    def grid_error(self, params: Params, data: Dataset) -> pd.DataFrame:
        """How far the log-likelihood and the outcomes move on grids that are twice as fine.

        Those are the grids of the `continuous` states and, with saving, of cash and its shock.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            A table with a row for "loglik" and for each outcome. Its columns are the "result", that
                on the "finer" grids, and their "difference".
        """
        if not (self.continuous or self._saving):
            raise SpecificationError("This model has no continuous state, so it has no such error.")
        changes: dict[str, Any] = {"states": dict(self.states)}
        for name in self.continuous:
            places = np.arange(2 * len(self.states[name]) - 1) / 2
            changes["states"][name] = np.interp(places, places[::2], self.states[name])
        if part := self._saving:
            own = {"points": 2 * part.points - 1, "income_nodes": 2 * part.income_nodes - 1}
            changes |= own if part is self else {"saving": part.replace(**own)}
        finer, weights, columns = self.replace(**changes), unit_weights(data.units), {}
        for name, model in (("result", self), ("finer", finer)):
            own_data = model.arrange(data.units)
            found = {"loglik": weights @ model.loglik(params, own_data)}
            columns[name] = jax.tree.map(float, found | model.outcomes(params, own_data))
        return pd.DataFrame(columns).assign(difference=lambda x: x["finer"] - x["result"])

    def integration_error(self, params: Params, data: Dataset, repeats: int = 8) -> pd.DataFrame:
        """With correlated shocks, how far the log-likelihood and E max depend on points and draws.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            repeats: How many other seeds to try.

        Returns:
            A table with the rows "loglik" and "value", the mean E max at the start. Its columns are
                the result with the model's `seed`, and the "mean" and "sd" with the other seeds.
        """
        self.loglik(
            params, data := self._own(data)
        )  # names the cause if there is nothing to compute
        return integration_error(self, self._values(params, data), data, repeats)


def _columns_of(model: Any) -> list[Any]:
    part = model._correlated or model._saving
    own = [
        getattr(part, name, None)
        for name in ("wage", "cash", "consumption", "consumption_error", "most_cash")
    ]
    formulas = {name: formula.text for name, formula in model._formulas.items()}
    return [
        *(getattr(model, name) for name in _COLUMN_SETTINGS),
        formulas,
        own,
        list(getattr(part, "log_wage", ())),
    ]


@partial(KeptProgram, statics=2, runs=2)
def _by_type(model: DynamicChoice, function: Function, params: Params, data: Dataset) -> Array:
    return likelihood.of_units(layout_of(data), params, data.arrays, function)


class DynamicProbit(CorrelatedShocks, DynamicChoice):
    """`DynamicChoice` with the settings of `CorrelatedShocks` among its own."""

    name: ClassVar[str] = "dynamic probit"
    shocks: Literal["normal"] = "normal"


class ConsumptionSaving(Saving, DynamicChoice):
    """`DynamicChoice` with the settings of `Saving` among its own."""

    name: ClassVar[str] = "consumption and saving"
