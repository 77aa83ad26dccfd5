"""Settings that JAX must have before its first computation."""

import os
import sys
import warnings

# jaxlib 0.10 hands matrix products on a CPU to YNNPACK together with the broadcasts that feed them,
# and the product then reads memory that is not its own: silently wrong numbers, in any model.
_NO_YNNPACK = "--xla_cpu_experimental_ynn_fusion_type="


def configure_jax() -> None:
    """Turn on float64, and ask for one CPU device a core unless the user chose a number."""
    if _NO_YNNPACK not in (flags := os.getenv("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {_NO_YNNPACK}".strip()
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
        try:
            jax.config.update("jax_num_cpu_devices", cores or 1)
        except RuntimeError:
            warnings.warn(
                "JAX computed something before structest was imported. It will use one CPU device, "
                "and a faulty kernel that structest turns off may stay on. Import structest first.",
                stacklevel=3,
            )
