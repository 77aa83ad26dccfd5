"""What every optimiser is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

_BOUNDLESS = 100.0
_ROUNDING = 1e-13  # some hundreds of rounding errors of a float64


def curvature_floor(hessian: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The curvature below which a parameter's direction is flat.

    Either its error would be 100 times its scale, or it is lost in the rounding of the others.
    """
    return (_BOUNDLESS * scale) ** -2.0 + _ROUNDING * np.abs(np.diag(hessian))


class Point(NamedTuple):
    """An objective to minimise, in log-likelihood units, so that a change of 1/2 is one error.

    `curvature` is a cheap, positive semi-definite stand-in for the Hessian: the outer product of
    scores, or Gauss-Newton.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    @property
    def finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self)


def pinned(point: Point, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The parameters that a bound holds against their gradient."""
    low = (point.x <= lower) & (point.gradient >= 0)
    return low | ((point.x >= upper) & (point.gradient <= 0))


@dataclass(frozen=True)
class Objective:
    """A minimisation within bounds. `scale` is the size of a large change, NaN if unknown.

    A search takes the exact Hessian after every `hessian_every` steps, unless that is 0.
    """

    evaluate: Callable[[np.ndarray], Point]
    hessian: Callable[[np.ndarray], np.ndarray] | None
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    units: float = 1.0
    hessian_every: int = 0

    def step_scale(self, point: Point) -> np.ndarray:
        """The declared scale, or else the change that moves one unit's term by about one."""
        information = np.diag(point.curvature) / self.units
        automatic = 1 / np.sqrt(np.where(information > 1e-24, information, 1.0))
        return np.where(np.isnan(self.scale), automatic, self.scale)

    def flat_scale(self, x: np.ndarray) -> np.ndarray:
        """The size against which a standard error is called boundless."""
        return np.where(np.isnan(self.scale), np.maximum(np.abs(x), 1.0), self.scale)

    def pinned(self, point: Point) -> np.ndarray:
        return pinned(point, self.lower, self.upper)

    def shrunk(self, spread: np.ndarray) -> "Objective":
        """With a normal prior around zero, of these standard deviations."""
        precision = spread**-2.0

        def evaluate(x: np.ndarray) -> Point:
            point, pull = self.evaluate(x), precision * x
            value = point.value + pull @ x / 2
            return Point(x, value, point.gradient + pull, point.curvature + np.diag(precision))

        return replace(self, evaluate=evaluate, hessian=None)

    def along(self, origin: np.ndarray, moves: np.ndarray) -> "Objective":
        """The problem in u, where x = origin + moves @ u and `moves` holds zeros and ones."""

        def evaluate(u: np.ndarray) -> Point:
            point = self.evaluate(np.clip(origin + moves @ u, self.lower, self.upper))
            return Point(u, point.value, point.gradient @ moves, moves.T @ point.curvature @ moves)

        members = moves.T.astype(bool)
        return replace(
            self,
            evaluate=evaluate,
            hessian=None,
            lower=np.array([(self.lower - origin)[each].max() for each in members]),
            upper=np.array([(self.upper - origin)[each].min() for each in members]),
            scale=np.array([self.scale[each].min() for each in members]),
        )


@dataclass
class Search:
    """Where a search ended. `hessian` is exact and at that point, if it was computed."""

    point: Point
    converged: bool
    message: str
    history: list[float] = field(default_factory=list)
    hessian: np.ndarray | None = None
    plateau: bool = False


Callback = Callable[[Point], None]
"""Told of each point that a search accepts."""
