"""Better starting values for a likelihood: from the model's stages, and from EM."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from structest.core.model import Stage
from structest.estimators.mle.likelihood import Likelihood
from structest.estimators.mle.types import type_sets_of
from structest.optimize.trust_region import newton
from structest.runtime.progress import Progress


def staged_start(
    likelihood: Likelihood, x: np.ndarray, given: Collection[str], progress: Progress
) -> np.ndarray:
    """Run the model's stages on the free parameters that the user gave no start for."""
    free = np.array(likelihood.parameters.layout.free)
    open_to_move = ~np.isin(free, list(given))
    has_full_prior = likelihood.prior is not None and likelihood.prior.contrasts.any(axis=0).all()
    for stage in _stages(likelihood):
        moves = [np.isin(free, move) & open_to_move for move in stage.moves]
        matrix = np.array([move for move in moves if move.any()], dtype=float).T
        if not matrix.size:
            continue
        if stage.prior_sd and has_full_prior and matrix.shape[1] == len(free):
            continue  # the search itself is this stage
        whole = replace(likelihood, data=stage.data).objective()
        objective, origin = whole.along(x, matrix), np.zeros(matrix.shape[1])
        if stage.prior_sd:
            objective = objective.shrunk(stage.prior_sd * objective.flat_scale(origin))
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


def _stages(likelihood: Likelihood) -> Sequence[Stage]:
    """The model's. Unless those part its types: one type, then each at its starting share.

    Equal types are a saddle point, and a prior that is freed too soon can empty a type.
    """
    data, labels = likelihood.data, type_sets_of(likelihood)
    stages = likelihood.model.stages(data)
    if labels is None or not labels.own:
        return stages
    sets = {name: list(names) for names in labels.own for name in names}
    moves = [move for stage in stages for move in stage.moves]
    if any(len(move) == 1 and move[0] in sets for move in moves):
        return stages
    odds = {name for names in labels.odds for name in names}
    names = [name for name in likelihood.parameters if name not in odds]
    pooled = [sets.get(name, [name]) for name in names if sets.get(name, [name])[0] == name]
    return [
        *stages,
        Stage("one type", data, pooled, fan_out=True),
        Stage("separate types", data, [[name] for name in names]),
    ]


def em_steps(likelihood: Likelihood, x: np.ndarray, steps: int) -> np.ndarray:
    """Generalised EM: each step improves the expected log-likelihood, and so the likelihood."""
    for _ in range(steps):
        x = newton(likelihood.expected(x).objective(), x, max_iterations=4, tolerance=0.01).point.x
    return x
