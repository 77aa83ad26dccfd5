"""The settings of the fertility model. The defaults are the published specification."""

from ast import unparse
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from structest.blocks.shocks import Shocks
from structest.blocks.survival import HIV_SURVIVAL_SCALE, OTHER_MORTALITY
from structest.core.limits import TypeCount
from structest.core.scenario import Scenario
from structest.data.births.panel import ENDED, IN_UNION, SINGLE
from structest.data.expressions import variables_in
from structest.data.formula import Formula, parse_formula
from structest.data.reader import TableModel
from structest.models.papers.fertility.extension import NO_EXTENSION, FertilityExtension
from structest.models.papers.fertility.unions import with_unions
from structest.results.effects.payoff_terms import PayoffTerms

YOUNG_AGES = 4
CHILD_RATES = tuple(f"child_mortality_{age}" for age in range(YOUNG_AGES))
STERILITY_AGE = 35
"""The age at which the parameter `sterility` is the log odds."""

_Rate = Annotated[float, Field(ge=0, lt=1000)]
_Rates = tuple[_Rate, _Rate, _Rate, _Rate]
_TASTES = "type + region + schooling + polygamous"
_RISKS = "duration + schooling + land_high + polygamous + region"
_TIME = frozenset({"age", "t", "duration", "year"})
_SUPPLIED = {
    "income": _TIME | {"children"},
    "prior": _TIME | {"children"},
    "child_hazard": frozenset(),
}


class FertilitySettings(TableModel):
    types: TypeCount = 4
    hiv: bool = True
    beliefs: bool = True
    child_deaths: bool = True
    consumption: bool = True
    survivors: bool | None = None
    shocks: Shocks = "normal"
    spacing: int = Field(default=1, ge=1, le=YOUNG_AGES)
    sterility: bool = False
    parity_tastes: int = Field(default=0, ge=0, le=6)
    premarital: bool = False
    union_ends: bool = False
    union_years: int = Field(default=0, ge=0, le=5)
    most_children: int | None = Field(default=None, ge=1)

    lambda2: str = _TASTES
    lambda3: str = _TASTES
    lambda4: str = "1"
    perceived: str = f"type + type:t + type:I(t**2) + {_RISKS}"
    actual: str = f"type + t + I(t**2) + {_RISKS}"
    prior: str = (
        "region + schooling + polygamous + I(marriage_age - 12) + I(birth_year - 1965) + children:t"
    )
    income: str = (
        "I(region == 'Balaka') + I(region == 'Mchinji') + land_high + children + t + I(t**2)"
    )
    child_hazard: str | None = None
    categories: dict[str, tuple[str, ...]] = {
        "region": ("Mchinji", "Balaka", "Rumphi"),
        "schooling": ("none", "primary", "secondary"),
    }

    first_age: int = Field(default=13, ge=8)
    last_choice_age: int = Field(default=44, le=59)
    last_age: int = Field(default=60, le=110)
    cost_ages: tuple[int, ...] = (20, 25, 30, 35, 40)
    orphan_age: int = Field(default=15, ge=1)
    consumption_unit: float = Field(default=1000.0, gt=0)
    survival_scale: dict[int, Annotated[float, Field(gt=0)]] = Field(
        default=HIV_SURVIVAL_SCALE, min_length=1
    )
    survival_shape: float = Field(default=2.0, gt=0)
    child_mortality: _Rates = (115.0, 26.0, 18.0, 8.0)
    child_mortality_hiv: _Rates = (331.0, 128.0, 87.0, 41.0)
    other_mortality: float = Field(default=OTHER_MORTALITY, gt=0, lt=1000)
    extension: FertilityExtension | None = None
    expectations: dict[str, Literal["constant", "foreseen"]] = {}
    reforms: tuple[Scenario, ...] = ()

    @field_validator("lambda2", "lambda3", "lambda4", "perceived", "actual", "prior", "income")
    @classmethod
    def _parses(cls, text: str) -> str:
        parse_formula(text, types=True)
        return text

    @model_validator(mode="after")
    def _ages_agree(self) -> Self:
        if not self.first_age < self.last_choice_age < self.last_age - YOUNG_AGES:
            raise ValueError(
                "the ages must rise from first_age to last_choice_age, and last_age must be at "
                f"least {YOUNG_AGES + 1} above that."
            )
        if np.any(np.diff([self.first_age, *self.cost_ages, self.last_choice_age + 1]) <= 0):
            raise ValueError("cost_ages must rise, from above first_age up to last_choice_age.")
        if self.shocks == "normal" and len(self.extended.choices or ()) > 2:
            raise ValueError('normal shocks need two choices. Use shocks="logit".')
        for name, formula in self.formulas.items():
            changing = {*_SUPPLIED["prior"], *(self.expectations if name == "child_hazard" else ())}
            for variable in changing.intersection(formula.variables) - self.supplied(name):
                raise ValueError(f'{name} cannot use "{variable}", which changes over her life.')
        for name in self.expectations.keys() - self.covariates:
            raise ValueError(f'expectations names "{name}", which is no covariate of a formula.')
        income = self.formulas.get("income", parse_formula("1"))
        for term in (
            t for t in income.terms if any("children" in variables_in(income.factors[k]) for k in t)
        ):
            if [unparse(income.factors[k]) for k in term] != ["children"]:
                raise ValueError('income may hold "children" only as a term of its own.')
        return self

    @model_validator(mode="after")
    def _additions_agree(self) -> Self:
        own = self.extension or NO_EXTENSION
        if self.child_hazard is not None and not self.child_deaths:
            raise ValueError("child_hazard needs child_deaths.")
        if self.child_hazard is not None and any(self.formulas["child_hazard"].by_type):
            raise ValueError("child_hazard takes covariates, and no types.")
        if self.union_years and not self.has_unions:
            raise ValueError(
                'union_years needs premarital or union_ends. Without them, put "duration" in a '
                "formula."
            )
        if self.sterility and own.choices:
            raise ValueError("sterility does not say which of an extension's choices she makes.")
        if self.has_unions and "union" in (*own.states, *own.covariates):
            raise ValueError('"union" is in use already. Give the extension\'s another name.')
        for name, formula in self.formulas.items() if self.premarital else ():
            for variable in {"duration", "marriage_age"} & set(formula.variables):
                raise ValueError(
                    f'with premarital, marriage is an outcome, so {name} cannot use "{variable}".'
                )
        return self

    @property
    def _free_payoffs(self) -> PayoffTerms | None:
        """What the check of form adds to her utility."""
        return None

    @property
    def history_columns(self) -> list[str]:
        """What the declared model reads of a woman's whole history. `columns.py` makes them."""
        tests = [
            "last_negative",
            "first_positive",
            "entry",
            "last_alive",
            "dead_by",
            "spared",
            "checked",
        ]
        fates = [f"{fate}_{age}" for fate in ("lived", "died") for age in range(YOUNG_AGES)]
        own = ["proven", "entered", "result_at", *tests * self.hiv]
        return [f"_{name}" for name in (*own, *fates * (self.child_hazard is not None))]

    @property
    def statuses(self) -> tuple[int, ...]:
        """The values of `union` in the years that are modelled. She enters at the first."""
        return (SINGLE,) * self.premarital + (IN_UNION,) + (ENDED,) * self.union_ends

    @property
    def has_unions(self) -> bool:
        return len(self.statuses) > 1

    @property
    def extended(self) -> FertilityExtension:
        """All that is added to the paper's states: the user's extension, and her unions."""
        own = self.extension or NO_EXTENSION
        if not self.has_unions:
            return own
        return with_unions(
            own, self.statuses, self.first_age, self.last_choice_age, self.union_years
        )

    @property
    def child_tastes(self) -> list[str]:
        """The extra utility of her first, second, ... living child."""
        return [f"taste_child_{order}" for order in range(1, self.parity_tastes + 1)]

    @property
    def spacing_costs(self) -> list[str]:
        """The costs of a birth 2, 3, ... years after the last. That of 1 year is lambda5."""
        return [f"spacing_{years}" for years in range(2, self.spacing + 1)]

    @property
    def ages(self) -> np.ndarray:
        return np.arange(self.first_age, self.last_age + 1)

    @property
    def choice_years(self) -> int:
        return self.last_choice_age + 1 - self.first_age

    @property
    def has_beliefs(self) -> bool:
        """Whether the perceived hazard is an equation of its own, with bean reports."""
        return self.hiv and self.beliefs

    @property
    def cost_groups(self) -> dict[str, tuple[int, int]]:
        """The name, first age and last age of each shifter of the cost of pregnancy."""
        ends = [*self.cost_ages[1:], self.last_choice_age + 1]
        return {
            f"lambda4_{a}_{b - 1}": (a, b - 1) for a, b in zip(self.cost_ages, ends, strict=False)
        }

    @property
    def formulas(self) -> dict[str, Formula]:
        """The equations that are switched on."""
        active = {
            "lambda2": True,
            "lambda3": True,
            "lambda4": True,
            "perceived": self.has_beliefs,
            "actual": self.hiv,
            "prior": self.types > 1,
            "income": self.consumption,
            "child_hazard": self.child_hazard is not None,
        }
        return {n: parse_formula(getattr(self, n), types=True) for n, on in active.items() if on}

    @staticmethod
    def supplied(equation: str) -> frozenset[str]:
        """The variables that change over a life, and which this equation may use."""
        return _SUPPLIED.get(equation, _TIME)

    @property
    def covariates(self) -> list[str]:
        """The columns that the formulas and the extension read."""
        used = [name for formula in self.formulas.values() for name in formula.variables]
        used += [each.calendar for reform in self.reforms for each in reform.dated if each.calendar]
        used += ["birth_year"] * ("year" in used)
        return [
            name
            for name in dict.fromkeys([*used, *self.extended.covariates])
            if name not in _SUPPLIED["prior"]
        ]
