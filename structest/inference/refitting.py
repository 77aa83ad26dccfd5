"""A fit's estimate under other weights, for the bootstrap and the jackknife."""

import numpy as np

from structest.core.errors import EstimationError
from structest.results.fit import Fit


def reweighted_estimate(
    fit: Fit, weights: np.ndarray, random: np.random.Generator | None
) -> list[float | None]:
    """The free parameters under these weights; None for those that they leave unidentified.

    Without `random`, a simulation keeps the fit's draws.
    """
    resample = fit.require_model()[1].resampled(weights)
    optimum = fit.estimator.optimum(fit, resample, resampled=True, random=random)
    if not optimum.search.converged:
        raise EstimationError(f"The fit did not converge: {optimum.search.message}.")
    lost = set(optimum.identify().unidentified) - set(fit.require_result().unidentified)
    return [None if name in lost else optimum.params[name] for name in fit.parameters.layout.free]
