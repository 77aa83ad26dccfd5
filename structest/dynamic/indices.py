"""Linear indices and types: from formulas to regressors, and from parameters to each unit's own."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jaxtyping import Float, Int

from structest.blocks.mixtures import log_type_prior
from structest.core.errors import SpecificationError
from structest.core.parameters import Parameter, Parameters, Params
from structest.data.expressions import evaluate, parse_expression
from structest.data.formula import CONSTANT, Column, column_scales
from structest.dynamic.settings import HIGHEST_DISCOUNT, PRIOR, DynamicSettings
from structest.engine.tables import classes_of
from structest.estimators.type_names import prior_names, type_names
from structest.runtime.lanes import Local

_LEAST_BIAS = 1e-3
_COLUMNS = 8  # a matrix is filled up to a multiple of this


class Equation(NamedTuple):
    """The columns of one index: those that are the same in every period, and the others.

    She knows only the present value of the varying columns that are `current`. `types` is None in a
    model without them. One that is `packed` does not list its steady columns.
    """

    name: str
    steady: tuple[Column, ...]
    varying: tuple[Column, ...]
    current: tuple[bool, ...]
    types: int | None
    packed: bool = False

    @property
    def matrix(self) -> str:
        """The name of the steady coefficients [columns, types] among the values."""
        return f"{self.name}[]"

    def matrix_names(self) -> np.ndarray:
        """The parameter in each place of that matrix, or "" for a 0."""
        found = np.full((_room_for(len(self.steady)), self.types or 1), "", object)
        for row, column in zip(found, self.steady, strict=False):
            row[int(self.name == PRIOR) :] = self.names(column)
        return found

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.steady + self.varying

    def stem(self, column: Column) -> str:
        return self.name if column.name == CONSTANT else f"{self.name}_{column.name}"

    def names(self, column: Column) -> list[str]:
        """This column's parameter, or one for each type. The prior has none for type 0."""
        if self.name == PRIOR:
            return prior_names(column.name, self.types or 1)
        return names_by_type(self.stem(column), self.types if column.by_type else None)


class Regressors(NamedTuple):
    """`varying` holds each distinct course over time once, and `course` says which is a unit's."""

    steady: Float[Array, "units columns"]
    varying: Float[Array, "courses columns periods"]
    course: Int[Array, "units"]


def _room_for(columns: int) -> int:
    return max(columns + -columns % _COLUMNS, _COLUMNS)


def _filled_up(matrix: np.ndarray) -> np.ndarray:
    return np.pad(matrix, [(0, 0), (0, _room_for(matrix.shape[1]) - matrix.shape[1])])


def names_by_type(stem: str, types: int | None) -> list[str]:
    return type_names(stem, types) if types else [stem]


def with_derived(model: DynamicSettings, rows: pd.DataFrame) -> pd.DataFrame:
    """With each `derived` variable whose columns the rows have."""
    known = {n: text for n, text in model.derived.items() if model._columns_of([n]) <= {*rows}}
    return rows.assign(**{n: evaluate(parse_expression(text), rows) for n, text in known.items()})


def changes_by(model: DynamicSettings, variables: Collection[str]) -> tuple[bool, bool]:
    """Whether these variables change over time in a way that she foresees, and in one she does
    not."""
    columns = model._columns_of(variables)
    return bool(columns & {model.period, *model._foreseen}), bool(columns & {*model._current})


def build_equation(
    model: DynamicSettings, name: str, first: pd.DataFrame, paths: Mapping[str, np.ndarray]
) -> tuple[Equation, Regressors]:
    """Evaluate a formula for units, given their `first` rows and changing covariates' `paths`."""
    formula, types = model._formulas[name], model.types.count if model.types else None
    if name == PRIOR or not any(changes_by(model, formula.variables)):
        design = formula.design(with_derived(model, first))
        arrays: Any = _filled_up(design.matrix), np.zeros((1, 0, 1)), np.zeros(len(first), np.int32)
        return Equation(name, design.columns, (), (), types), Regressors(*arrays)
    used = model._columns_of(formula.variables)
    if model.period in used and not model.periods:
        raise SpecificationError(f"The index {name} reads {model.period}, so it needs periods.")
    paths = {n: path for n, path in paths.items() if n in used}
    steady = first[sorted(used - {model.period, *paths})]
    # Units with equal covariates share their rows, which keeps this small for a large survey.
    alike = joint_classes(
        len(first), [*(pd.factorize(steady[n])[0] for n in steady), *paths.values()]
    )
    chosen = np.unique(alike, return_index=True)[1]
    length = len(model.periods or next(iter(paths.values())).T)
    lives = steady.iloc[np.repeat(chosen, length)].reset_index(drop=True)
    lives = lives.assign(**{n: path[chosen].ravel() for n, path in paths.items()})
    lives[model.period] = np.tile(model.periods or np.arange(length), len(chosen))
    design = formula.design(with_derived(model, lives))
    matrix = design.matrix.reshape(len(chosen), length, -1)
    foreseen, current = np.array([changes_by(model, c.variables) for c in design.columns]).T
    for k in np.flatnonzero(foreseen & current):
        raise SpecificationError(
            f"In the index {name}, {design.columns[k].name} joins a path that she foresees to a "
            "covariate that she takes to be constant. Multiply the two in utility instead."
        )
    moves, columns = foreseen | current, design.columns
    kinds = (tuple(columns[k] for k in np.flatnonzero(kind)) for kind in (~moves, moves))
    equation = Equation(name, next(kinds), next(kinds), tuple(current[moves].tolist()), types)
    by_period = matrix[:, :, moves].transpose(0, 2, 1)
    courses = classes_of(by_period)
    arrays = (
        _filled_up(matrix[:, 0, ~moves])[alike],
        by_period[courses.first],
        courses.of_state[alike],
    )
    return equation, Regressors(*arrays)


def joint_classes(count: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Numbers, in order of first appearance, that are equal for rows that are equal in all."""
    classes = np.zeros(count, np.int64)
    for column in (each for x in arrays if x.size for each in np.reshape(x, (count, -1)).T):
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        if len(distinct) > 1:
            classes = pd.factorize(classes * len(distinct) + codes)[0]
    return classes


def declared_equations(model: DynamicSettings) -> tuple[Equation, ...]:
    """The equations without data, in which a covariate is a number unless it has `categories`."""
    columns = model._columns_of([n for f in model._formulas.values() for n in f.variables])
    unit: dict[str, Any] = dict.fromkeys(columns, 20.0)
    unit |= {name: pd.Categorical(v[:1], categories=v) for name, v in model.categories.items()}
    first = pd.DataFrame(unit | {model.period: [float((model.periods or [2])[-1])]})
    paths = dict.fromkeys(model.expectations, np.full((1, len(model.periods or [0])), 20.0))
    return tuple(build_equation(model, name, first, paths)[0] for name in model._formulas)


def coefficients(
    equation: Equation, regressors: Regressors | None, constant: Parameter, periods: slice
) -> Iterator[Parameter]:
    """Each column's parameters, scaled to its size in these periods. `constant` is the model."""
    scales = np.ones(len(equation.columns))
    if regressors is not None:
        steady, varying, course = map(np.asarray, regressors)
        varying = varying[:, :, periods].transpose(0, 2, 1)
        counts = np.repeat(np.bincount(course, minlength=len(varying)), varying.shape[1])
        by_period = column_scales(varying.reshape(len(counts), -1), counts[:, None])
        scales = np.concatenate([column_scales(steady), by_period])
    for column, scale in zip(equation.columns, scales.tolist(), strict=True):
        names, size = equation.names(column), (constant.scale or 1.0) * scale
        if column.name == CONSTANT:
            spread = constant.spread or float(len(names) > 1 or equation.name == PRIOR)
            yield from (replace(constant, name=n, scale=size, spread=spread) for n in names)
        else:
            yield from (Parameter(name, scale=size, unit=constant.unit) for name in names)


def list_parameters(
    model: DynamicSettings, equations: Sequence[Equation], regressors: Mapping[str, Regressors]
) -> Parameters:
    """Those of `start` in their order, then of the other indices, and last those of the prior."""
    given, by_name = {p.name: p for p in model.start}, {each.name: each for each in equations}
    part, varying, listed = model._correlated or model._saving, model._varying, list[Parameter]()
    bounds = {model._delta: (0.0, math.inf if model.periods else HIGHEST_DISCOUNT)}
    if bias := model._bias:
        bounds |= {bias.beta: (_LEAST_BIAS, math.inf), bias.sophisticated: (0.0, 1.0)}
    discounting = set(bounds)
    for setting, values in part._named.items() if part else ():
        bounds |= dict.fromkeys(
            values, (-1.0, 1.0) if setting == "correlation" else (0.0, math.inf)
        )
    for name in dict.fromkeys([*given, *by_name]):
        if name in by_name:
            constant = given.get(name, Parameter(name))
            listed += coefficients(by_name[name], regressors.get(name), constant, slice(None))
            continue
        (lower, upper), p = bounds.get(name, (-math.inf, math.inf)), given[name]
        p = replace(p, lower=max(p.lower, lower), upper=min(p.upper, upper))
        p = replace(p, scale=p.scale or 0.1) if name in discounting else p
        listed += _of_each_type(p, varying, model._type_count) if name in varying else [p]
    return Parameters(listed)


def _of_each_type(parameter: Parameter, varying: Sequence[str], types: int) -> list[Parameter]:
    leader = parameter.tied_to
    leaders = type_names(leader, types) if leader and leader in varying else [leader] * types
    return [
        replace(parameter, name=name, spread=parameter.spread or 1.0, tied_to=own)
        for name, own in zip(type_names(parameter.name, types), leaders, strict=True)
    ]


def plain_parameters(model: DynamicSettings) -> dict[str, list[str]]:
    """For each parameter that is no index: its one name, or one for each type."""
    varying, types = model._varying, model._type_count
    return {n: names_by_type(n, types if n in varying else None) for n in model._plain_names}


def _side_by_side(params: Params, names: list[str]) -> Float[Array, "#units #types"]:
    """The named values along a last axis. Each may be one number, or one for each unit."""
    values = [params[name] for name in names]
    if len(set(map(np.shape, values))) > 1:
        values = jnp.broadcast_arrays(*values)
    return jnp.atleast_2d(jnp.stack(values, -1, dtype=float))


def _steady_index(
    equation: Equation, regressors: Mapping[str, Regressors], params: Params
) -> Float[Array, "units types"]:
    steady, matrix = regressors[equation.name].steady, params[equation.matrix]
    if matrix.ndim == 2:
        return jnp.matmul(steady, matrix)
    return (steady.T[:, None] * matrix).sum(axis=0).T


def own_parameters(
    model: DynamicSettings,
    equations: Sequence[Equation],
    regressors: Mapping[str, Regressors],
    params: Params,
    reads: Collection[str],
    units: int,
) -> Local:
    """What each unit and type has of the parameters and indices in `reads`, as [units, types].

    An index gives its steady part, and the coefficient of each varying column.
    """
    shape = units, model._type_count

    def of_all(names: list[str]) -> Array:
        """Each by itself, or one that is fixed would seem to move with the others."""
        if len(names) > 1:
            return _side_by_side(params, names)
        return lax.broadcast_in_dim(x := params[names[0]], shape, range(np.ndim(x)))

    local = {name: of_all(own) for name, own in plain_parameters(model).items() if name in reads}
    for equation in (each for each in equations if each.name in reads and each.name != PRIOR):
        local[equation.name] = _steady_index(equation, regressors, params)
        local |= {
            equation.stem(c): _side_by_side(params, equation.names(c)) for c in equation.varying
        }
    local = local or {"": jnp.zeros(())}  # lanes are counted by their parameters
    return {name: jnp.broadcast_to(x, shape) for name, x in local.items()}


def log_type_shares(
    equations: Sequence[Equation], regressors: Mapping[str, Regressors], params: Params, units: int
) -> Float[Array, "units types"]:
    for equation in (each for each in equations if each.name == PRIOR):
        return log_type_prior(_steady_index(equation, regressors, params)[:, 1:])
    return jnp.zeros((units, 1))
