"""Birth rates by five-year age group, from a panel or from dated births."""

import numpy as np
import pandas as pd

from structest.core.dataset import Units

RECENT_MONTHS = 36


def _with_rates(totals: pd.DataFrame) -> pd.DataFrame:
    """From totals by age // 5."""
    labels = pd.Index([f"{5 * group}-{5 * group + 4}" for group in totals.index], name="age")
    return totals.set_axis(labels).assign(rate=lambda t: t["births"] / t["years"])


def panel_rates(units: Units) -> pd.DataFrame:
    """Births, woman-years and their ratio, by her age at the birth. Weights average 1."""
    rows = units.frame
    weights = np.ones(len(units)) if units.weights is None else units.weights
    years = (weights / weights.mean())[units.of_row] * rows["pregnant"].notna()
    totals = pd.DataFrame({"births": years * rows["pregnant"].fillna(0), "years": years})
    totals = totals.groupby((rows["age"].astype(int) + 1) // 5).sum()
    return _with_rates(totals[totals["years"] > 0])


def recent_rates(
    interview: np.ndarray,
    mother: np.ndarray,
    birth: np.ndarray,
    weight: np.ndarray,
    exposure_weight: np.ndarray,
) -> pd.DataFrame:
    """Rates at ages 15 to 49 in the 36 months before the month of the interview.

    `interview` is each woman's age in months, and `birth` the mother's age in months at each birth.
    """
    recent = (birth >= interview[mother] - RECENT_MONTHS) & (birth < interview[mother])
    totals = {}
    for group in range(3, 10):
        since, until = (
            np.clip(interview - k, 60 * group, 60 * group + 60) for k in (RECENT_MONTHS, 0)
        )
        births = weight[mother][recent & (birth // 60 == group)].sum()
        totals[group] = births, np.nansum(exposure_weight * (until - since)) / 12
    return _with_rates(pd.DataFrame.from_dict(totals, orient="index", columns=["births", "years"]))
