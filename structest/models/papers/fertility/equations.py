"""Linear indices: from formulas to design arrays, and from parameters to each woman's own."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.data.formula import CONSTANT, Column, Formula
from structest.engine.tables import classes_of
from structest.models.common.types import prior_names, type_names
from structest.models.papers.fertility.settings import FertilitySettings
from structest.runtime.lanes import Local
from structest.runtime.xla import unfused


class Equation(NamedTuple):
    """The columns of one index. The income equation's `children` column has a place of its own."""

    name: str
    steady: tuple[Column, ...]
    varying: tuple[Column, ...]
    children: tuple[Column, ...]

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.steady + self.children + self.varying

    def names(self, column: Column, types: int) -> list[str]:
        """The parameter that each type uses for this column. The prior has none for type 0."""
        stem = self.name if column.name == CONSTANT else f"{self.name}_{column.name}"
        if self.name == "prior":
            return prior_names(column.name, types)
        return names_by_type(stem, types) if column.by_type else [stem] * types


class Regressors(NamedTuple):
    """`varying` holds each distinct course over a life once, and `course` says which is hers."""

    steady: Float[Array, "women columns"]
    varying: Float[Array, "courses columns ages"]
    course: Int[Array, "women"]


def names_by_type(stem: str, types: int) -> list[str]:
    return type_names(stem, types) if types > 1 else [stem]


def with_time(model: FertilitySettings, rows: pd.DataFrame) -> pd.DataFrame:
    """Add the period t, and the duration of marriage where it is known."""
    rows = rows.assign(t=rows["age"] - model.first_age + 1.0)
    if "marriage_age" in rows:
        rows["duration"] = (rows["age"] - rows["marriage_age"]).clip(lower=0)
    return rows


def build_equation(
    model: FertilitySettings, name: str, formula: Formula, women: pd.DataFrame
) -> tuple[Equation, Regressors]:
    """Evaluate a formula for women, given as their first rows."""
    ages = model.ages
    if name == "prior" or not model.supplied(name):
        design = formula.design(with_time(model, women))
        arrays: Any = design.matrix, np.zeros((1, 0, len(ages))), np.zeros(len(women), np.int32)
        return Equation(name, design.columns, (), ()), Regressors(*arrays)
    # Women with equal covariates share their rows, which keeps this small for a large survey.
    used = list({"marriage_age", *formula.variables} - model.supplied(name))
    profile = women.groupby(used, observed=True, sort=False, dropna=False).ngroup().to_numpy()
    first = np.unique(profile, return_index=True)[1]
    lives = women[used].iloc[np.repeat(first, len(ages))].reset_index(drop=True)
    design = formula.design(
        with_time(model, lives.assign(age=np.tile(ages, len(first)), children=0.0))
    )
    matrix = design.matrix.reshape(len(first), len(ages), -1)
    children = tuple(column for column in design.columns if "children" in column.variables)
    if any(column.name != "children" for column in children):
        raise SpecificationError(f'{name} may hold "children" only as a term of its own.')
    kinds = [(bool(c.variables & model.supplied(name)), c in children) for c in design.columns]
    steady = [k for k, kind in enumerate(kinds) if kind == (False, False)]
    varying = [k for k, kind in enumerate(kinds) if kind == (True, False)]
    equation = Equation(
        name,
        tuple(design.columns[k] for k in steady),
        tuple(design.columns[k] for k in varying),
        children,
    )
    by_age = matrix[:, :, varying].transpose(0, 2, 1)
    courses = classes_of(by_age if varying else np.zeros(len(first)))
    arrays = matrix[:, 0, steady][profile], by_age[courses.first], courses.of_state[profile]
    return equation, Regressors(*arrays)


def by_type(params: Params, names: list[str]) -> Float[Array, "#women #types"]:
    """The named values along a last axis. Each may be one number, or one for each woman."""
    values = [jnp.asarray(params[name], float) for name in dict.fromkeys(names)]
    return jnp.atleast_2d(jnp.stack(jnp.broadcast_arrays(*values)).T)


def local_coefficients(
    equation: Equation, regressors: Regressors, params: Params, types: int
) -> Local:
    """Each woman's and type's intercept, and the coefficients of what changes over her life."""
    index = jnp.zeros((len(regressors.steady), 1))
    # Neighbouring columns of one kind are taken together, which keeps the compiled code short.
    for differs, run in groupby(enumerate(equation.steady), lambda each: each[1].by_type):
        positions, columns = zip(*run, strict=True)
        names = [name for column in columns for name in equation.names(column, types)]
        values = by_type(params, names).reshape(-1, len(columns), types if differs else 1)
        index += (regressors.steady[:, positions[0] : positions[-1] + 1, None] * values).sum(axis=1)
    return {equation.name: index} | {
        f"{equation.name}_{column.name}": by_type(params, equation.names(column, types))
        for column in equation.varying + equation.children
    }


def index_by_age(
    equation: Equation, regressors: Mapping[str, Regressors], local: Local, women: Array
) -> Float[Array, "ages lanes"]:
    """The index at every age, leaving out children."""
    _, table, course = regressors[equation.name]
    # Flat on the way, or XLA would only relabel the axes and leave lanes apart in memory.
    flat = unfused(women[0], lambda: jnp.moveaxis(table[course[women]], 0, -1).ravel())
    varying = flat.reshape(*table.shape[1:], len(women))
    index = jnp.broadcast_to(local[equation.name], varying.shape[1:])
    for k, column in enumerate(equation.varying):
        index += varying[k] * local[f"{equation.name}_{column.name}"]
    return index
