"""Weights for staying in a cohort, and errors that allow for their being estimated."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit

from structest.core.dataset import Units
from structest.core.errors import EstimationError, SpecificationError, check_choice
from structest.data.cohorts.attrition import OUTCOMES_COLUMN, revisits
from structest.data.formula import parse_formula
from structest.results.covariance import (
    clustered_variance,
    is_clustered,
    robust_variance,
    unit_weights,
)
from structest.results.estimates import Estimator
from structest.results.fit import Fit
from structest.runtime.xla import entry_point

_NEWTON_STEPS = 25
_LEAST_CHANCE = 0.02


@entry_point
def attrition_weighted(fit: Fit, formula: str = "round + last_result") -> Fit:
    """Estimate again on those who stayed in a cohort, each weighted to stand for those who left.

    A logit gives her chance of staying at each round. She stays if she is seen again or found dead.

    Args:
        fit: A fit to a panel that was converted from several rounds, with women as its units.
        formula: The terms of that logit: `round`, `last_result`, and covariates of the panel.

    Returns:
        The weighted fit. Its errors, of the kind "two-step", allow for the estimated weights, and
            its table "staying" has the logit's coefficients.
    """
    data = fit.require_model()[1]
    units, design = data.units, unit_weights(data.units)
    women = units.frame.iloc[units.first_rows].reset_index(drop=True)
    if OUTCOMES_COLUMN not in women or women["woman"].duplicated().any():
        raise SpecificationError(
            f'Weights for staying need a model of women, and the column "{OUTCOMES_COLUMN}" that '
            "a conversion of several rounds writes."
        )
    rows = revisits(women[OUTCOMES_COLUMN]).query("followed and outcome != 'dead'")
    who, stays = rows["woman"].to_numpy(), 1.0 - rows["leaves"].to_numpy()
    if stays.all():
        raise EstimationError("Nobody leaves this cohort but by dying, so it needs no weights.")
    names, x = _regressors(formula, units, women, rows)
    coefficients = np.zeros(len(names))
    for _ in range(_NEWTON_STEPS):
        chance = expit(x @ coefficients)
        inverse = np.linalg.pinv((x.T * design[who] * chance * (1 - chance)) @ x, hermitian=True)
        coefficients += inverse @ (x.T @ (design[who] * (stays - chance)))
    if chance.min() < _LEAST_CHANCE:
        raise EstimationError(
            f'Under "{formula}", almost all leave who are like {units.place(who[chance.argmin()])}'
            ", so nobody can stand for them. Use fewer terms."
        )

    def by_woman(values: np.ndarray) -> np.ndarray:
        return pd.DataFrame(values).groupby(who).sum().reindex(women.index, fill_value=0).to_numpy()

    weights = np.exp(-by_woman(np.log(chance))[:, 0]) * (by_woman(1 - stays)[:, 0] == 0)
    weighted = fit.refit(data.with_design(design * weights, weight_type="sampling"))
    weighted.require_result()
    terms, response = weighted.estimator.linear_form(weighted)
    scale = unit_weights(weighted.require_model()[1].units).sum() / (design @ weights)
    own = scale * weights[:, None] * terms(weighted.parameters) @ response.T
    slopes = -(own.T * design) @ by_woman(x * (1 - chance)[:, None])
    influence = own + by_woman(x * (stays - chance)[:, None]) @ (slopes @ inverse).T
    clustered = is_clustered(units)
    variance = (
        clustered_variance(influence, units)[0] if clustered else robust_variance(influence, units)
    )
    staying = pd.DataFrame({"estimate": coefficients}, pd.Index(names, name="term"))
    return replace(
        weighted,
        covariances={"two-step": variance},
        covariance_kind="two-step",
        tables={**weighted.tables, "staying": staying},
        options={**weighted.options, "attrition": formula},
        estimator=Estimator(),
    )


def _regressors(
    formula: str, units: Units, women: pd.DataFrame, rows: pd.DataFrame
) -> tuple[list[str], np.ndarray]:
    terms, own = parse_formula(formula), ["round", "last_result"]
    columns = {}
    for name in terms.variables:
        check_choice("term for staying", name, [*own, *women])
        column = rows[name] if name in own else pd.Series(units.column(name)[rows["woman"]])
        numeric = pd.api.types.is_numeric_dtype(column)
        columns[name] = column.to_numpy() if numeric else pd.Categorical(column.astype("str"))
    design = terms.design(pd.DataFrame(columns, range(len(rows))))
    return list(design.names), np.asarray(design.matrix)
