"""Compile each whole job for an A100, on a machine with no GPU, and read the memory that it plans.

    pip install --no-deps --target DIR jax-cuda12-pjrt jax-cuda12-plugin nvidia-cuda-nvcc-cu12
    PYTHONPATH=DIR JAX_PLATFORMS=cpu python -m benchmarks.gpu_memory [JOB...]

The first two packages must have JAX's version. Nothing runs, so this says nothing of speed. The
jobs are those of ../shared/workloads.py, and the budget is half of the card's 40 GB.
"""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import NamedSharding, PartitionSpec

from benchmarks.jobs import JOBS, workloads_of
from structest.core.model import HasApproximateSolution
from structest.estimators.mle.likelihood import Prepared, _hessian, _values_and_scores
from structest.runtime.devices import GPU_OPTIONS

BUDGET_MB = 20_000
_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 1_555_200_000_000,
    "device_memory_size": 42_331_013_120,
    "cuda_compute_capability": "{ major: 8 }",
}


def placement() -> NamedSharding:
    card = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {card} }} dnn_version_info {{ major: 9 }}'
    jax.devices()  # registers the plugin
    found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return NamedSharding(topologies.make_mesh(found, (1,), ("card",)), PartitionSpec())


def programs(name: str) -> Iterator[tuple[str, Callable[..., Any], tuple[Any, ...]]]:
    """Each part of a job, as a function and its arguments."""
    model, data, options, scenario = getattr(workloads_of(""), name)()
    data = data if hasattr(data, "arrays") else model.read(data)
    parameters = model.parameters(data).constrain(fixed=options.get("fixed"))
    prepared, start = Prepared.of(model, parameters, data), parameters.vector("start")
    batch = prepared.batches[0]
    fixed, given = prepared[:2], (*prepared.at(start)[2:], batch.data)
    yield "scores", partial(_values_and_scores, *fixed), (*given, None)
    if not (isinstance(model, HasApproximateSolution) and model._has_kinks()):
        yield "Hessian", partial(_hessian, *fixed), (*given, np.ones(batch.size))

    def outcomes(free: Any, fixed: Any) -> Any:
        return model.outcomes(parameters.layout.unpack(free, fixed), data, scenario)

    yield "policy", jax.jacrev(outcomes), (start, parameters.fixed_vector)


def planned_mb(function: Callable[..., Any], arguments: tuple[Any, ...], card: Any) -> float:
    def shaped(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=card)

    plan: Any = jax.jit(function).lower(*jax.tree.map(shaped, arguments)).compile(GPU_OPTIONS)
    plan = plan.memory_analysis()
    sizes = plan.temp_size_in_bytes, plan.argument_size_in_bytes, plan.output_size_in_bytes
    return sum(sizes) / 2**20


def main(names: list[str]) -> None:
    os.environ["STRUCTEST_MEMORY_MB"], card, most = str(BUDGET_MB), placement(), 0.0
    with patch("jax.default_backend", lambda: "gpu"):
        for name in names or JOBS:
            for part, *program in programs(name):
                most = max(most, size := planned_mb(*program, card))
                print(f"{name:<12}{part:<9}{size:>8,.0f} MB", flush=True)
    if most > BUDGET_MB:
        sys.exit(f"A program plans more than the budget of {BUDGET_MB:,} MB.")


if __name__ == "__main__":
    main(sys.argv[1:])
