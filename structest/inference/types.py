"""Recognising a test between numbers of types, to which no usual distribution applies."""

from itertools import combinations

import numpy as np

from structest.estimators.mle.likelihood import Likelihood
from structest.results.covariance import unit_weights
from structest.results.fit import Fit

BETWEEN_TYPES = (
    "Between numbers of types, a test statistic is not chi-squared or normal. Compare fit.bic."
)
_ROUNDING = 1e-8


def type_count(fit: Fit) -> int:
    return fit.tables["posterior_types"].shape[1] if "posterior_types" in fit.tables else 1


def differ_in_types_alone(first: Fit, second: Fit) -> bool:
    """Whether one fit is the other's model with more types, or a mixture of it."""
    if type_count(first) == type_count(second):
        return False
    small, large = (fit.require_model()[0] for fit in sorted([first, second], key=type_count))
    settings = [dict(model) for model in (small, large)]
    if any(type(value) is type(small) and value == small for value in settings[1].values()):
        return True
    return type(small) is type(large) and all(
        value == settings[1][name] for name, value in settings[0].items() if name != "types"
    )


def removes_a_type(fit: Fit, x: np.ndarray) -> bool:
    """Whether at `x` one type is empty, or two have the same odds for every unit."""
    if type_count(fit) == 1 or fit.model is None or fit.data is None:
        return False
    likelihood = Likelihood(fit.model, fit.parameters, fit.data, unit_weights(fit.data.units))
    x = np.clip(x, fit.parameters.vector("lower"), fit.parameters.vector("upper"))
    at_estimate = _redundant_types(fit.posterior_types().to_numpy())
    return _redundant_types(likelihood.type_posterior(x)) > at_estimate


@np.errstate(divide="ignore", invalid="ignore")
def _redundant_types(posterior: np.ndarray) -> int:
    alike = (np.ptp(np.log(a / b)) < _ROUNDING for a, b in combinations(posterior.T, 2))
    return int(sum(alike) + np.sum(posterior.max(axis=0) < _ROUNDING))
