"""Versioned JSON files, written so that a kill never leaves half of one."""

import json
import os
from pathlib import Path
from typing import Any
from uuid import uuid4

from structest.core.errors import StorageError

PathLike = str | os.PathLike[str]


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace the file in one step, once its new content is on the disk."""
    scratch = path.with_name(f".{path.name}.{uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"{path} cannot be written: {error.strerror}.") from None


def refuse_to_overwrite(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise StorageError(
            f"{path} already exists. Choose another place, or ask to replace it with "
            "--overwrite (overwrite=True in Python)."
        )


def read_versioned(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """Open a JSON file that names its `format` and `format_version`."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise StorageError(f"{path} cannot be opened: {error.strerror}.") from None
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
