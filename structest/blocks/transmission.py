"""Transmission of an infection act by act. All arguments broadcast against each other.

Acts are independent, so the chance of escaping n of them is (1 - p)ⁿ. Risks from several partners
or periods combine by adding their `log_escape`.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from structest.blocks.checks import within

_ALMOST_CERTAIN = 1 - 2**-53  # a certain infection would give log 0, and with it a NaN gradient


def act_risk(
    per_act: ArrayLike,
    *,
    prevalence: ArrayLike = 1.0,
    cofactor: ArrayLike = 1.0,
    condom_use: ArrayLike = 0.0,
    condom_efficacy: ArrayLike = 1.0,
) -> Array:
    """Probability of infection in one act.

        prevalence · min(per_act · cofactor, 1) · (1 - condom_use · condom_efficacy)

    `per_act` is the risk of an unprotected act with an infected partner, and `cofactor` the product
    of whatever multiplies it, such as ulcers, circumcision or the stage of infection. `condom_use`
    is the share of acts that are protected. `prevalence` is the chance that the partner is
    infected, drawn anew at each act; for one lasting partner leave it at 1, and weight the result
    of `infection_probability` by that chance instead.

    Args:
        per_act: The risk of an unprotected act with an infected partner.
        prevalence: The chance that the partner is infected.
        cofactor: What multiplies the risk.
        condom_use: The share of acts that are protected.
        condom_efficacy: The share of the risk that a condom removes.

    Returns:
        The probabilities.
    """
    unprotected = within("per_act", per_act) * within("cofactor", cofactor, high=jnp.inf)
    # `minimum` would halve the derivative at exactly 1.
    capped = jnp.where(unprotected > 1, 1.0, unprotected)
    averted = within("condom_use", condom_use) * within("condom_efficacy", condom_efficacy)
    return within("prevalence", prevalence) * capped * (1 - averted)


def log_escape(risk: ArrayLike, acts: ArrayLike) -> Array:
    """Log-probability of no infection in `acts` acts of this `act_risk`. Acts need not be whole.

    Args:
        risk: The probability of infection in one act.
        acts: The number of acts.

    Returns:
        The log-probabilities.
    """
    risk = within("risk", risk)
    return jnp.log1p(-jnp.where(risk >= 1, _ALMOST_CERTAIN, risk)) * acts


def infection_probability(risk: ArrayLike, acts: ArrayLike) -> Array:
    """1 - (1 - risk) ** acts, accurate for tiny risks, with finite gradients at 0 and 1.

    Args:
        risk: The probability of infection in one act.
        acts: The number of acts.

    Returns:
        The probabilities.
    """
    return -jnp.expm1(log_escape(risk, within("acts", acts, high=jnp.inf)))
