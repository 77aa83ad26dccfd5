"""Simulated survey panels, drawn so that the model's likelihood is exactly right for them.

A woman's first state comes first, from a process that knows no types; then her type, from the
prior given that state; then her infection, given that she lives to her last row.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from structest.blocks.beans import report_beans
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.parameters import Params, as_arrays
from structest.data.births.panel import IN_UNION, SINGLE, TEST_RESULTS, YOUNG_COLUMNS
from structest.models.papers.fertility.declaration import HAS_CHILD, over_lanes_of
from structest.models.papers.fertility.lives.histories import advance, draw_choice, extension_draws
from structest.models.papers.fertility.lives.lifecycle import Cohort, LifeCycle, mother_alive
from structest.models.papers.fertility.lives.population import life_parameters, type_prior
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy, Levers
from structest.models.papers.fertility.panel.arrays import (
    Panel,
    entry_ages,
    single_choices,
    young_pattern,
)
from structest.models.papers.fertility.panel.events import older_children
from structest.models.papers.fertility.panel.likelihood import Pregnancies, reported_beliefs
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings
from structest.runtime.lanes import over_lanes
from structest.runtime.random import draw_index

# Table 1 of Shapira (2013): share; schooling; large plot; polygamy; marriage age, age (mean, sd).
_REGIONS: dict[str, Any] = {
    "Balaka": (0.29, (0.31, 0.66, 0.03), 0.19, 0.20, (17.02, 2.28), (25.99, 8.44)),
    "Mchinji": (0.35, (0.15, 0.80, 0.05), 0.53, 0.27, (17.56, 2.03), (25.75, 7.21)),
    "Rumphi": (0.36, (0.01, 0.73, 0.26), 0.55, 0.33, (17.93, 2.35), (28.01, 8.45)),
}
_FIRST_YEAR = 2004
# Table 4: the yearly probability of a pregnancy by age, which makes the first states.
_PREGNANCY_RATE = ((18, 23, 28, 33, 38, 43), (0.405, 0.377, 0.307, 0.273, 0.211, 0.06))
_TAKE_UP = 0.92  # about the mean of Table 2
_FIRST_RESULT_SEEN = 0.7  # results of the first round had to be collected weeks later
_ANSWERS = ("pregnant", "beans", "hiv_test", "test_seen")
_MOST_WOMEN = 2_000_000


class Rows(NamedTuple):
    """[years, women]"""

    older: Any
    pattern: Any
    pregnant: Any
    beans: Any
    result: Any
    seen: Any
    extra: Any
    choice: Any


def malawi_women(model: FertilitySettings, size: int, random: np.random.Generator) -> pd.DataFrame:
    """Covariates and first ages like those of the paper's sample, independent within a region."""
    region = random.choice(len(_REGIONS), size, p=[row[0] for row in _REGIONS.values()])
    _, schooling, land, polygamy, marriage, age = (
        np.array(c)[region] for c in zip(*_REGIONS.values(), strict=True)
    )

    def whole_normal(moments: np.ndarray, low: Any, high: int) -> np.ndarray:
        from scipy.stats import truncnorm  # which takes half a second to import

        mean, sd = moments.T
        limits = (low - 0.5 - mean) / sd, (high + 0.5 - mean) / sd
        return np.clip(
            np.rint(truncnorm.ppf(random.random(size), *limits, mean, sd)), low, high
        ).astype(int)

    married = whole_normal(marriage, model.first_age, model.last_choice_age)
    first_age = whole_normal(age, married, model.last_choice_age)
    return pd.DataFrame(
        {
            "age": first_age,
            "region": np.array(list(_REGIONS))[region],
            "schooling": np.array(["none", "primary", "secondary"])[
                draw_index(schooling, random.random(size))
            ],
            "polygamous": (random.random(size) < polygamy).astype(int),
            "land_high": (random.random(size) < land).astype(int),
            "marriage_age": married,
            "birth_year": _FIRST_YEAR - first_age,
        }
    )


def first_states(
    model: FertilitySettings, women: pd.DataFrame, random: np.random.Generator
) -> pd.DataFrame:
    """The women as first rows of a panel, with children drawn at the paper's average rates."""
    young, older = np.zeros((len(women), YOUNG_AGES), int), np.zeros(len(women), int)
    risk = np.array(model.child_mortality) / 1000 * model.child_deaths
    for age in range(model.first_age, model.last_age):
        alive = young * (random.random(young.shape) >= risk)
        exposed = (age >= women["marriage_age"].to_numpy()) & (age <= model.last_choice_age)
        newborn = exposed & (random.random(len(women)) < np.interp(age, *_PREGNANCY_RATE))
        moving = age < women["age"].to_numpy()
        young = np.where(moving[:, None], np.column_stack([newborn, alive[:, :-1]]), young)
        older += moving * alive[:, -1]
    return women.assign(
        woman=np.arange(len(women)),
        **dict.fromkeys(_ANSWERS, np.nan),
        children=older + young.sum(axis=1),
        **dict(zip(YOUNG_COLUMNS, young.T, strict=True)),
    )


def draw_women(
    model: FertilitySettings, size: int, random: np.random.Generator, women: pd.DataFrame | None
) -> pd.DataFrame:
    """The given women, resampled to `size` if need be, or else women like the paper's."""
    if not 0 < size <= _MOST_WOMEN:
        raise SpecificationError(f"The size is {size}; simulate 1 to {_MOST_WOMEN:,} women.")
    if women is None:
        women = malawi_women(model, size, random)
    elif len(women) != size:
        women = women.iloc[random.integers(len(women), size=size)]
    for name in {"age", "marriage_age", *model.covariates} - set(women.columns):
        raise SpecificationError(f'The simulated women have no "{name}". Pass women= with it.')
    return women.reset_index(drop=True)


def simulate_survey(
    model: FertilitySettings,
    params: Params,
    size: int,
    seed: int,
    years: int,
    women: pd.DataFrame | None,
) -> pd.DataFrame:
    if not 1 < years <= len(model.ages):
        raise SpecificationError(f"years is {years}; a panel has 2 to {len(model.ages)}.")
    random = np.random.default_rng(seed)
    women = draw_women(model, size, random, women)
    covariates = women.drop(
        columns=["woman", "children", *YOUNG_COLUMNS, *_ANSWERS], errors="ignore"
    )
    extension = model.extended
    if model.has_unions and "union" not in women:
        if not model.premarital and (women["age"] < women["marriage_age"]).any():
            raise SpecificationError("Without premarital, the women must be married at `age`.")
        covariates["union"] = np.where(women["age"] >= women["marriage_age"], IN_UNION, SINGLE)
    unset = {name: values[0] for name, values in extension.states.items() if name not in covariates}
    blank = {extension.choice: np.nan} if extension.choices else {}
    data = model.read(first_states(model, covariates, random).assign(**unset, **blank))
    first = data.frame
    married = entry_ages(model, first) - model.first_age
    rows = _survey(
        model,
        years,
        as_arrays(params),
        data.bare(),
        older_children(first),
        young_pattern(first),
        extension._codes(first),
        married,
        seed,
    )
    return _as_frame(
        model,
        covariates.drop(columns=[*extension.states, *blank], errors="ignore"),
        Rows(*map(np.asarray, rows)),
    )


@partial(jax.jit, static_argnums=(0, 1))
def _survey(
    model: FertilitySettings,
    years: int,
    params: Params,
    data: Dataset,
    older: Array,
    pattern: Array,
    extra: Array,
    married: Array,
    seed: int,
) -> Rows:
    equations = data.labels["equations"]
    lives, women, who = Lives(model, equations), data.arrays.women, jnp.arange(len(older))
    uniform = jax.random.uniform(jax.random.key(seed), (YOUNG_AGES + 5, years, len(who)))
    fate, taken, collected, noise, taste, frailty = *uniform[:5], uniform[5:]
    kind = draw_index(type_prior(model, params, data), fate[0])
    local = {
        n: v[who * model.types + kind] for n, v in life_parameters(model, params, data, who).items()
    }
    position = women.last_row + jnp.arange(years)[:, None]
    within = position < len(model.ages)
    position = jnp.minimum(position, len(model.ages) - 1)

    life = LifeCycle(
        lives,
        local,
        Cohort(women, married, pattern, who[:, None], Levers.of(FertilityPolicy())),
        who,
    )
    infected_at = draw_index(
        (life.infection() * mother_alive(life.survival)[:, position[-1]]).T, fate[1]
    )
    step = np.arange(years)[:, None]
    tested = within & (step % 2 == 0) & (taken < _TAKE_UP) & model.hiv
    result = jnp.where(tested, infected_at <= position, -1)
    seen = tested & ((step > 0) | (collected < _FIRST_RESULT_SEEN))
    women = women._replace(
        seen_ages=jnp.where(seen, position, -1)[::2].T, seen_results=result[::2].T
    )
    beans = jnp.full_like(position, -1)
    if model.has_beliefs:
        noisy = reported_beliefs(lives, local, women, who, position) + params[
            "sigma_b"
        ] * jax.scipy.special.ndtri(noise)
        beans = jnp.where((step % 2 == 0) & (step > 0), report_beans(noisy), -1)
    # The likelihood leaves child deaths out, so they depend on what is observed, not on type.
    known_positive = jnp.where(result == 1, position, len(model.ages)).min(axis=0)
    rate, excess = (rates.T for rates in life.death_rates)
    fecund = jnp.ones(position.shape, bool)
    if model.sterility:
        luck = jax.random.uniform(jax.random.fold_in(jax.random.key(seed), 2), who.shape)
        first = life.cohort._replace(entry=position[0])
        fecund = luck < replace(life, cohort=first).fecund()[position, who]
    by_age = jnp.argsort(position[0])

    declaration, inputs = lives.declaration, life.inputs()
    kernel = Pregnancies(lives, data.labels["spread"])
    sorted_local = {name: values[by_age] for name, values in local.items()}

    def one_year(state: tuple[Array, Array, Array], year: Any) -> tuple[Any, Any]:
        (older, pattern, extra), (rounds, now, taste, frailty, others, fecund) = state, year
        chooses = (now < model.choice_years) & (now >= married)

        def share_of(choice: Array) -> Array:
            observed = (-1, extra, choice) if model.extended.choices else (1, extra, -1)
            spells = single_choices(
                model, who, jnp.full_like(who, rounds), now, older, pattern, *observed
            )
            rows = jnp.where(chooses[by_age], by_age, -1)
            logs = over_lanes(kernel, sorted_local, rows, Panel(women, spells))
            return jnp.zeros(len(who)).at[by_age].set(jnp.exp(logs))

        shares = lax.map(share_of, jnp.arange(1, len(declaration.choices)))
        key = declaration.key(now, older, pattern, extra)
        choice, conceives = draw_choice(declaration, inputs, key, shares, taste, others[0])
        choice, pregnant = chooses * choice, chooses & conceives & fecund
        risk = rate + excess * (known_positive[:, None] <= now[:, None] - np.arange(YOUNG_AGES))
        children = advance(older, pattern, risk <= frailty.T, pregnant)
        key = declaration.key(now, *children, extra)
        moved = over_lanes_of(declaration.extra_move, inputs, key, choice, others[1:])
        return (*children, moved), (*state, *jnp.where(chooses, jnp.stack([pregnant, choice]), -1))

    others = extension_draws(declaration, position.shape, jax.random.key(seed)).swapaxes(0, 1)
    each_year = jnp.arange(years) // 2 + 1, position, taste, frailty.swapaxes(0, 1), others, fecund
    older, pattern, extra, *chosen = lax.scan(one_year, (older, pattern, extra), each_year)[1]
    pregnant, choice = (values.at[-1].set(-1) for values in chosen)
    return Rows(older, pattern, pregnant, beans, result, jnp.where(tested, seen, -1), extra, choice)


def _as_frame(model: FertilitySettings, women: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    years = len(rows.older)
    long = Rows(*(values.T.ravel() for values in rows))
    woman, young = np.repeat(np.arange(len(women)), years), HAS_CHILD[long.pattern]

    def or_empty(values: np.ndarray) -> pd.Series:
        return pd.Series(values, dtype="Int64").mask(values < 0)

    frame = pd.DataFrame(
        {
            "woman": woman + 1,
            "age": women["age"].to_numpy(int)[woman] + np.arange(len(woman)) % years,
        }
    )
    frame["pregnant"], frame["children"] = or_empty(long.pregnant), long.older + young.sum(axis=1)
    frame[list(YOUNG_COLUMNS)] = young
    frame = frame.assign(**model.extended.grid.state(long.extra))
    if choices := model.extended.choices:
        frame[model.extended.choice] = pd.Series(np.array(choices)[long.choice]).mask(
            long.choice < 0
        )
    if model.has_beliefs:
        frame["beans"] = or_empty(long.beans)
    if model.hiv:
        frame["hiv_test"] = pd.Categorical.from_codes(long.result, TEST_RESULTS)
        frame["test_seen"] = or_empty(long.seen)
    frame = frame.join(women.drop(columns="age").iloc[woman].reset_index(drop=True))
    if model.premarital:
        single = frame["union"] == SINGLE
        married = frame["age"].mask(single).groupby(woman).transform("min")
        frame["marriage_age"] = frame["marriage_age"].mask(
            single.groupby(woman).transform("any"), married
        )
    return frame[frame["age"] <= model.last_age].reset_index(drop=True)
