"""Predictions and average marginal effects, with errors by the delta method."""

import ast
from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit, logit

from structest.core.errors import SpecificationError
from structest.core.model import Axes
from structest.core.parameters import Params
from structest.data.expressions import variables_in
from structest.inference.hypotheses import delta_method
from structest.models.common.equation import Equation
from structest.models.common.formulas import averaging_weights
from structest.results.derived import NOT_IDENTIFIED
from structest.results.fit import Fit

Matrices = Mapping[str, Any]
"""The design matrix of each equation."""

_Shift = Callable[[Params], dict[str, Array]]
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
        margin = (table["upper"] - table["estimate"]) / (share * (1 - share))
        table["lower"], table["upper"] = expit(logit(share) - margin), expit(logit(share) + margin)
    lost = np.repeat(np.logical_not(estimable), len(table) // np.size(estimable))
    table.loc[lost, table.select_dtypes("number").columns] = np.nan
    table.loc[lost, "status"] = NOT_IDENTIFIED
    return table.drop(columns=["z", "p"]) if probability else table


class _Moves(NamedTuple):
    """One variable's values `before`, and after each named move. With `step`, a slope is wanted."""

    before: Any
    after: dict[str, Any]
    step: np.ndarray | None = None


def marginal_effects(
    model: Any,
    fit: Fit,
    frame: pd.DataFrame,
    variables: list[str],
    level: float,
    kind: str | None,
) -> pd.DataFrame:
    """The effects in `frame`, averaged with the weights of the fit's data."""
    data = fit.require_model()[1]
    factors = [tree for formula in model._formulas().values() for tree in formula.factors]
    here, weights = model._matrices(data, frame), averaging_weights(data)

    def matrices(variable: str, value: Any) -> Matrices:
        return model._matrices(data, model._with_values(frame, {variable: value}))

    def shift(change: Matrices) -> _Shift:
        """Only the columns that move are kept, because there may be hundreds of moves."""
        parts = {}
        for key, equation in model._equations(data).items():
            moved = change[key].any(axis=0)
            parts[key] = Equation(tuple(compress(equation.names, moved))), change[key][:, moved]
        return lambda params: {key: part.value(params, by) for key, (part, by) in parts.items()}

    names, estimable, plans = [], [], []
    for variable in variables:
        moves = _moves(variable, factors, data.frame, frame)
        before = matrices(variable, moves.before)
        start = shift(jax.tree.map(np.subtract, before, here)) if moves.step is None else None
        for name, value in moves.after.items():
            after, step = matrices(variable, value), 1.0 if moves.step is None else moves.step
            change = {key: (after[key] - before[key]) / step for key in after}
            names.append(name)
            estimable.append(model._estimable(change, data, 0.0).all())
            plans.append((start, shift(change)))
    if not plans:
        raise SpecificationError(f'"{model.formula}" has no covariate whose effect could be given.')

    def effects(params: Params) -> Array:
        def mean(*parts: dict[str, Array]) -> Array:
            indices = {key: sum(part[key] for part in parts) for key in here}
            return weights @ model._expected(params, indices, data)

        now = model._indices(params, here, data)
        return jnp.stack(
            [
                jax.jvp(mean, (now,), (move(params),))[1]
                if start is None
                else mean(now, start(params), move(params)) - mean(now, start(params))
                for start, move in plans
            ]
        )

    axes = {"variable": names} | model._levels(data)
    return with_errors(fit, effects, axes, level=level, kind=kind, estimable=np.array(estimable))


def _moves(
    name: str, factors: list[ast.expr], observed: pd.DataFrame, frame: pd.DataFrame
) -> _Moves:
    column = observed[name]
    uses = [node for tree in factors for node in ast.walk(tree) if name in variables_in(node)]  # type: ignore[arg-type]
    if isinstance(column.dtype, pd.CategoricalDtype) or any(_calls(node, "C") for node in uses):
        base, *others = column.astype("category").cat.categories
        labels = [f"{other:.15g}" if isinstance(other, float) else other for other in others]
        return _Moves(base, {f"{name}_{text}": to for text, to in zip(labels, others, strict=True)})
    values = frame[name].to_numpy(dtype=float)
    if column.isin((0, 1)).all():
        return _Moves(0.0, {name: 1.0})
    if any(map(_jumps, uses)):
        return _Moves(values, {name: values + 1})
    # Only the design matrix is differenced, which is exact up to squares. The step keeps a
    # positive variable positive, for the sake of logarithms.
    size = np.full(len(values), float(column.std(ddof=0)) or 1.0)
    step = _STEP * (np.minimum(values, size) if (values > 0).all() else size)
    before, after = values - step, values + step
    return _Moves(before, {name: after}, (after - before)[:, None])


def _calls(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == function


def _jumps(node: ast.AST) -> bool:
    """Whether this is a step function, whose slope says nothing."""
    rounding = isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)
    return isinstance(node, ast.Compare) or rounding or _calls(node, "floor")
