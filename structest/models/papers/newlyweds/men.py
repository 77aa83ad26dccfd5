"""Men's contacts with the reservoir of infection: peers and bar girls (Tables 2b and 2c)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from structest.core.parameters import Params
from structest.models.papers.newlyweds.draws import gamma_with_median
from structest.models.papers.newlyweds.infections import (
    Biology,
    Contact,
    Health,
    Source,
    expose,
    infectious,
    reservoir_contagion,
)
from structest.models.papers.newlyweds.lanes import computed_once, run_months
from structest.runtime.random import Dice


class Man(NamedTuple):
    """What is fixed about a man. He is `older` months older than the woman, on whose clock he runs.

    His monthly dice follow his own age, so that a change in the age gap leaves his youth as it was.
    """

    dice: Dice
    older: Array
    debut: Array

    def dice_in(self, month: Array) -> Dice:
        return computed_once(self.dice.at(month + self.older), month)


def draw_man(p: Params, dice: Dice, years_older: Array) -> Man:
    older = jnp.round(12 * years_older)
    debut = gamma_with_median(dice.uniform("debut"), p["debut_median"], p["debut_shape"])
    return Man(dice, older, jnp.round(12 * debut) - older)


def ramp(x: ArrayLike, start: float, end: float, first: ArrayLike, last: ArrayLike) -> Array:
    """`first` up to `start`, `last` from `end` on, and a straight line between."""
    return (
        jnp.clip((jnp.asarray(x) - start) / (end - start), 0, 1) * (jnp.asarray(last) - first)
        + first
    )


def _acts(p: Params, share: Array, fewest: ArrayLike, most: ArrayLike) -> Array:
    """A whole number in the range. A skew of 1 is uniform, and a larger one favours few acts."""
    skewed = jnp.exp(jnp.log(share) * p["acts_skew"])
    return jnp.floor(skewed * (jnp.asarray(most) - fewest + 1) + fewest)


def _bar_contact(
    biology: Biology, man: Man, dice: Dice, stage: str, chance: Array, active: Array
) -> Contact:
    p = biology.params
    inclined = man.dice.uniform("bar propensity") < p[f"{stage}_bar_propensity"]
    visits = active & inclined & (dice.uniform("bar visit") < chance)
    acts = _acts(p, dice.uniform("bar acts"), p[f"{stage}_bar_fewest"], p[f"{stage}_bar_most"])
    contagion = reservoir_contagion(biology, "bar_girls", dice)
    return Contact(contagion, jnp.where(visits, acts, 0.0), Source.BAR_GIRL, p["condom_use"])


def single_contacts(
    biology: Biology, man: Man, dice: Dice, month: Array, able: Array
) -> list[Contact]:
    """An unmarried man's month: perhaps a peer and perhaps a bar girl, each a new partner."""
    p, age = biology.params, (month + man.older + 0.5) / 12
    active = able & (month >= man.debut)
    inclined = man.dice.uniform("peer propensity") < p["single_peer_propensity"]
    chance = ramp(age, 15, 20, p["single_peer_at_15"], p["single_peer_at_20"])
    meets = active & inclined & (dice.uniform("peer meeting") < chance)
    acts = _acts(p, dice.uniform("peer acts"), p["single_peer_fewest"], p["single_peer_most"])
    contagion = reservoir_contagion(biology, "peers", dice)
    bar_chance = ramp(age, 15, 20, p["single_bar_at_15"], p["single_bar_at_20"])
    return [
        Contact(contagion, jnp.where(meets, acts, 0.0), Source.PEER, p["condom_use"]),
        _bar_contact(biology, man, dice, "single", bar_chance, active),
    ]


def married_contacts(
    biology: Biology, man: Man, dice: Dice, month: Array, able: Array, affair_began: Array
) -> list[Contact]:
    """A husband's month outside marriage. An affair keeps its partner, and she her infections."""
    p, age = biology.params, (month + man.older + 0.5) / 12
    acts = _acts(p, dice.uniform("peer acts"), p["married_peer_fewest"], p["married_peer_most"])
    contagion = reservoir_contagion(biology, "peers", man.dice_in(affair_began))
    meets = able & (affair_began <= month)
    bar_chance = ramp(age, 25, 60, p["married_bar_at_25"], p["married_bar_at_60"])
    return [
        Contact(contagion, jnp.where(meets, acts, 0.0), Source.PEER, p["condom_use"]),
        _bar_contact(biology, man, dice, "married", bar_chance, able),
    ]


def bachelor_history(biology: Biology, man: Man, until: Array) -> Health:
    """Each man's health after the months from his sexual debut up to `until`."""

    def step(health: Health, man: Man, month: Array) -> Health:
        dice = man.dice_in(month)
        contacts = single_contacts(biology, man, dice, month, month <= health.aids_onset)
        active = infectious(biology, health, dice, month)
        return expose(biology, biology.to_man, health, active, contacts, dice, month)

    return run_months(step, Health.untouched(len(until)), man, man.debut, until)
