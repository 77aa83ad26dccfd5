"""Plots of the agent-based epidemic, from the tables that the model and its runs give."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from structest.reports.style import COLOURS, new_figure

_TABLE_1 = {
    "Infected males per infected female": {"infected_sex_ratio": "all ages"},
    "Prevalence at ages 15 to 64": {"female_prevalence": "women", "male_prevalence": "men"},
    "Population by age": {
        "share_0_14": "0 to 14",
        "share_15_24": "15 to 24",
        "share_25_49": "25 to 49",
        "share_50_plus": "50 and over",
    },
    "Orphans among children under 15": {
        "paternal_orphans": "father dead",
        "maternal_orphans": "mother dead",
        "double_orphans": "both dead",
    },
    "Aged 50 and over with an orphaned grandchild": {
        "grandparents_of_orphans": "by own child's death"
    },
    "Prevalence of village men aged 20 to 49": {
        "migrant_prevalence": "migrants",
        "non_migrant_prevalence": "others",
    },
}
_SENSITIVE = {
    "prevalence": "Adult prevalence",
    "infected_sex_ratio": "Infected males per female",
    "share_25_49": "Share aged 25 to 49",
    "orphans": "Orphans",
    "grandparents_of_orphans": "Grandparents of orphans",
}
_YEARS = "Years since HIV arrived"


def _percent(axis: Any) -> None:
    axis.set_ylim(bottom=0)
    axis.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def outcomes_figure(trajectories: pd.DataFrame, without_hiv: pd.DataFrame | None = None) -> Figure:
    """The outcomes of the paper's Table 1, from `model.trajectories()`.

    Args:
        trajectories: What `model.trajectories` returns.
        without_hiv: The same for the scenario "no_hiv", to draw beside it.

    Returns:
        A matplotlib figure.
    """
    figure, axes = new_figure(2, 3, size=(13, 7))
    for axis, (title, outcomes) in zip(axes, _TABLE_1.items(), strict=True):
        for colour, (outcome, label) in zip(COLOURS, outcomes.items(), strict=False):
            path = trajectories[trajectories["outcome"] == outcome]
            axis.plot(path["year"], path["mean"], color=colour, label=label)
            low, high = (path["mean"] + sign * 2 * path["mc_error"] for sign in (-1, 1))
            axis.fill_between(path["year"], low, high, color=colour, alpha=0.18, linewidth=0)
            if without_hiv is not None and "prevalence" not in outcome:
                path = without_hiv[without_hiv["outcome"] == outcome]
                axis.plot(path["year"], path["mean"], color=colour, linestyle=":")
        axis.set(title=title, xlabel=_YEARS)
        if "infected_sex_ratio" not in outcomes:
            _percent(axis)
        if len(outcomes) > 1:
            axis.legend(frameon=False, ncols=2 if len(outcomes) > 3 else 1)
    dotted = "" if without_hiv is None else "; dotted lines are without HIV"
    figure.suptitle(f"Simulated outcomes. Bands are two Monte Carlo errors{dotted}")
    return figure


def places_figure(places: pd.DataFrame, seasons: pd.DataFrame) -> Figure:
    """Migration and prevalence by place, from `places()` and `seasons()` of one run or several.

    Args:
        places: What `run.places` returns.
        seasons: What `run.seasons` returns.

    Returns:
        A matplotlib figure.
    """
    figure, (by_month, by_year, by_place) = new_figure(1, 3, size=(13, 4))
    by_month.plot(seasons.groupby("month")["away"].mean(), color=COLOURS[-1], marker="o")
    by_month.set(title="Village men aged 15 to 49 who are away", xlabel="Calendar month")
    identity = [name for name in ("seed", "place") if name in places]
    for (kind, band), group in places.groupby(["kind", "unemployment_band"]):
        label = "towns" if kind == "town" else f"villages, unemployment × {band:g}"
        (line,) = by_year.plot(group.groupby("year")["prevalence"].mean(), label=label)
        late = group[group["year"] > group["year"].max() - 10]
        each = late.groupby(identity)[["away", "prevalence"]].mean()
        by_place.scatter(each["away"], each["prevalence"], color=line.get_color(), label=label)
    by_year.set(title="Adult prevalence by home", xlabel=_YEARS)
    by_place.set(title="Prevalence in each place, last decade", xlabel="Men aged 15 to 49 away")
    by_place.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    by_place.legend(frameon=False)
    for axis in (by_month, by_year, by_place):
        _percent(axis)
    figure.suptitle("Simulated migration and prevalence")
    return figure


def sensitivity_figure(sensitivity: pd.DataFrame) -> Figure:
    """The change in the last year's outcomes, from `model.sensitivity()`.

    Args:
        sensitivity: What `model.sensitivity` returns.

    Returns:
        A matplotlib figure.
    """
    last = sensitivity[sensitivity["year"] == sensitivity["year"].max()]
    cases = last.groupby(["parameter", "value"], sort=False).ngroups
    figure, axes = new_figure(1, len(_SENSITIVE), size=(13, 1.4 + 0.3 * cases), sharey=True)
    for axis, (outcome, title) in zip(axes, _SENSITIVE.items(), strict=True):
        rows = last[last["outcome"] == outcome]
        lowest = rows["value"] == rows.groupby("parameter")["value"].transform("min")
        axis.barh(
            rows["parameter"] + " = " + rows["value"].map("{:g}".format),
            rows["change"],
            xerr=2 * rows["change_mc_error"].fillna(0),
            color=[COLOURS[0 if low else 1] for low in lowest],
            error_kw={"linewidth": 0.8},
        )
        axis.axvline(0, color=COLOURS[-1], linewidth=0.8)
        axis.set_title(title, fontsize="medium")
    axes[0].invert_yaxis()
    figure.suptitle(f"Simulated change in year {last['year'].max()}, with two Monte Carlo errors")
    return figure


def projection_figure(projection: pd.DataFrame) -> Figure:
    figure, (by_year, by_age) = new_figure(1, 2)
    last = projection[projection["year"] == projection["year"].max()]
    for axis, rows, along in ((by_year, projection, "year"), (by_age, last, "age")):
        counts = rows.groupby(along)[["projected", "simulated"]].sum() / rows["seed"].nunique()
        axis.plot(counts["projected"], label="cohort-component projection")
        axis.plot(counts["simulated"], "o", markersize=3.5, label="agents, mean over seeds")
        axis.set_ylim(bottom=0)
    by_year.set(title="Population without HIV", xlabel="Year")
    by_age.set(title="People in the last year", xlabel="Five-year age group; the last is open")
    by_age.legend(frameon=False)
    return figure


def replication_figures(
    comparison: pd.DataFrame, tables: Mapping[str, pd.DataFrame]
) -> dict[str, Figure]:
    figures = {}
    for marriage, outcomes in tables["outcomes"].groupby("marriage"):
        with_hiv = outcomes["scenario"] == "baseline"
        figures[f"outcomes_{marriage}"] = outcomes_figure(outcomes[with_hiv], outcomes[~with_hiv])
    return figures | {
        "places": places_figure(tables["places"], tables["seasons"]),
        "sensitivity": sensitivity_figure(tables["sensitivity"]),
        "projection": projection_figure(tables["projection"]),
    }
