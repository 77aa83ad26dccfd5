"""Choices when she may have become sterile: a sum over the hidden age at which she did.

She does not foresee it, so her problem is solved as if she stayed fecund.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Float, Int

from structest.models.papers.fertility.declaration import PATTERNS, YOUNGEST
from structest.models.papers.fertility.panel.arrays import Spells
from structest.models.papers.fertility.settings import YOUNG_AGES

_NEVER = -1e30  # a log-probability of minus infinity would give NaN gradients


class Fecundity(NamedTuple):
    """What her rows show of her fecundity, as positions among the ages, with -1 for none.

    `proven` is the conception of the youngest child that she had at her `first` choice.
    `following` is the start of her next spell, or else the number of years of choice.
    """

    first: Int[Array, "women"]
    proven: Int[Array, "women"]
    last_pregnancy: Int[Array, "women"]
    following: Int[Array, "spells"]


def last_conception(year: Array, pattern: Array) -> Array:
    """The year in which her youngest child under 4 was conceived, or -1."""
    age = jnp.asarray(YOUNGEST)[pattern]
    return jnp.where(age < YOUNG_AGES, jnp.maximum(year - age - 1, -1), -1)


def known_fecundity(spells: Spells, women: int, most_spells: int) -> Fecundity:
    years = spells.states.shape[1]
    owner = jnp.where(spells.woman >= 0, spells.woman, women)  # the padding falls outside
    starts = jnp.full((women, most_spells + 1), years).at[owner, spells.tests].min(spells.start)
    starts = lax.cummin(starts, axis=1, reverse=True)
    pattern = spells.states[jnp.arange(len(owner)), spells.start] % PATTERNS
    proven = jnp.where(spells.start == starts[owner, 0], last_conception(spells.start, pattern), -1)
    pregnancies = jnp.where((spells.states >= 0) & (spells.pregnant == 1), np.arange(years), -1)
    none = jnp.full(women, -1)
    return Fecundity(
        starts[:, 0],
        none.at[owner].max(proven),
        none.at[owner].max(pregnancies.max(axis=1)),
        starts[owner, spells.tests + 1],
    )


def log_fecund_at(log_fecund: Float[Array, "years lanes"], year: Array) -> Array:
    """At `year` [..., lanes]. All are fecund at -1, and none after the last year of choice."""
    padded = jnp.pad(log_fecund, ((1, 1), (0, 0)), constant_values=(0.0, _NEVER))
    return padded[jnp.clip(year + 1, 0, len(padded) - 1), jnp.arange(padded.shape[1])]


def _log_onset(log_fecund: Array, after: Array, by: Array, possible: Array) -> Array:
    """Fecund at `after`, and sterile at `by`."""
    before, later = log_fecund_at(log_fecund, after), log_fecund_at(log_fecund, by)
    fall = jnp.where(possible, jnp.minimum(later - before, -1e-100), -1.0)
    return jnp.where(possible, before + jnp.log(-jnp.expm1(fall)), _NEVER)


def log_last_fecund_within(
    log_chosen: Float[Array, "span lanes"],
    log_fecund: Float[Array, "years lanes"],
    years: Int[Array, "span lanes"],
    scored: Array,
    last_pregnancy: Array,
    following: Array,
) -> Float[Array, "lanes"]:
    """The log-probability of a spell's choices, and that her last fecund choice is among them."""
    end = jnp.where(scored, years, -1).max(axis=0)
    start = jnp.where(scored, years, len(log_fecund)).min(axis=0)
    possible = (years >= jnp.maximum(last_pregnancy, start)) & (years <= end)
    onset = _log_onset(log_fecund, years, jnp.where(years == end, following, years + 1), possible)
    return logsumexp(jnp.tensordot(np.tri(len(years)), log_chosen, 1) + onset, axis=0)


def log_history(
    whole: Float[Array, "spells types"],
    within: Float[Array, "spells types"],
    log_fecund: Float[Array, "years women"],
    spells: Spells,
    known: Fecundity,
    most_spells: int,
) -> Float[Array, "women types"]:
    """Her choices, from each spell's log-probability if she is fecund for the `whole` of it."""
    women, types = len(known.first), within.shape[1]
    place = jnp.where(spells.woman >= 0, spells.woman, women), spells.tests
    wholes = jnp.zeros((women, most_spells, types)).at[place].add(whole)
    ends = jnp.where(jnp.zeros(wholes.shape, bool).at[place].set(True), 0.0, _NEVER)
    ends = ends.at[place].add(within) + wholes.cumsum(axis=1) - wholes
    never = _log_onset(log_fecund, known.proven, known.first, known.last_pregnancy < 0)
    total = jnp.logaddexp(logsumexp(ends, axis=1), never[:, None])
    return total - log_fecund_at(log_fecund, known.proven)[:, None]


def filter_fecundity(
    log_chosen: Float[Array, "years women types"],
    pregnant: Int[Array, "years women"],
    log_fecund: Float[Array, "years women"],
    proven: Int[Array, "women"],
) -> tuple[Array, Array]:
    """For each year, the log-probability of her earlier choices and being fecund, or sterile."""
    exposed = np.arange(len(log_fecund))[:, None] > proven
    stays = jnp.minimum(jnp.diff(log_fecund, axis=0, prepend=0.0), -1e-100)
    steps = jnp.where(exposed, stays, 0.0), jnp.where(exposed, jnp.log(-jnp.expm1(stays)), _NEVER)

    def one_year(before: tuple[Array, Array], year: tuple[Array, ...]) -> tuple[tuple, tuple]:
        chosen, conceives, stays, leaves = year
        fecund = before[0] + stays[:, None]
        sterile = jnp.logaddexp(before[1], before[0] + leaves[:, None])
        return (fecund + chosen, jnp.where(conceives[:, None], _NEVER, sterile)), (fecund, sterile)

    start = jnp.zeros_like(log_chosen[0]), jnp.full_like(log_chosen[0], _NEVER)
    return lax.scan(one_year, start, (log_chosen, pregnant, *steps))[1]
