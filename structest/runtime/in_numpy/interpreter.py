"""A trace run in NumPy, one operation at a time, where that is over before XLA would have compiled.

Around the kernel there are thousands of small operations. XLA takes milliseconds to compile each,
and NumPy microseconds to run it. Only a loop that repays it is compiled, as is an operation that
NumPy lacks. The choice rests on the trace alone, and never on a clock, so that a call gives the
same digits every time.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from string import ascii_letters
from typing import Any, NamedTuple

import jax
import numpy as np

from structest.runtime.cores import map_on_devices
from structest.runtime.equations import Equation, Equations
from structest.runtime.in_numpy.compiled import Part
from structest.runtime.in_numpy.rules import ELEMENTWISE, NoRule, Shape, reshaped, rule_for, spread

_TO_COMPILE, _TO_CALL, _PER_NUMBER, _PER_ROW = 4e-3, 2e-6, 1.3e-9, 6e-9
"""Assumptions: the seconds that an operation takes XLA to compile, and NumPy to call and to do."""

_TO_CALL_PART, _XLA_SHARE, _WORTH_A_THREAD = 1e-4, 0.1, 5e-3
"""And the seconds that a compiled part takes to call, its share of NumPy's time for the work, and
the seconds of such work in each step of a loop for which the steps go on several cores."""

_FEWEST_COMPILED = 20  # operations; a shorter program compiles no faster
_FEW = 4096  # numbers, which are not worth the trouble of saving
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "unstack", "split")
_CALLS = ("custom_jvp_call", "custom_vjp_call", "closed_call", "eval_jaxpr")

DEFINITIONS: dict[Any, Callable[..., Any]] = {}
"""The package's own primitives, each as a function of its operands and settings."""


class _Step(NamedTuple):
    """`result` is a list if the function gives several. The `spent` values are read no more."""

    function: Callable[..., Any]
    operands: Sequence[int]
    result: Any
    spent: Sequence[int] = ()


class _Cost(NamedTuple):
    """Of some `operations`: NumPy's `seconds` for one run and, for those that are in compiled
    `parts`, the seconds of `compiling` them and of one run `in_xla`."""

    operations: int = 0
    seconds: float = 0.0
    parts: tuple[Part, ...] = ()
    compiling: float = 0.0
    in_xla: float = 0.0

    def __add__(self, other: Any) -> "_Cost":
        return _Cost(*map(operator.add, self, other))

    @property
    def whole(self) -> float:
        """The seconds that they would take to compile as one."""
        return _TO_COMPILE * max(self.operations, _FEWEST_COMPILED)

    def favours_xla(self, runs: float) -> bool:
        """The parts are mostly shared with other programs, so they count only if they are many."""
        return max(self.compiling, runs * self.seconds) > self.whole


@dataclass(frozen=True)
class Routine:
    """The first values are its arguments."""

    values: list[Any]
    steps: list[_Step]
    results: list[int]
    cost: _Cost

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self.values[len(arguments) :]]
        for function, operands, result, spent in self.steps:
            if type(result) is int:
                values[result] = function(*[values[k] for k in operands])
            else:
                for k, found in zip(result, function(*[values[k] for k in operands]), strict=True):
                    values[k] = found
            for k in spent:
                values[k] = None
        return [values[k] for k in self.results]


class _Inlined(Equations):
    """Without what matters only to derivatives."""

    def _follow(self, each: Any, operands: list[int]) -> list[int]:
        if each.primitive.name == "stop_gradient":
            return operands
        if each.primitive.name in _CALLS:
            return self._inline(each.params.get("call_jaxpr") or each.params["jaxpr"], operands)
        if each.primitive in DEFINITIONS:
            whole = jax.make_jaxpr(partial(DEFINITIONS[each.primitive], **each.params))
            return self._inline(whole(*(self.types[k] for k in operands)), operands)
        return super()._follow(each, operands)


class _Writer:
    """Of a routine for so many `runs`.

    A broadcast value is `held` in its smaller shape until some operation needs it whole.
    """

    def __init__(self, closed: Any, runs: float) -> None:
        self.runs = runs
        self.trace = trace = _Inlined(closed, [1] * len(closed.in_avals))
        self.values: list[Any] = [trace.constants.get(k) for k in range(len(trace.types))]
        self.held: list[Shape] = [each.shape for each in trace.types]
        self.steps: list[tuple[_Step, _Cost]] = []
        self._whole: dict[int, int] = {}
        self._factors: dict[int, tuple[int, ...]] = {}

    def routine(self) -> Routine:
        for equation in self.trace.leading_to(self.trace.results):
            try:
                self._write(equation)
            except NoRule:
                self._add_part(equation, _Cost(_operations_in(equation.settings)))
        results = list(map(self._in_full, self.trace.results))
        needed, steps, total = set(results), [], _Cost()
        for step, cost in reversed(self.steps):
            if not needed.isdisjoint([step.result] if type(step.result) is int else step.result):
                steps.append(step._replace(spent=list(set(step.operands) - needed)))
                total += cost
                needed.update(step.operands)
        values = [x if k in needed else None for k, x in enumerate(self.values)]
        return Routine(values, steps[::-1], results, total)

    def _add(self, function: Any, operands: Sequence[int], result: Any, work: Shape = (0,)) -> None:
        """`work` is the shape of the numbers that it goes through."""
        numbers, row = math.prod(work), next((n for n in work[::-1] if n > 1), 1)
        cost = _Cost(1, _TO_CALL + numbers * (_PER_NUMBER + _PER_ROW / row))
        self.steps.append((_Step(function, operands, result), cost))

    def _add_part(self, equation: Equation, cost: _Cost) -> None:
        """`cost` is the one that it would have in NumPy."""
        part = Part(equation, [self.trace.types[k] for k in equation.operands])
        step = _Step(part, list(map(self._in_full, equation.operands)), equation.results)
        in_xla = cost.in_xla + _XLA_SHARE * cost.seconds
        own = _Cost(cost.operations, _TO_CALL_PART, (part,), cost.whole, in_xla)
        self.steps.append((step, own))

    def _in_full(self, value: int) -> int:
        shape = self.trace.types[value].shape
        if self.held[value] != shape and value not in self._whole:
            self._whole[value] = len(self.values)
            self.values.append(None)
            self._add(partial(spread, shape=shape), [value], self._whole[value])
        return self._whole.get(value, value)

    def _write(self, equation: Equation) -> None:
        name, (primitive, settings, operands, results) = equation.primitive.name, equation
        if name in ("scan", "cond"):
            return self._write_nested(equation)
        if name == "reduce_sum" and operands[0] in self._factors:
            return self._sum_of_products(operands[0], settings["axes"], results[0])
        kinds, shapes = [self.trace.types[k] for k in results], [self.held[k] for k in operands]
        function = rule_for(name, settings, kinds)
        if name in ELEMENTWISE:
            self.held[results[0]] = np.broadcast_shapes(*shapes)
        elif name == "broadcast_in_dim":
            sizes = dict(zip(settings["broadcast_dimensions"], shapes[0], strict=False))
            self.held[results[0]] = tuple(sizes.get(k, 1) for k in range(kinds[0].ndim))
            function = partial(reshaped, shape=self.held[results[0]])
        else:
            operands = tuple(map(self._in_full, operands))
        size, given = (
            sum(math.prod(self.held[k]) for k in results),
            [self.values[k] for k in operands],
        )
        if (
            name == "mul"
            and size > _FEW
            and all(shapes)
            and self.held[results[0]] == kinds[0].shape
        ):
            self._factors[results[0]] = operands
        is_constant = name != "ffi_call" and all(x is not None for x in given)
        if is_constant and size <= max([_FEW, *map(np.size, given)]):
            found = function(*given) if primitive.multiple_results else [function(*given)]
            for k, value in zip(results, found, strict=True):
                self.values[k] = np.asarray(value)
            return None
        read = shapes if name.startswith(("reduce", "dot", "scatter")) else ()
        work = (0,) if name in _VIEWS else max([self.held[results[0]], *read], key=math.prod)
        return self._add(
            function, operands, results if primitive.multiple_results else results[0], work
        )

    def _sum_of_products(self, product: int, axes: Shape, result: int) -> None:
        """Without storing the products, which may far outnumber their factors."""
        names = ascii_letters[: len(self.held[product])]
        kept = "".join(name for k, name in enumerate(names) if k not in axes)
        function = partial(np.einsum, f"{names},{names}->{kept}")
        self._add(function, self._factors[product], result, self.held[product])

    def _write_nested(self, equation: Equation) -> None:
        settings, types = equation.settings, self.trace.types
        length = settings.get("length", 1)
        traces = settings.get("branches") or [settings["jaxpr"]]
        bodies = [_Writer(each, self.runs * length).routine() for each in traces]
        cost = sum((body.cost for body in bodies), _Cost())
        cost = cost._replace(seconds=length * cost.seconds, in_xla=length * cost.in_xla)
        if cost.favours_xla(self.runs):
            return self._add_part(equation, cost)
        function: Any = partial(_branch, bodies)
        if "branches" not in settings:
            given, results = ([types[k] for k in values] for values in equation[2:])
            shared, carried = scan_parts(given, results, settings["jaxpr"])
            stacks = [(types[k].shape, types[k].dtype) for k in equation.results[carried:]]
            order = range(length)[:: -1 if settings["reverse"] else 1]
            function = partial(_scan, bodies[0], order, shared, shared + carried, stacks)
        step = _Step(function, list(map(self._in_full, equation.operands)), equation.results)
        return self.steps.append((step, cost))


def _operations_in(settings: Mapping[str, Any]) -> int:
    """Of an equation with these settings, and of the traces within it."""
    inner = (x for each in settings.values() for x in (each if type(each) is tuple else [each]))
    return 1 + sum(_operations_in(each.params) for x in inner for each in getattr(x, "eqns", ()))


def scan_parts(operands: Sequence[Any], results: Sequence[Any], body: Any) -> tuple[int, int]:
    """How many operands a scan's steps share, and how many they carry, from the arrays' types.

    Versions of JAX give these in different settings.
    """
    whole, carried = (
        sum(outside.ndim == inside.ndim for outside, inside in zip(*pair, strict=True))
        for pair in ((operands, body.in_avals), (results, body.out_avals))
    )
    return whole - carried, carried


def _branch(bodies: list[Routine], index: Any, *operands: Any) -> list[Any]:
    return bodies[min(max(int(index), 0), len(bodies) - 1)](*operands)


def _scan(body: Routine, order: range, first: int, end: int, stacks: Any, *operands: Any) -> Any:
    carried, stacked = operands[first:end], [np.empty(*each) for each in stacks]

    def advance(step: int, *carried: Any) -> list[Any]:
        found = body(*operands[:first], *carried, *(x[step] for x in operands[end:]))
        for stack, value in zip(stacked, found[end - first :], strict=True):
            stack[step] = value
        return found[: end - first]

    if not carried and body.cost.in_xla > _WORTH_A_THREAD:
        map_on_devices(np.errstate(all="ignore")(advance), order)
        return stacked
    return [*reduce(lambda carried, step: advance(step, *carried), order, [*carried]), *stacked]


@dataclass(frozen=True)
class Interpreted:
    """Takes a function's arguments as leaves, and gives its result with NumPy arrays."""

    routine: Routine
    structure: Any

    def compile(self, kept: bool = False) -> "Interpreted":
        """Its parts, which must be done before it runs."""
        for part in self.routine.cost.parts:
            part.compile(kept)
        return self

    def __call__(self, *leaves: Any) -> Any:
        with np.errstate(all="ignore"), jax.core.eval_context():
            return self.structure.unflatten(map(np.asarray, self.routine(*map(np.asarray, leaves))))


def interpreted(traced: Any, runs: float) -> Interpreted | None:
    """What `jax.jit(f).trace` gave, if so many `runs` of it take less time than compiling it."""
    if not runs < math.inf or len(traced.jaxpr.in_avals) != traced.in_tree.num_leaves:
        return None
    with np.errstate(all="ignore"):
        routine = _Writer(traced.lojax.jaxpr, runs).routine()
    if routine.cost.favours_xla(runs):
        return None
    return Interpreted(routine, jax.tree.structure(traced.out_info))


def run_briefly(function: Callable[..., Any], statics: int = 0) -> Callable[..., Any]:
    """Like `jax.jit`, for code that runs a few times. No trace may call it."""

    def run(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[statics:])
        return _prepared(function, arguments[:statics], structure, shapes_of(leaves))(*leaves)

    return run


@lru_cache(maxsize=64)
def _prepared(function: Any, fixed: Any, structure: Any, shapes: Any) -> Callable[..., Any]:
    whole = jax.jit(lambda *leaves: function(*fixed, *structure.unflatten(leaves)))
    traced = whole.trace(*(jax.ShapeDtypeStruct(*each) for each in shapes))
    unoptimised: Any = {"xla_backend_optimization_level": 0}
    ready = interpreted(traced, runs=3)
    return ready.compile() if ready else traced.lower().compile(unoptimised)


def shapes_of(leaves: Sequence[Any]) -> tuple[Any, ...]:
    return tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves)
