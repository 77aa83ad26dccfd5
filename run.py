"""Run the demonstration or the tests in an environment of their own, on any system.

python run.py demo [OPTION ...]
python run.py test [OPTION ...]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# What to install, the file that marks it as installed (as in the Makefile), and what to run.
JOBS = {
    "demo": (".", ".base", ["structest", "demo"]),
    "test": (".[test]", ".test", ["pytest", "-n", "2", "--dist", "loadfile", "-m", "not slow"]),
}


def run_module(*arguments: str) -> None:
    if status := subprocess.run([str(PYTHON), "-m", *arguments], cwd=ROOT).returncode:
        sys.exit(status)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("structest needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        sys.exit(__doc__)
    requirement, mark, command = JOBS[sys.argv[1]]
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    native, installed = ROOT / "structest" / "engine" / "native", ENVIRONMENT / mark
    sources = [ROOT / "pyproject.toml", ROOT / "constraints.txt"]
    sources += [*native.glob("*.cc"), *native.glob("*.h")]
    changed = max(source.stat().st_mtime for source in sources)
    if not installed.exists() or installed.stat().st_mtime < changed:
        print(f"Installing into {ENVIRONMENT.name}, which takes a few minutes.", flush=True)
        quietly = "--quiet", "--disable-pip-version-check"
        run_module("pip", "install", *quietly, "-c", "constraints.txt", "-e", requirement)
        installed.touch()
    run_module(*command, *sys.argv[2:])


if __name__ == "__main__":
    main()
