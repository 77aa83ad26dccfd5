"""Taste shocks: choice probabilities and the expected maximum over choices."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr
from jaxtyping import Float
from scipy.special import erfcx

from structest.core.errors import SpecificationError, check_choice

Shocks = Literal["normal", "logit"]

# XLA evaluates erf one number at a time on a CPU. Polynomials vectorise, and these two are within
# 1e-13 of the density and the distribution function, absolutely.
_TAIL = 8.75  # the density is 1e-17 here, below the rounding error of any value function
_SQUARINGS = 5
_POLE = 4.5
_LOWEST = 1 / (_POLE + _TAIL)
_HALF_RANGE = (1 / _POLE - _LOWEST) / 2


def _interpolate(function: Callable[[Any], Any], degree: int) -> np.ndarray:
    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))


_DENSITY_ROOT = _interpolate(
    lambda u: (np.exp(-(u + 1) * _TAIL**2 / 4) / np.sqrt(2 * np.pi)) ** (0.5**_SQUARINGS), 13
)
_MILLS_RATIO = _interpolate(
    lambda u: np.sqrt(np.pi / 2) * erfcx((1 / (_LOWEST + (u + 1) * _HALF_RANGE) - _POLE) / 2**0.5),
    14,
)


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


@jax.custom_jvp
def normal_density(z: Array) -> Array:
    """ϕ(z), accurate absolutely: not for taking logarithms in the tails."""
    root = _horner(_DENSITY_ROOT, jnp.minimum(z * z, _TAIL**2) * (2 / _TAIL**2) - 1)
    for _ in range(_SQUARINGS):
        root = root * root
    return root


def mills_ratio(z: Array) -> Array:
    """Φ(-|z|) / ϕ(z)."""
    u = (1 / _HALF_RANGE) / (_POLE + jnp.minimum(jnp.abs(z), _TAIL)) - (_LOWEST / _HALF_RANGE + 1)
    return _horner(_MILLS_RATIO, u)


@jax.custom_jvp
def normal_cdf(z: Array, density: Array, mills: Array) -> Array:
    """Φ(z), given `normal_density` and `mills_ratio` of z."""
    return jnp.where(z > 0, 1 - density * mills, density * mills)


normal_density.defjvps(lambda dz, density, z: -z * density * dz)
normal_cdf.defjvps(lambda dz, _, z, density, mills: density * dz, None, None)


def choice_probability(z: Float[Array, "..."], shocks: Shocks = "normal") -> Float[Array, "..."]:
    """Probability of the second of two choices, whose advantage is z in units of the shock.

    Args:
        z: The advantage of the second choice, in units of the shock.
        shocks: The distribution of the taste shocks, "normal" or "logit".

    Returns:
        The probabilities.
    """
    check_choice("shocks", shocks, ("normal", "logit"))
    z = jnp.asarray(z, float)
    if shocks == "logit":
        return jax.nn.sigmoid(z)
    return normal_cdf(z, normal_density(z), mills_ratio(z))


def log_choice_probability(
    z: Float[Array, "..."], shocks: Shocks = "normal"
) -> Float[Array, "..."]:
    """The logarithm of `choice_probability`, accurate far into the tails.

    Args:
        z: The advantage of the second choice, in units of the shock.
        shocks: The distribution of the taste shocks, "normal" or "logit".

    Returns:
        The log-probabilities.
    """
    check_choice("shocks", shocks, ("normal", "logit"))
    z = jnp.asarray(z, float)
    return log_ndtr(z) if shocks == "normal" else jax.nn.log_sigmoid(z)


def option_value(z: Float[Array, "..."], shocks: Shocks = "normal") -> Float[Array, "..."]:
    """E max(z + shock, 0): z Φ(z) + ϕ(z) for a normal shock, log(1 + exp z) for a logistic one.

    Args:
        z: The advantage of the second choice, in units of the shock.
        shocks: The distribution of the taste shocks, "normal" or "logit".

    Returns:
        The gain from having the second choice.
    """
    check_choice("shocks", shocks, ("normal", "logit"))
    return _normal_option_value(jnp.asarray(z, float)) if shocks == "normal" else jax.nn.softplus(z)


@jax.custom_jvp
def _normal_option_value(z: Array) -> Array:
    return z * choice_probability(z) + normal_density(z)


_normal_option_value.defjvps(lambda dz, _, z: choice_probability(z) * dz)


def expected_maximum(
    values: Float[Array, "choices ..."], shocks: Shocks = "logit"
) -> tuple[Float[Array, "..."], Float[Array, "choices ..."]]:
    """E max over the first axis, and each choice's log-probability, with shocks of scale 1.

    Logit shocks have mean zero. A normal shock is the difference between exactly two choices.

    Args:
        values: The value of each choice, along the first axis.
        shocks: The distribution of the taste shocks, "normal" or "logit".

    Returns:
        The expected maximum, and the log-probabilities.
    """
    check_choice("shocks", shocks, ("normal", "logit"))
    if shocks == "logit":
        best = jax.nn.logsumexp(values, axis=0)
        return best, values - best
    if len(values) != 2:
        raise SpecificationError(f'Normal shocks need two choices, not {len(values)}. Use "logit".')
    z = values[1] - values[0]
    # Starting from the better choice keeps its digits when the other is prohibitive.
    best = jnp.where(z > 0, values[1], values[0]) + option_value(jnp.where(z > 0, -z, z))
    return best, log_choice_probability(jnp.stack([-z, z]))
