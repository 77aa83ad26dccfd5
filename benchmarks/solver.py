"""The fertility solver against its baselines, all in one run. `make bench` runs this.

Usage: python -m benchmarks.solver [FOLDER]. Each job has a process of its own, so that its memory
and its compilation are its own. It writes solver.md and solver.png.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

PANEL = Path(__file__).parent.parent / "tests" / "data" / "survey_panel.csv"


def once(function: Callable[[], Any]) -> float:
    import jax

    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def best(function: Callable[[], Any], repeats: int) -> float:
    """The least time of several, after a call that compiles."""
    once(function)
    return min(once(function) for _ in range(repeats))


def survey(copies: int = 1) -> tuple[Any, dict, Any]:
    import pandas as pd

    import structest as st

    model, rows = st.Fertility(), pd.read_csv(PANEL)
    rows = pd.concat(rows.assign(woman=rows["woman"] + k * 10_000) for k in range(copies))
    return model, model.published(), model.read(rows)


def ours(copies: str = "1") -> dict[str, float]:
    import structest as st

    model, params, panel = survey(int(copies))
    times = {"scores": best(lambda: st.scores(model, params, panel), max(20 // int(copies), 1))}
    if copies == "1":
        times["value"] = best(lambda: model.loglik(params, panel), 20)
    return times


def baselines() -> dict[str, float]:
    import numpy as np

    from benchmarks import rivals

    model, params, panel = survey()
    spells = rivals.real_spells(panel)
    few = spells[::8]
    plain, by_numpy = (
        rivals.plain(model, params, panel, spells),
        rivals.numpy_value(model, params, panel, few),
    )
    tuned = model.loglik_parts(params, panel)["pregnancies"].sum()
    # The plain solver's cap on family size leaves it a little off.
    np.testing.assert_allclose(plain()[0], tuned, rtol=1e-5)
    np.testing.assert_allclose(
        by_numpy(), rivals.plain_solver.pregnancies(model, params, panel.bare(), few).sum()
    )
    years = model.choice_years - np.asarray(panel.arrays.spells.start)[spells]
    states = int(16 * model.types * (years * (years + 1) // 2 - 1).sum())
    evaluations = len(model.parameters(panel).layout.free) + 1
    return {
        "plain": best(plain, 2),
        "numpy": best(by_numpy, 3) * len(spells) / len(few) * evaluations,
        "floor": best(rivals.floor(states), 5),
        "states": states,
    }


def logit() -> dict[str, float]:
    import numpy as np

    from benchmarks import rivals

    tuned, econirl = rivals.logit_contest(PANEL)
    gaps = [float(np.abs(a - b).max()) for a, b in zip(tuned(), econirl(), strict=True)]
    if not (gaps[0] < 1e-6 and gaps[1] < 1e-4):
        raise SystemExit(f"The answers differ: values by {gaps[0]:g}, scores by {gaps[1]:g}.")
    return {"ours": best(tuned, 10), "econirl": best(econirl, 2), "gap": gaps[0]}


def whole(*steps: str) -> dict[str, float]:
    began = time.perf_counter()
    import structest as st
    from structest.core.devices import enable_compilation_cache

    enable_compilation_cache()
    _ = st.Fertility, st.mle
    times = {"import": time.perf_counter() - began}
    model, params, panel = survey()
    fits = []
    jobs = {
        "start": lambda: st.scores(model, params, panel),
        "fit": lambda: fits.append(st.mle(model, panel, progress=False)),
        "errors": lambda: st.mle(model, panel, start=fits[0], progress=False).standard_errors(),
        "policy": lambda: fits[0].counterfactual("no_hiv"),
    }
    times |= {step: once(jobs[step]) for step in steps}
    for fit in fits:
        fit.require_result()
        times["loglik"] = fit.loglik
    return times


JOBS: dict[str, Callable[..., dict[str, float]]] = {
    "ours": ours,
    "baselines": baselines,
    "logit": logit,
    "whole": whole,
}


def run(*job: str, cores: int | None = None, cache: str | None = None) -> dict[str, float]:
    print(f"{' '.join(job)} ...", file=sys.stderr, flush=True)
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    finished = subprocess.run(
        [sys.executable, "-W", "ignore", "-m", "benchmarks.solver", "--job", *job],
        env=os.environ | ({"JAX_COMPILATION_CACHE_DIR": cache} if cache else {}),
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        stdout=subprocess.PIPE,
        check=True,
    )
    print(f"  {finished.stdout.decode().strip()}", file=sys.stderr, flush=True)
    return json.loads(finished.stdout)


def main(out: Path) -> None:
    tuned, base, one_core = run("ours"), run("baselines"), run("ours", cores=1)
    contest, ten, hundred = run("logit"), run("ours", "10"), run("ours", "100")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        cold, cached = run("whole", "start", cache=first), run("whole", "start", cache=first)
        fit, again = (
            run("whole", "fit", "errors", "policy", cache=second),
            run("whole", "fit", cache=second),
        )
    scores, plain = tuned["scores"], base["plain"]
    rows = [
        ("Value and scores", scores, f"peak memory {tuned['gb']:.2f} GB"),
        ("Value alone", tuned["value"], f"scores cost {scores / tuned['value']:.1f} times this"),
        (
            "Value and scores on one core",
            one_core["scores"],
            f"all cores are {one_core['scores'] / scores:.2f} times as fast",
        ),
        (
            "Plain solver, value and gradient",
            plain,
            f"{plain / scores:.0f} times ours; {base['gb']:.1f} GB",
        ),
        (
            "NumPy with finite differences (scaled)",
            base["numpy"],
            f"{base['numpy'] / scores:,.0f} times ours",
        ),
        (
            f"Floor: Φ and ϕ on {base['states'] / 1e6:.0f} million states, one core",
            base["floor"],
            f"ours on one core is {one_core['scores'] / base['floor']:.1f} times this",
        ),
        (
            "Logit model without HIV, ours",
            contest["ours"],
            f"values agree within {contest['gap']:.0e}",
        ),
        (
            "Logit model without HIV, econirl",
            contest["econirl"],
            f"{contest['econirl'] / contest['ours']:.0f} times ours",
        ),
        ("10,060 women", ten["scores"], f"{ten['scores'] / scores:.1f} times the time of 1,006"),
        (
            "100,600 women",
            hundred["scores"],
            f"{hundred['scores'] / ten['scores']:.1f} times that of 10,060; {hundred['gb']:.1f} GB",
        ),
        ("Import", cold["import"], ""),
        ("First scores, with compilation", cold["start"], ""),
        ("First scores, from the disk cache", cached["start"], ""),
        (
            "Four-type fit with errors, with compilation",
            fit["fit"],
            f"{fit['fit'] / plain:.1f} plain evaluations; log-likelihood {fit['loglik']:.2f}",
        ),
        (
            "The same, from the disk cache",
            again["fit"],
            f"{again['fit'] / plain:.1f} plain evaluations",
        ),
        ("Standard errors alone, at the optimum", fit["errors"], ""),
        ("A counterfactual with intervals, with compilation", fit["policy"], ""),
    ]
    lines = [
        "| Job | Seconds | |",
        "|---|---:|---|",
        *(f"| {job} | {time:.3g} | {note} |" for job, time, note in rows),
    ]
    out.mkdir(parents=True, exist_ok=True)
    (out / "solver.md").write_text("\n".join(lines) + "\n")
    print("\n".join(lines))
    bars = {
        "NumPy, finite differences": base["numpy"],
        "Plain vmap solver": plain,
        "structest": scores,
        "Φ and ϕ alone (one core)": base["floor"],
        "econirl, logit model": contest["econirl"],
        "structest, logit model": contest["ours"],
    }
    plot(bars, out / "solver.png")


def plot(seconds: dict[str, float], path: Path) -> None:
    from structest.reports.style import COLOURS, new_figure

    figure, (axis,) = new_figure(size=(7.5, 3))
    colours = [COLOURS[0] if name.startswith("structest") else "#999999" for name in seconds]
    axis.scatter(list(seconds.values()), list(seconds), color=colours, s=70, zorder=3)
    for name, value in seconds.items():
        axis.annotate(f"{value:.3g} s", (value, name), xytext=(8, -3), textcoords="offset points")
    axis.set(xscale="log", xlabel="Seconds for the likelihood of 1,006 women and its derivatives")
    axis.margins(x=0.15, y=0.12)
    axis.invert_yaxis()
    figure.savefig(path)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        measured = JOBS[sys.argv[2]](*sys.argv[3:])
        print(
            json.dumps(
                measured | {"gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
            )
        )
    else:
        main(Path(sys.argv[1] if sys.argv[1:] else "runs/bench"))
