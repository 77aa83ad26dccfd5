"""Prevalence in the population and among pregnant women, and its decomposition into causes."""

import itertools
from functools import partial
from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.core.parameters import Params
from structest.models.papers.uganda.histories import Histories
from structest.models.papers.uganda.infection import Chances, chances, solve_mixing
from structest.models.papers.uganda.settings import CAUSES, PREGNANCY_AGES, UgandaSettings

Weights = Float[Array, "... people"]


def _ratio(weights: Weights, members: Array, part: Array, whole: Array) -> Array:
    """For each column of `members`, its weighted part over its whole; NaN where it has nobody."""
    size = (weights * whole) @ members
    return jnp.where(size > 0, (weights * part) @ members / jnp.where(size > 0, size, 1), jnp.nan)


def _among_pregnant(people: Histories, chance: Chances, weights: Weights) -> Array:
    youngest, oldest = np.transpose(list(PREGNANCY_AGES.values()))
    age = people.age[:, None]
    members = people.female[:, None] & (age >= youngest) & (age <= oldest)
    return _ratio(weights, members, chance.pregnant_and_infected, chance.pregnant)


def _prevalences(
    people: Histories, infected: Array, alive: Array, weights: Weights, groups: tuple[int, ...]
) -> dict[str, Array]:
    sexes = jnp.stack([jnp.ones_like(people.female), people.female, ~people.female], axis=1)
    everyone, women, men = jnp.moveaxis(_ratio(weights, sexes, infected, alive), -1, 0)
    members = people.survey_group[:, None] == np.array(groups)[None]
    return {
        "prevalence": everyone,
        "prevalence_women": women,
        "prevalence_men": men,
        "group_prevalence": _ratio(weights, members, infected, alive),
    }


@partial(jax.jit, static_argnums=3)
def survey_prevalences(
    people: Histories, infected: Array, weights: Weights, groups: tuple[int, ...]
) -> dict[str, Array]:
    """Weighted means of each person's chance of infection: overall, by sex and by survey group."""
    return _prevalences(people, infected, jnp.ones_like(infected), weights, groups)


@partial(jax.jit, static_argnums=3)
def scenario_prevalences(
    people: Histories, chance: Chances, weights: Weights, groups: tuple[int, ...]
) -> dict[str, Array]:
    """The same among survivors, and among pregnant women by age."""
    return _prevalences(people, chance.infected, chance.alive, weights, groups) | {
        "pregnant_prevalence": _among_pregnant(people, chance, weights)
    }


@partial(jax.jit, static_argnums=0)
def decompose(
    settings: UgandaSettings, params: Params, people: Histories, weights: Weights
) -> dict[str, Array]:
    """The change in prevalence among pregnant women, from all 16 combinations of the causes."""
    count = len(CAUSES)
    on = np.array(list(itertools.product([0.0, 1.0], repeat=count)))

    def among_pregnant(causes: Array) -> Array:
        mixing = solve_mixing(settings, params, causes)
        return _among_pregnant(people, chances(settings, params, people, mixing, causes), weights)

    levels = jax.vmap(among_pregnant)(jnp.asarray(on))
    changes = levels - levels[:1]
    # A cause's Shapley value is what it adds to the others, averaged over every order of arrival.
    others = (on.sum(axis=1, keepdims=True) - on).astype(int)
    orders = count * np.array([comb(count - 1, size) for size in range(count)])
    alone = on * (others == 0)
    return {
        "alone": alone.T @ changes,
        "shapley": ((2 * on - 1) / orders[others]).T @ changes,
        "joint": changes[-1],
    }
