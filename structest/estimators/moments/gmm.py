"""The generalised method of moments."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from structest.core.dataset import WeightType
from structest.core.errors import SpecificationError
from structest.core.files import PathLike
from structest.core.model import HasMatchedMoments, HasMoments, Model
from structest.core.parameters import Bounds, Names, Params
from structest.estimators.function_models import model_and_data
from structest.estimators.moments.conditions import Conditions
from structest.estimators.moments.steps import Plan, fit_moments
from structest.estimators.starts import agreed_between_processes, read_start
from structest.optimize.differences import DEFAULT_STEP
from structest.optimize.trust_region import TOLERANCE
from structest.results.fit import Fit
from structest.runtime.xla import explains_memory


@explains_memory
def gmm(
    model: Model | Callable[..., Any],
    data: Any,
    *,
    weighting: str | None = None,
    weight_matrix: Any = None,
    moments: Names | None = None,
    center: bool = False,
    step: float | None = None,
    start: Params | Fit | PathLike | None = None,
    fixed: Params | Names | None = None,
    free: Names | None = None,
    bounds: Bounds | None = None,
    tied: Mapping[str, str] | None = None,
    weights: Any = None,
    weight_type: WeightType | None = None,
    cluster: Any = None,
    strata: Any = None,
    covariance: str | None = None,
    optimizer: str = "newton",
    max_iterations: int = 2000,
    tolerance: float = TOLERANCE,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model by GMM, from its moment conditions or its exact matched moments.

    `weighting` is "one-step", "two-step" (the default, unless the model has its own), "iterated"
    or "continuous". `weight_matrix` is the first step's: a matrix, its diagonal, "identity" or
    "diagonal"; by default the model's, or else "diagonal", which puts the moments on one scale.
    `moments` lists the names to use, or after "!" to leave out; `*` matches many.
    `center` takes the moments' mean out of their covariance. `covariance` is "sandwich", "cluster"
    or, if the model offers it, "classical"; it also sets the efficient weights. With `step`, or a
    model that is not differentiable, slopes are finite differences of that share of each
    parameter's scale. The other keywords are those of `st.mle`.

    `fit.statistics` holds Hansen's J, and `fit.tables` the moments and the sensitivity to each.
    """
    given = read_start(start)
    model, data = model_and_data(model, data, given, "moments")
    matched = not isinstance(model, HasMoments)
    if matched and not isinstance(model, HasMatchedMoments):
        raise SpecificationError(f"{type(model).__name__} has no moments. Try st.mle.")
    if step is None and not model.differentiable:
        step = DEFAULT_STEP
    data = data.with_design(weights, cluster, strata, weight_type)
    chosen = model.parameters(data).constrain(
        start=given, fixed=fixed, free=free, bounds=bounds, tied=tied
    )
    conditions = Conditions(
        model, agreed_between_processes(chosen), data, matched, step=step, chosen=moments
    )
    weighting = weighting or model.default_weighting
    plan = Plan(str(weighting), center, optimizer, max_iterations, tolerance, starts, seed)
    return fit_moments(
        "gmm", conditions, plan, weight_matrix, covariance, executor, checkpoint, progress
    )
