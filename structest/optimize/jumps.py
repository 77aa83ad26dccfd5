"""Finding jumps in a function, which its derivatives miss."""

from collections.abc import Callable

import numpy as np

_MISSED_SHARE = 0.05
"""An assumption: jumps matter if they make up this share of a function's change over a step."""

_DIRECTIONS = 2

Probe = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a point and a step, the values there and their slopes along the step."""


def within_bounds(
    x: np.ndarray, step: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The step, shortened so that it can be taken both ways and stay off the bounds."""
    room, moved = np.minimum(x - lower, upper - x), step != 0
    return step * np.min(0.9 * room[moved] / np.abs(step[moved]), initial=1.0)


def find_jumps(
    probe: Probe, x: np.ndarray, steps: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Which values change by other than the integral of their slopes, along mixes of `steps`."""
    mixes = np.random.default_rng(0).normal(size=(_DIRECTIONS, steps.shape[1]))
    found = [
        _jumps_along(probe, x, within_bounds(x, steps @ mix / np.linalg.norm(mix), lower, upper))
        for mix in mixes[: steps.shape[1]]
    ]
    return np.any(found, axis=0)


@np.errstate(invalid="ignore", over="ignore")
def _jumps_along(probe: Probe, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    (low, first), (_, middle), (high, last) = (probe(x + t * step, step) for t in (-1, 0, 1))
    change = high - low
    size = np.abs(change) + np.abs(first) + np.abs(last)
    least = _MISSED_SHARE * size / 2 + 1e-7 * np.abs(high) + 1e-10
    suspect = np.abs(change - (first + 4 * middle + last) / 3) > least
    if not suspect.any():
        return suspect

    def integral(nodes: int) -> np.ndarray:
        places, weights = np.polynomial.legendre.leggauss(nodes)
        return weights @ np.array([probe(x + t * step, step)[1] for t in places])

    # Simpson's rule also fails on a sharp curve. A finer rule then agrees, or keeps changing.
    coarse, fine = integral(5), integral(12)
    missed = np.abs(change - fine)
    return suspect & (missed > least) & (np.abs(fine - coarse) < missed / 10)
