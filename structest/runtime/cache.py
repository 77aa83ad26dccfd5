"""Compiled code on disk: private, bounded in size, and free of damaged entries."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from platformdirs import user_cache_path

from structest.core.errors import check_choice

MOST_BYTES = 2**30
PROGRAM = "program-"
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
    if entry.name.startswith(PROGRAM):  # ours are written in one step
        return True
    try:
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(entry.read_bytes()))
    except Exception:  # zlib and zstd each have errors of their own, and JAX may move the name
        return False
