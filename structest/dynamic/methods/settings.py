"""What a user declares of correlated shocks and wages, and of saving."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from structest.core.errors import SpecificationError, did_you_mean
from structest.core.parameters import Params
from structest.core.settings import Settings
from structest.dynamic.parts import Function, number_of

Choice = str | int | float
SAVING_OUTCOMES = ("consumption", "saved", "beyond_grid")


class CorrelatedShocks(Settings):
    """Normal shocks that may be correlated, and may lie inside wages. The horizon must be finite.

    A choice gives its `utility` plus its shock or, if it is paid, its `utility` plus
    exp(log wage + shock).

    Args:
        sd: For each choice, its shock's standard deviation: a number or the name of a parameter.
            With the number 0 the choice has no shock.
        correlation: The same for the correlation of some pairs of choices. The others have none.
        log_wage: For each paid choice, a function of (params, state) for the mean log wage offered.
        wage_error: For some paid choices, the standard deviation of a normal measurement error in
            the log wage.
        wage: The column of wages. It is empty where the choice is unpaid or the wage is unknown.
        points: The number of Sobol points for E max in each state, a power of two.
        draws: The number of GHK draws for each probability.
        seed: The seed of the points and draws.
    """

    sd: dict[Choice, float | str]
    correlation: dict[tuple[Choice, Choice], float | str] = {}
    log_wage: dict[Choice, Function] = {}
    wage_error: dict[Choice, float | str] = {}
    wage: str = "wage"
    points: int = Field(256, ge=16, le=2**16)
    draws: int = Field(32, ge=2, le=2**14)
    seed: int = Field(0, ge=0)

    @field_validator("points")
    @classmethod
    def _balanced(cls, points: int) -> int:
        if points & (points - 1):
            raise ValueError(f"Sobol points come in powers of two, such as 512, not {points}.")
        return points

    @property
    def _named(self) -> dict[str, list[float | str]]:
        """The settings whose values are numbers or the names of parameters."""
        return {n: list(getattr(self, n).values()) for n in ("sd", "correlation", "wage_error")}

    @property
    def _own_columns(self) -> list[str]:
        return [self.wage] * bool(self.log_wage)

    def _require_agreement(self, model: Any, start: Params) -> None:
        pairs, choices = list(self.correlation), model.choices
        for setting, named in (
            ("sd", self.sd),
            ("correlation", [choice for pair in pairs for choice in pair]),
            ("log_wage", self.log_wage),
            ("wage_error", self.wage_error),
        ):
            _require_choices(setting, named, choices)
        for choice in (choice for choice in choices if choice not in self.sd):
            raise ValueError(f'sd gives no standard deviation for "{choice}".')
        for choice in (choice for choice in self.wage_error if choice not in self.log_wage):
            raise ValueError(f'wage_error names "{choice}", which has no log_wage.')
        if len({frozenset(pair) for pair in pairs if pair[0] != pair[1]}) < len(pairs):
            raise ValueError("correlation must name each pair of different choices at most once.")
        if not any(self.sd.values()):
            raise ValueError("sd is 0 for every choice. At least one needs a shock.")
        for choice in (choice for pair in pairs for choice in pair if self.sd[choice] == 0):
            raise ValueError(f'correlation names "{choice}", which has no shock.')
        if self.points <= 2 * len(choices):
            raise ValueError("points must be more than twice the number of choices.")
        self._require_valid(choices, start, "the starting values")

    def _correlations(self, choices: Sequence[Choice], params: Params) -> list[list[Any]]:
        both = self.correlation | {pair[::-1]: value for pair, value in self.correlation.items()}
        return [
            [number_of(both.get((a, b), float(a == b)), params) for b in choices] for a in choices
        ]

    def _require_valid(self, choices: Sequence[Choice], params: Params, at: str) -> None:
        sds, errors = (by_choice(choices, each, params) for each in (self.sd, self.wage_error))
        for choice, sd, error in zip(choices, sds, errors, strict=True):
            if not (sd > 0 or self.sd[choice] == 0):
                raise SpecificationError(
                    f'The sd of "{choice}" is {sd:g} at {at}; it must be above 0. For a choice '
                    "with "
                    "no shock, give the number 0 in `sd`."
                )
            if not error >= 0:
                raise SpecificationError(
                    f'The wage_error of "{choice}" is {error:g} at {at}; it must be 0 or more.'
                )
        if not np.linalg.eigvalsh(np.array(self._correlations(choices, params), float))[0] > 0:
            raise SpecificationError(
                f"No shocks can have these correlations together, at {at}: their matrix is not "
                "positive definite. Move them toward 0."
            )


def _require_choices(setting: str, named: Iterable[Choice], choices: Sequence[Choice]) -> None:
    for choice in (choice for choice in named if choice not in choices):
        hint = did_you_mean(choice, choices)
        raise ValueError(f'{setting} names "{choice}", which is no choice. {hint}')


def by_choice(
    choices: Sequence[Choice], setting: Mapping[Choice, float | str], params: Params
) -> list[Any]:
    return [number_of(setting.get(choice, 0.0), params) for choice in choices]


class Saving(Settings):
    """She also divides cash between now and later. The horizon must be finite.

    She consumes c, above 0 and up to her cash plus what she may borrow, for
    (c^(1 - ρ) - 1) / (1 - ρ) on top of the choice's `utility`. Cash is not among the `states`.

    Args:
        budget: A function of (params, state, choice, saving, shock) for next period's cash. The
            shock is standard normal, and she does not know it when she chooses. It may jump and
            bend, as benefits do.
        most_cash: The end of the grid of cash. The data must lie within it.
        risk_aversion: ρ, as a number or the name of a parameter. With 1, utility is log c.
        taste_scale: The same for the scale of the logit shocks. With 0 there are none.
        consumption_error: The same for the standard deviation of a normal measurement error in log
            consumption. Without it, consumption is not read or scored.
        borrowing_limit: The same for the most that she may owe, or a list with one for each period.
            Without a bequest it is 0 in the last period.
        bequest: A function of (params, state, cash) for the value of next period's cash where her
            problem ends, by an exit or after the last period.
        log_wage: For each paid choice, a function of (params, state) for the mean log wage. The
            wage is exp(log_wage + wage_sd * shock), and `budget` finds it in its state.
        wage_sd: The standard deviation of the log wage, as a number or a name.
        wage_error: The same for a normal measurement error in the log wage.
        cash_sd: The same for a further log-normal shock, with mean 1, to next period's cash above
            the limit. With it, the likelihood scores the move of cash from row to row.
        points: The number of points in the grid of cash.
        income_nodes: The number of Gauss-Hermite nodes for the budget's shock.
        breaks: The most jumps and kinks in saving to locate in one state, the largest first.
        cash: The column of cash at the start of each period. `initial` must give it too.
        consumption: The column of consumption, which may be empty.
        wage: The column of wages, which may be empty.
    """

    budget: Function
    most_cash: float = Field(gt=0, allow_inf_nan=False)
    risk_aversion: float | str = 1.0
    taste_scale: float | str = 1.0
    consumption_error: float | str | None = None
    borrowing_limit: float | str | tuple[float | str, ...] = 0.0
    bequest: Function | None = None
    log_wage: dict[Choice, Function] = {}
    wage_sd: float | str | None = None
    wage_error: float | str = 0.0
    cash_sd: float | str | None = None
    points: int = Field(200, ge=10, le=20_000)
    income_nodes: int = Field(7, ge=1, le=100)
    breaks: int = Field(16, ge=2, le=1000)
    cash: str = "cash"
    consumption: str = "consumption"
    wage: str = "wage"

    @property
    def _positive(self) -> dict[str, list[float | str]]:
        """The settings in use that must be above 0."""
        return {
            name: [value]
            for name in ("risk_aversion", "taste_scale", "consumption_error", "wage_sd", "cash_sd")
            if (value := getattr(self, name)) is not None and (name, value) != ("taste_scale", 0)
        }

    @property
    def _named(self) -> dict[str, list[float | str]]:
        """The settings whose values are numbers or the names of parameters."""
        limit = self.borrowing_limit
        limits = list(limit) if isinstance(limit, tuple) else [limit]
        return self._positive | {"borrowing_limit": limits, "wage_error": [self.wage_error]}

    @property
    def _own_columns(self) -> list[str]:
        return [self.cash, self.consumption, *[self.wage] * bool(self.log_wage)]

    def _limits(self, periods: int, params: Params) -> list[Any]:
        """In each period, and after the last."""
        given = [number_of(x, params) for x in self._named["borrowing_limit"]]
        given *= periods // len(given)
        return [*given[:-1], *[given[-1] if self.bequest else 0.0] * 2]

    def _require_agreement(self, model: Any, start: Params) -> None:
        for name in (name for name in SAVING_OUTCOMES if name in model.choices):
            raise ValueError(f'a choice cannot be named "{name}", which is an outcome.')
        _require_choices("log_wage", self.log_wage, model.choices)
        if bool(self.log_wage) != (self.wage_sd is not None):
            raise ValueError("give log_wage and wage_sd together.")
        if self.log_wage and self.income_nodes == 1:
            raise ValueError("a wage has a shock, so income_nodes must be above 1.")
        if len(self._named["borrowing_limit"]) not in (1, periods := len(model.periods)):
            raise ValueError(
                f"borrowing_limit needs one value, or one for each of {periods} periods."
            )
        self._require_valid(model.choices, start, "the starting values")

    def _require_valid(self, choices: Sequence[Choice], params: Params, at: str) -> None:
        for name, settings in self._named.items():
            for value in (number_of(setting, params) for setting in settings):
                if not (value > 0 if name in self._positive else value >= 0):
                    least = "above 0" if name in self._positive else "0 or more"
                    raise SpecificationError(f"{name} is {value:g} at {at}; it must be {least}.")
