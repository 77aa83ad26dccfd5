"""A whole life under a scenario: the policy in every state, and the births that it leads to.

Life paths differ by the age at infection, since that sets her test results and her children's
mortality. Births here ignore her own death, which depends on nothing else and is weighed in later.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from structest.blocks.beliefs import Belief, prior_belief, probability_infected
from structest.blocks.bellman import backward_induction
from structest.models.papers.fertility.lives.scenarios import NEVER, Levers
from structest.models.papers.fertility.panel.arrays import Women
from structest.models.papers.fertility.problem import HAS_CHILD, PATTERNS, Lives, Problem
from structest.models.papers.fertility.settings import YOUNG_AGES
from structest.runtime.lanes import Local

_PHASES = 3


class Cohort(NamedTuple):
    """Women who enter childless (pattern 0) or with a newborn (1), and the tests they will see."""

    women: Women
    entry: Int[Array, "women"]
    pattern: Int[Array, "women"]
    tests: Int[Array, "women tests"]
    levers: Levers


def solve_everywhere(
    problem: Problem, slots: int, shocks: Any
) -> Float[Array, "years 16 slots lanes"]:
    """The probability of a pregnancy in every state, exact wherever a woman can get to."""
    young, lanes = HAS_CHILD.sum(axis=1), problem.discount.shape[-1]

    def choice_values(year: Any, following: Array) -> Array:
        weights, cost, discount, survival = year
        # Next year's [child_3, ..., child_0] are this year's [child_2, ..., child_0, pregnant].
        values = following.reshape(2, 2, 2, 2, slots, lanes)
        for axis in range(3):
            dead, alive = jnp.unstack(values, axis=axis)
            values = jnp.stack([dead, dead + survival[2 - axis] * (alive - dead)], axis)
        more = jnp.concatenate([values[..., 1:, :], values[..., -1:, :]], axis=-2)
        expected = jnp.stack([values, values + survival[3] * (more - values)])
        expected = discount * expected.reshape(PATTERNS, 2, slots, lanes)
        by_count = reduce(jnp.add, problem.basis * weights[:, None])
        flow = jnp.stack([by_count[n : n + slots] for n in range(YOUNG_AGES + 1)])[young]
        return jnp.stack(
            [flow + expected[:, 0], flow + expected[:, 1] - cost[HAS_CHILD[:, 0], None]]
        )

    terminal = reduce(jnp.add, problem.terminal[:, :, None] * problem.basis[:, None, :slots])
    years = problem.weights, problem.cost, problem.discount, problem.child_survival
    return jnp.exp(
        backward_induction(choice_values, years, terminal, shocks).log_probabilities[:, 1]
    )


@dataclass(frozen=True)
class LifeCycle:
    """A chunk of lanes under a scenario. A history is the number of negative tests before the
    first positive one; there is one more history than tests."""

    lives: Lives
    local: Local
    cohort: Cohort
    who: Array

    @property
    def survival(self) -> Float[Array, "ages infected_at"]:
        return self.lives.survival(self.cohort.levers.survival)

    @property
    def tests(self) -> Int[Array, "tests lanes"]:
        return self.cohort.tests[self.who].T

    def hazard(self, name: str) -> Float[Array, "ages lanes"]:
        return self.cohort.levers.hiv * self.lives.hazard(
            name, self.local, self.cohort.women, self.who
        )

    def infection(self) -> Float[Array, "ages+1 lanes"]:
        """The actual distribution of the age at infection; the last entry is never."""
        actual = prior_belief(self.hazard("actual"))
        return jnp.concatenate([actual.infected_at, actual.uninfected[-1:]])

    def history(self, infected_at: Any) -> Int[Array, "infections lanes"]:
        return (self.tests < jnp.asarray(infected_at)[:, None, None]).sum(axis=1)

    def _by_history(self, derive: Any, length: int) -> Array:
        """[ages, histories, ..., lanes]: `derive` of the belief that she holds at each age."""
        levers, tests, count = self.cohort.levers, self.tests, len(self.tests)
        hazard = jnp.where(levers.correct_beliefs, self.hazard("actual"), self.hazard("perceived"))
        if not count:
            return derive(prior_belief(hazard))[:, None]
        trust = jnp.where(levers.trust < 0, self.local.get("p_test", 1.0), levers.trust)
        order = jnp.arange(count)[:, None]
        taken_by = (tests <= jnp.arange(length)[:, None, None]).sum(axis=1)

        def one(taken: Array, negatives: Array) -> Array:
            ages = jnp.where(order < taken, tests, NEVER)
            results = jnp.broadcast_to(order >= negatives, ages.shape)
            return derive(self.lives.belief_after(hazard, self.survival, ages, results, trust))

        def place(table: Array, case: Array) -> tuple[Array, None]:
            taken, negatives = case
            histories = jnp.minimum(jnp.arange(count + 1), taken) == negatives
            holds = (taken_by == taken)[:, None] & histories[:, None]
            holds = jnp.expand_dims(holds, range(2, table.ndim - 1))
            return jnp.where(holds, one(taken, negatives)[:, None], table), None

        cases = jnp.array([(j, k) for j in range(count + 1) for k in range(j + 1)])
        blank = jnp.zeros_like(derive(prior_belief(hazard)))
        return lax.scan(place, jnp.stack([blank] * (count + 1), axis=1), cases)[0]

    def beliefs(self) -> Float[Array, "ages histories lanes"]:
        """Her probability of being infected, after that year's test."""
        return self._by_history(
            lambda belief: probability_infected(belief, self.survival), len(self.lives.model.ages)
        )

    def policy(self) -> Float[Array, "years histories 16 slots lanes"]:
        lives, cohort, slots = self.lives, self.cohort, _slots(self.lives.model.choice_years)

        def solve(belief: Belief) -> Array:
            risks = lives.risks(belief, self.survival, cohort.levers.prevention)
            problem = lives.problem(
                self.local, cohort.women, self.who, risks, 0, slots + YOUNG_AGES
            )
            return solve_everywhere(problem, slots, lives.model.shocks)

        return self._by_history(solve, lives.model.choice_years)

    def child_survival(self) -> Float[Array, "infections+1 years 4"]:
        """The actual chance that a child of each young age lives through each year."""
        model = self.lives.model
        rate, excess = self.lives.death_rates(self.cohort.levers.prevention)
        born = np.arange(model.choice_years)[:, None] - np.arange(YOUNG_AGES)
        return 1 - rate - excess * (np.arange(len(model.ages) + 1)[:, None, None] <= born)

    def births(self) -> Float[Array, "infections+1 years lanes"]:
        """The probability of a pregnancy in each year, by age at infection, were she to live."""
        model, policy, survival = self.lives.model, self.policy(), self.child_survival()
        infections = np.arange(len(survival))
        mass, births = jnp.zeros((1, PATTERNS, 1, len(self.who))), []
        # Early on, few ages at infection differ yet and few children are older, so arrays grow.
        for years in np.array_split(
            np.arange(model.choice_years), min(_PHASES, model.choice_years)
        ):
            end = years[-1] + 1
            distinct, slots = np.arange(end + 1) if model.hiv else np.array([end]), _slots(end)
            mass = mass[np.minimum(np.arange(len(distinct)), len(mass) - 1)]
            mass = jnp.pad(mass, ((0, 0), (0, 0), (0, slots - mass.shape[2]), (0, 0)))
            phase = slice(years[0], end)
            each_year = years, policy[phase, :, :, :slots], survival[distinct, phase].swapaxes(0, 1)
            mass, born = lax.scan(
                partial(self._live_a_year, self.history(distinct)), mass, each_year
            )
            births.append(born[:, np.minimum(infections, len(distinct) - 1)])
        return jnp.concatenate(births).swapaxes(0, 1)

    def _live_a_year(self, history: Array, mass: Array, year: Any) -> tuple[Array, Array]:
        """Move the mass [infections, 16, slots, lanes] on, and total the pregnancies."""
        position, policies, survival = year
        infections, _, slots, lanes = mass.shape
        entering = (self.cohort.entry[self.who] == position) & (np.arange(slots)[:, None] == 0)
        mass += entering & (np.arange(PATTERNS)[:, None, None] == self.cohort.pattern[self.who])
        policy = policies[0]
        for k in range(1, len(policies)):
            policy = jnp.where(history[:, None, None] == k, policies[k], policy)
        both = jnp.concatenate([mass, mass * policy], axis=1).reshape(infections, 2 * PATTERNS, -1)
        moved = (_moves(survival) @ both).reshape(infections, -1, slots, lanes)
        stay, join = moved[:, :PATTERNS], moved[:, PATTERNS:-1]
        following = stay + jnp.pad(join[:, :, :-1], ((0, 0), (0, 0), (1, 0), (0, 0)))
        return following, moved[:, -1].sum(axis=1)


def _slots(years: int) -> int:
    """Counts of older children within so many years. A newborn at entry is older four years on."""
    return max(years - YOUNG_AGES + 2, 2)


def _moves(survival: Float[Array, "infections 4"]) -> Float[Array, "infections 33 32"]:
    """One year as a matrix, since actual child mortality is the same in every lane.

    It takes the mass of each pattern, then the pregnant part of it. It gives next year's patterns
    with no more older children, then with one more, and last the total who are pregnant.
    """
    alive, had = HAS_CHILD[:, None], HAS_CHILD[None]
    s = survival[:, None, None]
    survivors = jnp.prod(had * jnp.where(alive, s, 1 - s) + (1 - had) * (1 - alive), axis=-1)
    # Shifting the survivors' bits by one ages them, and leaves the lowest for the newborn.
    aged = [np.eye(2 * PATTERNS)[:, newborn::2] @ survivors for newborn in (0, 1)]
    total = np.repeat([0.0, 1.0], PATTERNS) + jnp.zeros((len(survival), 1, 1))
    return jnp.concatenate([jnp.concatenate([aged[0], aged[1] - aged[0]], axis=-1), total], axis=1)


def mother_alive(survival: Float[Array, "ages infected_at"]) -> Float[Array, "infections+1 ages"]:
    """Her chance of being alive at each age, by age at infection, which may lie ahead or never."""
    ahead = np.triu(np.ones(survival.shape), 1)
    return jnp.concatenate([(survival + ahead).T, jnp.ones_like(survival[:1])])


def child_alive(
    lives: Lives, prevention: Any, child_age: np.ndarray
) -> Float[Array, "infections+1 years ..."]:
    """The chance that the child of each year's pregnancy reaches `child_age` [years, ...]."""
    rate, excess = lives.death_rates(prevention)
    reach = [
        jnp.append(1.0, jnp.cumprod(1 - r))[np.clip(child_age, 0, YOUNG_AGES)]
        for r in (rate, rate + excess)
    ]
    model = lives.model
    infected = np.arange(len(model.ages) + 1)[:, None] <= np.arange(model.choice_years) + 1
    return jnp.where(
        infected.reshape(*infected.shape, *[1] * (child_age.ndim - 1)), reach[1], reach[0]
    )
