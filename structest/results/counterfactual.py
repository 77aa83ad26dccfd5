"""Outcomes under scenarios, with the uncertainty of the estimates carried through."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import (
    IdentificationWarning,
    SpecificationError,
    check_choice,
    check_limit,
)
from structest.core.groups import group_names
from structest.core.limits import MOST_DRAWS
from structest.core.model import HasOutcomeNoise, Model, ScenarioLike
from structest.core.parameters import Names, Params
from structest.core.scenario import Scenario
from structest.results.derived import NOT_IDENTIFIED, Derived, delta_errors, warn_if_undetermined
from structest.results.estimates import Estimates, critical_value
from structest.results.prior import FROM_PRIOR
from structest.runtime.xla import entry_point

MEASURES = (
    *("baseline", "level", "se", "lower", "upper"),
    *("difference", "difference_se", "difference_lower", "difference_upper", "status"),
)
"""The columns after those that say which scenario, outcome and group a row is."""

_NOISE = ("simulation_se", "difference_simulation_se")
PARTS = ("mechanical", "behavioural")
_ENDS = ("", "_se", "_lower", "_upper")
_OPTIONAL = (*_NOISE, *(part + end for part in PARTS for end in _ENDS))
_ONE_RUN = "needs two or more simulation runs"
_UNREACHED = "the outcome does not depend on what the scenario changes"


@dataclass(frozen=True)
class Request:
    """The keywords of `Fit.counterfactual`."""

    by: str | None
    outcomes: Names | None
    interval: str | None
    level: float
    kind: str | None
    draws: int
    seed: int


@dataclass(eq=False)
class _World:
    """The requested outcomes under one scenario, each thing about them computed once."""

    fit: Estimates
    scenario: Scenario
    by: str | None
    request: Request

    def __post_init__(self) -> None:
        self.model, self.data = self.fit.require_model()
        self.axes = self.model.outcome_axes(self.data, self.by)
        self.derived = Derived(self.fit, self._outcomes)

    def _outcomes(self, params: Params) -> dict[str, Any]:
        found = self.model.outcomes(dict(params), self.data, self.scenario, self.by)
        asked = self.request.outcomes
        names = [asked] if isinstance(asked, str) else list(asked or ())
        for name in names:
            check_choice("outcome", name, found)
        groupings = len(group_names(self.by))
        names = names or [name for name in found if np.ndim(found[name]) <= groupings]
        return {name: found[name] for name in names or found}

    @property
    def has_slopes(self) -> bool:
        return self.request.interval == "delta" or bool(self.fit.require_result().flat.size)

    @cached_property
    def shifts(self) -> np.ndarray:
        return self.derived.shifts(self.linearised[0])

    @cached_property
    def noise(self) -> np.ndarray | None:
        """Each draw's share [values, draws] of the simulation's error, if the model has one."""
        if not isinstance(self.model, HasOutcomeNoise):
            return None
        found = self.model._outcome_noise(dict(self.fit.params), self.data, self.scenario)
        parts = [found[name] for name in self.derived.shapes]
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])

    @cached_property
    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        x = self.fit.free_vector
        if self.has_slopes:
            return self.derived.linearised()
        values = self.derived.values(x)
        return values, np.zeros((len(values), len(x)))

    @cached_property
    def simulated(self) -> np.ndarray:
        """The outcomes [draws, values] at parameters drawn around the estimate, within bounds."""
        covariance, parameters = self.fit.free_covariance(self.request.kind), self.fit.parameters
        sd = np.sqrt(np.abs(np.diag(covariance)))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
        shocks = np.random.default_rng(self.request.seed).normal(size=(self.request.draws, len(sd)))
        points = self.fit.free_vector + (shocks * np.sqrt(np.abs(values))) @ vectors.T * sd
        points = np.clip(points, parameters.vector("lower"), parameters.vector("upper"))
        return np.array([self.derived.values(x) for x in points])

    def labels(self) -> pd.DataFrame:
        """The outcome and the group of each value."""
        parts = []
        for name, shape in self.derived.shapes.items():
            axes = self.axes.get(name, {})
            if tuple(map(len, axes.values())) != shape:
                raise SpecificationError(
                    f'The outcome "{name}" has shape {shape}, which its outcome_axes do not match.'
                )
            taken = ("scenario", "outcome", *MEASURES, *_OPTIONAL)
            columns = [f"{axis}_group" if axis in taken else axis for axis in axes]
            rows = [(name, *labels) for labels in product(*axes.values())]
            parts.append(pd.DataFrame(rows, columns=["outcome", *columns], dtype=object))
        return pd.concat(parts, ignore_index=True)


@entry_point
def counterfactual(
    fit: Estimates, scenarios: ScenarioLike | Sequence[ScenarioLike] | None, request: Request
) -> pd.DataFrame:
    fit.require_result()
    model, _ = fit.require_model()
    check_choice("interval", request.interval, ("delta", "bootstrap", None))
    critical_value(request.level)
    fit.free_covariance(request.kind)
    if request.interval == "bootstrap" and request.draws < 2:
        raise SpecificationError(f"draws is {request.draws}; a bootstrap needs many.")
    check_limit("draws", request.draws, MOST_DRAWS)
    if isinstance(scenarios, str | Scenario):
        scenarios = [scenarios]
    chosen = [model.scenario(s) for s in (model.scenarios() if scenarios is None else scenarios)]
    if not chosen:
        raise SpecificationError("No scenario is given.")
    baselines: dict[str | None, _World] = {}
    tables = []
    for scenario in chosen:
        by = model.grouping(request.by, scenario)
        if by not in baselines:
            baselines[by] = _World(fit, model.scenario("baseline"), by, request)
        unchanged = not (scenario.parameters or scenario.covariates or scenario.levers)
        world = baselines[by] if unchanged else _World(fit, scenario, by, request)
        table = _compare(world, baselines[by]).assign(**_parts(world, baselines[by]))
        tables.append(_with_cautions(table, fit, scenario).assign(scenario=scenario.name))
    table = pd.concat(tables, ignore_index=True)
    measures = measures_in(table)
    table = table[["scenario", *table.columns.drop(["scenario", *measures]), *measures]]
    for name in table.columns.drop(measures):
        table[name] = table[name].infer_objects() if table[name].notna().all() else table[name]
    lost = table[table["status"].str.contains(NOT_IDENTIFIED)]
    warn_if_undetermined(fit, lost["outcome"] + " under " + lost["scenario"])
    for caution in fit._cautions:
        if caution.warns and table["status"].str.contains(caution.status, regex=False).any():
            warnings.warn(caution.text, IdentificationWarning, stacklevel=4)
    return table


def _parts(world: _World, baseline: _World) -> dict[str, pd.Series]:
    """The difference with behaviour held, and the rest of it, where the model splits them."""
    model = world.model if isinstance(world.model, Model) else Model()
    if (held := model._behaviour_held(world.scenario, world.data)) is None:
        return {}
    between = _World(world.fit, held, world.by, world.request) if held.levers else baseline
    steps = zip(PARTS, (_compare(between, baseline), _compare(world, between)), strict=True)
    return {part + end: step[f"difference{end}"] for part, step in steps for end in _ENDS}


def _with_cautions(table: pd.DataFrame, fit: Estimates, scenario: Scenario) -> pd.DataFrame:
    def status(outcome: str, own: str) -> str:
        others = (c.status for c in fit._cautions if c.concerns(scenario, outcome))
        return "; ".join(filter(None, [own, *others]))

    return table.assign(status=list(map(status, table["outcome"], table["status"])))


def _compare(world: _World, baseline: _World) -> pd.DataFrame:
    (values, slopes), (base, base_slopes) = world.linearised, baseline.linearised
    if list(world.derived.shapes.items()) != list(baseline.derived.shapes.items()):
        raise SpecificationError(
            f'Scenario "{world.scenario.name}" has other outcomes or groups than the baseline.'
        )
    change = slopes - base_slopes
    # Slopes that cancel leave rounding error, which would look like a direction.
    change[np.abs(change) < 1e-11 * np.abs(slopes)] = 0.0
    levels = changes = None
    if world.request.interval == "bootstrap":
        levels, changes = world.simulated, world.simulated - baseline.simulated
        if failed := (~np.isfinite(changes[:, np.isfinite(values - base)])).any(axis=1).sum():
            warnings.warn(
                f'{failed} of {len(changes)} draws give no result under "{world.scenario.name}". '
                "The intervals rest on the others.",
                stacklevel=4,
            )
    noise = None if world.noise is None else world.noise - baseline.noise
    shifts = world.shifts - baseline.shifts
    shifts[np.abs(shifts) < 1e-11 * (np.abs(values) + np.abs(base))[:, None]] = 0.0
    level, why = _uncertainty(world, values, slopes, world.shifts, levels, world.noise)
    difference, why_not = _uncertainty(world, values - base, change, shifts, changes, noise)
    status = [
        a if a == b else "; ".join(filter(None, [a and f"level {a}", b and f"difference {b}"]))
        for a, b in zip(map(str, why), map(str, why_not), strict=True)
    ]
    if world is not baseline:
        same = (values == base) & ~change.any(axis=1)
        if changes is not None:
            same &= ~changes.any(axis=0)
        for row in np.flatnonzero(same):
            status[row] = "; ".join(filter(None, [status[row], _UNREACHED]))
    return world.labels().assign(
        baseline=base,
        level=values,
        **level,
        difference=values - base,
        **{f"difference_{name}": column for name, column in difference.items()},
        status=status,
    )


def _uncertainty(
    world: _World,
    values: np.ndarray,
    slopes: np.ndarray,
    shifts: np.ndarray,
    draws: np.ndarray | None,
    noise: np.ndarray | None,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    request = world.request
    freedom: Any = world.fit._freedom(request.kind)
    se, status = delta_errors(world.fit, values, slopes, request.kind, shifts)
    normal = critical_value(request.level)
    centre, margins = values, np.array([-normal * se, normal * se])
    if draws is not None:
        spread = percentile_intervals(pd.DataFrame(draws), request.level)
        se, ends = spread["se"].to_numpy(), np.array([spread["lower"], spread["upper"]])
        centre = ends.mean(axis=0)
        margins = ends - centre
    columns = {}
    if noise is not None:
        own = columns["simulation_se"] = np.linalg.norm(noise, axis=1)
        status = np.where(np.isin(status, ("", FROM_PRIOR)) & np.isnan(own), _ONE_RUN, status)
        margins = np.hypot(margins, normal * own) * [[-1], [1]]
        with np.errstate(divide="ignore", invalid="ignore"):  # Satterthwaite's degrees of freedom
            pooled = (se**2 + own**2) ** 2 / (se**4 / freedom + own**4 / (noise.shape[1] - 1))
        se, freedom = np.hypot(se, own), np.where(own > 0, pooled, freedom)
    lower, upper = centre + margins * (critical_value(request.level, freedom) / normal)
    shown = np.isin(status, ("", FROM_PRIOR)) & (request.interval is not None)
    limits = {"se": se, "lower": lower, "upper": upper}
    return {name: np.where(shown, each, np.nan) for name, each in limits.items()} | columns, status


def measures_in(table: pd.DataFrame) -> list[str]:
    """A counterfactual's columns other than those that say which row is which."""
    return [*MEASURES[:-1], *(name for name in _OPTIONAL if name in table), MEASURES[-1]]


def percentile_intervals(draws: pd.DataFrame, level: float) -> dict[str, Any]:
    """Each column's standard deviation and central interval, over its finite values."""
    critical_value(level)
    finite = draws.where(np.isfinite(draws))
    finite.loc[:, finite.count() < 2] = np.nan
    lower, upper = (finite.quantile((1 + side * level) / 2) for side in (-1, 1))
    return {"se": finite.std(), "lower": lower, "upper": upper}
