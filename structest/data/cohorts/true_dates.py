"""Draws of the true dates of births, given their reports and the cohort's own pattern of births.

A woman's marriage and births are a chain of events, each within a few years of its settled date.
A flexible hazard links each to the next. It is fitted to one draw and gives the next, in turn.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from structest.data.cohorts.reports import OFFSETS

DRAWS = 5
_WARM_UP, _STEPS_APART, _SWEEPS = 10, 2, 6
_AGES, _IMPOSSIBLE, _MOST_HAZARD = 64, -200.0, 0.95
_LONGEST_GAP, _MOST_PARITY, _AGE_BAND = 6, 7, 5

# The cells of the hazard: what the interval starts with, the parity, her age then, and her age now.
_KINDS = 5  # her marriage, or a birth by whether the child died young and whether it is scored
_KIND, _PARITY, _START, _AGE = np.indices((_KINDS, _MOST_PARITY + 1, _AGES, _AGES))
_AT_RISK = (_KIND == 0) | (_AGE >= _START)
_FACTORS = (
    _KIND * (_LONGEST_GAP + 2) + np.clip(_AGE - _START, -1, _LONGEST_GAP) + 1,
    _AGE,
    np.where((_KIND > 0) & (_AGE - _START == 1), 1 + _AGE // _AGE_BAND, 0),
    _PARITY,
)


class Chains(NamedTuple):
    """Events in order of woman and time, with her marriage first. Ages are in completed years.

    `evidence` [events, offsets] is the log-likelihood of an event's reports, and `end` her age at
    her last interview. `died` marks a child who died before 2, and `unscored` an early birth.
    """

    woman: np.ndarray
    age: np.ndarray
    evidence: np.ndarray
    died: np.ndarray
    unscored: np.ndarray
    end: np.ndarray


class _Intervals:
    """The interval that follows each event, up to her next birth or her last interview."""

    def __init__(self, chains: Chains) -> None:
        self.order = pd.Series(chains.woman).groupby(chains.woman).cumcount().to_numpy()
        self.closed = np.append(self.order[1:] > 0, False)
        kind = (self.order > 0) * (1 + chains.died + 2 * chains.unscored)
        self.cell = kind, np.minimum(self.order, _MOST_PARITY)
        self.end, self.evidence = np.clip(chains.end, 0, _AGES - 1), chains.evidence
        self.options = np.clip(chains.age[:, None] + OFFSETS, 0, _AGES - 1)

    def hazard(self, ages: np.ndarray) -> tuple[np.ndarray, float]:
        """By cell, as a product of factors, and the share of it that her last year holds."""
        until = np.where(self.closed, np.roll(ages, -1), self.end)
        whole, last = until < self.end, until == self.end
        births, stops = np.zeros((2, *_AGE.shape))
        np.add.at(births, (*self.cell, ages, until), self.closed & whole)
        np.add.at(stops, (*self.cell, ages, np.maximum(until - ~whole, 0)), 1)
        years = stops[..., ::-1].cumsum(axis=-1)[..., ::-1] * _AT_RISK
        used = years > 0
        levels = [factor[used] for factor in _FACTORS]
        mean = (births.sum() + 1) / (years.sum() + 2)
        fitted, factors = mean * years[used], [np.ones(each.max() + 1) for each in _FACTORS]
        for level, factor in list(zip(levels, factors, strict=True)) * _SWEEPS:
            seen, expected = (np.bincount(level, x, len(factor)) for x in (births[used], fitted))
            # Half a birth at the mean rate keeps a level with no births possible.
            change = (seen + 0.5) / (expected + 0.5 * factor)
            factor *= change
            fitted = fitted * change[level]
        rate = mean * np.prod([x[level] for x, level in zip(factors, _FACTORS, strict=True)], 0)
        rate = np.minimum(rate, _MOST_HAZARD) * _AT_RISK
        expected = rate[(*self.cell, ages, self.end)] @ last
        return rate, min((np.sum(self.closed & last) + 0.5) / (expected + 1), 1.0)

    def draw(self, rate: np.ndarray, share: float, random: np.random.Generator) -> np.ndarray:
        """Sum backward over each chain's later events, and then draw them forward."""
        cell = *(each[:, None, None] for each in self.cell), self.options[:, :, None]
        end = self.end[:, None, None]
        until = np.where(self.closed[:, None, None], np.roll(self.options, -1, 0)[:, None], end)
        waited = np.cumsum(np.log1p(-rate), axis=-1) - np.log1p(-rate)
        chance = rate[(*cell, until)] * np.where(until < end, 1.0, share) * (until <= end)
        chance = np.where(self.closed[:, None, None], chance, 1 - chance)
        links = waited[(*cell, until)] + np.log(chance + np.exp(_IMPOSSIBLE))
        rest = self.evidence + ~self.closed[:, None] * links[:, :, 0]
        ranks = [np.flatnonzero(self.order == k) for k in range(self.order.max() + 1)]
        for events in ranks[:0:-1]:
            rest[events - 1] += logsumexp(links[events - 1] + rest[events, None], axis=2)
        rest, chosen = rest + random.gumbel(size=rest.shape), np.zeros(len(rest), int)
        for k, events in enumerate(ranks):
            link = links[events - 1, chosen[events - 1]] if k else 0.0
            chosen[events] = (rest[events] + link).argmax(axis=1)
        return self.options[np.arange(len(chosen)), chosen]


def draw_true_ages(chains: Chains) -> np.ndarray:
    """[draws, events]: her age at each event."""
    intervals, random = _Intervals(chains), np.random.default_rng(0)
    draws = [np.clip(chains.age, 0, _AGES - 1)]
    for _ in range(_WARM_UP + _STEPS_APART * DRAWS):
        draws.append(intervals.draw(*intervals.hazard(draws[-1]), random))
    return np.array(draws[::-_STEPS_APART][:DRAWS])
