"""The appendix's model of reproduction, in steps of one month and one menstrual cycle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.blocks.life_tables import west_group_deaths
from structest.blocks.transmission import infection_probability
from structest.core.parameters import Params
from structest.models.papers.newlyweds.draws import beta_draw, weibull_draw, weibull_scale
from structest.models.papers.newlyweds.infections import NEVER
from structest.models.papers.newlyweds.lanes import computed_once
from structest.models.papers.newlyweds.men import ramp
from structest.runtime.random import Dice

FIRST_AGE, LAST_AGE = 10, 50
AGE_GROUPS = np.arange(FIRST_AGE, LAST_AGE, 5)
"""The first age of each five-year group in which births are counted."""

_GESTATION = 9
_LOSS_MONTHS = (2, 4)
_MONTH_DAYS = 365.25 / 12
_BOYS = 105 / 205
_CHILD_SURVIVAL = _BOYS * np.cumprod(1 - west_group_deaths("male")[:2]) + (1 - _BOYS) * np.cumprod(
    1 - west_group_deaths("female")[:2]
)
_HAZARD_TO_1, _HAZARD_TO_5 = (-np.log(_CHILD_SURVIVAL)).tolist()
_HIGHEST_SHARE = 0.95  # of the chance of conceiving with intercourse in the fertile days


class Fecundity(NamedTuple):
    """A woman's own levels: fecundability at its plateau, risk of foetal loss, and last month."""

    plateau: Array
    loss: Array
    sterile_from: Array


class Childbearing(NamedTuple):
    """The dates of the current pregnancy and the youngest child, and lifetime counts."""

    due: Array
    fecund_from: Array
    nursing_until: Array
    child_has_hiv: Array
    births: Array
    conceptions: Array
    losses: Array
    child_deaths: Array
    infected_at_birth: Array
    infected_by_milk: Array

    @classmethod
    def childless(cls, women: int) -> "Childbearing":
        zero, births = jnp.zeros(women, jnp.float32), jnp.zeros((len(AGE_GROUPS), women), "float32")
        return cls(zero + NEVER, zero, zero, zero > 0, births, zero, zero, zero, zero, zero)


def draw_fecundity(p: Params, dice: Dice) -> Fecundity:
    # The hazard of sterility grows exponentially with age.
    exposure = -jnp.log2(dice.uniform("sterility"))
    age = p["sterility_median"] + jnp.log(exposure) / p["sterility_growth"]
    # The last month of conception keeps every birth below LAST_AGE.
    last = jnp.minimum(12 * age, 12 * LAST_AGE - _GESTATION)
    return Fecundity(
        beta_draw(dice.of("fecundability"), p["fecundability"], p["fecundability_shape"]),
        beta_draw(dice.of("foetal loss"), p["foetal_loss"], p["foetal_loss_shape"]),
        jnp.where(dice.uniform("infecundity") < p["infecund_share"], 0.0, last),
    )


def marital_frequency(p: Params, fecundity: Fecundity, month: Array) -> Array:
    """The mean of Poisson acts a month that gives a woman her fecundability at this age."""
    age = (month + 0.5) / 12
    by_age = ramp(age, 12, 22, 0.0, 1.0) * ramp(age, 27, 45, 1.0, p["fecundability_at_45"])
    share = jnp.minimum(fecundity.plateau * by_age / p["conception_chance"], _HIGHEST_SHARE)
    return -jnp.log1p(-share) * _MONTH_DAYS / p["fertile_days"]


def _nursing(p: Params, dice: Dice, child_lives: Array) -> tuple[Array, Array]:
    """Months of breastfeeding, and months until the next conception is possible."""
    shape = p["amenorrhoea_shape"]
    scale = weibull_scale(p["amenorrhoea_months"], shape)
    menses = weibull_draw(dice.uniform("amenorrhoea"), scale, shape)
    planned = ramp(dice.uniform("weaning"), 0, 1, p["weaning_earliest"], p["weaning_latest"])
    nursing = jnp.where(dice.uniform("weaning rule") < p["weaning_at_menses"], menses, planned)
    nursing = jnp.minimum(nursing, child_lives)
    nursing = jnp.where(dice.uniform("breastfeeds") < p["breastfeeding"], nursing, 0.0)
    return nursing, jnp.maximum(jnp.minimum(menses, nursing + 1), p["postpartum_months"])


def reproduce(
    p: Params,
    state: Childbearing,
    fecundity: Fecundity,
    acts: Array,
    alive: Array,
    has_hiv: Array,
    dice: Dice,
    month: Array,
) -> Childbearing:
    """A month of conception, birth and breastfeeding, given her acts with all partners."""
    fecund = (month >= state.fecund_from) & (month < fecundity.sterile_from)
    well_timed = infection_probability(p["fertile_days"] / _MONTH_DAYS, acts)
    conceives = fecund & (dice.uniform("conception") < p["conception_chance"] * well_timed)
    lost = conceives & (dice.uniform("loss") < fecundity.loss)
    carried = conceives & ~lost
    first, last = _LOSS_MONTHS
    after_loss = month + jnp.floor(first + dice.uniform("gestation") * (last - first + 1)) + 1

    born = alive & (month == state.due)
    frailty = -jnp.log(dice.uniform("child survival"))
    child_lives = ramp(frailty, 0, _HAZARD_TO_1, 0.0, 12.0)
    child_lives += ramp(frailty, _HAZARD_TO_1, _HAZARD_TO_5, 0.0, 48.0)
    nursing, infecund = _nursing(p, dice, child_lives)
    passes = dice.uniform("transmission to child")
    at_birth = born & has_hiv & (passes < p["hiv_at_birth"])
    suckles = alive & ~born & (month <= state.nursing_until + 0.5)
    by_milk = suckles & has_hiv & ~state.child_has_hiv & (passes < p["hiv_by_milk"])
    in_group = jnp.floor(month / 60) == (AGE_GROUPS[:, None] // 5).astype(np.float32)

    born, carried, lost = computed_once((born, carried, lost), month)
    waiting = jnp.where(born, month + jnp.round(infecund), state.fecund_from)
    return Childbearing(
        due=jnp.where(carried, month + _GESTATION, jnp.where(born, NEVER, state.due)),
        fecund_from=jnp.where(carried, NEVER, jnp.where(lost, after_loss, waiting)),
        nursing_until=jnp.where(born, month + nursing, state.nursing_until),
        child_has_hiv=jnp.where(born, at_birth, state.child_has_hiv | by_milk),
        births=state.births + (born & in_group),
        conceptions=state.conceptions + conceives,
        losses=state.losses + lost,
        child_deaths=state.child_deaths + (born & (frailty < _HAZARD_TO_5)),
        infected_at_birth=state.infected_at_birth + at_birth,
        infected_by_milk=state.infected_by_milk + by_milk,
    )
