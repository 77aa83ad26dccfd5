"""What a model's function computes, and what each of its intermediate values depends on.

Structure comes from here alone. A value that depends on the state and on no input, such as the next
state, is known once and for all. Nothing is learnt from the numbers that the inputs happen to hold.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from structest.runtime.xla import jit_briefly

STATE, LANE = 1, 2
"""Flags for what a value depends on: the state, and a lane's inputs."""

_STATES_AT_ONCE = 2048
_KEY = np.int64(0)
_MOVING = ("broadcast_in_dim", "dynamic_slice", "gather", "reshape", "slice", "squeeze")


class Equation(NamedTuple):
    """One JAX operation, on numbered values."""

    primitive: Any
    settings: dict[str, Any]
    operands: tuple[int, ...]
    results: tuple[int, ...]

    def __call__(self, *operands: Any) -> list[Any]:
        settings = self.primitive.get_bind_params(self.settings)
        functions, settings = settings if isinstance(settings, tuple) else ((), settings)
        results = self.primitive.bind(*functions, *operands, **settings)
        return list(results) if self.primitive.multiple_results else [results]


class Traced:
    """`function(inputs, key)` for one lane and one state's key, with repeated work merged.

    `outputs` is the function's result with each array replaced by the number of its value. In place
    of a key there may be any arrays that are known, such as data.
    """

    def __init__(self, function: Callable[[Any, Any], Any], inputs: Any, key: Any = _KEY) -> None:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(inputs, key)
        self.depends: list[int] = []
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.equations: list[Equation] = []
        self._seen: dict[Any, Any] = {}
        count = len(jax.tree.leaves(inputs))
        self.inputs = [self._new(LANE, leaf) for leaf in closed.in_avals[:count]]
        self.keys = [self._new(STATE, leaf) for leaf in closed.in_avals[count:]]
        self._results = self._inline(closed, [*self.inputs, *self.keys])
        self.outputs = jax.tree.unflatten(jax.tree.structure(shapes), self._results)

    def _new(self, depends: int, kind: Any) -> int:
        self.depends.append(depends)
        self.types.append(kind)
        return len(self.types) - 1

    def _constant(self, value: Any, kind: Any) -> int:
        array = np.asarray(value, kind.dtype)
        name = array.dtype, array.shape, array.tobytes()
        if name not in self._seen:
            self._seen[name] = self._new(0, kind)
            self.constants[self._seen[name]] = array
        return self._seen[name]

    def _inline(self, closed: Any, arguments: list[int]) -> list[int]:
        jaxpr = closed.jaxpr
        numbers = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            numbers[variable] = self._constant(value, variable.aval)

        def number(atom: Any) -> int:
            return (
                self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else numbers[atom]
            )

        for each in jaxpr.eqns:
            results = self._follow(each, list(map(number, each.invars)))
            numbers.update(zip(each.outvars, results, strict=True))
        return list(map(number, jaxpr.outvars))

    def _follow(self, each: Any, operands: list[int]) -> list[int]:
        if each.primitive.name in ("jit", "pjit"):
            return self._inline(each.params["jaxpr"], operands)
        return self._record(each, operands)

    def _record(self, each: Any, operands: list[int]) -> list[int]:
        converts = each.primitive.name == "convert_element_type"
        if converts and self.types[operands[0]].dtype == each.params["new_dtype"]:
            return operands
        name: Any = object()
        with suppress(TypeError):  # an operation whose settings have no hash is never merged
            name = frozenset([each.primitive, tuple(operands), *each.params.items()])
        if name not in self._seen:
            depends = int(np.bitwise_or.reduce([0, *(self.depends[k] for k in operands)]))
            results = self._seen[name] = [self._new(depends, v.aval) for v in each.outvars]
            self.equations.append(Equation(each.primitive, each.params, (*operands,), (*results,)))
        return self._seen[name]

    def is_known(self, value: int) -> bool:
        """Whether a value is the same in every lane, whatever the parameters."""
        return not self.depends[value] & LANE

    def leading_to(
        self, values: Iterable[int], stop: Callable[[int], bool] = lambda _: False
    ) -> list[Equation]:
        """The equations that these values need, in order, short of any value to `stop` at."""
        needed, chosen = set(values), []
        for equation in reversed(self.equations):
            if any(k in needed and not stop(k) for k in equation.results):
                needed.update(equation.operands)
                chosen.append(equation)
        return chosen[::-1]

    def read_by(self, values: Iterable[int]) -> set[int]:
        """These values, and all that they are computed from."""
        return {
            *(values := list(values)),
            *(k for e in self.leading_to(values) for k in e.operands),
        }

    def evaluate(self, wanted: Iterable[int], given: Mapping[int, Any]) -> dict[int, Any]:
        """These values, and all that lead to them from the `given` ones."""
        values = self.constants | dict(given)
        for equation in self.leading_to(wanted):
            results = equation(*(values[k] for k in equation.operands))
            values.update(zip(equation.results, results, strict=True))
        return values

    @cached_property
    def _from_state(self) -> tuple[list[int], Callable[[np.ndarray], list[Any]]]:
        mixed = [e for e in self.leading_to(self._results) if not self.is_known(e.results[0])]
        read = [k for e in mixed for k in e.operands if self.depends[k] == STATE]
        wanted = list(dict.fromkeys([*read, *filter(self.is_known, self._results)]))

        def compute(key: Any) -> list[Any]:
            values = self.evaluate(wanted, {self.keys[0]: key})
            return [values[k] for k in wanted]

        try:
            known = _compiled_for(self._work_for(wanted))
        except TypeError:  # an operation whose settings have no hash
            known = {}
        return wanted, known.setdefault(None, jit_briefly(jax.vmap(compute)))

    def _work_for(self, wanted: list[int]) -> tuple[Any, ...]:
        """What leads from the key to these values, whatever else the function does."""
        names: dict[int, Any] = {self.keys[0]: "key"}
        names |= {k: (x.dtype, x.shape, x.tobytes()) for k, x in self.constants.items()}
        steps: list[Any] = []
        for each in self.leading_to(wanted):
            names |= {k: (len(steps), place) for place, k in enumerate(each.results)}
            steps.append((each.primitive, *each.settings.items(), *map(names.get, each.operands)))
        return *steps, *map(names.get, wanted)

    def known_values(
        self, keys: np.ndarray, chosen: Iterable[int] | None = None
    ) -> dict[int, np.ndarray]:
        """In each of these states, the known outputs and the known values that the rest read."""
        wanted, compute = self._from_state
        parts: dict[int, list[np.ndarray]] = {k: [] for k in (wanted if chosen is None else chosen)}
        # One shape, so one compilation. This may be called while JAX traces something else.
        with jax.core.eval_context():
            for first in range(0, max(len(keys), 1) if parts else 0, _STATES_AT_ONCE):
                some = keys[first : first + _STATES_AT_ONCE]
                results = dict(zip(wanted, compute(np.resize(some, _STATES_AT_ONCE)), strict=True))
                for k, part in parts.items():
                    part.append(np.asarray(results[k])[: len(some)])
        return {k: np.concatenate(part) for k, part in parts.items()}


@lru_cache(maxsize=64)
def _compiled_for(work: tuple[Any, ...]) -> dict[None, Any]:
    """Models that differ only in their payoffs, say, share the code of their steps."""
    return {}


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
