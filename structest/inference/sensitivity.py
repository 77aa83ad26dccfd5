"""How estimates and policy effects depend on each moment, and on each fixed value."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import pandas as pd

from structest.core.errors import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    SpecificationError,
    check_choice,
)
from structest.core.parameters import Names, Parameter, Parameters
from structest.core.privacy import in_small_groups, withhold_small_cells
from structest.estimators.user_model import UserModel
from structest.inference.two_step import carrying, movements, response_to
from structest.results.counterfactual import measures_in, row_name
from structest.results.effects.worlds import Request, Scenarios, effects_of
from structest.results.fit import Fit
from structest.results.summary import text_table
from structest.runtime.xla import entry_point

_SMALL, _SIMULATED = 0.01, 0.1  # a change of a fixed value, as a share of its size
_NUMBERS = ["estimate", "se", "lower", "upper", "status"]


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What `st.sensitivity` returns. `slopes` and `moments` have a row for each quantity.

    `slopes` has a column for each fixed value, and `moments` one for each moment of a fit that has
    them. `range` is the table of refits, and `fit` the fit with any `errors` carried through.
    """

    slopes: pd.DataFrame
    moments: pd.DataFrame | None
    range: pd.DataFrame | None
    fit: Fit

    def __repr__(self) -> str:
        parts = {"Slopes in fixed values": self.slopes, "Slopes in moments": self.moments}
        parts["Refits"] = self.range
        shown = {title: part for title, part in parts.items() if part is not None and part.size}
        return "\n\n".join(f"{title}\n{text_table(part)}" for title, part in shown.items())


@entry_point
def sensitivity(
    fit: Fit,
    scenarios: Scenarios = None,
    *,
    outcomes: Names | None = None,
    by: str | None = None,
    values: Names | None = None,
    over: Mapping[str, Sequence[float]] | None = None,
    errors: Mapping[str, float] | None = None,
) -> Sensitivity:
    """How the estimates and policy effects move with each moment and each fixed value.

    Args:
        fit: A fit that converged.
        scenarios: The scenarios whose effects are wanted. By default there are none.
        outcomes: The outcomes to report, as in `fit.counterfactual`.
        by: What to group by, such as a column's name.
        values: The fixed values to take slopes in. In names, `*` is a wildcard. The default is all
            fixed parameters, and any number such as `discount` that could have been one.
        over: For some fixed values, the numbers at which to estimate again, one value at a time.
        errors: For some fixed values, a standard error of their own, independent of the sample.

    Returns:
        The `slopes` in fixed values and in `moments`, the `range` of refits, and the `fit` whose
            errors and intervals include the `errors`.

    Examples:
        >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
        >>> fit = st.mle(st.Poisson("births ~ urban"), women, fixed={"urban": 0.0})
        >>> round(float(st.sensitivity(fit).slopes.loc["const", "urban"]), 3)
        -0.5
    """
    fit.require_result()
    fit.estimator.require_objective()
    over, errors = dict(over or {}), dict(errors or {})
    settings = _numeric_settings(fit)
    known = Parameters(map(Parameter, [*fit.parameters.layout.fixed, *settings]))
    for name in [*over, *errors]:
        check_choice("fixed value", name, known)
    for name in (name for name, error in errors.items() if not 0 < error < np.inf):
        raise SpecificationError(
            f'The error of "{name}" is {errors[name]}; give a positive number.'
        )
    for name in (name for name, listed in over.items() if np.ndim(listed) != 1 or not len(listed)):
        raise SpecificationError(f'over gives "{name}" {over[name]!r}; give a list of numbers.')
    names = list(
        dict.fromkeys([*(known if values is None else known.match(values)), *over, *errors])
    )
    if not names and "moments" not in fit.tables:
        raise SpecificationError("This fit has no moments and no fixed values, so nothing to vary.")
    fit = _with_parameters(fit, {name: settings[name] for name in names if name in settings})
    responses = {name: _response(fit, name) for name in names}
    request = Request(by, outcomes, "delta", 0.95, None, 0, 0)
    slopes, moments = _slopes(fit, responses, scenarios, request)
    refits = [
        _refit(fit, name, float(value), scenarios, request) for name in over for value in over[name]
    ]
    table = pd.concat(refits, ignore_index=True) if refits else None
    return Sensitivity(slopes, moments, table, _with_errors(fit, errors, responses))


def _numeric_settings(fit: Fit) -> dict[str, float]:
    """The settings that take a number or a parameter's name, and were given a number."""
    if not isinstance(model := fit.require_model()[0], UserModel):
        return {}
    return {
        name: value
        for name, field in type(model).model_fields.items()
        if name in model.model_fields_set and name not in fit.params
        if isinstance(value := getattr(model, name), float) and value
        if str in get_args(field.annotation)
    }


def _with_parameters(fit: Fit, settings: dict[str, float]) -> Fit:
    """The same fit, of a model in which these settings are fixed parameters."""
    if not settings:
        return fit
    model, data = fit.require_model()
    assert isinstance(model, UserModel)
    start = [
        *model.start,
        *(Parameter(name, value, fixed=True) for name, value in settings.items()),
    ]
    model = model.replace(start=start, **{name: name for name in settings})
    data = model.read(data.frame).with_design_of(data.units)
    further = [model.parameters(data)[name] for name in settings]
    parameters = Parameters([*fit.parameters.values(), *further])
    return replace(fit, model=model, data=data, parameters=parameters, params=fit.params | settings)


def _change(fit: Fit, name: str) -> float:
    size = fit.parameters[name].scale or abs(fit.params[name]) or 1.0
    return size * (_SIMULATED if fit.estimator.step else _SMALL)


def _response(fit: Fit, name: str) -> np.ndarray:
    """The slopes of the estimates in a fixed value."""
    change, held = _change(fit, name), fit.parameters[name]
    slopes = response_to(fit, name, change)
    if not fit.statistics.get("j_df") or fit.estimator.step or not slopes.any():
        return slopes
    # Where moments are not all met, their slopes and their weights move too.
    ends = np.clip(held.start + np.array([-change, change]), held.lower, held.upper).tolist()
    low, high = (_quietly_refitted(fit, name, end) for end in ends)
    if not (low.converged and high.converged):
        return np.full(len(slopes), np.nan)
    return (high.free_vector - low.free_vector) / (ends[1] - ends[0])


def _quietly_refitted(fit: Fit, name: str, value: float) -> Fit:
    with warnings.catch_warnings():  # the table's statuses say it
        warnings.simplefilter("ignore", IdentificationWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fit.refit(fixed={name: value})


def _with_errors(fit: Fit, errors: dict[str, float], responses: dict[str, np.ndarray]) -> Fit:
    if not errors:
        return fit
    for name in (name for name in errors if not np.isfinite(responses[name]).all()):
        raise EstimationError(f'The estimates have no slope in "{name}", so it can have no error.')
    own, passed = movements(fit, list(errors), np.column_stack([responses[n] for n in errors]))
    further = passed * list(errors.values())
    covariance = own @ fit.free_covariance() @ own.T + further @ further.T
    return carrying(fit, {name: name for name in errors}, own, further, covariance, fit._freedom())


def _slopes(
    fit: Fit, responses: dict[str, np.ndarray], scenarios: Scenarios, request: Request
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Of the estimates and effects: in the fixed values, and in the moments."""
    found, names = fit.require_result(), list(responses)
    response = np.reshape(list(responses.values()), (len(names), len(found.names))).T
    own, passed = movements(fit, names, np.nan_to_num(response))
    labels, slopes = list(found.names), own.T
    lost = np.isin(labels, found.unidentified)
    if scenarios is not None:
        finite = {name: np.nan_to_num(each) for name, each in responses.items()}
        freed = _with_errors(fit, {name: _change(fit, name) for name in names}, finite)
        for effects in effects_of(freed, scenarios, request):
            change, rows = effects.world - effects.baseline, effects.world.labels(("outcome",))
            shown = ~in_small_groups(effects.world.data.units, request.by, rows)
            labels += [row_name([effects.name, *row]) for row in rows[shown].to_numpy()]
            slopes = np.vstack([slopes, change.slopes[shown]])
            lost = np.r_[lost, found.undetermined(change.slopes @ own, change.shifts)[shown]]
    index, slopes = pd.Index(labels, name="quantity"), np.where(lost[:, None], np.nan, slopes)
    in_values = pd.DataFrame(slopes @ passed, index, names)
    in_values.loc[:, ~np.isfinite(response).all(axis=0)] = np.nan
    if "moments" not in fit.tables:
        return in_values, None
    by_moment = fit.tables["sensitivity"][withhold_small_cells(fit.tables["moments"])[0].index]
    in_moments = slopes @ own @ by_moment.fillna(0.0).to_numpy()
    return in_values, pd.DataFrame(in_moments, index, by_moment.columns)


def _refit(
    fit: Fit, name: str, value: float, scenarios: Scenarios, request: Request
) -> pd.DataFrame:
    """The effects, or without scenarios the estimates, with one value changed."""
    refit = fit if value == fit.params[name] else _quietly_refitted(fit, name, value)
    facts = {"fixed": name, "value": value}
    facts |= {"objective": refit.objective} if refit.loglik is None else {"loglik": refit.loglik}
    if not refit.converged:
        row = facts | {list(facts)[-1]: np.nan, "status": "not converged"}
        return pd.DataFrame([row]).reindex(columns=[*facts, "quantity", *_NUMBERS])
    if scenarios is None:
        table = refit.to_frame().loc[list(refit.parameters.layout.free), _NUMBERS]
    else:
        with warnings.catch_warnings(action="ignore", category=IdentificationWarning):
            effects = refit.counterfactual(scenarios, by=request.by, outcomes=request.outcomes)
        names = list(map(row_name, effects.drop(columns=measures_in(effects)).to_numpy()))
        table = effects.filter(regex="^(difference|status)").set_axis(names)
        table = table.rename(
            columns=lambda n: n.removeprefix("difference")[1:] if n != "status" else n
        )
        table = table.rename(columns={"": "estimate"})
    table = table.rename_axis("quantity").reset_index()
    return table.assign(**facts)[[*facts, *table]]
