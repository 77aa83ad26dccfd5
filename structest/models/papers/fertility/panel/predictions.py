"""What the model expects of each observation in a panel, for moments and for tables of fit.

Types are weighed by what comes earlier in the order tests, bean reports, choices by age. So
observed less predicted has mean zero given all that, the observed state included.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from structest.blocks.beans import BEAN_CATEGORY, log_bean_probability
from structest.blocks.beliefs import log_history_probability
from structest.blocks.mixtures import type_posterior
from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.models.papers.fertility.declaration import HAS_CHILD, PATTERNS
from structest.models.papers.fertility.equations import by_type
from structest.models.papers.fertility.panel.arrays import Panel, Women, single_choices
from structest.models.papers.fertility.panel.likelihood import (
    History,
    Pregnancies,
    in_lanes,
    in_lanes_of_women,
    local_parameters,
    log_type_shares,
    reported_beliefs,
    shared_log_choices,
)
from structest.models.papers.fertility.panel.sterility import filter_fecundity, known_fecundity
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import FertilitySettings
from structest.runtime.lanes import Kernel, Local, over_lanes

BEAN_ANSWERS = np.unique(BEAN_CATEGORY, return_index=True)[1]
"""The fewest beans in each category."""


class Choices(NamedTuple):
    """Each scored choice, by age. `woman` is -1 in the padding."""

    woman: Int[Array, "choices"]
    tests: Int[Array, "choices"]
    year: Int[Array, "choices"]
    older: Int[Array, "choices"]
    pattern: Int[Array, "choices"]
    pregnant: Int[Array, "choices"]
    extra: Int[Array, "choices"]

    @property
    def children(self) -> Array:
        return self.older + jnp.asarray(HAS_CHILD.sum(axis=1))[self.pattern]


class Answers(NamedTuple):
    """Observations as zeros and ones, or their probabilities."""

    pregnant: Float[Array, "choices"]
    beans: Float[Array, "women reports categories"]
    positive: Float[Array, "women"]


def list_choices(data: Dataset) -> Choices:
    spells, count = data.arrays.spells, data.labels["choices"]
    scored = ((spells.states >= 0) & (spells.pregnant >= 0)).T
    year, spell = jnp.nonzero(scored, size=count, fill_value=0)
    slot, pattern = jnp.divmod(spells.states[spell, year], PATTERNS)
    woman = jnp.where(jnp.arange(len(year)) < scored.sum(), spells.woman[spell], -1)
    return Choices(
        woman,
        spells.tests[spell],
        year,
        spells.older[spell] + slot,
        pattern,
        spells.pregnant[spell, year],
        spells.extra[spell, year],
    )


def observed_answers(data: Dataset) -> Answers:
    women = data.arrays.women
    beans = jax.nn.one_hot(jnp.asarray(BEAN_CATEGORY)[women.beans], len(BEAN_ANSWERS))
    return Answers(1.0 * list_choices(data).pregnant, beans, 1.0 * (women.first_positive >= 0))


@dataclass(frozen=True)
class HeldBeliefs(Kernel):
    """Her belief at each of her reports."""

    lives: Lives

    def value(self, local: Local, rows: Array, tables: Women) -> Array:
        return reported_beliefs(self.lives, local, tables, rows, tables.report_ages[rows].T)


@dataclass(frozen=True)
class EverPositive(Kernel):
    """The probability that her last test is positive, given that she lives to her last row."""

    lives: Lives

    def value(self, local: Local, rows: Array, tables: Women) -> Array:
        hazard, tested = self.lives.hazard("actual", local, tables, rows), tables.last_test[rows]
        log_probability = log_history_probability(
            hazard, self.lives.survival(), -1, tested, tables.last_row[rows]
        )
        return jnp.where(tested >= 0, jnp.exp(log_probability), 0.0)


@partial(jax.jit, static_argnums=0)
def predicted_answers(model: FertilitySettings, params: Params, data: Dataset) -> Answers:
    groups, types = local_parameters(model, params, data), model.types
    equations = data.labels["equations"]
    lives, women, choices = Lives(model, equations), data.arrays.women, list_choices(data)
    count = len(women.last_row)

    def for_women(kernel: Kernel, local: Local) -> Array:
        rows = jnp.repeat(jnp.where(women.last_row >= 0, jnp.arange(count), -1), types)
        result = over_lanes(kernel, in_lanes(local, count, types), rows, women)
        return result.reshape(*result.shape[:-1], count, types)

    known = log_type_shares(model, params, data)
    positive, beans = jnp.zeros(count), jnp.zeros((*women.beans.shape, len(BEAN_ANSWERS)))
    if model.hiv:
        positive = (jnp.exp(known) * for_women(EverPositive(lives), groups["actual"])).sum(axis=1)
        known += for_women(History(lives), groups["actual"]) if types > 1 else 0.0
    if model.has_beliefs:
        held, noise = (
            for_women(HeldBeliefs(lives), groups["perceived"]),
            by_type(params, ["sigma_b"]),
        )
        log_chances = log_bean_probability(BEAN_ANSWERS[:, None, None, None], held, noise)
        beans = jnp.einsum("crwk,wk->wrc", jnp.exp(log_chances), type_posterior(known))
        given = observed_answers(data).beans * (women.beans >= 0)[..., None]
        known += jnp.einsum("crwk,wrc->wk", log_chances, given)

    owner, scored = jnp.maximum(choices.woman, 0), choices.woman >= 0
    place, conceived = (choices.year, owner), scored & (choices.pregnant == 1)
    local = groups["utility"] | groups["perceived"]
    by_year = jnp.zeros((model.choice_years, count, types))
    if data.arrays.sharing is None:
        log_chosen = over_lanes(
            Pregnancies(lives, data.labels["spread"]),
            in_lanes(local, count, types, owner),
            jnp.repeat(jnp.where(scored, jnp.arange(len(owner)), -1), types),
            Panel(women, single_choices(model, owner, *choices[1:])),
        ).reshape(-1, types)
        by_year = by_year.at[place].add(log_chosen)
    else:
        by_spell = shared_log_choices(lives, local, data).reshape(len(by_year), -1, types)
        by_year = by_year.at[:, data.arrays.spells.woman].add(by_spell)
        log_chosen = by_year[place]
    earlier: tuple[Array, ...] = (by_year.cumsum(axis=0) - by_year,)
    if model.sterility:
        earlier = filter_fecundity(
            by_year,
            jnp.zeros(by_year.shape[:2], bool).at[place].max(conceived),
            lives.log_fecund(in_lanes_of_women(groups["utility"], count)),
            known_fecundity(data.arrays.spells, count, women.seen_ages.shape[1] + 1).proven,
        )
    # The sterile count as further types, who never conceive.
    weights = type_posterior(jnp.hstack([known[owner] + each[place] for each in earlier]))
    chances = jnp.where(conceived[:, None], jnp.exp(log_chosen), -jnp.expm1(log_chosen))
    return Answers((weights[:, :types] * chances).sum(axis=1), beans, positive)


def draw_answers(expected: Answers, key: Array) -> Answers:
    """Simulated answers with these probabilities."""
    keys = jax.random.split(key, 3)
    category = jax.random.categorical(keys[1], jnp.log(expected.beans))
    return Answers(
        1.0 * jax.random.bernoulli(keys[0], expected.pregnant),
        jax.nn.one_hot(category, len(BEAN_ANSWERS)),
        1.0 * jax.random.bernoulli(keys[2], expected.positive),
    )
