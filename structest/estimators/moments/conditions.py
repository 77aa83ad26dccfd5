"""A model's moment conditions as a function of its free parameters, compiled once."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import Model
from structest.core.parameters import Layout, Names, Parameters, select_names
from structest.estimators.mle.likelihood import matrix_of
from structest.optimize.differences import central_differences, step_sizes
from structest.results.covariance import unit_weights
from structest.runtime.devices import memory_budget, sum_over_processes
from structest.runtime.programs import KeptProgram

_REMEMBERED = 3
_BYTES_PER_DRAW = 8192  # for each unit


class Linearised(NamedTuple):
    """The conditions at one point: `terms` [units, moments], their weighted sum, and its slopes."""

    x: np.ndarray
    terms: np.ndarray
    total: np.ndarray
    jacobian: np.ndarray


class _Form(NamedTuple):
    """What the code depends on, besides the model and shapes. `kept` picks among the `offered`."""

    layout: Layout
    matched: bool
    offered: int
    kept: tuple[int, ...]

    def select(self, values: Any, units: int, pooled: bool) -> Any:
        if values.ndim != 2 or not (len(values) == units or (pooled and len(values) == 1)):
            raise SpecificationError(
                f"The model's moments have shape {values.shape}. They need a row for each of the "
                f"{units:,} units{', or one row for all,' if pooled else ''} and a column each."
            )
        if values.shape[1] != self.offered:
            raise SpecificationError(
                f"The model names {self.offered} moments and gives {values.shape[1]}."
            )
        return values if len(self.kept) == self.offered else values[:, np.array(self.kept)]


def _model_side(
    model: Any, form: _Form, free: Array, fixed: Array, data: Dataset, keys: Any, weights: Array
) -> Array:
    params = form.layout.unpack(free, fixed)

    def predicted(key: Array | None) -> Array:
        return jnp.atleast_2d(model.predicted_moments(params, data, key))

    if not form.matched:
        side = model.moments(params, data)
    elif keys is None:
        side = predicted(None)
    else:
        # Draws made together share the work that does not depend on them, such as a solution.
        most = max(memory_budget() // (_BYTES_PER_DRAW * len(weights)), 1)
        batch = max(size for size in range(1, min(most, len(keys)) + 1) if len(keys) % size == 0)
        side = lax.map(predicted, keys, batch_size=batch).mean(axis=0)
    return form.select(side, len(weights), form.matched)


def _linearise(
    model: Any,
    form: _Form,
    free: Array,
    fixed: Array,
    data: Dataset,
    keys: Any,
    weights: Array,
    mix: Any,
) -> tuple[Array, Array]:
    """The model's side, and slopes of its weighted sum followed by those of each unit's `mix`."""

    def sums(free: Array) -> tuple[Array, Array]:
        side = _model_side(model, form, free, fixed, data, keys, weights)
        if len(side) == 1:
            total = weights.sum() * side[0]
        else:
            side = jnp.where(weights[:, None] > 0, side, 0.0)
            total = weights @ side
        return total if mix is None else jnp.concatenate([total, side @ mix]), side

    _, push, side = jax.linearize(sums, free, has_aux=True)
    return side, matrix_of(push, len(free), len(weights)).T


_fast_side, _fast_linearise = (KeptProgram(f, statics=2) for f in (_model_side, _linearise))


@dataclass(frozen=True, eq=False)
class Conditions:
    """Moment conditions on one data set.

    If `matched`, they are observed less predicted moments, the latter averaged over `draws`
    simulations (exact with none). With `step`, slopes are finite differences of that share of each
    parameter's scale. A model that is not differentiable is never traced. `chosen` picks moments by
    name, and `with_unit_slopes` compiles `unit_slopes` into the same program as the rest.
    """

    model: Any
    parameters: Parameters
    data: Dataset
    matched: bool
    draws: int = 0
    seed: int = 0
    step: float | None = None
    chosen: Names | None = None
    with_unit_slopes: bool = False
    _points: dict[bytes, Linearised] = field(default_factory=dict, init=False, repr=False)
    _totals: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)
    _sides: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _form(self) -> _Form:
        offered = [str(name) for name in self.model.moment_names(self.data)]
        idle = self.model._idle_moments(self.data) if isinstance(self.model, Model) else ()
        kept = tuple(select_names(offered, self.chosen or [f"!{name}" for name in idle] or None))
        return _Form(self.parameters.layout, self.matched, len(offered), kept)

    @cached_property
    def names(self) -> list[str]:
        offered = list(self.model.moment_names(self.data))
        return [str(offered[k]) for k in self._form.kept]

    def block(self, matrix: Any) -> np.ndarray:
        """The part of a matrix over all the model's moments that concerns the chosen ones."""
        return np.asarray(matrix, dtype=float)[np.ix_(self._form.kept, self._form.kept)]

    @cached_property
    def weights(self) -> np.ndarray:
        return unit_weights(self.data.units)

    @cached_property
    def size(self) -> float:
        """The sum of the weights."""
        return float(sum_over_processes(self.weights.sum())[0])

    @cached_property
    def observed(self) -> np.ndarray:
        observed = np.asarray(self.model.observed_moments(self.data), dtype=float)
        observed = self._form.select(observed, len(self.weights), pooled=False)
        return np.where(self.weights[:, None] > 0, observed, 0.0)

    @cached_property
    def _keys(self) -> Any:
        return jax.random.split(jax.random.key(self.seed), self.draws) if self.draws else None

    @property
    def pooled(self) -> bool:
        """Whether the model gives one row for all units. Known after any evaluation."""
        return len(next(iter(self._sides.values()))) < len(self.weights)

    def mean(self, terms: np.ndarray) -> np.ndarray:
        return sum_over_processes(np.einsum("u,u...->...", self.weights, terms))[0] / self.size

    def centred(self, at: Linearised) -> np.ndarray:
        """A new array of each unit's terms less their mean."""
        return at.terms - at.total / self.size

    def at(self, x: np.ndarray) -> Linearised:
        key = x.tobytes()
        if key not in self._points:
            if self.step is None:
                side, slopes = self._linearised(x, np.zeros(len(self.names)))
                terms = self._terms(side)
                (jacobian,) = sum_over_processes(slopes[: len(self.names)])
            else:
                terms = self._terms(self._side(x))
                jacobian = central_differences(self.total, x, self.parameters, self.steps(x))
            point = Linearised(x, terms, self.mean(terms) * self.size, jacobian)
            _remember(self._points, key, point)
        return self._points[key]

    def terms(self, x: np.ndarray) -> np.ndarray:
        """Each unit's conditions, without slopes where that is cheaper."""
        return self.at(x).terms if self.step is None else self._terms(self._side(x))

    def steps(self, x: np.ndarray) -> np.ndarray:
        return step_sizes(self.parameters, x, self.step or 0.0)

    def total(self, x: np.ndarray) -> np.ndarray:
        """The weighted sum of the conditions, without slopes where that is cheaper."""
        if self.step is None:
            return self.at(x).total
        if x.tobytes() not in self._totals:
            self._totals[x.tobytes()] = self.mean(self._terms(self._side(x))) * self.size
        return self._totals[x.tobytes()]

    def unit_slopes(self, x: np.ndarray, mix: np.ndarray) -> np.ndarray:
        """The slopes [units, free] of each unit's `terms @ mix`."""
        slopes = self._linearised(x, mix)[1][len(mix) :]
        return np.broadcast_to(slopes, (len(self.weights), len(x)))

    def _terms(self, side: np.ndarray) -> np.ndarray:
        terms = self.observed - side if self.matched else side
        return terms if self.weights.all() else np.where(self.weights[:, None] > 0, terms, 0.0)

    def _arguments(self, x: np.ndarray) -> tuple[Any, ...]:
        fixed = self.parameters.fixed_vector
        return self.model, self._form, x, fixed, self.data.bare(), self._keys, self.weights

    def _linearised(self, x: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, slopes = _fast_linearise(*self._arguments(x), mix if self.with_unit_slopes else None)
        _remember(self._sides, x.tobytes(), np.asarray(side))
        return np.asarray(side), np.asarray(slopes) * (-1.0 if self.matched else 1.0)

    def _side(self, x: np.ndarray) -> np.ndarray:
        if x.tobytes() not in self._sides:
            traceable = self.model.differentiable
            side = _fast_side(*self._arguments(x)) if traceable else self.untraced(x)
            _remember(self._sides, x.tobytes(), np.asarray(side))
        return self._sides[x.tobytes()]

    def untraced(self, x: np.ndarray) -> np.ndarray:
        """The model's side, from a call with plain numbers and the whole data."""
        params = self.parameters.named(x)
        if self.matched:
            keys = [None] if self._keys is None else self._keys
            draws = (self.model.predicted_moments(params, self.data, key) for key in keys)
            side = np.atleast_2d(sum(np.asarray(draw, dtype=float) for draw in draws)) / len(keys)
        else:
            side = np.asarray(self.model.moments(params, self.data), dtype=float)
        return self._form.select(side, len(self.weights), self.matched)


def _remember(store: dict[bytes, Any], key: bytes, value: Any) -> None:
    store[key] = value
    if len(store) > _REMEMBERED:
        del store[next(iter(store))]
