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
from structest.estimators.moments.steps import MethodOfMoments, fit_moments
from structest.estimators.published.figures import Published
from structest.estimators.published.joined import fit_with_figures
from structest.estimators.starts import agreed_between_processes, read_start
from structest.optimize.differences import DEFAULT_STEP
from structest.optimize.trust_region import TOLERANCE
from structest.results.fit import Fit
from structest.runtime.xla import entry_point


@entry_point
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
    published: Published | None = None,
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

    Args:
        model: A model such as `st.Fertility()`, or a JAX function `f(params, row)`.
        data: A file, a DataFrame, or the result of `model.read`.
        weighting: "one-step", "two-step", "iterated" or "continuous". The default is "two-step",
            or one step if there are too many moments for the sample. A model may have its own.
        weight_matrix: The first step's weights: a matrix, its diagonal, "identity" or "diagonal".
            The default is the model's, or else "diagonal", which puts the moments on one scale.
        moments: The names of the moments to use, or after "!" of those to leave out.
        center: Whether to take the moments' mean out of their covariance.
        step: Use finite differences of this share of each parameter's scale, for moments that jump.
        start: Starting values by name, or a fit, or a file of them. The model finds the rest.
        fixed: Values to hold parameters at, or names to hold at their starts. In names, `*` is a
            wildcard.
        free: Parameters to estimate although the model fixes them.
        bounds: A pair (lower, upper) for some parameters. None keeps that end as it is.
        tied: For some parameters, the name of another that they must equal.
        published: An `st.Published`, whose figures join the sample as further, independent data.
            The weights are then the efficient ones, from centred moments.
        weights: A column of weights, or one weight for each unit.
        weight_type: "sampling" (the default) or "frequency".
        cluster: A column that names each unit's cluster, or one value for each unit.
        strata: A column that names each unit's stratum, or one value for each unit.
        covariance: "robust" (the default), "sandwich", "cluster" or, if the model offers it,
            "classical". It also sets the efficient weights.
        optimizer: "newton", or a back end such as "scipy-lbfgsb" to run before it.
        max_iterations: The most steps that the search may take.
        tolerance: The most that a Newton step may still promise at convergence, in units of
            log-likelihood.
        starts: How many starting points to search from. The best result is kept.
        seed: The seed of the random draws.
        executor: A `concurrent.futures` executor for the starts or replicates. Results do not
            depend on it.
        checkpoint: A file from which a killed job resumes.
        progress: Whether to show progress. By default it appears after five seconds.

    Returns:
        The fit. `fit.statistics` holds Hansen's J, and `fit.tables` the moments and the sensitivity
            to each.

    Examples:
        >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
        >>> round(st.gmm(st.Linear("births ~ urban"), women).params["urban"], 3)
        -2.333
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
    automatic = weighting is None and model.default_weighting == "two-step"
    search = optimizer, max_iterations, tolerance, starts, seed
    plan = MethodOfMoments(weighting or model.default_weighting, center, *search, automatic)
    if published is not None:
        return fit_with_figures(
            conditions,
            published,
            plan,
            weighting=weighting,
            weight_matrix=weight_matrix,
            covariance=covariance,
            executor=executor,
            checkpoint=checkpoint,
        )
    return fit_moments(
        "gmm", conditions, plan, weight_matrix, covariance, executor, checkpoint, progress
    )
