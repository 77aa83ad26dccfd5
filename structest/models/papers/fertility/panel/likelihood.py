"""The parts of the likelihood, for each woman and type."""

from dataclasses import dataclass, replace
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
    probability_infected_at,
    updater,
)
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.parameters import Params, require_values
from structest.engine.fusion.lane_program import FusedKernel
from structest.engine.program import CLOSED, ZERO
from structest.models.common.types import log_prior
from structest.models.papers.fertility.declaration import PATTERNS, Numbered, over_lanes_of
from structest.models.papers.fertility.equations import by_type, local_coefficients, names_by_type
from structest.models.papers.fertility.panel.arrays import Panel, Women, data_settings
from structest.models.papers.fertility.panel.sterility import (
    Fecundity,
    known_fecundity,
    log_history,
    log_last_fecund_within,
)
from structest.models.papers.fertility.parameters import (
    extension_names,
    parameter_names,
    shared_names,
)
from structest.models.papers.fertility.problem import CHILD_RATES, Lives, log_child_survival
from structest.models.papers.fertility.settings import FertilitySettings
from structest.models.papers.fertility.unions import log_odds_of_move
from structest.runtime.lanes import Local, Parts, over_lanes, over_shared_lanes, take_lanes

ByType = Float[Array, "women types"]
_STERILITY = ("sterility", "sterility_age")


@dataclass(frozen=True)
class Pregnancies(FusedKernel):
    """The log-probability of a spell's choices, which lie in the `span` years from its start."""

    lives: Lives
    spread: int
    span: int = 1
    cpu_width = 128

    @property
    def program(self) -> Numbered:
        return self.lives.declaration.likelihood(self.spread, self.span)

    def bytes_per_lane(self) -> int:
        return 6 * self.program.solver.bytes_per_lane

    def inputs(self, local: Local, rows: Array, panel: Panel) -> dict[str, Any]:
        lives, women, who = self.lives, panel.women, panel.spells.woman[rows]
        hazard, survival = lives.hazard("perceived", local, women, who), lives.survival()
        belief = prior_belief(hazard)
        if lives.model.hiv:
            ages, results = women.seen_ages[who].T, women.seen_results[who].T
            ages = jnp.where(jnp.arange(len(ages))[:, None] < panel.spells.tests[rows], ages, -1)
            belief = lives.belief_after(hazard, survival, ages, results, local.get("p_test", 1.0))
        return lives.inputs(local, women, who, lives.risks(local, belief, survival))

    def value(self, local: Local, rows: Array, tables: Any) -> Array:
        return self.solve(local, rows, tables)[0]

    def solve(self, local: Local, rows: Array, tables: Panel) -> Array:
        declaration, spells = self.lives.declaration, tables.spells
        solver, choice_rows = self.program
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
        return solver(inputs, *given, picks=picks.reshape(-1, len(rows)))


@dataclass(frozen=True)
class PregnanciesUntilSterile(Pregnancies):
    """`log_last_fecund_within` a spell. If `several`, the `Pregnancies` of it come first."""

    several: bool = False

    @property
    def program(self) -> Numbered:
        return self.lives.declaration.likelihood(self.spread, self.span, by_year=True)

    def value(self, local: Local, rows: Array, tables: tuple[Panel, Fecundity]) -> Array:
        panel, known = tables
        years = panel.spells.start[rows] + jnp.arange(self.span)[:, None]
        scored = panel.spells.states.at[rows, years].get(mode="fill", fill_value=-1) >= 0
        log_chosen = self.solve(local, rows, panel)
        within = log_last_fecund_within(
            log_chosen,
            self.lives.log_fecund(local),
            years,
            scored,
            known.last_pregnancy[panel.spells.woman[rows]],
            known.following[rows],
        )
        return jnp.stack([log_chosen.sum(axis=0), within]) if self.several else within


@dataclass(frozen=True)
class SharedChoices(Pregnancies):
    """The log-probability of each of a profile's `span` cells."""

    cpu_width = 8

    @property
    def program(self) -> Numbered:
        return self.lives.declaration.likelihood(self.spread, self.span, by_year=True)

    def value(self, local: Local, rows: Array, tables: Any) -> Array:
        solver, choice_rows = self.program
        *place, pregnant = tables.sharing.cells[tables.sharing.profile[rows]].T[:, :, None]
        choices = jnp.arange(2)[:, None]
        picked = jnp.asarray(choice_rows)[*place, choices ^ pregnant]
        picks = jnp.where(pregnant >= 0, picked, jnp.where(choices == 0, ZERO, CLOSED))
        return solver(self.inputs(local, rows, tables), picks=picks.reshape(-1, len(rows)))


def shared_log_choices(lives: Lives, local: Local, data: Dataset) -> Float[Array, "years lanes"]:
    """The log-probability of each choice if she is fecund, with a lane for each spell and type."""
    (women, spells, sharing), types = data.arrays, lives.model.types
    lanes = partial(_lanes_of, types=types)
    local = {name: values for name, values in local.items() if name not in _STERILITY}
    needed = (sharing.first >= 0) & (spells.woman[sharing.first] >= 0)
    wanted = jnp.repeat(sharing.cell.T, types, axis=1)
    logs = over_shared_lanes(
        SharedChoices(lives, data.labels["spread"], sharing.cells.shape[1]),
        in_lanes(local, len(women.last_row), types, jnp.maximum(spells.woman, 0)),
        jnp.repeat(jnp.where(needed, sharing.first, -1), types),
        lax.stop_gradient(data.arrays),
        (lanes(jnp.maximum(sharing.first, 0)), wanted, lanes(sharing.profile)),
    )
    scored = (spells.states >= 0) & (spells.woman >= 0)[:, None]
    return jnp.where(jnp.repeat(scored.T, types, axis=1), logs, 0.0)


@dataclass(frozen=True)
class Beans(FusedKernel):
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
        each = Belief(*(mass[:, None] for mass in belief))
        return probability_infected_at(each, survival, jnp.maximum(ages, 0))

    def update(carry: tuple[Belief, Array], test: tuple[Array, Array]) -> tuple[Any, None]:
        belief = after_test(carry[0], *test)
        return (
            belief,
            jnp.where((test[0] >= 0) & (test[0] < ages), read_off(belief), carry[1]),
        ), None

    start, tests = prior_belief(hazard), (women.seen_ages[who].T, women.seen_results[who].T)
    return lax.scan(update, (start, read_off(start)), tests)[0][1]


@dataclass(frozen=True)
class History(FusedKernel):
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
    for name in ("lambda2", "lambda3", "lambda4", "income", "child_hazard"):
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


def in_lanes(local: Local, women: int, types: int, who: Any = None) -> Local:
    """[women, types] to one lane for each chosen woman and type."""
    every = {name: jnp.broadcast_to(v, (women, types)).ravel() for name, v in local.items()}
    if who is None:
        return every
    return take_lanes(every, _lanes_of(who, types))


def _lanes_of(rows: Array, types: int) -> Array:
    return (rows[:, None] * types + jnp.arange(types)).ravel()


def in_lanes_of_women(local: Local, women: int) -> Local:
    """One lane for each woman, for parameters that the types share."""
    return {name: jnp.broadcast_to(v[:, 0], (women,)) for name, v in local.items()}


@partial(jax.jit, static_argnums=0)
def likelihood_parts(model: FertilitySettings, params: Params, data: Dataset) -> dict[str, ByType]:
    groups, types = local_parameters(model, params, data), model.types
    labels = data.labels
    lives, women = Lives(model, labels["equations"]), data.arrays.women
    count = len(women.last_row)

    def evaluate(kernel: FusedKernel, local: Local, observed: Array) -> ByType:
        return _over_types(kernel, in_lanes(local, count, types), observed, women, types)

    nothing = jnp.zeros((count, types))
    parts = {
        "log_prior": log_type_shares(model, params, data),
        "pregnancies": _log_pregnancies(lives, groups["utility"] | groups["perceived"], data),
        "beans": nothing,
        "hiv_history": nothing,
    }
    if model.has_beliefs:
        local = groups["perceived"] | {"sigma_b": by_type(params, ["sigma_b"])}
        parts["beans"] = evaluate(Beans(lives), local, women.beans[:, 0] >= 0)
    if model.hiv:
        parts["hiv_history"] = evaluate(History(lives), groups["actual"], women.last_row >= 0)
    if model.child_hazard is not None:
        parts["child_deaths"] = nothing + _log_child_fates(groups["utility"], women)
    if model.has_unions:
        parts["unions"] = nothing + _log_union_moves(model, groups["utility"], women)
    return parts


def _over_types(
    kernel: FusedKernel, local: Local, observed: Array, tables: Any, types: int, owners: Any = None
) -> Array:
    """The kernel's results [..., rows, types] for the rows that are `observed`.

    With `owners`, the parameters are theirs, and each one's rows are summed.
    """
    rows: Any = jnp.repeat(jnp.where(observed, jnp.arange(len(observed)), -1), types)
    rows = rows if owners is None else Parts(rows, _lanes_of(owners, types))
    result = over_lanes(replace(kernel, lanes_per_row=types), local, rows, tables)
    return result.reshape(*result.shape[:-1], -1, types)


def _log_pregnancies(lives: Lives, local: Local, data: Dataset) -> ByType:
    (women, spells, sharing), labels, types = data.arrays, data.labels, lives.model.types
    count, owner, real = len(women.last_row), jnp.maximum(spells.woman, 0), spells.woman >= 0
    shape = lives, labels["spread"], labels["span"]
    by_year = None if sharing is None else shared_log_choices(lives, local, data)
    if not lives.model.sterility:
        if by_year is None:
            each = in_lanes(local, count, types)
            return _over_types(Pregnancies(*shape), each, real, data.arrays, types, owner)
        return jnp.zeros((count, types)).at[owner].add(by_year.sum(axis=0).reshape(-1, types))
    several, most = labels["several_spells"], women.seen_ages.shape[1] + 1
    known = known_fecundity(spells, count, most)
    log_fecund = lives.log_fecund(in_lanes_of_women(local, count))
    if by_year is None:
        kernel, own = PregnanciesUntilSterile(*shape, several), in_lanes(local, count, types, owner)
        found = _over_types(kernel, own, real, (data.arrays, known), types)
        whole, within = found if several else (jnp.zeros_like(found), found)
    else:
        by_spell = log_fecund[:, owner], (spells.states >= 0).T, known.last_pregnancy[owner]
        fecund, *others = (jnp.repeat(x, types, axis=-1) for x in (*by_spell, known.following))
        years = jnp.arange(len(by_year))[:, None]
        within = log_last_fecund_within(by_year, fecund, years, *others).reshape(-1, types)
        whole = by_year.sum(axis=0).reshape(-1, types)
        within = jnp.where(real[:, None], within, 0.0)
    return log_history(whole, within, log_fecund, spells, known, most)


def _log_child_fates(local: Local, women: Women) -> ByType:
    lived, died = jnp.maximum(women.events["children"], 0).T[..., None]
    rates = jnp.broadcast_arrays(*(local[name] for name in CHILD_RATES))
    survives = log_child_survival(local | dict(zip(CHILD_RATES, rates, strict=True)))
    dies = jnp.log(-jnp.expm1(jnp.where(died > 0, survives, -1.0)))
    return (lived * survives + died * dies).sum(axis=0)


def _log_union_moves(model: FertilitySettings, local: Local, women: Women) -> ByType:
    union, left = women.events["unions"].T[..., None]
    t = jnp.arange(1.0, model.choice_years + 1)[:, None, None]
    index = log_odds_of_move(local, model.statuses, union, t)
    return jnp.where(union >= 0, jax.nn.log_sigmoid((2 * left - 1) * index), 0.0).sum(axis=0)
