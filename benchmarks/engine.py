"""Extended and declared models against the built-in one.

Usage: python -m benchmarks.engine [FOLDER]. It writes engine.md. Every time is for
the value and all the scores.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.release import PANEL
from benchmarks.turns import in_rotation, process, serve, turn


def scoring(model: Any, params: dict, data: Any) -> Callable[[], float]:
    import structest as st

    return turn(lambda: st.scores(model, params, data))


def published(extension: str = "") -> dict[str, Any]:
    import numpy as np
    import pandas as pd

    import structest as st

    model, rows = st.Fertility(), pd.read_csv(PANEL)
    params = model.published()
    if extension:
        from benchmarks.declared import extensions

        model = st.Fertility(extension=extensions()[extension])
        rows = rows.assign(son=np.sign(rows["children"]), method=np.nan)
        rows["distance"] = rows["woman"] / 1000
        params = {name: p.start for name, p in model.parameters().items()} | params
    return {"scores": scoring(model, params, model.read(rows))}


def one_type() -> dict[str, Any]:
    import numpy as np

    from benchmarks.declared import OneType

    declared = OneType()
    forms = declared.forms()
    rows = declared.survey(forms["built_in"], 1000)
    data = {name: model.read(rows) for name, model in forms.items()}
    values = [model.loglik(declared.params, data[name]) for name, model in forms.items()]
    measures = {name: scoring(model, declared.params, data[name]) for name, model in forms.items()}
    return measures | {"gap": float(np.ptp(values, axis=0).max())}


def large(levels: str) -> dict[str, Any]:
    from benchmarks.declared import savings

    model, params, rows = savings(int(levels))
    return {"scores": scoring(model, params, model.read(rows))}


JOBS: dict[str, Callable[..., dict[str, Any]]] = {
    "published": published,
    "one_type": one_type,
    "large": large,
}
job = partial(process, "benchmarks.engine", "--job")


def extended() -> list[tuple[str, float, str]]:
    with (
        job("published") as new,
        job("published", "sons") as sons,
        job("published", "contraception") as methods,
        job("published", STRUCTEST_SOLVER="jax") as in_jax,
    ):
        jobs = {"new": new, "sons": sons, "methods": methods, "jax": in_jax}
        m, gb = in_rotation({name: (ask, "scores") for name, ask in jobs.items()}), new("gb")
    return [
        ("`st.Fertility()`", m["new"], f"{gb:.2f} GB"),
        ("With son preference", m["sons"], f"{m['sons'] / m['new']:.2f} times; twice the states"),
        ("With contraception", m["methods"], f"{m['methods'] / m['new']:.2f} times; same states"),
        ("With the JAX solver", m["jax"], f"{m['jax'] / m['new']:.1f} times"),
    ]


def declared_forms() -> list[tuple[str, float, str]]:
    with job("one_type") as ask:
        m = in_rotation({name: (ask, name) for name in ("built_in", "steps", "branches")})
        gap = ask("gap")
    return [
        ("One type, built in", m["built_in"], f"the three forms agree within {gap:.0e}"),
        ("Declared with steps", m["steps"], f"{m['steps'] / m['built_in']:.2f} times"),
        ("Declared with 16 branches", m["branches"], f"{m['branches'] / m['built_in']:.1f} times"),
    ]


def growth() -> list[tuple[str, float, str]]:
    with job("large", "100") as small, job("large", "1000") as big:
        m = in_rotation({"small": (small, "scores"), "big": (big, "scores")})
        note = f"{m['big'] / m['small']:.1f} times; {big('gb'):.1f} GB"
    return [("100,000 states, 4 types", m["small"], ""), ("1,000,000 states", m["big"], note)]


def main(out: Path) -> None:
    rows = [*extended(), *declared_forms(), *growth()]
    lines = ["| Model | Seconds | |", "|---|---:|---|"]
    lines += [f"| {name} | {time:.3g} | {note} |" for name, time, note in rows]
    out.mkdir(parents=True, exist_ok=True)
    (out / "engine.md").write_text("\n".join(lines) + "\n")
    print("\n".join(lines))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        serve(JOBS[sys.argv[2]](*sys.argv[3:]))
    else:
        main(Path(sys.argv[1] if sys.argv[1:] else "runs/bench"))
