"""Life histories by microsimulation, with the same random numbers in every scenario."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.models.common.states import as_steps
from structest.models.papers.fertility.declaration import (
    HAS_CHILD,
    PATTERNS,
    Declaration,
    over_lanes_of,
)
from structest.models.papers.fertility.lives.lifecycle import Cohort, LifeCycle, mother_alive
from structest.models.papers.fertility.lives.population import (
    find_profiles,
    life_parameters,
    newlyweds,
    type_prior,
    woman_weights,
)
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings
from structest.runtime.devices import padded_size
from structest.runtime.random import draw_index

_PROFILES_AT_ONCE = 32
_MOST_LIVES = 5_000_000


class Lived(NamedTuple):
    """Positions among the ages. `child_death_age` is 4 for a child who survives, or is not born."""

    infected_at: Any
    last_alive: Any
    pregnant: Any
    child_death_age: Any


def advance(older: Array, pattern: Array, survives: Array, pregnant: Array) -> tuple[Array, Array]:
    """Next year's state, given which young ages [lives, 4] survive."""
    aged = (jnp.asarray(HAS_CHILD)[pattern] * survives) @ (2 << np.arange(YOUNG_AGES))
    return older + aged // PATTERNS, aged % PATTERNS + pregnant


def extension_draws(declaration: Declaration, shape: tuple[int, ...], key: Array) -> Array:
    """Uniform draws for conception and an extension's steps, apart from the model's own."""
    count = 1 + len(as_steps(declaration.extension.transition))
    return jax.random.uniform(jax.random.fold_in(key, 1), (count, *shape))


def draw_choice(
    declaration: Declaration, inputs: Any, key: Array, shares: Array, taste: Array, luck: Array
) -> tuple[Array, Array]:
    """Her choice and whether she conceives, given the probability of each choice but the first."""
    choice = (taste < jnp.cumsum(shares[::-1], axis=0)).sum(axis=0)
    chances = over_lanes_of(declaration.conceptions, inputs, key)
    return choice, luck < jnp.take_along_axis(chances, choice[None], axis=0)[0]


def live(life: LifeCycle, lane: Array, key: Array, until: Array | None = None) -> Lived:
    """One life for each entry of `lane`, from its own key. With `until`, she lives to that age."""
    model, cohort = life.lives.model, life.cohort
    years, alive = model.choice_years, mother_alive(life.survival)
    draws = jax.vmap(lambda k: jax.random.uniform(k, (2 * years + 3,), jnp.float32))(key).astype(
        float
    )
    infection = life.infection()[:, lane].T
    infected_at = draw_index(
        infection if until is None else infection * alive[:, until].T, draws[:, 0]
    )
    last_alive = (
        (alive[infected_at] > draws[:, 1, None]).sum(axis=1) - 1 if until is None else until
    )
    history = (life.tests[:, lane] < infected_at).sum(axis=0)
    entry, first_pattern = cohort.entry[life.who][lane], cohort.pattern[life.who][lane]
    rate, excess = (r.T[lane] if r.shape[1] > 1 else r.T for r in life.death_rates)
    sterile_from: Any = years
    if model.sterility:
        luck = jax.vmap(lambda k: jax.random.uniform(jax.random.fold_in(k, 2)))(key)
        sterile_from = (luck < life.fecund()[:, lane]).sum(axis=0)

    def lifespan(year: Array, frailty: Array) -> Array:
        """One draw settles a child's whole fate, so that it is comparable between scenarios."""
        reach = jnp.cumprod(1 - rate - excess * (infected_at <= year + 1)[:, None], axis=1)
        return (frailty[:, None] < reach).sum(axis=1)

    declaration, policy = life.lives.declaration, life.policy()
    numbers = jnp.asarray(declaration.policy.table)
    inputs = jax.tree.map(lambda values: values[..., lane], life.inputs())

    def one_year(state: Any, year: Any) -> tuple[Any, Any]:
        older, pattern, extra, lifespans = state
        position, taste, frailty, others = year
        pattern = jnp.where(entry == position, first_pattern, pattern)
        shares = policy[numbers[position, older, pattern, extra], history, :, lane].T
        key = declaration.key(position, older, pattern, extra)
        choice, conceives = draw_choice(declaration, inputs, key, shares, taste, others[0])
        pregnant = conceives & (position >= entry) & (position <= last_alive)
        pregnant &= position < sterile_from
        older, pattern = advance(older, pattern, lifespans > np.arange(YOUNG_AGES), pregnant)
        key = declaration.key(position, older, pattern, extra)
        moved = over_lanes_of(declaration.extra_move, inputs, key, choice, others[1:])
        extra = jnp.where(position >= entry, moved, extra)
        newborn = jnp.where(
            position + 1 == entry, lifespan(position, draws[:, 2]), lifespan(position, frailty)
        )
        lifespans = jnp.column_stack([newborn, lifespans[:, :-1]])
        born = pregnant | ((position + 1 == entry) & (first_pattern == 1))
        return (older, pattern, extra, lifespans), (born, jnp.where(born, newborn, YOUNG_AGES))

    nothing = jnp.zeros(len(lane), int)
    start = nothing, nothing, nothing, jnp.zeros((len(lane), YOUNG_AGES), int)
    others = jax.vmap(partial(extension_draws, declaration, (years,)), out_axes=-1)(key)
    each_year = jnp.arange(years), *draws[:, 3:].T.reshape(2, years, -1), others.swapaxes(0, 1)
    pregnant, death_age = lax.scan(one_year, start, each_year)[1]
    return Lived(infected_at, last_alive, pregnant.T, death_age.T.astype(jnp.int8))


@partial(jax.jit, static_argnums=0)
def _live_batch(
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    cohort: Cohort,
    women: Array,
    lane: Array,
    number: Array,
    seed: int,
) -> Lived:
    equations = data.labels["equations"]
    local = life_parameters(model, params, data, women)
    life = LifeCycle(Lives(model, equations), local, cohort, jnp.repeat(women, model.types))
    return live(life, lane, jax.vmap(partial(jax.random.fold_in, jax.random.key(seed)))(number))


_type_prior = jax.jit(type_prior, static_argnums=0)


def simulate_lives(
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    policy: FertilityPolicy,
    observed: Dataset,
    draws: int,
    seed: int,
) -> tuple[pd.DataFrame, Lived]:
    """`draws` lives for each woman: a table of them, and their paths."""
    units = observed.units
    if not 0 < draws * len(units) <= _MOST_LIVES:
        raise SpecificationError(
            f"draws is {draws}; draws times women must be 1 to {_MOST_LIVES:,}."
        )
    woman = np.repeat(np.arange(len(units)), draws)
    type_draw, uptake_draw = np.random.default_rng(seed).random((2, len(woman)))
    kind = draw_index(np.asarray(_type_prior(model, params, observed.bare()))[woman], type_draw)
    cohort, profiles = newlyweds(model, data, policy), find_profiles(model, data.units)
    tested = (uptake_draw < policy.uptake) & bool(cohort.tests.size)
    batch, place = np.divmod(profiles.of_woman[woman], _PROFILES_AT_ONCE)
    groups = pd.Series(woman).groupby([batch, tested]).indices
    room = padded_size(max(map(len, groups.values())))
    parts = []
    for (which, takes_tests), lives in groups.items():
        women = np.resize(
            profiles.first[profiles.first >= 0][which * _PROFILES_AT_ONCE :], _PROFILES_AT_ONCE
        )
        own = cohort if takes_tests else cohort._replace(tests=cohort.tests[:, :0])
        number = np.resize(lives, room)
        lane = place[number] * model.types + kind[number]
        lived = _live_batch(model, params, data.bare(), own, women, lane, number, seed)
        parts.append([np.asarray(part)[: len(lives)] for part in lived])
    order = np.argsort(np.concatenate(list(groups.values())))
    lived = Lived(*(np.concatenate(part)[order] for part in zip(*parts, strict=True)))
    table = pd.DataFrame(
        {"woman": units.ids[woman], "draw": np.arange(len(woman)) % draws, "type": kind}
    )
    table["weight"] = woman_weights(observed)[woman]
    return pd.concat([table, _totals(model, lived)], axis=1), lived


def _totals(model: FertilitySettings, lived: Lived) -> pd.DataFrame:
    dies = lived.last_alive < len(model.ages) - 1
    child_age = lived.last_alive[:, None] - np.arange(model.choice_years)
    left = (lived.child_death_age >= np.minimum(child_age, YOUNG_AGES)) & (
        child_age < model.orphan_age
    )
    return pd.DataFrame(
        {
            "infection_age": np.where(
                lived.infected_at < len(model.ages), lived.infected_at + model.first_age, np.nan
            ),
            "death_age": np.where(dies, lived.last_alive + model.first_age, np.nan),
            "births": lived.pregnant.sum(axis=1),
            "child_deaths": (lived.child_death_age < YOUNG_AGES).sum(axis=1),
            "orphans": dies * (lived.pregnant & left).sum(axis=1),
        }
    )


def split_effect(table: pd.DataFrame, baseline: Lived, changed: Lived) -> pd.DataFrame:
    """The change in births, overall and by type, with its simulation error and its two parts.

    Births in years that she lives in both worlds differ by behaviour; the rest by length of life.
    """
    shared = (
        np.arange(baseline.pregnant.shape[1])
        <= np.minimum(baseline.last_alive, changed.last_alive)[:, None]
    )
    change = changed.pregnant.astype(int) - baseline.pregnant
    total, behaviour = change.sum(axis=1), (change * shared).sum(axis=1)
    columns = pd.DataFrame(
        {
            "births": total,
            "length_of_life": total - behaviour,
            "behaviour": behaviour,
            "share_more": total > 0,
            "share_same": total == 0,
            "share_fewer": total < 0,
        }
    ).astype(float)
    groups = {"all": table.index} | {
        f"type {k}": rows for k, rows in table.groupby("type").groups.items()
    }
    rows = {}
    for name, members in groups.items():
        weight = table["weight"][members] / table["weight"][members].sum()
        means = weight @ columns.loc[members]
        error = np.sqrt(weight**2 @ (columns["births"][members] - means["births"]) ** 2)
        rows[name] = {**means, "simulation_se": error, "lives": len(members)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("group")
