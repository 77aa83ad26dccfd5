"""Minimum distance: published figures alone, or stacked under the moments of microdata."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice, check_limit
from structest.core.files import PathLike
from structest.core.limits import MOST_STARTS
from structest.core.model import Model
from structest.core.parameters import Bounds, Names, Parameter, Parameters, Params, select_names
from structest.estimators.moments.conditions import Linearised
from structest.estimators.moments.search import Criterion
from structest.estimators.moments.weights import Variance, inverse_root, matrix_root
from structest.estimators.published.figures import (
    Errors,
    FigureFunction,
    Matrix,
    Observed,
    Predict,
    Published,
    ReadsFigures,
    matrix_by_name,
    read_figures,
)
from structest.estimators.starts import read_start
from structest.optimize.differences import DEFAULT_STEP, step_sizes
from structest.optimize.multistart import RANKING_TOLERANCE, multistart, random_starts, start_record
from structest.optimize.trust_region import TOLERANCE
from structest.results.conclude import conclude
from structest.results.estimates import Estimates, Estimator, Optimum
from structest.results.fit import Fit
from structest.results.validation import Gaps
from structest.runtime.checkpoint import Checkpoint
from structest.runtime.progress import Progress
from structest.runtime.xla import entry_point

_WEIGHTINGS = ("efficient", "diagonal", "identity")


@dataclass(frozen=True, eq=False)
class Distance:
    """The mean moments of any `microdata`, then observed less predicted for the figures `used`.

    It gives a `Criterion` what `Conditions` and their `Variance` do.
    """

    published: Published
    parameters: Parameters
    used: list[int]
    step: float | None
    microdata: Variance | None = None
    _last: dict[bytes, Linearised] = field(default_factory=dict, init=False, repr=False)

    @property
    def conditions(self) -> Self:
        return self

    @property
    def names(self) -> list[str]:
        figures = [self.published.names[k] for k in self.used]
        if self.microdata is None:
            return figures
        return [*self.microdata.conditions.names, *(f"published {name}" for name in figures)]

    @property
    def size(self) -> float:
        return self.microdata.conditions.size if self.microdata else len(self.used)

    def steps(self, x: np.ndarray) -> np.ndarray:
        return step_sizes(self.parameters, x, self.step or 0.0)

    def at(self, x: np.ndarray) -> Linearised:
        if x.tobytes() not in self._last:
            predicted, slopes = self.published._linearised(self.parameters, x, self.step)
            gaps, slopes = (self.published.values - predicted)[self.used], -slopes[self.used]
            if self.microdata:
                own = self.microdata.conditions.at(x)
                gaps = np.append(own.total / self.size, gaps)
                slopes = np.vstack([own.jacobian / self.size, slopes])
            self._last.clear()
            self._last[x.tobytes()] = Linearised(x, gaps[None], gaps, slopes)
        return self._last[x.tobytes()]

    def total(self, x: np.ndarray) -> np.ndarray:
        if self.step is None:
            return self.at(x).total
        own = self.microdata.conditions.total(x) / self.size if self.microdata else []
        gaps = self.published.values - self.published._predicted(self.parameters, x)
        return np.append(own, gaps[self.used])

    def variance(self, x: np.ndarray) -> np.ndarray:
        figures = self.published._variance(self.parameters.named(x))[np.ix_(self.used, self.used)]
        if self.microdata is None:
            return figures
        point = self.microdata.conditions.at(x)
        self.microdata.efficient_root(point)  # refuses redundant moments by name
        return block_diag(self.microdata.for_errors(point) / self.size**2, figures)

    def reference_root(self, point: Linearised) -> np.ndarray:
        return inverse_root(self.variance(point.x))

    def criterion(self, root: np.ndarray) -> Criterion:
        return Criterion(cast(Variance, self), root)


@dataclass(frozen=True)
class MinimumDistance(Estimator):
    """`weighting` names a rule, or is "given" for the matrix in the fit's tables."""

    weighting: str = "efficient"
    moments: list[str] | None = None
    draws: int = 0
    seed: int = 0
    starts: int = 1
    max_iterations: int = 2000

    def require_objective(self) -> None:
        raise SpecificationError(
            "A fit to published figures has no people to resample and no likelihood. Use its "
            "standard errors, st.wald_test or st.delta_method."
        )

    def run(self, distance: Distance, x: np.ndarray, weights: np.ndarray | None = None) -> Fit:
        """Search from `x`. Weights that depend on the parameters are estimated in a first step."""
        published, parameters, microdata = (
            distance.published,
            distance.parameters,
            distance.microdata,
        )
        _check_request(self, distance)
        variance = distance.variance(x)
        root = inverse_root(variance)
        if self.weighting == "diagonal" or microdata:
            root = np.diag(np.diag(variance) ** -0.5)
        elif self.weighting != "efficient":
            root = np.eye(len(variance)) if weights is None else matrix_root(weights)
        criterion, tables = distance.criterion(root).rescaled(x), {}
        if self.starts > 1:
            points = random_starts(parameters, x, self.starts, self.seed)
            search_from = partial(self._search_from, criterion)
            unsaved, silent = Checkpoint(None, None), Progress(False)
            x, tables["starts"] = multistart(search_from, points, None, unsaved, silent)
        search = criterion.minimum(x, "newton", self.max_iterations, TOLERANCE)
        if self.weighting == "efficient" and (microdata or self.draws) and search.point.finite:
            criterion = distance.criterion(inverse_root(distance.variance(search.point.x)))
            search = criterion.minimum(search.point.x, "newton", self.max_iterations, TOLERANCE)
        kind = microdata.kind if microdata else "published"
        found: dict[str, Any] = (
            _findings(distance, criterion, search.point.x, kind) if search.converged else {}
        )
        found = {"identification": None, "covariances": {}, "tables": {}} | found
        found["tables"] |= tables | stored_figures(published, microdata is None)
        fitted = microdata.conditions if microdata else published
        return conclude(
            "minimum_distance",
            fitted.model,
            fitted.data,
            parameters,
            search,
            criterion.objective(),
            covariance_kind=kind,
            options=asdict(self) | ({"published": published.names} if microdata else {}),
            estimator=Estimator(step=self.step) if microdata else self,
            **found,
        )

    def _search_from(self, criterion: Criterion, x: np.ndarray) -> dict[str, object]:
        search = criterion.minimum(x, "newton", self.max_iterations, RANKING_TOLERANCE)
        return start_record(search, objective=search.point.value)

    def _distance(self, fit: Estimates, data: Dataset, held: Parameters) -> Distance:
        """The fit's problem. Another table, for a model that reads one, brings its own figures."""
        model, own = fit.require_model()
        if data is not own and isinstance(model, ReadsFigures):
            published = Published(model, data)
        else:
            published = Published(
                model,
                fit.tables["published"]["observed"],
                covariance=fit.tables["published_covariance"],
                data=data,
                draws=self.draws,
                seed=self.seed,
            )
        return Distance(published, held, select_names(published.names, self.moments), self.step)

    def refit(self, fit: Estimates, data: Dataset, fixed: Params) -> Fit:
        distance = self._distance(fit, data, fit._holding(fixed))
        x = np.array([fit.params[name] for name in distance.parameters.layout.free])
        weights = None
        if self.weighting == "given":
            weights = matrix_by_name(distance.names, fit.tables["weight_matrix"], "the weights")
        return replace(self, starts=1).run(distance, x, weights)

    def optimum(
        self,
        fit: Estimates,
        data: Dataset,
        fixed: Params | None = None,
        *,
        start: Params | None = None,
        resampled: bool = False,
        random: np.random.Generator | None = None,
    ) -> Optimum:
        held = fit._holding(fixed)
        root = matrix_root(fit.tables["weight_matrix"].to_numpy())
        criterion = self._distance(fit, data, held).criterion(root)
        x = np.array([(start or fit.params)[name] for name in held.layout.free])
        search = criterion.minimum(x, "newton", self.max_iterations, TOLERANCE)
        identify = partial(criterion.identification, search.point.x)
        return Optimum(held.named(search.point.x), search, identify)

    def linear_form(self, fit: Estimates) -> tuple[Callable[[Parameters], np.ndarray], np.ndarray]:
        data = fit.require_model()[1]
        distance = self._distance(fit, data, fit.parameters)

        def shares(held: Parameters) -> np.ndarray:
            gaps = replace(distance, parameters=held).total(fit.free_vector)
            return np.outer(np.ones(len(data)), gaps) / distance.published._weights.sum()

        return shares, np.nan_to_num(fit.tables["sensitivity"].to_numpy())

    def _held_out(
        self, fit: Estimates, source: Dataset | pd.DataFrame | PathLike | None
    ) -> Gaps | None:
        """The figures that the fit left out, or those of another table. None for microdata."""
        model, data = fit.require_model()
        if source is not None:
            if not isinstance(model, ReadsFigures):
                return None
            table = read_figures(model, source)
            return (
                None if model._observed_figures(table).empty else Published(model, table)._gaps(fit)
            )
        distance = self._distance(fit, data, fit.parameters)
        gaps, used = distance.published._gaps(fit), distance.used
        left = np.setdiff1d(np.arange(len(gaps.table)), used)
        # The estimate moves with the figures used, whose errors may be correlated with the rest.
        with_estimate = gaps.variance[:, used] @ self.linear_form(fit)[1].T
        return gaps._replace(with_estimate=with_estimate).rows(left)


def stored_figures(published: Published, alone: bool) -> dict[str, pd.DataFrame]:
    """What a fit keeps of the figures. A model's own table is public, so it is always saved."""
    names = pd.Index(published.names, name="figure")
    tables = {
        "published": pd.DataFrame({"observed": published.values}, names),
        "published_covariance": pd.DataFrame(published.covariance, names, names),
    }
    own = alone and isinstance(published.model, ReadsFigures)
    return tables | ({"published_rows": published.data.frame} if own else {})


def _check_request(plan: MinimumDistance, distance: Distance) -> None:
    count, free = len(distance.names), len(distance.parameters.layout.free)
    if not 0 < free <= count:
        raise SpecificationError(
            f"There are {free} free parameters and {count} figures. At least one parameter must "
            "be free, and no more than there are figures."
        )
    if min(plan.starts, plan.max_iterations) < 1:
        raise SpecificationError("starts and max_iterations must be 1 or more.")
    check_limit("starts", plan.starts, MOST_STARTS)
    distance.published._check(distance.parameters)


def _findings(distance: Distance, criterion: Criterion, x: np.ndarray, kind: str) -> dict[str, Any]:
    """The sandwich covariance and J, which both hold under any weights."""
    at, variance, found = distance.at(x), distance.variance(x), criterion.identification(x)
    identified, root = found.identified, inverse_root(variance)
    response = identified @ criterion.response(x, identified)
    statistics = {"moments": float(len(at.total))}
    if freedom := len(at.total) - identified.shape[1]:
        step = distance.criterion(root).remaining(x, identified)
        j = float(np.sum((root @ (at.total + at.jacobian @ identified @ step)) ** 2))
        statistics |= {"j": j, "j_df": freedom, "j_p": float(chdtrc(freedom, j))}
    names, free = pd.Index(distance.names, name="moment"), pd.Index(found.names, name="parameter")
    observed = np.full(len(names), np.nan)
    observed[-len(distance.used) :] = distance.published.values[distance.used]
    table = pd.DataFrame({"observed": observed, "predicted": observed - at.total}, names)
    rest = np.eye(len(names)) + at.jacobian @ response
    table["gap"], table["se"] = at.total, np.sqrt(np.diag(variance))
    table["gap_se"] = np.sqrt(np.abs(np.diag(rest @ variance @ rest.T)))
    sensitivity = pd.DataFrame(response, free, names)
    sensitivity.loc[[*found.unidentified, *found.on_bound]] = np.nan
    weights = pd.DataFrame(criterion.root.T @ criterion.root, names, names)
    return {
        "identification": found,
        "covariances": {kind: response @ variance @ response.T},
        "statistics": statistics,
        "tables": {"moments": table, "sensitivity": sensitivity, "weight_matrix": weights},
    }


@entry_point
def minimum_distance(
    predict: Predict,
    observed: Observed,
    *,
    se: Errors | None = None,
    covariance: Matrix | None = None,
    start: Params | Sequence[Parameter] | Fit | PathLike | None = None,
    fixed: Params | Names | None = None,
    free: Names | None = None,
    bounds: Bounds | None = None,
    tied: Mapping[str, str] | None = None,
    weight_matrix: str | Matrix = "efficient",
    moments: Names | None = None,
    data: Dataset | pd.DataFrame | PathLike | None = None,
    draws: int = 0,
    step: float | None = None,
    max_iterations: int = 2000,
    starts: int = 1,
    seed: int = 0,
) -> Fit:
    """Estimate a model from published figures and their sampling errors, without microdata.

    Args:
        predict: A function of the parameters that returns numbers by name, in JAX or NumPy. Or a
            model that reads a published table, as `st.Incidence` does, or that predicts moments.
        observed: The figures by name, as a Series, or a table or file with the columns `name`,
            `value` and perhaps `se`. For a model that reads its own table, that table.
        se: The standard errors of independent figures, by name, or the name of their column.
        covariance: The figures' covariance, as a table or file labelled by name on both sides.
        start: Starting values by name, or a fit, or a file of them. They name a function's
            parameters, as a list of `st.Parameter` may too.
        fixed: Values to hold parameters at, or names to hold at their starts. In names, `*` is a
            wildcard.
        free: Parameters to estimate although the model fixes them.
        bounds: A pair (lower, upper) for some parameters. None keeps that end as it is.
        tied: For some parameters, the name of another that they must equal.
        weight_matrix: "efficient" for the inverse covariance, "diagonal", "identity", or a matrix.
        moments: The names of the figures to use, or after "!" of those to leave out.
        data: For a model that predicts moments, the people over whom to average them.
        draws: For such a model, how many simulations to average. With 0 the moments are exact.
        step: Use finite differences of this share of each parameter's scale, for predictions that
            jump.
        max_iterations: The most steps that the search may take.
        starts: How many starting points to search from. The best result is kept.
        seed: The seed of the random draws.

    Returns:
        The fit. `fit.statistics` holds J, and `fit.tables` the figures and the sensitivity to each.

    Examples:
        >>> surveys = pd.Series({"first": 0.10, "second": 0.16})
        >>> fit = st.minimum_distance(
        ...     lambda p: {"first": p["rate"], "second": p["rate"]},
        ...     surveys,
        ...     se={"first": 0.01, "second": 0.02},
        ...     start={"rate": 0.1},
        ... )
        >>> round(fit.params["rate"], 3), round(fit.statistics["j"], 1)
        (0.112, 7.2)
    """
    listed = isinstance(start, list | tuple)
    given = {} if listed else read_start(start)
    if not isinstance(predict, Model):
        if not (callable(predict) and (listed or given)):
            raise SpecificationError(
                'Give a model, or a function with `start` to name its parameters: start={"a": 0.0}.'
            )
        predict = FigureFunction(function=predict, start=start if listed else given)  # type: ignore[arg-type]
    published = Published(
        predict, observed, se=se, covariance=covariance, data=data, draws=draws, seed=seed
    )
    choices = {"fixed": fixed, "free": free, "bounds": bounds, "tied": tied}
    parameters = predict.parameters(published.data).constrain(start=given, **choices)  # type: ignore[arg-type]
    if step is None and not (predict.differentiable and (predict.smooth_draws or not draws)):
        step = DEFAULT_STEP
    distance = Distance(published, parameters, select_names(published.names, moments), step)
    weighting, weights = "given", None
    if isinstance(weight_matrix, str):
        check_choice("weight_matrix", weighting := weight_matrix, _WEIGHTINGS)
    else:
        weights = matrix_by_name(distance.names, weight_matrix, "the weight matrix")
    chosen = distance.names if moments else None
    plan = MinimumDistance(weighting, chosen, draws, seed, starts, max_iterations, step=step)
    return plan.run(distance, parameters.vector("start"), weights)
