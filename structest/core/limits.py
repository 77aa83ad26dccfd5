"""Counts far above real use, past which a setting is refused. `data.limits` has those of files."""

from numbers import Integral
from typing import Annotated

from pydantic import Field

from structest.core.errors import SpecificationError

MOST_TYPES = 32
MOST_STARTS = 10_000
MOST_DRAWS = 1_000_000
MOST_SIMULATED = 20_000_000

TypeCount = Annotated[int, Field(ge=1, le=MOST_TYPES)]


def check_sample_size(size: object) -> None:
    """Refuse a number of units to simulate that is not a count within the limit."""
    if not isinstance(size, Integral) or not 1 <= int(size) <= MOST_SIMULATED:
        raise SpecificationError(
            f"The size is {size!r}; give a whole number, 1 or more, up to the limit of "
            f"{MOST_SIMULATED:,}."
        )
