"""A population's mean outcomes under a scenario, overall or in the groups that `by` names."""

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
from structest.models.papers.fertility.lives.population import (
    Profiles,
    find_profiles,
    newlyweds,
    woman_weights,
)
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy, age_position
from structest.models.papers.fertility.lives.sums import summed_totals
from structest.models.papers.fertility.lives.totals import BY_AGE, RESULT, TOTALS
from structest.models.papers.fertility.panel.arrays import Panel
from structest.models.papers.fertility.settings import FertilitySettings

_MOST_GROUPS = 200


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
    return summed_totals(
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
