"""The policy table: outcomes under scenarios, with their uncertainty and their flags."""

import warnings
from collections.abc import Iterable, Mapping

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
from structest.results.effects.form import WHY_UNMEASURED, FormCheck
from structest.results.effects.intervals import LIMITS, percentile_intervals, uncertainty
from structest.results.effects.misfit import missed_cell_of_rows
from structest.results.effects.worlds import (
    PARTS,
    Effects,
    Quantity,
    Request,
    Scenarios,
    effects_of,
)
from structest.results.estimates import Estimates, critical_value
from structest.runtime.xla import entry_point

__all__ = ["MEASURES", "PARTS", "Request", "counterfactual", "measures_in", "percentile_intervals"]

MEASURES = (
    *("baseline", "level", "se", "lower", "upper"),
    *("difference", "difference_se", "difference_lower", "difference_upper", "status"),
)
"""The columns after those that say which scenario, outcome and group a row is."""

ASSUMING_FORM = [f"difference_{limit}_assuming_form" for limit in LIMITS]
_OPTIONAL = (
    *ASSUMING_FORM,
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
    form = FormCheck.of(fit) if request.check_form and request.interval else None
    unchecked = form is not None and not form.is_possible
    effects = effects_of(fit, scenarios, request, None if unchecked else form)
    quantities = [each.quantities() for each in effects]
    parts = [_rows(fit, *pair, unchecked) for pair in zip(effects, quantities, strict=True)]
    flags = [row for _, statuses in parts for row in statuses]
    slopes = [np.vstack([q[name].slopes for q in quantities]) for name in ("level", "difference")]
    missed = missed_cell_of_rows(fit, slopes if effects[0].world.has_slopes else None, len(flags))
    flags = [
        row.marked(Status.REJECTED)._replace(misfit=cell) if cell else row
        for row, cell in zip(flags, missed, strict=True)
    ]
    table = pd.concat([rows for rows, _ in parts], ignore_index=True)
    table = table.assign(status=[row.words() for row in flags])
    measures = measures_in(table)
    table = table[["scenario", *table.columns.drop(["scenario", *measures]), *measures]]
    for name in table.columns.drop(measures):
        table[name] = table[name].infer_objects() if table[name].notna().all() else table[name]
    _warn(fit, table["outcome"] + " under " + table["scenario"], flags)
    return table


def _rows(
    fit: Estimates, effects: Effects, quantities: dict[str, Quantity], unchecked: bool
) -> tuple[pd.DataFrame, list[RowStatus]]:
    request, form = effects.world.request, effects.world.form
    limits = {name: uncertainty(fit, each, request) for name, each in quantities.items()}
    table = effects.world.labels(("scenario", "outcome", *MEASURES, *_OPTIONAL))
    table = table.assign(scenario=effects.scenario.name, baseline=effects.baseline.levels.values)
    own = zip(limits["level"]["flag"], limits["difference"]["flag"], strict=True)
    flags = [RowStatus(*pair) for pair in own]
    if effects.world is not effects.baseline:
        idle = quantities["difference"].always_zero
        flags = _marked(_marked(flags, Status.UNREACHED, idle), Status.UNCHECKED, unchecked & ~idle)
    for caution in fit._cautions:
        if caution.status != Status.REJECTED:  # which rows a misfit marks depends on its cells
            concerned = [caution.concerns(effects.scenario, name) for name in table["outcome"]]
            flags = _marked(flags, caution.status, np.array(concerned))
    small = in_small_groups(effects.world.data.units, request.by, table)
    flags = _marked(flags, SMALL_GROUP, small)
    if form or any(row.assumes_form for row in flags):
        table[ASSUMING_FORM] = limits["difference"][LIMITS].to_numpy()
        limits, flags = _allowing_for_form(form, quantities, limits, flags, request)
    for name, found in limits.items():
        found = found[LIMITS] if name in PARTS else found.drop(columns="flag")
        table = table.assign(**{name: quantities[name].values})
        table = table.join(found if name == "level" else found.add_prefix(f"{name}_"))
    return table, flags


def _marked(flags: list[RowStatus], flag: str, where: np.ndarray) -> list[RowStatus]:
    return [row.marked(flag) if here else row for row, here in zip(flags, where, strict=True)]


def _allowing_for_form(
    form: FormCheck | None,
    quantities: dict[str, Quantity],
    declared: dict[str, pd.DataFrame],
    flags: list[RowStatus],
    request: Request,
) -> tuple[dict[str, pd.DataFrame], list[RowStatus]]:
    """Widen the intervals of measured effects as free payoffs require, and empty the others."""
    limits = {name: found.copy() for name, found in declared.items()}
    unmeasured = {name: np.zeros(len(flags), bool) for name in limits}
    for name, each in quantities.items() if form else ():
        assert form is not None
        numbers = each.values, each.freed_slopes, each.refitted
        limits[name], unmeasured[name] = form.allow(
            *numbers, declared[name], request.level, request.kind
        )
    # The level of her value is never measured: the form of the payoffs defines it.
    limits["level"].loc[unmeasured["level"], LIMITS] = declared["level"][LIMITS]
    by_model = np.array([row.assumes_form for row in flags])
    lost = unmeasured["difference"]
    by_response = lost & ~unmeasured.get("mechanical", lost)
    flags = _marked(flags, Status.RESPONSE_FROM_FORM, by_response & ~by_model)
    flags = _marked(flags, Status.FUNCTIONAL_FORM, lost & ~by_response & ~by_model)
    for name, found in limits.items():
        found.loc[(lost | by_model) & (unmeasured[name] | (name != "mechanical")), LIMITS] = np.nan
    return limits, flags


def _warn(fit: Estimates, labels: pd.Series, flags: list[RowStatus]) -> None:
    warn_if_undetermined(fit, labels[[row.has(Status.NOT_IDENTIFIED) for row in flags]])
    for caution in fit._cautions:
        if caution.warns and any(row.has(caution.status) for row in flags):
            warnings.warn(caution.text, IdentificationWarning, stacklevel=5)
    if names := list(dict.fromkeys(labels[[row.assumes_form for row in flags]])):
        listed = ", ".join(names[:10]) + ", ..." * (len(names) > 10)
        text = f"These effects rest on functional form alone: {listed}. {WHY_UNMEASURED}"
        warnings.warn(text, IdentificationWarning, stacklevel=5)


def row_name(parts: Iterable[object], labels: Mapping[str, str] | None = None) -> str:
    """A row's scenario, outcome and groups as one label."""
    texts = (
        f"{part:g}" if isinstance(part, float) else str(part) for part in parts if pd.notna(part)
    )
    return ", ".join((labels or {}).get(text, text) for text in texts)


def measures_in(table: pd.DataFrame) -> list[str]:
    """A counterfactual's columns other than those that say which row is which."""
    return [*MEASURES[:-1], *(name for name in _OPTIONAL if name in table), MEASURES[-1]]
