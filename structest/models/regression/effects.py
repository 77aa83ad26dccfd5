"""Predictions and average marginal effects, with errors by the delta method."""

import ast
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit, logit

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import Axes
from structest.core.parameters import Params
from structest.data.expressions import variables_in
from structest.estimators.derived import NOT_IDENTIFIED
from structest.estimators.inference import delta_method
from structest.estimators.result import Fit, critical_value
from structest.models.regression.formulas import averaging_weights, with_values

if TYPE_CHECKING:
    from structest.models.regression.base import Regression

Matrices = Mapping[str, Any]
"""The design matrix of each equation."""

_STEP = 1e-5


def with_errors(
    fit: Fit,
    function: Callable[[Params], Array],
    axes: Axes,
    *,
    level: float,
    kind: str | None,
    estimable: np.ndarray | bool = True,
    probability: bool = False,
) -> pd.DataFrame:
    """A row for each of the function's values. `estimable` runs along the first axis.

    A probability's interval is symmetric in its log odds, and so stays between 0 and 1.
    """
    table = delta_method(fit, lambda params: function(params).ravel(), level=level, kind=kind)
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    table.index = index if len(axes) > 1 else index.get_level_values(0)
    if probability:
        share = table["estimate"].clip(1e-300, 1 - 1e-16)
        margin = critical_value(level) * table["se"] / (share * (1 - share))
        table["lower"], table["upper"] = expit(logit(share) - margin), expit(logit(share) + margin)
    lost = np.repeat(np.logical_not(estimable), len(table) // np.size(estimable))
    table.loc[lost, table.select_dtypes("number").columns] = np.nan
    table.loc[lost, "status"] = NOT_IDENTIFIED
    return table.drop(columns=["z", "p"]) if probability else table


class _Move(NamedTuple):
    """Two values of a variable. The effect is the slope between them if `step` is given."""

    name: str
    variable: str
    before: Any
    after: Any
    step: np.ndarray | None = None


def marginal_effects(
    model: "Regression",
    fit: Fit,
    data: Dataset,
    frame: pd.DataFrame,
    level: float,
    kind: str | None,
) -> pd.DataFrame:
    """The effects in `frame`, averaged with the weights of `data`."""
    factors = [tree for formula in model._formulas().values() for tree in formula.factors]
    moves = [
        move for name in model._covariates for move in _moves(name, factors, data.frame, frame)
    ]
    if not moves:
        raise SpecificationError(f'"{model.formula}" has no covariate whose effect could be given.')
    ends = [
        [model._matrices(data, with_values(frame, {move.variable: v})) for v in move[2:4]]
        for move in moves
    ]
    changes = [jax.tree.map(np.subtract, after, before) for before, after in ends]
    changes = [
        change if move.step is None else {key: each / move.step for key, each in change.items()}
        for move, change in zip(moves, changes, strict=True)
    ]
    here, weights = model._matrices(data, frame), averaging_weights(data)

    def effects(params: Params) -> Array:
        def mean(matrices: Matrices) -> Array:
            return weights @ model._predicted(params, matrices, data)

        return jnp.stack(
            [
                mean(after) - mean(before)
                if move.step is None
                else jax.jvp(mean, (here,), (change,))[1]
                for move, (before, after), change in zip(moves, ends, changes, strict=True)
            ]
        )

    estimable = np.array([model._estimable(change, data, 0.0).all() for change in changes])
    axes = {"variable": [move.name for move in moves]} | model._levels(data)
    return with_errors(fit, effects, axes, level=level, kind=kind, estimable=estimable)


def _moves(
    name: str, factors: list[ast.expr], observed: pd.DataFrame, frame: pd.DataFrame
) -> Iterator[_Move]:
    column = observed[name]
    uses = [node for tree in factors for node in ast.walk(tree) if name in variables_in(node)]  # type: ignore[arg-type]
    if isinstance(column.dtype, pd.CategoricalDtype) or any(_calls(node, "C") for node in uses):
        base, *others = column.astype("category").cat.categories
        for other in others:
            label = f"{other:g}" if isinstance(other, float) else other
            yield _Move(f"{name}_{label}", name, base, other)
        return
    values = frame[name].to_numpy(dtype=float)
    if column.isin((0, 1)).all():
        yield _Move(name, name, 0.0, 1.0)
    elif any(map(_jumps, uses)):
        yield _Move(name, name, values, values + 1)
    else:
        # Only the design matrix is differenced, which is exact up to squares. The step keeps a
        # positive variable positive, for the sake of logarithms.
        size = np.full(len(values), float(column.std(ddof=0)) or 1.0)
        step = _STEP * (np.minimum(values, size) if (values > 0).all() else size)
        before, after = values - step, values + step
        yield _Move(name, name, before, after, (after - before)[:, None])


def _calls(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == function


def _jumps(node: ast.AST) -> bool:
    """Whether this is a step function, whose slope says nothing."""
    rounding = isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
    return isinstance(node, ast.Compare) or rounding or _calls(node, "floor")
