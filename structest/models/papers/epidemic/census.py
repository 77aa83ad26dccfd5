"""The counts taken at the end of each year, from which all outcomes follow."""

import jax.numpy as jnp
from jax import Array

from structest.models.papers.epidemic.events.adults import Adults, Health, Ties
from structest.models.papers.epidemic.register import NOBODY, Register, follow, write
from structest.models.papers.epidemic.world import World

AGE_GROUPS = 14
"""Five-year groups; the last is 65 and over."""

MIGRANT_MONTHS = 60
"""A migrant is away, or left on a trip within this many months."""


def count_people(world: World, register: Register, month: Array) -> dict[str, Array]:
    """`people` is by home, sex, age group and infection. Events are those of the past year."""
    alive, age = register.alive(month), register.age(month)
    infected = register.infection.month < month
    home = jnp.arange(len(age), dtype=jnp.int32) // world.entries
    cell = ((home * 2 + register.male) * AGE_GROUPS + jnp.minimum(age // 5, AGE_GROUPS - 1)) * 2
    people = jnp.zeros(world.places * 4 * AGE_GROUPS, jnp.int32)
    people = people.at[cell + infected].add(alive.astype(jnp.int32))

    child, elder = alive & (age < 15), alive & (age >= 50)
    lost_mother, lost_father = (
        child & follow(register.dies < month, parent, False)
        for parent in (register.mother, register.father)
    )

    def parents_of(by_mother: Array, by_father: Array) -> Array:
        marked = write(jnp.zeros_like(alive), jnp.where(by_mother, register.mother, NOBODY), True)
        return write(marked, jnp.where(by_father, register.father, NOBODY), True)

    left_orphans = parents_of(lost_mother, lost_father)

    def this_year(when: Array) -> Array:
        return (when >= month - 12) & (when < month)

    return {"people": people.reshape(world.places, 2, AGE_GROUPS, 2)} | _totals(
        births=this_year(register.born),
        deaths=this_year(register.dies),
        aids_deaths=this_year(register.dies) & (register.dies < register.born + register.lifespan),
        infections=this_year(register.infection.month),
        maternal_orphans=lost_mother,
        paternal_orphans=lost_father,
        double_orphans=lost_mother & lost_father,
        grandparents=elder & parents_of(left_orphans, left_orphans),
    )


def count_migrants(adults: Adults, ties: Ties, health: Health, month: Array) -> dict[str, Array]:
    """Village men aged 20 to 49, by whether they migrate and are infected."""
    men = adults.male & (health.dies >= month) & (adults.age >= 19) & (adults.age < 49)
    men &= ~adults.townsfolk
    migrant = (ties.town >= 0) | (ties.trip_start >= month - MIGRANT_MONTHS)
    infected = health.infection.month < month
    return _totals(
        migrants=men & migrant,
        infected_migrants=men & migrant & infected,
        stayers=men & ~migrant,
        infected_stayers=men & ~migrant & infected,
    )


def count_away(world: World, adults: Adults, ties: Ties, alive: Array) -> Array:
    """The share of each place's men aged 15 to 49 who are away."""
    men = (alive & (adults.age >= 15) & (adults.age < 50))[world.women :]
    away = men & (ties.town[world.women :] >= 0)
    counts = jnp.stack([away, men]).reshape(2, world.places, -1).sum(axis=2, dtype=jnp.int32)
    return counts[0] / jnp.maximum(counts[1], 1)


def _totals(**marked: Array) -> dict[str, Array]:
    counts = jnp.stack(list(marked.values())).sum(axis=1, dtype=jnp.int32)
    return dict(zip(marked, counts, strict=True))
