"""What is left of an effect when the payoffs are freed by period and by state.

Choices reveal differences in value, and not how those split into payoffs now and later. So each
free term gets a normal prior, and the error of an effect is found under a narrow and a wide one.
That of a measured effect levels off, and that of any other grows with the prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc

from structest.core.dataset import Dataset
from structest.core.edits import using
from structest.core.model import HasFreePayoffs
from structest.core.parameters import Parameter, Parameters
from structest.optimize.objective import Objective, Point
from structest.optimize.trust_region import newton
from structest.results.covariance import (
    clustered_variance,
    is_clustered,
    robust_variance,
    unit_weights,
)
from structest.results.estimates import Estimates, critical_value
from structest.runtime.background import finish_background, in_background
from structest.runtime.cores import thread_count
from structest.runtime.devices import sum_over_processes

NARROW, WIDE = 1.0, 10.0
"""Assumptions: the priors' standard deviations, in units of the taste shock's scale."""

_GROWTH, _SMALL_SHARE = 2.5, 0.1
"""Unmeasured: an error grows so many times between the priors, to over this share of the effect."""

_LOSS, _LARGE_SHARE = 10.0, 0.5
"""Or it is this many times the declared error, and over this share of the effect."""

_SAME_WIDTH = 1.25  # an interval that free payoffs widen by less stays as declared
_UNITS_A_TERM = 2  # with fewer, the outer product of the scores is near to singular
_REFIT_LEVEL, _REFIT_STEPS, _REFIT_TOLERANCE = 0.01, 12, 0.1

WHY_UNMEASURED = (
    "Other payoffs by period and state fit the choices as well, and give other effects. So the "
    "usual interval is empty, and the columns that end in assuming_form hold only if the payoffs "
    "have exactly the declared form. A change of transitions is measured where a covariate shifts "
    "them and is excluded from the payoffs. A change of payoffs is measured if it adds a known "
    "amount, or acts through a covariate that varies in the data; to scale a payoff or to set it "
    "takes its level, which choices do not show."
)

_CHECKS: WeakKeyDictionary[Estimates, tuple[str, "FormCheck"]] = WeakKeyDictionary()


class Allowance(NamedTuple):
    """The error and interval that allow for other payoffs, and which values those leave open."""

    limits: pd.DataFrame
    unmeasured: np.ndarray


@dataclass(eq=False)
class FormCheck:
    """`fit` is the `declared` one with the free terms as its last parameters, at zero.

    The work is done along `directions`: the declared fit's identified ones, then the free terms.
    """

    declared: Estimates
    fit: Estimates
    count: int

    @classmethod
    def of(cls, declared: Estimates) -> "FormCheck | None":
        """It serves all of a fit's tables, unless the model's functions are edited."""
        if not isinstance(model := declared.require_model()[0], HasFreePayoffs):
            return None
        with using(model) as identity:
            if _CHECKS.get(declared, [None])[0] != identity.digest:
                # Of a copy, which does not keep the fit alive.
                _CHECKS[declared] = identity.digest, cls._new(replace(declared), model)
        return _CHECKS[declared][1]

    @classmethod
    def _new(cls, declared: Estimates, model: HasFreePayoffs) -> "FormCheck":
        data = declared.require_model()[1]
        freed, data, names = model._with_free_payoffs(declared.params, data)
        found = declared.require_result()
        limits = np.array([np.pad(x, (0, len(names))) for x in found.limits])
        fit = replace(
            declared,
            model=freed,
            data=data,
            parameters=Parameters([*declared.parameters.values(), *map(Parameter, names)]),
            params=declared.params | dict.fromkeys(names, 0.0),
            identification=replace(found, limits=limits),
        )
        return cls(declared, fit, len(names))

    def for_population(self, data: Dataset) -> Dataset:
        """Other units, or other weights, as the model with free payoffs reads them."""
        return self.fit.require_model()[0].read(data.frame).with_design_of(data.units)

    @property
    def is_possible(self) -> bool:
        """Whether there are enough units, all with scores. A fit by moments may leave none."""
        (units,) = sum_over_processes(np.array(np.count_nonzero(self._weights)))
        size = self.directions.shape[1]
        return bool(self.count and units >= _UNITS_A_TERM * size) and (
            self.declared.method == "mle" or self._point(np.zeros(size)).finite
        )

    def begin(self) -> None:
        """Find the `optimum` on a spare core, while the caller compiles the outcomes."""
        if thread_count() > 1 and "_optimum" not in vars(self):
            in_background(lambda: self._optimum, traces_first=True)

    @property
    def optimum(self) -> tuple[np.ndarray, bool]:
        finish_background()
        return self._optimum

    @cached_property
    def directions(self) -> np.ndarray:
        found = self.declared.require_result()
        carried = np.isin(found.names, list(self.declared.options.get("first_step", ())))
        own = found.identified[:, ~found.identified[carried].any(axis=0)]
        return block_diag(own, np.eye(self.count))

    @cached_property
    def _weights(self) -> np.ndarray:
        return unit_weights(self.declared.require_model()[1].units)

    def _scores(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model, data = self.fit.require_model()
        assert isinstance(model, HasFreePayoffs)
        values, scores = model._values_and_scores(self.fit.parameters, data, self._place(z))
        return values, scores @ self.directions

    def _place(self, z: np.ndarray) -> np.ndarray:
        box = map(self.fit.parameters.vector, ("lower", "upper"))
        return np.clip(self.fit.free_vector + self.directions @ z, *box)

    @cached_property
    def _at_estimate(self) -> tuple[np.ndarray, np.ndarray]:
        return self._scores(np.zeros(self.directions.shape[1]))

    def _prior(self, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature of the fit's own penalty and of the free terms' prior."""
        own, tables = self.directions[: -self.count, : -self.count], self.declared.tables
        slope = np.zeros(self.directions.shape[1])
        curvature = 1e-8 * np.eye(own.shape[1])  # moments may determine what no score shows
        if "prior" in tables:
            slope[: -self.count] = tables["prior"]["slope"].to_numpy() @ own
            curvature += own.T @ tables["prior_information"].to_numpy() @ own
        return slope, block_diag(curvature, np.eye(self.count) / spread**2)

    def _point(self, z: np.ndarray, spread: float = NARROW) -> Point:
        values, scores = self._scores(z) if z.any() else self._at_estimate
        weighted, (slope, curvature) = scores * self._weights[:, None], self._prior(spread)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = self._weights @ values, weighted.sum(axis=0), weighted.T @ scores
        value, gradient, outer = sum_over_processes(*sums)
        penalty = z @ (slope + curvature @ z / 2)
        return Point(z, penalty - value, slope + curvature @ z - gradient, outer + curvature)

    @cached_property
    def _optimum(self) -> tuple[np.ndarray, bool]:
        """The estimate with free payoffs under the narrow prior, and whether it lies far off.

        One Newton step finds it unless the data reject the declared form.
        """
        start = self._point(np.zeros(self.directions.shape[1]))
        if self.declared._corrects_dates:  # these scores would lead back to the misdated optimum
            return self._place(start.x), False
        z = -np.linalg.solve(start.curvature, start.gradient)
        freedom = len(z) - np.trace(np.linalg.solve(start.curvature, self._prior(NARROW)[1]))
        if chdtrc(freedom, -z @ start.gradient) >= _REFIT_LEVEL:
            return self._place(z), False
        free = np.full(len(z), np.inf)
        objective = Objective(self._point, None, -free, free, np.ones(len(z)))
        search = newton(objective, start.x, _REFIT_STEPS, _REFIT_TOLERANCE, exact=False)
        return self._place(search.point.x), True

    @cached_property
    def _added_covariances(self) -> list[np.ndarray]:
        """What the free terms add to the estimates' covariance, under each prior."""
        units, scores = self.declared.require_model()[1].units, self._at_estimate[1]
        clustered = is_clustered(units)
        variance = (
            clustered_variance(scores, units)[0] if clustered else robust_variance(scores, units)
        )
        found = []
        for spread in (NARROW, WIDE):
            curvature = self._point(np.zeros(len(variance)), spread).curvature
            own = np.linalg.inv(curvature[: -self.count, : -self.count])
            response = np.linalg.inv(curvature) - np.pad(own, (0, self.count))
            found.append(response @ (variance + self._prior(spread)[1]) @ response)
        return found

    def allow(
        self,
        values: np.ndarray,
        slopes: np.ndarray,
        refitted: np.ndarray,
        declared: pd.DataFrame,
        level: float,
        kind: str | None,
    ) -> Allowance:
        """The interval spans the `declared` one, and that around the `refitted` values."""
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        own, along = slopes[:, : -self.count], slopes @ self.directions
        plain = np.abs(np.sum(own @ self.declared.free_covariance(kind) * own, axis=1))
        plain = np.where(declared["se"].notna(), declared["se"] ** 2, plain)
        narrow, wide = (
            np.sqrt(plain + np.abs(np.sum(along @ added * along, axis=1)))
            for added in self._added_covariances
        )
        grows, lost = wide > _GROWTH * narrow, wide > _LOSS * np.sqrt(plain)
        unmeasured = grows & (wide > _SMALL_SHARE * np.abs(values))
        unmeasured |= lost & (wide > _LARGE_SHARE * np.abs(values))
        critical = critical_value(level, self.declared._freedom_of(own, kind))
        margin = critical * np.where(grows, wide, narrow)
        lower = np.minimum(declared["lower"], refitted - margin)
        upper = np.maximum(declared["upper"], refitted + margin)
        freed = declared.assign(se=(upper - lower) / (2 * critical), lower=lower, upper=upper)
        same = upper - lower <= _SAME_WIDTH * (declared["upper"] - declared["lower"])
        return Allowance(declared.where(same, freed), unmeasured)
