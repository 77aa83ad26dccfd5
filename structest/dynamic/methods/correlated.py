"""Correlated normal shocks and wages: E max over Sobol points, and GHK probabilities."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.dataset import Units
from structest.core.errors import SpecificationError
from structest.core.parameters import Params, is_traced
from structest.data.table import Table
from structest.dynamic.declaration import Declaration, Inputs
from structest.dynamic.graphs import Graphs, LaneInputs
from structest.dynamic.methods.discrete import Method, Moment, Solved, Solvers
from structest.dynamic.methods.settings import CorrelatedShocks, by_choice
from structest.dynamic.rows import Rows, by_unit
from structest.engine.faults import describe_place
from structest.engine.problem import State, one_number
from structest.engine.recursions import emax, ghk
from structest.engine.recursions.flat import Flat, each_lane, flatten, lane_by_lane, take
from structest.engine.tracing import Traced
from structest.estimators.type_names import type_params
from structest.runtime.in_numpy.interpreter import run_briefly


class Recursion(NamedTuple):
    """The graph of the states that she knows, and the points of E max."""

    flat: Flat
    points: Any


class Scored(NamedTuple):
    """The choices whose probabilities the likelihood needs, and their wages.

    `cell` [units, rows, hidden, choices] numbers them, with one past the last for the others.
    """

    cells: ghk.Cells
    log_wages: Any
    cell: Any


@lru_cache(maxsize=16)
def _wages_of(declaration: Declaration) -> Traced:
    problem, shocks = declaration.believed, Correlated(declaration).part

    def log_wage(inputs: Inputs, state: State, choice: Any) -> Array:
        return one_number(
            "log_wage", declaration.as_she_knows(shocks.log_wage[choice], inputs, state)
        )

    def wage(inputs: Inputs, key: Any, choice: Any) -> Array:
        if choice not in shocks.log_wage:
            return jnp.ones(())
        return jnp.exp(problem.if_available(log_wage, 0.0, inputs, key, choice))

    return Traced(lambda x, key: [wage(x, key, c) for c in problem.choices], problem.inputs)


def type_wages(table: Table, wage: str, choice: str, paid: list[Any]) -> None:
    if not paid:
        return
    table.require(wage)
    wages, works = table.number(wage, optional=True), table.frame[choice].isin(paid)
    table.complain(
        wages <= 0,
        lambda row: f"{wage} is {wages[row]:g}; it must be above 0, or empty if unknown.",
    )
    table.complain(
        (wages > 0) & ~works,
        f"there is a {wage}, but {choice} is not among the paid ones: {', '.join(map(str, paid))}.",
    )
    table.note(np.isnan(wages) & works, f"{wage} is empty, so the choice alone is scored")


def _flat(graphs: Graphs) -> Flat:
    return flatten(graphs.believed, emax.BLOCK, _wages_of(graphs.declaration))


_numbers = run_briefly(Flat.numbers)


@dataclass(frozen=True)
class Correlated(Method):
    """With `wages_alone`, the likelihood leaves out the choices, and so solves nothing."""

    wages_alone: bool = False
    cpu_width: ClassVar[int] = 1
    forward: ClassVar[bool] = True

    @property
    def part(self) -> CorrelatedShocks:
        assert self.model._correlated
        return self.model._correlated

    @property
    def _paid(self) -> tuple[bool, ...]:
        return tuple(choice in self.part.log_wage for choice in self.model.choices)

    @property
    def _certain(self) -> tuple[bool, ...]:
        return tuple(self.part.sd[choice] == 0 for choice in self.model.choices)

    def _factor(self, params: Params) -> Array:
        """The Cholesky factor of the shocks' covariance, or NaN if there is none."""
        choices = self.model.choices
        sd = jnp.array(by_choice(choices, self.part.sd, params), float)
        root = jnp.linalg.cholesky(jnp.array(self.part._correlations(choices, params), float))
        return sd[:, None] * root + jnp.where(
            ((sd > 0) | np.array(self._certain)).all(), 0.0, jnp.nan
        )

    def _wage_errors(self, params: Params) -> Array:
        errors = jnp.array(by_choice(self.model.choices, self.part.wage_error, params), float)
        return errors + jnp.where(errors >= 0, 0.0, jnp.nan)

    def wage_reads(self) -> frozenset[str]:
        """The names that the mean log wages depend on."""
        declaration = self.declaration
        return declaration.needs(_wages_of(declaration), declaration.believed.inputs).reads

    def name(self) -> str:
        return f"JAX, with {self.part.points:,} Sobol points and {self.part.draws:,} GHK draws"

    def trace(self) -> None:
        _wages_of(self.declaration)

    def require_likelihood(self, params: Params) -> None:
        for choice in self.part.log_wage if any(self._certain) else ():
            if not self.part.wage_error.get(choice):
                raise SpecificationError(
                    f'Beside a choice with no shock, "{choice}" needs a wage_error. Without one, a '
                    "single wage below the reservation wage makes the likelihood 0."
                )
        if not is_traced(list(params.values())):
            for kind in range(count := self.model._type_count):
                own = type_params(params, kind, count)
                self.part._require_valid(self.model.choices, own, "these parameters")

    def type_columns(self, table: Table) -> None:
        type_wages(table, self.part.wage, self.model.choice, list(self.part.log_wage))

    def arranged(
        self, units: Units, rows: Rows, slot: np.ndarray, seed: int | None = None
    ) -> Scored:
        count = len(self.model.choices)
        made = (rows.choice[..., None] == np.arange(count)) | (rows.choice[..., None] < 0)
        needed = (rows.scored[..., None] & made)[:, :, None] & (rows.possible[..., None] > 0)
        # The draws go to the units in order of their first states, as in the fits that users saved.
        order = np.argsort(rows.key[:, 0, 0], kind="stable")
        place, row, hidden, choice = np.nonzero(needed[order])
        unit, random = (
            order[place],
            np.random.default_rng([self.part.seed if seed is None else seed, 1]),
        )
        cells = ghk.Cells(slot[unit, row, hidden], choice, random.random((len(choice), count)))
        cell = np.full(needed.shape, len(choice))
        cell[unit, row, hidden, choice] = np.arange(len(choice))
        wages = units.frame[self.part.wage] if self.part.log_wage else np.nan * units.of_row
        return Scored(
            cells, np.log(by_unit(units.of_row, np.asarray(wages, float)))[unit, row], cell
        )

    def solvers(self, graphs: Graphs, width: int, seed: int | None = None) -> Solvers:
        sizes = len(self.model.periods or ()), self.part.points, len(self.model.choices)
        points = emax.normal_points(*sizes, self.part.seed if seed is None else seed)
        return Solvers(graphs.believed.keys, Recursion(graphs.built(_flat), points))

    def bytes_per_lane(self, solvers: Solvers) -> int:
        return 512 * len(solvers.keys) * len(self.model.choices)

    def _solve(self, recursion: Recursion, states: Array, inputs: Inputs) -> Array:
        """For one lane, in the states with these numbers: E max, the values, and median wages."""
        flat, factor = recursion.flat, self._factor(inputs["params"])
        numbers, chosen = flat.numbers(inputs), flat.at(states)
        wages = jnp.where(chosen.further > 0, take(numbers, chosen.further), 1.0)  # none if closed
        if self.wages_alone:
            return jnp.column_stack([0 * wages[:, 0], 0 * wages, wages])
        found, best = emax.backward_induction(flat, numbers, self._paid, factor, recursion.points)
        best = take(best, take(flat.place, states))
        return jnp.column_stack([best, emax.choice_values(numbers, found, chosen), wages])

    def in_states(self, solvers: Solvers, inputs: Inputs, states: Array) -> Array:
        return each_lane(lambda lane: self._solve(solvers.solver, *lane), (states, inputs))

    def _shares(self, params: Params, found: Array) -> Array:
        """Every choice's probability in each of these states."""
        (values, wages), count = jnp.split(found[:, 1:], 2, axis=1), len(self.model.choices)
        shifts = jax.random.uniform(jax.random.key(self.part.seed), (values.size, count))
        cells = ghk.Cells(*jnp.divmod(jnp.arange(values.size), count), shifts)
        settings = self._factor(params), self._paid, self.part.draws
        logs = ghk.log_probabilities(values, wages, *settings, cells, None, self._certain)[0]
        # Each is simulated by itself, so they miss a sum of 1 by the simulation's error.
        return jax.nn.log_softmax(logs.reshape(values.shape), axis=1)

    def log_shares(self, solved: Solved, further: Scored) -> Array:
        return take(self._shares(solved.params, solved.found), solved.slot)

    def log_joint(self, solved: Solved, further: Scored) -> Array:
        params, (values, wages) = solved.params, jnp.split(solved.found[:, 1:], 2, axis=1)
        observed = further.log_wages, self._wage_errors(params)
        given_wage, density = ghk.log_probabilities(
            values,
            wages,
            self._factor(params),
            self._paid,
            self.part.draws,
            further.cells,
            observed,
            self._certain,
        )
        found = density if self.wages_alone else given_wage + density
        return take(jnp.append(found, 0.0), further.cell)

    def _table(self, solvers: Solvers, inputs: Inputs) -> Array:
        def table(inputs: Inputs) -> Array:
            found = self._solve(solvers.solver, jnp.arange(len(solvers.keys)), inputs)
            return jnp.column_stack([found[:, 0], jnp.exp(self._shares(inputs["params"], found))])

        return each_lane(table, inputs)

    def rule(self, solvers: Solvers, inputs: Inputs) -> Array:
        return lane_by_lane(
            partial(self._solve, solvers.solver, jnp.arange(len(solvers.keys))), inputs
        )

    def act(
        self, rule: Array, now: Moment, uniform: Array, luck: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        params, paid, (values, wages) = (
            now.inputs["params"],
            jnp.array(self._paid),
            jnp.split(rule[1:], 2),
        )
        z = jax.random.normal(luck, (len(paid) + 1,))
        shocks = self._factor(params) @ z[1:]
        offers = wages * jnp.exp(jnp.where(paid, shocks, jnp.nan))
        choice = jnp.argmax(values + jnp.where(paid, offers, shocks))
        reported = (offers * jnp.exp(self._wage_errors(params) * z[0]))[choice]
        return choice, dict.fromkeys(self.part._own_columns, reported), {}

    def require_valid(self, graphs: Graphs, inputs: LaneInputs, at: str) -> None:
        lanes, graph, flat = inputs(False), graphs.believed, graphs.built(_flat)
        for lane in range(self.model._type_count):
            params = {name: x[..., lane] for name, x in lanes["params"].items()}
            self.part._require_valid(self.model.choices, params, at)
        super().require_valid(graphs, inputs, at)
        for lane in range(jax.tree.leaves(lanes)[0].shape[-1] if self.part.log_wage else 0):
            own = jax.tree.map(lambda x, lane=lane: x[..., lane], lanes)
            numbers = np.asarray(_numbers(flat, own))
            bad = (
                ~(np.isfinite(numbers) & (numbers > 0))[flat.states.further[flat.place]]
                & graph.open
            )
            for state, choice in np.argwhere(bad)[:1]:
                raise SpecificationError(
                    f'The wage of "{self.model.choice_names[choice]}" is not a finite number '
                    "above 0 "
                    f"{describe_place(graph, graph.keys[state], own, at)}. log_wage must return "
                    "its "
                    "logarithm."
                )
