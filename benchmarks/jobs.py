"""Whole jobs, and the dynamic model's derivatives, beside the last release.

Usage: python -m benchmarks.jobs [whole|parts|reuse|larger] [JOB...], in a git clone. The jobs are
those of ../shared/workloads.py. Each whole job is a new process, and but for `reuse` it finds
nothing compiled.
"""

import importlib
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial, partialmethod
from types import SimpleNamespace
from typing import Any

from benchmarks.release import PANEL, ROOT, package_in, released_source
from benchmarks.turns import in_rotation, process, serve, turn

FERTILITY = ("published", "dhs", "skelleftea")
JOBS = (*FERTILITY, "colombia", "learning", "wages", "saving")
FIGURES = ("seconds", "policy_seconds", "gb", "converged", "loglik", "effect", "se", "cpu")
HEADING = f"| Job | Version | {' | '.join(FIGURES)} |"


def workloads_of(source: str) -> Any:
    package_in(source)
    sys.path.append(str(ROOT.parent / "shared"))
    return importlib.import_module("workloads")


def tenfold(read: Callable[..., Any], *given: Any) -> Any:
    """A panel ten times over, with new identifiers."""
    import pandas as pd

    panel = read(*given)
    unit = "woman" if "woman" in panel else "unit"
    number = 1 + pd.factorize(panel[unit])[0]
    copies = [panel.assign(**{unit: number + k * number.max()}) for k in range(10)]
    return pd.concat(copies, ignore_index=True)


def whole(source: str, name: str, change: str = "") -> dict[str, Any]:
    workloads = workloads_of(source)
    if change == "unchecked":
        fit = workloads.st.Fit
        fit.counterfactual = partialmethod(fit.counterfactual, check_form=False)
    if change == "one more term":
        workloads.REAL["lambda4"] = "urban"
    if change == "tenfold":
        workloads.pd = SimpleNamespace(read_csv=partial(tenfold, workloads.pd.read_csv))
    found = workloads.run(getattr(workloads, name))
    return {name: float(x) for name, x in found.items()} | {"cpu": time.process_time()}


def derivatives(model: Any, data: Any, **choices: Any) -> dict[str, Callable[[], float]]:
    import numpy as np

    from structest.estimators.mle.likelihood import Likelihood

    parameters = model.parameters(data).constrain(**choices)
    likelihood = Likelihood(model, parameters, data, np.ones(len(data)))
    x, random = parameters.vector("start"), np.random.default_rng(0)

    def at_a_new_point(function: Callable[[Any], Any]) -> Callable[[], float]:
        return turn(lambda: function(x + 1e-9 * np.abs(x) * random.random(len(x))))

    return {
        "scores": at_a_new_point(likelihood.values_and_scores),
        "hessian": at_a_new_point(likelihood.hessian),
    }


def parts(source: str, name: str) -> dict[str, Any]:
    model, data, options, _ = getattr(workloads_of(source), name)()
    data = data if hasattr(data, "arrays") else model.read(data)
    return derivatives(model, data, fixed=options.get("fixed"))


def declared(_: str, name: str) -> dict[str, Any]:
    """A user's declaration, or with "built in" the same model as `st.Fertility`."""
    import structest as st
    from benchmarks.declared import OneType
    from estimation import shapira_declared as paper

    if name == "paper":
        fixed = ["income*"]
        return derivatives(paper.MODEL, paper.read(PANEL), start=paper.PUBLISHED, fixed=fixed)
    if name == "paper, built in":
        model = st.Fertility(survivors=True)
        return derivatives(model, model.read(PANEL), start=paper.PUBLISHED)
    forms, one = OneType().forms(), OneType()
    rows = one.survey(forms["built_in"], 1000)
    model = st.Mixture(forms["steps"], types=4, varying=["lambda2", "lambda4"])
    if name == "four types, built in":
        model = forms["built_in"].replace(
            types=4, lambda2="type + wealth", lambda4="type", prior="1"
        )
    return derivatives(model, model.read(rows), fixed=["sigma_p"])


job = partial(process, "benchmarks.jobs", "--job")


def in_turn(name: str, versions: dict[str, tuple[str, str]], warm: bool = False) -> None:
    """Print a row for each source and change. If they are `warm`, they share compiled code."""
    with tempfile.TemporaryDirectory() as folder:
        for version, (source, change) in versions.items():
            cache = folder if warm else tempfile.mkdtemp(dir=folder)
            with job("whole", source, name, change, XDG_CACHE_HOME=cache) as ask:
                figures = " | ".join(f"{ask(each):.6g}" for each in FIGURES)
            print(f"| {name} | {version} | {figures} |", flush=True)


def compare_whole(release: str, names: list[str]) -> None:
    print(HEADING)
    for name in names or JOBS:
        versions = {"released": (release, ""), "present": ("", "")}
        in_turn(name, versions | {"no check of form": ("", "unchecked")})


def compare_reuse(_: str, __: list[str]) -> None:
    print(HEADING)
    versions = {"first": ("", ""), "repeat": ("", ""), "one more term": ("", "one more term")}
    in_turn("dhs", versions, warm=True)


def compare_larger(_: str, names: list[str]) -> None:
    print(HEADING)
    for name in names or JOBS:
        in_turn(name, {"present": ("", ""), "ten times the units": ("", "tenfold")})


def compare_parts(release: str, names: list[str]) -> None:
    pairs = {n: (("parts", "", n), ("parts", release, n)) for n in FERTILITY}
    pairs |= {
        n: (("declared", "", n), ("declared", "", f"{n}, built in"))
        for n in ("paper", "four types")
    }
    print("| Model | Scores, seconds | Ratio | Hessian, seconds | Ratio |")
    for name in names or pairs:
        with job(*pairs[name][0]) as ours, job(*pairs[name][1]) as other:
            found = [
                in_rotation({"ours": (ours, what), "other": (other, what)}, rounds=2)
                for what in ("scores", "hessian")
            ]
        cells = " | ".join(f"{x['ours']:.3g} | {x['ours'] / x['other']:.2f}" for x in found)
        print(f"| {name} | {cells} |", flush=True)


COMPARISONS = {
    "parts": compare_parts,
    "whole": compare_whole,
    "reuse": compare_reuse,
    "larger": compare_larger,
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        serve({"whole": whole, "parts": parts, "declared": declared}[sys.argv[2]](*sys.argv[3:]))
    else:
        with released_source() as folder:
            for kind, compare in COMPARISONS.items():
                if sys.argv[1:2] in ([], [kind]):
                    compare(folder, sys.argv[2:])
