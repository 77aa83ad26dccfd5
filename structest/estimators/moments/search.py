"""Minimising weighted moments, and judging where the search ended.

Whatever the weights, flatness and the distance to the optimum are measured with the efficient
ones, so that they come out in standard errors.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from structest.estimators.moments.conditions import Conditions
from structest.estimators.moments.weights import Variance, inverse_root
from structest.optimize.back_ends import minimize, run_back_end
from structest.optimize.differences import probes
from structest.optimize.objective import Callback, Objective, Point, Search
from structest.optimize.trust_region import newton
from structest.results.conclude import identify_at
from structest.results.identification import Identification

_SETTLED = 1e-8
_NEAR_ENOUGH = 0.01
_ROUGHLY_SETTLED = 0.1
_POLISH_STEPS = 10


def _within_bounds(conditions: Conditions, evaluate: Any) -> Objective:
    lower, upper, scale = map(conditions.parameters.vector, ("lower", "upper", "scale"))
    return Objective(evaluate, None, lower, upper, scale, conditions.size)


@dataclass(frozen=True, eq=False)
class Criterion:
    """Half the squared length of `root @ (total - target)`."""

    variance: Variance
    root: np.ndarray
    target: np.ndarray | float = 0.0

    @property
    def conditions(self) -> Conditions:
        return self.variance.conditions

    def value(self, x: np.ndarray) -> float:
        residual = self.root @ (self.conditions.total(x) - self.target)
        return float(residual @ residual / 2) if np.isfinite(residual).all() else np.inf

    def point(self, x: np.ndarray) -> Point:
        with np.errstate(invalid="ignore", over="ignore"):
            at = self.conditions.at(x)
            residual, slopes = self.root @ (at.total - self.target), self.root @ at.jacobian
            return Point(x, float(residual @ residual / 2), residual @ slopes, slopes.T @ slopes)

    def objective(self) -> Objective:
        return _within_bounds(self.conditions, self.point)

    def identification(self, x: np.ndarray) -> Identification:
        at = self.conditions.at(x)
        efficient = Criterion(self.variance, self.variance.reference_root(at), at.total)
        point = efficient.point(x)
        # A direction along which the objective rises is judged by values alone.
        by_value = _within_bounds(
            self.conditions, lambda x: point._replace(value=efficient.value(x))
        )
        return identify_at(Search(point, True, ""), by_value, self.conditions.parameters)

    def response(self, x: np.ndarray, identified: np.ndarray) -> np.ndarray:
        """How far the optimum moves along each identified direction, for a change in each sum."""
        slopes = self.root @ self.conditions.at(x).jacobian @ identified
        return -np.linalg.pinv(slopes, rcond=1e-14) @ self.root

    def remaining(self, x: np.ndarray, identified: np.ndarray) -> np.ndarray:
        """The Gauss-Newton step along the identified directions, in standard errors."""
        return self.response(x, identified) @ (self.conditions.total(x) - self.target)

    def rescaled(self, x: np.ndarray) -> "Criterion":
        """The same weights times a number that puts the objective in log-likelihood units."""
        reference_root = self.variance.reference_root(self.conditions.at(x))
        size = np.sum(np.linalg.solve(reference_root.T, self.root.T) ** 2) / len(reference_root)
        return replace(self, root=self.root / np.sqrt(size))

    def minimum(
        self,
        x: np.ndarray,
        optimizer: str,
        max_iterations: int,
        tolerance: float,
        callback: Callback = lambda point: None,
    ) -> Search:
        if self.conditions.step is not None:
            return _rough_search(self, x, optimizer, max_iterations, callback)
        search = minimize(self.objective(), x, optimizer, max_iterations, tolerance, callback)
        return search if gave_up(search) else _polished(self, search)


def gave_up(search: Search) -> bool:
    """Whether a search ran out of iterations or finite values, rather than coming to rest."""
    return not search.point.finite or "limit of" in search.message


def _polished(criterion: Criterion, search: Search) -> Search:
    """Gauss-Newton steps, which finish directions that lopsided weights hide from the search."""
    x, objective = search.point.x, criterion.objective()
    identified = criterion.identification(x).identified
    step = criterion.remaining(x, identified)
    for _ in range(_POLISH_STEPS):
        length = float(np.linalg.norm(step))
        trial = np.clip(x + identified @ step, objective.lower, objective.upper)
        if length < _SETTLED or not criterion.point(trial).finite:
            break
        next_step = criterion.remaining(trial, identified)
        ceiling = search.point.value * (1 + 1e-9) + 1e-12
        if np.linalg.norm(next_step) >= length or criterion.value(trial) > ceiling:
            break
        x, step = trial, next_step
        if length / 2 < np.linalg.norm(step) < 1e-4:
            break
    length = float(np.linalg.norm(criterion.remaining(x, criterion.identification(x).identified)))
    point = criterion.point(x)
    return _judged(point, length, [*search.history, point.value])


def _judged(point: Point, length: float, history: list[float]) -> Search:
    converged = length < _NEAR_ENOUGH
    return Search(point, converged, "converged" if converged else _stalled(length), history)


def _stalled(length: float) -> str:
    return (
        f"the search stalled, though the moments' slopes put the optimum {length:.2g} standard "
        "errors away; a moment may be out of the model's reach"
    )


def _rough_search(
    criterion: Criterion, x: np.ndarray, optimizer: str, max_iterations: int, callback: Callback
) -> Search:
    """A search on values alone, for a step function.

    Each round probes every parameter both ways, fits a line to each moment, and moves to the better
    of the best probe and the minimum of those lines. A round costs about 2k + 1 evaluations.
    """
    conditions, objective = criterion.conditions, criterion.objective()
    if optimizer != "newton":
        flat = np.zeros_like(x), np.zeros((len(x),) * 2)
        by_value = replace(objective, evaluate=lambda x: Point(x, criterion.value(x), *flat))
        x = run_back_end(optimizer, by_value, x, max_iterations, callback).point.x
    history, reach = [], 1.0
    for _ in range(max_iterations):
        point = criterion.point(x)
        history.append(point.value)
        if not point.finite:
            return Search(point, False, "the moments are not finite near the last point", history)
        callback(point)
        # A parameter on a bound may leave it, unless its slope points outward.
        free = ~objective.pinned(point)
        identified = criterion.identification(x).identified
        leaving = free & ((x <= objective.lower) | (x >= objective.upper))
        if leaving.any():
            error = np.diag(point.curvature)[leaving].clip(1e-300) ** -0.5
            identified = np.hstack([identified, np.eye(len(x))[:, leaving] * error])
        step = criterion.remaining(x, identified)
        length, steps = float(np.linalg.norm(step)), conditions.steps(x)
        if length < _ROUGHLY_SETTLED:
            return Search(point, True, _within(length), history)
        moved, reach = _damped_move(criterion, point, free, objective.flat_scale(x), reach)
        around = [p for k in range(len(x)) for p in probes(x, conditions.parameters, k, steps[k])]
        best = min([x, moved, *around], key=criterion.value)
        if criterion.value(best) > point.value * (1 - 1e-9):
            # Jumps in the objective hide any gain of less than about an error a parameter.
            near = length**2 < len(step)
            return Search(point, near, _within(length) if near else _stalled(length), history)
        x = best
    message = f"it stopped at the limit of {max_iterations} iterations"
    return Search(point, False, message, history)


def _within(length: float) -> str:
    return f"converged to within {length:.2f} standard errors"


def _damped_move(
    criterion: Criterion, point: Point, free: np.ndarray, scale: np.ndarray, reach: float
) -> tuple[np.ndarray, float]:
    """The first of ever shorter Levenberg-Marquardt steps that gains, and the next reach."""
    objective, unit = criterion.objective(), np.where(free, scale, 0.0)
    values, vectors = np.linalg.eigh(point.curvature * np.outer(unit, unit))
    values, slopes = np.maximum(values, 0), (point.gradient * unit) @ vectors
    dampings = max(values[-1], 1e-300) * np.logspace(-14, 10, 200)
    steps = -slopes / (values + dampings[:, None])
    for _ in range(4):
        step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= reach)]
        trial = np.clip(point.x + unit * (vectors @ step), objective.lower, objective.upper)
        if criterion.value(trial) < point.value:
            return trial, max(3 * float(np.linalg.norm(step)), reach)
        reach = float(np.linalg.norm(step)) / 2.5
    return point.x, 1.0


def continuous_minimum(
    variance: Variance, x: np.ndarray, max_iterations: int, callback: Callback
) -> tuple[Criterion, Search]:
    """The continuously updated estimate, to the precision of the arithmetic, and its weights."""
    search = newton(_continuously_updated(variance), x, max_iterations, _SETTLED**2, callback)
    point = search.point
    criterion = Criterion(variance, variance.efficient_root(variance.conditions.at(point.x)))
    if gave_up(search):
        return criterion, search
    length = float(np.linalg.norm(point.gradient @ criterion.identification(point.x).identified))
    return criterion, _judged(point, length, search.history)


def _continuously_updated(variance: Variance) -> Objective:
    """The objective whose weights are the inverse variance at the point itself."""
    conditions = variance.conditions

    def evaluate(x: np.ndarray) -> Point:
        at = conditions.at(x)
        with np.errstate(invalid="ignore", over="ignore"):
            spread = variance.at(at)
        if not (np.isfinite(spread).all() and np.all(np.diag(spread) > 0)):
            return Point(x, np.inf, np.zeros_like(x), np.eye(len(x)))
        root = inverse_root(spread)
        point, mix = Criterion(variance, root).point(x), root.T @ root @ at.total
        # The weights' own slope is the covariance of each unit's mixed moment with its slopes.
        joint = variance.of(np.column_stack([at.terms @ mix, conditions.unit_slopes(x, mix)]))
        return point._replace(gradient=point.gradient - joint[0, 1:])

    return _within_bounds(conditions, evaluate)
