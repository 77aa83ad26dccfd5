"""The time of marginal effects as a category's levels grow tenfold, on simulated rows.

python -m benchmarks.marginal_effects
"""

import time

import numpy as np
import pandas as pd

import structest as st

ROWS, LEVELS, REPEATS = 20_000, (30, 300), 3


def seconds(levels: int) -> float:
    """The least processor time of a whole call, with its compiling."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"x": random.normal(size=ROWS), "district": np.arange(ROWS) % levels})
    rows["tested"] = rows["x"] + random.logistic(size=ROWS) > 0
    fit, times = st.mle(st.Logit("tested ~ x + C(district)"), rows, progress=False), []
    for _ in range(REPEATS):
        start = time.process_time()
        fit.model.marginal_effects(fit)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    few, many = map(seconds, LEVELS)
    print(f"{LEVELS[0]} levels: {few:.2f} s. {LEVELS[1]}: {many:.2f} s. Ratio {many / few:.1f}.")
