"""A finite graph as arrays of one shape, for a loop that takes a block of states at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.engine.graph import Graph
from structest.engine.program import PROHIBITIVE
from structest.engine.tables import Table, Tabulation
from structest.engine.tracing import Traced

_ZERO, _ONE, _CLOSED = range(3)


class States(NamedTuple):
    """Arrays with states first. Utility, discount and chance are positions in `Flat.numbers`.

    A path is one branch of each step. `target` [states, choices, paths] is the place of the state
    that it leads to, and `chance` [states, choices, paths, steps] leaves out the certain steps.
    `further` [states, choices] is the position of a number of the caller's, such as a wage, and
    `bias` [states, 2] that of the factors of `Bias`.
    """

    key: Any
    place: Any
    period: Any
    utility: Any
    discount: Any
    further: Any
    bias: Any
    target: Any
    chance: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flat:
    """Each period's states are padded to whole blocks; `place` says where the graph's are.

    The places after them belong to `ends`: each terminal value, and last the 0 after an exit.
    """

    states: States
    place: Any
    ends: Any
    sources: list[Any]
    checks: tuple[int, ...] = field(metadata={"static": True})
    block: int = field(metadata={"static": True})
    bias: str = field(metadata={"static": True})

    def numbers(self, inputs: Any) -> Array:
        """Every distinct utility and chance for one lane, all NaN if the model is invalid there."""
        inputs = jax.tree.map(lambda x: jnp.asarray(x)[..., None], inputs)
        parts, invalid = [], jnp.array(False)
        for source, checks in zip(self.sources, self.checks, strict=True):
            values = source.evaluate(inputs) if isinstance(source, Table) else [source]
            parts += [value.ravel() for value in values[: len(values) - checks]]
            for fault in values[len(values) - checks :]:
                invalid |= fault.any()
        return jnp.concatenate(parts) + jnp.where(invalid, jnp.nan, 0.0)

    def backward(self, solve: Callable[[Any, States], Any], start: Any) -> Any:
        """Fill arrays with places first, from the last block on.

        `solve(arrays, states)` gives their part, and further results that are joined and returned.
        """
        count = len(self.states.period) // self.block
        blocks = jax.tree.map(lambda x: x.reshape(count, self.block, *x.shape[1:]), self.states)

        def stored(arrays: Any, found: Any, first: Any) -> Any:
            store = partial(
                lax.dynamic_update_slice_in_dim,
                start_index=first,
                axis=0,
                allow_negative_indices=False,
            )
            return jax.tree.map(store, arrays, found)

        # A block is stored in the next round. XLA would otherwise fuse its arithmetic with the
        # update, and then rewrite the whole array each time.
        def step(before: Any, block: tuple[Array, States]) -> tuple[Any, Any]:
            arrays = stored(before[0], before[1], block[0])
            found, further = solve(arrays, block[1])
            return (arrays, found), further

        later = self.block * (jnp.arange(1, count + 1) % count)
        blank = jax.tree.map(lambda x: x[: self.block], start)
        last, further = lax.scan(step, (start, blank), (later, blocks), reverse=True)
        return stored(last[0], last[1], 0), jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[2:]), further
        )

    def at(self, numbers: Any) -> States:
        """The graph's states with these numbers."""
        places = take(self.place, numbers)
        return jax.tree.map(lambda x: take(x, places), self.states)


def take(values: Any, positions: Any) -> Array:
    return (
        jnp.asarray(values).at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def keeping_rule(varying: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a `custom_jvp` function from within a derivative rule, inside a scan.

    Linearising a scan inlines such a call, and a second derivative then misses its rule. A branch
    on a number that varies along the scan, and is never NaN, stays whole.
    """
    blank = jax.eval_shape(function, *arguments)
    always = varying.ravel()[0].astype("float32") > -(2.0**30)
    return lax.cond(always, function, lambda *_: jax.tree.map(jnp.zeros_like, blank), *arguments)


def path_chances(numbers: Array, states: States) -> Array:
    chance = jnp.ones(states.target.shape)
    for step in range(states.chance.shape[-1]):
        chance *= take(numbers, states.chance[..., step])
    return chance


def each_lane(function: Callable[[Any], Array], inputs: Any) -> Array:
    """`function` of each lane's inputs, with lanes last in both."""
    if jax.tree.leaves(inputs)[0].shape[-1] == 1:  # XLA's gathers are slower under vmap
        return function(jax.tree.map(lambda x: x[..., 0], inputs))[..., None]
    return jax.vmap(function, -1, -1)(inputs)


def lane_by_lane(function: Callable[[Any], Any], inputs: Any) -> Any:
    """The same in turn, which takes less memory."""
    found = lax.map(function, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), inputs))
    return jnp.moveaxis(found, 0, -1)


class _Numbers:
    """The sources of `Flat.numbers`, as they are added."""

    def __init__(self) -> None:
        self.sources: list[Any] = [np.array([0.0, 1.0, PROHIBITIVE])]
        self.checks, self.count = [0], 3

    def add(
        self, traced: Traced, keys: np.ndarray, values: Sequence[int], fault: int | None = None
    ) -> list[np.ndarray]:
        """The position of each of a function's values in each of these states."""
        tabulation, positions = Tabulation(traced, keys), {}
        distinct = list(dict.fromkeys(values))
        known, moving = ([k for k in distinct if traced.is_known(k) == x] for x in (True, False))
        for k in [*known, *moving]:
            classes, shape = tabulation.classes(k), traced.types[k].shape
            own = np.arange(len(classes.first) * np.prod(shape, dtype=int), dtype=np.int32)
            positions[k] = self.count + own.reshape(-1, *shape)[classes.of_state]
            self.count += len(own)
            if k in known:
                self._append(tabulation.known[k][classes.first].astype(float), 0)
        checks = [] if fault is None or traced.is_known(fault) else [fault]
        if moving or checks:
            self._append(tabulation.table([*moving, *checks]), len(checks))
        if fault is not None and not checks and tabulation.known[fault].any():
            self._append(np.ones(1, bool), 1)
        return [positions[k] for k in values]

    def _append(self, source: Any, checks: int) -> None:
        self.sources.append(source)
        self.checks.append(checks)


def flatten(graph: Graph, block: int, further: Traced | None = None) -> Flat:
    """`further` gives a number for each choice. It is tabulated where the choice is open."""
    numbers, sizes = _Numbers(), np.array([len(period.keys) for period in graph.periods])
    block = min(block, int(sizes.max()))
    padded = -(-sizes // block) * block
    starts = np.append(0, np.cumsum(padded))
    place = np.concatenate([s + np.arange(n) for s, n in zip(starts[:-1], sizes, strict=True)])
    ends, terminal = np.array([_ZERO]), graph.problem.terminal_value
    if graph.problem.terminal and len(graph.last):
        ends = np.append(numbers.add(terminal, graph.last, [terminal.outputs])[0], ends)
    states = States(
        None,
        place,
        np.repeat(np.arange(len(sizes)), sizes),
        *_payoffs(numbers, graph, further),
        *_paths(numbers, graph, starts[1:], starts[-1] + len(ends) - 1),
    )
    # A place of padding repeats the state before it.
    source = np.searchsorted(place, np.arange(starts[-1]), side="right") - 1
    states = jax.tree.map(lambda x: x[source].astype(np.int32), states)
    states = states._replace(key=graph.keys[source])
    bias = graph.problem.bias.kind if graph.problem.bias else ""
    return Flat(states, place, ends, numbers.sources, tuple(numbers.checks), block, bias)


def _payoffs(numbers: _Numbers, graph: Graph, further: Traced | None) -> list[np.ndarray]:
    traced, keys = graph.problem.payoffs, graph.keys
    utility, others = (np.full(graph.open.shape, k, np.int32) for k in (_CLOSED, _ZERO))
    (discount,) = numbers.add(
        traced, keys, [traced.outputs["discount"]], traced.outputs["no_choice"]
    )
    alike: dict[bytes, list[int]] = {}
    for choice, column in enumerate(graph.open.T):
        if column.any():
            alike.setdefault(column.tobytes(), []).append(choice)
    for choices in alike.values():
        where = graph.open[:, choices[0]]
        cells = np.ix_(where, np.array(choices))
        wanted = [traced.outputs["utilities"][k] for k in choices]
        utility[cells] = np.column_stack(numbers.add(traced, keys[where], wanted))
        if further is not None:
            found = numbers.add(further, keys[where], [further.outputs[k] for k in choices])
            others[cells] = np.column_stack(found)
    bias = np.full((len(keys), 2), _ONE)
    if graph.problem.bias:
        bias = np.column_stack(numbers.add(traced, keys, traced.outputs["bias"]))
    return [utility, discount, others, bias]


def _step_chances(numbers: _Numbers, graph: Graph, number: int) -> list[np.ndarray] | None:
    """For each period, [nodes, branches]; or None if the step has one branch."""
    traced, steps = graph.problem.traced_steps[number], [p.steps[number] for p in graph.periods]
    ends = np.cumsum([len(step.keys) for step in steps])
    chances = np.full((ends[-1], steps[0].targets.shape[1]), _ZERO, np.int32)
    certain = chances.shape[1] == 1
    for choice, nodes, keys in graph.step_groups(number):
        own = traced.outputs[choice]
        for found in numbers.add(traced, keys, [] if certain else [own["chance"]], own["fault"]):
            chances[nodes, : found.shape[1]] = found
    return None if certain else np.split(chances, ends[:-1])


def _paths(
    numbers: _Numbers, graph: Graph, following: np.ndarray, nowhere: int
) -> list[np.ndarray]:
    by_step = [_step_chances(numbers, graph, k) for k in range(len(graph.problem.steps))]
    targets, chances = [], []
    for number, period in enumerate(graph.periods):
        node = period.first[..., None]
        chance = np.zeros((*node.shape, 0), np.int32)
        for step, own in zip(period.steps, by_step, strict=True):
            width = step.targets.shape[1]
            # A last row stands for the paths that have stopped, which are worth nothing.
            row = np.where(node >= 0, node, len(step.targets))
            shape = (*node.shape[:2], node.shape[2] * width)
            node = np.vstack([step.targets, np.full(width, -1)])[row].reshape(shape)
            chance = np.repeat(chance, width, axis=2)
            if own is not None:
                here = np.vstack([own[number], np.full(width, _ZERO)])[row].reshape(*shape, 1)
                chance = np.concatenate([chance, here], axis=-1)
        targets.append(np.where(node >= 0, np.minimum(following[number] + node, nowhere), nowhere))
        chances.append(chance)
    return [np.concatenate(targets), np.concatenate(chances)]
