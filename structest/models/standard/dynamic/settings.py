"""What a user declares of a dynamic choice model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from structest.blocks.shocks import Shocks
from structest.core.dataset import Dataset
from structest.core.errors import did_you_mean
from structest.core.parameters import Parameters
from structest.estimators.user_model import UserModel

MOST_STATES = 10_000_000
"""Refused whatever the memory budget, before any grid is built."""

_HIGHEST_DISCOUNT = 1 - 1e-9

Function = Callable[..., Any]


class DynamicSettings(UserModel):
    states: dict[str, tuple[int, ...] | tuple[float, ...]] = Field(min_length=1)
    choices: tuple[str, ...] | tuple[int, ...] | tuple[float, ...] = Field(min_length=2)
    utility: Function
    transition: Function
    discount: float | str
    periods: tuple[int, ...] | None = Field(None, min_length=1)
    terminal: Function | None = None
    available: Function | None = None
    shocks: Shocks = "logit"
    covariates: tuple[str, ...] = ()
    score_transitions: bool = False

    outcome: Function | None = None
    initial: dict[str, float] | Function = {}
    follow_up: int = Field(100, ge=1, le=100_000)

    unit: str = "unit"
    period: str = "period"
    choice: str = "choice"

    @field_validator("states", mode="before")
    @classmethod
    def _grids(cls, states: Any) -> Any:
        if not isinstance(states, Mapping) or not all(
            hasattr(v, "__len__") for v in states.values()
        ):
            raise ValueError('list the values of each variable, as in {"children": range(10)}.')
        if (count := math.prod(map(len, states.values()))) > MOST_STATES:
            raise ValueError(f"they make {count:,} states, and the limit is {MOST_STATES:,}.")
        grids = {name: np.asarray(values) for name, values in states.items()}
        for name, grid in grids.items():
            numbers = grid.ndim == 1 and grid.size and grid.dtype.kind in "biuf"
            if not numbers or not np.isfinite(grid).all() or np.any(grid[1:] <= grid[:-1]):
                raise ValueError(f'the values of "{name}" must be numbers in rising order.')
        return {name: tuple((grid + 0).tolist()) for name, grid in grids.items()}

    @field_validator("periods", mode="before")
    @classmethod
    def _counted(cls, periods: Any) -> Any:
        return range(periods) if isinstance(periods, int) else periods

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        columns = [self.unit, self.period, self.choice, *self.states, *self.covariates]
        finite, names = self.periods is not None, self.starting_values()
        if isinstance(self.discount, str) and self.discount not in names:
            hint = did_you_mean(self.discount, names)
            raise ValueError(f'discount is "{self.discount}", which is no parameter. {hint}')
        discount = names[self.discount] if isinstance(self.discount, str) else self.discount
        faults = {
            'a choice cannot be named "value", which is an outcome.': "value" in self.choices,
            "the choices must differ.": len({str(c).lower() for c in self.choices})
            < len(self.choices),
            f"each variable needs a name of its own: {', '.join(columns)}.": len(set(columns))
            < len(columns),
            'normal shocks need two choices. Use "logit".': self.shocks == "normal"
            and len(self.choices) != 2,
            "periods must rise by one, as range(20, 45) does.": finite
            and np.any(np.diff(self.periods or ()) != 1),
            "a terminal value needs a finite horizon: set periods.": self.terminal and not finite,
            "the discount factor must be 0 or more.": not discount >= 0,
            "with no last period, the discount factor must be below 1.": not finite
            and discount > _HIGHEST_DISCOUNT,
        }
        for message in (message for message, at_fault in faults.items() if at_fault):
            raise ValueError(message)
        return self

    def parameters(self, data: Dataset | None = None) -> Parameters:
        """The parameters, with their default starts and bounds.

        Args:
            data: What `model.read` returns. It supplies the names of inferred categories.

        Returns:
            A mapping from each name to its `Parameter`.
        """
        highest = math.inf if self.periods else _HIGHEST_DISCOUNT
        return Parameters(
            replace(p, lower=max(p.lower, 0.0), upper=min(p.upper, highest), scale=p.scale or 0.1)
            if p.name == self.discount
            else p
            for p in self.start
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.states.values())

    @property
    def state_count(self) -> int:
        return math.prod(self.shape)

    @property
    def rules_out_rows(self) -> bool:
        """Whether a row with a declared state and choice can still be impossible."""
        return self.available is not None or self.score_transitions

    @property
    def choice_names(self) -> list[str]:
        """Each choice as the name of an outcome or a column."""
        return [c if isinstance(c, str) else f"{self.choice}_{c:g}" for c in self.choices]

    def state_values(self, index: Any) -> dict[str, np.ndarray]:
        """The variables of the states with these numbers. The last variable changes fastest."""
        positions = np.unravel_index(index, self.shape)
        return {
            name: np.array(values)[position]
            for (name, values), position in zip(self.states.items(), positions, strict=True)
        }
