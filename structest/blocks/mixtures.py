"""Finite mixtures of unobserved types, with types on the last axis."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

_IMPOSSIBLE = -1e300


def log_type_prior(index: Float[Array, "... others"]) -> Float[Array, "... types"]:
    """A multinomial logit over types. Type 0 is the base, and the others have these indices.

    Args:
        index: The log odds of each type but the first, along the last axis.

    Returns:
        An array with a column for each type.
    """
    base = jnp.zeros((*index.shape[:-1], 1))
    return jax.nn.log_softmax(jnp.concatenate([base, index], axis=-1), axis=-1)


def mixture_loglik(joint: Float[Array, "... types"]) -> Float[Array, "..."]:
    """The log-likelihood, from each type's log prior plus log-likelihood.

    Args:
        joint: Each type's log prior plus log-likelihood, along the last axis.

    Returns:
        The log-likelihoods, without the axis of types.
    """
    # Where every type is impossible, logsumexp would spread a NaN gradient to all units.
    total = jax.nn.logsumexp(jnp.maximum(joint, _IMPOSSIBLE), axis=-1)
    return jnp.where(total <= _IMPOSSIBLE, -jnp.inf, total)


def type_posterior(joint: Float[Array, "... types"]) -> Float[Array, "... types"]:
    """Each type's probability given the data, from its log prior plus log-likelihood.

    Args:
        joint: Each type's log prior plus log-likelihood, along the last axis.

    Returns:
        An array with a column for each type.
    """
    return jax.nn.softmax(joint, axis=-1)


def selected_type_logliks(
    log_prior: Float[Array, "#units types"],
    unseen: Float[Array, "units stretches types"],
    seen: Float[Array, "units stretches types"],
) -> Float[Array, "units types"]:
    """Log of prior times likelihood, where each stretch is seen only in those who last until it.

    `unseen` is the log chance of that, from the end of the stretch before.
    """
    totals = log_prior[:, None] + jnp.cumsum(jnp.pad(unseen + seen, [(0, 0), (1, 0), (0, 0)]), 1)
    lasting = mixture_loglik(totals[:, :-1] + unseen) - mixture_loglik(totals[:, :-1])
    return totals[:, -1] - jnp.where(jnp.isfinite(lasting), lasting, 0.0).sum(axis=1, keepdims=True)
