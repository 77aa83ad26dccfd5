"""The Coale-McNeil schedule of first marriage.

Ages are exact years. `onset` is a0, the age at which marriages begin: one in a thousand comes
earlier. `tempo` is k, the years that one year of the standard schedule takes. `ever` is the share
who marry at all. Arguments broadcast. The mean age at marriage is onset + 11.36 · tempo.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaincc
from jax.typing import ArrayLike
from scipy import special

_ALPHA, _LAMBDA, _MU = 0.174, 0.2881, 6.06
_SHAPE = _ALPHA / _LAMBDA
_LOG_CONSTANT = math.log(_LAMBDA) - math.lgamma(_SHAPE)  # log 0.19465
_EARLIEST, _LATEST = -15.0, 2000.0  # standard ages beyond which a tail underflows

STANDARD_MEAN = _MU - float(special.digamma(_SHAPE)) / _LAMBDA
STANDARD_SD = math.sqrt(special.polygamma(1, _SHAPE)) / _LAMBDA

# The quantile is smooth and nearly linear in the log-odds, so a table gives it to 1e-5.
_REACH, _KNOTS = 25.0, 8001
_LOG_ODDS = np.linspace(-_REACH, _REACH, _KNOTS)
_GAMMA_QUANTILES = np.where(
    _LOG_ODDS < 0,
    special.gammainccinv(_SHAPE, special.expit(_LOG_ODDS)),
    special.gammaincinv(_SHAPE, special.expit(-_LOG_ODDS)),
)
_QUANTILES = _MU - np.log(_GAMMA_QUANTILES) / _LAMBDA


def _gamma_variate(age: ArrayLike, onset: ArrayLike, tempo: ArrayLike) -> Array:
    """exp(-λ(x - μ)) at the standard age x. Over ages at marriage it is gamma with shape α / λ."""
    standard = jnp.clip((jnp.asarray(age, float) - onset) / tempo, _EARLIEST, _LATEST)
    return jnp.exp(-_LAMBDA * (standard - _MU))


def marriage_density(
    age: ArrayLike, onset: ArrayLike, tempo: ArrayLike, ever: ArrayLike = 1.0
) -> Array:
    """ever / k · 0.19465 · exp(-0.174 (x - 6.06) - exp(-0.2881 (x - 6.06))), x = (age - a0) / k.

    Args:
        age: The exact age.
        onset: The age at which marriages begin, a0.
        tempo: The spread of ages at marriage relative to the standard schedule, k.
        ever: The share who ever marry.

    Returns:
        The density of marriages at that age.
    """
    variate = _gamma_variate(age, onset, tempo)
    return jnp.exp(_LOG_CONSTANT + _SHAPE * jnp.log(variate) - variate) * ever / tempo


def marriage_distribution(
    age: ArrayLike, onset: ArrayLike, tempo: ArrayLike, ever: ArrayLike = 1.0
) -> Array:
    """The share who have married by this age.

    Args:
        age: The exact age.
        onset: The age at which marriages begin, a0.
        tempo: The spread of ages at marriage relative to the standard schedule, k.
        ever: The share who ever marry.

    Returns:
        The shares of the cohort.
    """
    return gammaincc(_SHAPE, _gamma_variate(age, onset, tempo)) * ever


def marriage_survival(
    age: ArrayLike, onset: ArrayLike, tempo: ArrayLike, ever: ArrayLike = 1.0
) -> Array:
    """The share who are still single at this age, accurate at high ages too.

    Args:
        age: The exact age.
        onset: The age at which marriages begin, a0.
        tempo: The spread of ages at marriage relative to the standard schedule, k.
        ever: The share who ever marry.

    Returns:
        The shares of the cohort.
    """
    return gammainc(_SHAPE, _gamma_variate(age, onset, tempo)) * ever + (1 - jnp.asarray(ever))


def marriage_hazard(
    age: ArrayLike,
    onset: ArrayLike,
    tempo: ArrayLike,
    ever: ArrayLike = 1.0,
    period: ArrayLike = 1.0,
) -> Array:
    """The probability that someone single at this age marries within `period` years.

    Args:
        age: The exact age.
        onset: The age at which marriages begin, a0.
        tempo: The spread of ages at marriage relative to the standard schedule, k.
        ever: The share who ever marry.
        period: The length of the period in years.

    Returns:
        The probabilities.
    """
    later = marriage_survival(jnp.asarray(age) + period, onset, tempo, ever)
    return 1 - later / marriage_survival(age, onset, tempo, ever)


def marriage_quantile(
    share: ArrayLike, onset: ArrayLike, tempo: ArrayLike, ever: ArrayLike = 1.0
) -> Array:
    """The age by which this share have married, or infinity if so many never do.

    At uniform random shares these are draws of the age at marriage, smooth in the parameters.

    Args:
        share: A share of the cohort.
        onset: The age at which marriages begin, a0.
        tempo: The spread of ages at marriage relative to the standard schedule, k.
        ever: The share who ever marry.

    Returns:
        The ages.
    """
    marries = jnp.asarray(share, float) < ever
    among = jnp.clip(jnp.where(marries, share, 0.0) / jnp.where(marries, ever, 1.0), 1e-12, 1.0)
    log_odds = jnp.clip(jnp.log(among) - jnp.log1p(-among), -_REACH, _REACH)
    position = (log_odds + _REACH) * ((_KNOTS - 1) / (2 * _REACH))
    knot = jnp.minimum(position.astype(int), _KNOTS - 2)
    low, high = jnp.asarray(_QUANTILES)[knot], jnp.asarray(_QUANTILES)[knot + 1]
    return jnp.where(marries, (low + (position - knot) * (high - low)) * tempo + onset, jnp.inf)
