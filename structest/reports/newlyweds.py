"""Plots of the newly-weds replication. Bands and bars span two Monte Carlo errors each way."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from structest.reports.style import COLOURS, new_figure

_REGIONS = ("South", "Centre", "North")
_OLDEST_SHOWN = 30


def replication_figures(
    comparison: pd.DataFrame, tables: dict[str, pd.DataFrame]
) -> dict[str, Figure]:
    return {
        "weddings": _weddings(tables["weddings"]),
        "contrasts": _contrasts(tables["contrasts"]),
        "life_course": _life_course(tables["prevalence"], tables["fertility"]),
    }


def _curve(axis: Any, rows: pd.DataFrame, factor: float, colour: str, **style: Any) -> None:
    age, value, error = (rows[name].to_numpy(float) for name in ("age", "value", "mc_error"))
    axis.plot(age, factor * value, color=colour, **style)
    low, high = factor * np.maximum(value - 2 * error, 0), factor * (value + 2 * error)
    axis.fill_between(age, low, high, color=colour, alpha=0.15, linewidth=0)


def _weddings(table: pd.DataFrame) -> Figure:
    figure, (ages, hiv) = new_figure(1, 2)
    table = table[table["age"].notna() & (table["age"] <= _OLDEST_SHOWN)]
    for region, colour in zip(_REGIONS, COLOURS, strict=False):
        own = table[table["case"] == region]
        for spouse, line in (("bride", "-"), ("groom", "--")):
            for axis, outcome in ((ages, f"{spouse}s_by_age"), (hiv, f"{spouse}_hiv_by_age")):
                rows = own[own["outcome"] == outcome]
                _curve(axis, rows, 100, colour, linestyle=line, label=f"{region}, {spouse}s")
    ages.set(title="Simulated ages at marriage", ylabel="Percent of marriages")
    hiv.set(title="Simulated HIV on the wedding day", ylabel="Percent infected")
    for axis in (ages, hiv):
        axis.set(xlabel="Age at marriage", xticks=range(14, _OLDEST_SHOWN + 1, 2))
    ages.legend(frameon=False, fontsize="small")
    return figure


def _contrasts(table: pd.DataFrame) -> Figure:
    figure, axes = new_figure(1, 2, size=(10.4, 4.6), sharey=True)
    for axis, spouse in zip(axes, ("groom", "bride"), strict=True):
        rows = table[table["outcome"] == f"{spouse}_hiv"]
        places = -np.arange(len(rows))
        for shift, label, value, error in (
            (0.15, "Paper", "published", "published_mc_error"),
            (-0.15, "Simulated", "computed", "mc_error"),
        ):
            axis.errorbar(rows[value], places + shift, xerr=2 * rows[error], fmt="o", label=label)
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_yticks(places, rows["contrast"], fontsize="small")
        axis.set(title=f"Infected {spouse}s (Tables 8 and 9)", xlabel="Difference in points")
    axes[0].legend(frameon=False)
    return figure


def _life_course(prevalence: pd.DataFrame, fertility: pd.DataFrame) -> Figure:
    figure, (hiv, births) = new_figure(1, 2)
    for (sex, rows), colour in zip(prevalence.groupby("sex", sort=False), COLOURS, strict=False):
        _curve(hiv, rows, 1, colour, label=f"Simulated {sex}")
        hiv.plot(rows["age"], rows["published"], "o", color=colour, ms=3, label=f"Paper's {sex}")
    hiv.set(title="HIV in the North (Table 10)", xlabel="Age", ylabel="Percent infected")
    hiv.set_xticks(range(15, 36, 5))
    rates = fertility[fertility["outcome"] == "fertility_by_age"].groupby("scenario", sort=False)
    for (scenario, rows), colour in zip(rates, COLOURS[2:], strict=False):
        label = "Breastfeeding" if scenario == "baseline" else "No breastfeeding"
        _curve(births, rows.assign(age=rows["age"] + 2.5), 1000, colour, marker="o", label=label)
    births.set(title="Simulated fertility", xlabel="Age", ylabel="Births per 1,000 women a year")
    for axis in (hiv, births):
        axis.legend(frameon=False, fontsize="small")
    return figure
