"""The solution in every state, and simulated panels."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from structest.blocks.shocks import expected_maximum
from structest.core.errors import EstimationError, SpecificationError, check_choice, check_limit
from structest.engine.graph import MOST_STATES
from structest.engine.problem import locate
from structest.models.standard.dynamic.declaration import (
    Graphs,
    Inputs,
    every_value,
    graphs_from,
    lane_inputs,
    problems_of,
    seen_state,
)
from structest.models.standard.dynamic.likelihood import (
    compiled,
    first_weights,
    log_probabilities,
    row_inputs,
)
from structest.models.standard.dynamic.panel import Rows, candidates, profiles_of
from structest.models.standard.dynamic.settings import DynamicSettings
from structest.runtime.devices import memory_budget, padded_size
from structest.runtime.random import draw_index


def first_columns(
    model: DynamicSettings, given: Mapping[str, Any], size: int, continuous: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The first period, states and covariates of `size` units. A hidden state may be left out."""
    columns: dict[str, Any] = {n: v[0] for n, v in model.states.items() if n not in model._latent}
    columns[model.period] = model.periods[0] if model.periods else 0
    needed = [*model.covariates, *continuous]
    for name in given:
        check_choice("initial variable", name, [model.period, *model.states, *needed])
    if missing := [name for name in needed if name not in given]:
        raise SpecificationError(
            f"No value is given for {', '.join(missing)}. Give covariates to `solve` as its "
            "second argument, and to `simulate` in the model's `initial`."
        )
    for name, values in (columns | dict(given)).items():
        values, shape = np.asarray(values), (size, len(model.periods or ()))
        if name in model._foreseen and values.shape in (shape, (1, shape[1])):
            columns[name] = np.broadcast_to(values, shape)
            continue
        if values.shape not in ((), (size,)):
            raise SpecificationError(f"initial must give {name} one value, or {size:,}.")
        values = np.broadcast_to(values, size)
        columns[name] = (
            np.broadcast_to(values[:, None], shape) if name in model._foreseen else values
        )
        allowed = model.periods if name == model.period else model.states.get(name)
        if allowed and not (known := locate(allowed, values.astype(float))[1]).all():
            raise SpecificationError(
                f"initial gives {name} {values[~known][0]:g}, which the model lacks."
            )
    return columns


@compiled
def _policy(
    model: DynamicSettings, solver: Any, rows: Array, inputs: Inputs
) -> tuple[Array, Array]:
    values, level = every_value(solver, rows, inputs)
    best = expected_maximum(values.swapaxes(0, 1), model.shocks)[0] + level
    return best, jnp.exp(log_probabilities(model, values.swapaxes(1, 2)))


class Behaviour:
    """How units choose. A model with other shocks, or a continuous choice, has its own."""

    def solved(self, model: Any, graphs: Graphs, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """Values [states, lanes] and the choices' probabilities [states, lanes, choices]."""
        graphs.require_valid(model, inputs, "these parameters")
        values, policy = jax.device_get(_policy(model, *graphs.solver(1), inputs))
        if not np.isfinite(values).all():
            raise EstimationError(
                "The Bellman equation has no finite solution at these parameters. With no last "
                "period, the discount factor must be at least 0 and below 1."
            )
        return values, policy

    def rule(self, model: Any, graphs: Graphs, inputs: Inputs) -> Any:
        """What `act` needs, as arrays [states, lanes, ...]."""
        return self.solved(model, graphs, inputs)[1]

    def continuous(self, model: Any) -> list[str]:
        """The continuous states, whose first values `initial` gives."""
        return []

    def act(
        self, model: Any, rule: Any, now: "Moment", uniform: Array, luck: Array
    ) -> tuple[Array, dict[str, Array], dict[str, Array]]:
        """In one state: the choice, any further columns, and the next continuous states."""
        return draw_index(rule, uniform), {}, {}


class Moment(NamedTuple):
    """One unit in one period."""

    inputs: Inputs
    key: Array
    continuous: dict[str, Array]


def every_state(
    model: DynamicSettings, params: dict[str, Any], given: Mapping[str, Any]
) -> tuple[Graphs, Inputs]:
    """The graphs of all declared states, and one lane's inputs for the `given` covariates."""
    for name in given:
        check_choice("covariate", name, model.covariates)
    paths = {
        n: np.atleast_2d(v) if n in model._foreseen and np.ndim(v) else v for n, v in given.items()
    }
    columns, grid = first_columns(model, paths, 1), problems_of(model)[1].grid
    inputs = lane_inputs(params, {name: columns[name].astype(float) for name in model.covariates})
    check_limit(
        "The number of states to list", count := grid.size * len(grid.periods or [0]), MOST_STATES
    )
    return graphs_from(model, np.arange(count), inputs), inputs


def solution_table(
    model: DynamicSettings, behaviour: Behaviour, params: dict[str, Any], given: Mapping[str, Any]
) -> pd.DataFrame:
    values, policy = behaviour.solved(model, *every_state(model, params, given))
    levels = ({model.period: model.periods} if model.periods else {}) | model.states
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    table = {"value": values[:, 0], **dict(zip(model.choice_names, policy[:, 0].T, strict=True))}
    return pd.DataFrame(table, index if len(levels) > 1 else index.get_level_values(0))


@partial(jax.jit, static_argnums=(0, 1))
def _lives(
    model: DynamicSettings,
    behaviour: Behaviour,
    params: Any,
    covariates: Any,
    keys: Array,
    rule: Any,
    first: Rows,
    draws: Any,
) -> tuple[Array, Array, dict[str, Array]]:
    """By unit and period: the state's key (-1 outside her life), the choice, and outcomes."""
    problem = problems_of(model)[1]
    size, finite = problem.grid.size, bool(model.periods)

    def live(row: Rows, uniforms: Array, hidden: Array, seed: Array) -> Any:
        inputs = row_inputs(params, covariates, row.profile)

        def advance(before: tuple[Array, Any], now: tuple[Array, Array]) -> tuple[Any, Any]:
            (key, continuous), (number, uniform) = before, now
            safe, luck = jnp.maximum(key, 0), jax.random.fold_in(seed, number)
            own = jax.tree.map(lambda x: x[jnp.searchsorted(keys, safe), row.profile], rule)
            choice, seen, moved = behaviour.act(
                model,
                own,
                Moment(inputs, safe, continuous),
                uniform[0],
                jax.random.fold_in(luck, 2**30),
            )
            following = problem.drawn(problem.steps, inputs, safe, choice, uniform[1:])
            following = jnp.where(following < 0, -1, following + finite * size)
            active = (key >= 0) & (number >= key // size)
            if model.draw:
                state = seen_state(model, inputs, problem.grid.state(safe))
                each = [model.draw(dict(params), dict(state), c, luck) for c in model.choices]
                seen |= {
                    n: jnp.array([x.get(n, np.nan) for x in each])[choice] for n in model.observed
                }
            after = jax.tree.map(partial(jnp.where, active), (following, moved), before)
            return after, (jnp.where(active, key, -1), choice, seen)

        start = row.key[draw_index(first_weights(model, inputs, row), hidden)]
        return lax.scan(advance, (start, row.observed), (jnp.arange(len(uniforms)), uniforms))[1]

    return jax.vmap(live)(first, *draws)


def simulate_panel(
    model: DynamicSettings, behaviour: Behaviour, params: dict[str, Any], size: int, seed: int
) -> pd.DataFrame:
    if model.observed and not model.draw:
        raise SpecificationError(
            f"Simulating {', '.join(model.observed)} needs the setting `draw`."
        )
    random, problem = np.random.default_rng(seed), problems_of(model)[1]
    initial = model.initial(random, size) if callable(model.initial) else model.initial
    columns = first_columns(model, initial, size, behaviour.continuous(model))
    origin = np.full(size, model.periods[0]) if model.periods else columns[model.period].astype(int)
    keys, possible = candidates(model, columns, columns[model.period].astype(int) - origin)
    profile, covariates = profiles_of({n: columns[n].astype(float) for n in model.covariates}, size)
    graphs = graphs_from(model, keys, lane_inputs(params, covariates))
    draws = (
        random.random((size, len(model.periods or range(model.follow_up)), 1 + len(problem.steps))),
        random.random(size),
        jax.random.split(jax.random.key(seed), size),
    )
    count, parts, order = profile.max() + 1, [], []
    width = int(np.clip(memory_budget() // (16 * graphs.actual.open.size * 8), 1, min(count, 256)))
    for lowest in range(0, count, width):
        own = {
            n: x[np.minimum(lowest + np.arange(width), count - 1)] for n, x in covariates.items()
        }
        rule = behaviour.rule(model, graphs, lane_inputs(params, own))
        order.append(members := np.flatnonzero(profile // width == lowest // width))
        who = np.resize(members, padded_size(len(members)))
        held = {name: columns[name][who].astype(float) for name in behaviour.continuous(model)}
        first = Rows(keys[who], possible[who], None, None, None, None, profile[who] - lowest, held)
        lives = _lives(
            model, behaviour, params, own, graphs.actual.keys, rule, first, [x[who] for x in draws]
        )
        parts.append(jax.tree.map(partial(_first, len(members)), lives))
    back = np.argsort(np.concatenate(order))
    states, choices, seen = jax.tree.map(lambda *each: np.concatenate(each)[back], *parts)
    who, step = np.nonzero(states >= 0)
    variables = problem.grid.state(states[who, step])
    return pd.DataFrame(
        {
            model.unit: who + 1,
            model.period: origin[who] + step,
            **{
                n: columns[n][(who, step) if n in model._foreseen else who].astype(float)
                for n in model.covariates
            },
            **{f"true_{n}" if n in model._latent else n: variables[n] for n in model.states},
            model.choice: np.array(model.choices)[choices[who, step]],
            **{name: values[who, step] for name, values in seen.items()},
        }
    )


def _first(count: int, values: Array) -> np.ndarray:
    return np.asarray(values)[:count]
