"""`structest bench`."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax
import numpy as np

from structest.cli.jobs import workloads
from structest.core.errors import EstimationError, check_choice
from structest.engine.kernel import solver_name
from structest.estimators.mle.likelihood import Likelihood
from structest.models.papers.fertility.model import Fertility
from structest.runtime.devices import describe_devices

_LEAST_SECONDS = 3.0
_EVALUATIONS = "evaluations"
_NOTHING_COMPILED = {"STRUCTEST_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}


def run_bench(names: Sequence[str], women: int) -> None:
    known = [_EVALUATIONS, *workloads.WORKLOADS]
    for name in names:
        check_choice("job", name, known)
    print(f"On {describe_devices()}; solver: {solver_name()}")
    if not names or _EVALUATIONS in names:
        _time_evaluations(women)
        if jax.default_backend() != "cpu":
            print(flush=True)
            command = [sys.executable, "-m", "structest", "bench", _EVALUATIONS, f"--women={women}"]
            print(_output_of(_EVALUATIONS, command, JAX_PLATFORMS="cpu"), end="")
    if whole := [name for name in names or known if name != _EVALUATIONS]:
        _time_whole_jobs(whole)


def _time_whole_jobs(names: Sequence[str]) -> None:
    compared = jax.default_backend() != "cpu"
    print("\nA fit and a policy table on simulated data, in a new process with nothing compiled")
    print(f"{'Seconds':<24}{'whole job':>12}{'its policy':>13}" + f"{'on the CPU':>13}" * compared)
    with TemporaryDirectory() as folder:
        for name in names:
            workloads.WORKLOADS[name]().panel().to_csv(
                panel := Path(folder, "panel.csv"), index=False
            )
            whole, policy = _in_new_process(name, panel)
            line = f"{name:<24}{whole:>12.1f}{policy:>13.1f}"
            if compared:
                line += f"{_in_new_process(name, panel, JAX_PLATFORMS='cpu')[0]:>13.1f}"
            print(line, flush=True)


def _in_new_process(name: str, panel: Path, **settings: str) -> list[float]:
    command = [sys.executable, "-m", workloads.__name__, name, str(panel)]
    return list(map(float, _output_of(name, command, **_NOTHING_COMPILED, **settings).split()))


def _output_of(name: str, command: list[str], **settings: str) -> str:
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise EstimationError(f'The job "{name}" ended with status {done.returncode}.')
    return done.stdout


def _time_evaluations(women: int) -> None:
    model = Fertility()
    truth = model.published()
    print(f"\nThe published fertility model, on {women:,} simulated women")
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
    print("A first call includes compiling, or loading what an earlier run compiled.")
