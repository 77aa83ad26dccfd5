"""The fertility model on a cross-section: children ever born and living at one interview."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import Field, field_validator, model_validator

from structest.core.dataset import Dataset, Units
from structest.core.limits import TypeCount
from structest.core.parameters import Params
from structest.data.births.panel import MOST_CHILDREN, YOUNG_COLUMNS
from structest.data.formula import parse_formula
from structest.data.table import Table
from structest.dynamic.fitting.cells import compare_cells
from structest.dynamic.model import DynamicChoice
from structest.models.papers.fertility.base import FertilityBase
from structest.models.papers.fertility.beliefs import Woman
from structest.models.papers.fertility.lives.histories import years_survived
from structest.models.papers.fertility.panel.columns import declared_rows, entry_ages
from structest.models.papers.fertility.panel.moments import covariates
from structest.models.papers.fertility.panel.survey import draw_women
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings

COUNTS = ("children_born", "children_living")


class Interviews(NamedTuple):
    """The declared model's data and its cohort, and each woman's age, counts and groups."""

    declared: Dataset
    cohort: Dataset
    age: Array
    counts: Float[Array, "women 2"]
    groups: Float[Array, "women groups"]


@dataclass(frozen=True)
class _Interviewed(Lives):
    """Lives up to an interview, at which she is known to be alive."""

    def settings(self, model: FertilitySettings) -> dict[str, Any]:
        usual = super().settings(model)
        entry = {
            "age": "_entered",
            "child_0": "_newborn",
            "_proven": f"_newborn * (_entered - {self.model.first_age}) - 1",
        }
        covariates = [*usual["covariates"], "_interviewed", "_newborn"]
        return usual | {
            "entry": entry,
            "covariates": covariates,
            "measures": {},
            "check": self.model.extension is not None,
        }

    def seen(self, child_age: Any, at_entry: Any) -> Array:
        """The chance that a birth precedes the interview. One that she entered with is known to."""
        return jnp.where((child_age == 0) & ~at_entry, self.model.last_year_share, child_age >= 0)  # type: ignore[attr-defined]

    def fates(self, params: Params, woman: Woman) -> dict[str, Array]:
        ages, interviewed = self.model.ages, woman["_interviewed"].astype(int)
        chance = self.infection(params, woman) * self.mother_alive(params)[:, interviewed - ages[0]]
        born = self.seen(interviewed - ages, ages == woman["_entered"])
        lives = self.child_alive(params, interviewed - ages)
        living = born * jnp.where(
            self.result(np.arange(len(ages) + 1)[:, None], ages), lives[1], lives[0]
        )
        return self._for_cases(chance / chance.sum(), _born=born + 0 * living, _living=living)

    def outcome(self, _: Params, woman: Woman, choice: Any) -> dict[str, Array]:
        return {name: woman["child_0"] * woman[f"_{name}"] for name in ("born", "living")}


@lru_cache(maxsize=8)
def _declared(model: FertilityBase) -> DynamicChoice:
    return DynamicChoice(**_Interviewed(model, purpose="lives").settings(model))


class FertilityCrossSection(FertilityBase):
    """The fertility model for one row a woman, estimated by `st.gmm` or `st.msm`.

    The columns are age, marriage_age, children_born, children_living and covariates. If there is a
    first_birth_age and it is no later than her marriage, she enters at that birth, with a newborn.
    It takes the settings of `st.Fertility`, but for premarital, union_ends and child_hazard, which
    need a panel.

    Args:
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
        return self._arranged(table.units())

    def _as_panel(self, units: Units) -> Units:
        extension = self.extended
        blank = dict.fromkeys(["pregnant", "beans", "test_seen", extension.choice], np.nan)
        blank |= dict.fromkeys(["children", *YOUNG_COLUMNS], 0) | {
            n: x[0] for n, x in extension.states.items()
        }
        return replace(
            units, frame=units.frame.assign(**blank, hiv_test=pd.Categorical([None] * len(units)))
        )

    def _women(self, data: Dataset) -> Dataset:
        return replace(data, description=self._as_panel(self._own(data).units))

    def _arranged(self, units: Units) -> Dataset:
        rows, own, panel = units.frame, _declared(self), declared_rows(self, self._as_panel(units))
        first_birth = rows.get("first_birth_age", pd.Series(np.nan, rows.index)).to_numpy()
        early = first_birth <= rows["marriage_age"].to_numpy()
        entry = {
            "_entered": np.where(early, first_birth, entry_ages(self, rows)),
            "_newborn": 1 * early,
        }
        data = own.arrange(
            replace(panel, frame=panel.frame.assign(**entry, _interviewed=rows["age"]))
        )
        by_age, by_marriage = self._bands(rows)
        # The earliest marriages are the base: with them, the groups would add up twice.
        groups = pd.get_dummies(by_age, prefix="age").join(
            pd.get_dummies(by_marriage, prefix="married").iloc[:, 1:]
        )
        groups = groups.assign(**covariates(own.regressors(data), "lambda2", "lambda3", "lambda4"))
        given = rows["age"].to_numpy(int), rows[list(COUNTS)].to_numpy(), groups.to_numpy(float)
        arrays = Interviews(
            data.bare(), own.cohort(data, ["born", "living"]).bare(), *map(jnp.asarray, given)
        )
        return Dataset(
            arrays, {"model": self, "declared": own, "groups": tuple(groups.columns)}, units
        )

    def _counts(
        self, params: Params, data: Dataset, key: Array | None = None
    ) -> Float[Array, "women 2"]:
        """Her children born and living: expected, or in one simulated life."""
        own, interviews = (data := self._own(data)).labels["declared"], data.arrays
        if key is None:
            prior = own.type_probabilities(params, interviews.declared)
            return jnp.column_stack(
                [
                    (prior * x).sum(axis=1)
                    for x in own.outcomes_by_unit(params, interviews.cohort).values()
                ]
            )
        for_lives, for_timing = jax.random.split(key)
        lives = own.histories(
            params, interviews.cohort, seed=for_lives, periods=self.choice_years + YOUNG_AGES + 1
        )
        child_age = interviews.age[:, None] - lives["age"]
        seen = _Interviewed(self).seen(child_age, np.arange(child_age.shape[1]) == 0)
        born = (
            (lives["child_0"] == 1)
            & (lives["_choice"] >= 0)
            & (jax.random.uniform(for_timing, (len(seen), 1)) < seen)
        )
        living = born & (years_survived(lives) >= jnp.minimum(child_age, YOUNG_AGES))
        return jnp.column_stack([born.sum(axis=1), living.sum(axis=1)]).astype(float)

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
        return self._moments(data, self._counts(params, data, key))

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
        rows[list(COUNTS)] = np.asarray(self._counts(params, data, jax.random.key(seed)), int)
        return rows

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Observed against predicted children, by age and by age at marriage.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        expected, women, tables = np.asarray(self._counts(params, data)), data.frame, {}
        for k, count in enumerate(self._counted):
            rows = pd.DataFrame(
                {
                    "observed": women[COUNTS[k]],
                    "predicted": expected[:, k],
                    "unit": range(len(women)),
                }
            )
            for name, band in zip(("age", "age at marriage"), self._bands(women), strict=True):
                readable = band.cat.rename_categories(
                    lambda x: x.replace("under_", "<").replace("_up", "+").replace("_", "-")
                )
                tables[f"Children {count} by {name}"] = compare_cells(
                    rows, readable, data.units, shares=False
                )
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
