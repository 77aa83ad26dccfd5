"""JAX's primitives as operations of a program, with a row for each number of an array.

A truth value is a row that holds 0 or 1.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from structest.engine.program import ONE, ZERO, Builder, Kind, Program, Rows


class NoTranslation(Exception):
    """The kernel cannot do this, so XLA must."""


class ScalarBuilder(Builder):
    """Writes a program for the native kernel alone, with each distinct operation once."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, ...], int] = {}
        self._products: dict[int, tuple[int, ...]] = {}
        self._numbers: dict[float, int] = {}
        self._columns = self._picks = 0
        super().__init__()

    def _emit(self, kind: int, *operands: Any, known: Any = -1) -> Rows:
        known, *arrays = np.broadcast_arrays(known, *operands)
        rows, wanted = known.astype(np.int32), known < 0
        keys = [(kind, *each) for each in zip(*(a[wanted].tolist() for a in arrays), strict=True)]
        if new := [key for key in dict.fromkeys(keys) if key not in self._seen]:
            added = super()._emit(kind, *np.array(new)[:, 1:].T).tolist()
            self._seen.update(zip(new, added, strict=True))
            if kind == Kind.MULTIPLY_ADD:
                self._products |= {self._seen[k]: k[1:3] for k in new if k[3] == ZERO}
        rows[wanted] = [self._seen[key] for key in keys]
        return rows

    def constants(self, values: Any) -> Rows:
        numbers = np.ravel(values).astype(float).tolist()
        new = [number for number in dict.fromkeys(numbers) if number not in self._numbers]
        self._numbers.update(zip(new, super().constants(np.array(new)).tolist(), strict=True))
        return np.array([self._numbers[n] for n in numbers], np.int32).reshape(np.shape(values))

    def data(self, shape: Sequence[int]) -> Rows:
        """Rows for the next columns of the data."""
        first, self._columns = self._columns, self._columns + int(np.prod(shape))
        return self._emit(Kind.DATA, np.arange(first, self._columns)).reshape(shape)

    def picks(self, *shape: int) -> Rows:
        """Rows for the next picks, of which a fused program may have many sets."""
        first, self._picks = self._picks, self._picks + int(np.prod(shape))
        return self._emit(Kind.PICK, np.arange(first, self._picks)).reshape(shape)

    def plus(self, a: Any, b: Any) -> Rows:
        """A sum takes in a product, whose own row the kernel skips if nothing else reads it."""
        a, b = np.broadcast_arrays(a, b)
        swap = np.reshape([row in self._products for row in a.ravel().tolist()], a.shape)
        a, b = np.where(swap, b, a), np.where(swap, a, b)
        pairs = [self._products.get(row, (ONE, row)) for row in b.ravel().tolist()]
        left, right = np.reshape(np.transpose(pairs), (2, *b.shape))
        return self.multiply_add(left, right, a)

    def of_sum(self, kind: Kind, a: Any, b: Any = ZERO) -> Rows:
        return self._emit(kind, a, b)

    def select(self, a: Any, b: Any, c: Any, d: Any = ONE) -> Rows:
        """b where c ≥ d, and otherwise a. With no d, c is a truth value."""
        settled = np.where((d == ONE) & (c == ZERO), a, np.where((d == ONE) & (c == ONE), b, -1))
        return self._emit(Kind.SELECT, a, b, c, d, known=np.where(a == b, a, settled))

    def at_least(self, a: Any, b: Any) -> Rows:
        return self.select(ZERO, ONE, a, b)

    def equal(self, a: Any, b: Any) -> Rows:
        return self.select(ZERO, self.at_least(a, b), b, a)

    def negated(self, truth: Any) -> Rows:
        return self.select(ONE, ZERO, truth)

    def ordered(self, a: Any, b: Any, if_a: Any, if_b: Any) -> Rows:
        """`if_a` if a is the greater, and `if_b` if b is. As in JAX, a tie takes half of each."""
        half = self.constants(0.5)
        tie = self.multiply_add(half, if_a, self.multiply_add(half, if_b))
        return self.select(self.select(tie, if_b, b, a), self.select(if_a, tie, b, a), a, b)

    def extreme(self, terms: Rows, greatest: bool) -> Rows:
        """Of the first axis. As in JAX, those that tie share its derivative alike."""
        pairs = (lambda a, b: (a, b)) if greatest else (lambda a, b: (b, a))
        best = reduce(lambda a, b: self.select(b, a, *pairs(a, b)), terms)
        ties = self.equal(terms, best)
        total, count = (reduce(self.add, x) for x in (self.select(ZERO, terms, ties), ties))
        return self.multiply_add(total, self.of_sum(Kind.RECIPROCAL, count))

    def splice(self, ops: np.ndarray, constants: np.ndarray, inputs: Rows) -> int:
        """Append another program that reads these rows as inputs, and give its first row."""
        first, ops, kinds = self.size, ops.copy(), ops[:, 0]
        rows = first + np.arange(len(ops))
        rows[kinds == Kind.INPUT] = inputs[ops[kinds == Kind.INPUT, 1]]
        rows[: ONE + 1] = ZERO, ONE
        ops[kinds > Kind.PICK, 1:] = rows[ops[kinds > Kind.PICK, 1:]]
        ops[kinds == Kind.CONSTANT, 1] += len(self._constants)
        ops[kinds == Kind.PICK, 1] += self._picks
        self._picks += int(np.count_nonzero(kinds == Kind.PICK))
        ops[kinds == Kind.INPUT, 0] = Kind.ADD  # a copy, in case a lane picks it
        ops[kinds == Kind.INPUT, 1] = rows[kinds == Kind.INPUT]
        self._constants += constants.tolist()
        self._ops.append(ops)
        self.size += len(ops)
        return first

    def finish(self, outputs: Rows) -> Program:
        ops, outputs = np.concatenate(self._ops), np.ravel(outputs).astype(np.int32)
        return Program(ops, np.array(self._constants), outputs)


_ELEMENTWISE: dict[str, Callable[..., Rows]] = {
    "add": ScalarBuilder.plus,
    "sub": ScalarBuilder.minus,
    "mul": ScalarBuilder.multiply_add,
    "neg": lambda p, x: p.minus(ZERO, x),
    "square": lambda p, x: p.multiply_add(x, x),
    "div": lambda p, x, y: p.multiply_add(x, p.of_sum(Kind.RECIPROCAL, y)),
    "exp": lambda p, x: p.of_sum(Kind.EXP, x),
    "expm1": lambda p, x: p.of_sum(Kind.EXPM1, x),
    "log": lambda p, x: p.of_sum(Kind.LOG, x),
    "log1p": lambda p, x: p.of_sum(Kind.LOG, ONE, x),
    "logaddexp": lambda p, x, y: p.of_sum(Kind.EMAX_LOGIT, x, y),
    "logistic": lambda p, x: p.of_sum(Kind.SHARE_LOGIT, ZERO, x),
    "log_ndtr": lambda p, x: p.of_sum(Kind.LOG_SHARE_NORMAL, ZERO, x),
    "ndtr": lambda p, x: p.of_sum(Kind.SHARE_NORMAL, ZERO, x),
    "max": lambda p, x, y: p.ordered(x, y, x, y),
    "min": lambda p, x, y: p.ordered(x, y, y, x),
    "abs": lambda p, x: p.select(p.minus(ZERO, x), x, x, ZERO),
    "ge": ScalarBuilder.at_least,
    "le": lambda p, x, y: p.at_least(y, x),
    "gt": lambda p, x, y: p.select(p.at_least(x, y), ZERO, y, x),
    "lt": lambda p, x, y: p.select(p.at_least(y, x), ZERO, x, y),
    "eq": ScalarBuilder.equal,
    "ne": lambda p, x, y: p.negated(p.equal(x, y)),
    "not": ScalarBuilder.negated,
    "and": lambda p, x, y: p.select(ZERO, y, x),
    "or": lambda p, x, y: p.select(y, ONE, x),
}
_REDUCTIONS = {"sum": "add", "max": "max", "min": "min", "or": "or", "and": "and"}
_OTHERS = ("select_n", "convert_element_type", "integer_pow", "dot_general", "cumsum")


def _power(base: Array, exponent: Array, sign: Any = np.nan) -> Array:
    """`sign` is that of a negative base's power. The logarithm is kept from 0, for its slope."""
    zero = base == 0
    usual = jnp.exp(exponent * jnp.log(jnp.where(zero, 1.0, jnp.abs(base))))
    at_zero = jnp.where(exponent < 0, np.inf, (exponent == 0) + (exponent == 1) * base)
    at_zero += (exponent == 2) * base**2
    return jnp.where(zero, at_zero, jnp.where(base < 0, sign, 1.0) * usual)


def known_power(base: Array, exponent: Array) -> Array:
    """Where the exponent is data, so that JAX can tell whether it is a whole number."""
    return _power(base, exponent, jnp.where(exponent % 1 == 0, 1 - 2 * (exponent % 2), np.nan))


REWRITTEN: dict[str, Callable[..., Array]] = {
    "pow": _power,
    "sqrt": lambda x: _power(x, jnp.array(0.5)),
    "tanh": lambda x: lax.logistic(2 * x) - lax.logistic(-2 * x),
    "erfc": lambda x: 2 * jnp.exp(log_ndtr(-(2**0.5) * x)),
    "erf": lambda x: -jnp.expm1(np.log(2) + log_ndtr(-(2**0.5) * x)),
    "is_finite": lambda x: jnp.abs(x) < np.inf,
}
"""Primitives that the kernel lacks, in terms of those that it has."""

TRANSLATED = {*_ELEMENTWISE, *_OTHERS, *REWRITTEN, *(f"reduce_{n}" for n in _REDUCTIONS)}


def translate(
    builder: ScalarBuilder,
    name: str,
    settings: Mapping[str, Any],
    operands: Sequence[Rows],
    types: Sequence[np.dtype],
) -> Rows:
    """The rows of one primitive's result. `types` are those of its operands, and then its own."""
    x, result = operands[0], types[-1]
    step = _REDUCTIONS.get(name.removeprefix("reduce_"), name)
    rounds = result != np.float64 and (step == "div" or result.kind in "fc")
    if rounds or not x.size or (step in ("not", "and", "or") and result != np.bool_):
        raise NoTranslation(f"{name} of {result}")
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](builder, *operands)
    if name == "select_n" and len(operands) == 3:
        return builder.select(operands[1], operands[2], x)
    if name == "convert_element_type" and result == np.bool_:
        return builder.negated(builder.equal(x, ZERO))
    if name == "convert_element_type" and np.can_cast(types[0], result, "same_kind"):
        return x
    if name == "integer_pow" and settings["y"]:
        power = reduce(builder.multiply_add, [x] * abs(settings["y"]))
        return power if settings["y"] > 0 else builder.of_sum(Kind.RECIPROCAL, power)
    if name == "dot_general":
        return _dot(builder, *operands, settings["dimension_numbers"])  # type: ignore[call-arg]
    if name == "cumsum" and not settings["reverse"]:
        sums = list(np.moveaxis(x, settings["axis"], 0))
        for k in range(1, len(sums)):
            sums[k] = builder.plus(sums[k - 1], sums[k])
        return np.stack(sums, settings["axis"])
    if name.startswith("reduce_") and step in _ELEMENTWISE:
        terms = _leading(x, settings["axes"])
        if step in ("max", "min") and len(terms) > 2:
            return builder.extreme(terms, step == "max")
        return reduce(lambda a, b: _ELEMENTWISE[step](builder, a, b), terms)
    raise NoTranslation(name)


def _leading(x: Rows, axes: Sequence[int]) -> Rows:
    """With these axes merged into the first."""
    x = np.moveaxis(x, axes, range(len(axes)))
    return x.reshape(-1, *x.shape[len(axes) :])


def _dot(builder: ScalarBuilder, left: Rows, right: Rows, dimensions: Any) -> Rows:
    (summed, shared), total = dimensions, np.array(ZERO)
    left, right = (
        _leading(np.moveaxis(x, [*a, *b], range(len(a) + len(b))), range(len(a)))
        for x, a, b in zip((left, right), summed, shared, strict=True)
    )
    own = [x.ndim - 1 - len(shared[0]) for x in (left, right)]
    left = left.reshape(*left.shape, *[1] * own[1])
    right = np.expand_dims(right, [1 + len(shared[0]) + k for k in range(own[0])])
    for a, b in zip(left, right, strict=True):
        total = builder.multiply_add(a, b, total)
    return total
