"""Specification files: TOML that names a model, its data, its parameters and an estimator."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import Field

from structest.core.errors import SpecificationError
from structest.core.settings import Settings, SettingsError

FORMAT_VERSION = 1


class ParameterChoices(Settings):
    """The [parameters] section. `start` is a table of values, or a file."""

    start: dict[str, float] | str | None = None
    fixed: dict[str, float] | list[str] | None = None
    free: list[str] | None = None
    bounds: dict[str, tuple[float, float]] | None = None
    tied: dict[str, str] | None = None


class Specification(Settings):
    """A whole file. The model, the reader and the estimator each check their own section."""

    format_version: int = Field(FORMAT_VERSION, ge=1)
    model: dict[str, Any] = {}
    data: dict[str, Any] = {}
    parameters: ParameterChoices = ParameterChoices()
    estimator: dict[str, Any] = {}
    scenarios: list[str] | None = None

    @property
    def read_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.data.items() if key != "file"}


def read_specification(path: Path | None) -> Specification:
    """Read a file; paths in it count from its folder. Without one, the published model."""
    if path is None:
        return Specification()
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise SpecificationError(f"{path} cannot be read: {error}") from None
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise SpecificationError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade structest."
        )
    for section, key in (("data", "file"), ("parameters", "start")):
        if isinstance(content.get(section), dict) and isinstance(content[section].get(key), str):
            content[section][key] = str(path.parent / content[section][key])
    try:
        return Specification(**content)
    except SettingsError as error:
        raise SettingsError(path.name, error.problems) from None
