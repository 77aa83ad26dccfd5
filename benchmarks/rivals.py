"""The baselines of the solver benchmark, each as a function to time."""

from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import log_ndtr, ndtr

import structest as st
from benchmarks import plain_solver
from benchmarks.plain_solver import HAS_CHILD, OLDER, Spells, spells_of, successors, transition
from structest.blocks.mixtures import mixture_loglik
from structest.blocks.shocks import choice_probability
from structest.core.dataset import Dataset
from structest.models.papers.fertility.problem import declared

CHILDREN = np.arange(OLDER)[:, None] + HAS_CHILD.sum(axis=1)


def plain(model: Any, params: dict, panel: Dataset, spells: Spells) -> Callable[[], Any]:
    """Value and gradient of the choices in these spells, in the free parameters."""
    free = {name: params[name] for name in model.parameters(panel).layout.free}

    @jax.jit
    @jax.value_and_grad
    def total(free: dict, data: Dataset) -> Array:
        return plain_solver.pregnancies(model, params | free, data, spells).sum()

    return lambda: total(free, panel.bare())


def numpy_value(model: Any, params: dict, panel: Dataset, spells: Spells) -> Callable[[], Any]:
    """The value alone in NumPy, vectorised over women. Beliefs and utility are given to it free."""
    problem = jax.jit(plain_solver.problems, static_argnums=0)(model, params, panel.bare(), spells)
    basis, weights, terminal, cost, discount, survival = (
        np.moveaxis(x, -1, 0) for x in map(np.asarray, problem)
    )
    seen = jax.tree.map(lambda x: np.repeat(x, model.types, axis=0), spells)
    following, lanes = successors(OLDER), np.arange(len(basis))

    def value() -> float:
        values, total = (basis[:, :, :OLDER].swapaxes(1, 2) @ terminal).reshape(len(lanes), -1), 0.0
        for t in reversed(range(model.choice_years)):
            matrix = discount[:, t, None, None] * transition(
                survival[:, t, None, None], np
            ).swapaxes(1, 2)
            without, with_child = values[:, following] @ matrix, values[:, following + 1] @ matrix
            z = with_child - without - cost[:, t][:, None, HAS_CHILD[:, 0]]
            flow = np.einsum("lb,lbn->ln", weights[:, t], basis)[:, CHILDREN]
            values = flow + without + z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            values, state = values.reshape(len(lanes), -1), seen.states[:, t]
            own = z.reshape(len(lanes), -1)[lanes, np.maximum(state, 0)]
            total += log_ndtr(np.where(seen.pregnant[:, t], own, -own))[state >= 0].sum()
        return total

    return value


def floor(states: int) -> Callable[[], Any]:
    """Φ and ϕ alone, by the solver's own polynomials, for this many states, on one core."""
    block = 2**15

    @jax.jit
    def run(z: Array) -> Array:
        # Each round feeds the next, so that the compiler can skip none.
        return lax.fori_loop(0, states // block, lambda _, z: choice_probability(z) - z, z)

    start = jnp.linspace(-3, 3, block)
    return lambda: run(start)


def logit_contest(source: Any) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Our value and scores, and econirl's, on its model, with each woman's own parameters.

    econirl needs a cap on family size, so tastes are such that nobody comes near it.
    """
    from econirl.core.bellman import SoftBellmanOperator
    from econirl.core.solvers import backward_induction
    from econirl.core.types import DDCProblem

    model = st.Fertility(hiv=False, consumption=False, shocks="logit")
    with patch("structest.dynamic.fitting.panel._MOST_SHARED", 0):  # no two women share a solution
        panel, paper = model.read(source), st.Fertility().published()
    count, random = len(panel), np.random.default_rng(0)
    scaled = {n: paper[n] / (4000 if n.startswith("lambda") else 1) for n in model.parameters()}
    scaled |= {f"lambda3_type{k}": -0.03 for k in range(model.types)}
    fixed = {"sigma_p": 1.0, "delta": paper["delta"]}
    own = {
        n: v * (1 + 0.05 * random.normal(size=count)) for n, v in scaled.items() if n not in fixed
    }

    dense = np.zeros((2, OLDER, 16, OLDER * 16))
    chances = transition(1 - np.array(model.child_mortality) / 1000, np)
    for pregnant, older, survivors in np.ndindex(2, OLDER, 16):
        dense[pregnant, older, :, successors(OLDER)[older, survivors] + pregnant] += chances[
            :, survivors
        ]
    operator = SoftBellmanOperator(
        DDCProblem(num_states=16 * OLDER, num_actions=2, discount_factor=fixed["delta"]),
        jnp.asarray(dense.reshape(2, 16 * OLDER, -1)),
    )

    def one_woman(problem: Any, states: Array, pregnant: Array) -> Array:
        def year(following: Array, now: Any) -> tuple[Array, Array]:
            weights, cost, state, chosen = now
            flow = (weights @ problem.basis)[CHILDREN]
            utility = jnp.stack([flow, flow - cost[HAS_CHILD[:, 0]]], axis=-1).reshape(1, -1, 2)
            # It returns the first period's policy only, so it is called a year at a time.
            solved = backward_induction(operator, utility, following)
            return solved.V, jnp.where(state >= 0, jnp.log(solved.policy[state, chosen]), 0.0)

        terminal = (problem.basis[:, :OLDER].T @ problem.terminal).ravel()
        return lax.scan(
            year, terminal, (problem.weights, problem.cost, states, pregnant), reverse=True
        )[1].sum()

    spells = spells_of(model, panel)

    def econirl_loglik(params: dict, data: Dataset) -> Array:
        seen = jax.tree.map(lambda x: np.repeat(x, model.types, axis=0), spells)
        problems = plain_solver.problems(model, params, data, spells)
        choices = jax.vmap(one_woman, (-1, 0, 0))(problems, seen.states, 1 * seen.pregnant).reshape(
            -1, model.types
        )
        prior = jnp.log(declared(model).type_probabilities(params, data.arrays.declared))
        return mixture_loglik(prior.at[spells.woman].add(choices))

    def with_scores(loglik: Any) -> Callable[[], Any]:
        @jax.jit
        def run(own: dict, data: Dataset) -> Any:
            values, pull_back = jax.vjp(lambda own: loglik(own | fixed, data), own)
            return values, jnp.column_stack(list(pull_back(jnp.ones(count))[0].values()))

        return lambda: run(own, panel.bare())

    return with_scores(model.loglik), with_scores(econirl_loglik)
