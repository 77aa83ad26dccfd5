"""Structural estimation of fertility, health and HIV models in JAX.

Importing structest turns on float64 in JAX.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from structest._startup import configure_jax as _configure_jax

__version__ = "0.1.0"

_configure_jax()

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
    "FertilityCrossSection": "models.papers.fertility.cross_section",
    "load": "models.catalog",
    "gmm": "estimators.moments.gmm",
    "msm": "estimators.moments.msm",
    "wald_test": "inference.hypotheses",
    "likelihood_ratio_test": "inference.hypotheses",
    "delta_method": "inference.hypotheses",
    "profile_likelihood": "inference.profile",
    "bootstrap": "inference.bootstrap",
    "monte_carlo": "inference.monte_carlo",
    "Likelihood": "estimators.function_models",
    "Moments": "estimators.function_models",
    "Mixture": "models.standard.mixture",
    "DynamicChoice": "models.standard.dynamic.model",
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
__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f"structest.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module 'structest' has no attribute {name!r}")
    return getattr(_import_module(f"structest.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
