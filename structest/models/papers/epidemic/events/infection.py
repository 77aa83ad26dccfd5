"""Sexual partnerships among friends, and the passing of HIV between partners."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from structest.blocks.survival import HIV_SURVIVAL_SCALE
from structest.blocks.transmission import act_risk, log_escape
from structest.models.papers.epidemic.events.adults import Adults, Health, Month, Ties
from structest.models.papers.epidemic.events.friendship import Circle
from structest.models.papers.epidemic.parameters import Rules
from structest.models.papers.epidemic.register import (
    NEVER,
    NOBODY,
    ROUTES,
    Infection,
    follow,
)
from structest.runtime.random import Chance
from structest.runtime.xla import unfused

ACTIVITY_BY_AGE = {0: 0.0, 15: 0.8, 20: 1.0, 30: 0.8, 40: 0.5, 50: 0.25, 65: 0.0}
MARITAL_ACTS_BY_AGE = {0: 1.0, 35: 0.75, 50: 0.4, 65: 0.1}
"""Relative frequency in marriage, by the wife's age."""

LONGEST_RISE = 240
"""Months after which infectivity stops rising."""


def partnerships(rules: Rules, adults: Adults) -> Callable[[Ties, Circle, Month], Ties]:
    """This year's monthly step in which friends become lovers, and lovers part."""
    own = adults.lognormal("activity", rules["activity_sd"]) * adults.by_age(ACTIVITY_BY_AGE)

    def step(ties: Ties, circle: Circle, month: Month) -> Ties:
        activity = (
            own
            * jnp.where(month.in_town, rules["town_activity"], 1)
            * jnp.where(ties.town >= 0, rules["migrant_activity"], 1)
            * jnp.where(ties.spouse >= 0, rules["married_activity"], 1)
        )
        friends = ties.friends
        starts = circle.together * (activity * follow(activity, friends)) * rules["partner_rate"]
        changes = circle.chance.at(month.number).happens(
            "partnership", jnp.where(ties.lovers, 1 / rules["partner_months"], starts / 12)
        )
        possible = (adults.is_male(friends) != adults.male) & (friends != ties.spouse)
        return ties._replace(lovers=(ties.lovers ^ changes) & possible & (friends >= 0))

    return step


def hazard_per_act(rules: Rules, condom_use: Array) -> Float[Array, "sexes months"]:
    """Minus the log-probability of escape, by the infected partner's sex and whole months infected.

    Half of the acts in the first month fall in the two weeks of acute infection.
    """
    per_act = rules["transmission"].astype(float) * jnp.array([rules["female_infectivity"], 1.0])

    def hazard(stage: Array) -> Array:
        risk = act_risk(
            per_act[:, None],
            cofactor=stage,
            condom_use=condom_use,
            condom_efficacy=rules["condom_efficacy"],
        )
        return -log_escape(risk, 1)

    months = np.arange(LONGEST_RISE + 1)
    chronic = hazard(1 + rules["infectivity_rise"] * months / 12)
    first = (chronic + hazard(rules["acute_infectivity"])) / 2
    return jnp.where(months == 0, first, chronic).astype(jnp.float32)


def months_to_aids_death(adults: Adults) -> Array:
    """How long each would live if infected this year: a Weibull draw of shape 2, by age."""
    years = adults.by_age(HIV_SURVIVAL_SCALE) * jnp.sqrt(adults.chance.exponential("survival"))
    return (12 * years + 0.5).astype(jnp.int32)


def _infect(health: Health, new: Array, case: Infection, months_left: Array) -> Health:
    return Health(
        jnp.where(new, jnp.minimum(health.dies, case.month + months_left), health.dies),
        Infection(*(jnp.where(new, *pair) for pair in zip(case, health.infection, strict=True))),
    )


def introduce_hiv(rules: Rules, adults: Adults, ties: Ties, health: Health) -> Health:
    """Infect some of those in town, in the month before year 0."""
    in_town = adults.townsfolk | (ties.town >= 0)
    exposed = in_town & (adults.age >= 15) & (adults.age < 50) & (health.dies >= 0)
    new = exposed & adults.chance.happens("introduced", rules["hiv"] * rules["initial_prevalence"])
    case = Infection(*map(jnp.int32, (-1, NOBODY, ROUTES.index("introduced"))))
    return _infect(health, new, case, months_to_aids_death(adults))


def _frequency(pair: Chance) -> Array:
    """A pair's own coital frequency, relative to the mean."""
    return 0.25 + 1.5 * pair.uniform("frequency")


def transmission(rules: Rules, adults: Adults) -> Callable[[Health, Ties, Circle, Month], Health]:
    """This year's monthly step of infection."""
    marital = hazard_per_act(rules, rules["marital_condom_use"]).ravel()
    casual = hazard_per_act(rules, jnp.maximum(rules["casual_condom_use"], rules["condom_use"]))
    marital_acts = rules["marital_acts"] * adults.by_age(MARITAL_ACTS_BY_AGE)
    months_left = months_to_aids_death(adults)

    def step(health: Health, ties: Ties, circle: Circle, month: Month) -> Health:
        since = month.number - 1 - health.infection.month
        stage = adults.male * (LONGEST_RISE + 1) + jnp.minimum(since, LONGEST_RISE)
        stage = jnp.where(since >= 0, stage, NOBODY)
        wife = jnp.minimum(adults.seat, ties.spouse)
        at_home = month.together(ties.spouse) * follow(marital_acts, wife)
        at_home *= _frequency(adults.shared_chance(ties.spouse))
        at_home *= follow(marital, follow(stage, ties.spouse), 0)
        outside = jnp.where(month.in_town, rules["town_acts"], rules["village_acts"])
        outside = (ties.lovers & circle.together) * outside * _frequency(circle.chance)
        outside *= follow(follow(casual.ravel(), stage, 0), ties.friends)

        caught = month.chance.happens("from spouse", -jnp.expm1(-at_home))
        passed = circle.chance.at(month.number).happens("from lover", -jnp.expm1(-outside))
        lover = unfused(ties.friends, lambda: jnp.where(passed, ties.friends, NOBODY)).max(axis=0)
        source = jnp.where(caught, ties.spouse, lover)
        route = jnp.where(caught, ROUTES.index("marital"), ROUTES.index("casual"))
        case = Infection(month.number, follow(adults.person, source), route.astype(jnp.int32))
        return _infect(health, (source >= 0) & (health.infection.month == NEVER), case, months_left)

    return step
