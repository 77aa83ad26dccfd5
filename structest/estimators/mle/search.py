"""The search for the maximum of a likelihood, from its start to its end."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import EstimationError
from structest.estimators.mle.likelihood import Likelihood
from structest.estimators.mle.penalty import TypeOrder
from structest.estimators.mle.stages import em_steps, staged_start
from structest.estimators.mle.types import TypeSearch, type_sets_of
from structest.optimize.back_ends import minimize
from structest.optimize.multistart import RANKING_TOLERANCE, multistart, random_starts, start_record
from structest.optimize.objective import Point, Search
from structest.optimize.trust_region import TOLERANCE, newton
from structest.runtime.checkpoint import Checkpoint
from structest.runtime.devices import sum_over_processes
from structest.runtime.progress import Progress


@dataclass(frozen=True)
class SearchPlan:
    optimizer: str = "newton"
    max_iterations: int = 2000
    tolerance: float = TOLERANCE
    starts: int = 1
    em_steps: int = 0
    seed: int = 0


def check_start(likelihood: Likelihood) -> None:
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


def _search_from(likelihood: Likelihood, plan: SearchPlan, x: np.ndarray) -> dict[str, Any]:
    x = em_steps(likelihood, x, plan.em_steps)
    tolerance = max(plan.tolerance, RANKING_TOLERANCE)
    search = minimize(
        likelihood.objective(), x, plan.optimizer, plan.max_iterations, tolerance, exact=False
    )
    return start_record(search, loglik=-search.point.value, iterations=len(search.history) - 1)


def _check_stored_point(likelihood: Likelihood, saved: Checkpoint) -> None:
    """Refuse a checkpoint whose last point no longer has the objective that it had."""
    for entry in [entry for entry in saved.entries.values() if "x" in entry][-1:]:
        stored = entry["history"][-1] if "history" in entry else -entry["loglik"]
        found = likelihood.objective().evaluate(np.array(entry["x"])).value
        saved.require_same(stored, found, 1e-8 * abs(stored) + 1e-7)


def whole_search(
    likelihood: Likelihood,
    given: list[str],
    plan: SearchPlan,
    types: TypeOrder | None,
    executor: Executor | None,
    saved: Checkpoint,
    reporter: Progress,
) -> tuple[Search, dict[str, pd.DataFrame]]:
    _check_stored_point(likelihood, saved)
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
        if (better := _better_types(likelihood, search, given, plan, reporter)) is not None:
            again = newton(objective, better, plan.max_iterations, plan.tolerance, record)
            if again.converged:
                again.history[:0], search = search.history, again
    if types and search.converged:
        search = types.ascending(search, objective)
    search.history[:0] = earlier[:-1]
    if not search.converged and (
        names := likelihood.remainders_beyond_bounds(search.point.x, 1e-6)
    ):
        search.message = f"{names[0]} is on a bound, so put another of the `shares` last"
    reporter.say(f"{search.message}: {-search.point.value:,.4f}")
    return search, tables


def _better_types(
    likelihood: Likelihood, search: Search, given: list[str], plan: SearchPlan, reporter: Progress
) -> np.ndarray | None:
    """The trials cost several fits. Where each evaluation solves a Bellman equation, or the user
    has placed the types, they are made only if the search has wasted a type."""
    labels = type_sets_of(likelihood)
    if labels is None or not search.point.finite or "limit of" in search.message:
        return None
    types = TypeSearch(likelihood, labels)
    placed = len(types.names.intersection(given)) > 1
    if (placed or likelihood.model._solver()) and not types.spare_types(search.point):
        return None
    reporter.say("trying the types in other places")
    return types.better(search.point, plan.seed)
