"""A decision problem as the engine takes it: a grid of states, and plain functions on it."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.blocks.shocks import Shocks
from structest.core.errors import SpecificationError, did_you_mean
from structest.engine.lottery import Normal, chance_beyond, neighbours, over_all
from structest.engine.program import PROHIBITIVE
from structest.engine.tracing import Traced, only_if
from structest.runtime.random import draw_index

ENDS, NOWHERE = -1, -2
"""In place of a next state: the problem ends, or the branch cannot be taken."""

State = dict[str, Any]
Place = dict[str, Any]
"""Each variable's position among its values and, if there are periods, the period's."""

Function = Callable[[Any, State, Any], Any]
"""f(inputs, state, choice), for one lane and one state. The choice is a plain Python value."""

_ROUNDING = 1e-9


class Fault(IntEnum):
    NONE = 0
    NO_CHOICE = 1
    UTILITY = 2
    NEGATIVE = 3
    TOTAL = 4
    OFF_GRID = 5
    TERMINAL = 6


def locate(values: tuple[float, ...], x: Any) -> tuple[Any, Any]:
    """The position of the nearest of a variable's values, and whether x is that value."""
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    grid = np.array(values, float)
    gaps = np.diff(grid) if len(grid) > 1 else np.ones(1)
    if np.allclose(gaps, gaps[0], rtol=1e-12, atol=0):
        position = xp.clip(xp.round(xp.nan_to_num(x - grid[0]) / gaps[0]), 0, len(grid) - 1)
        position, nearest = position.astype("int64"), grid[0] + position * gaps[0]
    else:
        position = xp.searchsorted(grid[:-1] + gaps / 2, x).astype("int64")
        nearest = xp.asarray(grid)[position]
    return position, xp.abs(x - nearest) <= 1e-4 * gaps.min()


@dataclass(frozen=True, eq=False)
class Grid:
    """The declared states. A state's code numbers it within a period, the last variable fastest.

    Its key is `period * size + code`, with periods counted from 0. With no `periods` the horizon is
    infinite, and the key is the code. A `continuous` variable may move between its values.
    """

    variables: Mapping[str, tuple[float, ...]]
    periods: Sequence[int] | None = None
    period: str = "period"
    continuous: tuple[str, ...] = ()

    @cached_property
    def size(self) -> int:
        return math.prod(map(len, self.variables.values()))

    def positions(self, key: Any) -> dict[str, Any]:
        found = {}
        for name, values in reversed(list(self.variables.items())):
            key, found[name] = _divide(key, len(values))
        return {name: found[name] for name in self.variables}

    def code(self, positions: Mapping[str, Any]) -> Any:
        code = 0
        for name, values in self.variables.items():
            code = code * len(values) + positions[name]
        return code

    def place(self, key: Any) -> Place:
        time = {self.period: _divide(key, self.size)[0]} if self.periods else {}
        return self.positions(key) | time

    def at(self, place: Place) -> State:
        """What the functions see: each variable's value and, if there is one, the period."""
        state = {name: _value(values, place[name]) for name, values in self.variables.items()}
        return state | ({self.period: self.periods[0] + place[self.period]} if self.periods else {})

    def state(self, key: Any) -> State:
        return self.at(self.place(key))


def _value(values: tuple[float, ...], position: Any) -> Any:
    listed = np.array(values)
    if listed.dtype == position.dtype and values[-1] - values[0] == len(values) - 1:
        return position + values[0] if values[0] else position
    if isinstance(position, Array):
        return lax.dynamic_index_in_dim(listed, position.astype("uint32"), keepdims=False)
    return listed[position]


def _divide(key: Any, by: int) -> tuple[Any, Any]:
    if isinstance(key, Array):  # keys are not negative, which saves JAX's care over signs
        whole = lax.div(key, divisor := np.array(by, key.dtype))
        return whole, lax.sub(key, lax.mul(whole, divisor))
    return np.divmod(key, by)


class Branches(NamedTuple):
    """What one step can lead to. `positions` holds the next ones of the variables that it sets.

    `beyond` is the chance that a continuous variable was cut back to its grid, if any can be.
    """

    chance: Array
    positions: dict[str, Array]
    on_grid: Array
    ends: np.ndarray
    beyond: Any = None


class Candidates(NamedTuple):
    """The positions that a variable can move to, where a lane's inputs decide among them."""

    positions: tuple[int, ...]
    relative: bool


class Bias(NamedTuple):
    """`factors(inputs, state)` gives her weight on all later periods, and the one that she expects
    of her later selves. That is 1 if she is "naive", her own if "sophisticated", or else "partial".
    """

    factors: Callable[[Any, State], Any]
    kind: str


@dataclass(frozen=True, eq=False)
class Problem:
    """`inputs` is an example of one lane's parameters and covariates.

    The transition is `steps`, taken in order, each from the state that the one before left.
    `discount(inputs, state)` and `terminal(inputs, state)` take no choice. Unless `checked`, the
    steps are trusted to give proper probabilities whatever the inputs.
    """

    grid: Grid
    choices: Sequence[Any]
    inputs: Any
    utility: Function
    steps: Sequence[Function]
    discount: Callable[[Any, State], Any]
    shocks: Shocks
    available: Function | None = None
    terminal: Callable[[Any, State], Any] | None = None
    candidates: Mapping[str, Candidates] = field(default_factory=dict)
    checked: bool = True
    bias: Bias | None = None

    def trace(self, function: Callable[[Any, State], Any]) -> Traced:
        return Traced(lambda inputs, key: function(inputs, self.grid.state(key)), self.inputs)

    def is_available(self, inputs: Any, state: State, choice: Any) -> Array:
        if self.available is None:
            return jnp.array(True)
        return one_number("available", self.available(inputs, dict(state), choice)) != 0

    @cached_property
    def _availability(self) -> Traced:
        return self.trace(lambda x, state: [self.is_available(x, state, c) for c in self.choices])

    def open_choices(self, keys: np.ndarray) -> np.ndarray:
        """[states, choices]: false where the state alone rules a choice out."""
        if self.available is None:
            return np.ones((len(keys), len(self.choices)), bool)
        traced = self._availability
        known = traced.known_values(keys, filter(traced.is_known, traced.outputs))
        return np.column_stack([known.get(k, np.ones(len(keys), bool)) for k in traced.outputs])

    def guarded(
        self, function: Callable[[Any, Any], Any], inputs: Any, key: Any, choice: Any
    ) -> tuple[Array | None, Any]:
        """Whether a choice is available if that differs between lanes, and `function(inputs, key)`.

        The function need not be finite where the choice is closed.
        """
        traced = None if self.available is None else self._availability
        if traced is None or traced.is_known(traced.outputs[list(self.choices).index(choice)]):
            return None, function(inputs, key)
        allowed = self.is_available(inputs, self.grid.state(key), choice)
        return allowed, only_if(allowed, function, inputs, key)

    def if_available(
        self, function: Function, otherwise: float, inputs: Any, key: Any, choice: Any
    ) -> Any:
        """The numbers of `function(inputs, state, choice)`, or `otherwise` in a lane that lacks
        it."""
        allowed, found = self.guarded(
            lambda x, key: function(x, self.grid.state(key), choice), inputs, key, choice
        )
        if allowed is None:
            return found
        return jax.tree.map(lambda x: jnp.where(allowed, x, otherwise), found)

    @cached_property
    def payoffs(self) -> Traced:
        def utility(inputs: Any, state: State, choice: Any) -> Array:
            return one_number("utility", self.utility(inputs, state, choice))

        def payoffs(inputs: Any, key: Any) -> dict[str, Any]:
            state, choices = self.grid.state(key), self.choices
            anything = reduce(operator.or_, (self.is_available(inputs, state, c) for c in choices))
            return {
                "utilities": [
                    self.if_available(utility, PROHIBITIVE, inputs, key, c) for c in choices
                ],
                "discount": jnp.asarray(self.discount(inputs, dict(state)), float),
                "no_choice": ~anything,
                "bias": [jnp.asarray(x, float) for x in self.bias.factors(inputs, dict(state))]
                if self.bias
                else [],
            }

        return Traced(payoffs, self.inputs)

    @cached_property
    def terminal_value(self) -> Traced:
        terminal = self.terminal or (lambda *_: 0.0)
        return self.trace(lambda inputs, state: one_number("terminal", terminal(inputs, state)))

    def branches(self, step: Function, inputs: Any, place: Place, choice: Any) -> Branches:
        state, variables = self.grid.at(place), self.grid.variables
        given = as_branches(step(inputs, dict(state), choice))
        changed = {n for _, own in given for n, x in (own or {}).items() if x is not state.get(n)}
        for name in sorted(changed - {*variables}):
            raise SpecificationError(
                f'transition sets "{name}", which is not among the states. The period '
                "moves on by itself, and covariates are given. " + did_you_mean(name, variables)
            )
        names, parts, ends, beyond = [name for name in variables if name in changed], [], [], []
        for chance, changes in given:
            positions, on_grid, between = {name: place[name] for name in names}, True, {}
            for name, value in (changes or {}).items():
                if value is state[name]:
                    continue
                if name in self.grid.continuous:
                    between[name] = jax.tree.map(
                        partial(jnp.asarray, dtype=float),
                        value,
                        is_leaf=lambda x: isinstance(x, list),
                    )
                else:
                    positions[name], exists = locate(variables[name], jnp.asarray(value, float))
                    on_grid &= exists
            columns: list[Any] = [jnp.asarray(chance, float), on_grid, *positions.values()]
            if between:
                columns, outside = self._onto_grid(list(map(jnp.asarray, columns)), names, between)
                beyond.append(outside)
            parts.append([column.ravel() for column in jnp.broadcast_arrays(*columns)])
            ends += [changes is None] * len(parts[-1][0])
        chance, exists, *moved = map(jnp.concatenate, zip(*parts, strict=True))
        positions = dict(zip(names, moved, strict=True))
        return Branches(chance, positions, exists, np.array(ends), sum(beyond) if beyond else None)

    def _from_key(self, step: Function, inputs: Any, key: Any, choice: Any) -> Branches:
        """With the positions of every variable."""
        found = self.branches(step, inputs, place := self.grid.place(key), choice)
        same = (name for name in self.grid.variables if name not in found.positions)
        kept = {name: lax.broadcast(place[name], found.ends.shape) for name in same}
        return found._replace(positions=kept | found.positions)

    def _onto_grid(
        self, columns: list[Any], names: list[str], between: dict[str, Any]
    ) -> tuple[list[Any], Array]:
        """A branch for each point that these values are split between, and the chance beyond."""
        variables, inside = self.grid.variables, 1.0
        for name, value in between.items():
            inside *= 1 - chance_beyond(variables[name], value)
        outside = jnp.broadcast_arrays(columns[0] * (1 - inside), *columns)[0].sum()
        for axes, (name, value) in enumerate(between.items()):
            # Many values of one variable, such as a shock's nodes, share the branches of its grid.
            shared = len(between) == 1 and not any(x.ndim for x in columns[1:]) and jnp.ndim(inside)
            if shared or isinstance(value, Normal):
                moved, weights = np.arange(len(variables[name])), over_all(variables[name], value)
            else:
                moved, weights = neighbours(variables[name], value)
            columns = [x[..., None] for x in columns]
            columns[0] = columns[0] * jnp.expand_dims(weights, tuple(range(-1 - axes, -1)))
            columns[2 + names.index(name)] = jnp.expand_dims(moved, tuple(range(-1 - axes, -1)))
            if shared:
                columns[0] = columns[0].reshape(-1, len(moved)).sum(axis=0)
        return columns, outside

    def beyond(self, inputs: Any, key: Any, choice: Any) -> Array:
        """The expected number of this period's steps that lead beyond a continuous grid."""
        total, place = jnp.zeros(()), self.grid.place(key)
        for number, step in enumerate(self.steps):

            def after(moved: Place, step: Function = step) -> Any:
                return self.branches(step, inputs, place | moved, choice).beyond

            if after({}) is not None:
                chance, moved = self.paths(self.steps[:number], inputs, place, choice)
                total += (chance * jax.vmap(after, axis_size=len(chance))(moved)).sum()
        return total

    def _trace_step(self, number: int, undecided: Iterable[str]) -> Traced:
        def after(inputs: Any, key: Any, choice: Any) -> dict[str, Any]:
            step = partial(self._from_key, self.steps[number], choice=choice)
            if number == 0:
                allowed, branches = self.guarded(step, inputs, key, choice)
            else:  # later steps no longer see the state in which she chose
                allowed, branches = None, step(inputs, key)
            fault = _fault_of(branches) if self.checked else jnp.array(0)
            total = branches.chance.sum()
            if allowed is not None:
                fault = jnp.where(allowed, fault, 0)
                branches = branches._replace(chance=jnp.where(allowed, branches.chance, 0.0))
            moves = branches.positions, branches.on_grid
            if undecided:
                branches = self._over_candidates(branches, key, undecided)
            target = jnp.where(branches.on_grid, self.grid.code(branches.positions), NOWHERE)
            target = jnp.where(branches.ends, ENDS, target)
            found = {"chance": branches.chance, "target": target, "fault": fault, "total": total}
            return found | {"moves": moves[0] if not undecided else {}}

        return Traced(lambda x, key: [after(x, key, c) for c in self.choices], self.inputs)

    def _over_candidates(self, branches: Branches, key: Any, undecided: Iterable[str]) -> Branches:
        """A branch for each position that a lane might move to, with no chance in the others."""
        chance, positions, _, ends = branches[:4]
        on_grid, actual = jnp.ones(len(ends), bool), dict(positions)
        for name in undecided:
            count = len(self.grid.variables[name])
            listed, relative = self.candidates.get(name, Candidates(tuple(range(count)), False))
            possible = jnp.tile(
                np.array(listed) + relative * self.grid.positions(key)[name], len(ends)
            )
            chance, positions, actual, on_grid = jax.tree.map(
                partial(jnp.repeat, repeats=len(listed)), (chance, positions, actual, on_grid)
            )
            ends, first = np.repeat(ends, len(listed)), np.arange(len(possible)) % len(listed) == 0
            chance = jnp.where(jnp.where(ends, first, actual[name] == possible), chance, 0.0)
            positions[name] = possible
            on_grid &= (possible >= 0) & (possible < count)
        return Branches(chance, positions, on_grid, ends)

    @cached_property
    def plain_steps(self) -> list[Traced]:
        return [self._trace_step(number, ()) for number in range(len(self.steps))]

    def undecided(self, number: int) -> list[str]:
        """The variables whose next value, in one step, depends on a lane's inputs."""
        traced = self.plain_steps[number]
        moves = [each["moves"] for each in traced.outputs]
        return [n for n in self.grid.variables if not all(traced.is_known(m[n]) for m in moves)]

    @cached_property
    def traced_steps(self) -> list[Traced]:
        """For each step and choice: its branches' "chance" and "target", and any "fault"."""
        return [
            self._trace_step(number, names) if (names := self.undecided(number)) else plain
            for number, plain in enumerate(self.plain_steps)
        ]

    def paths(
        self, steps: Sequence[Function], inputs: Any, place: Place, choice: Any
    ) -> tuple[Array, Place]:
        """Of every path through these steps: its chance, which is 0 if it ends the problem, and its
        last position in each variable that they set."""
        chance, moved, alive = jnp.ones(1), Place(), np.ones(1, bool)
        for step in steps:
            ends: list[np.ndarray] = []

            def further(moved: Place, step: Function = step, ends: Any = ends) -> Any:
                found = self.branches(step, inputs, place | moved, choice)
                ends.append(found.ends)
                same = {n: lax.broadcast(x, found.ends.shape) for n, x in moved.items()}
                return found.chance, same | found.positions

            chances, reached = jax.vmap(further, axis_size=len(chance))(moved)
            chance, moved = (chance[:, None] * chances).ravel(), jax.tree.map(jnp.ravel, reached)
            alive = (alive[:, None] & ~ends[0]).ravel()
        return chance if alive.all() else jnp.where(alive, chance, 0.0), moved

    def drawn(self, inputs: Any, key: Array, choice: Array, draws: Array) -> Array:
        """The key, in the same period, after the steps with a uniform draw each; or ENDS."""
        size = self.grid.size

        def after(step: Function, key: Array, draw: Array, choice: Any) -> Array:
            found = self._from_key(step, inputs, key, choice)
            order = np.argsort(found.ends, kind="stable")
            keys = jnp.where(found.ends, ENDS, key - key % size + self.grid.code(found.positions))
            return keys[order][draw_index(found.chance[order], draw)]

        for step, draw in zip(self.steps, draws, strict=True):
            each = jnp.array([after(step, jnp.maximum(key, 0), draw, c) for c in self.choices])
            key = jnp.where(key >= 0, each[choice], key)
        return key


def _fault_of(branches: Branches) -> Array:
    chance = branches.chance
    fault = jnp.where(jnp.abs(chance.sum() - 1) <= _ROUNDING, 0, Fault.TOTAL.value)
    fault = jnp.where(jnp.any(~branches.on_grid & (chance != 0)), Fault.OFF_GRID.value, fault)
    return jnp.where(jnp.all(chance >= -_ROUNDING), fault, Fault.NEGATIVE.value)


def one_number(what: str, value: Any) -> Array:
    if value is None or isinstance(value, Mapping | list | tuple) or jnp.ndim(value):
        found = "None" if value is None else "several values"
        raise SpecificationError(f"{what} must be one number for one state, not {found}.")
    return jnp.asarray(value, float)


def as_branches(given: Any) -> list[tuple[Any, Mapping[str, Any] | None]]:
    """Whatever a step returned, as (probability, changes) pairs."""

    def is_branch(pair: Any) -> bool:
        paired = isinstance(pair, tuple | list) and len(pair) == 2
        return paired and isinstance(pair[1], Mapping | None) and not isinstance(pair[0], Mapping)

    if isinstance(given, Mapping):
        return [(1.0, given)]
    if is_branch(given):
        return [given]
    if not isinstance(given, list | tuple) or not given or not all(map(is_branch, given)):
        raise SpecificationError(
            'transition must return the next values, as {"x": 1}, or a list of (probability, '
            "next values) pairs, where None for the values ends the problem."
        )
    return list(given)
