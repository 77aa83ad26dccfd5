"""The last release, unpacked from the git history as a baseline."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

RELEASE = "a71ce7c2e5a3db5ea10185f9dcbac1d91d2219e3"
ROOT = Path(__file__).parent.parent
PANEL = ROOT / "tests" / "reference" / "survey_panel.csv"


@contextmanager
def released_source() -> Iterator[str]:
    """A folder that holds the released package."""
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "structest", "build_tools"], cwd=ROOT
        )
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        build = "import kernel_backend; kernel_backend.build_kernel()"
        subprocess.run([sys.executable, "-c", build], cwd=Path(source, "build_tools"), check=True)
        yield source


def package_in(source: str) -> Any:
    """Import structest from that folder, or from the checkout if `source` is empty."""
    sys.path[:0] = [source] * bool(source)
    import structest

    assert structest.__file__.startswith(source)
    return structest
