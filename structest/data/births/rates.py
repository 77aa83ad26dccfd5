"""Birth rates by five-year age group, from a panel or from dated births."""

import numpy as np
import pandas as pd

from structest.core.dataset import Units
from structest.data.table import Table

RECENT_MONTHS = 36
_POSSIBLE_TOTALS = (0.4, 11)
_HIGHEST_RATE = 0.65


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


def all_women_factors(women: Table) -> np.ndarray:
    """All women of her age for each who has married. A DHS gives it times 100, or 0 if unused."""
    if not women.has("awfactt"):
        return np.ones(len(women.frame))
    given = np.nan_to_num(women.number("awfactt", 0, optional=True))
    if not given.any():
        return given + 1
    # No factor is below 1, and IPUMS has applied the two decimals already.
    return np.where(given > 0, given / (100 if np.median(given[given > 0]) >= 100 else 1), 1)


def doubt_about(rates: pd.Series, of_wives: bool) -> str | None:
    """Why these are not the rates of all women in any population, if they are not."""
    total = 5 * rates.sum()
    start = f"The total fertility rate, {total:.2f},"
    if not _POSSIBLE_TOTALS[0] <= total <= _POSSIBLE_TOTALS[1] or rates.max() > _HIGHEST_RATE:
        return f"{start} or its rates by age fit no population. Check the dates and the weights."
    if of_wives:
        return f"{start} is too high: no woman is single, and no awfactt allows for that."
    return None
