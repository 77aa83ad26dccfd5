"""HIV and six other infections in one person: transmission, cofactors and natural histories.

Arrays have infections on the first axis and people on the last. Times are months on the clock of
the woman whose life is simulated. A state is a set of dates, so nothing needs counting down.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.blocks.transmission import act_risk, log_escape
from structest.core.parameters import Params
from structest.models.papers.newlyweds.draws import weibull_draw, weibull_scale
from structest.models.papers.newlyweds.lanes import computed_once
from structest.runtime.random import Dice

OTHER_INFECTIONS = ("gonorrhoea", "chlamydia", "vaginosis", "syphilis", "chancroid", "herpes")
INFECTIONS = (*OTHER_INFECTIONS, "hiv")
GONORRHOEA, SYPHILIS, CHANCROID, HERPES, HIV = 0, 3, 4, 5, 6
NEVER = 1e6
"""A date that does not come. Finite, so that differences of dates are never NaN."""

_FREQUENT_RELAPSE_MONTHS = 24


class Source(IntEnum):
    """Who passed HIV on."""

    NONE = 0
    PEER = 1
    BAR_GIRL = 2
    SPOUSE = 3
    LOVER = 4


def _rows(*infections: int) -> np.ndarray:
    return np.isin(np.arange(len(INFECTIONS)), infections)[:, None]


class Biology(NamedTuple):
    """Table 3, as columns over infections."""

    to_woman: Array
    to_man: Array
    in_peers: Array
    in_bar_girls: Array
    cofactor: Array
    shape: Array
    infectious_scale: Array
    episode_scale: Array
    params: Params

    @classmethod
    def from_params(cls, p: Params) -> "Biology":
        def column(suffix: str, **special: Array | float) -> Array:
            values = [special[n] if n in special else p[f"{n}_{suffix}"] for n in INFECTIONS]
            return jnp.array(values, jnp.float32)[:, None]

        shape = jnp.where(_rows(HIV), p["incubation_shape"], p["episode_shape"])
        infectious = column("infectious_months", hiv=12 * p["incubation_years"])
        episode = column("episode_months", herpes=0.0, hiv=0.0)
        return cls(
            to_woman=column("male_to_female"),
            to_man=column("female_to_male"),
            in_peers=column("in_peers"),
            in_bar_girls=column("in_bar_girls"),
            cofactor=column("cofactor", hiv=1.0),
            shape=shape,
            infectious_scale=weibull_scale(infectious, shape),
            episode_scale=weibull_scale(jnp.maximum(episode, infectious), shape),
            params=p,
        )


class Health(NamedTuple):
    """The latest episode of each infection. HIV's infectious period ends where AIDS begins."""

    caught: Array
    infectious_until: Array
    susceptible_from: Array
    hiv_source: Array

    @classmethod
    def untouched(cls, people: int) -> "Health":
        never = jnp.full((len(INFECTIONS), people), NEVER, jnp.float32)
        return cls(never, -never, -never, jnp.zeros(people, jnp.int32))

    @property
    def aids_onset(self) -> Array:
        return jnp.where(self.caught[HIV] < NEVER, self.infectious_until[HIV], NEVER)


class Contact(NamedTuple):
    """A month with one partner. `contagion` multiplies the risk of each infection in an act."""

    contagion: Array
    acts: Array
    source: Source
    condom_use: Array | float = 0.0


def infectious(biology: Biology, health: Health, dice: Dice, month: Array) -> Array:
    """Which infections a person can pass on this month. `dice` are the month's."""
    p, since = biology.params, month - health.caught
    early = since <= _FREQUENT_RELAPSE_MONTHS
    chance = jnp.where(early, p["herpes_early_relapse"], p["herpes_late_relapse"])
    relapse = _rows(HERPES) & (dice.uniform("relapse") < chance)
    return computed_once((since > 0) & ((month <= health.infectious_until) | relapse), month)


def _contagion(p: Params, active: Array, recent: Array) -> Array:
    shedding = jnp.where(active[GONORRHOEA], p["gonorrhoea_shedding"], 1.0)
    hiv = shedding * jnp.where(recent, p["recent_infectiousness"], 1.0)
    return jnp.where(active, jnp.where(_rows(HIV), hiv, 1.0), 0.0)


def contagion_of(biology: Biology, health: Health, active: Array, month: Array) -> Array:
    """The contagion of a simulated person, whose `active` infections are those of `infectious`."""
    p = biology.params
    return _contagion(p, active, month - health.caught[HIV] <= p["recent_months"])


def reservoir_contagion(biology: Biology, pool: Literal["peers", "bar_girls"], dice: Dice) -> Array:
    """The contagion of a woman drawn from outside the simulated population."""
    prevalence = biology.in_peers if pool == "peers" else biology.in_bar_girls
    active = dice.uniform(f"infections of {pool}", len(INFECTIONS)) < prevalence
    recent = dice.uniform(f"recency in {pool}") < biology.params[f"recent_among_{pool}"]
    return _contagion(biology.params, active, recent)


def expose(
    biology: Biology,
    per_act: Array,
    health: Health,
    active: Array,
    contacts: Sequence[Contact],
    dice: Dice,
    month: Array,
) -> Health:
    """A month of contacts. What is caught now can be passed on from next month."""
    p = biology.params
    largest = jnp.ones_like(month)
    for row in range(len(OTHER_INFECTIONS)):
        largest = jnp.maximum(largest, jnp.where(active[row], biology.cofactor[row], 1.0))
    largest, acts, contagions = computed_once(
        (largest, [c.acts for c in contacts], [c.contagion for c in contacts]), month
    )
    contacts = [
        contact._replace(contagion=contagion, acts=count)
        for contact, contagion, count in zip(contacts, contagions, acts, strict=True)
    ]
    prone_to_ulcers = _rows(SYPHILIS, CHANCROID, HERPES) & active[HIV]
    susceptibility = jnp.where(
        _rows(HIV), largest, jnp.where(prone_to_ulcers, p["ulcer_susceptibility"], 1.0)
    )
    hazards = [
        -log_escape(
            act_risk(
                per_act,
                cofactor=susceptibility * contact.contagion,
                condom_use=contact.condom_use,
                condom_efficacy=p["condom_efficacy"],
            ),
            contact.acts,
        )
        for contact in contacts
    ]
    # One exponential threshold decides both whether an infection passes, and from whom.
    threshold = -jnp.log(dice.uniform("transmission", len(INFECTIONS)))
    total, source = jnp.zeros_like(threshold), jnp.zeros(threshold.shape, jnp.int32)
    for contact, hazard in zip(contacts, hazards, strict=True):
        total += jnp.where(contact.acts > 0, hazard, 0.0)
        source = jnp.where((source == 0) & (total > threshold), int(contact.source), source)
    source = computed_once(jnp.where(month >= health.susceptible_from, source, 0), month)

    # Both durations share a draw, so an episode never ends before its infectious period.
    length = weibull_draw(dice.uniform("duration", len(INFECTIONS)), 1.0, biology.shape)
    immune = _rows(SYPHILIS) & (dice.uniform("immunity") < p["syphilis_immunity"])
    over = jnp.where(_rows(HERPES, HIV) | immune, NEVER, length * biology.episode_scale + 0.5)
    caught = source > 0
    return Health(
        jnp.where(caught, month, health.caught),
        jnp.where(caught, month + length * biology.infectious_scale + 0.5, health.infectious_until),
        jnp.where(caught, month + over, health.susceptible_from),
        health.hiv_source + source[HIV],
    )


def aids_death(p: Params, health: Health, dice: Dice) -> Array:
    """The date of death from AIDS, were nothing else to kill first. `dice` are the person's."""
    return health.aids_onset - 12 * p["aids_years"] * jnp.log(dice.uniform("survival with AIDS"))
