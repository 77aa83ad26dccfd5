"""Compiled programs that a later process loads without tracing them again.

JAX finds a program in its cache by tracing it, which for a large model takes longer than loading.
These are found by all that the trace depends on: the source, the settings and the shapes.
"""

import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from structest.core.errors import StorageError
from structest.core.files import write_atomically
from structest.core.model import HasProgramKey
from structest.runtime.cache import compressed, folder_in_use, outside_jaxs_cache, uncompressed
from structest.runtime.devices import is_distributed, memory_budget


class KeptProgram:
    """Like `jax.jit` of a function whose first `statics` arguments, a model first, are static."""

    def __init__(self, function: Callable[..., Any], statics: int) -> None:
        self.function, self.statics = function, statics
        self.jitted = jax.jit(function, static_argnums=range(statics))

    def __call__(self, *arguments: Any) -> Any:
        return self._kept(arguments)(*arguments[self.statics :])

    def compiled(self, *arguments: Any) -> Callable[..., Any]:
        """The function of the other arguments, for any that are shaped like these."""
        if (run := self._kept(arguments)).func is self.jitted:
            self.jitted.lower(*arguments).compile()
        return run

    def _kept(self, arguments: tuple[Any, ...]) -> partial[Any]:
        fixed, model = arguments[: self.statics], arguments[0]
        identity = model._program_key() if isinstance(model, HasProgramKey) else None
        if identity is not None and jax.default_backend() == "cpu" and not is_distributed():
            leaves, structure = jax.tree.flatten(arguments[self.statics :])
            if not jax.config.values["jax_disable_jit"] and all(map(_is_plain, leaves)):
                shapes = tuple(
                    (np.shape(x), np.dtype(getattr(x, "dtype", type(x)))) for x in leaves
                )
                call = fixed, structure, shapes, memory_budget()
                return partial(_with_leaves, _loaded(self.function, identity, *call))
        return partial(self.jitted, *fixed)


def _is_plain(leaf: Any) -> bool:
    """Neither traced nor tied to a device."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not (isinstance(leaf, jax.Array) and leaf.committed)


def _with_leaves(compiled: Any, *arguments: Any) -> Any:
    return compiled(*jax.tree.leaves(arguments))


@lru_cache(maxsize=64)
def _loaded(
    function: Any, identity: str, fixed: Any, structure: Any, shapes: Any, memory: int
) -> jax.stages.Compiled:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    call = (
        function.__module__,
        function.__qualname__,
        identity,
        fixed[1:],
        structure,
        shapes,
        memory,
    )
    key = _plain((call, sorted(settings.items()), os.getenv("XLA_FLAGS"), _installation()))
    folder, digest = folder_in_use(), hashlib.sha256(repr(key).encode()).hexdigest()
    file = folder and folder / f"program-{digest}-cache"
    if file:
        with suppress(Exception):  # missing or damaged, so it is compiled and written anew
            code, given, found = pickle.loads(uncompressed(file.read_bytes()))
            return deserialize_and_load(
                code, given, found, execution_devices=jax.local_devices()[:1]
            )

    def of_leaves(*leaves: Any) -> Any:
        return function(*fixed, *structure.unflatten(leaves))

    of_leaves.__name__ = function.__name__ + ("_kept" if file else "")
    lowered = jax.jit(of_leaves).lower(*(jax.ShapeDtypeStruct(*each) for each in shapes))
    if not file:
        return lowered.compile()
    with outside_jaxs_cache():  # a program that came from there is written without its code
        compiled = lowered.compile()
    with suppress(StorageError, ValueError, NotImplementedError):  # it then only takes longer
        write_atomically(file, compressed(pickle.dumps(serialize(compiled))))
    return compiled


def _plain(value: Any) -> Any:
    """The same in every process, where a set's order is not."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _plain((value.node_data(), value.children()))
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return list(map(_plain, value)) if isinstance(value, tuple | list) else value


@cache
def _installation() -> tuple[str, ...]:
    """The package's files, the libraries, and the processor, since a home folder may be shared."""
    package, files = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(p for end in ("py", "so", "csv") for p in package.rglob(f"*.{end}")):
        files.update(path.read_bytes())
    processor = platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return files.hexdigest(), *versions, platform.machine(), processor
