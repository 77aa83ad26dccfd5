"""Searches from several starting points, of which the best is kept."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import EstimationError
from structest.core.parameters import Parameters
from structest.optimize.objective import Search
from structest.runtime.checkpoint import Checkpoint
from structest.runtime.progress import Progress
from structest.runtime.tasks import Failure, run_tasks

RANKING_TOLERANCE = 1e-4
"""Enough to rank the starts; only the best is taken to full precision."""


def random_starts(parameters: Parameters, x: np.ndarray, count: int, seed: int) -> list[np.ndarray]:
    """`x`, then draws around it. Where no parameter declares a spread, all are moved."""
    spread, scale = parameters.vector("spread"), parameters.vector("scale")
    size = (spread if spread.any() else 0.5) * np.where(
        np.isnan(scale), np.maximum(np.abs(x), 1), scale
    )
    draws = x + size * np.random.default_rng(seed).normal(size=(count - 1, len(x)))
    return [x, *np.clip(draws, parameters.vector("lower"), parameters.vector("upper"))]


def start_record(search: Search, **columns: Any) -> dict[str, Any]:
    """Where one start ended, as plain data for the checkpoint and the table of starts."""
    if not search.point.finite:
        raise EstimationError(search.message)
    return {"x": search.point.x.tolist(), **columns}


def multistart(
    search_from: Callable[[np.ndarray], dict[str, Any]],
    points: list[np.ndarray],
    executor: Executor | None,
    saved: Checkpoint,
    progress: Progress,
) -> tuple[np.ndarray, pd.DataFrame]:
    """The best end point, by the records' "loglik" or else their "objective", and their table."""
    records = {f"start {k}": saved.get(f"start {k}") for k in range(len(points))}
    waiting = {name: x for name, x in zip(records, points, strict=True) if records[name] is None}
    with progress.bar("starts", len(points), len(points) - len(waiting)) as advance:
        for name, record in run_tasks(search_from, waiting, executor):
            if isinstance(record, Failure):
                records[name] = {"failure": record.cause}
            else:
                records[name] = record
                saved.set(name, record)
            advance("")
    table = pd.DataFrame(records.values()).rename_axis("start")
    if "x" not in table:
        raise EstimationError(f"Every start failed. The first: {table['failure'].iloc[0]}")
    values = -table["loglik"] if "loglik" in table else table["objective"]
    # Starts that tie, as relabelled types do, go to the earliest, whatever the rounding.
    best = (values < values.min() + 10 * RANKING_TOLERANCE).idxmax()
    columns = [*table.columns.drop(["x", "failure"], errors="ignore"), "failure"]
    return np.array(table["x"][best]), table.reindex(columns=columns)
