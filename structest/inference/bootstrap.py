"""The bootstrap over units or clusters. A resample is a set of weights, so nothing recompiles."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.core.errors import EstimationError
from structest.core.files import PathLike
from structest.core.parameters import Params
from structest.inference.refitting import reweighted_estimate
from structest.results.counterfactual import percentile_intervals
from structest.results.covariance import check_clusters, design_freedom, is_clustered, unit_weights
from structest.results.derived import NOT_IDENTIFIED, Derived, delta_errors, warn_if_undetermined
from structest.results.design import pooled_strata, sampling_units
from structest.results.estimates import critical_value
from structest.results.fit import Fit
from structest.results.summary import text_table
from structest.runtime.checkpoint import Checkpoint, Job
from structest.runtime.progress import Progress
from structest.runtime.replicates import replicate_random, run_replicates
from structest.runtime.xla import entry_point

_FEWEST = 10  # resamples that must identify a parameter, for its error


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The free parameters in each replicate that converged, and why the others failed.

    A parameter that a resample does not identify, as when it lacks a rare group, is NaN there.
    `df` are the degrees of freedom of the clusters that were resampled.
    """

    original: Fit
    replicates: pd.DataFrame
    failures: Mapping[int, str]
    df: float = np.inf

    @property
    def fit(self) -> Fit:
        """The fit with the bootstrap's covariance, for tables, tests and counterfactuals."""
        draws = self.replicates
        if len(rare := draws.columns[draws.count() < min(_FEWEST, len(draws))]):
            raise EstimationError(
                f"Too few resamples identify {', '.join(rare[:10])}. Take more, or see to_frame()."
            )
        statistics = {**self.original.statistics, "bootstrap_replicates": len(draws)}
        return replace(
            self.original,
            covariances={**self.original.covariances, "bootstrap": _covariance(draws)},
            covariance_kind="bootstrap",
            statistics=statistics | ({"bootstrap_df": self.df} if np.isfinite(self.df) else {}),
        )

    def to_frame(
        self, function: Callable[[Params], Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Errors and percentile intervals for the free parameters, or for `function(params)`."""
        fit, draws = self.original, self.replicates
        if function is None:
            values, status = fit.free_vector, np.array([fit.status[name] for name in draws])
        else:
            derived = Derived(fit, function)
            values, slopes = derived.linearised()
            status = delta_errors(fit, values, slopes, None, derived.shifts(values))[1]
            draws = pd.DataFrame(map(derived.values, draws.to_numpy()), columns=derived.index)
            warn_if_undetermined(fit, draws.columns[status == NOT_IDENTIFIED])
        spread = pd.DataFrame(percentile_intervals(draws, level))
        if np.isfinite(self.df):  # the replicates' spread is itself estimated from few clusters
            stretch = critical_value(level, self.df) / critical_value(level)
            for end in ("lower", "upper"):
                spread[end] = values + stretch * (spread[end] - values)
                if function is None:
                    spread[end] = spread[end].clip(*map(fit.parameters.vector, ("lower", "upper")))
        spread.loc[status == NOT_IDENTIFIED] = np.nan
        spread.insert(0, "estimate", values)
        return spread.assign(replicates=np.isfinite(draws).sum(), status=status)

    def __repr__(self) -> str:
        counts = f"{len(self.replicates)} replicates, and {len(self.failures)} that failed"
        return f"Bootstrap: {counts}\n\n{text_table(self.to_frame())}"


@entry_point
def bootstrap(
    fit: Fit,
    replicates: int = 200,
    *,
    cluster: Any = None,
    strata: Any = None,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Estimate again on resamples of whole units, or of clusters within strata.

    The design is the fit's own, unless `cluster` or `strata` is given.

    Args:
        fit: A fit that converged.
        replicates: How many resamples to estimate.
        cluster: A column that names each unit's cluster, or one value for each unit.
        strata: A column that names each unit's stratum, or one value for each unit.
        seed: The seed of the random draws.
        executor: A `concurrent.futures` executor for the starts or replicates. Results do not
            depend on it.
        checkpoint: A file from which a killed job resumes.
        progress: Whether to show progress. By default it appears after five seconds.

    Returns:
        The replicates. Their `fit` carries the bootstrap's covariance, and `to_frame` gives
            percentile intervals.
    """
    fit.require_result()
    fit._require_plain()
    model, data = fit.require_model()
    data = data.with_design(None, cluster, strata)
    check_clusters(data.units)
    options = {"method": fit.method, "seed": seed, "objective": f"{fit.objective:.4f}"}
    job = Job(
        "bootstrap", model, options | {"fit_options": fit.options}, data.units, fit.parameters
    )
    task = partial(_replicate, replace(fit, data=data), seed)
    saved, reporter = Checkpoint(checkpoint, job), Progress(progress)
    results, failures = run_replicates(task, replicates, executor, saved, reporter)
    names = pd.Index(fit.parameters.layout.free, name="parameter")
    table = pd.DataFrame(results.values(), pd.Index(results, name="replicate"), names, dtype=float)
    if 2 * len(failures) > replicates:
        raise EstimationError(
            f"{len(failures)} of {replicates} replicates failed, and the rest would misstate the "
            f"errors. The first: {next(iter(failures.values()))}"
        )
    df = design_freedom(data.units) if is_clustered(data.units) else np.inf
    return Bootstrap(fit, table, failures, df)


def _covariance(draws: pd.DataFrame) -> np.ndarray:
    """Each entry from all the resamples that identify its two parameters."""
    if draws.notna().all(axis=None):
        return np.atleast_2d(np.cov(draws, rowvar=False))
    values, vectors = np.linalg.eigh(draws.corr().fillna(0.0))
    root = vectors * np.sqrt(values.clip(0))
    root *= (draws.std().to_numpy() / np.linalg.norm(root, axis=1).clip(1e-300))[:, None]
    return root @ root.T


def resampled_weights(units: Units, random: np.random.Generator) -> np.ndarray:
    """Rao and Wu's weights: G - 1 draws from a stratum's G clusters, each counting G / (G - 1)."""
    weights = unit_weights(units)
    if units.weights is not None and units.weight_type == "frequency" and not is_clustered(units):
        return 1.0 * random.multinomial(round(weights.sum()), weights / weights.sum())
    design = sampling_units(units)
    stratum, counts = pooled_strata(design), np.ones(len(design.copies))
    for members in (np.flatnonzero(stratum == each) for each in np.unique(stratum)):
        copies = design.copies[members]
        if (size := round(copies.sum())) > 1:
            if design.counted:
                drawn = random.multinomial(size - 1, copies / copies.sum()) / copies.clip(1e-300)
            else:
                drawn = np.bincount(random.integers(size, size=size - 1), minlength=size)
            counts[members] = drawn * size / (size - 1)
    return weights * counts[design.of_unit]


def _replicate(fit: Fit, seed: int, number: int) -> list[float | None]:
    random, (_, data) = replicate_random(seed, number), fit.require_model()
    return reweighted_estimate(fit, resampled_weights(data.units, random), random)
