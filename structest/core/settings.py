"""Checked, immutable settings: the base of models, policies and specification sections."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from structest.core.errors import SpecificationError, did_you_mean, list_problems


class Settings(BaseModel):
    """Keyword settings that list all their faults at once. Equal settings share compiled code."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            problems = [line for fault in error.errors() for line in self._describe(fault)]
            raise SettingsError(type(self).__name__, problems) from None

    @classmethod
    def _describe(cls, fault: Any) -> list[str]:
        place = ".".join(str(part) for part in fault["loc"])
        cause = fault.get("ctx", {}).get("error")
        if isinstance(cause, SettingsError):
            return [f"{place}: {problem}" for problem in cause.problems]
        if fault["type"] == "extra_forbidden":
            return [f'unknown key "{place}". {did_you_mean(place, cls.model_fields)}']
        if fault["type"] == "missing":
            return [f'"{place}" is required.']
        message = str(cause) if cause else f"{fault['msg']}, not {fault['input']!r}."
        return [f"{place}: {message}" if place else message]

    def replace(self, **changes: Any) -> Self:
        """A copy with some settings changed, checked like a new one.

        Args:
            **changes: The settings to change, with their new values.

        Returns:
            The new model.
        """
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**{**given, **changes})

    def __hash__(self) -> int:
        # Equality compares the values; dictionaries among them have no hash of their own.
        return hash(type(self))


class SettingsError(SpecificationError):
    """Faults in one group of settings."""

    def __init__(self, source: str, problems: list[str]) -> None:
        super().__init__(source, problems)
        self.source, self.problems = source, problems

    def __str__(self) -> str:
        return list_problems(self.source, self.problems)
