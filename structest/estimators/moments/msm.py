"""The method of simulated moments."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from structest.core.dataset import WeightType
from structest.core.errors import SpecificationError, check_limit
from structest.core.files import PathLike
from structest.core.limits import MOST_DRAWS
from structest.core.model import HasMatchedMoments, Model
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
def msm(
    model: Model | Callable[..., Any],
    data: Any,
    *,
    draws: int = 10,
    weighting: str = "two-step",
    weight_matrix: Any = None,
    moments: Names | None = None,
    center: bool = True,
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
    """Estimate a model by matching its predicted moments to the data's.

    The prediction is the mean of `draws` simulations, whose random numbers come from `seed` and
    stay fixed; with `draws=0` it is exact. Standard errors and J include the simulation's noise.
    A simulation that jumps as parameters change is searched without derivatives, if the model says
    that it is not differentiable or `step` is given. The other keywords are those of `st.gmm`.
    """
    if not isinstance(draws, int) or draws < 0:
        raise SpecificationError(
            f"draws is {draws!r}; give a whole number, or 0 for exact moments."
        )
    check_limit("draws", draws, MOST_DRAWS)
    given = read_start(start)
    model, data = model_and_data(model, data, given, "moments")
    if not isinstance(model, HasMatchedMoments):
        raise SpecificationError(
            f"{type(model).__name__} has no observed and predicted moments. Try st.gmm or st.mle."
        )
    data = data.with_design(weights, cluster, strata, weight_type)
    choices: dict[str, Any] = {"fixed": fixed, "free": free, "bounds": bounds, "tied": tied}
    parameters = agreed_between_processes(model.parameters(data).constrain(start=given, **choices))
    if step is None and not (model.differentiable and (model.smooth_draws or not draws)):
        step = DEFAULT_STEP
    return fit_moments(
        "msm",
        Conditions(model, parameters, data, True, draws, seed, step, moments),
        Plan(weighting, center, optimizer, max_iterations, tolerance, starts, seed),
        weight_matrix,
        covariance,
        executor,
        checkpoint,
        progress,
    )
