"""Filter: one unit's rows in order, with the probabilities of her hidden states before each."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Float

from structest.dynamic.declaration import Declaration, Inputs, Needs
from structest.dynamic.rows import Rows, next_of
from structest.engine.fusion.lane_program import cancelling_shift
from structest.engine.problem import ENDS, Grid, one_number
from structest.engine.tracing import Traced, only_if

MOST_DENSE = 8  # hidden states; with more, a matrix of their moves would be mostly zeros


class Filtered(NamedTuple):
    """By row: its log-likelihood, whether its choice and its move are possible at all, and the
    probabilities [rows, hidden] of the hidden states given the rows before it."""

    loglik: Array
    available: Array
    reachable: Array
    weights: Array

    def terms(self) -> Array:
        return self.loglik + jnp.where(self.available & self.reachable, 0.0, -jnp.inf)


class _Row(NamedTuple):
    """[hidden, choices]. `chance` and `target` list the paths to the next row's hidden states.

    `stays` is the chance that the problem goes on.
    """

    allowed: Array
    log_density: Array
    chance: Any = None
    target: Any = None
    stays: Any = None


def first_weights(
    declaration: Declaration, inputs: Inputs, keys: Array, possible: Array
) -> Float[Array, "hidden"]:
    """The probability of each value of the hidden variables in a unit's first row."""
    grid, prior = declaration.actual.grid, declaration.model.prior
    if prior is None and declaration.model._between:
        own = jnp.arange(len(possible)) % (len(possible) >> len(declaration.model._between))
        return possible * (own == own[possible.argmax()])
    if prior is None:
        return jax.nn.one_hot(possible.argmax(), len(possible))
    weigh = jax.vmap(
        lambda key: one_number("prior", declaration.call(prior, inputs, grid.state(key)))
    )
    weights = weigh(keys) * possible
    return weights / weights.sum()


def _log_density(declaration: Declaration, choice: Any, inputs: Inputs, row: Any) -> Array:
    density: Any = declaration.model.density
    params, state = declaration.seen(inputs, declaration.actual.grid.state(row[0]))
    return one_number("density", density(params, state | row[1], choice))


def _log_moves(declaration: Declaration, choice: Any, inputs: Inputs, row: Any) -> Array:
    """Of the continuous states, from their exact values to the next row's."""
    params, state = declaration.seen(inputs, declaration.actual.grid.state(row[0]))
    total = jnp.zeros(())
    for step in declaration.model._processes:
        mean, sd = step(params, state | row[1], choice)[step.state]
        total += norm.logpdf(row[1][next_of(step.state)], mean, sd)
    return total


def _of_state(
    declaration: Declaration, inputs: Inputs, row: Rows, following: Array, key: Array
) -> _Row:
    model, problem, (steps, compared) = declaration.model, declaration.actual, declaration.scoring
    grid, latent, found = problem.grid, Grid({n: model.states[n] for n in model._latent}), []
    for k, choice in enumerate(model.choices):
        allowed = problem.is_available(inputs, grid.state(key), choice)
        allowed &= (row.choice < 0) | (row.choice == k)
        own = _Row(allowed, jnp.zeros(()))
        if model.density:
            used = (
                allowed
                & row.scored
                & ~jnp.isnan(jnp.array([row.observed[n] for n in model.observed])).all()
            )
            logs = only_if(
                used, partial(_log_density, declaration, choice), inputs, (key, row.observed)
            )
            own = own._replace(log_density=jnp.where(used, logs, 0.0))
        if model._processes:
            used = allowed & row.continues
            logs = only_if(
                used, partial(_log_moves, declaration, choice), inputs, (key, row.observed)
            )
            own = own._replace(log_density=own.log_density + jnp.where(used, logs, 0.0))
        if model._follows_moves:
            paths = partial(problem.paths, steps, choice=choice)
            chance, code = (
                only_if(allowed, paths, inputs, key) if model.available else paths(inputs, key)
            )
            chance = jnp.where(allowed & (code != ENDS), chance, 0.0)
            reached, wanted = (grid.positions(x) for x in (jnp.maximum(code, 0), following))
            agrees = jnp.all(
                jnp.array([code >= 0, *(reached[n] == wanted[n] for n in compared)]), axis=0
            )
            target = latent.code(reached) + 0 * code
            own = own._replace(
                chance=jnp.where(agrees, chance, 0.0), target=target, stays=chance.sum()
            )
        found.append(own)
    most = max(np.size(own.chance) for own in found)
    even = lambda x: jnp.pad(x, (0, most - len(x))) if x.ndim else x  # noqa: E731
    return jax.tree.map(lambda *each: jnp.stack(list(map(even, each))), *found)


def _of_row(declaration: Declaration, inputs: Inputs, row: Rows, following: Array) -> _Row:
    found = jax.vmap(partial(_of_state, declaration, inputs, row, following))(row.key)
    found = found._replace(allowed=found.allowed & row.possible[:, None].astype(bool))
    if found.chance is None or len(row.key) > MOST_DENSE:
        return found
    leads = found.target[..., None] == np.arange(len(row.key))
    return found._replace(
        chance=jnp.where(leads, found.chance[..., None], 0.0).sum(axis=2), target=None
    )


@lru_cache(maxsize=8)
def needs_of_rows(declaration: Declaration) -> Needs:
    model, inputs = declaration.model, declaration.actual.inputs
    key, flag = np.zeros(1, np.int64), np.ones((), bool)
    columns = [*model.observed, *model._between, *map(next_of, model._between)]
    keys = key.repeat(2 ** len(model._between))
    row = Rows(keys, keys == 0, key[0], flag, flag, dict.fromkeys(columns, np.zeros(())))

    def results(inputs: Inputs, row: Rows) -> Any:
        start = first_weights(declaration, inputs, row.key, row.possible)
        return start, _of_row(declaration, inputs, row, row.key[0])

    return declaration.needs(Traced(results, inputs, row), inputs)


def filter_rows(
    declaration: Declaration,
    inputs_in: Callable[[Array], Inputs],
    rows: Rows,
    following: tuple[Array, Array],
    log_choices: Float[Array, "rows #hidden choices"],
    keep: bool = True,
) -> Filtered:
    """`inputs_in` gives a row's inputs from its number, and `following` the next rows' candidates.

    Unless the rows are to `keep`, the result has one, for them all. The kernel can run only that.
    """
    facts = jax.vmap(lambda k, *own: _of_row(declaration, inputs_in(k), *own))(
        jnp.arange(len(rows.choice)), rows, following[0][:, 0]
    )
    given = facts, log_choices + facts.log_density, rows.scored, rows.continues, following[1]
    update = partial(_updated, declaration)
    if not declaration.model._latent:  # the rows are then independent
        corners = rows.possible if declaration.model._between else jnp.ones((len(rows.key), 1))
        return jax.vmap(lambda *row: update(*row)[1])(corners, *given)
    start = first_weights(declaration, inputs_in(jnp.zeros((), int)), rows.key[0], rows.possible[0])
    if keep:
        return lax.scan(lambda weights, row: update(weights, *row), start, given)[1]

    def summed(before: tuple[Array, Array], row: Any) -> tuple[Any, Array]:
        weights, found = update(before[0], *row)
        return (weights, total := before[1] + found.terms()), total

    # By a look-up, so that the kernel skips the rows after her last.
    last = jnp.max((rows.scored | rows.continues) * np.arange(len(rows.scored)))
    total = lax.scan(summed, (start, jnp.zeros(())), given)[1][last]
    return Filtered(total[None], jnp.ones(1, bool), jnp.ones(1, bool), start[None])


def _updated(
    declaration: Declaration,
    weights: Array,
    row: _Row,
    joint: Array,
    scored: Array,
    continues: Array,
    possible: Array,
) -> tuple[Array, Filtered]:
    """One row's terms, and the probabilities of the next row's hidden values given all so far."""
    model, allowed, later = declaration.model, row.allowed, weights
    if not (model._latent or model._sums_choices or model._between):
        term, shares = jnp.where(allowed, joint, 0.0).sum(), 1.0 * allowed
    else:
        largest = cancelling_shift(jnp.where(allowed & (weights[:, None] > 0), joint, -1e300).max())
        # Not jnp.minimum, which would halve the slope of the largest term.
        shares = jnp.exp(jnp.where(allowed & (joint <= largest), joint - largest, 0.0))
        shares = jnp.where(allowed, weights[:, None] * shares, 0.0)
        total = jnp.where(shares.sum() == 0, 1.0, shares.sum())
        term, shares = jnp.log(total) + largest, shares / total
    reachable = jnp.array(True)
    if row.chance is not None:
        flows = shares[..., None] * row.chance
        if row.target is None:
            reached = flows.sum(axis=(0, 1))
        else:
            reached = jax.ops.segment_sum(flows.ravel(), row.target.ravel(), len(weights))
        if (corners := 2 ** len(model._between)) > 1:
            reached = jnp.tile(reached[: len(weights) // corners], corners)
        reached *= possible
        moves = continues & (scored | bool(model._latent))
        reachable = ~moves | ~(reached.sum() <= 0)
        # A unit's exit is not scored, so neither is its staying.
        chance, stays = (
            jnp.where(moves & reachable, x.sum(), 1.0) for x in (reached, shares * row.stays)
        )
        term = term + jnp.log(chance / stays)
        later = jnp.where(moves & reachable, reached / chance, weights)
    return later, Filtered(
        jnp.where(scored, term, 0.0), ~scored | allowed.any(), reachable, weights
    )
