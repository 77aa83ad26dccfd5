"""The free terms that a dynamic model adds to its payoffs, for the check of their form.

They are additive in the period and in each state variable, and the same for all units. Values that
the data seldom show are pooled, or every effect would look unmeasured. Three further kinds keep
whole the changes of payoffs that leave all choices as they were: a straight line in each variable,
which pooling would bend; its trend over the periods; and terms in the terminal value, without which
the last period would seem to reveal the payoffs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.parameters import Params

_MOST_GROUPS, _MOST_PERIODS = 8, 40
_LEAST_SHARE, _FEWEST_UNITS = 0.02, 30
"""Assumptions: a state's group holds this share of the rows, and any group this many units."""


Kind = Literal["flow", "trend", "last", "terminal"]


@dataclass(frozen=True)
class Terms:
    """Parameters that multiply the rows of `basis`, in one choice's payoff or in all.

    Each row has a number for each interval between the variable's `edges`.
    """

    variable: str
    edges: tuple[float, ...]
    basis: tuple[tuple[float, ...], ...]
    choice: int | None
    kind: Kind

    @property
    def names(self) -> list[str]:
        choice = "any" if self.choice is None else self.choice
        label = f"{self.kind} by {self.variable}, choice {choice}"
        return [f"(free {label}, term {k})" for k in range(len(self.basis))]

    def at(self, params: Params, state: Mapping[str, Array]) -> Array:
        place = jnp.sum(state[self.variable] > np.array(self.edges)) if self.edges else 0
        weights = jnp.array(self.basis)[:, place]
        return jnp.stack([params[name] for name in self.names]) @ weights


@dataclass(frozen=True)
class PayoffTerms:
    """`flow` and `terminal` are in units of the taste shock's scale."""

    terms: tuple[Terms, ...]
    period: str
    periods: tuple[int, ...] | None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for terms in self.terms for name in terms.names)

    def flow(self, params: Params, state: Mapping[str, Array], choice: int) -> Array:
        """What is added to the payoff of the choice at this position."""
        factors: dict[Kind, Array | float] = {"flow": 1.0}
        if self.periods:
            now, first, last = state[self.period], self.periods[0], self.periods[-1]
            factors |= {"trend": (2 * now - first - last) / len(self.periods), "last": now == last}
        own = (t for t in self.terms if t.choice in (None, choice) and t.kind in factors)
        return sum((factors[t.kind] * t.at(params, state) for t in own), jnp.zeros(()))

    def terminal(self, params: Params, state: Mapping[str, Array]) -> Array:
        return sum((t.at(params, state) for t in self.terms if t.kind == "terminal"), jnp.zeros(()))


def payoff_terms(
    rows: pd.DataFrame,
    units: np.ndarray,
    states: Mapping[str, Sequence[float]],
    choices: int,
    period: str,
    periods: Sequence[int] | None,
    ending: Literal["terminal", "last"] | None = "terminal",
) -> PayoffTerms:
    """The terms for a panel's `rows` with a scored choice, which belong to these `units`.

    `states` are those that she knows. One with no column gets the straight line alone. A model with
    no terminal value takes that `ending` in its last period, or none if she lives on after it.
    """
    times, everyone = np.array(periods or [0], float), [None, *range(1, choices)]
    seen = rows[period].to_numpy(float) if periods else np.zeros(len(rows))
    by_period = _indicators(_pooled(seen, units, times, _MOST_PERIODS, 0.0))
    found = _terms(period, times, by_period, everyone[1:], "flow")
    for name, listed in states.items():
        if len(values := np.array(listed, float)) == 1:
            continue
        seen = rows[name].to_numpy(float, na_value=np.nan) if name in rows else values[:0]
        basis = _basis(values, seen, units)
        found += _terms(name, values, basis, everyone, "flow")
        if periods:
            found += _terms(name, values, basis[-1:], everyone, "trend")
        if periods and ending:
            found += _terms(name, values, basis, everyone if ending == "last" else [None], ending)
    return PayoffTerms(tuple(found), period, tuple(periods) if periods else None)


def _basis(values: np.ndarray, seen: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A row for each group of a state's values but the first, and last the straight line."""
    shown = np.flatnonzero(np.isfinite(seen))
    spread = seen[shown] if len(shown) and np.ptp(seen[shown]) > 0 else values
    # Rounded, so that like samples give the same terms and share their compiled code.
    centre = values[np.abs(values - spread.mean()).argmin()]
    line = (values - centre) / 2 ** np.round(np.log2(spread.std()))
    if len(values) == 2:
        return np.array([[0.0, 1.0]])
    groups = _pooled(seen[shown], units[shown], values, _MOST_GROUPS, _LEAST_SHARE)
    return np.vstack([_indicators(groups)[1:], line])


def _terms(
    variable: str, values: np.ndarray, basis: np.ndarray, choices: Sequence[int | None], kind: Kind
) -> list[Terms]:
    edges, rows = (
        tuple(((values[1:] + values[:-1]) / 2).tolist()),
        tuple(map(tuple, basis.tolist())),
    )
    return [Terms(variable, edges, rows, choice, kind) for choice in choices]


def _indicators(groups: np.ndarray) -> np.ndarray:
    return 1.0 * (groups == np.arange(groups.max() + 1)[:, None])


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
