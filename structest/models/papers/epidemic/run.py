"""One finished run, and its outcomes and tables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from structest.models.papers.epidemic.register import NEVER, ROUTES
from structest.models.papers.epidemic.world import SEXES, World

AGE_CATEGORIES = {"0_14": (0, 15), "15_24": (15, 25), "25_49": (25, 50), "50_plus": (50, 70)}
ORPHANS = ("maternal_orphans", "paternal_orphans", "double_orphans")
EVENTS = ("births", "deaths", "aids_deaths", "infections")

TABLE_1 = (
    "infected_sex_ratio",
    "male_prevalence",
    "female_prevalence",
    *(f"share_{category}" for category in AGE_CATEGORIES),
    *ORPHANS,
    "orphans",
    "grandparents_of_orphans",
)
"""The outcomes that make up the five rows of the paper's Table 1."""

OUTCOMES = (
    *TABLE_1,
    "prevalence",
    "town_prevalence",
    "village_prevalence",
    "migrant_prevalence",
    "non_migrant_prevalence",
    "population",
    *EVENTS,
)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """NaN where there is nobody to take a share of."""
    return part / np.where(whole > 0, whole, np.nan)


def _prevalence(by_status: np.ndarray) -> np.ndarray:
    return _share(by_status[..., 1], by_status.sum(axis=-1))


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One simulated population. Year 0 is when HIV arrives, and stocks are at a year's start."""

    world: World
    state: Any  # the last `State`, with NumPy arrays as leaves
    counts: dict[str, np.ndarray]

    def __repr__(self) -> str:
        first, last = self.outcomes["population"][[0, -1]]
        return f"Run({first:,.0f} people at year 0, {last:,.0f} at year {self.world.years})"

    def aged(self, first: int, end: int) -> np.ndarray:
        """People by year, home, sex and infection, between two multiples of five years of age."""
        return self.counts["people"][:, :, :, first // 5 : end // 5].sum(axis=3)

    def prevalence_by_sex(self, first: int, end: int) -> np.ndarray:
        """[years, sexes], women first."""
        return _prevalence(self.aged(first, end).sum(axis=1))

    @cached_property
    def outcomes(self) -> dict[str, np.ndarray]:
        """Each of `OUTCOMES` by year. Births, deaths and infections are of the year before."""
        counts, adults, town = self.counts, self.aged(15, 65), self.world.is_town
        ages = {name: self.aged(*span).sum(axis=(1, 2, 3)) for name, span in AGE_CATEGORIES.items()}
        population = np.sum(list(ages.values()), axis=0)
        women, men = counts["people"][..., 1].sum(axis=(1, 3)).T
        orphans = counts["maternal_orphans"] + counts["paternal_orphans"] - counts["double_orphans"]
        female, male = self.prevalence_by_sex(15, 65).T
        return {
            "infected_sex_ratio": _share(men, women),
            "male_prevalence": male,
            "female_prevalence": female,
            **{f"share_{name}": _share(count, population) for name, count in ages.items()},
            **{name: _share(counts[name], ages["0_14"]) for name in ORPHANS},
            "orphans": _share(orphans, ages["0_14"]),
            "grandparents_of_orphans": _share(counts["grandparents"], ages["50_plus"]),
            "prevalence": _prevalence(adults.sum(axis=(1, 2))),
            "town_prevalence": _prevalence(adults[:, town].sum(axis=(1, 2))),
            "village_prevalence": _prevalence(adults[:, ~town].sum(axis=(1, 2))),
            "migrant_prevalence": _share(counts["infected_migrants"], counts["migrants"]),
            "non_migrant_prevalence": _share(counts["infected_stayers"], counts["stayers"]),
            "population": population.astype(float),
            **{name: counts[name].astype(float) for name in EVENTS},
        }

    def history(self) -> pd.DataFrame:
        """A row a year, and a column an outcome."""
        return pd.DataFrame(self.outcomes).rename_axis("year")

    def places(self) -> pd.DataFrame:
        """A row for each year and place. `away` is the mean over the past year's months."""
        years, places = np.indices(self.counts["people"].shape[:2]).reshape(2, -1)
        return pd.DataFrame(
            {
                "year": years,
                "place": places,
                "district": places // self.world.district,
                "kind": np.where(self.world.is_town[places], "town", "village"),
                "unemployment_band": self.world.band[places],
                "population": self.counts["people"].sum(axis=(2, 3, 4)).ravel(),
                "away": self.counts["away"].mean(axis=1).ravel(),
                "prevalence": _prevalence(self.aged(15, 65).sum(axis=2)).ravel(),
            }
        )

    def seasons(self) -> pd.DataFrame:
        """The share of village men aged 15 to 49 who are away, by calendar month."""
        away = self.counts["away"][1:, :, ~self.world.is_town].mean(axis=(0, 2))
        return pd.DataFrame({"month": np.arange(1, 13), "away": away})

    def people(self) -> pd.DataFrame:
        """Everyone who ever lived, by number. Times are in years; `spouse` is that at the end."""
        register, end = self.state.register, 12 * self.world.years
        spouse = np.full(len(register.born), -1)
        holder, other = self._living_pairs(self.state.ties.spouse)
        spouse[holder] = other

        def year(month: np.ndarray) -> np.ndarray:
            return np.where(month < end, (month + 0.5) / 12, np.nan)

        def link(people: np.ndarray) -> pd.arrays.IntegerArray:
            return pd.arrays.IntegerArray(np.array(people, int), np.asarray(people < 0))

        home = np.arange(len(spouse)) // self.world.entries
        people = pd.DataFrame(
            {
                "sex": pd.Categorical.from_codes(register.male.astype(int), SEXES),
                "place": home,
                "residence": np.where(self.world.is_town[home], "town", "village"),
                "born": year(register.born),
                "died": year(register.dies),
                "mother": link(register.mother),
                "father": link(register.father),
                "spouse": link(spouse),
                "infected": year(register.infection.month),
                "source": link(register.infection.source),
                "route": pd.Categorical.from_codes(register.infection.route, ROUTES),
            }
        )
        return people[register.born < NEVER].rename_axis("person")

    def friendships(self) -> pd.DataFrame:
        """The network at the end: a row for each person and friend, so two for each friendship."""
        ties = self.state.ties
        person, friend = self._living_pairs(ties.friends)
        lovers = ties.lovers[self._joins_the_living(ties.friends)]
        return pd.DataFrame({"person": person, "friend": friend, "lovers": lovers})

    def _joins_the_living(self, links: np.ndarray) -> np.ndarray:
        seated = self.state.seated
        alive = (seated >= 0) & (self.state.register.dies[seated] >= 12 * self.world.years)
        return (links >= 0) & alive & alive[links]

    def _living_pairs(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seated, kept = self.state.seated, self._joins_the_living(links)
        return np.broadcast_to(seated, links.shape)[kept], seated[links[kept]]
