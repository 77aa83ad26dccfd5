"""One decision problem: the user's functions as arrays over states, and their solution."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from structest.blocks.bellman import Solution, backward_induction
from structest.blocks.fixed_point import fixed_point
from structest.blocks.shocks import expected_maximum
from structest.core.errors import SpecificationError, did_you_mean
from structest.estimators.function_models import named_outcomes
from structest.models.standard.dynamic.settings import DynamicSettings

_PROHIBITIVE = 1000.0  # a choice this far behind has a probability of exactly 0 in float64
_ROUNDING = 1e-9


class Fault(IntEnum):
    NONE = 0
    NO_CHOICE = 1
    UTILITY = 2
    NEGATIVE = 3
    TOTAL = 4
    OFF_GRID = 5
    TERMINAL = 6


class Step(NamedTuple):
    """What each choice brings. Where there are many states, they are on a last axis.

    A branch leads to the state numbered `target`. `ending` is the chance that nothing follows.
    The utility of a choice that has a fault is NaN.
    """

    available: Bool[Array, "choices ..."]
    utility: Float[Array, "choices ..."]
    chance: Float[Array, "choices branches ..."]
    target: Int[Array, "choices branches ..."]
    ending: Float[Array, "choices ..."]
    fault: Int[Array, "choices ..."]

    def expect(self, following: Float[Array, "... states"]) -> Float[Array, "... choices states"]:
        return (self.chance * following.at[..., self.target].get(mode="promise_in_bounds")).sum(-2)


def locate(values: tuple[float, ...], x: Any) -> tuple[Any, Any]:
    """The position of the nearest of a variable's values, and whether x is that value."""
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    grid = np.array(values, float)
    gaps = np.diff(grid) if len(grid) > 1 else np.ones(1)
    if np.allclose(gaps, gaps[0], rtol=1e-12, atol=0):
        position = xp.clip(xp.round(xp.nan_to_num(x - grid[0]) / gaps[0]), 0, len(grid) - 1)
        position, nearest = position.astype("int32"), grid[0] + position * gaps[0]
    else:
        position = xp.searchsorted(grid[:-1] + gaps / 2, x)
        nearest = xp.asarray(grid)[position]
    return position, xp.abs(x - nearest) <= 1e-4 * gaps.min()


@dataclass(frozen=True)
class Problem:
    """The model at one set of parameters and covariates. Periods are counted from 0."""

    model: DynamicSettings
    params: dict[str, Any]
    covariates: dict[str, Any]

    @property
    def periods(self) -> Int[Array, "periods"]:
        """With no last period they are all alike, so one stands for all."""
        return jnp.arange(len(self.model.periods or [0]))

    def state(self, period: Any, index: Any) -> dict[str, Array]:
        """What the user's functions see."""
        model, state = self.model, dict(self.covariates)
        for name, values in reversed(model.states.items()):
            state[name] = jnp.asarray(np.array(values))[lax.rem(index, np.int32(len(values)))]
            index = lax.div(index, np.int32(len(values)))
        return state | ({model.period: model.periods[0] + period} if model.periods else {})

    def over_states(self, function: Any, period: Any) -> Any:
        """`function(period, index)` for every state, along a last axis."""
        indices = jnp.arange(self.model.state_count, dtype="int32")
        return jax.vmap(partial(function, period), out_axes=-1)(indices)

    def _open(self, state: dict[str, Array], choice: Any) -> tuple[Array, dict[str, Any]]:
        """Whether a choice is available, and the parameters to evaluate it with."""
        if self.model.available is None:
            return jnp.array(True), dict(self.params)
        allowed = _number("available", self.model.available(self.params, state, choice)) != 0
        # Masking the result would not keep a NaN, such as log(-1), out of the gradient.
        guard = partial(jnp.where, allowed)
        return allowed, {name: guard(v, lax.stop_gradient(v)) for name, v in self.params.items()}

    def step(self, period: Any, index: Any) -> Step:
        """Every choice in one state."""
        state = self.state(period, index)
        steps = [self._step(dict(state), choice) for choice in self.model.choices]
        widest = max(len(step.chance) for step in steps)

        def padded(values: Array) -> Array:
            return jnp.pad(values, (0, widest - len(values)))

        steps = [s._replace(chance=padded(s.chance), target=padded(s.target)) for s in steps]
        step = jax.tree.map(lambda *parts: jnp.stack(parts), *steps)
        fault = jnp.where(step.available.any(), step.fault, Fault.NO_CHOICE)
        return step._replace(fault=fault, utility=jnp.where(fault, jnp.nan, step.utility))

    def _step(self, state: dict[str, Array], choice: Any) -> Step:
        allowed, params = self._open(state, choice)
        utility = _number("utility", self.model.utility(params, dict(state), choice))
        branches = _branches(self.model.transition(params, dict(state), choice))
        moves = [self._move(state, p, changes) for p, changes in branches if changes is not None]
        nowhere = jnp.zeros(1), jnp.zeros(1, "int32"), jnp.ones(1, bool)
        chance, target, on_grid = map(jnp.concatenate, zip(*(moves or [nowhere]), strict=True))
        ending = sum((jnp.sum(p) for p, changes in branches if changes is None), jnp.zeros(()))
        faults = {
            Fault.TOTAL: ~(jnp.abs(chance.sum() + ending - 1) <= _ROUNDING),
            Fault.OFF_GRID: jnp.any(~on_grid & (chance != 0)),
            Fault.NEGATIVE: ~(jnp.minimum(chance.min(), ending) >= -_ROUNDING),
            Fault.UTILITY: ~jnp.isfinite(utility),
        }
        fault = jnp.array(Fault.NONE, "int8")
        for kind, found in faults.items():
            fault = jnp.where(allowed & found, np.int8(kind), fault)
        utility, chance, ending = (jnp.where(allowed, x, 0.0) for x in (utility, chance, ending))
        return Step(allowed, utility, chance, target, ending, fault)

    def _move(
        self, state: dict[str, Array], chance: Any, changes: Mapping[str, Any]
    ) -> tuple[Array, Array, Array]:
        """A branch, or an array of them: its chance, its next state, and whether that exists."""
        states = self.model.states
        for name, value in changes.items():
            if name not in states and value is not state.get(name):
                raise SpecificationError(
                    f'transition sets "{name}", which is not among the states. The period moves '
                    f"on by itself, and covariates do not change. {did_you_mean(name, states)}"
                )
        target, on_grid = 0, True
        for name, values in states.items():
            position, exists = locate(values, jnp.asarray(changes.get(name, state[name]), float))
            target, on_grid = target * len(values) + position, on_grid & exists
        parts = jnp.broadcast_arrays(jnp.asarray(chance, float), target, on_grid)
        return parts[0].ravel(), parts[1].ravel(), parts[2].ravel()

    def terminal(self) -> Float[Array, "states"]:
        """The value of each state in the period after the last."""
        model = self.model

        def value(period: Any, index: Any) -> Array:
            given = model.terminal(self.params, self.state(period, index)) if model.terminal else 0
            return _number("terminal", given)

        return self.over_states(value, len(self.periods))

    @property
    def discount(self) -> Any:
        discount = self.model.discount
        return self.params[discount] if isinstance(discount, str) else discount

    def solve(self) -> Solution:
        """Values [periods, states] and log-probabilities [periods, choices, states]."""
        if self.model.periods is None:
            return jax.tree.map(lambda values: values[None], self._solve_stationary())

        # Derivatives work each period's branches out again, in less room than keeping them.
        @partial(jax.checkpoint, prevent_cse=False)
        def choice_values(period: Array, following: Array) -> Array:
            step = self.over_states(self.step, period)
            return self._among_available(
                step, step.utility + self.discount * step.expect(following)
            )

        return backward_induction(choice_values, self.periods, self.terminal(), self.model.shocks)

    def _solve_stationary(self) -> Solution:
        """Newton's method, which here is policy iteration and converges from any start.

        The unknowns are (1 - β) V(0) and the other values less V(0). They stay small as β nears 1,
        where the values themselves would swamp their differences.
        """
        step, beta = self.over_states(self.step, 0), self.discount
        patience = jnp.where((beta >= 0) & (beta < 1), 1 / (1 - jnp.asarray(beta)), jnp.nan)

        def improve(unknowns: Array) -> Solution:
            level, relative = unknowns[0], unknowns.at[0].set(0.0)
            later = beta * step.expect(relative) - level * (1 + beta * patience * step.ending)
            values = self._among_available(step, step.utility + later)
            return Solution(*expected_maximum(values, self.model.shocks))

        unknowns = fixed_point(
            lambda unknowns: improve(unknowns).values.at[0].add(unknowns[0]),
            jnp.zeros(self.model.state_count),
            damped=False,
        )
        relative, log_probabilities = improve(unknowns)
        return Solution(relative + patience * unknowns[0], log_probabilities)

    def _among_available(self, step: Step, values: Array) -> Array:
        if self.model.available is None:
            return values
        best = jnp.where(step.available, values, -jnp.inf).max(axis=0)
        none = jnp.where(step.available.any(axis=0), 0.0, jnp.nan)
        return jnp.where(step.available, values, best - _PROHIBITIVE + none)

    def flows(self, period: Any, index: Any) -> dict[str, Float[Array, "choices"]]:
        """What each choice adds to each outcome in one state."""
        model, state = self.model, self.state(period, index)
        counts = dict(zip(model.choice_names, jnp.eye(len(model.choices)), strict=True))
        if model.outcome is None:
            return counts
        each = []
        for choice in model.choices:
            allowed, params = self._open(state, choice)
            given = named_outcomes(model.outcome(params, dict(state), choice))
            each.append({n: jnp.where(allowed, _number(n, v), 0.0) for n, v in given.items()})
        names = {name for given in each for name in given}
        for name in names & {*counts, "value"}:
            raise SpecificationError(f'The outcome "{name}" is built in. Choose another name.')
        return counts | {n: jnp.array([given.get(n, 0.0) for given in each]) for n in names}

    def totals(self, solution: Solution) -> dict[str, Float[Array, "periods states"]]:
        """Each outcome's expected sum, undiscounted, from each period and state onward."""
        finite = self.model.periods is not None

        @partial(jax.checkpoint, prevent_cse=False)
        def add(following: dict[str, Array], period: Array) -> tuple[Any, Any]:
            step, flows = self.over_states(self.step, period), self.over_states(self.flows, period)
            policy = jnp.exp(solution.log_probabilities[period])
            sums = {n: (policy * (flows[n] + step.expect(following[n]))).sum(0) for n in flows}
            return sums, sums if finite else None

        names = jax.eval_shape(self.flows, 0, np.int32(0))
        nothing = dict.fromkeys(names, jnp.zeros(self.model.state_count))
        periods = self.periods if finite else jnp.zeros(self.model.follow_up, int)
        first, by_period = lax.scan(add, nothing, periods, reverse=True)
        return by_period if finite else {name: sums[None] for name, sums in first.items()}


def _number(what: str, value: Any) -> Array:
    if value is None or isinstance(value, Mapping | list | tuple) or jnp.ndim(value):
        found = "None" if value is None else "several values"
        raise SpecificationError(f"{what} must be one number for one state, not {found}.")
    return jnp.asarray(value, float)


def _branches(given: Any) -> list[tuple[Any, Mapping[str, Any] | None]]:
    """Whatever `transition` returned, as (probability, changes) pairs."""

    def is_branch(pair: Any) -> bool:
        paired = isinstance(pair, tuple | list) and len(pair) == 2
        return paired and isinstance(pair[1], Mapping | None) and not isinstance(pair[0], Mapping)

    if isinstance(given, Mapping):
        return [(1.0, given)]
    if is_branch(given):
        return [given]
    if not isinstance(given, list | tuple) or not all(map(is_branch, given)):
        raise SpecificationError(
            'transition must return the next values, as {"x": 1}, or a list of (probability, '
            "next values) pairs, where None for the values ends the problem."
        )
    return list(given)
