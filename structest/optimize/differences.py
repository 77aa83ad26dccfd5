"""Finite differences, for simulations on fixed draws, whose results are step functions."""

from collections.abc import Callable

import numpy as np

from structest.core.errors import SpecificationError
from structest.core.parameters import Parameters
from structest.optimize.objective import Objective, curvature_floor

DEFAULT_STEP = 0.1
"""The share of a parameter's scale: wide enough to cross many jumps of a step function."""

_WIDENINGS = (1, 3, 10)
_HESSIAN_STEP = 0.1  # in standard errors, which crosses many kinks
_LONGEST_STEP = 0.01  # in scales, where the scores say nothing


def step_sizes(parameters: Parameters, x: np.ndarray, share: float) -> np.ndarray:
    """`share` of each scale. Without a scale, of the value or 1, within the width of the bounds."""
    if not share > 0:
        raise SpecificationError(f"step is {share}; give a positive share, such as 0.1.")
    scale, room = (
        parameters.vector("scale"),
        parameters.vector("upper") - parameters.vector("lower"),
    )
    return share * np.where(np.isnan(scale), np.minimum(np.maximum(np.abs(x), 1.0), room), scale)


def probes(x: np.ndarray, parameters: Parameters, k: int, step: float) -> list[np.ndarray]:
    """The points a step below and above `x` in parameter k, kept within the bounds."""
    shift = step * (np.arange(len(x)) == k)
    box = parameters.vector("lower"), parameters.vector("upper")
    return [np.clip(x + sign * shift, *box) for sign in (-1, 1)]


def central_differences(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    parameters: Parameters,
    steps: np.ndarray,
) -> np.ndarray:
    """Slopes [values, free]. A step that changes nothing is widened, to get off a plateau."""
    columns = []
    for k, step in enumerate(steps):
        for factor in _WIDENINGS:
            below, above = probes(x, parameters, k, factor * step)
            change = function(above) - function(below)
            if np.any(change != 0):
                break
        columns.append(change / (above[k] - below[k]))
    return np.stack(columns, axis=-1)


def hessian_across_kinks(objective: Objective, x: np.ndarray) -> np.ndarray:
    """From differences of gradients, along the axes of the scores' outer product.

    Along single parameters, the noise of a well measured direction would swamp a poor one.
    """
    point = objective.evaluate(x)
    if not point.finite:
        return np.full(point.curvature.shape, np.nan)
    floor = curvature_floor(point.curvature, objective.flat_scale(x))
    information = point.curvature + np.diag(floor)
    room, size = np.minimum(x - objective.lower, objective.upper - x), np.sqrt(np.diag(information))
    correlation = information / np.outer(size, size)
    # A parameter near a bound moves by itself, so that it can stop there.
    inside = room > _HESSIAN_STEP * np.sqrt(np.diag(np.linalg.inv(correlation))) / size
    steps, (values, axes) = np.eye(len(x)), np.linalg.eigh(correlation[np.ix_(inside, inside)])
    steps[np.ix_(inside, inside)] = axes / np.sqrt(values)
    steps *= _HESSIAN_STEP / size[:, None]
    steps /= np.maximum(np.abs(steps.T / objective.flat_scale(x)).max(axis=1) / _LONGEST_STEP, 1)
    moves, changes = [], []
    for step in steps.T:
        ends = (np.clip(x + side * step, objective.lower, objective.upper) for side in (-1, 1))
        low, high = (end if end.finite else point for end in map(objective.evaluate, ends))
        if low is high:
            return np.full(point.curvature.shape, np.nan)
        moves.append(high.x - low.x)
        changes.append(high.gradient - low.gradient)
    hessian = np.linalg.solve(np.array(moves), np.array(changes))
    return (hessian + hessian.T) / 2
