"""A likelihood that allows for misdated births, by multiple imputation."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from structest.data.cohorts.true_dates import DRAWS
from structest.estimators.mle.likelihood import Likelihood
from structest.estimators.redated import Copies, is_misdated, redated_copies
from structest.optimize.objective import Point
from structest.runtime.devices import sum_over_processes

_MOST_MISSING = 0.8  # of the information in any direction; beyond it the estimate is mostly noise


@dataclass(frozen=True, eq=False)
class CorrectedLikelihood(Likelihood):
    """Each unit's term is its mean over the draws of the true dates."""

    @cached_property
    def _copies(self) -> Copies:
        return cast(Copies, redated_copies(self.model, self.data))

    @cached_property
    def searched(self) -> Likelihood:
        weights = self.weights[self._copies.original] / DRAWS
        return Likelihood(self.model, self.parameters, self._copies.data, weights, prior=self.prior)

    def _by_draw(self, values: np.ndarray) -> np.ndarray:
        """[units, draws, ...]. A row that a draw lacks counts 0."""
        found = np.zeros((len(self.weights), DRAWS, *values.shape[1:]))
        found[self._copies.original, self._copies.draw] = values
        return found

    def values_and_scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = map(self._by_draw, self.searched.values_and_scores(x))
        with np.errstate(invalid="ignore"):
            return values.mean(axis=1), scores.mean(axis=1)

    def type_posterior(self, x: np.ndarray) -> np.ndarray:
        sums = self._by_draw(self.searched.type_posterior(x)).sum(axis=1)
        sums[~sums.any(axis=1)] = sums.mean(axis=0)
        return sums / sums.sum(axis=1, keepdims=True)

    def point(self, x: np.ndarray) -> Point:
        return self.searched.point(x)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return self.searched.hessian(x)

    def inflation(self, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The draws follow a pattern that was fitted to the same data, which amplifies any error.

        The scores' variance between a woman's draws is the information that the slips have cost.
        """
        units, scores = (
            self.data.units,
            self._by_draw(self.searched.values_and_scores(x)[1] @ basis),
        )
        gaps = (scores - scores.mean(axis=1, keepdims=True)) * np.sqrt(self.weights)[:, None, None]
        women = units.frame["woman"].to_numpy()[units.first_rows]
        gaps = pd.DataFrame(gaps.reshape(len(gaps), -1)).groupby(women).sum().to_numpy()
        gaps = gaps.reshape(len(gaps) * DRAWS, -1)
        missing, axes = np.linalg.eigh(sum_over_processes(gaps.T @ gaps / (DRAWS - 1))[0])
        added = axes * (1 / (1 - np.minimum(missing, _MOST_MISSING)) - 1) @ axes.T
        return np.eye(len(x)) + basis @ added @ np.linalg.pinv(basis)


def allowing_for_misdating(likelihood: Likelihood) -> Likelihood:
    """The likelihood itself, unless it depends on births that its panel marks as misdated."""
    if not is_misdated(likelihood.model, likelihood.data):
        return likelihood
    return CorrectedLikelihood(*(getattr(likelihood, each.name) for each in fields(Likelihood)))
