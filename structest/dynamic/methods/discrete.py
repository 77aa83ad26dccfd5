"""Choices with logit shocks, or with a normal one. The other methods change parts of this one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from structest.blocks.shocks import expected_maximum
from structest.core.dataset import Units
from structest.core.errors import EstimationError
from structest.core.parameters import Params
from structest.data.table import Table
from structest.dynamic.declaration import Declaration, Inputs
from structest.dynamic.graphs import Graphs, LaneInputs
from structest.dynamic.rows import Rows
from structest.dynamic.settings import DynamicSettings
from structest.engine import bellman
from structest.engine.assembly import Assembly, Solver
from structest.engine.kernel import solver_name
from structest.engine.program import PROHIBITIVE, ZERO
from structest.engine.stationary import Stationary
from structest.runtime.random import draw_index

_FAR_BEHIND = 1e5  # a choice this far behind has a probability of exactly 0 in float64


class Solvers(NamedTuple):
    """The keys of the states that she knows, the method's own solver, and its rows by state."""

    keys: Any
    solver: Any
    rows: Any = None


class Solved(NamedTuple):
    """For one type: its parameters, what `in_states` gives for each slot, and each row's slots."""

    params: Params
    found: Array
    slot: Array


class Moment(NamedTuple):
    """One unit in one period of a simulation."""

    inputs: Inputs
    key: Array
    continuous: dict[str, Array]


@dataclass(frozen=True)
class Method:
    """Solves her problem, scores a row's choice, and draws one. Lanes are on the last axis."""

    declaration: Declaration

    own_outcomes: ClassVar[tuple[str, ...]] = ()
    cpu_width: ClassVar[int] = 64
    forward: ClassVar[bool] = False

    @property
    def model(self) -> DynamicSettings:
        return self.declaration.model

    @property
    def is_program(self) -> bool:
        """Whether the solver is one program of the kernel, which a lane's other work can join."""
        return type(self) is Method and bool(self.model.periods)

    def name(self) -> str:
        return solver_name()

    def trace(self) -> None:
        """Trace the functions that this method adds, so that a slip in them is named at once."""

    def require_likelihood(self, params: Params) -> None:
        """Refuse a model, or parameters that are not traced, that have no likelihood."""

    def type_columns(self, table: Table) -> None:
        """Check the columns that this method adds."""

    def arranged(self, units: Units, rows: Rows, slot: np.ndarray) -> Any:
        """Their arrays, which the methods below take as `further`."""
        return None

    def solvers(self, graphs: Graphs, width: int) -> Solvers:
        """For `in_states` with `width` states in a lane or, with 0, for all the states."""
        graph = graphs.believed
        if not self.model.periods:
            return Solvers(graph.keys, Stationary.of(graph))
        assembly = Assembly(graph)
        values = bellman.backward_induction(assembly)
        if width:
            picks = assembly.picks(width, values.choices.shape[1])
            solver = assembly.solver(bellman.log_probabilities(assembly, picks))
            return Solvers(graph.keys, solver, values.choices)
        rows = np.column_stack([values.states, bellman.probabilities(assembly, values.choices)])
        return Solvers(graph.keys, assembly.solver(np.array(ZERO)), rows)

    def bytes_per_lane(self, solvers: Solvers) -> int:
        """With room for the derivatives, which a wide chunk takes in one direction at a time."""
        solver = solvers.solver if isinstance(solvers.solver, Solver) else solvers.solver.solver
        return 8 * solver.bytes_per_lane

    def in_states(self, solvers: Solvers, inputs: Inputs, states: Array) -> Array:
        """[width, any, lanes] in the states [width, lanes] with these numbers. -1 is none.

        Here it is each choice's log-probability.
        """
        if isinstance(solvers.solver, Stationary):
            values = jnp.take_along_axis(solvers.solver(inputs)[0], states[:, None], axis=0)
            return self._choosing(values)[1]
        picks = jnp.where(states[..., None] < 0, ZERO, jnp.asarray(solvers.rows)[states])
        alike = None if self.model.types or self.model.indices else "params"
        found = solvers.solver(inputs, picks=jnp.concatenate(picks.swapaxes(1, 2)), shared=alike)
        return found.reshape(len(states), -1, states.shape[1])

    def _choosing(self, values: Array) -> tuple[Array, Array]:
        """E max and the log-probabilities, from values [states, choices, lanes]."""
        best = lax.stop_gradient(values.max(axis=1))
        relative = jnp.where(values < PROHIBITIVE / 2, -_FAR_BEHIND, values - best[:, None])
        gain, logs = expected_maximum(relative.swapaxes(0, 1), self.declaration.believed.shocks)
        return best + gain, logs.swapaxes(0, 1)

    def log_shares(self, solved: Solved, further: Any) -> Array:
        """[units, rows, hidden, choices]: each choice's log-probability."""
        return solved.found[solved.slot]

    def log_joint(self, solved: Solved, further: Any) -> Array:
        """The same, joint with what this method's columns show."""
        return self.log_shares(solved, further)

    def solution(self, solvers: Solvers, inputs: Inputs, *parts: Any) -> list[Array]:
        """Parts, each an index, of the table [states, 1 + choices, lanes] of E max and the
        shares."""
        if isinstance(solvers.solver, Solver):
            rows = [jnp.asarray(solvers.rows[part]) for part in parts]
            found = solvers.solver.giving(jnp.concatenate([x.ravel() for x in rows]))(inputs)
            split = jnp.split(found, np.cumsum([x.size for x in rows])[:-1])
            return [
                x.reshape(*own.shape, found.shape[1]) for x, own in zip(split, rows, strict=True)
            ]
        table = self._table(solvers, inputs)
        return [table[part] for part in parts]

    def _table(self, solvers: Solvers, inputs: Inputs) -> Array:
        values, level = solvers.solver(inputs)
        best, logs = self._choosing(values)
        return jnp.concatenate([(best + level)[:, None], jnp.exp(logs)], axis=1)

    def rule(self, solvers: Solvers, inputs: Inputs) -> Any:
        """What `act` needs, as arrays [states, ..., lanes]."""
        return self.solution(solvers, inputs, np.s_[:, 1:])[0]

    def act(
        self, rule: Any, now: Moment, uniform: Array, luck: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """In one state: the choice, any further columns, and the next continuous states."""
        return draw_index(rule, uniform), {}, {}

    def require_valid(self, graphs: Graphs, inputs: LaneInputs, at: str) -> None:
        """Name any state in which the model's functions fail for these lanes."""
        graphs.require_valid(inputs, at)

    def require_finite(self, solution: Any) -> None:
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(solution)):
            raise EstimationError(
                "The Bellman equation has no finite solution at these parameters. With no last "
                "period, the discount factor must be at least 0 and below 1."
            )

    def check_simulated(self, panel: pd.DataFrame) -> None:
        """Refuse, or warn of, a simulated panel that has left the method's range."""

    def moment_names(self) -> list[str]:
        """Those of this method's columns."""
        return []

    def moments(
        self, further: Any, shares: Array, solved: Solved | None, key: Array | None
    ) -> list[Array]:
        """Each unit's, were choices made in `shares` [units, rows, choices]: observed, or
        `solved`."""
        return []

    def row_means(self, further: Any, shares: Array, solved: Solved) -> dict[str, Array]:
        """For tables of fit: what is predicted [units, rows] of each of `observed_means`."""
        return {}

    def observed_means(self, units: Units) -> dict[str, tuple[pd.Series, list[pd.Series]]]:
        """By title: a quantity in each row, and the groups of rows in which to compare it."""
        return {}

    totals: ClassVar[Callable[..., Array] | None] = None
    """The method's own Evaluate, if it has continuous states."""
