"""The living adults, on whom all monthly work is done.

Once a year they are seated afresh: women before men, then by place, then oldest first. So the
months spend nothing on children and the dead, a random person of a given sex, place and age is
one look-up, and most ties point to nearby memory. Ties between adults hold seat numbers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.blocks.survival import by_age_group
from structest.models.papers.epidemic.register import (
    NEVER,
    NOBODY,
    Infection,
    Register,
    follow,
    write,
)
from structest.models.papers.epidemic.world import ADULT_AGE, OLDEST, World
from structest.runtime.random import Chance, scramble

AGE_GAP = 5
"""The years by which men are typically older than the women whom they meet and marry."""


class Ties(NamedTuple):
    """What adults carry from year to year. The first three have a row for each friend slot."""

    friends: Array
    quiet: Array  # months since the two friends last met
    lovers: Array  # whether the friend is a sexual partner outside marriage
    spouse: Array
    last_partner: Array
    ever_married: Array
    seeking: Array  # schedule: she is looking for a husband
    date: Array  # search: the person courted
    courted: Array  # search: months into this courtship
    waited: Array  # search: months without one
    aspiration_shift: Array  # search: change from the first aspiration level
    town: Array  # where a migrant is; NOBODY at home
    trip_start: Array  # the month of the latest departure


_LINKS = ("friends", "spouse", "last_partner", "date")


def no_ties(world: World) -> Ties:
    seats = 2 * world.women
    nobody, zero = jnp.full(seats, NOBODY, jnp.int32), jnp.zeros(seats, jnp.int32)
    slots = (world.friend_slots, seats)
    return Ties(
        friends=jnp.full(slots, NOBODY, jnp.int32),
        quiet=jnp.zeros(slots, jnp.int8),
        lovers=jnp.zeros(slots, bool),
        spouse=nobody,
        last_partner=nobody,
        ever_married=zero > 0,
        seeking=zero > 0,
        date=nobody,
        courted=zero,
        waited=zero,
        aspiration_shift=zero.astype(jnp.float32),
        town=nobody,
        trip_start=zero - NEVER,
    )


class Adults(NamedTuple):
    """What holds for a year, one value a seat. `person` is NOBODY in an empty seat."""

    person: Array
    luck: Array
    home: Array
    townsfolk: Array
    age: Array
    mother: Array
    father: Array
    older: Array  # [sexes * places, ages]: how many are of this age or more

    @property
    def seat(self) -> Array:
        return jnp.arange(len(self.person), dtype=jnp.int32)

    @property
    def male(self) -> Array:
        return self.is_male(self.seat)

    @property
    def chance(self) -> Chance:
        """Draws that last for life."""
        return Chance(self.luck)

    def is_male(self, seats: Array) -> Array:
        return seats >= len(self.person) // 2

    def shared_chance(self, others: Array) -> Chance:
        """Draws that are the same from both ends of a tie."""
        return Chance(self.luck + follow(self.luck, others))

    def by_age(self, table: Mapping[int, float]) -> Array:
        return follow(by_age_group(table, np.arange(OLDEST)).astype(jnp.float32), self.age)

    def lognormal(self, purpose: str, sd: Array) -> Array:
        """A lifelong trait with mean 1."""
        return jnp.exp(sd * self.chance.normal(purpose) - sd**2 / 2)

    def are_kin(self, others: Array) -> Array:
        """Parent and child, or children of one mother or father."""
        person, mother, father = (
            follow(values, others) for values in (self.person, self.mother, self.father)
        )
        siblings = ((mother == self.mother) & (mother >= 0)) | (
            (father == self.father) & (father >= 0)
        )
        parent = (person == self.mother) | (person == self.father)
        return siblings | parent | (mother == self.person) | (father == self.person)

    def pick(self, chance: Chance, male: Array, place: Array, age: Array, spread: int) -> Array:
        """A random resident of this sex and place within `spread` years of `age`, or NOBODY."""
        blocks, ages = self.older.shape
        block = male * (blocks // 2) + place
        first, end = (
            follow(self.older.ravel(), block * ages + jnp.clip(bound, 0, ages - 1))
            for bound in (age + spread + 1, age - spread)
        )
        seat = block * (len(self.person) // blocks) + first + chance.below("pick", end - first)
        return jnp.where(end > first, seat, NOBODY)

    def pair_off(self, wanted: Array, chance: Chance) -> Array:
        """Each person's match, when everyone who is wanted accepts one suitor at random.

        Nobody may both want and be wanted.
        """
        # The highest of random priorities, with the seat in its low bits, needs no sort.
        priority = (scramble(chance.luck) >> 1).astype(jnp.int64) << 32 | self.seat
        best = jnp.full_like(priority, NOBODY)
        best = best.at[wanted].max(priority, mode="drop", wrap_negative_indices=False)
        suitor = best.astype(jnp.int32)
        return jnp.where(follow(suitor, wanted, NOBODY) == self.seat, wanted, suitor)


class Health(NamedTuple):
    """The part of the register that the months change, one value a seat."""

    dies: Array
    infection: Infection


def take_seats(
    world: World, register: Register, month: Array, seated: Array, ties: Ties
) -> tuple[Adults, Health, Ties, Array]:
    """Seat this year's adults with their ties to the living, and say whether seats ran out.

    `seated` is last year's person in each seat.
    """
    age = register.age(month)
    adult = register.alive(month) & (age >= ADULT_AGE)
    sexes = jnp.stack([adult & ~register.male, adult & register.male])
    ranks = jnp.cumsum(sexes.reshape(2, world.places, -1), axis=2, dtype=jnp.int32) - 1
    rank = jnp.where(register.male, ranks[1].ravel(), ranks[0].ravel())
    entry = jnp.arange(len(age), dtype=jnp.int32)
    block = register.male * world.places + entry // world.entries
    seat = jnp.where(adult & (rank < world.seats), block * world.seats + rank, NOBODY)

    empty = jnp.full_like(seated, NOBODY)
    person = write(empty, seat, entry)
    moved_to = follow(seat, seated, NOBODY)
    came_from = write(empty, moved_to, jnp.arange(len(seated), dtype=jnp.int32))
    ties = ties._replace(**{x: follow(moved_to, getattr(ties, x), NOBODY) for x in _LINKS})
    ties = jax.tree.map(
        lambda old, blank: jnp.where(came_from >= 0, old[..., jnp.maximum(came_from, 0)], blank),
        ties,
        no_ties(world),
    )

    age = follow(age, person, -1)
    older = jnp.sum(
        age.reshape(2 * world.places, 1, -1) >= jnp.arange(OLDEST + 1, dtype=jnp.int32)[:, None],
        axis=2,
        dtype=jnp.int32,
    )
    luck, mother, father, infection = jax.tree.map(
        lambda values: follow(values, person),
        (register.luck, register.mother, register.father, register.infection),
    )
    home = jnp.maximum(person, 0) // world.entries
    return (
        Adults(person, luck, home, home % world.district == 0, age, mother, father, older),
        Health(follow(register.dies, person, -NEVER), infection),
        ties,
        jnp.any(ranks[..., -1] >= world.seats),
    )


def record_health(register: Register, adults: Adults, health: Health) -> Register:
    dies, infection = jax.tree.map(
        lambda old, new: write(old, adults.person, new),
        Health(register.dies, register.infection),
        health,
    )
    return register._replace(dies=dies, infection=infection)


class Month(NamedTuple):
    """One step: its number, everyone's draws, and where they are (NOBODY for the dead)."""

    number: Array
    chance: Chance
    place: Array
    in_town: Array

    @property
    def alive(self) -> Array:
        return self.place >= 0

    def together(self, others: Array) -> Array:
        return self.alive & (follow(self.place, others, NOBODY) == self.place)
