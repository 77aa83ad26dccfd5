"""Exact life-cycle outcomes of each profile and type, and their sums by group."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.models.papers.fertility.lives.lifecycle import (
    Cohort,
    LifeCycle,
    child_alive,
    mother_alive,
)
from structest.models.papers.fertility.lives.population import (
    Profiles,
    over_profiles,
    type_prior,
)
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings
from structest.runtime.lanes import Kernel, Local

TOTALS = ("births", "child_deaths", "orphans")
BY_AGE = ("pregnancies", "beliefs", "prevalence")
RESULT = "test_result"


@dataclass(frozen=True)
class WholeLife(Kernel):
    """A kernel that pushes whole lives forward."""

    lives: Lives
    tests: int
    cpu_width = 16

    def bytes_per_lane(self) -> int:
        declaration = self.lives.declaration
        infections = declaration.choice_years + 1 if self.lives.model.hiv else 1
        solutions = (self.tests + 1) * (self.tests + 2) // 2
        return 4 * declaration.policy.solver.bytes_per_lane * (infections + solutions)


@dataclass(frozen=True)
class _ByResult(WholeLife):
    """A kernel for those with each test result, or for all together."""

    by_result: bool

    def exposure(self, life: LifeCycle, tested_at: Array) -> tuple[Array, Array]:
        """By age at infection: each group's share [groups, infections, lanes], and who is alive."""
        alive, infection = mother_alive(life.survival), life.infection()
        infected_at, ages = np.arange(len(alive)), np.arange(alive.shape[1])
        # A result is seen only by those who live to the test.
        since = tested_at[life.who] if self.by_result else jnp.zeros(1, int)
        alive = jnp.where(ages[:, None] < since, alive[:, since][:, None], alive[..., None])
        positive = infected_at[:, None] <= since
        shares = jnp.stack([~positive, positive]) * infection if self.by_result else infection[None]
        return shares, alive


@dataclass(frozen=True)
class LifetimeTotal(_ByResult):
    """One of the `TOTALS` in one group, so that its derivatives cost one adjoint.

    With groups, their mass of women follows it.
    """

    def value(self, local: Local, rows: Array, tables: Any) -> Array:
        cohort, tested_at, outcome, group = tables
        life, model = LifeCycle(self.lives, local, cohort, rows), self.lives.model
        (shares, alive), years = self.exposure(life, tested_at), model.choice_years
        dies_young = 1 - child_alive(life, np.full(years, YOUNG_AGES))
        # The child's age at the end of the year in which the mother dies.
        child_age = np.arange(len(model.ages) - 1) - np.arange(years)[:, None]
        dependent = (child_age >= 0) & (child_age < model.orphan_age)
        left = dependent[..., None] * child_alive(life, child_age)
        orphaned = jnp.einsum("iyal,ial->iyl", left, alive[:, :-1] - alive[:, 1:])
        born = alive[:, :years]
        per_birth = lax.select_n(outcome, *jnp.broadcast_arrays(born, born * dies_young, orphaned))
        total = life.weighted_births(shares[group][:, None] * per_birth)
        women = (shares[group] * alive[:, 0]).sum(axis=0)
        return jnp.stack([total, women]) if self.by_result else total


@dataclass(frozen=True)
class AgeProfiles(_ByResult):
    """The totals of `names` and then the mass of women, for each group and age."""

    names: tuple[str, ...]

    def value(self, local: Local, rows: Array, tables: Any) -> Array:
        life = LifeCycle(self.lives, local, tables[0], rows)
        (shares, alive), births = self.exposure(life, tables[1]), life.births()
        infections, ages, _ = alive.shape
        births = jnp.pad(births, ((0, 0), (0, ages - births.shape[1]), (0, 0)))
        history = life.history(np.arange(infections))
        beliefs = jnp.take_along_axis(life.beliefs(), history[None], axis=1).swapaxes(0, 1)
        infected = (np.arange(infections)[:, None] <= np.arange(ages))[..., None]
        profiles: dict[str, Any] = dict(zip(BY_AGE, (births, beliefs, infected), strict=True))
        each = jnp.broadcast_arrays(*(alive * profiles[name] for name in self.names), alive)
        return jnp.einsum("gil,oi...l->og...l", shares, jnp.stack(each)).reshape(-1, len(rows))


def totals_by_group(
    model: FertilitySettings,
    names: tuple[str, ...],
    layout: tuple[tuple[str, int, bool], ...],
    params: Params,
    data: Dataset,
    observed: Dataset,
    cohorts: list[tuple[float, Cohort]],
    tested_at: Array,
    cell: Array,
    profiles: Profiles,
    weights: Array,
) -> tuple[dict[str, Array], Array]:
    """Weighted sums over women, for each name and group of the `layout`, and those women's mass."""
    asked = [name for name, _, _ in layout]
    covariates = {name: size for name, size, is_covariate in layout if is_covariate}
    lives, by_result = Lives(model, data.labels["equations"]), RESULT in asked

    def of_cohort(cohort: Cohort) -> Array:
        shape = lives, cohort.tests.shape[1], by_result
        solve = partial(over_profiles, model=model, params=params, data=data, profiles=profiles)
        if names != TOTALS:
            return solve(AgeProfiles(*shape, names), tables=(cohort, tested_at))
        cases = tuple(jnp.indices((len(TOTALS), 1 + by_result), "int32").reshape(2, -1))
        found = lax.map(
            lambda case: solve(LifetimeTotal(*shape), tables=(cohort, tested_at, *case)), cases
        )
        return jnp.concatenate(
            [found[:, 0], found[:2, 1] if by_result else jnp.ones_like(found[0])]
        )

    sums: Any = sum(share * of_cohort(cohort) for share, cohort in cohorts)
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
