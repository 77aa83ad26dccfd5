"""The first place in a graph where a problem's functions go wrong, put in words."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from structest.core.errors import SpecificationError
from structest.engine.graph import Graph
from structest.engine.problem import Fault
from structest.engine.tables import Table, Tabulation
from structest.engine.tracing import Traced
from structest.runtime.devices import memory_budget
from structest.runtime.in_numpy.interpreter import run_briefly

_CAUSES = {
    Fault.NO_CHOICE: "No choice is available {where}.",
    Fault.UTILITY: "The utility of {choice} is not finite {where}. Rule it out with `available`.",
    Fault.NEGATIVE: "A transition probability after {choice} is negative or NaN {where}.",
    Fault.TOTAL: "The transition probabilities after {choice} sum to {total:.10g}, not 1, {where}.",
    Fault.OFF_GRID: "The transition after {choice} leaves the declared states {where}. Hold it "
    "within them, as jnp.minimum does, or rule the choice out there with `available`.",
    Fault.TERMINAL: "The terminal value is not finite {where}.",
}


class _Check(NamedTuple):
    """A value to look at in some states. `kind` is None if the value is itself the fault."""

    traced: Traced
    keys: np.ndarray
    value: int
    kind: Fault | None
    choice: int = 0


class Inspection:
    """The checks of one graph, ready to run for any inputs."""

    def __init__(self, graph: Graph, payoffs: bool) -> None:
        self.graph = graph
        self._checks = [check for check in _checks(graph, payoffs) if len(check.keys)]
        self._parts = [_prepared(check) for check in self._checks]

    def require_valid(self, inputs: Any, at: str, names: list[str]) -> None:
        """Raise at the first fault. `inputs` has lanes last, and "covariates" that name a lane."""
        lanes = jax.tree.leaves(inputs)[0].shape[-1]
        tables = [part for _, part in self._parts if isinstance(part, Table)]
        size = sum(8 * array.size for array in jax.tree.leaves(tables)) + 64
        width = int(np.clip(memory_budget() // (8 * size), 1, min(lanes, 256)))
        for first in range(0, lanes, width):
            some = np.minimum(first + np.arange(width), lanes - 1)
            own = jax.tree.map(lambda x, some=some: np.asarray(x)[..., some], inputs)
            computed = iter(_evaluate(tables, own))
            for check, (keys, part) in zip(self._checks, self._parts, strict=True):
                values = np.asarray(next(computed) if isinstance(part, Table) else part[:, None])
                bad = ~np.isfinite(values) if values.dtype.kind == "f" else values
                for lane, state in np.argwhere(bad.T)[:1]:
                    kind = check.kind or Fault(values[state, lane])
                    one = jax.tree.map(lambda x, lane=lane: x[..., lane, None], own)
                    raise SpecificationError(
                        _CAUSES[kind].format(
                            where=describe_place(self.graph, keys[state], one, at),
                            choice=f'"{names[check.choice]}"',
                            total=_total(check, keys[state], one) if kind == Fault.TOTAL else None,
                        )
                    )


def describe_place(graph: Graph, key: int, inputs: Any, at: str) -> str:
    """A state and one lane's covariates, for a message."""
    place = graph.problem.grid.state(key)
    place |= {name: x.item() for name, x in inputs["covariates"].items() if x.size == 1}
    return f"where {', '.join(f'{name} = {value:g}' for name, value in place.items())}, at {at}"


@lru_cache(maxsize=4)
def inspection_of(graph: Graph, payoffs: bool = True) -> Inspection:
    return Inspection(graph, payoffs)


def _checks(graph: Graph, payoffs: bool) -> Iterator[_Check]:
    problem = graph.problem
    if payoffs:
        traced, terminal = problem.payoffs, problem.terminal_value
        if problem.terminal:
            yield _Check(terminal, graph.last, terminal.outputs, Fault.TERMINAL)
        yield _Check(traced, graph.keys, traced.outputs["no_choice"], Fault.NO_CHOICE)
        for choice, utility in enumerate(traced.outputs["utilities"]):
            yield _Check(traced, graph.keys[graph.open[:, choice]], utility, Fault.UTILITY, choice)
    for number, traced in enumerate(problem.traced_steps):
        for choice, _, keys in graph.step_groups(number):
            yield _Check(traced, keys, traced.outputs[choice]["fault"], None, choice)


def _prepared(check: _Check) -> tuple[np.ndarray, Table | np.ndarray]:
    """One state of each class, and the table of the value or the value itself."""
    tabulation = Tabulation(check.traced, check.keys)
    first = tabulation.classes(check.value).first
    if check.traced.is_known(check.value):
        return check.keys[first], tabulation.known[check.value][first]
    return check.keys[first], tabulation.table([check.value])


@run_briefly
def _evaluate(tables: list[Table], inputs: Any) -> list[Any]:
    return [table.evaluate(inputs)[0] for table in tables]


def _total(check: _Check, key: int, inputs: Any) -> float:
    value = check.traced.outputs[check.choice]["total"]
    part = _prepared(check._replace(keys=np.array([key]), value=value))[1]
    return np.asarray(part.evaluate(inputs)[0] if isinstance(part, Table) else part).item()
