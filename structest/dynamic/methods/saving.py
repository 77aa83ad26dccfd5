"""Consumption and saving beside the discrete choice, on an endogenous grid of cash."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.scipy.stats import norm

from structest.core.dataset import Units
from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.data.table import Table
from structest.dynamic.declaration import Inputs
from structest.dynamic.graphs import Graphs, LaneInputs
from structest.dynamic.methods.discrete import Method, Moment, Solved, Solvers
from structest.dynamic.methods.settings import SAVING_OUTCOMES, Saving
from structest.dynamic.parts import number_of
from structest.dynamic.rows import Rows, by_unit
from structest.engine.faults import describe_place
from structest.engine.problem import one_number
from structest.engine.program import PROHIBITIVE
from structest.engine.recursions import egm
from structest.engine.recursions.flat import Flat, each_lane, flatten, lane_by_lane, take
from structest.runtime.random import draw_index

_CASH_GROUPS = 10


class Choices(NamedTuple):
    """At some levels of cash: E max, and the rest with the choices on a first axis."""

    best: Array
    log_shares: Array
    consumption: Array
    value: Array


class Budgets(NamedTuple):
    """Cash and log consumption [units, rows]. Consumption is NaN where it is not seen."""

    cash: Any
    log_consumption: Any


def _flat(graphs: Graphs, actual: bool) -> Flat:
    return jax.device_put(flatten(graphs.actual if actual else graphs.believed, block=1))


def _only_where(allowed: Array, inputs: Any) -> Any:
    """The inputs with no derivative elsewhere. Masking a result would leave NaN in its gradient."""
    return jax.tree.map(lambda x: jnp.where(allowed, x, lax.stop_gradient(x)), inputs)


@dataclass(frozen=True)
class EndogenousGrid(Method):
    own_outcomes: ClassVar[tuple[str, ...]] = SAVING_OUTCOMES
    cpu_width: ClassVar[int] = 1

    @property
    def part(self) -> Saving:
        assert self.model._saving
        return self.model._saving

    @property
    def grid(self) -> egm.CashGrid:
        return egm.CashGrid(self.part.most_cash, self.part.points)

    def name(self) -> str:
        return f"JAX, on an endogenous grid of {self.part.points:,} points"

    def trace(self) -> None:
        for choice in self.model.choices:
            budget = partial(self.next_cash, choice=choice)
            jax.eval_shape(budget, self.declaration.believed.inputs, 0, saving=1.0, shock=0.0)

    def require_likelihood(self, params: Params) -> None:
        if self.part.taste_scale == 0:
            raise SpecificationError(
                "Without taste shocks a choice is certain or impossible, so there is no likelihood "
                "to maximise. Give taste_scale a value above 0."
            )

    def type_columns(self, table: Table) -> None:
        name, spending, most = self.part.cash, self.part.consumption, self.part.most_cash
        table.require(name, *[spending] * bool(self.part.consumption_error))
        cash = table.number(name)
        table.complain(cash <= 0, lambda row: f"{name} is {cash[row]:g}; it must be above 0.")
        table.complain(
            cash > most,
            lambda row: (
                f"{name} is {cash[row]:g}, beyond the grid, which ends at {most:g}. Raise "
                "most_cash."
            ),
        )
        if self.part.consumption_error:
            spent = table.number(spending, optional=True)
            table.complain(
                spent <= 0,
                lambda row: f"{spending} is {spent[row]:g}; it must be above 0, or empty.",
            )
            table.note(np.isnan(spent), f"{spending} is empty, so it is not scored")

    def arranged(self, units: Units, rows: Rows, slot: np.ndarray) -> Budgets:
        part, frame = self.part, units.frame
        spent = frame[part.consumption] if part.consumption_error else np.nan * units.of_row
        cash, spent = (
            by_unit(units.of_row, np.asarray(x, float)) for x in (frame[part.cash], spent)
        )
        return Budgets(cash, np.log(spent))

    def solvers(self, graphs: Graphs, width: int) -> Solvers:
        """Without a width, `rows` holds the graph of what really follows."""
        actual = None if width else graphs.built(_flat, graphs.actual is not graphs.believed)
        return Solvers(graphs.believed.keys, graphs.built(_flat, False), actual)

    def bytes_per_lane(self, solvers: Solvers) -> int:
        size = len(solvers.keys) * len(self.model.choices) * self.part.points
        return 1024 * size * self.part.income_nodes

    def next_cash(self, inputs: Inputs, key: Any, choice: Any, saving: Any, shock: Any) -> Array:
        seen = self.declaration.seen(inputs, self.declaration.believed.grid.state(key))
        return one_number("budget", self.part.budget(*seen, choice, saving, shock))

    def _scale(self, params: Params) -> Any:
        return None if self.part.taste_scale == 0 else number_of(self.part.taste_scale, params)

    def _problem(self, flat: Flat, inputs: Inputs) -> tuple[Flat, Array, egm.Saving]:
        shocks, weights = np.polynomial.hermite_e.hermegauss(self.part.income_nodes)
        params = inputs["params"]

        def budget(key: Array, saving: Array, goes_on: Array) -> Array:
            each = []
            for k, choice in enumerate(self.model.choices):
                own = partial(self.next_cash, _only_where(goes_on[k], inputs), key, choice)
                levels = _only_where(goes_on[k], saving[k])
                each.append(jax.vmap(jax.vmap(own, (0, None)), (None, 0))(levels, shocks))
            return jnp.stack(each)

        positive = jnp.array([number_of(x, params) for (x,) in self.part._named.values()]) > 0
        numbers = flat.numbers(inputs) + jnp.where(positive.all(), 0.0, jnp.nan)
        tastes = number_of(self.part.risk_aversion, params), self._scale(params)
        return flat, numbers, egm.Saving(self.grid, *tastes, budget, weights / weights.sum())

    def _solve(self, flat: Flat, states: Array, inputs: Inputs) -> Array:
        """One lane's solution in the states with these numbers, as rows for `_nodes`."""
        solved = egm.backward_induction(*self._problem(flat, inputs))
        return take(jnp.hstack(solved), take(flat.place, states)).reshape(len(states), -1)

    def _nodes(self, found: Array) -> egm.Nodes:
        return egm.Nodes(*jnp.split(found.reshape(len(found), -1, self.part.points + 1), 3, axis=1))

    def in_states(self, solvers: Solvers, inputs: Inputs, states: Array) -> Array:
        return each_lane(lambda lane: self._solve(solvers.solver, *lane), (states, inputs))

    def rule(self, solvers: Solvers, inputs: Inputs) -> Array:
        return lane_by_lane(
            partial(self._solve, solvers.solver, jnp.arange(len(solvers.keys))), inputs
        )

    def choices_at(self, solved: Solved, cash: Array) -> Choices:
        params, nodes = solved.params, self._nodes(solved.found)
        risk_aversion = number_of(self.part.risk_aversion, params)
        found = egm.at_cash(self.grid, risk_aversion, nodes, solved.slot, cash)[0]
        return Choices(
            *egm.best_of(found.value, self._scale(params)), found.consumption, found.value
        )

    def _in_rows(self, solved: Solved, further: Budgets) -> tuple[Array, Array]:
        """The choices' log-probabilities and log consumption, as [units, rows, choices]."""
        found = self.choices_at(solved._replace(slot=solved.slot[..., 0]), further.cash)
        return jnp.moveaxis(found.log_shares, 0, -1), jnp.moveaxis(
            jnp.log(found.consumption), 0, -1
        )

    def log_shares(self, solved: Solved, further: Budgets) -> Array:
        return self._in_rows(solved, further)[0][:, :, None]

    def log_joint(self, solved: Solved, further: Budgets) -> Array:
        joint, mean = self._in_rows(solved, further)
        if self.part.consumption_error:
            seen, sd = (
                further.log_consumption[..., None],
                number_of(self.part.consumption_error, solved.params),
            )
            joint += jnp.where(jnp.isnan(seen), 0.0, norm.logpdf(jnp.nan_to_num(seen), mean, sd))
        return joint[:, :, None]

    def totals(  # type: ignore[override]
        self,
        solvers: Solvers,
        rule: Array,
        inputs: Inputs,
        flows: Callable[[Inputs, Array], Array],
        entries: tuple[Array, Array, Array],
        weights: Array,
    ) -> Array:
        """One lane's sums of the flows and the `own_outcomes`, with weights by period; then E max.

        `entries` are the states' numbers, the cash in them and their mass.
        """
        flat, numbers, problem = self._problem(solvers.rows, inputs)
        states, cash, mass = entries
        sums = egm.expected_totals(
            flat, numbers, problem, self._nodes(rule), partial(flows, inputs), weights
        )
        found = egm.totals_at(
            self.grid, sums, states, cash, weights[take(flat.states.period, states)]
        )
        best = self.choices_at(Solved(inputs["params"], rule, states), cash).best
        return mass @ jnp.column_stack([found, best])

    def act(
        self, rule: Array, now: Moment, uniform: Array, luck: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        part, params = self.part, now.inputs["params"]
        cash = now.continuous[part.cash]
        found = self.choices_at(Solved(params, rule[None], jnp.array(0)), cash)
        choice = draw_index(jnp.exp(found.log_shares), uniform)
        consumption, (shock, error) = found.consumption[choice], jax.random.normal(luck, (2,))
        saving = jnp.maximum(cash - consumption, 0.0)  # against rounding
        later = [self.next_cash(now.inputs, now.key, c, saving, shock) for c in self.model.choices]
        reported = consumption * jnp.exp(number_of(part.consumption_error or 0.0, params) * error)
        seen = {part.cash: cash, part.consumption: reported}
        return choice, seen, {part.cash: jnp.stack(later)[choice]}

    def require_valid(self, graphs: Graphs, inputs: LaneInputs, at: str) -> None:
        """Solving is costly, so the budget is checked for the first unit alone."""
        lanes = jax.tree.map(lambda x: x[..., : self.model._type_count], inputs(False))
        for lane in range(self.model._type_count):
            params = {name: x[..., lane] for name, x in lanes["params"].items()}
            self.part._require_valid(self.model.choices, params, at)
        super().require_valid(graphs, inputs, at)
        solved = np.asarray(_rule(self, self.solvers(graphs, 1), lanes))
        # A fault spreads to earlier periods, so the last state that has it is its source.
        for state, lane in np.argwhere(~np.isfinite(solved).all(axis=1))[-1:]:
            own, graph = jax.tree.map(lambda x, lane=lane: x[..., lane], lanes), graphs.believed
            raise SpecificationError(
                f"The value is not finite {describe_place(graph, graph.keys[state], own, at)}. "
                "Check "
                "that `budget` gives cash of 0 or more there, for every shock and for any saving "
                "from 0 to most_cash."
            )

    def check_simulated(self, panel: pd.DataFrame) -> None:
        name, cash = self.part.cash, panel[self.part.cash]
        if count := (~(cash >= 0)).sum():
            raise SpecificationError(
                f"{name} is negative or NaN in {count:,} simulated rows. Check `initial`, and "
                "that `budget` gives 0 or more for every shock."
            )
        if count := (cash > self.part.most_cash).sum():
            warnings.warn(
                f"In {count:,} of {len(cash):,} simulated rows, {name} is beyond the grid, up "
                f"to {cash.max():g}, so their choices are extrapolated. Raise most_cash.",
                stacklevel=2,
            )

    def table(
        self, solvers: Solvers, inputs: Inputs, cash: Sequence[float] | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """For `solve`: the levels of cash, and one lane's columns [states, levels]."""
        levels = self.grid.points[1:-1] if cash is None else np.atleast_1d(np.asarray(cash, float))
        outside = ~((levels > 0) & (levels <= self.part.most_cash))
        if levels.ndim > 1 or outside.any():
            raise SpecificationError(
                "cash must be a list of numbers above 0 and up to most_cash, "
                f"{self.part.most_cash:g}. "
                f"{outside.sum():,} of them are not."
            )
        rule = _rule(self, solvers._replace(rows=None), inputs)[..., 0]
        params = {name: x[..., 0] for name, x in inputs["params"].items()}
        found = jax.device_get(
            _choices_at(self, Solved(params, rule, np.arange(len(rule))[:, None]), levels)
        )
        shares, closed = np.exp(found.log_shares), found.value < PROHIBITIVE / 2
        table = {"value": found.best, "consumption": (shares * found.consumption).sum(axis=0)}
        table |= dict(zip(self.model.choice_names, shares, strict=True))
        for prefix, values in (("value", found.value), ("consumption", found.consumption)):
            names = [f"{prefix}_{name}" for name in self.model.choice_names]
            table |= dict(zip(names, np.where(closed, np.nan, values), strict=True))
        return levels, table

    def moment_names(self) -> list[str]:
        names = [f"{choice}_x_log_cash" for choice in self.model.choice_names[1:]]
        further = ("", "_x_log_cash", "_squared") if self.part.consumption_error else ()
        return names + [f"log_consumption{each}" for each in further]

    def moments(
        self, further: Budgets, shares: Array, solved: Solved | None, key: Array | None
    ) -> list[Array]:
        log_cash, mean = jnp.log(further.cash)[..., None], further.log_consumption[..., None]
        columns, seen, variance = list((shares * log_cash).sum(axis=1).T[1:]), ~jnp.isnan(mean), 0.0
        if not self.part.consumption_error:
            return columns
        if solved is not None:
            mean, sd = (
                self._in_rows(solved, further)[1],
                number_of(self.part.consumption_error, solved.params),
            )
            if key is None:
                variance = sd**2
            else:
                mean += sd * jax.random.normal(key, seen.shape)
        terms = mean, mean * log_cash, mean**2 + variance
        return columns + [jnp.where(seen, shares * term, 0.0).sum(axis=(1, 2)) for term in terms]

    def row_means(self, further: Budgets, shares: Array, solved: Solved) -> dict[str, Array]:
        mean = (shares * self._in_rows(solved, further)[1]).sum(axis=-1)
        return {f"Mean log {self.part.consumption}": mean} if self.part.consumption_error else {}

    def observed_means(self, units: Units) -> dict[str, tuple[pd.Series, list[pd.Series]]]:
        if not self.part.consumption_error:
            return {}
        frame, cash = units.frame, units.frame[self.part.cash]
        tenth = cash.groupby(np.ceil(_CASH_GROUPS * cash.rank(pct=True))).transform("mean")
        seen = np.log(frame[self.part.consumption].astype(float))
        return {f"Mean log {self.part.consumption}": (seen, [frame[self.model.period], tenth])}


_rule = jax.jit(EndogenousGrid.rule, static_argnums=0)
_choices_at = jax.jit(EndogenousGrid.choices_at, static_argnums=0)
