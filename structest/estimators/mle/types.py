"""The search among the optima of a model with types, and the types that a fit does not need.

Slopes cannot move a type past another, part two equal ones, or refill an empty one. So the search
goes on from points at which the least needed type is put somewhere else.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from structest.core.model import HasTypeLabels, has_types
from structest.estimators.mle.likelihood import Likelihood
from structest.optimize.multistart import RANKING_TOLERANCE
from structest.optimize.objective import Point
from structest.optimize.trust_region import newton
from structest.runtime.devices import sum_over_processes

_NO_GAIN = 0.01  # of log-likelihood
_TRIALS_PER_TYPE, _MOST_TRIALS = 8, 32
_HEATS = ((6, 0.4), (12, 0.5), (300, 1.0))  # steps for each point, and the share that goes on
_DISTANCES = (1.0, 2.0, 4.0)  # in changes that move one unit's log-likelihood by one
_MOST_ROUNDS = 4


class TypeSets(NamedTuple):
    """`TypeLabels`, and `shifts`: type 0's name, then those of the others' differences from it."""

    own: Sequence[Sequence[str]]
    odds: Sequence[Sequence[str]]
    shifts: Sequence[Sequence[str]] = ()


@runtime_checkable
class HasTypeShifts(Protocol):
    def _type_sets(self, names: Sequence[str]) -> TypeSets:
        """Those among the names of its parameters that belong to a type."""


class _Table(NamedTuple):
    """Each type's own values [sets, types], and its log odds [columns, types]."""

    own: np.ndarray
    odds: np.ndarray


def type_sets_of(likelihood: Likelihood) -> TypeSets | None:
    """None unless some free parameter differs by type."""
    model, parameters = likelihood.model, likelihood.parameters
    if isinstance(model, HasTypeShifts):
        labels = model._type_sets(list(parameters))
    elif has_types(model) and isinstance(model, HasTypeLabels):
        labels = TypeSets(*model._type_labels(list(parameters)))
    else:
        return None
    sets = [names for names in (*labels.own, *labels.shifts) if len(names) > 1]
    return labels if any(parameters[name].free for names in sets for name in names[1:]) else None


@dataclass(frozen=True, eq=False)
class TypeSearch:
    likelihood: Likelihood
    labels: TypeSets

    @cached_property
    def _sets(self) -> list[list[str]]:
        return [list(names) for names in (*self.labels.own, *self.labels.shifts)]

    @property
    def count(self) -> int:
        return len(self._sets[0])

    @property
    def names(self) -> set[str]:
        """The parameters that place a type."""
        return {name for names in self._sets for name in names}

    def _table(self, x: np.ndarray) -> _Table:
        values = self.likelihood.parameters.named(x)
        own = np.array([[values[name] for name in names] for names in self._sets])
        own[len(self.labels.own) :, 1:] += own[len(self.labels.own) :, :1]
        odds = [[0.0, *(values[name] for name in names)] for names in self.labels.odds]
        return _Table(own, np.reshape(odds, (-1, self.count)))

    def _vector(self, x: np.ndarray, table: _Table) -> np.ndarray:
        """`x` with these types, as far as bounds and fixed values allow."""
        parameters, own = self.likelihood.parameters, table.own.copy()
        own[len(self.labels.own) :, 1:] -= own[len(self.labels.own) :, :1]
        values = parameters.named(x)
        rows = [*own, *(table.odds - table.odds[:, :1])[:, 1:]]
        for names, row in zip([*self._sets, *self.labels.odds], rows, strict=True):
            values |= dict(zip(names, row, strict=True))
        moved = np.array([values[name] for name in parameters.layout.free])
        return np.clip(moved, parameters.vector("lower"), parameters.vector("upper"))

    def _members(self, x: np.ndarray) -> np.ndarray:
        """The expected number of units of each type."""
        posterior = np.nan_to_num(self.likelihood.type_posterior(x))
        return sum_over_processes(self.likelihood.weights @ posterior)[0]

    def spare_types(self, point: Point) -> list[int]:
        """Those that can take another's values at no loss: they equal it, or hold no one."""
        table, spare, plain = self._table(point.x), list[int](), None
        for one, other in reversed(list(permutations(range(self.count), 2))):
            if one in spare or other in spare:
                continue
            own = table.own.copy()
            own[:, one] = own[:, other]
            x = self._vector(point.x, table._replace(own=own))
            moved, step = self._table(x).own, x - point.x
            # The outer product of scores spares an evaluation where the loss is plainly large.
            if not np.allclose(moved, own) or step @ self._outer(point) @ step > 1:
                continue
            plain = plain or self.likelihood.point(point.x)
            if self.likelihood.point(x).value - plain.value < _NO_GAIN:
                spare.append(one)
        return spare

    def _outer(self, point: Point) -> np.ndarray:
        prior = self.likelihood.prior
        return point.curvature - (0.0 if prior is None else prior.at(point.x).information)

    def better(self, point: Point, seed: int) -> np.ndarray | None:
        """Near a higher optimum, if one is found. Its types are in order, where that is free."""
        objective, random, best = self.likelihood.objective(), np.random.default_rng(seed), point
        for _ in range(_MOST_ROUNDS):
            points, leader = list(self._trials(best, random)), best
            for steps, share in _HEATS:
                ends = [newton(objective, x, steps, RANKING_TOLERANCE, exact=False) for x in points]
                found = sorted((e.point for e in ends if e.point.finite), key=lambda p: p.value)
                # Those that are back at the known optimum would crowd out slower ways to another.
                found = [p for p in found if not 0 <= p.value - best.value + _NO_GAIN < 0.1]
                points = [p.x for p in found[: int(np.ceil(share * len(ends)))]]
            gains = (p for p in found if p.value < best.value - _NO_GAIN and self._is_sound(p))
            if (best := next(gains, best)) is leader:
                break
        if best is point:
            return None
        table = self._table(best.x)
        order = np.argsort(table.own[0], kind="stable")
        x = self._vector(best.x, _Table(table.own[:, order], table.odds[:, order]))
        return x if objective.evaluate(x).value < best.value + 1e-6 else best.x

    def _is_sound(self, point: Point) -> bool:
        """A type with fewer units than parameters fits them exactly, as with a variance of 0."""
        members = self._members(point.x)
        return not np.any((members > 0.01) & (members < min(len(self._sets), 3) - 0.5))

    def _trials(self, point: Point, random: np.random.Generator) -> Iterator[np.ndarray]:
        """By turns: one type is taken away to split another, and all are drawn afresh."""
        table, members = self._table(point.x), self._members(point.x).clip(1e-9)
        size, lower, upper = self._sizes(point, table)
        order = np.argsort(table.own, axis=1)
        middle = np.argmax(members[order].cumsum(axis=1) >= members.sum() / 2, axis=1)
        centre = np.take_along_axis(np.sort(table.own, axis=1), middle[:, None], axis=1)
        pairs = sorted(permutations(range(self.count), 2), key=lambda p: members[p[0]])
        constant = [names[0] == "prior_type1" for names in self.labels.odds]
        for trial in range(min(_TRIALS_PER_TYPE * self.count, _MOST_TRIALS)):
            distance = size * _DISTANCES[trial // 2 % len(_DISTANCES)]
            own, odds = table.own.copy(), table.odds.copy()
            if trial % 2:
                origin, odds = centre + 0 * own, 0 * odds
                own = centre + distance[:, None] * random.normal(size=own.shape)
                odds[constant] = random.normal(size=self.count)
            else:
                taken, split = pairs[trial // 2 % len(pairs)]
                direction, share = random.normal(size=len(own)), random.uniform(0.05, 0.5)
                step = distance * direction / np.linalg.norm(direction)
                own[:, taken], odds[:, taken] = own[:, split], odds[:, split]
                origin = own.copy()
                own[:, [taken, split]] += np.outer(step, [1 - share, -share])
                odds[constant, taken] += np.log(share)
                odds[constant, split] += np.log1p(-share)
                odds[constant] = np.maximum(odds[constant], odds[constant].max(initial=-99) - 4)
            own = np.clip(own, origin + 0.8 * (lower - origin), origin + 0.8 * (upper - origin))
            yield self._vector(point.x, _Table(own, odds))

    def _sizes(self, point: Point, table: _Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each set, the change that moves one unit's term by about one, and its bounds."""
        parameters, units = self.likelihood.parameters, self.likelihood.objective().units
        sizes, bounds = [], np.full((2, *table.own.shape), np.inf) * [[[-1]], [[1]]]
        for k, names in enumerate(self._sets):
            together = names if k < len(self.labels.own) else names[:1]
            move = 1.0 * np.isin(parameters.layout.free, together)
            information = move @ self._outer(point) @ move / units
            sizes.append(information**-0.5 if information > 1e-24 else 1.0)
            if together is names:
                bounds[:, k] = np.transpose(
                    [(parameters[n].lower, parameters[n].upper) for n in names]
                )
        return np.array(sizes), bounds[0], bounds[1]
