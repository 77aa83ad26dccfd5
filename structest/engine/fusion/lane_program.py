"""A lane's whole function as one program, so that the kernel runs it and XLA compiles none of it.

The function is traced for one lane. Each number that depends on the parameters becomes a row, and
the program of any solver that it calls is spliced in. What depends on the data alone stays in JAX.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.engine import kernel
from structest.engine.fusion.primitives import (
    REWRITTEN,
    TRANSLATED,
    NoTranslation,
    ScalarBuilder,
    known_power,
    translate,
)
from structest.engine.program import ONCE, Program, Rows
from structest.engine.sweep import is_sweep, operands_of
from structest.engine.tracing import LANE, STATE, Traced
from structest.runtime.equations import Equation
from structest.runtime.in_numpy.interpreter import run_briefly, scan_parts
from structest.runtime.in_numpy.rules import MOVES, NoRule, rule_for
from structest.runtime.lanes import Kernel, Local

_INDEXED = ("gather", "dynamic_slice")
_LOGIC = ("and", "or", "not", "reduce_and", "reduce_or", "convert_element_type")
_PLACE_MARK = 0.375  # added to each position, to tell it from what a look-up fills in

_Picker = Callable[[dict[int, Any]], Array]
"""From the values of the data, the rows that a lane picks."""


@jax.jit
def cancelling_shift(shift: Array) -> Array:
    """One that the result does not depend on, as in a log-sum-exp, so it needs no derivative.

    The kernel, which cannot stop a derivative, knows it by name and lets that cancel.
    """
    return lax.stop_gradient(shift)


@dataclass(frozen=True)
class FusedKernel(Kernel):
    """A kernel with one output, which the native kernel runs whole if it has every operation."""

    lanes_per_row: int = field(default=1, kw_only=True)

    def native(self, local: Local, tables: Any) -> Callable[..., Any] | None:
        if not kernel.uses_kernel():
            return None
        leaves, structure = jax.tree.flatten(tables)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        return _fused(self, tuple(sorted(local)), structure, shapes)


@lru_cache(maxsize=32)
def _fused(work: FusedKernel, names: tuple[str, ...], structure: Any, shapes: Any) -> Any:
    local = dict.fromkeys(names, np.zeros(1))
    data = np.zeros(1, np.int32), structure.unflatten(shapes)
    try:
        traced = _Unrolled(lambda local, data: work.value(local, *data), local, data)
        return Fused(traced, names, work.lanes_per_row)
    except (NoTranslation, NoRule):
        return None


def _name_of(primitive: Any, settings: dict[str, Any]) -> str:
    """A function with a derivative of its own goes by its name, since the kernel may have it."""
    if primitive.name != "custom_jvp_call":
        return primitive.name
    return settings["call_jaxpr"].jaxpr.debug_info.func_name.removeprefix("_")


def lacking(traced: Traced, moving: Collection[int], outputs: Iterable[int]) -> str:
    """An operation on the `moving` inputs that the kernel lacks, found without translating."""
    moved = set(moving)
    for equation in traced.leading_to(outputs):
        name = _name_of(equation.primitive, equation.settings)
        if moved.intersection(equation.operands):
            moved.update(equation.results)
            if name in _INDEXED and moved.intersection(equation.operands[1:]):
                return "a look-up at a place that a parameter decides"
            if name not in {*TRANSLATED, *MOVES, *_INDEXED, "scan"}:
                return f'"{name}" of a parameter'
    return ""


class _Unrolled(Traced):
    """With loops written out, and in terms of the operations that the kernel has."""

    @cached_property
    def loops(self) -> list[range]:
        """The values that each loop computes."""
        return []

    def _follow(self, each: Any, operands: list[int]) -> list[int]:
        name, settings = each.primitive.name, each.params
        if not any(self.depends[k] & LANE for k in operands):
            return self._record(each, operands)
        if name == "custom_jvp_call":
            inner = settings["call_jaxpr"].jaxpr.eqns
            if len(inner) == 1 and is_sweep(inner[0].primitive):
                return self._inline(settings["call_jaxpr"], operands)
        if settings.get("name") == "cancelling_shift":
            return operands
        if name in REWRITTEN:
            known = name == "pow" and self.is_known(operands[1])
            rewrite = jax.make_jaxpr(known_power if known else REWRITTEN[name])
            return self._inline(rewrite(*(self.types[k] for k in operands)), operands)
        if name == "scan" and settings["length"] and not settings["reverse"]:
            return self._fold(each, operands)
        return super()._follow(each, operands)

    def _fold(self, each: Any, operands: list[int]) -> list[int]:
        body, steps = each.params["jaxpr"], each.params["length"]
        first, kept = scan_parts(
            [x.aval for x in each.invars], [x.aval for x in each.outvars], body
        )
        whole, start = first + kept, len(self.types)
        shared, carried, sliced = operands[:first], operands[first:whole], operands[whole:]
        take = jax.make_jaxpr(lambda *xs: [[x[step] for x in xs] for step in range(steps)])
        slices = self._inline(take(*(self.types[k] for k in sliced)), sliced)
        found = []
        for own in np.reshape(slices, (steps, -1)).tolist():
            found.append(self._inline(body, [*shared, *carried, *own]))
            carried = found[-1][:kept]
        self.loops.append(range(start, len(self.types)))
        stack = jax.make_jaxpr(lambda *xs: jnp.concatenate([x[None] for x in xs]))
        for results in list(zip(*found, strict=True))[kept:]:
            carried += self._inline(stack(*(self.types[k] for k in results)), list(results))
        return carried


class Fused:
    """The program, and the values of the data that it reads."""

    def __init__(self, traced: _Unrolled, names: tuple[str, ...], lanes_per_row: int) -> None:
        self.traced, self.names, self.lanes_per_row = traced, names, lanes_per_row
        self._source = {k: equation for equation in traced.equations for k in equation.results}
        self._builder, self._columns = ScalarBuilder(), list[int]()
        self._pickers: list[tuple[Sequence[int], _Picker]] = []  # each with the data that it reads
        self._rows = {k: self._builder.inputs(1) for k in traced.inputs}
        if traced.types[traced.outputs].shape != (1,):
            raise NoTranslation("several results")
        equations = traced.leading_to([traced.outputs], self._is_leaf)
        self._known = self._evaluated(equations)
        for equation in equations:
            self._rows.update(zip(equation.results, self._translated(equation), strict=True))
        self.program: Program = self._builder.finish(self._rows_of(traced.outputs))

    def _is_leaf(self, value: int) -> bool:
        """Numbers that are only repeated or moved need no further rows, whatever they depend on.

        The kernel also does a loop's logic, which XLA would compile anew for each step.
        """
        traced, source = self.traced, self._source.get(value)
        if not (source and traced.is_known(value)):
            return traced.is_known(value)
        logic = source.primitive.name in _LOGIC
        logic &= all(traced.types[k].dtype == bool for k in source.operands)
        in_loop = traced.depends[value] and any(value in each for each in traced.loops)
        moved = source.primitive.name in ("broadcast_in_dim", "reshape", "squeeze", "slice")
        return not (moved or (logic and in_loop))

    def _differs_by_lane(self, equation: Equation) -> bool:
        """Whether it is a look-up whose place is no constant."""
        indices = equation.operands[1:] if equation.primitive.name in _INDEXED else ()
        return any(self.traced.depends[k] for k in indices)

    def _may_transpose(self, equation: Equation) -> bool:
        """Under vmap, a function with a derivative of its own may move the batch's axis."""
        shape = self.traced.types[equation.results[0]].shape
        named = _name_of(equation.primitive, equation.settings) != equation.primitive.name
        return named and sum(size > 1 for size in shape) > 1

    def _evaluated(self, equations: Sequence[Equation]) -> dict[int, np.ndarray]:
        """The constants, and the order in which each function that may transpose takes numbers."""
        traced = self.traced
        read = dict.fromkeys(k for e in equations for k in e.operands if not traced.depends[k])
        places = {k for e in equations if e.primitive.name in _INDEXED for k in e.operands[1:]}
        wanted = [
            k for k in read if (self._is_leaf(k) or k in places) and k not in traced.constants
        ]

        def compute() -> dict[int, Any]:
            values = traced.evaluate(wanted, {})
            found = {k: values[k] for k in wanted}
            for equation in filter(self._may_transpose, equations):
                shapes = [traced.types[k].shape for k in equation.operands]
                found[equation.results[0]] = [
                    _probed(equation, shapes, k) for k in range(len(shapes))
                ]
            return found

        with jax.core.eval_context():  # this runs while JAX traces something else
            return traced.constants | jax.device_get(run_briefly(compute)())

    def _rows_of(self, value: int) -> Rows:
        if value not in self._rows and self.traced.depends[value] == STATE:
            self._rows[value] = self._builder.data(self.traced.types[value].shape)
            self._columns.append(value)
        elif value not in self._rows:
            self._rows[value] = self._builder.constants(self._known[value])
        return self._rows[value]

    def _translated(self, equation: Equation) -> list[Rows]:
        name, types = _name_of(equation.primitive, equation.settings), self.traced.types
        if is_sweep(equation.primitive):
            return [self._spliced(equation)]
        if self._differs_by_lane(equation):
            return [self._picked(equation)]
        if name in (*MOVES, *_INDEXED):
            return self._moved(equation)
        if name not in TRANSLATED:
            raise NoTranslation(name)
        operands, result = list(map(self._rows_of, equation.operands)), types[equation.results[0]]
        if self._may_transpose(equation):
            ranks = (np.unique(x, return_inverse=True)[1] for x in self._known[equation.results[0]])
            operands = [x.ravel()[k] for x, k in zip(operands, ranks, strict=True)]
        elif name != equation.primitive.name:
            operands = [np.resize(x, result.shape) for x in operands]
        kinds = [types[k].dtype for k in (*equation.operands, *equation.results)]
        rows = translate(self._builder, name, equation.settings, operands, kinds)
        return [np.broadcast_to(rows, result.shape)]

    def _beyond(self, equation: Equation) -> Rows:
        """What a look-up gives outside its array."""
        fill = equation.settings.get("fill_value")
        return self._builder.constants(np.nan if fill is None else fill)

    def _moved(self, equation: Equation) -> list[Rows]:
        """Rows move as their numbers would."""
        name, settings, (first, *others) = equation.primitive.name, *equation[1:3]
        if name in _INDEXED:
            settings = settings | {"fill_value": self._beyond(equation)}
        given = [self._known[k] if name in _INDEXED else self._rows_of(k) for k in others]
        rule = rule_for(name, settings, [self.traced.types[k] for k in equation.results])
        found = rule(self._rows_of(first), *given)
        return list(map(np.asarray, found if equation.primitive.multiple_results else [found]))

    def _picked(self, equation: Equation) -> Rows:
        """A look-up at a place that the data decide."""
        source, *indices = equation.operands
        if not all(map(self.traced.is_known, indices)):
            raise NoTranslation("a look-up at a place that a parameter decides")
        beyond, marked = self._beyond(equation), self._rows_of(source) + _PLACE_MARK

        def rows(values: dict[int, Any]) -> Array:
            (found,) = equation(marked, *(values[k] for k in indices))
            return jnp.where(found % 1 == _PLACE_MARK, found, beyond)

        self._pickers.append((indices, rows))
        return self._builder.picks(*self.traced.types[equation.results[0]].shape)

    def _spliced(self, equation: Equation) -> Rows:
        solver, picks, inputs = operands_of(equation.settings["form"], equation.operands)
        fields = solver.ops, solver.constants, solver.outputs
        is_simple = len(equation.results) == 1 and len(inputs) == 1
        is_simple &= equation.settings["form"].repeats == ONCE
        if not is_simple or self.traced.depends[picks] & LANE or not set(fields) <= {*self._known}:
            raise NoTranslation("this call of a solver")
        ops, constants, outputs = (self._known[k] for k in fields)
        first = self._builder.splice(ops, constants, self._rows_of(inputs[0])[:, 0])
        self._pickers.append(([picks], lambda values: values[picks] + first))
        return (first + outputs)[:, None]

    @cached_property
    def _read(self) -> Callable[[Array, Any], tuple[Array, Array]]:
        """For each row of the tables: the numbers that the program reads, and its picks."""
        traced, needed = self.traced, [k for reads, _ in self._pickers for k in reads]

        def read(row: Array, tables: Any) -> tuple[Array, Array]:
            given = dict(zip(traced.keys, jax.tree.leaves((row[None], tables)), strict=True))
            values = traced.evaluate([*self._columns, *needed], given)
            columns = [jnp.ravel(values[k]).astype(float) for k in self._columns] or [jnp.zeros(1)]
            picks = [jnp.ravel(rows(values)).astype("int32") for _, rows in self._pickers]
            return jnp.concatenate(columns), jnp.concatenate(picks or [jnp.zeros(0, "int32")])

        return jax.jit(jax.vmap(read, (0, None)))

    def __call__(
        self, wrt: Sequence[tuple[str, ...]], local: Local, rows: Array, tables: Any
    ) -> Array:
        """What `runtime.lanes.Kernel.native` describes."""
        each, own = self.lanes_per_row, rows[:: self.lanes_per_row].astype("int32")
        # Skipped lanes repeat a real one, so that they add no work to their block.
        data, picks = self._read(jnp.where(own >= 0, own, jnp.maximum(own.max(), 0)), tables)
        units = jnp.where(rows >= 0, np.arange(len(rows)) // each, -1)
        point = jnp.stack([local[name] for name in self.names])
        call = partial(
            kernel.derivatives,
            self.program,
            jnp.repeat(picks.T, each, axis=1),
            point,
            (data, units),
        )
        moving = list(dict.fromkeys(name for names in wrt for name in names))
        value, *found = self._derivatives(call, moving, len(wrt))
        if not wrt:
            return value[0]
        slopes = [found[0][np.array([self.names.index(name) for name in names])] for names in wrt]
        first = jnp.concatenate([value, slopes[0]])
        if len(wrt) == 1:
            return first
        inner, outer = ([moving.index(name) for name in names] for names in wrt)
        hessian = found[1].reshape(len(moving), len(moving), -1)
        if inner != outer:
            hessian = hessian[np.ix_(outer, inner)]
        return jnp.concatenate([first[None], jnp.concatenate([slopes[1][:, None], hessian], 1)])

    def _derivatives(self, call: Callable[..., list[Array]], moving: list[str], order: int) -> Any:
        """A Hessian in more directions than the kernel takes is found two blocks at a time."""

        def along(names: list[str]) -> list[Array]:
            return call(np.array([names.index(n) if n in names else -1 for n in self.names]), order)

        if order < 2 or len(moving) <= kernel.MOST_DIRECTIONS:
            return along(moving)
        count = -(-2 * len(moving) // kernel.MOST_DIRECTIONS)
        source, parts, size = np.zeros((len(moving), len(moving)), int), list[Array](), 0
        for pair in combinations(np.array_split(np.arange(len(moving)), count), 2):
            places = np.concatenate(pair)
            *first_order, part = along([moving[k] for k in places])
            source[np.ix_(places, places)] = size + np.arange(len(part)).reshape(len(places), -1)
            parts, size = [*parts, part], size + len(part)
        return *first_order, jnp.concatenate(parts)[source.ravel()]


def _probed(equation: Equation, shapes: Sequence[tuple[int, ...]], chosen: int) -> Array:
    """The result for rising values of one operand, whose order shows where each of them goes."""
    given = [np.full(shape, -50.0) for shape in shapes]
    given[chosen] = np.linspace(0.1, 0.9, given[chosen].size).reshape(shapes[chosen])
    return equation(*given)[0].round(12)
