"""The fertility solver against its baselines, all in one run. `make bench` runs this.

Usage: python -m benchmarks.solver [FOLDER]. Each job has a process of its own, so that its memory
and its compilation are its own. It writes solver.md and solver.png.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.release import PANEL
from benchmarks.turns import in_rotation, once, process, serve, stolen_seconds, timed, turn


def survey(copies: int = 1) -> tuple[Any, dict, Any]:
    import pandas as pd

    import structest as st

    model, rows = st.Fertility(survivors=True), pd.read_csv(PANEL)
    rows = pd.concat(rows.assign(woman=rows["woman"] + k * 10_000) for k in range(copies))
    return model, model.published(), model.read(rows)


def ours(copies: str = "1") -> dict[str, Any]:
    import structest as st

    model, params, panel = survey(int(copies))
    measures = {"scores": turn(lambda: st.scores(model, params, panel))}
    if copies == "1":
        measures["value"] = turn(lambda: model.loglik(params, panel))
    return measures


def baselines() -> dict[str, Any]:
    import numpy as np

    from benchmarks import rivals

    model, params, panel = survey()
    spells = rivals.spells_of(model, panel)
    few = spells.every(8)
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
    years = model.choice_years - (spells.states >= 0).argmax(axis=1)
    states = int(16 * model.types * (years * (years + 1) // 2 - 1).sum())
    evaluations = len(model.parameters(panel).layout.free) + 1
    numpy_turn = turn(by_numpy)
    return {
        "plain": turn(plain),
        "numpy": lambda: numpy_turn() * len(spells.woman) / len(few.woman) * evaluations,
        "floor": turn(rivals.floor(states)),
        "states": states,
    }


def logit() -> dict[str, Any]:
    import numpy as np

    from benchmarks import rivals

    tuned, econirl = rivals.logit_contest(PANEL)
    gaps = [float(np.abs(a - b).max()) for a, b in zip(tuned(), econirl(), strict=True)]
    if not (gaps[0] < 1e-6 and gaps[1] < 1e-4):
        raise SystemExit(f"The answers differ: values by {gaps[0]:g}, scores by {gaps[1]:g}.")
    return {"ours": turn(tuned), "econirl": turn(econirl), "gap": gaps[0]}


def many(copies: str) -> dict[str, float]:
    import structest as st

    model, params, panel = survey()
    st.scores(model, params, panel)  # samples of every size share this code
    reading, (_, _, panel) = timed(lambda: survey(int(copies)))
    return {"reading": reading, "scores": once(lambda: st.scores(model, params, panel))}


JOBS: dict[str, Callable[..., dict[str, Any]]] = {
    "ours": ours,
    "baselines": baselines,
    "logit": logit,
    "many": many,
}


job = partial(process, "benchmarks.solver", "--job")


def evaluations() -> dict[str, float]:
    with (
        job("ours") as tuned,
        job("ours", cores=1) as one_core,
        job("ours", "10") as ten,
        job("baselines") as base,
    ):
        found = in_rotation(
            {
                "value": (tuned, "value"),
                "ten": (ten, "scores"),
                "scores": (tuned, "scores"),
                "one_core": (one_core, "scores"),
                **{name: (base, name) for name in ("plain", "numpy", "floor")},
            }
        )
        found |= {"gb": tuned("gb"), "plain_gb": base("gb"), "states": base("states")}
    with job("logit") as contest:
        found |= in_rotation({"logit": (contest, "ours"), "econirl": (contest, "econirl")})
        found["gap"] = contest("gap")
    with job("many", "1000") as million:
        return found | {f"million_{name}": million(name) for name in ("reading", "scores", "gb")}


def main(out: Path) -> None:
    began, stolen = time.perf_counter(), stolen_seconds()
    m = evaluations()
    withheld = (stolen_seconds() - stolen) / (time.perf_counter() - began)
    scores, plain, one_core = m["scores"], m["plain"], m["one_core"]
    rows = [
        ("Value and scores", scores, f"peak memory {m['gb']:.2f} GB"),
        ("Value alone", m["value"], f"scores cost {scores / m['value']:.1f} times this"),
        (
            "Value and scores on one core",
            one_core,
            f"all cores are {one_core / scores:.2f} times as fast",
        ),
        (
            "Plain solver, value and gradient",
            plain,
            f"{plain / scores:.1f} times ours; {m['plain_gb']:.1f} GB",
        ),
        (
            "NumPy with finite differences (scaled)",
            m["numpy"],
            f"{m['numpy'] / scores:,.0f} times ours",
        ),
        (
            f"Floor: Φ and ϕ on {m['states'] / 1e6:.0f} million states, one core",
            m["floor"],
            f"ours on one core is {one_core / m['floor']:.1f} times this",
        ),
        ("Logit model without HIV, ours", m["logit"], f"values agree within {m['gap']:.0e}"),
        (
            "Logit model without HIV, econirl",
            m["econirl"],
            f"{m['econirl'] / m['logit']:.0f} times ours",
        ),
        ("10,060 women", m["ten"], f"{m['ten'] / scores:.1f} times the time of 1,006"),
        (
            "1,006,000 women",
            m["million_scores"],
            f"{m['million_gb']:.1f} GB; reading them takes {m['million_reading']:.0f} s",
        ),
    ]
    lines = [
        "| Job | Seconds | |",
        "|---|---:|---|",
        *(f"| {name} | {time:.3g} | {note} |" for name, time, note in rows),
        "",
        f"The host withheld {withheld:.1%} of processor time during this run.",
    ]
    out.mkdir(parents=True, exist_ok=True)
    (out / "solver.md").write_text("\n".join(lines) + "\n")
    print("\n".join(lines))
    bars = {
        "NumPy, finite differences": m["numpy"],
        "Plain vmap solver": plain,
        "structest": scores,
        "Φ and ϕ alone (one core)": m["floor"],
        "econirl, logit model": m["econirl"],
        "structest, logit model": m["logit"],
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
        serve(JOBS[sys.argv[2]](*sys.argv[3:]))
    else:
        main(Path(sys.argv[1] if sys.argv[1:] else "runs/bench"))
