"""From simulated lives to tables: one row a couple, and outcomes with Monte Carlo errors."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from structest.models.papers.newlyweds.infections import HIV, INFECTIONS, NEVER, Source
from structest.models.papers.newlyweds.reproduction import AGE_GROUPS, LAST_AGE
from structest.models.papers.newlyweds.simulation import Lives, Person

WEDDING_AGES = range(13, 35)
_FIRST_PREVALENCE_AGE = 15


class Estimate(NamedTuple):
    """An outcome, and each couple's share [..., couples] of its simulation error."""

    value: np.ndarray
    influence: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(np.sum(self.influence**2, axis=-1))

    def less(self, other: "Estimate") -> "Estimate":
        """The difference between two runs on the same draws."""
        return Estimate(self.value - other.value, self.influence - other.influence)


def ratio(numerator: Any, denominator: Any) -> Estimate:
    """A ratio of sums over couples. NaN where nobody counts."""
    total = denominator.sum(axis=-1, keepdims=True, dtype=float)
    total = np.where(total > 0, total, np.nan)
    value = numerator.sum(axis=-1, keepdims=True, dtype=float) / total
    return Estimate(value[..., 0], (numerator - value * denominator) / total)


def _mean(values: np.ndarray, among: np.ndarray) -> Estimate:
    return ratio(values * among, among)


def weddings(lives: Lives) -> dict[str, np.ndarray]:
    """Whether both lived to the wedding, and their completed ages and HIV status on the day."""
    return {
        "married": np.minimum(lives.wife.dies, lives.husband.dies) > lives.wedding,
        "bride_age": (lives.wedding // 12).astype(int),
        "groom_age": ((lives.wedding + lives.groom_older) // 12).astype(int),
        "bride_hiv": lives.wife.caught[HIV] < lives.wedding,
        "groom_hiv": lives.husband.caught[HIV] < lives.wedding,
    }


def outcome_ages(follow_to: int | None) -> dict[str, list[int]]:
    """The ages of each outcome that has them. Fertility is by the first age of five."""
    names = ("brides", "grooms", "bride_hiv", "groom_hiv")
    ages = {f"{name}_by_age": list(WEDDING_AGES) for name in names}
    if follow_to:
        ages["women_hiv_by_age"] = list(range(_FIRST_PREVALENCE_AGE, follow_to))
        ages["men_hiv_by_age"] = ages["women_hiv_by_age"]
        ages["fertility_by_age"] = AGE_GROUPS[follow_to >= AGE_GROUPS + 5].tolist()
    return ages


def estimates(lives: Lives, follow_to: int | None) -> Iterator[tuple[str, Estimate]]:
    """Every outcome by name, one at a time to spare memory."""
    day = weddings(lives)
    married, bride, groom = day.pop("married"), day["bride_hiv"], day["groom_hiv"]
    her_age = (lives.wedding.astype(float) + 0.5) / 12
    exact_ages = {"bride_age": her_age, "groom_age": her_age + lives.groom_older / 12}
    statuses = {"both_hiv": bride & groom, "either_hiv": bride | groom}
    for name, values in (day | exact_ages | statuses).items():
        yield name, _mean(values, married)
    for spouse in ("bride", "groom"):
        aged = married & (day[f"{spouse}_age"] == np.array(WEDDING_AGES)[:, None])
        yield f"{spouse}s_by_age", ratio(aged, married)
        yield f"{spouse}_hiv_by_age", _mean(day[f"{spouse}_hiv"], aged)
    if follow_to:
        yield from _later_life(lives, married, follow_to)


def _later_life(
    lives: Lives, married: np.ndarray, follow_to: int
) -> Iterator[tuple[str, Estimate]]:
    ages = {name: np.array(values)[:, None] for name, values in outcome_ages(follow_to).items()}
    hers, wife, husband = 12 * ages["women_hiv_by_age"] + 6, lives.wife, lives.husband
    yield "women_hiv_by_age", _mean(wife.caught[HIV] < hers, wife.dies > hers)
    his = hers - lives.groom_older
    yield "men_hiv_by_age", _mean(husband.caught[HIV] < his, married & (husband.dies > his))

    groups, children = ages["fertility_by_age"], lives.childbearing
    years_lived = np.clip(wife.dies / 12 - groups, 0, 5)
    rates = ratio(children.births[: len(groups)], years_lived)
    yield "fertility_by_age", rates
    if follow_to == LAST_AGE:
        yield "total_fertility", Estimate(*(5 * part.sum(axis=0) for part in rates))
    births = children.births.sum(axis=0)
    yield "child_mortality", ratio(children.child_deaths, births)
    yield "children_infected_at_birth", ratio(children.infected_at_birth, births)
    yield "children_infected_by_milk", ratio(children.infected_by_milk, births)


def outcome_table(lives: Lives, baseline: Lives, follow_to: int | None) -> pd.DataFrame:
    """Tidy outcomes, and their differences from a baseline that had the same draws."""
    ages, parts = outcome_ages(follow_to), []
    pairs = zip(estimates(lives, follow_to), estimates(baseline, follow_to), strict=True)
    for (name, level), (_, base) in pairs:
        change = level.less(base)
        columns = {
            "outcome": name,
            "age": pd.array(ages.get(name, [None]), dtype="Int64"),
            "value": level.value,
            "mc_error": level.error,
            "difference": change.value,
            "difference_mc_error": change.error,
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def history_table(lives: Lives) -> pd.DataFrame:
    """One row for each simulated woman and her groom. An event's age is the person's own."""
    children = lives.childbearing
    counts = {
        "grooms_refused": lives.grooms_refused,
        "lovers": lives.lovers,
        "infected_lovers": lives.infected_lovers,
        "conceptions": children.conceptions,
        "losses": children.losses,
        "births": children.births.sum(axis=0),
        "pregnant_at_end": children.due < NEVER,
        "child_deaths": children.child_deaths,
        "children_infected_at_birth": children.infected_at_birth,
        "children_infected_by_milk": children.infected_by_milk,
    }
    return pd.DataFrame(
        {
            "couple": np.arange(len(lives.wedding)) + 1,
            **weddings(lives),
            "age_gap": lives.groom_older.astype(float) / 12,
            **_events("wife", lives.wife, lives.end, np.zeros_like(lives.end)),
            **_events("husband", lives.husband, lives.end, lives.groom_older),
            **{name: values.astype(int) for name, values in counts.items()},
        }
    )


def _events(who: str, person: Person, end: np.ndarray, older: np.ndarray) -> dict[str, Any]:
    dates = dict(zip(INFECTIONS, person.caught, strict=True))
    dates |= {"aids": person.aids_onset, "death": person.dies}
    sources = [source.name.lower() for source in Source if source]
    return {
        f"{who}_{event}_age": np.where(
            (date < end) & (date <= person.dies), (date.astype(float) + older) / 12, np.nan
        )
        for event, date in dates.items()
    } | {f"{who}_hiv_source": pd.Categorical.from_codes(person.hiv_source - 1, sources)}
