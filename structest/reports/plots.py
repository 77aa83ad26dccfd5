"""Plots of a fit: observed against predicted, estimates, policy effects and convergence."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from structest.core.errors import SpecificationError
from structest.core.parameters import Names
from structest.core.privacy import withhold_small_cells
from structest.core.status import RowStatus, Status
from structest.inference.sensitivity import Sensitivity
from structest.reports.style import COLOURS, new_figure
from structest.results.counterfactual import JOINT, MEASURES, measures_in, time_axis
from structest.results.fit import Fit
from structest.results.summary import format_cell

_GREY = "#777777"
_WIDTH = 10.0
_ROW_HEIGHT = 0.24
_MOST_TICKS = 12
_MOST_BARS = 8


def _text(label: Any, width: int = 48) -> str:
    """A label that matplotlib will not read as mathematics, cut to fit."""
    parts = map(format_cell, label if isinstance(label, tuple) else (label,))
    text = " ".join(", ".join(filter(None, parts)).split())
    return (text if len(text) <= width else f"{text[: width - 1]}…").replace("$", r"\$")


def _title(axis: Any, title: Any) -> None:
    axis.set_title(textwrap.fill(_text(title, 100), 50), loc="left", fontsize=11)


def _panels(
    count: int, height: float, most_columns: int = 2, **sharing: Any
) -> tuple[Figure, list]:
    columns = min(count, most_columns)
    rows = -(-count // columns)
    size = (_WIDTH if columns > 1 else 0.7 * _WIDTH, height * rows)
    figure, axes = new_figure(rows, columns, size, **sharing)
    figure.set_layout_engine("constrained", h_pad=0.1, w_pad=0.08)
    for spare in axes[count:]:
        spare.set_visible(False)
    return figure, axes[:count]


def _name_rows(axis: Any, labels: Sequence[Any], room: int) -> None:
    axis.set_yticks(range(len(labels)), [_text(label) for label in labels], fontsize=9)
    axis.set_ylim(room - 0.4, -0.6)
    axis.grid(axis="y", visible=False)
    axis.axvline(0, color=_GREY, linewidth=0.9)


def comparable(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The diagnostics that set predictions beside observations, without their small cells."""
    shown = {title: withhold_small_cells(rows)[0] for title, rows in tables.items()}
    return {
        t: rows for t, rows in shown.items() if {"observed", "predicted"} <= set(rows) and len(rows)
    }


def fit_figure(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel for each table of `model.diagnostics` with observed and predicted columns.

    Args:
        tables: What `model.diagnostics` returns.

    Returns:
        A matplotlib figure.
    """
    tables = comparable(tables)
    if not tables:
        raise SpecificationError('No table has the columns "observed" and "predicted".')
    figure, axes = _panels(len(tables), 3.4)
    for axis, (title, table) in zip(axes, tables.items(), strict=True):
        _draw_fit(axis, table)
        _title(axis, title)
    grouped = any(table.index.nlevels > 1 for table in tables.values())
    dot, line = (_GREY, _GREY) if grouped else COLOURS[:2]
    keys = [Line2D([], [], color=dot, marker="o", linestyle=""), Line2D([], [], color=line)]
    labels = ["observed", "predicted"]
    if any({"lower", "upper"} <= set(table) for table in tables.values()):
        keys.append(Line2D([], [], color=line, alpha=0.25, linewidth=7))
        labels.append("95% band")
    figure.legend(keys, labels, loc="outside upper right", ncols=len(keys), frameon=False)
    return figure


def _draw_fit(axis: Any, table: pd.DataFrame) -> None:
    along = table.index.get_level_values(-1)
    numeric = along.dtype.kind in "iuf"
    ticks = along.unique()
    if isinstance(along, pd.CategoricalIndex):
        ticks = ticks.sort_values()
    # A line between groups that have no order would suggest a trend.
    ordered = numeric or all(any(map(str.isdigit, str(tick))) for tick in ticks)
    rows = table.assign(place=along if numeric else ticks.get_indexer(along))
    outer = list(range(table.index.nlevels - 1))
    series = (
        rows.groupby(level=outer if len(outer) > 1 else 0, sort=False) if outer else [("", rows)]
    )
    keys = {}
    for (name, part), colour in zip(series, cycle(COLOURS)):
        part = part.sort_values("place")
        style = (
            {} if ordered and len(part) > 1 else {"linestyle": "", "marker": "_", "markersize": 18}
        )
        line = colour if outer else COLOURS[1]
        axis.plot(part["place"], part["predicted"], color=line, **style)
        if {"lower", "upper"} <= set(part):
            band = part["place"], part["lower"], part["upper"]
            axis.vlines(*band, color=line, alpha=0.25, linewidth=7)
        (keys[_text(name)],) = axis.plot(part["place"], part["observed"], "o", color=colour, ms=4.5)
    if outer:
        axis.legend(keys.values(), keys, frameon=False, fontsize=9)
    if numeric:
        axis.xaxis.set_major_locator(MaxNLocator(8, integer=along.dtype.kind != "f"))
    else:
        every = -(-len(ticks) // _MOST_TICKS) if ordered else 1
        labels = [_text(tick, 24) for tick in ticks[::every]]
        crowded = len(labels) * max(map(len, labels)) > 48
        tilt = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        axis.set_xticks(range(0, len(ticks), every), labels, fontsize=9, **tilt)
        axis.set_xlim(-0.5, len(ticks) - 0.5)
    axis.set_xlabel(_text(along.name))


def moments_figure(fit: Fit) -> Figure:
    """How far each moment is from being met, in its own standard errors.

    Args:
        fit: A fit that converged.

    Returns:
        A matplotlib figure.
    """
    fit.require_result()
    table = withhold_small_cells(fit.tables["moments"])[0]
    figure, axes, room = _row_panels(len(table))
    for k, axis in enumerate(axes):
        part = table.iloc[k * room : (k + 1) * room]
        axis.axvspan(-1.96, 1.96, color="#eef3f7", zorder=0)
        axis.plot(part["gap"] / part["se"].where(part["se"] > 0), range(len(part)), "o", ms=4.5)
        _name_rows(axis, list(part.index), room)
        axis.set_xlabel("gap in standard errors")
    return figure


def _row_panels(count: int) -> tuple[Figure, list, int]:
    columns = 1 if count <= 14 else 2
    room = -(-count // columns)
    return *_panels(columns, 1.0 + _ROW_HEIGHT * room, sharex=True), room


def estimates_figure(fit: Fit, parameters: Names | None = None, level: float = 0.95) -> Figure:
    """Estimates and intervals against zero. Each row has a scale of its own, as units differ.

    Args:
        fit: A fit that converged.
        parameters: The parameters to show, in order. In names, `*` is a wildcard.
        level: The confidence level of the intervals.

    Returns:
        A matplotlib figure.
    """
    free = fit.require_result().names
    table = fit.to_frame(level=level).loc[list(fit.parameters.match(parameters or free))]
    figure, axes, room = _row_panels(len(table))
    for k, axis in enumerate(axes):
        part = table.iloc[k * room : (k + 1) * room]
        limits = part[["estimate", "lower", "upper"]]
        scaled = limits.div(limits.abs().max(axis=1).replace(0, 1), axis=0)
        places = np.arange(len(part))
        axis.hlines(places, scaled["lower"], scaled["upper"], color=COLOURS[0])
        axis.plot(scaled["estimate"].where(part["se"].notna()), places, "o", ms=4.5)
        for place, row in zip(places, part.itertuples(), strict=True):
            axis.text(1.12, place, format_cell(row.estimate, 3), va="center", fontsize=8.5)
            if np.isnan(row.se):
                backed = {"color": _GREY, "backgroundcolor": "white", "fontsize": 7.5}
                axis.text(0, place, _text(row.status, 20), ha="center", va="center", **backed)
        _name_rows(axis, list(part.index), room)
        axis.set(xlim=(-1.05, 1.06), xticks=[0])
    figure.supxlabel(
        f"Estimates and {100 * level:g}% intervals, each row to its own scale", fontsize=10
    )
    return figure


def effects_figure(effects: pd.DataFrame) -> Figure:
    """Each outcome's differences from the baseline, from what `fit.counterfactual` gives.

    Args:
        effects: What `fit.counterfactual` returns.

    Returns:
        A matplotlib figure.
    """
    changed, withheld = withhold_small_cells(effects[effects["scenario"] != "baseline"])
    if changed.empty:
        cause = withheld or "The only scenario is the baseline."
        raise SpecificationError(f"There is no effect to plot. {cause}")
    groups = list(changed.columns.drop(["scenario", "outcome", *measures_in(changed)]))
    outcomes = {
        name: rows[["scenario", *(g for g in groups if rows[g].notna().any()), *MEASURES]]
        for name, rows in changed.groupby("outcome", sort=False)
    }
    heights = [3.2 if _is_profile(r) else 1.25 + _ROW_HEIGHT * len(r) for r in outcomes.values()]
    figure, axes = _panels(len(outcomes), max(heights))
    for axis, (name, rows) in zip(axes, outcomes.items(), strict=True):
        if _is_profile(rows):
            _draw_profiles(axis, rows, changed[changed["outcome"] == name].filter(JOINT))
        else:
            _draw_intervals(axis, rows, changed[changed["outcome"] == name].get("mechanical"))
        _title(axis, name)
    return figure


def _is_profile(rows: pd.DataFrame) -> bool:
    last = rows.drop(columns=list(MEASURES)).iloc[:, -1].infer_objects()
    return bool(time_axis(rows)) or (last.dtype.kind in "iuf" and last.nunique() > _MOST_BARS)


def _draw_intervals(axis: Any, rows: pd.DataFrame, mechanical: pd.Series | None) -> None:
    places = np.arange(len(rows))
    flags = list(map(RowStatus.read, rows["status"]))
    assumed = np.array([row.assumes_form for row in flags])
    sure = np.array([row.difference != Status.NOT_IDENTIFIED for row in flags]) & ~assumed
    axis.hlines(places, rows["difference_lower"], rows["difference_upper"], color=COLOURS[0])
    axis.plot(rows["difference"].where(sure), places, "o", ms=4.5)
    if not sure.all():
        label = "not measured by the data" if assumed.any() else "not identified"
        hollow = {"color": _GREY, "markerfacecolor": "white", "label": label}
        axis.plot(rows["difference"].mask(sure), places, "o", ms=4.5, **hollow)
    if mechanical is not None:
        axis.plot(mechanical, places, "D", ms=4, color=COLOURS[1], label="mechanical part")
    if mechanical is not None or not sure.all():
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False}
        axis.legend(fontsize=8.5, borderpad=0, **above)
    labels = rows.drop(columns=list(MEASURES)).itertuples(index=False, name=None)
    _name_rows(axis, list(labels), len(rows))
    axis.xaxis.set_major_locator(MaxNLocator(5))
    axis.set_xlabel("difference from the baseline")


def _draw_profiles(axis: Any, rows: pd.DataFrame, joint: pd.DataFrame) -> None:
    names, keys = list(rows.columns.drop(list(MEASURES))), {}
    names.remove(along := time_axis(rows) or names[-1])
    rows = rows.assign(**{name: joint[name].to_numpy() for name in joint})
    for (name, part), colour in zip(rows.groupby(names, sort=False), cycle(COLOURS)):
        x, limits = part[along].astype(float), (part["difference_lower"], part["difference_upper"])
        axis.fill_between(x, *limits, color=colour, alpha=0.2, linewidth=0)
        if len(joint.columns):
            axis.fill_between(x, *part[JOINT].to_numpy().T, color=colour, alpha=0.12, linewidth=0)
        assumed = any(RowStatus.read(words).assumes_form for words in part["status"])
        label, style = (
            _text(name) + " (not measured by the data)" * assumed,
            "--" if assumed else "-",
        )
        (keys[label],) = axis.plot(x, part["difference"], style, color=colour)
    axis.axhline(0, color=_GREY, linewidth=0.9)
    if joint.notna().to_numpy().any():
        for label, alpha in (("interval", 0.32), ("joint band", 0.12)):
            keys[label] = Line2D([], [], color=_GREY, alpha=alpha, linewidth=7)
    axis.legend(keys.values(), keys, frameon=False, fontsize=8.5)
    axis.xaxis.set_major_locator(MaxNLocator(8, integer=not (rows[along] % 1).any()))
    axis.set(xlabel=_text(along).replace("_", " "), ylabel="difference from the baseline")


def range_figure(sensitivity: Sensitivity) -> Figure:
    """Each effect or estimate, and the fit, over the range of each fixed value.

    Args:
        sensitivity: What `st.sensitivity` returns when it is given `over`.

    Returns:
        A matplotlib figure.
    """
    if sensitivity.range is None:
        raise SpecificationError(
            'There is no range to plot. Pass one, as over={"delta": [0.8, 0.9]}.'
        )
    panels = []
    for name, rows in withhold_small_cells(sensitivity.range)[0].groupby("fixed", sort=False):
        rows = rows.sort_values("value", kind="stable")
        panels += [(name, title, own) for title, own in rows.groupby("quantity", sort=False)]
        panels.append((name, None, rows.drop_duplicates("value")))
    figure, axes = _panels(len(panels), 2.8)
    for axis, (name, title, rows) in zip(axes, panels, strict=True):
        axis.set_xlabel(_text(name))
        axis.ticklabel_format(useOffset=False)
        if title is None:
            measure = rows.columns[2]
            axis.plot(rows["value"], rows[measure], "o-", color=COLOURS[1], ms=4.5)
            _title(axis, "Log-likelihood" if measure == "loglik" else "Objective (lower is better)")
            continue
        lacking = rows["se"].isna() & rows["estimate"].notna()
        axis.vlines(rows["value"], rows["lower"], rows["upper"], color=COLOURS[0])
        axis.plot(rows["value"], rows["estimate"], "o-", color=COLOURS[0], ms=4.5)
        if lacking.any():
            hollow = {"color": _GREY, "markerfacecolor": "white", "label": "no interval"}
            axis.plot(rows["value"], rows["estimate"].where(lacking), "o", ms=5.5, **hollow)
            axis.legend(frameon=False, fontsize=8.5)
        _title(axis, title)
    return figure


def convergence_figure(fit: Fit) -> Figure:
    """How far the objective was from its last value, after each step of the search.

    Args:
        fit: A fit that converged.

    Returns:
        A matplotlib figure.
    """
    history = np.array(fit.convergence.history)
    gaps = np.abs(history - history[-1])
    figure, (axis,) = _panels(1, 2.8)
    axis.plot(gaps, marker="o", ms=3)
    axis.set_yscale("symlog", linthresh=1e-6, linscale=0.5)
    axis.yaxis.get_major_locator().set_params(numticks=7)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    measure = "objective" if fit.loglik is None else "log-likelihood"
    axis.set(xlabel="iteration", ylabel=f"distance from the last\n{measure}", ylim=(-2e-7, None))
    return figure
