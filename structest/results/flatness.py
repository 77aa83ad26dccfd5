"""What the Hessian at one point gets wrong about flat directions, found by further evaluations."""

from dataclasses import replace

import numpy as np

from structest.optimize.jumps import within_bounds
from structest.optimize.objective import Objective, Point, curvature_floor
from structest.optimize.trust_region import newton
from structest.results.identification import Identification

_NO_SCORES = 1e-6  # the scores' outer product, as a share of the Hessian
_VANISHED = 0.1  # the share of the curvature that is left when it is measured again
_MOST_MEASURED = 12
_MOST_STRIDES, _RIDGE_STEPS = 30, 15
_LEVEL = 0.01
_LIMIT_RISE = (0.5, 2.0)  # one to two standard errors, in log-likelihood


def without_ridges(found: Identification, objective: Objective, point: Point) -> Identification:
    """Count as flat the directions of a curved ridge, and those that part coinciding types.

    No unit's score varies along either. That also holds for a unit's own dummy, which is
    identified, so each such direction is examined.
    """
    shares, vectors = np.linalg.eigh(found.identified.T @ point.curvature @ found.identified)
    directions, scale = found.identified @ vectors, objective.flat_scale(point.x)[:, None]
    sound, suspect = directions[:, shares >= _NO_SCORES], directions[:, shares < _NO_SCORES]
    found = replace(found, flat=_without_scores(found.flat, sound, point.curvature))
    if not suspect.size:
        return found
    suspect = suspect @ np.linalg.svd(suspect / scale, full_matrices=False)[2].T  # longest first
    suspect, unexamined = np.split(suspect, [_MOST_MEASURED], axis=1)
    left, vectors = np.linalg.eigh(_curvature_on_ridge(objective, point, sound, suspect))
    lost, kept = suspect @ vectors[:, left < _VANISHED], suspect @ vectors[:, left >= _VANISHED]
    flat = np.hstack([found.flat, 100 * lost / np.linalg.norm(lost / scale, axis=0)])
    parting, kept = _parting_types(objective, point, flat, kept)
    flat = np.hstack([flat, 100 * parting / np.linalg.norm(parting / scale, axis=0)])
    if flat.shape == found.flat.shape:
        return found
    return replace(found, identified=np.hstack([sound, kept, unexamined]), flat=flat)


def _without_scores(flat: np.ndarray, sound: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Turn each flat direction onto the one near it along which no unit's score varies, if any.

    The Hessian's is off by as much as the search stopped short, which its great length magnifies.
    """
    turned = flat - sound @ np.linalg.solve(sound.T @ outer @ sound, sound.T @ outer @ flat)
    before, after = (np.sum(each * (outer @ each), axis=0) for each in (flat, turned))
    return np.where(after < 0.01 * before, turned, flat)


def _curvature_on_ridge(
    objective: Objective, point: Point, sound: np.ndarray, suspect: np.ndarray
) -> np.ndarray:
    """Beside a curved ridge the Hessian has curvature along it, which vanishes on the ridge."""
    box, scale = (objective.lower, objective.upper), objective.flat_scale(point.x)
    for _ in range(3):
        trial = objective.evaluate(np.clip(point.x - sound @ (point.gradient @ sound), *box))
        if not trial.finite or trial.value > point.value + _LEVEL:
            break
        point = trial

    def slope(length: float, direction: np.ndarray) -> np.ndarray:
        up, down = (objective.evaluate(point.x + t * direction) for t in (length, -length))
        return (up.gradient - down.gradient) / (2 * length)

    columns = []
    for direction in suspect.T:
        length = min(0.01, 1e-4 / np.abs(direction / scale).max())
        long, short = (slope(length * share, direction) for share in (1, 0.5))
        columns.append((4 * short - long) / 3)  # a straight step leaves the ridge by its square
    own, cross = np.array(columns) @ suspect, np.array(columns) @ sound
    curvature = (own + own.T) / 2 - cross @ cross.T
    return curvature if np.isfinite(curvature).all() else np.eye(len(curvature))


def _parting_types(
    objective: Objective, point: Point, flat: np.ndarray, suspect: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The directions that gain scores when a flat one, such as the types' shares, is moved along.

    Then the rest.
    """
    if flat.size and suspect.size:
        scale = objective.flat_scale(point.x)[:, None]
        step = 0.1 * np.sum(flat / np.linalg.norm(flat / scale, axis=0), axis=1)
        step = within_bounds(point.x, step, objective.lower, objective.upper)
        moved = objective.evaluate(point.x + step)
        if moved.finite and abs(moved.value - point.value) < _NO_SCORES:
            shares, vectors = np.linalg.eigh(suspect.T @ moved.curvature @ suspect)
            parting = shares > 10 * _NO_SCORES
            return suspect @ vectors[:, parting], suspect @ vectors[:, ~parting]
    return suspect[:, :0], suspect


def with_limits(found: Identification, objective: Objective, point: Point) -> Identification:
    """Find how far the data let each estimate that runs off to infinity come back."""

    def clipped(step: np.ndarray) -> np.ndarray:
        return np.clip(point.x + step, objective.lower, objective.upper)

    def rise(step: np.ndarray) -> float:
        return np.nan_to_num(objective.evaluate(clipped(step)).value - point.value, nan=np.inf)

    limits, scale = [], objective.flat_scale(point.x)
    for direction in found.flat_directions:
        lead = found.names.index(next(iter(direction)))
        step = np.array([direction.get(name, 0.0) for name in found.names])
        step *= 2 * abs(point.x[lead]) + scale[lead]
        ends = [rise(-step), rise(step)]
        if min(ends) > _LEVEL or max(ends) < _LIMIT_RISE[0]:
            continue
        near, far = 0 * step, step if ends[1] > ends[0] else -step
        for _ in range(40):
            middle = (near + far) / 2
            if _LIMIT_RISE[0] <= (height := rise(middle)) <= _LIMIT_RISE[1]:
                if _gain_along(found.identified, objective.evaluate(clipped(middle))) < height / 2:
                    limits.append(clipped(middle))  # else a bound or a curve led off the ridge
                break
            near, far = (middle, far) if height < _LIMIT_RISE[0] else (near, middle)
    return replace(found, limits=np.array(limits)) if limits else found


def _gain_along(directions: np.ndarray, point: Point) -> float:
    """What a Newton step within these directions promises."""
    slope = point.gradient @ directions
    return float(slope @ np.linalg.pinv(directions.T @ point.curvature @ directions) @ slope) / 2


def with_equal_fits(
    found: Identification, objective: Objective, point: Point, may_search: bool
) -> Identification:
    """Add points far along the flat directions that fit as well as the estimate.

    A function can have no slope here, as a share of 0 has none, and yet differ there. Each point
    moves along all the directions, since each costs a run of every scenario.
    """
    scale, points = objective.flat_scale(point.x), [point.x] * 3
    for direction in found.flat_directions[:_MOST_MEASURED]:
        lead = found.names.index(next(iter(direction)))
        unit = np.array([direction.get(name, 0.0) for name in found.names])
        far = np.copysign(abs(point.x[lead]) + scale[lead], point.x[lead])
        for k, target in enumerate((0.0, -far, far)):
            x = _along_ridge(objective, points[k], lead, unit, target, point.value, may_search)
            if x is points[k] and k == 0 and x[lead] != 0:
                break  # an estimate at infinity, which `with_limits` deals with
            points[k] = x
    moved = [x for x in points if (x != point.x).any()]
    return replace(found, limits=np.array([*found.limits, *moved])) if moved else found


def _along_ridge(
    objective: Objective,
    x: np.ndarray,
    lead: int,
    tangent: np.ndarray,
    target: float,
    level: float,
    may_search: bool,
) -> np.ndarray:
    """Move the `lead` parameter toward `target` for as long as the objective keeps its `level`.

    A curved ridge is followed in strides, after each of which the others are searched for.
    """
    others, stride = np.delete(np.eye(len(x)), lead, axis=1), 1.0
    for _ in range(_MOST_STRIDES):
        step = (target - x[lead]) * tangent
        room = np.where(step > 0, objective.upper - x, x - objective.lower)[step != 0]
        if not step.any():
            break
        most = np.min(0.999 * room / np.abs(step[step != 0]), initial=1.0)
        trial = x + min(stride, most) * step
        if (rise := objective.evaluate(trial).value - level) <= _LEVEL and stride >= most:
            return trial
        if not (may_search and others.size):
            break
        if not rise < objective.units:  # a search from so far off is slow
            stride = min(stride, most) / 2
            continue
        back = newton(objective.along(trial, others), np.zeros(len(x) - 1), _RIDGE_STEPS, 1e-4)
        if not back.point.value <= level + _LEVEL:
            break
        trial = trial + others @ back.point.x
        if stride >= most:
            return trial
        x, tangent, stride = trial, (trial - x) / (trial - x)[lead], 2 * stride
    return x


def parameter_count(
    found: Identification, objective: Objective, x: np.ndarray, start: np.ndarray
) -> int:
    """The model's dimension: an estimate at infinity counts, and a redundant parameter does not.

    It is the rank of the scores at a point near the start, where nothing has run off.
    """
    count = len(x) - found.flat.shape[1]
    if count == len(x):
        return count
    # A search may have begun at an earlier fit's last point.
    far = np.isin(found.names, found.unidentified) & (np.abs(x - start) <= np.abs(x) / 2)
    start = np.where(far & (objective.lower < 0) & (objective.upper > 0), 0.0, start)
    for share in (0.1, 0.01):
        point = objective.evaluate(start + share * (x - start))
        if point.finite:
            unit = curvature_floor(point.curvature, 1e4 * objective.flat_scale(point.x)) ** -0.5
            values = np.linalg.eigvalsh(point.curvature * np.outer(unit, unit))
            count = max(count, int(np.sum(values > 1)))
    return count
