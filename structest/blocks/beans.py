"""Beliefs as surveys record them: 0 to 10 beans, reported with normal noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from structest.blocks.checks import within

# 0 and 1 are one answer, and so are 4, 5 and 6, because respondents heap on 0 and 5.
BEAN_CUTS = np.array([-np.inf, 0.15, 0.25, 0.35, 0.65, 0.75, 0.85, 0.95, np.inf])
BEAN_CATEGORY = np.array([0, 0, 1, 2, 3, 3, 3, 4, 5, 6, 7])

_FAR = 40.0  # standard deviations; the normal tail has underflowed by then


def log_normal_interval(lower: ArrayLike, upper: ArrayLike) -> Array:
    """log(Φ(upper) - Φ(lower)), accurate in both tails. One end may be infinite."""
    lower, upper = jnp.asarray(lower), jnp.asarray(upper)
    flip = lower + upper > 0
    low, high = jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)
    low = jnp.maximum(low, jnp.minimum(high, 0.0) - _FAR)
    log_low, log_high = log_ndtr(jnp.stack([low, high]))
    return log_high + jnp.log(-jnp.expm1(log_low - log_high))


def log_bean_probability(beans: ArrayLike, belief: ArrayLike, noise: ArrayLike) -> Array:
    """Log-probability that belief + noise · N(0, 1) falls in the category of this many beans.

    Args:
        beans: The answer, from 0 to 10.
        belief: Her probability of being infected.
        noise: The standard deviation of the error in her report.

    Returns:
        The log-probabilities.
    """
    beans = within("beans", beans, 0, len(BEAN_CATEGORY) - 1)
    category = jnp.asarray(BEAN_CATEGORY)[jnp.asarray(beans, int)]
    noise = noise + 0 * beans  # NaN for an impossible answer under jit

    def standardised(cut: Array) -> Array:
        # Dividing an infinite cut would make the gradient in `noise` NaN.
        finite = jnp.isfinite(cut)
        return jnp.where(finite, (jnp.where(finite, cut, 0.0) - belief) / noise, cut)

    cuts = jnp.asarray(BEAN_CUTS)
    return log_normal_interval(standardised(cuts[category]), standardised(cuts[category + 1]))


def report_beans(noisy_belief: ArrayLike) -> Array:
    """The beans that a belief plus its noise is reported as.

    Args:
        noisy_belief: A probability plus its error.

    Returns:
        Whole numbers from 0 to 10.
    """
    return jnp.clip(jnp.ceil(10 * jnp.asarray(noisy_belief) - 0.5), 0, 10).astype(int)
