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
    "Fit": "estimators.result",
    "mle": "estimators.mle",
    "scores": "estimators.likelihood",
    "Fertility": "models.fertility.model",
    "FertilityCrossSection": "models.fertility.cross_section",
    "load": "models.catalog",
    "gmm": "estimators.gmm",
    "msm": "estimators.msm",
    "wald_test": "estimators.inference",
    "likelihood_ratio_test": "estimators.inference",
    "delta_method": "estimators.inference",
    "profile_likelihood": "estimators.profile",
    "bootstrap": "estimators.bootstrap",
    "monte_carlo": "estimators.monte_carlo",
    "Likelihood": "estimators.custom",
    "Moments": "estimators.custom",
    "Mixture": "models.mixture",
    "DynamicChoice": "models.dynamic.model",
    "Hazard": "models.hazard.model",
    "Incidence": "models.hazard.incidence",
    "Linear": "models.regression.linear",
    "Logit": "models.regression.discrete",
    "Probit": "models.regression.discrete",
    "OrderedProbit": "models.regression.discrete",
    "Poisson": "models.regression.counts",
    "NegativeBinomial": "models.regression.counts",
    "vuong_test": "estimators.vuong",
    "Uganda": "models.uganda.model",
    "Mortality": "models.mortality.model",
    "correspondence_analysis": "models.mortality.correspondence",
    "Newlyweds": "models.newlyweds.model",
    "MarriageSchedule": "models.newlyweds.schedule",
    "Epidemic": "models.epidemic.model",
    "panel_from_births": "data.histories",
    "panel_from_intervals": "data.histories",
    "panel_from_dhs": "data.dhs",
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
