"""Backward induction for a finite horizon."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax
from jaxtyping import Float

from structest.blocks.shocks import Shocks, expected_maximum


class Solution(NamedTuple):
    """The value of each state before its shock is seen, and each choice's log-probability."""

    values: Float[Array, "periods ..."]
    log_probabilities: Float[Array, "periods choices ..."]


def backward_induction(
    choice_values: Callable[[Any, Float[Array, "..."]], Float[Array, "choices ..."]],
    periods: Any,
    terminal: Float[Array, "..."],
    shocks: Shocks = "logit",
) -> Solution:
    """Solve from the last period to the first, with utility in units of the shock.

    `periods` is a pytree with periods on the first axis. `choice_values(period, following)` gives
    each choice's flow utility plus its discounted expectation of next period's values.
    `terminal` is the value after the last period. States may have any shape.

    Args:
        choice_values: A function of (period, next period's values).
        periods: What `choice_values` needs in each period.
        terminal: The value of each state after the last period.
        shocks: The distribution of the taste shocks, "normal" or "logit".

    Returns:
        The `values` and the choices' `log_probabilities`, by period.
    """

    def step(following: Array, period: Any) -> tuple[Array, Solution]:
        solved = Solution(*expected_maximum(choice_values(period, following), shocks))
        return solved.values, solved

    return lax.scan(step, terminal, periods, reverse=True)[1]
