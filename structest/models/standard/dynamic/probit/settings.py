"""What a user declares of the shocks and the wages."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, field_validator, model_validator

from structest.core.errors import SpecificationError, did_you_mean
from structest.core.parameters import Params
from structest.models.standard.dynamic.settings import DynamicSettings, Function, number_of

Choice = str | int | float


class ProbitSettings(DynamicSettings):
    _correlated: ClassVar[bool] = True

    periods: tuple[int, ...] = Field(min_length=1)
    shocks: Literal["normal"] = "normal"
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

    @model_validator(mode="after")
    def _shocks_agree(self) -> Self:
        pairs = list(self.correlation)
        for setting, named in (
            ("sd", self.sd),
            ("correlation", [choice for pair in pairs for choice in pair]),
            ("log_wage", self.log_wage),
            ("wage_error", self.wage_error),
        ):
            for choice in (choice for choice in named if choice not in self.choices):
                hint = did_you_mean(choice, self.choices)
                raise ValueError(f'{setting} names "{choice}", which is no choice. {hint}')
        for setting in ("sd", "correlation", "wage_error"):
            self._require_parameters(setting, getattr(self, setting).values())
        for choice in (choice for choice in self.choices if choice not in self.sd):
            raise ValueError(f'sd gives no standard deviation for "{choice}".')
        for choice in (choice for choice in self.wage_error if choice not in self.log_wage):
            raise ValueError(f'wage_error names "{choice}", which has no log_wage.')
        if len({frozenset(pair) for pair in pairs if pair[0] != pair[1]}) < len(pairs):
            raise ValueError("correlation must name each pair of different choices at most once.")
        taken = [self.unit, self.period, self.choice, *self.states, *self.covariates]
        if self.log_wage and self.wage in [*taken, *self.observed]:
            raise ValueError(f'"{self.wage}" names both the wage and another variable.')
        if self.points <= 2 * len(self.choices):
            raise ValueError("points must be more than twice the number of choices.")
        self._require_valid_shocks(self.starting_values(), "the starting values")
        return self

    @property
    def _paid(self) -> tuple[bool, ...]:
        return tuple(choice in self.log_wage for choice in self.choices)

    def _by_choice(self, setting: Mapping[Choice, float | str], params: Params) -> list[Any]:
        return [number_of(setting.get(choice, 0.0), params) for choice in self.choices]

    def _correlations(self, params: Params) -> list[list[Any]]:
        both = self.correlation | {pair[::-1]: value for pair, value in self.correlation.items()}
        return [
            [
                number_of(both.get((one, other), float(one == other)), params)
                for other in self.choices
            ]
            for one in self.choices
        ]

    def _factor(self, params: Params) -> Array:
        """The Cholesky factor of the shocks' covariance, or NaN if there is none."""
        sd = jnp.array(self._by_choice(self.sd, params), float)
        root = jnp.linalg.cholesky(jnp.array(self._correlations(params), float))
        return sd[:, None] * root + jnp.where((sd > 0).all(), 0.0, jnp.nan)

    def _wage_errors(self, params: Params) -> Array:
        errors = jnp.array(self._by_choice(self.wage_error, params), float)
        return errors + jnp.where(errors >= 0, 0.0, jnp.nan)

    def _require_valid_shocks(self, params: Params, at: str) -> None:
        sds, errors = (self._by_choice(setting, params) for setting in (self.sd, self.wage_error))
        for choice, sd, error in zip(self.choices, sds, errors, strict=True):
            if not sd > 0:
                raise SpecificationError(
                    f'The sd of "{choice}" is {sd:g} at {at}; it must be above 0.'
                )
            if not error >= 0:
                raise SpecificationError(
                    f'The wage_error of "{choice}" is {error:g} at {at}; it must be 0 or more.'
                )
        if not np.linalg.eigvalsh(np.array(self._correlations(params), float))[0] > 0:
            raise SpecificationError(
                f"No shocks can have these correlations together, at {at}: their matrix is not "
                "positive definite. Move them toward 0."
            )
