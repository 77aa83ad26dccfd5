"""Profile likelihood: the best fit at each value of one parameter."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from structest.core.errors import ConvergenceWarning, SpecificationError, check_choice
from structest.core.parameters import Params
from structest.results.covariance import ROBUST, design_covariance
from structest.results.estimates import critical_value
from structest.results.fit import Fit
from structest.results.summary import format_number, text_table
from structest.runtime.xla import entry_point

_MULTIPLES = (0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 10, 30, 100)
"""The distances tried from the estimate, in standard errors or else in scales."""

_LIMIT_TOLERANCE = 1e-4
_HIGHER = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The log-likelihood and the ratio statistic by value, and the interval that they give.

    A limit is the parameter's bound, perhaps infinite, if the likelihood never falls far enough.
    It is NaN if a search failed on the way there.
    """

    parameter: str
    table: pd.DataFrame
    lower: float
    upper: float
    level: float

    def __repr__(self) -> str:
        limits = " to ".join(
            format_number(limit) or "unknown" for limit in (self.lower, self.upper)
        )
        title = f"Profile likelihood of {self.parameter}: {self.level:.0%} interval {limits}"
        return f"{title}\n\n{text_table(self.table)}"


@entry_point
def profile_likelihood(
    fit: Fit, parameter: str, values: Iterable[float] = (), *, level: float = 0.95
) -> Profile:
    """Walk each way from the estimate until the likelihood ratio rejects, and also visit `values`.

    With sampling weights or clusters, the ratio is divided by the parameter's design effect. It is
    also divided by any clear excess of the data's variance over the model's.

    Args:
        fit: A fit that converged.
        parameter: The name of the free parameter to profile.
        values: Further values at which to report the profile.
        level: The confidence level of the intervals.

    Returns:
        The interval's `lower` and `upper` limits, and the profile's `table`.
    """
    fit.require_result()
    fit._require_plain()
    if fit.method != "mle":
        raise SpecificationError("A profile likelihood needs a fit by st.mle. Try st.bootstrap.")
    check_choice("free parameter", parameter, fit.parameters.layout.free)
    data, definition = fit._own_share()[1], fit.parameters[parameter]
    values, critical = [float(value) for value in values], critical_value(level)
    for value in values:
        fit.parameters.constrain(start=fit.params | {parameter: value})
    se, effect = fit.standard_errors("hessian")[parameter], fit._excess_variance([parameter])
    if (kind := design_covariance(data.units)) != "hessian":
        kind = ROBUST if fit.covariance_kind == ROBUST else kind
        effect = (fit.standard_errors(kind)[parameter] / se) ** 2
        critical = critical_value(level, fit._freedom_of(fit._slopes([parameter]), kind).item())
        if np.isnan(effect):
            raise SpecificationError(
                f'"{parameter}" has no standard error, and so no design effect for its profile.'
            )
    profiler = _Profiler(fit, parameter, effect)
    unit = se if np.isfinite(se) else (definition.scale or max(abs(profiler.estimate), 1.0)) / 2
    lower = profiler.limit(-unit * np.sqrt(effect), definition.lower, critical)
    upper = profiler.limit(unit * np.sqrt(effect), definition.upper, critical)
    for value in sorted(values, key=lambda value: abs(value - fit.params[parameter])):
        profiler.root(value)
    loglik = pd.Series(profiler.logliks).sort_index().rename_axis(parameter)
    gain = loglik.max() + fit.objective
    if gain > _HIGHER:
        warnings.warn(
            f"At {parameter} = {loglik.idxmax():g} the log-likelihood is higher than the fit's by "
            f"{gain:.3g}, so the fit is a local optimum. Start it from there.",
            ConvergenceWarning,
            stacklevel=2,
        )
    table = pd.DataFrame({"loglik": loglik, "statistic": -2 * (loglik + fit.objective) / effect})
    return Profile(parameter, table, lower, upper, level)


@dataclass
class _Profiler:
    """Fits with one parameter held, each started from the nearest one before it."""

    fit: Fit
    parameter: str
    effect: float
    logliks: dict[float, float] = field(default_factory=dict)
    points: dict[float, Params] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.estimate = self.fit.params[self.parameter]
        self.logliks[self.estimate] = -self.fit.objective
        self.points[self.estimate] = self.fit.params

    def root(self, value: float) -> float:
        """The square root of the ratio statistic, which is nearly linear in the value."""
        if value not in self.logliks:
            self._maximise(value)
        return float(
            np.sqrt(np.maximum(-2 * (self.logliks[value] + self.fit.objective), 0) / self.effect)
        )

    def _maximise(self, value: float) -> None:
        fit, start = self.fit, self.points[min(self.points, key=lambda known: abs(known - value))]
        held = {self.parameter: value}
        optimum = fit.estimator.optimum(fit, fit._own_share()[1], held, start=start)
        point, found = optimum.search.point, optimum.search.converged
        if found:
            self.points[value] = optimum.params
        self.logliks[value] = (
            -point.value if found else -np.inf if point.value == np.inf else np.nan
        )

    def limit(self, unit: float, bound: float, critical: float) -> float:
        inside = self.estimate
        for multiple in _MULTIPLES:
            value = (min if unit > 0 else max)(self.estimate + multiple * unit, bound)
            if not self.root(value) < critical:
                return self._crossing(inside, value, critical)
            inside = value
        return bound

    def _crossing(self, inside: float, outside: float, critical: float) -> float:
        for _ in range(30):
            low, high = self.root(inside), self.root(outside)
            share = (critical - low) / (high - low) if np.isfinite(high) else 0.5
            value = inside + share * (outside - inside)
            if abs(self.root(value) - critical) < _LIMIT_TOLERANCE:
                return value
            inside, outside = (value, outside) if self.root(value) < critical else (inside, value)
        return np.nan if np.isnan(self.root(outside)) else value
