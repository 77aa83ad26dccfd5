"""Dates that several rounds report: the one that stands, and how often a report slips."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from structest.data.dates import YEAR

_LONGEST = 10  # years; a wider gap between two reports says nothing more of slips
_FEWEST_PAIRS = 30


def settle(reports: pd.Series, of: np.ndarray | pd.Series) -> pd.Series:
    """The median of each group's reports; between two middle ones, what is nearest the first."""
    groups = reports.groupby(np.asarray(of))
    return groups.first().clip(groups.quantile(0.5, "lower"), groups.quantile(0.5, "higher"))


def disagreements(reports: pd.Series, of: np.ndarray | pd.Series) -> tuple[int, int]:
    """How many groups have reports that lie a year or more apart, and how many have several."""
    groups = reports.groupby(np.asarray(of))
    return int((groups.max() - groups.min() >= YEAR).sum()), int((groups.count() > 1).sum())


class Slips(NamedTuple):
    """The `chance` that a report is off, as likely early as late, by a whole number of years.

    Each year of a slip is followed by another with the chance `longer`.
    """

    chance: float = 0.0
    longer: float = 0.0

    def settled_errors(self, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Draw the error in years of dates that are each settled from this many reports."""
        of = np.repeat(np.arange(len(counts)), counts)
        size = random.geometric(1 - self.longer, len(of)) * (random.random(len(of)) < self.chance)
        errors = settle(pd.Series(size * random.choice([-1, 1], len(of))), of)
        return errors.reindex(range(len(counts)), fill_value=0).to_numpy(int)


def estimate_slips(reports: pd.Series, of: np.ndarray | pd.Series) -> Slips:
    """Maximise the likelihood of the gaps between successive reports, which slip independently."""
    filled = reports.notna().to_numpy()
    gaps = (reports[filled].groupby(np.asarray(of)[filled]).diff().dropna() / YEAR).abs()
    gaps, counts = np.unique(gaps[gaps < _LONGEST], return_counts=True)
    if counts.sum() < _FEWEST_PAIRS:
        return Slips()
    years, part = gaps.astype(int), gaps % 1
    size = np.abs(np.arange(-2 * _LONGEST, 2 * _LONGEST + 1))

    def loglik(slips: Slips) -> float:
        spread = (1 - slips.longer) * slips.longer ** np.maximum(size - 1, 0) / 2
        one = np.where(size == 0, 1 - slips.chance, slips.chance * spread)
        apart = np.convolve(one, one)[len(one) - 1 :]
        # Right ages in completed years imply dates up to a year apart, as birthdays fall.
        return counts @ np.log((1 - part) * apart[years] + part * apart[years + 1] + 1e-12)

    return max((Slips(p / 200, q / 20) for p in range(180) for q in range(17)), key=loglik)
