"""Starting values: from a user, from a model's stages, from EM, and at random."""

import tomllib
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError
from structest.core.parameters import Parameters
from structest.estimators.mle.likelihood import Likelihood
from structest.optimize.trust_region import newton
from structest.results.fit import Fit
from structest.results.storage import read_estimates
from structest.runtime.devices import from_every_process
from structest.runtime.progress import Progress


def read_start(start: Any) -> dict[str, Any]:
    """Values by name, from a mapping, a fit, a saved fit, or a TOML, JSON or CSV file."""
    if start is None or isinstance(start, Mapping | pd.Series):
        return {} if start is None else dict(start)
    if isinstance(start, Fit):
        return dict(start.params)
    path = Path(start)
    if path.is_dir() or path.name == "result.json":
        return read_estimates(path)
    try:
        if path.suffix.lower() == ".toml":
            return tomllib.loads(path.read_text(encoding="utf-8-sig"))
        if path.suffix.lower() == ".json":
            return pd.read_json(path, typ="series", precise_float=True).to_dict()
    except (OSError, ValueError) as error:
        raise SpecificationError(f"The starting values in {path} cannot be read: {error}") from None
    from structest.data.reader import read_table

    table = read_table(path)
    column = "value" if table.has("value") else "estimate"
    table.require("parameter", column)
    names, values = table.identifier("parameter", "parameter"), table.number(column)
    table.complain(names.duplicated(), "it is given twice.")
    table.check()
    return dict(zip(names, values, strict=True))


def agreed_between_processes(parameters: Parameters) -> Parameters:
    """The first process's starts and scales, which each may have derived from its own data."""
    numbers = np.array([[p.start, p.scale] for p in parameters.values()], dtype=float)
    everyone = from_every_process([np.array(list(parameters)), numbers])
    if any(list(names) != list(parameters) for names, _ in everyone):
        raise SpecificationError(
            "The processes' data give different parameters. Declare each category's levels."
        )
    return Parameters(
        replace(parameter, start=start, scale=None if np.isnan(scale) else scale)
        for parameter, (start, scale) in zip(
            parameters.values(), everyone[0][1].tolist(), strict=True
        )
    )


def staged_start(
    likelihood: Likelihood, x: np.ndarray, given: Collection[str], progress: Progress
) -> np.ndarray:
    """Run the model's stages on the free parameters that the user gave no start for."""
    free = np.array(likelihood.parameters.layout.free)
    open_to_move = ~np.isin(free, list(given))
    for stage in likelihood.model.stages(likelihood.data):
        moves = [np.isin(free, move) & open_to_move for move in stage.moves]
        matrix = np.array([move for move in moves if move.any()], dtype=float).T
        if not matrix.size:
            continue
        whole = replace(likelihood, data=stage.data).objective()
        objective, origin = whole.along(x, matrix), np.zeros(matrix.shape[1])
        if stage.leash:
            objective = objective.shrunk(stage.leash * objective.flat_scale(origin))
        steps = 300 if stage.fan_out else 60  # types must part from the pooled optimum
        search = newton(objective, origin, steps, tolerance=0.02)
        x = np.clip(x + matrix @ search.point.x, whole.lower, whole.upper)
        if stage.fan_out:
            # Over the change that moves one unit's term by one, and at most halfway to a bound.
            sizes = whole.along(x, matrix).step_scale(search.point)
            ranks = matrix * (matrix.cumsum(axis=0) - (matrix.sum(axis=0) + 1) / 2)
            offsets = ranks @ (sizes / np.maximum(matrix.sum(axis=0) - 1, 1))
            x = np.clip(x + offsets, (x + whole.lower) / 2, (x + whole.upper) / 2)
        progress.say(f"starting values: {stage.name}")
    return x


def em_steps(likelihood: Likelihood, x: np.ndarray, steps: int) -> np.ndarray:
    """Generalised EM: each step improves the expected log-likelihood, and so the likelihood."""
    for _ in range(steps):
        x = newton(likelihood.expected(x).objective(), x, max_iterations=4, tolerance=0.01).point.x
    return x


def random_starts(parameters: Parameters, x: np.ndarray, count: int, seed: int) -> list[np.ndarray]:
    """`x`, then draws around it. Where no parameter declares a spread, all are moved."""
    spread, scale = parameters.vector("spread"), parameters.vector("scale")
    size = (spread if spread.any() else 0.5) * np.where(
        np.isnan(scale), np.maximum(np.abs(x), 1), scale
    )
    draws = x + size * np.random.default_rng(seed).normal(size=(count - 1, len(x)))
    return [x, *np.clip(draws, parameters.vector("lower"), parameters.vector("upper"))]
