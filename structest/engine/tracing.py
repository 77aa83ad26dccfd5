"""What a model's function computes, and what each of its intermediate values depends on.

Structure comes from here alone. A value that depends on the state and on no input, such as the next
state, is known once and for all. Nothing is learnt from the numbers that the inputs happen to hold.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from structest.runtime.equations import Equations
from structest.runtime.in_numpy.interpreter import run_briefly

STATE, LANE = 1, 2
"""Flags for what a value depends on: the state, and a lane's inputs."""

_STATES_AT_ONCE = 2048
_KEY = np.int64(0)
_MOVING = ("broadcast_in_dim", "dynamic_slice", "gather", "reshape", "slice", "squeeze")


class Traced(Equations):
    """`function(inputs, key)` for one lane and one state's key, with repeated work merged.

    `outputs` is the function's result with each array replaced by the number of its value. In place
    of a key there may be any arrays that are known, such as data.
    """

    def __init__(self, function: Callable[[Any, Any], Any], inputs: Any, key: Any = _KEY) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs, key)
        count = len(jax.tree.leaves(inputs))
        super().__init__(closed, [LANE] * count + [STATE] * len(closed.in_avals[count:]))
        self.inputs, self.keys = self.arguments[:count], self.arguments[count:]
        self.outputs = jax.tree.unflatten(jax.tree.structure(shapes), self.results)

    def is_known(self, value: int) -> bool:
        """Whether a value is the same in every lane, whatever the parameters."""
        return not self.depends[value] & LANE

    @cached_property
    def _from_state(self) -> tuple[list[int], Callable[[np.ndarray], list[Any]]]:
        mixed = [e for e in self.leading_to(self.results) if not self.is_known(e.results[0])]
        read = [k for e in mixed for k in e.operands if self.depends[k] == STATE]
        wanted = list(dict.fromkeys([*read, *filter(self.is_known, self.results)]))

        def compute(key: Any) -> list[Any]:
            values = self.evaluate(wanted, {self.keys[0]: key})
            return [values[k] for k in wanted]

        return wanted, run_briefly(jax.vmap(compute))

    def known_values(
        self, keys: np.ndarray, chosen: Iterable[int] | None = None
    ) -> dict[int, np.ndarray]:
        """In each of these states, the known outputs and the known values that the rest read."""
        wanted, compute = self._from_state
        parts: dict[int, list[np.ndarray]] = {k: [] for k in (wanted if chosen is None else chosen)}
        # One shape, so one trace. This may be called while JAX traces something else.
        with jax.core.eval_context():
            for first in range(0, max(len(keys), 1) if parts else 0, _STATES_AT_ONCE):
                some = keys[first : first + _STATES_AT_ONCE]
                results = dict(zip(wanted, compute(np.resize(some, _STATES_AT_ONCE)), strict=True))
                for k, part in parts.items():
                    part.append(np.asarray(results[k])[: len(some)])
        return {k: np.concatenate(part) for k, part in parts.items()}


def only_if(used: Any, function: Callable[[Any, Any], Any], inputs: Any, key: Any) -> Any:
    """`function(inputs, key)` where `used`, and elsewhere something finite that has no derivative.

    Masking the result alone would leave NaN in the gradient, so each operand becomes 1 instead.
    """
    traced = Traced(function, inputs, key)
    given = zip([*traced.inputs, *traced.keys], jax.tree.leaves((inputs, key)), strict=True)
    values = traced.constants | dict(given)
    for equation in traced.leading_to(jax.tree.leaves(traced.outputs)):
        computes = equation.primitive.name not in _MOVING
        masked = computes and not traced.is_known(equation.results[0])
        operands = [
            jnp.where(used, values[k], 1.0)
            if masked and traced.depends[k] and jnp.issubdtype(traced.types[k].dtype, jnp.floating)
            else values[k]
            for k in equation.operands
        ]
        values.update(zip(equation.results, equation(*operands), strict=True))
    return jax.tree.map(values.__getitem__, traced.outputs)
