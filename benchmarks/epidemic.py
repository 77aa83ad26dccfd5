"""Time and memory to follow a population for 40 years, at one size and at ten times it.

python -m benchmarks.epidemic [AGENTS [schedule|search]]

Each size runs in a process of its own, with no compilation cache. Ratios leave out compilation
and the memory of the libraries, which would flatter them.
"""

import multiprocessing
import resource
import sys

import jax

import structest as st
from benchmarks.turns import timed
from structest.models.papers.epidemic.simulation import simulate_epidemic
from structest.models.papers.epidemic.world import World

COLUMNS = ("last year", "compile s", "run s", "arrays MB", "process MB")


def measure(size: int, marriage: str) -> tuple[float, ...]:
    model = st.Epidemic(size=size, marriage=marriage)
    levers = {name: float(value) for name, value in model.Policy().model_dump().items()}
    arguments = World.of(model), model.published() | levers, jax.random.key(0)
    compiling, program = timed(lambda: simulate_epidemic.lower(*arguments).compile())
    running, population = timed(lambda: model.run().outcomes["population"][-1])
    memory = program.memory_analysis()
    arrays = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 2**20
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    resident /= 2**20 if sys.platform == "darwin" else 2**10
    return population, compiling, running, arrays, resident


def main(size: int, marriage: str) -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = {f"{n:,}": pool.apply(measure, (n, marriage)) for n in (size, 10 * size)}
    rows["ratio"] = tuple(large / small for small, large in zip(*rows.values(), strict=True))
    print(f"{'agents':>10}" + "".join(f"{name:>12}" for name in COLUMNS))
    for label, figures in rows.items():
        print(f"{label:>10}" + "".join(f"{figure:>12,.1f}" for figure in figures))
    print("Targets: about a minute for 20,000 agents, and ratios of at most 12.")


if __name__ == "__main__":
    main(
        int(sys.argv[1]) if len(sys.argv) > 1 else 20_000,
        sys.argv[2] if len(sys.argv) > 2 else "schedule",
    )
