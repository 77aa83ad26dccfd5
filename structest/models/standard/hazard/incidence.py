"""HIV incidence by age from test results, allowing for the deaths of the infected."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import Field, PositiveFloat, model_validator
from scipy.special import logit

from structest.blocks.beliefs import log_history_probability, prior_belief, probability_alive
from structest.blocks.hazards import logistic_hazard
from structest.blocks.survival import (
    HIV_SURVIVAL_SCALE,
    OTHER_MORTALITY,
    by_age_group,
    survival_after_infection,
)
from structest.core.dataset import Dataset, Units
from structest.core.errors import DataError
from structest.core.model import Axes
from structest.core.parameters import Parameters, Params
from structest.core.privacy import count_units
from structest.data.births.panel import check_test_order
from structest.data.cohorts.follow_up import SURVIVAL_COLUMNS, follow_up, type_follow_up
from structest.data.formula import CONSTANT, Formula, parse_formula
from structest.data.table import Table
from structest.models.common.equation import (
    MAIN,
    can_inspect,
    equation_of,
    find_equation,
    warn_of_collinearity,
    with_collinearity_noted,
)
from structest.models.common.formulas import (
    FormulaModel,
    averaging_weights,
    counted_rows,
    group_labels,
    matrix_like,
)
from structest.models.standard.hazard.spells import CLOCK
from structest.models.standard.regression.effects import with_errors
from structest.models.standard.regression.separation import check_separation
from structest.results.fit import Fit

_OLDEST = 110
_OUTCOMES = ("incidence", "prevalence")
_RESULTS = {"positive": "yes", "negative": "no"}
_HISTORY = ("last_negative", "first_positive", "last_alive")
_AGES_IN_A_GROUP = 5


class Incidence(FormulaModel):
    """A logistic yearly hazard of infection, from one test a person or from several.

    Args:
        formula: The terms of the hazard's index. `t` counts the years at risk.
        categories: The levels of some categories, the base first. Those of others are inferred.
        age: The column of ages.
        result: The column of test results: positive or negative, or 1 or 0.
        unit: The column that says which rows belong to one unit.
        first_age: The first age at risk of infection, at which `t` is 1.
        survival_scale: The Weibull scale of survival in years, by the first age of each group of
            ages at infection.
        survival_shape: The Weibull shape of survival after infection.
        given_alive: Whether each history is conditional on being alive, as in a survey.
        survivors: Whether the sample was cut to those alive at their last test. By default each
            person is taken as sampled alive at the first, and a recorded death is scored.
        other_mortality: Deaths a year per 1,000 from other causes than HIV. It matters only where
            deaths are recorded.
    """

    name: ClassVar[str] = "incidence"

    formula: str = "t + I(t**2)"
    age: str = "age"
    result: str = "hiv_test"
    unit: str | None = None
    first_age: int = Field(13, ge=0, lt=_OLDEST)
    survival_scale: dict[int, PositiveFloat] = Field(HIV_SURVIVAL_SCALE, min_length=1)
    survival_shape: PositiveFloat = 2.0
    given_alive: bool = True
    survivors: bool = False
    other_mortality: float = Field(OTHER_MORTALITY, gt=0, lt=1000)

    @model_validator(mode="after")
    def _check_formula(self) -> Self:
        if self.result in self._covariates:
            raise ValueError(f"{self.result} is the outcome, not a covariate.")
        return self

    @property
    def _terms(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def _covariates(self) -> list[str]:
        return [name for name in self._terms.variables if name not in (CLOCK, self.age)]

    def prepare(self, table: Table) -> Dataset:
        units = self._checked_units(table)
        frame, ages = units.frame, self._ages(units)
        tests = frame[self.age].to_numpy(), frame[self.result].to_numpy()
        history = follow_up(units, *tests, ages[0], ages[-1], until_last_row=self.survivors)
        rows, profile = self._profiles(units, frame)
        design = self._terms.design(rows)
        arrays = {"design": design.matrix.reshape(len(ages), -1, len(design.names))}
        arrays["profile"] = profile
        arrays |= history._asdict() | {"spared": history.spared(self.other_mortality)}
        lived, who = np.nonzero(np.arange(len(ages))[:, None] <= arrays["last_alive"])
        equation = find_equation(design.names, arrays["design"][lived, profile[who]])
        noted = with_collinearity_noted(units, equation.describe())
        return Dataset(arrays, {MAIN: equation}, noted)

    def _checked_units(self, table: Table) -> Units:
        table.require(self.age, self.result, *filter(None, [self.unit]), *self._covariates)
        if self.unit:
            table.identifier(self.unit, "person")
        age = table.number(self.age, self.first_age, _OLDEST, whole=True)
        words = table.text(self.result).str.lower()
        if words.isin(_RESULTS).any():
            table.frame[self.result] = words.replace(_RESULTS)
        result = table.flag(self.result)
        type_follow_up(table, age)
        if table.has("test_scored"):
            table.drop(table.frame["test_scored"] == 0, "the test comes before the window")
        self._type_covariates(table, self._covariates)
        if self.unit:
            for name in self._covariates:
                table.constant_within_units(name)
            check_test_order(table, self.unit, age, result == 1, result == 0)
        return table.units()

    def _ages(self, units: Units) -> np.ndarray:
        ages = units.frame.filter([self.age, *SURVIVAL_COLUMNS])
        return np.arange(self.first_age, int(ages.max().max()) + 1)

    def _profiles(self, units: Units, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """A row for each age and distinct set of covariates, and the set that each person has."""
        people, ages = frame[self._covariates].iloc[units.first_rows], self._ages(units)
        profile = np.zeros(len(people), dtype=int)
        if self._covariates:
            profile = people.groupby(self._covariates, observed=True).ngroup().to_numpy()
        examples = np.unique(profile, return_index=True)[1]
        rows = people.iloc[np.tile(examples, len(ages))].reset_index(drop=True)
        age = np.repeat(ages, len(examples)).astype(float)
        return rows.assign(**{self.age: age, CLOCK: age - self.first_age + 1}), profile

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        data = self._needs(data)
        design = data.arrays["design"]
        starts = {CONSTANT: self._checked_start(data)} if can_inspect(design) else {}
        return Parameters(equation_of(data).parameters(design, starts))

    def _checked_start(self, data: Dataset) -> float:
        """The log odds of infections to years at risk, once the data are seen to allow a fit."""
        negative, positive, profile = counted_rows(data, *_HISTORY[:2], "profile")
        for word, tests in (("positive", positive), ("negative", negative)):
            if (tests < 0).all():
                problem = f"nobody has a {word} test, so incidence cannot be estimated."
                raise DataError(data.units.source, [problem])
        equation, design = equation_of(data), np.asarray(data.arrays["design"])
        warn_of_collinearity(equation.describe())
        year, who = np.nonzero(np.arange(len(design))[:, None] <= np.maximum(negative, positive))
        check_separation(
            equation.kept_names,
            design[year, profile[who]][:, equation.kept],
            np.where(year > negative[who], 1, -1),
            "years at risk",
        )
        return float(logit(np.sum(positive >= 0) / len(year)))

    def _survival(self, count: int) -> Array:
        ages = self.first_age + np.arange(count)
        scale = by_age_group(self.survival_scale, ages)
        return survival_after_infection(ages, scale, self.survival_shape)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "people"]:
        """Each person's log-probability of their test results, and of any recorded death.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        arrays = data.arrays
        hazard = logistic_hazard(equation_of(data).value(params, arrays["design"]))
        negative, positive, alive = (arrays[name] for name in _HISTORY)
        return log_history_probability(
            hazard[:, arrays["profile"]],
            self._survival(len(hazard)),
            negative,
            positive,
            alive,
            self.given_alive,
            **{name: arrays[name] for name in ("entry", "dead_by", "spared")},
        )

    def _curves(
        self, data: Dataset, frame: pd.DataFrame, by: str | None = None
    ) -> Callable[[Params], dict[str, Array]]:
        """Both outcomes by age, in a cohort that starts with the covariates in `frame`."""
        units, equation = data.units, equation_of(data)
        rows, profile = self._profiles(units, frame)
        matrix = matrix_like(self._terms.design, self._profiles(units, units.frame)[0], rows)
        shape = len(self._ages(units)), -1
        known = np.where(equation.estimable(matrix), 1.0, np.nan).reshape(shape)
        shares = pd.DataFrame(averaging_weights(data, by).T).groupby(profile).sum().to_numpy()

        def curves(params: Params) -> dict[str, Array]:
            hazard = logistic_hazard(equation.value(params, matrix).reshape(shape)) * known
            belief = prior_belief(hazard)
            alive = probability_alive(belief, self._survival(len(hazard))) @ shares
            new, uninfected = belief.infected_at @ shares, belief.uninfected @ shares
            found = new / (new + uninfected), 1 - uninfected / alive
            return {
                name: values.T if by else values[:, 0]
                for name, values in zip(_OUTCOMES, found, strict=True)
            }

        return curves

    def predict(
        self,
        fit: Fit,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        kind: str | None = None,
    ) -> pd.DataFrame:
        """Incidence among the uninfected and prevalence among the living, by age, with bands.

        They are those of a cohort with the sample's covariates; `at` sets some of these.

        Args:
            fit: A fit that converged.
            at: Covariates to set first, each to a value or to a function of its old value.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            A table of estimates, standard errors and intervals.
        """
        data = self._data_of(fit)
        curves = self._curves(data, self._with_values(data.frame, at))
        return with_errors(
            fit,
            lambda params: jnp.stack(list(curves(params).values())),
            {"outcome": _OUTCOMES, "age": self._ages(data.units).tolist()},
            level=level,
            kind=kind,
            probability=True,
        )

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        return self._curves(observed, data.frame, by)(params)

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        axes = group_labels(data, by) | {"age": self._ages(data.units).tolist()}
        return dict.fromkeys(_OUTCOMES, axes)

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed and predicted prevalence at each person's first test, by age group.

        With `survivors`, it is their last.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        entry, first_positive = (np.asarray(data.arrays[n]) for n in ("entry", "first_positive"))
        once = dict.fromkeys(("last_negative", "dead_by"), np.full_like(entry, -1))
        once |= dict.fromkeys(("first_positive", "last_alive"), entry)
        positive = jax.jit(self.replace(given_alive=True).loglik)
        predicted = np.exp(positive(dict(params), Dataset(data.arrays | once, data.labels)))
        weights = averaging_weights(data)
        youngest = (entry + self.first_age) // _AGES_IN_A_GROUP * _AGES_IN_A_GROUP
        infected = (first_positive >= 0) & (first_positive <= entry)
        people = pd.DataFrame({"observed": infected, "predicted": predicted})
        totals = people.mul(weights, axis=0).groupby(youngest).sum()
        table = totals.div(pd.Series(weights).groupby(youngest).sum(), axis=0)
        table["people"] = count_units(data.units, youngest)
        table.index = [f"{age}-{age + _AGES_IN_A_GROUP - 1}" for age in table.index]
        return {"HIV prevalence by age": table.rename_axis("age")}
