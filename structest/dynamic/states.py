"""Declared states, choices and steps: the checks of the settings, and of their columns."""

from collections.abc import Callable, Mapping, Sized
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from structest.data.table import Table
from structest.engine.graph import MOST_STATES
from structest.engine.problem import locate


def _grids(states: Any) -> Any:
    if not isinstance(states, Mapping) or not all(isinstance(v, Sized) for v in states.values()):
        raise ValueError('list the values of each variable, as in {"children": range(10)}.')
    for name, values in states.items():
        if len(values) > MOST_STATES:
            raise ValueError(
                f'"{name}" has {len(values):,} values, and the limit is {MOST_STATES:,}.'
            )
    grids = {name: np.asarray(values) for name, values in states.items()}
    for name, grid in grids.items():
        numbers = grid.ndim == 1 and grid.size and grid.dtype.kind in "biuf"
        if not numbers or not np.isfinite(grid).all() or np.any(grid[1:] <= grid[:-1]):
            raise ValueError(f'the values of "{name}" must be numbers in rising order.')
    return {name: tuple((grid + 0).tolist()) for name, grid in grids.items()}


def _distinct(choices: tuple[Any, ...]) -> tuple[Any, ...]:
    if len({str(choice).lower() for choice in choices}) < max(len(choices), 2):
        raise ValueError("the choices must differ, and there must be two or more.")
    return choices


States = Annotated[dict[str, tuple[int, ...] | tuple[float, ...]], BeforeValidator(_grids)]
Choices = Annotated[
    tuple[str, ...] | tuple[int, ...] | tuple[float, ...], AfterValidator(_distinct)
]
Steps = Callable[..., Any] | tuple[Callable[..., Any], ...]


def as_steps(given: Steps) -> tuple[Callable[..., Any], ...]:
    return given if isinstance(given, tuple) else (given,)


def type_states(
    table: Table, states: Mapping[str, tuple[Any, ...]], optional: bool = False
) -> None:
    for name, values in states.items():
        _check_among(table, name, values, optional)


def type_choice(table: Table, column: str, choices: tuple[Any, ...]) -> None:
    if isinstance(choices[0], str):
        table.category(column, choices, optional=True)
    else:
        _check_among(table, column, tuple(sorted(choices)), optional=True)


def _check_among(table: Table, name: str, values: tuple[Any, ...], optional: bool) -> None:
    found = table.number(name, optional=optional)
    shown = [f"{value:g}" for value in (values if len(values) < 7 else (*values[:3], values[-1]))]
    listed = ", ".join(shown if len(values) < 7 else [*shown[:3], "...", shown[-1]])
    position, exists = locate(values, found)
    table.complain(
        ~np.isnan(found) & ~exists,
        lambda row: f"{name} is {found[row]:g}, but the model has only {listed}.",
    )
    table.frame[name] = np.where(exists, np.array(values)[position], np.nan)
