"""Progress on disk, so that a killed job resumes."""

import hashlib
import json
from pathlib import Path
from typing import Any

import jax

from structest.core.errors import StorageError
from structest.core.files import PathLike, read_versioned, write_atomically

FORMAT = "structest checkpoint"
FORMAT_VERSION = 1


class Checkpoint:
    """Named JSON values, rewritten atomically at each change. With no path, kept in memory.

    `job` describes the work as plain data. A file left by another job is refused, not reused.
    """

    def __init__(self, path: PathLike | None, job: Any = None) -> None:
        self.path = None if path is None else Path(path)
        if self.path and jax.process_count() > 1:
            self.path = self.path.with_suffix(f".{jax.process_index()}{self.path.suffix}")
        self.job = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()
        self.entries: dict[str, Any] = {}
        if self.path and self.path.exists():
            stored = read_versioned(self.path, FORMAT, FORMAT_VERSION)
            if stored.get("job") != self.job:
                raise StorageError(
                    f"{self.path} is the checkpoint of another job: the model, data or options "
                    "differ. Remove it, or name another file."
                )
            self.entries = stored["entries"]

    def get(self, name: str) -> Any:
        return self.entries.get(name)

    def set(self, name: str, value: Any) -> None:
        self.entries[name] = value
        if self.path:
            header = {"format": FORMAT, "format_version": FORMAT_VERSION, "job": self.job}
            write_atomically(self.path, json.dumps(header | {"entries": self.entries}))
