"""Published inputs that a fit carries over to new data."""

from collections.abc import Iterable

from structest.core.model import Caution
from structest.core.settings import Settings


def assumed_inputs(
    model: Settings, source: str, settings: Iterable[str], parameters: Iterable[str] = ()
) -> list[Caution]:
    """A note of these parameters, and of those settings that the user left at their defaults."""
    fields = type(model).model_fields
    names = [*(n for n in settings if getattr(model, n) == fields[n].default), *parameters]
    text = f"Assumed, not estimated from these data: {', '.join(names)}. Source: {source}."
    return [Caution(text)] if names else []
