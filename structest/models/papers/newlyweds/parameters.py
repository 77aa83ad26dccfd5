"""The inputs of the simulation, from inputs.csv, and the levers of its scenarios."""

from functools import cache
from importlib.resources import files
from typing import Literal

import pandas as pd
from pydantic import Field

from structest.core.errors import SpecificationError
from structest.core.parameters import Parameter, Parameters, Params, require_values
from structest.core.settings import Settings

Region = Literal["south", "centre", "north"]
REGIONS: tuple[Region, ...] = ("south", "centre", "north")

_FREE = ("hiv_male_to_female", "hiv_female_to_male")
_RANGES = {
    f"{stage}_{partner}_fewest": f"{stage}_{partner}_most"
    for stage in ("single", "married")
    for partner in ("peer", "bar")
} | {"weaning_earliest": "weaning_latest"}


class NewlywedsPolicy(Settings):
    """`condom_use` is the share of men's acts with peers and bar girls that are protected.

    A woman searches again up to `searches` times when a man has AIDS. Without `men_die`, partners
    die of AIDS alone.
    """

    condom_use: float = Field(default=0.0, ge=0, le=1)
    condom_efficacy: float = Field(default=0.9, ge=0, le=1)
    searches: int = Field(default=5, ge=0, le=100)
    men_die: bool = True


@cache
def packaged_table(name: str, index: str) -> pd.DataFrame:
    with files(__package__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col=index)


def input_table(region: Region) -> pd.DataFrame:
    """Each input's value, bounds, source and meaning. A region without its own has the South's."""
    table = packaged_table("inputs", "name")
    value = table[region].fillna(table["south"]).rename("value")
    return pd.concat([value, table.drop(columns=list(REGIONS))], axis=1)


@cache
def newlyweds_parameters(region: Region) -> Parameters:
    def parameter(name: str, value: float, lower: float, upper: float) -> Parameter:
        # Infections are few, so a difference in a rate must be wide to rise above the jumps.
        scale = 2 * value if name.endswith(("_to_female", "_to_male")) else value
        return Parameter(name, value, lower, upper, fixed=name not in _FREE, scale=scale)

    rows = input_table(region)[["value", "lower", "upper"]].itertuples()
    return Parameters(parameter(*row) for row in rows)


def checked_inputs(params: Params, policy: NewlywedsPolicy) -> dict[str, float]:
    """Parameters and levers as plain numbers, each within the range that the simulation covers."""
    known = newlyweds_parameters(REGIONS[0])
    require_values(params, known)
    values = {name: p.start for name, p in known.constrain(start=params).items()}
    for low, high in _RANGES.items():
        if values[low] > values[high]:
            raise SpecificationError(
                f'"{low}" is {values[low]:g}, above "{high}", which is {values[high]:g}.'
            )
    return values | {lever: float(value) for lever, value in policy}
