"""Which directions the data determine, and which parameters therefore get a standard error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from structest.optimize.objective import curvature_floor

_LEAST_EIGENVALUE = 1e-4
_FLAT_SHARE = 0.2
_WITHIN_SCALES = 50  # a flat direction with so short an error is flat by the rounding floor alone
_DRIFT = 0.3  # of a scale: the Newton step is a whole one, forever, on the way to infinity


@dataclass(frozen=True, eq=False)
class Identification:
    """The free parameters' space, split by the curvature of the objective at the estimate.

    The columns of `identified` span those directions, each one standard error long. Those of
    `flat` span the rest, each as long as a standard error would be. `eigenvalues` are in units
    where less than 1 is flat. Each row of `limits` is a point that the data only just reject, on
    the way back from an estimate at infinity, or one far along `flat` that fits as well.
    """

    names: tuple[str, ...]
    on_bound: tuple[str, ...]
    identified: np.ndarray
    flat: np.ndarray
    eigenvalues: np.ndarray
    limits: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def _curvature(self) -> np.ndarray | None:
        """The Hessian, if every direction is identified."""
        if self.identified.shape[1] < len(self.names):
            return None
        root = np.linalg.inv(self.identified)
        return root.T @ root

    def undetermined(self, jacobian: np.ndarray, shifts: np.ndarray | None = None) -> np.ndarray:
        """Whether each row's function of the free parameters rests on a flat direction.

        `shifts` [rows, limits] are its changes from the estimate to each of `limits`.
        """
        loose, identified = (
            np.sum((jacobian @ part) ** 2, axis=-1) for part in (self.flat, self.identified)
        )
        if shifts is not None:
            loose = loose + np.nansum(shifts**2, axis=-1)
        return loose > _FLAT_SHARE * (loose + identified)

    @property
    def unidentified(self) -> tuple[str, ...]:
        lost = self.undetermined(np.eye(len(self.names)))
        return tuple(name for name, is_lost in zip(self.names, lost, strict=True) if is_lost)

    @property
    def flat_directions(self) -> list[dict[str, float]]:
        """Each flat direction as the parameters that move along it, and their relative steps."""
        from scipy.linalg import qr

        rows = [self.names.index(name) for name in self.unidentified]
        if not rows:
            return []
        size = np.linalg.norm(self.flat[rows], axis=1)
        loadings = self.flat[rows] / size[:, None]
        # Any basis of the flat space is valid; this one gives each direction a lead of its own.
        triangle, order = qr(loadings.T, mode="r", pivoting=True)
        leads = np.sort(order[: np.sum(np.abs(np.diag(triangle)) > 1e-3)])
        steps = loadings @ np.linalg.pinv(loadings[leads])
        return [
            {
                self.names[rows[k]]: float(step[k] * size[k] / size[lead])
                for k in [lead, *np.flatnonzero(np.abs(step) > 0.01)]
            }
            for lead, step in zip(leads, steps.T, strict=True)
        ]

    def describe(self) -> list[str]:
        lines = [f"On a bound: {', '.join(self.on_bound)}"] if self.on_bound else []
        for direction in self.flat_directions:
            lead, *others = direction
            moves = ", ".join(f"{name} {direction[name]:+.3g}" for name in others[:8])
            moves += f" and {len(others) - 8} more" if len(others) > 8 else ""
            change = f"rises by 1 and these change with it: {moves}" if others else "alone moves"
            lines.append(f"Flat direction: the fit hardly changes if {lead} {change}")
        return lines


def identify(
    names: Sequence[str],
    hessian: np.ndarray,
    scale: np.ndarray,
    on_bound: np.ndarray,
    rise: Callable[[np.ndarray], float] | None = None,
    gradient: np.ndarray | None = None,
    scales_known: bool = False,
) -> Identification:
    """Split the space by the Hessian of an objective in log-likelihood units.

    `rise(step)` is the objective's increase from the estimate. With it, a direction that looks
    flat only through rounding or an unknown scale is kept, if the objective is quadratic along it.
    On a plateau, `gradient` shows the directions that are still drifting, which count as flat.
    """
    inside = ~on_bound
    unit = curvature_floor(hessian, scale)[inside] ** -0.5
    values, vectors = np.linalg.eigh(hessian[np.ix_(inside, inside)] * np.outer(unit, unit))
    directions = np.zeros((len(names), len(values)))
    directions[inside] = vectors * unit[:, None]
    identified = values > 1
    if gradient is not None:
        reach = np.abs(gradient @ directions) * np.linalg.norm(directions / scale[:, None], axis=0)
        identified &= (reach < _DRIFT * values) & (values > -values.min(initial=0.0))
    for k in np.flatnonzero(~identified & (values > 0)) if rise else ():
        step = directions[:, k] / np.sqrt(values[k])
        rounded = np.linalg.norm(step / scale) < _WITHIN_SCALES and values[k] < 1
        if rounded or not scales_known:
            rises = [rise(sign * step) for sign in (1, -1)]  # type: ignore[misc]
            identified[k] = all(0.25 < each < 1 for each in rises)
            if rounded and identified[k]:
                values[k] *= sum(rises)  # the objective's values hold more digits than its Hessian
    return Identification(
        names=tuple(names),
        on_bound=tuple(name for name, bound in zip(names, on_bound, strict=True) if bound),
        identified=directions[:, identified] / np.sqrt(values[identified]),
        flat=directions[:, ~identified]
        / np.sqrt(np.maximum(np.abs(values[~identified]), _LEAST_EIGENVALUE)),
        eigenvalues=values,
    )
