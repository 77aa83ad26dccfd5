"""The four parts of the likelihood, for each woman and type."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from structest.blocks.beans import log_bean_probability
from structest.blocks.beliefs import (
    Belief,
    log_history_probability,
    prior_belief,
    probability_infected,
    updater,
)
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.parameters import Params, require_values
from structest.engine.program import CLOSED, ZERO
from structest.models.common.types import log_prior
from structest.models.papers.fertility.declaration import PATTERNS, over_lanes_of
from structest.models.papers.fertility.equations import by_type, local_coefficients, names_by_type
from structest.models.papers.fertility.panel.arrays import Panel, Women, data_settings
from structest.models.papers.fertility.parameters import (
    extension_names,
    parameter_names,
    shared_names,
)
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import FertilitySettings
from structest.runtime.lanes import Kernel, Local, over_lanes

ByType = Float[Array, "women types"]


@dataclass(frozen=True)
class Pregnancies(Kernel):
    """The log-probability of a spell's choices, which lie in the `span` years from its start."""

    lives: Lives
    spread: int
    span: int = 1
    cpu_width = 128

    def bytes_per_lane(self) -> int:
        return 8 * self.lives.declaration.likelihood(self.spread, self.span).solver.bytes_per_lane

    def inputs(self, local: Local, rows: Array, panel: Panel) -> dict[str, Any]:
        lives, women, who = self.lives, panel.women, panel.spells.woman[rows]
        hazard, survival = lives.hazard("perceived", local, women, who), lives.survival()
        belief = prior_belief(hazard)
        if lives.model.hiv:
            ages, results = women.seen_ages[who].T, women.seen_results[who].T
            ages = jnp.where(jnp.arange(len(ages))[:, None] < panel.spells.tests[rows], ages, -1)
            belief = lives.belief_after(hazard, survival, ages, results, local.get("p_test", 1.0))
        return lives.inputs(local, women, who, lives.risks(belief, survival))

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        declaration, spells = self.lives.declaration, tables.spells
        solver, choice_rows = declaration.likelihood(self.spread, self.span)
        years = spells.start[rows] + jnp.arange(self.span)[:, None]
        state, pregnant, extra, chosen = (
            by_year.at[rows, years].get(mode="fill", fill_value=-1)[:, None]
            for by_year in (spells.states, spells.pregnant, spells.extra, spells.chosen)
        )
        place = years[:, None], spells.older[rows] + state // PATTERNS, state % PATTERNS, extra
        choices, inputs = (
            jnp.arange(len(declaration.choices))[:, None],
            self.inputs(local, rows, tables),
        )
        given = []
        if declaration.extension.choices:
            keys = jnp.where(state >= 0, declaration.key(*map(jnp.int64, place)), 0)[:, 0]
            chance = over_lanes_of(jax.vmap(declaration.conceptions, (None, 0)), inputs, keys)
            chance = jnp.where(pregnant < 0, 1.0, jnp.where(pregnant, chance, 1 - chance))
            given = [jnp.where(state < 0, 1.0, chance * ((chosen < 0) | (chosen == choices)))]
        else:
            choices = choices ^ pregnant
        # A year with nothing observed is a choice that has no rival.
        idle = jnp.where(jnp.arange(len(declaration.choices))[:, None] == 0, ZERO, CLOSED)
        picks = jnp.where(state >= 0, jnp.asarray(choice_rows)[*place, choices], idle)
        return solver(inputs, *given, picks=picks.reshape(-1, len(rows)))[0]


@dataclass(frozen=True)
class Beans(Kernel):
    """The log-probability of a woman's bean reports."""

    lives: Lives

    def value(self, local: Local, rows: Array, tables: Women) -> Array:
        beans = tables.beans[rows].T
        held = reported_beliefs(self.lives, local, tables, rows, tables.report_ages[rows].T)
        terms = log_bean_probability(jnp.maximum(beans, 0), held, local["sigma_b"])
        return jnp.where(beans >= 0, terms, 0.0).sum(axis=0)


def reported_beliefs(lives: Lives, local: Local, women: Women, who: Array, ages: Array) -> Array:
    """Her belief at each of these ages, before that year's test."""
    hazard, survival = lives.hazard("perceived", local, women, who), lives.survival()
    after_test = updater(hazard, survival, local["p_test"])

    def read_off(belief: Belief) -> Array:
        return jnp.take_along_axis(probability_infected(belief, survival), jnp.maximum(ages, 0), 0)

    def update(carry: tuple[Belief, Array], test: tuple[Array, Array]) -> tuple[Any, None]:
        belief = after_test(carry[0], *test)
        return (
            belief,
            jnp.where((test[0] >= 0) & (test[0] < ages), read_off(belief), carry[1]),
        ), None

    start, tests = prior_belief(hazard), (women.seen_ages[who].T, women.seen_results[who].T)
    return lax.scan(update, (start, read_off(start)), tests)[0][1]


@dataclass(frozen=True)
class History(Kernel):
    """The log-probability of a woman's test results, seen or not."""

    lives: Lives

    def value(self, local: Local, rows: Array, tables: Women) -> Array:
        return log_history_probability(
            self.lives.hazard("actual", local, tables, rows),
            self.lives.survival(),
            tables.last_negative[rows],
            tables.first_positive[rows],
            tables.last_row[rows],
            given_alive=self.lives.model.survivors,
        )


def local_parameters(model: FertilitySettings, params: Params, data: Dataset) -> dict[str, Local]:
    """Each woman's and type's own parameters, [women, types], grouped by what they govern."""
    if data.labels.get("settings") != data_settings(model):
        raise SpecificationError(
            "These data were read by a model with other formulas, ages or switches. "
            "Read them again: model.read(panel.frame)."
        )
    equations = data.labels["equations"]
    require_values(params, parameter_names(model, equations))
    regressors = data.arrays.women.regressors
    groups = {
        equation.name: local_coefficients(equation, regressors[equation.name], params, model.types)
        for equation in equations
        if equation.name != "prior"
    }
    groups["utility"] = {name: by_type(params, [name]) for name in shared_names(model)}
    groups["utility"] |= {n: by_type(params, names) for n, names in extension_names(model).items()}
    for name in ("lambda2", "lambda3", "lambda4", "income"):
        groups["utility"] |= groups.pop(name, {})
    if model.has_beliefs:
        groups["perceived"]["p_test"] = by_type(params, names_by_type("p_test", model.types))
    groups.setdefault("actual", {})
    groups.setdefault("perceived", groups["actual"])
    return groups


def log_type_shares(model: FertilitySettings, params: Params, data: Dataset) -> ByType:
    women = data.arrays.women
    for equation in data.labels["equations"]:
        if equation.name == "prior":
            columns = [column.name for column in equation.steady]
            return log_prior(params, columns, women.regressors["prior"].steady, model.types)
    return jnp.zeros((len(women.last_row), 1))


def in_lanes(local: Local, women: int, types: int, who: Any = slice(None)) -> Local:
    """[women, types] to one lane for each chosen woman and type."""
    return {name: jnp.broadcast_to(v, (women, types))[who].ravel() for name, v in local.items()}


@partial(jax.jit, static_argnums=0)
def likelihood_parts(model: FertilitySettings, params: Params, data: Dataset) -> dict[str, ByType]:
    groups, types = local_parameters(model, params, data), model.types
    labels = data.labels
    lives, (women, spells) = Lives(model, labels["equations"]), data.arrays
    count = len(women.last_row)

    def evaluate(kernel: Kernel, local: Local, who: Any, observed: Array, tables: Any) -> ByType:
        rows = jnp.repeat(jnp.where(observed, jnp.arange(len(observed)), -1), types)
        return over_lanes(kernel, in_lanes(local, count, types, who), rows, tables).reshape(
            -1, types
        )

    nothing, everyone = jnp.zeros((count, types)), slice(None)
    owner = jnp.maximum(spells.woman, 0)
    by_spell = evaluate(
        Pregnancies(lives, labels["spread"], labels["span"]),
        groups["utility"] | groups["perceived"],
        owner,
        spells.woman >= 0,
        data.arrays,
    )
    parts = {
        "log_prior": log_type_shares(model, params, data),
        "pregnancies": nothing.at[owner].add(by_spell),
        "beans": nothing,
        "hiv_history": nothing,
    }
    if model.has_beliefs:
        local = groups["perceived"] | {"sigma_b": by_type(params, ["sigma_b"])}
        parts["beans"] = evaluate(Beans(lives), local, everyone, women.beans[:, 0] >= 0, women)
    if model.hiv:
        parts["hiv_history"] = evaluate(
            History(lives), groups["actual"], everyone, women.last_row >= 0, women
        )
    return parts
