"""Finite differences, for simulations on fixed draws, whose results are step functions."""

from collections.abc import Callable

import numpy as np

from structest.core.errors import SpecificationError
from structest.core.parameters import Parameters

DEFAULT_STEP = 0.1
"""The share of a parameter's scale: wide enough to cross many jumps of a step function."""

_WIDENINGS = (1, 3, 10)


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
