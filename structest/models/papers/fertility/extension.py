"""A user's additions to the fertility model."""

from collections.abc import Callable
from typing import Any, Self

from pydantic import model_validator

from structest.core.errors import did_you_mean
from structest.data.births.panel import YOUNG_COLUMNS
from structest.data.table import Table
from structest.dynamic.states import Choices, States, Steps, type_choice, type_states
from structest.estimators.user_model import Declared, DeclaredParameters, function_name

_TAKEN = {"woman", "age", "children", "older", "pregnant", *YOUNG_COLUMNS}


class FertilityExtension(Declared):
    """More states, choices, utility and transitions for `st.Fertility(extension=...)`.

    Each function takes (params, woman, choice). `params` holds the parameters in `start`. `woman`
    holds age, children, child_0 to child_3, the new states and the `covariates`.

    Args:
        start: Each new parameter's starting value by name, or a list of `st.Parameter`.
        states: Each new state variable's values, in rising order. She has the first at marriage.
            The panel needs a column for each.
        utility: A function whose result is added to her utility in every year.
        transition: A step, or a list of independent steps, that moves the new states as in
            `st.DynamicChoice`. The steps see next year's children, so `child_0` is 1 after a birth.
        choices: Her choices, in place of 0 and 1 for a pregnancy. She makes the first one after the
            last age of choice. More than two need logit shocks.
        conception: With `choices`, a function that gives the chance of a pregnancy. She bears a
            pregnancy's cost only if it comes.
        choice: The column of her choice. Where it is empty, the likelihood sums over the choices.
        covariates: Numeric columns, constant for a woman, that the functions read.
        varying: The new parameters that differ by type.
    """

    start: DeclaredParameters = ()
    states: States = {}
    utility: Callable[..., Any] | None = None
    transition: Steps = ()
    choices: Choices | None = None
    conception: Callable[..., Any] | None = None
    choice: str = "choice"
    covariates: tuple[str, ...] = ()
    varying: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if (self.choices is None) != (self.conception is None):
            raise ValueError("give `choices` and `conception` together, or neither.")
        names = [self.choice, *self.states, *self.covariates]
        for name in (name for name in names if name in _TAKEN or names.count(name) > 1):
            raise ValueError(f'"{name}" is in use already. Give the variable another name.')
        for name in (name for name in self.varying if name not in self.names):
            raise ValueError(f'varying names "{name}". {did_you_mean(name, self.names)}')
        return self

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.start]

    def _described(self) -> dict[str, Any]:
        settings = self.model_dump(mode="json", fallback=function_name, exclude={"start"})
        return settings | {"start": {parameter.name: parameter.start for parameter in self.start}}

    def _type_columns(self, table: Table) -> None:
        table.require(*self.states, *self.covariates, *[self.choice] * bool(self.choices))
        type_states(table, self.states)
        for name in self.covariates:
            table.number(name)
        if self.choices:
            type_choice(table, self.choice, self.choices)


NO_EXTENSION = FertilityExtension()
