"""Marriage and divorce. A module in `MODULES` gives a year's monthly step, which may set `spouse`.

Both modules marry only people of one home, who are not close kin, and both end marriages alike.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from structest.blocks.marriage import marriage_quantile
from structest.models.papers.epidemic.events.adults import AGE_GAP, Adults, Month, Ties
from structest.models.papers.epidemic.parameters import Rules
from structest.models.papers.epidemic.register import NOBODY, follow
from structest.runtime.xla import unfused

Step = Callable[[Ties, Month], Ties]

YOUNGEST_BRIDE, YOUNGEST_GROOM = 15, 18
DIVORCE_BY_AGE = {0: 0.75, 20: 1.0, 30: 0.5, 40: 0.25, 50: 0.1}
REMARRIAGE_BY_AGE = {0: 1.0, 30: 0.5, 40: 0.15, 50: 0.03}
EVER_MARRYING = 0.98
PATIENCE_VARIATION = 0.25
"""Standard deviation over mean of people's courtship lengths and waiting thresholds."""


def _dissolution(rules: Rules, adults: Adults) -> Step:
    monthly = rules["divorce_rate"] / 12 * adults.by_age(DIVORCE_BY_AGE)

    def step(ties: Ties, month: Month) -> Ties:
        wife = jnp.minimum(adults.seat, ties.spouse)
        shared = adults.shared_chance(ties.spouse).at(month.number)
        both_alive = month.alive & (follow(month.place, ties.spouse, NOBODY) >= 0)
        lasts = both_alive & ~shared.happens("divorce", follow(monthly, wife))
        return ties._replace(spouse=jnp.where(lasts, ties.spouse, NOBODY))

    return step


def _of_age(adults: Adults) -> Array:
    return adults.age >= jnp.where(adults.male, YOUNGEST_GROOM, YOUNGEST_BRIDE)


def _wed(ties: Ties, match: Array) -> Ties:
    return ties._replace(
        spouse=jnp.where(match >= 0, match, ties.spouse),
        ever_married=ties.ever_married | (match >= 0),
    )


def by_schedule(rules: Rules, adults: Adults) -> Step:
    """Women start to look at ages drawn from a schedule, and try one man a month."""
    dissolve, of_age = _dissolution(rules, adults), _of_age(adults)
    first_age = marriage_quantile(
        adults.chance.uniform("age at marriage"),
        rules["marriage_onset"],
        rules["marriage_tempo"],
        EVER_MARRYING,
    ).astype(jnp.float32)
    again = rules["remarriage_rate"] / 12 * adults.by_age(REMARRIAGE_BY_AGE)

    def step(ties: Ties, month: Month) -> Ties:
        ties = dissolve(ties, month)
        age = adults.age + 0.5 + (month.number % 12).astype(jnp.float32) / 12
        ready = jnp.where(
            ties.ever_married, month.chance.happens("remarry", again), age > first_age
        )
        seeking = (ties.seeking | ready) & ~adults.male & (ties.spouse < 0)
        free = month.alive & of_age & (ties.spouse < 0) & (ties.town < 0)
        man = adults.pick(
            month.chance.at(1), ~adults.male, adults.home, adults.age + AGE_GAP, AGE_GAP
        )
        suits = seeking & free & follow(free, man, False) & ~adults.are_kin(man)
        match = adults.pair_off(jnp.where(suits, man, NOBODY), month.chance)
        return _wed(ties._replace(seeking=seeking & (match < 0)), match)

    return step


def by_search(rules: Rules, adults: Adults) -> Step:
    """Todd and Billari's search: court the best friend above one's aspiration, and adapt it."""
    dissolve, of_age, lifelong = _dissolution(rules, adults), _of_age(adults), adults.chance
    appeal = lifelong.normal("quality") + rules["wealth_weight"] * lifelong.normal("wealth")
    first_aspiration = rules["aspiration"] + rules["aspiration_sd"] * lifelong.normal("aspiration")
    courtship, patience = (
        rules[name] * (1 + PATIENCE_VARIATION * lifelong.normal(name))
        for name in ("courtship_months", "waiting_months")
    )
    ideal_age = adults.age + jnp.where(adults.male, -AGE_GAP, AGE_GAP)

    def quality(others: Array) -> Array:
        misfit = jnp.abs(follow(adults.age, others) - ideal_age).astype(jnp.float32)
        return follow(appeal, others) - rules["age_weight"] * misfit

    def step(ties: Ties, month: Month) -> Ties:
        ties = dissolve(ties, month)
        date = jnp.where(month.alive & follow(month.alive, ties.date), ties.date, NOBODY)
        aspiration = first_aspiration + ties.aspiration_shift
        bar = jnp.maximum(aspiration, jnp.where(date >= 0, quality(date), -jnp.inf))

        # Each month half the singles make offers and half hear them, so no two offers collide.
        single = month.alive & (ties.spouse < 0) & (ties.town < 0)
        offers = month.chance.happens("offers", 0.5)
        listening_in = jnp.where(single & ~offers, adults.home, NOBODY)
        friends = ties.friends
        appealing = (friends >= 0) & (friends != date) & (adults.is_male(friends) != adults.male)
        worth = quality(friends)
        worth = jnp.where(appealing & (worth > bar), worth, -jnp.inf)
        offer = _best(
            friends, worth, single & offers & (follow(listening_in, friends) == adults.home)
        )
        chosen = _best(friends, worth, follow(offer, friends) == adults.seat)
        accepted = follow(chosen, offer, NOBODY) == adults.seat
        new = jnp.where(accepted, offer, chosen)
        jilted = follow(new, date, NOBODY) >= 0
        date = jnp.where(new >= 0, new, jnp.where(jilted, NOBODY, date))

        courted = jnp.where((date >= 0) & (new < 0), ties.courted + 1, 0)
        waited = jnp.where((date < 0) & (ties.spouse < 0), ties.waited + 1, 0)
        weary, refused = (waited > 0) & (waited > patience), (offer >= 0) & ~accepted
        flattered = jnp.where(date >= 0, jnp.maximum(quality(date) - aspiration, 0), 0)
        shift = rules["aspiration_step"] * (flattered - weary - refused)
        sure = single & of_age & (courted > courtship)
        weds = sure & follow(sure, date, False)
        ties = ties._replace(
            date=jnp.where(weds, NOBODY, date),
            courted=courted,
            waited=jnp.where(weary, 0, waited),
            aspiration_shift=ties.aspiration_shift + shift,
        )
        return _wed(ties, jnp.where(weds, date, NOBODY))

    return step


def _best(friends: Array, worth: Array, eligible: Array) -> Array:
    """The eligible friend of highest finite worth, or NOBODY."""
    options = unfused(friends, lambda: jnp.where(eligible, worth, -jnp.inf))
    return jnp.max(
        jnp.where((options == options.max(0)) & (options > -jnp.inf), friends, NOBODY), 0
    )


MODULES: dict[str, Callable[[Rules, Adults], Step]] = {"schedule": by_schedule, "search": by_search}
