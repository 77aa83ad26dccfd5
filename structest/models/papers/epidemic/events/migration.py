"""Seasonal trips for work, from villages to towns."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from structest.models.papers.epidemic.events.adults import Adults, Ties
from structest.models.papers.epidemic.parameters import Rules
from structest.models.papers.epidemic.register import NOBODY, follow
from structest.models.papers.epidemic.world import World
from structest.runtime.random import Chance

MIGRATION_BY_AGE = {0: 0.0, 15: 0.5, 20: 1.0, 25: 0.9, 30: 0.7, 40: 0.4, 50: 0.1, 60: 0.0}
PEAK_DEPARTURE_MONTH = 5
"""June, after the harvest. Returns peak six months later, for planting."""

HOMESICK_MONTHS = 6


def migration(world: World, rules: Rules, adults: Adults) -> Callable[[Ties, Array, Chance], Ties]:
    """This year's monthly step of departures and returns."""
    band = follow(jnp.asarray(world.band, jnp.float32), adults.home)
    readiness = (
        rules["migration"]
        * rules["migration_rate"]
        * jnp.minimum(rules["unemployment"] * band, 1)
        * adults.by_age(MIGRATION_BY_AGE)
        * jnp.where(adults.male, 1, rules["female_migration"])
        * adults.lognormal("mobility", rules["mobility_sd"])
    )
    nearest = adults.home // world.district

    def step(ties: Ties, month: Array, chance: Chance) -> Ties:
        angle = (month % 12 - PEAK_DEPARTURE_MONTH).astype(jnp.float32) * (jnp.pi / 6)
        season = rules["seasonality"] * jnp.cos(angle)
        leaving = (
            readiness * (1 + season) * jnp.where(ties.spouse < 0, 1, rules["married_migration"])
        )
        stay = (month - ties.trip_start).astype(jnp.float32)
        returning = rules["return_rate"] * (1 - season) * (1 + stay / HOMESICK_MONTHS)
        away = ties.town >= 0
        moves = chance.happens("move", jnp.where(away, returning, leaving) / 12)
        district = jnp.where(
            chance.happens("distant trip", rules["distant_trips"]),
            chance.below("town", world.places // world.district),
            nearest,
        )
        return ties._replace(
            town=jnp.where(moves, jnp.where(away, NOBODY, district * world.district), ties.town),
            trip_start=jnp.where(moves & ~away, month, ties.trip_start),
        )

    return step
