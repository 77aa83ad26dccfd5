"""The plain solver: vmap over women, every state in every year, dense transitions, autodiff.

It is the tests' reference and the benchmarks' baseline. It gets the same beliefs as the model,
and takes the value after the last choice from a closed form.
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
from structest.dynamic.facts import local_parameters, outlook
from structest.dynamic.fitting.panel import layout_of
from structest.models.papers.fertility.model import Fertility
from structest.models.papers.fertility.problem import declared, lives_of
from structest.models.papers.fertility.settings import YOUNG_AGES

OLDER = 16
"""Counts of older children, so 256 states."""
HAS_CHILD = np.arange(16)[:, None] >> np.arange(YOUNG_AGES) & 1
"""[pattern, age]: whether she has a child of that age."""


class Spells(NamedTuple):
    """Runs of a woman's years between tests. `states` [spells, years] is -1 where none is
    scored."""

    woman: Any
    as_of: Any
    states: Any
    pregnant: Any

    def every(self, step: int) -> "Spells":
        return Spells(*(x[::step] for x in self))


def spells_of(model: Fertility, data: Dataset) -> Spells:
    panel, year = jax.device_get((data.arrays.declared.arrays, data.arrays.rows["year"]))
    woman, spell = np.nonzero(panel.spells.count)
    row = np.arange(year.shape[1]) - panel.spells.first[woman, spell, None]
    scored = (row >= 0) & (row < panel.spells.count[woman, spell, None]) & panel.rows.scored[woman]
    states, pregnant = np.full((2, len(woman), model.choice_years), -1)
    place = np.nonzero(scored)[0], year[woman][scored].astype(int)
    size = np.prod([len(values) for values in declared(model).states.values()])
    states[place] = panel.rows.key[woman][scored][:, 0] % size // 2
    pregnant[place] = panel.rows.choice[woman][scored]
    return Spells(woman, panel.spells.as_of[woman, spell], states, pregnant == 1)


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
    model: Fertility, params: Params, data: Dataset, spells: Spells, older: int = OLDER
) -> Problem:
    """The problem of each of these spells and each type, counting children from none."""
    own, rows, years = declared(model), data.arrays.declared, model.choice_years
    equations, facts, ages = layout_of(rows).equations, rows.arrays.facts, model.ages
    names, women = [*own._plain_names, *own.indices], len(rows.arrays.rows.key)
    local = local_parameters(own, equations, facts, own._values(params, rows), names, women)

    def of_lane(local: dict[str, Array], woman: Array, as_of: Array) -> dict[str, Any]:
        p, unit = outlook(own, equations, local, facts.of(woman), as_of)
        risks = lives_of(model).risks(p, unit) if model.hiv else {"_lives": ages < ages[-1]}
        usual = 1 - np.array(model.child_mortality) / 1000 + 0 * ages[:, None]
        cost = p["lambda4"] + sum(
            p[name] * ((ages >= first) & (ages <= last))
            for name, (first, last) in model.cost_groups.items()
        )
        again = p["lambda5"] + p["lambda6"] * (ages - ages[0] + 1)
        found = {name: p[name] / p["sigma_p"] for name in ("lambda2", "lambda3")} | {
            "cost": jnp.column_stack([cost, cost + again]) / p["sigma_p"],
            "discount": p["delta"] * risks["_lives"],
            "child_survival": jnp.column_stack(
                [risks.get(f"_lives_{j}", usual[:, j]) for j in range(YOUNG_AGES)]
            ),
        }
        if model.consumption:
            phi, log_income = p["phi"], p["income"] - np.log(model.consumption_unit)
            level = jnp.exp(phi * log_income + (phi * p["sigma_y"]) ** 2 / 2) / phi / p["sigma_p"]
            growth = phi * p["income_children"]
            found |= {"consumption": level, "growth": [growth, growth + p["lambda1"]]}
        return found

    lanes = (jnp.repeat(x, model.types) for x in (spells.woman, spells.as_of))
    local = {name: x[spells.woman].ravel() for name, x in local.items()}
    inputs = jax.vmap(of_lane, out_axes=-1)(local, *lanes)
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
    model: Fertility, params: Params, data: Dataset, spells: Spells, older: int = OLDER
) -> Array:
    """The log-probability of the choices in these spells, [spells, types]."""
    z = jax.vmap(partial(advantages, older=older), in_axes=-1)(
        problems(model, params, data, spells, older)
    )
    seen = jax.tree.map(lambda values: jnp.repeat(values, model.types, axis=0), spells)
    state = jnp.maximum(seen.states, 0)
    z = jnp.take_along_axis(z, state[..., None], axis=2, mode="clip")[..., 0]
    terms = jnp.where(seen.states >= 0, norm.logcdf(jnp.where(seen.pregnant, z, -z)), 0.0)
    return terms.sum(axis=1).reshape(-1, model.types)
