"""Functions of a fit's parameters: their values, slopes and standard errors."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.core.errors import (
    IdentificationWarning,
    SpecificationError,
    StructestError,
    did_you_mean,
)
from structest.core.parameters import Params
from structest.core.status import Status
from structest.optimize.differences import DEFAULT_STEP, central_differences, step_sizes
from structest.optimize.jumps import find_jumps, within_bounds
from structest.results.estimates import Estimates
from structest.runtime.in_numpy.interpreter import interpreted
from structest.runtime.xla import jit_without_data

NOT_IDENTIFIED = Status.NOT_IDENTIFIED.value
_MOST_BRIEF = 50  # values; the slopes of more come from a long program, which JAX keeps
_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class _Named(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise SpecificationError(f'The model has no parameter "{name}". {did_you_mean(name, self)}')


class Derived:
    """`function(params)`, which returns a number, an array, or those by name, as one vector.

    After any evaluation, `shapes` holds each part's shape by name; a lone array is named None.
    """

    def __init__(self, fit: Estimates, function: Callable[[Params], Any]) -> None:
        self.fit, self.function = fit, function
        self.shapes: dict[Any, tuple[int, ...]] = {}
        self._traceable = fit.model is None or fit.model.differentiable
        self._jump_step = None if self._traceable else fit.estimator.step or DEFAULT_STEP
        self._compiled = fit.model is not None and fit.model.compiled_outcomes
        self._both: Callable[[np.ndarray], tuple[Array, Array]] | None = None

    def _vector(self, free: Any, library: Any = jnp) -> Any:
        layout = self.fit.parameters.layout
        params = self.fit.params | dict(zip(layout.free, free, strict=True))
        result = self.function(_Named(layout.completed(params)))
        parts = result.items() if isinstance(result, Mapping) else [(None, result)]
        arrays = {name: library.asarray(part, dtype=float) for name, part in parts}
        self.shapes = {name: array.shape for name, array in arrays.items()}
        return library.concatenate([array.ravel() for array in arrays.values()])

    @cached_property
    def _fast_vector(self) -> Callable[[np.ndarray], Array]:
        return jit_without_data(self._vector, self.fit.free_vector)

    def values(self, x: np.ndarray) -> np.ndarray:
        if self._traceable and not self._compiled:
            try:
                return np.asarray(self._fast_vector(x))
            except _UNTRACEABLE:
                self._traceable = False
        return self._vector(x.tolist(), np)

    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """The values at the estimate, and their slopes [values, free]."""
        values, slopes = self._local_slopes()
        if self._compiled or self._jump_step is not None:
            return values, slopes
        return values, self._across_jumps(slopes)

    def shifts(self, values: np.ndarray) -> np.ndarray:
        """The changes [values, limits] from the estimate to the identification's limits."""
        changes = np.full((len(values), len(limits := self.fit.require_result().limits)), np.nan)
        for k, x in enumerate(limits):
            with suppress(ValueError, ArithmeticError, StructestError), np.errstate(all="ignore"):
                changes[:, k] = self.probed(x) - values  # unless `x` is outside its domain
        return np.where(np.abs(changes) < 1e-11 * np.abs(values)[:, None], 0.0, changes)

    def probed(self, x: np.ndarray) -> np.ndarray:
        """The values, from the program of the slopes if there is one, to compile no other."""
        return self.values(x) if self._both is None else np.asarray(self._both(x)[0])

    def _probe(self, x: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._both is not None:
            values, slopes = self._both(x)
            return np.asarray(values), np.asarray(slopes) @ step
        here = self.values(x)
        return here, (self.values(x + 1e-5 * step) - here) / 1e-5

    def _across_jumps(self, slopes: np.ndarray) -> np.ndarray:
        """For values that jump, slopes over a standard error each way replace the derivatives."""
        x, found, parameters = self.fit.free_vector, self.fit.require_result(), self.fit.parameters
        box = parameters.vector("lower"), parameters.vector("upper")
        flat = found.flat / np.linalg.norm(
            found.flat / step_sizes(parameters, x, 1.0)[:, None], axis=0
        )
        steps = np.hstack([found.identified, flat])
        try:
            jumps = find_jumps(self._probe, x, steps, *box)
        except (ValueError, ArithmeticError):  # a plain function, probed outside its domain
            return slopes
        if not jumps.any():
            return slopes
        steps = np.array([within_bounds(x, step, *box) for step in steps.T])
        changes = np.array([self.probed(x + step) - self.probed(x - step) for step in steps]) / 2
        inside, slopes = steps.any(axis=0), slopes.copy()
        size = np.linalg.norm(steps[:, inside], axis=0)
        slopes[np.ix_(jumps, inside)] = (
            np.linalg.pinv(steps[:, inside] / size) @ changes[:, jumps]
        ).T / size
        return slopes

    def _local_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        x, parameters = self.fit.free_vector, self.fit.parameters
        if self._traceable:
            try:
                values, slopes = self._by_pull_back(x) if self._compiled else self._by_autodiff(x)
                return np.asarray(values), np.asarray(slopes)
            except _UNTRACEABLE:  # written with NumPy, say
                self._traceable = False
        steps = step_sizes(parameters, x, self._jump_step or 1e-5)
        if self._jump_step is None:
            small = 1e-3 * np.sqrt(np.abs(np.diag(self.fit.free_covariance())))
            steps = np.where(small > 1e-9 * np.abs(x), np.minimum(steps, small), steps)
        return self.values(x), central_differences(self.values, x, parameters, steps)

    def _by_pull_back(self, x: np.ndarray) -> tuple[Any, Any]:
        # The parameters go in one by one, since to split them in JAX would be compiled too.
        values, pull_back = jax.vjp(self._vector, list(x))
        given, each = (pull_back, np.eye(len(values))), lambda back, seeds: jax.vmap(back)(seeds)[0]
        run = interpreted(jax.jit(each).trace(*given), 1) if len(values) <= _MOST_BRIEF else None
        columns = run.compile()(*jax.tree.leaves(given)) if run else jax.device_get(each(*given))
        return values, np.reshape(columns, (len(x), len(values))).T

    def _by_autodiff(self, x: np.ndarray) -> tuple[Array, Array]:
        def both(x: Array) -> tuple[Array, Array]:
            values, push = jax.linearize(self._vector, x)
            if len(values) < len(x):
                # A loop of unknown length has no reverse mode.
                with suppress(ValueError):
                    pull_back = jax.linear_transpose(push, x)
                    return values, jax.vmap(pull_back)(jnp.eye(len(values)))[0]
            return values, jax.vmap(push, out_axes=1)(jnp.eye(len(x)))

        compiled = jit_without_data(both, x)
        result, self._both = compiled(x), compiled
        return result

    @property
    def index(self) -> pd.Index:
        if None in self.shapes:
            return pd.RangeIndex(int(np.prod(self.shapes[None])))
        return pd.Index(
            [
                f"{name}[{', '.join(map(str, place))}]" if place else name
                for name, shape in self.shapes.items()
                for place in np.ndindex(shape)
            ],
            name="quantity",
        )


def delta_errors(
    fit: Estimates,
    values: np.ndarray,
    slopes: np.ndarray,
    kind: str | None,
    shifts: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's standard error, and why it has none or that it rests on the prior."""
    found, known = fit.require_result(), np.isfinite(slopes).all(axis=1)
    slopes = np.where(known[:, None], slopes, 0.0)
    variance = np.sum((slopes @ fit.free_covariance(kind)) * slopes, axis=1)
    expected = np.sum((slopes @ found.identified) ** 2, axis=1)
    status = np.select(
        [
            ~np.isfinite(values),
            ~known,
            found.undetermined(slopes, shifts),
            (expected == 0) & slopes.any(axis=1),
            (expected > 0) & (variance <= 1e-16 * expected),
        ],
        [
            Status.UNDEFINED,
            Status.NO_DERIVATIVE,
            Status.NOT_IDENTIFIED,
            Status.ON_BOUND,
            Status.NO_VARIATION,
        ],
        "",
    )
    status = np.where(status == Status.NONE, fit._withheld(slopes, kind), status)
    se = np.where(status == "", np.sqrt(np.abs(variance)), np.nan)
    return se, np.where((status == "") & fit._rests_on_prior(slopes), Status.FROM_PRIOR, status)


def warn_if_undetermined(fit: Estimates, labels: Any) -> None:
    labels = list(dict.fromkeys(map(str, labels)))
    if labels:
        warnings.warn(
            f"The data do not determine {', '.join(labels[:10])}{', ...' * (len(labels) > 10)}: "
            "other parameter values fit as well and give other results, so there is no interval. "
            f"Not identified: {', '.join(fit.require_result().unidentified)}.",
            IdentificationWarning,
            stacklevel=3,
        )
