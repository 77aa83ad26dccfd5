"""A prior as a penalty: minus its log density, which is zero at its centre."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from structest.optimize.objective import Objective, Point

_NEAREST = 1e-3  # of a scale: added to the distance from a bound, so that the penalty is finite


class Penalty(NamedTuple):
    """At one point. `information` stays positive in a heavy tail, where `hessian` does not."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    information: np.ndarray


@dataclass(frozen=True, eq=False)
class Prior:
    """Each entry of `contrasts @ x` has a Student's t distribution, which is normal for `df` = inf.

    A parameter whose `barrier` is a scale s, and not 0, also pays log(1 + s / distance) for each of
    its bounds. That keeps it off them, and fades far from them.
    """

    contrasts: np.ndarray
    centre: np.ndarray
    width: np.ndarray
    df: np.ndarray
    barrier: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def at(self, x: np.ndarray) -> Penalty:
        rows = self.contrasts / self.width[:, None]
        z = rows @ x - self.centre / self.width
        normal, ratio = np.isinf(self.df), z**2 / self.df
        value = np.where(normal, z**2, np.where(normal, 0, self.df + 1) * np.log1p(ratio)).sum() / 2
        weight = (1 + 1 / self.df) / (1 + ratio)
        gradient, bend = (weight * z) @ rows, np.zeros(len(x))
        scale = np.where(self.barrier > 0, self.barrier, 1.0)
        for side, distance in ((1, x - self.lower), (-1, self.upper - x)):
            near = np.where(self.barrier > 0, np.maximum(distance, 0) + _NEAREST * scale, np.inf)
            value += np.log1p(scale / near).sum()
            gradient += side * (1 / (near + scale) - 1 / near)
            bend += near**-2.0 - (near + scale) ** -2.0
        hessian, information = (
            (rows.T * each) @ rows + np.diag(bend)
            for each in (weight * (1 - ratio) / (1 + ratio), weight)
        )
        return Penalty(float(value), gradient, hessian, information)

    def added_to(self, objective: Objective) -> Objective:
        def evaluate(x: np.ndarray) -> Point:
            point, penalty = objective.evaluate(x), self.at(x)
            gradient, curvature = (
                point.gradient + penalty.gradient,
                point.curvature + penalty.information,
            )
            return Point(x, point.value + penalty.value, gradient, curvature)

        exact = objective.hessian
        hessian = None if exact is None else lambda x: exact(x) + self.at(x).hessian
        return replace(objective, evaluate=evaluate, hessian=hessian)
