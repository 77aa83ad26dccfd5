"""A user's functions as problems for the engine, and what each of them reads."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.core.errors import SpecificationError
from structest.core.scenario import Scenario
from structest.dynamic.indices import changes_by
from structest.dynamic.packing import without_formulas
from structest.dynamic.parts import Events, Function, number_of
from structest.dynamic.reforms import dated_names, with_own_reforms
from structest.dynamic.settings import DynamicSettings
from structest.dynamic.states import as_steps
from structest.engine.fusion.lane_program import lacking
from structest.engine.problem import Bias, Grid, Problem, State, one_number
from structest.engine.tracing import Traced
from structest.estimators.function_models import named_outcomes
from structest.estimators.user_model import explaining_slips

Inputs = dict[str, dict[str, Any]]
"""One lane's "params", "covariates" and "inputs". Each is a number, or has the periods first."""

MOVES_BEYOND = "moves_beyond_grid"
CHANCE, WELFARE = "chance", "welfare"


class Needs(NamedTuple):
    """The names that some functions read, and any operation of theirs that the kernel lacks."""

    reads: frozenset[str] = frozenset()
    lacking: str = ""

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(self.reads | other.reads, self.lacking or other.lacking)


def declaration_of(model: DynamicSettings, scenario: Scenario | None = None) -> "Declaration":
    whole = with_own_reforms(model, scenario)
    if whole.dated and not model.periods:
        raise SpecificationError(f'"{whole.name}" has dates, so the model needs `periods`.')
    return _declaration(without_formulas(model), dated_names(model, whole.dated))


@lru_cache(maxsize=16)
def _declaration(model: DynamicSettings, dated: frozenset[str]) -> "Declaration":
    part, usual = model._correlated or model._saving, Declaration(model, frozenset())
    if not dated:
        return usual
    # What runs once for a whole life can take only what it already takes by period.
    with usual.explaining():
        once = (usual.needs(usual._inputs, usual.example(False)) | usual.needs_of_cases).reads
        once = once.union(
            *(
                usual.needs_of(each.density).reads
                for each in model.measures.values()
                if model.reforms
            )
        )
    once |= {str(x) for values in (part._named.values() if part else ()) for x in values}
    shapes = {name: x for each in usual.example(False) for name, x in each.items()}
    for name in sorted(name for name in dated & once if not np.ndim(shapes[name])):
        raise SpecificationError(
            f"A change to {name} cannot have dates, since the model takes one value of it for a "
            "whole life. Leave out `during`."
        )
    return Declaration(model, dated)


@dataclass(frozen=True, eq=False)
class Declaration:
    """The traces of one model's functions, each made when it is first needed.

    The `model` is `without_formulas`. The names that are `dated` have a value for each period.
    """

    model: DynamicSettings
    dated: frozenset[str]

    @property
    def learns(self) -> bool:
        """Whether what she expects of a finite life can change."""
        return bool((self.model._learns or self.dated) and self.model.periods)

    def explaining(self) -> AbstractContextManager[None]:
        model = self.model
        known = [*model.starting_values(), *model.indices, *model.levers, *model.states]
        known += [*model.covariates, *model.observed, *model._event_columns]
        known += [model.period] * bool(model.periods)
        unknown = (
            "is `unknown` to her. Only `actual`, `prior`, `density`, `draw` and `outcome` see it"
        )
        return explaining_slips(
            "A function of the model", known, dict.fromkeys(model.unknown, unknown)
        )

    def seen(self, inputs: Inputs, state: State) -> tuple[dict[str, Any], State]:
        """The params and the state as the user's functions see them: at this period's values."""
        periods = self.model.periods

        time = None
        if periods and any(map(jnp.ndim, jax.tree.leaves(inputs))):
            # Unsigned, so that indexing never wraps.
            time = jnp.minimum(state[self.model.period] - periods[0], len(periods) - 1)
            time = time.astype("uint32")

        def now(values: Any) -> Any:
            if time is None or not jnp.ndim(values):
                return values
            return lax.dynamic_index_in_dim(values, time, keepdims=False)

        params, covariates, others = (
            {name: now(values) for name, values in inputs[kind].items()}
            for kind in ("params", "covariates", "inputs")
        )
        return params, covariates | others | state

    def call(self, function: Function, inputs: Inputs, state: State, *choice: Any) -> Any:
        params, seen = self.seen(inputs, state)
        result = function(params, dict(seen), *choice)

        def changes(given: Any) -> Any:
            """A step may hand back the whole state, covariates and all."""
            if not isinstance(given, dict):
                return given
            return {n: x for n, x in given.items() if n in state or x is not seen.get(n)}

        return jax.tree.map(changes, result, is_leaf=lambda x: isinstance(x, dict))

    def as_she_knows(self, function: Function, inputs: Inputs, state: State, *choice: Any) -> Any:
        known = {name: x for name, x in state.items() if name not in self.model.unknown}
        return self.call(function, inputs, known, *choice)

    def example(self, in_fact: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        """Arrays shaped like an `outlook`: what she knows or, `in_fact`, what is true."""
        model, periods = self.model, len(self.model.periods or ())

        def shaped(variables: Sequence[str]) -> np.ndarray:
            foreseen, current = changes_by(model, variables)
            return np.zeros((periods,) if periods and (foreseen or current and in_fact) else ())

        params = {name: np.zeros(()) for name in (*model._plain_names, *model.levers)}
        params |= {name: shaped(model._formulas[name].variables) for name in model.indices}
        unit: dict[str, Any] = {name: shaped([name]) for name in model.covariates}
        unit |= {model.period: np.array(model.periods)} if periods else {}
        for values in (params, unit):
            values |= dict.fromkeys(self.dated.intersection(values), np.zeros(periods))
        events: Any = np.zeros(2, np.int32), np.zeros(2)
        columns = model._event_columns if in_fact else model.news
        return params, unit | dict.fromkeys(columns, Events(*events))

    def further_inputs(self, params: dict[str, Any], unit: dict[str, Any]) -> dict[str, Array]:
        """The results of the setting `inputs`."""
        if self.model.inputs is None:
            return {}
        return self._by_period("inputs", self.model.inputs(dict(params), dict(unit)), ())

    def cases(self, params: dict[str, Any], unit: dict[str, Any]) -> dict[str, Array]:
        """With a row for each of the trait's values: the value, its "chance", and what follows."""
        trait = self.model.trait
        if trait is None:
            return {CHANCE: jnp.ones(1)}
        steady = {name: x for name, x in unit.items() if not isinstance(x, Events)}
        given = trait.chances(dict(params), steady)
        given = given if isinstance(given, Mapping) else {CHANCE: given}
        found = self._by_period("The trait's chances", given, (len(trait.values),))
        if CHANCE not in found or found[CHANCE].ndim != 1:
            raise SpecificationError(f'The trait needs one "{CHANCE}" for each of its values.')
        return found | {trait.name: jnp.array(trait.values)}

    def _by_period(self, what: str, given: Any, first: tuple[int, ...]) -> dict[str, Array]:
        model = self.model
        if not isinstance(given, Mapping):
            raise SpecificationError(f'{what} must return arrays by name, as {{"risk": risk}}.')
        found = {name: jnp.asarray(values, float) for name, values in given.items()}
        for name, values in found.items():
            if name in (model.period, *model.states, *model.covariates, *model.observed):
                raise SpecificationError(f'{what} gives "{name}", which names another variable.')
            if values.shape[: len(first) + 1] not in (first, (*first, len(model.periods or ()))):
                rows = (
                    f"a row for each of the trait's {first[0]} values, and in it " if first else ""
                )
                raise SpecificationError(
                    f'{what} gives "{name}" the shape {values.shape}. It needs {rows}one number '
                    "or, "
                    "with a finite horizon, one for each period along the first axis."
                )
        return found

    def inputs(
        self, params: dict[str, Any], unit: dict[str, Any], further: dict[str, Any] | None = None
    ) -> Inputs:
        """What the problems' functions read, from an `outlook`."""
        covariates = {name: unit[name] for name in self.model.covariates}
        further = self.further_inputs(params, unit) if further is None else further
        return {"params": params, "covariates": covariates, "inputs": further}

    def known_inputs(self, view: tuple[dict[str, Any], dict[str, Any]], as_of: Any) -> Inputs:
        """What she now believes of earlier periods is never used, so the checks are spared it."""
        further = self.further_inputs(*view)
        if self.learns and self.model.check:
            later = jnp.maximum(np.arange(len(self.model.periods or ())), as_of)
            further = {name: x[later] if x.ndim else x for name, x in further.items()}
        return self.inputs(*view, further)

    @cached_property
    def _inputs(self) -> Traced:
        return Traced(self.further_inputs, *self.example(False))

    @cached_property
    def _cases(self) -> Traced:
        return Traced(self.cases, *self.example(True))

    def blank_inputs(self, in_fact: bool) -> dict[str, np.ndarray]:
        """Zeros in place of `further_inputs`. Where she learns, each has in fact its own course."""
        shapes = {name: self._inputs.types[k].shape for name, k in self._inputs.outputs.items()}
        course = (len(self.model.periods or ()),) if in_fact and self.learns else ()
        return {name: np.zeros(shape or course) for name, shape in shapes.items()}

    @cached_property
    def believed(self) -> Problem:
        """The problem that she solves."""
        model, bias = self.model, self.model._bias

        def hers(function: Any) -> Any:
            return function and partial(self.as_she_knows, function)

        known = {name: values for name, values in model.states.items() if name not in model.unknown}
        return Problem(
            Grid(
                known, model.periods, model.period, tuple(n for n in model.continuous if n in known)
            ),
            model.choices,
            self.inputs(*self.example(False), self.blank_inputs(False)),
            hers(model.utility),
            list(map(hers, as_steps(model.transition))),
            lambda inputs, state: number_of(model._delta, self.seen(inputs, state)[0]),
            model.shocks if isinstance(model.shocks, str) else "normal",
            hers(model.available),
            hers(model.terminal),
            checked=model.check,
            bias=Bias(lambda *given: bias._factors(self.seen(*given)[0]), bias._kind)
            if bias
            else None,
        )

    @cached_property
    def actual(self) -> Problem:
        """The problem with the true transition and every state, for one value of the trait."""
        model, cases = self.model, self._cases
        if not (model.actual or model.unknown or model.trait or self.learns):
            return self.believed
        own = {name: cases.types[k] for name, k in cases.outputs.items() if name != CHANCE}
        further = self.blank_inputs(True) | {
            n: np.zeros(x.shape[1:], x.dtype) for n, x in own.items()
        }
        return replace(
            self.believed,
            grid=Grid(model.states, model.periods, model.period, model.continuous),
            inputs=self.inputs(*self.example(True), further),
            steps=[partial(self.call, step) for step in model._true_steps],
        )

    @cached_property
    def latent(self) -> Grid:
        """Of the states that the data need not show."""
        return Grid({name: self.model.states[name] for name in self.model._latent})

    def known_keys(self, keys: Any) -> Any:
        """The state that she takes herself to be in, for each actual one."""
        known, whole = self.believed.grid, self.actual.grid
        if not self.model.unknown:
            return keys
        return keys // whole.size * known.size + known.code(whole.positions(keys))

    def flows(self, inputs: Inputs, key: Any) -> dict[str, list[Any]]:
        """What each choice adds to each outcome in one state. A name that is left out adds 0."""
        model, outcome = self.model, self.model.outcome

        def numbers(inputs: Inputs, state: State, choice: Any) -> dict[str, Array]:
            given = named_outcomes(outcome(*self.seen(inputs, state), choice)) if outcome else {}
            return {name: one_number(name, x) for name, x in given.items()}

        each = [self.actual.if_available(numbers, 0.0, inputs, key, c) for c in model.choices]
        own = {name: [given.get(name, 0.0) for given in each] for given in each for name in given}
        counts: dict[str, Any] = dict(
            zip(model.choice_names, np.eye(len(each)).tolist(), strict=True)
        )
        if model.continuous:
            beyond = (
                self.actual.guarded(partial(self.actual.beyond, choice=c), inputs, key, c)
                for c in model.choices
            )
            counts[MOVES_BEYOND] = [
                x if is_open is None else jnp.where(is_open, x, 0.0) for is_open, x in beyond
            ]
        for name in own.keys() & {*counts, "value", WELFARE}:
            raise SpecificationError(f'The outcome "{name}" is built in. Choose another name.')
        return counts | own

    @cached_property
    def flow_names(self) -> list[str]:
        return sorted(jax.eval_shape(self.flows, self.actual.inputs, np.int64(0)))

    @lru_cache(maxsize=16)  # noqa: B019
    def traced_flows(self, names: tuple[str, ...]) -> Traced:
        def chosen(inputs: Inputs, key: Any) -> list[list[Any]]:
            flows, problem = self.flows(inputs, key), self.actual
            if WELFARE in names:
                felt = partial(self.call, self.model.utility)  # which sees what she does not know
                utility = partial(problem.if_available, felt, 0.0, inputs, key)
                flows[WELFARE] = [one_number("utility", utility(c)) for c in problem.choices]
            return [flows[name] for name in names]

        return Traced(chosen, self.actual.inputs)

    def needs(self, traced: Traced, arguments: Any, outputs: Iterable[int] | None = None) -> Needs:
        """Of a function that was traced on these, and of the inputs and cases that it reads."""
        outputs = jax.tree.leaves(traced.outputs if outputs is None else list(outputs))
        used, leaves = traced.read_by(outputs), jax.tree.leaves_with_path(arguments)
        found, moving = Needs(), []
        for (path, _), k in zip(leaves, [*traced.inputs, *traced.keys], strict=False):
            *kind, name = [step.key for step in path if hasattr(step, "key")] or [""]
            moving += [k] * (
                k in traced.inputs and kind != ["covariates"] and name not in self.model.levers
            )
            if k in used:
                found |= Needs(frozenset([name])) | self._behind(name, kind == ["inputs"])
        return found | Needs(lacking=lacking(traced, moving, outputs))

    def _behind(self, name: str, is_input: bool) -> Needs:
        if not is_input:
            return Needs()
        if name in self._inputs.outputs:
            return self.needs(self._inputs, self.example(False), [self._inputs.outputs[name]])
        return self.needs_of_cases

    @cached_property
    def needs_of_cases(self) -> Needs:
        trait = frozenset([self.model.trait.name] if self.model.trait else ())
        return self.needs(self._cases, self.example(True)) | Needs(trait)

    def _needs_of_steps(self, problem: Problem) -> Needs:
        found = Needs()
        for traced in problem.plain_steps:
            found |= self.needs(traced, problem.inputs)
        return found

    @cached_property
    def needs_of_solver(self) -> Needs:
        model, problem = self.model, self.believed
        if model._correlated or model._saving:  # their own functions and settings may read anything
            return Needs(frozenset(name for part in self.example(False) for name in part))
        found = self.needs(problem.payoffs, problem.inputs) | self._needs_of_steps(problem)
        return found | self.needs(problem.terminal_value, problem.inputs)

    @cached_property
    def needs_of_lives(self) -> Needs:
        """Of all that follows her choices in fact."""
        problem, prior = self.actual, self.model.prior
        found = self._needs_of_steps(problem) | self.needs_of_cases
        found |= self.needs(self.traced_flows(tuple(self.flow_names)), problem.inputs)
        if prior:
            found |= self.needs(problem.trace(partial(self.call, prior)), problem.inputs)
        if part := self.model._saving:
            named = frozenset(str(x) for values in part._named.values() for x in values)
            found |= self.needs(problem.trace(self._budgets), problem.inputs) | Needs(named)
        return found

    def _budgets(self, inputs: Inputs, state: State) -> list[Any]:
        """Whatever decides her cash under each choice."""
        problem, part, one = self.actual, self.model._saving, jnp.ones(())
        assert part
        params, seen = self.seen(inputs, state)
        found = [wage(dict(params), dict(seen)) for wage in part.log_wage.values()]
        for choice in problem.choices:
            found.append(problem.is_available(inputs, state, choice))
            found.append(part.budget(dict(params), seen | {part.wage: one}, choice, one, one))
        return found

    def needs_of_outcomes(self, names: Sequence[str]) -> Needs:
        return self.needs_of_lives | (self.needs_of_solver if WELFARE in names else Needs())

    def reads_inputs(self, needs: Needs) -> bool:
        return not needs.reads.isdisjoint(self._inputs.outputs) or bool(self.model._saving)

    @lru_cache(maxsize=32)  # noqa: B019
    def needs_of(self, function: Callable[[Any, Any], Any]) -> Needs:
        """Of a function of (params, unit) that sees what is true of her, such as a measure."""
        params, unit = self.example(True)
        cases = {name: self._cases.types[k] for name, k in self._cases.outputs.items()}
        own = {name: np.zeros(x.shape[1:], x.dtype) for name, x in cases.items() if name != CHANCE}
        given = {"params": params, "inputs": own}
        traced = Traced(lambda x, unit: function(x["params"], unit | x["inputs"]), given, unit)
        return self.needs(traced, (given, unit))
