"""The first step: log income by least squares, on a survey of households."""

from typing import Any, NamedTuple

from structest.data.formula import CONSTANT
from structest.data.reader import ReadOptions, Source, read_table
from structest.estimators.moments.gmm import gmm
from structest.models.papers.fertility.settings import FertilitySettings
from structest.models.standard.regression.linear import Linear
from structest.results.fit import Fit


class IncomeStep(NamedTuple):
    """`values` has the fertility model's names, to pass as `fixed`. `fit` is the regression."""

    values: dict[str, float]
    fit: Fit


def estimate_income(model: FertilitySettings, source: Source, **options: Any) -> IncomeStep:
    chosen = ReadOptions(**options)
    table = read_table(source, chosen)
    ages = ["age", "marriage_age"] if "duration" in model.income else ["age"]
    table.require("income", *ages)
    table.number("income", low=1e-12)
    for name in ages:
        table.number(name, 0, 120)
    table.check()
    table.frame["t"] = table.frame["age"] - model.first_age + 1.0
    if ages[1:]:
        table.frame["duration"] = (table.frame["age"] - table.frame["marriage_age"]).clip(lower=0)
    regression = Linear(formula=f"log(income) ~ {model.income}", categories=model.categories)
    data = regression.prepare(table).with_design(
        chosen.weights, chosen.cluster, chosen.strata, chosen.weight_type
    )
    fit = gmm(regression, data)
    fit.require_result()
    values = {
        "income" if name == CONSTANT else f"income_{name}": v for name, v in fit.params.items()
    }
    return IncomeStep(values | {"sigma_y": fit.statistics["sigma"]}, fit)
