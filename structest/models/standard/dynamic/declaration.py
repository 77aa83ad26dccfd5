"""A user's functions as problems for the engine, and the graphs of the states that data lead to."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.engine import bellman
from structest.engine.assembly import Assembly, Solver
from structest.engine.faults import inspection_of
from structest.engine.graph import MOST_STATES, Graph, walk
from structest.engine.problem import Candidates, Grid, Problem, State
from structest.engine.stationary import Stationary
from structest.engine.tables import Tabulation, classes_of
from structest.models.common.states import as_steps
from structest.models.standard.dynamic.settings import DynamicSettings, number_of

Inputs = dict[str, dict[str, Any]]
"""The "params" and the "covariates". A foreseen covariate has a value for each period."""


def seen_state(model: DynamicSettings, inputs: Inputs, state: State) -> State:
    """The state with this period's covariates, as the user's functions see it."""
    now = dict(inputs["covariates"])
    for name in model._foreseen:
        periods: Any = model.periods
        now[name] = now[name][jnp.minimum(state[model.period] - periods[0], len(periods) - 1)]
    return now | state


def call_declared(
    model: DynamicSettings, function: Any, omit: Any, inputs: Inputs, state: State, *choice: Any
) -> Any:
    state = {name: value for name, value in state.items() if name not in omit}
    seen = seen_state(model, inputs, state)
    result = function(dict(inputs["params"]), dict(seen), *choice)
    # A step may hand back the whole state, covariates and all.
    unchanged = {id(seen[name]) for name in model.covariates}
    return jax.tree.map(
        lambda x: (
            {n: v for n, v in x.items() if n not in model.covariates or id(v) not in unchanged}
            if isinstance(x, dict)
            else x
        ),
        result,
        is_leaf=lambda x: isinstance(x, dict),
    )


@lru_cache(maxsize=16)
def problems_of(model: DynamicSettings) -> tuple[Problem, Problem]:
    """The problem that she solves, and the one with the true transition and every state."""

    def hers(function: Any) -> Any:
        return function and partial(call_declared, model, function, model.unknown)

    def discount(inputs: Inputs, _: State) -> Any:
        return number_of(model.discount, inputs["params"])

    known = {name: values for name, values in model.states.items() if name not in model.unknown}
    shapes = {
        name: (len(model.periods or ()),) * (name in model._foreseen) for name in model.covariates
    }
    inputs = {
        "params": dict.fromkeys(model.starting_values(), np.zeros(())),
        "covariates": {name: np.zeros(shape) for name, shape in shapes.items()},
    }
    believed = Problem(
        Grid(known, model.periods, model.period),
        model.choices,
        inputs,
        hers(model.utility),
        list(map(hers, as_steps(model.transition))),
        discount,
        model.shocks,
        hers(model.available),
        hers(model.terminal),
    )
    if not (model.actual or model.unknown):
        return believed, believed
    steps = [
        partial(call_declared, model, step, ())
        for step in as_steps(model.actual or model.transition)
    ]
    return believed, replace(
        believed, grid=Grid(model.states, model.periods, model.period), steps=steps
    )


@dataclass(frozen=True, eq=False)
class Graphs:
    """Her graph, and that of what really follows. They are one unless the model says otherwise."""

    believed: Graph
    actual: Graph

    @cached_property
    def known(self) -> np.ndarray:
        """For each actual state, the number of the state that she takes herself to be in."""
        keys = _known_keys(self.believed.problem.grid, self.actual.problem.grid, self.actual.keys)
        return np.searchsorted(self.believed.keys, keys)

    @lru_cache(maxsize=4)  # noqa: B019
    def solver(self, width: int) -> tuple[Solver | Stationary, np.ndarray]:
        """A solver for the choices' values in `width` states, and each actual state's picks.

        With a finite horizon, its program's last row is the log-probability of the first picks.
        """
        graph = self.believed
        if graph.problem.grid.periods is None:
            numbers = np.arange(graph.open.size, dtype=np.int32).reshape(graph.open.shape)
            return Stationary.of(graph), numbers[self.known]
        assembly = Assembly(graph)
        rows = bellman.backward_induction(assembly).choices
        picks = assembly.picks(width, rows.shape[1])
        assembly.total(bellman.log_probability_of_first(assembly, picks))
        return assembly.solver(picks), rows[self.known]

    @cached_property
    def totals(self) -> Solver:
        return bellman.expected_totals(self.actual)

    def require_valid(self, model: DynamicSettings, inputs: Inputs, at: str) -> None:
        inspection_of(self.believed).require_valid(inputs, at, model.choice_names)
        if self.actual is not self.believed:
            inspection_of(self.actual, False).require_valid(inputs, at, model.choice_names)


def every_value(solver: Solver | Stationary, rows: Array, inputs: Inputs) -> tuple[Array, Any]:
    """The values [states, choices, lanes] at these rows less a constant, and that constant."""
    if isinstance(solver, Solver):
        return solver.giving(rows)(inputs).reshape(*rows.shape, -1), 0.0
    values, level = solver(inputs)
    return values.reshape(-1, values.shape[-1])[rows], level


def _known_keys(known: Grid, whole: Grid, keys: np.ndarray) -> np.ndarray:
    return keys // whole.size * known.size + known.code(whole.positions(keys))


def lane_inputs(params: dict[str, Any], covariates: dict[str, Any]) -> Inputs:
    """Inputs for every row of the covariates, as NumPy arrays with lanes last."""
    lanes = max(map(len, covariates.values()), default=1)
    return {
        "params": {name: np.full(lanes, value, float) for name, value in params.items()},
        "covariates": {name: np.asarray(values).T for name, values in covariates.items()},
    }


def graphs_from(model: DynamicSettings, seeds: np.ndarray, inputs: Inputs) -> Graphs:
    """All that can follow from these keys, for units with these covariates."""
    believed, actual = problems_of(model)
    graph = walk(_with_candidates(actual, _candidates(actual, inputs)), seeds)
    if actual is believed:
        return _shared(_Alike(Graphs(graph, graph)))
    seeds = _known_keys(believed.grid, actual.grid, graph.keys)
    hers = walk(_with_candidates(believed, _candidates(believed, inputs)), seeds)
    return _shared(_Alike(Graphs(hers, graph)))


@dataclass(frozen=True, eq=False)
class _Alike:
    """Samples that lead to the same states share their graphs, and so their compiled code."""

    graphs: Graphs

    def __hash__(self) -> int:
        return hash((self.graphs.actual.problem, self.graphs.believed.problem))

    def __eq__(self, other: Any) -> bool:
        same = np.array_equal(self.graphs.actual.keys, other.graphs.actual.keys)
        return same and hash(self) == hash(other)


@lru_cache(maxsize=4)
def _shared(alike: _Alike) -> Graphs:
    return alike.graphs


@lru_cache(maxsize=16)
def _with_candidates(problem: Problem, candidates: tuple[tuple[str, Candidates], ...]) -> Problem:
    return replace(problem, candidates=dict(candidates)) if candidates else problem


def _candidates(problem: Problem, inputs: Inputs) -> tuple[tuple[str, Candidates], ...]:
    """The moves that covariates allow, where they and no parameter decide a next value."""
    grid, absolute, relative, anywhere = problem.grid, dict[str, set](), dict[str, set](), set()
    count = grid.size * len(grid.periods or [0])
    for number, traced in enumerate(problem.plain_steps):
        params = set(
            jax.tree.unflatten(jax.tree.structure(inputs), traced.inputs)["params"].values()
        )
        for name in problem.undecided(number):
            moves = [each["moves"][name] for each in traced.outputs]
            if count > MOST_STATES or any(params & {*e.operands} for e in traced.leading_to(moves)):
                anywhere.add(name)
                continue
            tabulation, here = (
                Tabulation(traced, np.arange(count)),
                grid.positions(np.arange(count))[name],
            )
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
