"""What a reader of the fertility model's estimates and policy effects must be told."""

from collections.abc import Collection
from fnmatch import fnmatchcase

import numpy as np

from structest.core.dataset import Dataset
from structest.core.model import FUNCTIONAL_FORM, Caution
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.models.common.assumed import assumed_inputs
from structest.models.papers.fertility.panel.cells import Verdict
from structest.models.papers.fertility.panel.columns import child_fates
from structest.models.papers.fertility.parameters import published_table
from structest.models.papers.fertility.settings import FertilitySettings

REJECTED = "the data reject the model"
_NOT_CHOSEN = ("beliefs", "prevalence")
_OF_CHILDREN = ("child_deaths", "orphans")
_MORTALITY_GAP = 1.25
"""An assumption: deaths that are this many times the table's, or as much fewer, contradict it."""


def malawi_inputs(
    model: FertilitySettings, params: Params, fixed: Collection[str]
) -> list[Caution]:
    settings = ["survival_scale", "survival_shape"] * model.hiv
    if model.child_deaths:
        settings += ["child_mortality"] * (model.child_hazard is None)
        settings += ["child_mortality_hiv"] * model.hiv
    published = published_table()["estimate"]
    held = [n for n in fixed if n in published and np.isclose(params[n], published[n], 1e-4, 0)]
    held = list(dict.fromkeys("income*" if name.startswith("income") else name for name in held))
    return assumed_inputs(model, "Shapira (2013), for rural Malawi", settings, held)


def other_child_mortality(model: FertilitySettings, data: Dataset) -> list[Caution]:
    """If the panel's children die at a rate far from the assumed one."""
    if not model.child_deaths or model.child_hazard is not None:
        return []
    lived, died = child_fates(model, data.units).sum(axis=0).T
    rates = np.array(model.child_mortality) / 1000
    seen, expected = died.sum(), (lived + died) @ rates
    near = expected / _MORTALITY_GAP <= seen <= expected * _MORTALITY_GAP
    if near or abs(seen - expected) <= 4 * np.sqrt(expected):
        return []
    text = (
        f"The data contradict child_mortality: {seen:,.0f} young children die in the panel, where "
        f'it implies {expected:,.0f}. Set child_hazard="1" to estimate the rates.'
    )
    status = "the data contradict child_mortality"
    return [Caution(text, status, lambda _, outcome: outcome in _OF_CHILDREN)]


def unmeasured_response(model: FertilitySettings, params: Params, cause: str) -> list[Caution]:
    hazard = "perceived" if model.beliefs else "actual"
    beliefs = [name for name in params if name.startswith((hazard, "p_test"))]

    def concerns(scenario: Scenario, outcome: str) -> bool:
        levers = bool(scenario.levers) and scenario.levers.get("respond", True)
        moved = any(fnmatchcase(n, pattern) for pattern, _ in scenario.parameters for n in beliefs)
        shifted = set(dict(scenario.covariates)) & set(model.formulas[hazard].variables)
        if outcome == "orphans" and not scenario.levers.get("hiv", True):
            return False  # there are none, whatever she chooses
        return outcome not in _NOT_CHOSEN and bool(levers or moved or shifted)

    text = (
        f"The behavioural part of any effect of HIV rests on functional form alone: {cause}. Do "
        "not report it, or the total, as an estimate. The mechanical part, from deaths with "
        "behaviour held, does not need such variation."
    )
    return [Caution(text, FUNCTIONAL_FORM, concerns, warns=True)]


def rejection(verdict: Verdict | None) -> list[Caution]:
    if verdict is None or not verdict.rejected:
        return []
    text = (
        f"The data reject the model (p = {verdict.p:.1g}). The largest gap among {verdict.cells} "
        f"cells is in {verdict.cell}, with {verdict.observed:.3f} observed and "
        f"{verdict.predicted:.3f} predicted. Intervals take the model to be right."
    )
    return [Caution(text, REJECTED)]
