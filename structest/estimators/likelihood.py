"""A model's log-likelihood as a function of its free parameters, compiled once."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from structest.blocks.mixtures import type_posterior
from structest.core.dataset import Dataset
from structest.core.devices import memory_budget, sum_over_processes
from structest.core.errors import SpecificationError
from structest.core.model import HasLikelihood
from structest.core.parameters import Layout, Parameters, Params, require_values
from structest.estimators.search import Objective, Point


def _terms(model: Any, params: Params, data: Dataset, posterior: Array | None) -> Array:
    if posterior is None:
        return model.loglik(params, data)
    return jnp.where(posterior > 0, posterior * model.type_logliks(params, data), 0.0).sum(axis=1)


def _values_and_scores(
    model: Any, layout: Layout, free: Array, fixed: Array, data: Dataset, posterior: Array | None
) -> tuple[Array, Array]:
    def terms(free: Array) -> Array:
        return _terms(model, layout.unpack(free, fixed), data, posterior)

    if model.unitwise_parameters:
        own = jnp.broadcast_to(free[:, None], (len(free), *jax.eval_shape(terms, free).shape))
        values, pull_back = jax.vjp(terms, own)
        return values, pull_back(jnp.ones_like(values))[0].T
    values, push = jax.linearize(terms, free)
    return values, _columns(push, len(free), len(values)).T


def _hessian(
    model: Any, layout: Layout, free: Array, fixed: Array, data: Dataset, weights: Array
) -> Array:
    def total(free: Array) -> Array:
        values = model.loglik(layout.unpack(free, fixed), data)
        return jnp.where(weights > 0, weights * values, 0.0).sum()

    return _columns(jax.linearize(jax.grad(total), free)[1], len(free), len(weights))


def _columns(linear: Any, size: int, units: int) -> Array:
    """Apply a linear map to each unit vector, as many at a time as the memory budget allows."""
    most = max(memory_budget() // (4096 * units), 1)
    batches = -(-size // most)
    directions = jnp.eye(batches * -(-size // batches), size).reshape(batches, -1, size)
    return jnp.concatenate(lax.map(jax.vmap(linear), directions))[:size]


def _posterior(model: Any, layout: Layout, free: Array, fixed: Array, data: Dataset) -> Array:
    return type_posterior(model.type_logliks(layout.unpack(free, fixed), data))


_compiled = partial(jax.jit, static_argnums=(0, 1))
_fast_scores, _fast_hessian, _fast_posterior = map(
    _compiled, (_values_and_scores, _hessian, _posterior)
)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The weighted log-likelihood of one data set. With `posterior`, EM's expected version."""

    model: Any
    parameters: Parameters
    data: Dataset
    weights: np.ndarray
    posterior: np.ndarray | None = None

    @cached_property
    def _padded(self) -> Dataset:
        return self.model.padded(self.data).bare()

    def _arguments(self, x: np.ndarray) -> tuple[Any, ...]:
        return self.model, self.parameters.layout, x, self.parameters.fixed_vector, self._padded

    def _pad(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        spare = len(_fast_scores.eval_shape(*self._arguments(x), None)[0]) - len(values)
        return np.pad(values, [(0, spare)] + [(0, 0)] * (values.ndim - 1))

    def values_and_scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log-likelihood and its derivatives, unweighted."""
        posterior = None if self.posterior is None else self._pad(self.posterior, x)
        values, scores = _fast_scores(*self._arguments(x), posterior)
        used = self.weights > 0
        return (
            np.where(used, np.asarray(values)[: len(used)], 0.0),
            np.where(used[:, None], np.asarray(scores)[: len(used)], 0.0),
        )

    def point(self, x: np.ndarray) -> Point:
        values, scores = self.values_and_scores(x)
        with np.errstate(invalid="ignore", over="ignore"):
            weighted = scores * self.weights[:, None]
            sums = np.sum(self.weights * values), weighted.sum(axis=0), weighted.T @ scores
        value, gradient, outer = sum_over_processes(*sums)
        return Point(x, -float(value), -gradient, outer)

    def hessian(self, x: np.ndarray) -> np.ndarray:
        """Of the negative log-likelihood."""
        (total,) = sum_over_processes(
            _fast_hessian(*self._arguments(x), self._pad(self.weights, x))
        )
        return -(total + total.T) / 2

    def type_posterior(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(_fast_posterior(*self._arguments(x)))[: len(self.weights)]

    def expected(self, x: np.ndarray) -> "Likelihood":
        """The E step of EM."""
        return replace(self, posterior=self.type_posterior(x))

    def objective(self) -> Objective:
        lower, upper, scale = map(self.parameters.vector, ("lower", "upper", "scale"))
        (units,) = sum_over_processes(self.weights.sum())
        hessian = self.hessian if self.posterior is None else None
        return Objective(self.point, hessian, lower, upper, scale, float(units))


def require_likelihood(model: Any) -> None:
    if not isinstance(model, HasLikelihood):
        raise SpecificationError(f"{type(model).__name__} has no likelihood. Try st.gmm or st.msm.")


def scores(model: Any, params: Params, data: Dataset) -> Float[Array, "units free"]:
    """Each unit's derivative of its log-likelihood in each free parameter.

    The columns are `model.parameters(data).layout.free`. Compiled once for a model and data shape.
    """
    require_likelihood(model)
    layout = model.parameters(data).layout
    require_values(params, layout.free + layout.fixed)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((params, data)))
    stack: Any = jnp if traced else np
    free, fixed = (
        stack.array([params[n] for n in names], float) for names in (layout.free, layout.fixed)
    )
    padded = data if traced else model.padded(data)
    return _fast_scores(model, layout, free, fixed, padded.bare(), None)[1][: len(data)]
