"""What a user declares of an equilibrium, and the checks that its parts agree."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from structest.core.dataset import Dataset
from structest.core.errors import DataError, SpecificationError, did_you_mean
from structest.dynamic.lives.cohort import first_values
from structest.dynamic.model import DynamicChoice
from structest.dynamic.parts import Function
from structest.estimators.user_model import DeclaredParameters, UserModel

WEIGHT = "weight"


def periods_of(member: DynamicChoice) -> list[int]:
    return list(member.periods or range(member.follow_up))


def _plain(given: Any) -> Any:
    """As tuples, since settings are compared."""
    if isinstance(given, Mapping | pd.DataFrame):
        return {name: _plain(values) for name, values in given.items()}
    if isinstance(given, list | tuple | range | np.ndarray | pd.Series):
        return tuple(map(_plain, given))
    return given.item() if isinstance(given, np.generic) else given


class EquilibriumSettings(UserModel):
    models: DynamicChoice | dict[str, DynamicChoice]
    feedback: Function
    guesses: dict[str, tuple[float | tuple[float, ...], ...]] = Field(min_length=1)
    population: dict[str, Any] = {}
    figures: Function | None = None
    start: DeclaredParameters = ()

    _as_tuples = field_validator("guesses", "population", mode="before")(_plain)

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        counts = {len(each) for each in self.guesses.values()}
        if len(counts) > 1 or min(counts) < 2:
            raise ValueError(
                'give each path as many guesses as the others, and two or more, as in {"prevalence"'
                ": [0.01, 0.5]}. The later ones test whether there is another equilibrium."
            )
        covariates = [name for member in self._members.values() for name in member.covariates]
        for name, guesses in self.guesses.items():
            if name not in covariates:
                hint = did_you_mean(name, covariates)
                raise ValueError(f'the path "{name}" is no covariate of a model. {hint}')
            shapes = self._shapes(name)
            if len(shapes) > 1 or {np.shape(guess) for guess in guesses} - {(), *shapes}:
                raise ValueError(
                    f'the models and the guesses differ on the length of "{name}". It has a value '
                    "for each period if a model has it in `expectations`, and otherwise one."
                )
        for member in self._members.values():
            if member.reforms:
                raise ValueError("a model has `reforms`. Give them as a scenario instead.")
            read = [name for each in member._formulas.values() for name in each.variables]
            for name in member._columns_of([*read, *member._entry_variables]) & {*self.guesses}:
                raise ValueError(f'a formula reads the path "{name}". Use it in a function.')
        for name in set(self.population) - set(self._members) if self._several else ():
            raise ValueError(f'population names "{name}". Give a table for each model, by name.')
        return self

    @property
    def _several(self) -> bool:
        return isinstance(self.models, dict)

    @property
    def _members(self) -> dict[str, DynamicChoice]:
        return self.models if isinstance(self.models, dict) else {"": self.models}

    @property
    def _first(self) -> DynamicChoice:
        return next(iter(self._members.values()))

    def _with_people(self) -> list[tuple[DynamicChoice, Dataset]]:
        with jax.core.eval_context():  # this may be called while JAX traces something
            return list(zip(self._members.values(), _populations(self), strict=True))

    def _paths_of(self, member: DynamicChoice) -> list[str]:
        return [name for name in self.guesses if name in member.covariates]

    def _shapes(self, path: str) -> set[tuple[int, ...]]:
        return {
            (len(periods_of(member)),) if path in member.expectations else ()
            for member in self._members.values()
            if path in member.covariates
        }

    def _guess(self, number: int) -> dict[str, np.ndarray]:
        return {
            name: np.full(self._shapes(name).pop(), each[number], float)
            for name, each in self.guesses.items()
        }

    def _stand_ins(self, member: DynamicChoice, columns: Any) -> dict[str, float]:
        """A value for each path, with which a model can read and check a table."""
        for name in set(self._paths_of(member)) & set(columns):
            raise SpecificationError(
                f'The equilibrium gives "{name}", so a table cannot. Rename or remove that column.'
            )
        return {name: float(np.mean(self.guesses[name][0])) for name in self._paths_of(member)}


@lru_cache(maxsize=8)
def _populations(model: EquilibriumSettings) -> tuple[Dataset, ...]:
    """Each model's people, as that model reads them."""
    found = []
    for name, member in model._members.items():
        given = model.population.get(name, {}) if model._several else model.population
        source = f"the population {name}".strip()
        lengths = {len(values) for values in given.values() if isinstance(values, tuple)} or {1}
        if len(lengths) > 1:
            raise DataError(source, ["its columns differ in length."])
        count = lengths.pop()
        usual = {**first_values(member), WEIGHT: 1 / max(count, 1), member.choice: None}
        columns = usual | given | model._stand_ins(member, given) | {member.unit: range(count)}
        try:
            found.append(member.read(pd.DataFrame(columns), weights=WEIGHT))
        except DataError as error:
            raise DataError(source, error.problems) from None
    return tuple(found)
