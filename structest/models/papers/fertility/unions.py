"""Union status as a state of her problem: its costs of pregnancy, and its yearly moves.

She foresees the moves' chances, which depend on her age alone.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from structest.core.parameters import Parameter, Params
from structest.data.births.panel import ENDED, IN_UNION, SINGLE
from structest.dynamic.states import as_steps
from structest.models.papers.fertility.extension import FertilityExtension

_MARRIAGE_CENTRE = 10
"""The period t at which `marriage` is the log odds, and `single` the cost."""

_PREMARITAL = (
    Parameter("single", 0.5, scale=1.0),
    Parameter("single_t", scale=0.05),
    Parameter("marriage", -2.0, scale=1.0),
    Parameter("marriage_log_t", scale=1.0),
    Parameter("marriage_log_t2", scale=1.0),
)
_ENDS = (
    Parameter("separated", 0.3, scale=1.0),
    Parameter("separation", -3.0, scale=1.0),
    Parameter("separation_t", scale=0.05),
    Parameter("remarriage", -2.0, scale=1.0),
)
UNION_COSTS = ("single", "single_t", "separated", *(f"union_year_{k}" for k in range(1, 6)))
UNION_MEANINGS = {
    "single": "extra cost of a pregnancy before her first union",
    "single_t": "yearly change in that extra cost",
    "separated": "extra cost of a pregnancy after a union ends",
    "union_year": "extra cost of a pregnancy in that year of a union",
    "marriage": "log odds of a first union",
    "separation": "log odds that a union ends",
    "remarriage": "log odds of another union",
}


def log_odds_of_move(params: Params, statuses: tuple[int, ...], union: Any, t: Any) -> Array:
    """Of leaving this status by next year. It means nothing where a union cannot end."""
    index = jnp.zeros(())
    if SINGLE in statuses:
        # A quadratic in log t rises fast and falls slowly, as schedules of first marriage do.
        x = jnp.log(t / _MARRIAGE_CENTRE)
        first = params["marriage"] + params["marriage_log_t"] * x + params["marriage_log_t2"] * x**2
        index += (union == SINGLE) * first
    if ENDED in statuses:
        ending = params["separation"] + params["separation_t"] * (t - _MARRIAGE_CENTRE)
        index += (union == IN_UNION) * ending + (union == ENDED) * params["remarriage"]
    return index


@lru_cache(maxsize=64)
def with_unions(
    own: FertilityExtension,
    statuses: tuple[int, ...],
    first_age: int,
    last_choice_age: int,
    years: int,
) -> FertilityExtension:
    """The user's extension with the state `union` added. Cached, so equal models share programs."""
    early = [Parameter(f"union_year_{k + 1}", scale=1.0) for k in range(years)]

    def utility(params: Params, woman: Any, choice: Any) -> Any:
        total = own.utility(params, woman, choice) if own.utility else 0.0
        if own.conception is None and not choice:
            return total
        cost = 0.0
        if SINGLE in statuses:
            t = woman["age"] - first_age + 1.0 - _MARRIAGE_CENTRE
            cost += (woman["union"] == SINGLE) * (params["single"] + params["single_t"] * t)
        if ENDED in statuses:
            cost += (woman["union"] == ENDED) * params["separated"]
        for k, each in enumerate(early):
            cost += (woman["union"] == IN_UNION) * (woman["union_years"] == k) * params[each.name]
        if own.conception:
            cost *= own.conception(params, woman, choice) * (woman["age"] <= last_choice_age)
        return total - cost

    def move(params: Params, woman: Any, _: Any) -> Any:
        union, t = woman["union"], woman["age"] - first_age + 1.0
        chance = jax.nn.sigmoid(log_odds_of_move(params, statuses, union, t))
        after = jnp.where((union == IN_UNION) & (ENDED in statuses), ENDED, IN_UNION)
        if not years:
            return [(chance, {"union": after}), (1 - chance, {})]
        longer = (union == IN_UNION) * jnp.minimum(woman["union_years"] + 1, years)
        return [(chance, {"union": after, "union_years": 0}), (1 - chance, {"union_years": longer})]

    return own.replace(
        start=[
            *own.start,
            *_PREMARITAL * (SINGLE in statuses),
            *_ENDS * (ENDED in statuses),
            *early,
        ],
        states=own.states
        | {"union": statuses}
        | ({"union_years": range(years + 1)} if years else {}),
        utility=utility,
        transition=[*as_steps(own.transition), move],
    )
