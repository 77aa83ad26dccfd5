"""A likelihood's parameters as its compiled code takes them, whatever the terms of its formulas."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.parameters import Flattening, Parameters, Params

_ROUND = 8  # the free vector is filled up to a multiple of this, so a new parameter seldom shows


@dataclass(frozen=True)
class Packing:
    """In place of a `Layout`. Which parameter goes where is an argument of the code."""

    moving: Flattening
    still: Flattening

    def unpack(self, free: Array, given: tuple[Array, Array, Array]) -> dict[str, Array]:
        """`given` has each moving value's place in `free` or -1, what it is then, and the rest."""
        places, otherwise, still = given
        is_free, otherwise = (
            jnp.expand_dims(x, range(1, free.ndim)) for x in (places >= 0, otherwise)
        )
        moved = jnp.where(is_free, free.at[places].get(mode="clip"), otherwise)
        return self.moving.split(moved) | self.still.split(still)


def room_for(free: int) -> int:
    return free + -free % _ROUND


def packing_of(names: Params, parameters: Parameters) -> tuple[Packing, Any]:
    """For the `names` of a `Packed` likelihood, with what its `unpack` is to be given."""
    layout = parameters.layout
    places = layout.completed(
        dict.fromkeys(layout.fixed, -1) | {name: k for k, name in enumerate(layout.free)}
    )
    values = parameters.named(np.zeros(len(layout.free))) | {"": 0.0}
    moves = {key: any(places.get(n, -1) >= 0 for n in x.flat) for key, x in names.items()}
    parts = [
        Flattening.of({n: x for n, x in names.items() if moves[n] == own}) for own in (True, False)
    ]
    moving, still = (part.join(names, np) for part in parts)
    given = (np.array([values[name] for name in listed], float) for listed in (moving, still))
    return Packing(*parts), (np.array([places.get(n, -1) for n in moving], np.int32), *given)
