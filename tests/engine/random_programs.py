"""Random programs. Run as a script, this drives a given build of the kernel through them."""

import sys
from pathlib import Path

import jax
import numpy as np

from structest.engine import kernel
from structest.engine.jax_path.schedule import scheduled
from structest.engine.program import ONCE, Builder, Repeats

INPUTS, PICKS, OUTPUTS = 12, 3, 5
SWEEPS = [(0, False), (1, False), (2, False), (0, True), (1, True)]


def random_case(seed, shocks, lanes=11, common=INPUTS, for_kernel=True):
    """A program with every kind of operation, its picks, and inputs, two directions and seeds."""
    random, builder = np.random.default_rng(seed), Builder(shocks, for_kernel)
    rows = np.append(builder.inputs(common), builder.constants(random.normal(size=3)))

    def some():
        return random.choice(rows, 4)

    for layer in range(4):
        if layer == 1 and common < INPUTS:
            rows = np.append(rows, np.repeat(builder.inputs(INPUTS - common), 3))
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
            builder.minus(some(), shares),
        ]
        rows = np.append(rows, new)
    outputs = [builder.total(random.choice(rows[-24:], 8)) for _ in range(OUTPUTS)]
    arrays = *random.normal(size=(3, INPUTS, lanes)), random.normal(size=(OUTPUTS, lanes))
    program = builder.finish(np.array(outputs))
    return program if for_kernel else scheduled(program, builder.depth), picks, arrays


def repeated_case(seed, repeats, lanes=11, for_kernel=True):
    """The same, with rows that depend on the common inputs alone, and arrays for the repeats."""
    program, picks, _ = random_case(seed, "normal", lanes, repeats.common, for_kernel)
    random, (times, common) = np.random.default_rng(seed), repeats
    inputs = random.normal(size=(3, common + times * (INPUTS - common), lanes))
    return program, picks, (*inputs, random.normal(size=(times * OUTPUTS, lanes)))


def every_sweep(path, program, picks, arrays, repeats=ONCE):
    inputs, *directions, seeds = arrays
    return [
        path.sweep(program, picks, inputs, directions[:order], seeds if adjoint else None, repeats)
        for order, adjoint in SWEEPS
    ]


if __name__ == "__main__":
    kernel.library_path = lambda: Path(sys.argv[1])
    for seed, bits in enumerate([128, 256, 512, 512]):
        kernel.configure(kernel.load_library(), bits)
        case = random_case(seed, ["normal", "logit"][seed % 2], lanes=1 + 40 * seed)
        repeats = Repeats(1 + seed, 4 * seed)
        repeated = every_sweep(kernel, *repeated_case(seed, repeats, lanes=1 + 40 * seed), repeats)
        found = every_sweep(kernel, *case), repeated
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
    print("done")
