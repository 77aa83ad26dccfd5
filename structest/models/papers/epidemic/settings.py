"""What fixes the shape of a simulation, and the levers that do not."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt

from structest.core.limits import MOST_DRAWS, MOST_SIMULATED
from structest.core.settings import Settings
from structest.data.reader import TableModel

Band = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class EpidemicPolicy(Settings):
    """`hiv=False` never introduces the virus. The other levers act from `from_year` on.

    `migration=False` stops departures. `condom_use` raises the share of protected acts outside
    marriage to at least this.
    """

    hiv: bool = True
    migration: bool = True
    condom_use: float = Field(default=0.0, ge=0, le=1)
    from_year: int = Field(default=0, ge=0)


class EpidemicSettings(TableModel):
    size: int = Field(default=5000, ge=100, le=MOST_SIMULATED)
    years: int = Field(default=40, ge=1, le=200)
    burn_in: int = Field(default=18, ge=1, le=100)
    marriage: Literal["schedule", "search"] = "schedule"
    total_fertility: float = Field(default=5.5, ge=0.5, le=12)
    place_size: int = Field(default=500, ge=20)
    villages_per_town: int = Field(default=4, ge=1)
    unemployment_bands: tuple[Band, ...] = Field(default=(0.4, 0.8, 1.2, 1.6), min_length=1)
    friend_slots: int = Field(default=8, ge=1, le=64)
    room: float | None = Field(default=None, ge=1, allow_inf_nan=False)
    replications: int = Field(default=4, ge=1, le=MOST_DRAWS)
    survey_years: tuple[NonNegativeInt, ...] = Field(default=(5, 10, 15), min_length=1)
    survey_regions: int = Field(default=20, ge=1, le=MOST_DRAWS)
