"""Whether a panel measures how births respond to the risk of HIV.

That takes variation in perceived risk which tastes cannot mimic. A column that might hold some is
not enough, as random test results would pass, so each source is tested.
"""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy.special import fdtrc

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.data.formula import CONSTANT
from structest.dynamic.fitting.cells import unit_shares, variance_of_sums
from structest.models.papers.fertility.panel.diagnostics import predicted_births
from structest.models.papers.fertility.settings import FertilitySettings
from structest.results.estimates import critical_value

_SOURCE_LEVEL = 0.001
"""An assumption: a source counts if chance would give one as strong less often than this."""
_RESPONSE_LEVEL = 0.99
"""An assumption: the level of the interval for the observed response."""


def _columns(model: FertilitySettings, data: Dataset, hazard: str) -> tuple[np.ndarray, dict]:
    """The covariates [women, k] of tastes, and the hazard's others by their `Column`."""
    designs = data.labels["declared"].regressors(data.arrays.declared)
    regressors = {n: x for n, (_, x) in designs.items()}
    equations = [e for e, _ in designs.values()]
    tastes = [e for e in equations if e.name not in ("perceived", "actual")]
    used = {name for e in tastes for column in e.columns for name in column.variables}
    used |= {*model.extended.covariates, "marriage_age"}
    (own,) = (equation for equation in equations if equation.name == hazard)
    excluded = {
        column: np.asarray(regressors[hazard].steady[:, k])
        for k, column in enumerate(own.steady)
        if column.name != CONSTANT and not column.variables & used
    }
    # The prior's columns are left out, as they hold her children.
    steady = [regressors[e.name].steady for e in tastes if e.name != "prior"]
    return np.hstack(steady), excluded


def _residuals(values: np.ndarray, controls: np.ndarray, weights: np.ndarray) -> np.ndarray:
    root = np.sqrt(weights)
    return values - controls @ np.linalg.lstsq(controls * root[:, None], values * root)[0]


def _predicts(
    outcome: np.ndarray, sources: np.ndarray, age: np.ndarray, tastes: np.ndarray
) -> bool:
    """An F test of the sources, beyond a cubic in age and the covariates of tastes."""
    controls = np.column_stack([np.vander(age / 10, 4), tastes])
    designs = controls, np.column_stack([controls, sources])
    if len(outcome) <= designs[1].shape[1] or np.ptp(outcome) == 0:
        return False
    few, many = (np.linalg.matrix_rank(design) for design in designs)
    without, left = (np.sum(_residuals(outcome, x, np.ones(len(x))) ** 2) for x in designs)
    if many == few or without < 1e-9:
        return False
    ratio = (without - left) / (many - few) / (max(left, 1e-12) / (len(outcome) - many))
    return bool(fdtrc(many - few, len(outcome) - many, max(ratio, 0.0)) < _SOURCE_LEVEL)


def beliefs_are_stated(model: FertilitySettings, data: Dataset) -> bool:
    """Whether her last beans follow earlier ones, results that she saw, or excluded covariates."""
    (ages, beans), (seen_at, results) = (map(np.asarray, x) for x in data.arrays[2:4])
    who = np.flatnonzero(ages[:, 0] >= 0)
    if not model.has_beliefs or not len(who):
        return False
    last = (ages[who] >= 0).sum(axis=1) - 1
    tastes, excluded = _columns(model, data, "perceived")
    earlier = (seen_at[who] >= 0) & (seen_at[who] < ages[who, last, None])
    sources = [(earlier & (results[who] == k)).any(axis=1) for k in (0, 1)]
    sources += [(last > 0) * beans[who, last - 1], *(x[who] for x in excluded.values())]
    controls = np.column_stack([tastes[who], last > 0])
    return _predicts(1.0 * beans[who, last], np.column_stack(sources), ages[who, last], controls)


def _risk_shifters(model: FertilitySettings, data: Dataset) -> list[str]:
    """The excluded covariates' parameters, if she knows the hazard and tests show them in it."""
    tastes, excluded = _columns(model, data, "actual")
    if model.beliefs or not excluded:
        return []
    age, positive = map(np.asarray, (data.arrays.checked, data.arrays.positive))
    who, sources = age >= 0, np.column_stack(list(excluded.values()))
    if not _predicts(positive[who], sources[who], age[who], tastes[who]):
        return []
    equation = data.labels["declared"].regressors(data.arrays.declared)["actual"][0]
    return [name for column in excluded for name in equation.names(column)]


def why_unmeasured(model: FertilitySettings, params: Params, data: Dataset) -> str:
    """Why the response rests on functional form, or "" if the data measure it."""
    if beliefs_are_stated(model, data):
        return ""
    panel, shifters = jax.device_get(data.arrays), _risk_shifters(model, data)
    last_choice = np.where(np.isnan(panel.rows["pregnant"]), -1, panel.rows["year"]).max(axis=1)
    if not shifters and not np.any(
        (panel.results.at[:, 0] >= 0) & (panel.results.at[:, 0] <= last_choice)
    ):
        return (
            "the data hold no informative stated beliefs, no results that women saw before a "
            "choice, and no covariate that shifts the tests' results and is excluded from tastes"
        )
    unseen = replace(data, description=replace(data.units, frame=data.frame.assign(test_seen=0)))
    rows = predicted_births(model, params, data)
    flat = predicted_births(model, {**params, **dict.fromkeys(shifters, 0.0)}, unseen)["predicted"]
    response, se = _observed_response(model, data, rows, flat.to_numpy())
    margin = critical_value(_RESPONSE_LEVEL) * se
    if response - margin > 0 and abs(response - 1) < margin:
        return ""
    sources = "results that women saw and excluded covariates"
    if not np.isfinite(se):
        return f"{sources} do not move the fitted chances of a birth"
    return (
        f"births respond to {sources} by {response:.2g} (standard error {se:.2g}) times what the "
        "model implies, which does not confirm it"
    )


def _observed_response(
    model: FertilitySettings, data: Dataset, rows: pd.DataFrame, flat: np.ndarray
) -> tuple[float, float]:
    """The slope of births on the model's response, and its error. It is 1 if the model is right.

    `flat` is the prediction without the sources. Age, parity and tastes are held equal.
    """
    weights, implied = unit_shares(data.units)[rows["unit"]], rows["predicted"].to_numpy() - flat
    tastes = _columns(model, data, "actual")[0][rows["unit"]]
    groups = pd.get_dummies(rows[["year", "parity"]].astype("category"), dtype=float)
    controls = np.column_stack([groups, tastes, tastes * rows[["year"]].to_numpy(), flat])
    instrument = _residuals(implied, controls, weights)
    if (size := weights @ instrument**2) < 1e-16:
        return 0.0, np.inf
    slope = (weights * instrument) @ (rows["observed"].to_numpy() - flat) / size
    return slope, np.sqrt(variance_of_sums(rows, instrument[:, None], data.units)[0]) / size
