"""The steps of a transition that the likelihood follows, and those that it can keep apart."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from structest.core.errors import SpecificationError
from structest.dynamic.declaration import Declaration, Inputs
from structest.dynamic.parts import Function
from structest.engine.problem import State, as_branches
from structest.engine.tracing import Traced

MOST_DENSE = 8  # hidden states; with more, a matrix of their moves would be mostly zeros


class StepGroup(NamedTuple):
    """Steps that the likelihood follows together, and the visible states whose moves it scores."""

    steps: list[Function]
    compared: list[str]


class _Uses(NamedTuple):
    """The states that a step reads and sets, and whether it may end the problem."""

    read: set[str]
    changed: set[str]
    ends: bool


@lru_cache(maxsize=16)
def scored_groups(declaration: Declaration) -> list[StepGroup]:
    """Steps that meet only through hidden states are kept apart, so their branches add up and
    do not multiply."""
    model, (steps, compared) = declaration.model, _scored(declaration)
    if declaration.latent.size <= MOST_DENSE or model._between or len(steps) < 2:
        return [StepGroup(steps, compared)]
    uses, groups, first = (
        list(map(partial(_variables_of, declaration), steps)),
        list[StepGroup](),
        0,
    )
    for end in range(1, len(steps) + 1):
        shown = set().union(*(x.changed for x in uses[first:end])) - {*model._latent}
        if not any(x.ends or shown & (x.read | x.changed) for x in uses[end:]):
            groups.append(StepGroup(steps[first:end], [n for n in compared if n in shown]))
            first = end
    groups[0].compared.extend(n for n in compared if not any(n in x.changed for x in uses))
    return groups


def _scored(declaration: Declaration) -> StepGroup:
    model, problem, scored = declaration.model, declaration.actual, declaration.model._scored_steps
    visible = [name for name in model.states if name not in (*model._latent, *model.continuous)]
    moved = set[str]()
    for given, step in zip(
        model._true_steps, problem.steps if model._processes else (), strict=False
    ):
        read, changed, _ = _variables_of(declaration, step)
        for name in sorted(read & moved) if given in model._processes else ():
            raise SpecificationError(
                f'A scored AR1 reads "{name}" after an earlier step has changed it. Put the '
                "AR1 "
                "first, or give it scored=False."
            )
        moved |= changed
    if all(scored):
        return StepGroup(list(problem.steps), visible)
    if not model._follows_moves:
        return StepGroup([], [])
    reads, sets, _ = zip(*map(partial(_variables_of, declaration), problem.steps), strict=True)
    by_kind = [
        set().union(*(x for x, own in zip(sets, scored, strict=True) if own == kind))
        for kind in (True, False)
    ]
    for name in sorted(by_kind[0] & by_kind[1] & set(visible)):
        raise SpecificationError(
            f'"{name}" is set by a scored step and by one that is not, so its move cannot be '
            "split between them. Score both or neither, or give each a variable of its own."
        )
    compared = [name for name in visible if name not in by_kind[1] and any(scored)]
    wanted, steps = {*compared, *model._latent}, list[Function]()
    for step, own, read, changed in reversed(
        list(zip(problem.steps, scored, reads, sets, strict=True))
    ):
        if own or changed & wanted:
            wanted, steps = wanted | read, [step, *steps]
    return StepGroup(steps, compared)


def _variables_of(declaration: Declaration, step: Function) -> _Uses:
    changed, ends, example = set[str](), list[bool](), declaration.actual.grid.state(np.int64(0))

    def results(inputs: Inputs, state: State) -> list[Any]:
        found = []
        for choice in declaration.model.choices:
            for chance, changes in as_branches(step(inputs, dict(state), choice)):
                new = {n: x for n, x in (changes or {}).items() if x is not state.get(n)}
                changed.update(new)
                ends.append(changes is None)
                found += [chance, new]
        return found

    traced = Traced(results, declaration.actual.inputs, example)
    used = traced.read_by(jax.tree.leaves(traced.outputs))
    read = {n for n, k in zip(sorted(example), traced.keys, strict=True) if k in used}
    return _Uses(read, changed, any(ends))
