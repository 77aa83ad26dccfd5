"""Consumption and saving beside the discrete choice, on an endogenous grid of cash."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from scipy.special import log_softmax

from structest.core.dataset import Units
from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.data.table import Table
from structest.dynamic.declaration import Declaration, Inputs
from structest.dynamic.graphs import Graphs, LaneInputs
from structest.dynamic.methods.correlated import type_wages
from structest.dynamic.methods.discrete import Method, Moment, Solved, Solvers
from structest.dynamic.methods.settings import SAVING_OUTCOMES, Saving
from structest.dynamic.parts import number_of
from structest.dynamic.rows import Rows, by_unit
from structest.engine.faults import describe_place
from structest.engine.problem import one_number
from structest.engine.recursions import egm
from structest.engine.recursions.breaks import is_smooth
from structest.engine.recursions.cash import CashGrid, best_of
from structest.engine.recursions.flat import Flat, each_lane, flatten, lane_by_lane, take
from structest.engine.recursions.ghk import given_wage
from structest.runtime.in_numpy.interpreter import run_briefly
from structest.runtime.random import draw_index

_CASH_GROUPS = 10
_FAULTS = (
    "Next period's cash can fall short {}. Check that `budget` gives a finite number there, for "
    "every shock and any saving, of at least 0 less next period's borrowing_limit.",
    "The budget jumps at more levels of saving than `breaks` has room for {}. Raise `breaks`.",
    "The bequest is not finite {}, for some cash that `budget` gives.",
)
Seen = tuple[dict[str, Any], dict[str, Any]]
"""The params and the state, as the user's functions see them."""


class Choices(NamedTuple):
    """At some levels of cash: E max, and the rest with the choices on a first axis."""

    best: Array
    log_shares: Array
    consumption: Array
    saving: Array
    value: Array


class Budgets(NamedTuple):
    """[units, rows]. All but the cash are NaN where they are not seen."""

    cash: Any
    log_consumption: Any
    log_wage: Any
    next_cash: Any


def _flat(graphs: Graphs, actual: bool) -> Flat:
    return jax.device_put(flatten(graphs.actual if actual else graphs.believed, block=1))


@dataclass(frozen=True)
class EndogenousGrid(Method):
    own_outcomes: ClassVar[tuple[str, ...]] = SAVING_OUTCOMES
    cpu_width: ClassVar[int] = 1
    forward: ClassVar[bool] = True

    @property
    def part(self) -> Saving:
        assert self.model._saving
        return self.model._saving

    @property
    def most_debt(self) -> float:
        """At the starting values."""
        limits = self.part._limits(len(self.model.periods or ()), self.model.starting_values())
        return float(max(limits))

    @property
    def grid(self) -> CashGrid:
        return CashGrid(self.part.most_cash + self.most_debt, self.part.points)

    def name(self) -> str:
        return f"JAX, on an endogenous grid of {self.part.points:,} points"

    def trace(self) -> None:
        _is_smooth(self.declaration)
        if self.part.bequest:
            jax.eval_shape(
                lambda x: self._bequest(x, np.int64(0))(1.0), self.declaration.believed.inputs
            )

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
        periods: Any = self.model.periods
        limits = self.part._limits(len(periods), self.model.starting_values())
        least = 0.0 - np.interp(table.number(self.model.period), periods, limits[:-1])
        table.complain(
            cash <= least, lambda row: f"{name} is {cash[row]:g}; it must be above {least[row]:g}."
        )
        type_wages(table, self.part.wage, self.model.choice, list(self.part.log_wage))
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
        columns = {
            part.cash: True,
            part.consumption: part.consumption_error,
            part.wage: part.log_wage,
        }
        cash, spent, wages = (
            by_unit(units.of_row, np.asarray(frame[name] if read else np.nan * units.of_row, float))
            for name, read in columns.items()
        )
        following = np.where(rows.continues, np.roll(cash, -1, axis=1), np.nan)
        return Budgets(cash, np.log(spent), np.log(wages), following)

    def solvers(self, graphs: Graphs, width: int) -> Solvers:
        """Without a width, `rows` holds the graph of what really follows."""
        actual = None if width else graphs.built(_flat, graphs.actual is not graphs.believed)
        return Solvers(graphs.believed.keys, graphs.built(_flat, False), actual)

    def bytes_per_lane(self, solvers: Solvers) -> int:
        return 1024 * len(solvers.keys) * len(self.model.choices) * self.part.points

    def _seen(self, inputs: Inputs, key: Any) -> Seen:
        return self.declaration.seen(inputs, self.declaration.believed.grid.state(key))

    def _log_wages(self, seen: Seen) -> Array:
        """Their means by choice, with 0 for an unpaid one."""
        each = (self.part.log_wage.get(choice, lambda *_: 0.0) for choice in self.model.choices)
        return jnp.stack([one_number("log_wage", f(*map(dict, seen))) for f in each])

    def _wages(self, seen: Seen, shock: Any) -> Array:
        paid = np.array([choice in self.part.log_wage for choice in self.model.choices])
        spread = number_of(self.part.wage_sd or 0.0, seen[0])
        return jnp.where(paid, jnp.exp(self._log_wages(seen) + spread * shock), 0.0)

    def next_cash(self, seen: Seen, saving: Any, shock: Any) -> Array:
        """For each choice. The saving and the shock are one for all, or one for each."""
        part, choices, found = self.part, self.model.choices, []
        given = jnp.broadcast_arrays(saving, shock, np.zeros(len(choices)))[:2]
        for k, (choice, *own) in enumerate(zip(choices, *given, strict=True)):
            wage = {part.wage: self._wages(seen, own[1])[k]} if part.log_wage else {}
            found.append(
                one_number("budget", part.budget(dict(seen[0]), seen[1] | wage, choice, *own))
            )
        return jnp.stack(found)

    def _bequest(self, inputs: Inputs, key: Any) -> Callable[[Any], Array]:
        bequest: Any = self.part.bequest
        return lambda cash: one_number("bequest", bequest(*self._seen(inputs, key), cash))

    def _scale(self, params: Params) -> Any:
        return None if self.part.taste_scale == 0 else number_of(self.part.taste_scale, params)

    def _problem(self, flat: Flat, inputs: Inputs) -> tuple[Flat, Array, egm.Saving]:
        part, params = self.part, inputs["params"]
        positive = jnp.array([number_of(x, params) for (x,) in part._positive.values()]) > 0
        numbers = flat.numbers(inputs) + jnp.where(positive.all(), 0.0, jnp.nan)
        problem = egm.Saving(
            self.grid,
            number_of(part.risk_aversion, params),
            self._scale(params),
            lambda key: partial(self.next_cash, self._seen(inputs, key)),
            partial(self._bequest, inputs) if part.bequest else None,
            jnp.array(part._limits(len(self.model.periods or ()), params), float),
            None if part.cash_sd is None else number_of(part.cash_sd, params),
            part.income_nodes,
            0 if _is_smooth(self.declaration) else part.breaks,
        )
        return flat, numbers, problem

    def _solve(self, flat: Flat, states: Array | None, inputs: Inputs) -> Array:
        """One lane's policy as rows for `_policy`, in all states or in those with these numbers.

        Those are for a likelihood, so what the functions see there follows if it is needed.
        """
        policy = egm.backward_induction(*self._problem(flat, inputs))
        rows = jnp.hstack([x.reshape(len(x), -1) for x in policy])
        if states is None:
            return rows
        if not (self.part.log_wage or self.part.cash_sd):
            return take(rows, states)
        seen = jax.vmap(lambda key: ravel_pytree(self._seen(inputs, key))[0])(flat.at(states).key)
        return jnp.hstack([take(rows, states), seen])

    def _policy(self, found: Array) -> tuple[egm.Policy, Array]:
        """With the columns that follow it."""
        choices = len(self.model.choices)
        shapes = [*[(choices, self.part.points + 1)] * 3, (choices,), (), (2,)]
        *parts, rest = jnp.split(found, np.cumsum([np.prod(x, dtype=int) for x in shapes]), axis=1)
        return egm.Policy(*(x.reshape(-1, *s) for x, s in zip(parts, shapes, strict=True))), rest

    def in_states(self, solvers: Solvers, inputs: Inputs, states: Array) -> Array:
        return each_lane(lambda lane: self._solve(solvers.solver, *lane), (states, inputs))

    def rule(self, solvers: Solvers, inputs: Inputs) -> Array:
        return lane_by_lane(partial(self._solve, solvers.solver, None), inputs)

    def choices_at(self, solved: Solved, cash: Array) -> Choices:
        params, policy, slot = solved.params, self._policy(solved.found)[0], solved.slot
        limit, level = take(policy.limits[:, 0], slot), take(policy.level, slot)
        # Cash that a limit rules out has no choices.
        means = cash + limit + jnp.where(cash + limit >= 0, 0.0, jnp.nan)
        found = egm.at_cash(
            self.grid, number_of(self.part.risk_aversion, params), policy, slot, means
        )
        is_open = jnp.moveaxis(take(policy.is_open, slot), -1, 0) > 0
        best, logs = best_of(found.value, is_open, self._scale(params))
        saving = egm.saving_of(self.grid, means, found.consumption) - limit
        value = jnp.where(is_open, found.value + level, jnp.nan)
        return Choices(best + level, logs, found.consumption, saving, value)

    def _in_rows(self, solved: Solved, further: Budgets) -> Choices:
        """[units, rows, hidden, choices]"""
        found = self.choices_at(solved, further.cash[..., None])
        return Choices(found.best, *(jnp.moveaxis(x, 0, -1) for x in found[1:]))

    def log_shares(self, solved: Solved, further: Budgets) -> Array:
        return self._in_rows(solved, further).log_shares

    def log_joint(self, solved: Solved, further: Budgets) -> Array:
        part, found = self.part, self._in_rows(solved, further)
        joint, rows = found.log_shares, jax.tree.map(lambda x: x[..., None, None], further)
        if part.consumption_error:
            sd, seen = number_of(part.consumption_error, solved.params), rows.log_consumption
            density = norm.logpdf(jnp.nan_to_num(seen), jnp.log(found.consumption), sd)
            joint += jnp.where(jnp.isnan(seen), 0.0, density)
        if part.log_wage or part.cash_sd:
            policy, seen = self._policy(solved.found)
            limit = take(policy.limits[:, 1], solved.slot)[..., None]
            joint += jnp.vectorize(self._log_earnings, signature="(s),(c),(),(),()->(c)")(
                take(seen, solved.slot),
                found.saving,
                rows.log_wage[..., 0],
                rows.next_cash[..., 0],
                limit[..., 0],
            )
        return joint

    def _log_earnings(
        self, row: Array, saving: Array, log_wage: Array, cash: Array, limit: Array
    ) -> Array:
        """By choice: the log-density of a row's log wage, and of the log of its next `cash`."""
        part, example = self.part, self._seen(self.declaration.believed.inputs, np.int64(0))
        seen = ravel_pytree(example)[1](row)
        spreads = (number_of(x, seen[0]) for x in (part.wage_sd or 1.0, part.wage_error))
        mean, left, density = given_wage(log_wage, jnp.exp(self._log_wages(seen)), *spreads)
        if part.cash_sd is None:
            return density
        # Evenly spaced, since the cash that she reached may pick out a narrow range of shocks.
        count, sd = 6 * part.income_nodes - 5, number_of(part.cash_sd, seen[0])
        z = np.linspace(-1, 1, count) * min(0.72 * np.sqrt(count - 1), 6.0)
        means = jax.vmap(lambda z: self.next_cash(seen, saving, mean + left * z))(z) + limit
        means, reached = (
            jnp.log(jnp.where(x > 0, x, self.grid.points[0])) for x in (means, cash + limit)
        )
        logs = norm.logpdf(reached, means - sd**2 / 2, sd) + log_softmax(-z * z / 2)[:, None]
        return density + jnp.where(jnp.isnan(cash), 0.0, jax.nn.logsumexp(logs, axis=0))

    def totals(
        self,
        solvers: Solvers,
        rule: Array,
        inputs: Inputs,
        flows: Callable[[Inputs, Array], Array],
        entries: tuple[Array, Array, Array],
    ) -> Array:
        """One lane's flows and `own_outcomes` [outcomes, periods], and E max in the period of
        entry.

        `entries` are the states' numbers, the cash in them and their mass.
        """
        flat, numbers, problem = self._problem(solvers.rows, inputs)
        policy = self._policy(rule)[0]
        (states, cash, mass), periods = entries, len(self.model.periods or ())
        entering = self.grid.spread(cash + policy.limits[states, 0], mass, states, len(rule))
        chosen, sums = egm.distribution(flat, numbers, problem, policy, entering)
        each = jax.vmap(partial(flows, inputs))(flat.states.key)
        counts = jnp.where(policy.is_open[..., None] > 0, chosen[..., None] * each, 0.0).sum(axis=1)
        best = mass * self.choices_at(Solved(inputs["params"], rule, states), cash).best
        found = jnp.column_stack([counts, sums, jax.ops.segment_sum(best, states, len(rule))])
        found += 0 * (numbers[0] + policy.value[:, :1, 0])
        return jax.ops.segment_sum(found, flat.states.period, periods).T

    def act(
        self, rule: Array, now: Moment, uniform: Array, luck: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        part, params, seen = self.part, now.inputs["params"], self._seen(now.inputs, now.key)
        cash, limit = now.continuous[part.cash], self._policy(rule[None])[0].limits[0, 1]
        found = self.choices_at(Solved(params, rule[None], jnp.array(0)), cash)
        choice = draw_index(jnp.exp(found.log_shares), uniform)
        shock, *z = jax.random.normal(luck, (4,))
        error, wage_error, sd = (
            number_of(x or 0.0, params)
            for x in (part.consumption_error, part.wage_error, part.cash_sd)
        )
        wage = self._wages(seen, shock)[choice] * jnp.exp(wage_error * z[1])
        shown = (
            cash,
            found.consumption[choice] * jnp.exp(error * z[0]),
            jnp.where(wage > 0, wage, jnp.nan),
        )
        later = self.next_cash(seen, found.saving, shock)[choice]
        later += (later + limit) * jnp.expm1(sd * (z[2] - sd / 2))
        return choice, dict(zip(part._own_columns, shown, strict=False)), {part.cash: later}

    def faults(self, flat: Flat, inputs: Inputs) -> Array:
        return lane_by_lane(lambda own: egm.faults(*self._problem(flat, own)), inputs)

    def require_valid(self, graphs: Graphs, inputs: LaneInputs, at: str) -> None:
        """The budget is checked for the first few units. For others a fault gives NaN."""
        lanes = jax.tree.map(lambda x: x[..., : 8 * self.model._type_count], inputs(False))
        for lane in range(self.model._type_count):
            params = {name: x[..., lane] for name, x in lanes["params"].items()}
            self.part._require_valid(self.model.choices, params, at)
        super().require_valid(graphs, inputs, at)
        found = np.asarray(_faults(self, self.solvers(graphs, 1).solver, lanes))
        for state, kind, lane in np.argwhere(found)[-1:]:
            own, graph = jax.tree.map(lambda x, lane=lane: x[..., lane], lanes), graphs.believed
            place = describe_place(graph, graph.keys[state], own, at)
            raise SpecificationError(_FAULTS[kind].format(place))

    def check_simulated(self, panel: pd.DataFrame) -> None:
        name, cash = self.part.cash, panel[self.part.cash]
        if count := panel[self.part.consumption].isna().sum():
            raise SpecificationError(
                f"{name} is below the borrowing limit, or NaN, in {count:,} simulated rows. Check "
                "`initial`, and that `budget` gives enough for every shock."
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
        least, most = 0.0 - self.most_debt, self.part.most_cash
        usual = np.minimum(self.grid.points[1:-1] + least, most)
        levels = usual if cash is None else np.atleast_1d(np.asarray(cash, float))
        outside = ~((levels > least) & (levels <= most))
        if levels.ndim > 1 or outside.any():
            raise SpecificationError(
                f"cash must be a list of numbers above {least:g} and up to most_cash, {most:g}. "
                f"{outside.sum():,} of them are not."
            )
        rule = _rule(self, solvers._replace(rows=None), inputs)[..., 0]
        params = {name: x[..., 0] for name, x in inputs["params"].items()}
        found = jax.device_get(
            _choices_at(self, Solved(params, rule, jnp.arange(len(rule))[:, None]), levels)
        )
        shares, closed = np.exp(found.log_shares), np.isnan(found.value)
        shares = np.where(np.isnan(found.best), np.nan, shares)
        table = {"value": found.best, "consumption": (shares * found.consumption).sum(axis=0)}
        table |= dict(zip(self.model.choice_names, shares, strict=True))
        for prefix, values in (("value", found.value), ("consumption", found.consumption)):
            names = [f"{prefix}_{name}" for name in self.model.choice_names]
            table |= dict(zip(names, np.where(closed, np.nan, values), strict=True))
        return levels, table

    @property
    def _compares(self) -> bool:
        """Whether moments and tables have consumption, for which a row must be one known state."""
        return bool(self.part.consumption_error) and not self.model._averaged

    def moment_names(self) -> list[str]:
        names = [f"{choice}_x_log_cash" for choice in self.model.choice_names[1:]]
        further = ("", "_x_log_cash", "_squared") if self._compares else ()
        return names + [f"log_consumption{each}" for each in further]

    def _log_consumption(self, solved: Solved, further: Budgets) -> Array:
        return jnp.log(self._in_rows(solved, further).consumption[:, :, 0])

    def moments(
        self, further: Budgets, shares: Array, solved: Solved | None, key: Array | None
    ) -> list[Array]:
        log_cash = jnp.log(further.cash + self.most_debt)[..., None]
        mean = further.log_consumption[..., None]
        columns, seen, variance = list((shares * log_cash).sum(axis=1).T[1:]), ~jnp.isnan(mean), 0.0
        if not self._compares:
            return columns
        if solved is not None:
            mean = self._log_consumption(solved, further)
            sd = number_of(self.part.consumption_error or 0.0, solved.params)
            if key is None:
                variance = sd**2
            else:
                mean += sd * jax.random.normal(key, seen.shape)
        terms = mean, mean * log_cash, mean**2 + variance
        return columns + [jnp.where(seen, shares * term, 0.0).sum(axis=(1, 2)) for term in terms]

    def row_means(self, further: Budgets, shares: Array, solved: Solved) -> dict[str, Array]:
        mean = (shares * self._log_consumption(solved, further)).sum(axis=-1)
        return {f"Mean log {self.part.consumption}": mean} if self._compares else {}

    def observed_means(self, units: Units) -> dict[str, tuple[pd.Series, list[pd.Series]]]:
        if not self._compares:
            return {}
        frame, cash = units.frame, units.frame[self.part.cash]
        tenth = cash.groupby(np.ceil(_CASH_GROUPS * cash.rank(pct=True))).transform("mean")
        seen = np.log(frame[self.part.consumption].astype(float))
        return {f"Mean log {self.part.consumption}": (seen, [frame[self.model.period], tenth])}


@lru_cache(maxsize=16)
def _is_smooth(declaration: Declaration) -> bool:
    method = EndogenousGrid(declaration)
    return is_smooth(
        lambda saving, given: method.next_cash(method._seen(*given[:2]), saving, given[2]),
        (declaration.believed.inputs, np.int64(0), 0.0),
    )


_faults = run_briefly(EndogenousGrid.faults, statics=1)
_rule = jax.jit(EndogenousGrid.rule, static_argnums=0)
_choices_at = jax.jit(EndogenousGrid.choices_at, static_argnums=0)
