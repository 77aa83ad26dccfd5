"""Faults in a model's functions, and observations that it rules out, put in words."""

from typing import Any

import jax
import numpy as np

from structest.core.dataset import Dataset
from structest.core.errors import DataError, SpecificationError
from structest.models.standard.dynamic import kernels
from structest.models.standard.dynamic.problem import Fault
from structest.models.standard.dynamic.settings import DynamicSettings

_CAUSES = {
    Fault.NO_CHOICE: "No choice is available {where}.",
    Fault.UTILITY: "The utility of {choice} is not finite {where}. Rule it out with `available`.",
    Fault.NEGATIVE: "A transition probability after {choice} is negative or NaN {where}.",
    Fault.TOTAL: "The transition probabilities after {choice} sum to {total:.10g}, not 1, {where}.",
    Fault.OFF_GRID: "The transition after {choice} leaves the declared states {where}. Hold it "
    "within them, as jnp.minimum does, or rule the choice out there with `available`.",
    Fault.TERMINAL: "The terminal value is not finite {where}.",
}


def check_model(model: DynamicSettings, params: dict[str, Any], data: Dataset, at: str) -> None:
    """Check every period, state and choice, for each set of covariates in the data."""
    # Without their rows, panels that have as many jobs share compiled code.
    jobs = jax.tree.map(lambda _: None, data.arrays)._replace(
        covariates=data.arrays.covariates, members=np.zeros(len(data.arrays.members))
    )
    found = jax.device_get(kernels.faults(model, params, Dataset(jobs, data.labels)))
    for job in np.flatnonzero(found["kind"])[:1]:
        first = {name: values[job] for name, values in found.items()}
        place: dict[str, Any] = model.state_values(first["state"])
        if model.periods:
            place[model.period] = model.periods[0] + first["period"]
        place |= {name: np.asarray(v)[job] for name, v in data.arrays.covariates.items()}
        where = ", ".join(f"{name} = {value:g}" for name, value in place.items())
        raise SpecificationError(
            _CAUSES[Fault(first["kind"])].format(
                where=f"where {where}, at {at}",
                choice=f'"{model.choice_names[first["choice"]]}"',
                total=first["total"],
            )
        )


def check_rows(model: DynamicSettings, data: Dataset) -> None:
    """Refuse observed choices and moves that the model rules out at its starting values."""
    if not model.rules_out_rows:
        return
    start = model.values_in(model.starting_values())
    available, chance = jax.device_get(kernels.observed(model, start, data.bare()))
    units, choices = data.units, np.asarray(data.arrays.rows.choice)
    bad = np.flatnonzero(~available | ~(chance > 0))
    problems = [
        f"line {units.lines[row]}, {units.noun} {units.ids[units.of_row[row]]}: "
        + (
            f"the state on line {units.lines[row + 1]} cannot follow this one and its choice"
            if available[row]
            else f'"{model.choice_names[choices[row]]}" is not available in this state'
        )
        + ", at the starting values."
        for row in bad[:1000]
    ]
    if problems:
        raise DataError(units.source, problems, len(bad))
