"""The life-cycle models against the packages built for them, each on one core.

    python -m benchmarks.life_cycle careers [--python PYTHON_WITH_RESPY]
    python -m benchmarks.life_cycle retirement --python PYTHON_WITH_DCEGM

respy is OpenSourceEconomics/respy, and not the PyPI package of that name.
"""

import argparse
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import structest as st
from benchmarks.life_cycle_peers import SEEDS, by_seed
from benchmarks.turns import in_rotation, process, serve, turn
from estimation import keane_wolpin_1994, retirement
from structest.dynamic.declaration import declaration_of
from structest.dynamic.fitting.stages import loglik_and_value, with_seed
from structest.dynamic.lives.solution import every_state
from structest.dynamic.methods.saving import EndogenousGrid
from structest.estimators.mle.likelihood import Likelihood

OURS, PEERS = "benchmarks.life_cycle", "benchmarks.life_cycle_peers"


def careers_job(path: str) -> dict[str, Any]:
    """What each step of `st.mle` computes, with the default points and draws."""
    model = keane_wolpin_1994.careers()
    truth = model.values_in(model.starting_values())
    model.simulate(truth, 1000).to_csv(path, index=False)
    data, parameters = model.read(path), model.parameters()
    likelihood = Likelihood(model, parameters, data, np.ones(len(data)))

    @cache
    def results(seed: int) -> tuple[float, float]:
        logliks, values = loglik_and_value(model, truth, with_seed(data, seed).bare())
        return logliks.sum(), values[0]

    seconds = turn(lambda: likelihood.values_and_scores(parameters.vector("start")))
    return {"seconds": seconds, **by_seed(results)}


def retirement_job(path: str) -> dict[str, Any]:
    model: st.ConsumptionSaving = retirement.retirement(20)
    errors, cash = retirement.value_errors(model), retirement.CASH
    exact = [retirement.exact(cash, 20 - t, **retirement.PLAIN)[0] for t in range(20)]
    pd.Series(np.concatenate(exact), errors.index, name="value").to_csv(path)
    method = EndogenousGrid(declaration_of(model))
    graphs, inputs = every_state(model, retirement.PLAIN, {})
    solve, given = jax.jit(method.rule), (method.solvers(graphs, 1), inputs(False))
    return {"seconds": turn(lambda: solve(*given)), "error": errors.mean()}


def contest(model: str, peer: str, python: str, rounds: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "shared.csv")
        with (
            process(OURS, model, "--job", path, cores=1) as ours,
            process(PEERS, peer, path, cores=1, python=python) as theirs,
        ):
            jobs = {"structest": ours, peer: theirs}
            questions = {name: (ask, "seconds") for name, ask in jobs.items()}
            table = {"seconds": in_rotation(questions, rounds)}
            if model == "retirement":
                table["mean error in V"] = {name: ask("error") for name, ask in jobs.items()}
            for what in ("loglik", "value") if model == "careers" else ():
                found = {n: [ask(f"{what}{k}") for k in range(SEEDS)] for n, ask in jobs.items()}
                table[what] = {name: np.mean(each) for name, each in found.items()}
                table[f"{what} sd"] = {name: np.std(each, ddof=1) for name, each in found.items()}
    return pd.DataFrame(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=("careers", "retirement"))
    parser.add_argument("--python", help="a Python that has the peer installed")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.job:
        return serve({"careers": careers_job, "retirement": retirement_job}[given.model](given.job))
    peer = "dcegm" if given.model == "retirement" else "respy" if given.python else "numba"
    if not given.python and not find_spec(peer):
        parser.error(f"{peer} is not installed here. Install it, or give --python.")
    table = contest(given.model, peer, given.python or sys.executable, given.rounds)
    print(table.to_string(float_format="{:.6g}".format))
    ratio = table.loc[peer, "seconds"] / table.loc["structest", "seconds"]
    summaries = {
        "dcegm": "The solution is {:.2f} times as fast as dcegm's.",
        "respy": "The likelihood with all scores is {:.1f} times as fast as respy's without any.",
        "numba": "No --python was given, so this is not respy. The likelihood with all scores is "
        "{:.2f} times as fast as a plain Numba solution, which has no likelihood or derivatives.",
    }
    print(summaries[peer].format(ratio))
    if given.model == "careers":
        print(f"value is E max at the start, and sd the integration error over {SEEDS} seeds.")
    return None


if __name__ == "__main__":
    main()
