"""A whole life under a scenario: the policy in every state, and the births that it leads to.

Life paths differ by the age at infection, since that sets her test results and her children's
mortality. Births here ignore her own death, which depends on nothing else and is weighed in later.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from structest.blocks.beliefs import Belief, prior_belief, probability_infected
from structest.models.papers.fertility.lives.scenarios import NEVER, Levers
from structest.models.papers.fertility.panel.arrays import Women
from structest.models.papers.fertility.panel.sterility import last_conception, log_fecund_at
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES
from structest.runtime.lanes import Local


class Cohort(NamedTuple):
    """Women who enter childless (pattern 0) or with a newborn (1), and the tests they will see."""

    women: Women
    entry: Int[Array, "women"]
    pattern: Int[Array, "women"]
    tests: Int[Array, "women tests"]
    levers: Levers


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
        return self.lives.survival(self.cohort.levers.actual.survival)

    @property
    def believed_survival(self) -> Float[Array, "ages infected_at"]:
        return self.lives.survival(self.cohort.levers.believed.survival)

    @property
    def death_rates(self) -> tuple[Array, Array]:
        return self.lives.death_rates(self.local, self.cohort.levers.actual.prevention)

    @property
    def tests(self) -> Int[Array, "tests lanes"]:
        return self.cohort.tests[self.who].T

    def hazard(self, name: str) -> Float[Array, "ages lanes"]:
        return self.lives.hazard(name, self.local, self.cohort.women, self.who)

    def fecund(self) -> Float[Array, "years lanes"]:
        """Her chance of not being sterile, given any newborn that she enters with."""
        logs = self.lives.log_fecund(self.local)
        proven = last_conception(self.cohort.entry[self.who], self.cohort.pattern[self.who])
        return jnp.exp(jnp.minimum(logs - log_fecund_at(logs, proven), 0.0))

    def infection(self) -> Float[Array, "ages+1 lanes"]:
        """The actual distribution of the age at infection; the last entry is never."""
        actual = prior_belief(self.cohort.levers.actual.hiv * self.hazard("actual"))
        return jnp.concatenate([actual.infected_at, actual.uninfected[-1:]])

    def history(self, infected_at: Any) -> Int[Array, "infections lanes"]:
        return (self.tests < jnp.asarray(infected_at)[:, None, None]).sum(axis=1)

    def _by_history(self, derive: Any, ages: np.ndarray) -> Array:
        """[rows, histories, ..., lanes]: `derive` of her belief at each row's age."""
        levers, tests, count = self.cohort.levers, self.tests, len(self.tests)
        hazard = jnp.where(levers.correct_beliefs, self.hazard("actual"), self.hazard("perceived"))
        hazard, survival = levers.believed.hiv * hazard, self.believed_survival
        if not count:
            return derive(prior_belief(hazard))[:, None]
        trust = jnp.where(levers.trust < 0, self.local.get("p_test", 1.0), levers.trust)
        order = jnp.arange(count)[:, None]
        taken_by = (tests <= ages[:, None, None]).sum(axis=1)

        def one(taken: Array, negatives: Array) -> Array:
            ages = jnp.where(order < taken, tests, NEVER)
            results = jnp.broadcast_to(order >= negatives, ages.shape)
            return derive(self.lives.belief_after(hazard, survival, ages, results, trust))

        def place(table: Array, case: Array) -> tuple[Array, None]:
            taken, negatives = case
            histories = jnp.minimum(jnp.arange(count + 1), taken) == negatives
            holds = (taken_by == taken)[:, None] & histories[:, None]
            holds = jnp.expand_dims(holds, range(2, table.ndim - 1))
            return jnp.where(holds, one(taken, negatives)[:, None], table), None

        cases = jnp.array([(j, k) for j in range(count + 1) for k in range(j + 1)])
        blank = jnp.zeros_like(jax.eval_shape(derive, prior_belief(hazard)))
        return lax.scan(place, jnp.stack([blank] * (count + 1), axis=1), cases)[0]

    def beliefs(self) -> Float[Array, "ages histories lanes"]:
        """Her probability of being infected, after that year's test."""
        return self._by_history(
            lambda belief: probability_infected(belief, self.believed_survival),
            np.arange(len(self.lives.model.ages)),
        )

    def inputs(self, belief: Belief | None = None) -> dict[str, Any]:
        """The inputs to her problem. An extension's steps are the same under any belief."""
        lives, cohort = self.lives, self.cohort
        belief = belief or prior_belief(self.hazard("actual"))
        risks = lives.risks(
            self.local, belief, self.believed_survival, cohort.levers.believed.prevention
        )
        return lives.inputs(self.local, cohort.women, self.who, risks)

    def policy(self) -> Float[Array, "states histories choices-1 lanes"]:
        """The probability of each choice but the first, in the declaration's states."""
        declaration = self.lives.declaration
        solver, years = declaration.policy.solver, declaration.policy_years
        return self._by_history(
            lambda belief: solver(self.inputs(belief)).reshape(len(years), -1, len(self.who)), years
        )

    def child_survival(self) -> Float[Array, "infections+1 ages 4 #lanes"]:
        """The actual chance that a child of each young age lives through each year."""
        model = self.lives.model
        rate, excess = self.death_rates
        born = np.arange(len(model.ages))[:, None] - np.arange(YOUNG_AGES)
        infected = np.arange(len(model.ages) + 1)[:, None, None] <= born
        return 1 - rate - excess * infected[..., None]

    def _paths(self, infected_at: np.ndarray) -> tuple[dict[str, Any], Array]:
        """The inputs and her history, with a case for each of these ages at infection."""
        for_each = partial(jnp.tile, reps=len(infected_at))
        follows = jax.nn.one_hot(self.history(infected_at).ravel(), len(self.tests) + 1, axis=0)
        survival = jnp.moveaxis(self.child_survival()[infected_at], 0, -2)
        survival = jnp.broadcast_to(survival, (*survival.shape[:-1], len(self.who)))
        survival = survival.reshape(*survival.shape[:2], -1)
        return jax.tree.map(for_each, self.inputs()) | {"child_survival": survival}, follows

    @property
    def _infections(self) -> np.ndarray:
        """The ages at infection that differ in births: those after her last choice are alike."""
        years = self.lives.model.choice_years
        return np.arange(years + 1) if self.lives.model.hiv else np.array([years])

    def births(self) -> Float[Array, "infections+1 years lanes"]:
        """The probability of a pregnancy in each year, by age at infection, were she to live."""
        model, distinct = self.lives.model, self._infections
        years = model.choice_years
        entering = (np.arange(years)[:, None, None] == self.cohort.entry[self.who]) & (
            np.arange(2)[:, None] == self.cohort.pattern[self.who]
        )
        solver = self.lives.declaration.births(len(self.tests) + 1)
        births = solver.in_cases([1.0 * entering, self.policy()], *self._paths(distinct))
        which = np.minimum(np.arange(len(model.ages) + 1), len(distinct) - 1)
        births = births.swapaxes(0, 1)[which]
        # Sterility is for good and depends on nothing else, so it too can be weighed in afterwards.
        return births * self.fecund() if model.sterility else births

    def weighted_births(self, weights: Float[Array, "infections+1 years lanes"]) -> Array:
        """The sum of `births` times weights, which are 0 for an infection that cannot happen."""
        model, policies = self.lives.model, self.policy()
        solver, entry_rows = self.lives.declaration.weighted_births(len(self.tests) + 1)
        start = jnp.asarray(entry_rows)[self.cohort.entry[self.who], self.cohort.pattern[self.who]]
        weights = weights * self.fecund() if model.sterility else weights
        years = model.choice_years
        weights = jnp.concatenate([weights[:years], weights[years:].sum(axis=0, keepdims=True)])

        def total(infected_at: np.ndarray) -> Array:
            cases = *self._paths(infected_at), weights[infected_at].swapaxes(0, 1)
            return solver.in_cases([policies], *cases, picks=start[None], summed=True)

        every, never = partial(total, self._infections), partial(total, self._infections[-1:])
        return lax.cond(self.cohort.levers.actual.hiv > 0, every, never) if model.hiv else never()


def mother_alive(survival: Float[Array, "ages infected_at"]) -> Float[Array, "infections+1 ages"]:
    """Her chance of being alive at each age, by age at infection, which may lie ahead or never."""
    ahead = np.triu(np.ones(survival.shape), 1)
    return jnp.concatenate([(survival + ahead).T, jnp.ones_like(survival[:1])])


def child_alive(
    life: LifeCycle, child_age: np.ndarray
) -> Float[Array, "infections+1 years ... #lanes"]:
    """The chance that the child of each year's pregnancy reaches `child_age` [years, ...]."""
    rate, excess = life.death_rates
    reach = [
        jnp.insert(jnp.cumprod(1 - r, axis=0), 0, 1.0, axis=0)[np.clip(child_age, 0, YOUNG_AGES)]
        for r in (rate, rate + excess)
    ]
    model = life.lives.model
    infected = np.arange(len(model.ages) + 1)[:, None] <= np.arange(model.choice_years) + 1
    return jnp.where(infected.reshape(*infected.shape, *[1] * child_age.ndim), reach[1], reach[0])
