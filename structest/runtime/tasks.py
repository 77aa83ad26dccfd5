"""Independent tasks (starts, replicates) in this process or on any executor."""

import operator
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    as_completed,
)
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from structest.core.errors import EstimationError, SpecificationError
from structest.runtime.devices import is_distributed

Key = TypeVar("Key")


@dataclass(frozen=True)
class Failure:
    """A task that raised."""

    cause: str


def check_executor(executor: Executor | None) -> None:
    """Refuse an executor that would hang."""
    if executor and is_distributed():
        raise SpecificationError("A fit over jax.distributed cannot also use an executor.")
    context = executor._mp_context if isinstance(executor, ProcessPoolExecutor) else None
    if context and context.get_start_method() == "fork":
        raise SpecificationError(
            "This ProcessPoolExecutor forks its workers, and JAX hangs after a fork. Create it "
            'with mp_context=multiprocessing.get_context("spawn").'
        )


def run_tasks(
    function: Callable[[Any], Any], arguments: Mapping[Key, Any], executor: Executor | None = None
) -> Iterator[tuple[Key, Any]]:
    """Yield each key with its result or its Failure, as they finish. A failure stops no other.

    Tasks that are lost with their workers say nothing of the data, so they end in an error.
    """
    if executor is None:
        for key, argument in arguments.items():
            try:
                result = function(argument)
            except Exception as error:
                result = Failure(_describe(error))
            yield key, result
        return
    submit, futures, lost = _submitter(executor, function), {}, []
    try:
        for key, argument in arguments.items():
            try:
                futures[submit(argument)] = key
            except BrokenExecutor as error:
                lost.append(_describe(error))
        for future in as_completed(futures):
            try:
                result = future.result()
            except Exception as error:
                died = type(error).__name__ == "KilledWorker"  # Dask's
                if died or isinstance(error, BrokenExecutor | CancelledError | ConnectionError):
                    lost.append(_describe(error))
                    continue
                result = Failure(_describe(error))
            yield futures[future], result
    finally:
        for future in futures:
            future.cancel()
    if lost:
        raise EstimationError(
            f"{len(lost)} of {len(arguments)} tasks were lost with the executor's workers, which "
            f"may have run out of memory. The first: {lost[0]}\nRun the job again on a new "
            "executor. With `checkpoint`, the finished tasks are kept."
        )


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _submitter(executor: Executor, function: Callable[[Any], Any]) -> Callable[[Any], Future]:
    """On Dask, each worker gets the function and its data once, and so compiles once."""
    if type(executor).__module__.partition(".")[0] != "distributed":
        return lambda task: executor.submit(function, task)
    client = executor._client  # type: ignore[attr-defined]
    return partial(executor.submit, operator.call, client.submit(lambda: function, pure=False))
