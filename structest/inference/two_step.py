"""Carrying a first step's uncertainty into a fit that held its estimates fixed."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from structest.core.errors import EstimationError, SpecificationError, check_choice
from structest.core.parameters import Parameters
from structest.inference.vuong import same_units
from structest.results.covariance import (
    clustered_variance,
    is_clustered,
    robust_variance,
    unit_weights,
)
from structest.results.estimates import Estimator
from structest.results.fit import Fit
from structest.runtime.xla import entry_point

_STEP = 1e-3  # of the first step's standard error; moments that jump take a whole one


@entry_point
def two_step(
    first: Fit, second: Fit, *, same_sample: bool, carried: Mapping[str, str] | None = None
) -> Fit:
    """Add the uncertainty of a first step to the errors and policy intervals of a second.

    Args:
        first: The first step's fit, by any estimator.
        second: A fit that has some of those estimates, unrounded, in `fixed`. They are recognised
            by their values, so the names may differ.
        same_sample: True if both fits are on the same units, and False if their samples are
            independent.
        carried: For each such parameter of the second fit, its name in the first. It is needed
            only where the values leave a doubt.

    Returns:
        The second fit with the joint covariance of both steps, of the kind "two-step". The first
            step's estimates appear in it with their own errors.
    """
    for fit in (first, second):
        fit.require_result()
        fit._require_plain()
    carried = _checked(first, second, _carried(first, second) if carried is None else carried)
    rows = [first.parameters.layout.free.index(name) for name in carried.values()]
    errors = first.standard_errors()
    slopes = np.column_stack(
        [response_to(second, name, errors[to]) for name, to in carried.items()]
    )
    if not np.isfinite(slopes).all():
        raise EstimationError("The second step is not finite near the first step's estimates.")
    own, passed = movements(second, list(carried), slopes)
    passed = passed @ np.eye(len(first.free_vector))[rows]
    if same_sample:
        covariance = _stacked_covariance(first, second, passed, own)
    else:
        covariance = own @ second.free_covariance() @ own.T
        covariance += passed @ first.free_covariance() @ passed.T
    distinct = sorted(set(rows))
    root = np.linalg.qr(first.require_result().identified[distinct].T)[1].T
    freedom = min(first._freedom(), second._freedom())
    return carrying(second, carried, own, passed[:, distinct] @ root, covariance, freedom)


def _freed(fit: Fit, names: Collection[str]) -> Parameters:
    return Parameters(
        replace(p, fixed=False) if p.name in names else p for p in fit.parameters.values()
    )


def movements(fit: Fit, names: list[str], slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How all the parameters, with `names` freed, move with the fit's errors and with theirs."""
    free = np.array(_freed(fit, names).layout.free)
    own = 1.0 * (free[:, None] == np.array(fit.parameters.layout.free))
    return own, own @ slopes + (free[:, None] == np.array(names))


def carrying(
    fit: Fit,
    sources: dict[str, str],
    own: np.ndarray,
    further: np.ndarray,
    covariance: np.ndarray,
    freedom: float,
) -> Fit:
    """The fit with the fixed values in `sources` freed. Their errors lie along `further`."""
    parameters, found = _freed(fit, sources), fit.require_result()
    free, tables = list(parameters.layout.free), dict(fit.tables)
    x = np.array([fit.params[name] for name in free])
    if "prior" in tables:
        tables["prior"] = tables["prior"].reindex(free).fillna({"slope": 0.0, "by_type": "no"})
        information = tables["prior_information"].to_numpy()
        tables["prior_information"] = pd.DataFrame(own @ information @ own.T, free, free)
    statistics = {k: value for k, value in fit.statistics.items() if not k.startswith("j")}
    statistics.pop("design_df", None)
    return replace(
        fit,
        parameters=parameters,
        identification=replace(
            found,
            names=parameters.layout.free,
            identified=np.hstack([own @ found.identified, further]),
            flat=own @ found.flat,
            limits=np.array([x + own @ (limit - fit.free_vector) for limit in found.limits]),
        ),
        covariances={"two-step": covariance},
        covariance_kind="two-step",
        statistics=statistics | ({"design_df": freedom} if np.isfinite(freedom) else {}),
        tables=tables,
        options={**fit.options, "first_step": sources},
        estimator=Estimator(step=fit.estimator.step),
    )


def _carried(first: Fit, second: Fit) -> dict[str, str]:
    """The first step's name for each fixed parameter of the second that holds its estimate."""
    carried, status = {}, first.status
    for name in second.parameters.layout.fixed:
        value = second.params[name]
        sources = [n for n in first.parameters.layout.free if first.params[n] == value]
        sources = [name] if name in sources else [n for n in sources if status[n] != "on a bound"]
        if len(sources) > 1:
            raise SpecificationError(
                f'"{name}" could be any of {", ".join(sources)}. Give it the name of one.'
            )
        if sources:
            carried[name] = sources[0]
    for name in second.parameters.layout.fixed:
        value, source = second.params[name], carried.get(name)
        # Constants are round, and an estimate seldom is.
        if source not in (None, name) and len(carried) > 1 and float(f"{value:.10g}") == value:
            raise SpecificationError(
                f'"{name}" is {value:g}, which may be the estimate of "{source}" or a constant. '
                f"Name the parameters that hold estimates, as in carried={carried}."
            )
        estimate = first.params[name] if name in first.parameters.layout.free else np.nan
        if source is None and np.isclose(value, estimate, rtol=0.01, atol=0):
            raise SpecificationError(
                f'"{name}" is fixed near its estimate, {estimate!r}. Pass that unrounded, or name '
                "the parameters that hold estimates in `carried`."
            )
    return carried


def _checked(first: Fit, second: Fit, carried: Mapping[str, str]) -> dict[str, str]:
    status = first.status
    for name, source in carried.items():
        check_choice("fixed parameter of the second fit", name, second.parameters.layout.fixed)
        check_choice("free parameter of the first fit", source, first.parameters.layout.free)
        if status[source]:
            raise EstimationError(
                f'The first step gives "{source}" no standard error: {status[source]}.'
            )
        if not np.isclose(second.params[name], first.params[source], rtol=1e-6, atol=0):
            raise SpecificationError(f'"{name}" is not fixed at the estimate of "{source}".')
    if not carried:
        raise SpecificationError(
            "No fixed parameter of the second fit equals an estimate of the first. Pass the "
            "estimates unrounded, as in fixed={'wage': first.params['const']}."
        )
    return dict(carried)


def response_to(fit: Fit, name: str, error: float) -> np.ndarray:
    """The slopes of the estimates in a fixed parameter."""
    terms, response = fit.estimator.linear_form(fit)
    held, step = fit.parameters[name], error * (1.0 if fit.estimator.step else _STEP)
    ends = np.clip(held.start + np.array([-step, step]), held.lower, held.upper).tolist()
    low, high = (
        terms(Parameters({**fit.parameters, name: replace(held, start=end)}.values()))
        for end in ends
    )
    weights = unit_weights(fit.require_model()[1].units)
    return response @ (weights @ (high - low)) / (ends[1] - ends[0])


def _stacked_covariance(first: Fit, second: Fit, passed: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The sandwich of both steps' equations, from each unit's influence on the estimates."""
    units, others = (fit.require_model()[1].units for fit in (second, first))
    if not same_units(units, others):
        raise SpecificationError(
            "With same_sample=True, the fits need the same units, in the same order, with the same "
            "weights and clusters."
        )
    influence = np.zeros((len(units), len(own)))
    for fit, effect in ((first, passed), (second, own)):
        if fit.estimator.unshared_noise:
            raise SpecificationError(
                "With same_sample=True, simulated moments must be predicted for each unit."
            )
        terms, response = fit.estimator.linear_form(fit)
        influence += terms(fit.parameters) @ (effect @ response).T
    if is_clustered(units):
        return clustered_variance(influence, units)[0]
    return robust_variance(influence, units)
