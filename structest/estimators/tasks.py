"""Independent tasks (starts, replicates) in this process or on any executor."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any, TypeVar

Key = TypeVar("Key")


@dataclass(frozen=True)
class Failure:
    """A task that raised, or whose worker died."""

    cause: str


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
