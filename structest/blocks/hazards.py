"""Discrete-time hazards. Ages run along the first axis; any others are carried along."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.blocks.checks import within

_SHORT = 64  # up to this many ages, a matrix product is the faster cumulative sum


def logistic_hazard(index: Float[Array, "..."]) -> Float[Array, "..."]:
    """Probability of the event within a period, given none before: 1 / (1 + exp(-index)).

    Args:
        index: The log odds of the event.

    Returns:
        The probabilities.
    """
    return jax.nn.sigmoid(index)


def escape(hazard: Float[Array, "ages ..."]) -> Float[Array, "ages ..."]:
    """Probability of no event up to and including each age.

    Args:
        hazard: The probability of the event at each age, given none before. Ages run along the
            first axis.

    Returns:
        The probability at each age.
    """
    return jnp.exp(log_no_event(within("hazard", hazard)))


def log_no_event(hazard: Float[Array, "ages ..."]) -> Float[Array, "ages ..."]:
    # A hazard that rounds to 1 would give log 0, and with it a NaN gradient.
    logs = jnp.log1p(-jnp.minimum(hazard, 1 - 2**-53))
    if len(logs) > _SHORT:
        return jnp.cumsum(logs, axis=0)
    return jnp.tensordot(np.tri(len(logs), dtype=logs.dtype), logs, 1)


def incidence(hazard: Float[Array, "ages ..."]) -> Float[Array, "ages ..."]:
    """Probability of the event at each age and not before.

    Args:
        hazard: The probability of the event at each age, given none before. Ages run along the
            first axis.

    Returns:
        The probability at each age.
    """
    return hazard * jnp.concatenate([jnp.ones_like(hazard[:1]), escape(hazard)[:-1]])
