"""Running a program as a JAX primitive, with rules for jit, vmap and derivatives of any order.

For a program f, a sweep gives D^k f(inputs)[directions], with k directions. With seeds it also
gives the gradient of seeds · that in the inputs. A sweep's derivatives and transposes are sweeps.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from structest.engine import kernel
from structest.engine.jax_path import sweeps
from structest.engine.program import ONCE, Program, Repeats
from structest.runtime.in_numpy.interpreter import DEFINITIONS

_sweep = Primitive("structest_sweep")
_sweep.multiple_results = True


class _Form(NamedTuple):
    """How a program is run. Its arrays, which have this `structure`, are the first operands."""

    structure: Any
    repeats: Repeats
    native: bool


def run(
    program: Program, inputs: Array, picks: Array | None = None, repeats: Repeats = ONCE
) -> Array:
    """The outputs [outputs, lanes], for `inputs` [inputs, lanes] and `picks` [picks, lanes]."""
    if len(program.outputs) * repeats.times == 1:
        return run_for_total(program, inputs, picks, repeats)
    return _bind(*_fixed(program, inputs, picks, repeats), inputs, [], None)[0]


def run_for_total(program: Program, inputs: Array, picks: Array | None, repeats: Repeats) -> Array:
    """The sum [1, lanes] of all that `run` gives."""
    return _total(*_fixed(program, inputs, picks, repeats), inputs)


def _fixed(
    program: Program, inputs: Array, picks: Array | None, repeats: Repeats
) -> tuple[_Form, tuple[Array, ...]]:
    if picks is None:
        picks = jnp.zeros((len(program.pick_rows), inputs.shape[1]), "int32")
    leaves, structure = jax.tree.flatten(program)
    form = _Form(structure, repeats, kernel.uses_kernel())
    return form, (*map(jnp.asarray, leaves), picks.astype("int32"))


def is_sweep(primitive: Any) -> bool:
    return primitive is _sweep


def operands_of(form: _Form, operands: Sequence[Any]) -> tuple[Program, Any, Sequence[Any]]:
    """A sweep's program, its picks, and the rest: the inputs, any directions and any seeds."""
    count = form.structure.num_leaves
    return form.structure.unflatten(operands[:count]), operands[count], operands[count + 1 :]


def _bind(
    form: _Form, fixed: Any, inputs: Array, directions: list[Array], seeds: Array | None
) -> list[Array]:
    arrays = inputs, *directions, *([] if seeds is None else [seeds])
    return _sweep.bind(*fixed, *arrays, adjoint=seeds is not None, form=form)


def _unpack(operands: Any, adjoint: bool, form: _Form) -> tuple[Any, Any, list[Any], Any]:
    count = form.structure.num_leaves + 1
    inputs, *rest = operands[count:]
    seeds = rest.pop() if adjoint else None
    return operands[:count], inputs, rest, seeds


def _output_shape(form: _Form, fixed: Any, inputs: Any) -> tuple[int, int]:
    return operands_of(form, fixed)[0].outputs.shape[0] * form.repeats.times, inputs.shape[1]


def _summed(outputs: Array) -> Array:
    """A lone output is left as it is, so that `engine.fusion` finds a sweep and nothing else."""
    return outputs if len(outputs) == 1 else outputs.sum(axis=0, keepdims=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(form: _Form, fixed: Any, inputs: Array) -> Array:
    return _summed(_bind(form, fixed, inputs, [], None)[0])


@_total.defjvp
def _by_gradient(form: _Form, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One sweep gives the value and the gradient, and so every first derivative."""
    fixed, inputs = primals
    seeds = jnp.ones(_output_shape(form, fixed, inputs))
    outputs, gradient = _bind(form, fixed, inputs, [], seeds)
    return _summed(outputs), (gradient * tangents[1]).sum(axis=0, keepdims=True)


def _evaluate(*operands: Array, adjoint: bool, form: _Form) -> list[Array]:
    fixed, inputs, directions, seeds = _unpack(operands, adjoint, form)
    in_kernel = form.native and len(directions) + adjoint <= kernel.MOST_ORDER
    path = kernel if in_kernel else sweeps
    return path.sweep(*operands_of(form, fixed)[:2], inputs, directions, seeds, form.repeats)


def _shapes(*operands: Any, adjoint: bool, form: _Form) -> list[Any]:
    fixed, inputs, _, _ = _unpack(operands, adjoint, form)
    shapes = [_output_shape(form, fixed, inputs), inputs.shape][: 1 + adjoint]
    return [jax.core.ShapedArray(shape, inputs.dtype) for shape in shapes]


def _jvp(primals: Any, tangents: Any, adjoint: bool, form: _Form) -> tuple[Any, Any]:
    fixed, inputs, directions, seeds = _unpack(primals, adjoint, form)
    sweep = partial(_bind, form, fixed, inputs)
    _, moved, turned, reseeded = _unpack(tangents, adjoint, form)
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


def _transpose(cotangents: Any, *operands: Any, adjoint: bool, form: _Form) -> list[Any]:
    fixed, inputs, directions, seeds = _unpack(operands, adjoint, form)
    sweep = partial(_bind, form, fixed, inputs)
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


def _batch(operands: Any, axes: Any, adjoint: bool, form: _Form) -> tuple[Any, Any]:
    """A batch is more lanes, so types and directions fill the kernel's vectors."""
    count = form.structure.num_leaves
    if any(axis is not None for axis in axes[:count]):
        raise NotImplementedError("vmap can run over parameters and covariates, not over states.")
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def as_lanes(array: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.tile(array, size)
        array = jnp.moveaxis(array, axis, 1)
        return array.reshape(len(array), size * array.shape[2])

    arrays = map(as_lanes, operands[count:], axes[count:])
    results = _sweep.bind(*operands[:count], *arrays, adjoint=adjoint, form=form)
    return [result.reshape(len(result), size, -1) for result in results], [1] * len(results)


_sweep.def_impl(partial(jax.jit, static_argnames=("adjoint", "form"))(_evaluate))
DEFINITIONS[_sweep] = _evaluate
_sweep.def_abstract_eval(_shapes)
mlir.register_lowering(_sweep, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_sweep] = _jvp
ad.primitive_transposes[_sweep] = _transpose
batching.primitive_batchers[_sweep] = _batch
