"""The jackknife that leaves out one cluster at a time."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from structest.core.errors import EstimationError, SpecificationError
from structest.inference.refitting import reweighted_estimate
from structest.results.covariance import unit_weights
from structest.results.design import pooled_strata, sampling_units
from structest.results.fit import Fit
from structest.runtime.checkpoint import Checkpoint
from structest.runtime.devices import is_distributed
from structest.runtime.progress import Progress
from structest.runtime.replicates import run_replicates
from structest.runtime.xla import entry_point


@entry_point
def jackknife(fit: Fit, *, executor: Executor | None = None, progress: bool | None = None) -> Fit:
    """Estimate again without each cluster in turn, for errors that hold up with few clusters.

    Args:
        fit: A fit that converged, with clusters.
        executor: A `concurrent.futures` executor for the replicates. Results do not depend on it.
        progress: Whether to show progress. By default it appears after five seconds.

    Returns:
        The fit with the jackknife's covariance, for tables, tests and counterfactuals.
    """
    found, units = fit.require_result(), fit.require_model()[1].units
    fit._require_plain()
    faults = {
        "The jackknife needs a fit with `cluster`. Try st.bootstrap.": units.clusters is None,
        "The jackknife needs all the rows in one process.": is_distributed(),
        "The jackknife would leave out the noise of the simulated moments. Try st.bootstrap.": (
            fit.estimator.unshared_noise
        ),
    }
    if message := next((text for text, at_fault in faults.items() if at_fault), None):
        raise SpecificationError(message)
    design = sampling_units(units)
    stratum = pooled_strata(design)
    task = partial(_without, fit, design.of_unit, stratum)
    saved, reporter = Checkpoint(None, None), Progress(progress)
    results, failures = run_replicates(task, len(stratum), executor, saved, reporter)
    for number, values in results.items():
        if lost := [name for name, value in zip(found.names, values, strict=True) if value is None]:
            failures[number] = f"The other clusters do not identify {', '.join(lost[:10])}."
    if failures:
        number, cause = min(failures.items())
        raise EstimationError(
            f"The jackknife needs an estimate without each cluster, and has none without cluster "
            f"{design.clusters[number]}. {cause}"
        )
    gaps = np.array([results[number] for number in range(len(stratum))]) - fit.free_vector
    gaps[:, np.isin(found.names, found.on_bound)] = 0.0
    size = np.sum(stratum[:, None] == stratum, axis=1, keepdims=True)
    covariances = {**fit.covariances, "jackknife": (gaps * (size - 1) / size).T @ gaps}
    return replace(fit, covariances=covariances, covariance_kind="jackknife")


def _without(fit: Fit, of_unit: np.ndarray, stratum: np.ndarray, number: int) -> list[float | None]:
    """The other clusters of its stratum make up for the one left out."""
    peers = stratum == stratum[number]
    counts = np.where(peers, peers.sum() / (peers.sum() - 1), 1.0)
    counts[number] = 0.0
    return reweighted_estimate(
        fit, unit_weights(fit.require_model()[1].units) * counts[of_unit], None
    )
