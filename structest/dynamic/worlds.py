"""The inputs of lanes: what she believes at one time, and what holds in fact over all of them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.core.parameters import Params
from structest.dynamic.declaration import CHANCE, Declaration, Inputs
from structest.dynamic.facts import Facts, local_parameters, outlook
from structest.dynamic.graphs import LaneInputs
from structest.dynamic.indices import Equation
from structest.dynamic.rows import padded
from structest.runtime.in_numpy.interpreter import run_briefly
from structest.runtime.lanes import Local

NEVER = 2**20
"""The start of a stage that does not come. A stage lasts from one thing that she learns to the
next."""

_MOST_INSPECTED = 256  # lanes for each value of the trait
_Found = TypeVar("_Found")


def in_force(derive: Callable[[Array], _Found], stages: Array, periods: Any) -> _Found:
    """Each row of `derive(as_of)` from the stage that holds in its period.

    `stages` [stages, ...] has their starts, and `periods` the period of each row of each result.
    """
    if len(stages) == 1:
        return derive(stages[0])
    derive = jax.jit(derive)  # so that it is traced once

    def merged(found: Any, as_of: Array) -> tuple[Any, None]:
        def later(period: Any, new: Array, old: Array) -> Array:
            return jnp.where(np.reshape(period, (-1, *[1] * (new.ndim - 1))) >= as_of, new, old)

        new = derive(jnp.where(as_of < NEVER, as_of, 0))
        return jax.tree.map(later, periods, new, found), None

    return lax.scan(
        merged, jax.tree.map(jnp.zeros_like, jax.eval_shape(derive, stages[0])), stages
    )[0]


def true_inputs(
    declaration: Declaration,
    equations: Sequence[Equation],
    local: Local,
    own: Facts,
    stages: Array | None,
    levers: Mapping[str, Any] | None = None,
) -> tuple[Inputs, dict[str, Array]]:
    """One lane's inputs to the actual problem, and the `cases` of the trait.

    Without `stages`, the setting `inputs` is left out. With an infinite horizon, the inputs are
    those of the first stage.
    """
    model = declaration.model
    view = partial(outlook, model, equations, local, own, levers=levers)
    further: Any = declaration.blank_inputs(True)
    if stages is not None and further:
        shapes = {name: x.shape for name, x in further.items()}

        def known(as_of: Array) -> dict[str, Array]:
            found = declaration.further_inputs(*view(as_of))
            return {name: jnp.broadcast_to(x, shapes[name]) for name, x in found.items()}

        periods = dict.fromkeys(shapes, np.arange(len(model.periods or ())))
        further = in_force(known, stages if model.periods else stages[:1], periods)
    truth = view(None if model.periods else 0 if stages is None else stages[0])
    return declaration.inputs(*truth, further), declaration.cases(*truth)


def in_case(inputs: Inputs, case: Mapping[str, Array]) -> Inputs:
    """With one row of the trait's `cases`."""
    return inputs | {"inputs": inputs["inputs"] | {n: x for n, x in case.items() if n != CHANCE}}


def each(function: Callable[[Any], _Found], rows: Any) -> _Found:
    """`jax.vmap`, but for a lone row, since XLA's gathers are slower under it."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(rows)
    return jax.tree.map(
        lambda x: jnp.asarray(x)[None], function(jax.tree.map(lambda x: x[0], rows))
    )


def lane_inputs(
    declaration: Declaration,
    equations: tuple[Equation, ...],
    params: Params,
    facts: Facts,
    who: np.ndarray,
    as_of: np.ndarray,
) -> LaneInputs:
    """For checks: a lane for each type of these units, as of these periods."""

    def inputs(actual: bool) -> Inputs:
        count = min(len(who), _MOST_INSPECTED) if actual and declaration.model.trait else len(who)
        room = 1 << (count - 1).bit_length()  # so that samples share compiled code
        own = facts.of(padded(who[:count], room)).compact(room)
        with jax.core.eval_context():
            found = _lanes(declaration, equations, actual, params, own, padded(as_of[:count], room))
        return jax.tree.map(
            lambda x: np.moveaxis(np.concatenate(x[:count]), 0, -1), jax.device_get(found)
        )

    return inputs


@partial(run_briefly, statics=3)
def _lanes(
    declaration: Declaration,
    equations: tuple[Equation, ...],
    actual: bool,
    params: Params,
    facts: Facts,
    as_of: Array,
) -> Inputs:
    model = declaration.model
    names = [*model._plain_names, *model.indices, *model.levers]
    local = local_parameters(model, equations, facts, params, names, len(as_of))

    def of_lane(local: Local, who: Array) -> Inputs:
        own, time = facts.of(who), as_of[who]
        if actual:
            inputs, cases = true_inputs(declaration, equations, local, own, time[None])
            return jax.vmap(partial(in_case, inputs))(cases)
        inputs = declaration.known_inputs(outlook(model, equations, local, own, time), time)
        return jax.tree.map(lambda x: x[None], inputs)

    found = jax.vmap(jax.vmap(of_lane, (0, None)))(local, jnp.arange(len(as_of)))
    return jax.tree.map(lambda x: x.reshape(len(x), -1, *x.shape[3:]), found)
