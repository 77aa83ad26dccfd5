"""Durations to an event, in discrete or continuous time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from structest.blocks.mixtures import mixture_loglik, selected_type_logliks
from structest.core.dataset import Dataset, FlowStep
from structest.core.errors import DataError, SpecificationError
from structest.core.model import SHARE, Axes
from structest.core.parameters import Parameter, Parameters, Params, require_values
from structest.data.formula import CONSTANT, column_scales
from structest.data.table import Table
from structest.estimators.mle.types import TypeSets
from structest.estimators.type_names import describe_by_stem, log_prior, prior_names
from structest.models.common.equation import (
    MAIN,
    Equation,
    can_inspect,
    equation_of,
    find_equation,
    warn_of_collinearity,
    with_collinearity_noted,
)
from structest.models.common.formulas import (
    group_labels,
    group_means,
    matrix_like,
)
from structest.models.standard.hazard.sequences import looks_like_one_spell
from structest.models.standard.hazard.spells import CLOCK, HazardSettings
from structest.models.standard.regression.effects import with_errors
from structest.models.standard.regression.separation import check_separation
from structest.results.covariance import unit_weights
from structest.results.fit import Fit

_MOST_TIMES = 20


class Hazard(HazardSettings):
    """The time to an event. Use as `st.mle(st.Hazard("x + z", time="weeks", event="left"), data)`.

    Args:
        formula: The terms of the index. With periods, `t` is the period.
        categories: The levels of some categories, the base first. Those of others are inferred.
        baseline: "weibull", "exponential" or "piecewise"; or "logit" or "cloglog" for periods 1, 2,
            and so on.
        breaks: The times at which a piecewise baseline changes.
        time: The column that holds each row's time.
        event: The column that says whether the row ended in the event or was censored.
        interval: Two columns that bracket the time, in place of `time`. An empty upper end means
            censored.
        current_status: Whether `event` says only that the event had come by `time`.
        entry: The column that says when observation began.
        unit: The column that says which rows belong to one unit.
        spell: The column that says which of a unit's rows belong to one spell.
        types: The number of unobserved types, up to 32.
    """

    _BOUNDS: ClassVar = {"survival": SHARE}
    name: ClassVar[str] = "hazard"

    def prepare(self, table: Table) -> Dataset:
        return self._prepare(table, self.unit, self.types > 1)

    def _prepare_for_types(self, table: Table, unit: str | None) -> Dataset:
        return self._prepare(table, self.unit or unit, True)

    def _prepare(self, table: Table, unit: str | None, has_types: bool) -> Dataset:
        own_clock = self._has_clock and CLOCK in self._terms.variables
        if own_clock and CLOCK in table.frame and CLOCK not in self._outcome_columns:
            table.note(np.ones(len(table.frame)), f"{CLOCK} is time at risk, not the data's column")
        self._type_columns(table)
        units = table.units()
        spells, linked = self._spells(units.frame), self._sequences(units.frame, unit)
        segments = self._segments(units.frame, linked.since if has_types else None)
        stretches = int(linked.stretch.max()) + 1 if has_types else 1
        self._check_size(len(units) * stretches)
        if has_types and linked.doubtful.any():
            reason = "late entry to a new spell; name `spell` if it is a return to an earlier one"
            note = FlowStep("noted", reason, int(linked.doubtful.sum()))
            units = replace(units, flow=(*units.flow[:-1], note, units.flow[-1]))
        if not (spells.until > spells.entry).any():
            raise DataError(units.source, ["no row has any time at risk."])
        design = self._terms.design(segments.frame)
        equation = find_equation(design.names, design.matrix)
        arrays = {
            "design": design.matrix,
            "marks": segments.marks,
            "ends_exactly": segments.ends_exactly,
            "spell": segments.spell,
            "bracketed": spells.until > spells.clear,
            "unit": units.of_row,
            "stretch": linked.stretch * has_types,
        }
        labels = {
            MAIN: equation,
            "by_type": tuple(column.name for column in design.columns if column.by_type),
            "units": len(units),
            "stretches": stretches,
            "recurrent": linked.recurrent,
        }
        return Dataset(arrays, labels, with_collinearity_noted(units, equation.describe()))

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        data = self._needs(data)
        equation, matrix = equation_of(data), data.arrays["design"]
        known = can_inspect(matrix)
        chosen = equation.parameters(matrix, {CONSTANT: self._checked_start(data)} if known else {})
        if self.baseline == "weibull":
            chosen.append(Parameter("shape", 1.0, lower=1e-3, scale=1.0))
        sizes = column_scales(np.asarray(matrix)) if known else np.ones(len(equation.names))
        scales = dict(zip(equation.names, sizes.tolist(), strict=True))
        for k in range(1, self.types):
            for column in _typed_columns(data):
                # Types that start alike would stay alike.
                start = (-1.0) ** k * ((k + 1) // 2) * (column == CONSTANT)
                chosen.append(Parameter(_shift(column, k), start, scale=scales[column], spread=1))
            chosen.append(Parameter(f"prior_type{k}", scale=1.0, spread=1.0))
        return Parameters(chosen)

    def _type_sets(self, names: Sequence[str]) -> TypeSets:
        others = range(1, self.types)
        sets = [[name, *(_shift(name, k) for k in others)] for name in names]
        shifts = [each for each in sets if self.types > 1 and each[1] in names]
        return TypeSets([], [prior_names(CONSTANT, self.types)], shifts)

    def _meaning(self, name: str) -> str:
        stems = {"shift": "difference from type 0", "prior": "log odds against type 0"}
        return "Weibull shape" if name == "shape" else describe_by_stem(name, stems)

    def _checked_start(self, data: Dataset) -> float:
        """The log of events over time at risk, once the data are seen to allow an estimate."""
        arrays, equation = jax.tree.map(np.asarray, data.arrays), equation_of(data)
        counted = np.ones(len(arrays["spell"]), dtype=bool)
        if data.description is not None:
            counted = unit_weights(data.units)[arrays["unit"][arrays["spell"]]] > 0
        _, survived, window = np.diff(arrays["marks"], axis=0) * counted
        exact = arrays["ends_exactly"] & counted
        events = exact.sum() + len(np.unique(arrays["spell"][window > 0]))
        last = arrays["marks"][-1].max()
        # Every event could have come at one moment, and nobody is known to have outlasted it.
        ends = arrays["marks"][-1][exact | (window > 0)]
        sudden = events and ends.min() >= arrays["marks"][2][counted].max()
        periods = False
        if self.unit and not (self.entry or self.spell) and data.description is not None:
            periods = looks_like_one_spell(arrays["unit"], *self._spells(data.frame)[2:])
        faults = {
            f"each {self.unit}'s rows look like the periods of one spell, yet each would count "
            "from time 0. Name `entry`, the end of the row before, or else `spell`.": periods,
            "all events may have come at one time, so the Weibull shape has no limit.": sudden
            and self.baseline == "weibull"
            and survived.any(),
            "no row has an event, so the hazard cannot be told from zero.": not events,
            "no row is seen free of the event, so the hazard has no limit.": not survived.any(),
            f"no row is at risk after {last:g}. Leave out the breaks from there on.": any(
                time >= last for time in self.breaks
            ),
        }
        if problems := [problem for problem, at_fault in faults.items() if at_fault]:
            raise DataError(data.units.source, problems)
        warn_of_collinearity(equation.describe())
        used = (survived > 0) | (window > 0)
        wishes = 1 * (exact | (window > 0)) - (survived > 0)
        rows = arrays["design"][used][:, equation.kept]
        check_separation(equation.kept_names, rows, wishes[used], "stretches at risk")
        return float(np.log(events / (survived.sum() + window.sum() / 2)))

    def _indices(self, params: Params, matrix: Any, data: Dataset) -> Float[Array, "rows types"]:
        equation, typed = equation_of(data), _typed_columns(data)
        own = matrix[:, np.array([equation.names.index(name) for name in typed], dtype=int)]
        shifts = [
            Equation(tuple(_shift(name, k) for name in typed)).value(params, own)
            for k in range(1, self.types)
        ]
        base = equation.value(params, matrix)
        return jnp.stack([base, *(base + shift for shift in shifts)], axis=-1)

    def _log_prior(self, params: Params) -> Float[Array, "types"]:
        return log_prior(params, [CONSTANT], np.ones((1, 1)), self.types)[0]

    def _rates(self, indices: Array) -> Array:
        """The integrated hazard for each unit of exposure; in a period, -log(1 - hazard)."""
        return jax.nn.softplus(indices) if self.baseline == "logit" else jnp.exp(indices)

    def _exposures(self, params: Params, marks: Any) -> Array:
        """The baseline's integral between consecutive times on the first axis."""
        if self.baseline == "weibull":
            require_values(params, ["shape"])
            started = marks > 0
            marks = jnp.where(started, jnp.where(started, marks, 1.0) ** params["shape"], 0.0)
        return jnp.diff(marks, axis=0)

    def type_logliks(self, params: Params, data: Dataset) -> Float[Array, "units types"]:
        """Log of prior times likelihood, with the prior of those who lasted until entry.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            An array with a column for each type.
        """
        unseen, seen = self._stretches(params, data)
        if self.types == 1:
            return seen.sum(axis=1)
        return selected_type_logliks(self._log_prior(params)[None], unseen, seen)

    def _unseen_and_seen(self, params: Params, data: Dataset) -> tuple[Array, Array]:
        unseen, seen = self._stretches(params, data)
        if self.types == 1:
            return unseen[..., 0], seen[..., 0]
        both = self._log_prior(params) + jnp.cumsum(unseen + seen, axis=1)
        after, before = mixture_loglik(both), mixture_loglik(both - seen)
        return before - jnp.pad(after[:, :-1], [(0, 0), (1, 0)]), after - before

    def _stretches(self, params: Params, data: Dataset) -> tuple[Array, Array]:
        """`_unseen_and_seen`, for each of this model's own types on a last axis."""
        arrays, cells = data.arrays, (data.labels["units"], data.labels["stretches"])
        indices, exact = self._indices(params, arrays["design"], data), arrays["ends_exactly"]
        by_spell = partial(_total, arrays["spell"], len(arrays["unit"]))
        before, survived, window = (
            by_spell(exposure[:, None] * self._rates(indices))
            for exposure in self._exposures(params, arrays["marks"])
        )
        log_hazards = indices
        if self.baseline == "weibull":
            shape, time = params["shape"], jnp.where(exact, arrays["marks"][-1], 1.0)
            log_hazards += (jnp.log(shape) + (shape - 1) * jnp.log(time))[:, None]
        bracketed = arrays["bracketed"][:, None]
        in_window = jnp.log(-jnp.expm1(-jnp.where(bracketed, window, 1.0)))
        spells = by_spell(exact[:, None] * log_hazards) + bracketed * in_window - survived
        cell = arrays["unit"] * cells[1] + arrays["stretch"]
        by_stretch = partial(_total, cell, cells[0] * cells[1])
        return by_stretch(-before).reshape(*cells, -1), by_stretch(spells).reshape(*cells, -1)

    def loglik(self, params: Params, data: Dataset) -> Float[Array, "units"]:
        """Each unit's log-likelihood, given that it lasted until its entry.

        Args:
            params: A value for each parameter, by name.
            data: What `model.read` returns.

        Returns:
            One log-likelihood for each unit.
        """
        joint = self.type_logliks(params, data)
        return mixture_loglik(joint) if self.types > 1 else joint[:, 0]

    def _survival(
        self, data: Dataset, frame: pd.DataFrame, times: np.ndarray, since: float
    ) -> Callable[[Params, str | None], Float[Array, "*groups times"]]:
        """The mean chance of no event from `since` to each time, with each unit's values at entry.

        A unit with several spells has the mean over those that start then.
        """
        sifted = self.types > 1 and not data.labels["recurrent"]
        start, edges = 0.0 if sifted else since, self._edges(times.max())
        entry, unit = pd.Series(self._spells(data.frame).entry), data.units.of_row
        first = np.flatnonzero(entry == entry.groupby(unit).transform("min"))
        linked = self._sequences(data.frame, self.unit).since if self.types > 1 else None
        grid = np.unique([start, since, *times, *edges[(edges > start) & (edges < times.max())]])
        pieces, of_cell = np.unique(np.searchsorted(edges, grid[1:]) - 1, return_inverse=True)
        rows = frame.iloc[np.tile(first, len(pieces))]
        matrix = matrix_like(
            self._terms.design,
            self._segments(data.frame, linked).frame,
            self._with_clock(rows, edges, np.repeat(pieces, len(first))),
        )
        known = equation_of(data).estimable(matrix).reshape(-1, len(first)).all(axis=0)

        def survival(params: Params, by: str | None) -> Array:
            rates = self._rates(self._indices(params, matrix, data))
            cells = rates.reshape(-1, len(first), self.types)[of_cell]
            steps = self._exposures(params, grid)[:, None, None] * cells
            spent = jnp.cumsum(jnp.pad(steps, [(1, 0), (0, 0), (0, 0)]), axis=0)
            logs = mixture_loglik(self._log_prior(params) - spent)
            chances = jnp.exp(
                logs[np.searchsorted(grid, times)] - logs[np.searchsorted(grid, since)]
            )
            each = (
                _total(jnp.asarray(unit[first]), len(data), chances.T)
                / np.bincount(unit[first])[:, None]
            )
            return group_means(data, by, each, np.bincount(unit[first], ~known) == 0)

        return survival

    def _usual_times(self, data: Dataset) -> tuple[np.ndarray, float]:
        """Times across the data's span, and the earliest entry."""
        spells = self._spells(data.frame)
        since, last = float(spells.entry.min()), spells.until.max()
        times = np.linspace(since, last, _MOST_TIMES + 1)[1:]
        return np.unique(np.ceil(times)) if self._discrete else times, since

    def predict(
        self,
        fit: Fit,
        times: Sequence[float] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        since: float | None = None,
        level: float = 0.95,
        kind: str | None = None,
    ) -> pd.DataFrame:
        """The survival curve, averaged over the sample, with its band. `at` sets covariates.

        It is the chance of no event by each time, given none by `since`: the earliest entry.

        Args:
            fit: A fit that converged.
            times: When to evaluate the curve. The default is 20 times across the data's span.
            at: Covariates to set first, each to a value or to a function of its old value.
            since: The time at which everyone is taken to be free of the event. The default is the
                earliest entry.
            level: The confidence level of the intervals.
            kind: The kind of covariance, such as "sandwich". The default is the fit's own.

        Returns:
            A table of estimates, standard errors and intervals.
        """
        data = self._data_of(fit)
        usual, earliest = self._usual_times(data)
        since = earliest if since is None else since
        wanted = usual[usual > since] if times is None else np.asarray(times, float).ravel()
        points = np.append(wanted, since)
        whole = not self._discrete or (points == np.round(points)).all()
        if not (whole and np.isfinite(points).all() and 0 <= since == points.min() < points.max()):
            numbers = "whole numbers" if self._discrete else "numbers"
            raise SpecificationError(f"times must be {numbers} after since, which is {since:g}.")
        survival = self._survival(data, self._with_values(data.frame, at), wanted, since)
        return with_errors(
            fit,
            lambda params: survival(params, None),
            {"time": wanted.tolist()},
            level=level,
            kind=kind,
            probability=True,
        )

    def policy_outcomes(
        self, params: Params, data: Dataset, policy: Any, by: str | None, observed: Dataset
    ) -> dict[str, Array]:
        survival = self._survival(observed, data.frame, *self._usual_times(observed))
        return {"survival": survival(params, by)}

    def outcome_axes(self, data: Dataset, by: str | None = None) -> Mapping[str, Axes]:
        return {"survival": group_labels(data, by) | {"time": self._usual_times(data)[0].tolist()}}


def _typed_columns(data: Dataset) -> list[str]:
    typed: Any = data.labels["by_type"]
    return [name for name in equation_of(data).kept_names if name in typed]


def _shift(column: str, k: int) -> str:
    """The name of a type's coefficient less type 0's."""
    return f"shift_type{k}" if column == CONSTANT else f"shift_{column}_type{k}"


def _total(groups: Array, count: Any, values: Array) -> Array:
    return jax.ops.segment_sum(values, groups, count)
