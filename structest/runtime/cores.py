"""How many cores this process may use, and threads that share work among them."""

import ctypes
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import current_thread
from typing import Any

import jax

# What Slurm, Grid Engine, PBS, Torque and LSF say that a job was given.
_ALLOTMENTS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")
_WORKER = "structest worker"

BUSY_THREADS = ctypes.c_int()
"""How many threads `map_on_devices` has running. The kernel starts no more than then fit."""


def usable_cores(root: Path = Path("/")) -> int:
    """The least of the process's affinity, its cgroups' quotas and a scheduler's allotment."""
    allotted = [int(text) for name in _ALLOTMENTS if (text := os.getenv(name, "")).isdecimal()]
    return min(count for count in (_affinity(), *allotted, *_quotas(root)) if count > 0)


def _affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    if sys.platform == "win32":
        own, system, this_process = ctypes.c_size_t(), ctypes.c_size_t(), ctypes.c_void_p(-1)
        ctypes.windll.kernel32.GetProcessAffinityMask(
            this_process, *map(ctypes.byref, (own, system))
        )
        if own.value != system.value:  # a mask holds 64 cores, and a machine may have more
            return own.value.bit_count()
    return os.cpu_count() or 1


def _quotas(root: Path) -> Iterator[int]:
    """The quota of each cgroup, version 1 or 2, from the process's own up to the top."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            with suppress(OSError, ValueError):  # "max" is no quota
                quota, period = " ".join((folder / name).read_text() for name in files).split()
                yield math.ceil(int(quota) / int(period))


@cache
def thread_count() -> int:
    """The number of CPU devices if the user chose one, and otherwise the usable cores."""
    chosen = jax.config.values["jax_num_cpu_devices"]
    if "device_count" in os.getenv("XLA_FLAGS", "") and jax.default_backend() == "cpu":
        chosen = jax.local_device_count()
    return chosen if chosen > 0 else usable_cores()


def map_on_devices(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`function` of each item, as NumPy arrays, with a thread for each core or accelerator.

    The calls exchange nothing, so a slow one only delays the result. On a CPU they share one
    device, and so one compiled program, however many cores there are.
    """
    on_cpu, devices = jax.default_backend() == "cpu", jax.local_devices()
    threads = min(thread_count() if on_cpu else len(devices), len(items))

    def call(position: int) -> Any:
        if on_cpu:
            return jax.device_get(function(items[position]))
        with jax.default_device(devices[position % len(devices)]):
            return jax.device_get(function(items[position]))

    if threads < 2 or current_thread().name.startswith(_WORKER):  # whose fellows fill the cores
        return list(map(call, range(len(items))))
    BUSY_THREADS.value += threads
    try:
        with ThreadPoolExecutor(threads, _WORKER) as pool:
            return list(pool.map(call, range(len(items))))
    finally:
        BUSY_THREADS.value -= threads
