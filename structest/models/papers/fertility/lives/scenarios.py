"""The levers of the fertility model, and its named scenarios."""

import re
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from structest.core.errors import SpecificationError
from structest.core.scenario import Scenario
from structest.core.settings import Settings
from structest.models.papers.fertility.settings import FertilitySettings

TestAge = int | Literal["marriage"]
NEVER = 10_000
"""The position of a test that does not happen."""


class FertilityPolicy(Settings):
    """What a scenario may change. Each change holds in fact and in belief.

    `prevention` is the share of the excess child mortality from an infected mother that is
    removed. `uptake` is the share of women who take all the `tests`; the rest take none. `trust`
    replaces every type's p_test. `survival` multiplies the time from infection to death. Without
    `respond` the changes hold in fact alone, and she chooses in each state as at the baseline.
    """

    hiv: bool = True
    prevention: float = Field(default=0.0, ge=0, le=1)
    tests: tuple[TestAge, ...] = Field(default=(), max_length=12)
    uptake: float = Field(default=1.0, ge=0, le=1)
    trust: float | None = Field(default=None, ge=0, le=1)
    correct_beliefs: bool = False
    survival: float = Field(default=1.0, gt=0)
    respond: bool = True


class Epidemic(NamedTuple):
    """The levers that change who dies."""

    hiv: float
    prevention: float
    survival: float


class Levers(NamedTuple):
    """A policy as numbers, so that scenarios share compiled code. Negative trust is her own."""

    actual: Epidemic
    believed: Epidemic
    trust: float
    correct_beliefs: bool

    @classmethod
    def of(cls, policy: FertilityPolicy) -> "Levers":
        known = policy if policy.respond else FertilityPolicy()
        actual, believed = (
            Epidemic(float(p.hiv), p.prevention, p.survival) for p in (policy, known)
        )
        trust = -1.0 if known.trust is None else known.trust
        return cls(actual, believed, trust, known.correct_beliefs)


BEHAVIOUR_HELD = Scenario("behaviour_held", respond=False)


SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario("baseline"),
        Scenario("no_hiv", hiv=False),
        Scenario("no_transmission", prevention=1.0),
        Scenario("test_at_marriage", tests=("marriage",)),
        Scenario("test_at_25", tests=(25,)),
        Scenario("test_at_35", tests=(35,)),
        Scenario("full_trust", trust=1.0),
        Scenario("corrected_beliefs", correct_beliefs=True),
        # An illustration, not an estimate of what any treatment does.
        Scenario("treatment", survival=2.0),
    )
}


def test_scenario(name: str) -> Scenario | None:
    """The scenario "test_at_N", for any age N."""
    found = re.fullmatch(r"test_at_(\d+)", name)
    return found and Scenario(name, tests=(int(found[1]),))


def age_position(model: FertilitySettings, age: TestAge, marriage: np.ndarray) -> np.ndarray:
    """A test's position among the ages, for women who marry at the positions given."""
    if age == "marriage":
        return marriage
    if not model.first_age <= age <= model.last_age:
        raise SpecificationError(
            f"A test at {age} lies outside the model's ages, {model.first_age} to {model.last_age}."
        )
    return np.full_like(marriage, age - model.first_age)


def test_positions(
    model: FertilitySettings, tests: tuple[TestAge, ...], marriage: np.ndarray
) -> np.ndarray:
    """[women, tests] in order of age. Two tests at one age are one."""
    if model.premarital and "marriage" in tests:
        raise SpecificationError("With premarital her marriage is an outcome: give the test's age.")
    listed = np.array([age_position(model, age, marriage) for age in tests], int)
    positions = np.sort(listed.reshape(len(tests), len(marriage)).T, axis=1)
    return np.sort(np.where(np.diff(positions, axis=1, prepend=-1) == 0, NEVER, positions), axis=1)
