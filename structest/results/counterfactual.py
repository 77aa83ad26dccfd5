"""The policy table: outcomes under scenarios, with their uncertainty and their flags."""

import warnings

import numpy as np
import pandas as pd

from structest.core.errors import (
    IdentificationWarning,
    SpecificationError,
    check_choice,
    check_limit,
)
from structest.core.limits import MOST_DRAWS
from structest.core.privacy import SMALL_GROUP, in_small_groups
from structest.core.status import RowStatus, Status
from structest.results.derived import warn_if_undetermined
from structest.results.effects.intervals import LIMITS, percentile_intervals, uncertainty
from structest.results.effects.worlds import PARTS, Effects, Request, Scenarios, effects_of
from structest.results.estimates import Estimates, critical_value
from structest.runtime.xla import entry_point

__all__ = ["MEASURES", "PARTS", "Request", "counterfactual", "measures_in", "percentile_intervals"]

MEASURES = (
    *("baseline", "level", "se", "lower", "upper"),
    *("difference", "difference_se", "difference_lower", "difference_upper", "status"),
)
"""The columns after those that say which scenario, outcome and group a row is."""

_OPTIONAL = (
    *("simulation_se", "difference_simulation_se"),
    *(part + end for part in PARTS for end in ("", "_se", "_lower", "_upper")),
)


@entry_point
def counterfactual(fit: Estimates, scenarios: Scenarios, request: Request) -> pd.DataFrame:
    fit.require_result()
    fit.require_model()
    check_choice("interval", request.interval, ("delta", "bootstrap", None))
    critical_value(request.level)
    fit.free_covariance(request.kind)
    if request.interval == "bootstrap" and request.draws < 2:
        raise SpecificationError(f"draws is {request.draws}; a bootstrap needs many.")
    check_limit("draws", request.draws, MOST_DRAWS)
    tables, flags = [], []
    for effects in effects_of(fit, scenarios, request):
        rows, statuses = _rows(fit, effects, request)
        tables.append(rows)
        flags += statuses
    table = pd.concat(tables, ignore_index=True).assign(status=[row.words() for row in flags])
    measures = measures_in(table)
    table = table[["scenario", *table.columns.drop(["scenario", *measures]), *measures]]
    for name in table.columns.drop(measures):
        table[name] = table[name].infer_objects() if table[name].notna().all() else table[name]
    _warn(fit, table["outcome"] + " under " + table["scenario"], flags)
    return table


def _rows(
    fit: Estimates, effects: Effects, request: Request
) -> tuple[pd.DataFrame, list[RowStatus]]:
    quantities = effects.quantities()
    limits = {name: uncertainty(fit, each, request) for name, each in quantities.items()}
    table = effects.world.labels(("scenario", "outcome", *MEASURES, *_OPTIONAL))
    table = table.assign(scenario=effects.scenario.name, baseline=effects.baseline.levels.values)
    own = zip(limits["level"]["flag"], limits["difference"]["flag"], strict=True)
    flags = [RowStatus(*pair) for pair in own]
    if effects.world is not effects.baseline:
        for row in np.flatnonzero(quantities["difference"].always_zero):
            flags[row] = flags[row].marked(Status.UNREACHED)
    for row, outcome in enumerate(table["outcome"]):
        cautions = (c.status for c in fit._cautions if c.concerns(effects.scenario, outcome))
        flags[row] = flags[row].marked(*cautions)
    for row in np.flatnonzero(in_small_groups(effects.world.data.units, request.by, table)):
        flags[row] = flags[row].marked(SMALL_GROUP)
    for name, found in limits.items():
        found = found[LIMITS] if name in PARTS else found.drop(columns="flag")
        table = table.assign(**{name: quantities[name].values})
        table = table.join(found if name == "level" else found.add_prefix(f"{name}_"))
    return table, flags


def _warn(fit: Estimates, labels: pd.Series, flags: list[RowStatus]) -> None:
    warn_if_undetermined(fit, labels[[row.has(Status.NOT_IDENTIFIED) for row in flags]])
    for caution in fit._cautions:
        if caution.warns and any(row.has(caution.status) for row in flags):
            warnings.warn(caution.text, IdentificationWarning, stacklevel=5)


def measures_in(table: pd.DataFrame) -> list[str]:
    """A counterfactual's columns other than those that say which row is which."""
    return [*MEASURES[:-1], *(name for name in _OPTIONAL if name in table), MEASURES[-1]]
