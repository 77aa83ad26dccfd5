"""Where computations run: this process's devices, and the other processes of a cluster."""

import io
import multiprocessing
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import get_opaque_trace_state

from structest.core.errors import SpecificationError
from structest.runtime.background import trace_is_awaited, tracing_is_done
from structest.runtime.cores import thread_count

_DEFAULT_MEMORY_MB = 1024
_CPU_BATCH = 64
_WORKERS_ON_A_GPU = 16  # an assumption: how many processes of an executor may share one
_ACCELERATOR_BATCH = 2**14

GPU_OPTIONS: dict[str, Any] = {
    # Otherwise sums are added in any order, and routines are chosen by the clock.
    "xla_gpu_exclude_nondeterministic_ops": True,
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,  # the matrices are small, and each would be compiled
}


class Jitted:
    """JAX takes the compiler's options only for a whole program, and not for a part of one."""

    def __init__(self, function: Callable[..., Any], statics: int) -> None:
        jit = partial(jax.jit, function, static_argnums=range(statics))
        self._plain, self._on_gpu = jit(), jit(compiler_options=GPU_OPTIONS)

    def bound(self, fixed: tuple[Any, ...], others: tuple[Any, ...]) -> partial[Any]:
        """The function of the `others`. A thread that waits for its trace may then go on."""
        with jax.core.eval_context():
            untraced = get_opaque_trace_state()
        is_whole = get_opaque_trace_state() == untraced
        jitted = self._on_gpu if is_whole and jax.default_backend() == "gpu" else self._plain
        if is_whole and trace_is_awaited():
            jitted.lower(*fixed, *others)
            tracing_is_done()
        return partial(jitted, *fixed)


def describe_devices() -> str:
    device, count = jax.local_devices()[0], jax.local_device_count()
    kind = device.device_kind
    if device.platform == "cpu":
        kind, count = "CPU core", thread_count()
    text = f"{count} {kind}{'s' if count > 1 else ''}, float64"
    return text + (f", in each of {jax.process_count()} processes" if is_distributed() else "")


def memory_budget() -> int:
    """Bytes of working memory for one device: STRUCTEST_MEMORY_MB, or a share of a GPU's."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0) >> 20
    on_device = limit // (_WORKERS_ON_A_GPU if multiprocessing.parent_process() else 2)
    text = os.getenv("STRUCTEST_MEMORY_MB", str(on_device or _DEFAULT_MEMORY_MB))
    if not text.isdecimal() or not int(text):
        raise SpecificationError(f'STRUCTEST_MEMORY_MB is "{text}"; give a whole number of MB.')
    return int(text) * 2**20


def padded_size(size: int, smallest: int = 8) -> int:
    """The next of a few sizes, four to a doubling, so that similar data share compiled code."""
    step = 2 ** max((size - 1).bit_length() - 3, 0)
    return max(-(-size // step) * step, smallest)


def batch_size(units: int) -> int:
    """Units in a batch. On a CPU it is fixed, so results do not depend on the number of cores."""
    if jax.default_backend() == "cpu":
        return _CPU_BATCH
    return min(padded_size(-(-units // jax.local_device_count())), _ACCELERATOR_BATCH)


def is_distributed() -> bool:
    return jax.process_count() > 1


def from_every_process(arrays: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """Each process's arrays, in process order. Their shapes may differ between processes."""
    if not is_distributed():
        return [[np.asarray(array) for array in arrays]]
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, allow_pickle=False)
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    sizes = multihost_utils.process_allgather(np.array(len(message)))
    room = padded_size(int(sizes.max()))
    messages = multihost_utils.process_allgather(np.pad(message, (0, room - len(message))))
    return [
        list(np.load(io.BytesIO(received[:size].tobytes())).values())
        for received, size in zip(messages, sizes, strict=True)
    ]


def sum_over_processes(*arrays: np.ndarray) -> list[np.ndarray]:
    """Each array summed over processes, to the same bits in all of them."""
    return [np.sum(shares, axis=0) for shares in zip(*from_every_process(arrays), strict=True)]


def joined_over_processes(array: np.ndarray) -> np.ndarray:
    """The rows of all the processes, in their order."""
    parts = [own for (own,) in from_every_process([array])]
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def own_part(joined: np.ndarray, count: int) -> np.ndarray:
    """This process's `count` rows of `joined_over_processes`."""
    start = joined_over_processes(np.array([count]))[: jax.process_index()].sum()
    return joined[start : start + count]
