"""A woman's decision problem, declared to the engine, and the programs that solve it.

`Lives.inputs` supplies what her beliefs and parameters imply, with utility in units of the shock.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.blocks.shocks import Shocks
from structest.core.errors import SpecificationError
from structest.data.births.panel import YOUNG_COLUMNS
from structest.data.limits import MOST_CHILDREN
from structest.engine import bellman
from structest.engine.assembly import Assembly, Solver
from structest.engine.graph import Graph, walk
from structest.engine.problem import Function, Grid, Problem, State, as_branches, one_number
from structest.models.common.states import as_steps
from structest.models.papers.fertility.extension import FertilityExtension
from structest.models.papers.fertility.settings import YOUNG_AGES, FertilitySettings

PATTERNS = 2**YOUNG_AGES
HAS_CHILD = (np.arange(PATTERNS)[:, None] >> np.arange(YOUNG_AGES)) & 1
"""[pattern, j]: 1 if the pattern holds a child aged j."""
YOUNGEST = np.where(HAS_CHILD.any(axis=1), HAS_CHILD.argmax(axis=1), YOUNG_AGES)
"""The age of each pattern's youngest child, or 4."""


class Numbered(NamedTuple):
    """A solver, and its table by [year, older children, pattern, the extension's code]."""

    solver: Solver
    table: np.ndarray


@dataclass(frozen=True)
class Declaration:
    """The settings that shape the problem. Models that agree on them share its programs."""

    ages: range
    choice_years: int
    shocks: Shocks
    consumption: bool
    child_deaths: bool
    extension: FertilityExtension
    spacing: int = 1
    parity_tastes: int = 0

    @property
    def choices(self) -> tuple[Any, ...]:
        return self.extension.choices or (0, 1)

    @cached_property
    def grid(self) -> Grid:
        """`pregnant` is 1 only between the steps. No woman can reach the most older children."""
        older = {"older": tuple(range(MOST_CHILDREN + self.choice_years + YOUNG_AGES + 2))}
        young = dict.fromkeys(YOUNG_COLUMNS[::-1], (0, 1))
        return Grid(older | young | self.extension.states | {"pregnant": (0, 1)}, self.ages, "age")

    def key(self, year: Any, older: Any, pattern: Any, extra: Any) -> Any:
        return year * self.grid.size + 2 * ((older * PATTERNS + pattern) * self._extras + extra)

    @property
    def _extras(self) -> int:
        return self.extension.grid.size

    @cached_property
    def problem(self) -> Problem:
        ages, extension = len(self.ages), self.extension
        shapes = {"lambda2": (), "lambda3": (), "sigma_p": (), "cost": (ages, self.spacing + 1)}
        shapes |= {"consumption": (ages,), "growth": (2,)} if self.consumption else {}
        shapes |= {"discount": (ages,), "child_survival": (ages, YOUNG_AGES)}
        shapes |= {"tastes": (self.parity_tastes + 1,)} if self.parity_tastes else {}
        inputs: dict[str, Any] = {name: np.zeros(shape) for name, shape in shapes.items()}
        inputs["params"] = dict.fromkeys(extension.names, np.zeros(()))
        inputs["covariates"] = dict.fromkeys(extension.covariates, np.zeros(()))
        steps: list[Function] = [self._conceive, self._oldest_joins_the_rest, self._grow_older]
        steps += [partial(self._survive, age) for age in range(YOUNG_AGES - 1) if self.child_deaths]
        own = len(steps)
        steps += [partial(self._extra_step, step) for step in as_steps(extension.transition)]
        return Problem(
            self.grid,
            self.choices,
            inputs,
            self._utility,
            steps,
            lambda inputs, woman: inputs["discount"][self._year(woman)],
            self.shocks,
            lambda _, woman, choice: choice == self.choices[0] or self._is_fertile(woman),
            valid_steps=range(extension.conception is not None, own),
        )

    def _year(self, woman: State) -> Array:
        return (woman["age"] - self.ages[0]).astype("uint32")  # so that indexing never wraps

    def _is_fertile(self, woman: State) -> Array:
        return self._year(woman) < self.choice_years

    def _call(self, function: Any, inputs: Any, woman: State, choice: Any) -> Any:
        """One of the extension's functions."""
        shown = {name: woman[name] for name in ("age", *YOUNG_COLUMNS, *self.extension.states)}
        shown |= {"children": _children(woman), **inputs["covariates"]}
        return function(dict(inputs["params"]), shown, choice)

    def conception(self, inputs: Any, woman: State, choice: Any) -> Any:
        if self.extension.conception is None:
            return choice
        return one_number(
            "conception", self._call(self.extension.conception, inputs, woman, choice)
        )

    def _utility(self, inputs: Any, woman: State, choice: Any) -> Array:
        year, children = self._year(woman), _children(woman).astype(float)
        utility = inputs["lambda2"] * children + inputs["lambda3"] * children**2
        if self.consumption:
            utility += inputs["consumption"][year] * jnp.exp(inputs["growth"] * children).sum()
        if self.parity_tastes:
            utility += inputs["tastes"][jnp.minimum(children, self.parity_tastes).astype("uint32")]
        if self.extension.utility:
            extra = self._call(self.extension.utility, inputs, woman, choice)
            utility += one_number("utility", extra) * (1 / inputs["sigma_p"])
        cost = inputs["cost"][year, self._interval(woman).astype("uint32")]
        if self.extension.conception is None:
            return utility - cost if choice else utility
        return utility - cost * (self._is_fertile(woman) * self.conception(inputs, woman, choice))

    def _interval(self, woman: State) -> Array:
        """The years from her youngest living child to a birth next year, or 0 if over `spacing`."""
        years = self.spacing * woman[YOUNG_COLUMNS[self.spacing - 1]]
        for age in reversed(range(self.spacing - 1)):
            years = jnp.where(woman[YOUNG_COLUMNS[age]], age + 1, years)
        return years

    def _conceive(self, inputs: Any, woman: State, choice: Any) -> Any:
        if self.extension.conception is None:
            return {"pregnant": choice}
        chance = self.conception(inputs, woman, choice)
        return [(chance, {"pregnant": self._is_fertile(woman)}), (1 - chance, {})]

    def _lives(self, inputs: Any, woman: State, age: int, alive: State, dead: State) -> Any:
        """Where she has no such child, both branches lead to one state, and cost nothing."""
        if not self.child_deaths:
            return alive
        chance = inputs["child_survival"][:, age][self._year(woman)]
        return [(chance, alive), (1 - chance, dead)]

    def _oldest_joins_the_rest(self, inputs: Any, woman: State, _: Any) -> Any:
        gone = {YOUNG_COLUMNS[-1]: 0}
        older = woman["older"] + woman[YOUNG_COLUMNS[-1]]
        return self._lives(inputs, woman, YOUNG_AGES - 1, gone | {"older": older}, gone)

    def _grow_older(self, inputs: Any, woman: State, _: Any) -> Any:
        before = ("pregnant", *YOUNG_COLUMNS[:-1])
        return {new: woman[old] for new, old in zip(YOUNG_COLUMNS, before, strict=True)} | {
            "pregnant": 0
        }

    def _survive(self, age: int, inputs: Any, woman: State, _: Any) -> Any:
        return self._lives(inputs, woman, age, {}, {YOUNG_COLUMNS[age + 1]: 0})

    def _extra_step(self, step: Function, inputs: Any, woman: State, choice: Any) -> Any:
        branches = as_branches(self._call(step, inputs, woman, choice))
        for _, changes in branches:
            if changes is None or not set(changes) <= set(self.extension.states):
                raise SpecificationError(
                    "An extension's transition may set only its own states "
                    f"({', '.join(self.extension.states)}), and it cannot end her life."
                )
        return branches

    def conceptions(self, inputs: Any, key: Array) -> Array:
        """The chance of a pregnancy under each choice."""
        woman = self.grid.state(key)
        return jnp.array([self.conception(inputs, woman, choice) for choice in self.choices], float)

    def extra_move(self, inputs: Any, key: Array, choice: Array, draws: Array) -> Array:
        """The extension's next code, drawn from a state that has next year's children."""
        steps = self.problem.steps[len(self.problem.steps) - len(draws) :]
        key = self.problem.drawn(steps, inputs, key, choice, draws)
        return key // 2 % self._extras

    def _by_state(self, graph: Graph, values: np.ndarray) -> np.ndarray:
        """Values of the graph's first states, as a table for `Numbered`."""
        year, code = np.divmod(graph.keys[: len(values)], self.grid.size)
        older, rest = np.divmod(code // 2, PATTERNS * self._extras)
        shape = self.choice_years, older.max() + 1, PATTERNS, self._extras, *values.shape[1:]
        table = np.zeros(shape, np.int32)
        table[year, older, *np.divmod(rest, self._extras)] = values
        return table

    def _fertile_states(self, graph: Graph) -> int:
        return int(np.searchsorted(graph.keys, self.choice_years * self.grid.size))

    @lru_cache(maxsize=8)  # noqa: B019
    def graph(self, spread: int) -> Graph:
        """Every state whose older children are at most `spread` more than one for each year."""
        sizes = self.choice_years, self.choice_years + spread, PATTERNS, self._extras
        year, older, *rest = np.indices(sizes)
        return walk(self.problem, self.key(year, older, *rest)[older <= year + spread])

    @lru_cache(maxsize=16)  # noqa: B019
    def likelihood(self, spread: int, span: int, by_year: bool = False) -> Numbered:
        """The log-probability of `span` years, from picks among the rows of the choices' values.

        Without new choices, the pick of the one that she made comes first. With them, the solver
        also takes the chance [span, choices, lanes] of what was observed under each.
        The result is their total, or `by_year` each year's.
        """
        graph = self.graph(spread)
        assembly = Assembly(graph)
        values = bellman.backward_induction(assembly).choices[: self._fertile_states(graph)]
        picks = assembly.picks(span, len(self.choices))
        if self.extension.choices:
            terms = bellman.log_expectation(assembly, picks, assembly.given(*picks.shape))
        else:
            terms = bellman.log_probability_of_first(assembly, picks)
        outputs = terms if by_year else assembly.total(terms)
        return Numbered(assembly.solver(outputs), self._by_state(graph, values))

    @cached_property
    def _entries(self) -> np.ndarray:
        """[years, 2]: a woman enters childless, or with a newborn."""
        return self.key(np.arange(self.choice_years)[:, None], 0, np.arange(2), 0)

    @cached_property
    def life_graph(self) -> Graph:
        return walk(self.problem, self._entries.ravel())

    @cached_property
    def policy(self) -> Numbered:
        """The probability of each choice but the first, by state, and the states' numbers."""
        graph, assembly = self.life_graph, Assembly(self.life_graph)
        values = bellman.backward_induction(assembly).choices[: self._fertile_states(graph)]
        shares = bellman.probabilities(assembly, values)[:, 1:]
        return Numbered(assembly.solver(shares), self._by_state(graph, np.arange(len(values))))

    @cached_property
    def policy_years(self) -> np.ndarray:
        return self.life_graph.keys[: self._fertile_states(self.life_graph)] // self.grid.size

    @lru_cache(maxsize=8)  # noqa: B019
    def births(self, policies: int) -> Solver:
        """The pregnancies in each year, from the mass [years, 2] that enters and the policies."""
        sizes, entries = (self.choice_years, policies), self._entries.ravel()
        return bellman.cohort_counts(self.life_graph, *sizes, entries, self._has_newborn)

    @lru_cache(maxsize=8)  # noqa: B019
    def weighted_births(self, policies: int) -> Numbered:
        """Their sum under weights by year, and the rows [years, 2] at which she may enter."""
        graph = self.life_graph
        solver, rows = bellman.weighted_counts(
            graph, self.choice_years, policies, self._has_newborn
        )
        return Numbered(solver, rows[np.searchsorted(graph.keys, self._entries)])

    def _has_newborn(self, keys: np.ndarray) -> np.ndarray:
        return self.grid.positions(keys)["child_0"] == 1


def _children(woman: State) -> Array:
    return sum((woman[name] for name in YOUNG_COLUMNS), woman["older"])


@lru_cache(maxsize=16)
def _shared(declaration: Declaration) -> Declaration:
    return declaration


def declaration_of(model: FertilitySettings) -> Declaration:
    ages = range(model.first_age, model.last_age + 1)
    switches = model.consumption, model.child_deaths, model.extended
    additions = model.spacing, model.parity_tastes
    return _shared(Declaration(ages, model.choice_years, model.shocks, *switches, *additions))


def over_lanes_of(function: Any, inputs: Any, *arrays: Array) -> Array:
    """`function(inputs, *arrays)` for each lane, with lanes on the last axis of everything."""
    return jax.vmap(function, -1, -1)(inputs, *arrays)
