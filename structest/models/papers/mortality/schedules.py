"""Death probabilities with and without AIDS, calibrated to life expectancy and child mortality.

The work is done on the yearly hazards of the five-year groups from 5-9 to 80-84. Each root is
taken on the finished table by single age, so that table is the one that meets the target.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jaxtyping import Float

from structest.blocks.fixed_point import find_root
from structest.blocks.life_tables import life_expectancy, person_years, survivorship, west_deaths
from structest.core.errors import SpecificationError
from structest.models.papers.mortality.settings import (
    ADULT_GROUPS,
    LAST_AGE,
    SEXES,
    Ledermann,
    Projection,
    Scaling,
)

_STARTS = 5 + 5 * np.arange(ADULT_GROUPS)
_AIDS_GROUPS = (_STARTS >= 20) & (_STARTS < 60)
_TO_SINGLE_AGES = np.array(
    [np.interp(np.arange(5, LAST_AGE), _STARTS + 2, group) for group in np.eye(ADULT_GROUPS)]
)


class Schedules(NamedTuple):
    """Yearly death probabilities at ages 0 to 87, for men and then women. The two add up."""

    other: Float[Array, "sexes ages"]
    aids: Float[Array, "sexes ages"]


def _single_ages(children: Array, hazards: Array) -> Array:
    """A whole table, from infant and under-five mortality and the groups' yearly hazards."""
    infant, under_five = children
    toddler = 1 - ((1 - under_five) / (1 - infant)) ** 0.25
    older = -jnp.expm1(-hazards) @ _TO_SINGLE_AGES
    return jnp.concatenate([infant[None], jnp.full(4, toddler), older, jnp.ones(1)])


def _reach(target: Array, table: Callable[[Array], Array], guess: Any = 0.0) -> Array:
    return find_root(lambda x: life_expectancy(table(x)) - target, guess)


@jax.jit
def complete_hazards(children: Array, hazards: Array, known: Array, expectancy: Array) -> Array:
    """The groups' hazards, with one multiple on those not `known` that returns `expectancy`."""

    def scaled(log_multiple: Array) -> Array:
        return jnp.where(known, hazards, jnp.exp(log_multiple) * hazards)

    return scaled(_reach(expectancy, lambda x: _single_ages(children, scaled(x))))


def _brass_hazards(standard: Array, expectancy: Array) -> Array:
    """Brass's relational model: the odds of having died by each age are a multiple of West's."""

    def shifted(log_multiple: Array) -> tuple[Array, Array]:
        alive = standard / (standard + jnp.exp(log_multiple) * (1 - standard))
        return 1 - alive[:2], -jnp.diff(jnp.log(alive[1:])) / 5

    return shifted(_reach(expectancy, lambda x: _single_ages(*shifted(x))))[1]


def _ledermann_hazards(coefficients: Array, expectancy: Array) -> Array:
    intercepts, slopes = coefficients
    return -jnp.log1p(-(10**intercepts) * (100 - expectancy) ** slopes) / 5


def _calibrate_sex(
    family: Callable[[Array, Array], Array],
    scaling: Scaling,
    children: Array,
    basis: Array,
    expectancies: Array,
) -> tuple[Array, Array]:
    """`children` and `expectancies` hold the targets without AIDS, then with it."""
    usual, raised = jax.vmap(partial(family, basis))(expectancies)
    gap = raised - usual
    usual *= jnp.exp(
        _reach(expectancies[0], lambda x: _single_ages(children[0], jnp.exp(x) * usual))
    )

    def with_aids(log_multiple: Array) -> Array:
        multiple = jnp.exp(log_multiple)
        excess = multiple * gap if scaling == "gap" else multiple * raised - usual
        # In a mild epidemic the scaled table can dip below the other; AIDS saves no lives.
        return _single_ages(children[1], usual + _AIDS_GROUPS * jnp.maximum(excess, 0.0))

    every_group_is_raised = jnp.log(usual / raised).max() + 0.5
    guess = 0.0 if scaling == "gap" else every_group_is_raised
    total = with_aids(_reach(expectancies[1], with_aids, guess))
    other = _single_ages(children[0], usual)
    return other, total - other


@partial(jax.jit, static_argnums=(0, 1))
def _calibrate(
    family: Any, scaling: Scaling, basis: Array, targets: Mapping[str, Any]
) -> Schedules:
    endings = ("", "_aids")
    children = [[targets[f"{n}_mortality{e}"] for n in ("infant", "under_five")] for e in endings]
    expectancies = [[targets[f"life_expectancy_{sex}{e}"] for e in endings] for sex in SEXES]
    each_sex = jax.vmap(partial(_calibrate_sex, family, scaling, jnp.array(children)))
    return Schedules(*each_sex(basis, jnp.array(expectancies)))


def calibrate(
    targets: Mapping[str, Any], ledermann: Ledermann | None, scaling: Scaling
) -> Schedules:
    """The schedules that return `targets`, differentiable in them; NaN where none does."""
    if ledermann is None:
        alive = np.array([np.cumprod(1 - west_deaths(sex)) for sex in SEXES.values()])  # type: ignore[arg-type]
        return _calibrate(_brass_hazards, scaling, alive[:, [0, *range(4, 85, 5)]], dict(targets))
    given, unit = dict(ledermann), np.log10(ledermann.per)
    basis = [[np.array(given[f"{sex}_intercepts"]) - unit, given[f"{sex}_slopes"]] for sex in SEXES]
    return _calibrate(_ledermann_hazards, scaling, np.array(basis), dict(targets))


@lru_cache(maxsize=128)
def schedules_in(
    year: float, projection: Projection, ledermann: Ledermann | None, scaling: Scaling
) -> Schedules:
    """One year's schedules as checked constants, so that callers do not compile the roots again."""
    targets = projection.at(year)
    with jax.core.eval_context():
        other, aids = map(np.asarray, calibrate(targets, ledermann, scaling))
    for row, sex in enumerate(SEXES):
        without, with_aids = (targets[f"life_expectancy_{sex}{e}"] for e in ("", "_aids"))
        if not np.isfinite(other[row]).all():
            cause = f"No life table gives {sex} {without:g} years without AIDS in {year:g}. "
            cause += "Check that child mortality leaves room for it"
        elif not np.isfinite(aids[row]).all():
            cause = f"No life table gives {sex} {with_aids:g} years with AIDS in {year:g}. "
            cause += (
                f"The fall from {without:g} must be more than children's AIDS deaths cause "
                "alone, and small enough for deaths at ages 20 to 59 to cause the rest"
            )
        elif aids[row].min() < -1e-12:
            cause = f"In {year:g}, mortality at ages 1 to 4 is lower with AIDS than without. "
            raise SpecificationError(cause + "Check infant and under-five mortality.")
        else:
            continue
        hint = ", and that Ledermann's coefficients give q below 1 (per = 1000 if q is per mille)"
        raise SpecificationError(f"{cause}{hint if ledermann else ''}.")
    return Schedules(other, aids)  # type: ignore[arg-type]


@jax.jit
def _columns(schedules: Schedules) -> dict[str, Array]:
    columns = {}
    for ending, deaths in (("", schedules.other), ("_aids", schedules.other + schedules.aids)):
        alive = columns[f"survivors{ending}"] = survivorship(deaths)
        years_ahead = lax.cumsum(person_years(deaths), axis=1, reverse=True)
        columns[f"life_expectancy{ending}"] = years_ahead / alive
    return columns


def life_table(schedules: Schedules) -> pd.DataFrame:
    """The schedules by sex and age, with survivors and years left, without AIDS and with it."""
    columns = {"other_deaths": schedules.other, "aids_deaths": schedules.aids}
    index = pd.MultiIndex.from_product([SEXES.values(), range(LAST_AGE + 1)], names=["sex", "age"])
    return pd.DataFrame({n: np.ravel(v) for n, v in (columns | _columns(schedules)).items()}, index)
