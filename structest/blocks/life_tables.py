"""Life tables by single year of age, and the Coale-Demeny West model table at level 11.

Ages run along the last axis and start at 0. `deaths[a]` is the probability of dying before
age a + 1 for someone alive at exact age a.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from structest.blocks.checks import within
from structest.core.errors import SpecificationError, check_choice

Sex = Literal["female", "male"]

GROUP_EDGES = (0, 1, *range(5, 81, 5))
"""The ages that bound the groups of an abridged table: 0, 1-4, 5-9, ..., 75-79."""

# Coale and Demeny (1983), Regional Model Life Tables and Stable Populations, West level 11, as the
# R package demogR computes it: the probability of dying in each group, and life expectancy at 80.
# fmt: off
_WEST_LEVEL_11 = {
    "female": (
        0.14665, 0.09409, 0.02730, 0.02130, 0.02850, 0.03608, 0.04068, 0.04605, 0.05118,
        0.05641, 0.06374, 0.08397, 0.10981, 0.15995, 0.22073, 0.31894, 0.44532,
    ),
    "male": (
        0.17224, 0.09480, 0.02632, 0.01911, 0.02693, 0.03815, 0.04208, 0.04834, 0.05708,
        0.07005, 0.08477, 0.11052, 0.14189, 0.19548, 0.26404, 0.36142, 0.49272,
    ),
}
# fmt: on
_YEARS_LEFT_AT_80 = {"female": 4.74453, "male": 4.3848}

# Infants who die do so early: the West tables give 0.35 of a year for girls and 0.33 for boys.
_YEARS_LIVED_BY_DYING_INFANT = 0.34
_NOBODY = 1e-300


def west_group_deaths(sex: Sex) -> Float[np.ndarray, "groups"]:
    """West level 11: the probability of dying within each age group of `GROUP_EDGES`."""
    check_choice("sex", sex, _WEST_LEVEL_11)
    return np.array(_WEST_LEVEL_11[sex])


def west_deaths(sex: Sex, ages: int = 100) -> Float[np.ndarray, "ages"]:
    """West level 11: yearly death probabilities at ages 0 to `ages` − 1.

    The hazard is constant within each age group, and from 80 on. That gives 44.9 years of life for
    women and 42.0 for men, against the table's 45.0 and 42.1. The result is a NumPy constant.

    Args:
        sex: "female" or "male".
        ages: How many ages to give.

    Returns:
        The probability at each age.
    """
    widths = np.diff(GROUP_EDGES)
    closed = np.repeat(1 - (1 - west_group_deaths(sex)) ** (1 / widths), widths)
    oldest = np.full(max(ages - len(closed), 0), 1 / (_YEARS_LEFT_AT_80[sex] + 0.5))
    return np.concatenate([closed, oldest])[:ages]


def survivorship(deaths: Float[ArrayLike, "... ages"]) -> Float[Array, "... ages"]:
    """Probability of being alive at each exact age; 1 at the first.

    Args:
        deaths: The probability of dying at each age, with ages on the last axis.

    Returns:
        The probability at each age.
    """
    surviving = 1 - jnp.roll(within("deaths", deaths), 1, axis=-1).at[..., 0].set(0.0)
    # A sum of logarithms, because the derivatives of cumprod take many times longer to compile.
    return jnp.exp(jnp.cumsum(jnp.log(jnp.maximum(surviving, _NOBODY)), axis=-1))


def person_years(deaths: Float[ArrayLike, "... ages"]) -> Float[Array, "... ages"]:
    """Years that a newborn can expect to live at each age.

    Those who die live half of their last year, and infants 0.34 of it. The last age is open: its
    probability, which must be above 0, holds for ever. Set it to 1 to end the table there.

    Args:
        deaths: The probability of dying at each age, with ages on the last axis.

    Returns:
        The years at each age.
    """
    deaths = jnp.asarray(deaths)
    lost = np.full(deaths.shape[-1], 0.5)
    lost[0] = 1 - _YEARS_LIVED_BY_DYING_INFANT
    years = survivorship(deaths) * (1 - jnp.broadcast_to(lost, deaths.shape) * deaths)
    return years.at[..., -1].divide(deaths[..., -1])


def life_expectancy(deaths: Float[ArrayLike, "... ages"], age: int = 0) -> Float[Array, "..."]:
    """Years left at an exact age, under the conventions of `person_years`.

    Args:
        deaths: The probability of dying at each age, with ages on the last axis.
        age: The exact age, in whole years. It may lie within the open last age.

    Returns:
        The expected years.
    """
    if age < 0 or age != int(age):
        raise SpecificationError(f"The age is {age}; give whole years, 0 or more.")
    last = np.shape(deaths)[-1] - 1
    if age > last:
        return within("deaths", deaths)[..., last] ** -1.0 - 0.5
    age = int(age)
    return person_years(deaths)[..., age:].sum(axis=-1) / survivorship(deaths)[..., age]
