"""The inputs to one woman's decision problem: her beliefs, her risks and her tastes.

Everything has lanes (a woman and a type) on its last axis, and utility is in units of the shock.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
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
    updater,
)
from structest.blocks.hazards import log_no_event, logistic_hazard
from structest.blocks.survival import by_age_group, survival_after_infection
from structest.core.dataset import Dataset
from structest.data.births.panel import YOUNG_COLUMNS
from structest.engine.faults import inspection_of
from structest.engine.tables import classes_of
from structest.estimators.user_model import explaining_slips
from structest.models.papers.fertility.declaration import Declaration, declaration_of
from structest.models.papers.fertility.equations import Equation, index_by_age
from structest.models.papers.fertility.panel.arrays import Women
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings
from structest.runtime.lanes import Local

# A test changes nothing where infection is impossible, so the likelihood would jump where a
# drifting hazard vanished. This must stay above what `update_on_test` takes for zero.
_LEAST_HAZARD = 1e-70
STERILITY_AGE = 35
"""The age at which the parameter `sterility` is the log odds."""
CHILD_RATES = tuple(f"child_mortality_{age}" for age in range(YOUNG_AGES))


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

    def death_rates(self, local: Local, prevented: ArrayLike = 0.0) -> tuple[Array, Array]:
        """A young child's yearly risk, and its excess if the mother was infected at the birth.

        Each is [4, lanes], or [4, 1] where the tables give them.
        """
        rates = jnp.array([self.model.child_mortality, self.model.child_mortality_hiv]) / 1000
        rate, infected = rates[..., None] * self.model.child_deaths
        excess = infected - rate
        if self.model.child_hazard is not None:
            # HIV is a competing risk, of the size that the tables imply.
            own = -jnp.expm1(log_child_survival(local))
            rate, excess = own, excess / (1 - rate) * (1 - own)
        return rate, excess * (1 - jnp.asarray(prevented))

    def log_fecund(self, local: Local) -> Float[Array, "years lanes"]:
        """The log of her chance of not yet being sterile, in each year of choice."""
        age = self.model.ages[: self.model.choice_years, None] - STERILITY_AGE
        return log_no_event(logistic_hazard(local["sterility"] + local["sterility_age"] * age))

    def risks(
        self, local: Local, belief: Belief, survival: Array, prevented: ArrayLike = 0.0
    ) -> Risks:
        infected = [alive_and_infected(belief, survival)]
        alive = belief.uninfected + infected[0]
        for j in range(YOUNG_AGES - 1):  # take out those infected since the birth
            recent = jnp.diagonal(survival, -j)[:, None] * belief.infected_at[: len(alive) - j]
            infected.append(infected[-1] - jnp.pad(recent, ((j, 0), (0, 0))))
        infected_at_birth = jnp.stack(infected, axis=1)
        rate, excess = self.death_rates(local, prevented)
        known = as_divisor(alive)
        return Risks(
            own=jnp.concatenate([alive[1:] / known[:-1], jnp.zeros_like(alive[:1])]),
            child=1 - rate - excess * infected_at_birth / known[:, None],
        )

    def belief_after(
        self, hazard: Array, survival: Array, ages: Array, results: Array, trust: ArrayLike
    ) -> Belief:
        """The belief left by the tests along the first axis of `ages` and `results`."""
        update, tests = updater(hazard, survival, trust), (ages, results)
        return lax.scan(lambda old, test: (update(old, *test), None), prior_belief(hazard), tests)[
            0
        ]

    @property
    def declaration(self) -> Declaration:
        return declaration_of(self.model)

    def inputs(self, local: Local, women: Women, who: Array, risks: Risks) -> dict[str, Any]:
        """What the functions of the `declaration` read."""
        model, unit = self.model, local["sigma_p"]
        inputs = {
            "lambda2": local["lambda2"] / unit,
            "lambda3": local["lambda3"] / unit,
            "sigma_p": unit,
            "cost": self._cost(local) / unit,
            "discount": local["delta"] * risks.own,
            "child_survival": risks.child,
            "params": {name: local[name] for name in model.extended.names},
            "covariates": {name: values[who] for name, values in women.covariates.items()},
        }
        if model.parity_tastes:
            tastes = jnp.stack([0 * unit, *(local[name] for name in model.child_tastes)])
            inputs["tastes"] = tastes.cumsum(axis=0) / unit
        if model.consumption:
            phi = local["phi"]
            log_income = self.index("income", local, women, who) - np.log(model.consumption_unit)
            childless = jnp.exp(phi * log_income + (phi * local["sigma_y"]) ** 2 / 2) / phi
            per_child = phi * local.get("income_children", 0.0)
            inputs["consumption"] = childless / unit
            inputs["growth"] = jnp.stack([per_child, per_child + local["lambda1"]])
        return inputs

    def _cost(self, local: Local) -> Float[Array, "ages spacing+1 lanes"]:
        """The cost of a pregnancy with no recent child, and with her youngest aged 0, 1, ..."""
        age = self.model.ages[:, None]
        cost = local["lambda4"] + jnp.zeros_like(age, float)
        for name, (first, last) in self.model.cost_groups.items():
            cost += ((age >= first) & (age <= last)) * local[name]
        again = local["lambda5"] + local["lambda6"] * (age - self.model.first_age + 1.0)
        later = (cost + local[name] for name in self.model.spacing_costs)
        return jnp.stack([cost, cost + again, *later], axis=1)


def log_child_survival(local: Local) -> Float[Array, "4 ..."]:
    """Through each young age, with hazards proportional to those of `child_hazard` = 0."""
    return jnp.stack([jnp.log1p(-local[n]) * jnp.exp(local["child_hazard"]) for n in CHILD_RATES])


def check_extension(model: FertilitySettings, data: Dataset) -> None:
    """Name any state in which the extension's functions fail at its starting values."""
    declaration, extension = declaration_of(model), model.extended
    known = [*extension.names, *extension.states, *extension.covariates, "age", "children"]
    with jax.core.eval_context():
        columns = jax.device_get(data.arrays.women.covariates)
        lanes = classes_of(np.column_stack([np.zeros(len(data)), *columns.values()])).first
        inputs = jax.tree.map(lambda x: np.ones((*x.shape, len(lanes))), declaration.problem.inputs)
        inputs["params"] = {p.name: np.full(len(lanes), p.start) for p in extension.start}
        inputs["covariates"] = {name: values[lanes] for name, values in columns.items()}
        with explaining_slips("A function of the extension", [*known, *YOUNG_COLUMNS]):
            inspection = inspection_of(declaration.graph(data.labels["spread"]))
        inspection.require_valid(inputs, "the starting values", list(map(str, declaration.choices)))
