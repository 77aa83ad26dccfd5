"""One month in the life of a woman, her husband or fiancé, and any lover."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from structest.models.papers.newlyweds.draws import poisson_quantile
from structest.models.papers.newlyweds.infections import (
    HIV,
    NEVER,
    Biology,
    Contact,
    Health,
    Source,
    aids_death,
    contagion_of,
    expose,
    infectious,
)
from structest.models.papers.newlyweds.lanes import computed_once
from structest.models.papers.newlyweds.men import Man, married_contacts, ramp, single_contacts
from structest.models.papers.newlyweds.reproduction import (
    Childbearing,
    Fecundity,
    marital_frequency,
    reproduce,
)
from structest.runtime.random import Dice


class Woman(NamedTuple):
    """What is fixed about a woman. `dies` is her date of death from causes other than AIDS."""

    dice: Dice
    wedding: Array
    dies: Array
    fecundity: Fecundity


class Partner(NamedTuple):
    """A man in her life, from the month `since`."""

    man: Man
    since: Array
    dies: Array


class Household(NamedTuple):
    """What changes from month to month."""

    wife: Health
    husband: Health
    lover: Health
    childbearing: Childbearing
    his_affair_began: Array


def _his_affair(biology: Biology, began: Array, years_married: Array, dice: Dice) -> Array:
    """Whether a husband has an affair this month: an old one goes on, or a new one starts."""
    p, share = biology.params, dice.uniform("affair")
    yearly = ramp(years_married, 1, 5, p["husband_affair_at_1"], p["husband_affair_at_5"])
    starts = share < -jnp.expm1(jnp.log1p(-yearly) / 12)
    return jnp.where(began < NEVER, share >= 1 / p["extramarital_months"], starts)


def household_month(
    biology: Biology, state: Household, given: tuple[Woman, Partner, Partner], month: Array
) -> Household:
    p, (woman, husband, lover) = biology.params, given
    her_dice, his_dice = computed_once(woman.dice.at(month), month), husband.man.dice_in(month)
    lover_dice = lover.man.dice_in(month)
    married = month >= woman.wedding

    def able(partner: Partner, health: Health) -> Array:
        return (month >= partner.since) & (month < partner.dies) & (month <= health.aids_onset)

    alive = month < jnp.minimum(woman.dies, aids_death(p, state.wife, woman.dice))
    willing = alive & (month <= state.wife.aids_onset)
    willing &= (month >= state.childbearing.nursing_until) & (month != state.childbearing.due)
    he_can = able(husband, state.husband)
    frequency = jnp.where(willing, marital_frequency(p, woman.fecundity, month), 0.0)
    with_husband = he_can * jnp.where(married, 1.0, p["premarital_frequency"])
    with_lover = able(lover, state.lover) * jnp.where(
        married, p["extramarital_frequency"], p["premarital_frequency"]
    )
    spouse_acts, lover_acts = computed_once(
        (
            poisson_quantile(her_dice.uniform("acts with husband"), frequency * with_husband),
            poisson_quantile(her_dice.uniform("acts with lover"), frequency * with_lover),
        ),
        month,
    )

    in_affair = _his_affair(biology, state.his_affair_began, (month - woman.wedding) / 12, his_dice)
    in_affair &= married & (husband.man.dice.uniform("fidelity") < p["husband_affair_propensity"])
    began = jnp.where(in_affair, jnp.minimum(state.his_affair_began, month), NEVER)
    outside = [
        wed._replace(
            contagion=jnp.where(married, wed.contagion, single.contagion),
            acts=jnp.where(married, wed.acts, single.acts),
        )
        for wed, single in zip(
            married_contacts(biology, husband.man, his_dice, month, he_can, began),
            single_contacts(biology, husband.man, his_dice, month, he_can),
            strict=True,
        )
    ]

    hers = infectious(biology, state.wife, her_dice, month)
    his = infectious(biology, state.husband, his_dice, month)
    lovers = infectious(biology, state.lover, lover_dice, month)
    from_her = contagion_of(biology, state.wife, hers, month)
    her_contacts = [
        Contact(contagion_of(biology, state.husband, his, month), spouse_acts, Source.SPOUSE),
        Contact(contagion_of(biology, state.lover, lovers, month), lover_acts, Source.LOVER),
    ]
    his_contacts = [*outside, Contact(from_her, spouse_acts, Source.SPOUSE)]
    lover_contacts = [Contact(from_her, lover_acts, Source.LOVER)]
    return Household(
        expose(biology, biology.to_woman, state.wife, hers, her_contacts, her_dice, month),
        expose(biology, biology.to_man, state.husband, his, his_contacts, his_dice, month),
        expose(biology, biology.to_man, state.lover, lovers, lover_contacts, lover_dice, month),
        reproduce(
            p,
            state.childbearing,
            woman.fecundity,
            spouse_acts + lover_acts,
            alive,
            state.wife.caught[HIV] < month,
            her_dice,
            month,
        ),
        began,
    )
