"""Utilities and probabilities in many states, with each distinct value computed once.

Each intermediate value of a function splits the states into classes, within which it is equal in
every lane. JAX computes it once for each class: a term in age alone, once for each age. The last
sums and products of a utility become operations of the program, which has them in cache.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.engine.program import Builder, Rows
from structest.engine.tracing import LANE, STATE, Traced

_MIXED = STATE | LANE
_ARITHMETIC = ("add", "sub", "mul", "neg")
_COMPARED = 4  # of a sum's coarsest terms, to find the two to add next


class Classes(NamedTuple):
    """Each state's class, and one state of each class. Equal partitions are numbered alike."""

    of_state: np.ndarray
    first: np.ndarray


def classes_of(values: np.ndarray) -> Classes:
    """States are in one class if their values, along any further axes, are the same."""
    flat = np.ascontiguousarray(values).reshape(len(values), int(np.prod(values.shape[1:])))
    plain = flat[:, 0] if flat.shape[1] == 1 else flat.view(f"V{flat[:1].nbytes}")[:, 0]
    _, first, inverse = np.unique(plain, return_index=True, return_inverse=True)
    return Classes(np.argsort(np.argsort(first)).astype(np.int32)[inverse], np.sort(first))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """How to compute some of a function's values for every class.

    For each equation, `operands` holds one entry for each operand: None, or the position in
    `arrays` of its known values or of the classes to gather it by.
    """

    arrays: list[Any]
    traced: Traced = field(metadata={"static": True})
    operands: tuple[tuple[int | None, ...], ...] = field(metadata={"static": True})
    wanted: tuple[int, ...] = field(metadata={"static": True})

    def evaluate(self, inputs: Any) -> list[Array]:
        """Each wanted value as [classes, ..., lanes]. The inputs have lanes on their last axis."""
        traced, leaves = self.traced, jax.tree.leaves(inputs)
        values = traced.constants | dict(zip(traced.inputs, leaves, strict=True))
        equations = traced.leading_to(self.wanted, lambda k: traced.depends[k] == STATE)
        for equation, positions in zip(equations, self.operands, strict=True):
            operands = []
            for k, position in zip(equation.operands, positions, strict=True):
                if position is None:
                    operands.append(values[k])
                elif traced.depends[k] == STATE:
                    operands.append(self.arrays[position])
                else:
                    operands.append(_gather(values[k], self.arrays[position]))
            function: Any = equation
            for flag, axis in ((LANE, -1), (STATE, 0)):
                axes = [axis if traced.depends[k] & flag else None for k in equation.operands]
                if axis in axes:
                    function = jax.vmap(function, tuple(axes), axis)
            values.update(zip(equation.results, function(*operands), strict=True))
        return [values[k] if traced.depends[k] & STATE else values[k][None] for k in self.wanted]

    def evaluate_sharing(self, inputs: Any, shared: str | None) -> list[Array]:
        """The same, computed for one lane if it reads only `inputs[shared]`, equal in all lanes."""
        read, leaves = self.traced.read_by(self.wanted), jax.tree.leaves_with_path(inputs)
        used = [i for i, number in enumerate(self.traced.inputs) if number in read]
        is_shared = shared and all(leaves[i][0][0].key == shared for i in used)
        # Each parameter then costs what a lane does, so that pays only if there are more lanes.
        is_shared = is_shared and all(leaves[i][1].ndim == 1 for i in used)
        if not is_shared or not 0 < 2 * len(used) < leaves[0][1].shape[-1]:
            return self.evaluate(inputs)
        return _in_every_lane(tuple(used), self, jnp.stack([leaves[i][1] for i in used]))

    def _in_one_lane(self, used: tuple[int, ...], values: Array) -> list[Array]:
        leaves = [
            values[used.index(i), None] if i in used else 0.0
            for i in range(len(self.traced.inputs))
        ]
        return [table[..., 0].astype(float) for table in self.evaluate(leaves)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_every_lane(used: tuple[int, ...], table: Table, values: Array) -> list[Array]:
    results = table._in_one_lane(used, values[:, 0])
    return [jnp.broadcast_to(x[..., None], (*x.shape, values.shape[1])) for x in results]


@_in_every_lane.defjvp
def _by_one_jacobian(used: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The lanes share a Jacobian, but each has a tangent of its own, and so its own scores."""
    table, values = primals
    jacobians = jax.jacfwd(partial(table._in_one_lane, used))(values[:, 0])
    return _in_every_lane(used, table, values), [each @ tangents[1] for each in jacobians]


def _gather(values: Array, classes: Array) -> Array:
    return (
        jnp.asarray(values).at[classes].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


class _Term(NamedTuple):
    """The product of one or two rows in each class."""

    classes: Classes
    factors: list[Rows]


class Tabulation:
    """One function's values in these states."""

    def __init__(self, traced: Traced, keys: np.ndarray) -> None:
        self.traced, self.known = traced, traced.known_values(keys)
        self._one = classes_of(np.zeros(len(keys), bool))
        self._classes: dict[int, Classes] = {}
        self._joined: dict[tuple[int, int], Classes] = {}

    def classes(self, value: int) -> Classes:
        traced = self.traced
        if not traced.depends[value] & STATE:
            return self._one
        if value not in self._classes and traced.is_known(value):
            self._classes[value] = classes_of(self.known[value])
        if value not in self._classes:
            done = lambda k: traced.depends[k] != _MIXED or k in self._classes  # noqa: E731
            for equation in traced.leading_to([value], done):
                joint = reduce(self._join, map(self.classes, equation.operands))
                self._classes.update(dict.fromkeys(equation.results, joint))
        return self._classes[value]

    def _join(self, one: Classes, other: Classes) -> Classes:
        if one is other or len(other.first) == 1:
            return one
        if len(one.first) == 1:
            return other
        if (pair := (id(one), id(other))) not in self._joined:
            both = classes_of(one.of_state.astype(np.int64) * len(other.first) + other.of_state)
            same = (each for each in (one, other) if len(each.first) == len(both.first))
            self._joined[pair] = next(same, both)
        return self._joined[pair]

    def table(self, wanted: Sequence[int]) -> Table:
        """For values that depend on a lane's inputs."""
        traced, arrays = self.traced, list[np.ndarray]()

        def operand(value: int, classes: Classes) -> int | None:
            if traced.depends[value] == STATE:
                arrays.append(self.known[value][classes.first])
            elif traced.depends[value] == _MIXED and self.classes(value) is not classes:
                arrays.append(self.classes(value).of_state[classes.first])
            else:
                return None
            return len(arrays) - 1

        operands = tuple(
            tuple(operand(k, self.classes(equation.results[0])) for k in equation.operands)
            for equation in traced.leading_to(wanted, lambda k: traced.depends[k] == STATE)
        )
        return Table(arrays, traced, operands, tuple(wanted))

    def rows(self, builder: Builder, values: Sequence[int]) -> tuple[list[Rows], list[int]]:
        """Each value's row in each state, and the values that the program takes as inputs."""
        traced, source = self.traced, {e.results[0]: e for e in self.traced.equations if e.results}

        def is_leaf(k: int) -> bool:
            scalar = not traced.types[k].shape and traced.types[k].dtype == float
            simple = traced.depends[k] == _MIXED and scalar and k in source
            return not (simple and source[k].primitive.name in _ARITHMETIC)

        arithmetic = traced.leading_to(values, is_leaf)
        read = [*values, *(k for equation in arithmetic for k in equation.operands)]
        by_class: dict[int, Rows] = {}
        inputs = []
        for k in filter(is_leaf, dict.fromkeys(read)):
            first = self.classes(k).first
            if k in self.known:
                by_class[k] = builder.constants(self.known[k][first])
            elif k in traced.constants:
                by_class[k] = builder.constants(traced.constants[k][None])
            else:
                by_class[k] = builder.inputs(len(first), *traced.types[k].shape)
                inputs.append(k)
        minus_one, readers = builder.constants(np.array([-1.0]))[self._one.of_state], Counter(read)
        sums: dict[int, list[_Term]] = {}

        def whole(k: int) -> Rows:
            """By state."""
            if k not in by_class:
                by_class[k] = self._total(builder, sums.pop(k))
            return by_class[k][self.classes(k).of_state]

        def term(classes: Classes, *factors: Rows) -> _Term:
            return _Term(classes, [rows[classes.first] for rows in factors])

        for primitive, _, operands, (result,) in arithmetic:
            if primitive.name == "mul":
                sums[result] = [term(self.classes(result), *map(whole, operands))]
                continue
            sums[result] = []
            for place, k in enumerate(operands, 1):
                if primitive.name != "add" and place == len(operands):
                    sums[result].append(term(self.classes(k), minus_one, whole(k)))
                elif k in sums and readers[k] == 1:
                    sums[result] += sums.pop(k)
                else:
                    sums[result].append(term(self.classes(k), whole(k)))
        return list(map(whole, values)), inputs

    def _total(self, builder: Builder, terms: list[_Term]) -> Rows:
        """By class. Terms in the same variables are added first, however they were written."""

        def joined(pair: tuple[int, int]) -> Classes:
            return self._join(*(terms[k].classes for k in pair))

        def product(factors: list[Rows]) -> Rows:
            return builder.multiply_add(*factors) if len(factors) > 1 else factors[0]

        while len(terms) > 1:
            terms.sort(key=lambda term: len(term.classes.first))
            pairs = combinations(range(min(len(terms), _COMPARED)), 2)
            pair = min(pairs, key=lambda pair: len(joined(pair).first))
            classes, finer, coarser = joined(pair), terms.pop(pair[1]), terms.pop(pair[0])
            if len(finer.factors) < len(coarser.factors):
                finer, coarser = coarser, finer
            added = product(coarser.factors)[coarser.classes.of_state[classes.first]]
            own = [rows[finer.classes.of_state[classes.first]] for rows in finer.factors]
            add: Any = builder.multiply_add if len(own) > 1 else builder.add
            terms.append(_Term(classes, [add(*own, added)]))
        return product(terms[0].factors)
