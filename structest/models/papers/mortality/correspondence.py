"""Multiple correspondence analysis of categorical answers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from structest.core.errors import SpecificationError, check_choice
from structest.data.reader import Source, read_table

MISSING = "(missing)"
_MOST_CATEGORIES = 100
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Correspondence:
    """Principal coordinates on the leading axes, and the inertia of every axis.

    `categories` is indexed by variable and category. It holds each one's `share` of people, whether
    it is `active`, its coordinates `axis_1`, ... and its `contribution_1`, ... to their inertia.
    `people` holds the coordinates of each row of the table. `inertia` has each axis's `eigenvalue`,
    its `share` of the total, and that share after Benzécri's correction.
    """

    categories: pd.DataFrame
    people: pd.DataFrame
    inertia: pd.DataFrame


def correspondence_analysis(
    source: Source,
    columns: Sequence[str],
    *,
    supplementary: Sequence[str] = (),
    weights: str | None = None,
    axes: int = 2,
) -> Correspondence:
    """Analyse the indicator matrix of `columns` in a file or a DataFrame.

    An empty answer is a category of its own. `supplementary` columns are placed on the axes
    without shaping them. Each axis points toward the category that contributes most to it.

    Args:
        source: A file or a DataFrame.
        columns: The categorical columns that shape the axes.
        supplementary: Columns to place on the axes without shaping them.
        weights: A column of weights.
        axes: How many axes to keep.

    Returns:
        The axes and the categories' coordinates.
    """
    names = [] if isinstance(columns, str) else [*columns, *np.atleast_1d(supplementary).tolist()]
    if len(set(names)) != len(names) or isinstance(columns, str) or len(columns) < 2:
        raise SpecificationError("List two or more columns, and none twice.")
    answers, mass = _read(source, names, weights)
    indicators, index = _indicators(answers, mass)
    active = index.get_level_values("variable").isin(columns)
    share = indicators.T @ mass

    # The Burt matrix has a row for each category, so the cost of the axes is free of the sample.
    own, root = indicators[:, active], np.sqrt(share[active])
    burt = (own.T @ own.multiply(mass[:, None])).toarray()
    values, vectors = np.linalg.eigh(
        (burt / np.outer(root, root) - np.outer(root, root)) / len(columns)
    )
    kept = np.flatnonzero(values > _ROUNDING)[::-1]
    if not len(kept):
        raise SpecificationError("Everyone gives the same answers, so there is nothing to map.")
    check_choice("number of axes for these answers", axes, range(1, len(kept) + 1))
    values, vectors = values[kept], vectors[:, kept[:axes]]
    vectors *= np.sign(vectors[np.abs(vectors).round(10).argmax(axis=0), range(axes)])

    people = own @ (vectors / root[:, None]) / np.sqrt(len(columns))
    places = indicators.T @ (people * mass[:, None]) / share[:, None] / np.sqrt(values[:axes])
    contributions = np.zeros_like(places)
    contributions[active] = vectors**2
    numbers = range(1, axes + 1)
    categories = {"share": share, "active": active}
    categories |= {f"axis_{k}": places[:, k - 1] for k in numbers}
    categories |= {f"contribution_{k}": contributions[:, k - 1] for k in numbers}
    rows = source.index if isinstance(source, pd.DataFrame) else None
    return Correspondence(
        pd.DataFrame(categories, index),
        pd.DataFrame(people, rows, [f"axis_{k}" for k in numbers]),
        _inertia(values, len(columns)),
    )


def _read(source: Source, names: list[str], weights: str | None) -> tuple[pd.DataFrame, np.ndarray]:
    table = read_table(source)
    table.require(*names, *([weights] if weights else []))
    mass = table.number(weights, low=0) if weights else np.ones(len(table.frame))
    answers = {name: table.category(name, optional=True) for name in names}
    table.check()
    if not mass.sum() > 0:
        raise SpecificationError(f"{table.source} has no rows, or none with a weight above zero.")
    return pd.DataFrame(answers), mass / mass.sum()


def _indicators(answers: pd.DataFrame, mass: np.ndarray) -> tuple[sparse.csc_array, pd.MultiIndex]:
    """A column for each category that has any weight."""
    blocks, labels = [], []
    for name, column in answers.items():
        levels, codes = [*column.cat.categories, MISSING], column.cat.codes.to_numpy(int)
        codes = codes % len(levels)
        used = np.flatnonzero(np.bincount(codes, mass, len(levels)))
        if len(used) > _MOST_CATEGORIES:
            raise SpecificationError(
                f'"{name}" has {len(used):,} different values. Group them into a few categories.'
            )
        entries = np.ones(len(codes)), (np.arange(len(codes)), codes)
        blocks.append(sparse.csc_array(entries, shape=(len(codes), len(levels)))[:, used])
        labels += [(name, levels[k]) for k in used]
    index = pd.MultiIndex.from_tuples(labels, names=["variable", "category"])
    return sparse.hstack(blocks, format="csc"), index


def _inertia(values: np.ndarray, questions: int) -> pd.DataFrame:
    above_chance = np.where(values > 1 / questions + _ROUNDING, values - 1 / questions, 0.0) ** 2
    return pd.DataFrame(
        {
            "eigenvalue": values,
            "share": values / values.sum(),
            "benzecri_share": above_chance / (above_chance.sum() or np.nan),
        },
        pd.RangeIndex(1, len(values) + 1, name="axis"),
    )
