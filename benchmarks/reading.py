"""Time and memory to read and check a panel, against one a tenth of its size.

    python -m benchmarks.reading [--rows 1000000]
    python -m benchmarks.reading --columns 5000

Each size is read by `st.Fertility().read` in a fresh process. Imports and a first small read are
left out of both figures, so that fixed costs do not flatter the ratios. With `--columns`, a model
reads two columns of a wide CSV file, and pandas reads all of them.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import structest as st
from benchmarks.turns import once

SURVEY = Path(__file__).parent.parent / "tests" / "reference" / "survey_panel.csv"
TARGET = 12


def write_copies(rows: int, path: Path) -> None:
    """The simulated survey again and again, each time with new identifiers."""
    survey = pd.read_csv(SURVEY).convert_dtypes()
    step = survey["woman"].max() + 1
    copies = (
        survey.assign(woman=survey["woman"] + k * step) for k in range(rows // len(survey) + 1)
    )
    pd.concat(copies).head(rows).to_csv(path, index=False)


def measure(path: Path) -> dict[str, float]:
    model, process, done = st.Fertility(), psutil.Process(), threading.Event()
    model.read(SURVEY)
    memory = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            memory.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    seconds = once(lambda: model.read(path))
    memory.append(process.memory_info().rss)
    done.set()
    return {"seconds": seconds, "MB": (max(memory) - memory[0]) / 2**20}


def compare(rows: int) -> None:
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for size in (rows // 10, rows):
            path = Path(folder) / f"{size}.csv"
            write_copies(size, path)
            command = [sys.executable, "-m", "benchmarks.reading"]
            printed = subprocess.check_output([*command, "--measure", str(path)])
            figures[f"{size:,} woman-years"] = json.loads(printed)
    table = pd.DataFrame(figures).T
    table.loc[f"ratio (target: {TARGET} or less)"] = table.iloc[1] / table.iloc[0]
    print(table.round(2))


def compare_widths(columns: int) -> None:
    random, model, figures = np.random.default_rng(0), st.Linear("v0 ~ v1"), {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "wide.csv"
        for width in (2, columns // 10, columns):  # the first only warms up
            pd.DataFrame(random.integers(9, size=(2000, width))).add_prefix("v").to_csv(path)
            figures[f"{width:,} columns"] = {
                "seconds": once(lambda: model.read(path)),
                "pandas": once(lambda: pd.read_csv(path)),
            }
    table = pd.DataFrame(figures).T.iloc[1:]
    table.loc[f"ratio (target: {TARGET} or less)"] = table.iloc[1] / table.iloc[0]
    print(table.round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="the larger size")
    parser.add_argument("--columns", type=int, help="compare widths, up to this one")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure)))
    elif arguments.columns:
        compare_widths(arguments.columns)
    else:
        compare(arguments.rows)
