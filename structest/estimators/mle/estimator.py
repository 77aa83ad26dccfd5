"""Maximum likelihood with its settings, as a fit holds it."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice, check_limit
from structest.core.limits import MOST_STARTS
from structest.core.model import HasTypeLabels, has_types
from structest.core.parameters import Parameters, Params
from structest.estimators.mle.errors import default_errors, integration_noise
from structest.estimators.mle.likelihood import Likelihood
from structest.estimators.mle.misdating import CorrectedLikelihood, allowing_for_misdating
from structest.estimators.mle.penalty import (
    PRIOR_COLUMNS,
    PenaltyLike,
    TypeOrder,
    build_prior,
    chosen_priors,
    type_order,
)
from structest.estimators.mle.search import SearchPlan, whole_search
from structest.estimators.mle.types import TypeSearch, type_sets_of
from structest.optimize.back_ends import OPTIMIZERS
from structest.optimize.objective import Objective, Search
from structest.optimize.trust_region import newton
from structest.results.conclude import conclude, identify_at
from structest.results.covariance import (
    ROBUST,
    check_clusters,
    design_covariance,
    is_clustered,
    likelihood_covariances,
    unit_weights,
)
from structest.results.estimates import Estimates, Estimator, Optimum
from structest.results.fit import Fit
from structest.results.flatness import parameter_count, with_limits
from structest.results.prior import prior_tables
from structest.runtime.checkpoint import Checkpoint
from structest.runtime.progress import Progress
from structest.runtime.tasks import check_executor

_COVARIANCES = (ROBUST, "hessian", "opg", "sandwich", "cluster")
_NEARBY_ITERATIONS = 500
_FAR_BELOW = 10.0  # in log-likelihood


@dataclass(frozen=True)
class MaximumLikelihood(Estimator, SearchPlan):
    """`penalty` is "weak", or the checked prior of each parameter that has one."""

    penalty: PenaltyLike | None = None

    def refit(self, fit: Estimates, data: Dataset, fixed: Params) -> Fit:
        likelihood, table, types = self._problem(fit, data, fit._holding(fixed))
        kind = fit.covariance_kind
        if kind not in _COVARIANCES or kind == design_covariance(fit._own_share()[1].units):
            kind = design_covariance(data.units) if kind in _COVARIANCES else ROBUST
        check_request(likelihood, self, kind, None)
        x = np.array([fit.params[name] for name in likelihood.parameters.layout.free])
        objective = likelihood.objective()
        if fixed and _is_stranded(objective, x, likelihood.parameters.vector("start")):
            unsaved, silent = Checkpoint(None, None), Progress(False)
            plan, searched = replace(self, starts=1), likelihood.searched
            search = whole_search(searched, [], plan, types, None, unsaved, silent)[0]
        else:
            search = newton(objective, x, self.max_iterations, self.tolerance)
        return self.conclude(likelihood, search, kind, {}, table, types)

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
        # A free parameter is held by the search and not by the layout, so nothing compiles again.
        held, free = fit._holding(fixed), fit.parameters.layout.free
        laid_out = Parameters(replace(held[n], fixed=p.fixed) for n, p in fit.parameters.items())
        objective = self._problem(fit, data, laid_out)[0].objective()
        moving, curvature = np.isin(free, held.layout.free), fit.require_result()._curvature
        x = np.array([(start or fit.params)[name] for name in held.layout.free])
        if not moving.all():
            origin = np.where(moving, 0.0, laid_out.vector("start"))
            objective = objective.along(origin, np.eye(len(free))[:, moving])
            curvature = None if curvature is None else curvature[np.ix_(moving, moving)]
        if moving.any():
            # From so near an optimum, the costly exact Hessian is needed only if the search sticks.
            search = newton(objective, x, _NEARBY_ITERATIONS, exact=False, curvature=curvature)
            if not search.converged and search.point.finite:
                search = newton(objective, search.point.x, _NEARBY_ITERATIONS)
        else:
            point = objective.evaluate(x)
            search = Search(point, point.finite, "nothing is free")
        identify = partial(identify_at, search, objective, held)
        return Optimum(held.named(search.point.x), search, identify)

    def linear_form(self, fit: Estimates) -> tuple[Callable[[Parameters], np.ndarray], np.ndarray]:
        (model, data), identified = fit._own_share(), fit.require_result().identified

        def under(held: Parameters) -> Likelihood:
            return allowing_for_misdating(Likelihood(model, held, data, unit_weights(data.units)))

        def scores(held: Parameters) -> np.ndarray:
            return under(held).values_and_scores(fit.free_vector)[1]

        inflation = under(fit.parameters).inflation(fit.free_vector, identified)
        return scores, identified @ identified.T @ inflation.T

    def error_tables(self, fit: Estimates) -> Mapping[str, pd.DataFrame]:
        likelihood, x = (
            self._problem(fit, fit._own_share()[1], fit.parameters)[0],
            fit.free_vector,
        )
        scores = likelihood.values_and_scores(x)[1] @ likelihood.inflation(
            x, fit.require_result().identified
        )
        return default_errors(likelihood, x, scores, fit.require_result(), fit._freedom(ROBUST))[1]

    def _problem(
        self, fit: Estimates, data: Dataset, parameters: Parameters
    ) -> tuple[Likelihood, pd.DataFrame | None, TypeOrder | None]:
        """The likelihood under the fit's own prior, that prior's table, and the order of types."""
        free, chosen = parameters.layout.free, chosen_priors(self.penalty, fit.parameters)
        chosen = {name: prior for name, prior in chosen.items() if name in free}
        likelihood = Likelihood(fit._own_share()[0], parameters, data, unit_weights(data.units))
        likelihood = allowing_for_misdating(likelihood)
        if not chosen:
            return likelihood, None, None
        table = fit.tables["prior"].loc[list(free), PRIOR_COLUMNS]
        types = type_order(likelihood, chosen)
        prior = build_prior(table, parameters, chosen, types)
        return replace(likelihood, prior=prior), table, types

    def conclude(
        self,
        likelihood: Likelihood,
        search: Search,
        kind: str,
        tables: dict[str, pd.DataFrame],
        priors: pd.DataFrame | None,
        types: TypeOrder | None,
    ) -> Fit:
        model, parameters, x = likelihood.model, likelihood.parameters, search.point.x
        options = {each.name: getattr(self, each.name) for each in fields(SearchPlan)}
        estimator = replace(self, penalty=None)
        if isinstance(likelihood, CorrectedLikelihood):
            options["misdating"] = "corrected"
        if priors is not None and likelihood.prior is not None:
            names = list(parameters)
            labels = model._type_labels(names) if isinstance(model, HasTypeLabels) else None
            tables = tables | prior_tables(priors, likelihood.prior.at(x), labels)
            penalty = self.penalty
            if isinstance(penalty, Mapping):
                penalty = {name: prior for name, prior in penalty.items() if name in priors.index}
            options["penalty"], estimator = penalty, replace(self, penalty=penalty)
        if types and np.all(np.diff(x[types.own[0]]) >= 0):
            options["type_order"] = parameters.layout.free[types.own[0, 0]].removesuffix("_type0")
        units = likelihood.data.units
        objective, identification = likelihood.objective(), None
        covariances: dict[str, np.ndarray] = {}
        prior = None if likelihood.prior is None else likelihood.prior.at(x)
        statistics: dict[str, float] = {} if prior is None else {"penalty": prior.value}
        if search.converged:
            identification = identify_at(search, objective, likelihood.parameters)
            # A mixture drifts in many directions, and each limit costs a run of every scenario.
            if not has_types(model):
                identification = with_limits(identification, objective, search.point)
            scores = likelihood.values_and_scores(x)[1]
            if "misdating" in options:
                scores = scores @ likelihood.inflation(x, identification.identified)
            information = None if prior is None else prior.information
            covariances, design = likelihood_covariances(
                identification.identified, scores, units, information
            )
            if "misdating" in options:
                covariances.pop("opg", None)  # larger scores would make it smaller
            deviance = 2 * (search.point.value - statistics.get("penalty", 0.0))
            statistics |= design | integration_noise(
                likelihood, x, scores, identification.identified
            )
            most = design.get("design_df", np.inf)
            covariances[ROBUST], kept = default_errors(likelihood, x, scores, identification, most)
            tables = tables | kept
            count = parameter_count(
                identification, objective, x, likelihood.parameters.vector("start")
            )
            statistics["aic"] = deviance + 2 * count
            statistics["bic"] = deviance + np.log(objective.units) * count
            if found := type_sets_of(likelihood):
                mixture = TypeSearch(likelihood, found)
                if spare := mixture.spare_types(search.point):
                    statistics["distinct_types"] = mixture.count - len(spare)
            if has_types(model):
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
            estimator=estimator,
        )


def _is_stranded(objective: Objective, x: np.ndarray, start: np.ndarray) -> bool:
    """Whether an estimate is now far less likely than the start of its search."""
    here, first = (objective.evaluate(point).value for point in (x, start))
    return np.isfinite(first) and not here < first + _FAR_BELOW


def check_request(
    likelihood: Likelihood, plan: MaximumLikelihood, kind: str, executor: Executor | None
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
        and not has_types(likelihood.model),
        "starts and max_iterations must be 1 or more, and tolerance positive.": min(
            plan.starts, plan.max_iterations
        )
        < 1
        or not plan.tolerance > 0,
    }
    for message in (message for message, at_fault in faults.items() if at_fault):
        raise SpecificationError(message)
