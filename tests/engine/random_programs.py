"""Random programs. Run as a script, this drives a given build of the kernel through them."""

import sys
from pathlib import Path

import jax
import numpy as np

from structest.engine import kernel
from structest.engine.program import Builder

INPUTS, PICKS, OUTPUTS = 12, 3, 5
SWEEPS = [(0, False), (1, False), (2, False), (0, True), (1, True)]


def random_case(seed, shocks, lanes=11):
    """A program with every kind of operation, its picks, and inputs, two directions and seeds."""
    random, builder = np.random.default_rng(seed), Builder(shocks)
    rows = np.append(builder.inputs(INPUTS), builder.constants(random.normal(size=3)))

    def some():
        return random.choice(rows, 4)

    for layer in range(4):
        if layer == 2:
            picks = random.choice(rows, (PICKS, lanes)).astype(np.int32)
            rows = np.append(rows, np.repeat(builder.picks(PICKS), 9))
        shares = builder.share(some(), some())
        new = [
            builder.add(some(), some()),
            builder.multiply_add(shares, some(), some()),
            builder.average(some(), some(), shares),
            builder.emax(some(), some(), shares, some(), some()),
            builder.log_share(shares, builder.emax(some(), shares)),
            builder.log(shares, builder.constants(np.array(0.5))),
        ]
        rows = np.append(rows, new)
    outputs = [builder.total(random.choice(rows[-24:], 8)) for _ in range(OUTPUTS)]
    arrays = *random.normal(size=(3, INPUTS, lanes)), random.normal(size=(OUTPUTS, lanes))
    return builder.finish(np.array(outputs)), picks, arrays


def every_sweep(path, program, picks, arrays):
    inputs, *directions, seeds = arrays
    return [
        path.sweep(program, picks, inputs, directions[:order], seeds if adjoint else None)
        for order, adjoint in SWEEPS
    ]


if __name__ == "__main__":
    kernel.library_path = lambda: Path(sys.argv[1])
    for seed, bits in enumerate([128, 256, 512, 512]):
        kernel.configure(kernel.load_library(), bits)
        case = random_case(seed, ["normal", "logit"][seed % 2], lanes=1 + 40 * seed)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(every_sweep(kernel, *case)))
    print("done")
