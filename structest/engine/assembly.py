"""A program together with the tables that feed it, and the transitions as rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.engine.graph import Graph
from structest.engine.jax_path.schedule import scheduled
from structest.engine.kernel import uses_kernel
from structest.engine.problem import ENDS, NOWHERE
from structest.engine.program import CLOSED, ONE, ZERO, Builder, Program, Repeats, Rows
from structest.engine.sweep import run, run_for_total
from structest.engine.tables import Table, Tabulation, classes_of
from structest.engine.tracing import Traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solver:
    """`sources` give the program's inputs in order: a table, or None for an array of the caller's.

    In each table, the last `checks` values are not inputs, and are non-zero at a fault.
    """

    program: Program
    sources: list[Table | None]
    checks: tuple[int, ...] = field(metadata={"static": True})
    faulty: bool = field(metadata={"static": True})

    def __call__(
        self, inputs: Any, *given: Array, picks: Array | None = None, shared: str | None = None
    ) -> Array:
        """[outputs, lanes], with NaN in a lane whose inputs make the model invalid.

        `inputs[shared]` are numbers that the caller knows to be the same in every lane.
        """
        rows, invalid = self._rows(inputs, given, shared)
        return run(self.program, rows, picks) + jnp.where(invalid, jnp.nan, 0.0)

    def in_cases(
        self,
        common: Sequence[Array],
        inputs: Any,
        *given: Array,
        picks: Array | None = None,
        one_by_one: bool = False,
    ) -> Array:
        """[outputs, lanes], summed over several cases of each lane.

        The `common` arrays fill the program's first inputs. Like the picks, they hold for all of a
        lane's cases. The other arrays have cases times lanes on their last axis. Outputs that have
        few operations in common are best found `one_by_one`, each with its gradient.
        """
        (own, invalid), lanes = self._rows(inputs, given), common[0].shape[-1]
        rows = jnp.concatenate([array.reshape(-1, lanes) for array in (*common, own)])
        repeats = Repeats(len(invalid) // lanes, sum(array.size for array in common) // lanes)
        faults = jnp.where(invalid, jnp.nan, 0.0).reshape(-1, lanes).sum(axis=0)
        if not (one_by_one and uses_kernel()):
            found = run(self.program, rows, picks, repeats)
            return found.reshape(-1, repeats.times, lanes).sum(axis=1) + faults
        each = (self.giving(row).program for row in self.program.outputs[:, None])
        return jnp.concatenate([run_for_total(one, rows, picks, repeats) for one in each]) + faults

    def _rows(
        self, inputs: Any, given: Sequence[Array], shared: str | None = None
    ) -> tuple[Array, Array]:
        """The inputs that the `sources` give, and whether each lane is invalid."""
        lanes = jax.tree.leaves((inputs, given))[0].shape[-1]
        parts, invalid, arrays = [jnp.zeros((0, lanes))], jnp.full(lanes, self.faulty), iter(given)
        for source, checks in zip(self.sources, self.checks, strict=True):
            values = source.evaluate_sharing(inputs, shared) if source else [next(arrays)]
            values = [value.reshape(-1, lanes) for value in values]
            parts += values[: len(values) - checks]
            for fault in values[len(values) - checks :]:
                invalid |= fault.any(axis=0)
        return jnp.concatenate(parts) if len(parts) > 1 else jnp.zeros((1, lanes)), invalid

    def giving(self, outputs: Any) -> "Solver":
        """The same program, with these rows as its outputs."""
        return replace(self, program=self.program._replace(outputs=outputs.ravel()))

    @property
    def bytes_per_lane(self) -> int:
        """About what a lane's tables and outputs take. The JAX path holds all its rows too."""
        arrays = [*jax.tree.leaves(self.sources), self.program.outputs]
        rows = 0 if uses_kernel() else 3 * len(self.program.ops) // 2  # with slopes and gaps
        return 8 * (rows + sum(array.size for array in arrays))


class Edges(NamedTuple):
    """A step's distinct targets [nodes, most], padded with NOWHERE, and their chances' rows."""

    targets: np.ndarray
    chances: Rows


class Assembly(Builder):
    """Writes a program over one graph."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph.problem.shocks, uses_kernel())
        self.graph, self._faulty = graph, False
        self._sources: list[Table | None] = []
        self._checks: list[int] = []

    def given(self, *shape: int) -> Rows:
        """Rows for the next array that the solver is called with."""
        self._sources.append(None)
        self._checks.append(0)
        return self.inputs(*shape)

    def tabulate(
        self, traced: Traced, keys: np.ndarray, values: Sequence[int], fault: int | None = None
    ) -> list[Rows]:
        """The rows of a function's values in these states."""
        tabulation = Tabulation(traced, keys)
        rows, inputs = tabulation.rows(self, values)
        checks = [] if fault is None or traced.is_known(fault) else [fault]
        if fault is not None and not checks:
            self._faulty |= bool(tabulation.known[fault].any())
        if inputs or checks:
            self._sources.append(tabulation.table([*inputs, *checks]))
            self._checks.append(len(checks))
        return rows

    def solver(self, outputs: Rows) -> Solver:
        program = self.finish(outputs)
        if not self.for_kernel:
            program = scheduled(program, self.depth)
        return Solver(program, self._sources, tuple(self._checks), self._faulty)

    def alike_in_choices(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Masks of states, and of the choices that are open in them and so share common terms."""
        opened, patterns = self.graph.open, classes_of(self.graph.open)
        groups = [(patterns.of_state == k, opened[s]) for k, s in enumerate(patterns.first)]
        if len(groups) > opened.shape[1] and opened.any(axis=1).all():
            groups = list(zip(opened.T, np.eye(opened.shape[1], dtype=bool), strict=True))
        return [group for group in groups if group[0].any()]

    def payoffs(self) -> tuple[Rows, Rows]:
        """The utilities [states, choices] and the discount factors [states]."""
        graph, traced = self.graph, self.graph.problem.payoffs
        utilities, discounts = np.full(graph.open.shape, CLOSED), np.full(len(graph.keys), ZERO)
        for states, choices in self.alike_in_choices():
            values = [traced.outputs["utilities"][k] for k in np.flatnonzero(choices)]
            discounts[states], *rows = self.tabulate(
                traced,
                graph.keys[states],
                [traced.outputs["discount"], *values],
                traced.outputs["no_choice"],
            )
            utilities[np.ix_(states, choices)] = np.array(rows).reshape(-1, states.sum()).T
        return utilities, discounts

    def transitions(self) -> list[list[Edges]]:
        """Each period's steps."""
        graph, steps = self.graph, []
        for number, traced in enumerate(graph.problem.traced_steps):
            targets = np.concatenate([period.steps[number].targets for period in graph.periods])
            chances = np.full(targets.shape, ZERO, np.int32)
            # Choices with the same chances share one table, wherever they lead.
            alike: dict[tuple[int, int], list[tuple[np.ndarray, np.ndarray]]] = {}
            for choice, nodes, keys in graph.step_groups(number):
                own = traced.outputs[choice]
                alike.setdefault((own["chance"], own["fault"]), []).append((nodes, keys))
            for (chance, fault), groups in alike.items():
                distinct = np.unique(np.concatenate([keys for _, keys in groups]))
                (rows,) = self.tabulate(traced, distinct, [chance], fault)
                for nodes, keys in groups:
                    chances[nodes, : rows.shape[1]] = rows[np.searchsorted(distinct, keys)]
            ends = np.cumsum([len(period.steps[number].keys) for period in graph.periods])[:-1]
            parts = (np.split(part, ends) for part in self._merged(targets, chances))
            steps.append(list(map(Edges, *parts)))
        return [list(period) for period in zip(*steps, strict=True)]

    def _merged(self, targets: np.ndarray, chances: Rows) -> Edges:
        """Branches that lead to one place become one. If they all do, the move is certain."""

        def by_target(targets: np.ndarray, chances: Rows) -> list[np.ndarray]:
            order = np.argsort(-targets, axis=1, kind="stable")
            return [np.take_along_axis(part, order, axis=1) for part in (targets, chances)]

        targets, chances = by_target(targets, chances)
        certain = ((targets == targets[:, :1]) | (targets == NOWHERE)).all(axis=1)
        targets[certain, 1:], chances[certain, 0] = NOWHERE, ONE
        for k in range(targets.shape[1] - 1, 0, -1):
            same = (targets[:, k] == targets[:, k - 1]) & (targets[:, k] != NOWHERE)
            if same.any():
                pairs = chances[same, k - 1 : k + 1]
                distinct = classes_of(pairs)
                chances[same, k - 1] = self.add(*pairs[distinct.first].T)[distinct.of_state]
                targets[same, k] = NOWHERE
        targets, chances = by_target(targets, np.where(targets == NOWHERE, ZERO, chances))
        most = max((targets != NOWHERE).sum(axis=1).max(initial=0), 1)
        return Edges(targets[:, :most], chances[:, :most])

    def with_survival(
        self, period: int, steps: list[Edges], discounts: Rows
    ) -> tuple[list[Edges], Rows]:
        """Move a first step that only ends the problem, whatever she chooses, into the discount."""
        (targets, chances), first = steps[0], self.graph.periods[period].first
        if targets.shape[1] != 2 or not first.size or (targets[:, 1] != ENDS).any():
            return steps, discounts
        lives = chances[first.max(axis=1), 0]
        if ((first >= 0) & (chances[first, 0] != lives[:, None])).any():
            return steps, discounts
        pairs = classes_of(np.column_stack([discounts, lives]))
        products = self.multiply_add(discounts[pairs.first], lives[pairs.first])
        certain = Edges(targets[:, :1], np.full((len(targets), 1), ONE))
        return [certain, *steps[1:]], products[pairs.of_state]

    def expect(self, period: int, steps: list[Edges], following: Rows, ending: Any = ZERO) -> Rows:
        """[states, choices]: the expectation of the next period's rows, one step at a time."""
        for targets, chances in reversed(steps):
            values = np.append(following, [ZERO, ending])[targets]
            count = (targets != NOWHERE).sum(axis=1)
            following, pair, many = values[:, 0].copy(), count == 2, count > 2
            if pair.any():
                following[pair] = self.average(values[pair, 1], values[pair, 0], chances[pair, 0])
            if many.any():
                total: Any = ZERO
                for chance, value in zip(chances[many].T, values[many].T, strict=True):
                    total = self.multiply_add(chance, value, total)
                following[many] = total
        return np.append(following, [ZERO])[self.graph.periods[period].first]

    def push(self, period: int, steps: list[Edges], mass: Rows, states: int) -> Rows:
        """The transpose of `expect`: where the mass [states, choices] is in the next period."""
        first = self.graph.periods[period].first
        mass = self._gathered(first, np.full(first.shape, ONE), mass, len(steps[0].targets))
        sizes = [*(len(step.targets) for step in steps[1:]), states]
        for (targets, chances), size in zip(steps, sizes, strict=True):
            mass = self._gathered(targets, chances, mass[:, None], size)
        return mass

    def _gathered(self, targets: np.ndarray, chances: Rows, mass: Rows, size: int) -> Rows:
        """The sum of chance times mass at each target."""
        mass = np.broadcast_to(mass, targets.shape)
        flows = (targets >= 0) & (mass != ZERO)
        targets, chances, mass = targets[flows], chances[flows], mass[flows]
        order = np.lexsort([chances != ONE, targets])  # a certain move first, as it costs nothing
        rank = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
        totals = np.full(size, ZERO, np.int32)
        for k in range(rank.max(initial=-1) + 1):
            each = order[rank == k]
            totals[targets[each]] = self.multiply_add(
                chances[each], mass[each], totals[targets[each]]
            )
        return totals
