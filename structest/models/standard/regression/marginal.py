"""Average marginal effects. Each move touches only the columns that it changes."""

import ast
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import Axes
from structest.core.parameters import Params
from structest.data.expressions import evaluate, is_step, slope, variables_in
from structest.data.formula import Column, Design, Formula
from structest.inference.hypotheses import linearised_table
from structest.models.common.equation import Equation
from structest.models.common.formulas import averaging_weights
from structest.models.standard.regression.effects import labelled
from structest.results.fit import Fit

Cells = dict[int, np.ndarray]
"""Some columns of a design matrix, by position. Those that are left out are zero."""


class IndexModel(Protocol):
    def _formulas(self) -> dict[str, Formula]: ...
    def _design(self, key: str, frame: pd.DataFrame) -> Design: ...
    def _equations(self, data: Dataset) -> dict[str, Equation]: ...
    def _matrices(self, data: Dataset, rows: pd.DataFrame) -> dict[str, np.ndarray]: ...
    def _levels(self, data: Dataset) -> Axes: ...
    def _expected(self, params: Params, indices: Mapping[str, Array], data: Dataset) -> Array: ...


class _Moves(NamedTuple):
    """One variable's values `before`, and after each named move. With None, a slope."""

    before: Hashable | np.ndarray
    after: dict[str, Hashable | np.ndarray] | None


@dataclass(frozen=True, eq=False)
class _Index:
    """One equation in the rows of `frame`, as a function of one variable."""

    formula: Formula
    columns: tuple[Column, ...]
    matrix: np.ndarray
    frame: pd.DataFrame
    observed: pd.DataFrame
    variable: str

    @cached_property
    def moving(self) -> np.ndarray:
        return np.array([self.variable in column.variables for column in self.columns], bool)

    @cached_property
    def others(self) -> np.ndarray:
        return self.matrix[:, ~self.moving]

    @cached_property
    def _factors(self) -> list[pd.Series]:
        return [evaluate(tree, self.frame) for tree in self.formula.factors]

    @cached_property
    def _own(self) -> list[int]:
        trees = enumerate(self.formula.factors)
        return [k for k, tree in trees if self.variable in variables_in(tree)]

    @cached_property
    def _by_level(self) -> dict[tuple[int, Hashable] | None, list[int]]:
        """The moving columns, by a level of the variable's without which they are zero."""
        found: dict[tuple[int, Hashable] | None, list[int]] = {None: []}
        for k in self._own:
            values = evaluate(self.formula.factors[k], self.observed)
            if not pd.api.types.is_numeric_dtype(values):
                found |= {(k, level): [] for level in values.astype("category").cat.categories}
        for j in np.flatnonzero(self.moving).tolist():
            parts = (p for p in self.columns[j].parts if p[0] in self._own and p[1] is not None)
            found[next(parts, None)].append(j)
        return found

    def at(self, value: Hashable | np.ndarray) -> Cells:
        old, factors = self.frame[self.variable], list(self._factors)
        if isinstance(old.dtype, pd.CategoricalDtype):
            codes = np.full(len(old), old.cat.categories.get_loc(value))
            value = pd.Categorical.from_codes(codes, dtype=old.dtype)
        frame, active = self.frame.assign(**{self.variable: value}), list(self._by_level[None])
        for k in self._own:
            factors[k] = evaluate(self.formula.factors[k], frame)
            if not pd.api.types.is_numeric_dtype(factors[k]):
                for level in factors[k].unique():
                    if (k, level) not in self._by_level:
                        raise SpecificationError(
                            f"A change in {self.variable} leads to the level {level} of "
                            f"{ast.unparse(self.formula.factors[k])}, which the data lack."
                        )
                    active += self._by_level[k, level]
        return {j: self._product(self.columns[j].parts, factors) for j in active}

    def slopes(self) -> Cells:
        own = {k: slope(self.formula.factors[k], self.frame, self.variable) for k in self._own}
        found: dict[int, Any] = {}
        for j in np.flatnonzero(self.moving).tolist():
            parts = self.columns[j].parts
            found[j] = sum(
                own[k] * self._product(tuple(p for p in parts if p[0] != k), self._factors)
                for k, _ in parts
                if k in own
            )
        return found

    def _product(
        self, parts: tuple[tuple[int, Hashable], ...], factors: list[pd.Series]
    ) -> np.ndarray:
        product = np.ones(len(self.frame))
        for k, level in parts:
            product *= (factors[k] if level is None else factors[k] == level).to_numpy(float)
        return product


def marginal_effects(
    model: IndexModel,
    fit: Fit,
    frame: pd.DataFrame,
    variables: list[str],
    level: float,
    kind: str | None,
) -> pd.DataFrame:
    """The effects in `frame`, averaged with the weights of the fit's data."""
    data, parameters = fit.require_model()[1], fit.parameters
    formulas, equations, here = (
        model._formulas(),
        model._equations(data),
        model._matrices(data, frame),
    )
    columns = {key: model._design(key, data.frame).columns for key in formulas}
    trees = [tree for formula in formulas.values() for tree in formula.factors]
    points: list[Params] = [fit.params, *map(parameters.named, fit.require_result().limits)]
    mean, found = _Mean(model, data, equations, fit), list[Any]()
    for variable in variables:
        indices = {
            key: _Index(formula, columns[key], here[key], frame, data.frame, variable)
            for key, formula in formulas.items()
        }
        moves = _moves(variable, trees, data.frame[variable], frame[variable])
        found += _effects(mean, indices, variable, moves, points)
    if not found:
        raise SpecificationError("The formula has no covariate whose effect could be given.")
    names, values, slopes, estimable = zip(*found, strict=True)
    estimates, *limits = np.concatenate(values, axis=1)
    shifts = np.reshape(limits, (len(limits), len(estimates))).T - estimates[:, None]
    index = pd.Index(np.repeat(names, len(estimates) // len(names)))
    free_slopes = np.vstack(slopes) @ np.array(list(parameters.slopes().values()))
    table = linearised_table(fit, estimates, free_slopes, shifts, index, level, kind)
    return labelled(table, {"variable": list(names), **model._levels(data)}, np.array(estimable))


def _effects(
    mean: "_Mean", indices: dict[str, _Index], variable: str, moves: _Moves, points: list[Params]
) -> Iterator[tuple[str, np.ndarray, np.ndarray, bool]]:
    """Each move's name, effect at each point, slopes at the first, and if it is estimable."""
    at_points = [mean.of(params, indices) for params in points]

    def measured(
        cells: dict[str, Cells], change: dict[str, Cells] | None = None
    ) -> list[np.ndarray]:
        values, slopes = zip(*(at(cells, change) for at in at_points), strict=True)
        return [np.array(values), slopes[0]]

    before = {key: index.at(moves.before) for key, index in indices.items()}
    if moves.after is None:
        change = {key: index.slopes() for key, index in indices.items()}
        values, slopes = measured(before, change)
        yield variable, values, slopes, mean.is_estimable(change)
        return
    start = measured(before)
    for name, value in moves.after.items():
        after = {key: index.at(value) for key, index in indices.items()}
        change = {
            key: {j: cells.get(j, 0.0) - before[key].get(j, 0.0) for j in {*cells, *before[key]}}  # type: ignore[misc]
            for key, cells in after.items()
        }
        values, slopes = (new - old for new, old in zip(measured(after), start, strict=True))
        yield name, values, slopes, mean.is_estimable(change)


class _Mean:
    """The mean of the expected outcome, or of its slope, and its own slopes in all parameters."""

    def __init__(
        self, model: IndexModel, data: Dataset, equations: dict[str, Equation], fit: Fit
    ) -> None:
        self.equations, self.position = (
            equations,
            {name: k for k, name in enumerate(fit.parameters)},
        )
        self.places = {
            key: np.array([self.position[name] for name in equation.names], int)
            for key, equation in equations.items()
        }
        in_indices = {name for equation in equations.values() for name in equation.names}
        self.direct = [name for name in fit.parameters if name not in in_indices]
        self.weights = averaging_weights(data)
        self.program = jax.jit(partial(_mean_and_slopes, partial(model._expected, data=data)))

    def of(self, params: Params, indices: dict[str, _Index]) -> "_MeanAt":
        values = np.array([params[name] for name in self.position])
        own = {key: values[places] for key, places in self.places.items()}
        rest = {key: index.others @ own[key][~index.moving] for key, index in indices.items()}
        direct = {name: params[name] for name in self.direct}

        def total(cells: dict[str, Cells]) -> dict[str, np.ndarray]:
            zero = np.zeros(len(self.weights))
            return {k: sum((own[k][j] * c for j, c in cells[k].items()), zero) for k in cells}

        def at(
            cells: dict[str, Cells], change: dict[str, Cells] | None
        ) -> tuple[np.ndarray, np.ndarray]:
            now = {key: rest[key] + part for key, part in total(cells).items()}
            value, (by_name, by_index, by_change) = jax.device_get(
                self.program(self.weights, direct, now, change and total(change))
            )
            slopes = np.zeros((len(value), len(values)))
            for name, each in by_name.items():
                slopes[:, self.position[name]] = each
            for key, index in indices.items():
                places = self.places[key]
                slopes[:, places[~index.moving]] = by_index[key] @ index.others
                for j, column in cells[key].items():
                    slopes[:, places[j]] += by_index[key] @ column
                for j, column in change[key].items() if change else ():
                    slopes[:, places[j]] += by_change[key] @ column
            return value, slopes

        return at

    def is_estimable(self, change: dict[str, Cells]) -> bool:
        for key, equation in self.equations.items():
            moved = {equation.names[j]: column for j, column in change[key].items()}
            for name, parts in equation.redundant:
                if name in moved or any(other in moved for other, _ in parts):
                    own = {name: np.zeros(len(self.weights))} | moved
                    relation = Equation(tuple(own), ((name, parts),))
                    if not relation.estimable(np.column_stack(list(own.values())), 0.0).all():
                        return False
        return True


_MeanAt = Callable[[dict[str, Cells], dict[str, Cells] | None], tuple[np.ndarray, np.ndarray]]
_Indices = Mapping[str, Array]


def _mean_and_slopes(
    expected: Callable[[Params, _Indices], Array],
    weights: Array,
    direct: Params,
    indices: _Indices,
    change: _Indices | None,
) -> tuple[Array, tuple[Params, _Indices, _Indices | None]]:
    def mean(direct: Params, indices: _Indices, change: _Indices | None) -> tuple[Array, Array]:
        rows = partial(expected, direct)
        each = rows(indices) if change is None else jax.jvp(rows, (indices,), (change,))[1]
        return (jnp.atleast_1d(weights @ each),) * 2

    slopes, value = jax.jacrev(mean, (0, 1, 2), has_aux=True)(direct, indices, change)
    return value, slopes


def _moves(name: str, factors: list[ast.expr], observed: pd.Series, now: pd.Series) -> _Moves:
    uses = [node for tree in factors for node in ast.walk(tree) if name in variables_in(node)]  # type: ignore[arg-type]
    coded = any(isinstance(n, ast.Call) and getattr(n.func, "id", "") == "C" for n in uses)
    if coded or isinstance(observed.dtype, pd.CategoricalDtype):
        base, *others = observed.astype("category").cat.categories
        labels = [f"{other:.15g}" if isinstance(other, float) else other for other in others]
        return _Moves(base, {f"{name}_{text}": to for text, to in zip(labels, others, strict=True)})
    values = now.to_numpy(dtype=float)
    if observed.isin((0, 1)).all():
        return _Moves(0.0, {name: 1.0})
    return _Moves(values, {name: values + 1} if any(map(is_step, uses)) else None)
