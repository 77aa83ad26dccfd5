"""Processor time as a category's levels, or the moments, grow tenfold, on simulated rows.

python -m benchmarks.growth
"""

import time
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import structest as st

REPEATS = 3


def marginal_effects(levels: int, size: int = 20_000) -> Callable[[], object]:
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=size), "district": np.arange(size) % levels})
    rows["tested"] = rows["x"] + random.logistic(size=size) > 0
    fit = st.mle(st.Logit("tested ~ x + C(district)"), rows, progress=False)
    return lambda: fit.model.marginal_effects(fit)


def gmm(moments: int, size: int = 3000) -> Callable[[], object]:
    random = np.random.default_rng(0)
    z, shock = random.normal(size=(size, moments)), random.normal(size=size)
    x = 0.3 * z[:, :10].sum(axis=1) + shock
    rows = {"z": z, "x": x, "y": x + shock + random.normal(size=size)}
    model = st.Moments(lambda p, row: row["z"] * (row["y"] - p["b"] * row["x"]), {"b": 0.0})
    return lambda: st.gmm(model, rows, progress=False)


def seconds(job: Callable[[], object]) -> float:
    """The least time of a whole call, with its compiling."""
    times = []
    for _ in range(REPEATS):
        jax.clear_caches()
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    jax.config.update("jax_enable_compilation_cache", False)
    for make, size in ((marginal_effects, 30), (gmm, 60)):
        few, many = (seconds(make(each)) for each in (size, 10 * size))
        print(
            f"{make.__name__}: {size} take {few:.2f} s, {10 * size} {many:.2f} s: {many / few:.1f}x"
        )
