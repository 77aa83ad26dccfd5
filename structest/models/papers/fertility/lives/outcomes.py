"""Exact life-cycle outcomes of a population, overall or by group."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError, check_choice
from structest.core.groups import group_names, group_units
from structest.core.model import Axes
from structest.core.parameters import Params, as_arrays
from structest.data.births.panel import TEST_RESULTS
from structest.models.papers.fertility.lives.lifecycle import (
    Cohort,
    LifeCycle,
    child_alive,
    mother_alive,
)
from structest.models.papers.fertility.lives.population import (
    Profiles,
    find_profiles,
    newlyweds,
    over_profiles,
    type_prior,
    woman_weights,
)
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy, age_position
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings
from structest.runtime.lanes import Kernel, Local

TOTALS = ("births", "child_deaths", "orphans")
BY_AGE = ("pregnancies", "beliefs", "prevalence")
RESULT = "test_result"
_MOST_GROUPS = 200


@dataclass(frozen=True)
class WholeLife(Kernel):
    """A kernel that pushes whole lives forward."""

    lives: Lives
    tests: int
    cpu_width = 8

    def bytes_per_lane(self) -> int:
        declaration = self.lives.declaration
        infections = declaration.choice_years + 1 if self.lives.model.hiv else 1
        solutions = (self.tests + 1) * (self.tests + 2) // 2
        return 4 * declaration.policy.solver.bytes_per_lane * (infections + solutions)


@dataclass(frozen=True)
class Outcomes(WholeLife):
    """For each test result, or all together: the outcomes' totals, and the mass of women."""

    names: tuple[str, ...]
    by_result: bool

    def value(self, local: Local, rows: Array, tables: Any) -> Array:
        cohort, tested_at = tables
        life = LifeCycle(self.lives, local, cohort, rows)
        alive, infection = mother_alive(life.survival), life.infection()
        infected_at, ages = np.arange(len(alive)), np.arange(alive.shape[1])
        # A result is seen only by those who live to the test.
        since = tested_at[rows] if self.by_result else jnp.zeros(1, int)
        alive = jnp.where(ages[:, None] < since, alive[:, since][:, None], alive[..., None])
        positive = infected_at[:, None] <= since
        shares = jnp.stack([~positive, positive]) * infection if self.by_result else infection[None]
        per_infection = (
            self._totals(life, alive) if self.names == TOTALS else self._by_age(life, alive)
        )
        sums = jnp.einsum(
            "gil,oi...l->og...l", shares, jnp.stack(jnp.broadcast_arrays(*per_infection))
        )
        return sums.reshape(-1, len(rows))

    def _totals(self, life: LifeCycle, alive: Array) -> list[Array]:
        model = self.lives.model
        years, births = model.choice_years, life.births()
        born = births * alive[:, :years]
        dies_young = 1 - child_alive(life, np.full(years, YOUNG_AGES))
        # The child's age at the end of the year in which the mother dies.
        child_age = np.arange(len(model.ages) - 1) - np.arange(years)[:, None]
        dependent = (child_age >= 0) & (child_age < model.orphan_age)
        left = dependent[..., None] * child_alive(life, child_age)
        orphaned = jnp.einsum("iyal,ial->iyl", left, alive[:, :-1] - alive[:, 1:])
        totals = born, born * dies_young, births * orphaned
        # Each output costs a reverse pass, and without groups by result the mass is just 1.
        return [total.sum(axis=1) for total in totals] + [alive[:, 0]] * self.by_result

    def _by_age(self, life: LifeCycle, alive: Array) -> list[Array]:
        infections, ages, _ = alive.shape
        births = life.births()
        births = jnp.pad(births, ((0, 0), (0, ages - births.shape[1]), (0, 0)))
        history = life.history(np.arange(infections))
        beliefs = jnp.take_along_axis(life.beliefs(), history[None], axis=1).swapaxes(0, 1)
        infected = (np.arange(infections)[:, None] <= np.arange(ages))[..., None]
        profiles: dict[str, Any] = dict(zip(BY_AGE, (births, beliefs, infected), strict=True))
        return [*(alive * profiles[name] for name in self.names), alive]


class Grouping(NamedTuple):
    """A parsed `by`: its axes in the order asked, and each woman's place on the covariates'."""

    axes: dict[str, list[Any]]
    cell: np.ndarray
    covariates: tuple[str, ...]
    test_age: Any


def parse_grouping(model: FertilitySettings, units: Units, by: str | None) -> Grouping:
    axes: dict[str, list[Any]] = {}
    covariates, test_age = [], None
    for part in group_names(by):
        name, _, age = part.partition("@")
        check_choice("grouping", name, ["type", "age", RESULT, *units.frame.columns])
        if name in axes:
            raise SpecificationError(f'"{name}" is in by="{by}" twice.')
        if name == "type":
            axes[name] = list(range(model.types))
        elif name == "age":
            axes[name] = model.ages.tolist()
        elif name == RESULT:
            if not model.hiv or not (age.isdecimal() or age == "marriage"):
                raise SpecificationError(
                    f"Groups by {RESULT} need HIV and a test: use a scenario with one, or name its "
                    f'age, as in "{RESULT}@25".'
                )
            axes[name], test_age = list(TEST_RESULTS), int(age) if age.isdecimal() else age
        else:
            axes[name] = []
            covariates.append(name)
    groups = group_units(units, covariates)
    if groups.count > _MOST_GROUPS:
        raise SpecificationError(f'by="{by}" makes over {_MOST_GROUPS} groups. Use coarser ones.')
    return Grouping(axes | groups.axes, groups.cell, tuple(covariates), test_age)


def outcome_axes(model: FertilitySettings, data: Dataset, by: str | None) -> dict[str, Axes]:
    axes = parse_grouping(model, data.units, by).axes
    return dict.fromkeys(BY_AGE if "age" in axes else TOTALS, axes) if axes else {}


def population_outcomes(
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    policy: FertilityPolicy,
    by: str | None,
    observed: Dataset,
) -> dict[str, Array]:
    """Means over the women of each group; NaN for an empty one."""
    return _means(*population_totals(model, params, data, policy, by, observed))


@jax.jit
def _means(totals: dict[str, Array], women: Array) -> dict[str, Array]:
    some = jnp.where(women > 0, women, 1.0)
    return {name: jnp.where(women > 0, total / some, jnp.nan) for name, total in totals.items()}


def population_totals(
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    policy: FertilityPolicy,
    by: str | None,
    observed: Dataset,
    names: tuple[str, ...] = (),
) -> tuple[dict[str, Array], Array]:
    """Each outcome summed over the women of each group, and the mass of those women."""
    units = observed.units
    groups, cohort = parse_grouping(model, units, by), newlyweds(model, data, policy)
    cohorts = [(1.0, cohort)]
    if policy.uptake < 1 and cohort.tests.size:
        cohorts = [
            (policy.uptake, cohort),
            (1 - policy.uptake, cohort._replace(tests=cohort.tests[:, :0])),
        ]
    return _totals(
        model,
        names or (BY_AGE if "age" in groups.axes else TOTALS),
        tuple(
            (name, len(labels), name in groups.covariates) for name, labels in groups.axes.items()
        ),
        as_arrays(params),
        data.bare(),
        observed.bare(),
        cohorts,
        age_position(model, groups.test_age or "marriage", np.asarray(cohort.entry)),
        find_profiles(model, data.units),
        groups.cell,
        woman_weights(observed),
    )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _totals(
    model: FertilitySettings,
    names: tuple[str, ...],
    layout: tuple[tuple[str, int, bool], ...],
    params: Params,
    data: Dataset,
    observed: Dataset,
    cohorts: list[tuple[float, Cohort]],
    tested_at: Array,
    profiles: Profiles,
    cell: Array,
    weights: Array,
) -> tuple[dict[str, Array], Array]:
    asked = [name for name, _, _ in layout]
    covariates = {name: size for name, size, is_covariate in layout if is_covariate}
    equations = data.labels["equations"]
    sums: Any = sum(
        share
        * over_profiles(
            Outcomes(Lives(model, equations), cohort.tests.shape[1], names, RESULT in asked),
            model,
            params,
            data,
            profiles,
            (cohort, tested_at),
        )
        for share, cohort in cohorts
    )
    if names == TOTALS and RESULT not in asked:
        sums = jnp.concatenate([sums, jnp.ones_like(sums[:1])])
    # A change to covariates leaves a woman's type as it was: the prior is not a causal equation.
    prior = type_prior(model, params, observed) * weights[:, None]
    mass = jnp.zeros((int(np.prod(list(covariates.values()))), len(profiles.first), model.types))
    sums = jnp.einsum("opk,cpk->ock", sums, mass.at[cell, profiles.of_woman].add(prior))
    sizes = {RESULT: 1 + (RESULT in asked), "age": len(model.ages) if "age" in asked else 1}
    sizes |= covariates | {"type": model.types}
    order = [
        1 + list(sizes).index(name) for name in [*asked, *(n for n in sizes if n not in asked)]
    ]
    sums = sums.reshape(len(names) + 1, *sizes.values()).transpose(0, *order)
    *totals, women = sums.sum(axis=tuple(range(1 + len(asked), sums.ndim)))
    return dict(zip(names, totals, strict=True)), women
