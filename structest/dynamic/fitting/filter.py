"""Filter: one unit's rows in order, with the probabilities of her hidden states before each."""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jaxtyping import Float

from structest.dynamic.declaration import Declaration, Inputs, Needs
from structest.dynamic.fitting.scored_steps import MOST_DENSE, StepGroup, scored_groups
from structest.dynamic.rows import Rows, next_of
from structest.engine.fusion.lane_program import cancelling_shift
from structest.engine.problem import Function, Place, one_number
from structest.engine.tracing import Traced, only_if


class Filtered(NamedTuple):
    """By row: its log-likelihood, whether its choice and its move are possible at all, and the
    probabilities [rows, hidden] of the hidden states given the rows before it."""

    loglik: Array
    available: Array
    reachable: Array
    weights: Array

    def terms(self) -> Array:
        return self.loglik + jnp.where(self.available & self.reachable, 0.0, -jnp.inf)


class _Moves(NamedTuple):
    """[hidden, choices, paths]: to the hidden states in `target` or, with None, to each in turn."""

    chance: Array
    target: Any


class _Row(NamedTuple):
    """[hidden, choices]. The `moves` follow one another, and lead to the next row's hidden states.

    `stays` is the chance that the problem goes on.
    """

    allowed: Array
    log_density: Array
    moves: tuple[_Moves, ...] = ()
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
    params, state = declaration.seen(inputs, declaration.actual.grid.at(row[0]))
    return one_number("density", density(params, state | row[1], choice))


def _log_moves(declaration: Declaration, choice: Any, inputs: Inputs, row: Any) -> Array:
    """Of the continuous states, from their exact values to the next row's."""
    params, state = declaration.seen(inputs, declaration.actual.grid.at(row[0]))
    total = jnp.zeros(())
    for step in declaration.model._processes:
        mean, sd = step(params, state | row[1], choice)[step.state]
        total += norm.logpdf(row[1][next_of(step.state)], mean, sd)
    return total


def _moved(
    declaration: Declaration,
    steps: Sequence[Function],
    inputs: Inputs,
    wanted: Place,
    place: Place,
    choice: Any,
    used: Any,
) -> tuple[_Moves, Array]:
    """The paths that agree with the `wanted` positions, and the chance of all that go on."""
    paths = partial(declaration.actual.paths, steps, choice=choice)
    chance, moved = paths(inputs, place) if used is None else only_if(used, paths, inputs, place)
    chance, reached = chance if used is None else jnp.where(used, chance, 0.0), place | moved
    agrees = reduce(operator.and_, (reached[name] == x for name, x in wanted.items()), True)
    target = declaration.latent.code(reached)
    own = jnp.where(agrees, chance, 0.0) if wanted else chance
    return _Moves(own, jnp.broadcast_to(target, chance.shape)), chance.sum()


def _by_choice(found: list[Any]) -> Any:
    """Side by side. Where a choice has fewer paths, it repeats its last with no chance."""

    def stacked(*each: Array) -> Array:
        most, mode = max(x.size for x in each), "constant" if each[0].dtype == float else "edge"
        return jnp.stack(
            [jnp.pad(x, (0, most - x.size), mode) if x.size < most else x for x in each]
        )

    return jax.tree.map(stacked, *found)


def _of_state(
    declaration: Declaration, inputs: Inputs, row: Rows, wanted: Place, place: Place
) -> _Row:
    model, problem, found = declaration.model, declaration.actual, []
    for k, choice in enumerate(model.choices):
        is_open = problem.is_available(inputs, problem.grid.at(place), choice)
        allowed, given = is_open & ((row.choice < 0) | (row.choice == k)), (place, row.observed)
        own = _Row(allowed, jnp.zeros(()))
        if model.density:
            shown = ~jnp.isnan(jnp.array([row.observed[n] for n in model.observed])).all()
            used = allowed & row.scored & shown
            logs = only_if(used, partial(_log_density, declaration, choice), inputs, given)
            own = own._replace(log_density=jnp.where(used, logs, 0.0))
        if model._processes:
            used = allowed & row.continues
            logs = only_if(used, partial(_log_moves, declaration, choice), inputs, given)
            own = own._replace(log_density=own.log_density + jnp.where(used, logs, 0.0))
        if model._follows_moves:
            steps, guard = scored_groups(declaration)[0].steps, is_open if model.available else None
            moves, stays = _moved(declaration, steps, inputs, wanted, place, choice, guard)
            own = own._replace(moves=(moves,), stays=stays)
        found.append(own)
    return _by_choice(found)


def _of_later_group(
    declaration: Declaration,
    steps: Sequence[Function],
    inputs: Inputs,
    wanted: Place,
    place: Place,
    reached: Array,
) -> _Moves:
    """A state that no path has `reached` need not be valid."""
    moved = partial(_moved, declaration, steps, inputs, wanted, place)
    return _by_choice([moved(c, reached[k])[0] for k, c in enumerate(declaration.model.choices)])


def _of_row(declaration: Declaration, inputs: Inputs, row: Rows, following: Array) -> _Row:
    """Only the hidden variables differ between a row's states, so the rest is found once."""
    grid, count = declaration.actual.grid, len(row.key)
    place, after = grid.place(row.key[0]), grid.positions(following)
    own = row.listed or declaration.latent.positions(np.arange(count))
    first, *later = scored_groups(declaration)

    def over_hidden(function: Any, group: StepGroup, *given: Array) -> Any:
        wanted = {name: after[name] for name in group.compared}
        of_one = lambda own, *rest: function(wanted, place | own, *rest)  # noqa: E731
        return jax.vmap(of_one, axis_size=count)(own, *given)

    found = over_hidden(partial(_of_state, declaration, inputs, row), first)
    if row.listed:
        found = found._replace(allowed=found.allowed & row.possible[:, None].astype(bool))
    reached = found.allowed
    for group in later:
        target = found.moves[-1].target
        reached = _carried(1.0 * reached, _Moves(jnp.ones(target.shape), target)) > 0
        moves = over_hidden(
            partial(_of_later_group, declaration, group.steps, inputs), group, reached
        )
        found = found._replace(moves=(*found.moves, moves))
    if not found.moves or later or count > MOST_DENSE:
        return found
    chance, target = found.moves[0]
    dense = jnp.where(target[..., None] == np.arange(count), chance[..., None], 0.0).sum(axis=2)
    return found._replace(moves=(_Moves(dense, None),))


def _carried(mass: Array, moves: _Moves) -> Float[Array, "hidden choices"]:
    flows = mass[..., None] * moves.chance
    if moves.target is None:
        return flows.sum(axis=0).T
    places = moves.target * mass.shape[1] + np.arange(mass.shape[1])[:, None]
    return jax.ops.segment_sum(flows.ravel(), places.ravel(), mass.size).reshape(mass.shape)


@lru_cache(maxsize=8)
def needs_of_rows(declaration: Declaration) -> Needs:
    model, inputs = declaration.model, declaration.actual.inputs
    key, flag = np.zeros(1, np.int64), np.ones((), bool)
    columns = [*model.observed, *model._between, *map(next_of, model._between)]
    keys = key.repeat(2 ** len(model._between))
    observed = dict.fromkeys(columns, np.zeros(()))
    listed = dict.fromkeys([*model._latent, *model._between], keys)
    row = Rows(keys, keys == 0, key[0], flag, flag, observed, listed)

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
    possible: Any = following[1] if rows.listed else np.ones(rows.key.shape)
    given = facts, log_choices + facts.log_density, rows.scored, rows.continues, possible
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
    if row.moves:
        reached = reduce(_carried, row.moves, shares).sum(axis=1)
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
