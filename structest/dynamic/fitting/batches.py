"""A panel in batches of one shape, for the scores and the Hessian."""

import jax
import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.model import Batch
from structest.dynamic.fitting.panel import Panel, expands, layout_of, with_layout
from structest.dynamic.rows import padded
from structest.runtime.devices import batch_size, padded_size

_EXPANDED_BATCH = 8192  # units; so many since each batch solves its shared lanes anew


def batches_of_units(data: Dataset) -> list[Batch]:
    layout, panel = layout_of(data), data.arrays._replace(place=None)
    if layout.span:
        return _with_own_lanes(data)
    if expands(layout.graphs, len(panel.sharing.unit), panel.rows.key.shape):
        return _expanded(data)
    # Without the table's own length, similar samples share compiled code.
    count = len(panel.rows.choice)
    return [Batch(np.arange(count), count, Dataset(panel, data.labels))]


def _part(panel: Panel, some: np.ndarray, count: int) -> Panel:
    """These units, of which only the first `count` are scored."""
    arrays = panel.rows, panel.spells._replace(order=None), panel.counted
    rows, spells, counted = jax.tree.map(lambda x: x[some], arrays)
    counted = {name: x & (np.arange(len(some)) < count) for name, x in counted.items()}
    facts = panel.facts.of(some).compact(len(some))
    return Panel(facts, rows, spells, None, counted, None, None)


def _with_own_lanes(data: Dataset) -> list[Batch]:
    """Units that start alike go together, and among those the ones with as many rows."""
    panel = jax.device_get(data.arrays._replace(sharing=None, solvers=None, place=None))
    count, each = panel.spells.count.shape
    size, listed = batch_size(count), panel.spells.order[panel.spells.order >= 0]
    order = np.lexsort([panel.spells.count.sum(axis=1), panel.rows.key[:, 0, 0]])
    number, place = np.divmod(np.argsort(order)[listed // each], size)
    members, batches = pd.Series(listed).groupby(number).indices, []
    for k, first in enumerate(range(0, count, size)):
        who, own = order[first : first + size], members.get(k, np.zeros(0, int))
        part = _part(panel, padded(who, size), len(who))
        spells = padded(place[own] * each + listed[own] % each, size * each, -1)
        part = part._replace(spells=part.spells._replace(order=spells), solvers=data.arrays.solvers)
        batches.append(Batch(who, size, Dataset(part, data.labels)))
    return batches


def _expanded(data: Dataset) -> list[Batch]:
    """Units with as many rows go together. After them come those that stand for shared lanes."""
    panel = jax.device_get(data.arrays._replace(solvers=None, place=None))
    labels, sharing, batches = with_layout(data, expanded=True).labels, panel.sharing, []
    order = np.argsort(panel.spells.count.sum(axis=1), kind="stable")
    members = np.array_split(order, -(-len(order) // _EXPANDED_BATCH))
    size, lanes = padded_size(len(members[0])), np.arange(len(sharing.unit))
    # What she does not know has no effect on her choices.
    slot = (
        sharing.slot if layout_of(data).graphs.declaration.model.hidden else sharing.slot[..., :1]
    )
    for who in members:
        some = np.append(padded(who, size), np.maximum(sharing.unit, 0))
        used = np.isin(lanes, slot[who] // sharing.keys.shape[1])
        own = sharing._replace(unit=np.where(used, size + lanes, -1), slot=slot[some])
        part = _part(panel, some, len(who))._replace(sharing=own, solvers=data.arrays.solvers)
        batches.append(Batch(who, len(some), Dataset(jax.device_put(part), labels)))
    return batches
