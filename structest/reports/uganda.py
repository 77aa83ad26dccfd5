"""Plots of the Uganda replication."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from structest.models.papers.uganda.settings import CAUSES, GROUPS, PREGNANCY_AGES
from structest.reports.style import COLOURS, new_figure

_GROUP_LABELS = ("sex workers (assumed)", "λ women", "ω women", "α men", "β men", "δ men")
_READINGS = {
    "4": "Whole history, fitted factor",
    "4 without the factor": "Whole history, Table A3's risks",
    "4 yearly run": "Year by year (the default)",
    "4 at 1987 prevalence": "Partners at 1987 prevalence",
}
_PAPER = {"color": "black", "marker": "x", "linestyle": "", "label": "paper", "zorder": 3}


def replication_figures(
    comparison: pd.DataFrame, tables: Mapping[str, pd.DataFrame]
) -> dict[str, Figure]:
    return {
        "mixing": _mixing(comparison),
        "prevalence": _prevalence(comparison),
        "yearly_run": _yearly_run(tables["yearly_run"]),
        "decomposition": _decomposition(comparison, tables["decomposition"]),
    }


def _mixing(comparison: pd.DataFrame) -> Figure:
    shares = comparison[comparison["table"].str.match("3|B1")].dropna(subset="published")
    panels = shares.groupby("table", sort=False)
    figure, axes = new_figure(1, len(panels), (11, 4.6), sharey=True)
    for axis, (table, rows) in zip(axes, panels, strict=True):
        pairs = rows["quantity"].str.removeprefix("change in ").str.replace("_", " ")
        axis.barh(pairs, rows["computed"], label="model")
        axis.plot(rows["published"], np.arange(len(rows)), **_PAPER)
        unit = "% of the group's acts" if table == "3" else "Change from Table 3, points"
        axis.set(title=f"Table {table}\n({rows['role'].iloc[0]})", xlabel=unit)
    axes[0].invert_yaxis()
    axes[-1].legend(frameon=False, loc="upper left")
    return figure


def _prevalence(comparison: pd.DataFrame) -> Figure:
    figure, (axis,) = new_figure(size=(8, 4.8))
    table_4 = comparison[comparison["table"].str.startswith("4")].dropna(subset="published")
    for table, rows in table_4.groupby("table", sort=False):
        axis.plot(rows["computed"], rows["quantity"], "o", label=_READINGS[str(table)])
    axis.plot(rows["published"], rows["quantity"], **_PAPER)
    axis.set(title="Table 4, on a simulated population", xlabel="HIV prevalence in 1987, %")
    axis.set_xlim(left=0)
    axis.invert_yaxis()
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def _yearly_run(paths: pd.DataFrame) -> Figure:
    runs = paths.groupby("table", sort=False)
    figure, axes = new_figure(1, len(runs), (11, 3.8), sharey=True)
    for axis, (table, path) in zip(axes, runs, strict=True):
        for group, label in zip(GROUPS, _GROUP_LABELS, strict=True):
            axis.plot(path["year"], path[group], label=label)
        axis.set(title=_READINGS[str(table)], xticks=path["year"][::2])
    axes[0].set_ylabel("Simulated HIV prevalence, %")
    axes[-1].legend(frameon=False, fontsize="small")
    return figure


def _decomposition(comparison: pd.DataFrame, intervals: pd.DataFrame) -> Figure:
    figure, axes = new_figure(1, len(PREGNANCY_AGES), (11, 3.4), sharex=True, sharey=True)
    table_5 = comparison[comparison["table"] == "5"].set_index("quantity")
    for axis, age in zip(axes, PREGNANCY_AGES, strict=True):
        rows = intervals[(intervals["method"] == "alone") & (intervals["pregnant_age"] == age)]
        reach = rows["estimate"] - rows["lower"], rows["upper"] - rows["estimate"]
        label = "fit to a simulated survey, 95% interval"
        axis.barh(rows["cause"], rows["estimate"], xerr=reach, ecolor=COLOURS[1], label=label)
        axis.plot(table_5.loc[[f"{c}, {age}" for c in CAUSES], "published"], CAUSES, **_PAPER)
        axis.axvline(0, color="black", linewidth=0.6)
        axis.set(title=f"Pregnant, {age}", xlabel="Change in prevalence, points")
    axes[0].invert_yaxis()
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, frameon=False, loc="outside lower center", ncols=2)
    return figure
