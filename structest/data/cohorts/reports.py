"""Dates that several rounds report: the one that stands, and how often a report slips."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from structest.data.dates import YEAR

_LONGEST = 10  # years; a wider gap between two reports says nothing more of slips
_FEWEST_PAIRS = 30
_SLIPS = np.arange(-2 * _LONGEST, 2 * _LONGEST + 1)
_WILD = 1e-6  # the chance of a report that no slip explains

OFFSETS = np.arange(-3, 4)
"""The years by which a true date may differ from the settled one."""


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

    def chances(self, years: np.ndarray) -> np.ndarray:
        """Of a slip by each whole number of years."""
        spread = (1 - self.longer) * self.longer ** np.maximum(np.abs(years) - 1, 0) / 2
        return np.where(years == 0, 1 - self.chance, self.chance * spread)

    def evidence(self, reports: pd.Series, of: np.ndarray | pd.Series) -> pd.DataFrame:
        """[groups, offsets]: the log chance that the true date is so far from the settled one."""
        of = np.asarray(of)
        gaps = (reports.to_numpy() - settle(reports, of)[of].to_numpy())[:, None] / YEAR - OFFSETS
        chances = np.interp(gaps, _SLIPS, self.chances(_SLIPS))
        logs = pd.DataFrame(np.log(chances + _WILD)).groupby(of).sum(min_count=1)
        if not self.chance:
            logs[:] = np.nan
        logs = logs.fillna(pd.Series(np.log((OFFSETS == 0) + _WILD)))
        return logs - logsumexp(logs, axis=1, keepdims=True)


def estimate_slips(reports: pd.Series, of: np.ndarray | pd.Series) -> Slips:
    """Maximise the likelihood of the gaps between successive reports, which slip independently."""
    filled = reports.notna().to_numpy()
    gaps = (reports[filled].groupby(np.asarray(of)[filled]).diff().dropna() / YEAR).abs()
    gaps, counts = np.unique(gaps[gaps < _LONGEST], return_counts=True)
    if counts.sum() < _FEWEST_PAIRS:
        return Slips()
    years, part = gaps.astype(int), gaps % 1

    def loglik(slips: Slips) -> float:
        one = slips.chances(_SLIPS)
        apart = np.convolve(one, one)[len(one) - 1 :]
        # Right ages in completed years imply dates up to a year apart, as birthdays fall.
        return counts @ np.log((1 - part) * apart[years] + part * apart[years + 1] + 1e-12)

    return max((Slips(p / 200, q / 20) for p in range(180) for q in range(17)), key=loglik)
