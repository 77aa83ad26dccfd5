"""Independent tasks (starts, replicates) in this process or on any executor."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any, TypeVar

from structest.core.errors import SpecificationError
from structest.runtime.devices import is_distributed

Key = TypeVar("Key")


@dataclass(frozen=True)
class Failure:
    """A task that raised, or whose worker died."""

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
    """Yield each key with its result or its Failure, as they finish. A failure stops no other."""

    def attempt(call: Callable[..., Any], *given: Any) -> Any:
        try:
            return call(*given)
        except Exception as error:
            return Failure(f"{type(error).__name__}: {error}")

    if executor is None:
        for key, argument in arguments.items():
            yield key, attempt(function, argument)
        return
    futures = {executor.submit(function, argument): key for key, argument in arguments.items()}
    try:
        for future in as_completed(futures):
            yield futures[future], attempt(future.result)
    finally:
        for future in futures:
            future.cancel()
