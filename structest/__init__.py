"""Structural estimation of fertility, health and HIV models in JAX.

Importing structest turns on float64 in JAX.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING
from typing import Any as _Any

from structest._moved import MovedModules as _MovedModules
from structest._startup import configure_jax as _configure_jax

__version__ = "0.1.0"

_configure_jax()
_sys.meta_path.insert(0, _MovedModules())

# Names load on first use, so that the command starts without importing JAX.
_HOMES = {
    "ConvergenceWarning": "core.errors",
    "DataError": "core.errors",
    "EstimationError": "core.errors",
    "IdentificationWarning": "core.errors",
    "SpecificationError": "core.errors",
    "StorageError": "core.errors",
    "StructestError": "core.errors",
    "Parameter": "core.parameters",
    "Scenario": "core.scenario",
    "Fit": "results.fit",
    "mle": "estimators.mle.estimate",
    "scores": "estimators.mle.likelihood",
    "Fertility": "models.papers.fertility.model",
    "FertilityExtension": "models.papers.fertility.extension",
    "SimulatedMoments": "estimators.function_models",
    "FertilityCrossSection": "models.papers.fertility.cross_section",
    "load": "models.catalog",
    "gmm": "estimators.moments.gmm",
    "msm": "estimators.moments.msm",
    "wald_test": "inference.hypotheses",
    "likelihood_ratio_test": "inference.hypotheses",
    "delta_method": "inference.hypotheses",
    "profile_likelihood": "inference.profile",
    "bootstrap": "inference.bootstrap",
    "jackknife": "inference.jackknife",
    "two_step": "inference.two_step",
    "monte_carlo": "inference.monte_carlo",
    "Likelihood": "estimators.function_models",
    "Moments": "estimators.function_models",
    "Mixture": "models.standard.mixture",
    "ConsumptionSaving": "models.standard.dynamic.saving.model",
    "DynamicChoice": "models.standard.dynamic.model",
    "DynamicProbit": "models.standard.dynamic.probit.model",
    "Hazard": "models.standard.hazard.model",
    "Incidence": "models.standard.hazard.incidence",
    "Linear": "models.standard.regression.linear",
    "Logit": "models.standard.regression.discrete",
    "Probit": "models.standard.regression.discrete",
    "OrderedProbit": "models.standard.regression.discrete",
    "Poisson": "models.standard.regression.counts",
    "NegativeBinomial": "models.standard.regression.counts",
    "vuong_test": "inference.vuong",
    "Uganda": "models.papers.uganda.model",
    "Mortality": "models.papers.mortality.model",
    "correspondence_analysis": "models.papers.mortality.correspondence",
    "Newlyweds": "models.papers.newlyweds.model",
    "MarriageSchedule": "models.papers.newlyweds.schedule",
    "Epidemic": "models.papers.epidemic.model",
    "panel_from_births": "data.births.histories",
    "panel_from_intervals": "data.births.histories",
    "panel_from_dhs": "data.births.dhs",
    "table": "reports.tables",
    "report": "reports.html",
}
_MODULES = {"blocks": "blocks", "plots": "reports.gallery"}
__all__ = [
    "ConsumptionSaving",
    "ConvergenceWarning",
    "DataError",
    "DynamicChoice",
    "DynamicProbit",
    "Epidemic",
    "EstimationError",
    "Fertility",
    "FertilityCrossSection",
    "FertilityExtension",
    "Fit",
    "Hazard",
    "IdentificationWarning",
    "Incidence",
    "Likelihood",
    "Linear",
    "Logit",
    "MarriageSchedule",
    "Mixture",
    "Moments",
    "Mortality",
    "NegativeBinomial",
    "Newlyweds",
    "OrderedProbit",
    "Parameter",
    "Poisson",
    "Probit",
    "Scenario",
    "SimulatedMoments",
    "SpecificationError",
    "StorageError",
    "StructestError",
    "Uganda",
    "blocks",
    "bootstrap",
    "correspondence_analysis",
    "delta_method",
    "gmm",
    "jackknife",
    "likelihood_ratio_test",
    "load",
    "mle",
    "monte_carlo",
    "msm",
    "panel_from_births",
    "panel_from_dhs",
    "panel_from_intervals",
    "plots",
    "profile_likelihood",
    "report",
    "scores",
    "table",
    "two_step",
    "vuong_test",
    "wald_test",
]


if TYPE_CHECKING:
    from structest import blocks
    from structest.core.errors import (
        ConvergenceWarning,
        DataError,
        EstimationError,
        IdentificationWarning,
        SpecificationError,
        StorageError,
        StructestError,
    )
    from structest.core.parameters import Parameter
    from structest.core.scenario import Scenario
    from structest.data.births.dhs import panel_from_dhs
    from structest.data.births.histories import panel_from_births, panel_from_intervals
    from structest.estimators.function_models import Likelihood, Moments, SimulatedMoments
    from structest.estimators.mle.estimate import mle
    from structest.estimators.mle.likelihood import scores
    from structest.estimators.moments.gmm import gmm
    from structest.estimators.moments.msm import msm
    from structest.inference.bootstrap import bootstrap
    from structest.inference.hypotheses import delta_method, likelihood_ratio_test, wald_test
    from structest.inference.jackknife import jackknife
    from structest.inference.monte_carlo import monte_carlo
    from structest.inference.profile import profile_likelihood
    from structest.inference.two_step import two_step
    from structest.inference.vuong import vuong_test
    from structest.models.catalog import load
    from structest.models.papers.epidemic.model import Epidemic
    from structest.models.papers.fertility.cross_section import FertilityCrossSection
    from structest.models.papers.fertility.extension import FertilityExtension
    from structest.models.papers.fertility.model import Fertility
    from structest.models.papers.mortality.correspondence import correspondence_analysis
    from structest.models.papers.mortality.model import Mortality
    from structest.models.papers.newlyweds.model import Newlyweds
    from structest.models.papers.newlyweds.schedule import MarriageSchedule
    from structest.models.papers.uganda.model import Uganda
    from structest.models.standard.dynamic.model import DynamicChoice
    from structest.models.standard.dynamic.probit.model import DynamicProbit
    from structest.models.standard.dynamic.saving.model import ConsumptionSaving
    from structest.models.standard.hazard.incidence import Incidence
    from structest.models.standard.hazard.model import Hazard
    from structest.models.standard.mixture import Mixture
    from structest.models.standard.regression.counts import NegativeBinomial, Poisson
    from structest.models.standard.regression.discrete import Logit, OrderedProbit, Probit
    from structest.models.standard.regression.linear import Linear
    from structest.reports import gallery as plots
    from structest.reports.html import report
    from structest.reports.tables import table
    from structest.results.fit import Fit
else:

    def __getattr__(name: str) -> _Any:
        if name in _MODULES:
            return _import_module(f"structest.{_MODULES[name]}")
        if name not in _HOMES:
            raise AttributeError(f"module 'structest' has no attribute {name!r}")
        return getattr(_import_module(f"structest.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
