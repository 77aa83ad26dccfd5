"""Counterfactual scenarios: small objects that add up."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from copy import copy
from typing import Any, NamedTuple

import pandas as pd

from structest.core.errors import SpecificationError, check_choice, did_you_mean
from structest.core.parameters import Parameter, Parameters, Params

Changes = Mapping[str, Any | Callable[..., Any]]


class Reform(NamedTuple):
    """A change that holds `during` some periods or, with a `calendar`, some of its values."""

    change: "Scenario"
    during: tuple[int, ...]
    announced: int
    calendar: str | None


class Scenario:
    """A change to the world whose effect is wanted. `a + b` applies `a`, then `b`.

    A new value may be a function of the old one. A function of several arguments, or of keywords
    alone, gets the columns or the parameters that they name, and the old value as `old`.

    Args:
        name: Its name in tables.
        parameters: For some parameters, a new value or a function that gives it.
        covariates: For some columns, a new value or a function that gives it.
        during: In a dynamic model, the periods in which the change holds. The default is all.
        announced: The period in which she learns of the change, and of its end. The default is the
            first in which it holds.
        calendar: The variable, such as "year", whose values `during` and `announced` give in place
            of periods. It must rise by one each period.
        **levers: The settings of one model's policy, such as `hiv=False`. The model's page lists
            them.

    Examples:
        >>> later = st.Scenario("later", covariates={"marriage_age": lambda age: age + 3})
        >>> later + st.Scenario("no_hiv", hiv=False)
        Scenario('later+no_hiv')
    """

    def __init__(
        self,
        name: str,
        *,
        parameters: Changes | None = None,
        covariates: Changes | None = None,
        during: Iterable[int] | int | None = None,
        announced: int | None = None,
        calendar: str | None = None,
        **levers: Any,
    ) -> None:
        self.name = name
        self.parameters = tuple((parameters or {}).items())
        self.covariates = tuple((covariates or {}).items())
        self.levers = levers
        self._order: tuple[Reform | tuple[Any, Any], ...] = ((self.parameters, self.covariates),)
        if during is not None:
            self._order = (_reform(copy(self), during, announced, calendar),)
            self.parameters, self.covariates, self.levers = (), (), {}
        elif announced is not None or calendar is not None:
            raise SpecificationError(f'"{name}" needs `during`, to say when it holds.')

    @property
    def dated(self) -> tuple[Reform, ...]:
        """The changes that hold for a time. They are not among the other attributes."""
        return tuple(part for part in self._order if isinstance(part, Reform))

    @property
    def changes_anything(self) -> bool:
        """False for the baseline."""
        return bool(self.parameters or self.covariates or self.levers or self.dated)

    def regime(self, active: Collection[int] = ()) -> "Scenario":
        """The world while some of the `dated` changes hold, as a scenario without dates.

        Args:
            active: Their positions in `dated`.

        Returns:
            The scenario.
        """
        found, number = Scenario(self.name, **self.levers), -1
        for part in self._order:
            if isinstance(part, Reform):
                if (number := number + 1) not in active:
                    continue
                found.levers |= part.change.levers
                part = part.change.parameters, part.change.covariates
            found.parameters += part[0]
            found.covariates += part[1]
        found._order = ((found.parameters, found.covariates),)
        return found

    def __add__(self, other: "Scenario") -> "Scenario":
        if not isinstance(other, Scenario):
            return NotImplemented
        both = Scenario(f"{self.name}+{other.name}", **self.levers)
        for lever, value in other.levers.items():
            old = both.levers.get(lever, value)
            if isinstance(old, tuple | list) and isinstance(value, tuple | list):
                value = tuple(dict.fromkeys([*old, *value]))
            elif old != value:
                raise SpecificationError(
                    f'"{self.name}" sets {lever} to {old} and "{other.name}" to {value}, '
                    "so they cannot be combined."
                )
            both.levers[lever] = value
        both.parameters = self.parameters + other.parameters
        both.covariates = self.covariates + other.covariates
        both._order = self._order + other._order
        return both

    def __repr__(self) -> str:
        return f"Scenario({self.name!r})"

    def change_parameters(self, params: Params) -> dict[str, Any]:
        if self.dated:
            raise SpecificationError(
                f'"{self.name}" has dates, which only a dynamic model can follow. Leave out '
                "`during`."
            )
        changed = dict(params)
        # No wildcard reaches the free payoffs of the check of form, whose names are in brackets.
        known = Parameters(Parameter(name) for name in params if not name.startswith("(free "))
        for pattern, change in self.parameters:
            for name in known.match(pattern):
                changed[name] = _new_value(change, changed[name], changed)
        return changed

    def change_covariates(self, frame: pd.DataFrame) -> pd.DataFrame:
        changed = frame.copy()
        for name, change in self.covariates:
            if name not in changed:
                raise SpecificationError(
                    f'Scenario "{self.name}" changes "{name}", which the data do not have. '
                    + did_you_mean(name, changed.columns)
                )
            old = changed[name]
            if isinstance(change, pd.Series) and not change.index.equals(old.index):
                raise SpecificationError(
                    f'Scenario "{self.name}" gives {name} a Series of other rows than those of '
                    "fit.data.frame. Make it from that table, or give a function of the old values."
                )
            changed[name] = _new_value(change, old, changed)
            if isinstance(old.dtype, pd.CategoricalDtype):
                changed[name] = self._as_levels(name, changed[name], old.dtype)
        return changed

    def _as_levels(self, name: str, values: pd.Series, known: pd.CategoricalDtype) -> pd.Series:
        """The estimated coefficients belong to the old levels, used or not."""
        levels = known.categories
        spelled = {str(level).casefold(): level for level in levels}
        found = {
            value: value if value in levels else spelled.get(str(value).casefold())
            for value in values.dropna().unique()
        }
        for value in (value for value, level in found.items() if level is None):
            hint = did_you_mean(value, levels)
            raise SpecificationError(f'Scenario "{self.name}" sets {name} to "{value}". {hint}')
        return values.astype(object).map(found).astype(known)


def _new_value(change: Any, old: Any, others: Any) -> Any:
    if not callable(change):
        return change
    arguments = inspect.signature(change).parameters.values() if inspect.isfunction(change) else ()
    needed = [a for a in arguments if a.default is a.empty and "VAR" not in a.kind.name]
    if len(needed) < 2 and not any(a.kind is a.KEYWORD_ONLY for a in needed):
        return change(old)
    for argument in needed:
        check_choice("variable", argument.name, ["old", *others])
    return change(**{a.name: old if a.name == "old" else others[a.name] for a in needed})


def _reform(change: Scenario, during: Any, announced: int | None, calendar: str | None) -> Reform:
    times = sorted(set(during)) if isinstance(during, Iterable) else [during]
    known: Any = times[0] if announced is None and times else announced
    if not times or any(isinstance(time, str) or time % 1 for time in [*times, known]):
        raise SpecificationError(
            f'In "{change.name}", during and announced must be whole numbers, as in range(4, 7).'
        )
    if known > times[0]:
        raise SpecificationError(
            f'"{change.name}" is announced in {known}, after it starts in {times[0]}.'
        )
    return Reform(change, tuple(map(int, times)), int(known), calendar)
