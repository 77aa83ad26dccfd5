"""A digest of what functions compute: their code, and every global, closure and array they read.

It needs no call of the functions, so it serves any model. Names, files and addresses play no part.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping, Sized
from dataclasses import fields, is_dataclass
from functools import lru_cache, partial
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import numpy as np

from structest.core.settings import Settings

# Their functions are known by name. Any other package is read like the user's own code.
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow", "pydantic", "structest")
_OUTSIDE_WORLD = {"open", "load", "loadtxt", "genfromtxt", "fromfile", "getenv", "environ"}
_OUTSIDE_WORLD |= {"globals", "eval", "exec", "import_module"}
_SCALARS = {type(None), type(...), bool, int, float, complex, str, bytes, range}
_MOST_CONSTANTS = 4  # in one collection; a longer one may hold respondents' values
_MOST_OBJECTS = 100_000


class _Unreadable(Exception):
    """A function reads a file, say, so its code and globals do not settle its result."""


class Fingerprint:
    """The `digest` of a value, which is None if it cannot be known.

    `parts` holds each function, object and group of settings within it, with a digest of its own.
    One of structest's classes may stand in for its contents with an attribute `fingerprint`.
    """

    def __init__(self, value: object) -> None:
        self.has_users_code = False
        self.parts: list[tuple[object, bytes]] = []
        self._has_data, self._depth_in_users_code = False, 0
        self._found: dict[int, tuple[object, bytes]] = {}
        self.digest: str | None
        try:
            self.digest = self._of(value).hex()
        except Exception:  # whatever an unknown object raises when it is asked for its state
            self.digest, self.has_users_code, self._has_data = None, True, True

    @property
    def may_hold_data(self) -> bool:
        """Whether a user's code reads arrays or tables, which compiled code would contain."""
        return self.has_users_code and self._has_data

    def _of(self, value: object) -> bytes:
        if type(value) in _SCALARS:
            return repr(value).encode()
        if id(value) not in self._found:
            if len(self._found) > _MOST_OBJECTS:
                raise _Unreadable
            self._found[id(value)] = value, b"itself"
            own = _is_users(value)
            self.has_users_code |= own
            self._depth_in_users_code += own
            digest = hashlib.sha256()
            for part in self._contents(value):
                content = part if isinstance(part, memoryview) else self._of(part)
                digest.update(b"%d:" % len(content))
                digest.update(content)
            self._depth_in_users_code -= own
            self._found[id(value)] = value, digest.digest()
            if own or isinstance(value, Settings):
                self.parts.append(self._found[id(value)])
        return self._found[id(value)][1]

    def _contents(self, value: Any) -> Iterator[object]:
        kind = type(value)
        if isinstance(value, np.ndarray | jax.Array):
            yield from self._array(value)
        elif kind in (tuple, list, set, frozenset, dict, MappingProxyType):
            yield from self._collection(value)
        elif isinstance(value, jax.tree_util.PyTreeDef):
            yield from (value.node_data(), value.children())
        elif kind is CodeType:
            yield _instructions(value)[0]
        elif not _is_users(value) and (name := _public_name(value)):
            yield name
        elif kind.__module__.startswith("structest.") and hasattr(value, "fingerprint"):
            yield value.fingerprint
        elif kind is FunctionType:
            yield from _read_by(value)
        elif isinstance(value, ModuleType | type):
            yield getattr(value, "__bases__", None)
            is_model = isinstance(value, type) and issubclass(value, Settings)
            for name, member in vars(value).items():
                if is_model and name == "read" and isinstance(_wrapped(member), FunctionType):
                    yield from _read_by(member.__wrapped__, gives_data=True)  # within `watched`
                elif _is_declared(name, member):
                    yield from (name, member)
        elif isinstance(value, property):
            yield value.fget
        elif isinstance(value, Settings) or is_dataclass(value) and _is_library(kind.__module__):
            yield kind
            names = kind.model_fields if isinstance(value, Settings) else _field_names(value)
            yield from (getattr(value, name) for name in names)
            yield getattr(value, "__pydantic_private__", None)
        elif _is_library(kind.__module__) and (inner := _wrapped(value)):
            yield from (kind.__name__, inner)
        else:  # what pickle would store
            self._has_data |= isinstance(value, Sized) and len(value) > _MOST_CONSTANTS
            state = value.__reduce_ex__(4)
            yield from (list(part) if isinstance(part, Iterator) else part for part in state)

    def _array(self, value: Any) -> Iterator[object]:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self._has_data |= array.size > 1
        yield f"{array.dtype} {array.shape}"
        yield getattr(value, "mask", None)
        if array.dtype.hasobject:
            yield array.tolist()
        else:
            yield memoryview(np.ascontiguousarray(array).reshape(-1).view(np.uint8))  # type: ignore[arg-type]

    def _collection(self, value: Any) -> Iterator[object]:
        entries = [*value, *value.values()] if isinstance(value, Mapping) else value
        kinds = set(map(type, entries))
        if self._depth_in_users_code and len(value) > _MOST_CONSTANTS and kinds != {str}:
            self._has_data = True
        yield type(value).__name__
        if isinstance(value, set | frozenset):  # whose order differs between processes
            yield from sorted(map(self._of, entries))
        else:
            yield from [repr(entries)] if kinds <= _SCALARS else entries


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def _is_users(value: object) -> bool:
    if isinstance(value, FunctionType):  # `__module__` may be copied from a function that it wraps
        return not _is_library(value.__globals__.get("__name__"))
    if isinstance(value, ModuleType):
        return not _is_library(value.__name__)
    kind = value if isinstance(value, type) else type(value)
    return kind is partial or not _is_library(kind.__module__)


def _public_name(value: Any) -> str | None:
    """The name under which a library offers a module, class or function."""
    if isinstance(value, ModuleType):
        return value.__name__
    if not callable(value):
        return None
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", "")
    offered = _is_library(module) and getattr(sys.modules.get(module or ""), name, None) is value
    return f"{module}.{name}" if offered or isinstance(value, type) else None


def _field_names(instance: Any) -> list[str]:
    return [field.name for field in fields(instance)]


def _wrapped(value: Any) -> object:
    """The function within `jax.jit`, `staticmethod`, `cached_property` and their like."""
    if type(value).__name__ in ("custom_jvp", "custom_vjp"):  # their rules count too
        return None
    if type(value).__name__ == "cached_property":
        return value.func
    return getattr(value, "__wrapped__", None)


def _is_declared(name: str, member: object) -> bool:
    """Whether a member of a class or module is its author's, and not Python's bookkeeping."""
    if name.startswith("__"):
        return isinstance(member, FunctionType) and _is_users(member)
    return type(member).__name__ not in ("_abc_data", "member_descriptor", "_tuplegetter")


def _read_by(function: FunctionType, gives_data: bool = False) -> Iterator[object]:
    """A function that `gives_data` may open files: its result is an argument of compiled code."""
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            yield "unassigned"
    if not _is_users(function):
        return
    _, paths, imports, names = _instructions(function.__code__)
    for name in names:
        reads = name in _OUTSIDE_WORLD or name.startswith("read_")
        named = function.__globals__.get(name, open)  # a user's own `load` is followed below
        if reads and not gives_data and callable(named) and not _is_users(named):
            raise _Unreadable
    yield from vars(function).values()
    yield from (sys.modules[name] for name in imports if not _is_library(name))
    for first, *rest in paths:
        value = function.__globals__.get(first)
        while rest and isinstance(value, ModuleType) and _is_users(value):
            value = getattr(value, rest.pop(0), None)
        yield value


@lru_cache(maxsize=1024)
def _instructions(code: CodeType) -> tuple[bytes, list[list[str]], list[str], set[str]]:
    """The code's digest, the globals that it reads with their attributes, its imports and names."""
    paths: list[list[str]] = []
    imports, names, following = [], set(code.co_names), False
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            paths.append([step.argval])
            following = True
        elif following and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1].append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            following = False
            imports += [step.argval] * (step.opname == "IMPORT_NAME")
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        _, more_paths, more_imports, more_names = _instructions(inner)
        paths, imports, names = paths + more_paths, imports + more_imports, names | more_names
    signature = code.co_argcount, code.co_kwonlyargcount, code.co_varnames
    body = code.co_code, code.co_exceptiontable, code.co_consts, code.co_names
    return str(Fingerprint((signature, body)).digest).encode(), paths, imports, names
