"""Guards against faults of the XLA compiler, and against what it does with data."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var

from structest.core.edits import call_model, estimation, nothing_written
from structest.core.errors import EstimationError, OutOfMemoryError
from structest.core.fingerprint import Fingerprint
from structest.core.model import Model
from structest.core.scenario import Scenario
from structest.runtime.cache import keeping_compiled_code
from structest.runtime.programs import make_room_for_code

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@cache
def check_arithmetic() -> None:
    """Stop if JAX works in single precision, or gets a product wrong that some versions do."""
    if not jax.config.values["jax_enable_x64"]:
        raise EstimationError(
            "structest needs float64, which has been turned off. Call "
            'jax.config.update("jax_enable_x64", True).'
        )
    operands = list(map(np.random.default_rng(0).random, [(49, 32, 47), (49, 47), (49, 32, 4)]))
    with jax.core.eval_context():
        found = np.asarray(jax.jit(_broadcast_product, static_argnums=0)(jax.numpy, *operands))
    if not np.allclose(found, _broadcast_product(np, *operands), rtol=1e-10):
        raise EstimationError(
            f"JAX {jax.__version__} multiplies matrices wrongly on this machine, so no result "
            "could be trusted. Upgrade jax and jaxlib, or start Python with "
            "XLA_FLAGS=--xla_cpu_experimental_ynn_fusion_type= in its environment."
        )


def _broadcast_product(library: Any, a: Any, b: Any, c: Any) -> Any:
    return (c * (a @ library.broadcast_to(b[..., None], (49, 47, 4)))).sum(axis=1)


def jit_without_data(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """Like `jax.jit`, but the arrays that `function` closes over become arguments.

    As constants they would be part of the compiled code, which the disk cache keeps.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, arrays = _without_array_literals(closed.jaxpr)
    run = jax.jit(lambda data, x: jax.core.eval_jaxpr(jaxpr, data, x))
    data = jax.device_put([*closed.consts, *arrays])
    return lambda x: jax.tree.unflatten(jax.tree.structure(shapes), run(data, x))


def _without_array_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """Depending on its settings, JAX writes a closed-over array into the equation that uses it."""
    found: dict[Any, Any] = {}

    def named(atom: Any) -> Any:
        if not isinstance(atom, Literal) or not np.ndim(atom.val):
            return atom
        found[variable := Var(atom.aval)] = atom.val
        return variable

    equations = [each.replace(invars=list(map(named, each.invars))) for each in jaxpr.eqns]
    results = list(map(named, jaxpr.outvars))
    changed = jaxpr.replace(eqns=equations, outvars=results, constvars=[*jaxpr.constvars, *found])
    return (changed if found else jaxpr), list(found.values())


def entry_point(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Notice edits, keep what a public function compiles, and explain running out of memory."""

    @wraps(function)
    def guarded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            make_room_for_code()
            given = [*arguments, *keywords.values()]
            with keeping_compiled_code(), estimation() as stack:
                if Fingerprint(list(_functions_among(given))).may_hold_data:
                    stack.enter_context(nothing_written())
                if (model := _model_among(given)) is None:
                    return function(*arguments, **keywords)
                return call_model(model, function, arguments, keywords, afresh=True)
        except (MemoryError, RuntimeError, ValueError) as error:
            if OutOfMemoryError.describes(error):
                raise OutOfMemoryError from None
            raise

    return guarded


def _functions_among(arguments: Iterable[Any]) -> Iterator[object]:
    for each in arguments:
        if callable(each) or isinstance(each, Scenario):
            yield each
        elif isinstance(each, list | tuple) and each and isinstance(each[0], str | Scenario):
            yield from _functions_among(each)


def _model_among(arguments: list[Any]) -> Model | None:
    for each in arguments:
        if isinstance(each, Model):
            return each
        if isinstance(model := getattr(each, "model", None), Model):
            return model
    return None


def unfused(known: Array, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """`function(*arguments)`, computed once and stored. `known` is any traced array with no NaN.

    On a CPU, XLA fuses look-ups, reductions and long updates into loops that repeat shared terms
    and cannot be vectorised. It ignores `optimization_barrier` there, but never fuses across a
    branch, so this adds one that is always taken.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    traced = jax.jit(function)
    blank = jax.eval_shape(traced, *arguments)
    always = known.ravel()[0].astype("float32") > -(2.0**30)
    return jax.lax.cond(
        always, traced, lambda *_: jax.tree.map(jax.numpy.zeros_like, blank), *arguments
    )
