"""`structest fit`."""

import inspect
import warnings
from pathlib import Path
from typing import Any

from structest.cli.specification import Specification, read_specification
from structest.core.dataset import Dataset
from structest.core.errors import (
    ConvergenceWarning,
    EstimationError,
    IdentificationWarning,
    SpecificationError,
    check_choice,
)
from structest.core.files import refuse_to_overwrite, write_atomically
from structest.core.model import Model
from structest.estimators.mle import mle
from structest.estimators.result import Fit
from structest.estimators.storage import RESULT_FILE
from structest.models.catalog import build_model

ESTIMATORS: dict[str, Any] = {"mle": mle}
CHECKPOINT_FILE = "checkpoint.json"


def run_fit(path: Path, file: Path | None, out: Path, overwrite: bool) -> None:
    spec = read_specification(path)
    model, source = build_model(spec.model), file or spec.data.get("file")
    refuse_to_overwrite(out / RESULT_FILE, overwrite)
    if source is None:
        raise SpecificationError(f"{path} names no data. Pass --data, or set file under [data].")
    fit = estimate(spec, model, model.read(source, **spec.read_options), out)
    write_results(fit, out, overwrite)
    print(fit.summary())
    print(f"\nSaved in {out}")
    if not fit.converged:
        raise EstimationError(fit.failure)


def estimate(spec: Specification, model: Model, data: Dataset, out: Path) -> Fit:
    """Run the specification's estimator, resuming from a checkpoint in `out` if one is there."""
    options = dict(spec.estimator)
    method = options.pop("method", "mle")
    check_choice("method under [estimator]", method, ESTIMATORS)
    choices = spec.parameters.model_dump()
    taken = {"model", "data", "checkpoint", "progress", "executor", *choices}
    for key in options:
        keys = [
            name for name in inspect.signature(ESTIMATORS[method]).parameters if name not in taken
        ]
        check_choice("key under [estimator]", key, keys)
    with warnings.catch_warnings():
        # The summary says both.
        warnings.simplefilter("ignore", IdentificationWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        return ESTIMATORS[method](
            model, data, **choices, **options, checkpoint=out / CHECKPOINT_FILE, progress=True
        )


def write_results(fit: Fit, out: Path, overwrite: bool) -> None:
    fit.save(out, overwrite=overwrite)
    write_atomically(out / "summary.txt", f"{fit.summary()}\n")
    (out / CHECKPOINT_FILE).unlink(missing_ok=True)
