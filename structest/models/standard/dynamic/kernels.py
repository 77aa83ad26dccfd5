"""The compiled work on a panel: its likelihood, outcomes, simulated lives and faults."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from structest.blocks.bellman import Solution
from structest.core.dataset import Dataset
from structest.models.standard.dynamic.arrays import Rows, by_row, over_jobs, rows_of
from structest.models.standard.dynamic.problem import Fault, Problem
from structest.models.standard.dynamic.settings import DynamicSettings

Values = dict[str, Any]

_compiled = partial(jax.jit, static_argnums=0)


def _observed(problem: Problem, row: Rows) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether a row's choice was available, and the chance of its next state if it has one."""
    step = jax.tree.map(lambda part: part[row.choice], problem.step(row.period, row.state))
    unscored = (row.choice < 0) | (row.following < 0) | (not problem.model.score_transitions)
    # A unit's exit is not scored, so neither is its staying.
    staying = jnp.where(unscored | (step.ending >= 1), 1.0, 1 - step.ending)
    chance = jnp.sum(step.chance * (step.target == row.following)) / staying
    return step.available | (row.choice < 0), jnp.where(unscored, 1.0, chance)


@_compiled
def loglik(model: DynamicSettings, params: Values, data: Dataset) -> Float[Array, "units"]:
    panel = data.arrays

    def work(problem: Problem, numbers: Array) -> Array:
        rows = rows_of(panel, numbers)
        chosen = problem.solve().log_probabilities[rows.period, rows.choice, rows.state]
        terms = jnp.where(rows.choice >= 0, chosen, 0.0)
        if not model.rules_out_rows:
            return terms
        available, chance = jax.vmap(partial(_observed, problem))(rows)
        possible = available & (chance > 0)
        return jnp.where(possible, terms + jnp.log(jnp.where(possible, chance, 1.0)), -jnp.inf)

    terms = by_row(over_jobs(model, params, data, work), panel)
    return jax.ops.segment_sum(terms, panel.owner, len(panel.first_rows), indices_are_sorted=True)


@_compiled
def probabilities(
    model: DynamicSettings, params: Values, data: Dataset
) -> Float[Array, "rows choices"]:
    def work(problem: Problem, numbers: Array) -> Array:
        rows = rows_of(data.arrays, numbers)
        return jnp.exp(problem.solve().log_probabilities[rows.period, :, rows.state])

    return by_row(over_jobs(model, params, data, work), data.arrays)


@_compiled
def solution(model: DynamicSettings, params: Values, covariates: Values) -> Solution:
    return Problem(model, params, covariates).solve()


@_compiled
def outcomes(model: DynamicSettings, params: Values, data: Dataset) -> dict[str, Array]:
    """Each unit's expected outcomes, from its first row onward."""
    panel = data.arrays

    def work(problem: Problem, numbers: Array) -> dict[str, Array]:
        rows, solved = rows_of(panel, numbers), problem.solve()
        tables = problem.totals(solved) | {"value": solved.values}
        return {name: table[rows.period, rows.state] for name, table in tables.items()}

    each = by_row(over_jobs(model, params, data, work), panel)
    return {name: values[panel.first_rows] for name, values in each.items()}


def _draw(chances: Array, uniform: Array) -> Array:
    limits = jnp.cumsum(chances)
    return jnp.sum(uniform * limits[-1] >= limits[:-1])


@_compiled
def lives(
    model: DynamicSettings, params: Values, data: Dataset, draws: Float[Array, "rows periods 2"]
) -> tuple[Int[Array, "rows periods"], Int[Array, "rows periods"], Bool[Array, "rows"]]:
    """From each row onward: the states (-1 outside its life), the choices, and if it was solved."""

    def work(problem: Problem, numbers: Array) -> Any:
        policy = jnp.exp(problem.solve().log_probabilities)

        def live(row: Rows, draws: Array) -> Any:
            def advance(state: Array, now: tuple[Array, Array]) -> tuple[Array, Any]:
                period, uniforms = now
                choice = _draw(policy[period, :, state], uniforms[0])
                step = problem.step(period, jnp.maximum(state, 0))
                branch = _draw(jnp.append(step.chance[choice], step.ending[choice]), uniforms[1])
                following = jnp.append(step.target[choice], jnp.int32(-1))[branch]
                active = (state >= 0) & (period >= row.period)
                return jnp.where(active, following, state), (jnp.where(active, state, -1), choice)

            periods = jnp.minimum(jnp.arange(len(draws)), len(policy) - 1)
            return *lax.scan(advance, row.state, (periods, draws))[1], jnp.isfinite(policy).all()

        return jax.vmap(live)(rows_of(data.arrays, numbers), draws[numbers])

    return by_row(over_jobs(model, params, data, work), data.arrays)


def _first_fault(problem: Problem) -> dict[str, Array]:
    """The kind, period, choice, state and total probability of a problem's first fault."""

    def in_period(period: Array) -> dict[str, Array]:
        step = problem.over_states(problem.step, period)
        choice, state = jnp.unravel_index(jnp.argmax(step.fault > 0), step.fault.shape)
        total = step.chance[choice, :, state].sum() + step.ending[choice, state]
        kind = step.fault[choice, state]
        return {"kind": kind, "period": period, "choice": choice, "state": state, "total": total}

    each = lax.map(in_period, problem.periods)
    first = jax.tree.map(lambda values: values[jnp.argmax(each["kind"] > 0)], each)
    boundless = ~jnp.isfinite(problem.terminal())
    terminal: Values = {
        "kind": Fault.TERMINAL,
        "period": len(problem.periods),
        "state": boundless.argmax(),
    }
    return first | {n: jnp.where(boundless.any(), v, first[n]) for n, v in terminal.items()}


@_compiled
def faults(model: DynamicSettings, params: Values, data: Dataset) -> dict[str, Array]:
    """Each job's first fault. Only the covariates are read."""
    return over_jobs(model, params, data, lambda problem, _: _first_fault(problem))


@_compiled
def observed(model: DynamicSettings, params: Values, data: Dataset) -> tuple[Array, Array]:
    """For each row, whether its choice was available, and the chance of its scored move."""

    def work(problem: Problem, numbers: Array) -> tuple[Array, Array]:
        return jax.vmap(partial(_observed, problem))(rows_of(data.arrays, numbers))

    return by_row(over_jobs(model, params, data, work), data.arrays)
