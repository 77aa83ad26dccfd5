"""What a policy is worth and what it costs, how much of it lasts, and how much of it is needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jax import Array
from scipy.optimize import brentq, root_scalar

from structest.core.errors import SpecificationError, check_choice
from structest.core.groups import group_names
from structest.core.model import Model
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.core.status import RowStatus, Status
from structest.results.counterfactual import TAKEN, Rows, checked_form, in_order, qualified
from structest.results.effects.form import FormCheck
from structest.results.effects.intervals import LIMITS, ratio_limits
from structest.results.effects.worlds import Quantity, Request, Scenarios, World, scenarios_of
from structest.results.estimates import Estimates
from structest.runtime.xla import entry_point

Lever: TypeAlias = str | Callable[[float], Scenario]
"""A parameter or a column to add an amount to, or a function from an amount to a scenario."""

Cost: TypeAlias = str | Mapping[str, float]
"""The outcome that is the payer's spending, or the price paid for each unit of some outcomes."""

ESTIMATES = ("estimate", *LIMITS, "status")
"""The columns after those that say which scenario, quantity and group a row is."""

_WELFARE, _SINCE = "welfare", "since_reform"
_STEP = 1e-4  # of the amount, for the slope in it


class Answer(NamedTuple):
    """A value for each group, which comes from these `outcomes` of the `world`."""

    name: str
    quantity: Quantity
    world: World
    outcomes: Sequence[str]
    denominator: Quantity | None = None


@dataclass(eq=False)
class WhileItHolds(World):
    """Each outcome's sum over the `times` since a reform, each with its weight."""

    times: Mapping[int, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._since = next(iter(self.axes.values()))[_SINCE]
        self.axes = {
            n: {a: x for a, x in own.items() if a != _SINCE} for n, own in self.axes.items()
        }

    def outcomes(self, params: Params) -> dict[str, Array]:
        assert self.times is not None and isinstance(self.model, Model)
        late, weight = self.model._periods_late, self.times.get
        return {
            name: values @ np.array([weight(time - late(name), 0.0) for time in self._since])
            for name, values in super().outcomes(params).items()
        }


@dataclass(eq=False)
class Appraiser:
    """The answers that one request asks for, with each world computed once."""

    fit: Estimates
    request: Request
    form: FormCheck | None

    def __post_init__(self) -> None:
        self.model = self.fit.require_model()[0]
        self.baseline = self.model.scenario("baseline")
        self.on_request: tuple[str, ...] = getattr(self.model, "_outcomes_on_request", tuple)()
        self.world = cache(self._world)

    def _world(
        self, scenario: Scenario, outcome: str, of: Scenario, discount: float | None = None
    ) -> World:
        """In the groups `of` a scenario and, given a `discount`, for as long as that holds."""
        request, by = replace(self.request, outcomes=[outcome]), self.request.by
        if discount is None or not of.dated:
            return World(self.fit, scenario, self.model.grouping(by, of), request, self.form)
        if outcome in self.on_request:
            raise SpecificationError(f'"{outcome}" is no sum over time, so it can have no price.')
        first = of.dated[0]
        if of.regime().changes_anything or {each.calendar for each in of.dated} != {first.calendar}:
            raise SpecificationError(
                f'The parts of "{of.name}" do not all have dates on one calendar, so it holds for '
                "no one time. Appraise each part."
            )
        since = {time - first.during[0] for each in of.dated for time in each.during}
        by = self.model.grouping("+".join([*group_names(by), _SINCE]), of)
        return WhileItHolds(
            self.fit, scenario, by, request, self.form, {t: discount**t for t in since}
        )

    def effect(self, scenario: Scenario, outcome: str, discount: float | None = None) -> Answer:
        new, old = (self.world(s, outcome, scenario, discount) for s in (scenario, self.baseline))
        return Answer(f"effect on {outcome}", new - old, new, [outcome])

    def timing(self, scenario: Scenario, outcome: str) -> list[Answer]:
        """The effect, by its timing if the scenario is dated and the outcome is a sum over time."""
        lasting = self.effect(scenario, outcome)
        if (
            not scenario.dated
            or scenario.regime().changes_anything
            or outcome in ("value", *self.on_request)
        ):
            return [lasting]
        short = self.effect(scenario, outcome, 1.0)
        return [
            short._replace(name=f"short-run effect on {outcome}"),
            lasting._replace(name=f"lasting effect on {outcome}"),
            _ratio(f"share of the effect on {outcome} that lasts", lasting, short),
        ]

    def bill(self, scenario: Scenario, cost: Cost, discount: float) -> list[tuple[World, float]]:
        """The worlds whose outcomes, each times its number, sum to the cost."""
        if not 0 < discount <= 1 or (
            discount != 1 and (isinstance(cost, str) or not scenario.dated)
        ):
            raise SpecificationError(
                f"discount is {discount}. It takes a factor above 0 and up to 1, for prices "
                "that are "
                "paid while a dated scenario holds."
            )
        if isinstance(cost, str):
            signs = (scenario, 1.0), (self.baseline, -1.0)
            return [(self.world(each, cost, scenario, None), sign) for each, sign in signs]
        if not (isinstance(cost, Mapping) and cost and all(map(_is_number, cost.values()))):
            raise SpecificationError(
                f'cost is {cost!r}. Name an outcome, or give prices, as in {{"births": 500}}.'
            )
        return [(self.world(scenario, n, scenario, discount), price) for n, price in cost.items()]

    def cost(self, scenario: Scenario, cost: Cost, discount: float) -> Answer:
        worlds, prices = zip(*self.bill(scenario, cost, discount), strict=True)
        each = np.eye(len(worlds[0].levels.values))
        total = Quantity.stacked([world.levels for world in worlds]).combined(np.kron(prices, each))
        return Answer("cost", total, worlds[0], [cost] if isinstance(cost, str) else list(cost))

    def worth_in_money(self, scenario: Scenario, utility: float | str) -> Answer:
        gain = self.effect(scenario, self._welfare(scenario))
        groups = len(gain.quantity.values)
        if isinstance(utility, str):
            check_choice("parameter for utility_of_money", utility, self.fit.params)
            own = _OfParameter(self.fit, self.baseline, None, self.request, self.form, utility)
            below = own.levels.combined(np.ones((groups, 1)))
            return Answer("worth", gain.quantity / below, gain.world, [_WELFARE], below)
        if not (_is_number(utility) and utility > 0):
            raise SpecificationError(f"utility_of_money is {utility!r}; it must be above 0.")
        return Answer(
            "worth", gain.quantity.combined(np.eye(groups) / utility), gain.world, [_WELFARE]
        )

    def worth_in(self, scenario: Scenario, lever: Lever) -> Answer:
        """The equivalent variation: the amount that, at the baseline, is as good as the
        scenario."""
        name = f"worth in {lever}" if isinstance(lever, str) else "equivalent amount"
        moved, outcome = self.scenario_of(lever), self._welfare(scenario)
        world = self.world(scenario, outcome, scenario, None)

        def other(amount: float) -> World:
            return World(self.fit, moved(amount), world.by, world.request, self.form)

        welfare = cache(lambda amount: _at_estimate(other(amount)))
        scale = max(abs(self.fit.params.get(str(lever), 0.0)), 1.0)
        aims, start, step = _at_estimate(world), welfare(0.0), welfare(_STEP * scale)
        if np.allclose(step, start, rtol=1e-13, atol=0, equal_nan=True):
            raise SpecificationError(
                f"Her welfare does not depend on {lever}, so it measures none."
            )
        parts = []
        for k, aim in enumerate(aims):
            with np.errstate(divide="ignore", invalid="ignore"):
                guess = _STEP * scale * (aim - start[k]) / (step[k] - start[k])
            amount = _root_near(lambda x, k=k, aim=aim: welfare(x)[k] - aim, guess)  # type: ignore[misc]
            if np.isnan(amount):
                parts.append(world.levels.combined(np.full((1, len(aims)), np.nan)))
                continue
            h = _STEP * (abs(amount) or scale)
            slope = (welfare(amount + h)[k] - welfare(amount - h)[k]) / (2 * h)
            gap = world - other(amount)
            parts.append(gap.combined(np.eye(len(aims))[[k]] / slope, amount))
        return Answer(name, Quantity.stacked(parts), world, [_WELFARE])

    def _welfare(self, scenario: Scenario) -> str:
        """The name of her welfare as valued when the scenario starts."""
        if _WELFARE not in self.on_request:
            raise SpecificationError("Only a dynamic model says what a policy is worth to her.")
        for reform in scenario.dated[:1]:
            return f"{_WELFARE}@{reform.calendar or ''}@{reform.during[0]}"
        return _WELFARE

    def scenario_of(self, lever: Lever) -> Callable[[float], Scenario]:
        if callable(lever):
            return lambda amount: self.model.scenario(lever(amount))
        columns = self.fit.require_model()[1].frame.select_dtypes("number")
        check_choice("parameter or column of numbers", lever, [*self.fit.params, *columns])
        if lever in self.fit.params and lever in columns:
            raise SpecificationError(
                f'"{lever}" is both a parameter and a column. Give a function from an amount to a '
                "Scenario that changes the one you mean."
            )
        kind = "parameters" if lever in self.fit.params else "covariates"

        def added(amount: float) -> Scenario:
            change: Any = {kind: {lever: lambda old: old + amount}}
            return Scenario(f"change in {lever}", **change)

        return added


@dataclass(eq=False)
class _OfParameter(World):
    parameter: str = ""

    def outcomes(self, params: Params) -> dict[str, Array]:
        return {self.parameter: 1.0 * params[self.parameter]}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.isfinite(value))


def _at_estimate(world: World) -> np.ndarray:
    """The values of its one outcome, for which nothing is compiled."""
    (values,) = world.outcomes(world.derived.fit.params).values()
    return np.ravel(values)


def _root_near(gap: Callable[[float], float], guess: float) -> float:
    if not np.isfinite(guess) or guess == 0:
        return 0.0 if gap(0.0) == 0 else np.nan
    with np.errstate(all="ignore"):
        found = root_scalar(gap, x0=0.0, x1=guess, xtol=1e-8 * abs(guess), maxiter=30)
    met = found.converged and abs(gap(found.root)) < 1e-5 * abs(gap(0.0))
    return float(found.root) if met else np.nan


def _ratio(name: str, above: Answer, below: Answer) -> Answer:
    outcomes = [*above.outcomes, *below.outcomes]
    return Answer(name, above.quantity / below.quantity, above.world, outcomes, below.quantity)


@entry_point
def appraise(
    fit: Estimates,
    scenarios: Scenarios,
    request: Request,
    cost: Cost | None,
    discount: float,
    utility_of_money: float | str | None,
    worth_in: Lever | None,
) -> pd.DataFrame:
    form, unchecked = checked_form(fit, request)
    asked, appraiser, answers = request.outcomes, Appraiser(fit, request, form), []
    outcomes = [asked] if isinstance(asked, str) else list(asked or ())
    if not outcomes and cost is None and utility_of_money is None and worth_in is None:
        raise SpecificationError("Give outcomes, cost, utility_of_money or worth_in.")
    for scenario in scenarios_of(appraiser.model, scenarios):
        for name in outcomes:
            answers += appraiser.timing(scenario, name)
        if cost is not None:
            answers.append(total := appraiser.cost(scenario, cost, discount))
            for name in outcomes:
                added = appraiser.effect(scenario, name)
                answers.append(_ratio(f"cost for each added unit of {name}", total, added))
        if utility_of_money is not None:
            answers.append(appraiser.worth_in_money(scenario, utility_of_money))
        if worth_in is not None:
            answers.append(appraiser.worth_in(scenario, worth_in))
    return _table(appraiser, answers, unchecked)


@entry_point
def find_amount(
    fit: Estimates,
    lever: Lever,
    between: tuple[float, float],
    request: Request,
    aims: Mapping[str, Any],
    cost: Cost | Callable[[float], Cost] | None,
    discount: float,
) -> pd.DataFrame:
    """`aims` has the "target", the "effect" and the "budget", of which one is not None."""
    form, unchecked = checked_form(fit, request)
    appraiser, given = (
        Appraiser(fit, request, form),
        {k: v for k, v in aims.items() if v is not None},
    )
    if len(given) != 1 or ("budget" in given) != (cost is not None):
        raise SpecificationError("Give one of target, effect, and budget with its cost.")
    ((kind, aim),), moved = given.items(), cache(appraiser.scenario_of(lever))
    aim = {"cost": aim} if kind == "budget" else aim
    if not (isinstance(aim, Mapping) and len(aim) == 1 and all(map(_is_number, aim.values()))):
        example = "500" if kind == "budget" else '{"births": 0.1}'
        raise SpecificationError(f"{kind} is {given[kind]!r}; give one number, as in {example}.")
    if not (
        np.shape(between) == (2,) and all(map(_is_number, between)) and between[0] < between[1]
    ):
        raise SpecificationError(f"between is {between!r}; give the least amount and the most.")
    ((outcome, number),), (least, most) = aim.items(), map(float, between)

    def terms(amount: float) -> list[tuple[World, float]]:
        scenario = moved(amount)
        if cost is not None:
            return appraiser.bill(scenario, cost(amount) if callable(cost) else cost, discount)
        own = [(appraiser.world(scenario, outcome, scenario, None), 1.0)]
        return own + [(unchanged, -1.0)] * (kind == "effect")

    @cache
    def reached(amount: float) -> float:
        values = sum(factor * _at_estimate(world) for world, factor in terms(amount))
        if np.size(values) != 1:
            raise SpecificationError(f'"{outcome}" has several values, and one amount meets one.')
        return float(np.ravel(values)[0])

    unchanged = appraiser.world(appraiser.baseline, outcome, appraiser.baseline, None)
    if not (reached(least) - number) * (reached(most) - number) <= 0:
        raise SpecificationError(
            f"From {least:g} to {most:g}, the {'effect on ' * (kind == 'effect')}{outcome} goes "
            "from "
            f"{reached(least):.4g} to {reached(most):.4g}, and {number:g} is not between those."
        )
    amount = brentq(lambda x: reached(x) - number, least, most, xtol=1e-9 * (most - least))
    if abs(reached(amount) - number) > 1e-5 * abs(reached(most) - reached(least)):
        raise SpecificationError(f"At {amount:g}, {outcome} jumps past {number:g}.")
    low, high = np.clip(amount + _STEP * (most - least) * np.array([-1, 1]), least, most).tolist()
    slope, (worlds, factors) = (
        (reached(high) - reached(low)) / (high - low),
        zip(*terms(amount), strict=True),
    )
    total = Quantity.stacked([world.levels for world in worlds]).combined(
        np.array([factors]), -number
    )
    with np.errstate(divide="ignore"):
        found = total.combined(-np.ones((1, 1)) / slope, amount)
    name = f"amount for {'an effect of ' * (kind == 'effect')}{number:g} in {outcome}"
    sources = [name for world in worlds for name in world.derived.shapes]
    return _table(appraiser, [Answer(name, found, worlds[0], sources)], unchecked)


def _table(appraiser: Appraiser, answers: Sequence[Answer], unchecked: bool) -> pd.DataFrame:
    fit, request, blocks, tables = appraiser.fit, appraiser.request, [], []
    for name, quantity, world, outcomes, _ in answers:
        labels = world.labels((*TAKEN, "quantity", *ESTIMATES))
        labels = labels.assign(scenario=world.scenario.name, outcome=name)
        both = dict.fromkeys(("level", "difference"), quantity)
        blocks.append(Rows(labels, both, [outcomes] * len(labels), world))
    for table, rows, answer in zip(qualified(fit, blocks, unchecked), blocks, answers, strict=True):
        limits = table[[f"difference_{limit}" for limit in LIMITS]].set_axis(LIMITS, axis=1)
        flags = [RowStatus.read(words) for words in table["status"]]
        if answer.denominator is not None:
            ends = ratio_limits(fit, answer.quantity, limits, answer.denominator, request)
            lost = np.isnan(ends[:, 0]) & limits["se"].notna().to_numpy()
            limits[LIMITS[1:]], limits["se"] = ends, limits["se"].mask(lost)
            flags = [
                row.marked(Status.UNBOUNDED * bool(x)) for row, x in zip(flags, lost, strict=True)
            ]
        own = rows.labels.rename(columns={"outcome": "quantity"}).assign(
            estimate=table["difference"]
        )
        tables.append(own.join(limits).assign(status=[row.words() for row in flags]))
    return in_order(pd.concat(tables, ignore_index=True), ESTIMATES, request)
