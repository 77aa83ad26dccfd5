"""`structest fit`."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from structest.cli.own_model import import_model
from structest.cli.specification import Specification, read_specification
from structest.core.dataset import Dataset
from structest.core.errors import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    SpecificationError,
    check_choice,
    did_you_mean,
    list_problems,
)
from structest.core.files import delete, refuse_to_overwrite, write_atomically
from structest.core.model import HasLikelihood, HasMoments, Model, ScenarioLike
from structest.estimators.mle.estimate import mle
from structest.estimators.moments.gmm import gmm
from structest.estimators.moments.msm import msm
from structest.estimators.published.distance import minimum_distance
from structest.estimators.published.figures import ReadsFigures
from structest.inference.attrition import attrition_weighted
from structest.results.fit import Fit
from structest.results.storage import result_files
from structest.results.storage.rows import columns_to_keep

ESTIMATORS: dict[str, Callable[..., Fit]] = {
    "mle": mle,
    "gmm": gmm,
    "msm": msm,
    "minimum_distance": minimum_distance,
}
CHECKPOINT_FILE = "checkpoint.json"
SUMMARY_FILE = "summary.txt"
EFFECTS_FILE = "counterfactuals.csv"
REPORT_FILE = "report.html"

# In Python these keywords take arrays too.
_AS_WRITTEN: dict[str, Any] = dict.fromkeys(
    ("weights", "cluster", "strata", "se", "covariance"), str
) | {
    "moments": str | list[str],
    "weight_matrix": str | list[float] | list[list[float]],
}


def run_fit(
    path: Path | None,
    file: Path | None,
    out: Path,
    overwrite: bool,
    keep: bool | list[str] = False,
    reference: str | None = None,
) -> None:
    if path is None and reference is None:
        raise SpecificationError("Give a specification, or your own model with --model.")
    spec, own = read_specification(path), import_model(reference)
    model, source = own.build(spec), file or spec.data.get("file")
    refuse_to_overwrite(output_files(out), overwrite, [path, file, own.file, *spec.files])
    if source is None:
        raise SpecificationError(
            f"{path or 'The command'} names no data. Pass --data, or set file under [data]."
        )
    scenarios = own.scenarios(model, spec.scenarios, spec)
    data = model.read(source, **spec.read_options)
    if isinstance(keep, list):  # so that a slip shows before the fit
        columns_to_keep(data.units, keep)
    for scenario in scenarios or ():
        whole = scenario.regime(range(len(scenario.dated)))
        whole.change_covariates(data.frame)
        whole.change_parameters(dict.fromkeys(model.parameters(data), np.float64(1)))
    fit = estimate(spec, model, data, out)
    if declared := spec.model_dump(exclude_defaults=True).get("scenario"):
        fit = replace(fit, options={**fit.options, "scenarios": declared})
    print(fit.summary(), flush=True)
    write_results(fit, out, overwrite, scenarios, keep)
    print(f"\nSaved in {out}")
    if not fit.converged:
        raise EstimationError(fit.failure)


def output_files(out: Path) -> list[Path]:
    """What `write_results` replaces or deletes. A checkpoint that is not the job's is refused."""
    return result_files(out) + [out / name for name in (SUMMARY_FILE, EFFECTS_FILE, REPORT_FILE)]


def estimate(spec: Specification, model: Model, data: Dataset, out: Path) -> Fit:
    """Run the specification's estimator, resuming from a checkpoint in `out` if one is there."""
    options = dict(spec.estimator)
    method = options.pop("method", _usual_method(model, data))
    check_choice("method under [estimator]", method, ESTIMATORS)
    choices, staying = spec.parameters.model_dump(), options.pop("attrition", None)
    if not isinstance(staying, str | None):
        raise SpecificationError('attrition under [estimator] is a formula, such as "last_result".')
    _check_options(
        ESTIMATORS[method],
        options,
        {"checkpoint", "progress", "executor", "published", "data", *choices},
    )
    if method != "minimum_distance":  # which takes seconds
        options |= {"checkpoint": out / CHECKPOINT_FILE, "progress": True}
    with warnings.catch_warnings():
        # The summary says both.
        warnings.simplefilter("ignore", IdentificationWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            fit = ESTIMATORS[method](model, data, **choices, **options)
            return attrition_weighted(fit, staying) if staying and fit.converged else fit
        except EstimationError:
            # Resuming would meet the same fault, and the file would block a corrected job.
            delete(out / CHECKPOINT_FILE)
            raise


def _usual_method(model: Model, data: Dataset) -> str:
    if isinstance(model, ReadsFigures) and not model._observed_figures(data).empty:
        return "minimum_distance"
    if isinstance(model, HasLikelihood):
        return "mle"
    return "gmm" if isinstance(model, HasMoments) or model.differentiable else "msm"


def _check_options(estimator: Callable[..., Fit], options: dict[str, Any], taken: set[str]) -> None:
    types = {
        name: _AS_WRITTEN.get(name, keyword.annotation)
        for name, keyword in inspect.signature(estimator).parameters.items()
        if keyword.kind is keyword.KEYWORD_ONLY and name not in taken
    }
    problems = []
    for key, value in options.items():
        if key not in types:
            problems.append(f'{estimator.__name__} has no key "{key}". {did_you_mean(key, types)}')
            continue
        try:
            TypeAdapter(types[key]).validate_python(value, strict=True)
        except ValidationError as error:
            problems.append(f"{key}: {error.errors()[0]['msg']}, not {value!r}.")
        else:
            if isinstance(value, int | float) and value < 0:
                problems.append(f"{key}: it cannot be negative, as {value} is.")
    if problems:
        raise SpecificationError(list_problems("[estimator]", problems))


def write_results(
    fit: Fit,
    out: Path,
    overwrite: bool,
    scenarios: Sequence[ScenarioLike] | pd.DataFrame | None = None,
    keep: bool | list[str] = False,
    **wording: Any,
) -> None:
    """Save the fit first, so that a fault in its scenarios or report cannot lose it."""
    fit.save(out, data=keep, overwrite=overwrite)
    write_atomically(out / SUMMARY_FILE, f"{fit.summary()}\n")
    for name in (CHECKPOINT_FILE, EFFECTS_FILE, REPORT_FILE):  # these would be an earlier fit's
        delete(out / name)
    try:
        from structest.reports.html import Report
        from structest.reports.tables import table

        page = Report(fit, () if scenarios is None else scenarios, **wording)
        if page.effects is not None:
            table(page.effects).save(out / EFFECTS_FILE)
        write_atomically(out / REPORT_FILE, page.html())
    except Exception as error:
        warnings.warn(
            f"The fit is saved, but its report failed: {type(error).__name__}: {error}. "
            f"`structest report {out}` tries again.",
            stacklevel=2,
        )
