"""The figures of Cogneau and Grimm (2003) that ship with the model."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

import pandas as pd


@cache
def published_figures() -> dict[str, Any]:
    """Tables 4, 5, A2 and A3."""
    return tomllib.loads((files(__package__) / "published.toml").read_text(encoding="utf-8"))


def published_table(name: str) -> pd.DataFrame:
    """The "estimates" of Tables 1 to 3, or the "deaths" of Tables 6 to 9."""
    with (files(__package__) / f"published_{name}.csv").open() as file:
        return pd.read_csv(file)
