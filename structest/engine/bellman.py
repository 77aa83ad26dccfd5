"""Solve, Evaluate and Distribute, as programs over a graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from structest.engine.assembly import Assembly, Solver
from structest.engine.graph import Graph
from structest.engine.program import ONE, ZERO, Builder, Rows
from structest.engine.tracing import Traced


class Values(NamedTuple):
    """The rows of each choice's value [states, choices], and of their E max [states]."""

    choices: Rows
    states: Rows


def _terminal(assembly: Assembly) -> Rows:
    graph, terminal = assembly.graph, assembly.graph.problem.terminal_value
    if graph.problem.terminal and len(graph.last):
        return assembly.tabulate(terminal, graph.last, [terminal.outputs])[0]
    return np.full(len(graph.last), ZERO)


def backward_induction(assembly: Assembly) -> Values:
    graph, following = assembly.graph, _terminal(assembly)
    utilities, discounts = map(graph.by_period, assembly.payoffs())
    transitions, solved, bias = assembly.transitions(), [], graph.problem.bias
    if bias:
        traced = graph.problem.payoffs
        rows = assembly.tabulate(traced, graph.keys, traced.outputs["bias"])
        biases = graph.by_period(np.column_stack(rows))
    for period in reversed(range(len(graph.periods))):
        steps, discount = assembly.with_survival(period, transitions[period], discounts[period])
        expected, utility = assembly.expect(period, steps, following), utilities[period]
        hers = assembly.multiply_add(biases[period][:, 0], discount) if bias else discount
        # These rows are computed only for the states that a lane picks.
        choices = assembly.multiply_add(hers[:, None], expected, utility)
        parts = (utility, hers, expected) if assembly.for_kernel else (choices,)
        following = best = assembly.best(*parts)
        solved.append((choices, best))
        if bias and bias.kind == "naive":
            following = assembly.best(utility, discount, expected)
        elif bias:  # a later self chooses, and an earlier one gives what follows its full weight
            foreseen = assembly.multiply_add(biases[period][:, 1], discount)
            if bias.kind == "partial":
                choices = assembly.multiply_add(foreseen[:, None], expected, utility)
                following = assembly.best(utility, foreseen, expected)
            later: Rows = np.array(ZERO)
            for share, each in zip(probabilities(assembly, choices).T, expected.T, strict=True):
                later = assembly.multiply_add(share, each, later)
            following = assembly.multiply_add(assembly.minus(discount, foreseen), later, following)
    return Values(*map(np.concatenate, zip(*solved[::-1], strict=True)))


def _against_the_rest(builder: Builder, values: Rows) -> Rows:
    """For each choice along the last axis, E max of the others."""
    choices = range(values.shape[-1])
    return np.stack([builder.best(np.delete(values, k, axis=-1)) for k in choices], axis=-1)


def probabilities(builder: Builder, values: Rows) -> Rows:
    """The probability of each choice along the last axis of `values`."""
    return builder.share(_against_the_rest(builder, values), values)


def log_probabilities(builder: Builder, values: Rows) -> Rows:
    if values.shape[-1] > 2:  # the shocks are logit
        return builder.minus(values, builder.best(values)[..., None])
    return builder.log_share(_against_the_rest(builder, values), values)


class Behaviour(NamedTuple):
    """How a graph's states take their choices from a policy that is given as an input.

    The policy is [rows, histories, choices - 1, lanes], without the first choice. `row` is each
    state's row of it, or -1 where only one choice is open. If one of the flows is `welfare`, the
    policy has a last column with the expected gain from the shocks.
    """

    row: np.ndarray
    rows: int
    histories: int
    welfare: int | None = None


class _Follower(Assembly):
    """Writes a program that follows a policy, and adds up `flows`, each with a value by choice."""

    def __init__(self, graph: Graph, behaviour: Behaviour, flows: Traced) -> None:
        super().__init__(graph)
        count, choosing = graph.open.shape[1], behaviour.row >= 0
        options = self.inputs(
            behaviour.rows, behaviour.histories, count - (behaviour.welfare is None)
        )
        follows, followed = self.given(behaviour.histories), np.array(ZERO)
        for k in range(behaviour.histories):
            followed = self.multiply_add(
                follows[k] if follows.size > 1 else ONE, options[:, k], followed
            )
        policy = np.where(graph.open[:, 1:], ONE, ZERO)
        policy[choosing] = np.where(
            graph.open[choosing, 1:], followed[behaviour.row[choosing], : count - 1], ZERO
        )
        self.policy = graph.by_period(policy)
        self.gain = graph.by_period(np.append(followed[:, -1], [ZERO])[behaviour.row])
        rows = np.full((len(graph.keys), len(flows.outputs), count), ZERO, np.int32)
        for states, choices in self.alike_in_choices():
            wanted = [each[k] for each in flows.outputs for k in np.flatnonzero(choices)]
            found = np.stack(self.tabulate(flows, graph.keys[states], wanted), axis=1)
            cells = np.ix_(states, np.ones(len(flows.outputs), bool), choices)
            rows[cells] = found.reshape(len(found), len(flows.outputs), -1)
        self.flows, self.steps = graph.by_period(rows), self.transitions()

    def mixed(self, period: int, values: Rows) -> Rows:
        """The mean of values [states, choices] under the policy."""
        policy = self.policy[period]
        mean = self.average(values[:, 0], values[:, 1], policy[:, 0])
        for share, value in zip(policy.T[1:], values.T[2:], strict=True):
            mean = self.multiply_add(share, self.minus(value, values[:, 0]), mean)
        return mean


def evaluation(
    graph: Graph, behaviour: Behaviour, flows: Traced, entries: int
) -> tuple[Solver, Rows]:
    """Each flow's expected sum to the end of a finite horizon, from a mix of states of entry.

    Call it as `solver.in_cases([policy], inputs, follows, mass, picks=...)`. `follows` is 1 for the
    history that holds in a case. `mass` is that of each entry, whose states [flows, entries] are
    picked among the rows [flows, states] that are returned. There is an output for each flow.
    """
    assembly, totals = _Follower(graph, behaviour, flows), []
    mass = assembly.given(entries)
    for flow in range(len(flows.outputs)):
        following, periods = np.full(len(graph.last), ZERO), []
        if discounted := flow == behaviour.welfare:
            following, discounts = _terminal(assembly), graph.by_period(assembly.payoffs()[1])
        for period in reversed(range(len(graph.periods))):
            later = assembly.expect(period, assembly.steps[period], following)
            if discounted:
                gain = assembly.gain[period][:, None]
                later = assembly.multiply_add(discounts[period][:, None], later, gain)
            now = assembly.flows[period][:, flow]
            # What she gains whatever she chooses is added once.
            shared = np.where((now == now[:, :1]).all(axis=1), now[:, 0], ZERO)
            own = assembly.add(np.where(now == shared[:, None], ZERO, now), later)
            periods.append(following := assembly.add(shared, assembly.mixed(period, own)))
        totals.append(np.concatenate(periods[::-1]))
    weighted = assembly.multiply_add(mass, assembly.picks(len(totals), entries))
    return assembly.solver(np.array(list(map(assembly.total, weighted)))), np.array(totals)


def distribution(
    graph: Graph, behaviour: Behaviour, flows: Traced, entries: Sequence[int] | np.ndarray
) -> Solver:
    """Follow the mass that enters at these keys forward, for each flow [periods, flows].

    Call it as `solver.in_cases([policy], inputs, follows, entering)`. With an infinite horizon
    there is one period, and the next period's mass in each state follows its flows.
    """
    assembly, keys = _Follower(graph, behaviour, flows), [period.keys for period in graph.periods]
    entries, finite = np.asarray(entries), graph.problem.grid.periods is not None
    entering, keys = assembly.given(len(entries)), [*keys, graph.last if finite else graph.keys]
    mass, totals = np.full(len(keys[0]), ZERO), []
    for period, policy in enumerate(assembly.policy):
        now = np.isin(entries, keys[period])
        where = np.searchsorted(keys[period], entries[now])
        mass[where] = assembly.add(mass[where], entering[now])
        others = assembly.multiply_add(policy, mass[:, None])
        for share in others.T:
            mass = assembly.minus(mass, share)
        chosen = np.where(graph.periods[period].first >= 0, np.column_stack([mass, others]), ZERO)
        for flow in assembly.flows[period].swapaxes(0, 1):
            totals.append(assembly.total(assembly.multiply_add(flow, chosen).ravel()))
        mass = assembly.push(period, assembly.steps[period], chosen, len(keys[period + 1]))
    return assembly.solver(np.append(totals, [] if finite else mass))
