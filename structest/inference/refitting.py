"""A fit's problem set up again, to estimate it under other weights or to differentiate it."""

import numpy as np

from structest.core.dataset import Dataset
from structest.core.errors import EstimationError, SpecificationError
from structest.estimators.mle.likelihood import Likelihood
from structest.estimators.moments.conditions import Conditions
from structest.estimators.moments.search import Criterion
from structest.estimators.moments.weights import Variance, matrix_root
from structest.optimize.objective import Search
from structest.optimize.trust_region import TOLERANCE, newton
from structest.results.conclude import identify_at
from structest.results.covariance import unit_weights
from structest.results.fit import Fit
from structest.results.identification import Identification

_MOST_ITERATIONS = 500


def require_plain_fit(fit: Fit) -> None:
    """Refuse a fit to which resampling and the likelihood ratio do not apply."""
    if fit.penalty is not None:
        raise SpecificationError(
            "This fit has a penalty, so its likelihood ratios are not chi-squared, and estimating "
            "it again would leave the prior's part out of its errors. Use its standard errors, "
            "st.wald_test or st.delta_method, or fit without the penalty."
        )
    if "first_step" in fit.options:
        raise SpecificationError(
            "This fit joins two steps, and has no objective of its own. Use its standard errors, "
            "st.wald_test or st.delta_method."
        )


def conditions_of(fit: Fit, data: Dataset, seed: int) -> Conditions:
    """The conditions of a fit by moments."""
    matched, draws, step, chosen = (fit.options[k] for k in ("matched", "draws", "step", "moments"))
    return Conditions(fit.model, fit.parameters, data, matched, draws, seed, step, chosen)


def refit(fit: Fit, weights: np.ndarray, random: np.random.Generator | None) -> list[float | None]:
    """The free parameters under these weights; None for those that they leave unidentified.

    Without `random`, a simulation keeps the fit's draws.
    """
    resample = fit.require_model()[1].with_design(weights)
    if fit.method == "mle":
        search, found = _maximise_likelihood(fit, resample)
    else:
        search, found = _match_moments(fit, resample, random)
    if found is None:
        raise EstimationError(f"The fit did not converge: {search.message}.")
    lost = set(found.unidentified) - set(fit.require_result().unidentified)
    values = zip(found.names, search.point.x.tolist(), strict=True)
    return [None if name in lost else value for name, value in values]


def _maximise_likelihood(fit: Fit, data: Dataset) -> tuple[Search, Identification | None]:
    objective = Likelihood(fit.model, fit.parameters, data, unit_weights(data.units)).objective()
    # From so near an optimum, the costly exact Hessian is needed only if the search sticks.
    known = fit.require_result()._curvature
    search = newton(objective, fit.free_vector, _MOST_ITERATIONS, exact=False, curvature=known)
    if not search.converged:
        search = newton(objective, search.point.x, _MOST_ITERATIONS)
    return search, identify_at(search, objective, fit.parameters) if search.converged else None


def _match_moments(
    fit: Fit, data: Dataset, random: np.random.Generator | None
) -> tuple[Search, Identification | None]:
    """Keep the fit's weights, and centre the moments where the fit left them (Hall-Horowitz)."""
    options, names = fit.options, list(fit.tables["moments"].index)
    # A pooled prediction's noise is no part of any unit's terms, so it is drawn afresh.
    seed = int(random.integers(2**31)) if random and options["pooled"] else options["seed"]
    conditions = conditions_of(fit, data, seed)
    if conditions.names != names:
        lacking = ", ".join(sorted(set(names) ^ set(conditions.names)))
        raise EstimationError(f"The resample changes the model's moments: {lacking}.")
    criterion = Criterion(
        Variance(conditions, "sandwich", True),
        matrix_root(fit.tables["weight_matrix"].to_numpy()),
        fit.tables["moments"]["gap"].to_numpy() * conditions.size,
    ).rescaled(fit.free_vector)
    search = criterion.minimum(fit.free_vector, "newton", _MOST_ITERATIONS, TOLERANCE)
    return search, criterion.identification(search.point.x) if search.converged else None
