"""What a user declares of a dynamic choice model."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from structest.blocks.shocks import Shocks
from structest.core.dataset import Dataset
from structest.core.errors import did_you_mean
from structest.core.parameters import Parameters, Params
from structest.estimators.user_model import UserModel
from structest.models.common.states import Choices, States, Steps

_HIGHEST_DISCOUNT = 1 - 1e-9

Function = Callable[..., Any]


def number_of(setting: float | str, params: Params) -> Any:
    """The value of a setting that is a number or the name of a parameter."""
    return params[setting] if isinstance(setting, str) else setting


class DynamicSettings(UserModel):
    _correlated: ClassVar[bool] = False

    states: States = Field(min_length=1)
    choices: Choices
    utility: Function
    transition: Steps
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
    expectations: dict[str, Literal["constant", "foreseen"]] = {}
    unobserved_choices: Literal["skip", "sum"] = "skip"
    hidden: tuple[str, ...] = ()
    unknown: tuple[str, ...] = ()
    actual: Steps | None = None
    prior: Function | None = None
    observed: tuple[str, ...] = ()
    density: Function | None = None
    draw: Function | None = None
    statistics: Function | None = None

    @field_validator("periods", mode="before")
    @classmethod
    def _counted(cls, periods: Any) -> Any:
        return range(periods) if isinstance(periods, int) else periods

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        columns = [
            self.unit,
            self.period,
            self.choice,
            *self.states,
            *self.covariates,
            *self.observed,
        ]
        finite, names = self.periods is not None, self.starting_values()
        self._require_parameters("discount", [self.discount])
        discount = names[self.discount] if isinstance(self.discount, str) else self.discount
        for setting, among in (
            ("hidden", self.states),
            ("unknown", self.states),
            ("expectations", self.covariates),
        ):
            for name in (name for name in getattr(self, setting) if name not in among):
                raise ValueError(f'{setting} names "{name}". {did_you_mean(name, among)}')
        faults = {
            'a choice cannot be named "value", which is an outcome.': "value" in self.choices,
            "transition needs at least one step.": not self.transition,
            "the states have too many combinations to number.": math.prod(
                map(len, self.states.values())
            )
            * len(self.periods or [0])
            * len(self.choices)
            > 2**60,
            "a foreseen covariate needs a finite horizon: set periods.": self._foreseen
            and not finite,
            "give `observed` and `density` together.": bool(self.observed) != bool(self.density),
            "`prior` is for hidden or unknown states, and there are none.": self.prior
            and not self._latent,
            "she must know at least one state.": set(self.states) <= set(self.unknown),
            f"each variable needs a name of its own: {', '.join(columns)}.": len(set(columns))
            < len(columns),
            'normal shocks need two choices. Use "logit", or st.DynamicProbit.': self.shocks
            == "normal"
            and len(self.choices) != 2
            and not self._correlated,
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

    def _require_parameters(self, setting: str, values: Iterable[float | str]) -> None:
        """Refuse a name that is no parameter, where a setting takes a number or a name."""
        names = self.starting_values()
        for name in (value for value in values if isinstance(value, str) and value not in names):
            hint = did_you_mean(name, names)
            raise ValueError(f'{setting} is "{name}", which is no parameter. {hint}')

    @property
    def choice_names(self) -> list[str]:
        """Each choice as the name of an outcome or a column."""
        return [c if isinstance(c, str) else f"{self.choice}_{c:g}" for c in self.choices]

    @property
    def _latent(self) -> list[str]:
        """The states that the data need not show."""
        return [name for name in self.states if name in (*self.hidden, *self.unknown)]

    @property
    def _foreseen(self) -> list[str]:
        return [name for name, rule in self.expectations.items() if rule == "foreseen"]

    @property
    def _scores_moves(self) -> bool:
        return self.score_transitions or self._sums_choices

    @property
    def _sums_choices(self) -> bool:
        return self.unobserved_choices == "sum" or bool(self._latent)
