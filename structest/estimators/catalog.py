"""The estimators by name, for saved results."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from structest.estimators.mle.estimator import MaximumLikelihood
from structest.estimators.moments.indirect import CHECK
from structest.estimators.moments.steps import MethodOfMoments
from structest.estimators.published.distance import MinimumDistance
from structest.results.estimates import Estimator

ESTIMATORS: dict[str, type[Estimator]] = {
    "mle": MaximumLikelihood,
    "gmm": MethodOfMoments,
    "msm": MethodOfMoments,
    "minimum_distance": MinimumDistance,
}
_WITH_UNSAVED_PARTS = {"first_step", "published", "attrition", CHECK}


def stored_estimator(method: str, options: Mapping[str, Any]) -> Estimator:
    """The estimator that a fit's `method` and `options` describe."""
    kind = Estimator if _WITH_UNSAVED_PARTS & set(options) else ESTIMATORS[method]
    return kind(**{each.name: options[each.name] for each in fields(kind) if each.name in options})
