"""Use an installed wheel as a researcher would, on any system. CHECK_ONLY names some of the checks.

The fit of the Skellefteå panel is skipped unless that file lies in ../shared/data.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from numpy._core._multiarray_umath import __cpu_features__

import structest as st
from structest.engine.kernel import configure, load_library, solver_name
from structest.runtime.cores import usable_cores

ROOT = Path(__file__).resolve().parent.parent
PANEL = ROOT.parent / "shared" / "data" / "skelleftea_panel.csv"
# Under Wine this is on another drive than the working folder.
FOLDER = Path(tempfile.mkdtemp(suffix="_Côte_数据"))


def python(*arguments: object, status: int = 0) -> str:
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True)
    printed = (done.stdout + done.stderr).decode(errors="replace")
    assert done.returncode == status, printed
    return printed


def command(*arguments: object) -> str:
    return python("-m", "structest", *arguments)


def kernel() -> str:
    assert Path(st.__file__).parent != ROOT / "structest", "this is the checkout, not a wheel"
    assert solver_name() == "native kernel"
    bits = configure(load_library())
    assert bits >= 256 or not (__cpu_features__["AVX2"] and __cpu_features__["FMA3"]), bits
    return f"vectors of {bits} bits, on {usable_cores()} cores"


def likelihoods() -> str:
    reference, model = ROOT / "tests" / "reference", st.Fertility(survivors=True)
    values = model.loglik(model.published(), model.read(reference / "survey_panel.csv"))
    expected = pd.read_csv(reference / "survey_panel_loglik.csv")["survivors"].to_numpy()
    error = np.abs(values - expected).max()
    assert error < 1e-9, error
    return f"{len(expected):,} women, within {error:.1e} of the reference"


def files() -> str:
    rows = pd.DataFrame({"y": [1, 2, 0, 3, 1, 4], "âge_λ": [0, 1, 1, 2, 3, 5]})
    rows.to_csv(FOLDER / "rows.csv", index=False)
    command("init", FOLDER / "rows.csv", "--out", "starter.toml", "--overwrite")
    command("fit", "starter.toml", "--out", FOLDER / "starter")
    assert "âge_λ" in st.load(FOLDER / "starter").params
    return "names in any script, in files and on the console"


def interrupt() -> str:
    code = (
        "import signal, time; from structest.cli.interrupt import exit_on_interrupt\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"with exit_on_interrupt(): signal.raise_signal({signal.SIGINT:d}); time.sleep(60)"
    )
    return python("-c", code, status=130).strip()


def demo() -> str:
    command("demo", "--out", FOLDER / "demo")
    return f"a report of {(FOLDER / 'demo' / 'report.html').stat().st_size:,} bytes"


def real_births() -> str:
    if not PANEL.exists():
        return "skipped"
    run, specification = FOLDER / "types", ROOT / "models" / "skelleftea_types.toml"
    assert "native kernel" in command("fit", specification, "--data", PANEL, "--out", run)
    loglik = st.load(run).loglik
    assert abs(loglik + 13765.175) < 1e-3, loglik
    printed = command("counterfactual", run, "--out", FOLDER / "effects.csv")
    effects = pd.read_csv(FOLDER / "effects.csv")
    assert (effects["se"] > 0).any(), printed  # without HIV, the baseline is its only scenario
    return f"log-likelihood {loglik:.3f} on the native kernel\n{printed}"


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    checks = {f.__name__: f for f in (kernel, likelihoods, files, interrupt, demo, real_births)}
    for name in filter(None, os.getenv("CHECK_ONLY", ",".join(checks)).split(",")):
        began = time.monotonic()
        print(f"{name}: {checks[name]()} ({time.monotonic() - began:.0f} s)", flush=True)
