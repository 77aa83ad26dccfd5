"""Running a program as a JAX primitive, with rules for jit, vmap and derivatives of any order.

For a program f, a sweep gives D^k f(inputs)[directions], with k directions. With seeds it also
gives the gradient of seeds · that in the inputs. A sweep's derivatives and transposes are sweeps.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from structest.engine import jax_path, kernel
from structest.engine.program import ONCE, ZERO, Builder, Program, Repeats
from structest.runtime.in_numpy.interpreter import DEFINITIONS

_SHAPE: Any = jax.tree.structure(Builder().finish(np.array(ZERO)))
_FIELDS = _SHAPE.num_leaves
_sweep = Primitive("structest_sweep")
_sweep.multiple_results = True


def run(
    program: Program, inputs: Array, picks: Array | None = None, repeats: Repeats = ONCE
) -> Array:
    """The outputs [outputs, lanes], for `inputs` [inputs, lanes] and `picks` [picks, lanes]."""
    if len(program.outputs) * repeats.times == 1:
        return run_for_total(program, inputs, picks, repeats)
    return _bind(repeats, _fixed(program, inputs, picks), inputs, [], None)[0]


def run_for_total(program: Program, inputs: Array, picks: Array | None, repeats: Repeats) -> Array:
    """The sum [1, lanes] of all that `run` gives."""
    return _total(repeats, _fixed(program, inputs, picks), inputs)


def _fixed(program: Program, inputs: Array, picks: Array | None) -> tuple[Array, ...]:
    if picks is None:
        picks = jnp.zeros((len(program.pick_rows), inputs.shape[1]), "int32")
    return *map(jnp.asarray, jax.tree.leaves(program)), picks.astype("int32")


def is_sweep(primitive: Any) -> bool:
    return primitive is _sweep


def operands_of(operands: Sequence[Any]) -> tuple[Program, Any, Sequence[Any]]:
    """A sweep's program, its picks, and the rest: the inputs, any directions and any seeds."""
    return _SHAPE.unflatten(operands[:_FIELDS]), operands[_FIELDS], operands[_FIELDS + 1 :]


def _bind(
    repeats: Repeats, fixed: Any, inputs: Array, directions: list[Array], seeds: Array | None
) -> list[Array]:
    arrays = inputs, *directions, *([] if seeds is None else [seeds])
    return _sweep.bind(
        *fixed, *arrays, adjoint=seeds is not None, native=kernel.uses_kernel(), repeats=repeats
    )


def _unpack(operands: Any, adjoint: bool) -> tuple[Any, Any, list[Any], Any]:
    inputs, *rest = operands[_FIELDS + 1 :]
    seeds = rest.pop() if adjoint else None
    return operands[: _FIELDS + 1], inputs, rest, seeds


def _output_shape(repeats: Repeats, fixed: Any, inputs: Any) -> tuple[int, int]:
    return _SHAPE.unflatten(fixed[:-1]).outputs.shape[0] * repeats.times, inputs.shape[1]


def _summed(outputs: Array) -> Array:
    """A lone output is left as it is, so that `engine.fusion` finds a sweep and nothing else."""
    return outputs if len(outputs) == 1 else outputs.sum(axis=0, keepdims=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(repeats: Repeats, fixed: Any, inputs: Array) -> Array:
    return _summed(_bind(repeats, fixed, inputs, [], None)[0])


@_total.defjvp
def _by_gradient(repeats: Repeats, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One sweep gives the value and the gradient, and so every first derivative."""
    fixed, inputs = primals
    seeds = jnp.ones(_output_shape(repeats, fixed, inputs))
    outputs, gradient = _bind(repeats, fixed, inputs, [], seeds)
    return _summed(outputs), (gradient * tangents[1]).sum(axis=0, keepdims=True)


def _evaluate(*operands: Array, adjoint: bool, native: bool, repeats: Repeats) -> list[Array]:
    fixed, inputs, directions, seeds = _unpack(operands, adjoint)
    in_kernel = native and len(directions) + adjoint <= kernel.MOST_ORDER
    path = kernel if in_kernel else jax_path
    return path.sweep(_SHAPE.unflatten(fixed[:-1]), fixed[-1], inputs, directions, seeds, repeats)


def _shapes(*operands: Any, adjoint: bool, native: bool, repeats: Repeats) -> list[Any]:
    fixed, inputs, _, _ = _unpack(operands, adjoint)
    shapes = [_output_shape(repeats, fixed, inputs), inputs.shape][: 1 + adjoint]
    return [jax.core.ShapedArray(shape, inputs.dtype) for shape in shapes]


def _jvp(
    primals: Any, tangents: Any, adjoint: bool, native: bool, repeats: Repeats
) -> tuple[Any, Any]:
    fixed, inputs, directions, seeds = _unpack(primals, adjoint)
    sweep = partial(_bind, repeats, fixed, inputs)
    _, moved, turned, reseeded = _unpack(tangents, adjoint)
    results = sweep(directions, seeds)
    variants = [[*directions, moved]]
    variants += [[*directions[:k], new, *directions[k + 1 :]] for k, new in enumerate(turned)]
    terms = [
        sweep(variant, seeds)
        for variant in variants
        if not any(type(direction) is ad.Zero for direction in variant)
    ]
    if adjoint and type(reseeded) is not ad.Zero:
        terms.append([jnp.zeros_like(results[0]), sweep(directions, reseeded)[1]])
    return results, [reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _transpose(
    cotangents: Any, *operands: Any, adjoint: bool, native: bool, repeats: Repeats
) -> list[Any]:
    fixed, inputs, directions, seeds = _unpack(operands, adjoint)
    sweep = partial(_bind, repeats, fixed, inputs)
    of_outputs, of_gradient = (
        None if type(given) is ad.Zero else given for given in (*cotangents, None)[:2]
    )
    others = [direction for direction in directions if not ad.is_undefined_primal(direction)]
    terms = []
    if ad.is_undefined_primal(seeds):
        if of_gradient is not None:
            terms.append(sweep([*others, of_gradient], None)[0])
    else:
        if of_outputs is not None:
            terms.append(sweep(others, of_outputs)[1])
        if of_gradient is not None:
            terms.append(sweep([*others, of_gradient], seeds)[1])
    total = reduce(jnp.add, terms) if terms else None
    return [total if ad.is_undefined_primal(operand) else None for operand in operands]


def _batch(operands: Any, axes: Any, **settings: Any) -> tuple[Any, Any]:
    """A batch is more lanes, so types and directions fill the kernel's vectors."""
    if any(axis is not None for axis in axes[:_FIELDS]):
        raise NotImplementedError("vmap can run over parameters and covariates, not over states.")
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def as_lanes(array: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.tile(array, size)
        array = jnp.moveaxis(array, axis, 1)
        return array.reshape(len(array), size * array.shape[2])

    arrays = map(as_lanes, operands[_FIELDS:], axes[_FIELDS:])
    results = _sweep.bind(*operands[:_FIELDS], *arrays, **settings)
    return [result.reshape(len(result), size, -1) for result in results], [1] * len(results)


_sweep.def_impl(partial(jax.jit, static_argnames=("adjoint", "native", "repeats"))(_evaluate))
DEFINITIONS[_sweep] = _evaluate
_sweep.def_abstract_eval(_shapes)
mlir.register_lowering(_sweep, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_sweep] = _jvp
ad.primitive_transposes[_sweep] = _transpose
batching.primitive_batchers[_sweep] = _batch
