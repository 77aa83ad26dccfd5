"""Compiled programs, found by what a model computes, and shared between models and processes.

JAX finds a program on disk by tracing it, which for a Bellman equation takes longer than loading.
Those are found by all that the trace depends on: the source, the fingerprint and the shapes.
"""

import gc
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, lru_cache, partial
from math import inf
from pathlib import Path
from threading import Lock
from typing import Any

import jax

from structest.core.edits import Identity, forget_traces, is_estimating, using
from structest.core.model import Model
from structest.core.parameters import is_traced
from structest.runtime.background import tracing_is_done
from structest.runtime.cache import Compiled, file_of, kept_in
from structest.runtime.devices import Jitted, is_distributed, memory_budget
from structest.runtime.in_numpy.interpreter import Interpreted, interpreted, shapes_of

_MOST_MODELS, _MOST_DROPPED, _MOST_LOADED = 32, 4, 32
_NEW_OBJECTS = 100_000  # between collections of garbage


class _ModelCode:
    """The code of the models with one fingerprint. It keeps none of them alive by itself."""

    def __init__(self) -> None:
        self.model: Callable[[], Any] = lambda: None
        self.jitted: dict[KeptProgram, Jitted] = {}
        self.loaded: dict[Any, Any] = {}


_CODE: dict[tuple[str, str], _ModelCode] = {}
_LOCK = Lock()


def _code_of(model: Model, identity: Identity) -> _ModelCode:
    key = identity.digest, model._solver()
    with _LOCK:
        code = _CODE[key] = _CODE.pop(key) if key in _CODE else _ModelCode()
        code.model = weakref.ref(model)
        dropped = [key for key, each in _CODE.items() if each.model() is None]
        for key in {*dropped[:-_MOST_DROPPED], *list(_CODE)[:-_MOST_MODELS]}:
            del _CODE[key]
    return code


def make_room_for_code() -> None:
    """Drop all compiled code once it takes half of the regions of memory that Linux allows.

    A program takes up to thousands, and the compiler crashes the process when none is left.
    """
    if not is_estimating() and _is_crowded(int(time.monotonic())):
        with _LOCK:
            _CODE.clear()
        forget_traces()
        gc.collect()


@lru_cache(maxsize=1)
def _is_crowded(second: int) -> bool:
    """Counted at most once a second."""
    with suppress(OSError):
        return 2 * Path("/proc/self/maps").read_bytes().count(b"\n") > _most_regions()
    return False


@cache
def _most_regions() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


class KeptProgram:
    """Like `jax.jit` of a function whose first `statics` arguments, a model first, are static.

    One that a job calls only so many `runs` is left to NumPy, if that takes less than compiling it.
    """

    def __init__(self, function: Callable[..., Any], statics: int = 1, runs: float = inf) -> None:
        self.function, self.statics, self.runs = function, statics, runs
        self._of_any_object = Jitted(function, statics)

    def __call__(self, *arguments: Any) -> Any:
        with using(arguments[0]) as identity:
            # A rule for derivatives calls this within a trace, though with plain numbers.
            apart = jax.default_backend() == "gpu" and identity.portable
            apart = apart and not is_traced(arguments[self.statics :])
            with jax.core.eval_context() if apart else nullcontext():
                run = self._found(identity, arguments, 1)
                found = run(*arguments[self.statics :])
        return jax.device_put(found) if run.args and type(run.args[0]) is Interpreted else found

    def compiled(self, *arguments: Any, parts: int = 1) -> Callable[..., Any]:
        """The function of the other arguments, for so many `parts` that are shaped like these."""
        with using(arguments[0]) as identity:
            run: Any = self._found(identity, arguments, parts)
            if run.func is not _with_leaves:
                run.func.lower(*run.args, *arguments[self.statics :]).compile()
        return run

    def _found(self, identity: Identity, arguments: tuple[Any, ...], parts: int) -> partial[Any]:
        model, fixed = arguments[0], arguments[1 : self.statics]
        if not isinstance(model, Model):
            return self._of_any_object.bound((model, *fixed), arguments[self.statics :])
        code = _code_of(model, identity)
        leaves, structure = jax.tree.flatten(arguments[self.statics :])
        if model._solver() and identity.portable and _can_be_loaded(leaves):
            runs = self.runs * (1 << (parts - 1).bit_length())  # so that like samples share it
            shapes = shapes_of(leaves)
            call = self.function, fixed, structure, shapes, memory_budget(), runs, parts > 1
            if (compiled := code.loaded.get(call)) is None:
                compiled = _load_or_compile(model, identity, *call)
                code.loaded = dict([*code.loaded.items(), (call, compiled)][-_MOST_LOADED:])
            tracing_is_done()
            return partial(_with_leaves, compiled)
        if self not in code.jitted:

            def of_model(*rest: Any) -> Any:
                return self.function(code.model(), *rest)

            of_model.__name__ = self.function.__name__
            code.jitted[self] = Jitted(of_model, len(fixed))
        return code.jitted[self].bound(fixed, arguments[self.statics :])


def _can_be_loaded(leaves: list[Any]) -> bool:
    """On this process's CPU, with no argument traced or tied to a device."""
    if jax.default_backend() != "cpu" or is_distributed() or jax.config.values["jax_disable_jit"]:
        return False
    return not (is_traced(leaves) or any(isinstance(x, jax.Array) and x.committed for x in leaves))


def _with_leaves(compiled: Any, *arguments: Any) -> Any:
    return compiled(*jax.tree.leaves(arguments))


def _load_or_compile(
    model: Model,
    identity: Identity,
    function: Any,
    fixed: Any,
    structure: Any,
    shapes: Any,
    memory: int,
    runs: float,
    in_threads: bool,
) -> Callable[..., Any]:
    name = function.__module__, function.__qualname__
    call = name, fixed, structure, str(shapes), memory, runs, in_threads
    file = None if identity.may_hold_data else file_of(identity.digest, model._solver(), call)

    def of_leaves(*leaves: Any) -> Any:
        return function(model, *fixed, *structure.unflatten(leaves))

    def build() -> Callable[..., Any]:
        with collecting_seldom():
            traced = jax.jit(of_leaves).trace(*(jax.ShapeDtypeStruct(*each) for each in shapes))
            ready = interpreted(traced, runs) or traced.lower()
        tracing_is_done()
        if isinstance(ready, Interpreted):
            return ready.compile(kept=bool(file))
        return Compiled.of(ready, bool(file), in_threads)

    of_leaves.__name__ = function.__name__ + ("_kept" if file else "")
    return kept_in(file, build)


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Tracing makes millions of objects that live on, which Python would search again and again."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _NEW_OBJECTS:  # an outer call's setting, or the user's own
        yield
        return
    gc.set_threshold(_NEW_OBJECTS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
