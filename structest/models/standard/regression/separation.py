"""Separation: a direction in which the likelihood rises for ever, so that it has no maximum."""

import warnings
from collections.abc import Sequence

import numpy as np

from structest.core.errors import EstimationError, IdentificationWarning
from structest.models.common.equation import MOST_NAMED, describe_combination

_ROWS_A_ROUND = 200
_ZERO = 1e-7


def check_separation(
    names: Sequence[str], rows: np.ndarray, wishes: np.ndarray, noun: str = "rows"
) -> None:
    """Name the columns that predict outcomes perfectly.

    Each row's likelihood rises with its index if its wish is 1, falls with it if -1, and has a
    peak if 0. Where every row is separated nothing can be estimated, and this raises an error.
    """
    size = np.abs(rows).max(axis=0, initial=0.0)
    size = np.where(size > 0, size, 1.0)
    gains = rows[wishes != 0] * wishes[wishes != 0, None] / size
    level = _null_space(rows[wishes == 0] / size)
    direction, separated = np.zeros(len(names)), np.zeros(len(gains), dtype=bool)
    if not level.size or not len(gains):
        return
    within = gains @ level
    while (step := _rising_direction(within, within[~separated].sum(axis=0))) is not None:
        gained = (within @ step > 10 * _ZERO) & ~separated
        if not gained.any():
            break
        direction, separated = direction + level @ step, separated | gained
    if not separated.any():
        return
    direction = _without_needless_columns(direction, gains, rows[wishes == 0] / size, separated)
    used = np.flatnonzero(direction).tolist()
    slopes = direction[used] / size[used]
    slopes /= abs(slopes[-1])
    index = describe_combination(tuple(zip([names[k] for k in used], slopes, strict=True)))
    found = f"Perfect separation: {index if len(used) > 1 else names[used[0]]} predicts the outcome"
    if separated.sum() == len(rows):
        raise EstimationError(f"{found} in all {noun}, so no estimate exists. Drop such a term.")
    lost = ", ".join(names[k] for k in used[:MOST_NAMED]) + ", ..." * (len(used) > MOST_NAMED)
    cure = "Drop or merge these terms, or leave out those rows."
    cure += ' With penalty="weak" the estimate is finite, but rests on the prior.'
    if len(used) > 2 and np.allclose(np.abs(slopes), 1):
        cure += " If they are the levels of a category, the fault is in its base level."
    warnings.warn(
        f"{found} in {separated.sum():,} of {len(rows):,} {noun}, so there is no finite "
        f"estimate of {lost}. {cure}",
        IdentificationWarning,
        stacklevel=4,
    )


def check_ordered_separation(
    cut_names: Sequence[str], names: Sequence[str], matrix: np.ndarray, outcome: np.ndarray
) -> None:
    """The same for an ordered outcome, coded from 0."""
    # A row gains as its index rises above the cut below it, and falls under the cut above.
    above, below = outcome > 0, outcome < len(cut_names)
    cuts = np.eye(len(cut_names))[np.concatenate([outcome[above] - 1, outcome[below]])]
    check_separation(
        [*cut_names, *names],
        np.column_stack([-cuts, np.concatenate([matrix[above], matrix[below]])]),
        np.repeat([1, -1], [above.sum(), below.sum()]),
        "comparisons of a row with a cut",
    )


def _null_space(rows: np.ndarray) -> np.ndarray:
    if not rows.size:
        return np.eye(rows.shape[1])
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows, mode="r"))
    return vectors[np.sum(values > 1e-10 * values[0]) :].T


def _rising_direction(gains: np.ndarray, aim: np.ndarray) -> np.ndarray | None:
    """A step that no row loses by and that gains along `aim`, if there is one.

    The linear programme takes in only the rows that object to its last answer, so that a million
    rows cost little more than a thousand.
    """
    from scipy.optimize import linprog

    heard = np.zeros(len(gains), dtype=bool)
    while True:
        best = linprog(-aim, A_ub=-gains[heard], b_ub=np.zeros(heard.sum()), bounds=(-1, 1))
        if not best.success or -best.fun < 10 * _ZERO:
            return None
        losses = np.where(heard, 0.0, gains @ best.x)
        worst = np.argsort(losses)[:_ROWS_A_ROUND]
        if losses[worst[0]] > -_ZERO / 100:
            return best.x
        heard[worst] = True


def _without_needless_columns(
    direction: np.ndarray, gains: np.ndarray, level: np.ndarray, separated: np.ndarray
) -> np.ndarray:
    """The same rows separated by as few columns as a greedy search finds, for a clear message."""
    direction = np.where(np.abs(direction) > _ZERO, direction, 0.0)
    for k in sorted(np.flatnonzero(direction), key=lambda k: abs(direction[k])):
        others = np.flatnonzero(direction * (np.arange(len(direction)) != k))
        basis = _null_space(level[:, others])
        if not basis.size:
            continue
        # One more variable, the least gain among the separated rows, is pushed up.
        widened = np.column_stack([gains[:, others] @ basis, -1.0 * separated])
        step = _rising_direction(widened, np.eye(widened.shape[1])[-1])
        if step is not None:
            direction = np.zeros_like(direction)
            direction[others] = basis @ step[:-1]
            direction[np.abs(direction) < _ZERO] = 0.0
    return direction
