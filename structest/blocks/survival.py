"""Survival after infection."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from structest.blocks.checks import within

HIV_SURVIVAL_SCALE = {15: 16.0, 20: 15.4, 25: 14.1, 30: 12.1, 35: 11.0, 40: 10.1, 45: 7.9}
"""Weibull scale in years, by the first age of each group of ages at infection, without treatment.

From Hallett et al. (2008), as given in Table 5 of Shapira (2013). The shape is 2.
"""

OTHER_MORTALITY = 4.0
"""An assumption: deaths a year per 1,000 adults from causes other than HIV."""


def weibull_survival(duration: ArrayLike, scale: ArrayLike, shape: ArrayLike = 2.0) -> Array:
    """exp(-(duration / scale) ** shape), and 1 at durations of zero or less.

    Args:
        duration: The time since infection, in years.
        scale: The Weibull scale, in years.
        shape: The Weibull shape.

    Returns:
        The probabilities.
    """
    started = jnp.asarray(duration) > 0
    ratio = jnp.where(started, duration, 1.0) / within("scale", scale, high=np.inf)
    return jnp.where(started, jnp.exp(-(ratio**shape)), 1.0)


def by_age_group(table: Mapping[int, float], ages: ArrayLike) -> Array:
    """Look ages up in a table keyed by each group's first age. The end groups are open."""
    starts = sorted(table)
    group = jnp.searchsorted(np.array(starts[1:]), jnp.asarray(ages), side="right")
    return jnp.array([table[start] for start in starts])[group]


def survival_after_infection(
    ages: Float[ArrayLike, "ages"], scale: Float[ArrayLike, "ages"], shape: ArrayLike = 2.0
) -> Float[Array, "ages infected_at"]:
    """Probability of having been infected at each age and being alive now, if infected then.

    Zero above the diagonal, where infection lies ahead. `scale` is by age at infection.

    Args:
        ages: The ages, in order.
        scale: The Weibull scale, in years.
        shape: The Weibull shape.

    Returns:
        A matrix of ages now by ages at infection.
    """
    now = jnp.asarray(ages)
    return jnp.tril(weibull_survival(now[:, None] - now, scale, shape))
