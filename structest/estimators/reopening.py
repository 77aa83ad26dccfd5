"""A saved fit joined to its model and rows, once they are seen to give its objective again."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.errors import StorageError, StructestError
from structest.core.model import HasApproximateSolution, Model
from structest.estimators.mle.likelihood import Likelihood, require_likelihood
from structest.estimators.mle.misdating import allowing_for_misdating
from structest.estimators.moments.conditions import Conditions
from structest.estimators.moments.indirect import CHECK, PredictsRows, predicted_sums
from structest.estimators.published.distance import MinimumDistance
from structest.results.covariance import unit_weights
from structest.results.fit import Fit
from structest.results.storage.folder import FIRST_SAVED_IN
from structest.results.storage.rows import find_rows, given_rows
from structest.runtime.xla import entry_point

_OTHER_GRID = 0.05
"""An assumption: how far an earlier release's grid may move a log-likelihood, or a moment in its
standard errors."""

_CHANGED = (
    "so the model, a value that it reads or structest has changed. Load it with the model that "
    "was fitted, or fit again."
)


@entry_point
def reopen(fit: Fit, model: Model, frames: Mapping[str, pd.DataFrame], source: Any) -> Fit:
    """Without rows, or if the objective differs, the fit has no data and says why when asked."""
    fit = replace(fit, model=model)
    data = None if source is None else given_rows(fit, model, frames, source)
    try:
        if data is None and "published_rows" in fit.tables:
            data = model.read(fit.tables["published_rows"])
        data = find_rows(fit, model, frames) if data is None else data
        return replace(fit, data=data, tables={**fit.tables, **computed_again(fit, model, data)})
    except StructestError as error:
        return replace(fit, sample=replace(fit.sample, lacking=str(error)))


def computed_again(fit: Fit, model: Model, data: Dataset) -> dict[str, pd.DataFrame]:
    """Check the objective, and give back what the save withheld."""
    if not (fit.converged and math.isfinite(fit.objective)):
        return {}
    if len(data) != fit.sample.size:
        raise StorageError(
            f"It was estimated on {fit.sample.size:,} {fit.sample.plural}, and these rows hold "
            f"{len(data):,}, as they would for one process of several."
        )
    if new := [name for name in model.parameters(data) if name not in fit.params]:
        raise StorageError(f'It has no parameter "{new[0]}", {_CHANGED}')
    if isinstance(fit.estimator, MinimumDistance):
        return _from_figures(fit, fit.estimator, data)
    if fit.method == "minimum_distance":  # joined to figures, whose prediction is not saved
        return {}
    if CHECK in fit.options:
        found = predicted_sums(cast(PredictsRows, model), fit.params, data)
        if not np.allclose(found, fit.options[CHECK], rtol=1e-8):
            raise StorageError(f"It predicts other choices, {_CHANGED}")
        return {}
    if fit.method == "mle":
        return _from_likelihood(fit, model, data)
    return _from_moments(fit, model, data) if fit.method in ("gmm", "msm") else {}


def _allowance(fit: Fit, model: Model, usual: float) -> float:
    """Fits of the first format interpolated between other points."""
    approximate = isinstance(model, HasApproximateSolution) and model._has_kinks()
    return _OTHER_GRID if approximate and fit.versions.get(FIRST_SAVED_IN) == "1" else usual


def _from_likelihood(fit: Fit, model: Model, data: Dataset) -> dict[str, pd.DataFrame]:
    require_likelihood(model)
    units, x = data.units, fit.free_vector
    likelihood = allowing_for_misdating(
        Likelihood(model, fit.parameters, data, unit_weights(units))
    )
    found = likelihood.point(x).value
    if not math.isclose(found, fit.objective, rel_tol=1e-8, abs_tol=_allowance(fit, model, 1e-7)):
        raise StorageError(
            f"Its log-likelihood was {-fit.objective:.10g} and is now {-found:.10g}, {_CHANGED}"
        )
    types = fit.tables.get("posterior_types")
    if types is None or len(types):
        return {}
    index = pd.Index(units.ids, name=units.noun)
    return {"posterior_types": pd.DataFrame(likelihood.type_posterior(x), index, types.columns)}


def _from_figures(fit: Fit, estimator: MinimumDistance, data: Dataset) -> dict[str, pd.DataFrame]:
    distance = estimator._distance(replace(fit, data=data), data, fit.parameters)
    distance.published._check(fit.parameters)
    table, gap = fit.tables["moments"], distance.total(fit.free_vector)
    for name in table.index[~((table["gap"] - gap).abs() <= 1e-4 * table["se"])]:
        raise StorageError(f'It predicts another value for "{name}", {_CHANGED}')
    return {}


def _from_moments(fit: Fit, model: Model, data: Dataset) -> dict[str, pd.DataFrame]:
    settings = (fit.options[name] for name in ("matched", "draws", "seed", "step", "moments"))
    conditions, table = Conditions(model, fit.parameters, data, *settings), fit.tables["moments"]
    if conditions.names != list(table.index):
        raise StorageError(f"It has other moments, {_CHANGED}")
    terms = conditions.terms(fit.free_vector)
    gap = pd.Series(conditions.mean(terms), table.index)
    margin = (
        _allowance(fit, model, 1e-4) * table.get("moment_se", table["se"]).fillna(0.0)
        + 1e-9 * conditions.mean(np.abs(terms))
        + 1e-12
    )
    if (moved := table["gap"].notna() & ~((gap - table["gap"]).abs() <= margin)).any():
        name = moved.idxmax()
        raise StorageError(
            f'Its moment "{name}" was {table["gap"][name]:.6g} and is now {gap[name]:.6g}, '
            f"{_CHANGED}"
        )
    return {"moments": table.assign(gap=table["gap"].fillna(gap))}
