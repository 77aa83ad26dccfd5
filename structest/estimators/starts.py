"""Starting values: from a user, agreed between the processes of a cluster."""

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import SpecificationError
from structest.core.parameters import Parameters
from structest.results.fit import Fit
from structest.results.storage import read_estimates
from structest.runtime.devices import from_every_process


def read_start(start: Any) -> dict[str, Any]:
    """Values by name, from a mapping, a fit, a saved fit, or a TOML, JSON or CSV file."""
    if start is None or isinstance(start, Mapping | pd.Series):
        return {} if start is None else dict(start)
    if isinstance(start, Fit):
        return dict(start.params)
    path = Path(start)
    if path.is_dir() or path.name == "result.json":
        return read_estimates(path)
    try:
        if path.suffix.lower() == ".toml":
            return tomllib.loads(path.read_text(encoding="utf-8-sig"))
        if path.suffix.lower() == ".json":
            return pd.read_json(path, typ="series", precise_float=True).to_dict()
    except (OSError, ValueError) as error:
        raise SpecificationError(f"The starting values in {path} cannot be read: {error}") from None
    from structest.data.reader import read_table

    table = read_table(path)
    column = "value" if table.has("value") else "estimate"
    table.require("parameter", column)
    names, values = table.identifier("parameter", "parameter"), table.number(column)
    table.complain(names.duplicated(), "it is given twice.")
    table.check()
    return dict(zip(names, values, strict=True))


def agreed_between_processes(parameters: Parameters) -> Parameters:
    """The first process's starts and scales, which each may have derived from its own data."""
    numbers = np.array([[p.start, p.scale] for p in parameters.values()], dtype=float)
    everyone = from_every_process([np.array(list(parameters)), numbers])
    if any(list(names) != list(parameters) for names, _ in everyone):
        raise SpecificationError(
            "The processes' data give different parameters. Declare each category's levels."
        )
    return Parameters(
        replace(parameter, start=start, scale=None if np.isnan(scale) else scale)
        for parameter, (start, scale) in zip(
            parameters.values(), everyone[0][1].tolist(), strict=True
        )
    )
