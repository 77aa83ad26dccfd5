"""Predictions, with errors by the delta method."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit, logit

from structest.core.model import Axes
from structest.core.parameters import Params
from structest.inference.hypotheses import delta_method
from structest.results.derived import NOT_IDENTIFIED
from structest.results.fit import Fit

Matrices = Mapping[str, Any]
"""The design matrix of each equation."""


def with_errors(
    fit: Fit,
    function: Callable[[Params], Array],
    axes: Axes,
    *,
    level: float,
    kind: str | None,
    estimable: np.ndarray | bool = True,
    probability: bool = False,
) -> pd.DataFrame:
    """A row for each of the function's values. `estimable` runs along the first axis.

    A probability's interval is symmetric in its log odds, and so stays between 0 and 1.
    """
    table = delta_method(fit, lambda params: function(params).ravel(), level=level, kind=kind)
    if probability:
        share = table["estimate"].clip(1e-300, 1 - 1e-16)
        margin = (table["upper"] - table["estimate"]) / (share * (1 - share))
        table["lower"], table["upper"] = expit(logit(share) - margin), expit(logit(share) + margin)
        table = table.drop(columns=["z", "p"])
    return labelled(table, axes, estimable)


def labelled(table: pd.DataFrame, axes: Axes, estimable: np.ndarray | bool) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    table.index = index if len(axes) > 1 else index.get_level_values(0)
    lost = np.repeat(np.logical_not(estimable), len(table) // np.size(estimable))
    table.loc[lost, table.select_dtypes("number").columns] = np.nan
    table.loc[lost, "status"] = NOT_IDENTIFIED
    return table
