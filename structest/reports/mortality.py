"""The mortality model's plots: life tables, risks, differentials and correspondence maps."""

from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox
from scipy.stats import gaussian_kde

from structest.core.errors import SpecificationError
from structest.models.papers.mortality.correspondence import Correspondence
from structest.reports.style import COLOURS, new_figure

_SEXES = {"male": "Men", "female": "Women"}
_PER_100 = "AIDS deaths per 100 a year"
_LABEL_OFFSETS = [
    (x * (4 + reach), y * (3 + reach))
    for reach in (0, 8, 16, 26, 38)
    for x, y in ((1, 1), (-1, 1), (1, -1), (-1, -1))
]


def life_table_figure(table: pd.DataFrame) -> Figure:
    """Death probabilities and survivors, from `model.life_table()`."""
    figure, (deaths, alive) = new_figure(1, 2)
    for (sex, name), colour in zip(_SEXES.items(), COLOURS, strict=False):
        own = table.loc[sex].iloc[:-1]
        for label, line, probability, ending in (
            ("with", "-", own["other_deaths"] + own["aids_deaths"], "_aids"),
            ("without", "--", own["other_deaths"], ""),
        ):
            years = own[f"life_expectancy{ending}"].iloc[0]
            deaths.semilogy(100 * probability, line, color=colour)
            legend = f"{name} {label} AIDS: {years:.1f} years"
            alive.plot(own[f"survivors{ending}"], line, color=colour, label=legend)
    deaths.set(xlabel="Age", ylabel="Deaths per 100 a year")
    deaths.yaxis.set_major_formatter("{x:g}")
    alive.set(xlabel="Age", ylabel="Share alive", ylim=(0, 1))
    alive.legend(frameon=False, fontsize="small")
    return figure


def death_probability_figure(table: pd.DataFrame) -> Figure:
    """A table from `model.death_probabilities`, with its intervals if it has any.

    The first grouping runs along the axis, and the others make the lines. Sex makes panels.

    Args:
        table: What `model.death_probabilities` returns.

    Returns:
        A matplotlib figure.
    """
    keys = list(table.index.names)
    panels = [("", table)]
    if "sex" in keys and len(keys) > 1:
        panels = [(_SEXES[sex], own) for sex, own in table.groupby("sex", observed=True)]
        keys.remove("sex")
    figure, axes = new_figure(1, len(panels), sharey=True)
    lines = table.reset_index().sort_values(keys[1:])[keys[1:]].drop_duplicates()
    names = [tuple(row) for row in lines.to_numpy()] if keys[1:] else [()]
    for axis, (title, panel) in zip(axes, panels, strict=True):
        rows = panel.reset_index()
        ticks = list(rows[keys[0]].sort_values().unique())
        for k, (name, colour) in enumerate(zip(names, cycle(COLOURS))):
            own = rows[(rows[keys[1:]] == list(name)).all(axis=1)].sort_values(keys[0])
            x = np.array([ticks.index(tick) for tick in own[keys[0]]], float)
            x += 0.4 * (k - (len(names) - 1) / 2) / len(names)
            label = ", ".join(map(str, name)).replace("_", " ")
            axis.plot(x, 100 * own["aids_deaths"], "o-", color=colour, markersize=3, label=label)
            if "lower" in own:
                axis.vlines(x, 100 * own["lower"], 100 * own["upper"], colour, linewidth=1)
        axis.set_xticks(range(len(ticks)), [str(t).replace("_", "\n") for t in ticks], size="small")
        axis.set(title=title, xlabel=keys[0].replace("_", " ").capitalize())
    axes[0].set(ylabel=_PER_100, ylim=0)
    if keys[1:]:
        axes[0].legend(frameon=False, fontsize="small")
    return figure


def correspondence_figure(analysis: Correspondence) -> Figure:
    """The categories on the first two axes. Supplementary ones are hollow.

    Args:
        analysis: What `st.correspondence_analysis` returns.

    Returns:
        A matplotlib figure.
    """
    return _map(analysis.categories.reset_index(), analysis.inertia["share"].to_numpy())


def _map(categories: pd.DataFrame, shares: np.ndarray, title: str = "") -> Figure:
    if "axis_2" not in categories:
        raise SpecificationError("A map needs two axes; this analysis has one.")
    figure, (axis,) = new_figure(size=(8.5, 6.5))
    colours = dict(zip(categories["variable"].unique(), cycle(COLOURS)))
    colour = categories["variable"].map(colours)
    points = categories[["axis_1", "axis_2"]].to_numpy()
    faces = colour.where(categories["active"], "white")
    axis.scatter(*points.T, 14 + 70 * categories["share"], list(faces), edgecolors=list(colour))
    axis.axhline(0, color="#999999", linewidth=0.6, zorder=0.9)
    axis.axvline(0, color="#999999", linewidth=0.6, zorder=0.9)
    x, y = (f"Axis {k + 1} ({share:.0%} of inertia)" for k, share in enumerate(shares[:2]))
    axis.margins(0.12)
    axis.set(xlabel=x, ylabel=y, title=title)
    axis.set_aspect("equal", adjustable="datalim")
    texts = (categories["variable"] + ": " + categories["category"]).str.replace("_", " ")
    _place_labels(figure, axis, points, list(texts), list(colour))
    return figure


def _place_labels(
    figure: Figure, axis: Any, points: np.ndarray, texts: list[str], colours: list[str]
) -> None:
    """Put each label at the nearest offset that covers the fewest points and earlier labels."""
    figure.draw_without_rendering()
    taken = [Bbox([spot - 5, spot + 5]) for spot in axis.transData.transform(points)]
    for point, text, colour in zip(points, texts, colours, strict=True):
        style = {"textcoords": "offset points", "color": colour, "size": 8}
        trial = axis.annotate(text, point, (0, 0), **style)
        box = trial.get_window_extent()
        trial.remove()
        boxes = {
            (x, y): box.translated(
                x * figure.dpi / 72 - box.width * (x < 0),
                y * figure.dpi / 72 - box.height * (y < 0),
            )
            for x, y in _LABEL_OFFSETS
        }
        x, y = min(boxes, key=lambda offset: boxes[offset].count_overlaps(taken))
        taken.append(boxes[x, y])
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.4, "shrinkA": 0}
        axis.annotate(
            text,
            point,
            (x, y),
            ha="right" if x < 0 else "left",
            va="top" if y < 0 else "baseline",
            arrowprops=leader | {"relpos": (x < 0, y < 0)} if abs(x) > 4 else None,
            in_layout=False,
            **style,
        )


def _risk_densities(risks: pd.DataFrame) -> Figure:
    figure, axes = new_figure(1, 2, sharex=True)
    grid = np.linspace(0, 0.05, 400)
    for axis, (sex, name) in zip(axes, _SEXES.items(), strict=True):
        for risk, colour in zip(("P1", "P2", "P3", "P4"), COLOURS, strict=False):
            if sex == "male" or risk in ("P1", "P4"):
                density = gaussian_kde(risks.loc[risks["sex"] == sex, risk])
                axis.plot(grid, density(grid), color=colour, label=risk)
        axis.set(title=f"{name}, simulated", xlabel="Risk factor", ylabel="Density")
        axis.legend(frameon=False)
    return figure


def _beside_the_paper(deaths: pd.DataFrame, relative: bool) -> Figure:
    """Each of Tables 6 to 9 in 2002: in levels, or over the column "all"."""
    figure, axes = new_figure(2, 4, size=(13, 6.6), sharey="row")
    deaths = deaths[(deaths["year"] == 2002) & (deaths["schooling"] != "other_causes")]
    if relative:
        deaths = deaths[deaths["age_group"] != "15-19"]
    levels = [level for level in deaths["schooling"].unique() if level != "all"]
    for axis, (risk, table) in zip(axes, product(("P1", "P4"), range(6, 10)), strict=True):
        own = deaths[(deaths["risk"] == risk) & (deaths["table"] == table)]
        for source, style in (("computed", "-"), ("published", "o")):
            cells = own.pivot(index="age_group", columns="schooling", values=source)
            cells = cells.div(cells["all"], axis=0) if relative else cells
            ages = [int(group[:2]) + 2.5 for group in cells.index]
            for level, colour in zip(levels, COLOURS, strict=False):
                if level in cells:
                    axis.plot(ages, cells[level], style, color=colour, markersize=3.5)
        first = own.iloc[0]
        axis.set_title(f"Table {table}: {first['area']} {_SEXES[first['sex']].lower()}, {risk}")
        axis.set_xlabel("Age" if risk == "P4" else "")
    for axis in axes[::4]:
        axis.set_ylabel("Relative to all in the age group" if relative else _PER_100)
    keys = [
        Line2D(
            [],
            [],
            color=colour,
            label=level.replace("_", " ").replace("primary", "primary (women: or more)"),
        )
        for level, colour in zip(levels, COLOURS, strict=False)
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle("AIDS mortality in 2002: a simulated population (lines) and the paper (dots)")
    return figure


def replication_figures(
    comparison: pd.DataFrame, tables: dict[str, pd.DataFrame]
) -> dict[str, Figure]:
    return {
        "death_probabilities": _beside_the_paper(tables["death_probabilities"], relative=False),
        "differentials": _beside_the_paper(tables["death_probabilities"], relative=True),
        "risk_factors": _risk_densities(tables["risk_factors"]),
        "life_table": life_table_figure(tables["life_table"].set_index(["sex", "age"])),
        "correspondence": _map(
            tables["correspondence"],
            tables["inertia"]["share"].to_numpy(),
            "Simulated men: behaviour, schooling and marriage",
        ),
    }
