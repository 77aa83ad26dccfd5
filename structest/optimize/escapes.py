"""Points to try before a search is called converged, where slopes alone cannot show a way on."""

from collections.abc import Iterator

import numpy as np

from structest.optimize.objective import Objective, Point, curvature_floor

_NO_SLOPE = 1e-6  # of log-likelihood, over one scale
_LENGTHS = (1.0, 0.1, 0.01)  # in scales
_HALVINGS = 12


def better_point(
    objective: Objective, point: Point, hessian: np.ndarray, least_gain: float
) -> Point | None:
    """A point that gains over `least_gain`, off a bound or back from a flat region, if any does."""
    for candidates in (_off_bounds, _toward_zero):
        for x in candidates(objective, point, hessian):
            trial = objective.evaluate(np.clip(x, objective.lower, objective.upper))
            if trial.finite and trial.value < point.value - least_gain:
                return trial
    return None


def _off_bounds(objective: Objective, point: Point, hessian: np.ndarray) -> Iterator[np.ndarray]:
    """A bound with no slope against it may hold a saddle, as for a standard deviation at 0."""
    scale, pinned = objective.flat_scale(point.x), objective.pinned(point)
    weak = pinned & (np.abs(point.gradient) * scale < _NO_SLOPE)
    if not weak.any():
        return
    inward = np.where(point.x <= objective.lower, scale, -scale)
    moves = np.diag(inward)[:, weak]
    # The other parameters follow, to stay at their own optimum.
    unit = curvature_floor(hessian, scale)[~pinned, None] ** -0.5
    others = hessian[np.ix_(~pinned, ~pinned)] * unit * unit.T + np.eye(len(unit))
    moves[~pinned] = -unit * np.linalg.lstsq(others, unit * (hessian @ moves)[~pinned])[0]
    curvature = moves.T @ hessian @ moves
    mixes = list(np.eye(len(curvature)))
    if len(curvature) > 1:
        lowest = np.linalg.eigh(curvature)[1][:, 0]
        mixes += [mix for mix in (lowest.clip(0), (-lowest).clip(0)) if mix.any()]
    for mix in mixes:
        if mix @ curvature @ mix < _NO_SLOPE:
            yield from (point.x + length * moves @ mix for length in _LENGTHS)


def _toward_zero(objective: Objective, point: Point, hessian: np.ndarray) -> Iterator[np.ndarray]:
    """With no scale to limit its steps, a parameter can overshoot to where it has no effect."""
    flat = np.abs(np.diag(hessian)) < curvature_floor(hessian, objective.flat_scale(point.x))
    for k in np.flatnonzero(flat & np.isnan(objective.scale) & (np.abs(point.x) > 1)):
        for halvings in range(1, _HALVINGS + 1):
            yield np.where(np.arange(len(flat)) == k, point.x / 2**halvings, point.x)
