"""The built-in models by name, for specification files and saved results."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from structest.core.errors import check_choice
from structest.core.files import PathLike
from structest.core.model import Model
from structest.estimators.catalog import stored_estimator
from structest.estimators.function_models import model_for_saved
from structest.estimators.reopening import reopen
from structest.results.fit import Fit
from structest.results.storage import read_fit

MODELS = {
    "fertility": "papers.fertility.model:Fertility",
    "fertility_cross_section": "papers.fertility.cross_section:FertilityCrossSection",
    "mixture": "standard.mixture:Mixture",
    "uganda": "papers.uganda.model:Uganda",
    "mortality": "papers.mortality.model:Mortality",
    "newlyweds": "papers.newlyweds.model:Newlyweds",
    "marriage_schedule": "papers.newlyweds.schedule:MarriageSchedule",
    "epidemic": "papers.epidemic.model:Epidemic",
    "hazard": "standard.hazard.model:Hazard",
    "incidence": "standard.hazard.incidence:Incidence",
    "linear": "standard.regression.linear:Linear",
    "logit": "standard.regression.discrete:Logit",
    "probit": "standard.regression.discrete:Probit",
    "ordered_probit": "standard.regression.discrete:OrderedProbit",
    "poisson": "standard.regression.counts:Poisson",
    "negative_binomial": "standard.regression.counts:NegativeBinomial",
}


def model_class(name: str) -> type[Model]:
    check_choice("model", name, MODELS)
    module, _, attribute = MODELS[name].partition(":")
    return getattr(import_module(f"structest.models.{module}"), attribute)


def build_model(specification: Mapping[str, Any]) -> Model:
    """The inverse of `Model.specification`."""
    settings = dict(specification)
    return model_class(settings.pop("name", "fertility"))(**settings)


def _as_fitted(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A saved incidence model that lacks the setting `survivors` was fitted with it on."""
    parts = {key: _as_fitted(x) if isinstance(x, Mapping) else x for key, x in saved.items()}
    return {"survivors": True} | parts if saved.get("name") == "incidence" else parts


def load(path: PathLike, *, model: Any = None, data: Any = None) -> Fit:
    """Open a saved fit, and find its rows again in the file that it read or in its own copy.

    Its objective is computed again. If that differs, or the rows are not found, all its tables
    still open, and whatever needs the rows says why it cannot go on.

    Args:
        path: The folder that `fit.save` wrote.
        model: Your own model or function, which a file cannot rebuild. Scenarios need it.
        data: The rows, if they came from a DataFrame or their file has moved. They must match its
            digest.

    Returns:
        The fit.
    """
    fit, frames = read_fit(Fit, path)
    fit = replace(fit, estimator=stored_estimator(fit.method, fit.options))
    if model is None and fit.specification["name"] in MODELS:
        model = build_model(_as_fitted(fit.specification))
    model = model_for_saved(model, fit.specification)
    return fit if model is None else reopen(fit, model, frames, data)
