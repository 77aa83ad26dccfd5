"""The fixed frame of a run: vital rates, places, and the sizes of the arrays."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq

from structest.blocks.life_tables import Sex, west_deaths
from structest.models.papers.epidemic.settings import EpidemicSettings

SEXES: tuple[Sex, Sex] = ("female", "male")
OLDEST = 110
ADULT_AGE = 13
MALE_BIRTHS = 0.507
"""The share of boys among births: a sex ratio of 103."""

FERTILITY_PATTERN = {15: 0.12, 20: 0.23, 25: 0.22, 30: 0.19, 35: 0.14, 40: 0.07, 45: 0.03}
"""Shares of total fertility by five-year group of the mother's age at the start of the year."""


def fertility_rates(total_fertility: float) -> np.ndarray:
    """Births a year by single age."""
    rates = np.zeros(OLDEST)
    for first, share in FERTILITY_PATTERN.items():
        rates[first : first + 5] = total_fertility * share / 5
    return rates


@cache
def cumulative_hazard(sex: Sex) -> tuple[np.ndarray, np.ndarray]:
    """Exact ages, and minus the log of survival to each without HIV."""
    deaths = west_deaths(sex, OLDEST)
    # Infant deaths add up as the square root of age, which puts their mean at a third of a year.
    infancy = np.linspace(0, 1, 8, endpoint=False)
    ages = np.concatenate([infancy**2, np.arange(1, OLDEST + 1)])
    return ages, -np.concatenate([np.log1p(-deaths[0] * infancy), np.cumsum(np.log1p(-deaths))])


def survival(sex: Sex, ages: np.ndarray) -> np.ndarray:
    return np.exp(-np.interp(ages, *cumulative_hazard(sex)))


@dataclass(frozen=True)
class World:
    """All that compiled code depends on. Every `district`-th place, from the first, is a town."""

    places: int
    district: int
    place_size: float
    burn_in: int
    years: int
    marriage: str
    total_fertility: float
    unemployment_bands: tuple[float, ...]
    friend_slots: int
    room: float | None

    @classmethod
    def of(cls, settings: EpidemicSettings, years: int | None = None) -> "World":
        district = settings.villages_per_town + 1
        places = district * max(round(settings.size / settings.place_size / district), 1)
        return cls(
            places,
            district,
            settings.size / places,
            settings.burn_in,
            years or settings.years,
            settings.marriage,
            settings.total_fertility,
            settings.unemployment_bands,
            settings.friend_slots,
            settings.room,
        )

    @cached_property
    def is_town(self) -> np.ndarray:
        return np.arange(self.places) % self.district == 0

    @cached_property
    def band(self) -> np.ndarray:
        """Each place's unemployment relative to the parameter. Nobody leaves a town."""
        bands = np.zeros(self.places)
        bands[~self.is_town] = np.resize(self.unemployment_bands, np.sum(~self.is_town))
        return bands

    @cached_property
    def growth(self) -> float:
        """Lotka's intrinsic rate."""
        ages = np.arange(OLDEST) + 1.0
        daughters = (1 - MALE_BIRTHS) * fertility_rates(self.total_fertility)
        daughters *= survival("female", ages)
        return brentq(lambda rate: daughters @ np.exp(-rate * ages) - 1, -0.2, 0.2)

    @cached_property
    def stable_ages(self) -> np.ndarray:
        """People by sex and month of age in the stable population, for each birth a month."""
        ages = (np.arange(12 * OLDEST) + 0.5) / 12
        alive = np.stack([survival(sex, ages) for sex in SEXES]) * np.exp(-self.growth * ages)
        return alive * np.array([[1 - MALE_BIRTHS], [MALE_BIRTHS]])

    @cached_property
    def founders(self) -> int:
        """People in each place when the burn-in starts, half of them women."""
        return 2 * max(round(self.place_size * math.exp(-self.growth * self.burn_in) / 2), 1)

    @cached_property
    def margin(self) -> float:
        """Room for each person expected. Small places stray further from their expected size."""
        return self.room or 1.1 + 8 / math.sqrt(min(self.founders, self.place_size))

    @cached_property
    def entries(self) -> int:
        """Room in each place's register, for all who ever live there."""
        months = np.arange(12 * (self.burn_in + self.years))
        births = np.exp(self.growth * months / 12).sum() / self.stable_ages.sum()
        return math.ceil(self.founders * (1 + births) * self.margin)

    @cached_property
    def seats(self) -> int:
        """Room for the living adults of one sex in one place."""
        adults = self.stable_ages[:, 12 * ADULT_AGE :].sum() / self.stable_ages.sum()
        largest = math.exp(max(self.growth, 0) * (self.burn_in + self.years))
        return math.ceil(self.founders * adults / 2 * largest * self.margin)

    @property
    def women(self) -> int:
        """Seats below this number are women's, and as many again are men's."""
        return self.places * self.seats
