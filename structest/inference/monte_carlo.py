"""Monte Carlo studies: simulate, estimate, and see how often intervals cover the truth."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    SpecificationError,
)
from structest.core.files import PathLike
from structest.core.model import HasSimulator, Model
from structest.core.parameters import Params
from structest.estimators.mle.estimate import mle
from structest.estimators.starts import read_start
from structest.results.counterfactual import MEASURES, measures_in
from structest.results.estimates import critical_value
from structest.results.fit import Fit
from structest.results.summary import text_table
from structest.runtime.checkpoint import Checkpoint, Job
from structest.runtime.progress import Progress
from structest.runtime.replicates import replicate_random, run_replicates
from structest.runtime.xla import entry_point

_COLUMNS = ["truth", "estimate", "se", "lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """A row for each sample and quantity in `estimates`, and why the other samples failed."""

    estimates: pd.DataFrame
    failures: Mapping[int, str]

    def summary(self) -> pd.DataFrame:
        """By quantity. Coverage is a share of the `intervals` that there are."""
        rows = self.estimates
        covered = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
        error = rows["estimate"] - rows["truth"]
        rows = rows.assign(error=error, covered=(1.0 * covered).where(rows["lower"].notna()))
        return rows.groupby("quantity", sort=False).agg(
            truth=("truth", "mean"),
            mean=("estimate", "mean"),
            bias=("error", "mean"),
            sd=("error", "std"),
            se=("se", "mean"),
            coverage=("covered", "mean"),
            intervals=("covered", "count"),
        )

    def __repr__(self) -> str:
        counts = (
            f"{self.estimates['sample'].nunique()} samples, and {len(self.failures)} that failed"
        )
        return f"Monte Carlo: {counts}\n\n{text_table(self.summary())}"


@entry_point
def monte_carlo(
    model: Model,
    truth: Params | Fit,
    size: int,
    *,
    samples: int = 200,
    estimator: Callable[..., Fit] = mle,  # type: ignore[has-type]
    statistic: Callable[[Fit], pd.DataFrame] | None = None,
    simulate: Callable[..., Any] | None = None,
    level: float = 0.95,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> MonteCarlo:
    """Fit `samples` simulated surveys of `size` units, with `options` for the estimator.

    Args:
        model: The model to simulate and estimate.
        truth: The true parameter values, or a fit that holds them.
        size: The number of units in each sample.
        samples: How many samples to simulate.
        estimator: `st.mle`, `st.gmm` or `st.msm`.
        statistic: A function of a fit that adds quantities. It returns what `st.delta_method` or
            `fit.counterfactual` does; of the latter, the differences count. True values come from
            its "truth" column, or else from the fit moved to the true parameters.
        simulate: A function `f(params, size, seed=)` to use in place of the model's simulator.
        level: The confidence level of the intervals.
        seed: The seed of the random draws.
        executor: A `concurrent.futures` executor for the starts or replicates. Results do not
            depend on it.
        checkpoint: A file from which a killed job resumes.
        progress: Whether to show progress. By default it appears after five seconds.
        **options: Keywords for the estimator. Each fit starts at the truth unless `start` is among
            them.

    Returns:
        The study. Its `summary` gives bias and coverage, and `estimates` every sample's results.
    """
    if simulate is None and not isinstance(model, HasSimulator):
        raise SpecificationError(f"{type(model).__name__} has no simulator. Pass `simulate`.")
    critical_value(level)
    values = {name: float(value) for name, value in read_start(truth).items()}
    study = _Study(model, values, size, estimator, statistic, simulate, level, seed, options)
    functions = [
        getattr(f, "__qualname__", type(f).__name__) for f in (estimator, statistic, simulate)
    ]
    design = {"truth": values, "size": int(size), "level": level, "seed": seed}
    keywords = {name: repr(value) for name, value in options.items()}
    job = Job("monte carlo", model, design | {"functions": functions, "keywords": keywords})
    saved, reporter = Checkpoint(checkpoint, job), Progress(progress)
    results, failures = run_replicates(study.replicate, samples, executor, saved, reporter)
    rows = [[number, *row] for number, result in results.items() for row in result]
    table = pd.DataFrame(rows, columns=["sample", "quantity", *_COLUMNS])
    return MonteCarlo(table.astype(dict.fromkeys(_COLUMNS, float)), failures)


class _Quiet:
    """No warnings of a fit. Filters belong to the process, so the last thread restores them."""

    def __init__(self) -> None:
        self._lock, self._threads, self._filters = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._threads += 1
            if self._threads == 1:
                self._filters.enter_context(warnings.catch_warnings())
                warnings.simplefilter("ignore", IdentificationWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._threads -= 1
            if not self._threads:
                self._filters.close()


_QUIET = _Quiet()


@dataclass(frozen=True, eq=False)
class _Study:
    model: Any
    truth: dict[str, float]
    size: int
    estimator: Callable[..., Fit]
    statistic: Callable[[Fit], pd.DataFrame] | None
    simulate: Callable[..., Any] | None
    level: float
    seed: int
    options: dict[str, Any]

    def replicate(self, number: int) -> list[list[Any]]:
        survey_seed, fit_seed = replicate_random(self.seed, number).integers(2**31, size=2).tolist()
        survey = (self.simulate or self.model.simulate)(self.truth, self.size, seed=survey_seed)
        with _QUIET:  # the summary counts the failures and the intervals instead
            data = self.model.read(survey)
            true = {n: v for n, v in self.truth.items() if n in self.model.parameters(data)}
            options = {"start": true, "seed": fit_seed, "progress": False} | self.options
            fit = self.estimator(self.model, data, **options)
            free = list(fit.require_result().names)
            table = fit.to_frame(level=self.level).loc[free].assign(truth=pd.Series(true))
            if self.statistic:
                extra = _as_estimates(self.statistic(fit))
                if "truth" not in extra:
                    at_truth = self.statistic(replace(fit, params=fit.params | true))
                    extra["truth"] = _as_estimates(at_truth)["estimate"]
                table = pd.concat([table, extra])
        numbers = table.reindex(columns=_COLUMNS).to_numpy(float)
        if table.index.has_duplicates:
            raise SpecificationError("`statistic` repeats a name, or gives that of a parameter.")
        return [
            [str(name), *(float(value) if np.isfinite(value) else None for value in row)]
            for name, row in zip(table.index, numbers, strict=True)
        ]


def _as_estimates(table: pd.DataFrame) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame) and set(MEASURES) <= set(table):
        labels = table.drop(columns=[*measures_in(table), "truth"], errors="ignore").to_numpy()
        names = [", ".join(str(part) for part in row if pd.notna(part)) for row in labels]
        renamed = {f"difference_{name}": name for name in _COLUMNS} | {"difference": "estimate"}
        return table.drop(columns=_COLUMNS[2:]).rename(columns=renamed).set_axis(names)
    if not isinstance(table, pd.DataFrame) or not {"estimate", "lower", "upper"} <= set(table):
        raise SpecificationError(
            "`statistic` must return a DataFrame with the columns estimate, lower and upper."
        )
    return table.copy()
