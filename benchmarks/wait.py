"""The whole wait, from a panel to a policy table, against the last release.

Each job is a new process, timed from before its imports. It reads the file, fits the published
model with standard errors, and runs "no_hiv" with intervals.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.release import PANEL, package_in, released_source
from benchmarks.turns import process, serve, timed

FEWER_WOMEN = 850


class Wait(NamedTuple):
    seconds: float
    policy_seconds: float
    loglik: float


def whole_job(source: str, panel: str, penalty: str) -> dict[str, float]:
    def fit_and_policy() -> tuple[float, float]:
        st = package_in(source)
        options = {"penalty": penalty} if penalty else {}
        fit = st.mle(st.Fertility(), panel, progress=False, **options)
        return timed(lambda: fit.counterfactual("no_hiv"))[0], fit.loglik

    seconds, rest = timed(fit_and_policy)
    return Wait(seconds, *rest)._asdict()


def _measured(source: str, panel: Path, cache: Path, penalty: str = "") -> Wait:
    # The release keeps compiled code for a script only if JAX is told to.
    told = {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    environment = told if source else {"XDG_CACHE_HOME": str(cache)}
    arguments = "benchmarks.wait", source, str(panel), penalty
    with process(*arguments, **environment) as ask:  # type: ignore[arg-type]
        print(f"  {(found := Wait(*map(ask, Wait._fields)))}", file=sys.stderr, flush=True)
    return found


def waits() -> dict[str, Wait]:
    """Each version with nothing compiled, and then on fewer women with that job's disk cache."""
    import pandas as pd

    with tempfile.TemporaryDirectory() as name, released_source() as release:
        folder, rows = Path(name), pd.read_csv(PANEL, dtype=str)
        kept = rows["woman"].isin(rows["woman"].unique()[:FEWER_WOMEN])
        rows[kept].to_csv(fewer := folder / "fewer.csv", index=False)
        return {
            "old cold": _measured(release, PANEL, folder / "old"),
            "cold": _measured("", PANEL, folder / "new"),
            "old warm": _measured(release, fewer, folder / "old"),
            "warm": _measured("", fewer, folder / "new"),
            "weak": _measured("", PANEL, folder / "new", "weak"),
        }


if __name__ == "__main__":
    serve(whole_job(*sys.argv[1:]))
