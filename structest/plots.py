"""The public plots, as `st.plots`. Each returns a matplotlib figure."""

from structest.reports.epidemic import outcomes_figure as epidemic_figure
from structest.reports.epidemic import places_figure, sensitivity_figure
from structest.reports.mortality import correspondence_figure, death_probability_figure
from structest.reports.plots import (
    convergence_figure,
    effects_figure,
    estimates_figure,
    fit_figure,
    moments_figure,
    range_figure,
)

__all__ = [
    "convergence_figure",
    "correspondence_figure",
    "death_probability_figure",
    "effects_figure",
    "epidemic_figure",
    "estimates_figure",
    "fit_figure",
    "moments_figure",
    "places_figure",
    "range_figure",
    "sensitivity_figure",
]
