import os
import warnings
from pathlib import Path

import jax
import pytest

import structest as st
from structest.engine.kernel import uses_kernel
from structest.runtime.cache import enable_compilation_cache
from tests.toys import TRUTH, Normal

ROOT = Path(__file__).parent.parent

# Test processes and the commands that they start share compiled code, apart from a user's own.
os.environ.setdefault("XDG_CACHE_HOME", str(ROOT / ".jax_cache"))
enable_compilation_cache()


@pytest.fixture(scope="session")
def reference():
    """The folder of simulated panels and reference values that ship with the tests."""
    return ROOT / "tests" / "reference"


@pytest.fixture(scope="session")
def outside():
    """Look up an outside data file, which the project may not redistribute."""

    def find(name):
        path = ROOT.parent / "shared" / "data" / name
        if not path.exists():
            refuse = pytest.fail if os.getenv("STRUCTEST_REQUIRE_DATA") else pytest.skip
            refuse(f"{name} is outside data; put it in ../shared/data")
        return path

    return find


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `structest ...` in this process, for its exit status and all that it printed."""
    from structest.cli.app import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["structest", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed, status = capsys.readouterr(), stopped.value.code
        message = status if isinstance(status, str) else ""
        return 1 if message else status or 0, printed.out + printed.err + message

    return run


@pytest.fixture(scope="session")
def survey():
    return Normal().simulate(TRUTH, 400, seed=3)


@pytest.fixture(scope="session")
def fit(survey):
    return st.mle(Normal(), survey)


@pytest.fixture(scope="session")
def flat_fit(survey):
    """Only b + twin is identified."""
    with warnings.catch_warnings(action="ignore", category=st.IdentificationWarning):
        return st.mle(Normal(), survey, free="twin")


@pytest.fixture(scope="session")
def failed_fit(survey):
    with warnings.catch_warnings(action="ignore", category=st.ConvergenceWarning):
        return st.mle(Normal(), survey, max_iterations=1, start={"a": 50.0})


@pytest.fixture
def on_both_paths(monkeypatch):
    """Call a function with the native kernel, and then with the JAX solver."""

    def run(function):
        results = []
        for solver in ("kernel", "jax"):
            monkeypatch.setenv("STRUCTEST_SOLVER", solver)
            assert uses_kernel() == (solver == "kernel")
            jax.clear_caches()  # compiled code keeps the solver that it was traced with
            results.append(function())
        monkeypatch.delenv("STRUCTEST_SOLVER")
        jax.clear_caches()
        return results

    return run
