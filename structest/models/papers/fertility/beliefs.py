"""HIV and mortality in one woman's life: what she believes, what she reports, and what is true.

The functions take the `params` and the `woman` of the dynamic model. Ages are positions, from 0.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from structest.blocks.beans import log_bean_probability
from structest.blocks.beliefs import (
    Belief,
    alive_and_infected,
    as_divisor,
    log_history_probability,
    prior_belief,
    probability_infected,
    probability_infected_at,
    updater,
)
from structest.blocks.hazards import logistic_hazard
from structest.blocks.survival import by_age_group, survival_after_infection
from structest.core.parameters import Params
from structest.models.papers.fertility.settings import CHILD_RATES, YOUNG_AGES, FertilitySettings

Woman = dict[str, Any]

# A test changes nothing where infection is impossible, so the likelihood would jump where a
# drifting hazard vanished. This must stay above what `update_on_test` takes for zero.
_LEAST_HAZARD = 1e-70


@dataclass(frozen=True)
class Beliefs:
    """With `corrected`, the hazard that she perceives is the actual one."""

    model: FertilitySettings
    corrected: bool = False

    def hazard(self, params: Params, name: str) -> Float[Array, "ages"]:
        index = (
            params[name if self.model.beliefs and not self.corrected else "actual"]
            if self.model.hiv
            else -np.inf
        )
        return params["hiv"] * (
            logistic_hazard(index + jnp.zeros(len(self.model.ages)))
            + _LEAST_HAZARD * self.model.hiv
        )

    def survival(self, params: Params) -> Float[Array, "ages infected_at"]:
        scale = by_age_group(self.model.survival_scale, self.model.ages) * params["survival"]
        return survival_after_infection(self.model.ages, scale, self.model.survival_shape)

    def infection(self, params: Params, _: Woman) -> Float[Array, "ages+1"]:
        """The actual distribution of her age at infection; the last entry is never."""
        actual = prior_belief(self.hazard(params, "actual"))
        return jnp.concatenate([actual.infected_at, actual.uninfected[-1:]])

    def mother_alive(self, params: Params) -> Float[Array, "ages+1 ages"]:
        """Her chance of being alive at each age, by age at infection, which may lie ahead or
        never."""
        survival = self.survival(params)
        return jnp.concatenate(
            [(survival + np.triu(np.ones(survival.shape), 1)).T, jnp.ones_like(survival[:1])]
        )

    def log_child_survival(self, params: Params) -> Float[Array, "4"]:
        """Through each young age, with hazards proportional to those of `child_hazard` = 0."""
        return jnp.log1p(-jnp.stack([params[name] for name in CHILD_RATES])) * jnp.exp(
            params["child_hazard"]
        )

    def death_rates(self, params: Params) -> tuple[Array, Array]:
        """A young child's yearly risk, and its excess if the mother was infected at the birth."""
        rates = jnp.array([self.model.child_mortality, self.model.child_mortality_hiv]) / 1000
        rate, infected = rates * self.model.child_deaths
        excess = infected - rate
        if self.model.child_hazard is not None:
            # HIV is a competing risk, of the size that the tables imply.
            own = -jnp.expm1(self.log_child_survival(params))
            rate, excess = own, excess / (1 - rate) * (1 - own)
        return rate, excess * (1 - params["prevention"])

    def child_alive(self, params: Params, child_age: Any) -> Float[Array, "2 ..."]:
        """The chance that a child reaches this age, if its mother was uninfected and if she was
        not."""
        rate, excess = self.death_rates(params)
        reach = jnp.cumprod(1 - jnp.stack([rate, rate + excess]), axis=1)
        return jnp.hstack([np.ones((2, 1)), reach])[:, jnp.clip(child_age, 0, YOUNG_AGES)]

    def _after_tests(
        self, params: Params, woman: Woman, read_off: Any = lambda *_: 0.0
    ) -> tuple[Belief, Any]:
        """The belief that her tests leave, and `read_off(belief, its test's age, the last
        reading)`."""
        hazard, trust = self.hazard(params, "perceived"), params.get("p_test", 1.0)
        after = updater(
            hazard, self.survival(params), jnp.where(params["trust"] < 0, trust, params["trust"])
        )

        def update(before: tuple[Belief, Any], test: tuple[Array, Array]) -> tuple[Any, None]:
            belief = after(before[0], *test)
            return (belief, read_off(belief, test[0], before[1])), None

        start = prior_belief(hazard)
        return lax.scan(update, (start, read_off(start, None, None)), tuple(woman["_result"]))[0]

    def risks(self, params: Params, woman: Woman) -> dict[str, Array]:
        """The chance that she, and a child of each young age, lives through each year, as she
        believes."""
        belief, survival = self._after_tests(params, woman)[0], self.survival(params)
        infected = [alive_and_infected(belief, survival)]
        alive = belief.uninfected + infected[0]
        for j in range(YOUNG_AGES - 1):  # take out those infected since the birth
            recent = jnp.diagonal(survival, -j) * belief.infected_at[: len(alive) - j]
            infected.append(infected[-1] - jnp.pad(recent, (j, 0)))
        (rate, excess), known = self.death_rates(params), as_divisor(alive)
        children = {
            f"_lives_{j}": 1 - rate[j] - excess[j] * x / known for j, x in enumerate(infected)
        }
        return children | {"_lives": jnp.append(alive[1:] / known[:-1], 0.0)}

    def held(self, params: Params, woman: Woman) -> dict[str, Array]:
        """Her probability of being infected at each age. Without `known`, it is as at the
        baseline."""
        usual = {n: jnp.where(params["known"], params[n], 1.0) for n in ("hiv", "survival")}
        params = {**params, **usual}
        belief = (
            self._after_tests(params, woman)[0]
            if self.model.hiv
            else prior_belief(self.hazard(params, ""))
        )
        return {"_belief": probability_infected(belief, self.survival(params))}

    def untested(self, params: Params, _: Woman) -> Float[Array, "ages"]:
        """Her probability of being infected at each age, had she seen no test."""
        return probability_infected(
            prior_belief(self.hazard(params, "perceived")), self.survival(params)
        )

    def reported(self, params: Params, woman: Woman) -> Array:
        """Her belief at each report of beans, which comes before that year's test."""
        ages, survival = woman["beans"].at, self.survival(params)

        def read_off(belief: Belief, tested: Array | None, before: Any) -> Array:
            found = probability_infected_at(
                Belief(*(x[:, None] for x in belief)), survival, jnp.maximum(ages, 0)
            )
            return (
                found
                if tested is None
                else jnp.where((tested >= 0) & (tested < ages), found, before)
            )

        return self._after_tests(params, woman, read_off)[1]

    def log_beans(self, params: Params, woman: Woman) -> Array:
        terms = log_bean_probability(
            woman["beans"].value, self.reported(params, woman), params["sigma_b"]
        )
        return jnp.where(woman["beans"].at >= 0, terms, 0.0).sum()

    def log_tests(self, params: Params, woman: Woman) -> Array:
        """Her results, seen or not, and any death."""
        given = woman["_last_negative"], woman["_first_positive"], woman["_last_alive"]
        followed = {
            n: woman[f"_{n}"]
            for n in ("entry", "dead_by", "spared")
            if self.model.survivors is None
        }
        hazard, sampled = self.hazard(params, "actual"), self.model.survivors is not False
        return log_history_probability(hazard, self.survival(params), *given, sampled, **followed)

    def positive(self, params: Params, woman: Woman) -> Array:
        """The chance that the test in `_checked` is positive, given that she is in the survey."""
        hazard, tested = self.hazard(params, "actual"), woman["_checked"]
        found = log_history_probability(hazard, self.survival(params), -1, tested, woman["_entry"])
        return jnp.where(tested >= 0, jnp.exp(found), 0.0)

    def log_child_fates(self, params: Params, woman: Woman) -> Array:
        lived, died = (
            jnp.stack([woman[f"_{fate}_{j}"] for j in range(YOUNG_AGES)])
            for fate in ("lived", "died")
        )
        survives = self.log_child_survival(params)
        return (
            lived * survives + died * jnp.log(-jnp.expm1(jnp.where(died > 0, survives, -1.0)))
        ).sum()
