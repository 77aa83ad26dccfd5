"""Functions of a lane that between them use every operation of a fused program."""

import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from structest.blocks.beans import log_normal_interval
from structest.engine import kernel
from structest.engine.fusion.lane_program import FusedKernel
from structest.engine.sweep import run
from structest.runtime.lanes import over_lanes
from tests.engine.random_programs import random_case


@dataclass(frozen=True)
class Lane(FusedKernel):
    function: Any

    def value(self, local, rows, tables):
        return self.function(
            jnp.stack([local[name] for name in sorted(local)]), jnp.asarray(tables)[rows].T
        )


def arithmetic(x, data):
    hazard = jax.nn.sigmoid(x[0] + x[1] * data)
    alive = jnp.exp(jnp.tensordot(np.tri(len(data)), jnp.log1p(-hazard), 1))
    odd = jnp.expm1(x[2]) / (1 + x[0] ** 2) - jnp.abs(x[1]) ** -2 / 50 + jnp.square(x[2])
    return jnp.log(jnp.cumsum(alive * hazard, axis=0)[::-1].sum(axis=0)) * odd + (x**3).sum(axis=0)


def branches(x, data):
    def step(level, each):
        either = ((level > each) & (x[1] <= 0.2)) | ~(x[2] < 0) | (x[0] == each)
        return jnp.where(either, level * x[1], jnp.minimum(level, x[2] * each)), None

    padded = jnp.pad(x, ((1, 0), (0, 0)), constant_values=2.0)[np.array([0, 3, 1])]
    upper = jnp.where(data[0] > 0, jnp.inf, x[0] * x[1] + 1)
    interval = log_normal_interval(x[0] * x[1] - 1, upper)
    return lax.scan(step, x[0], data)[0] * jnp.maximum(padded, data[:3]).sum(axis=0) + interval


def solver(shocks, x, data):
    program, picks, (inputs, *_) = random_case(3, shocks)
    mixing = np.random.default_rng(0).normal(size=(len(inputs), len(x))) / 10
    own = jnp.asarray(picks)[:, (jnp.abs(data[0]) * 3).astype(int) % picks.shape[1]]
    found = run(program, inputs[:, :1] + mixing @ (x * x), own)
    return (found[:3] * data[:3]).sum(axis=0) * x[0]


def up_to_the_hessian(lane, x, rows, tables):
    """Each lane's value, and its first and second derivatives in its own parameters."""

    def values(x):
        return over_lanes(lane, {f"x{k:02}": each for k, each in enumerate(x)}, rows, tables)

    slopes = jax.grad(lambda x: values(x).sum())
    units = jnp.eye(len(x))[:, :, None] * jnp.ones(x.shape[1])
    return values(x), slopes(x), jax.vmap(lambda step: jax.jvp(slopes, (x,), (step,))[1])(units)


def example(parameters, lanes=42):
    """Two lanes for each row, with a skipped block and some skipped lanes."""
    random = np.random.default_rng(parameters)
    rows = np.repeat(random.integers(0, 9, lanes // 2), 2)
    rows[8:18] = -1
    return random.normal(size=(parameters, lanes)) * 0.7, rows, random.normal(size=(9, 5))


if __name__ == "__main__":
    kernel.library_path = lambda: Path(sys.argv[1])
    for parameters, function in [(3, branches), (9, partial(solver, "normal")), (32, arithmetic)]:
        fused = jax.jit(partial(up_to_the_hessian, Lane(function, lanes_per_row=2)))
        for bits in (128, 256, 512):
            kernel.configure(kernel.load_library(), bits)
            assert all(np.isfinite(x).all() for x in fused(*example(parameters, lanes=150)))
    print("done")
