"""Progress on disk, so that a killed job resumes."""

import hashlib
import json
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from structest.core.dataset import Units
from structest.core.errors import StorageError
from structest.core.files import PathLike, explaining_faults, read_versioned, write_atomically
from structest.core.model import Model
from structest.core.parameters import Parameters

FORMAT = "structest checkpoint"
FORMAT_VERSION = 2
_DEFINITION = ("name", "start", "lower", "upper", "fixed", "tied_to", "scale", "spread", "unit")


@dataclass(frozen=True, eq=False)
class Job:
    """What a checkpoint is of. `options` are those that shape the result, as plain data."""

    kind: Literal["mle", "moments", "bootstrap", "monte carlo"]
    model: Model
    options: Mapping[str, Any]
    units: Units | None = None
    parameters: Parameters | None = None

    def key(self, version: int) -> str:
        """Settings at their defaults and options that are off stay out, so more can be added."""
        if version == 1:
            return _hashed(self._as_in_version_1())
        options = {name: value for name, value in self.options.items() if value}
        options.pop("fit_options", None)  # the objective and a repeated replicate stand for them
        definitions = [
            [p.name, f"{p.start:.10g}", p.lower, p.upper, p.fixed, p.tied_to, p.remainder_of]
            for p in (self.parameters or {}).values()
        ]
        digest = None if self.units is None else self.units.digest_of(self.units.used_columns)
        return _hashed([self.kind, _settings(self.model, {}), options, digest, definitions])

    def _as_in_version_1(self) -> list[Any]:
        def picked(names: str) -> list[Any]:
            return [self.options[name] for name in names.split()]

        names = tomllib.loads((files(__package__) / "checkpoint_1.toml").read_text("utf-8"))
        model = _settings(self.model, {name: text.split() for name, text in names.items()})
        digest = None if self.units is None else self.units.digest
        definitions = [
            f"Parameter({', '.join(f'{name}={getattr(p, name)!r}' for name in _DEFINITION)})"
            for p in (self.parameters or {}).values()
        ]
        if self.kind == "mle":
            priors = filter(None, picked("priors"))
            return [model, digest, definitions, *picked("starts em_steps seed"), *priors]
        if self.kind == "moments":
            plan = picked("method covariance weighting center starts seed draws")
            return [model, digest, definitions, plan, picked("step moments first_weights")]
        if self.kind == "bootstrap":
            objective, given = picked("objective fit_options")
            options = {name: given[name] for name in names["options"].split() if name in given}
            head = [self.kind, *picked("method seed"), model, digest]
            return [head, definitions, [objective, options]]
        return [[self.kind, model, *picked("truth size level seed functions")], *picked("keywords")]


def _settings(model: Model, always: Mapping[str, Collection[str]]) -> dict[str, Any]:
    """The specification, less the settings at their defaults that `always` does not list."""
    kept, fields = model.specification(), getattr(type(model), "model_fields", {})
    for name in fields.keys() & kept.keys():
        value = getattr(model, name)
        if isinstance(value, Model):
            kept[name] = _settings(value, always)
        elif name not in always.get(model.name, ()) and (
            name not in model.model_fields_set
            or (value == fields[name].get_default(call_default_factory=True)) is True
        ):
            del kept[name]
    return kept


def _hashed(description: list[Any]) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """Named JSON values. With no path, they are kept in memory.

    A new entry is a line added to the file, and a changed one rewrites it in one step. A file left
    by another job is refused, not reused.
    """

    def __init__(self, path: PathLike | None, job: Job | None = None) -> None:
        self.path = None if path is None else Path(path)
        if self.path and jax.process_count() > 1:
            self.path = self.path.with_suffix(f".{jax.process_index()}{self.path.suffix}")
        self.key = job.key(FORMAT_VERSION) if self.path and job else ""
        self.entries: dict[str, Any] = {}
        self._on_disk = False
        if self.path and self.path.exists():
            stored = read_versioned(self.path, FORMAT, FORMAT_VERSION, first_line=True)
            if stored.get("job") != (job.key(stored["format_version"]) if job else ""):
                raise StorageError(
                    f"{self.path} is the checkpoint of another job: the model, data or options "
                    "differ. Remove it, or name another file."
                )
            self.entries = stored["entries"]
            for line in self.path.read_bytes().splitlines()[1:]:
                with suppress(ValueError):  # a kill cut this line short
                    key, name, value = json.loads(line)
                    if self.key.startswith(key):  # and not of a job that ran at the same time
                        self.entries[name] = value

    def get(self, name: str) -> Any:
        return self.entries.get(name)

    def set(self, name: str, value: Any) -> None:
        added = self._on_disk and name not in self.entries
        self.entries[name] = value
        if not self.path:
            return
        if not (added and self.path.exists()):
            header = {"format": FORMAT, "format_version": FORMAT_VERSION, "job": self.key}
            content, self._on_disk = json.dumps(header | {"entries": self.entries}), True
            try:
                write_atomically(self.path, content, patient=False)
                return
            except StorageError:  # on Windows, a file that is being read can only be added to
                if not self.path.exists():
                    raise
        with explaining_faults(self.path, "written"), self.path.open("ab") as file:
            file.write(f"\n{json.dumps([self.key[:12], name, value])}".encode())

    def require_same(self, stored: ArrayLike, found: ArrayLike, margin: ArrayLike) -> None:
        """Refuse to resume unless a stored result, computed again, is within `margin` of it."""
        old, new = np.array(stored, dtype=float), np.array(found, dtype=float)
        if old.shape != new.shape or not np.all(
            (np.abs(old - new) <= margin) | (~np.isfinite(old) & ~np.isfinite(new))
        ):
            raise StorageError(
                f"{self.path} holds results that this job no longer gives: a function, a value "
                "that it reads or structest has changed since. Remove it, or name another file."
            )
