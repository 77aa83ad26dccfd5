"""Simulated lives: the sampled form of Distribute. A life's luck belongs to its number and
period."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from structest.core.errors import SpecificationError, check_choice
from structest.core.parameters import Params
from structest.dynamic.declaration import CHANCE, declaration_of
from structest.dynamic.facts import Facts, facts_from, listed, local_parameters, outlook
from structest.dynamic.fitting.filter import first_weights
from structest.dynamic.graphs import Graphs
from structest.dynamic.indices import (
    Equation,
    joint_classes,
    log_type_shares,
    with_derived,
)
from structest.dynamic.lives.cohort import (
    Cohort,
    Entry,
    World,
    first_values,
    gather,
    in_fact,
    inputs_of,
    require_states,
    solved_over_time,
    world_of,
)
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.discrete import Moment, Solvers
from structest.dynamic.reforms import starting_values, values_at_baseline
from structest.dynamic.rows import padded
from structest.dynamic.settings import DynamicSettings
from structest.dynamic.worlds import in_case
from structest.runtime.devices import memory_budget, padded_size
from structest.runtime.programs import KeptProgram
from structest.runtime.random import draw_index

_MOST_LANES, _MOST_LIVES = 128, 2**14  # in one chunk
_FOR_TYPES, _FOR_START, _FOR_MEASURES = 2**30 + np.arange(3)


class Plan(NamedTuple):
    """Chunks of lives that share a few solutions.

    `unit` [chunks, lanes] has a unit of each solution, `life` [chunks, room] the lives' numbers and
    `lane` their solutions. `place` is each life's place in those when flat.
    """

    unit: Any
    life: Any
    lane: Any
    place: Any


class _Chunk(NamedTuple):
    believed: World
    actual: World
    lane_type: Any
    lane: Any
    life: Any
    entry: Entry


def plan_lives(graphs: Graphs, alike: np.ndarray, draws: int, lanes_each: int = 1) -> Plan:
    """For `draws` lives of each unit. Those with one number in `alike` share a solution."""
    model = graphs.declaration.model
    size = 64 * graphs.believed.open.size * (3 * model._saving.points if model._saving else 1)
    first = np.unique(alike, return_index=True)[1]
    width = int(np.clip(memory_budget() // size, 1, _MOST_LANES) // lanes_each or 1)
    width = min(width, padded_size(len(first), smallest=1))
    group, lane = np.divmod(alike, width)
    room = min(padded_size(-(-len(alike) // (int(group.max()) + 1))), _MOST_LIVES)
    members = pd.Series(group).groupby(group).indices.values()
    pieces = [own[k : k + room] for own in members for k in range(0, len(own), room)]
    place = np.zeros(len(alike), int)
    place[np.concatenate(pieces)] = np.concatenate(
        [room * k + np.arange(len(x)) for k, x in enumerate(pieces)]
    )
    life = np.array([padded(piece, room) for piece in pieces])
    solved = np.minimum(width * group[life[:, :1]] + np.arange(width), len(first) - 1)
    return Plan(first[solved] // draws, life, lane[life], place)


@partial(jax.jit, static_argnums=(0, 1))
def _draw_types(
    equations: tuple[Equation, ...], draws: int, params: Params, cohort: Any, key: Array
) -> Array:
    prior, count = cohort
    shares = jnp.exp(log_type_shares(equations, prior, params, len(count)))
    return draw_index(
        shares[:, None],
        jax.random.uniform(jax.random.fold_in(key, _FOR_TYPES), (len(count), draws)),
    ).ravel()


def simulate_lives(
    graphs: Graphs,
    equations: tuple[Equation, ...],
    cohort: Cohort,
    worlds: tuple[Params, Params],
    key: Array,
    length: int,
    draws: int = 1,
    types: Any = None,
    plan: Plan | None = None,
    measured: bool = False,
) -> dict[str, Any]:
    """Arrays by name, as `DynamicChoice.histories` describes. Under jit the `plan` must be
    given."""
    model, method = graphs.declaration.model, method_of(graphs.declaration)
    if types is None:
        types = _draw_types(equations, draws, worlds[1], (cohort.prior, cohort.profile), key)
    in_code = method.is_program and graphs.is_small
    solvers = None if in_code else graphs.built(method.solvers, 0)
    live = partial(
        _live,
        model,
        graphs,
        equations,
        length,
        measured,
        *worlds,
        solvers,
        jax.random.key_data(key),
    )

    def chunk(unit: Any, lane_type: Any, life: Any, lane: Any) -> _Chunk:
        entry = jax.tree.map(lambda x: x[life // draws], cohort.entry)
        return _Chunk(
            cohort.believed.of(unit), cohort.actual.of(unit), lane_type, lane, life, entry
        )

    if plan is not None:  # the types are not yet known, so each solution is found for all
        count, cohort = model._type_count, jax.tree.map(jnp.asarray, cohort)
        found = lax.map(
            lambda x: live(
                chunk(
                    jnp.repeat(x[0], count),
                    jnp.tile(np.arange(count), len(x[0])),
                    x[1],
                    x[2] * count + types[x[1]],
                )
            )[0],
            plan[:3],
        )
        return {"type": types} | {
            n: x.reshape(-1, *x.shape[2:])[plan.place] for n, x in found.items()
        }
    if model.check:
        method.require_valid(
            graphs, inputs_of(graphs.declaration, equations, cohort, *worlds), "these parameters"
        )
    types, parts = np.asarray(types), []
    plan = plan_lives(
        graphs, joint_classes(len(types), [np.repeat(cohort.profile, draws), types]), draws
    )
    for unit, life, lane in zip(*plan[:3], strict=True):
        lane_type = np.zeros(len(unit), int)
        lane_type[lane] = types[life]
        own = chunk(unit, lane_type, life, lane)
        believed, actual = (x._replace(facts=x.facts.compact(len(unit))) for x in own[:2])
        own = own._replace(believed=believed, actual=actual)
        found, check = jax.device_get(live(own))
        method.require_finite(check[lane])
        parts.append(found)
    return {"type": types} | jax.tree.map(lambda *x: np.concatenate(x)[plan.place], *parts)


@partial(KeptProgram, statics=5)
def _live(
    model: DynamicSettings,
    graphs: Graphs,
    equations: tuple[Equation, ...],
    length: int,
    measured: bool,
    believed: Params,
    actual: Params,
    solvers: Solvers | None,
    seed: Array,
    chunk: _Chunk,
) -> tuple[dict[str, Array], Array]:
    """The chunk's lives, and for each lane a number that is finite if its solution is."""
    declaration, method, lanes = (
        graphs.declaration,
        method_of(graphs.declaration),
        jnp.arange(len(chunk.lane_type)),
    )
    given, problem = solvers or graphs.built(method.solvers, 0), declaration.actual

    def local(world: World, params: Params) -> dict[str, Array]:
        names = [*model._plain_names, *model.indices, *model.levers]
        found = local_parameters(model, equations, world.facts, params, names, len(lanes))
        return {name: x[lanes, chunk.lane_type] for name, x in found.items()}

    periods, true = (
        graphs.believed.keys // declaration.believed.grid.size,
        local(chunk.actual, actual),
    )
    solve = partial(method.rule, given)
    rule = solved_over_time(
        declaration, equations, chunk.believed, local(chunk.believed, believed), solve, periods
    )
    own = partial(in_fact, declaration, equations, chunk.actual)
    by_lane, size = jax.vmap(own)(true, lanes), problem.grid.size

    def live(lane: Array, life: Array, entry: Entry) -> dict[str, Array]:
        luck, params = (
            jax.random.fold_in(jax.random.wrap_key_data(seed), life),
            {n: x[lane] for n, x in true.items()},
        )
        for_case, for_hidden = jax.random.uniform(jax.random.fold_in(luck, _FOR_START), (2,))
        case = draw_index(by_lane[1][CHANCE][lane], for_case)
        cases = {name: x[lane, case] for name, x in by_lane[1].items()}
        inputs = in_case(jax.tree.map(lambda x: x[lane], by_lane[0]), cases)

        def advance(before: tuple[Array, Any], step: Array) -> tuple[Any, dict[str, Array]]:
            (key, continuous), now, which = before, inputs, chunk.believed.history[lane, case]
            safe = jnp.maximum(key, 0)
            if model._current and not model.periods:
                now, which = (
                    own(params, lane, step)[0],
                    (chunk.believed.stages[lane] <= step).sum() - 1,
                )
            keys = jax.random.split(
                jax.random.fold_in(luck, safe // size if model.periods else step), 3
            )
            uniform = jax.random.uniform(keys[0], (1 + len(problem.steps),))
            state = jnp.searchsorted(given.keys, declaration.known_keys(safe))
            moment = Moment(now, safe, continuous)
            choice, seen, moved = method.act(
                rule[which, state, ..., lane], moment, uniform[0], keys[1]
            )
            following = problem.drawn(now, safe, choice, uniform[1:])
            if model.periods:
                following = jnp.where(
                    safe // size + 1 < len(model.periods), following + size * (following >= 0), -1
                )
            variables = problem.grid.state(safe)
            if model.draw:
                each = [
                    model.draw(*declaration.seen(now, variables), c, keys[2]) for c in model.choices
                ]
                seen |= {
                    n: jnp.array([x.get(n, np.nan) for x in each])[choice] for n in model.observed
                }
            seen |= {
                n: x.astype(_smallest(model.states.get(n) or model.periods))
                for n, x in variables.items()
            }
            seen[model.choice] = jnp.where(key >= 0, choice, -1).astype("int16")
            return (jnp.where(key >= 0, following, -1), moved), seen

        start = entry.key[draw_index(first_weights(declaration, inputs, *entry[:2]), for_hidden)]
        found = lax.scan(advance, (start, entry.continuous), jnp.arange(length))[1]
        found |= {model.trait.name: cases[model.trait.name]} if model.trait else {}
        if measured:
            facts = chunk.actual.own(lane, chunk.actual.history[lane, case])
            found |= _measured(
                model,
                *outlook(model, equations, params, facts, None, chunk.actual.levers),
                cases,
                luck,
            )
        return found

    return jax.vmap(live)(chunk.lane, chunk.life, chunk.entry), 0 * rule.reshape(
        -1, len(lanes)
    ).sum(axis=0)


def _smallest(values: Any) -> np.dtype:
    """The smallest type that holds these values."""
    if not all(isinstance(value, int) for value in values):
        return np.dtype(float)
    return np.min_scalar_type(-max(map(abs, values)) - 1)


def _measured(
    model: DynamicSettings, params: Params, unit: dict[str, Any], case: Any, luck: Array
) -> dict[str, Array]:
    """The columns of the news and of the measures, by period."""
    found, count = {}, len(model.periods or range(model.follow_up))
    for name in model.news:
        at, value = unit[name]
        found[name] = (
            jnp.full(count, jnp.nan).at[at].set(value, mode="drop", wrap_negative_indices=False)
        )
    for k, (name, measure) in enumerate(model.measures.items()):
        if wanted := [column for column in model._measured[name] if column not in found]:
            if measure.draw is None:
                raise SpecificationError(
                    f"Simulating {', '.join(wanted)} needs a `draw` in the measure {name}."
                )
            drawn = measure.draw(
                dict(params), unit | case, jax.random.fold_in(luck, _FOR_MEASURES + k)
            )
            found |= {column: jnp.broadcast_to(drawn[column], count) for column in wanted}
    return found


def initial_facts(
    model: DynamicSettings, given: Mapping[str, Any], size: int, extra: list[str]
) -> tuple[pd.DataFrame, tuple[Equation, ...], Facts]:
    """The first rows of `size` units, from columns that may give a path for what changes."""
    used = [n for name, f in model._formulas.items() for n in f.variables]
    needed = {*model.covariates, *extra, *model._columns_of(used)} - {model.period, *model.states}
    for name in given:
        check_choice(
            "initial variable",
            name,
            [
                model.period,
                *model.states,
                *needed,
                *model.news,
                *model._columns_of(model._entry_variables),
            ],
        )
    if missing := sorted(needed - set(given)):
        raise SpecificationError(
            f"No value is given for {', '.join(missing)}. Give covariates to `solve` as its "
            "second argument, and to `simulate` in the model's `initial`."
        )
    columns, paths, shape = {}, {}, (size, len(model.periods or range(model.follow_up)))
    for name, given_values in (
        first_values(model) | dict.fromkeys(model.news, np.nan) | dict(given)
    ).items():
        values, changes = np.asarray(given_values), name in (*model.expectations, *model.news)
        if changes and values.shape in (shape, (1, shape[1])):
            paths[name] = np.broadcast_to(values.astype(float), shape)
        elif values.shape not in ((), (size,)):
            raise SpecificationError(f"initial must give {name} one value, or {size:,}.")
        elif changes:
            paths[name] = np.broadcast_to(values.astype(float).reshape(-1, 1), shape)
        else:
            columns[name] = np.broadcast_to(values, size)
    first = pd.DataFrame(columns)
    first = first.assign(
        **{n: pd.Categorical(first[n], v) for n, v in model.categories.items() if n in first}
    )
    require_states(model, first, "initial")
    start = first[model.period].to_numpy(int) - model.periods[0] if model.periods else 0
    first = first.assign(**{n: paths[n][np.arange(size), start] for n in model.expectations})
    who, time = np.indices(shape).reshape(2, -1) if model.news else (None, None)
    events = {name: listed(size, who, time, paths.pop(name).ravel()) for name in model.news}  # type: ignore[arg-type]
    return first, *facts_from(model, first, paths, events)


def simulate_panel(
    model: DynamicSettings, params: Params, size: int, seed: int, initial: Any = None
) -> pd.DataFrame:
    declaration = declaration_of(model)
    if model.observed and not model.draw:
        raise SpecificationError(
            f"Simulating {', '.join(model.observed)} needs the setting `draw`."
        )
    initial = initial or (
        model.initial(np.random.default_rng(seed), size)
        if callable(model.initial)
        else model.initial
    )
    first, equations, facts = initial_facts(model, initial, size, model._off_graph)
    world, params = (
        world_of(model, facts, with_derived(model, first), {}),
        values_at_baseline(model, equations, params),
    )
    graphs, cohort = gather(
        declaration, equations, world, world, first, facts, starting_values(model, equations)
    )
    length = len(model.periods or range(model.follow_up))
    lives = simulate_lives(
        graphs, equations, cohort, (params, params), jax.random.key(seed), length, measured=True
    )
    who, step = np.nonzero(lives[model.choice] >= 0)
    period = first[model.period].to_numpy(int)[who] + step
    time = period - model.periods[0] if model.periods else step
    steady = first.drop(columns=[model.period, *model.states, *model._off_graph], errors="ignore")
    frame = pd.DataFrame({model.unit: who + 1, model.period: period}).join(
        steady.iloc[who].reset_index(drop=True)
    )
    for name in set(model._calendars).intersection(steady):
        frame[name] += step
    for name, values in facts.covariates.items():
        frame[name] = values[(who, time) if values.ndim > 1 else who]
    for name, values in model.states.items():
        frame[f"true_{name}" if name in model._latent else name] = lives.pop(name)[
            who, step
        ].astype(type(values[0]))
    frame[model.choice] = np.array(model.choices)[lives.pop(model.choice)[who, step]]
    for name in ("type", *([model.trait.name] if model.trait else ())):
        values = lives.pop(name)
        frame = (
            frame.assign(**{f"true_{name}": values[who]})
            if name != "type" or model.types
            else frame
        )
    lives.pop(model.period, None)
    frame = frame.assign(
        **{n: x[who, time if n in model._event_columns else step] for n, x in lives.items()}
    )
    method_of(declaration).check_simulated(frame)
    return frame
