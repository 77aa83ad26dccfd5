"""Settings that JAX must have before its first computation."""

import os
import sys
from contextlib import suppress


def configure_jax() -> None:
    """Turn on float64, and ask for one CPU device a core unless the user chose a number."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    jax = sys.modules.get("jax")
    if jax is None:
        # JAX reads these when it is imported, which takes most of a second and can wait.
        os.environ["JAX_ENABLE_X64"] = "1"
        if not chosen:
            os.environ["JAX_NUM_CPU_DEVICES"] = str(cores or 1)
        return
    jax.config.update("jax_enable_x64", True)
    if not chosen and jax.config.jax_num_cpu_devices < 0:
        with suppress(RuntimeError):  # JAX has computed already, so its devices are settled
            jax.config.update("jax_num_cpu_devices", cores or 1)
