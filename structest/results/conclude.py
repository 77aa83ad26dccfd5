"""From the end of a search to a Fit, for every estimator."""

import platform
import warnings
from importlib.metadata import version
from typing import Any

import numpy as np

from structest import __version__
from structest.core.dataset import Dataset
from structest.core.errors import ConvergenceWarning, IdentificationWarning
from structest.core.model import Model, has_types
from structest.core.parameters import Parameters
from structest.optimize.objective import Objective, Search
from structest.results.estimates import Convergence, Sample
from structest.results.fit import Fit
from structest.results.flatness import with_equal_fits, without_ridges
from structest.results.identification import Identification, identify
from structest.runtime.devices import describe_devices, sum_over_processes


def identify_at(search: Search, objective: Objective, parameters: Parameters) -> Identification:
    """Identification at the end of a search, by its exact Hessian or else its cheap curvature."""
    point = search.point

    def rise(step: np.ndarray) -> float:
        return objective.evaluate(point.x + step).value - point.value

    found = identify(
        parameters.layout.free,
        point.curvature if search.hessian is None else search.hessian,
        objective.flat_scale(point.x),
        (point.x <= objective.lower) | (point.x >= objective.upper),
        rise,
        point.gradient if search.plateau else None,
        scales_known=not np.isnan(objective.scale).any(),
    )
    return found if search.hessian is None else without_ridges(found, objective, point)


def conclude(
    method: str,
    model: Model,
    data: Dataset,
    parameters: Parameters,
    search: Search,
    objective: Objective,
    **findings: Any,
) -> Fit:
    """Assemble the result from the estimator's `findings`, and warn of what is wrong with it."""
    point, units = search.point, data.units
    slope = np.where(objective.pinned(point), 0.0, point.gradient * objective.step_scale(point))
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pandas")}
    if found := findings["identification"]:
        may_search = model.differentiable and not has_types(model)
        findings["identification"] = with_equal_fits(found, objective, point, may_search)
    fit = Fit(
        method=method,
        parameters=parameters,
        params=parameters.named(point.x),
        objective=point.value - findings.get("statistics", {}).get("penalty", 0.0),
        convergence=Convergence(
            search.converged, search.message, float(np.abs(slope).max()), tuple(search.history)
        ),
        sample=Sample(
            size=int(sum_over_processes(np.array(len(units)))[0]),
            plural=units.plural,
            source=units.source,
            digest=units.digest,
            flow=units.flow,
            weight_type=None if units.weights is None else units.weight_type,
        ),
        specification=model.specification(),
        versions={"structest": __version__, "python": platform.python_version(), **libraries},
        devices=_computed_on(model, data),
        model=model,
        data=data,
        **findings,
    )
    if not fit.converged:
        warnings.warn(fit.failure, ConvergenceWarning, stacklevel=5)
    elif fit.identification and (lines := fit.identification.describe()):
        text = "\n  ".join(["Some parameters have no standard error.", *lines, *fit._advice()])
        warnings.warn(text, IdentificationWarning, stacklevel=5)
    if text := fit._fewer_types():
        warnings.warn(text, IdentificationWarning, stacklevel=5)
    if text := fit._coarse_integration():
        warnings.warn(text, ConvergenceWarning, stacklevel=5)
    if text := fit._few_clusters():
        warnings.warn(text, stacklevel=5)
    return fit


def _computed_on(model: Model, data: Dataset) -> str:
    solver, cause = model._solver(), model._why_slower(data)
    slower = f", with a slower likelihood since {cause}" if cause else ""
    return describe_devices() + (f"; solver: {solver}{slower}" if solver else "")
