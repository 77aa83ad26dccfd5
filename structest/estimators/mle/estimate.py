"""Maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from structest.core.dataset import WeightType
from structest.core.files import PathLike
from structest.core.model import Model
from structest.core.parameters import Bounds, Names, Params
from structest.estimators.function_models import model_and_data
from structest.estimators.mle.estimator import MaximumLikelihood, check_request
from structest.estimators.mle.likelihood import Likelihood, require_likelihood
from structest.estimators.mle.misdating import allowing_for_misdating
from structest.estimators.mle.penalty import (
    PenaltyLike,
    build_prior,
    chosen_priors,
    prior_table,
    type_order,
)
from structest.estimators.mle.search import check_start, whole_search
from structest.estimators.published.figures import Published
from structest.estimators.published.joined import PriorWithFigures
from structest.estimators.starts import (
    agreed_between_processes,
    read_start,
)
from structest.optimize.trust_region import TOLERANCE
from structest.results.covariance import (
    ROBUST,
    unit_weights,
)
from structest.results.fit import Fit
from structest.runtime.checkpoint import Checkpoint, Job
from structest.runtime.devices import describe_devices
from structest.runtime.progress import Progress
from structest.runtime.xla import entry_point


@entry_point
def mle(
    model: Model | Callable[..., Any],
    data: Any,
    *,
    start: Params | Fit | PathLike | None = None,
    fixed: Params | Names | None = None,
    free: Names | None = None,
    bounds: Bounds | None = None,
    tied: Mapping[str, str] | None = None,
    shares: Sequence[str] | Sequence[Sequence[str]] | None = None,
    penalty: PenaltyLike | None = None,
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
    em_steps: int = 0,
    seed: int = 0,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model by maximum likelihood.

    Args:
        model: A model such as `st.Fertility()`, or a JAX function `f(params, row)`.
        data: A file, a DataFrame, or the result of `model.read`.
        start: Starting values by name, or a fit, or a file of them. The model finds the rest.
        fixed: Values to hold parameters at, or names to hold at their starts. In names, `*` is a
            wildcard.
        free: Parameters to estimate although the model fixes them.
        bounds: A pair (lower, upper) for some parameters. None keeps that end as it is.
        tied: For some parameters, the name of another that they must equal.
        shares: Parameters that lie between 0 and 1 and sum to 1, or a list of such sets. The last
            of a set is what the others leave, so put one there that is not near 0.
        penalty: "weak" for a weak prior on every free parameter. Or priors by name, each "weak",
            (mean, standard deviation), or (centre, width, degrees of freedom) for Student's t.
        published: An `st.Published`, whose figures join the sample as further, independent data.
        weights: A column of weights, or one weight for each unit.
        weight_type: "sampling" (the default) or "frequency".
        cluster: A column that names each unit's cluster, or one value for each unit.
        strata: A column that names each unit's stratum, or one value for each unit.
        covariance: "robust" (the default), "hessian", "opg", "sandwich" or "cluster".
        optimizer: "newton", or a back end such as "scipy-lbfgsb" to run before it.
        max_iterations: The most steps that the search may take.
        tolerance: The most that a Newton step may still promise at convergence, in units of
            log-likelihood.
        starts: How many starting points to search from. The best result is kept.
        em_steps: Steps of the EM algorithm to take from each start, for a model with types.
        seed: The seed of the random draws.
        executor: A `concurrent.futures` executor for the starts or replicates. Results do not
            depend on it.
        checkpoint: A file from which a killed job resumes.
        progress: Whether to show progress. By default it appears after five seconds.

    Returns:
        The fit. If the search fails, it warns, `fit.converged` is False and there are no standard
            errors.

    Examples:
        >>> women = pd.DataFrame({"births": [1, 0, 4, 2, 3, 1], "urban": [1, 1, 0, 0, 0, 1]})
        >>> fit = st.mle(st.Poisson("births ~ urban"), women)
        >>> round(fit.params["urban"], 3)
        -1.504
    """
    given = read_start(start)
    model, data = model_and_data(model, data, given, "likelihood")
    require_likelihood(model)
    data = data.with_design(weights, cluster, strata, weight_type)
    constrain = partial(
        model.parameters(data).constrain, fixed=fixed, free=free, bounds=bounds, tied=tied
    )
    parameters = agreed_between_processes(constrain(start=given).with_shares(shares))
    priors = chosen_priors(penalty, parameters)
    record = penalty if isinstance(penalty, str) and priors else priors or None
    estimator = MaximumLikelihood(
        optimizer, max_iterations, tolerance, starts, em_steps, seed, record
    )
    likelihood = Likelihood(model, parameters, data, unit_weights(data.units))
    kind = covariance or ROBUST
    check_request(likelihood, estimator, kind, executor)
    options = {"starts": starts, "em_steps": em_steps, "seed": seed, "priors": priors}
    job = Job("mle", model, options, data.units, parameters)
    saved, reporter = Checkpoint(checkpoint, job), Progress(progress)
    reporter.say(f"{len(parameters.layout.free)} free parameters, on {describe_devices()}")
    likelihood = allowing_for_misdating(likelihood)
    likelihood.searched.compile_hessian_early()
    check_start(likelihood.searched)
    table, types = None, type_order(likelihood, priors)
    if priors:
        declared = agreed_between_processes(constrain().with_shares(shares))
        table = prior_table(likelihood, declared, priors, types)
        likelihood = replace(likelihood, prior=build_prior(table, parameters, priors, types))
    joined = (
        None
        if published is None
        else PriorWithFigures.joining(likelihood.prior, published, parameters)
    )
    likelihood = replace(likelihood, prior=joined) if joined else likelihood
    search, tables = whole_search(
        likelihood.searched, parameters.match(given), estimator, types, executor, saved, reporter
    )
    fit = estimator.conclude(likelihood, search, kind, tables, table, types)
    return joined.concluded(fit) if joined else fit
