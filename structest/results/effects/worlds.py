"""A model's outcomes under one scenario, with all that their uncertainty is made from."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from itertools import chain, product
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jax import Array
from scipy.sparse import csr_array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice
from structest.core.groups import group_names, joined
from structest.core.model import HasAbsorbedEffects, HasOutcomeNoise, Model, ScenarioLike
from structest.core.parameters import Names, Params
from structest.core.scenario import Scenario
from structest.results.covariance import clustered_variance, is_clustered, robust_variance
from structest.results.derived import Derived
from structest.results.effects.form import FormCheck
from structest.results.estimates import Estimates, Estimator

Scenarios: TypeAlias = ScenarioLike | Sequence[ScenarioLike] | None
_SPLITS = {
    "_behaviour_held": ("mechanical", "behavioural"),
    "_spillover_held": ("direct", "spillover"),
}
"""The model's method that holds a response, and the names of the effect without it and the rest."""
PARTS = tuple(name for pair in _SPLITS.values() for name in pair)


@dataclass(frozen=True)
class Request:
    """The keywords of `Fit.counterfactual`. The `population` has its weights."""

    by: Any
    outcomes: Names | None
    interval: str | None
    level: float
    kind: str | None
    draws: int
    seed: int
    check_form: bool = True
    against: ScenarioLike | None = None
    population: Dataset | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "by", joined(self.by))


@dataclass(frozen=True)
class Quantity:
    """Some outcomes' levels, or their differences between two worlds.

    `slopes` are [values, free], `shifts` [values, limits] as in `Derived.shifts`, `draws`
    [draws, values] at parameters around the estimate, and `noise` [values, runs] each run's share
    of a simulation's error. Under a `FormCheck`, `freed_slopes` go on through the free payoffs,
    and `refitted` are the values at the estimate that has them. `absorbed` is the error that
    absorbed effects add to a level, and its correlation with the parameters' part.
    """

    values: np.ndarray
    slopes: np.ndarray
    shifts: np.ndarray
    draws: np.ndarray | None
    noise: np.ndarray | None
    freed_slopes: np.ndarray
    refitted: np.ndarray
    absorbed: np.ndarray | None = None

    def __sub__(self, other: "Quantity") -> "Quantity":
        sizes = (np.abs(self.values) + np.abs(other.values))[:, None]
        values = _beyond_rounding(self.values - other.values, 1e-3 * sizes[:, 0])
        # Where the values agree, a slope that is zero in both may differ by the others' rounding.
        floor = 1e-3 * np.linalg.norm(self.slopes, axis=1) * (values == 0)
        return Quantity(
            values,
            _beyond_rounding(self.slopes - other.slopes, np.abs(self.slopes) + floor[:, None]),
            _beyond_rounding(self.shifts - other.shifts, sizes),
            None if self.draws is None else self.draws - other.draws,
            None if self.noise is None else self.noise - other.noise,
            _beyond_rounding(self.freed_slopes - other.freed_slopes, self.freed_slopes),
            self.refitted - other.refitted,
        )

    def __truediv__(self, other: "Quantity") -> "Quantity":
        with np.errstate(divide="ignore", invalid="ignore"):
            below = np.where(other.values != 0, other.values, np.nan)
            ratio = self.values / below

            def change(mine: np.ndarray, others: np.ndarray, size: Any = below[:, None]) -> Any:
                return _beyond_rounding(mine - ratio[:, None] * others, mine) / size

            return Quantity(
                ratio,
                change(self.slopes, other.slopes),
                change(self.shifts, other.shifts, below[:, None] + other.shifts),
                None,
                None
                if self.noise is None or other.noise is None
                else change(self.noise, other.noise),
                change(self.freed_slopes, other.freed_slopes),
                self.refitted / other.refitted,
            )

    def combined(self, weights: np.ndarray, constant: Any = 0.0) -> "Quantity":
        """`constant + weights @ values`. An undefined value spoils only the sums that it is in."""
        sums, absorbed = csr_array(weights), self.absorbed
        if absorbed is not None:  # every scenario has the same error of this kind
            absorbed = np.array(
                [abs(sums @ absorbed[0]), abs(sums) @ absorbed[1] / abs(sums).sum(axis=1)]
            )
        return Quantity(
            constant + sums @ self.values,
            sums @ self.slopes,
            sums @ self.shifts,
            None,
            None if self.noise is None else sums @ self.noise,
            sums @ self.freed_slopes,
            constant + sums @ self.refitted,
            absorbed,
        )

    @classmethod
    def stacked(cls, parts: Sequence["Quantity"]) -> "Quantity":
        """The values of each in turn."""

        def whole(name: str) -> Any:
            own, axis = [getattr(part, name) for part in parts], int(name in ("draws", "absorbed"))
            return None if any(x is None for x in own) else np.concatenate(own, axis)

        return cls(*(whole(field.name) for field in fields(cls)))

    @property
    def always_zero(self) -> np.ndarray:
        moved = self.slopes.any(axis=1) | (self.values != 0)
        return ~(moved if self.draws is None else moved | self.draws.any(axis=0))


def _beyond_rounding(change: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Numbers that cancel leave rounding error, which would look like a direction."""
    return np.where(np.abs(change) < 1e-11 * np.abs(size), 0.0, change)


@dataclass(eq=False)
class World:
    """The requested outcomes under one scenario, each thing about them computed once."""

    fit: Estimates
    scenario: Scenario
    by: str | None
    request: Request
    form: FormCheck | None = None

    def __post_init__(self) -> None:
        # At zero, free payoffs change no outcome, so one program gives the slopes in all.
        evaluated = self.form.fit if self.form else self.fit
        self.model, self.data = evaluated.require_model()
        if (population := self.request.population) is not None:
            self.data = self.form.for_population(population) if self.form else population
        self.axes = self.model.outcome_axes(self.data, self.by)
        self.derived = Derived(evaluated, self.outcomes)

    def outcomes(self, params: Params) -> dict[str, Array]:
        asked = self.request.outcomes
        on_request: tuple[str, ...] = getattr(self.model, "_outcomes_on_request", tuple)()
        names = [asked] if isinstance(asked, str) else list(asked or ())
        # Otherwise all are computed, so that one compiled program serves whichever are asked for.
        keyword: Any = (
            {"outcomes": names} if {n.split("@")[0] for n in names} & {*on_request} else {}
        )
        found = self.model.outcomes(dict(params), self.data, self.scenario, self.by, **keyword)
        for name in names:
            if name not in found:
                check_choice("outcome", name, [*found, *on_request])
        groupings = len(group_names(self.by))
        names = names or [name for name in found if np.ndim(found[name]) <= groupings]
        return {name: found[name] for name in names or found}

    @property
    def has_slopes(self) -> bool:
        return self.request.interval is not None or bool(self.fit.require_result().flat.size)

    @cached_property
    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        if self.has_slopes:
            return self.derived.linearised()
        values = self.derived.values(x := self.derived.fit.free_vector)
        return values, np.zeros((len(values), len(x)))

    @cached_property
    def levels(self) -> Quantity:
        x, (values, slopes) = self.derived.fit.free_vector, self.linearised
        refitted = values
        if self.form:
            moved, far = self.form.optimum
            refitted = self.derived.probed(moved) if far else values + slopes @ (moved - x)
        draws = self._draws() if self.request.interval == "bootstrap" else None
        own, shifts = slopes[:, : len(self.fit.free_vector)], self.derived.shifts(values)
        return Quantity(
            values, own, shifts, draws, self._noise(), slopes, refitted, self._absorbed(own)
        )

    def _absorbed(self, slopes: np.ndarray) -> np.ndarray | None:
        if not isinstance(self.model, HasAbsorbedEffects) or self.request.interval is None:
            return None
        fit, units, found, influence = self.fit, self.data.units, [], None
        kind = self.request.kind or fit.covariance_kind
        for errors in self.model._absorbed_errors(fit.params, self.data, self.by):
            if influence is None:
                influence = np.zeros((len(units), len(fit.free_vector)))
                if type(fit.estimator) is not Estimator:
                    terms, response = fit.estimator.linear_form(fit)
                    influence = terms(fit.parameters) @ response.T
            count = errors.shape[1]
            both = np.hstack([errors, influence @ np.nan_to_num(slopes[:count]).T])
            variance = independent = robust_variance(both, units)
            if is_clustered(units) and kind not in ("sandwich", "classical"):
                variance = clustered_variance(both, units)[0]
            # Residuals sum to zero within a cluster that has an effect of its own.
            own = np.maximum(np.diag(variance), np.diag(independent))[:count]
            spread = np.sqrt(own * np.diag(variance)[count:]).clip(1e-300)
            found.append([np.sqrt(own), np.diag(variance, count) / spread])
            slopes = slopes[count:]
        return np.hstack(found) if found else None

    def __sub__(self, other: "World") -> Quantity:
        mine, others = self.levels, other.levels
        if list(self.derived.shapes.items()) != list(other.derived.shapes.items()):
            raise SpecificationError(
                f'Scenario "{self.scenario.name}" has other outcomes or groups than the baseline.'
            )
        change = mine - others
        if change.draws is not None:
            drawn = change.draws[:, np.isfinite(change.values)]
            if failed := (~np.isfinite(drawn)).any(axis=1).sum():
                warnings.warn(
                    f'{failed} of {len(drawn)} draws give no result under "{self.scenario.name}". '
                    "The intervals rest on the others.",
                    stacklevel=6,
                )
        return change

    def _noise(self) -> np.ndarray | None:
        if not isinstance(self.model, HasOutcomeNoise):
            return None
        found = self.model._outcome_noise(dict(self.fit.params), self.data, self.scenario)
        parts = [found[name] for name in self.derived.shapes]
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])

    def _draws(self) -> np.ndarray:
        """From the estimates' normal distribution, cut at their bounds."""
        covariance, parameters = self.fit.free_covariance(self.request.kind), self.fit.parameters
        sd = np.sqrt(np.abs(np.diag(covariance)))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        shocks = np.random.default_rng(self.request.seed).normal(size=(self.request.draws, len(sd)))
        points = self.fit.free_vector + (shocks * np.sqrt(np.abs(values))) @ vectors.T * sd
        points = np.clip(points, parameters.vector("lower"), parameters.vector("upper"))
        points = np.pad(points, [(0, 0), (0, self.form.count if self.form else 0)])
        return np.array([self.derived.values(x) for x in points])

    def bounds(self) -> np.ndarray:
        """The least and the most [2, values] that each value can be."""
        ends = [
            self.model._outcome_bounds(name, self.axes.get(name, {}))
            if isinstance(self.model, Model)
            else (-np.inf, np.inf)
            for name in self.derived.shapes
        ]
        return np.repeat(ends, [prod(shape) for shape in self.derived.shapes.values()], axis=0).T

    def labels(self, taken: tuple[str, ...]) -> pd.DataFrame:
        """The outcome and the group of each value. An axis with a `taken` name is renamed."""
        parts = []
        for name, shape in self.derived.shapes.items():
            axes = self.axes.get(name if name in self.axes else name.partition("@")[0], {})
            if tuple(map(len, axes.values())) != shape:
                raise SpecificationError(
                    f'The outcome "{name}" has shape {shape}, which its outcome_axes do not match.'
                )
            columns = [f"{axis}_group" if axis in taken else axis for axis in axes]
            rows = [(name, *labels) for labels in product(*axes.values())]
            parts.append(pd.DataFrame(rows, columns=["outcome", *columns], dtype=object))
        return pd.concat(parts, ignore_index=True)


class Effects(NamedTuple):
    """One scenario against another, by default the baseline.

    `held` has both worlds without a response, under the names of the parts that this leaves.
    """

    name: str
    world: World
    baseline: World
    held: dict[tuple[str, str], tuple[World, World]]

    def quantities(self) -> dict[str, Quantity]:
        """The "level", the "difference", and its `PARTS` if it has them."""
        # What needs no refit comes first, since that runs on a spare core.
        for world in (self.world, self.baseline, *chain(*self.held.values())):
            _ = world.linearised, world.form and world.fit._cautions
        found = {"level": self.world.levels, "difference": self.world - self.baseline}
        for (first, rest), (world, baseline) in self.held.items():
            found[first], found[rest] = world - baseline, self.world - world
            if baseline is not self.baseline:
                found[rest] -= self.baseline - baseline
        return found


def scenarios_of(model: Model, scenarios: Scenarios) -> list[Scenario]:
    if isinstance(scenarios, str | Scenario):
        scenarios = [scenarios]
    chosen = [model.scenario(s) for s in (model.scenarios() if scenarios is None else scenarios)]
    if not chosen:
        raise SpecificationError("No scenario is given.")
    return chosen


def effects_of(
    fit: Estimates, scenarios: Scenarios, request: Request, form: FormCheck | None = None
) -> list[Effects]:
    """Each scenario's worlds, of which nothing is computed yet. Those that recur are shared."""
    model, data = fit.require_model()
    baseline = model.scenario("baseline")
    against = baseline if request.against is None else model.scenario(request.against)

    @cache
    def shared(scenario: Scenario, by: str | None) -> World:
        return World(fit, scenario, by, request, form)

    def world(scenario: Scenario, by: str | None) -> World:
        return shared(scenario if scenario.changes_anything else baseline, by)

    @cache
    def held(method: str, scenario: Scenario) -> Scenario | None:
        return getattr(model, method)(scenario, data) if isinstance(model, Model) else None

    found = []
    for scenario in scenarios_of(model, scenarios):
        by, pair = (
            model.grouping(model.grouping(request.by, scenario), against),
            (scenario, against),
        )
        parts: Any = {
            names: tuple(world(held(method, each) or each, by) for each in pair)
            for method, names in _SPLITS.items()
            if any(held(method, each) for each in pair)
        }
        name = scenario.name + f" against {against.name}" * (against.name != "baseline")
        found.append(Effects(name, world(scenario, by), world(against, by), parts))
    return found
