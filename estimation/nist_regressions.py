"""NIST's eight hardest nonlinear regressions, as normal likelihoods, from both given starts.

Usage: python estimation/nist_regressions.py FOLDER, where the folder holds NIST's .dat files.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st

CURVES = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": lambda x, a, b: a * (1 - jnp.exp(-b * x)),
    "Eckerle4": lambda x, a, b, c: a / b * jnp.exp(-0.5 * ((x - c) / b) ** 2),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * jnp.exp(b / (x + c)),
    "Rat42": lambda x, a, b, c: a / (1 + jnp.exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + jnp.exp(b - c * x)) ** (1 / d),
    "Thurber": lambda x, *b: (
        jnp.polyval(jnp.array(b[3::-1]), x) / (1 + x * jnp.polyval(jnp.array(b[:3:-1]), x))
    ),
}


def read_problem(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The starts and certified values by parameter, and the data."""
    text = path.read_text()
    rows = dict(re.findall(r"^ *(b\d) = (.*)$", text, re.MULTILINE))
    values = pd.DataFrame(
        [map(float, row.split()) for row in rows.values()],
        list(rows),
        ["start 1", "start 2", "certified", "sd"],
    )
    data = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    return values, pd.DataFrame(data, columns=["y", "x"])


def fits(path: Path) -> Iterator[tuple[str, st.Fit, float]]:
    """Each start's fit, and its largest distance from the certified values, in their errors."""
    curve, (values, data) = CURVES[path.stem], read_problem(path)
    names = list(values.index)

    def loglik(params: dict, row: dict) -> jnp.ndarray:
        error = row["y"] - curve(row["x"], *(params[name] for name in names))
        return -params["log_sd"] - 0.5 * (error / jnp.exp(params["log_sd"])) ** 2

    model = st.Likelihood(loglik, dict.fromkeys([*names, "log_sd"], 0.0))
    for start in ("start 1", "start 2"):
        errors = data["y"] - np.asarray(curve(data["x"].to_numpy(), *values[start]))
        log_sd = np.log(np.mean(errors**2)) / 2
        fit = st.mle(
            model,
            data,
            start={**values[start], "log_sd": log_sd},
            covariance="hessian",
            progress=False,
        )
        # Eckerle4's curve is the same if its first two parameters both change sign.
        gaps = pd.Series(fit.params)[names].abs() - values["certified"].abs()
        distance = gaps.abs() / values["sd"]
        yield start, fit, distance.max()


def main(folder: str) -> None:
    rows = [
        {
            "problem": name,
            "start": start,
            "reached": fit.converged and distance < 0.01,
            "errors": f"{fit.standard_errors().count()} of {len(fit.params)}",
            "steps": fit.convergence.iterations,
            "loglik": fit.loglik,
            "search": fit.convergence.message[:40],
        }
        for name in CURVES
        for start, fit, distance in fits(Path(folder) / f"{name}.dat")
    ]
    table = pd.DataFrame(rows)
    print(table.to_string(index=False))
    print(f"Reached the certified optimum in {table['reached'].sum()} of {len(table)}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
