"""What each kind of operation computes."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from structest.blocks.shocks import Shocks, log_choice_probability, option_value
from structest.engine.program import Kind


def _emax(shocks: Shocks, a: Array, b: Array) -> Array:
    # Starting from the better choice keeps its digits when the other is prohibitive. Like the
    # kernel, this gives NaN if a utility is not finite.
    z = b - a
    return jnp.where(z > 0, b, a) + option_value(jnp.where(z > 0, -z, z), shocks) + 0 * z


def _log_normal_share(a: Array, b: Array) -> Array:
    return log_choice_probability(jnp.clip(b - a, -1e5, 40.0))  # far beyond, its slopes overflow


FORMULAS: dict[int, Callable[..., Array]] = {
    Kind.MULTIPLY_ADD: lambda a, b, c: a * b + c,
    # Exact at a chance of 0 or 1, however large a is.
    Kind.AVERAGE: lambda a, b, c: (a - c * a) + c * b,
    Kind.EMAX_NORMAL: partial(_emax, "normal"),
    Kind.EMAX_LOGIT: partial(_emax, "logit"),
    Kind.SHARE_NORMAL: lambda a, b: ndtr(b - a),
    Kind.SHARE_LOGIT: lambda a, b: jax.nn.sigmoid(b - a),
    Kind.LOG_SHARE_NORMAL: _log_normal_share,
    Kind.LOG_SHARE_LOGIT: lambda a, b: log_choice_probability(b - a, "logit"),
}
