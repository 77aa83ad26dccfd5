"""The plain solver: vmap over women, every state in every year, dense transitions, autodiff.

It is the tests' reference and the benchmarks' baseline. It is handed the same beliefs, utility and
closed form after the last choice as the tuned solver, so only the Bellman solve differs.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.models.papers.fertility.model import Fertility
from structest.models.papers.fertility.panel.likelihood import (
    Pregnancies,
    in_lanes,
    local_parameters,
)
from structest.models.papers.fertility.problem import HAS_CHILD, Lives, Problem

OLDER = 16
"""Counts of older children, so 256 states."""


def transition(survival: Any, xp: Any = jnp) -> Any:
    """[pattern, survivors]: the chance that just these young children live through a year."""
    had, alive = HAS_CHILD[:, None], HAS_CHILD[None]
    return xp.prod(had * xp.where(alive, survival, 1 - survival) + (1 - had) * (1 - alive), axis=-1)


def successors(older: int) -> np.ndarray:
    """[older children, survivors]: next year's state if she is not pregnant; add 1 if she is."""
    survivors = np.arange(16)
    return 16 * np.minimum(np.arange(older)[:, None] + survivors // 8, older - 1) + 2 * (
        survivors % 8
    )


def advantages(problem: Problem, older: int) -> Array:
    """z in every year and state, for one woman."""
    children = np.arange(older)[:, None] + HAS_CHILD.sum(axis=1)
    following = successors(older)

    def step(values: Array, year: Any) -> tuple[Array, Array]:
        weights, cost, discount, survival = year
        matrix = discount * transition(survival)
        without, with_child = values[following] @ matrix.T, values[following + 1] @ matrix.T
        z = with_child - without - cost[HAS_CHILD[:, 0]]
        values = (weights @ problem.basis)[children] + without + z * norm.cdf(z) + norm.pdf(z)
        return values.ravel(), z.ravel()

    terminal = (problem.basis[:, :older].T @ problem.terminal).ravel()
    years = problem.weights, problem.cost, problem.discount, problem.child_survival
    return lax.scan(step, terminal, years, reverse=True)[1]


def problems(
    model: Fertility, params: Params, data: Dataset, spells: Array, older: int = OLDER
) -> Problem:
    """The problem of each of these spells and each type, counting children from none."""
    panel, groups = data.arrays, local_parameters(model, params, data)
    local = groups["utility"] | groups["perceived"]
    local = in_lanes(local, len(panel.women.last_row), model.types, panel.spells.woman[spells])
    from_none = panel._replace(spells=panel.spells._replace(older=0 * panel.spells.older))
    kernel = Pregnancies(Lives(model, data.labels["equations"]), max(older - model.choice_years, 0))
    problem = kernel.problem(local, jnp.repeat(spells, model.types), from_none)
    return problem._replace(basis=problem.basis[:, : older + 4])


@partial(jax.jit, static_argnames=("model", "older"))
def pregnancies(
    model: Fertility, params: Params, data: Dataset, spells: Array, older: int = OLDER
) -> Array:
    """The log-probability of the choices in these spells, [spells, types]."""
    z = jax.vmap(partial(advantages, older=older), in_axes=-1)(
        problems(model, params, data, spells, older)
    )
    seen = jax.tree.map(lambda values: values[jnp.repeat(spells, model.types)], data.arrays.spells)
    state = jnp.maximum(seen.states, 0) + 16 * seen.older[:, None]
    z = jnp.take_along_axis(z, state[..., None], axis=2, mode="clip")[..., 0]
    terms = jnp.where(seen.states >= 0, norm.logcdf(jnp.where(seen.pregnant, z, -z)), 0.0)
    return terms.sum(axis=1).reshape(-1, model.types)
