"""One woman's decision problem: her beliefs, her utility, and what follows her last choice.

Everything has lanes (a woman and a type) on its last axis, and utility is in units of the shock.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from structest.blocks.beliefs import (
    Belief,
    alive_and_infected,
    as_divisor,
    prior_belief,
    probability_alive,
    update_on_test,
)
from structest.blocks.hazards import logistic_hazard
from structest.blocks.survival import by_age_group, survival_after_infection
from structest.models.papers.fertility.equations import Equation, index_by_age
from structest.models.papers.fertility.panel.arrays import Women
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings
from structest.runtime.lanes import Local

# A test changes nothing where infection is impossible, so the likelihood would jump where a
# drifting hazard vanished. This must stay above what `update_on_test` takes for zero.
_LEAST_HAZARD = 1e-70

PATTERNS = 2**YOUNG_AGES
HAS_CHILD = (np.arange(PATTERNS)[:, None] >> np.arange(YOUNG_AGES)) & 1
"""[pattern, j]: 1 if the pattern holds a child aged j."""


class Problem(NamedTuple):
    """Utility from N children in a year is Σ_b weights[year, b] · basis[b, N].

    N counts from the lane's fewest older children. The value in the year after the last choice is
    Σ_b terminal[b, pattern] · basis[b, older children].
    """

    basis: Float[Array, "bases counts lanes"]
    weights: Float[Array, "years bases lanes"]
    terminal: Float[Array, "bases 16 lanes"]
    cost: Float[Array, "years 2 lanes"]
    discount: Float[Array, "years lanes"]
    child_survival: Float[Array, "years 4 lanes"]


class Risks(NamedTuple):
    """The chance that she, and a child of each young age, lives through each year of her life."""

    own: Float[Array, "ages lanes"]
    child: Float[Array, "ages 4 lanes"]


@dataclass(frozen=True)
class Lives:
    """The model's equations for a chunk of lanes, given their local parameters."""

    model: FertilitySettings
    equations: tuple[Equation, ...]

    def index(
        self, name: str, local: Local, women: Women, who: Array
    ) -> Float[Array, "ages lanes"]:
        equation = next(equation for equation in self.equations if equation.name == name)
        return index_by_age(equation, women.regressors, local, who)

    def hazard(
        self, name: str, local: Local, women: Women, who: Array
    ) -> Float[Array, "ages lanes"]:
        if not self.model.hiv:
            return jnp.zeros((len(self.model.ages), len(who)))
        index = self.index(name if self.model.beliefs else "actual", local, women, who)
        return logistic_hazard(index) + _LEAST_HAZARD

    def survival(self, stretch: ArrayLike = 1.0) -> Float[Array, "ages infected_at"]:
        scale = by_age_group(self.model.survival_scale, self.model.ages) * stretch
        return survival_after_infection(self.model.ages, scale, self.model.survival_shape)

    def death_rates(self, prevented: ArrayLike = 0.0) -> tuple[Array, Array]:
        """A young child's yearly risk, and its excess if the mother was infected at the birth."""
        rates = jnp.array([self.model.child_mortality, self.model.child_mortality_hiv]) / 1000
        rates *= self.model.child_deaths
        return rates[0], (rates[1] - rates[0]) * (1 - jnp.asarray(prevented))

    def risks(self, belief: Belief, survival: Array, prevented: ArrayLike = 0.0) -> Risks:
        alive = probability_alive(belief, survival)
        infected_at_birth = jnp.stack(
            [alive_and_infected(belief, jnp.tril(survival, -j)) for j in range(YOUNG_AGES)], axis=1
        )
        rate, excess = self.death_rates(prevented)
        known = as_divisor(alive)
        return Risks(
            own=jnp.concatenate([alive[1:] / known[:-1], jnp.zeros_like(alive[:1])]),
            child=1 - rate[:, None] - excess[:, None] * infected_at_birth / known[:, None],
        )

    def belief_after(
        self, hazard: Array, survival: Array, ages: Array, results: Array, trust: ArrayLike
    ) -> Belief:
        """The belief left by the tests along the first axis of `ages` and `results`."""

        def update(belief: Belief, test: tuple[Array, Array]) -> tuple[Belief, None]:
            return update_on_test(belief, hazard, survival, *test, trust), None

        return lax.scan(update, prior_belief(hazard), (ages, results))[0]

    def problem(
        self, local: Local, women: Women, who: Array, risks: Risks, older: ArrayLike, counts: int
    ) -> Problem:
        """The problem over `counts` numbers of children, from `older` up."""
        model, years = self.model, self.model.choice_years
        children = jnp.arange(counts)[:, None] + jnp.zeros(len(who)) + older
        basis = [jnp.ones_like(children), children, children**2]
        shape = (len(model.ages), len(who))
        weights = [jnp.broadcast_to(w, shape) for w in (0.0, local["lambda2"], local["lambda3"])]
        growth = []
        if model.consumption:
            phi = local["phi"]
            log_income = self.index("income", local, women, who) - np.log(model.consumption_unit)
            weights += [jnp.exp(phi * log_income + (phi * local["sigma_y"]) ** 2 / 2) / phi] * 2
            per_child = phi * local.get("income_children", 0.0)
            growth = [per_child, per_child + local["lambda1"]]
            basis += [jnp.exp(rate * children) for rate in growth]
        scaled = jnp.stack(weights, axis=1) / local["sigma_p"]
        discount = local["delta"] * risks.own
        return Problem(
            basis=jnp.stack(basis),
            weights=scaled[:years],
            terminal=_terminal(scaled[years:], growth, discount[years:], risks.child[years:]),
            cost=self._cost(local) / local["sigma_p"],
            discount=discount[:years],
            child_survival=risks.child[:years],
        )

    def _cost(self, local: Local) -> Float[Array, "years 2 lanes"]:
        """The cost of a pregnancy, without and with one the year before."""
        age = self.model.ages[: self.model.choice_years, None]
        cost = local["lambda4"] + jnp.zeros_like(age, float)
        for name, (first, last) in self.model.cost_groups.items():
            cost += ((age >= first) & (age <= last)) * local[name]
        again = local["lambda5"] + local["lambda6"] * (age - self.model.first_age + 1.0)
        return jnp.stack([cost, cost + again], axis=1)


def _terminal(
    weights: Float[Array, "years bases lanes"],
    growth: list[Array],
    discount: Float[Array, "years lanes"],
    child_survival: Float[Array, "years 4 lanes"],
) -> Float[Array, "bases 16 lanes"]:
    """The closed form after the last choice.

    Young children survive independently, so the number who do has a known mean, variance and
    moment-generating function, and four years on it is settled for good.
    """
    reach = lax.scan(lambda so_far, d: (so_far * d, so_far), jnp.ones_like(discount[0]), discount)[
        1
    ]
    present = weights * reach[:, None]
    # Horizons of 0 to 3 years, then all the later ones together.
    present = jnp.concatenate([present[:YOUNG_AGES], present[YOUNG_AGES:].sum(0, keepdims=True)])
    alive = [jnp.ones_like(child_survival[0])]
    for k in range(YOUNG_AGES):
        at_risk = jnp.pad(child_survival[k, k:], ((0, k), (0, 0)), constant_values=1.0)
        alive.append(alive[-1] * at_risk)
    survives = jnp.stack(alive)
    each = [HAS_CHILD[:, j, None] * survives[:, j, None] for j in range(YOUNG_AGES)]
    mean, variance = sum(each), sum(s * (1 - s) for s in each)
    linear, square = present[:, 1, None], present[:, 2, None]
    terms = [
        linear * mean + square * (variance + mean**2),
        linear + 2 * square * mean,
        square + jnp.zeros_like(mean),
    ]
    for b, rate in enumerate(growth, start=3):
        term = present[:, b, None]
        for s in each:
            term = term * (1 + s * jnp.expm1(rate))
        terms.append(term)
    return jnp.stack([term.sum(axis=0) for term in terms])
