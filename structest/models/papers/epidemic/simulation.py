"""One run of the epidemic as one compiled program: a scan over years around a scan over months."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from structest.models.papers.epidemic.census import count_away, count_migrants, count_people
from structest.models.papers.epidemic.events.adults import (
    Adults,
    Health,
    Month,
    Ties,
    no_ties,
    record_health,
    take_seats,
)
from structest.models.papers.epidemic.events.births import births, note_partners
from structest.models.papers.epidemic.events.friendship import update_friendships
from structest.models.papers.epidemic.events.infection import (
    introduce_hiv,
    partnerships,
    transmission,
)
from structest.models.papers.epidemic.events.marriage import MODULES
from structest.models.papers.epidemic.events.migration import migration
from structest.models.papers.epidemic.parameters import Rules
from structest.models.papers.epidemic.register import (
    NOBODY,
    Register,
    found_population,
    register_births,
)
from structest.models.papers.epidemic.world import World


class State(NamedTuple):
    """Between years. `seated` is the person in each seat, and `full` says that room ran out."""

    register: Register
    seated: Array
    ties: Ties
    full: Array


@partial(jax.jit, static_argnums=0)
def simulate_epidemic(world: World, rules: Rules, key: Array) -> tuple[State, dict[str, Array]]:
    """The last state, and the counts at the start of each year from 0 to `world.years`."""
    rules = {name: jnp.asarray(value, jnp.float32) for name, value in rules.items()}
    register = found_population(world, jax.random.key_data(key))
    ties = no_ties(world)
    state = State(register, jnp.full_like(ties.spouse, NOBODY), ties, jnp.array(False))
    years = jnp.arange(-world.burn_in, world.years, dtype=jnp.int32)
    state, counts = lax.scan(partial(_one_year, world, rules), state, years)
    return state, {name: values[world.burn_in - 1 :] for name, values in counts.items()}


def _one_year(
    world: World, rules: Rules, state: State, year: Array
) -> tuple[State, dict[str, Array]]:
    start, end = 12 * year, 12 * year + 12
    in_force = year >= rules["from_year"]
    rules = {
        **rules,
        "hiv": rules["hiv"] * (year == -1),
        "migration": jnp.where(in_force, rules["migration"], 1),
        "condom_use": rules["condom_use"] * in_force,
    }
    adults, health, ties, no_seat = take_seats(world, state.register, start, *state[1:3])
    first_ties = note_partners(ties)
    health, ties, away = _twelve_months(world, rules, adults, health, first_ties, start)
    health = introduce_hiv(rules, adults, ties, health)
    register, no_entry = register_births(
        world,
        rules,
        record_health(state.register, adults, health),
        *births(world, rules, adults, first_ties, health, start),
    )
    counts = count_people(world, register, end) | count_migrants(adults, ties, health, end)
    full = state.full | no_seat | no_entry
    return State(register, adults.person, ties, full), counts | {"away": away}


def _twelve_months(
    world: World, rules: Rules, adults: Adults, health: Health, ties: Ties, start: Array
) -> tuple[Health, Ties, Array]:
    migrate, marry = migration(world, rules, adults), MODULES[world.marriage](rules, adults)
    take_lovers, infect = partnerships(rules, adults), transmission(rules, adults)

    def one_month(carry: tuple[Health, Ties], number: Array) -> tuple[tuple[Health, Ties], Array]:
        health, ties = carry
        chance, alive = adults.chance.at(number), health.dies >= number
        ties = migrate(ties, number, chance)
        place = jnp.where(alive, jnp.where(ties.town >= 0, ties.town, adults.home), NOBODY)
        month = Month(number, chance, place, adults.townsfolk | (ties.town >= 0))
        ties, circle = update_friendships(rules, adults, ties, month)
        ties = take_lovers(marry(ties, month), circle, month)
        health = infect(health, ties, circle, month)
        return (health, ties), count_away(world, adults, ties, alive)

    months = start + jnp.arange(12, dtype=jnp.int32)
    (health, ties), away = lax.scan(one_month, (health, ties), months)
    return health, ties, away
