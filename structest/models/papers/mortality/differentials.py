"""From risk factors to death probabilities: equation 8, and averages over groups."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import Field

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice
from structest.core.groups import group_names
from structest.core.parameters import Params
from structest.core.settings import Settings
from structest.models.papers.mortality.equations import Equations
from structest.models.papers.mortality.schedules import Schedules
from structest.models.papers.mortality.settings import (
    LAST_AGE,
    MOST_PARTNERS,
    SEXES,
    MortalitySettings,
    Risk,
)

NOT_STATED = "(missing)"


class Policy(Settings):
    """Changes in behaviour, with the prevalence among partners held as it is.

    `unprotected` multiplies the probability of sex without a condom. `most_partners` caps their
    number.
    """

    unprotected: float = Field(default=1.0, ge=0, le=1)
    most_partners: int = Field(default=MOST_PARTNERS, ge=0)


class Groups(NamedTuple):
    """Each person's group and share of its weight, and a table of the groups.

    A `whole` group holds everyone of each sex and age that is in it, so the life table alone sets
    its mean AIDS deaths.
    """

    codes: np.ndarray
    shares: np.ndarray
    table: pd.DataFrame
    whole: np.ndarray

    def mean(self, values: Float[Array, "people"], normalised: bool) -> Float[Array, "groups"]:
        """For `normalised` values a whole group's slope is exactly 0, not rounding error."""
        return _group_sums(values, self.shares, self.codes, self.whole & normalised)

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values that each grouping column takes."""
        index = self.table.index
        return {n: index.get_level_values(n).unique().sort_values().tolist() for n in index.names}

    def crossed(self, means: Float[Array, "groups"]) -> Array:
        """The means with an axis for each column; NaN where a combination has nobody."""
        index = self.table.index
        cells = tuple(
            pd.Index(v).get_indexer(index.get_level_values(n)) for n, v in self.axes.items()
        )
        return jnp.full(tuple(map(len, self.axes.values())), jnp.nan).at[cells].set(means)


@jax.jit
def _group_sums(values: Array, shares: Array, codes: Array, constant: Array) -> Array:
    sums = jax.ops.segment_sum(shares * values, codes, len(constant))
    return jnp.where(constant, jax.lax.stop_gradient(sums), sums)


def equations_of(model: MortalitySettings, data: Dataset) -> dict[str, Equations]:
    return {sex: Equations(model, sex, columns) for sex, columns in data.labels.items()}


def in_row_order(data: Dataset, by_sex: dict[str, Array]) -> Float[Array, "people"]:
    rows = jnp.concatenate([data.arrays[sex].rows for sex in by_sex])
    values = jnp.concatenate(list(by_sex.values()))
    return jnp.zeros_like(values).at[rows].set(values, unique_indices=True)


def weights_of(data: Dataset) -> np.ndarray:
    weights = data.description and data.description.weights
    people = sum(len(own.rows) for own in data.arrays.values())
    return np.ones(people) if weights is None else weights  # type: ignore[return-value]


def available_risks(model: MortalitySettings) -> list[str]:
    spouses = any(group.spouse_only for group in model.sexes.values())
    return ["P1", "P2", *["P3"] * spouses, *["P4"] * model.knows_someone]


@partial(jax.jit, static_argnums=(0, 3))
def risk_factor(
    model: MortalitySettings, params: Params, data: Dataset, risk: Risk, levers: dict[str, float]
) -> Float[Array, "people"]:
    check_choice("risk factor for these settings", risk, available_risks(model))
    return in_row_order(
        data,
        {
            sex: equations.risk(params, data.arrays[sex], risk, levers)
            for sex, equations in equations_of(model, data).items()
        },
    )


@jax.jit
def personal_outcomes(
    risk: Array, usual_risk: Array, data: Dataset, weights: Array, schedules: Schedules
) -> dict[str, Float[Array, "people"]]:
    """Equation 8: `risk` over the mean `usual_risk` of that sex and age scales AIDS deaths."""
    first = {sex: k * (LAST_AGE + 1) for k, sex in enumerate(SEXES)}
    cell = in_row_order(data, {sex: first[sex] + own.age for sex, own in data.arrays.items()})
    sums = jax.ops.segment_sum(
        jnp.stack([weights * usual_risk, weights], axis=1), cell, schedules.aids.size
    )[cell]
    # An age whose every member has weight zero has no mean; each then stands for it.
    weighed = sums[:, 1] > 0
    mean = jnp.where(weighed, sums[:, 0] / jnp.where(weighed, sums[:, 1], 1.0), usual_risk)
    return {
        "risk_factor": risk,
        "relative_risk": risk / mean,
        "aids_deaths": risk / mean * schedules.aids.ravel()[cell],
        "other_deaths": schedules.other.ravel()[cell],
    }


def find_groups(data: Dataset, by: str | Sequence[str] | None) -> Groups:
    """The combinations of columns, listed or as "a+b", that have any weight. Else one group."""
    frame, weights = data.frame, weights_of(data)
    spelled = {str(name).lower(): name for name in frame}
    keys = {}
    for name in group_names(by):
        check_choice("column to group by", name.lower(), spelled)
        key = frame[spelled[name.lower()]].astype("category")
        if key.isna().any() and NOT_STATED not in key.cat.categories:
            key = key.cat.add_categories(NOT_STATED)
        keys[name] = key.fillna(NOT_STATED) if key.isna().any() else key
    counted = weights > 0
    grouped = pd.Series(weights)[counted].groupby(
        [key[counted] for key in keys.values()] or np.zeros(counted.sum()), observed=True
    )
    codes = np.zeros(len(weights), int)
    codes[counted] = grouped.ngroup()
    table = grouped.size().to_frame("people")
    if not keys:
        table.index = pd.Index(["all"], name="group")
    cells = pd.Series(codes)[counted].groupby([frame["sex"], frame["age"] // 1], observed=True)
    shared = codes[counted][cells.transform("nunique") > 1]
    whole = ~np.isin(np.arange(len(table)), shared)
    return Groups(codes, weights / grouped.sum().to_numpy()[codes], table, whole)


def require_same_people(changed: Dataset, observed: Dataset) -> None:
    if changed is not observed and not changed.frame[["sex", "age"]].equals(
        observed.frame[["sex", "age"]]
    ):
        raise SpecificationError(
            "A scenario cannot change sex or age, which pick the row of the life table."
        )
