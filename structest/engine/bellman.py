"""Backward induction, the likelihood of choices, and exact outcomes, as programs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from structest.engine.assembly import Assembly, Solver
from structest.engine.graph import Graph
from structest.engine.program import ONE, ZERO, Builder, Rows

_LEAST_CHANCE = 1e-100


class Values(NamedTuple):
    """The rows of each choice's value [states, choices], and of their E max [states]."""

    choices: Rows
    states: Rows


def backward_induction(assembly: Assembly) -> Values:
    graph, terminal = assembly.graph, assembly.graph.problem.terminal_value
    following = np.full(len(graph.last), ZERO)
    if graph.problem.terminal and len(graph.last):
        (following,) = assembly.tabulate(terminal, graph.last, [terminal.outputs])
    utilities, discounts = map(graph.by_period, assembly.payoffs())
    transitions, solved = assembly.transitions(), []
    for period in reversed(range(len(graph.periods))):
        steps, discount = assembly.with_survival(period, transitions[period], discounts[period])
        expected = assembly.expect(period, steps, following)
        # These rows are computed only for the states that a lane picks.
        choices = assembly.multiply_add(discount[:, None], expected, utilities[period])
        following = assembly.best(utilities[period], discount, expected)
        solved.append((choices, following))
    return Values(*map(np.concatenate, zip(*solved[::-1], strict=True)))


def log_probability_of_first(builder: Builder, values: Rows) -> Rows:
    """The log-probability of the first choice along the last axis of `values`."""
    return builder.log_share(builder.best(values[..., 1:]), values[..., 0])


def probabilities(builder: Builder, values: Rows) -> Rows:
    """The probability of each choice along the last axis of `values`."""
    choices = range(values.shape[-1])
    others = [builder.best(np.delete(values, k, axis=-1)) for k in choices]
    return np.stack([builder.share(others[k], values[..., k]) for k in choices], axis=-1)


def log_expectation(builder: Builder, values: Rows, chances: Rows) -> Rows:
    """The log-probability of an event that has these `chances` under each unobserved choice."""
    shares, total = probabilities(builder, values), np.array(ZERO)
    for k in range(values.shape[-1]):
        total = builder.multiply_add(shares[..., k], chances[..., k], total)
    return builder.log(total, builder.constants(np.array(_LEAST_CHANCE)))


def expected_totals(graph: Graph) -> Solver:
    """The expected sum of a flow from each state on, as `solver(inputs, policy, flow, later)`.

    `policy` is [states, choices, lanes], and `flow` [states, lanes] is already averaged over
    choices. `later` is the sum from the next period on if the horizon is infinite, and else empty.
    """
    assembly = Assembly(graph)
    policy = graph.by_period(assembly.given(*graph.open.shape))
    flows = graph.by_period(assembly.given(len(graph.keys)))
    finite = graph.problem.grid.periods is not None
    following = assembly.given(0 if finite else len(graph.keys))
    following = np.full(len(graph.last), ZERO) if finite else following
    transitions, totals = assembly.transitions(), []
    for period in reversed(range(len(graph.periods))):
        expected, following = assembly.expect(period, transitions[period], following), flows[period]
        for share, later in zip(policy[period].T, expected.T, strict=True):
            following = assembly.multiply_add(share, later, following)
        totals.append(following)
    return assembly.solver(np.concatenate(totals[::-1]))


def _followed_policy(assembly: Assembly, periods: int, policies: int) -> list[Rows]:
    """Each period's rows of the one policy, among those that are common, that a case follows."""
    graph = assembly.graph
    ends = np.cumsum([len(period.keys) for period in graph.periods[:periods]])
    options = assembly.inputs(ends[-1], policies, graph.open.shape[1] - 1)
    follows, policy = assembly.given(policies), np.array(ZERO)
    for k in range(policies):
        policy = assembly.multiply_add(follows[k] if policies > 1 else ONE, options[:, k], policy)
    return np.split(policy, ends[:-1])


def weighted_counts(
    graph: Graph, periods: int, policies: int, counted: Callable[[np.ndarray], np.ndarray]
) -> tuple[Solver, Rows]:
    """A weighted sum of `cohort_counts`. It runs backward, in half the operations.

    Call it as `solver.in_cases([policies], inputs, follows, weights, picks=start)`. `weights` has a
    row for each period, and each lane picks its first state among the rows that are returned.
    """
    assembly, keys = Assembly(graph), [*(period.keys for period in graph.periods), graph.last]
    policy = _followed_policy(assembly, periods, policies)
    weights, transitions = assembly.given(periods), assembly.transitions()
    following, totals = np.full(len(keys[periods]), ZERO), []
    minus_one = assembly.constants(np.array(-1.0))
    for period in reversed(range(periods)):
        arriving = np.where(counted(keys[period + 1]), weights[period], ZERO)
        after = assembly.expect(period, transitions[period], assembly.add(following, arriving)).T
        following = assembly.average(after[0], after[1], policy[period][:, 0])
        for share, later in zip(policy[period].T[1:], after[2:], strict=True):
            gain = assembly.multiply_add(minus_one, after[0], later)
            following = assembly.multiply_add(share, gain, following)
        totals.append(following)
    return assembly.solver(assembly.picks(1)), np.concatenate(totals[::-1])


def cohort_counts(
    graph: Graph,
    periods: int,
    policies: int,
    entries: np.ndarray,
    counted: Callable[[np.ndarray], np.ndarray],
) -> Solver:
    """Follow a cohort forward, as `solver.in_cases([entering, policies], inputs, follows)`.

    `entering` is the mass that joins at each of the keys `entries`. `policies` [states, policies,
    choices - 1, lanes] leave out the first choice, and `follows` is 1 for the one that holds in a
    case. For each of the first `periods`, the result is the mass that then moves to a state whose
    key is `counted`.
    """
    assembly, keys = Assembly(graph), [*(period.keys for period in graph.periods), graph.last]
    entering = assembly.inputs(len(entries))
    policy, transitions = _followed_policy(assembly, periods, policies), assembly.transitions()
    mass, counts, minus_one = np.full(len(keys[0]), ZERO), [], assembly.constants(np.array(-1.0))
    for period in range(periods):
        now = np.isin(entries, keys[period])
        where = np.searchsorted(keys[period], entries[now])
        mass[where] = assembly.add(mass[where], entering[now])
        others = assembly.multiply_add(policy[period], mass[:, None], ZERO)
        for share in others.T:
            mass = assembly.multiply_add(minus_one, share, mass)
        chosen = np.column_stack([mass, others])
        mass = assembly.push(period, transitions[period], chosen, len(keys[period + 1]))
        counts.append(assembly.total(mass[counted(keys[period + 1])]))
    return assembly.solver(np.array(counts))
