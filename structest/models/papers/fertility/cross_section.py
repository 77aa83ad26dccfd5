"""The fertility model on a cross-section: children ever born and living at one interview."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import Field, field_validator, model_validator

from structest.core.dataset import Dataset
from structest.core.limits import TypeCount
from structest.core.parameters import Params, as_arrays
from structest.data.births.panel import MOST_CHILDREN, YOUNG_COLUMNS
from structest.data.formula import parse_formula
from structest.data.table import Table
from structest.models.papers.fertility.base import FertilityBase
from structest.models.papers.fertility.lives.histories import live
from structest.models.papers.fertility.lives.lifecycle import (
    Cohort,
    LifeCycle,
    child_alive,
    mother_alive,
)
from structest.models.papers.fertility.lives.population import (
    Profiles,
    find_profiles,
    life_parameters,
    marriage_positions,
    over_profiles,
    type_prior,
    woman_weights,
)
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy, Levers
from structest.models.papers.fertility.lives.totals import WholeLife
from structest.models.papers.fertility.panel.arrays import Women, build_dataset
from structest.models.papers.fertility.panel.diagnostics import observed_against_predicted
from structest.models.papers.fertility.panel.moments import covariates
from structest.models.papers.fertility.panel.survey import draw_women
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES
from structest.runtime.lanes import Local
from structest.runtime.random import draw_index

COUNTS = ("children_born", "children_living")


class Interviews(NamedTuple):
    """`entry` and `pattern` are her first year and state in the model."""

    women: Women
    profiles: Profiles
    entry: Array
    pattern: Array
    counts: Float[Array, "women 2"]
    groups: Float[Array, "women groups"]


class FertilityCrossSection(FertilityBase):
    """The fertility model for one row a woman, estimated by `st.gmm` or `st.msm`.

    The columns are age, marriage_age, children_born, children_living and covariates. If there is a
    first_birth_age and it is no later than her marriage, she enters at that birth, with a newborn.
    `last_year_share` is the share of births at her present age that precede the interview.

    Args:
        types: The number of unobserved types, up to 32.
        hiv: Whether there is HIV. Without it there are no hazards, tests or beans.
        beliefs: Whether she has a perceived hazard of her own, and reports beans. If not, she knows
            the actual hazard and believes the results that she sees.
        child_deaths: Whether young children can die.
        consumption: Whether utility has a term in consumption. Without it, sigma_p is 1.
        survivors: Whether her HIV history is conditional on her being alive. The paper's is not.
        shocks: The distribution of the taste shocks, "normal" or "logit".
        spacing: For how many years after a birth, up to 4, another has a cost of its own.
        sterility: Whether she can become sterile for good, at a hazard that rises with age.
        parity_tastes: How many of her first children, up to 6, have a utility of their own, as
            under a norm of two children. Each type has its own values.
        premarital: Must be False, as it needs a panel.
        union_ends: Must be False, as it needs a panel.
        lambda2: A formula for the utility of each child. In formulas, `type` gives each type its
            own coefficient.
        lambda3: A formula for the utility of children squared.
        lambda4: A formula for the cost of a pregnancy.
        perceived: A formula for the hazard of infection that she believes. It may use `age`, `t`
            and `duration` of marriage.
        actual: A formula of the same kind for the true hazard.
        prior: A formula for the logit over types, on each unit's first row. Type 0 is the base.
        income: A formula for log income, which may hold `children` as a term of its own.
        child_hazard: Must be None, as it needs a panel.
        categories: The levels of some categories, the base first. Those of others are inferred.
        first_age: The first age at risk of infection, at which `t` is 1.
        last_choice_age: The last age at which she can become pregnant.
        last_age: The last age of her life.
        cost_ages: The ages at which the cost of a pregnancy shifts.
        orphan_age: A child below this age whose mother dies is an orphan.
        consumption_unit: What income is divided by.
        survival_scale: The Weibull scale of survival in years, by the first age of each group of
            ages at infection.
        survival_shape: The Weibull shape of survival after infection.
        child_mortality: Deaths per 1,000 at ages 0 to 3, if the mother was not infected at the
            birth.
        child_mortality_hiv: The same if she was.
        extension: Further states, choices, utility and transitions of your own.
        marriage_bands: The ages that divide the moments' groups of age at marriage.
        last_year_share: The share of births at her present age that precede the interview.
    """

    name: ClassVar[str] = "fertility_cross_section"

    types: TypeCount = 1
    hiv: bool = False
    consumption: bool = False
    lambda2: str = "1"
    lambda3: str = "1"
    prior: str = "1"
    marriage_bands: tuple[int, ...] = (18, 21, 25)
    last_year_share: float = Field(default=0.5, ge=0, le=1)

    @field_validator("prior")
    @classmethod
    def _is_exogenous(cls, text: str) -> str:
        if "children" in parse_formula(text, types=True).variables:
            raise ValueError(
                "children are the outcome in a cross-section, so the prior cannot use them."
            )
        return text

    @model_validator(mode="after")
    def _needs_no_dates(self) -> Self:
        if self.has_unions or self.child_hazard is not None:
            raise ValueError(
                "premarital, union_ends and child_hazard need the dated events of a panel. "
                "Use st.Fertility."
            )
        return self

    def prepare(self, table: Table) -> Dataset:
        _check_interviews(self, table)
        units = table.units()
        rows = units.frame
        blank = dict.fromkeys(["pregnant", "beans", "test_seen"], np.nan) | dict.fromkeys(
            ["children", *YOUNG_COLUMNS], 0
        )
        as_panel = rows.assign(**blank, hiv_test=pd.Categorical([None] * len(rows)))
        panel = self._checked(build_dataset(self, replace(units, frame=as_panel)))
        first_birth = rows.get("first_birth_age", pd.Series(np.nan, rows.index)).to_numpy()
        early = first_birth <= rows["marriage_age"].to_numpy()
        entry = np.where(
            early, first_birth - self.first_age, marriage_positions(self, units)
        ).astype(int)
        by_age, by_marriage = self._bands(rows)
        # The earliest marriages are the base: with them, the groups would add up twice.
        groups = pd.get_dummies(by_age, prefix="age").join(
            pd.get_dummies(by_marriage, prefix="married").iloc[:, 1:]
        )
        groups = groups.assign(**covariates(panel, "lambda2", "lambda3", "lambda4"))
        others = (
            find_profiles(self, units, entry, early),
            entry,
            1 * early,
            rows[list(COUNTS)].to_numpy(),
            groups.to_numpy(float),
        )
        arrays = Interviews(panel.arrays.women, *jax.tree.map(jnp.asarray, others))
        return Dataset(arrays, {**panel.labels, "groups": tuple(groups.columns)}, units)

    def _bands(self, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        def band(values: pd.Series, starts: list[int]) -> pd.Series:
            labels = [
                f"under_{starts[0]}",
                *(f"{a}_{b - 1}" for a, b in zip(starts, starts[1:], strict=False)),
                f"{starts[-1]}_up",
            ]
            return pd.cut(
                values, [-np.inf, *starts, np.inf], right=False, labels=labels
            ).cat.remove_unused_categories()

        ages = [*self.cost_ages, self.last_choice_age + 1]
        return band(rows["age"], ages), band(
            rows["marriage_age"], sorted({*self.marriage_bands} or {self.last_age + 1})
        )

    @property
    def _counted(self) -> tuple[str, ...]:
        return ("born", "living") if self.child_deaths else ("born",)

    def _moments(self, data: Dataset, counts: Array) -> Float[Array, "women moments"]:
        each = counts[:, : len(self._counted), None] * data.arrays.groups[:, None]
        return each.reshape(len(counts), -1)

    def moment_names(self, data: Dataset) -> list[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        groups = data.labels["groups"]
        return [f"{count}_x_{group}" for count in self._counted for group in groups]

    def observed_moments(self, data: Dataset) -> Float[Array, "women moments"]:
        """Each unit's contribution to the moments of the data.

        Args:
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        return self._moments(data, data.arrays.counts)

    def predicted_moments(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "women moments"]:
        """The model's counterpart of the observed moments.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.
            key: A JAX random key for one simulated sample, or None for exact moments.

        Returns:
            An array with a column for each moment, and a row for each unit or one for all.
        """
        if key is None:
            return self._moments(data, _expected_counts(self, as_arrays(params), data.bare()))
        return self._moments(data, _simulated_counts(self, as_arrays(params), data.bare(), key))

    def simulate(
        self, params: Params, size: int, *, seed: int = 0, women: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """A simulated cross-section. `women` gives ages, marriage ages and covariates.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.
            women: The women's first ages, marriage ages and covariates, resampled if there are not
                `size` of them. By default they are drawn like the paper's sample.

        Returns:
            The survey, in the form that `read` takes.
        """
        rows = draw_women(self, size, np.random.default_rng(seed), women).drop(
            columns=["woman", "first_birth_age"], errors="ignore"
        )
        data = self.read(rows.assign(**dict.fromkeys(COUNTS, 0)))
        rows[list(COUNTS)] = np.asarray(
            _simulated_counts(self, as_arrays(params), data.bare(), jax.random.key(seed)), int
        )
        return rows

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed against predicted children, by age and by age at marriage.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        expected, women = (
            np.asarray(_expected_counts(self, as_arrays(params), data.bare())),
            data.frame,
        )
        tables = {}
        for k, count in enumerate(self._counted):
            rows = pd.DataFrame(
                {
                    "observed": women[COUNTS[k]],
                    "predicted": expected[:, k],
                    "weight": woman_weights(data),
                }
            )
            for name, band in zip(("age", "age at marriage"), self._bands(women), strict=True):
                readable = band.cat.rename_categories(
                    lambda x: x.replace("under_", "<").replace("_up", "+").replace("_", "-")
                )
                tables[f"Children {count} by {name}"] = observed_against_predicted(rows, readable)
        return tables


def _check_interviews(model: FertilityCrossSection, table: Table) -> None:
    table.require("age", "marriage_age", *COUNTS, *model.covariates)
    table.noun = "woman"
    if table.has("woman"):
        table.complain(
            table.identifier("woman", "woman").duplicated(),
            "she has an earlier row; a cross-section has one.",
        )
    age = table.number("age", model.first_age, model.last_age, whole=True)
    married = table.number("marriage_age", 0, model.last_age, whole=True)
    born, living = (table.number(name, 0, MOST_CHILDREN, whole=True) for name in COUNTS)
    table.complain(married > age, "marriage_age is above her age.")
    table.complain(living > born, "children_living is more than children_born.")
    if table.has("first_birth_age"):
        first = table.number(
            "first_birth_age",
            model.first_age + 1,
            model.last_choice_age + 1,
            whole=True,
            optional=True,
        )
        table.complain(
            (first > age) | (np.isfinite(first) & (born == 0)),
            "first_birth_age does not fit her age and children_born.",
        )
        table.note(first <= married, "gave birth by the age of marriage, so enter at that birth")
    for name in model.extended.covariates:
        table.number(name)
    for name in model.covariates:
        if name != "marriage_age":
            table.covariate(name, model.categories.get(name))


def _cohort(interviews: Interviews) -> Cohort:
    untested = jnp.zeros((len(interviews.entry), 0), int)
    return Cohort(
        interviews.women,
        interviews.entry,
        interviews.pattern,
        untested,
        Levers.of(FertilityPolicy()),
    )


def _seen(model: Any, child_age: Any, at_entry: Any) -> Array:
    """The chance that a birth precedes the interview. One that she entered with is known to."""
    return jnp.where((child_age == 0) & ~at_entry, model.last_year_share, child_age >= 0)


@dataclass(frozen=True)
class ChildrenByAge(WholeLife):
    """At each age: births and living children of those alive, and the chance of being alive."""

    def value(self, local: Local, rows: Array, tables: Cohort) -> Array:
        model, life = self.lives.model, LifeCycle(self.lives, local, tables, rows)
        years = np.arange(model.choice_years)
        at_entry = (years[:, None] + 1 == tables.entry[rows]) & (tables.pattern[rows] == 1)
        child_age = np.arange(len(model.ages)) - years[:, None] - 1
        survives = child_alive(life, child_age)[..., 0]
        alive = mother_alive(life.survival)[..., None] * life.infection()[:, None]
        chosen, entered = life.births(), at_entry * jnp.ones((len(alive), 1, 1))
        counts = [
            sum(
                jnp.einsum("iya,iyl->ial", fate * _seen(model, child_age, np.bool_(known)), births)
                for known, births in ((False, chosen), (True, entered))
            )
            for fate in (jnp.ones_like(survives), survives)
        ]
        return jnp.concatenate(
            [(alive * count).sum(axis=0) / alive.sum(axis=0) for count in counts]
        )


@partial(jax.jit, static_argnums=0)
def _expected_counts(
    model: FertilityCrossSection, params: Params, data: Dataset
) -> Float[Array, "women 2"]:
    interviews, equations = data.arrays, data.labels["equations"]
    kernel = ChildrenByAge(Lives(model, equations), 0)
    by_age = over_profiles(kernel, model, params, data, interviews.profiles, _cohort(interviews))
    own = by_age.reshape(2, len(model.ages), -1, model.types)[
        :, interviews.women.last_row, interviews.profiles.of_woman
    ]
    return (own * type_prior(model, params, data)).sum(axis=-1).T


@partial(jax.jit, static_argnums=0)
def _simulated_counts(
    model: FertilityCrossSection, params: Params, data: Dataset, key: Array
) -> Float[Array, "women 2"]:
    interviews, equations = data.arrays, data.labels["equations"]
    first, age = jnp.maximum(interviews.profiles.first, 0), interviews.women.last_row
    local = life_parameters(model, params, data, first)
    life = LifeCycle(
        Lives(model, equations), local, _cohort(interviews), jnp.repeat(first, model.types)
    )
    for_lives, for_others = jax.random.split(key)
    type_draw, timing = jax.random.uniform(for_others, (2, len(age)))
    lane = interviews.profiles.of_woman * model.types + draw_index(
        type_prior(model, params, data), type_draw
    )
    lived = live(life, lane, jax.random.split(for_lives, len(age)), until=age)
    birth = np.arange(model.choice_years) + 1
    child_age = age[:, None] - birth
    born = lived.pregnant & (
        timing[:, None] < _seen(model, child_age, birth == interviews.entry[:, None])
    )
    living = born & (lived.child_death_age >= jnp.minimum(child_age, YOUNG_AGES))
    return jnp.column_stack([born.sum(axis=1), living.sum(axis=1)]).astype(float)
