"""Counterfactual scenarios: small objects that add up."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from structest.core.errors import SpecificationError, did_you_mean
from structest.core.parameters import Parameter, Parameters, Params

Changes = Mapping[str, Any | Callable[[Any], Any]]


class Scenario:
    """A change to the world whose effect is wanted. `a + b` applies `a`, then `b`.

    Args:
        name: Its name in tables.
        parameters: For some parameters, a new value or a function of the old one.
        covariates: For some columns, a new value or a function of the old values.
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
        **levers: Any,
    ) -> None:
        self.name = name
        self.parameters = tuple((parameters or {}).items())
        self.covariates = tuple((covariates or {}).items())
        self.levers = levers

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
        return both

    def __repr__(self) -> str:
        return f"Scenario({self.name!r})"

    def change_parameters(self, params: Params) -> dict[str, Any]:
        changed = dict(params)
        known = Parameters(Parameter(name) for name in params)
        for pattern, change in self.parameters:
            for name in known.match(pattern):
                changed[name] = change(changed[name]) if callable(change) else change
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
            changed[name] = change(old) if callable(change) else change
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
