"""Who gives birth in a year, when, and to whose child."""

import jax.numpy as jnp
from jax import Array

from structest.models.papers.epidemic.events.adults import Adults, Health, Ties
from structest.models.papers.epidemic.parameters import Rules
from structest.models.papers.epidemic.register import NOBODY, follow
from structest.models.papers.epidemic.world import OLDEST, World, fertility_rates

UNMARRIED_FERTILITY = 0.4
"""Relative to wives of her age, for a woman whose latest partner is alive."""

_HIGHEST_CHANCE = 0.9


def note_partners(ties: Ties) -> Ties:
    """Update each person's latest partner: the spouse, or else a lover."""
    lover = jnp.max(jnp.where(ties.lovers, ties.friends, NOBODY), axis=0)
    unmarried = jnp.where(lover >= 0, lover, ties.last_partner)
    return ties._replace(last_partner=jnp.where(ties.spouse >= 0, ties.spouse, unmarried))


def births(
    world: World, rules: Rules, adults: Adults, ties: Ties, health: Health, start: Array
) -> tuple[Array, Array, Array]:
    """Mother, father and month, for each woman's seat; the mother is NOBODY if there is no birth.

    `ties` are those at `start`, the year's first month, and `health` is that at its end. Each age
    group has the births of the schedule, and partnerships decide which women have them.
    """
    women = slice(world.women)
    age, partner = adults.age[women], ties.last_partner[women]
    rate = follow(jnp.asarray(fertility_rates(world.total_fertility)), age, 0)
    group = jnp.maximum(age, 0) // 5

    def share_out(wanted: Array, weight: Array) -> Array:
        totals = jnp.zeros((OLDEST // 5, 2)).at[group].add(jnp.stack([wanted, weight], axis=1))
        return weight * follow(totals[:, 0] / jnp.maximum(totals[:, 1], 1e-9), group)

    weight = jnp.where(ties.spouse[women] >= 0, 1.0, UNMARRIED_FERTILITY * (partner >= 0))
    probability = jnp.minimum(share_out(rate, weight), _HIGHEST_CHANCE)
    # Where too few have partners, the rest of the group's births go to any of its women.
    probability += share_out(rate - probability, 1 - probability)

    chance = adults.chance.at(start)
    month = start + chance.below("month of birth", 12)[women]
    infected = health.infection.month[women] < month
    probability *= jnp.where(infected, rules["infected_fertility"], 1)
    gives_birth = (chance.uniform("birth")[women] < probability) & (health.dies[women] >= month)
    mother = jnp.where(gives_birth, adults.person[women], NOBODY)
    return mother, follow(adults.person, partner, NOBODY), month
