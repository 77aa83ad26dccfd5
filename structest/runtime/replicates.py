"""Numbered replicates of a task, on any executor, that survive failures and a kill."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np

from structest.core.errors import (
    ConvergenceWarning,
    EstimationError,
    SpecificationError,
    check_limit,
)
from structest.core.limits import MOST_DRAWS
from structest.runtime.checkpoint import Checkpoint
from structest.runtime.devices import is_distributed
from structest.runtime.progress import Progress
from structest.runtime.tasks import Failure, check_executor, run_tasks

_HOPELESS = 10  # so many alike, and no success, point to the job rather than the samples


def replicate_random(seed: int, number: int) -> np.random.Generator:
    """Random numbers that do not depend on which replicates run, where, or in what order."""
    return np.random.default_rng([seed, number])


def _repeat_one(task: Callable[[int], Any], done: list[int], saved: Checkpoint) -> None:
    """Refuse stored replicates if the first no longer comes out the same, to 1% of their spread."""

    def numbers(result: Any) -> np.ndarray:
        cells = np.array(result, dtype=object).ravel()
        return np.array([cell for cell in cells if not isinstance(cell, str)], dtype=float)

    first, *others = (numbers(saved.get(f"replicate {k}")) for k in done)
    alike = np.ma.masked_invalid([first, *(each for each in others if each.shape == first.shape)])
    ((_, again),) = run_tasks(task, {done[0]: done[0]}, None)
    margin = 0.01 * np.ma.filled(alike.std(axis=0), 0.0) + 1e-6 * np.abs(first)
    saved.require_same(first, [] if isinstance(again, Failure) else numbers(again), margin)


def run_replicates(
    task: Callable[[int], Any],
    count: int,
    executor: Executor | None,
    saved: Checkpoint,
    reporter: Progress,
) -> tuple[dict[int, Any], dict[int, str]]:
    """The results (plain data) and the causes of failure, by number.

    Failures are not checkpointed, so a second run tries them again.
    """
    if count < 2:
        raise SpecificationError(f"Ask for at least 2 replicates, not {count}.")
    if is_distributed():
        raise SpecificationError("Replicates run on an executor, not over jax.distributed.")
    check_limit("The number of replicates", count, MOST_DRAWS)
    check_executor(executor)
    waiting = {k: k for k in range(count) if saved.get(f"replicate {k}") is None}
    if len(waiting) < count:
        _repeat_one(task, [k for k in range(count) if k not in waiting], saved)
        reporter.say(f"resuming with {count - len(waiting)} of {count} replicates done")
    failures = {}
    with (
        closing(run_tasks(task, waiting, executor)) as results,  # type: ignore[type-var]
        reporter.bar("replicates", count, count - len(waiting)) as advance,
    ):
        for done, (k, result) in enumerate(results, count - len(waiting) + 1):
            if isinstance(result, Failure):
                failures[k] = result.cause
            else:
                saved.set(f"replicate {k}", result)
            if done == len(failures) == _HOPELESS and len(set(failures.values())) == 1:
                raise EstimationError(f"The first {done} replicates all failed: {result.cause}")
            advance(f"{len(failures)} failed")
    failures = dict(sorted(failures.items()))
    first = next(iter(failures.values()), "")
    if count - len(failures) < 2:
        raise EstimationError(f"{len(failures)} of {count} replicates failed. The first: {first}")
    if failures:
        text = f"{len(failures)} of {count} replicates failed, and are listed in `failures`."
        warnings.warn(f"{text} The first: {first}", ConvergenceWarning, stacklevel=3)
    return {k: saved.get(f"replicate {k}") for k in range(count) if k not in failures}, failures
