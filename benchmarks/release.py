"""The last release, unpacked from the git history as a baseline."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

RELEASE = "5d0876259206474e44c5bc889d3d2315a137f34e"
ROOT = Path(__file__).parent.parent
PANEL = ROOT / "tests" / "reference" / "survey_panel.csv"


@contextmanager
def released_source() -> Iterator[str]:
    """A folder that holds the released package."""
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "archive", RELEASE, "structest"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        yield source


def package_in(source: str) -> Any:
    """Import structest from that folder, or from the checkout if `source` is empty."""
    sys.path[:0] = [source] * bool(source)
    import structest

    assert structest.__file__.startswith(source)
    return structest
