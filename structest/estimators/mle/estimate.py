"""Maximum likelihood."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import WeightType
from structest.core.errors import EstimationError, SpecificationError, check_choice, check_limit
from structest.core.files import PathLike
from structest.core.limits import MOST_STARTS
from structest.core.model import HasTypeLabels, HasTypes, Model
from structest.core.parameters import Bounds, Names, Params
from structest.estimators.function_models import model_and_data
from structest.estimators.mle.likelihood import Likelihood, require_likelihood
from structest.estimators.mle.penalty import (
    PenaltyLike,
    TypeOrder,
    build_prior,
    chosen_priors,
    type_order,
)
from structest.estimators.mle.stages import em_steps, staged_start
from structest.estimators.starts import (
    agreed_between_processes,
    read_start,
)
from structest.optimize.back_ends import OPTIMIZERS, minimize
from structest.optimize.multistart import RANKING_TOLERANCE, multistart, random_starts, start_record
from structest.optimize.objective import Point, Search
from structest.optimize.trust_region import TOLERANCE, newton
from structest.results.conclude import conclude, identify_at
from structest.results.covariance import (
    check_clusters,
    default_covariance,
    is_clustered,
    likelihood_covariances,
    unit_weights,
)
from structest.results.fit import Fit
from structest.results.flatness import parameter_count, with_limits
from structest.results.prior import prior_tables
from structest.runtime.checkpoint import Checkpoint
from structest.runtime.devices import describe_devices, sum_over_processes
from structest.runtime.progress import Progress
from structest.runtime.tasks import check_executor
from structest.runtime.xla import entry_point

_COVARIANCES = ("hessian", "opg", "sandwich", "cluster")


@dataclass(frozen=True)
class _Plan:
    optimizer: str
    max_iterations: int
    tolerance: float
    starts: int
    em_steps: int
    seed: int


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
        weights: A column of weights, or one weight for each unit.
        weight_type: "sampling" (the default) or "frequency".
        cluster: A column that names each unit's cluster, or one value for each unit.
        strata: A column that names each unit's stratum, or one value for each unit.
        covariance: "hessian", "opg", "sandwich" or "cluster". The default suits the survey design.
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
    plan = _Plan(optimizer, max_iterations, tolerance, starts, em_steps, seed)
    likelihood = Likelihood(model, parameters, data, unit_weights(data.units))
    kind = covariance or default_covariance(data.units)
    _check_request(likelihood, plan, kind, executor)
    job = checkpoint and [
        model.specification(),
        data.units.digest,
        list(map(repr, parameters.values())),
        starts,
        em_steps,
        seed,
        *[priors] * bool(priors),
    ]
    saved, reporter = Checkpoint(checkpoint, job), Progress(progress)
    reporter.say(f"{len(parameters.layout.free)} free parameters, on {describe_devices()}")
    likelihood.compile_hessian_early()
    _check_start(likelihood)
    types, options = type_order(likelihood, priors), asdict(plan)
    if priors:
        prior, table = build_prior(
            likelihood, agreed_between_processes(constrain().with_shares(shares)), priors, types
        )
        likelihood = replace(likelihood, prior=prior)
    search, tables = _search(
        likelihood, parameters.match(given), plan, types, executor, saved, reporter
    )
    if priors:
        labels = model._type_labels(list(parameters)) if isinstance(model, HasTypeLabels) else None
        tables |= prior_tables(table, prior.at(search.point.x), labels)
        options["penalty"] = penalty if isinstance(penalty, str) else priors
    if types and np.all(np.diff(search.point.x[types.own[0]]) >= 0):
        options["type_order"] = parameters.layout.free[types.own[0, 0]].removesuffix("_type0")
    return _result(likelihood, search, kind, tables, options)


def _check_request(
    likelihood: Likelihood, plan: _Plan, kind: str, executor: Executor | None
) -> None:
    check_choice("optimizer", plan.optimizer, OPTIMIZERS, list_all=True)
    check_choice("covariance", kind, _COVARIANCES)
    check_limit("starts", plan.starts, MOST_STARTS)
    check_executor(executor)
    check_clusters(likelihood.data.units)
    free = likelihood.parameters.layout.free
    faults = {
        "Clustered errors need `cluster`, a column that groups the units.": kind == "cluster"
        and not is_clustered(likelihood.data.units),
        "Every parameter is fixed, so there is nothing to estimate.": not free,
        "EM steps need a model with unobserved types.": plan.em_steps
        and not isinstance(likelihood.model, HasTypes),
        "starts and max_iterations must be 1 or more, and tolerance positive.": min(
            plan.starts, plan.max_iterations
        )
        < 1
        or not plan.tolerance > 0,
    }
    for message in (message for message, at_fault in faults.items() if at_fault):
        raise SpecificationError(message)


def _check_start(likelihood: Likelihood) -> None:
    values, scores = likelihood.values_and_scores(likelihood.parameters.vector("start"))
    bad = ~np.isfinite(values)
    cause = "the log-likelihood" if bad.any() else "the log-likelihood's gradient"
    bad = bad if bad.any() else ~np.isfinite(scores).all(axis=1)
    if bad.any():  # called with plain numbers, a model can name the cause itself
        parameters = likelihood.parameters
        likelihood.model.loglik(parameters.named(parameters.vector("start")), likelihood.data)
    (anywhere,) = sum_over_processes(bad.sum())
    likelihood.data.units.refuse(
        np.flatnonzero(bad),
        f"{cause} is not finite at the starting values. Check these rows, and the values in "
        "`start` and `fixed`.",
    )
    if anywhere:
        raise EstimationError("The log-likelihood is not finite at the start in another process.")


def _search_from(likelihood: Likelihood, plan: _Plan, x: np.ndarray) -> dict[str, Any]:
    x = em_steps(likelihood, x, plan.em_steps)
    tolerance = max(plan.tolerance, RANKING_TOLERANCE)
    search = minimize(
        likelihood.objective(), x, plan.optimizer, plan.max_iterations, tolerance, exact=False
    )
    return start_record(search, loglik=-search.point.value, iterations=len(search.history) - 1)


def _search(
    likelihood: Likelihood,
    given: list[str],
    plan: _Plan,
    types: TypeOrder | None,
    executor: Executor | None,
    saved: Checkpoint,
    reporter: Progress,
) -> tuple[Search, dict[str, pd.DataFrame]]:
    if saved.get("staged") is None:
        staged = staged_start(likelihood, likelihood.parameters.vector("start"), given, reporter)
        saved.set("staged", staged.tolist())
    x, tables, history = np.array(saved.get("staged")), {}, []
    if plan.starts > 1:
        points = random_starts(likelihood.parameters, x, plan.starts, plan.seed)
        one_start = partial(_search_from, likelihood, plan)
        x, tables["starts"] = multistart(one_start, points, executor, saved, reporter)
    if (resumed := saved.get("search")) is not None:
        x, history = np.array(resumed["x"]), resumed["history"]
        reporter.say(f"resuming after iteration {len(history)}")
    elif plan.starts == 1:
        x = em_steps(likelihood, x, plan.em_steps)
    label = "log-likelihood" if likelihood.prior is None else "penalised log-likelihood"

    def record(point: Point) -> None:
        history.append(point.value)
        saved.set("search", {"x": point.x.tolist(), "history": history})
        advance(f"{label} {-point.value:,.4f}")

    search_with = newton if plan.starts > 1 else partial(minimize, optimizer=plan.optimizer)
    with reporter.bar("iterations", done=len(history)) as advance:
        objective, earlier = likelihood.objective(), list(history)
        search = search_with(
            objective,
            x,
            max_iterations=plan.max_iterations,
            tolerance=plan.tolerance,
            callback=record,
        )
    if types and search.converged:
        search = types.ascending(search, objective)
    search.history[:0] = earlier[:-1]
    if not search.converged and (
        names := likelihood.remainders_beyond_bounds(search.point.x, 1e-6)
    ):
        search.message = f"{names[0]} is on a bound, so put another of the `shares` last"
    reporter.say(f"{search.message}: {-search.point.value:,.4f}")
    return search, tables


def _result(
    likelihood: Likelihood,
    search: Search,
    kind: str,
    tables: dict[str, pd.DataFrame],
    options: dict[str, Any],
) -> Fit:
    model, units, x = likelihood.model, likelihood.data.units, search.point.x
    objective, identification = likelihood.objective(), None
    covariances: dict[str, np.ndarray] = {}
    penalty = None if likelihood.prior is None else likelihood.prior.at(x)
    statistics: dict[str, float] = {} if penalty is None else {"penalty": penalty.value}
    if search.converged:
        identification = identify_at(search, objective, likelihood.parameters)
        # A mixture drifts in many directions at once, and each limit costs a run of every scenario.
        if not isinstance(model, HasTypes):
            identification = with_limits(identification, objective, search.point)
        scores = likelihood.values_and_scores(x)[1]
        information = None if penalty is None else penalty.information
        covariances, design = likelihood_covariances(
            identification.identified, scores, units, information
        )
        deviance = 2 * (search.point.value - statistics.get("penalty", 0.0))
        statistics |= design
        count = parameter_count(identification, objective, x, likelihood.parameters.vector("start"))
        statistics["aic"] = deviance + 2 * count
        statistics["bic"] = deviance + np.log(objective.units) * count
        if isinstance(model, HasTypes):
            posterior = pd.DataFrame(
                likelihood.type_posterior(x), pd.Index(units.ids, name=units.noun)
            )
            tables["posterior_types"] = posterior.add_prefix("type")
    return conclude(
        "mle",
        model,
        likelihood.data,
        likelihood.parameters,
        search,
        objective,
        identification=identification,
        covariances=covariances,
        covariance_kind=kind,
        statistics=statistics,
        tables=tables,
        options=options,
    )
