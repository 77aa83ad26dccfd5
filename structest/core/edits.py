"""Noticing that a user's functions compute something new, before any kept result is used.

JAX and our own caches find a function by its address, so they miss an edit to a global that it
reads. Each call from outside therefore takes the model's fingerprint, and an edit empties them all.
"""

import sys
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import wraps
from threading import RLock
from typing import Any, NamedTuple
from uuid import uuid4

import jax

from structest.core.dataset import Dataset
from structest.core.fingerprint import Fingerprint

_LEAST_BYTES = "jax_persistent_cache_min_entry_size_bytes"


class Identity(NamedTuple):
    """Models with one `digest` compute the same. If it is `portable`, so in any process."""

    digest: str
    has_users_code: bool
    may_hold_data: bool
    portable: bool


@dataclass
class _Watch:
    """What was last seen of each object, by its address, and the calls that are under way."""

    digests: dict[int, bytes] = field(default_factory=dict)
    identities: dict[int, Identity] = field(default_factory=dict)
    in_use: Counter[int] = field(default_factory=Counter)
    edits: int = 0
    withholding: int = 0
    usual_least_bytes: int = 0


_WATCH, _LOCK = _Watch(), RLock()
_READ_AGAIN: weakref.WeakKeyDictionary[Dataset, tuple[tuple[str, int], Dataset]]
_READ_AGAIN = weakref.WeakKeyDictionary()
_ESTIMATION: ContextVar[ExitStack | None] = ContextVar("estimation", default=None)


@contextmanager
def estimation() -> Iterator[ExitStack]:
    """A public function's call. A model that it comes to use is examined once, not at each step."""
    with ExitStack() as stack:
        stack.callback(_ESTIMATION.reset, _ESTIMATION.set(stack))
        yield stack


def is_estimating() -> bool:
    """Whether a public function's call is under way in this thread."""
    return _ESTIMATION.get() is not None


@contextmanager
def using(model: object, afresh: bool = False) -> Iterator[Identity]:
    """While a model computes: no kept result is stale, and none of its data reach the disk.

    A call within another takes no new fingerprint, unless it is `afresh`, as an estimator's is.
    """
    if (stack := _ESTIMATION.get()) and id(model) not in _WATCH.in_use:
        yield stack.enter_context(_using(model, afresh))
    else:
        with _using(model, afresh) as identity:
            yield identity


@contextmanager
def _using(model: object, afresh: bool) -> Iterator[Identity]:
    with _LOCK:
        known, first = _WATCH.identities.get(id(model)), id(model) not in _WATCH.in_use
        looks = not known or (known.has_users_code and (afresh or first))
        identity = known if known and not looks else _examine(model, known, afresh and first)
        _WATCH.in_use[id(model)] += 1
    try:
        with nothing_written() if identity.may_hold_data else nullcontext():
            yield identity
    finally:
        with _LOCK:
            _WATCH.in_use[id(model)] -= 1
            if not _WATCH.in_use[id(model)]:
                del _WATCH.in_use[id(model)]
            if looks and identity.has_users_code and identity.portable:
                _note(Fingerprint(model))  # what a function changes as it runs is no edit


def _examine(model: object, known: Identity | None, distrusts: bool) -> Identity:
    found = Fingerprint(model)
    # Functions that read a file may differ at any time, so every estimator traces them anew.
    if _note(found) or (not found.digest and (distrusts or (known and known.portable))):
        forget_traces()
    elif known and known.portable == bool(found.digest):
        return known
    digest = found.digest or uuid4().hex
    identity = Identity(digest, found.has_users_code, found.may_hold_data, bool(found.digest))
    _remember(_WATCH.identities, model, identity)
    return identity


def _note(found: Fingerprint) -> bool:
    """Remember each part's digest, and say whether any differs from the last."""
    changed = [_WATCH.digests.get(id(part), digest) != digest for part, digest in found.parts]
    for part, digest in found.parts:
        _remember(_WATCH.digests, part, digest)
    return any(changed)


def _remember(table: dict[int, Any], owner: object, value: object) -> None:
    with suppress(TypeError):  # no weak reference; then the settings that hold it show a change
        if id(owner) not in table:
            weakref.finalize(owner, table.pop, id(owner), None)
        table[id(owner)] = value


def forget_traces() -> None:
    """Empty JAX's caches, and each bounded `lru_cache` of ours. The unbounded hold constants."""
    _WATCH.edits += 1
    jax.clear_caches()
    for name, module in list(sys.modules.items()):
        if name.startswith("structest.") and name != Fingerprint.__module__:
            members = list(vars(module).values())
            classes = [each for each in members if isinstance(each, type)]
            for each in (*members, *(m for kind in classes for m in vars(kind).values())):
                if hasattr(type(each), "cache_info") and each.cache_info().maxsize:
                    each.cache_clear()


@contextmanager
def nothing_written() -> Iterator[None]:
    """JAX still reads its cache on disk, but no thread adds to it."""
    with _LOCK:
        if not _WATCH.withholding:
            _WATCH.usual_least_bytes = jax.config.values[_LEAST_BYTES]
            jax.config.update(_LEAST_BYTES, sys.maxsize)
        _WATCH.withholding += 1
    try:
        yield
    finally:
        with _LOCK:
            _WATCH.withholding -= 1
            if not _WATCH.withholding:
                jax.config.update(_LEAST_BYTES, _WATCH.usual_least_bytes)


def up_to_date(model: Any, identity: Identity, data: Any) -> Any:
    """Data that were read before an edit, read again: they may hold the old functions' traces."""
    if not isinstance(data, Dataset) or data.edits in (None, _WATCH.edits) or not data.description:
        return data
    now = identity.digest, _WATCH.edits
    if data not in _READ_AGAIN or _READ_AGAIN[data][0] != now:
        _READ_AGAIN[data] = now, replace(model.read(data.frame), description=data.description)
    return _READ_AGAIN[data][1]


def call_model(model: Any, call: Callable[..., Any], given: Any, named: Any, afresh: bool) -> Any:
    """`call(*given, **named)` while `using` the model, on data that are `up_to_date`."""
    outermost = id(model) not in _WATCH.in_use
    with using(model, afresh) as identity:
        if not identity.has_users_code:
            return call(*given, **named)
        if outermost or afresh:
            given = [up_to_date(model, identity, each) for each in given]
            named = {name: up_to_date(model, identity, each) for name, each in named.items()}
        result = call(*given, **named)
    is_new = isinstance(result, Dataset) and result.edits is None
    return replace(result, edits=_WATCH.edits) if is_new else result


def watched(method: Callable[..., Any]) -> Callable[..., Any]:
    """A model's public method, which notices edits."""

    @wraps(method)
    def call(model: Any, /, *given: Any, **named: Any) -> Any:
        return call_model(model, method, (model, *given), named, afresh=False)

    return call
