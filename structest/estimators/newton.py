"""The default optimiser: a trust region on BHHH curvature, with an exact-Hessian finish.

BHHH alone converges slowly where the outer product of scores is not the Hessian, as in a mixture.
So the gap between the two is learnt from the change in gradients (Dennis, Gay and Welsch's secant
update), and used whenever it predicted the last step better. Convergence is declared on the exact
Hessian only.
"""

import numpy as np

from structest.estimators.identification import curvature_floor
from structest.estimators.search import Callback, Objective, Point, Search

TOLERANCE = 1e-8
"""The most log-likelihood that a Newton step may still promise at convergence."""

_MOST_HESSIANS = 25
_STALL_STEPS = 12


def newton(
    objective: Objective,
    start: np.ndarray,
    max_iterations: int = 2000,
    tolerance: float = TOLERANCE,
    callback: Callback = lambda point: None,
    exact: bool = True,
) -> Search:
    """Minimise from `start`. Without `exact`, stop when the cheap curvature promises no more."""
    point = objective.evaluate(start)
    history = [point.value]
    if not point.finite:
        return Search(
            point, False, "the objective or its gradient is not finite at the start", history
        )
    exact = exact and objective.hessian is not None
    scale, radius = objective.step_scale(point), 1.0
    gap, use_gap = np.zeros_like(point.curvature), False
    hessian, hessians, since_hessian = None, 0, 0
    for _ in range(max_iterations):
        model = point.curvature + gap * use_gap
        noise = 1e-14 * max(abs(point.value), objective.units)
        step = _bounded_step(objective, point, model, scale, radius)
        promised = -_change(point, model, step)
        recent = history[-_STALL_STEPS] - point.value if since_hessian >= _STALL_STEPS else np.inf
        settled = _remaining_gain(objective, point, model, signed=False) < tolerance / 10
        stuck = promised < noise or radius < 1e-12
        if settled or stuck or recent < tolerance * 100:
            if not exact:
                return Search(
                    point, not stuck or settled, "the objective stopped improving", history
                )
            if hessian is None:
                if hessians == _MOST_HESSIANS:
                    return Search(
                        point, False, "the search keeps stalling short of an optimum", history
                    )
                hessian = objective.hessian(point.x)  # type: ignore[misc]
                hessians, since_hessian = hessians + 1, 0
                if not np.isfinite(hessian).all():
                    return Search(point, False, "the Hessian is not finite", history)
                if _remaining_gain(objective, point, hessian) < max(tolerance, 10 * noise):
                    point = _polish(objective, point, hessian, noise)
                    return Search(point, True, "converged", [*history, point.value], hessian)
                gap, use_gap, radius = hessian - point.curvature, True, max(radius, 1.0)
                continue
            if stuck:
                cause = "no step improves the objective, though its slope is not zero"
                return Search(point, False, cause, history, hessian)
        trial = objective.evaluate(np.clip(point.x + step, objective.lower, objective.upper))
        if trial.finite and point.value - trial.value > max(1.8 * promised, 1.0):
            trial = _stretched(objective, point, trial)
            step = trial.x - point.x
        gain = point.value - trial.value if trial.finite else -np.inf
        length = np.linalg.norm(step / scale)
        if gain < promised / 4:
            radius = length / (2 if gain > 0 else 3)
        elif gain > promised * 3 / 4:
            radius = max(radius, 2 * length)
        if trial.finite and hessian is None:
            misses = [abs(gain + _change(point, point.curvature + g, step)) for g in (0, gap)]
            use_gap = misses[1] < misses[0]
        if gain > 0:
            gap = _learn_gap(gap, point, trial)
            # Under a misspecified likelihood the scores can dwarf the Hessian, beyond any learning.
            along = step @ (trial.gradient - point.gradient)
            misleading = 0 < 30 * along < step @ trial.curvature @ step
            if exact and misleading and len(history) > _STALL_STEPS:
                exact_gap = objective.hessian(trial.x) - trial.curvature  # type: ignore[misc]
                if np.isfinite(exact_gap).all():
                    gap, use_gap = exact_gap, True
            point, hessian, since_hessian = trial, None, since_hessian + 1
            scale = np.minimum(objective.step_scale(point), 2 * scale)
            history.append(point.value)
            callback(point)
    return Search(point, False, f"it stopped at the limit of {max_iterations} iterations", history)


def _stretched(objective: Objective, point: Point, trial: Point) -> Point:
    """Lengthen a step while that pays: far from the optimum, BHHH overstates the curvature."""
    for _ in range(30):
        x = np.clip(point.x + 3 * (trial.x - point.x), objective.lower, objective.upper)
        further = objective.evaluate(x)
        if not (further.finite and further.value < trial.value):
            break
        trial = further
    return trial


def _change(point: Point, model: np.ndarray, step: np.ndarray) -> float:
    return float(point.gradient @ step + step @ model @ step / 2)


def _learn_gap(gap: np.ndarray, old: Point, new: Point) -> np.ndarray:
    step, change = new.x - old.x, new.gradient - old.gradient
    along = step @ change
    if along <= 0:
        return gap
    wanted = change - (old.curvature + new.curvature) @ step / 2
    miss = wanted - gap @ step
    outer = np.outer(miss, change) / along
    return gap + outer + outer.T - (miss @ step) / along * np.outer(change, change) / along


def _spectrum(objective: Objective, point: Point, hessian: np.ndarray) -> tuple[np.ndarray, ...]:
    """Eigenvalues and directions of the unpinned parameters, in units where below 1 is flat."""
    moving = ~objective.pinned(point)
    unit = curvature_floor(hessian, objective.flat_scale(point.x))[moving] ** -0.5
    values, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)] * np.outer(unit, unit))
    directions = np.zeros((len(moving), len(values)))
    directions[moving] = vectors * unit[:, None]
    return values, directions


def _remaining_gain(
    objective: Objective, point: Point, hessian: np.ndarray, signed: bool = True
) -> float:
    """What a Newton step would gain; without limit at a saddle, if `signed`."""
    values, directions = _spectrum(objective, point, hessian)
    if signed and np.any(values < -1):
        return np.inf
    return float(np.sum((point.gradient @ directions) ** 2 / np.maximum(np.abs(values), 1)) / 2)


def _polish(objective: Objective, point: Point, hessian: np.ndarray, noise: float) -> Point:
    """Newton steps too small for the value to register, so that the start leaves no trace."""
    values, directions = _spectrum(objective, point, hessian)
    inverse = (directions[:, values > 1] / values[values > 1]) @ directions[:, values > 1].T
    for _ in range(3):
        step = -inverse @ point.gradient
        trial = objective.evaluate(np.clip(point.x + step, objective.lower, objective.upper))
        closer = trial.finite and trial.gradient @ inverse @ trial.gradient < -point.gradient @ step
        if not closer or trial.value > point.value + 10 * noise:
            break
        point = trial
    return point


def _bounded_step(
    objective: Objective, point: Point, model: np.ndarray, scale: np.ndarray, radius: float
) -> np.ndarray:
    """Walk toward the trust-region step; hold each parameter that meets a bound, and aim again."""
    moving, step = ~objective.pinned(point), np.zeros_like(point.x)
    room = objective.lower - point.x, objective.upper - point.x
    while moving.any():
        unit, held = scale[moving], np.where(moving, 0.0, step)
        target = held.copy()
        target[moving] = unit * _ball_step(
            (point.gradient + model @ held)[moving] * unit,
            model[np.ix_(moving, moving)] * np.outer(unit, unit),
            radius,
        )
        inside = np.clip(target, *room)
        outside = inside != target
        if not outside.any():
            return target
        shares = np.full(len(step), np.inf)
        shares[outside] = (inside - step)[outside] / (target - step)[outside]
        first = np.argmin(shares)
        step = step + shares[first] * (target - step)
        # Overshoot by a rounding error, so that the clipped point lies exactly on the bound.
        step[first], moving[first] = inside[first] * (1 + 1e-12), False
        room[0][first] = room[1][first] = step[first]
    return step


def _ball_step(gradient: np.ndarray, hessian: np.ndarray, radius: float) -> np.ndarray:
    """The minimum of a quadratic within a ball."""
    values, vectors = np.linalg.eigh(hessian)
    slopes = gradient @ vectors
    tiny = 1e-15 * np.abs(values).max() + 1e-12
    least = max(-values[0], 0.0) + tiny

    def step(extra: float) -> np.ndarray:
        return -slopes / (values + least + extra)

    if np.linalg.norm(step(0.0)) <= radius:
        inside = step(0.0)
        if values[0] < -max(1e3 * tiny, 1e-5):  # a saddle with no slope along its way down
            inside[0] = np.copysign(np.sqrt(radius**2 - inside[1:] @ inside[1:]), inside[0])
        return vectors @ inside
    low, high = tiny / 1e3, float(np.linalg.norm(slopes)) / radius
    for _ in range(50):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.linalg.norm(step(middle)) > radius else (low, middle)
    return vectors @ step(high)
