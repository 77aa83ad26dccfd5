"""The native kernel: loading it, choosing between it and the JAX path, and calling it."""

import ctypes
import os
import warnings
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.errors import check_choice
from structest.engine.native.library import library_path
from structest.engine.program import ONCE, Program, Repeats
from structest.runtime.cores import BUSY_THREADS, thread_count
from structest.runtime.devices import memory_budget

BLOCK = 8
"""Lanes that run together, as in `native/program.h`."""

MOST_ORDER = 2
"""The highest derivative that the kernel has. The JAX path takes any beyond it."""

MOST_DIRECTIONS = 32
"""The most inputs in which the kernel gives a whole Hessian."""

_SWEEP, _DERIVATIVES = "structest_sweep", "structest_derivatives"


@cache
def load_library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(library_path()))
        for entry in (_SWEEP, _DERIVATIVES):
            jax.ffi.register_ffi_target(entry, jax.ffi.pycapsule(library[entry]))
        configure(library)
    except (OSError, AttributeError, RuntimeError) as error:
        built = library_path().exists()
        cause = f"cannot be loaded ({error})" if built else "was not built for this installation"
        warnings.warn(
            f"The native kernel {cause}, so the slower JAX solver runs, and a dynamic model takes "
            "many times as long. Install the wheel for this system, or install again with "
            "`pip install -v`, which shows why the build fails. STRUCTEST_SOLVER=jax hides this "
            "notice.",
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
    program: Program,
    picks: Array,
    inputs: Array,
    directions: list[Array],
    seeds: Array | None,
    repeats: Repeats = ONCE,
) -> list[Array]:
    """See `engine.sweep`."""
    arrays = [inputs, *directions, *([] if seeds is None else [seeds])]
    heights = [len(program.outputs) * repeats.times, *([] if seeds is None else [len(inputs)])]
    return _call(_SWEEP, program, picks, repeats, heights, *map(_padded, arrays))


def derivatives(
    program: Program,
    picks: Array,
    inputs: Array,
    data: tuple[Array, Array],
    directions: np.ndarray,
    order: int,
) -> list[Array]:
    """The value of a program with one output, and up to `order` its gradient and its Hessian.

    `data` is a table [units, columns] and each lane's unit. A lane whose unit is negative has
    arbitrary results. `directions` gives each input's place in the flattened Hessian, or -1.
    """
    heights = [1, len(inputs), int(np.sum(directions >= 0)) ** 2][: order + 1]
    inputs, units = _padded(inputs), _padded(data[1][None].astype("int32"))
    others = jnp.ones(units.shape), data[0], units, directions.astype(np.int32)[:, None]
    return _call(_DERIVATIVES, program, picks, ONCE, heights, inputs, *others)


def _padded(array: Array) -> Array:
    spare = -array.shape[1] % BLOCK
    return jnp.concatenate([array, jnp.tile(array[:, -1:], spare)], axis=1) if spare else array


def _call(
    entry: str, program: Program, picks: Array, repeats: Repeats, heights: list[int], *arrays: Any
) -> list[Array]:
    shapes = [jax.ShapeDtypeStruct((height, arrays[0].shape[1]), float) for height in heights]
    results = jax.ffi.ffi_call(entry, shapes, vmap_method="sequential")(
        program.ops,
        program.constants[:, None],
        _padded(picks),
        program.outputs[:, None],
        np.array([repeats], np.int32),
        *arrays,
    )
    return [result[:, : picks.shape[1]] for result in results]
