"""The share of a warm fit that goes to checking what a model's functions compute.

python -m benchmarks.identity
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st
from structest.core import edits
from structest.runtime import xla

FITS = 10
SUCCESS = 0.6


class Timed:
    """Calls a function, and counts the calls and this thread's processor time in them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.calls, self.seconds = function, 0, 0.0

    def __call__(self, *arguments: Any) -> Any:
        began, result = time.thread_time(), self.function(*arguments)
        self.calls, self.seconds = self.calls + 1, self.seconds + time.thread_time() - began
        return result


def poisson(params: Any, x: Any, y: Any) -> Any:
    index = params["a"] + params["b"] * x
    return y * index - jnp.exp(index)


def fits() -> dict[str, Callable[[], st.Fit]]:
    random, start = np.random.default_rng(0), {"a": 0.0, "b": 0.0}
    x, y = random.normal(size=100_000), random.poisson(2, 100_000)
    rows = pd.DataFrame({"x": x, "y": y, "person": np.arange(len(x))})
    trying = st.DynamicChoice(
        states={"children": range(6)},
        choices=(0, 1),
        utility=lambda p, state, choice: p["a"] * jnp.log1p(state["children"]) - p["b"] * choice,
        transition=lambda p, state, choice: [
            (SUCCESS * choice, {"children": jnp.minimum(state["children"] + 1, 5)}),
            (1 - SUCCESS * choice, {}),
        ],
        periods=8,
        discount=0.9,
        start=start,
    )

    def of_columns(params: Any, row: Any) -> Any:
        return poisson(params, row["x"], row["y"])

    def of_closure(params: Any, row: Any) -> Any:
        return poisson(params, jnp.asarray(x)[row["person"].astype(int)], row["y"])

    return {
        "A function of 300 rows": partial(st.mle, of_columns, rows[:300], start=start),
        "One that closes over 100,000 values": partial(st.mle, of_closure, rows, start=start),
        "Dynamic choice, 500 women": partial(
            st.mle, trying, trying.simulate({"a": 0.8, "b": 1.5}, 500)
        ),
        "Built-in Poisson, 300 rows": partial(st.mle, st.Poisson("y ~ x"), rows[:300]),
    }


def guard_seconds() -> float:
    """What each call of a model's method costs, besides any fingerprint."""
    model, began = st.Poisson("y ~ x"), time.thread_time()
    for _ in range(1000):
        edits.call_model(model, tuple, (), {}, afresh=False)
    return (time.thread_time() - began) / 1000


if __name__ == "__main__":
    print(f"{'Processor time of a warm fit':<38}{'in all':>10}{'checking':>10}")
    for name, fit in fits().items():
        fit()
        prints, guards = Timed(edits.Fingerprint), Timed(edits._using)
        with (
            patch.multiple(edits, Fingerprint=prints, _using=guards),
            patch.object(xla, "Fingerprint", prints),
        ):
            began = time.process_time()
            assert all(fit().converged for _ in range(FITS))
            whole = time.process_time() - began
        share = (prints.seconds + guards.calls * guard_seconds()) / whole
        print(f"{name:<38}{1000 * whole / FITS:>7.1f} ms{share:>10.1%}")
