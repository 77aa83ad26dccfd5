"""The policy table: outcomes under scenarios, with their uncertainty and their flags."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, product, starmap
from typing import NamedTuple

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
from structest.results.effects.intervals import (
    LIMITS,
    joint_limits,
    percentile_intervals,
    uncertainty,
)
from structest.results.effects.misfit import missed_cell_of_rows
from structest.results.effects.worlds import (
    PARTS,
    Quantity,
    Request,
    Scenarios,
    World,
    effects_of,
)
from structest.results.estimates import Estimates, critical_value
from structest.runtime.programs import collecting_seldom
from structest.runtime.xla import entry_point

__all__ = ["MEASURES", "PARTS", "Request", "counterfactual", "measures_in", "percentile_intervals"]

MEASURES = (
    *("baseline", "level", "se", "lower", "upper"),
    *("difference", "difference_se", "difference_lower", "difference_upper", "status"),
)
"""The columns after those that say which scenario, outcome and group a row is."""

ASSUMING_FORM = [f"difference_{limit}_assuming_form" for limit in LIMITS]
JOINT = ["difference_joint_lower", "difference_joint_upper"]
_OPTIONAL = (
    *JOINT,
    *ASSUMING_FORM,
    *("simulation_se", "difference_simulation_se"),
    *(part + end for part in PARTS for end in ("", "_se", "_lower", "_upper")),
)
TAKEN = ("scenario", "outcome", *MEASURES, *_OPTIONAL)
_OF_INTERVALS = [name for name in TAKEN if "lower" in name or "upper" in name]
_TIMES = ("since_reform", "year", "period", "time", "age")


class Rows(NamedTuple):
    """Numbers to report. `labels` names them, and they come from `outcomes` in the `world`.

    The `baseline` is the world that it is set against, if the numbers are levels and differences.
    """

    labels: pd.DataFrame
    quantities: dict[str, Quantity]
    outcomes: Sequence[Sequence[str]]
    world: World
    baseline: World | None = None


def checked_form(fit: Estimates, request: Request) -> tuple[FormCheck | None, bool]:
    """Refuse a wrong request. Gives the check of the payoffs' form, and whether it had to go."""
    fit.require_result()
    fit.require_model()
    check_choice("interval", request.interval, ("delta", "bootstrap", None))
    critical_value(request.level)
    fit.free_covariance(request.kind)
    if request.interval == "bootstrap" and request.draws < 2:
        raise SpecificationError(f"draws is {request.draws}; a bootstrap needs many.")
    check_limit("draws", request.draws, MOST_DRAWS)
    form = FormCheck.of(fit) if request.check_form and request.interval else None
    if form is None or not form.is_possible:
        return None, form is not None
    form.begin()
    return form, False


@entry_point
@collecting_seldom()
def counterfactual(fit: Estimates, scenarios: Scenarios, request: Request) -> pd.DataFrame:
    form, unchecked = checked_form(fit, request)
    blocks = []
    for effects in effects_of(fit, scenarios, request, form):
        quantities, worlds = effects.quantities(), (effects.world, effects.baseline)
        labels = effects.world.labels(TAKEN)
        labels = labels.assign(scenario=effects.name, baseline=effects.baseline.levels.values)
        blocks.append(Rows(labels, quantities, [[name] for name in labels["outcome"]], *worlds))
    tables = list(map(_finished, qualified(fit, blocks, unchecked), blocks))
    table = pd.concat(tables, ignore_index=True)
    return in_order(table, measures_in(table), request)


def in_order(table: pd.DataFrame, measures: Sequence[str], request: Request) -> pd.DataFrame:
    table = table[["scenario", *table.columns.drop(["scenario", *measures]), *measures]]
    for name in table.columns.drop(list(measures)):
        table[name] = table[name].infer_objects() if table[name].notna().all() else table[name]
    table.attrs["level"] = request.level
    return table


def _finished(table: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """Add the bands over time, and cut every interval at the bounds of its outcome."""
    world, labels = rows.world, rows.labels.drop(columns=["scenario", "baseline"])
    if (time := time_axis(labels, world.model)) and world.request.interval:
        series = labels.groupby(list(labels.columns.drop(time)), dropna=False).ngroup().to_numpy()
        limits = table[[f"difference_{limit}" for limit in LIMITS]].set_axis(LIMITS, axis=1)
        limits.loc[labels[time].isna()] = np.nan
        given = rows.quantities["difference"], limits, series, world.request
        table[JOINT] = joint_limits(world.fit, *given)
    least, most = world.bounds()
    for name in filter(table.columns.__contains__, _OF_INTERVALS):
        ends = (least, most) if name in LIMITS else (least - most, most - least)
        table[name] = table[name].clip(*ends)
    return table


def time_axis(labels: pd.DataFrame, model: object = None) -> str | None:
    """The column of a table of effects, if any, along which time passes."""
    names = [*_TIMES, getattr(model, "period", None)]
    found = (name for name in names if name in labels and labels[name].nunique() > 1)
    return next((n for n in found if labels[n].infer_objects().dtype.kind in "iuf"), None)


def qualified(fit: Estimates, blocks: Sequence[Rows], unchecked: bool) -> list[pd.DataFrame]:
    """Each block as a table, with the intervals and the "status" of its rows."""
    tables, own = zip(*(_rows(fit, rows, unchecked) for rows in blocks), strict=True)
    flags = [row for statuses in own for row in statuses]
    slopes = [
        np.vstack([rows.quantities[name].slopes for rows in blocks])
        for name in ("level", "difference")
    ]
    has_slopes = blocks[0].world.has_slopes
    missed = missed_cell_of_rows(fit, slopes if has_slopes else None, len(flags))
    flags = [
        row.marked(Status.REJECTED)._replace(misfit=cell) if cell else row
        for row, cell in zip(flags, missed, strict=True)
    ]
    _warn(fit, pd.concat(t["outcome"] + " under " + t["scenario"] for t in tables), flags)
    words = (row.words() for row in flags)
    return [table.assign(status=list(islice(words, len(table)))) for table in tables]


def _rows(fit: Estimates, rows: Rows, unchecked: bool) -> tuple[pd.DataFrame, list[RowStatus]]:
    table, quantities, world, baseline = rows.labels.copy(), rows.quantities, *rows[-2:]
    request, form = world.request, world.form
    limits = {name: uncertainty(fit, each, request) for name, each in quantities.items()}
    own = zip(limits["level"]["flag"], limits["difference"]["flag"], strict=True)
    flags = [RowStatus(*pair) for pair in own]
    if world is not baseline:
        idle = quantities["difference"].always_zero
        if time := time_axis(table, world.model):  # a reform does nothing before she hears of it
            others = list(table.columns.drop([time, "baseline"], errors="ignore"))
            unreached = table.assign(_=idle).groupby(others, dropna=False)["_"].transform("all")
        flags = _marked(flags, Status.UNREACHED, unreached.to_numpy() if time else idle)
        flags = _marked(flags, Status.UNCHECKED, unchecked & ~idle)
    compared = [world.scenario, *([baseline.scenario] if baseline and request.against else [])]
    for caution in fit._cautions:
        if caution.status != Status.REJECTED:  # which rows a misfit marks depends on its cells
            concerned = [
                any(starmap(caution.concerns, product(compared, n))) for n in rows.outcomes
            ]
            flags = _marked(flags, caution.status, np.array(concerned))
    small = in_small_groups(world.data.units, request.by, table)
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
    limits["level"][LIMITS] = np.where(
        unmeasured["level"][:, None], declared["level"][LIMITS], limits["level"][LIMITS]
    )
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
            warnings.warn(caution.text, IdentificationWarning, stacklevel=6)
    if names := list(dict.fromkeys(labels[[row.assumes_form for row in flags]])):
        listed = ", ".join(names[:10]) + ", ..." * (len(names) > 10)
        text = f"These effects rest on functional form alone: {listed}. {WHY_UNMEASURED}"
        warnings.warn(text, IdentificationWarning, stacklevel=6)


def row_name(parts: Iterable[object], labels: Mapping[str, str] | None = None) -> str:
    """A row's scenario, outcome and groups as one label."""
    texts = (
        f"{part:g}" if isinstance(part, float) else str(part) for part in parts if pd.notna(part)
    )
    return ", ".join((labels or {}).get(text, text) for text in texts)


def measures_in(table: pd.DataFrame) -> list[str]:
    """A counterfactual's columns other than those that say which row is which."""
    return [*MEASURES[:-1], *(name for name in _OPTIONAL if name in table), MEASURES[-1]]
