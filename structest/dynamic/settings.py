"""What a user declares of a dynamic model, and the checks that its parts agree."""

import math
from collections.abc import Iterable, Sized
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from structest.blocks.shocks import Shocks
from structest.core.errors import check_limit, did_you_mean
from structest.core.parameters import Parameters
from structest.core.scenario import Scenario
from structest.data.expressions import parse_expression, variables_in
from structest.data.formula import Formula, parse_formula
from structest.dynamic.methods.settings import CorrelatedShocks, Saving
from structest.dynamic.parts import AR1, Function, Measure, News, PresentBias, Step, Trait, Types
from structest.dynamic.states import Choices, States, Steps, as_steps
from structest.engine.graph import MOST_PERIODS
from structest.estimators.user_model import UserModel

HIGHEST_DISCOUNT = 1 - 1e-9
CHOICES, PRIOR = "choices", "prior"
"""The names of the likelihood's part for the rows, and of the logit over types."""

RESPOND, REFORMS = "respond", "reforms"
"""The levers of every dynamic model. When false, they hold behaviour and undo its `reforms`."""

# What each of these cannot be combined with.
_UNSUPPORTED = {
    "an infinite horizon": (
        "terminal",
        "trait",
        "news",
        "reforms",
        "_foreseen",
        "_correlated",
        "_saving",
        "_bias",
    ),
    "saving": ("unknown", "actual", "trait", "_correlated"),
}
_WORDS = {
    "_foreseen": "a foreseen covariate",
    "_correlated": "correlated shocks",
    "_saving": "saving",
    "_bias": "present bias",
}


class DynamicSettings(UserModel):
    states: States = Field(min_length=1)
    choices: Choices
    utility: Function
    transition: Steps
    discount: float | str | PresentBias
    periods: tuple[int, ...] | None = Field(None, min_length=1)
    terminal: Function | None = None
    available: Function | None = None
    shocks: Shocks | CorrelatedShocks = "logit"
    continuous: tuple[str, ...] = ()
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

    saving: Saving | None = None
    types: Types | None = None
    indices: dict[str, str] = {}
    derived: dict[str, str] = {}
    categories: dict[str, tuple[str, ...]] = {}
    inputs: Function | None = None
    trait: Trait | None = None
    news: dict[str, News] = {}
    measures: dict[str, Measure] = {}
    levers: dict[str, float] = {}
    reforms: tuple[Scenario, ...] = ()
    entry: dict[str, float | str] | None = None
    staging: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...] = ()
    support: Function | None = None
    check: bool = True

    @field_validator("periods", mode="before")
    @classmethod
    def _counted(cls, periods: Any) -> Any:
        periods = range(periods) if isinstance(periods, int) else periods
        if isinstance(periods, Sized):
            check_limit("The horizon", len(periods), MOST_PERIODS)
        return periods

    @field_validator("types", mode="before")
    @classmethod
    def _a_count(cls, types: Any) -> Any:
        return Types(types) if isinstance(types, int) else types

    @model_validator(mode="after")
    def _parts_combine(self) -> Self:
        for case, holds in (("an infinite horizon", not self.periods), ("saving", self._saving)):
            for name in (name for name in _UNSUPPORTED[case] if holds and getattr(self, name)):
                cure = "Leave one out" if self.periods else "Set periods, for a finite horizon"
                raise ValueError(
                    f"{_WORDS.get(name, name)} cannot be combined with {case}. {cure}."
                )
        if self._saving and self.shocks != "logit":
            raise ValueError("saving needs logit shocks.")
        if self.shocks == "normal" and len(self.choices) != 2 and not self._correlated:
            raise ValueError('normal shocks need two choices. Use "logit", or st.CorrelatedShocks.')
        return self

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        part, starts = self._correlated or self._saving, self.starting_values()
        for setting, values in (
            {"discount": [self._delta, *dict(self._bias or {}).values()]}
            | (part._named if part else {})
        ).items():
            self._require_among(
                setting, [x for x in values if isinstance(x, str)], self._plain_names
            )
        self._require_among("continuous", self.continuous, self.states)
        for name in (name for name in self.continuous if len(self.states[name]) < 2):
            raise ValueError(f'the continuous state "{name}" needs two values or more.')
        for step in (*as_steps(self.transition), *self._true_steps):
            if isinstance(step, AR1) and step.state not in self.continuous:
                raise ValueError(f'AR1 moves "{step.state}", so list it in `continuous`.')
        self._require_among("hidden", self.hidden, self.states)
        self._require_among("unknown", self.unknown, self.states)
        self._require_among("expectations", self.expectations, self.covariates)
        settable = [self.period, *self.states, *self.covariates, *self._off_graph]
        self._require_among("entry", self.entry or (), settable)
        for parts, _ in self.staging:
            self._require_among("staging", parts, [CHOICES, *self.measures])
        variables = [self.unit, self.period, self.choice, *self.states, *self.covariates]
        variables += [*self.observed, *self.derived, *(part._own_columns if part else ())]
        variables += [*self.news, *([self.trait.name] if self.trait else ())]
        named = [*self._plain_names, *self.indices, *self.levers]
        for names in (variables, named, [CHOICES, "log_prior", *self.measures]):
            for twice in (name for name in names if names.count(name) > 1):
                raise ValueError(f'"{twice}" names two things. Give each a name of its own.')
        for name in {
            RESPOND,
            REFORMS,
            "parameters",
            "covariates",
            "during",
            "announced",
            "calendar",
        } & {*self.levers, *self.news}:
            raise ValueError(f'"{name}" is a keyword of every scenario. Choose another name.')
        for name, formula in self._formulas.items():
            for state in self._columns_of(formula.variables) & set(self.states):
                if name != PRIOR:
                    raise ValueError(
                        f'the index {name} reads the state "{state}". Use it in utility.'
                    )
        if part:
            part._require_agreement(self, starts)
        _ = self._varying
        return self

    @model_validator(mode="after")
    def _values_agree(self) -> Self:
        discount = self.starting_values().get(str(self._delta), self._delta)
        combinations = math.prod(map(len, self.states.values())) * len(self.periods or [0])
        faults = {
            'a choice cannot be named "value", which is an outcome.': "value" in self.choices,
            "transition needs at least one step.": not self.transition,
            "the states have too many combinations to number.": combinations * len(self.choices)
            > 2**60,
            "give `observed` and `density` together.": bool(self.observed) != bool(self.density),
            "`prior` is for hidden or unknown states, and there are none.": self.prior
            and not self._latent,
            "she must know at least one state.": set(self.states) <= set(self.unknown),
            "periods must rise by one, as range(20, 45) does.": self.periods
            and np.any(np.diff(self.periods) != 1),
            "the discount factor must be 0 or more.": not float(discount) >= 0,
            "with no last period, the discount factor must be below 1.": not self.periods
            and float(discount) > HIGHEST_DISCOUNT,
            "news reaches her through `inputs`, and there are none.": self.news and not self.inputs,
            "news with `reveal` needs a trait.": not self.trait
            and any(news.reveal for news in self.news.values()),
            "each of the reforms needs `during`.": any(
                each.regime().changes_anything for each in self.reforms
            ),
            'an index cannot be named "prior".': PRIOR in self.indices,
        }
        for message in (message for message, at_fault in faults.items() if at_fault):
            raise ValueError(message)
        return self

    @staticmethod
    def _require_among(setting: str, names: Iterable[str], known: Iterable[str]) -> None:
        for name in (name for name in names if name not in known):
            raise ValueError(f'{setting} names "{name}". {did_you_mean(name, known)}')

    @property
    def choice_names(self) -> list[str]:
        """Each choice as the name of an outcome or a column."""
        return [c if isinstance(c, str) else f"{self.choice}_{c:g}" for c in self.choices]

    @property
    def _correlated(self) -> CorrelatedShocks | None:
        """The part, which `st.DynamicProbit` is itself."""
        return next((x for x in (self, self.shocks) if isinstance(x, CorrelatedShocks)), None)

    @property
    def _bias(self) -> PresentBias | None:
        return self.discount if isinstance(self.discount, PresentBias) else None

    @property
    def _delta(self) -> float | str:
        """The long-run discount factor."""
        return self.discount.delta if isinstance(self.discount, PresentBias) else self.discount

    @property
    def _saving(self) -> Saving | None:
        return self if isinstance(self, Saving) else self.saving

    @property
    def _off_graph(self) -> list[str]:
        """The states that lie on no grid of the graph."""
        return [self._saving.cash] if self._saving else []

    @property
    def _type_count(self) -> int:
        return self.types.count if self.types else 1

    @property
    def _plain_names(self) -> list[str]:
        """The parameters in `start`, other than those that only start an index."""
        return [parameter.name for parameter in self.start if parameter.name not in self.indices]

    @property
    def _varying(self) -> list[str]:
        """Those that differ by type. A parameter that is tied to one of them differs too."""
        if self.types is None:
            return []
        plain, asked = (
            Parameters(p for p in self.start if p.name not in self.indices),
            self.types.varying,
        )
        by_formula = any(any(formula.by_type) for formula in self._formulas.values())
        chosen = plain.match((() if by_formula else plain.layout.free) if asked is None else asked)
        return [name for name, p in plain.items() if name in chosen or p.tied_to in chosen]

    @property
    def _formulas(self) -> dict[str, Formula]:
        formulas = {name: parse_formula(text, types=True) for name, text in self.indices.items()}
        return formulas | ({PRIOR: parse_formula(self.types.prior)} if self.types else {})

    def _columns_of(self, variables: Iterable[str]) -> set[str]:
        """The columns that these variables are, or are `derived` from."""
        return {
            column
            for name in variables
            for column in (
                variables_in(parse_expression(self.derived[name]))
                if name in self.derived
                else [name]
            )
        }

    def _expected(self, rule: str) -> list[str]:
        return [name for name, own in self.expectations.items() if own == rule]

    @property
    def _foreseen(self) -> list[str]:
        return self._expected("foreseen")

    @property
    def _current(self) -> list[str]:
        """The covariates of which she knows only the present value."""
        return self._expected("constant")

    @property
    def _learns(self) -> bool:
        """Whether what she expects can change, so that she solves her problem more than once."""
        return bool(self.news or self._current or self.reforms)

    @property
    def _calendars(self) -> list[str]:
        return [r.calendar for each in self.reforms for r in each.dated if r.calendar]

    @property
    def _entry_variables(self) -> list[str]:
        """Those that `entry` and the times of news and reforms read."""
        given = [
            *(self.entry or {}).values(),
            *(at for news in self.news.values() for at in news.at),
            *self._calendars,
        ]
        return [
            n
            for text in given
            if isinstance(text, str)
            for n in variables_in(parse_expression(text))
        ]

    @property
    def _measured(self) -> dict[str, tuple[str, ...]]:
        """Each measure's columns."""
        return {n: (n,) if m.columns is None else m.columns for n, m in self.measures.items()}

    @property
    def _event_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.news, *sum(self._measured.values(), ())]))

    @property
    def _latent(self) -> list[str]:
        """The states that the data need not show."""
        return [name for name in self.states if name in (*self.hidden, *self.unknown)]

    @property
    def _between(self) -> list[str]:
        """The states that the data may show between their values."""
        return [name for name in self.continuous if name not in self._latent]

    @property
    def _averaged(self) -> bool:
        """Whether a row's choice is an average over several states that she may be in."""
        return bool(self.hidden or self._between)

    @property
    def _processes(self) -> list[AR1]:
        """Those whose moves are scored by their density."""
        return [
            x
            for x in self._true_steps
            if isinstance(x, AR1) and x.scored and x.state in self._between
        ]

    @property
    def _true_steps(self) -> tuple[Function, ...]:
        return as_steps(self.actual or self.transition)

    @property
    def _sums_choices(self) -> bool:
        """Whether a row whose choice is empty is scored."""
        says = all(isinstance(step, Step | AR1) for step in self._true_steps)
        return self.unobserved_choices == "sum" or (bool(self._latent) and not says)

    @property
    def _scored_steps(self) -> list[bool]:
        usual = self.score_transitions or self._sums_choices
        return [
            step.scored if isinstance(step, Step) else usual and not isinstance(step, AR1)
            for step in self._true_steps
        ]

    @property
    def _follows_moves(self) -> bool:
        """Whether the likelihood looks from one row to the next."""
        return any(self._scored_steps) or bool(self._latent or self._processes)
