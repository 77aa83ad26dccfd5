"""A model's log-likelihood as a function of its free parameters, compiled once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from structest.blocks.mixtures import mixture_loglik, type_posterior
from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError
from structest.core.model import (
    Batch,
    Effort,
    HasApproximateSolution,
    HasFormulas,
    HasLikelihood,
    Packed,
    SolvesProblems,
    has_types,
)
from structest.core.parameters import Layout, Parameters, Params, is_traced, require_values
from structest.estimators.mle.packing import packing_of, room_for
from structest.optimize.differences import hessian_across_kinks
from structest.optimize.objective import Objective, Point
from structest.optimize.prior import Prior
from structest.results.covariance import unit_weights
from structest.runtime.background import beside_compiler, finish_background
from structest.runtime.cores import map_on_devices, thread_count
from structest.runtime.devices import memory_budget, sum_over_processes
from structest.runtime.lanes import forward_over_reverse
from structest.runtime.programs import KeptProgram
from structest.runtime.xla import entry_point

# Steps between exact Hessians, where those are cheap. Without a prior, frequent ones send
# parameters toward infinity before the types have settled.
_STEPS_WITH_PRIOR, _STEPS_WITHOUT_PRIOR = 4, 10


def _terms(model: Any, params: Params, data: Dataset, posterior: Array | None) -> tuple[Array, Any]:
    """Each unit's term, and for a mixture its posterior, which then needs no program of its own."""
    if not has_types(model):
        return model.loglik(params, data), None
    joint = model.type_logliks(params, data)
    if posterior is None:
        return mixture_loglik(joint), type_posterior(joint)
    return jnp.where(posterior > 0, posterior * joint, 0.0).sum(axis=1), None


def _values_and_scores(
    model: Any, layout: Layout, free: Array, fixed: Array, data: Dataset, posterior: Array | None
) -> tuple[Array, Array, Any]:
    def terms(free: Array) -> tuple[Array, Any]:
        return _terms(model, layout.unpack(free, fixed), data, posterior)

    if count := _effort(model, data).units:
        own = jnp.broadcast_to(free[:, None], (len(free), count))
        values, pull_back, types = jax.vjp(terms, own, has_aux=True)
        return values, pull_back(jnp.ones_like(values))[0].T, types
    values, push, types = jax.linearize(terms, free, has_aux=True)
    return values, matrix_of(push, len(free), len(values)).T, types


def _hessian(
    model: Any, layout: Layout, free: Array, fixed: Array, data: Dataset, weights: Array
) -> Array:
    # Where the setting would change nothing, the scores' traces can serve again without it.
    in_xla = isinstance(model, SolvesProblems) and not model._effort(data).in_kernel

    def total(free: Array) -> Array:
        with forward_over_reverse(in_xla):
            values = model.loglik(layout.unpack(free, fixed), data)
        return jnp.where(weights != 0, weights * values, 0.0).sum()

    return matrix_of(jax.linearize(jax.grad(total), free)[1], len(free), len(weights))


def _effort(model: Any, data: Dataset) -> Effort:
    return model._effort(data) if isinstance(model, SolvesProblems) else Effort()


def matrix_of(linear: Any, size: int, units: int) -> Array:
    """Apply a linear map to each unit vector, as many at a time as the memory budget allows."""
    most = max(memory_budget() // (4096 * units), 1)
    batches = -(-size // most)
    directions = jnp.eye(batches * -(-size // batches), size).reshape(batches, -1, size)
    return jnp.concatenate(lax.map(jax.vmap(linear), directions))[:size]


_BATCHES: WeakKeyDictionary[Dataset, tuple[tuple[Any, bool], Packed | None, Sequence[Batch]]]
_BATCHES = WeakKeyDictionary()
_fast_scores = KeptProgram(_values_and_scores, statics=2)
_brief_scores = KeptProgram(_values_and_scores, 2, runs=4)
# A search takes a cheap Hessian every few steps, and any other only at its end.
_frequent_hessian, _final_hessian = (KeptProgram(_hessian, 2, runs) for runs in (16, 3))


class Prepared(NamedTuple):
    """What the scores and the Hessian are called with. They take so many free values as `room`."""

    model: Any
    layout: Any
    fixed: Any
    room: int
    batches: Sequence[Batch]

    @classmethod
    def of(cls, model: Any, parameters: Parameters, data: Dataset) -> "Prepared":
        layout = parameters.layout
        by_name = model, layout, parameters.fixed_vector, len(layout.free)
        if not isinstance(model, SolvesProblems):
            return cls(*by_name, [Batch(np.arange(len(data)), len(data), data.bare())])
        packs = isinstance(model, HasFormulas) and bool(layout.free) and not layout.remainders
        if _BATCHES.get(data, [None])[0] != (model, packs):
            packed = cast(HasFormulas, model)._packed(data) if packs else None
            own, rows = packed[:2] if packed else (model, data)
            _BATCHES[data] = (model, packs), packed, own._batches(rows)
        _, packed, batches = _BATCHES[data]
        if packed is None:
            return cls(*by_name, batches)
        given = packing_of(packed.names, parameters)
        return cls(packed.model, *given, room_for(len(layout.free)), batches)

    def at(self, x: np.ndarray) -> tuple[Any, ...]:
        """The arguments that all the batches share."""
        return self.model, self.layout, np.pad(x, (0, self.room - len(x))), self.fixed


def _arguments(
    shared: tuple[Any, ...], batch: Batch, by_unit: np.ndarray | None
) -> tuple[Any, ...]:
    if by_unit is None:
        return *shared, batch.data, None
    own = np.zeros((batch.size, *by_unit.shape[1:]))
    own[: len(batch.units)] = by_unit[batch.units]
    return *shared, batch.data, own


def _in_batches(
    program: KeptProgram,
    shared: tuple[Any, ...],
    batches: Sequence[Batch],
    by_unit: np.ndarray | None,
) -> list[Any]:
    """`program(*shared, data, by_unit)` for each batch's data and its part of `by_unit`."""
    if len(batches) == 1:
        return [jax.device_get(program(*_arguments(shared, batches[0], by_unit)))]
    # Compiled on this thread, which Ctrl-C reaches, and only once.
    run = program.compiled(*_arguments(shared, batches[0], by_unit), parts=len(batches))
    moving = shared[program.statics :]
    return map_on_devices(lambda batch: run(*_arguments(moving, batch, by_unit)), batches)


def _in_unit_order(results: list[Any], batches: Sequence[Batch]) -> Any:
    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = np.empty((sum(len(batch.units) for batch in batches), *parts[0].shape[1:]))
        for batch, part in zip(batches, parts, strict=True):
            whole[batch.units] = part[: len(batch.units)]
        return whole

    return jax.tree.map(joined, *results)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The weighted log-likelihood of one data set. With `posterior`, EM's expected version.

    A `prior` enters the `objective` alone.
    """

    model: Any
    parameters: Parameters
    data: Dataset
    weights: np.ndarray
    posterior: np.ndarray | None = None
    prior: Prior | None = None
    scores: KeptProgram = _fast_scores

    @cached_property
    def _prepared(self) -> Prepared:
        return Prepared.of(self.model, self.parameters, self.data)

    @property
    def _batches(self) -> Sequence[Batch]:
        return self._prepared.batches

    @property
    def searched(self) -> "Likelihood":
        """A likelihood with the same total, whose units are those of its own data."""
        return self

    def _in_batches(
        self, program: KeptProgram, x: np.ndarray, by_unit: np.ndarray | None
    ) -> list[Any]:
        return _in_batches(program, self._prepared.at(x), self._batches, by_unit)

    @property
    def _hessian(self) -> KeptProgram:
        return _frequent_hessian if _effort(self.model, self.data).fused else _final_hessian

    def compile_hessian_early(self) -> None:
        """Compile the Hessian of a costly model on another core, while the scores compile."""
        shared, batch = self._prepared.at(self.parameters.vector("start")), self._batches[0]
        solves = isinstance(self.model, SolvesProblems) and not self._has_kinks
        if (solves or len(self._batches) > 1) and thread_count() > 1:
            given, parts = _arguments(shared, batch, self.weights), len(self._batches)
            beside_compiler(  # the scores' trace sets up what both need
                partial(_fast_scores.compiled, *_arguments(shared, batch, None), parts=parts),
                partial(self._hessian.compiled, *given, parts=parts),
            )

    def _by_unit(self, x: np.ndarray, posterior: np.ndarray | None) -> Any:
        return _in_unit_order(self._in_batches(self.scores, x, posterior), self._batches)

    def values_and_scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log-likelihood and its derivatives, unweighted."""
        values, scores, _ = self._by_unit(x, self.posterior)
        used = self.weights > 0
        return np.where(used, values, 0.0), np.where(used[:, None], scores[:, : len(x)], 0.0)

    def inflation(self, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """What the scores are multiplied by for the errors, given the identified directions."""
        return np.eye(len(x))

    def point(self, x: np.ndarray) -> Point:
        if self.remainders_beyond_bounds(x):
            return Point(x, np.inf, np.zeros(len(x)), np.eye(len(x)))
        values, scores = self.values_and_scores(x)
        with np.errstate(invalid="ignore", over="ignore"):
            weighted = scores * self.weights[:, None]
            sums = np.sum(self.weights * values), weighted.sum(axis=0), weighted.T @ scores
        value, gradient, outer = sum_over_processes(*sums)
        return Point(x, -float(value), -gradient, outer)

    def remainders_beyond_bounds(self, x: np.ndarray, margin: float = 0.0) -> list[str]:
        """A search keeps the free parameters within bounds, but not a share that they leave."""
        listed = [p for p in self.parameters.values() if p.remainder_of]
        values = self.parameters.named(x) if listed else {}
        return [
            p.name for p in listed if not p.lower + margin <= values[p.name] <= p.upper - margin
        ]

    @property
    def _has_kinks(self) -> bool:
        return isinstance(self.model, HasApproximateSolution) and self.model._has_kinks()

    def hessian(self, x: np.ndarray) -> np.ndarray:
        """Of the negative log-likelihood."""
        if self._has_kinks:
            return hessian_across_kinks(replace(self, prior=None).objective(), x)
        finish_background()
        (total,) = sum_over_processes(np.sum(self._in_batches(self._hessian, x, self.weights), 0))
        return -(total + total.T)[: len(x), : len(x)] / 2

    def type_posterior(self, x: np.ndarray) -> np.ndarray:
        values, _, posterior = self._by_unit(x, None)
        return np.ones((len(values), 1)) if posterior is None else posterior

    def expected(self, x: np.ndarray) -> "Likelihood":
        """The E step of EM."""
        return replace(self, posterior=self.type_posterior(x))

    def objective(self) -> Objective:
        lower, upper, scale = map(self.parameters.vector, ("lower", "upper", "scale"))
        (units,) = sum_over_processes(self.weights.sum())
        hessian = self.hessian if self.posterior is None else None
        cheap = _effort(self.model, self.data).fused
        every = cheap * (_STEPS_WITHOUT_PRIOR if self.prior is None else _STEPS_WITH_PRIOR)
        plain = Objective(self.point, hessian, lower, upper, scale, float(units), every)
        return plain if self.prior is None else self.prior.added_to(plain)


def unit_scores(
    model: Any, parameters: Parameters, data: Dataset, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A model's `_values_and_scores`, which are asked for only a few times."""
    weights = unit_weights(data.units)
    return Likelihood(model, parameters, data, weights, scores=_brief_scores).values_and_scores(x)


def require_likelihood(model: Any) -> None:
    if not isinstance(model, HasLikelihood):
        raise SpecificationError(f"{type(model).__name__} has no likelihood. Try st.gmm or st.msm.")


@entry_point
def scores(model: Any, params: Params, data: Dataset) -> Float[Array, "units free"]:
    """Each unit's derivative of its log-likelihood in each free parameter.

    The columns are `model.parameters(data).layout.free`. Compiled once for a model and data shape.

    Args:
        model: A model such as `st.Fertility()`.
        params: A value for each parameter, by name.
        data: What `model.read` returns.

    Returns:
        An array of units by free parameters.
    """
    require_likelihood(model)
    layout = (parameters := model.parameters(data)).layout
    require_values(params, layout.free + layout.fixed)
    traced = is_traced((params, data))
    stack: Any = jnp if traced else np
    free, fixed = (
        stack.array([params[n] for n in names], float) for names in (layout.free, layout.fixed)
    )
    if traced or not isinstance(model, SolvesProblems):
        return _fast_scores(model, layout, free, fixed, data.bare(), None)[1]
    held = Parameters(replace(p, start=params[n]) if p.fixed else p for n, p in parameters.items())
    own = Prepared.of(model, held, data)
    found = _in_unit_order(_in_batches(_fast_scores, own.at(free), own.batches, None), own.batches)
    return jax.device_put(found[1][:, : len(free)])
