"""What a woman can infer about her HIV status from being alive, and from tests.

The same functions give actual prevalence when they are fed the actual hazard. Ages run along the
first axis, and are given as positions on it; any further axes (women, say) are carried along.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from structest.blocks.checks import within
from structest.blocks.hazards import escape, incidence, log_no_event

Survival = Float[Array, "ages infected_at"]

_NEGLIGIBLE = 1e-80  # small enough to be zero, large enough that its cube does not underflow


class Belief(NamedTuple):
    """A distribution over the age at infection, before any deaths, up to a common factor.

    Args:
        infected_at: The mass infected at each age.
        uninfected: The mass still uninfected at each age.
    """

    infected_at: Float[Array, "ages ..."]
    uninfected: Float[Array, "ages ..."]


def prior_belief(hazard: Float[Array, "ages ..."]) -> Belief:
    """The belief of someone who has seen no test.

    Args:
        hazard: The probability of the event at each age, given none before. Ages run along the
            first axis.

    Returns:
        The `Belief`.
    """
    return Belief(incidence(hazard), escape(hazard))


def alive_and_infected(belief: Belief, survival: Survival) -> Float[Array, "ages ..."]:
    return jnp.tensordot(survival, belief.infected_at, 1)


def probability_alive(belief: Belief, survival: Survival) -> Float[Array, "ages ..."]:
    """A(t): the probability of reaching each age.

    Args:
        belief: A `Belief`.
        survival: What `survival_after_infection` returns.

    Returns:
        The probability at each age.
    """
    return belief.uninfected + alive_and_infected(belief, survival)


def as_divisor(alive: Array) -> Array:
    """Trusted tests can leave no mass at the ages before them, and 0 / 0 would spoil gradients."""
    return jnp.where(alive > _NEGLIGIBLE, alive, 1.0)


def probability_infected(
    belief: Belief, survival: Survival, years_ago: int = 0
) -> Float[Array, "ages ..."]:
    """B(t): the probability that someone alive at each age was infected `years_ago` or earlier.

    Args:
        belief: A `Belief`.
        survival: What `survival_after_infection` returns.
        years_ago: Count only infections at least this old.

    Returns:
        The probability at each age.
    """
    infected = alive_and_infected(belief, survival)
    early = alive_and_infected(belief, jnp.tril(survival, -years_ago)) if years_ago else infected
    return early / as_divisor(belief.uninfected + infected)


def probability_infected_at(belief: Belief, survival: Survival, age: Array) -> Array:
    """`probability_infected` at one position among the ages, which is far less work than at all."""
    infected, uninfected = _masses_at(belief, survival, age)
    return infected / as_divisor(infected + uninfected)


def _masses_at(belief: Belief, survival: Survival, age: ArrayLike) -> tuple[Array, Array]:
    """The mass alive and infected at one age, and the mass uninfected."""
    infected = _alive_at(survival, age, belief.uninfected) * belief.infected_at
    uninfected = (_positions(belief.uninfected) == age) * belief.uninfected
    return infected.sum(axis=0), uninfected.sum(axis=0)


def update_on_test(
    belief: Belief,
    hazard: Float[Array, "ages ..."],
    survival: Survival,
    age: ArrayLike,
    positive: ArrayLike,
    trust: ArrayLike,
) -> Belief:
    """The belief after a test, which holds from its age on: B̂ = (1 - trust) B + trust · result.

    The test says nothing on when an infection happened, or on the hazard to come. Where infection
    was impossible, or the age is negative, nothing changes.

    Args:
        belief: A `Belief`.
        hazard: The probability of the event at each age, given none before. Ages run along the
            first axis.
        survival: What `survival_after_infection` returns.
        age: The position of the test among the ages, from 0. One past the last is an error.
        positive: Whether the result was positive.
        trust: The weight that she gives the result, from 0 to 1.

    Returns:
        The `Belief`.
    """
    beyond, update = (
        _past_the_end(hazard, age=age),
        updater(hazard, survival, within("trust", trust)),
    )
    updated = update(belief, age, within("positive", positive))
    return Belief(*(jnp.where(beyond, jnp.nan, mass) for mass in updated))


def _past_the_end(hazard: Array, **positions: ArrayLike) -> Array:
    """Refuses an age that is given in place of its position. Under jit, it marks them."""
    checked = [
        within(f"{name}, a position among the ages,", given, -jnp.inf, len(hazard) - 1)
        for name, given in positions.items()
    ]
    return jnp.isnan(sum(checked))


def updater(hazard: Array, survival: Survival, trust: ArrayLike) -> Callable[..., Belief]:
    """`update_on_test` as `f(belief, age, positive)`, so that a loop over tests shares the logs."""
    return partial(_updated, hazard, log_no_event(hazard), survival, trust)


def _updated(
    hazard: Array,
    logs: Array,
    survival: Survival,
    trust: ArrayLike,
    belief: Belief,
    age: ArrayLike,
    positive: ArrayLike,
) -> Belief:
    position = _positions(hazard)
    now, past = position == age, position <= age
    infected, uninfected = _masses_at(belief, survival, age)
    possible = infected > _NEGLIGIBLE
    infected = jnp.where(possible, infected, 1.0)
    result = jnp.asarray(positive, float)
    doubt = (1 - jnp.asarray(trust)) / (infected + uninfected)
    past_factor = doubt + trust * result / infected
    still_uninfected = doubt * uninfected + trust * (1 - result)
    spared = jnp.exp(jnp.where(past, 0.0, logs - jnp.sum(now * logs, axis=0)))
    future = Belief(hazard * jnp.concatenate([jnp.ones_like(spared[:1]), spared[:-1]]), spared)
    infected_at = jnp.where(
        past, belief.infected_at * past_factor, still_uninfected * future.infected_at
    )
    return Belief(
        jnp.where(possible, infected_at, belief.infected_at),
        jnp.where(possible, still_uninfected * future.uninfected, belief.uninfected),
    )


def log_history_probability(
    hazard: Float[Array, "ages ..."],
    survival: Survival,
    last_negative: ArrayLike,
    first_positive: ArrayLike,
    last_alive: ArrayLike,
    given_alive: bool = True,
    *,
    entry: ArrayLike | None = None,
    dead_by: ArrayLike | None = None,
    spared: ArrayLike = 1.0,
) -> Float[Array, "..."]:
    """Log-probability of test results and of being alive, or of the results given that she is.

    Infection falls in (last_negative, first_positive]. A test that never happened has age -1.

    Args:
        hazard: The probability of the event at each age, given none before. Ages run along the
            first axis.
        survival: What `survival_after_infection` returns.
        last_negative: The position among the ages of her last negative test.
        first_positive: That of her first positive test.
        last_alive: The last position at which she is known to be alive.
        given_alive: Whether to condition on being alive.
        entry: The position at which she was sampled alive, if before `last_alive`.
        dead_by: The position by which she had died, or -1 if no death is recorded.
        spared: Her chance of escaping other causes of death from `last_alive` to `dead_by`.

    Returns:
        The log-probabilities.
    """
    position, belief = _positions(hazard), prior_belief(hazard)
    never_positive = jnp.asarray(first_positive) < 0
    window = (position > last_negative) & (never_positive | (position <= first_positive))
    consistent = Belief(belief.infected_at * window, belief.uninfected * never_positive)

    def alive(belief: Belief, age: ArrayLike) -> Array:
        return jnp.add(*_masses_at(belief, survival, age))

    beyond = _past_the_end(
        hazard, last_negative=last_negative, first_positive=first_positive, last_alive=last_alive
    )
    history = jnp.where(beyond, jnp.nan, alive(consistent, last_alive))
    if dead_by is not None:
        history -= spared * alive(consistent, dead_by)
    if not given_alive:
        return jnp.log(history + _NEGLIGIBLE)
    sampled = alive(belief, last_alive if entry is None else entry)
    return jnp.log(history + _NEGLIGIBLE) - jnp.log(sampled + _NEGLIGIBLE)


def _alive_at(survival: Survival, age: ArrayLike, hazard: Array) -> Array:
    """By age at infection, the chance of being alive at one age; 0 if there is no such age."""
    age = jnp.asarray(age).astype(int)
    age = age.reshape((1,) * (hazard.ndim - 1 - age.ndim) + age.shape)
    return (
        jnp.asarray(survival)
        .T.at[:, age]
        .get(mode="fill", fill_value=0, wrap_negative_indices=False)
    )


def _positions(hazard: Array) -> Array:
    return jnp.arange(len(hazard)).reshape(-1, *[1] * (hazard.ndim - 1))
