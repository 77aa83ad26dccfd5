"""Jobs in processes of their own, timed in turns. Linux only.

A shared machine changes speed from second to second. The least of many short timings would flatter
a short job against a long one, so every job gets turns of the same length, in rotation.
"""

from __future__ import annotations  # respy runs on Python 3.9

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TURN_SECONDS = 3.0
Ask = Callable[[str], float]


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result. Every benchmark uses this timer."""
    began, result = time.perf_counter(), function()
    if jax := sys.modules.get("jax"):  # a peer's environment may have none
        jax.block_until_ready(result)
    return time.perf_counter() - began, result


def once(function: Callable[[], Any]) -> float:
    return timed(function)[0]


def turn(function: Callable[[], Any]) -> Callable[[], float]:
    """Compile now. The result calls `function` for one turn, and gives the mean time of a call."""
    once(function)

    def mean_time() -> float:
        times: list[float] = []
        while sum(times) < TURN_SECONDS:
            times.append(once(function))
        return sum(times) / len(times)

    return mean_time


def stolen_seconds() -> float:
    """The time, per core, that the host of a virtual machine has given to others."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def serve(measures: Mapping[str, Any]) -> None:
    """In a job's process: answer each name with its number, calling it if it is a function."""
    known = {**measures, "gb": lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
    for line in sys.stdin:
        measure = known[line.strip()]
        print(measure() if callable(measure) else measure, flush=True)


@contextmanager
def process(
    *arguments: str, cores: int | None = None, python: str = sys.executable, **environment: str
) -> Iterator[Ask]:
    """Run `python -m arguments`, which calls `serve`. It idles between questions."""
    print(f"{' '.join(arguments)} ...", file=sys.stderr, flush=True)
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with subprocess.Popen(
        [python, "-W", "ignore", "-m", *arguments],
        env=os.environ | environment,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as job:

        def ask(name: str) -> float:
            assert job.stdin and job.stdout
            print(name, file=job.stdin, flush=True)
            if not (answer := job.stdout.readline()):
                raise SystemExit(f"{' '.join(arguments)} ended before it measured {name}.")
            return float(answer)

        ask("gb")  # waits for its compilation, which would disturb the others' turns
        yield ask


def in_rotation(questions: Mapping[str, tuple[Ask, str]], rounds: int = 12) -> dict[str, float]:
    """The mean answer to each question over the rounds."""
    answers: dict[str, list[float]] = {label: [] for label in questions}
    for _ in range(rounds):
        for label, (ask, name) in questions.items():
            answers[label].append(ask(name))
    for label, times in answers.items():
        print(f"  {label}: {', '.join(f'{t:.3g}' for t in times)}", file=sys.stderr, flush=True)
    return {label: sum(times) / rounds for label, times in answers.items()}
