"""Table 15 and section 6 of Shapira (2013), from the published estimates on a simulated sample."""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.models.common.comparison import (
    COUNT_SHARE,
    EFFECT_SHARE,
    RATE_SHARE,
    Comparison,
    beside_mechanism_off,
    tolerance,
)
from structest.models.papers.fertility.lives.outcomes import population_totals
from structest.models.papers.fertility.model import Fertility
from structest.models.papers.fertility.panel.survey import first_states, malawi_women
from structest.models.papers.fertility.problem import TOTALS

PANELS = {
    "A": "baseline",
    "B": "no_hiv",
    "C": "no_transmission",
    "D": "test_at_marriage",
    "E": "test_at_25",
    "F": "test_at_35",
    "G": "test_at_25+full_trust",
}
READING: dict[str, Any] = {"consumption_unit": 10.0, "most_children": 8}
CAVEAT = (
    "The headline uses consumption_unit=10 and most_children=8, which the paper does not state. "
    "They were chosen with these figures in view, as were the origins of t and of the prior's "
    "covariates, so the rows marked as predicted rest on those choices too."
)
_WITHOUT_HIV = Scenario("never", parameters={"perceived_type*": -40.0, "actual_type*": -40.0})
_GROUPS = ["all", "type 0", "type 1", "type 2", "type 3"]
_WOMEN = 509  # the paper's count of women born after 1978
# Table 14: the make-up of that subsample.
_MARGINS: dict[str, dict[str | int, float]] = {
    "region": {"Mchinji": 0.38, "Balaka": 0.31, "Rumphi": 0.31},
    "schooling": {"none": 0.08, "primary": 0.76, "secondary": 0.15},
    "polygamous": {0: 0.8, 1: 0.2},
}
_UNIT = 0.01  # the last digit that the paper prints
# Section 6: births by age, and the change in births after a positive test, by panel and test age.
_BIRTHS_BY_AGE = {25: 3.3, 35: 6.1}
_AFTER_POSITIVE_TEST = {
    ("D", "marriage"): {"type 3": -0.42},
    ("E", "25"): {"type 3": -0.39},
    ("F", "35"): {"type 3": -0.21},
    ("G", "25"): {"all": -0.19, "type 0": -0.07, "type 1": -0.05, "type 3": -0.57},
}


def replicate(seed: int = 0) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """`seed` draws the sample. The mechanism that is turned off is HIV."""
    model, params = Fertility(**READING), Fertility().published()
    rows, tables = _compared(model, params, seed)
    default = _compared(Fertility(), params, seed)[0]
    off = _compared(model, _WITHOUT_HIV.change_parameters(params), seed)[0]
    others = [row._replace(kind="default reading") for row in default if np.isfinite(row.tolerance)]
    return [*beside_mechanism_off(rows, off), *others], tables


def _compared(
    model: Fertility, params: Params, seed: int
) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    random = np.random.default_rng(seed)
    women = malawi_women(model, 10 * _WOMEN, random).query("birth_year > 1978").head(_WOMEN)
    rows_at_start = first_states(model, women.assign(weight=_raked(women)), random)
    data = model.read(rows_at_start, weights="weight")
    published = _table_15()
    computed = {}
    for panel, scenario in PANELS.items():
        parts = [_means(model, params, data, scenario, TOTALS)]
        if published.loc[panel].index.get_level_values("age").any():
            names = ("beliefs", "prevalence", *(["pregnancies"] if panel == "A" else []))
            parts.append(_means(model, params, data, scenario, names, "age"))
        computed[panel] = pd.concat(parts)
    outcomes = pd.concat(computed, names=["panel"])
    rows = [
        *_table_15_rows(published, outcomes),
        *_births_by_age(outcomes),
        *_after_a_positive_test(model, params, data),
    ]
    table = outcomes.reset_index()
    return rows, {
        "outcomes": table.assign(age=table["age"].astype("Int64").mask(table["age"] == 0))
    }


def _table_15() -> pd.Series:
    """The paper's figures by panel, outcome, age and group. A lifetime total has the age 0."""
    with (files(__package__) / "published_counterfactuals.csv").open() as file:
        table = pd.read_csv(file, dtype={"type": "str"}).fillna({"age": 0}).astype({"age": int})
    table["type"] = table["type"].where(table["type"] == "all", "type " + table["type"])
    return table.set_index(["panel", "outcome", "age", "type"]).iloc[:, 0]


def _raked(women: pd.DataFrame) -> pd.Series:
    """Weights that give the women each of the paper's margins."""
    weights = pd.Series(1.0, women.index)
    for name, shares in list(_MARGINS.items()) * 20:
        weights *= women[name].map(shares) / weights.groupby(women[name]).transform("sum")
    return weights


def _means(
    model: Fertility,
    params: Params,
    data: Dataset,
    scenario: str,
    names: tuple[str, ...],
    by: str = "",
) -> pd.DataFrame:
    """Outcomes for all women and by type, in rows by outcome and by the groups of `by`."""
    grouping = f"{by}+type" if by else "type"
    totals, mass = population_totals(model, params, data, model.scenario(scenario), grouping, names)
    axes = next(iter(model.outcome_axes(data, grouping).values()))
    labels = list(axes[by.partition("@")[0]]) if by else [0]

    def with_all(values: object) -> pd.DataFrame:
        by_type = np.asarray(values).reshape(-1, model.types)
        return pd.DataFrame(np.column_stack([by_type.sum(axis=1), by_type]), labels, _GROUPS)

    means = {name: with_all(total) / with_all(mass) for name, total in totals.items()}
    return pd.concat(means, names=["outcome", by or "age"])


def _table_15_rows(published: pd.Series, outcomes: pd.DataFrame) -> Iterator[Comparison]:
    """The baseline is scored by its levels, and each policy by its difference from them."""
    paper, computed = published.to_dict(), outcomes.stack().to_dict()
    for key, figure in paper.items():
        panel, outcome, age, group = key
        quantity = f"{outcome}{f' at {age}' if age else ''}, {group}"
        level = Comparison(f"15{panel}", quantity, figure, computed[key])
        if panel == "A":
            yield level._replace(
                tolerance=tolerance(figure, RATE_SHARE if age else COUNT_SHARE, _UNIT / 2),
                # The origin of t, which the paper leaves open, was chosen to reproduce these.
                role="calibrated" if age and group != "all" else "predicted",
            )
            continue
        base = "A", outcome, age, group
        yield level
        yield _effect(
            f"15{panel}-A", quantity, round(figure - paper[base], 3), computed[key] - computed[base]
        )


def _effect(table: str, quantity: str, figure: float, computed: float) -> Comparison:
    return Comparison(table, quantity, figure, computed, tolerance(figure, EFFECT_SHARE, _UNIT))


def _births_by_age(outcomes: pd.DataFrame) -> Iterator[Comparison]:
    yearly = outcomes["all"].sort_index().loc["A", "pregnancies"]
    for age, figure in _BIRTHS_BY_AGE.items():
        births, allowed = yearly.loc[: age - 1].sum(), tolerance(figure, COUNT_SHARE, 0.05)
        yield Comparison("Section 6", f"births by age {age}, all", figure, births, allowed)


def _after_a_positive_test(model: Fertility, params: Params, data: Dataset) -> Iterator[Comparison]:
    for (panel, age), figures in _AFTER_POSITIVE_TEST.items():
        tested, untested = (
            _means(model, params, data, scenario, TOTALS, f"test_result@{age}")
            for scenario in (PANELS[panel], "baseline")
        )
        for group, figure in figures.items():
            change = (tested - untested)[group]["births", "positive"]
            quantity = f"births after a positive test, {panel}-A, {group}"
            yield _effect("Section 6", quantity, figure, change)
