"""The likelihood of a panel: its choices, its moves and its observed outcomes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from structest.blocks.shocks import expected_maximum
from structest.core.dataset import Dataset
from structest.core.errors import DataError
from structest.engine.assembly import Solver
from structest.engine.problem import ENDS, one_number, only_where
from structest.engine.program import CLOSED, PROHIBITIVE, ZERO
from structest.models.standard.dynamic.declaration import Inputs, problems_of, seen_state
from structest.models.standard.dynamic.panel import Panel, Rows
from structest.models.standard.dynamic.settings import DynamicSettings
from structest.runtime.lanes import Kernel, Local, over_lanes

_FAR_BEHIND = 1e5  # a choice this far behind has a probability of exactly 0 in float64
compiled = partial(jax.jit, static_argnums=0)


@dataclass(frozen=True)
class ChoiceValues(Kernel):
    """The value of each choice in each of a lane's states, up to a constant."""

    model: DynamicSettings
    size: int

    def bytes_per_lane(self) -> int:
        return self.size

    def inputs(self, local: Local, lanes: Array, panel: Panel) -> Inputs:
        profiles = panel.lane_profile[lanes]
        return {
            "params": local,
            "covariates": {n: x[profiles].T for n, x in panel.covariates.items()},
        }

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        inputs = self.inputs(local, rows, tables)
        picks = tables.choice_rows[tables.lane_states[rows]].reshape(len(rows), -1).T
        if isinstance(tables.solver, Solver):
            return tables.solver(inputs, picks=picks, shared="params")
        return jnp.take_along_axis(tables.solver(inputs)[0].reshape(-1, len(rows)), picks, axis=0)


@dataclass(frozen=True)
class UnitLikelihoods(ChoiceValues):
    """The whole log-likelihood of a unit that has a lane to itself."""

    def value(self, local: Local, rows: Array, tables: Panel) -> Array:
        own = jax.tree.map(lambda values: values[rows], tables.rows)
        if not (self.model._scores_moves or self.model.density):
            return self._choices_alone(local, rows, tables, own)
        values = super().value(local, rows, tables).T.reshape(*own.key.shape, -1)
        each = jax.vmap(partial(_unit_terms, self.model), (0, None, 0, 0))
        return each(local, tables.covariates, own, log_probabilities(self.model, values)).total()

    def _choices_alone(self, local: Local, rows: Array, tables: Panel, own: Rows) -> Array:
        """With one output, the solver gives the value and its gradient in a single sweep."""
        order = np.arange(len(self.model.choices))
        made_first = (own.choice[..., None] + order) % len(order)
        picks = tables.choice_rows[tables.lane_states[rows][..., None], made_first]
        # A row with nothing to score is a choice that has no rival.
        scored = (own.present & (own.choice >= 0))[..., None]
        picks = jnp.where(scored, picks, np.where(order == 0, ZERO, CLOSED))
        solver = tables.solver.giving(np.array(len(tables.solver.program.ops) - 1, np.int32))
        inputs = self.inputs(local, rows, tables)
        (total,) = solver(inputs, picks=picks.reshape(len(rows), -1).T, shared="params")
        return jnp.where(total < PROHIBITIVE / 2, -jnp.inf, total)


def lane_bytes(panel: Panel) -> int:
    """With room for the derivatives, which a wide chunk takes in one direction at a time."""
    solver = panel.solver if isinstance(panel.solver, Solver) else panel.solver.solver
    return solver.bytes_per_lane * 8


def in_lanes(kernel: Kernel, params: dict[str, Any], panel: Panel) -> Array:
    count = len(panel.lane_profile)
    local = {name: jnp.broadcast_to(value, count) for name, value in params.items()}
    return over_lanes(kernel, local, jnp.arange(count), panel)


def log_probabilities(model: DynamicSettings, values: Array) -> Array:
    """From the choices' values along the last axis."""
    best = lax.stop_gradient(values.max(axis=-1, keepdims=True))
    relative = jnp.where(values < PROHIBITIVE / 2, -_FAR_BEHIND, values - best)
    return jnp.moveaxis(expected_maximum(jnp.moveaxis(relative, -1, 0), model.shocks)[1], 0, -1)


@compiled
def row_log_probabilities(
    model: DynamicSettings, params: dict[str, Any], data: Dataset
) -> Float[Array, "units rows hidden choices"]:
    panel = data.arrays
    values = in_lanes(ChoiceValues(model, lane_bytes(panel)), params, panel)
    return log_probabilities(model, values.T.reshape(-1, len(model.choices))[panel.rows.slot])


@compiled
def loglik(model: DynamicSettings, params: dict[str, Any], data: Dataset) -> Float[Array, "units"]:
    panel = data.arrays
    if data.labels["own_lanes"]:
        return in_lanes(UnitLikelihoods(model, lane_bytes(panel)), params, panel)[panel.position]
    terms = all_terms(model, params, panel, row_log_probabilities(model, params, data))
    return terms.total()[panel.position]


class _Terms(NamedTuple):
    """Each row's log-likelihood, and whether its choice and its move are possible at all."""

    loglik: Array
    available: Array
    reachable: Array

    def total(self) -> Array:
        impossible = jnp.where(self.available & self.reachable, 0.0, -jnp.inf)
        return (self.loglik + impossible).sum(axis=-1)


def all_terms(model: DynamicSettings, params: Any, panel: Panel, log_choices: Array) -> _Terms:
    return jax.vmap(partial(_unit_terms, model, params, panel.covariates))(panel.rows, log_choices)


def row_inputs(params: Any, covariates: dict[str, Array], profile: Array) -> Inputs:
    return {"params": params, "covariates": {name: x[profile] for name, x in covariates.items()}}


def first_weights(model: DynamicSettings, inputs: Inputs, row: Rows) -> Float[Array, "hidden"]:
    """The probability of each value of the hidden variables in a unit's first row."""
    grid, prior = problems_of(model)[1].grid, model.prior
    if prior is None:
        return jax.nn.one_hot(row.possible.argmax(), len(row.possible))

    def weight(key: Array) -> Array:
        return one_number(
            "prior", prior(dict(inputs["params"]), seen_state(model, inputs, grid.state(key)))
        )

    weights = jax.vmap(weight)(row.key) * row.possible
    return weights / weights.sum()


def _unit_terms(
    model: DynamicSettings, params: Any, covariates: Any, rows: Rows, log_choices: Array
) -> _Terms:
    """The forward filter over the hidden states. With none, the rows are independent."""
    following = jax.tree.map(lambda values: jnp.roll(values, -1, axis=0), (rows.key, rows.possible))

    def update(weights: Array, given: Any) -> tuple[Array, _Terms]:
        return _row_terms(model, row_inputs(params, covariates, given[0].profile), weights, *given)

    if rows.key.shape[1] == 1:
        return jax.vmap(partial(update, jnp.ones(1)))((rows, log_choices, following))[1]
    first = jax.tree.map(lambda values: values[0], rows)
    start = first_weights(model, row_inputs(params, covariates, first.profile), first)
    return lax.scan(update, start, (rows, log_choices, following))[1]


def _row_terms(
    model: DynamicSettings,
    inputs: Inputs,
    weights: Array,
    row: Rows,
    log_choices: Array,
    following: Any,
) -> tuple[Array, _Terms]:
    """One row's terms, and the probabilities of the next row's hidden values given all so far."""
    problem, summed = problems_of(model)[1], model._sums_choices
    scored = row.present & ((row.choice >= 0) | summed)

    def each_choice(function: Any) -> Any:
        def stacked(key: Array) -> Any:
            return jax.tree.map(lambda *x: jnp.stack(x), *(function(key, c) for c in model.choices))

        return jax.vmap(stacked)(row.key)

    allowed = each_choice(lambda key, c: problem.is_available(inputs, problem.grid.state(key), c))
    allowed &= (row.choice < 0) | (row.choice == np.arange(len(model.choices)))
    joint = log_choices
    if model.density:
        joint += each_choice(
            partial(_log_density, model, inputs, row, scored & allowed.any(axis=0))
        )
    if not summed:
        term, shares = jnp.where(allowed, joint, 0.0).sum(), 1.0 * allowed
    else:
        allowed &= row.possible[:, None]
        largest = lax.stop_gradient(
            jnp.where(allowed & (weights[:, None] > 0), joint, -1e300).max()
        )
        # Not jnp.minimum, which would halve the slope of the largest term.
        shares = (
            weights[:, None] * allowed * jnp.exp(jnp.where(joint > largest, 0, joint - largest))
        )
        total = jnp.where(shares.sum() == 0, 1.0, shares.sum())
        term, shares = jnp.log(total) + largest, shares / total
    reachable = jnp.array(True)
    if model._scores_moves:

        def move(key: Array, choice: Any) -> tuple[Array, Array]:
            chance, code = problem.paths(inputs, key, choice)
            return (code == following[0][:, None] % problem.grid.size) @ chance, (
                code != ENDS
            ) @ chance

        chances, staying = each_choice(move)
        reached = jnp.einsum("hc,hcn->n", shares, chances) * following[1]
        reachable = ~(scored & row.continues) | ~(reached.sum() <= 0)
        moved = scored & row.continues & reachable
        # A unit's exit is not scored, so neither is its staying.
        chance, stays = (jnp.where(moved, x.sum(), 1.0) for x in (reached, shares * staying))
        term, weights = term + jnp.log(chance / stays), jnp.where(moved, reached / chance, weights)
    return weights, _Terms(jnp.where(scored, term, 0.0), ~scored | allowed.any(), reachable)


def _log_density(
    model: DynamicSettings, inputs: Inputs, row: Rows, counted: Array, key: Array, choice: Any
) -> Array:
    """0 where every observed outcome is empty."""
    used = counted[model.choices.index(choice)]
    used &= ~jnp.isnan(jnp.array(list(row.observed.values()))).all()
    own, density = only_where(used, inputs), model.density
    state = seen_state(model, own, problems_of(model)[1].grid.state(key)) | row.observed
    assert density is not None
    return jnp.where(used, one_number("density", density(dict(own["params"]), state, choice)), 0.0)


@compiled
def _possible(model: DynamicSettings, params: dict[str, Any], data: Dataset) -> tuple[Array, Array]:
    panel = data.arrays
    terms = all_terms(model, params, panel, jnp.zeros((*panel.rows.key.shape, len(model.choices))))
    return terms.available.ravel()[panel.place], terms.reachable.ravel()[panel.place]


def check_rows(model: DynamicSettings, data: Dataset) -> None:
    """Refuse observed choices and moves that the model rules out at its starting values."""
    if not (model.available or model._scores_moves or model.density):
        return
    start = model.values_in(model.starting_values())
    available, reachable = jax.device_get(_possible(model, start, data.bare()))
    units, panel = data.units, data.arrays
    choices, bad = (
        np.ravel(panel.rows.choice)[panel.place],
        np.flatnonzero(~(available & reachable)),
    )
    problems = [
        f"line {units.lines[row]}, {units.noun} {units.ids[units.of_row[row]]}: "
        + (
            f"the state on line {units.lines[row + 1]} cannot follow this one and its choice"
            if available[row]
            else f'"{model.choice_names[choices[row]]}" is not available in this state'
        )
        + ", at the starting values."
        for row in bad[:1000]
    ]
    if problems:
        raise DataError(units.source, problems, len(bad))
