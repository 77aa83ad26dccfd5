"""A model's moment conditions as a function of its free parameters, compiled once."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from structest.core.dataset import Dataset
from structest.core.devices import sum_over_processes
from structest.core.errors import SpecificationError
from structest.core.parameters import Layout, Parameters, Params
from structest.estimators.covariance import unit_weights
from structest.estimators.differences import central_differences, step_sizes
from structest.estimators.likelihood import _columns

_REMEMBERED = 3


class Linearised(NamedTuple):
    """The conditions at one point: `terms` [units, moments], their weighted sum, and its slopes."""

    x: np.ndarray
    terms: np.ndarray
    total: np.ndarray
    jacobian: np.ndarray


def _model_side(model: Any, matched: bool, params: Params, data: Dataset, keys: Any) -> Array:
    if not matched:
        return model.moments(params, data)
    if keys is None:
        return jnp.atleast_2d(model.predicted_moments(params, data, None))

    def simulated(key: Array) -> Array:
        return jnp.atleast_2d(model.predicted_moments(params, data, key))

    return lax.map(simulated, keys).mean(axis=0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _linearise(
    model: Any,
    layout: Layout,
    matched: bool,
    free: Array,
    fixed: Array,
    data: Dataset,
    keys: Any,
    weights: Array,
    mix: Array | None,
) -> tuple[Array, Array]:
    """The model's side, and slopes of its weighted sum followed by those of each unit's `mix`."""

    def sums(free: Array) -> tuple[Array, Array]:
        side = _model_side(model, matched, layout.unpack(free, fixed), data, keys)
        _check_shape(side.shape, len(weights), matched)
        if len(side) == 1:
            total = weights.sum() * side[0]
        else:
            side = jnp.where(weights[:, None] > 0, side, 0.0)
            total = weights @ side
        return total if mix is None else jnp.concatenate([total, side @ mix]), side

    _, push, side = jax.linearize(sums, free, has_aux=True)
    return side, _columns(push, len(free), len(weights)).T


def _check_shape(shape: tuple[int, ...], units: int, matched: bool) -> None:
    if len(shape) != 2 or not (shape[0] == units or (matched and shape[0] == 1)):
        raise SpecificationError(
            f"The model's moments have shape {shape}. They need a row for each of the {units:,} "
            f"units{', or one row for all,' if matched else ''} and a column for each moment."
        )


@dataclass(frozen=True, eq=False)
class Conditions:
    """Moment conditions on one data set.

    If `matched`, they are observed less predicted moments, the latter averaged over `draws`
    simulations (exact with none). With `step`, slopes are finite differences of that share of each
    parameter's scale, and the model is never traced. `with_unit_slopes` compiles `unit_slopes`
    into the same program as the rest.
    """

    model: Any
    parameters: Parameters
    data: Dataset
    matched: bool
    draws: int = 0
    seed: int = 0
    step: float | None = None
    with_unit_slopes: bool = False
    _points: dict[bytes, Linearised] = field(default_factory=dict, init=False, repr=False)
    _totals: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)
    _sides: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def names(self) -> list[str]:
        return [str(name) for name in self.model.moment_names(self.data)]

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
        _check_shape(observed.shape, len(self.weights), matched=False)
        return np.where(self.weights[:, None] > 0, self._checked_columns(observed), 0.0)

    @cached_property
    def _keys(self) -> Any:
        return jax.random.split(jax.random.key(self.seed), self.draws) if self.draws else None

    @property
    def pooled(self) -> bool:
        """Whether the model gives one row for all units. Known after any evaluation."""
        return len(next(iter(self._sides.values()))) < len(self.weights)

    def mean(self, terms: np.ndarray) -> np.ndarray:
        return sum_over_processes(self.weights @ terms)[0] / self.size

    def at(self, x: np.ndarray) -> Linearised:
        key = x.tobytes()
        if key not in self._points:
            if self.step is None:
                side, slopes = self._compiled(x, np.zeros(len(self.names)))
                _remember(self._sides, key, self._checked_columns(side))
                (jacobian,) = sum_over_processes(slopes[: side.shape[1]])
            terms = self.terms(x)
            if self.step is not None:
                jacobian = central_differences(self.total, x, self.parameters, self.steps(x))
            point = Linearised(x, terms, self.mean(terms) * self.size, jacobian)
            _remember(self._points, key, point)
        return self._points[key]

    def steps(self, x: np.ndarray) -> np.ndarray:
        return step_sizes(self.parameters, x, self.step or 0.0)

    def total(self, x: np.ndarray) -> np.ndarray:
        """The weighted sum of the conditions, without slopes where that is cheaper."""
        if self.step is None:
            return self.at(x).total
        if x.tobytes() not in self._totals:
            self._totals[x.tobytes()] = self.mean(self.terms(x)) * self.size
        return self._totals[x.tobytes()]

    def terms(self, x: np.ndarray) -> np.ndarray:
        key = x.tobytes()
        if key not in self._sides:
            side = self._compiled(x, np.zeros(len(self.names)))[0] if self.step is None else None
            side = self._untraced(x) if side is None else side
            _remember(self._sides, key, self._checked_columns(side))
        terms = self.observed - self._sides[key] if self.matched else self._sides[key]
        return terms if self.weights.all() else np.where(self.weights[:, None] > 0, terms, 0.0)

    def unit_slopes(self, x: np.ndarray, mix: np.ndarray) -> np.ndarray:
        """The slopes [units, free] of each unit's `terms @ mix`."""
        slopes = self._compiled(x, mix)[1][len(mix) :]
        return np.broadcast_to(slopes, (len(self.weights), len(x)))

    def _compiled(self, x: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side, slopes = _linearise(
            self.model,
            self.parameters.layout,
            self.matched,
            x,
            self.parameters.fixed_vector,
            self.data.bare(),
            self._keys,
            self.weights,
            mix if self.with_unit_slopes else None,
        )
        return np.asarray(side), np.asarray(slopes) * (-1.0 if self.matched else 1.0)

    def _untraced(self, x: np.ndarray) -> np.ndarray:
        params = self.parameters.named(x)
        if self.matched:
            keys = [None] if self._keys is None else self._keys
            draws = (self.model.predicted_moments(params, self.data, key) for key in keys)
            side = np.atleast_2d(sum(np.asarray(draw, dtype=float) for draw in draws)) / len(keys)
        else:
            side = np.asarray(self.model.moments(params, self.data), dtype=float)
        _check_shape(side.shape, len(self.weights), self.matched)
        return side

    def _checked_columns(self, values: np.ndarray) -> np.ndarray:
        if values.shape[1] != len(self.names):
            raise SpecificationError(
                f"The model names {len(self.names)} moments and gives {values.shape[1]}."
            )
        return values


def _remember(store: dict[bytes, Any], key: bytes, value: Any) -> None:
    store[key] = value
    if len(store) > _REMEMBERED:
        del store[next(iter(store))]
