"""Affinity networks: friends introduce friends, ties decay without contact, and there is a cap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from structest.models.papers.epidemic.events.adults import AGE_GAP, Adults, Month, Ties
from structest.models.papers.epidemic.parameters import Rules
from structest.models.papers.epidemic.register import NOBODY, follow
from structest.runtime.random import Chance
from structest.runtime.xla import unfused

NEWCOMER_MEETING_RATE = 0.6
"""Monthly chance that a migrant, or someone with no friend in the place, approaches a stranger."""

STRANGER_AGE_SPREAD = 6
_EMPTY = 2**10  # staler than any friendship


class Circle(NamedTuple):
    """For each friend slot: whether the two are in one place, and the pair's lasting draws."""

    together: Array
    chance: Chance


def update_friendships(
    rules: Rules, adults: Adults, ties: Ties, month: Month
) -> tuple[Ties, Circle]:
    """Let ties decay, then make new ones. Both ends of a tie reach the same decision."""
    their_place = follow(month.place, ties.friends, NOBODY)
    together = month.alive & (their_place == month.place)
    shared = adults.shared_chance(ties.friends)
    meet = shared.at(month.number).happens("contact", rules["contact_rate"])
    met = together & (ties.lovers | meet)
    quiet = jnp.where(met | (ties.friends < 0), 0, ties.quiet + 1)
    lasts = month.alive & (their_place >= 0)
    friends = jnp.where(lasts & (quiet < rules["friendship_months"]), ties.friends, NOBODY)

    newcomer = (ties.town >= 0) | ~jnp.any(together, axis=0)
    new = adults.pair_off(_wanted(rules, adults, friends, newcomer, month), month.chance)

    # A new friend takes an empty slot or, at the cap, that of the friend longest unseen.
    slots = len(friends)
    slot = jnp.arange(slots, dtype=jnp.int32)[:, None]
    staleness = jnp.where(friends < 0, _EMPTY, 2 * quiet.astype(jnp.int32) + ~ties.lovers)
    stalest = jnp.max(jnp.where(slot + 1 <= rules["friend_cap"], staleness * slots + slot, 0), 0)
    stalest %= slots
    dropped = jnp.where(new >= 0, _friend_in(friends, stalest, adults.seat), NOBODY)
    friends = jnp.where(follow(dropped, friends) == adults.seat, NOBODY, friends)
    fresh = (slot == stalest) & (new >= 0)
    ties = ties._replace(
        friends=jnp.where(fresh, new, friends),
        quiet=jnp.where(fresh, 0, quiet),
        lovers=ties.lovers & ~fresh & (friends >= 0),
    )
    luck = jnp.where(fresh, adults.shared_chance(new).luck, shared.luck)
    return ties, Circle(fresh | (together & (friends >= 0)), Chance(luck))


def _friend_in(friends: Array, slot: Array, seat: Array) -> Array:
    return follow(friends.ravel(), slot * friends.shape[1] + seat)


def _wanted(rules: Rules, adults: Adults, friends: Array, newcomer: Array, month: Month) -> Array:
    """Whom each person approaches: a friend's friend or a stranger, who is approaching nobody."""
    chance, cap = month.chance, jnp.floor(rules["friend_cap"])
    rate = jnp.where(newcomer, NEWCOMER_MEETING_RATE, rules["meeting_rate"])
    seeks = unfused(friends, lambda: chance.happens("seek", rate))
    mutual = _friend_in(friends, chance.below("mutual friend", cap), adults.seat)
    introduced = _friend_in(friends, chance.below("introduced", cap), mutual)
    introduced = jnp.where(month.together(mutual), introduced, NOBODY)
    male = chance.happens("stranger's sex", 0.5)
    age = adults.age + AGE_GAP * (male.astype(jnp.int32) - adults.male)
    stranger = adults.pick(chance, male, month.place, age, STRANGER_AGE_SPREAD)
    unintroduced = newcomer | chance.happens("stranger", rules["stranger_share"])
    other = unfused(friends, lambda: jnp.where(unintroduced, stranger, introduced))
    known = (other == adults.seat) | jnp.any(friends == other, axis=0) | adults.are_kin(other)
    return jnp.where(seeks & month.together(other) & ~follow(seeks, other) & ~known, other, NOBODY)
