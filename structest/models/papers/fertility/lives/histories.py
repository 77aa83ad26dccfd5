"""Life histories by microsimulation, with the same random numbers in every scenario."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.data.births.panel import YOUNG_COLUMNS
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy, as_declared
from structest.models.papers.fertility.panel.columns import arranged, woman_weights
from structest.models.papers.fertility.problem import declared, lives_of
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings


class Lived(NamedTuple):
    """Positions among the ages. `child_death_age` is 4 for a child who survives, or is not born."""

    infected_at: Any
    last_alive: Any
    pregnant: Any
    child_death_age: Any


def years_survived(lives: dict[str, Any]) -> Any:
    """For a child who is 0 in each step of some `histories`: how many young ages it lives
    through."""
    library: Any = np if isinstance(lives["_older"], np.ndarray) else jnp
    later = [library.roll(lives[name], -age, axis=1) for age, name in enumerate(YOUNG_COLUMNS)]
    joins = library.roll(lives["_older"], -YOUNG_AGES, axis=1) > library.roll(
        lives["_older"], 1 - YOUNG_AGES, axis=1
    )
    return sum(later[1:]) + joins


def simulate_lives(
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    scenario: Scenario,
    draws: int,
    seed: int,
) -> tuple[pd.DataFrame, Lived]:
    """`draws` lives for each woman: a table of them, and their paths."""
    if draws < 1:
        raise SpecificationError(f"draws is {draws}; it must be 1 or more.")
    policy, units, years = FertilityPolicy(**scenario.levers), data.units, model.choice_years
    own = declared(model, "lives", policy.correct_beliefs and policy.respond)
    worlds = as_declared(model, scenario)
    given: dict[str, Any] = {"draws": draws, "seed": seed, "periods": years + YOUNG_AGES + 1}
    lives, *others = (
        own.histories(params, arranged(model, own, units), x, **given) for _, x in worlds
    )
    woman = np.repeat(np.arange(len(units)), draws)
    uptake, frailty = np.random.default_rng(seed).random((2, len(woman)))
    for untested in others:
        lives = {
            n: np.where(uptake < policy.uptake, x.T, untested[n].T).T for n, x in lives.items()
        }
    # Her death depends on her infection alone, so it is drawn afterwards.
    alive = np.asarray(lives_of(model).mother_alive({"survival": policy.survival}))[
        lives["_infected_at"]
    ]
    last_alive = (alive > frailty[:, None]).sum(axis=1) - 1
    life, step = np.nonzero((lives["child_0"] == 1) & (lives["_choice"] >= 0))
    year = lives["age"][life, step] - model.first_age - 1
    life, step, year = (x[year <= last_alive[life]] for x in (life, step, year))
    pregnant = np.zeros((len(woman), years), bool)
    death_age = np.full((len(woman), years), YOUNG_AGES, np.int8)
    pregnant[life, year], death_age[life, year] = True, years_survived(lives)[life, step]
    lived = Lived(lives["_infected_at"], last_alive, pregnant, death_age)
    table = pd.DataFrame(
        {"woman": units.ids[woman], "draw": np.arange(len(woman)) % draws, "type": lives["type"]}
    )
    return pd.concat(
        [table.assign(weight=woman_weights(units)[woman]), _totals(model, lived)], axis=1
    ), lived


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
