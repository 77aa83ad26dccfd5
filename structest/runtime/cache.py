"""Compiled code on disk: private, bounded in size, and free of damaged entries."""

import os
import time
import warnings
from contextlib import suppress
from pathlib import Path

import jax

MOST_BYTES = 2**30
_CHECKED = ".checked"
_CLOCK_SKEW = 60.0  # seconds, between this machine and a file server


def enable_compilation_cache() -> None:
    """Keep compiled code in the user's cache folder, unless JAX has been given another."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            home = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "structest"
            folder = prepare_folder(home)
        except (OSError, RuntimeError) as error:
            warnings.warn(
                f"Compiled code is not kept: {error}. Set XDG_CACHE_HOME to a folder of your own.",
                stacklevel=2,
            )
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    # By default JAX skips whatever compiles in under a second, which adds up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def prepare_folder(home: Path, most_bytes: int = MOST_BYTES) -> Path:
    """Make the cache private, drop damaged and long unused entries, and give its folder."""
    folder = home / "compiled"
    folder.mkdir(parents=True, exist_ok=True)
    home.chmod(0o700)
    # Commit 5d08762 kept its entries one level up, and some of them hold microdata.
    for entry in home.glob("jit_*-cache"):
        entry.unlink(missing_ok=True)
    stamp, began = folder / _CHECKED, time.time()
    checked = stamp.stat().st_mtime - _CLOCK_SKEW if stamp.exists() else 0.0
    entries = []
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another process may be doing the same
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
            entry.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (began, began))
    return folder


def _is_whole(entry: Path) -> bool:
    """JAX writes entries in place and never replaces one, so a full disk leaves half of one."""
    from jax._src.compilation_cache import decompress_executable

    try:
        return bool(decompress_executable(entry.read_bytes()))
    except Exception:  # zlib and zstd each have errors of their own
        return False
