"""Rows of states as keys of the grid, and their places in lanes."""

from typing import Any, NamedTuple

import numpy as np

from structest.dynamic.settings import DynamicSettings
from structest.engine.lottery import neighbours
from structest.engine.problem import Grid, locate
from structest.runtime.devices import padded_size


class Rows(NamedTuple):
    """[units, rows]. A row of padding repeats the one before it, so that its terms are finite.

    `key` lists the states that a row might be, one for each value of its hidden variables, and
    `possible` marks those that the data allow. `choice` is -1 where it is empty. A row `continues`
    if the next one is the unit's next period.

    With continuous states that list is repeated for each corner of the row's cell, and `possible`
    holds the corners' weights. `observed` then has their exact values, and the next row's.

    Where the data have a say in that list, `listed` has its positions in the variables that differ.
    """

    key: Any
    possible: Any
    choice: Any
    scored: Any
    continues: Any
    observed: dict[str, Any]
    listed: dict[str, Any]


def next_of(name: str) -> str:
    """Where `Rows.observed` has the next row's value of a continuous state."""
    return f"next {name}"


def by_unit(owner: np.ndarray, values: np.ndarray, fill: Any = None) -> np.ndarray:
    """The values of rows as [units, rows], padded with `fill` or else with a unit's last."""
    counts = np.bincount(owner)
    rank = np.arange(padded_size(int(counts.max()), smallest=1))
    table = values[(np.cumsum(counts) - counts)[:, None] + np.minimum(rank, counts[:, None] - 1)]
    if fill is not None:
        table[rank >= counts[:, None]] = fill
    return table


def by_row(owner: np.ndarray, table: Any) -> Any:
    """The inverse of `by_unit`."""
    return table[owner, np.arange(len(owner)) - np.searchsorted(owner, owner)]


def candidates(
    model: DynamicSettings, rows: Any, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The keys [rows, values of the hidden variables], and which of them the data allow."""
    grid, latent = Grid(model.states), Grid({n: model.states[n] for n in model._latent})
    positions = latent.positions(np.arange(latent.size))
    possible = np.ones((len(time), latent.size), bool)
    for name in (name for name in model.states if name in rows and name not in model._between):
        values = np.asarray(rows[name], float)[:, None]
        found = locate(model.states[name], np.nan_to_num(values))[0]
        if name in positions:
            possible &= np.isnan(values) | (found == positions[name])
        else:
            positions[name] = found
    for name in model._between:
        corners, weights = neighbours(model.states[name], np.asarray(rows[name], float))
        count = possible.shape[1]
        positions = {
            n: np.tile(np.broadcast_to(x, possible.shape), 2) for n, x in positions.items()
        }
        positions[name] = corners.repeat(count, axis=1)
        possible = np.tile(possible, 2) * weights.repeat(count, axis=1)
    origin = time[:, None] * grid.size * bool(model.periods)
    keys = origin + grid.code(positions) + np.zeros(possible.shape[1], int)
    allowed = np.take_along_axis(keys, possible.argmax(axis=1)[:, None], axis=1)
    return np.where(possible, keys, allowed), possible


def shared_lanes(
    profile: np.ndarray, items: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lanes that each solve one profile and report some of the `items` [rows, any].

    The results are each lane's first row, its items [lanes, width], and each item's slot in those.
    """
    count = items.max() + 1
    pairs, pair_of = np.unique(profile.astype(int)[:, None] * count + items, return_inverse=True)
    owner, item = np.divmod(pairs, count)
    # A profile with many items is solved more than once, rather than pad every other to its size.
    sizes = np.bincount(owner)
    width = padded_size(int(min(sizes.max(), 2 * sizes.mean())), smallest=1)
    lanes = -(-sizes // width)
    rank = np.arange(len(pairs)) - np.searchsorted(owner, owner)
    slot = (np.cumsum(lanes) - lanes)[owner] * width + rank
    table = np.full(lanes.sum() * width, -1)
    table[slot] = item
    first = np.repeat(np.unique(profile, return_index=True)[1], lanes)
    table = np.maximum.accumulate(table.reshape(-1, width), axis=1)
    return first, table, slot[pair_of].reshape(items.shape)


def padded(values: np.ndarray, length: int, fill: int | None = None) -> np.ndarray:
    """Lengthened along the first axis, with `fill` or else with its last entry."""
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    if fill is None:
        return np.pad(values, widths, mode="edge")
    return np.pad(values, widths, constant_values=fill)
