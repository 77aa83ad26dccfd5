"""The default optimiser: a trust region on BHHH curvature, with an exact-Hessian finish.

BHHH alone converges slowly where the outer product of scores is not the Hessian, as in a mixture.
So a correction is estimated from the change in gradients (Dennis, Gay and Welsch's secant update),
and used whenever it predicted the last step better. Where the exact Hessian is cheap, it takes the
correction's place every few steps. Convergence is declared on the exact Hessian.
"""

from functools import cache
from threading import current_thread, main_thread

import numpy as np
from threadpoolctl import ThreadpoolController

from structest.optimize.escapes import better_point
from structest.optimize.objective import Callback, Objective, Point, Search, curvature_floor

TOLERANCE = 1e-8
"""The most log-likelihood that a Newton step may still promise at convergence."""

PLATEAU = 0.01
"""The same where parameters drift toward infinity, so that there is no optimum to arrive at."""

_MOST_HESSIANS = 25
_STALL_STEPS = 12
_STALE_STEPS = 24
_NEWTON_STEPS = 6
_VALLEY_STEPS = 30
_CORRECTIONS = 3
_PLATEAU_CURVATURE = 100.0  # of a standard error of ten scales, in the units of `_spectrum`
_CAUSES = {
    "settled": "converged",
    "stalled": "the objective stopped improving",
    "stuck": "no step improves the objective, though its slope is not zero",
    "exhausted": "it stopped at the limit of {} iterations",
}


def newton(
    objective: Objective,
    start: np.ndarray,
    max_iterations: int = 2000,
    tolerance: float = TOLERANCE,
    callback: Callback = lambda point: None,
    exact: bool = True,
    curvature: np.ndarray | None = None,
) -> Search:
    """Minimise from `start`. Without `exact`, stop when the cheap curvature promises no more.

    `curvature` is a Hessian to begin with, such as that of a nearby fit.
    """
    # NumPy's threads spin after each small eigenproblem, on the cores that JAX needs next.
    alone = current_thread() is main_thread()  # the limit is the whole process's
    with _thread_pools().limit(limits=1 if alone else None, user_api="blas"):
        region = _TrustRegion(objective, objective.evaluate(start), max_iterations, callback)
        if curvature is not None:
            region.correction, region.use_correction = curvature - region.point.curvature, True
        return _newton(region, tolerance, exact)


_thread_pools = cache(ThreadpoolController)


def _newton(region: "_TrustRegion", tolerance: float, exact: bool) -> Search:
    objective, max_iterations = region.objective, region.budget
    if not region.point.finite:
        return region.end(False, "the objective or its gradient is not finite at the start")
    if not exact or objective.hessian is None:
        outcome = region.advance(tolerance, 100 * tolerance)
        return region.end(
            outcome in ("settled", "stalled"), _CAUSES[outcome].format(max_iterations)
        )
    region.may_use_hessian = True
    plateau = PLATEAU * tolerance / TOLERANCE if tolerance < TOLERANCE else max(PLATEAU, tolerance)
    outcome = region.advance(tolerance, plateau)
    for _ in range(_MOST_HESSIANS):
        if outcome == "exhausted":
            return region.end(False, _CAUSES[outcome].format(max_iterations))
        anchor, steps = region.point, len(region.history)
        hessian = region.hessian()
        if not np.isfinite(hessian).all():
            return region.end(False, "the Hessian is not finite")
        if _remaining_gain(objective, anchor, hessian) < max(tolerance, 10 * region.noise):
            if region.escape(anchor, hessian, 100 * max(tolerance, 10 * region.noise)):
                outcome = region.advance(tolerance, plateau)
                continue
            point = _polish(objective, anchor, hessian, region.noise)
            return Search(point, True, "converged", [*region.history, point.value], hessian)
        level = _remaining_gain(objective, anchor, hessian, least=_PLATEAU_CURVATURE) < plateau
        region.learn(hessian)
        # With a real optimum so near, a few steps from the exact Hessian settle on it.
        outcome = region.advance(tolerance, plateau, most_steps=_NEWTON_STEPS)
        moved = len(region.history) > steps
        drifting = np.any(_spectrum(objective, anchor, hessian)[0] < _PLATEAU_CURVATURE)
        if (
            level
            and drifting
            and outcome in ("paused", "stuck")
            and anchor.value - region.point.value < plateau
        ):
            if region.escape(anchor, hessian, plateau):
                outcome = region.advance(tolerance, plateau)
                continue
            message = f"converged on a plateau, where a Newton step promises under {plateau:g}"
            return Search(anchor, True, message, region.history[:steps], hessian, plateau=True)
        if outcome == "paused":
            outcome = region.advance(tolerance, plateau)
        elif not moved and outcome != "exhausted":
            return region.end(False, _CAUSES["stuck"])
    return region.end(False, "the search keeps stalling short of an optimum")


class _TrustRegion:
    """The state of the trust region."""

    def __init__(self, objective: Objective, point: Point, budget: int, callback: Callback) -> None:
        self.objective, self.point, self.budget, self.callback = objective, point, budget, callback
        self.history = [point.value]
        self.scale, self.radius = objective.step_scale(point), 1.0
        self.correction = np.zeros_like(point.curvature)
        self.use_correction = self.correction_is_exact = self.may_use_hessian = (
            self.discounts_updates
        ) = False
        self.steps_uncorrected = 0
        self._exact: tuple[Point, np.ndarray] | None = None

    def hessian(self) -> np.ndarray:
        """The exact Hessian at the present point."""
        if self._exact is None or self._exact[0] is not self.point:
            assert self.objective.hessian
            self._exact = self.point, self.objective.hessian(self.point.x)
        return self._exact[1]

    @property
    def noise(self) -> float:
        return 1e-14 * max(abs(self.point.value), self.objective.units)

    @property
    def _in_valley(self) -> bool:
        """Whether a likelihood without declared scales is taking many steps."""
        unscaled = bool(np.isnan(self.objective.scale).any())
        return self.may_use_hessian and unscaled and len(self.history) > _VALLEY_STEPS

    def end(self, converged: bool, message: str) -> Search:
        return Search(self.point, converged, message, self.history)

    def learn(self, hessian: np.ndarray) -> None:
        self.correction, self.radius = hessian - self.point.curvature, max(self.radius, 1.0)
        self.use_correction = self.correction_is_exact = True

    def escape(self, anchor: Point, hessian: np.ndarray, least_gain: float) -> bool:
        """Start afresh from a better point that the slopes at `anchor` do not lead to, if any."""
        better = better_point(self.objective, anchor, hessian, least_gain)
        if better is not None:
            self.point, self.scale, self.radius = better, self.objective.step_scale(better), 1.0
            self.correction = np.zeros_like(hessian)
            self.use_correction = self.correction_is_exact = False
            self.history.append(better.value)
            self.callback(better)
        return better is not None

    def advance(self, tolerance: float, least_progress: float, most_steps: float = np.inf) -> str:
        """Step until there is a reason to stop, and name it."""
        began = len(self.history)
        while self.budget > 0:
            point, model = self.point, self.point.curvature + self.correction * self.use_correction
            remaining = _remaining_gain(
                self.objective, point, model, signed=self.correction_is_exact
            )
            if remaining < tolerance / 10:
                return "settled"
            step = _bounded_step(self.objective, point, model, self.scale, self.radius)
            promised = -_change(point, model, step)
            if promised < self.noise or self.radius < 1e-12:
                return "stuck"
            if len(self.history) - began >= most_steps:
                return "paused"
            if len(self.history) - began >= _STALL_STEPS:
                gains = -np.diff(self.history[-_STALL_STEPS - 1 :])
                # Gains that shrink fast are about to settle, and are worth the few steps more.
                if gains.sum() < least_progress and gains[-4:].sum() > gains[:4].sum() / 100:
                    return "stalled"
            self.budget -= 1
            self._attempt(step, promised)
        return "exhausted"

    def _attempt(self, step: np.ndarray, promised: float) -> None:
        objective, point = self.objective, self.point
        trial = objective.evaluate(np.clip(point.x + step, objective.lower, objective.upper))
        if trial.finite and point.value - trial.value > max(1.8 * promised, 1.0):
            trial = _stretched(objective, point, trial)
            step = trial.x - point.x
        elif self._in_valley and trial.finite and point.value - trial.value < promised * 3 / 4:
            trial = _corrected(objective, point, trial, promised)
        gain = point.value - trial.value if trial.finite else -np.inf
        if gain <= 0 and self._in_valley and self.use_correction and not self.correction_is_exact:
            # The secant correction is at fault, not the radius: it ages fast as the valley turns.
            self.correction, self.use_correction = np.zeros_like(self.correction), False
            return
        length = float(np.linalg.norm(step / self.scale))
        if gain < promised / 4:
            self.radius = length / (2 if gain > 0 else 3)
        elif gain > promised * 3 / 4:
            self.radius = max(self.radius, 2 * length)
        if trial.finite and not self.correction_is_exact:
            misses = [
                abs(gain + _change(point, point.curvature + g, step)) for g in (0, self.correction)
            ]
            self.use_correction = misses[1] < misses[0]
        if gain > 0:
            self._accept(trial)

    def _accept(self, trial: Point) -> None:
        step, change = trial.x - self.point.x, trial.gradient - self.point.gradient
        # A stale correction never predicts again, and BHHH alone zigzags down a valley.
        self.steps_uncorrected = 0 if self.use_correction else self.steps_uncorrected + 1
        self.discounts_updates |= self.steps_uncorrected > _STALE_STEPS
        self.correction = _secant_update(self.correction, self.point, trial, self.discounts_updates)
        self.point, self.correction_is_exact = trial, False
        self.scale = np.minimum(self.objective.step_scale(trial), 2 * self.scale)
        self.history.append(trial.value)
        self.callback(trial)
        # Under a misspecified likelihood the scores can dwarf the Hessian, beyond any learning.
        misleading = 0 < 30 * step @ change < step @ trial.curvature @ step
        every = self.objective.hessian_every
        due = every and (len(self.history) - 1) % every == 0
        if self.may_use_hessian and (due or (misleading and len(self.history) > _STALL_STEPS)):
            hessian = self.hessian()
            if np.isfinite(hessian).all():
                self.correction, self.use_correction = hessian - trial.curvature, True


def _stretched(objective: Objective, point: Point, trial: Point) -> Point:
    """Lengthen a step while that pays: far from the optimum, BHHH overstates the curvature."""
    for _ in range(30):
        x = np.clip(point.x + 3 * (trial.x - point.x), objective.lower, objective.upper)
        further = objective.evaluate(x)
        if not (further.finite and further.value < trial.value):
            break
        trial = further
    return trial


def _corrected(objective: Objective, point: Point, trial: Point, promised: float) -> Point:
    """Second-order corrections: back to the floor of a curved valley, across the step taken."""
    moving, size = ~objective.pinned(point), np.sqrt(np.diag(point.curvature))
    moving &= size > 0
    along = ((trial.x - point.x) * size)[moving]
    if len(along) < 2 or not along.any():
        return trial
    across = np.zeros((len(size), len(along) - 1))
    across[moving] = np.linalg.svd(along[None])[2][1:].T / size[moving, None]
    inverse = across @ np.linalg.pinv(across.T @ point.curvature @ across, rcond=1e-13) @ across.T
    for _ in range(_CORRECTIONS):
        x = np.clip(trial.x - inverse @ trial.gradient, objective.lower, objective.upper)
        further = objective.evaluate(x)
        if not (further.finite and further.value < trial.value):
            break
        trial = further
        if point.value - trial.value > promised * 3 / 4:
            break
    return trial


def _change(point: Point, model: np.ndarray, step: np.ndarray) -> float:
    return float(point.gradient @ step + step @ model @ step / 2)


def _secant_update(correction: np.ndarray, old: Point, new: Point, discounting: bool) -> np.ndarray:
    """The secant update, against the mean of the two points' curvatures.

    With `discounting` it is against the new point's alone, and too large a correction shrinks.
    """
    step, change = new.x - old.x, new.gradient - old.gradient
    along = step @ change
    if along <= 0:
        return correction
    wanted = change - (new.curvature if discounting else (old.curvature + new.curvature) / 2) @ step
    if discounting and (expected := abs(step @ correction @ step)) > abs(step @ wanted):
        correction = correction * abs(step @ wanted) / expected
    miss = wanted - correction @ step
    outer = np.outer(miss, change) / along
    return correction + outer + outer.T - (miss @ step) / along * np.outer(change, change) / along


def _spectrum(objective: Objective, point: Point, hessian: np.ndarray) -> tuple[np.ndarray, ...]:
    """Eigenvalues and directions of the unpinned parameters, in units where below 1 is flat."""
    moving = ~objective.pinned(point)
    unit = curvature_floor(hessian, objective.flat_scale(point.x))[moving] ** -0.5
    values, vectors = np.linalg.eigh(hessian[np.ix_(moving, moving)] * np.outer(unit, unit))
    directions = np.zeros((len(moving), len(values)))
    directions[moving] = vectors * unit[:, None]
    return values, directions


def _remaining_gain(
    objective: Objective, point: Point, hessian: np.ndarray, signed: bool = True, least: float = 1.0
) -> float:
    """What a Newton step would gain with at least this curvature; at a saddle, if `signed`, all."""
    values, directions = _spectrum(objective, point, hessian)
    if signed and np.any(values < -least):
        return np.inf
    return float(np.sum((point.gradient @ directions) ** 2 / np.maximum(np.abs(values), least)) / 2)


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
