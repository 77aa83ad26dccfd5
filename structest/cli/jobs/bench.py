"""`structest bench`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from structest.engine.kernel import solver_name
from structest.estimators.mle.likelihood import Likelihood
from structest.models.papers.fertility.model import Fertility
from structest.runtime.devices import describe_devices

_LEAST_SECONDS = 3.0


def run_bench(women: int) -> None:
    model = Fertility()
    truth = model.published()
    print(f"{women:,} simulated women, on {describe_devices()}; solver: {solver_name()}\n")
    data = model.read(model.simulate(truth, women))
    parameters = model.parameters(data).constrain(start=truth)
    likelihood, x = Likelihood(model, parameters, data, np.ones(women)), parameters.vector("start")
    jobs: dict[str, Callable[[], Any]] = {
        "Likelihood and scores": lambda: likelihood.values_and_scores(x),
        "Exact Hessian": lambda: likelihood.hessian(x),
        "Lifetime outcomes": lambda: model.outcomes(truth, data),
    }
    print(f"{'Seconds':<24}{'first call':>12}{'later calls':>13}")
    for name, job in jobs.items():
        times: list[float] = []
        while sum(times[1:]) < _LEAST_SECONDS:
            began = time.perf_counter()
            jax.block_until_ready(job())
            times.append(time.perf_counter() - began)
        print(f"{name:<24}{times[0]:>12.3g}{np.mean(times[1:]):>13.3g}", flush=True)
    print("\nA first call includes compiling, or loading what an earlier run compiled.")
