"""HIV incidence by age and year from tests or tables, allowing for the deaths of the infected."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import Field, PositiveFloat, model_validator
from scipy.special import logit

from structest.blocks.beliefs import log_history_probability, prior_belief
from structest.blocks.hazards import logistic_hazard
from structest.blocks.survival import (
    HIV_SURVIVAL_SCALE,
    OTHER_MORTALITY,
    by_age_group,
    survival_after_infection,
)
from structest.core.dataset import Dataset, Units
from structest.core.errors import DataError, SpecificationError
from structest.core.model import SHARE, Axes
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
from structest.models.standard.hazard.prevalence_table import (
    PREVALENCE,
    cell_labels,
    checked_cells,
    single_ages,
)
from structest.models.standard.hazard.spells import CLOCK
from structest.models.standard.regression.effects import with_errors
from structest.models.standard.regression.separation import check_separation
from structest.results.fit import Fit
from structest.runtime.programs import KeptProgram

_OLDEST = 110
_OUTCOMES = ("incidence", "prevalence")
_RESULTS = {"positive": "yes", "negative": "no"}
_HISTORY = ("last_negative", "first_positive", "last_alive")
_AGES_IN_A_GROUP = 5
_LAST_YEAR = 2200
_PEOPLE_AT_ONCE = 256


class Incidence(FormulaModel):
    """A logistic yearly hazard of infection, from one test a person or from several.

    `st.minimum_distance` fits it to a table with the columns "prevalence" and "se" instead.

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
        year: The column of each test's calendar year. In the formula it is the year at risk.
        first_year: With `year`, the first year in which anyone is infected.
        deaths_averted: With `year`, the share by which treatment lowers the death rate of the
            infected, in some years. It is interpolated between them, and 0 before the first.
        age_decline: The rate at which a population thins with each year of age. It weights the
            ages within a table's groups.
    """

    _BOUNDS: ClassVar = {"*": SHARE}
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
    year: str | None = None
    first_year: int = Field(1980, ge=1900, lt=_LAST_YEAR)
    deaths_averted: dict[int, Annotated[float, Field(ge=0, le=1)]] = {}
    age_decline: float = Field(0.045, ge=-1, le=1)

    @model_validator(mode="after")
    def _check_formula(self) -> Self:
        if self.result in self._covariates:
            raise ValueError(f"{self.result} is the outcome, not a covariate.")
        if self.deaths_averted and not self.year:
            raise ValueError("deaths_averted needs `year`, the column of calendar years.")
        return self

    @property
    def _terms(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def _covariates(self) -> list[str]:
        return [name for name in self._terms.variables if name not in (CLOCK, self.age, self.year)]

    @property
    def _traits(self) -> list[str]:
        """The columns besides age that a person's risk depends on."""
        return [*self._covariates, *filter(None, [self.year])]

    def prepare(self, table: Table) -> Dataset:
        if table.has(PREVALENCE) and (self.result == PREVALENCE or not table.has(self.result)):
            return self._prepare_table(table)
        units = self._checked_units(table)
        frame = units.frame
        oldest = int(frame.filter([self.age, *SURVIVAL_COLUMNS]).max().max())
        tests = frame[self.age].to_numpy(), frame[self.result].to_numpy()
        history = follow_up(units, *tests, self.first_age, oldest, until_last_row=self.survivors)
        arrays = history._asdict() | {"spared": history.spared(self.other_mortality)}
        return self._with_design(units, frame.iloc[units.first_rows], oldest, arrays, {})

    def _prepare_table(self, table: Table) -> Dataset:
        """Each single year of age in each row stands in for a person."""
        table.require(self.age, *self._traits)
        self._type_traits(table)
        units = checked_cells(table, self.age, self._traits, range(self.first_age, _OLDEST + 1))
        row, age = single_ages(units.frame, self.age)
        size = np.exp(-self.age_decline * age)
        arrays = {"last_alive": age - self.first_age, "row": row}
        arrays["share"] = size / np.bincount(row, size)[row]
        names = tuple(map(", ".join, cell_labels(units.frame, self.age, self._traits)))
        people = units.frame.iloc[row].assign(**{self.age: age})
        return self._with_design(units, people, age.max(), arrays, {"figures": names})

    def _with_design(
        self,
        units: Units,
        people: pd.DataFrame,
        oldest: int,
        arrays: dict[str, np.ndarray],
        labels: dict[str, tuple[str, ...]],
    ) -> Dataset:
        count = oldest - self.first_age + 1
        born = people[self.year] - people[self.age] if self.year else None
        kinds, profile = _distinct(people[self._covariates].assign(**self._born(born)))
        rows, at_risk = self._rows(kinds, count)
        design = self._terms.design(rows)
        matrix = design.matrix.reshape(count, -1, len(design.names))
        arrays |= {"design": matrix, "profile": profile, "at_risk": at_risk}
        if self.deaths_averted:
            arrays["born"] = kinds[self.year].to_numpy(float)[profile]
        lived = np.arange(count)[:, None] <= arrays["last_alive"]
        age, who = np.nonzero(lived & at_risk[:, profile])
        equation = find_equation(design.names, matrix[age, profile[who]])
        noted = with_collinearity_noted(units, equation.describe())
        return Dataset(arrays, {MAIN: equation} | labels, noted)

    def _type_traits(self, table: Table) -> None:
        self._type_covariates(table, self._covariates)
        if self.year:
            table.number(self.year, self.first_year, _LAST_YEAR, whole=True)

    def _checked_units(self, table: Table) -> Units:
        table.require(self.age, self.result, *filter(None, [self.unit]), *self._traits)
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
        self._type_traits(table)
        if self.unit:
            for name in self._covariates:
                table.constant_within_units(name)
            check_test_order(table, self.unit, age, result == 1, result == 0)
        return table.units()

    def _born(self, years: pd.Series | np.ndarray | None) -> dict[str, pd.Series | np.ndarray]:
        """Among kinds of people, the column of the calendar year holds the year of birth."""
        return {self.year: years} if self.year and years is not None else {}

    def _rows(self, kinds: pd.DataFrame, count: int) -> tuple[pd.DataFrame, np.ndarray]:
        """A row for each age and kind of person, and whether HIV had arrived [ages, kinds]."""
        rows = kinds.iloc[np.tile(np.arange(len(kinds)), count)].reset_index(drop=True)
        age = self.first_age + np.repeat(np.arange(count, dtype=float), len(kinds))
        rows = rows.assign(**{self.age: age, CLOCK: age - self.first_age + 1})
        at_risk = np.ones(len(rows), bool)
        if self.year:
            at_risk = (rows[self.year] + age >= self.first_year).to_numpy()
            rows[self.year] = np.maximum(rows[self.year] + age, self.first_year)
        return rows, at_risk.reshape(count, -1)

    def _axes(self, data: Dataset) -> dict[str, list[int]]:
        ages = (self.first_age + np.arange(len(data.arrays["design"]))).tolist()
        last = int(data.frame[self.year].max()) if self.year else None
        return ({"year": list(range(self.first_year, last + 1))} if last else {}) | {"age": ages}

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        data = self._needs(data)
        design, starts = data.arrays["design"], {}
        if can_inspect(design):
            from_table = "figures" in data.labels
            starts[CONSTANT] = self._table_start(data) if from_table else self._checked_start(data)
        return Parameters(equation_of(data).parameters(design, starts))

    def _table_start(self, data: Dataset) -> float:
        """The hazard that would give the table's mean prevalence in ten years."""
        warn_of_collinearity(equation_of(data).describe())
        return float(logit(max(data.frame[PREVALENCE].mean(), 1e-4) / 10))

    def _checked_start(self, data: Dataset) -> float:
        """The log odds of infections to years at risk, once the data are seen to allow a fit."""
        negative, positive, profile = counted_rows(data, *_HISTORY[:2], "profile")
        for word, tests in (("positive", positive), ("negative", negative)):
            if (tests < 0).all():
                problem = f"nobody has a {word} test, so incidence cannot be estimated."
                raise DataError(data.units.source, [problem])
        equation, design = equation_of(data), np.asarray(data.arrays["design"])
        warn_of_collinearity(equation.describe())
        lived = np.arange(len(design))[:, None] <= np.maximum(negative, positive)
        year, who = np.nonzero(lived & np.asarray(data.arrays["at_risk"])[:, profile])
        check_separation(
            equation.kept_names,
            design[year, profile[who]][:, equation.kept],
            np.where(year > negative[who], 1, -1),
            "years at risk",
        )
        return float(logit(np.sum(positive >= 0) / len(year)))

    def _survival(self, count: int, born: Array | None = None) -> Array:
        """By age and age at infection. Treatment makes it depend on the year of birth."""
        ages = self.first_age + np.arange(count)
        scale = by_age_group(self.survival_scale, ages)
        if born is None:
            return survival_after_infection(ages, scale, self.survival_shape)
        spent = (np.maximum(ages[:, None] - ages, 0) / scale) ** self.survival_shape
        years, shares = np.array(sorted(self.deaths_averted.items()), float).T
        untreated = 1 - jnp.interp(born + ages, years, shares, left=0.0)
        yearly = jnp.diff(spent, axis=0, prepend=0.0) * untreated[:, None]
        return jnp.tril(jnp.exp(-jnp.cumsum(yearly, axis=0)))

    def _log_histories(
        self, params: Params, data: Dataset, history: Mapping[str, Array], given_alive: bool
    ) -> Array:
        arrays = data.arrays
        hazard = logistic_hazard(equation_of(data).value(params, arrays["design"]))
        hazard = jnp.where(arrays["at_risk"], hazard, 0.0)[:, arrays["profile"]]

        def log_history(hazard: Array, history: Mapping[str, Array], born: Array | None) -> Array:
            survival = self._survival(len(hazard), born)
            return log_history_probability(hazard, survival, **history, given_alive=given_alive)

        if not self.deaths_averted:
            return log_history(hazard, history, None)
        each = hazard.T, history, arrays["born"]
        return jax.lax.map(lambda one: log_history(*one), each, batch_size=_PEOPLE_AT_ONCE)

    def _prevalence_at(self, params: Params, data: Dataset, position: Array) -> Array:
        """Each person's chance of being infected, if alive at that position among the ages."""
        history = dict(zip(_HISTORY, (0 * position - 1, position, position), strict=True))
        return jnp.exp(self._log_histories(params, data, history, True))

    def _observed_figures(self, data: Dataset) -> pd.DataFrame:
        if "figures" not in data.labels:
            return pd.DataFrame()
        figures = data.frame.filter([PREVALENCE, "se"]).rename(columns={PREVALENCE: "value"})
        return figures.set_axis(list(data.labels["figures"]))

    def _predicted_figures(self, params: Params, data: Dataset) -> Float[Array, "rows"]:
        arrays = data.arrays
        parts = arrays["share"] * self._prevalence_at(params, data, arrays["last_alive"])
        return jax.ops.segment_sum(parts, arrays["row"], len(data.labels["figures"]))

    def _expected_outcomes(self, params: Params, data: Dataset) -> dict[str, tuple[Array, Array]]:
        """Whether each person was positive when sampled."""
        entry, first_positive = self._tests(data)["entry"], data.arrays["first_positive"]
        infected = 1.0 * ((first_positive >= 0) & (first_positive <= entry))
        return {self.result: (infected, _fast_prevalence(self, dict(params), data.bare(), entry))}

    def _tests(self, data: Dataset) -> dict[str, Array]:
        if "figures" in data.labels:
            raise SpecificationError(
                "These data are a table of prevalence, not test results. Give it to "
                "st.minimum_distance or st.Published."
            )
        return {name: data.arrays[name] for name in (*_HISTORY, "entry", "dead_by", "spared")}

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "people"]:
        """Each person's log-probability of their test results, and of any recorded death.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        return self._log_histories(params, data, self._tests(data), self.given_alive)

    def _prepare_for_types(self, table: Table, unit: str | None) -> Dataset:
        return self.prepare(table)

    def _unseen_and_seen(self, params: Params, data: Dataset) -> tuple[Array, Array]:
        """Those who live to be sampled are more often of a type at low risk."""
        seen = self.loglik(params, data)[:, None]
        return self._log_histories(params, data, self._tests(data), False)[:, None] - seen, seen

    def _curves(
        self, data: Dataset, frame: pd.DataFrame, by: str | None = None
    ) -> Callable[[Params], dict[str, Array]]:
        """Both outcomes along `_axes`, in cohorts that start with the covariates in `frame`."""
        equation, axes, first_rows = equation_of(data), self._axes(data), data.units.first_rows
        ages, years = np.array(axes["age"]), np.array(axes.get("year", [0]))
        born, cohort = np.unique((years[:, None] - ages) * bool(self.year), return_inverse=True)

        def lives(frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
            kinds, profile = _distinct(frame[self._covariates].iloc[first_rows])
            every = kinds.iloc[np.tile(np.arange(len(kinds)), len(born))]
            every = every.assign(**self._born(np.repeat(born, len(kinds))))
            return *self._rows(every, len(ages)), profile

        rows, at_risk, profile = lives(frame)
        matrix = matrix_like(self._terms.design, lives(data.frame)[0], rows)
        shape = len(ages), len(born), -1
        weights = averaging_weights(data, by)
        shares = pd.DataFrame(weights.reshape(-1, len(data)).T).groupby(profile).sum().to_numpy()
        empty = ~shares.any(axis=0)
        shares = np.where(empty, 1.0, shares)  # so that no slope is NaN

        unknown = (~equation.estimable(matrix) & at_risk.ravel()).reshape(shape).cumsum(axis=0)
        known = (unknown @ shares == 0).swapaxes(0, 1) & ~empty

        def of_cohort(hazard: Array, born: Array) -> tuple[Array, Array]:
            belief = prior_belief(hazard)
            new, uninfected = belief.infected_at @ shares, belief.uninfected @ shares
            infected = self._survival(len(ages), born if self.deaths_averted else None) @ new
            return new / (new + uninfected), infected / (infected + uninfected)

        def curves(params: Params) -> dict[str, Array]:
            hazard = logistic_hazard(equation.value(params, matrix).reshape(shape))
            found = jax.vmap(of_cohort, (1, 0))(hazard * at_risk.reshape(shape), jnp.asarray(born))
            found = jax.tree.map(lambda values: jnp.where(known, values, jnp.nan), found)
            grid = *weights.shape[:-1], *map(len, axes.values())
            return {
                name: jnp.moveaxis(values[cohort, np.arange(len(ages))], -1, 0).reshape(grid)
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
        With `year`, they are by calendar year too.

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
            {"outcome": _OUTCOMES, **self._axes(data)},
            level=level,
            kind=kind,
            probability=True,
        )

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        return self._curves(observed, data.frame, by)(params)

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        axes = group_labels(data, by) | self._axes(data)
        return dict.fromkeys(_OUTCOMES, axes)

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed and predicted prevalence at each person's first test, by age group.

        With `survivors`, it is their last. For a table of prevalence, the groups are its own.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        if "figures" in data.labels:
            return self._table_fit(params, data)
        ((infected, predicted),) = self._expected_outcomes(params, data).values()
        weights, entry = averaging_weights(data), np.asarray(data.arrays["entry"])
        youngest = (entry + self.first_age) // _AGES_IN_A_GROUP * _AGES_IN_A_GROUP
        people = pd.DataFrame({"observed": infected, "predicted": predicted})
        totals = people.mul(weights, axis=0).groupby(youngest).sum()
        table = totals.div(pd.Series(weights).groupby(youngest).sum(), axis=0)
        table["people"] = count_units(data.units, youngest)
        table.index = [f"{age}-{age + _AGES_IN_A_GROUP - 1}" for age in table.index]
        return {"HIV prevalence by age": table.rename_axis("age")}

    def _table_fit(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        table = self._observed_figures(data).rename(columns={"value": "observed"})
        table.insert(1, "predicted", np.asarray(self._predicted_figures(params, data)))
        table.index = cell_labels(data.frame, self.age, self._traits)
        if table.index.nlevels == 1:
            return {"HIV prevalence by age": table.set_axis(table.index.get_level_values(0))}
        parts = table.groupby(level=list(range(table.index.nlevels - 1)), sort=False)
        return {
            f"HIV prevalence by age: {', '.join(key)}": part.droplevel(list(range(len(key))))
            for key, part in parts
        }


_fast_prevalence = KeptProgram(Incidence._prevalence_at)


def _distinct(people: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct rows, and which of them each person has."""
    profile = np.zeros(len(people), dtype=int)
    if len(people.columns):
        profile = people.groupby(list(people), observed=True).ngroup().to_numpy()
    return people.iloc[np.unique(profile, return_index=True)[1]], profile
