"""The register of everyone who ever lives, with births, deaths and kin.

Each place has a block of entries, filled in order of birth and never reused, so a link to a parent
or to the source of an infection stays good after a death. Times are months from the start of year
0. Someone is counted at the start of month t if born < t <= dies.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from structest.blocks.life_tables import Sex
from structest.models.papers.epidemic.parameters import Rules
from structest.models.papers.epidemic.world import (
    MALE_BIRTHS,
    OLDEST,
    SEXES,
    World,
    cumulative_hazard,
    survival,
)
from structest.runtime.random import Chance, scramble
from structest.runtime.xla import unfused

NOBODY = -1
NEVER = 2**20
ROUTES = ("introduced", "marital", "casual", "mother")

CHILD_SURVIVAL_MONTHS = 36.0
"""Mean of the exponential time to death from AIDS of a child infected at birth."""

PARENT_AGES = {"female": (18, 40), "male": (23, 45)}
"""How much older than a founder his or her parent may be."""


class Infection(NamedTuple):
    """When, from whom (an entry of the register) and by which of `ROUTES`."""

    month: Array
    source: Array
    route: Array


class Register(NamedTuple):
    """One value an entry. Sex, luck and lifespan without HIV are drawn before an entry is used."""

    luck: Array
    male: Array
    lifespan: Array
    born: Array
    dies: Array
    mother: Array
    father: Array
    infection: Infection

    def alive(self, month: ArrayLike) -> Array:
        return (self.born < month) & (self.dies >= month)

    def age(self, month: ArrayLike) -> Array:
        """In completed years."""
        return jnp.clip((month - self.born - 1) // 12, 0, OLDEST - 1)


def follow(values: Array, links: Array, missing: ArrayLike | None = None) -> Array:
    """The values of the people linked to. Without `missing`, a link to nobody gives any value."""

    def look_up() -> Array:
        return values.at[links].get(mode="clip", wrap_negative_indices=False)

    # Only look-ups of every friend are large enough to repay the compilation of a branch.
    found = look_up() if links.ndim == 1 else unfused(links, look_up)
    return found if missing is None else jnp.where(links >= 0, found, missing)


def write(values: Array, links: Array, new: ArrayLike) -> Array:
    """`values`, changed for the people linked to."""
    return values.at[links].set(new, mode="drop", wrap_negative_indices=False)


def found_population(world: World, salt: Array) -> Register:
    """A stable population at the start of the burn-in, oldest first, with its living parents."""
    entry = jnp.arange(world.places * world.entries, dtype=jnp.int32)
    place, rank = jnp.divmod(entry, world.entries)
    # Luck goes by place and order of birth, so the size of the arrays has no effect on a run.
    person = (rank * world.places + place).astype(jnp.uint32)
    chance = Chance(scramble(scramble(person ^ salt[0]) + salt[1]))
    founder = rank < world.founders
    months = _founder_ages(world)
    age = follow(jnp.asarray(months, jnp.int32), rank)
    male = jnp.where(founder, rank % 2 == 1, chance.happens("sex", MALE_BIRTHS))

    endured = np.where(
        np.arange(world.founders) % 2,
        -np.log(survival("male", (months + 0.5) / 12)),
        -np.log(survival("female", (months + 0.5) / 12)),
    )
    fatal = chance.exponential("lifespan") + founder * follow(jnp.asarray(endured), rank)
    women, men = (jnp.interp(fatal, *cumulative_hazard(sex)[::-1]) for sex in SEXES)
    # Births fall in the middle of their month.
    lifespan = (12 * jnp.where(male, men, women) + 0.5).astype(jnp.int32)

    def parents(sex: Sex) -> Array:
        first, count, alive = (follow(jnp.asarray(x), rank) for x in _parent_pool(months, sex))
        parent = 2 * (first + chance.below(f"{sex} parent", count)) + SEXES.index(sex)
        known = founder & chance.happens(f"{sex} parent alive", alive)
        return jnp.where(known, place * world.entries + parent, NOBODY).astype(jnp.int32)

    born = jnp.where(founder, -12 * world.burn_in - 1 - age, NEVER)
    mother, father = map(parents, SEXES)
    nobody = jnp.full_like(entry, NOBODY)
    infection = Infection(jnp.full_like(entry, NEVER), nobody, nobody)
    return Register(chance.luck, male, lifespan, born, born + lifespan, mother, father, infection)


def _founder_ages(world: World) -> np.ndarray:
    """Ages in months at even quantiles of the stable population; women and men alternate."""
    pairs = world.founders // 2
    shares = (np.arange(pairs)[::-1] + 0.5) / pairs
    by_sex = [np.searchsorted(np.cumsum(ages) / ages.sum(), shares) for ages in world.stable_ages]
    return np.stack(by_sex, axis=1).ravel()


def _parent_pool(months: np.ndarray, sex: Sex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each founder: the first possible parent, their number, and the chance that one lives."""
    youngest, oldest = PARENT_AGES[sex]
    ages = months / 12
    first, end = (
        np.searchsorted(-ages[SEXES.index(sex) :: 2], -ages - gap) for gap in (oldest, youngest)
    )
    at_birth = np.array((youngest + oldest) / 2)
    alive = survival(sex, at_birth + ages) / survival(sex, at_birth)
    return first, end - first, alive * (end > first)


def register_births(
    world: World, rules: Rules, register: Register, mother: Array, father: Array, month: Array
) -> tuple[Register, Array]:
    """Enter one child for each mother who is not NOBODY, and say whether a block overflowed.

    The last three arguments have one value for each woman's seat.
    """
    by_place = (mother >= 0).reshape(world.places, -1)
    used = jnp.sum(register.born.reshape(world.places, -1) < NEVER, axis=1, dtype=jnp.int32)
    rank = used[:, None] + jnp.cumsum(by_place, axis=1, dtype=jnp.int32) - 1
    first = world.entries * jnp.arange(world.places, dtype=jnp.int32)[:, None]
    child = jnp.where(by_place & (rank < world.entries), first + rank, NOBODY).ravel()

    chance = Chance(follow(register.luck, child))
    exposed = follow(register.infection.month, mother) <= month
    infected = exposed & chance.happens("infected at birth", rules["mother_to_child"])
    aids = (CHILD_SURVIVAL_MONTHS * chance.exponential("child's survival") + 0.5).astype(jnp.int32)
    lifespan = jnp.minimum(follow(register.lifespan, child), jnp.where(infected, aids, NEVER))
    case = jnp.where(infected, child, NOBODY)
    return register._replace(
        born=write(register.born, child, month),
        dies=write(register.dies, child, month + lifespan),
        mother=write(register.mother, child, mother),
        father=write(register.father, child, father),
        infection=Infection(
            write(register.infection.month, case, month),
            write(register.infection.source, case, mother),
            write(register.infection.route, case, ROUTES.index("mother")),
        ),
    ), jnp.any(rank >= world.entries)
