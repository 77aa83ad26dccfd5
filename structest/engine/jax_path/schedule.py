"""A program in steps of one shape, forward for its values and backward for its adjoint.

Each pass fills a table in the order that it computes the rows. So a step gathers what it reads and
writes whole blocks. Nothing is scattered, which on a GPU would add terms in no fixed order.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from structest.engine.program import ONE, ZERO, Kind, Program, Rows

LINEAR = (Kind.MULTIPLY_ADD, Kind.AVERAGE)
"""Any other kind is a function of a and b, whose slope in b takes a row of the table too."""

_STEPS_PER_LEVEL = 1.5  # with more, the steps are narrower and have fewer gaps
_LOOK_AHEAD = 16  # steps' worth of operations, among which a step finds those that are ready
_FEW_TERMS, _MOST_TERMS = 2, 4  # of one sum
_GAP = -1

Steps = dict[int, Any]
"""For each kind of work, an array [steps, ..., width]."""


class Pass(NamedTuple):
    """The `place` of each of the program's rows in the pass's table, and what its steps read.

    The table begins with the rows that no step writes, which are the `given` ones. Then come the
    blocks of the `first` steps and of the `second`, between which the picks are made.
    """

    place: Any
    given: Any
    first: Steps
    second: Steps


class Schedule(NamedTuple):
    """Forward, a step has the operands [steps, operands, width] of each kind of operation.

    Backward, it has sums of each length, [steps, 3, terms, width]. A term is an adjoint, times one
    forward row less another.
    """

    forward: Pass
    backward: Pass


def scheduled(program: Program, depth: np.ndarray) -> Program:
    """`depth` is each row's distance from the inputs."""
    ops, size = program.ops.copy(), len(program.ops)
    adds = ops[:, 0] == Kind.ADD
    ops[adds, 0], ops[adds, 3], ops[adds, 2] = Kind.MULTIPLY_ADD, ops[adds, 2], ONE
    kinds, is_late = ops[:, 0], np.arange(size) >= np.append(program.pick_rows, [size])[0]
    stages = []
    for own in (~is_late, is_late):
        rows = np.flatnonzero(own & (kinds > Kind.PICK))
        rows = rows[np.argsort(_latest_levels(ops, rows, depth[rows]), kind="stable")]
        count = _STEPS_PER_LEVEL * len(np.unique(depth[rows]))
        stages.append(_in_steps(rows, kinds[rows], ops[:, 1:], count))
    given = np.append(np.flatnonzero(kinds < Kind.PICK), program.pick_rows)
    blocks, when = [[given]], np.zeros(size + 1, int)
    for stage in stages:
        start, parts = when.max(), []
        for kind, rows in stage.items():
            parts += [rows] if kind in LINEAR else [rows, np.where(rows < 0, _GAP, size + rows)]
            when[rows] = start + 1 + np.arange(len(rows))[:, None]
        blocks.append(parts)
    place = _places(blocks, 2 * size)  # of each row, and then of each slope
    reads = place[np.vstack([ops[:, 1:4], np.full(3, ONE)])]
    steps = (
        {k: reads[rows, : 2 + (k in LINEAR)].swapaxes(1, 2) for k, rows in stage.items()}
        for stage in stages
    )
    forward = Pass(place[:size], given.astype(np.int32), *steps)
    return program._replace(schedule=Schedule(forward, _backward(ops, place, when, is_late)))


def _places(blocks: list[list[Rows]], size: int) -> Rows:
    """Where each row lies, if the parts of each of these are written side by side, step by step."""
    order = np.concatenate([np.hstack(parts).ravel() for parts in blocks if parts])
    place = np.zeros(size, np.int32)
    place[order[order >= 0]] = np.flatnonzero(order >= 0)
    return place


def _latest_levels(ops: np.ndarray, rows: Rows, depth: np.ndarray) -> np.ndarray:
    """Just before the first that reads a row, so that it is still in the cache then."""
    unread = np.iinfo(np.int32).max
    latest, order = np.full(len(ops), unread, np.int32), np.argsort(-depth, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(depth[order])) + 1):
        level = latest[rows[own]]
        latest[rows[own]] = level = np.where(level == unread, depth[own], level)
        np.minimum.at(latest, ops[rows[own], 1:].ravel(), (level - 1).repeat(5))
    return latest[rows]


def _in_steps(rows: Rows, kinds: np.ndarray, reads: Rows, count: float) -> Steps:
    """The rows [steps, width] of each kind, in about `count` steps. They come in order of need."""
    waiting = {int(kind): rows[kinds == kind] for kind in np.unique(kinds)}
    widths = {kind: int(np.ceil(len(own) / count)) for kind, own in waiting.items()}
    steps: Steps = {kind: [] for kind in waiting}
    done = np.ones(len(reads) + 1, bool)
    done[rows] = False
    while any(map(len, waiting.values())):
        for kind, own in waiting.items():
            ahead = own[: _LOOK_AHEAD * widths[kind]]
            ready = np.flatnonzero(done[reads[ahead]].all(axis=1))[: widths[kind]]
            steps[kind].append(np.append(ahead[ready], np.full(widths[kind] - len(ready), _GAP)))
            own[len(ready) : len(ahead)] = np.delete(ahead, ready)
            waiting[kind] = own[len(ready) :]
        for table in steps.values():
            done[table[-1]] = True
    return {kind: np.array(table) for kind, table in steps.items()}


def _edges(ops: np.ndarray) -> Iterator[Rows]:
    """Columns: a row, an operation that reads it, and two rows whose difference is the slope."""
    for kind in np.unique(ops[ops[:, 0] > Kind.PICK, 0]):
        own = np.flatnonzero(ops[:, 0] == kind)
        (a, b, c), slope = ops[own, 1:4].T, len(ops) + own
        whole = ONE if kind in (Kind.EMAX_NORMAL, Kind.EMAX_LOGIT) else ZERO
        slopes: Any = {
            Kind.MULTIPLY_ADD: [(a, b, ZERO), (b, a, ZERO), (c, ONE, ZERO)],
            Kind.AVERAGE: [(a, ONE, c), (b, c, ZERO), (c, b, a)],
        }
        for row, plus, minus in slopes.get(kind, [(a, whole, slope), (b, slope, ZERO)]):
            edges = np.stack(np.broadcast_arrays(row, own, plus, minus), axis=1)
            yield edges[ops[row, 0] != Kind.CONSTANT].astype(np.int32)


def _backward(ops: np.ndarray, place: Rows, when: np.ndarray, is_late: np.ndarray) -> Pass:
    """A row's adjoint is a sum over those that read it. A long one is a sum of shorter ones."""
    edges = np.concatenate([np.zeros((0, 4), np.int32), *_edges(ops)])
    edges = edges[np.lexsort([-when[edges[:, 1]], edges[:, 0]])]
    owner, terms, due = edges[:, 0], edges[:, 1:], -when[edges[:, 1]]
    size = len(ops)
    sums: list[tuple[np.ndarray, ...]] = []
    while len(owner) or not sums:
        _, first, count = np.unique(owner, return_index=True, return_counts=True)
        column = (np.arange(len(owner)) - first.repeat(count)) % _MOST_TERMS
        last = np.flatnonzero(np.roll(column, -1) == 0)
        table = np.full((len(last), _MOST_TERMS, 3), [_GAP, ZERO, ZERO], np.int32)
        table[np.cumsum(column == 0) - 1, column] = terms
        partial, rows = (count.repeat(count) > _MOST_TERMS)[last], owner[last]
        sums.append((rows, table, due[last], is_late[rows]))
        owner, due, fresh = rows[partial], due[last][partial], size + np.arange(partial.sum())
        rows[partial], size = fresh, size + len(fresh)
        terms = np.stack(np.broadcast_arrays(fresh, ONE, ZERO), axis=1)
    rows, table, due, late = map(np.concatenate, zip(*sums, strict=True))
    terms = np.full((size + 1, _MOST_TERMS, 3), [_GAP, ZERO, ZERO], np.int32)
    terms[rows], order, stages = table, np.argsort(due, kind="stable"), []
    lengths = np.where(terms[:, _FEW_TERMS, 0] == _GAP, _FEW_TERMS, _MOST_TERMS)
    for own in (order[late[order]], order[~late[order]]):
        levels = len(np.unique(due[own]))
        stages.append(_in_steps(rows[own], lengths[rows[own]], terms[..., 0], levels))
    given = np.append(size, np.setdiff1d(np.arange(len(ops)), rows))  # the first stays 0, for gaps
    own_place = _places([[given], *(list(stage.values()) for stage in stages)], size + 1)
    terms = np.concatenate([own_place[terms[..., :1]], place[terms[..., 1:]]], axis=-1)
    steps = ({k: terms[x, :k].swapaxes(1, 3) for k, x in stage.items()} for stage in stages)
    return Pass(own_place[: len(ops)], given.astype(np.int32), *steps)
