"""Plots of the fertility replication."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from structest.reports.style import new_figure


def replication_figures(
    comparison: pd.DataFrame, tables: Mapping[str, pd.DataFrame]
) -> dict[str, Figure]:
    """Baseline beliefs and prevalence by age and type, with the paper's figures as dots."""
    figure, axes = new_figure(1, 2)
    baseline = tables["outcomes"].query("panel == 'A' and age <= 45")
    published = comparison.query("table == '15A' and kind == 'figure'").set_index("quantity")[
        "published"
    ]
    titles = {"beliefs": "Believed probability of infection", "prevalence": "Actual prevalence"}
    for axis, (outcome, title) in zip(axes, titles.items(), strict=True):
        curves = baseline[baseline["outcome"] == outcome].set_index("age").filter(like="type")
        for group, curve in curves.items():
            (line,) = axis.plot(curve, label=group)
            ages = [17, 25, 35]
            dots = [published[f"{outcome} at {age}, {group}"] for age in ages]
            axis.plot(ages, dots, "o", color=line.get_color())
        axis.set(title=title, xlabel="Age")
    axes[1].legend(frameon=False)
    figure.suptitle(
        "Lines: structest, on a simulated sample. Dots: Shapira (2013), Table 15.", fontsize=10
    )
    return {"beliefs": figure}
