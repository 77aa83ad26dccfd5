"""The plain solver: vmap over women, every state in every year, dense transitions, autodiff.

It is the tests' reference and the benchmarks' baseline. It gets the same beliefs and utility as
the engine, and takes the value after the last choice from a closed form.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Float

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.models.papers.fertility.declaration import HAS_CHILD
from structest.models.papers.fertility.model import Fertility
from structest.models.papers.fertility.panel.likelihood import (
    Pregnancies,
    in_lanes,
    local_parameters,
)
from structest.models.papers.fertility.problem import Lives
from structest.models.papers.fertility.settings import YOUNG_AGES

OLDER = 16
"""Counts of older children, so 256 states."""


class Problem(NamedTuple):
    """Utility from N children in a year is Σ_b weights[year, b] · basis[b, N].

    The value in the year after the last choice is
    Σ_b terminal[b, pattern] · basis[b, older children].
    """

    basis: Float[Array, "bases counts lanes"]
    weights: Float[Array, "years bases lanes"]
    terminal: Float[Array, "bases 16 lanes"]
    cost: Float[Array, "years 2 lanes"]
    discount: Float[Array, "years lanes"]
    child_survival: Float[Array, "years 4 lanes"]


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
    kernel = Pregnancies(Lives(model, data.labels["equations"]), data.labels["spread"])
    inputs, years = kernel.inputs(local, jnp.repeat(spells, model.types), panel), model.choice_years
    discount, survival = inputs["discount"], inputs["child_survival"]
    children = jnp.arange(older + YOUNG_AGES)[:, None] + jnp.zeros(discount.shape[1])
    growth = list(inputs.get("growth", ()))
    basis = [jnp.ones_like(children), children, children**2]
    basis += [jnp.exp(rate * children) for rate in growth]
    terms = [0.0, inputs["lambda2"], inputs["lambda3"], *(inputs["consumption"] for _ in growth)]
    weights = jnp.stack([jnp.broadcast_to(term, discount.shape) for term in terms], axis=1)
    return Problem(
        basis=jnp.stack(basis),
        weights=weights[:years],
        terminal=_terminal(weights[years:], growth, discount[years:], survival[years:]),
        cost=inputs["cost"][:years],
        discount=discount[:years],
        child_survival=survival[:years],
    )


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
