"""The one way out to disk: nothing is replaced unasked, and a kill never leaves half a file."""

import json
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from structest.core.errors import StorageError

PathLike = str | os.PathLike[str]

# Windows cannot replace or delete a file while a virus scanner or a backup reads it.
_WAITS = (0.05, 0.2, 0.5, 1.0)


def write_atomically(
    path: Path, content: str | bytes, private: bool = False, patient: bool = True
) -> None:
    """Replace the file in one step. Only its owner can ever read a `private` one."""
    scratch = path.with_name(f".{path.name}.{uuid4().hex}")
    mode = 0o600 if private else 0o666
    with explaining_faults(path, "written"):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(scratch, "wb", opener=lambda name, how: os.open(name, how, mode)) as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            _once_closed(lambda: scratch.replace(path), _WAITS if patient else ())
        finally:
            scratch.unlink(missing_ok=True)


def delete(path: Path) -> None:
    with explaining_faults(path, "deleted"):
        _once_closed(lambda: path.unlink(missing_ok=True), _WAITS)


def _once_closed(change: Callable[[], object], waits: Iterable[float]) -> None:
    for seconds in waits:
        with suppress(PermissionError):
            change()
            return
        time.sleep(seconds)
    change()


@contextmanager
def explaining_faults(path: Path, done: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = " If another program has it open, close that." * isinstance(error, PermissionError)
        raise StorageError(f"{path} cannot be {done}: {error.strerror}.{cure}") from None


def refuse_to_overwrite(
    paths: Path | Iterable[Path], overwrite: bool, inputs: Iterable[PathLike | None] = ()
) -> None:
    """Check all that a job would replace or delete, before it starts. Its `inputs` never are."""
    found = [path for path in ([paths] if isinstance(paths, Path) else paths) if path.exists()]
    given = [Path(each).expanduser() for each in inputs if each]
    # A folder among the inputs is a saved fit.
    sources = [f for f in (f / "result.json" if f.is_dir() else f for f in given) if f.exists()]
    for path in found:
        if any(map(path.samefile, sources)):
            raise StorageError(f"{path} is an input, and is never replaced. Choose another place.")
        if path.is_dir():
            raise StorageError(f"{path} is a folder, where a file is needed. Choose another place.")
    if found and not overwrite:
        others = "".join(f", as does {path.name}" for path in found[1:])
        raise StorageError(
            f"{found[0]} already exists{others}. Choose another place, or ask to replace it with "
            "--overwrite (overwrite=True in Python)."
        )


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Refuse a folder that another job is saving to. The system ends a killed job's hold."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / ".saving", timeout=0)
    with explaining_faults(folder, "written"):
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(Timeout):
            lock.acquire()
    if not lock.is_locked:
        raise StorageError(f"Another job is saving to {folder}. Choose another place.")
    try:
        yield
    finally:
        with suppress(OSError):  # on Windows, the release deletes it
            Path(lock.lock_file).unlink()
        lock.release()


def relative_path(file: Path, folder: Path) -> str:
    """The way from a folder to a file, on any system. Between two drives there is none."""
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:
        return file.resolve().as_posix()


def read_versioned(path: Path, kind: str, newest: int, first_line: bool = False) -> dict[str, Any]:
    """Open a JSON file, or its first line, that names its `format` and `format_version`."""
    with explaining_faults(path, "opened"), path.open("rb") as file:
        text = file.readline() if first_line else file.read()
    try:
        content = json.loads(text)
    except ValueError as error:
        raise StorageError(f"{path} is truncated or damaged: {error}.") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int) or content.get("format") != kind:
        raise StorageError(f"{path} is not a {kind}.")
    if version > newest:
        raise StorageError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade structest."
        )
    return content
