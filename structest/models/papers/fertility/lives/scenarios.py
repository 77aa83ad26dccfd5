"""The levers of the fertility model, and its named scenarios."""

import re
from copy import copy
from typing import Any, Literal

from pydantic import Field

from structest.core.errors import SpecificationError
from structest.core.scenario import Scenario
from structest.core.settings import Settings
from structest.models.papers.fertility.settings import FertilitySettings

TestAge = int | Literal["marriage"]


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
    reforms: bool = True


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


def test_age(model: FertilitySettings, age: TestAge) -> Any:
    """As the declared model takes it."""
    if age == "marriage" and model.premarital:
        raise SpecificationError("With premarital her marriage is an outcome: give the test's age.")
    if age != "marriage" and not model.first_age <= age <= model.last_age:
        raise SpecificationError(
            f"A test at {age} lies outside the model's ages, {model.first_age} to {model.last_age}."
        )
    return "_married" if age == "marriage" else age


def as_declared(model: FertilitySettings, scenario: Scenario) -> list[tuple[float, Scenario]]:
    """The scenario of those who take its tests and of any who do not, each with their share."""
    policy, changed = FertilityPolicy(**scenario.levers), set(dict(scenario.covariates))
    if model.has_unions and changed & {"union", *["marriage_age"] * model.premarital}:
        raise SpecificationError(
            f'"{scenario.name}" sets her unions, which are outcomes here. Change their '
            'log odds instead, as in parameters={"marriage": lambda odds: odds - 0.5}.'
        )
    trust = -1.0 if policy.trust is None else policy.trust
    levers = policy.model_dump(include={"hiv", "prevention", "survival", "respond"})
    untested = copy(scenario)
    untested.levers = (
        levers
        | {"trust": trust, "known": policy.respond}
        | ({} if policy.reforms else {"reforms": False})
    )
    tests = tuple(test_age(model, age) for age in policy.tests)
    if not (tests and policy.respond):
        return [(1.0, untested)]
    tested = copy(untested)
    tested.levers = untested.levers | {"_result": tests}
    return [(policy.uptake, tested), *[(1 - policy.uptake, untested)] * (policy.uptake < 1)]
