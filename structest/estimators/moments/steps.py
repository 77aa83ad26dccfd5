"""The steps of a fit by moments, which st.gmm and st.msm share."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.errors import (
    EstimationError,
    IdentificationWarning,
    SpecificationError,
    check_choice,
    check_limit,
)
from structest.core.files import PathLike
from structest.core.limits import MOST_STARTS
from structest.core.model import HasMomentWeights
from structest.core.parameters import Parameters, Params
from structest.estimators.moments.conditions import Conditions
from structest.estimators.moments.findings import covariance_kinds, default_errors, findings
from structest.estimators.moments.reliability import (
    CHOSEN_COVERAGE,
    SHOWN_COVERAGE,
    expected_coverage,
)
from structest.estimators.moments.search import Criterion, continuous_minimum, gave_up
from structest.estimators.moments.weights import Variance, diagonal_shares, first_root, matrix_root
from structest.optimize.back_ends import OPTIMIZERS
from structest.optimize.differences import DEFAULT_STEP, step_sizes
from structest.optimize.jumps import find_jumps
from structest.optimize.multistart import RANKING_TOLERANCE, multistart, random_starts, start_record
from structest.optimize.objective import Point, Search
from structest.optimize.trust_region import TOLERANCE
from structest.results.conclude import conclude
from structest.results.covariance import ROBUST, check_clusters, is_clustered
from structest.results.estimates import NO_VARIATION, Estimates, Estimator, Optimum
from structest.results.fit import Fit
from structest.runtime.checkpoint import Checkpoint, Job
from structest.runtime.devices import describe_devices
from structest.runtime.progress import Progress
from structest.runtime.tasks import check_executor

WEIGHTINGS = ("one-step", "two-step", "iterated", "continuous")
_VALUE_ONLY = ("newton", "scipy-nelder-mead")
_SHAPING = ("weighting", "automatic", "center", "starts", "seed", "draws", "step")
_MOST_STEPS = 100
_NEARBY_ITERATIONS = 500
_FIRST_TOLERANCE = 1e-4  # the first step only has to give good weights


@dataclass(frozen=True)
class MethodOfMoments(Estimator):
    """The settings of st.gmm and st.msm. The fit fills in those from `first_weights` on.

    `first_weights` is "default", the name of a rule, or "given" for a matrix in the fit's tables.
    If `automatic`, two steps give way to one where the sample is too small to estimate the weights.
    """

    weighting: str
    center: bool
    optimizer: str
    max_iterations: int
    tolerance: float
    starts: int
    seed: int
    automatic: bool = False
    first_weights: str = "given"
    matched: bool = False
    pooled: bool = False
    draws: int = 0
    moments: list[str] | None = None

    @property
    def unshared_noise(self) -> bool:
        return bool(self.draws and self.pooled)

    def refit(self, fit: Estimates, data: Dataset, fixed: Params) -> Fit:
        conditions = self._conditions(fit, data, fit._holding(fixed), self.seed)
        weights: pd.DataFrame | str | None = self.first_weights
        if self.first_weights == "given":  # the first release kept the last step's alone
            weights = fit.tables.get("first_weights", fit.tables["weight_matrix"])
        elif self.first_weights == "default":
            weights = None
        kind = "classical" if fit.covariance_kind == "classical" else None
        start = np.array([fit.params[name] for name in conditions.parameters.layout.free])
        plan = replace(self, starts=1, optimizer="newton")
        return fit_moments(fit.method, conditions, plan, weights, kind, None, None, False, start)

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
        held, table = fit._holding(fixed), fit.tables["moments"]
        seed = int(random.integers(2**31)) if random and self.pooled else self.seed
        conditions = self._conditions(fit, data, held, seed)
        if conditions.names != list(table.index):
            lacking = ", ".join(sorted(set(table.index) ^ set(conditions.names)))
            raise EstimationError(f"These data change the model's moments: {lacking}.")
        x = np.array([(start or fit.params)[name] for name in held.layout.free])
        target = table["gap"].to_numpy() * conditions.size if resampled else 0.0
        criterion = replace(self._criterion(fit, conditions), target=target).rescaled(x)
        search = criterion.minimum(x, "newton", _NEARBY_ITERATIONS, TOLERANCE)
        identify = partial(criterion.identification, search.point.x)
        return Optimum(held.named(search.point.x), search, identify)

    def linear_form(self, fit: Estimates) -> tuple[Callable[[Parameters], np.ndarray], np.ndarray]:
        conditions = self._conditions(fit, fit._own_share()[1], fit.parameters, self.seed)
        x, identified = fit.free_vector, fit.require_result().identified
        response = identified @ self._criterion(fit, conditions).response(x, identified)
        return lambda held: replace(conditions, parameters=held).terms(x), response

    def error_tables(self, fit: Estimates) -> dict[str, pd.DataFrame]:
        conditions = self._conditions(fit, fit._own_share()[1], fit.parameters, self.seed)
        criterion, found = self._criterion(fit, conditions), fit.require_result()
        return default_errors(criterion, fit.free_vector, found, fit._freedom(ROBUST), False)[1]

    def _conditions(self, fit: Estimates, data: Dataset, held: Parameters, seed: int) -> Conditions:
        settings = self.matched, self.draws, seed, self.step, self.moments
        return Conditions(fit.model, held, data, *settings)

    def _criterion(self, fit: Estimates, conditions: Conditions) -> Criterion:
        root = matrix_root(fit.tables["weight_matrix"].to_numpy())
        return Criterion(Variance(conditions, "sandwich", True), root)


def fit_moments(
    method: str,
    conditions: Conditions,
    plan: MethodOfMoments,
    weight_matrix: Any,
    covariance: str | None,
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool | None,
    search_start: np.ndarray | None = None,
) -> Fit:
    conditions = replace(conditions, with_unit_slopes=plan.weighting == "continuous")
    model, data, parameters = conditions.model, conditions.data, conditions.parameters
    kind = covariance = covariance or ROBUST
    if covariance == ROBUST:
        kind = "cluster" if is_clustered(data.units) else "sandwich"
    _check_request(conditions, plan, kind, executor)
    reporter, x = Progress(progress), parameters.vector("start")
    reporter.say(
        f"{len(x)} free parameters, {len(conditions.names)} moments, on {describe_devices()}"
    )
    _check_start(conditions, x)
    if conditions.step is None and (jumping := _jumping(conditions, x)):
        warnings.warn(
            f"The moments {', '.join(jumping[:8])} jump as the parameters change, which exact "
            f"derivatives miss. Finite differences are used, as with step={DEFAULT_STEP}.",
            stacklevel=4,
        )
        conditions = replace(conditions, step=DEFAULT_STEP)
        _check_request(conditions, plan, kind, executor)
    first = Criterion(
        Variance(conditions, kind, plan.center),
        first_root(conditions, conditions.at(x), weight_matrix),
    )
    rule = weight_matrix if isinstance(weight_matrix, str) else "given"
    plan = replace(
        plan,
        first_weights="default" if weight_matrix is None else rule,
        moments=conditions.names if conditions.chosen else None,
        **{name: getattr(conditions, name) for name in ("matched", "pooled", "draws", "step")},
    )
    options = {name: getattr(plan, name) for name in _SHAPING} | {
        "method": method,
        "covariance": kind,
        "moments": conditions.names,
        "first_weights": [f"{weight:.6g}" for weight in np.sum(first.root**2, axis=0)],
    }
    saved = Checkpoint(checkpoint, Job("moments", model, options, data.units, parameters))
    if checkpoint:
        _check_stored_moments(conditions, saved)
    shares = None
    if rule == "diagonal" or (weight_matrix is None and not isinstance(model, HasMomentWeights)):
        shares = diagonal_shares(conditions, conditions.at(x))
    steps = _Steps(first.rescaled(x), shares, plan, saved, reporter)
    tables, x = {}, x if search_start is None else search_start
    if plan.first_weights == "given":
        names = pd.Index(conditions.names, name="moment")
        tables["first_weights"] = pd.DataFrame(first.root.T @ first.root, names, names)
    if plan.starts > 1:
        points = random_starts(parameters, x, plan.starts, plan.seed)
        search_from = partial(_search_from, steps.first, plan)
        x, tables["starts"] = multistart(search_from, points, executor, steps.saved, reporter)
    with reporter.bar("iterations") as advance:
        criterion, search = steps.run(x, advance)
    reporter.say(f"{search.message}: {search.point.value:,.4f}")
    found: dict[str, Any] = {"identification": None, "covariances": {}, "tables": {}}
    if search.converged:
        plan, x = steps.plan, search.point.x
        noisy = steps.coverage(criterion, x, plan.weighting) < SHOWN_COVERAGE
        found = findings(criterion, x, plan.weighting, noisy)
    found["tables"] |= tables
    fit = conclude(
        method,
        model,
        data,
        parameters,
        search,
        criterion.objective(),
        covariance_kind=covariance,
        options=asdict(plan),
        estimator=plan,
        **found,
    )
    if silent := [name for name, why in fit.status.items() if why == NO_VARIATION]:
        warnings.warn(
            f"There is no standard error for {', '.join(silent)}: the moments do not vary between "
            f"{data.units.plural}, as with a sample of one or a perfect fit.",
            IdentificationWarning,
            stacklevel=3,
        )
    return fit


def _check_stored_moments(conditions: Conditions, saved: Checkpoint) -> None:
    """Refuse a checkpoint whose moments have changed, as seen at a point near the start.

    At the start itself, a parameter at 0 would hide an edit to its term.
    """
    parameters = conditions.parameters
    x = parameters.vector("start")
    x = x + step_sizes(parameters, x, 0.05) * np.random.default_rng(0).uniform(0.5, 1, len(x))
    terms = conditions.terms(np.minimum(x, parameters.vector("upper")))
    found = conditions.mean(terms)
    if (stored := saved.get("moments")) is None:
        saved.set("moments", found.tolist())
    else:
        saved.require_same(stored, found, 1e-8 * conditions.mean(np.abs(terms)))


def _check_request(
    conditions: Conditions, plan: MethodOfMoments, kind: str, executor: Executor | None
) -> None:
    rough, continuous = conditions.step is not None, plan.weighting == "continuous"
    check_choice("weighting", plan.weighting, WEIGHTINGS)
    check_choice("optimizer", plan.optimizer, _VALUE_ONLY if rough else OPTIMIZERS, list_all=True)
    check_clusters(conditions.data.units)
    if kind == "cluster" and not is_clustered(conditions.data.units):
        raise SpecificationError("Clustered errors need `cluster`, a column that groups the units.")
    check_choice("covariance", kind, [ROBUST, *covariance_kinds(conditions)])
    moments, free = len(conditions.names), len(conditions.parameters.layout.free)
    if not free:
        raise SpecificationError("Every parameter is fixed, so there is nothing to estimate.")
    if moments < free:
        raise SpecificationError(
            f"{free} free parameters need at least as many moments, and the model gives {moments}. "
            "Add moments, or fix parameters."
        )
    if continuous and (rough or kind == "classical"):
        raise SpecificationError(
            'Continuous updating needs exact derivatives and robust weights. Use "iterated".'
        )
    if min(plan.starts, plan.max_iterations) < 1 or not plan.tolerance > 0:
        raise SpecificationError(
            "starts and max_iterations must be 1 or more, and tolerance positive."
        )
    check_limit("starts", plan.starts, MOST_STARTS)
    check_executor(executor)


def _check_start(conditions: Conditions, x: np.ndarray) -> None:
    at, names = conditions.at(x), np.array(conditions.names)
    advice = "at the starting values. Check the data, and the values in `start` and `fixed`."
    bad = ~np.isfinite(at.terms)
    if bad.any():
        conditions.untraced(x)  # given plain numbers, a model may name the cause itself
    listed = ", ".join(names[bad.any(axis=0) | ~np.isfinite(at.jacobian).all(axis=1)][:8])
    if not bad.all(axis=0).any():
        rows = np.flatnonzero(bad.any(axis=1))
        conditions.data.units.refuse(rows, f"a moment ({listed}) is not finite {advice}")
    if listed or not np.isfinite(at.total).all():
        raise EstimationError(f"The moments {listed} or their slopes are not finite {advice}")
    if not at.jacobian.any():
        cure = "Try other starts."
        if conditions.step is None:
            cure = "If they are step functions of the parameters, pass step=0.1. Else try others."
        raise EstimationError(f"No moment responds to any parameter at the starting values. {cure}")


def _jumping(conditions: Conditions, x: np.ndarray) -> list[str]:
    """The moments that jump near `x`, or just inside the bounds that it lies on."""

    def probe(x: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = conditions.at(x)
        return at.total, at.jacobian @ step

    lower, upper = map(conditions.parameters.vector, ("lower", "upper"))
    steps = np.minimum(step_sizes(conditions.parameters, x, DEFAULT_STEP), (upper - lower) / 2)
    inside = np.clip(x, lower + steps, upper - steps)
    jumps = find_jumps(probe, inside, np.diag(steps), lower, upper)
    return [name for name, jump in zip(conditions.names, jumps, strict=True) if jump]


def _search_from(criterion: Criterion, plan: MethodOfMoments, x: np.ndarray) -> dict[str, Any]:
    search = criterion.minimum(x, plan.optimizer, plan.max_iterations, RANKING_TOLERANCE)
    return start_record(search, objective=search.point.value)


@dataclass
class _Steps:
    """The searches, each with the weights that the one before it gives.

    `shares` are those of `diagonal_shares`, if the first weights are the "diagonal" ones.
    """

    first: Criterion
    shares: np.ndarray | None
    plan: MethodOfMoments
    saved: Checkpoint
    reporter: Progress

    def run(self, x: np.ndarray, advance: Callable[[str], None]) -> tuple[Criterion, Search]:
        plan, conditions = self.plan, self.first.conditions
        state = self.saved.get("search")
        if state is None:
            state = {"step": 1, "anchor": x.tolist(), "x": x.tolist(), "history": []}
        else:
            self.reporter.say(
                f"resuming step {state['step']} after {len(state['history'])} iterations"
            )
        # With as many moments as parameters, all weights give one answer.
        weighting = plan.weighting
        if len(conditions.names) == len(x) and weighting != "one-step":
            weighting = "two-step"
        while True:
            step, anchor = state["step"], np.array(state["anchor"])
            if step == 2 and len(conditions.names) > len(x):
                weighting = self._choose_weights(anchor)
            earlier = list(state["history"])
            record = partial(self._record, advance, state)
            criterion, search = self._search(step, weighting, anchor, np.array(state["x"]), record)
            search.history[:0] = earlier[:-1]
            x = search.point.x
            # The first step's verdict can wait: its weights may hide what the next ones see.
            if not search.converged and (step > 1 or gave_up(search)):
                return criterion, search
            if self._finished(step, weighting, criterion, anchor, x):
                return criterion, search
            if step == _MOST_STEPS:
                message = f"the weights still change after {step} steps"
                return criterion, replace(search, converged=False, message=message)
            self.reporter.say(f"step {step}: {search.point.value:,.4f}")
            here = x.tolist()
            state = {"step": step + 1, "anchor": here, "x": here, "history": search.history}
            self.saved.set("search", state)

    def coverage(self, criterion: Criterion, x: np.ndarray, weighting: str) -> float:
        """What is expected of the intervals, given how the criterion's weights were estimated."""
        given = self.shares is None if weighting == "one-step" else False
        if given or criterion.variance.kind == "classical" or len(criterion.root) == len(x):
            return 1.0
        return expected_coverage(criterion, x, self.shares if weighting == "one-step" else None)

    def _choose_weights(self, x: np.ndarray) -> str:
        """After the first step: the weighting to go on with, which `plan` then records."""
        plan, variance = self.plan, self.first.variance
        if plan.weighting == "one-step":
            return plan.weighting
        lone = variance.lone(at := self.first.conditions.at(x))
        if lone and not plan.automatic:
            raise EstimationError(
                f"One unit or cluster alone informs each of the moments {', '.join(lone[:8])}, so "
                'the data cannot give their variances. Set weighting="one-step". For published '
                "cells, pass weight_matrix=1 / se**2 too, which is weighted least squares."
            )
        if not plan.automatic:
            return plan.weighting
        if not lone:
            efficient = Criterion(variance, variance.efficient_root(at))
            if self.coverage(efficient, x, plan.weighting) >= CHOSEN_COVERAGE:
                return plan.weighting
        self.plan = replace(plan, weighting="one-step")
        chosen = plan.first_weights != "default"
        if not chosen and self.coverage(self.first, x, "one-step") < CHOSEN_COVERAGE:
            self.first, self.shares = replace(self.first, root=np.eye(len(at.total))), None
            self.plan = replace(self.plan, first_weights="identity")
        return "one-step"

    def _record(self, advance: Callable[[str], None], state: dict[str, Any], point: Point) -> None:
        state["x"], state["history"] = point.x.tolist(), [*state["history"], point.value]
        self.saved.set("search", state)
        advance(f"step {state['step']}, objective {point.value:,.4f}")

    def _search(
        self,
        step: int,
        weighting: str,
        anchor: np.ndarray,
        x: np.ndarray,
        record: Callable[[Point], None],
    ) -> tuple[Criterion, Search]:
        """One search, with weights estimated at `anchor`."""
        plan, variance, conditions = self.plan, self.first.variance, self.first.conditions
        if weighting == "continuous" and step == 3:
            return continuous_minimum(variance, x, plan.max_iterations, record)
        if step == 1:
            criterion = self.first
        elif weighting == "one-step":
            criterion = self.first.rescaled(anchor)
        elif len(conditions.names) == len(x):
            criterion = Criterion(variance, variance.reference_root(conditions.at(anchor)))
        else:
            criterion = Criterion(variance, variance.efficient_root(conditions.at(anchor)))
        optimizer = plan.optimizer if step == 1 and plan.starts == 1 else "newton"
        tolerance = max(plan.tolerance, _FIRST_TOLERANCE) if step == 1 else plan.tolerance
        return criterion, criterion.minimum(x, optimizer, plan.max_iterations, tolerance, record)

    def _finished(
        self, step: int, weighting: str, criterion: Criterion, anchor: np.ndarray, x: np.ndarray
    ) -> bool:
        """One-step weights get a second search too, once their size is known at the estimate."""
        if weighting != "iterated" or step == 1:
            return step == (3 if weighting == "continuous" else 2)
        moved = criterion.root @ criterion.conditions.at(x).jacobian @ (x - anchor)
        return bool(np.linalg.norm(moved) < (1e-7 if criterion.conditions.step is None else 0.1))
