"""Couples' lives, simulated a block at a time by one compiled program.

A woman's life is a series of spells, each of which brings one man: a boyfriend, the groom, or a
lover after the wedding. In a round, every unfinished woman meets her next man, his history is
simulated up to that day, and then they are simulated together. No array limits their number.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.blocks.life_tables import Sex, west_deaths
from structest.blocks.marriage import marriage_quantile
from structest.core.parameters import Params
from structest.models.papers.newlyweds.draws import gamma_quantile, gamma_with_median
from structest.models.papers.newlyweds.household import Household, Partner, Woman, household_month
from structest.models.papers.newlyweds.infections import HIV, NEVER, Biology, Health, aids_death
from structest.models.papers.newlyweds.lanes import choose, run_months
from structest.models.papers.newlyweds.men import bachelor_history, draw_man, ramp
from structest.models.papers.newlyweds.reproduction import FIRST_AGE, Childbearing, draw_fecundity
from structest.runtime.random import Dice

BLOCK = 2048
"""Couples in one call of the compiled program."""

_OLDEST = 100
_MONTHS = np.arange(12 * _OLDEST, dtype=np.float32)
_FIRST_AFFAIR_AGE = 13


class Person(NamedTuple):
    """A spouse's record. Dates are months of the woman's age, and at least NEVER if none comes."""

    caught: Any
    hiv_source: Any
    aids_onset: Any
    dies: Any


class Lives(NamedTuple):
    """The record of each couple, with couples on the last axis. The simulation stopped at `end`."""

    wedding: Any
    end: Any
    groom_older: Any
    grooms_refused: Any
    lovers: Any
    infected_lovers: Any
    wife: Person
    husband: Person
    childbearing: Childbearing


class _Progress(NamedTuple):
    clock: Array
    single: Array
    spells: Array
    refused: Array
    grooms_refused: Array
    lovers: Array
    infected_lovers: Array
    husband: Partner
    household: Household


def _first_event(yearly: Array, since: Array, share: Array) -> Array:
    """The month of the first event from month `since` on, given yearly probabilities by month."""
    hazard = -jnp.log1p(-yearly) / 12
    # float64 keeps the running sum in order, and exact where the hazard is zero.
    before = jnp.append(0.0, jnp.cumsum(hazard.astype(float)))
    target = before[jnp.clip(since, 0, len(yearly)).astype(jnp.int32)] - jnp.log(share)
    month = jnp.searchsorted(before, target, method="scan_unrolled") - 1
    return jnp.where(month < len(yearly), month.astype(jnp.float32), NEVER)


def _death(sex: Sex, alive_in: Array, dice: Dice) -> Array:
    """The first month of age that someone does not live through."""
    yearly = jnp.asarray(np.repeat(west_deaths(sex, _OLDEST), 12))
    return _first_event(yearly, alive_in, dice.uniform("death"))


def _draw_woman(p: Params, dice: Dice) -> Woman:
    age = marriage_quantile(dice.uniform("marriage"), p["marriage_onset"], p["marriage_tempo"])
    wedding = jnp.floor(12 * jnp.clip(age, FIRST_AGE, _OLDEST)).astype(jnp.float32)
    dies = _death("female", jnp.full_like(wedding, 12 * FIRST_AGE), dice)
    return Woman(dice, wedding, dies, draw_fecundity(p, dice))


def _next_affair(p: Params, woman: Woman, clock: Array, dice: Dice) -> tuple[Array, Array]:
    """When her next affair would start and stop, if no wedding came between."""
    married, years, share = clock >= woman.wedding, (_MONTHS + 0.5) / 12, dice.uniform("start")
    by_age = ramp(years, 13, 15, p["premarital_at_13"], p["premarital_at_15"])
    by_age += ramp(years, 15, 17, 0.0, p["premarital_at_17"] - p["premarital_at_15"])
    by_age = jnp.where(years < _FIRST_AFFAIR_AGE, 0.0, by_age)
    by_duration = ramp(years, 1, 5, p["wife_affair_at_1"], p["wife_affair_at_5"])
    start = jnp.where(
        married,
        woman.wedding + _first_event(by_duration, clock - woman.wedding, share),
        _first_event(by_age, clock, share),
    )
    inclined = jnp.where(
        married,
        woman.dice.uniform("fidelity") < p["wife_affair_propensity"],
        woman.dice.uniform("premarital propensity") < p["premarital_propensity"],
    )
    start = jnp.where(inclined, start, NEVER)
    mean = jnp.where(married, p["extramarital_months"], p["premarital_months"])
    return start, start + 1 + jnp.floor(jnp.log(dice.uniform("length")) / jnp.log1p(-1 / mean))


def _age_gap(p: Params, woman: Woman, is_groom: Array, married: Array, dice: Dice) -> Array:
    share, since_onset = dice.uniform("age gap"), (woman.wedding + 0.5) / 12 - p["marriage_onset"]
    spouses = ramp(since_onset, 0, 15, p["spouse_gap_at_onset"], p["spouse_gap_later"])
    lovers = jnp.where(married, p["extramarital_gap"], p["premarital_gap"])
    gap = jnp.where(is_groom, spouses, lovers)
    return jnp.where(
        is_groom & (p["median_spouse_gap"] == 0),
        gap * gamma_quantile(share, p["gap_shape"]),
        gamma_with_median(share, gap, p["gap_shape"]),
    )


def _round(biology: Biology, woman: Woman, end: Array, old: _Progress) -> _Progress:
    """Each unfinished woman meets a man, and refuses him or lives through her spell with him."""
    p, unfinished = biology.params, old.single | (old.clock < end)
    married = ~old.single
    spell_dice = woman.dice.of("spells").at(old.spells)
    start, stop = _next_affair(p, woman, old.clock, spell_dice)
    # The groom comes with an affair that would last to the wedding, or else after her last affair.
    is_groom = old.single & (jnp.where(p["affair_with_groom"] > 0, stop, start) >= woman.wedding)
    limit = jnp.where(married, end, woman.wedding)
    start, stop = jnp.minimum(start, limit), jnp.minimum(stop, limit)
    meets = unfinished & (is_groom | (start < jnp.minimum(stop, woman.dies)))

    dice = choose(is_groom, woman.dice.of("grooms"), spell_dice).at(old.refused)
    man = draw_man(p, dice, _age_gap(p, woman, is_groom, married, dice))
    health = bachelor_history(biology, man, jnp.where(meets, start, man.debut))
    seen = jnp.where(is_groom, woman.wedding, start)
    refuses = meets & (health.aids_onset < seen) & (old.refused < p["searches"])
    goes_on, takes_lover = unfinished & ~refuses, meets & ~refuses & ~is_groom
    takes_groom = goes_on & is_groom

    dies = _death("male", seen + man.older + 1, dice) - man.older
    partner = Partner(man, start, jnp.where(p["men_die"] > 0, dies, NEVER))
    husband = choose(takes_groom, partner, old.husband)
    lover = partner._replace(since=jnp.where(takes_lover, start, NEVER))
    household = run_months(
        partial(household_month, biology),
        old.household._replace(
            husband=choose(takes_groom, health, old.household.husband), lover=health
        ),
        (woman, husband, lover),
        # Nothing can happen to her before her first partner.
        jnp.where(old.spells == 0, start, old.clock),
        jnp.where(goes_on, stop, 0.0),
    )
    return _Progress(
        clock=jnp.where(goes_on, stop, old.clock),
        single=old.single & ~takes_groom,
        spells=old.spells + goes_on,
        refused=jnp.where(refuses, old.refused + 1, 0),
        grooms_refused=old.grooms_refused + (refuses & is_groom),
        lovers=old.lovers + takes_lover,
        infected_lovers=old.infected_lovers + (takes_lover & (health.caught[HIV] < NEVER)),
        husband=husband,
        household=household,
    )


def _record(p: Params, health: Health, dice: Dice, dies: Array) -> Person:
    fields = health.caught, health.hiv_source, health.aids_onset
    return Person(*fields, jnp.minimum(dies, aids_death(p, health, dice)))


@partial(jax.jit, static_argnums=0)
def _simulate_block(names: tuple[str, ...], values: Array, key: Array, block: Array) -> Lives:
    p = dict(zip(names, jnp.unstack(values), strict=True))
    woman = _draw_woman(p, Dice.from_key(jax.random.fold_in(key, block), BLOCK))
    end = jnp.maximum(woman.wedding, 12 * p["follow_to"])
    wanted = block * BLOCK + jnp.arange(BLOCK) < p["couples"]
    never, count = jnp.full(BLOCK, NEVER, jnp.float32), jnp.zeros(BLOCK, jnp.int32)
    healthy = Health.untouched(BLOCK)
    first = _Progress(
        clock=jnp.where(wanted, jnp.zeros_like(end), end),
        single=wanted,
        spells=count,
        refused=count,
        grooms_refused=count,
        lovers=count,
        infected_lovers=count,
        husband=Partner(draw_man(p, woman.dice, jnp.zeros_like(end)), never, never),
        household=Household(healthy, healthy, healthy, Childbearing.childless(BLOCK), never),
    )
    last = lax.while_loop(
        lambda progress: jnp.any(progress.single | (progress.clock < end)),
        partial(_round, Biology.from_params(p), woman, end),
        first,
    )
    groom, household = last.husband, last.household
    return Lives(
        woman.wedding,
        end,
        groom.man.older,
        last.grooms_refused,
        last.lovers,
        last.infected_lovers,
        _record(p, household.wife, woman.dice, woman.dies),
        _record(p, household.husband, groom.man.dice, groom.dies),
        household.childbearing,
    )


def simulate_lives(inputs: Params, key: Array, couples: int, follow_to: int) -> Lives:
    """Simulate women to their weddings, and on to the age `follow_to` if that comes later.

    `inputs` holds the parameters, levers and readings. A larger sample starts with the smaller one.
    """
    named = {**inputs, "couples": couples, "follow_to": follow_to}
    names = tuple(sorted(named))
    values = np.array([named[name] for name in names], np.float32)
    blocks = [_simulate_block(names, values, key, block) for block in range(-(-couples // BLOCK))]
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :couples], *blocks)
