"""The free terms that a dynamic model adds to its payoffs, for the check of their form.

They are additive in the period and in each state variable, and the same for all units. Values that
the data seldom show are pooled, or every effect would look unmeasured. Three further kinds keep
whole the changes of payoffs that leave all choices as they were: a straight line in each variable,
which pooling would bend; its trend over the periods; and terms in the terminal value, without which
the last period would seem to reveal the payoffs.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.parameters import Params

_MOST_GROUPS, _MOST_PERIODS = 8, 40
_LEAST_SHARE, _FEWEST_UNITS = 0.02, 30
"""Assumptions: a state's group holds this share of the rows, and any group this many units."""


class Terms(NamedTuple):
    """Parameters that multiply `basis` [values, names], in one choice's payoff or in all."""

    names: list[str]
    variable: str
    values: np.ndarray
    basis: np.ndarray
    choice: int | None
    kind: Literal["flow", "trend", "terminal"]

    def at(self, params: Params, state: Mapping[str, Array]) -> Array:
        table = self.basis @ jnp.stack([params[name] for name in self.names])
        if len(self.values) == 1:
            return table[0]
        return table[jnp.sum(state[self.variable] > (self.values[1:] + self.values[:-1]) / 2)]


@dataclass(frozen=True, eq=False)
class PayoffTerms:
    """`flow` and `terminal` are in units of the taste shock's scale."""

    terms: list[Terms]
    period: str
    periods: np.ndarray | None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for terms in self.terms for name in terms.names)

    def flow(self, params: Params, state: Mapping[str, Array], choice: int) -> Array:
        """What is added to the payoff of the choice at this position."""
        own = [terms for terms in self.terms if terms.choice in (None, choice)]
        total = sum((t.at(params, state) for t in own if t.kind == "flow"), jnp.zeros(()))
        if self.periods is None:
            return total
        time = 2 * (state[self.period] - self.periods.mean()) / len(self.periods)
        return total + time * sum(t.at(params, state) for t in own if t.kind == "trend")

    def terminal(self, params: Params, state: Mapping[str, Array]) -> Array:
        return sum((t.at(params, state) for t in self.terms if t.kind == "terminal"), jnp.zeros(()))


def payoff_terms(
    rows: pd.DataFrame,
    units: np.ndarray,
    states: Mapping[str, Sequence[float]],
    choices: int,
    period: str,
    periods: Sequence[int] | None,
) -> PayoffTerms:
    """The terms for a panel's `rows` with a scored choice, which belong to these `units`.

    `states` are those that she knows. One with no column gets the straight line alone.
    """
    finite, others = periods is not None, range(1, choices)
    times = np.array(periods if periods is not None else [0], float)
    seen = rows[period].to_numpy(float) if finite else np.zeros(len(rows))
    by_period = _indicators(_pooled(seen, units, times, _MOST_PERIODS, 0.0))
    found = [_terms(period, times, by_period, choice, "flow") for choice in others]
    for name, listed in states.items():
        values = np.array(listed, float)
        seen = rows[name].to_numpy(float, na_value=np.nan) if name in rows else values[:0]
        found += _of_state(name, values, seen, units, [None, *others], finite)
    return PayoffTerms(found, period, times if finite else None)


def _of_state(
    name: str,
    values: np.ndarray,
    seen: np.ndarray,
    units: np.ndarray,
    choices: list[int | None],
    finite: bool,
) -> Iterator[Terms]:
    if len(values) == 1:
        return
    shown = np.flatnonzero(np.isfinite(seen))
    spread = seen[shown] if len(shown) and np.ptp(seen[shown]) > 0 else values
    # Rounded, so that like samples give the same terms and share their compiled code.
    centre = values[np.abs(values - spread.mean()).argmin()]
    line = ((values - centre) / 2 ** np.round(np.log2(spread.std())))[:, None]
    groups = _pooled(seen[shown], units[shown], values, _MOST_GROUPS, _LEAST_SHARE)
    basis = line if len(values) == 2 else np.hstack([_indicators(groups)[:, 1:], line])
    yield from (_terms(name, values, basis, choice, "flow") for choice in choices)
    if finite:
        yield from (_terms(name, values, line, choice, "trend") for choice in choices)
        yield _terms(name, values, basis, None, "terminal")


def _terms(
    variable: str,
    values: np.ndarray,
    basis: np.ndarray,
    choice: int | None,
    kind: Literal["flow", "trend", "terminal"],
) -> Terms:
    # A scenario's wildcard, such as "cost_*" or "*_0", should match none of these.
    label = f"{kind} by {variable}, choice {'any' if choice is None else choice}"
    names = [f"(free {label}, term {k})" for k in range(basis.shape[1])]
    return Terms(names, variable, values, basis, choice, kind)


def _indicators(groups: np.ndarray) -> np.ndarray:
    return 1.0 * (groups[:, None] == np.arange(groups.max() + 1))


def _pooled(
    seen: np.ndarray, units: np.ndarray, values: np.ndarray, most: int, share: float
) -> np.ndarray:
    """A group for each of the rising `values`. Neighbours join until the data fill a group."""
    place = np.searchsorted((values[1:] + values[:-1]) / 2, seen)
    counts = np.bincount(place, minlength=len(values))
    needed = len(seen) * max(share, 1 / most if np.count_nonzero(counts) > most else 0.0)
    members = pd.Series(units).groupby(place).unique()
    groups, group, rows, inside = np.zeros(len(values), int), 0, 0, set()
    for k, count in enumerate(counts):
        groups[k], rows = group, rows + count
        inside.update(members.get(k, ()))
        if rows >= needed and len(inside) >= _FEWEST_UNITS:
            group, rows, inside = group + 1, 0, set()
    return np.minimum(groups, max(group - 1, 0))  # what is left over joins the last full group
