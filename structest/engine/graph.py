"""The states that can follow from some given ones, and the steps between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from structest.core.errors import SpecificationError
from structest.engine.problem import NOWHERE, Problem

MOST_STATES = 10_000_000
MOST_PERIODS = 100_000
MOST_BRANCHES = 200_000_000
MOST_BRANCHES_AT_ONCE = 30_000_000
_FEWEST_TRACED = 2048  # `Traced.known_values` computes this many states, however few are asked for
_MOST_ROUNDS = 500


class Nodes(NamedTuple):
    """Where one step can start: a state, and the choice if this or a later step depends on it.

    `targets` [nodes, branches] numbers the next step's nodes, or after the last step the next
    period's states. It is ENDS or NOWHERE for a branch that leads to neither.
    """

    keys: np.ndarray
    choices: np.ndarray
    targets: np.ndarray


class Period(NamedTuple):
    """`first` [states, choices] is each choice's node in the first step, or -1 if it is closed."""

    keys: np.ndarray
    first: np.ndarray
    steps: list[Nodes]


@dataclass(frozen=True, eq=False)
class Graph:
    """With an infinite horizon there is one period, which leads to itself, and `last` is empty."""

    problem: Problem
    periods: list[Period]
    last: np.ndarray

    @cached_property
    def keys(self) -> np.ndarray:
        """Every state in which a choice is made, in order."""
        return np.concatenate([period.keys for period in self.periods])

    @cached_property
    def open(self) -> np.ndarray:
        return np.concatenate([period.first for period in self.periods]) >= 0

    def by_period(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([len(period.keys) for period in self.periods])[:-1])

    def step_groups(self, number: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For one step in all periods: each choice, a mask of its nodes, and their keys."""
        keys = np.concatenate([period.steps[number].keys for period in self.periods])
        choices = np.concatenate([period.steps[number].choices for period in self.periods])
        for choice in np.unique(choices).tolist():
            yield choice, choices == choice, keys[choices == choice]


def walk(problem: Problem, seeds: np.ndarray) -> Graph:
    """The graph of all that can follow from the states with these keys."""
    grid, seeds = problem.grid, np.unique(seeds).astype(np.int64)
    if grid.periods is None:
        keys = _closure(problem, seeds)
        period, codes = _expand(problem, keys)
        return Graph(problem, [_linked(period, codes, keys)], seeds[:0])
    count, size = len(grid.periods), grid.size
    given = np.split(seeds, np.searchsorted(seeds, size * np.arange(1, count + 1)))
    periods, keys, total, branches = [], given[0], 0, 0
    for number in range(1, count + 1):
        _check_count(total := total + len(keys))
        period, codes = _expand(problem, keys)
        branches += sum(step.targets.size for step in period.steps)
        _check_branches(branches, MOST_BRANCHES, "in all periods")
        keys = np.union1d(codes[codes >= 0] + number * size, given[number])
        periods.append(_linked(period, codes, keys - number * size))
    return Graph(problem, periods, keys)


def _check_count(states: int) -> None:
    if states > MOST_STATES:
        raise SpecificationError(
            f"The data lead to more than the limit of {MOST_STATES:,} states. Use coarser states "
            "or fewer periods, or make covariates of the variables that never change."
        )


def _check_branches(branches: int, most: int, where: str) -> None:
    if branches > most:
        raise SpecificationError(
            f"The transition has more than the limit of {most:,} branches {where}. Use coarser "
            "states, shocks with fewer values, or a step of its own for each independent shock."
        )


def _closure(problem: Problem, seeds: np.ndarray) -> np.ndarray:
    _check_count(len(seeds))
    reached, new = seeds, seeds
    for _ in range(_MOST_ROUNDS):
        codes = _expand(problem, new)[1]
        new = np.setdiff1d(codes[codes >= 0], reached)
        if not len(new):
            return reached
        _check_count(len(reached := np.union1d(reached, new)))
    # A long chain, such as mileage in small steps, is not worth walking link by link.
    _check_count(problem.grid.size)
    return np.arange(problem.grid.size)


def _linked(period: Period, codes: np.ndarray, following: np.ndarray) -> Period:
    targets = np.where(codes >= 0, np.searchsorted(following, codes), codes).astype(np.int32)
    period.steps[-1] = period.steps[-1]._replace(targets=targets)
    return period


def _expand(problem: Problem, keys: np.ndarray) -> tuple[Period, np.ndarray]:
    """One period's nodes, and the codes that its last step leads to."""
    size, count = problem.grid.size, len(problem.choices)
    origin = keys[0] - keys[0] % size if len(keys) else 0
    codes = np.where(problem.open_choices(keys), keys[:, None] - origin, -1)
    choices, links, nodes = np.broadcast_to(np.arange(count), codes.shape), [], []
    for number, alike in enumerate(_alike_choices(problem)):
        valid = codes >= 0
        names, inverse = np.unique((codes * count + alike[choices])[valid], return_inverse=True)
        links.append(codes.astype(np.int32))
        links[-1][valid] = inverse
        nodes.append((origin + names // count, names % count))
        codes = _targets(problem, number, *nodes[-1])
        choices = np.broadcast_to(nodes[-1][1][:, None], codes.shape)
    steps = [Nodes(*own, targets) for own, targets in zip(nodes, [*links[1:], codes], strict=True)]
    return Period(keys, links[0], steps), codes


def _alike_choices(problem: Problem) -> list[np.ndarray]:
    """For each step and choice, the first choice that has the same steps from there on."""
    alike, remaining = [], [tuple[int, ...]()] * len(problem.choices)
    for traced in reversed(problem.traced_steps):
        remaining = [
            (each["chance"], each["target"], *rest)
            for each, rest in zip(traced.outputs, remaining, strict=True)
        ]
        alike.append(np.array([remaining.index(steps) for steps in remaining]))
    return alike[::-1]


def _targets(problem: Problem, number: int, keys: np.ndarray, choices: np.ndarray) -> np.ndarray:
    traced = problem.traced_steps[number]
    widest = max(traced.types[each["target"]].shape[0] for each in traced.outputs)
    branches = max(len(keys), _FEWEST_TRACED) * widest
    _check_branches(branches, MOST_BRANCHES_AT_ONCE, f"in step {number + 1} of one period")
    codes = np.full((len(keys), widest), NOWHERE)
    for choice in np.unique(choices):
        target, chance = (traced.outputs[choice][name] for name in ("target", "chance"))
        known = traced.known_values(
            keys[choices == choice], filter(traced.is_known, (target, chance))
        )
        # Only a probability that no parameter or covariate can move is taken to be zero for good.
        found = np.where(known.get(chance, 1) == 0, NOWHERE, known[target])
        codes[choices == choice, : found.shape[1]] = found
    return codes
