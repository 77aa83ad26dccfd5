"""How well a fit predicts data, or moments, that it has not seen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float
from scipy.special import chdtrc, fdtrc

from structest.core.dataset import Dataset, Units
from structest.core.errors import SpecificationError, check_limit
from structest.core.files import PathLike
from structest.core.groups import group_units
from structest.core.model import HasLikelihood, HasMatchedMoments, HasMoments
from structest.core.parameters import Names, Params, select_names
from structest.core.status import Status
from structest.optimize.differences import central_differences, step_sizes
from structest.results.covariance import (
    clustered_variance,
    design_freedom,
    is_clustered,
    robust_variance,
    unit_weights,
)
from structest.results.derived import delta_errors
from structest.results.estimates import Estimates, Estimator, critical_value
from structest.results.summary import format_cell, text_table

MAIN_TABLE = "Observed against predicted"
FEWEST_UNITS = 10
"""A smaller group has no usable error, and its mean could show one person's answer."""
_MOST_CELLS = 1000
_DEFAULT_GROUPS, _UNITS_A_GROUP = 5, 50
_SIMULATIONS = 20


@runtime_checkable
class HasExpectedOutcomes(Protocol):
    def _expected_outcomes(
        self, params: Params, data: Dataset
    ) -> Mapping[str, tuple[Float[Array, "units"], Float[Array, "units"]]]:
        """Each unit's outcomes, as observed and as expected from its covariates. May be empty."""


class Gaps(NamedTuple):
    """The column "gap" of `table`, whose mean is zero if the model is right.

    `variance` is from the held-out sample alone, `slopes` are in the free parameters, and
    `with_estimate` is the covariance with those, where the two samples share people or clusters.
    """

    table: pd.DataFrame
    variance: np.ndarray
    slopes: np.ndarray
    with_estimate: np.ndarray | None = None
    least_variance: np.ndarray | None = None
    freedom: float = np.inf

    def rows(self, kept: np.ndarray) -> "Gaps":
        joint, least = (None if part is None else part[kept] for part in self[3:5])
        variance = self.variance[np.ix_(kept, kept)]
        return Gaps(self.table.iloc[kept], variance, self.slopes[kept], joint, least, self.freedom)


@runtime_checkable
class HeldOutFigures(Protocol):
    def _gaps(self, fit: Estimates) -> Gaps:
        """From the predictions of a fit that has not seen these figures."""


@runtime_checkable
class FitsFigures(Protocol):
    def _held_out(
        self, fit: Estimates, source: Dataset | pd.DataFrame | PathLike | None
    ) -> Gaps | None:
        """The figures that an estimator left out, or those of another table. None for microdata."""


@dataclass(frozen=True, repr=False)
class Validation:
    """What `fit.validate` finds.

    Args:
        held_out: What was held out, in words.
        loglik: The log-likelihood of the held-out data at the estimate, if the model has one.
        tables: Observed against predicted, by title. `lower` and `upper` are where the observed
            figure should lie if the model is right, given the noise of both samples.
        statistic: The Wald statistic of all the gaps in `table`. For a model that predicts
            nothing to compare, it is that of the held-out scores.
        df: How many gaps it tests.
        p: Its p-value.
        level: The confidence level of the bands.
        notes: What a reader should know.
    """

    held_out: str
    loglik: float | None
    tables: dict[str, pd.DataFrame]
    statistic: float
    df: int
    p: float
    level: float
    notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """The table whose gaps are tested. It is empty if the model predicts none."""
        return self.tables.get(MAIN_TABLE, pd.DataFrame())

    def _lines(self) -> list[str]:
        lines = [f"Held out: {self.held_out}."]
        if self.loglik is not None:
            lines.append(f"Their log-likelihood at the estimate is {self.loglik:,.2f}.")
        if np.isfinite(self.p):
            lines.append(
                f"Test that the model predicts them: {self.statistic:.4g} on {self.df} "
                f"degree{'s' * (self.df != 1)} of freedom, p = {self.p:.3g}."
            )
        return [*lines, *self.notes]

    def __repr__(self) -> str:
        tables = (f"{title}\n{text_table(table)}" for title, table in self.tables.items())
        return "\n\n".join(["\n".join(self._lines()), *tables])


def validate_figures(fit: Estimates, gaps: Gaps, moments: Names | None, level: float) -> Validation:
    gaps = gaps.rows(np.array(select_names(list(gaps.table.index), moments), int))
    _require_some(len(gaps.table))
    table, statistic, df, p, notes = _judge(fit, gaps, level)
    held_out = f"{len(table)} published figure{'s' * (len(table) != 1)}"
    return Validation(held_out, None, {MAIN_TABLE: table}, statistic, df, p, level, tuple(notes))


def validate_sample(
    fit: Estimates, data: Dataset | None, by: str | None, moments: Names | None, level: float
) -> Validation:
    """On new `data`, or with None on the moments that the fit left out of its own."""
    model, own = fit.require_model()
    if data is not None:
        _require_unseen(data.units, own.units)
    gaps = _mean_gaps(fit, own if data is None else data, data is None, by, moments)
    if gaps is None and (data is None or by or moments):
        raise SpecificationError(
            f"The {model.name} model has no moments to leave out, and none to group or choose. "
            "Pass held-out data alone."
        )
    table, statistic, df, p, notes = _judge(fit, gaps or _score_gaps(fit, data or own), level)
    tables = {MAIN_TABLE: table} if gaps else {}
    if data is None:
        held_out = f"{len(table)} moments of the estimation sample"
        return Validation(held_out, None, tables, statistic, df, p, level, tuple(notes))
    loglik, weights = None, unit_weights(data.units)
    if isinstance(model, HasLikelihood):
        loglik = float(weights @ np.where(weights > 0, model.loglik(fit.params, data), 0.0))
    if gaps is None:
        notes.append(
            "The model predicts no means to compare, so the test is of the held-out scores: it "
            "asks whether the same parameters fit both samples."
        )
    tables |= _tables_of_fit(fit, data, level)
    held_out = f"{len(data):,} {data.units.plural} in {data.units.source}"
    return Validation(held_out, loglik, tables, statistic, df, p, level, tuple(notes))


def _require_unseen(new: Units, fitted: Units) -> None:
    """Refuse data that hold every row of the fit's. Only distinct rows can show that."""
    shared = fitted.frame.columns.intersection(new.frame.columns)
    old, rows = (pd.util.hash_pandas_object(u.frame[shared], index=False) for u in (fitted, new))
    if old.is_unique and old.isin(rows).all() and fitted.weight_type != "frequency":
        raise SpecificationError(
            f"{new.source} holds every row that the fit was estimated on. Pass only the others."
        )


def _require_some(count: int) -> None:
    if not count:
        raise SpecificationError(
            "Nothing is held out. Pass new data, or leave some moments out of the fit with "
            'moments=["!name"].'
        )


def _judge(
    fit: Estimates, gaps: Gaps, level: float
) -> tuple[pd.DataFrame, float, int, float, list[str]]:
    """The table with bands, the test of its gaps, and notes."""
    table, gap = gaps.table.copy(), gaps.table["gap"].to_numpy()
    status = delta_errors(fit, gap, gaps.slopes, None)[1]
    lost = np.isin(status, (Status.UNDEFINED, Status.NO_DERIVATIVE, Status.NOT_IDENTIFIED))
    slopes = np.where(lost[:, None], 0.0, gaps.slopes)
    from_estimate = slopes @ fit.free_covariance() @ slopes.T
    if gaps.with_estimate is not None:
        from_estimate += gaps.with_estimate @ slopes.T + slopes @ gaps.with_estimate.T
    variance = gaps.variance + from_estimate
    scale = np.diag(gaps.variance) + np.abs(np.diag(from_estimate))
    if gaps.least_variance is not None:
        scale = np.maximum(scale, gaps.least_variance)
        added = np.maximum(gaps.least_variance - np.diag(gaps.variance), 0)
    else:
        added = np.zeros(len(gap))
    lost |= np.diag(variance) + added <= 1e-8 * scale
    tested = _independent(variance + np.diag(added * (np.diag(variance) <= 0)), ~lost)
    variance += np.diag(added)
    se = np.where(lost, np.nan, np.sqrt(np.abs(np.diag(variance))))
    freedom = min(gaps.freedom, fit._freedom())
    centre, margin = table.get("predicted", 0.0), critical_value(level, freedom) * se
    table = table.assign(se=se, lower=centre - margin, upper=centre + margin, z=gap / se)
    if lost.any():
        table["status"] = np.where(lost & (status == ""), Status.NO_VARIATION, status)
    count = len(tested)
    if not 0 < count <= freedom:
        note = (
            f"There is no test: {count} gaps can be tested, with {freedom:.0f} degrees of freedom."
        )
        return table, np.nan, count, np.nan, [note]
    z = (gap / se)[tested]
    correlation = variance[np.ix_(tested, tested)] / np.outer(se[tested], se[tested])
    statistic = float(z @ np.linalg.solve(correlation, z))
    p, rest = chdtrc(count, statistic), freedom - count + 1
    if np.isfinite(freedom):  # Hotelling's T-squared, since the variance is estimated
        p = fdtrc(count, rest, statistic * rest / (count * freedom))
    return table, statistic, count, float(p), []


def _independent(variance: np.ndarray, usable: np.ndarray) -> list[int]:
    """The usable gaps that do not follow from earlier ones, as the last of several shares does."""
    rest, kept = variance.copy(), []
    for k in np.flatnonzero(usable):
        if rest[k, k] > 1e-6 * variance[k, k]:
            rest -= np.outer(rest[k], rest[k] / rest[k, k])
            kept.append(int(k))
    return kept


class _Means(NamedTuple):
    """What is compared for each unit. Without `observed`, `predict` gives the gap's negative."""

    names: list[str]
    observed: np.ndarray | None
    predict: Callable[[Params], Array]
    draws: int = 0


def _means(fit: Estimates, data: Dataset, moments_first: bool) -> _Means | None:
    model = fit.require_model()[0]
    if isinstance(model, HasExpectedOutcomes) and not moments_first:
        expect = partial(model._expected_outcomes, data=data)
        observed = {name: pair[0] for name, pair in expect(fit.params).items()}

        def expected(params: Params) -> Array:
            found = expect(params)
            return jnp.column_stack([found[name][1] for name in observed])

        if observed:
            return _Means(list(observed), np.column_stack(list(observed.values())), expected)
    try:
        names = list(model.moment_names(data)) if hasattr(model, "moment_names") else []
    except SpecificationError:  # this form of the model has none
        names = []
    if not names:
        return None
    if isinstance(model, HasMoments):
        return _Means(names, None, lambda params: -model.moments(params, data))
    assert isinstance(model, HasMatchedMoments)
    draws = _SIMULATIONS if fit.options.get("draws") else 0
    keys = (
        jax.random.split(jax.random.key(fit.options.get("seed", 0) + 1), draws) if draws else [None]
    )

    def predict(params: Params) -> Array:
        each = [jnp.atleast_2d(model.predicted_moments(params, data, key)) for key in keys]
        return sum(each[1:], each[0]) / len(each)

    return _Means(names, np.asarray(model.observed_moments(data), float), predict, draws)


def _mean_gaps(
    fit: Estimates, data: Dataset, own: bool, by: str | None, chosen: Names | None
) -> Gaps | None:
    """Observed less predicted means, in each group."""
    means = _means(fit, data, own and fit.method != "mle")
    if means is None:
        return None
    used = list(fit.tables["moments"].index) if own and "moments" in fit.tables else []
    kept = [k for k in select_names(means.names, chosen) if by or means.names[k] not in used]
    _require_some(len(kept))
    units, weights = data.units, unit_weights(data.units)
    predicted = np.asarray(means.predict(fit.params))[:, kept]
    if pooled := len(predicted) < len(units):
        if by:
            raise SpecificationError("This model predicts for the whole sample, not by group.")
        predicted = np.broadcast_to(predicted, (len(units), len(kept)))
    observed = 0 * predicted if means.observed is None else means.observed[:, kept]
    observed, predicted = (np.where(weights[:, None] > 0, v, 0.0) for v in (observed, predicted))
    single = means.observed is not None and len(means.names) == 1 and not pooled
    member, labels, counts = _groups(units, by, predicted[:, 0] if single else None)
    check_limit("The number of groups times that of moments", len(labels) * len(kept), _MOST_CELLS)
    shares = member / (weights @ member)
    averaging = (weights[:, None] * shares).T

    def gaps_at(x: np.ndarray) -> np.ndarray:
        each = np.asarray(means.predict(fit.parameters.named(x)))[:, kept]
        return (averaging @ (observed - np.where(weights[:, None] > 0, each, 0.0))).ravel()

    # Finite differences serve every model, and compile nothing beyond the prediction itself.
    gap, steps = gaps_at(fit.free_vector), _small_steps(fit)
    slopes = central_differences(gaps_at, fit.free_vector, fit.parameters, steps)
    centred = observed - predicted - member @ gap.reshape(len(labels), -1)
    terms = (shares[:, :, None] * centred[:, None]).reshape(len(units), -1)
    variance, count = _design_variance(terms, units), np.repeat(counts, len(kept))
    if not is_clustered(units):
        variance = variance * np.sqrt(np.outer(*[count / (count - 1)] * 2))
    if pooled and means.draws:
        variance = variance * (1 + 1 / means.draws)
    table = pd.DataFrame({"observed": (averaging @ observed).ravel(), "gap": gap})
    table.insert(1, "predicted", table["observed"] - gap)
    # A whole number with mean m varies at least as the two nearest would. That keeps a rare
    # outcome, which nobody in a group happens to have, from looking certain.
    part = (predicted % 1) * np.isclose(observed, observed.round()).all(axis=0)
    power = 1 if units.weight_type == "frequency" else 2
    least = ((weights[:, None] ** power * shares**2).T @ (part * (1 - part))).ravel()
    if means.observed is None:
        table, least = table[["gap"]], 0 * least
    index = pd.MultiIndex.from_product([labels, [means.names[k] for k in kept]])
    index = index.swaplevel().set_names(["moment", labels.name])
    table = table.assign(units=count).set_axis(index if labels.name else index.droplevel(1))
    # Hotelling's degrees of freedom that give the sum of the groups' own statistics its mean.
    freedom = (len(gap) + 1) / (len(kept) + 1) / np.mean(1 / (counts - 1))
    freedom = min(freedom, design_freedom(units)) if is_clustered(units) else freedom
    return Gaps(table, variance, slopes, _with_estimate(fit, terms, units, own), least, freedom)


def _small_steps(fit: Estimates) -> np.ndarray:
    """The fit's own steps if its model jumps, and otherwise a small share of a standard error."""
    steps = step_sizes(fit.parameters, fit.free_vector, fit.estimator.step or 1e-5)
    small = 1e-3 * np.linalg.norm(fit.require_result().identified, axis=1)
    return (
        steps
        if fit.estimator.step
        else np.where(small > 1e-4 * steps, np.minimum(steps, small), steps)
    )


def _groups(
    units: Units, by: str | None, predicted: np.ndarray | None
) -> tuple[np.ndarray, pd.Index, np.ndarray]:
    """Who is in each group [units, groups], and their labels and sizes."""
    weights = unit_weights(units)
    copies = weights if units.weight_type == "frequency" else 1.0 * (weights > 0)
    cell, labels = np.zeros(len(units), int), pd.Index(["all"])
    if by is not None:
        groups = group_units(units, by)
        cell, crossed = groups.cell, pd.MultiIndex.from_product(groups.axes.values())
        names = [", ".join(map(format_cell, row)) for row in crossed]
        labels = pd.Index(names if crossed.nlevels > 1 else crossed.get_level_values(0), name=by)
    elif predicted is not None and (most := min(_DEFAULT_GROUPS, len(units) // _UNITS_A_GROUP)) > 1:
        below = pd.Series(predicted).rank(method="min").to_numpy() - 1
        cell, found = pd.factorize((most * below) // len(units), sort=True)
        labels = pd.RangeIndex(1, len(found) + 1, name="group, by rising prediction")
    counts = np.bincount(cell, copies, len(labels))
    if (small := (counts > 0) & (counts < FEWEST_UNITS)).any() and (by or len(labels) == 1):
        raise SpecificationError(
            f"The group {labels[small][0]} has fewer than {FEWEST_UNITS} {units.plural}, which is "
            "too few for an error. Join it to another, or hold out more."
        )
    if small.any() or (by is None and labels.name and len(labels) == 1):
        return _groups(units, None, None)
    present = np.flatnonzero(counts)
    return 1.0 * (cell[:, None] == present), labels[present], counts[present]


def _design_variance(terms: np.ndarray, units: Units) -> np.ndarray:
    return (
        clustered_variance(terms, units)[0]
        if is_clustered(units)
        else robust_variance(terms, units)
    )


def _with_estimate(fit: Estimates, terms: np.ndarray, units: Units, own: bool) -> np.ndarray | None:
    """The covariance of the gaps with the estimate, through shared people or clusters."""
    fitted = fit.require_model()[1].units
    clustered = units.clusters is not None and fitted.clusters is not None
    if not own and (not clustered or type(fit.estimator) is Estimator):
        return None
    equations, response = fit.estimator.linear_form(fit)
    influence = equations(fit.parameters) @ response.T
    if own:
        return _design_variance(np.hstack([terms, influence]), units)[
            : terms.shape[1], -len(response) :
        ]
    new, old = _cluster_totals(terms, units).align(_cluster_totals(influence, fitted), "inner", 0)
    return new.to_numpy().T @ old.to_numpy()


def _cluster_totals(terms: np.ndarray, units: Units) -> pd.DataFrame:
    """By stratum and cluster, less each stratum's mean."""
    keys = [np.broadcast_to(np.array(k, str), len(units)) for k in (units.strata, units.clusters)]
    totals = pd.DataFrame(terms * unit_weights(units)[:, None]).groupby(keys).sum()
    return totals - totals.groupby(level=0).transform("mean")


def _score_gaps(fit: Estimates, data: Dataset) -> Gaps:
    """The held-out scores, whose sum is near zero if the same parameters fit both samples."""
    weights, x = unit_weights(data.units), fit.free_vector

    def scores(x: np.ndarray) -> np.ndarray:
        moved = replace(fit, data=data, params=fit.parameters.named(x))
        return fit.estimator.linear_form(moved)[0](fit.parameters)

    identified, each = fit.require_result().identified, scores(x)
    steps = _small_steps(fit)
    hessian = central_differences(lambda x: weights @ scores(x), x, fit.parameters, steps)
    # Only the directions that the fit determines can be tested.
    slopes = identified.T @ hessian @ identified @ np.linalg.pinv(identified)
    terms, units = each @ identified, data.units
    freedom = design_freedom(units) if is_clustered(units) else np.inf
    table, shared = pd.DataFrame({"gap": weights @ terms}), _with_estimate(fit, terms, units, False)
    return Gaps(table, _design_variance(terms, units), slopes, shared, None, freedom)


def _tables_of_fit(fit: Estimates, data: Dataset, level: float) -> dict[str, pd.DataFrame]:
    """The model's own tables. Where one gives its sample's error, the estimate's is added."""
    model, x = fit.require_model()[0], fit.free_vector
    found = model.diagnostics(fit.params, data).items()
    tables = {title: table for title, table in found if {"observed", "predicted"} <= set(table)}
    banded = [title for title, table in tables.items() if "se" in table]
    variances = {title: tables[title]["se"] ** 2 for title in banded}
    values, vectors = np.linalg.eigh(fit.free_covariance())
    box, small = (fit.parameters.vector("lower"), fit.parameters.vector("upper")), 1e-4
    for direction in (vectors * np.sqrt(values.clip(0))).T[values > 0] if banded else ():
        moved = model.diagnostics(fit.parameters.named(np.clip(x + small * direction, *box)), data)
        for title in banded:
            variances[title] += ((moved[title] - tables[title])["predicted"] / small) ** 2
    for title, variance in variances.items():
        table, se = tables[title], variance**0.5
        margin = critical_value(level, fit._freedom()) * se
        shares = table[["observed", "predicted"]].stack().between(0, 1).all()
        lower, upper = (table["predicted"] + side * margin for side in (-1, 1))
        ends = (0, 1) if shares and "lower" in table else (None, None)
        tables[title] = table.assign(se=se, lower=lower.clip(*ends), upper=upper.clip(*ends))
    return tables
