"""The women of a data set as a cohort: who shares a solution, and who is in which group."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset, Units
from structest.core.parameters import Params
from structest.models.papers.fertility.lives.lifecycle import Cohort
from structest.models.papers.fertility.lives.scenarios import (
    FertilityPolicy,
    Levers,
    test_positions,
)
from structest.models.papers.fertility.panel.arrays import entry_ages
from structest.models.papers.fertility.panel.likelihood import (
    in_lanes,
    local_parameters,
    log_type_shares,
)
from structest.models.papers.fertility.settings import FertilitySettings
from structest.runtime.devices import padded_size
from structest.runtime.lanes import Kernel, Local, over_lanes


class Profiles(NamedTuple):
    """Women with equal inputs share a life cycle. `first` has one of each, padded with -1."""

    first: Any
    of_woman: Any


def first_rows(units: Units) -> pd.DataFrame:
    return units.frame.iloc[units.first_rows].reset_index(drop=True)


def woman_weights(data: Dataset) -> np.ndarray:
    """As the file gives them, where `unit_weights` would rescale them."""
    return np.ones(len(data)) if data.units.weights is None else data.units.weights


def marriage_positions(model: FertilitySettings, units: Units) -> np.ndarray:
    return entry_ages(model, first_rows(units)) - model.first_age


def find_profiles(model: FertilitySettings, units: Units, *more: np.ndarray) -> Profiles:
    women = first_rows(units)
    used = {
        v for name, formula in model.formulas.items() if name != "prior" for v in formula.variables
    }
    used |= set(model.extended.covariates)
    married = entry_ages(model, women) if model.premarital else women["marriage_age"]
    keys = [married, *(women[name] for name in model.covariates if name in used)]
    of_woman = women.groupby([*keys, *more], observed=True, sort=False).ngroup().to_numpy()
    first = np.unique(of_woman, return_index=True)[1]
    spare = padded_size(len(first), smallest=1) - len(first)
    return Profiles(np.pad(first, (0, spare), constant_values=-1), of_woman)


def newlyweds(model: FertilitySettings, data: Dataset, policy: FertilityPolicy) -> Cohort:
    """Every woman, childless at her marriage, or with `premarital` at the first age."""
    entry: Any = marriage_positions(model, data.units)
    tests: Any = test_positions(model, policy.tests if model.hiv and policy.respond else (), entry)
    return Cohort(data.arrays.women, entry, 0 * entry, tests, Levers.of(policy))


def life_parameters(model: FertilitySettings, params: Params, data: Dataset, who: Any) -> Local:
    """The local parameters of a whole life, for each chosen woman and each type."""
    groups = local_parameters(model, params, data)
    local = groups["utility"] | groups["perceived"] | groups["actual"]
    return in_lanes(local, len(data.arrays.women.last_row), model.types, who)


def type_prior(model: FertilitySettings, params: Params, data: Dataset) -> Array:
    return jnp.exp(log_type_shares(model, params, data))


def over_profiles(
    kernel: Kernel,
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    profiles: Profiles,
    tables: Any,
) -> Array:
    """The kernel's results, [outputs, profiles, types]."""
    local = life_parameters(model, params, data, jnp.maximum(profiles.first, 0))
    results = over_lanes(kernel, local, jnp.repeat(profiles.first, model.types), tables)
    return results.reshape(-1, len(profiles.first), model.types)
