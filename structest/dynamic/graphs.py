"""The graphs of the states that some units lead to, and the programs that are built on them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import jax
import numpy as np

from structest.core.errors import check_limit
from structest.dynamic.declaration import Declaration, Inputs
from structest.engine.faults import inspection_of
from structest.engine.graph import MOST_STATES, Graph, walk
from structest.engine.kernel import uses_kernel
from structest.engine.problem import Candidates, Problem
from structest.engine.tables import Tabulation, classes_of

_MOST_IN_CODE = 200_000
"""States. The programs of a larger graph are passed to compiled code, and are no part of it."""

_Built = TypeVar("_Built")
_Moves = tuple[tuple[str, Candidates], ...]
LaneInputs = Callable[[bool], Inputs]
"""The inputs of some lanes, last in each array: those that she believes, or with True the
actual."""


@dataclass(frozen=True, eq=False)
class Graphs:
    """Her graph, and that of what really follows. Each is walked when it is first needed.

    They start from the `seeds` and, if `supported`, from the model's `support`. Hers holds all that
    really follows only if the units are `followed`.
    """

    declaration: Declaration
    seeds: np.ndarray
    supported: bool
    followed: bool
    moves: tuple[_Moves, _Moves]
    _built: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def _starts(self) -> np.ndarray:
        if not self.supported:
            return self.seeds
        grid, found = self.declaration.actual.grid, [self.seeds]
        check_limit("The number of states in a period", grid.size, MOST_STATES)
        for period in range(len(grid.periods or [0])):
            keys = period * grid.size + np.arange(grid.size)
            found.append(keys[_in_support(self.declaration, keys)])
        return np.concatenate(found)

    @cached_property
    def actual(self) -> Graph:
        if self.declaration.actual is self.declaration.believed:
            return self.believed
        return walk(_with_moves(self.declaration.actual, self.moves[1]), self._starts)

    @cached_property
    def believed(self) -> Graph:
        declaration = self.declaration
        follows = self.followed and declaration.actual is not declaration.believed
        seeds = declaration.known_keys(self.actual.keys if follows else self._starts)
        return walk(_with_moves(declaration.believed, self.moves[0]), seeds)

    @cached_property
    def known(self) -> np.ndarray:
        """For each actual state, the number of the state that she takes herself to be in."""
        return np.searchsorted(self.believed.keys, self.declaration.known_keys(self.actual.keys))

    @cached_property
    def fingerprint(self) -> str:
        """Samples that lead to the same states have the same, and so share their compiled code."""
        keys = self.seeds
        if not self.declaration.model.support:
            keys = (self.actual if self.followed else self.believed).keys
        settings = repr(
            (self.supported, self.followed, self.moves, sorted(self.declaration.dated))
        ).encode()
        return hashlib.sha256(settings + keys.tobytes()).hexdigest()

    @property
    def is_small(self) -> bool:
        return bool(self.declaration.model.support) or len(self.believed.keys) <= _MOST_IN_CODE

    def built(self, build: Callable[..., _Built], *settings: Any) -> _Built:
        """`build(self, *settings)`, done once. This may be called while JAX traces something."""
        if (key := (build, settings, uses_kernel())) not in self._built:
            with jax.core.eval_context():
                self._built[key] = build(self, *settings)
        return self._built[key]

    def require_valid(self, inputs: LaneInputs, at: str) -> None:
        names = self.declaration.model.choice_names
        inspection_of(self.believed).require_valid(inputs(False), at, names)
        if self.actual is not self.believed:
            inspection_of(self.actual, False).require_valid(inputs(True), at, names)


def graphs_from(
    declaration: Declaration,
    keys: np.ndarray,
    inputs: LaneInputs,
    followed: bool,
    exact: bool = False,
) -> Graphs:
    """All that can follow from these keys. Unless that is to be `exact`, also from the
    `support`."""
    seeds, supported = np.unique(keys), bool(declaration.model.support) and not exact
    seeds = seeds[~_in_support(declaration, seeds)] if supported else seeds
    believed = _moves_allowed(declaration.believed, lambda: inputs(False))
    actual = believed
    if declaration.actual is not declaration.believed and (followed or declaration.model.check):
        actual = _moves_allowed(declaration.actual, lambda: inputs(True))
    graphs = Graphs(declaration, seeds, supported, followed, (believed, actual))
    return _first_with(declaration, graphs.fingerprint).setdefault(None, graphs)


@lru_cache(maxsize=8)
def _first_with(declaration: Declaration, fingerprint: str) -> dict[None, Graphs]:
    return {}


def _in_support(declaration: Declaration, keys: np.ndarray) -> np.ndarray:
    support: Any = declaration.model.support
    with declaration.explaining():
        return np.broadcast_to(
            np.asarray(support(declaration.actual.grid.state(keys)), bool), keys.shape
        )


@lru_cache(maxsize=16)
def _with_moves(problem: Problem, moves: _Moves) -> Problem:
    return replace(problem, candidates=dict(moves)) if moves else problem


def _moves_allowed(problem: Problem, lanes: Callable[[], Inputs]) -> _Moves:
    """The moves that covariates allow, where they and no parameter decide a next value."""
    grid, absolute, relative, anywhere = problem.grid, dict[str, set](), dict[str, set](), set()
    count = grid.size * len(grid.periods or [0])
    for number, traced in enumerate(problem.plain_steps):
        given = jax.tree.unflatten(jax.tree.structure(problem.inputs), traced.inputs)
        moving = {*given["params"].values(), *given["inputs"].values()}
        for name in problem.undecided(number):
            moves = [each["moves"][name] for each in traced.outputs]
            if count > MOST_STATES or moving & traced.read_by(moves):
                anywhere.add(name)
                continue
            tabulation = Tabulation(traced, np.arange(count))
            here, inputs = grid.positions(np.arange(count))[name], lanes()
            for move in moves:
                classes = tabulation.classes(move)
                if traced.is_known(move):
                    found = tabulation.known[move][classes.first]
                else:
                    found = np.asarray(tabulation.table([move]).evaluate(inputs)[0])
                first = classes_of(np.column_stack([classes.of_state, here])).first
                steps = found.reshape(len(found), -1)[classes.of_state[first]] - here[first, None]
                absolute.setdefault(name, set()).update(np.unique(found).tolist())
                relative.setdefault(name, set()).update(np.unique(steps).tolist())
    fewest = {
        name: Candidates(tuple(sorted(relative[name])), True)
        if len(relative[name]) < len(each)
        else Candidates(tuple(sorted(each)), False)
        for name, each in absolute.items()
    }
    return tuple((name, each) for name, each in fewest.items() if name not in anywhere)
