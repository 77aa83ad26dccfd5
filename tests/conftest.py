import os
from pathlib import Path

import pytest

import structest  # noqa: F401  (turns on float64 before any test imports JAX)
from structest.runtime.cache import enable_compilation_cache

ROOT = Path(__file__).parent.parent

# Test processes and the commands that they start share compiled code, apart from a user's own.
os.environ.setdefault("XDG_CACHE_HOME", str(ROOT / ".jax_cache"))
enable_compilation_cache()


@pytest.fixture(scope="session")
def reference():
    """The folder of simulated panels and reference values that ship with the tests."""
    return ROOT / "tests" / "data"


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
