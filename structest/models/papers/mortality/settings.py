"""The settings of the mortality model. The defaults are the published specification."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from structest.core.errors import SpecificationError
from structest.core.settings import Settings
from structest.data.formula import CONSTANT, parse_formula
from structest.data.reader import TableModel
from structest.models.papers.mortality.sources import published_figures

Risk = Literal["P1", "P2", "P3", "P4"]
Scaling = Literal["table", "gap"]
SEXES = {"men": "male", "women": "female"}
"""The name of each sex in settings and parameters, and its value in the data."""

CATEGORIES = {
    "education": ("none", "literate", "primary", "lower_secondary", "higher_secondary"),
    "residence": ("rural", "abidjan", "other_cities"),
}
ANSWERS = ("partners", "used_condom", "knows_someone", "spouse_only")
MOST_PARTNERS = 20
LAST_AGE = 87
ADULT_GROUPS = 16
"""The five-year groups from 5-9 to 80-84."""

_Share = Annotated[float, Field(gt=0, lt=1)]
_Years = Annotated[float, Field(ge=15, le=80)]
_ByGroup = Annotated[
    tuple[Annotated[float, Field(allow_inf_nan=False)], ...],
    Field(min_length=ADULT_GROUPS, max_length=ADULT_GROUPS),
]


class Respondents(Settings):
    """The equations of one sex.

    `most_partners` is the top category of the count; at 1 the ordered probit is a probit.
    `spouse_only` is the formula of the probit behind P3, or "" to do without it. `pooled` maps
    a column to the levels that count as another level in this sex's equations.
    """

    covariates: str
    first_age: int = Field(default=15, ge=5)
    last_age: int = Field(lt=LAST_AGE)
    most_partners: int = Field(ge=1, le=MOST_PARTNERS)
    spouse_only: str
    transmission: float = Field(gt=0, le=1)
    pooled: dict[str, dict[str, str]] = {}

    @field_validator("covariates", "spouse_only")
    @classmethod
    def _parses(cls, text: str) -> str:
        formula = parse_formula(text or "1")
        for name in set(formula.variables) & {*ANSWERS, "sex", CONSTANT}:
            raise ValueError(f'"{name}" cannot be a covariate: the model gives it its own place.')
        if () not in formula.terms:
            raise ValueError("the formula needs its constant; remove the 0 or the -1.")
        return text

    @model_validator(mode="after")
    def _ages_agree(self) -> Self:
        if self.last_age < self.first_age:
            raise ValueError("last_age is below first_age.")
        return self

    @property
    def variables(self) -> list[str]:
        """The columns that the equations read."""
        names = parse_formula(self.covariates or "1").variables
        if self.spouse_only:
            names = [*names, *parse_formula(self.spouse_only).variables, "ever_married"]
        return list(dict.fromkeys(names))


class Men(Respondents):
    covariates: str = (
        "age_group + ever_married + household_head + education + household_size + residence"
    )
    last_age: int = Field(default=59, lt=LAST_AGE)
    most_partners: int = Field(default=4, ge=1, le=MOST_PARTNERS)
    spouse_only: str = "1"
    transmission: float = Field(default=0.1, gt=0, le=1)


class Women(Respondents):
    covariates: str = "age_group + ever_married + education + household_size + residence"
    last_age: int = Field(default=49, lt=LAST_AGE)
    most_partners: int = Field(default=1, ge=1, le=MOST_PARTNERS)
    spouse_only: str = ""
    transmission: float = Field(default=0.2, gt=0, le=1)
    pooled: dict[str, dict[str, str]] = {"education": {"higher_secondary": "lower_secondary"}}


class Projection(Settings):
    """What the life tables must return, without AIDS and with it, in each of `years`."""

    years: tuple[int, ...] = Field(min_length=1)
    infant_mortality: tuple[_Share, ...]
    infant_mortality_aids: tuple[_Share, ...]
    under_five_mortality: tuple[_Share, ...]
    under_five_mortality_aids: tuple[_Share, ...]
    life_expectancy_men: tuple[_Years, ...]
    life_expectancy_men_aids: tuple[_Years, ...]
    life_expectancy_women: tuple[_Years, ...]
    life_expectancy_women_aids: tuple[_Years, ...]

    @model_validator(mode="after")
    def _series_agree(self) -> Self:
        series = {name: np.array(values) for name, values in self}
        for name, values in series.items():
            if len(values) != len(self.years):
                raise ValueError(f"{name} has {len(values)} values for {len(self.years)} years.")
        if np.any(np.diff(self.years) <= 0):
            raise ValueError("years must rise.")
        for low, high in [
            ("infant_mortality", "under_five_mortality"),
            ("infant_mortality_aids", "under_five_mortality_aids"),
            ("infant_mortality", "infant_mortality_aids"),
            ("under_five_mortality", "under_five_mortality_aids"),
            ("life_expectancy_men_aids", "life_expectancy_men"),
            ("life_expectancy_women_aids", "life_expectancy_women"),
        ]:
            for year in series["years"][series[low] > series[high]]:
                raise ValueError(f"in {year}, {low} is above {high}.")
        return self

    def at(self, year: float) -> dict[str, float]:
        """Each series in one year, interpolated linearly."""
        if not self.years[0] <= year <= self.years[-1]:
            raise SpecificationError(
                f"The year is {year:g}, but the projection runs from {self.years[0]} to "
                f"{self.years[-1]}. Choose a year in it, or give a longer projection."
            )
        return {n: float(np.interp(year, self.years, values)) for n, values in self if n != "years"}


class Ledermann(Settings):
    """log10(`per` · q) = intercept + slope · log10(100 − e0), for ages 5-9 to 80-84."""

    men_intercepts: _ByGroup
    men_slopes: _ByGroup
    women_intercepts: _ByGroup
    women_slopes: _ByGroup
    per: Literal[1, 1000] = 1


class MortalitySettings(TableModel):
    men: Men = Men()
    women: Women = Women()
    categories: dict[str, tuple[str, ...]] = CATEGORIES
    knows_someone: bool = True
    partner_prevalence: float = Field(default=0.068, gt=0, le=1)

    risk: Risk = "P1"
    year: float = 2002
    projection: Projection = Projection(**published_figures()["projection"])
    ledermann: Ledermann | None = None
    aids_scaling: Scaling = "table"

    @field_validator("categories")
    @classmethod
    def _adds_to_the_published(cls, given: dict[str, Any]) -> dict[str, Any]:
        return CATEGORIES | given

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        self.projection.at(self.year)
        for sex, group in self.sexes.items():
            for column in set(group.pooled) & set(group.variables):
                pairs, levels = group.pooled[column], self.categories.get(column, ())
                for level in sorted({*pairs, *pairs.values()} - set(levels)):
                    raise ValueError(
                        f'{sex}.pooled names "{level}", which categories does not list for '
                        f"{column}. List it, or set pooled to {{}}."
                    )
                for level in set(pairs) & set(pairs.values()):
                    raise ValueError(f'{sex}.pooled both removes "{level}" and adds to it.')
        return self

    @property
    def sexes(self) -> dict[str, Respondents]:
        return {"men": self.men, "women": self.women}
