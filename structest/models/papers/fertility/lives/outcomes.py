"""Exact life-cycle outcomes of a population, overall or by group."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from structest.models.papers.fertility.lives.sums import summed_over_profiles
from structest.models.papers.fertility.panel.arrays import Panel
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
    tested_at = age_position(model, groups.test_age or "marriage", np.asarray(cohort.entry))
    profiles, weights = find_profiles(model, data.units), woman_weights(observed)
    # Samples of like size share compiled code. The women who fill them up have no weight.
    filled = partial(jax.tree.map, partial(_rounded_up, mode="edge"))
    return _summed_totals(
        model,
        names or (BY_AGE if "age" in groups.axes else TOTALS),
        tuple(
            (name, len(labels), name in groups.covariates) for name, labels in groups.axes.items()
        ),
        as_arrays(params),
        *filled((_without_choices(data), _without_choices(observed), cohorts, tested_at)),
        filled(groups.cell),
        Profiles(_rounded_up(profiles.first, constant_values=-1), filled(profiles.of_woman)),
        _rounded_up(weights),
    )


def _rounded_up(values: Any, **how: Any) -> Any:
    """An array padded to a length that is a power of two."""
    if not np.ndim(values):
        return values
    spare = (1 << (len(values) - 1).bit_length()) - len(values)
    library: Any = jnp if isinstance(values, jax.core.Tracer) else np
    return library.pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1), **how)


def _without_choices(data: Dataset) -> Dataset:
    labels = {name: data.labels[name] for name in ("equations", "settings")}
    no_spells: Any = None
    return Dataset(Panel(data.arrays.women, no_spells), labels)


def _totals(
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


_summed_totals = summed_over_profiles(_totals)
