"""Specification files: TOML that names a model, its data, its parameters and an estimator."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import Field

from structest.core.errors import DataError, SpecificationError
from structest.core.scenario import Scenario
from structest.core.settings import Settings, SettingsError
from structest.data.expressions import as_function
from structest.data.io.decoding import find_encoding
from structest.data.limits import MOST_SPECIFICATION_BYTES

FORMAT_VERSION = 1
PANEL_TABLES = ("women", "births", "rounds", "rosters", "intervals", "dhs", "hiv")


class ParameterChoices(Settings):
    """The [parameters] section. `start` is a table of values, or a file."""

    start: dict[str, float] | str | None = None
    fixed: dict[str, float] | list[str] | None = None
    free: list[str] | None = None
    bounds: dict[str, tuple[float, float]] | None = None
    tied: dict[str, str] | None = None


class DeclaredScenario(Settings):
    """A [scenario.NAME] section. A change is a new value, or an expression that gives it."""

    parameters: dict[str, float | str] = {}
    covariates: dict[str, bool | int | float | str] = {}
    levers: dict[str, Any] = {}
    during: list[int] | None = None
    announced: int | None = None
    calendar: str | None = None

    def build(self, name: str) -> Scenario:
        """Text is an expression, so a category's level needs quotation marks of its own."""
        try:
            changes: Any = {
                part: {key: as_function(x) if isinstance(x, str) else x for key, x in given.items()}
                for part, given in (
                    ("parameters", self.parameters),
                    ("covariates", self.covariates),
                )
            }
        except SpecificationError as error:
            raise SpecificationError(f"[scenario.{name}]: {error}") from None
        changes |= self.model_dump(include={"during", "announced", "calendar"})
        for lever in {"name", *changes}.intersection(self.levers):
            raise SpecificationError(
                f'[scenario.{name}]: "{lever}" is no lever. Move it up a level.'
            )
        levers: dict[str, Any] = {
            key: tuple(x) if isinstance(x, list) else x for key, x in self.levers.items()
        }
        return Scenario(name, **changes, **levers)


class Specification(Settings):
    """A whole file. The model, the reader and the estimator each check their own section."""

    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    model: dict[str, Any] = {}
    data: dict[str, Any] = {}
    panel: dict[str, Any] = {}
    parameters: ParameterChoices = ParameterChoices()
    estimator: dict[str, Any] = {}
    scenarios: list[str] | None = None
    scenario: dict[str, DeclaredScenario] = {}

    @property
    def files(self) -> list[Path]:
        """All that it names, which no command may replace."""
        return [Path(section[key]) for section, key in _paths_in(self.model_dump())]

    @property
    def read_options(self) -> dict[str, Any]:
        return {key: value for key, value in self.data.items() if key != "file"}


def read_specification(path: Path | None) -> Specification:
    """Read a file; paths in it count from its folder. Without one, the published model."""
    if path is None:
        return Specification()
    content = _parse(path)
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise SpecificationError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade structest."
        )
    for section, key in _paths_in(content):
        section[key] = str(path.parent / Path(section[key]).expanduser())
    try:
        return Specification(**content)
    except SettingsError as error:
        raise SettingsError(path.name, error.problems) from None


def _paths_in(content: dict[str, Any]) -> Iterator[tuple[Any, str | int]]:
    """Each table and key, or list and position, that name a file."""
    places: list[tuple[str, ...]] = [
        ("data", "file"),
        ("data", "dictionary"),
        ("parameters", "start"),
    ]
    estimator = content.get("estimator")
    if isinstance(estimator, dict) and "." in str(estimator.get("covariance")):
        places.append(("estimator", "covariance"))  # a file of published figures', not a kind
    places += [("panel", table) for table in PANEL_TABLES]
    for *sections, key in places:
        section: Any = content
        for name in sections:
            section = section.get(name) if isinstance(section, dict) else None
        if isinstance(section, dict) and key in section and key != "start":
            yield from _files_under(section, key)
        elif isinstance(section, dict) and isinstance(section.get(key), str):
            yield section, key


def _files_under(holder: Any, key: str | int) -> Iterator[tuple[Any, str | int]]:
    """A file is named alone, or in a table with its options, or in a list of either."""
    given = holder[key]
    if isinstance(given, str):
        yield holder, key
    elif isinstance(given, list | dict):
        inner = (
            range(len(given)) if isinstance(given, list) else {"file", "dictionary"} & set(given)
        )
        for each in inner:
            yield from _files_under(given, each)


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_SPECIFICATION_BYTES + 1)
    except OSError as error:
        raise SpecificationError(f"{path} cannot be opened: {error.strerror}.") from None
    if len(raw) > MOST_SPECIFICATION_BYTES:
        raise SpecificationError(f"{path} is too large for a specification. Is it the data file?")
    try:
        text = raw.decode(find_encoding(raw, path.name, None, "Save the file as UTF-8."))
    except DataError as error:
        raise SettingsError(path.name, error.problems) from None
    # Text copied from a web page brings no-break spaces and code fences.
    lines = re.split(r"\r\n?|\n", text.replace("\u00a0", " "))
    try:
        content = tomllib.loads("\n".join("" if x.startswith("```") else x for x in lines))
    except (ValueError, RecursionError) as error:
        raise SpecificationError(
            f"{path} is not valid TOML: {error}.{_hint(error, lines)}"
        ) from None
    if not content:
        raise SpecificationError(f"{path} is empty. `structest init DATA` writes a starter.")
    return content


def _hint(error: Exception, lines: list[str]) -> str:
    found = re.search(r"at line (\d+)", str(error))
    if not found:
        return ""
    line = lines[int(found[1]) - 1].strip()
    cures = {
        r"\\": "Write a path with forward slashes, or in 'single quotes'.",
        "[\u2018\u2019\u201c\u201d]": 'Use straight "quotation marks".',
        r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
        r"=\s*[A-Za-z]": 'Put text in "quotation marks".',
    }
    cure = next((cure for sign, cure in cures.items() if re.search(sign, line)), "")
    return f"\n  {line[:200]}\n{cure}".rstrip()
