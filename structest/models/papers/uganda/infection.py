"""Each person's chance of infection and of pregnancy: equations 1 to 6, and the four causes.

`causes` holds a 1 for each of abstinence, faithfulness, condoms and deaths that is in force.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from structest.blocks.mixing import Mixing, balanced_mixing, sti_mixing
from structest.blocks.transmission import act_risk, log_escape
from structest.core.parameters import Params
from structest.models.papers.uganda.histories import EXTRAMARITAL_PARTNERS, Histories
from structest.models.papers.uganda.settings import (
    ALPHA,
    BETA,
    CAUSES,
    DELTA,
    GROUPS,
    LAMBDA,
    MARRIED,
    OMEGA,
    SEX_WORKERS,
    SINGLE,
    VIRGINS_1988,
    VIRGINS_1995,
    UgandaSettings,
)

Switches = Float[ArrayLike, "causes"]
NO_CAUSES = np.zeros(len(CAUSES))

_OBSERVED_RISE = np.subtract(VIRGINS_1995, VIRGINS_1988)
_LAMBDA_ACTS_LOST = 0.23  # at the observed rise in virginity; calibrated to Table B1
_CONDOM_YEARS = 4  # from no use in 1991 to the level of 1995
_ABSTINENCE_YEARS = 7  # between Table 6's surveys of 1988 and 1995
_WAR_FACTOR = 2.0
# Of the other sex's three groups, the one that holds a spouse: λ marry β, and ω marry δ. The
# married are never α men or sex workers, so those two rows are not used.
_SPOUSES = np.eye(3)[np.array([BETA, BETA, DELTA, LAMBDA, LAMBDA, OMEGA]) % 3]


class Chances(NamedTuple):
    """For each person. `alive` is below 1 only where deaths remove the infected."""

    alive: Float[Array, "people"]
    infected: Float[Array, "people"]
    pregnant: Float[Array, "people"]
    pregnant_and_infected: Float[Array, "people"]


def solve_mixing(settings: UgandaSettings, params: Params, causes: Switches | None) -> Mixing:
    """The mixing that the act totals imply, once the causes, if any, have changed them."""
    women, men = _act_totals(params)
    mixing = _mix(settings, params, women, men)
    if causes is None:
        return mixing
    return _mix(settings, params, *_changed_totals(params, causes, women, men, mixing))


def _mix(settings: UgandaSettings, params: Params, women: Array, men: Array) -> Mixing:
    if settings.mixing_system == "balanced":
        return balanced_mixing(women, men, params["assortativity"])
    return sti_mixing(women[1:], men, _by_group(params, "sti", GROUPS[ALPHA:]))


def _by_group(params: Params, prefix: str, groups: tuple[str, ...]) -> Array:
    return jnp.array([params[f"{prefix}_{group}"] for group in groups], float)


def _with_sex_workers(women: Array, men: Array) -> tuple[Array, Array]:
    return jnp.append(men.sum() - women.sum(), women), men


@jax.jit
def _act_totals(params: Params) -> tuple[Array, Array]:
    women, men = GROUPS[1:ALPHA], GROUPS[ALPHA:]
    return _with_sex_workers(_by_group(params, "acts", women), _by_group(params, "acts", men))


@jax.jit
def _changed_totals(
    params: Params, causes: Switches, women: Array, men: Array, before: Mixing
) -> tuple[Array, Array]:
    abstinence, faithfulness, _, deaths = jnp.asarray(causes)
    lost = abstinence * _LAMBDA_ACTS_LOST * params["virginity_rise"] / _OBSERVED_RISE[0]
    women = women[1:].at[0].multiply(1 - lost)
    outside_marriage = 1 - before.men[-1, OMEGA]
    men = men.at[-1].multiply(1 - faithfulness * params["faithful_share"] * outside_marriage)
    men = men.at[0].multiply(1 - deaths * params["alpha_deaths"])
    # Sex workers take up any change until they have no acts left; then other women's acts fall.
    room = men.sum() / women.sum()
    return _with_sex_workers(women * jnp.where(room < 1, room, 1.0), men)


def _hazard_per_act(
    settings: UgandaSettings,
    params: Params,
    mixing: Mixing,
    prevalence: Float[Array, "groups"],
    condom_use: ArrayLike,
) -> Float[Array, "groups risk_rows 2"]:
    """Equation 1, averaged over partners as in 5 and 6, for an act outside and within marriage."""
    table = np.repeat([settings.women_risks, settings.men_risks], 3, axis=0)
    per_act = np.stack([table[..., 1:], np.repeat(table[..., :1], 3, axis=-1)], axis=2)
    to_sex = jnp.repeat(jnp.array([params["risk_to_women"], params["risk_to_men"]]), 3)
    cofactor = jnp.outer(to_sex, jnp.array([1.0, params["risk_in_marriage"]]))
    partners = jnp.repeat(prevalence.reshape(2, 3)[::-1], 3, axis=0)
    risk = act_risk(
        per_act,
        prevalence=partners[:, None, None],
        cofactor=cofactor[:, None, :, None],
        condom_use=jnp.array([condom_use, 0.0])[:, None],
        condom_efficacy=params["condom_efficacy"],
    )
    shares = jnp.stack([jnp.concatenate(mixing), _SPOUSES], axis=1)
    return -log_escape(risk, shares[:, None]).sum(axis=-1)


def _rescale_sex_workers(men: Array, factor: ArrayLike) -> Array:
    """Multiply men's shares with sex workers, up to 1, and scale the others to fill the rest."""
    old = men[:, :1]
    new = jnp.minimum(factor * old, 1.0)
    return jnp.concatenate([new, men[:, 1:] * (1 - new) / (1 - old)], axis=1)


def sex_acts(
    params: Params, people: Histories, faithful: ArrayLike
) -> Float[Array, "people years states 2"]:
    """Acts outside and within marriage. Faithful men turn extramarital acts to their wives."""
    rate, male = params["extramarital_rate"], ~people.female[:, None]
    married = np.arange(3) == MARRIED
    extra = rate * people.partners
    husbands = jnp.where(people.group[..., MARRIED] == OMEGA, *EXTRAMARITAL_PARTNERS[[DELTA, BETA]])
    moved = faithful * jnp.where(male, extra, rate * husbands)
    outside = jnp.where(married, (extra - male * moved)[..., None], 1.0)
    within = married * (1 + moved)[..., None]
    return people.acts[..., None] * jnp.stack([outside, within], axis=-1)


def _log_laplace(params: Params, people: Histories, hazard: Array) -> Float[Array, "people states"]:
    """log E exp(-z · hazard), where a person's frequency is z times the mean, and z is gamma."""
    x = params["persistence"] * people.dispersion * hazard
    small = x < 1e-4
    safe = jnp.where(small, 1.0, x)
    return -hazard * jnp.where(small, 1 - x / 2 + x**2 / 3 - x**3 / 4, jnp.log1p(safe) / safe)


def _still_active(
    settings: UgandaSettings, params: Params, people: Histories, abstinence: Array
) -> Float[Array, "people years states"]:
    """What the rise in virginity leaves of single women's activity, by their age in each year."""
    rise = abstinence * params["virginity_rise"] * _OBSERVED_RISE / _OBSERVED_RISE[0]
    teens, older = rise / (1 - np.array(VIRGINS_1988))
    back = np.arange(settings.years)[::-1]
    age = people.age[:, None] - back
    # A virgin had no sex in the year before, so each year has the share with which it ended.
    lost = jnp.where(age < 20, teens, older * (age < 25)) * (1 - back / _ABSTINENCE_YEARS).clip(0)
    return 1 - (people.female[:, None] * lost)[..., None] * (np.arange(3) == SINGLE)


def _hazards(
    settings: UgandaSettings, params: Params, people: Histories, mixing: Mixing, causes: Switches
) -> tuple[Float[Array, "people states"], Float[Array, "people states"]]:
    """Cumulative hazards at mean frequency: of infection ever, and of conception last year."""
    abstinence, faithfulness, condoms, deaths = jnp.asarray(causes)
    prevalence = _by_group(params, "prevalence", GROUPS)
    dead = deaths * params["alpha_deaths"]
    prevalence = prevalence.at[ALPHA].multiply((1 - dead) / (1 - dead * prevalence[ALPHA]))
    years = np.arange(settings.years)
    # Each year has the use with which it began, so that 1991 has none.
    use = condoms * params["condom_use"] * np.maximum(1 - (years[::-1] + 1) / _CONDOM_YEARS, 0)
    per_act = jax.vmap(partial(_hazard_per_act, settings, params, mixing, prevalence))(use)
    acts = sex_acts(params, people, faithfulness * params["faithful_share"])
    if settings.abstinence_cuts == "acts":
        acts *= _still_active(settings, params, people, abstinence)[..., None]
    infection = acts * per_act[years[:, None], people.group, people.risk_row[..., None]]
    conception = act_risk(
        params["conception"],
        condom_use=jnp.array([use[-1], 0.0]),
        condom_efficacy=params["condom_efficacy"],
    )
    return infection.sum(axis=(1, 3)), -log_escape(conception, acts[:, -1]).sum(axis=-1)


@partial(jax.jit, static_argnums=0)
def log_negative_test(
    settings: UgandaSettings, params: Params, people: Histories, mixing: Mixing
) -> Float[Array, "people"]:
    """Log-probability of escaping infection, and a false positive too."""
    infection, _ = _hazards(settings, params, people, mixing, NO_CAUSES)
    return _log_laplace(params, people, infection).sum(axis=1) + jnp.log1p(
        -params["false_positive"]
    )


@partial(jax.jit, static_argnums=0)
def chances(
    settings: UgandaSettings, params: Params, people: Histories, mixing: Mixing, causes: Switches
) -> Chances:
    """Infection and pregnancy rise with the same frequency, so they are integrated together."""
    abstinence, _, _, deaths = jnp.asarray(causes)
    infection, conception = _hazards(settings, params, people, mixing, causes)
    active = jnp.ones_like(infection)
    if settings.abstinence_cuts == "women":  # those who abstain to the end of their single life
        last = -1 - jnp.argmax(people.time[:, ::-1, SINGLE] > 0, axis=1)
        active = _still_active(settings, params, people, abstinence)[jnp.arange(len(last)), last]

    def happens(hazard: Array) -> Array:
        within_state = -active * jnp.expm1(_log_laplace(params, people, hazard))
        return 1 - (1 - within_state).prod(axis=1)

    infected, pregnant, either = jax.vmap(happens)(
        jnp.stack([infection, conception, infection + conception])
    )
    dead = deaths * params["alpha_deaths"] * (people.group_now == ALPHA) * infected
    return Chances(1 - dead, infected - dead, pregnant, infected + pregnant - either)


@partial(jax.jit, static_argnums=0)
def run_years(
    settings: UgandaSettings, params: Params, people: Histories, mixing: Mixing, weights: Array
) -> tuple[Float[Array, "years+1 groups"], Float[Array, "people"]]:
    """Each group's prevalence as each year starts and the last ends, and who is then infected.

    Only sex workers are infected at first. They are not in the survey, so their prevalence follows
    a logistic curve from its seed to its surveyed level. With `yearly_exposure="history"`, each
    step exposes all of a person's acts to that step's prevalence, and groups are the survey's.
    """
    progress = np.linspace(0, 1, settings.years + 1)
    first, last = params["seed_prevalence"], params["prevalence_sex_workers"]
    ends = jax.scipy.special.logit(jnp.clip(jnp.array([first, last]), 1e-300, 1 - 1e-16))
    sex_workers = jax.nn.sigmoid(ends[0] * (1 - progress) + ends[1] * progress)
    at_war = np.isin(settings.survey_year + np.arange(-settings.years, 0), settings.war_years)
    acts = sex_acts(params, people, 0.0)
    whole_history = settings.yearly_exposure == "history"

    def infected(hazard: Array) -> Array:
        return -jnp.expm1(_log_laplace(params, people, hazard).sum(axis=1))

    def prevalence(hazard: Array, year: Any, among_sex_workers: Array) -> Array:
        if whole_history:
            presence = weights * jax.nn.one_hot(people.group_now, len(GROUPS)).T
        else:
            member = jax.nn.one_hot(people.group[:, year], len(GROUPS))
            presence = jnp.einsum("p,ps,psg->gp", weights, people.time[:, year], member)
        size = presence.sum(axis=1)
        shares = presence @ infected(hazard) / jnp.where(size > 0, size, 1.0)
        return shares.at[SEX_WORKERS].set(among_sex_workers)

    def advance(hazard: Array, inputs: tuple[Any, Any]) -> tuple[Array, Array]:
        year, war = inputs
        now = prevalence(hazard, year, sex_workers[year])
        men = _rescale_sex_workers(mixing.men, jnp.where(war, _WAR_FACTOR, 1.0))
        per_act = _hazard_per_act(settings, params, Mixing(mixing.women, men), now, 0.0)
        if whole_history:
            return (acts * per_act[people.group, people.risk_row[..., None]]).sum(axis=(1, 3)), now
        rates = per_act[people.group[:, year], people.risk_row[:, year, None]]
        return hazard + (acts[:, year] * rates).sum(axis=-1), now

    start = jnp.zeros_like(people.dispersion)
    hazard, path = lax.scan(advance, start, (np.arange(settings.years), at_war))
    return jnp.vstack([path, prevalence(hazard, -1, sex_workers[-1])]), infected(hazard)
