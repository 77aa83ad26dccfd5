"""The model solved for one lane: in some states for a likelihood, or in all for a policy."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.errors import SpecificationError
from structest.engine.problem import State, one_number
from structest.engine.recursions import emax, ghk
from structest.engine.recursions.flat import Flat, each_lane, flatten, lane_by_lane, take
from structest.engine.tracing import Traced
from structest.models.standard.dynamic.declaration import (
    Graphs,
    Inputs,
    call_declared,
    problems_of,
)
from structest.models.standard.dynamic.likelihood import compiled
from structest.models.standard.dynamic.outcomes import Totals
from structest.models.standard.dynamic.panel import Panel
from structest.models.standard.dynamic.probit.settings import ProbitSettings
from structest.models.standard.dynamic.simulation import Behaviour, Moment


class Recursion(NamedTuple):
    """The graph of the states that she knows, and the points of E max."""

    flat: Flat
    points: Any


class Solution(NamedTuple):
    """In some states: E max, and each choice's value and median wage [states, choices]."""

    emax: Array
    values: Array
    wages: Array


@lru_cache(maxsize=16)
def _wages_of(model: ProbitSettings) -> Traced:
    problem = problems_of(model)[0]

    def wage(inputs: Inputs, state: State, choice: Any) -> Array:
        if choice not in model.log_wage:
            return jnp.ones(())
        allowed, own = problem.guarded(inputs, state, choice)
        given = call_declared(model, model.log_wage[choice], model.unknown, own, state)
        log_wage = one_number("log_wage", given)
        return jnp.exp(log_wage if allowed is None else jnp.where(allowed, log_wage, 0.0))

    return problem.trace(lambda inputs, state: [wage(inputs, state, c) for c in model.choices])


def wage_parameters(model: ProbitSettings) -> list[str]:
    """The parameters that the mean log wages depend on."""
    traced = _wages_of(model)
    read = {k for equation in traced.leading_to(traced.outputs) for k in equation.operands}
    inputs = jax.tree.unflatten(jax.tree.structure(problems_of(model)[0].inputs), traced.inputs)
    return [name for name, k in inputs["params"].items() if k in read]


@lru_cache(maxsize=4)
def _flat(model: ProbitSettings, graphs: Graphs) -> Flat:
    return flatten(graphs.believed, emax.BLOCK, _wages_of(model))


def points_of(model: ProbitSettings, seed: int) -> np.ndarray:
    return emax.normal_points(len(model.periods), model.points, len(model.choices), seed)


def recursion_of(model: ProbitSettings, graphs: Graphs) -> Recursion:
    return Recursion(_flat(model, graphs), points_of(model, model.seed))


def solve(model: ProbitSettings, recursion: Recursion, states: Array, inputs: Inputs) -> Solution:
    """For one lane, in the states with these numbers."""
    flat, factor = recursion.flat, model._factor(inputs["params"])
    numbers, chosen = flat.numbers(inputs), flat.at(states)
    found = emax.backward_induction(flat, numbers, model._paid, factor, recursion.points)
    wages = take(numbers, chosen.further)
    return Solution(
        take(found, take(flat.place, states)),
        emax.choice_values(numbers, found, chosen),
        jnp.where(chosen.further > 0, wages, 1.0),  # a closed choice has none
    )


def shares(model: ProbitSettings, params: Any, values: Array, wages: Array) -> Array:
    """Every choice's probability in each of these states."""
    count, size = len(model.choices), values.size
    shifts = jax.random.uniform(jax.random.key(model.seed), (size, count))
    cells = ghk.Cells(*jnp.divmod(jnp.arange(size), count), shifts)
    factor = model._factor(params)
    found = ghk.log_probabilities(values, wages, factor, model._paid, model.draws, cells)[0]
    # Each is simulated by itself, so they miss a sum of 1 by the simulation's error.
    return jax.nn.softmax(found.reshape(values.shape), axis=1)


def _policy(model: ProbitSettings, recursion: Recursion, states: Array, inputs: Inputs) -> Array:
    """[states, 1 + choices]: E max, and the probabilities."""
    found = solve(model, recursion, states, inputs)
    return jnp.column_stack([found.emax, shares(model, inputs["params"], *found[1:])])


@dataclass(frozen=True)
class ProbitTotals(Totals):
    model: ProbitSettings
    cpu_width = 1

    def solution(self, inputs: Inputs, tables: Panel) -> tuple[Array, Array]:
        policy = partial(_policy, self.model, tables.solver.recursion, tables.choice_rows)
        found = each_lane(policy, inputs)
        return found[:, 0], found[:, 1:]


@compiled
def _solutions(model: ProbitSettings, recursion: Recursion, states: Array, inputs: Inputs) -> Any:
    return lane_by_lane(partial(solve, model, recursion, states), inputs)


@compiled
def _policies(model: ProbitSettings, recursion: Recursion, states: Array, inputs: Inputs) -> Any:
    return lane_by_lane(partial(_policy, model, recursion, states), inputs)


def require_finite_wages(model: ProbitSettings, graphs: Graphs, inputs: Inputs, at: str) -> None:
    flat, graph = _flat(model, graphs), graphs.believed
    for lane in range(jax.tree.leaves(inputs)[0].shape[-1] if model.log_wage else 0):
        own = jax.tree.map(lambda x, lane=lane: x[..., lane], inputs)
        numbers = np.asarray(_numbers(flat, own))
        bad = ~(np.isfinite(numbers) & (numbers > 0))[flat.states.further[flat.place]] & graph.open
        for state, choice in np.argwhere(bad)[:1]:
            place = graph.problem.grid.state(graph.keys[state])
            place |= {name: x for name, x in own["covariates"].items() if not x.ndim}
            where = ", ".join(f"{name} = {value:g}" for name, value in place.items())
            raise SpecificationError(
                f'The wage of "{model.choice_names[choice]}" is not a finite number above 0 where '
                f"{where}, at {at}. log_wage must return its logarithm."
            )


_numbers = jax.jit(Flat.numbers)


class ProbitBehaviour(Behaviour):
    def _checked(self, function: Any, model: Any, graphs: Graphs, inputs: Inputs) -> Any:
        at = "these parameters"
        model._require_valid_shocks({n: x[0] for n, x in inputs["params"].items()}, at)
        graphs.require_valid(model, inputs, at)
        require_finite_wages(model, graphs, inputs, at)
        return jax.device_get(function(model, recursion_of(model, graphs), graphs.known, inputs))

    def solved(self, model: Any, graphs: Graphs, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        found = self._checked(_policies, model, graphs, inputs)
        return found[..., 0], found[..., 1:]

    def rule(self, model: Any, graphs: Graphs, inputs: Inputs) -> Solution:
        return self._checked(_solutions, model, graphs, inputs)

    def act(
        self, model: Any, rule: Solution, now: Moment, uniform: Array, luck: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        params, paid = now.inputs["params"], jnp.array(model._paid)
        z = jax.random.normal(luck, (len(paid) + 1,))
        shocks = model._factor(params) @ z[1:]
        offers = rule.wages * jnp.exp(jnp.where(paid, shocks, jnp.nan))
        choice = jnp.argmax(rule.values + jnp.where(paid, offers, shocks))
        reported = (offers * jnp.exp(model._wage_errors(params) * z[0]))[choice]
        return choice, {model.wage: reported} if model.log_wage else {}, {}
