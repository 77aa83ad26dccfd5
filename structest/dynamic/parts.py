"""The optional parts of a dynamic model."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from pydantic import Field, field_validator

from structest.core.limits import TypeCount
from structest.core.parameters import Params
from structest.core.settings import Settings
from structest.data.formula import parse_formula
from structest.engine.lottery import Normal

Function = Callable[..., Any]


def number_of(setting: float | str, params: Params) -> Any:
    """The value of a setting that is a number or the name of a parameter."""
    return params[setting] if isinstance(setting, str) else setting


class Events(NamedTuple):
    """The filled cells of one unit's column, in order of time.

    `at` is each one's position among the periods, from 0. Both arrays are padded, `at` with -1 and
    `value` with 0.
    """

    at: Array
    value: Array


class Step(Settings):
    """A step of a transition that says whether the likelihood scores it.

    Args:
        function: The step, a function of (params, state, choice).
        scored: Whether the moves of the variables that it sets are part of the likelihood.
    """

    function: Function
    scored: bool

    def __init__(self, function: Function, *, scored: bool) -> None:
        super().__init__(function=function, scored=scored)

    def __call__(self, params: Params, state: dict[str, Any], choice: Any) -> Any:
        return self.function(params, state, choice)


class AR1(Settings):
    """A step for a `continuous` state x, whose next value is drift + persistence * x + sd * shock.

    The shock is standard normal. Each term is a number, the name of a parameter, or a function of
    (params, state, choice).

    Args:
        state: The name of the state.
        persistence: The share of x that lasts.
        sd: The standard deviation of the shock, above 0.
        drift: What is added to it.
        scored: Whether the density of the observed next value is part of the likelihood.
    """

    state: str
    persistence: float | str | Function
    sd: Annotated[float, Field(gt=0)] | str | Function
    drift: float | str | Function = 0.0
    scored: bool = True

    def __init__(self, state: str, **settings: Any) -> None:
        super().__init__(state=state, **settings)

    def __call__(self, params: Params, state: dict[str, Any], choice: Any) -> dict[str, Normal]:
        drift, persistence, sd = (
            x(params, state, choice) if callable(x) else number_of(x, params)
            for x in (self.drift, self.persistence, self.sd)
        )
        mean = drift + persistence * state[self.state]
        return {self.state: Normal(mean, sd + jnp.where(sd > 0, 0.0, jnp.nan))}


class PresentBias(Settings):
    """She weighs the period k ahead by beta * delta^k. Each is a number or a parameter's name.

    Args:
        beta: The further weight on all later periods, above 0. With 1 there is no bias.
        delta: The long-run discount factor.
        sophisticated: How much of her later selves' bias she foresees, from 0 or False if she is
            naive, to 1 or True. She expects a beta of 1 - sophisticated * (1 - beta).
    """

    beta: Annotated[float, Field(gt=0, allow_inf_nan=False)] | str
    delta: float | str
    sophisticated: Annotated[float, Field(ge=0, le=1)] | str

    def __init__(
        self, beta: float | str, delta: float | str, *, sophisticated: float | str
    ) -> None:
        super().__init__(beta=beta, delta=delta, sophisticated=sophisticated)

    @property
    def _kind(self) -> str:
        kinds: dict[float | str, str] = {0: "naive", 1: "sophisticated"}
        return kinds.get(self.sophisticated, "partial")

    def _factors(self, params: Params) -> tuple[Any, Any]:
        beta = number_of(self.beta, params)
        foreseen = 1 - number_of(self.sophisticated, params) * (1 - beta)
        return beta, {"naive": 1.0, "sophisticated": beta}.get(self._kind, foreseen)


class Types(Settings):
    """Unobserved types. Each unit has one for good, and knows it.

    Args:
        count: The number of types, up to 32.
        varying: The parameters that take a value for each type, in which `*` matches many. The
            default is all the free ones or, if the formula of an index has `type`, none.
        prior: A formula for the logit over types, on each unit's first row. Type 0 is the base.
    """

    count: TypeCount = 2
    varying: tuple[str, ...] | None = None
    prior: str = "1"

    def __init__(self, count: int = 2, **settings: Any) -> None:
        super().__init__(count=count, **settings)

    @field_validator("varying", mode="before")
    @classmethod
    def _one_or_many(cls, names: Any) -> Any:
        return (names,) if isinstance(names, str) else names

    @field_validator("prior")
    @classmethod
    def _parses(cls, text: str) -> str:
        parse_formula(text)
        return text


class Trait(Settings):
    """Something drawn once for each unit, whatever she chooses, that she does not know.

    `actual`, `outcome`, `prior`, the densities and the measures read it like a covariate.

    Args:
        name: The name under which the functions find it.
        values: The values that it can take.
        chances: A function of (params, unit) for the probability of each value. It may instead
            return arrays by name, with the probabilities under "chance". Each other array has a row
            for each value, and may have the periods on its second axis.
    """

    name: str
    values: tuple[int, ...] | tuple[float, ...] = Field(min_length=1, max_length=1000)
    chances: Function

    def __init__(self, name: str, values: Any, chances: Function) -> None:
        super().__init__(name=name, values=values, chances=chances)


class News(Settings):
    """Something that she learns and did not foresee, after which she solves her problem again.

    The panel has a column of that name, which is empty where she learnt nothing. In counterfactuals
    each unit gets the news that her rows show, unless there is a `reveal`.

    Args:
        reveal: A NumPy function of (the trait's value, the period) for what she learns then, as a
            test shows an infection. Such news comes when a scenario or `at` says.
        at: The periods at which it is revealed at the baseline. Each is a number, or the name of a
            column that holds each unit's own.
    """

    reveal: Function | None = None
    at: tuple[int | str, ...] = ()


class Measure(Settings):
    """A part of the likelihood that scores a unit's whole history, apart from her choices.

    Args:
        density: A function of (params, unit) for its logarithm.
        columns: The columns that it reads, each as the unit's `at` and `value`. A unit in which
            they are all empty adds nothing. The default is the column that has the measure's name.
        draw: A function of (params, unit, JAX key) that simulates those columns, by name. Each is
            an array by period, with NaN for an empty cell.
    """

    density: Function
    columns: tuple[str, ...] | None = None
    draw: Function | None = None

    def __init__(self, density: Function, **settings: Any) -> None:
        super().__init__(density=density, **settings)
