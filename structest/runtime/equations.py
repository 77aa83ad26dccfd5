"""A trace as a flat list of operations on numbered values, with repeated work merged."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal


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


class Equations:
    """Each argument has its `flags`. A value `depends` on those of all that it is computed from."""

    def __init__(self, closed: Any, flags: Sequence[int]) -> None:
        self.depends: list[int] = []
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.equations: list[Equation] = []
        self._seen: dict[Any, Any] = {}
        self.arguments = [self._new(*each) for each in zip(flags, closed.in_avals, strict=True)]
        self.results = self._inline(closed, self.arguments)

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
            depends = reduce(or_, (self.depends[k] for k in operands), 0)
            results = self._seen[name] = [self._new(depends, v.aval) for v in each.outvars]
            self.equations.append(Equation(each.primitive, each.params, (*operands,), (*results,)))
        return self._seen[name]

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
