"""What a user declares of consumption, cash and the budget."""

from typing import Literal, Self

from pydantic import Field, model_validator

from structest.core.errors import SpecificationError
from structest.core.parameters import Params
from structest.engine.recursions.egm import CashGrid
from structest.models.standard.dynamic.settings import DynamicSettings, Function, number_of

OWN_OUTCOMES = ("consumption", "beyond_grid")


class SavingSettings(DynamicSettings):
    periods: tuple[int, ...] = Field(min_length=1)
    shocks: Literal["logit"] = "logit"
    budget: Function
    most_cash: float = Field(gt=0, allow_inf_nan=False)
    risk_aversion: float | str = 1.0
    taste_scale: float | str = 1.0
    consumption_error: float | str | None = None
    points: int = Field(200, ge=10, le=20_000)
    income_nodes: int = Field(7, ge=1, le=100)
    cash: str = "cash"
    consumption: str = "consumption"

    @model_validator(mode="after")
    def _saving_agrees(self) -> Self:
        for setting in ("terminal", "hidden", "unknown", "actual"):
            if getattr(self, setting):
                raise ValueError(f"{setting} is not available in a model with saving.")
        for setting, value in self._positive.items():
            self._require_parameters(setting, [value])
        taken = [self.unit, self.period, self.choice, *self.states, *self.covariates]
        for name in (self.cash, self.consumption):
            if name in [*taken, *self.observed] or self.cash == self.consumption:
                raise ValueError(f'"{name}" names two variables.')
        for name in (name for name in OWN_OUTCOMES if name in self.choices):
            raise ValueError(f'a choice cannot be named "{name}", which is an outcome.')
        self._require_positive(self.starting_values(), "the starting values")
        return self

    @property
    def _positive(self) -> dict[str, float | str]:
        """The settings in use that must be above 0."""
        return {
            name: value
            for name in ("risk_aversion", "taste_scale", "consumption_error")
            if (value := getattr(self, name)) is not None and (name, value) != ("taste_scale", 0)
        }

    def _require_positive(self, params: Params, at: str) -> None:
        for name, setting in self._positive.items():
            if not (value := number_of(setting, params)) > 0:
                raise SpecificationError(f"{name} is {value:g} at {at}; it must be above 0.")

    @property
    def _grid(self) -> CashGrid:
        return CashGrid(self.most_cash, self.points)
