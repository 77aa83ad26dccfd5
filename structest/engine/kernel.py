"""The native kernel: loading it, choosing between it and the JAX path, and calling it."""

import ctypes
import os
import warnings
from functools import cache

import jax
import jax.numpy as jnp
from jax import Array

from structest.core.errors import check_choice
from structest.engine.native.library import library_path
from structest.engine.program import Program
from structest.runtime.cores import BUSY_THREADS, thread_count
from structest.runtime.devices import memory_budget

BLOCK = 8
"""Lanes that run together, as in `native/program.h`."""

MOST_ORDER = 2
"""The highest derivative that the kernel has. The JAX path takes any beyond it."""

_TARGET = "structest_sweep"


@cache
def load_library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(library_path()))
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.structest_sweep))
        configure(library)
    except (OSError, AttributeError, RuntimeError) as error:
        warnings.warn(
            f"The native solver cannot be loaded ({error}), so the slower JAX solver runs. "
            "Install structest again to build it, or set STRUCTEST_SOLVER=jax to hide this notice.",
            stacklevel=2,
        )
        return None
    return library


def configure(library: ctypes.CDLL, most_bits: int = 512) -> int:
    """Set the kernel's threads, memory and widest vectors, and give the width that it will use."""
    return library.structest_configure(
        most_bits, thread_count(), memory_budget() >> 20, ctypes.byref(BUSY_THREADS)
    )


def uses_kernel() -> bool:
    chosen = os.getenv("STRUCTEST_SOLVER") or "kernel"
    check_choice("STRUCTEST_SOLVER", chosen, ("kernel", "jax"))
    return chosen == "kernel" and jax.default_backend() == "cpu" and load_library() is not None


def solver_name() -> str:
    return "native kernel" if uses_kernel() else "JAX"


def sweep(
    program: Program, picks: Array, inputs: Array, directions: list[Array], seeds: Array | None
) -> list[Array]:
    """See `engine.sweep`."""
    lanes = inputs.shape[1]
    spare = -lanes % BLOCK

    def padded(array: Array) -> Array:
        return jnp.concatenate([array, jnp.tile(array[:, -1:], spare)], axis=1) if spare else array

    arrays = [inputs, *directions, *([] if seeds is None else [seeds])]
    heights = [len(program.outputs), *([] if seeds is None else [len(inputs)])]
    shapes = [jax.ShapeDtypeStruct((height, lanes + spare), float) for height in heights]
    results = jax.ffi.ffi_call(_TARGET, shapes)(
        program.ops,
        program.constants[:, None],
        padded(picks),
        program.outputs[:, None],
        *map(padded, arrays),
    )
    return [result[:, :lanes] for result in results]
