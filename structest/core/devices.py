"""Where computations run: this process's devices, and the other processes of a cluster."""

import io
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from structest.core.errors import SpecificationError

_DEFAULT_MEMORY_MB = 1024


def describe_devices() -> str:
    devices = jax.local_devices()
    kind = "CPU core" if devices[0].platform == "cpu" else devices[0].device_kind
    text = f"{len(devices)} {kind}{'s' if len(devices) > 1 else ''}, float64"
    return text + (f", in each of {jax.process_count()} processes" if is_distributed() else "")


def memory_budget() -> int:
    """Bytes of working memory for one device, from STRUCTEST_MEMORY_MB."""
    text = os.getenv("STRUCTEST_MEMORY_MB", str(_DEFAULT_MEMORY_MB))
    if not text.isdecimal() or not int(text):
        raise SpecificationError(f'STRUCTEST_MEMORY_MB is "{text}"; give a whole number of MB.')
    return int(text) * 2**20


def enable_compilation_cache() -> None:
    """Keep compiled code on disk, in JAX_COMPILATION_CACHE_DIR or the user's cache folder."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        home = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "structest"))
    # By default JAX skips whatever compiles in under a second, which adds up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def padded_size(size: int, smallest: int = 8) -> int:
    """The next of a few sizes, four to a doubling, so that similar data share compiled code."""
    step = 2 ** max((size - 1).bit_length() - 3, 0)
    return max(-(-size // step) * step, smallest)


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
