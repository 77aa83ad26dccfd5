"""Exact outcomes of one lane: Evaluate for sums over a life, and Distribute for each period's."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm

from structest.core.errors import SpecificationError
from structest.dynamic.declaration import CHANCE, WELFARE, Declaration, Inputs
from structest.dynamic.fitting.filter import first_weights
from structest.dynamic.graphs import Graphs
from structest.dynamic.indices import Equation
from structest.dynamic.lives.cohort import Entry, World, in_fact, solved_over_time
from structest.dynamic.methods.choosing import method_of
from structest.dynamic.methods.discrete import Method, Solvers
from structest.dynamic.worlds import in_case
from structest.engine import bellman
from structest.engine.assembly import Solver
from structest.engine.recursions.flat import each_lane
from structest.runtime.lanes import Kernel, Local

VALUE = "value"
SIDES = ("believed ", "actual ")
"""A lane has the local parameters of both worlds, with these before their names."""


class Lanes(NamedTuple):
    """Lanes that each follow a mix of entries [lanes, entries], in these `shares`."""

    believed: World
    actual: World
    entry: Entry
    shares: Any
    held: Any


class Programs(NamedTuple):
    """Her `solvers`, and the `follower` of her policy in the actual graph.

    `keys` are those of the states in which a lane may enter, `rows` the follower's for them, and
    `known` their numbers in her own graph.
    """

    solvers: Solvers
    follower: Solver | None
    keys: Any
    rows: Any
    known: Any


@dataclass(frozen=True)
class Totals(Kernel):
    """The outcomes with these `names`. With the keys of the `entries`, those of each period.

    For `many` lanes, a second program that follows a certain trait alone repays its compiling.
    """

    graphs: Graphs
    equations: tuple[Equation, ...]
    names: tuple[str, ...]
    entries: tuple[int, ...] | None
    histories: int
    width: int
    many: bool

    @property
    def declaration(self) -> Declaration:
        return self.graphs.declaration

    @property
    def method(self) -> Method:
        return method_of(self.declaration)

    @property
    def cpu_width(self) -> int:  # type: ignore[override]
        return self.method.cpu_width if self.method.is_program else min(self.method.cpu_width, 16)

    @property
    def forward(self) -> bool:  # type: ignore[override]
        """A few outcomes take fewer passes in reverse, which the endogenous grid cannot do."""
        return bool(self.method.totals)

    @property
    def flows(self) -> tuple[str, ...]:
        """At least one, so that there is a program."""
        names = self.declaration.flow_names
        own = [WELFARE] * (not self.welfare_is_value)
        return tuple(name for name in self.names if name in (*names, *own)) or (names[0],)

    @property
    def welfare_is_value(self) -> bool:
        """Where only her own value can be found. That is her welfare if her beliefs are right."""
        declaration = self.declaration
        if WELFARE not in self.names or self.method.is_program:
            return False
        model = declaration.model
        if declaration.actual is not declaration.believed or model._learns or model._bias:
            raise SpecificationError(
                "With wrong beliefs, present bias, news or a dated reform, welfare needs a "
                "finite horizon and "
                "logit or normal shocks, without saving."
            )
        return True

    @property
    def needs_value(self) -> bool:
        return VALUE in self.names or self.welfare_is_value

    @property
    def programs(self) -> Programs:
        return self.graphs.built(_programs, self.flows, self.entries, self.histories, self.width)

    def bytes_per_lane(self) -> int:
        model, programs = self.declaration.model, self.programs
        repeats = (
            len(model.trait.values) if model.trait else 1 if model.periods else model.follow_up
        )
        following = 4 * repeats * programs.follower.bytes_per_lane if programs.follower else 0
        return self.method.bytes_per_lane(programs.solvers) * self.histories**2 + following

    def value(self, local: Local, rows: Array, tables: tuple[Lanes, Programs | None]) -> Array:
        (lanes, given), declaration, graph = tables, self.declaration, self.graphs.believed
        programs, entry = given or self.programs, jax.tree.map(lambda x: x[rows], lanes.entry)
        hers, true = (
            {n.removeprefix(s): x for n, x in local.items() if n.startswith(s)} for s in SIDES
        )
        believed, actual = lanes.believed.of(rows), lanes.actual.of(rows)
        over_time = partial(solved_over_time, declaration, self.equations, believed, hers)
        period, solvers = graph.keys // graph.problem.grid.size, programs.solvers
        own = partial(in_fact, declaration, self.equations, actual)

        def truth(local: Local, step: Any = 0) -> tuple[Inputs, dict[str, Array]]:
            return jax.vmap(partial(own, step=step, names=self.names))(local, jnp.arange(len(rows)))

        following = _Following(self, programs, believed, entry, lanes.shares[rows])
        if self.method.totals:
            # Her own values keep valid the payoffs, which bear on nothing here.
            found = following.on_grid(
                over_time(partial(self.method.rule, solvers), period)[0], *truth(hers | true)
            )
        else:
            choosing = np.flatnonzero(graph.open.sum(axis=1) > 1)
            parts: list[Any] = [np.s_[choosing, 2:]]
            periods = [period[choosing]]
            if self.needs_value:
                parts, periods = [*parts, np.s_[:, 0]], [*periods, period]
            solution = over_time(
                lambda inputs: self.method.solution(solvers, inputs, *parts), periods
            )
            if WELFARE in self.flows:
                gain = expected_shock(solution[0], declaration.believed.shocks)
                solution[0] = jnp.concatenate([solution[0], gain], axis=-2)
            follow = following.to_the_end if declaration.model.periods else following.for_a_time
            one_case = self.many and _has_one_case(truth, true)
            found = follow(solution, partial(truth, true), one_case)
        if VALUE in found:  # her own value is that of the world that she chooses for
            found[VALUE] = jnp.where(lanes.held, jnp.nan, found[VALUE])
        if self.welfare_is_value:
            found[WELFARE] = found[VALUE]
        return jnp.stack([found[name] for name in self.names]).reshape(-1, len(rows))


def _programs(
    graphs: Graphs, flows: tuple[str, ...], entries: Any, histories: int, width: int
) -> Programs:
    method, graph, declaration = method_of(graphs.declaration), graphs.actual, graphs.declaration
    solvers = graphs.built(method.solvers, 0)
    if method.totals:
        return Programs(solvers, None, graph.keys, None, graphs.known)
    choosing = graphs.believed.open.sum(axis=1) > 1
    rows = np.where(choosing, np.cumsum(choosing) - 1, -1)[graphs.known]
    given = (
        graph,
        bellman.Behaviour(
            rows, int(choosing.sum()), histories, flows.index(WELFARE) if WELFARE in flows else None
        ),
        declaration.traced_flows(flows),
    )
    if entries is None and declaration.model.periods:
        follower, rows = bellman.evaluation(*given, width)
        return Programs(solvers, follower, graph.keys, rows, graphs.known)
    keys = np.array(entries) if declaration.model.periods else graph.keys
    known = graphs.known[np.searchsorted(graph.keys, keys)]
    return Programs(solvers, bellman.distribution(*given, keys), keys, None, known)


def expected_shock(shares: Array, shocks: str) -> Array:
    """Of the choice that is made, from the `shares` [..., choices, lanes] of all but the first."""
    shares = jnp.concatenate([1 - shares.sum(axis=-2, keepdims=True), shares], axis=-2)
    if shocks == "normal":
        rarer = jnp.where(shares[..., :1, :] < 0.5, shares[..., :1, :], shares[..., 1:, :])
        return norm.pdf(norm.ppf(jnp.maximum(rarer, 1e-100)))
    return -(shares * jnp.log(jnp.maximum(shares, 1e-100))).sum(axis=-2, keepdims=True)


def _has_one_case(truth: Any, local: Local) -> Array | bool:
    """Whether in each lane one of the trait's values is certain, and stays so as parameters
    move."""
    if jax.eval_shape(truth, local)[1][CHANCE].shape[1] == 1:
        return False
    steps = {name: jnp.full_like(x, np.sqrt(k + 2)) for k, (name, x) in enumerate(local.items())}
    chance, slope = jax.jvp(lambda x: truth(x)[1][CHANCE], (lax.stop_gradient(local),), (steps,))
    return (((chance != 0) | (slope != 0)).sum(axis=1) == 1).all()


@dataclass(frozen=True)
class _Following:
    """A chunk of lanes, which are first in `entry` and `shares`."""

    kernel: Totals
    programs: Programs
    believed: World
    entry: Entry
    shares: Array

    @property
    def places(self) -> Array:
        """[lanes, entries]: each one's place among the programs' keys."""
        return jnp.searchsorted(self.programs.keys, self.entry.key.reshape(len(self.shares), -1))

    def by_case(self, inputs: Inputs, cases: dict[str, Array]) -> tuple[Inputs, Array]:
        """The inputs and the entering mass, as [lanes, cases, ...]."""

        def of_case(inputs: Inputs, entry: Entry, shares: Array, case: dict[str, Array]) -> Any:
            own = in_case(inputs, case)
            hidden = jax.vmap(partial(first_weights, self.kernel.declaration, own))(*entry[:2])
            return own, (case[CHANCE] * shares[:, None] * hidden).ravel()

        return jax.vmap(jax.vmap(of_case, (None, None, None, 0)))(
            inputs, self.entry, self.shares, cases
        )

    def entering(self, mass: Array) -> Array:
        blank = jnp.zeros((*mass.shape[:2], len(self.programs.keys)))
        return jax.vmap(lambda x, places, mass: x.at[:, places].add(mass))(blank, self.places, mass)

    def named(
        self, flows: Array, solution: list[Array], history: Array, mass: Array
    ) -> dict[str, Array]:
        found = dict(zip(self.kernel.flows, flows, strict=True))
        if self.kernel.needs_value:
            lanes = np.arange(len(mass))[:, None, None]
            states = jnp.asarray(self.programs.known)[self.places]
            found[VALUE] = (mass * solution[1][history[..., None], states[:, None], lanes]).sum(
                axis=(1, 2)
            )
        return found

    def to_the_end(self, solution: list[Array], truth: Any, has_one_case: Any) -> dict[str, Array]:
        inputs, cases = truth()
        policy = solution[0].swapaxes(0, 1)
        follower = self.programs.follower
        assert follower is not None

        def follow(cases: dict[str, Array], history: Array) -> dict[str, Array]:
            own, mass = self.by_case(inputs, cases)
            given = _side_by_side((own, jax.nn.one_hot(history, self.kernel.histories)))
            if self.kernel.entries is None:
                picks = jnp.asarray(self.programs.rows)[:, self.places.T].reshape(-1, len(mass))
                flows = follower.in_cases(
                    [policy], *given, _side_by_side(mass), picks=picks, one_by_one=True
                )
            else:
                flows = follower.in_cases([policy], *given, _side_by_side(self.entering(mass)))
                flows = flows.reshape(-1, len(self.kernel.flows), len(mass)).swapaxes(0, 1)
            return self.named(flows, solution, history, mass)

        def the_one(*by_case: Any) -> dict[str, Array]:
            lanes = np.arange(len(self.shares))[:, None]
            case = by_case[0][CHANCE].argmax(axis=1)[:, None]
            return follow(*jax.tree.map(lambda x: x[lanes, case], by_case))

        if has_one_case is False:
            return follow(cases, self.believed.history)
        return lax.cond(has_one_case, the_one, follow, cases, self.believed.history)

    def for_a_time(self, solution: list[Array], truth: Any, _: Any) -> dict[str, Array]:
        """With an infinite horizon, each period is one run of the program."""
        model = self.kernel.declaration.model
        follower = self.programs.follower
        count = len(self.kernel.flows)
        lanes, (inputs, mass) = len(self.shares), self.by_case(*truth())
        assert follower is not None

        def advance(present: Array, step: Array) -> tuple[Array, Array]:
            policy, own = solution[0][0], inputs
            if model._current:
                stage = (self.believed.stages <= step).sum(axis=1) - 1
                policy = jnp.take_along_axis(solution[0], stage[None, None, None], axis=0)[0]
                own = self.by_case(*truth(step))[0]
            found = follower.in_cases([policy], _side_by_side(own), jnp.ones((1, lanes)), present)
            return found[count:], found[:count]

        flows = lax.scan(advance, _side_by_side(self.entering(mass)), jnp.arange(model.follow_up))[
            1
        ]
        flows = flows.sum(axis=0) if self.kernel.entries is None else flows.swapaxes(0, 1)
        return self.named(flows, solution, self.believed.history, mass)

    def on_grid(self, rule: Array, inputs: Inputs, cases: dict[str, Array]) -> dict[str, Array]:
        """With cash, which the method follows itself."""
        kernel, declaration = self.kernel, self.kernel.declaration
        totals: Any = kernel.method.totals

        def flows(inputs: Inputs, key: Array) -> Array:
            found = declaration.flows(inputs, key)
            return jnp.array([found[name] for name in kernel.flows]).T

        def of_lane(lane: Any) -> Array:
            sums = totals(self.programs.solvers, lane[0], lane[1], flows, lane[2])
            return sums.sum(axis=1) if kernel.entries is None else sums

        (cash,), hidden = self.entry.continuous.values(), self.entry.key.shape[-1]
        entries = self.places, cash.repeat(hidden, axis=1), self.by_case(inputs, cases)[1][:, 0]
        given = jax.tree.map(partial(jnp.moveaxis, source=0, destination=-1), (inputs, entries))
        found = each_lane(of_lane, (rule, *given))
        return dict(zip([*kernel.flows, *kernel.method.own_outcomes, VALUE], found, strict=True))


def _side_by_side(arrays: Any) -> Any:
    """From [lanes, cases, ...] to [..., cases times lanes]."""
    return jax.tree.map(
        lambda x: jnp.moveaxis(x, (1, 0), (-2, -1)).reshape(*x.shape[2:], -1), arrays
    )
