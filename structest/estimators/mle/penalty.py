"""From the `penalty` that a user asks for to a prior, and the order of types under it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError
from structest.core.model import HasTypeLabels, TypeLabels
from structest.core.parameters import Parameters
from structest.estimators.mle.likelihood import Likelihood
from structest.optimize.objective import Objective, Search
from structest.optimize.prior import Prior

PenaltyLike = str | Mapping[str, str | Sequence[float]]

PRIOR_COLUMNS = ["centre", "width", "df"]
WEAK = "weak"
WEAK_WIDTH, WEAK_DF = 4.0, 3.0
"""Student's t, this many scales wide. estimation/fertility_coverage.py compares others."""


@dataclass(frozen=True, eq=False)
class TypeOrder:
    """Positions among the free parameters: `own` is [sets, types], and `odds` [sets, types - 1]."""

    own: np.ndarray
    odds: np.ndarray

    def relabelled(self, x: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same model, with type `order[k]` called k."""
        x, odds = x.copy(), np.pad(x[self.odds], ((0, 0), (1, 0)))[:, order]
        x[self.own], x[self.odds] = x[self.own[:, order]], odds[:, 1:] - odds[:, :1]
        return x

    def ascending(self, search: Search, objective: Objective) -> Search:
        """The same optimum: new numbers change neither the likelihood nor the weak prior."""
        x = search.point.x
        order = np.argsort(x[self.own[0]], kind="stable")
        back = np.array([self.relabelled(unit, np.argsort(order)) for unit in np.eye(len(x))])
        hessian = None if search.hessian is None else back @ search.hessian @ back.T
        return replace(search, point=objective.evaluate(self.relabelled(x, order)), hessian=hessian)


def chosen_priors(penalty: PenaltyLike | None, parameters: Parameters) -> dict[str, Any]:
    """For each free parameter that has a prior: WEAK, or [centre, width] and perhaps the df."""
    if penalty is None:
        return {}
    if not isinstance(penalty, Mapping) and penalty != WEAK:
        raise SpecificationError(
            f'penalty is {penalty!r}. Give "weak", or priors by name, as {{"delta": (0.9, 0.05)}}.'
        )
    chosen: dict[str, Any] = {}
    for pattern, prior in penalty.items() if isinstance(penalty, Mapping) else [("*", WEAK)]:
        names = [name for name in parameters.match(pattern) if parameters[name].free]
        if not names and isinstance(penalty, Mapping):
            raise SpecificationError(f'"{pattern}" is fixed or tied, so it cannot have a prior.')
        chosen |= dict.fromkeys(names, _checked(pattern, prior))
    return chosen


def _checked(pattern: str, prior: Any) -> str | list[float]:
    if isinstance(prior, str) and prior == WEAK:
        return WEAK
    try:
        numbers = [] if isinstance(prior, str) else [float(number) for number in prior]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) == 3 and numbers[2] == math.inf:
        numbers.pop()
    if len(numbers) not in (2, 3) or not np.isfinite(numbers).all() or min(numbers[1:]) <= 0:
        raise SpecificationError(
            f'The prior of "{pattern}" is {prior!r}. Give "weak", (mean, standard deviation) for a '
            "normal prior, or (centre, width, degrees of freedom) for Student's t. All but the "
            "first number must be positive."
        )
    return numbers


def type_order(likelihood: Likelihood, chosen: Mapping[str, Any]) -> TypeOrder | None:
    """None if a fixed value, a tie, a bound or the user's prior tells the types apart."""
    model, parameters = likelihood.model, likelihood.parameters
    if not isinstance(model, HasTypeLabels):
        return None
    labels: TypeLabels = model._type_labels(list(parameters))
    leaders = {leader for _, leader in parameters.layout.ties}

    def alike(names: Sequence[str]) -> set[tuple[float, float]]:
        weak = all(chosen.get(name) == WEAK and name not in leaders for name in names)
        return {(parameters[n].lower, parameters[n].upper) for n in names} if weak else set()

    bounded_alike = all(len(alike(names)) == 1 for names in labels.own)
    unbounded = all(alike(names) == {(-math.inf, math.inf)} for names in labels.odds)
    if not (labels.own and bounded_alike and unbounded):
        return None
    position = parameters.layout.free.index
    own, odds = (np.array([list(map(position, names)) for names in sets], int) for sets in labels)
    return TypeOrder(own, odds.reshape(-1, own.shape[1] - 1))


def prior_table(
    likelihood: Likelihood, declared: Parameters, chosen: Mapping[str, Any], types: TypeOrder | None
) -> pd.DataFrame:
    """Each free parameter's centre, width and df. `declared` lack the user's starts."""
    parameters = likelihood.parameters
    free, scale = parameters.layout.free, parameters.vector("scale")
    # A start for a unit, such as sigma_p, rescales the parameters that are measured in it.
    centre = declared.vector("start") * np.nan_to_num(scale / declared.vector("scale"), nan=1.0)
    weak = np.array([chosen.get(name) == WEAK for name in free])
    if np.isnan(scale[weak]).any():
        objective = likelihood.objective()
        scale = objective.step_scale(objective.evaluate(centre))
    for names in () if types is None else types.own:
        centre[names], scale[names] = centre[names].mean(), scale[names].mean()
    columns = {"centre": centre, "width": WEAK_WIDTH * scale, "df": WEAK_DF}
    table = pd.DataFrame(columns, pd.Index(free, name="parameter"))
    for name, numbers in chosen.items():
        if numbers != WEAK:
            table.loc[name] = [*numbers, math.inf][:3]
    for names in () if types is None else types.odds:
        table.iloc[names, 0] = 0.0
    table.loc[~table.index.isin(list(chosen))] = np.nan
    return table


def build_prior(
    table: pd.DataFrame, parameters: Parameters, chosen: Mapping[str, Any], types: TypeOrder | None
) -> Prior:
    has_prior, contrasts = table.index.isin(list(chosen)), np.eye(len(table))
    rows, bases = list(np.flatnonzero(has_prior)), []
    # The log odds count from their mean over all the types, so that type 0 is like any other.
    for names in () if types is None else types.odds:
        bases.append(-contrasts[names].sum(axis=0) / (len(names) + 1))
        contrasts[names] += bases[-1]
        rows.append(names[0])
    weak = np.array([chosen.get(name) == WEAK for name in table.index])
    return Prior(
        np.vstack([contrasts[has_prior], *bases]),
        **{column: table[column].to_numpy()[rows] for column in PRIOR_COLUMNS},
        barrier=np.where(weak, table["width"] / WEAK_WIDTH, 0.0),
        lower=parameters.vector("lower"),
        upper=parameters.vector("upper"),
    )
