"""The parameters. The paper gives no values, so those in parameters.csv are illustrative."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files

import pandas as pd
from jax import Array

from structest.core.parameters import Parameter, Parameters

Rules = Mapping[str, Array]
"""The parameters and the policy's levers, as the compiled simulation reads them."""

_ONLY_IN = {"schedule": "Schedule:", "search": "Search:"}


@cache
def parameter_table(marriage: str) -> pd.DataFrame:
    """Value, bounds, sensitivity range and meaning of each parameter under one marriage module."""
    with files(__package__).joinpath("parameters.csv").open() as file:
        table = pd.read_csv(file, index_col="name")
    others = tuple(prefix for module, prefix in _ONLY_IN.items() if module != marriage)
    return table[~table["meaning"].str.startswith(others)]


def epidemic_parameters(marriage: str, friend_slots: int) -> Parameters:
    """Only `transmission` is free: prevalence alone cannot tell the others from it."""
    parameters = []
    for name, row in parameter_table(marriage).iterrows():
        upper = friend_slots if name == "friend_cap" else row["upper"]
        parameters.append(
            Parameter(
                str(name),
                float(min(row["value"], upper)),
                float(row["lower"]),
                float(upper),
                fixed=name != "transmission",
                scale=float(abs(row["value"])) or 1.0,
            )
        )
    return Parameters(parameters)
