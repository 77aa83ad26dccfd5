"""Compiled code on disk: private, bounded in size, and free of damaged entries."""

import hashlib
import os
import pickle
import platform
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from platformdirs import user_cache_path

from structest._startup import IMPORTED_FILES, package_files
from structest.core.edits import nothing_written
from structest.core.errors import check_choice
from structest.core.files import write_atomically
from structest.core.fingerprint import Fingerprint
from structest.runtime.cores import thread_count

_Program = TypeVar("_Program")
MOST_BYTES = 2**30
_PROGRAM = "program-"
_CHECKED = ".checked-2"
_CLOCK_SKEW = 60.0  # seconds, between this machine and a file server
_FOLDER, _LEAST_SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_LOCK = Lock()
_suspended: list[dict[str, Any]] = []  # JAX's settings before each call that is under way


def enable_compilation_cache() -> None:
    """Keep all that this process compiles, in the user's cache folder unless JAX has another."""
    if folder := jax.config.values[_FOLDER] or _own_folder():
        # By default JAX skips whatever compiles in under a second, which adds up.
        _update({_FOLDER: folder, _LEAST_SECONDS: 0})


@contextmanager
def keeping_compiled_code() -> Iterator[None]:
    """The same for a while, since code that a user compiles may have her data as constants."""
    with _LOCK:
        _suspended.append({name: jax.config.values[name] for name in (_FOLDER, _LEAST_SECONDS)})
    try:
        if not jax.config.values[_FOLDER]:
            enable_compilation_cache()
        yield
    finally:
        with _LOCK:
            _update(_suspended.pop())


def _update(settings: dict[str, Any]) -> None:
    if any(jax.config.values[name] != value for name, value in settings.items()):
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads its settings only once


def folder_in_use() -> Path | None:
    """The private folder, if compiled code goes there now. One that JAX was given is left alone."""
    folder = jax.config.values[_FOLDER]
    is_own = folder and Path(folder).parts[-2:] == ("structest", "compiled")
    return Path(folder) if is_own and folder == _own_folder() else None


def _own_folder() -> str | None:
    switch = os.getenv("STRUCTEST_CACHE") or "on"
    check_choice("STRUCTEST_CACHE", switch, ("on", "off"))
    return _checked_folder(os.getenv("XDG_CACHE_HOME")) if switch == "on" else None


@cache
def _checked_folder(parent: str | None) -> str | None:
    try:
        return str(prepare_folder(Path(parent or user_cache_path()) / "structest"))
    except (OSError, RuntimeError) as error:
        warnings.warn(
            f"Compiled code is not kept: {error}. Set XDG_CACHE_HOME to a folder of your own, or "
            "STRUCTEST_CACHE to off.",
            stacklevel=2,
        )
        return None


def prepare_folder(home: Path, most_bytes: int = MOST_BYTES) -> Path:
    """Make the cache private, drop damaged and long unused entries, and give its folder."""
    folder = home / "compiled"
    folder.mkdir(parents=True, exist_ok=True)
    home.chmod(0o700)
    stamp, began = folder / _CHECKED, time.time()
    if not stamp.exists():  # entries that earlier releases wrote may hold microdata
        for entry in (*home.glob("jit_*-cache"), *folder.glob("*-cache")):
            entry.unlink(missing_ok=True)
    checked = stamp.stat().st_mtime - _CLOCK_SKEW if stamp.exists() else 0.0
    entries = []
    for entry in folder.glob("*-cache"):
        with suppress(OSError):  # another process may be doing the same, or have it open
            status = entry.stat()
            if status.st_mtime >= checked and not _is_whole(entry):
                entry.unlink()
            else:
                entry.chmod(0o600)
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > most_bytes:
            with suppress(OSError):
                entry.unlink()
    stamp.touch()
    os.utime(stamp, (began, began))
    return folder


def _is_whole(entry: Path) -> bool:
    """JAX writes entries in place and never replaces one, so a full disk leaves half of one."""
    if entry.name.startswith(_PROGRAM):  # ours are written in one step
        return True
    try:
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(entry.read_bytes()))
    except Exception:  # zlib and zstd each have errors of their own, and JAX may move the name
        return False


@dataclass(frozen=True, eq=False)
class Compiled:
    """XLA's code for a CPU, which can be pickled."""

    executable: Any

    @classmethod
    def of(cls, lowered: Any, kept: bool, in_threads: bool) -> "Compiled":
        options: Any = {  # above level 1, the code takes longer to compile and runs no faster
            "xla_backend_optimization_level": 1,
            "xla_cpu_parallel_codegen_split_count": min(2 * thread_count(), 32),
        }
        if in_threads:  # the cores are busy, and XLA would pass small loops between them
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        # A program that came from JAX's cache is serialised without its code.
        with nothing_written() if kept else nullcontext():
            return cls(lowered.compile(options))

    def __call__(self, *arguments: Any) -> Any:
        return self.executable(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        from jax.experimental.serialize_executable import serialize

        return _loaded, serialize(self.executable)


def _loaded(code: bytes, takes: Any, gives: Any) -> Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    with jax.core.eval_context():
        if b"lapack" in code:  # JAX finds those routines only when it lowers one
            jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
    cpu = jax.local_devices()[:1]
    return Compiled(deserialize_and_load(code, takes, gives, execution_devices=cpu))


def kept_in(file: Path | None, build: Callable[[], _Program]) -> _Program:
    """The program in this file, which is built and written if it is missing or damaged."""
    if file:
        with suppress(Exception):
            return pickle.loads(zlib.decompress(file.read_bytes()))
    program = build()
    with suppress(Exception):  # a full disk, or a call back to Python: the next run takes longer
        if file and _source_is_as_imported():
            write_atomically(file, zlib.compress(pickle.dumps(program), level=1))
    return program


def file_of(*call: object) -> Path | None:
    """Of the program that these values decide, if it may be kept."""
    if not (folder := folder_in_use()):
        return None
    settings = {
        name: str(value) for name, value in jax.config.values.items() if "cache" not in name
    }
    key = call, sorted(settings.items()), os.getenv("XLA_FLAGS"), _installation()
    digest = Fingerprint(key).digest
    return folder / f"{_PROGRAM}{digest}-cache" if digest and _source_is_as_imported() else None


def _source_is_as_imported() -> bool:
    """After an upgrade this process runs old code, or a mixture, which no key describes."""
    return package_files() == IMPORTED_FILES


@cache
def _installation() -> tuple[str, ...]:
    """The package's files, the libraries, and the processor, since a home folder may be shared."""
    files = hashlib.sha256()
    for name in IMPORTED_FILES:
        with suppress(OSError):  # it has gone since, which `_source_is_as_imported` notices
            files.update(Path(name).read_bytes())
    processor = f"{platform.node()} {platform.machine()}"
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = (__import__(name).__version__ for name in ("jax", "jaxlib", "numpy", "scipy"))
    return files.hexdigest(), *versions, sys.version, processor
