"""The Coale-McNeil schedule, estimated from ages at first marriage."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from pydantic import field_validator

from structest.blocks.marriage import (
    STANDARD_MEAN,
    STANDARD_SD,
    marriage_density,
    marriage_distribution,
    marriage_quantile,
    marriage_survival,
)
from structest.core.dataset import Dataset
from structest.core.errors import DataError, SpecificationError
from structest.core.limits import check_sample_size
from structest.core.model import SHARE, Axes
from structest.core.parameters import Parameter, Parameters, Params, require_values
from structest.data.reader import TableModel
from structest.data.table import Table
from structest.estimators.type_names import describe_by_stem
from structest.models.papers.newlyweds.parameters import input_table

_OLDEST = 120
_LONG_AFTER = 1000.0  # the age at interview when every marriage has had time to happen
_SHOWN_AGES = np.arange(10, 41)
_MOST_CELLS, _FEWEST_IN_CELL = 12, 5
_TINY = 1e-300

_MEANINGS = {
    "onset": "age at which marriages begin",
    "tempo": "spread of ages at marriage, relative to the standard",
    "ever": "share who ever marry",
}


class MarriageSchedule(TableModel):
    """Age at first marriage after Coale and McNeil, for `st.mle` or minimum chi-square by `st.gmm`.

    A row is a person with `age_at_marriage`, empty if still single, and `age` at interview. Without
    `age`, everyone has married and no marriage was missed. Ages are `completed_years`, or exact.
    An `ever_married` sample leaves out the single. `cuts` are the ages that divide the cells of the
    chi-square; by default they follow the data's quantiles.

    Args:
        completed_years: Whether ages are completed years, and not exact.
        ever_married: Whether the sample leaves out the single.
        cuts: The ages that divide the cells of the chi-square. By default they follow the data's
            quantiles.
    """

    _BOUNDS: ClassVar = {"married_by_age": SHARE}
    name: ClassVar[str] = "marriage_schedule"

    completed_years: bool = True
    ever_married: bool = False
    cuts: tuple[int, ...] | None = None

    @field_validator("cuts")
    @classmethod
    def _rising(cls, cuts: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if cuts is not None and (not cuts or any(a >= b for a, b in pairwise((0, *cuts)))):
            raise ValueError("give positive ages in rising order, such as [16, 18, 20, 23].")
        return cuts

    def prepare(self, table: Table) -> Dataset:
        table.require("age_at_marriage")
        timed, whole = table.has("age"), self.completed_years
        with_singles = timed and not self.ever_married
        wed = table.number("age_at_marriage", 1, _OLDEST, whole, optional=with_singles)
        if timed:
            age = table.number("age", 1, _OLDEST, whole)
            table.complain(
                wed > age, lambda row: f"age_at_marriage is {wed[row]:g}, above age {age[row]:g}."
            )
        units = table.units()
        wed = units.frame["age_at_marriage"].to_numpy(float)
        married = ~np.isnan(wed)
        if len(set(wed[married])) < 2:
            cause = "all marriages are at one age" if married.any() else "nobody has married"
            raise DataError(units.source, [f"{cause}, so no schedule can be estimated."])
        interview = units.frame["age"].to_numpy(float) + whole / 2 if timed else _LONG_AFTER
        arrays = {
            "married": married,
            "wed": np.where(married, wed, np.nanmean(wed)),
            "interview": np.broadcast_to(interview, wed.shape).copy(),
        }
        labels = {
            "with_singles": with_singles,
            "cuts": self.cuts or _default_cuts(wed[married]),
            # Where all have married, the last cell follows from the others.
            "last_cell": not married.all(),
        }
        return Dataset(arrays, labels, units)

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        onset, tempo, ever = self.published().values()
        with_singles = not self.ever_married
        if data is not None:
            wed = np.asarray(data.arrays["wed"])[data.arrays["married"]]
            tempo = max(float(wed.std()) / STANDARD_SD, 0.1)
            onset = max(float(wed.mean()) - STANDARD_MEAN * tempo, 0.0)
            with_singles = bool(data.labels["with_singles"])
        return Parameters(
            [
                Parameter("onset", onset, 0.0, scale=2.0),
                Parameter("tempo", tempo, 0.02, scale=0.2),
                Parameter("ever", 0.95, 1e-4, 1.0, scale=0.1)
                if with_singles
                else Parameter("ever", ever, 1e-4, 1.0, fixed=True, scale=0.1),
            ]
        )

    def _meaning(self, name: str) -> str:
        return describe_by_stem(name, _MEANINGS)

    def published(self) -> dict[str, float]:
        """Women of Balaka in southern Malawi, from Bracher, Santow and Watkins (2003).

        Returns:
            The values by name.
        """
        south = input_table("south")["value"]
        return {n: float(south[f"marriage_{n}"]) for n in ("onset", "tempo")} | {"ever": 1.0}

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "people"]:
        """The log-probability of each year of marriage, or its log-density if ages are exact.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        schedule, wed, interview = _schedule(params), data.arrays["wed"], data.arrays["interview"]
        single = marriage_survival(interview, *schedule)
        if self.completed_years:
            chance = _between(wed, jnp.minimum(wed + 1, interview), schedule)
        else:
            chance = marriage_density(wed, *schedule)
        chance = jnp.where(data.arrays["married"], chance, single)
        return jnp.log(jnp.maximum(chance, _TINY) / _sampled(schedule, data))

    def moment_names(self, data: Dataset) -> Sequence[str]:
        """One name for each moment.

        Args:
            data: What `model.read` returns.

        Returns:
            The names, in the order of the moments' columns.
        """
        return [
            f"married_{low}_to_{high - 1}" if high < _LONG_AFTER else f"married_from_{low}"
            for low, high in pairwise(_edges(data))
        ]

    def moments(self, params: Params, data: Dataset) -> Float[Array, "people cells"]:
        """Whether each person married in each cell of ages, less the probability of it.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array of units by moments.
        """
        observed, predicted = _cells(_schedule(params), data, np.array(_edges(data), float))
        return observed - predicted

    def simulate(self, params: Params, size: int, *, seed: int = 0) -> pd.DataFrame:
        """A simulated survey of `size` people aged 15 to 49.

        Args:
            params: A value for each parameter, by name.
            size: How many units to simulate.
            seed: The seed of the random draws.

        Returns:
            The survey, in the form that `read` takes.
        """
        schedule, random = _schedule(params), np.random.default_rng(seed)
        self.parameters().constrain(start=params)
        check_sample_size(size)
        age, share = random.uniform(15, 50, size), random.random(size)
        if self.ever_married:
            share *= np.asarray(jax.jit(marriage_distribution)(age, *schedule))
        wed = np.asarray(jax.jit(marriage_quantile)(share, *schedule))
        wed = np.minimum(wed, age) if self.ever_married else np.where(wed <= age, wed, np.nan)
        frame = pd.DataFrame({"age": age, "age_at_marriage": wed})
        return np.floor(frame).astype("Int64") if self.completed_years else frame

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        if by is not None:
            raise SpecificationError(f'One schedule has no groups. Fit each "{by}" on its own.')
        onset, tempo, ever = _schedule(params)
        return {
            "mean_age": onset + STANDARD_MEAN * tempo,
            "median_age": marriage_quantile(0.5, onset, tempo),
            "married_by_age": marriage_distribution(_SHOWN_AGES, onset, tempo, ever),
        }

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return {"married_by_age": {"age": _SHOWN_AGES.tolist()}}

    def diagnostics(self, params: Params, data: Dataset) -> dict[str, pd.DataFrame]:
        """Tables of observed against predicted values.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            Each table by its title.
        """
        edges = np.append(_SHOWN_AGES, _SHOWN_AGES[-1] + 1.0)
        cells = jax.jit(_cells)(_schedule(params), data.bare(), edges)
        observed, predicted = (np.average(c, axis=0, weights=data.units.weights) for c in cells)
        index = pd.Index(_SHOWN_AGES, name="age")
        table = pd.DataFrame({"observed": observed, "predicted": predicted}, index)
        return {"Share who married at each age": table}


def _schedule(params: Params) -> tuple[Any, Any, Any]:
    require_values(params, ("onset", "tempo", "ever"))
    return params["onset"], params["tempo"], params["ever"]


def _between(low: Any, high: Any, schedule: tuple[Any, Any, Any]) -> Array:
    """The share who marry between two ages, taken from the nearer tail to keep its digits."""
    (onset, tempo, ever), ages = schedule, jnp.stack([low, high])
    married = marriage_distribution(ages, onset, tempo)
    single = marriage_survival(ages, onset, tempo)
    return ever * jnp.where(married[0] < 0.5, married[1] - married[0], single[0] - single[1])


def _sampled(schedule: tuple[Any, Any, Any], data: Dataset) -> Array:
    """The probability of being in the sample, given the age at interview."""
    if data.labels["with_singles"]:
        return jnp.ones_like(data.arrays["interview"])
    return jnp.maximum(marriage_distribution(data.arrays["interview"], *schedule), _TINY)


def _cells(schedule: tuple[Any, Any, Any], data: Dataset, edges: Any) -> tuple[Array, Array]:
    """Observed and expected marriages [people, cells] between these ages, before the interview."""
    wed, interview = data.arrays["wed"][:, None], data.arrays["interview"][:, None]
    observed = data.arrays["married"][:, None] & (wed >= edges[:-1]) & (wed < edges[1:])
    by_edge, by_interview = (marriage_distribution(ages, *schedule) for ages in (edges, interview))
    reached = jnp.where(edges < interview, by_edge, by_interview)
    return observed.astype(float), jnp.diff(reached) / _sampled(schedule, data)[:, None]


def _edges(data: Dataset) -> tuple[int, ...]:
    cuts: Any = data.labels["cuts"]
    return (0, *cuts, int(_LONG_AFTER)) if data.labels["last_cell"] else (0, *cuts)


def _default_cuts(wed: np.ndarray) -> tuple[int, ...]:
    """Whole ages that give cells of similar size, none of them empty."""
    cells = int(np.clip(len(wed) // _FEWEST_IN_CELL, 3, _MOST_CELLS))
    years = np.floor(wed)
    cuts = np.quantile(years, np.arange(1, cells) / cells, method="inverted_cdf")
    return tuple(sorted({int(cut) for cut in cuts if cut > years.min()})) or (int(years.max()),)
