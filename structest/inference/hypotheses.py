"""The delta method, and Wald and likelihood-ratio tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from structest.core.errors import EstimationError, SpecificationError, check_choice
from structest.core.parameters import Names, Params
from structest.inference.types import BETWEEN_TYPES, removes_a_type, type_count
from structest.results.derived import NOT_IDENTIFIED, Derived, delta_errors, warn_if_undetermined
from structest.results.estimates import intervals
from structest.results.fit import Fit
from structest.results.prior import FROM_PRIOR

_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class ChiSquared:
    """A test statistic with a chi-squared distribution under its null hypothesis."""

    name: str
    statistic: float
    df: int

    @property
    def p(self) -> float:
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.4g}, p = {self.p:.4g}"


@dataclass(frozen=True, repr=False)
class AdjustedWald(ChiSquared):
    """A Wald statistic whose covariance has `design_df` degrees of freedom, referred to F."""

    design_df: float

    @property
    def denominator_df(self) -> float:
        return self.design_df - self.df + 1

    @property
    def f(self) -> float:
        return self.statistic * self.denominator_df / (self.df * self.design_df)

    @property
    def p(self) -> float:
        return float(fdtrc(self.df, self.denominator_df, self.f))

    def __repr__(self) -> str:
        return (
            f"{self.name}: F({self.df}, {self.denominator_df:g}) = {self.f:.4g}, p = {self.p:.4g}"
        )


def delta_method(
    fit: Fit, function: Callable[[Params], Any], *, level: float = 0.95, kind: str | None = None
) -> pd.DataFrame:
    """Estimates, errors and intervals for `function(params)`: a number, an array, or those by name.

    Slopes are exact if JAX can trace the function, and finite differences otherwise.

    Args:
        fit: A fit that converged.
        function: A function of the parameters that returns a number, an array, or those by name.
        level: The confidence level of the intervals.
        kind: The kind of covariance, such as "sandwich". The default is the fit's own.

    Returns:
        A table of estimates, standard errors and intervals.

    Examples:
        >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
        >>> fit = st.mle(st.Poisson("births ~ urban"), women)
        >>> ratio = st.delta_method(fit, lambda params: np.exp(params["urban"]))
        >>> ratio["estimate"].round(3).tolist()
        [0.222]
    """
    fit.require_result()
    derived = Derived(fit, function)
    values, slopes = derived.linearised()
    return linearised_table(fit, values, slopes, derived.shifts(values), derived.index, level, kind)


def linearised_table(
    fit: Fit,
    values: np.ndarray,
    slopes: np.ndarray,
    shifts: np.ndarray,
    index: pd.Index,
    level: float,
    kind: str | None,
) -> pd.DataFrame:
    """The table of `delta_method`, for values whose slopes and shifts are known already."""
    se, status = delta_errors(fit, values, slopes, kind, shifts)
    warn_if_undetermined(fit, (f'"{name}"' for name in index[status == NOT_IDENTIFIED]))
    freedom = fit._freedom_of(slopes, kind)
    table = intervals(pd.Series(values, index), pd.Series(se, index), level, freedom)
    return table.assign(status=status)


def wald_test(
    fit: Fit,
    hypothesis: Names | Mapping[str, float | str] | Callable[[Params], Any],
    *,
    kind: str | None = None,
) -> ChiSquared:
    """Test restrictions jointly.

    Args:
        fit: A fit that converged.
        hypothesis: Names of parameters that are zero; or a mapping to their values, or to other
            parameters that they equal; or a function of the parameters that is zero.
        kind: The kind of covariance, such as "sandwich". The default is the fit's own.

    Returns:
        The test's `statistic`, degrees of freedom `df` and `p`. If few clusters or units inform
            the errors, `p` is that of `f`, on `df` and `denominator_df` degrees of freedom.

    Examples:
        >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
        >>> fit = st.mle(st.Poisson("births ~ urban"), women)
        >>> st.wald_test(fit, "urban").df
        1
    """
    identified = fit.require_result().identified
    if callable(hypothesis):
        derived = Derived(fit, hypothesis)
        values, slopes = derived.linearised()
        labels, shifts = list(derived.index), derived.shifts(values)
    else:
        (labels, values, slopes), shifts = _linear_restrictions(fit, hypothesis), None
    se, status = delta_errors(fit, values, slopes, kind, shifts)
    title = "Wald test" + f", which {FROM_PRIOR}" * (FROM_PRIOR in status)
    status = np.where(status == FROM_PRIOR, "", status)
    status = np.where(se == 0, "involves no free parameter", status)
    if faults := [f'"{name}": {why}' for name, why in zip(labels, status, strict=True) if why]:
        raise EstimationError(f"Some restrictions cannot be tested. {'; '.join(faults[:10])}.")
    slopes, values = slopes / se[:, None], values / se
    directions, sizes, _ = np.linalg.svd(slopes @ identified, full_matrices=False)
    basis = directions[:, sizes > _RANK_TOLERANCE * sizes[0]]
    if np.linalg.norm(values - basis @ (basis.T @ values)) > 1e-4 * (1 + np.linalg.norm(values)):
        raise SpecificationError("The restrictions contradict each other.")
    slopes, values = basis.T @ slopes, basis.T @ values
    variance = slopes @ fit.free_covariance(kind) @ slopes.T
    spectrum = np.linalg.eigvalsh(variance)
    freedom = fit._freedom_of(slopes[None], kind).item()
    if spectrum[0] < 1e-14 * spectrum[-1] or len(values) > freedom:
        raise EstimationError(
            f"The covariance is singular in these {len(values)} restrictions, as it is with fewer "
            "clusters than restrictions. Test fewer at once."
        )
    weighted = np.linalg.solve(variance, values)
    if removes_a_type(fit, fit.free_vector - fit.free_covariance(kind) @ slopes.T @ weighted):
        raise SpecificationError(f"The hypothesis leaves fewer types. {BETWEEN_TYPES}")
    test = title, float(values @ weighted), len(values)
    return ChiSquared(*test) if np.isinf(freedom) else AdjustedWald(*test, freedom)


def _linear_restrictions(
    fit: Fit, hypothesis: Names | Mapping[str, float | str]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    parameters, slope = fit.parameters, fit.parameters.slopes()
    given = hypothesis if isinstance(hypothesis, Mapping) else {}
    targets = {name: to for pattern, to in given.items() for name in parameters.match(pattern)}
    targets = targets or dict.fromkeys(parameters.match(hypothesis), 0.0)
    rows = []
    for name, target in targets.items():
        if isinstance(target, str):
            check_choice("parameter", target, parameters)
            if name != target:
                gap = fit.params[name] - fit.params[target]
                rows.append((f"{name} = {target}", gap, slope[name] - slope[target]))
        else:
            rows.append((f"{name} = {target:g}", fit.params[name] - target, slope[name]))
    if not rows:
        raise SpecificationError("The hypothesis restricts nothing.")
    labels, values, slopes = zip(*rows, strict=True)
    return list(labels), np.array(values), np.array(slopes)


def likelihood_ratio_test(restricted: Fit, full: Fit) -> ChiSquared:
    """Test a fit against one that nests it, in either order. Redundant parameters do not count.

    If the data vary clearly more than the model allows, the ratio is divided by that excess.

    Args:
        restricted: The fit of the smaller model.
        full: The fit of the model that nests it.

    Returns:
        The test's `statistic`, degrees of freedom `df` and `p`.
    """
    if restricted.loglik is None or full.loglik is None:
        raise SpecificationError("A likelihood-ratio test needs two fits by st.mle.")
    small, large = sorted([restricted, full], key=_parameter_count)
    for fit in (small, large):
        fit._require_plain()
        if "cluster" in fit.covariances or fit.sample.weight_type == "sampling":
            raise SpecificationError(
                "With sampling weights or clusters, the likelihood ratio is not chi-squared. "
                "Use st.wald_test."
            )
    if not _same_sample(small, large):
        raise SpecificationError("The two fits are on different samples.")
    if type_count(small) != type_count(large):
        raise SpecificationError(BETWEEN_TYPES)
    lost = [name for name in small.require_result().unidentified if large.status.get(name) == ""]
    if lost and _parameter_count(small) < len(small.free_vector):
        raise SpecificationError(
            f"The restrictions leave {', '.join(lost[:10])} not identified, as when they remove a "
            "type, so the likelihood ratio is not chi-squared. Compare fit.bic."
        )
    freedom = _parameter_count(large) - _parameter_count(small)
    gain = small.objective - large.objective
    if not freedom:
        raise SpecificationError(
            "The fits identify equally many parameters, so neither restricts the other."
        )
    if gain < -1e-5:
        raise EstimationError(
            f"The larger model fits worse, by {-gain:.4g}: it does not nest the other, or its "
            "search found a local optimum. Start it from the smaller fit."
        )
    added = [
        name for name in large.parameters.layout.free if name not in small.parameters.layout.free
    ]
    excess = large._excess_variance(added)
    title = "Likelihood-ratio test" + f", divided by an excess variance of {excess:.3g}" * (
        excess > 1
    )
    return ChiSquared(title, max(2 * gain, 0.0) / excess, freedom)


def _parameter_count(fit: Fit) -> int:
    """The count that the information criteria charge for."""
    fit.require_result()
    return round(fit.statistics["aic"] / 2 - fit.objective)


def _same_sample(first: Fit, second: Fit) -> bool:
    """Two models may read different columns of one table, which changes the digest."""
    if first.sample.digest == second.sample.digest:
        return True
    if first.data is None or second.data is None:
        return first.sample.size == second.sample.size
    one, other = first.data.units, second.data.units
    numeric = [units.frame.select_dtypes("number") for units in (one, other)]
    shared = numeric[0].columns.intersection(numeric[1].columns)
    a, b = (np.sort(frame[shared].to_numpy(float), axis=0) for frame in numeric)
    return np.array_equal(a, b, equal_nan=True) and np.array_equal(one.weights, other.weights)  # type: ignore[arg-type]
