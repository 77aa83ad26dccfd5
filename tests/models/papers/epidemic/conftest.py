import tomllib
from pathlib import Path

import pytest

from structest.models.catalog import build_model

SPECIFICATION = Path(__file__).parents[4] / "models" / "epidemic.toml"


@pytest.fixture(scope="session")
def small():
    """The model of the shipped specification. Each new shape costs a compilation, so share it."""
    return build_model(tomllib.loads(SPECIFICATION.read_text())["model"])
