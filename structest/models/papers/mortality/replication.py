"""Cogneau and Grimm's tables, recomputed on a population simulated from their estimates."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.estimators.mle.estimate import mle
from structest.models.common.comparison import Comparison
from structest.models.papers.mortality.correspondence import correspondence_analysis
from structest.models.papers.mortality.model import Mortality
from structest.models.papers.mortality.settings import CATEGORIES, SEXES, Risk
from structest.models.papers.mortality.sources import published_figures, published_table

POPULATION = 200_000
SEED = 1994
CELL = ["risk", "year", "sex", "area", "age_group"]
RATIO_RANGES: dict[Risk, tuple[float, float]] = {"P1": (1.1, 1.45), "P4": (2.3, 5.0)}
"""Urban men aged 25-29 in 2002: higher secondary over no schooling."""

# Tolerances, as shares of the published figure, except the last two.
_LEVEL, _MOMENT, _STANDARD_ERROR = 0.25, 0.15, 0.25
_POINTS, _YEARS = 5.0, 1e-6
_NAMES = {value: name for name, value in SEXES.items()}


def replicate(population: int = POPULATION) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """Tables 1 to 9, A2 and A3. `population` is the number of simulated people."""
    model = Mortality()
    params = model.published()
    people = model.simulate(params, population, seed=SEED)
    people["area"] = np.where(people["residence"] == "rural", "rural", "urban")
    pooled = (people["sex"] == "female") & people["education"].isin(CATEGORIES["education"][2:])
    people["schooling"] = people["education"].mask(pooled, "primary")
    data = model.read(people)
    risks, deaths = _risks(model, params, data), _deaths(model, params, data)
    survey = model.simulate(params, sum(published_figures()["sample"].values()), seed=SEED)
    rows = [
        *_standard_errors(model, survey),
        *_table_4(risks),
        *_table_5(model),
        *_tables_6_to_9(deaths),
        *_ratios(deaths),
        *_appendix(people),
    ]
    answers = ["partners", "used_condom", "knows_someone", "education", "ever_married"]
    men = survey[survey["sex"] == "male"].astype({"used_condom": object})
    men = men.fillna({"used_condom": "no sex"})
    mapped = correspondence_analysis(men, answers, supplementary=["residence"])
    return rows, {
        "death_probabilities": deaths,
        "risk_factors": risks[risks["in_sample"]].drop(columns="in_sample"),
        "life_table": model.life_table().reset_index(),
        "correspondence": mapped.categories.reset_index(),
        "inertia": mapped.inertia.reset_index(),
    }


def _row(
    table: object,
    quantity: str,
    published: float,
    computed: float,
    share: float,
    calibrated: bool = False,
) -> Comparison:
    row = Comparison(f"Table {table}", quantity, published, float(computed), share * published)
    return row._replace(role="calibrated") if calibrated else row


def _standard_errors(model: Mortality, survey: pd.DataFrame) -> Iterator[Comparison]:
    """The coefficients are inputs, but their errors in a survey of the paper's size are not."""
    fit = mle(model, survey, progress=False)
    fit.require_result()
    paper = published_table("estimates").set_index("parameter")
    paper["computed"] = fit.standard_errors()
    equation = paper.index.str.extract(r"^([a-z]+_[a-z]+)", expand=False)
    for (table, name), own in paper.groupby(["table", equation]):
        quantity = f"{name.replace('_', ', ')}: median standard error"
        yield _row(table, quantity, own["se"].median(), own["computed"].median(), _STANDARD_ERROR)


def _risks(model: Mortality, params: Params, data: Dataset) -> pd.DataFrame:
    sex = data.frame["sex"].astype("str")
    risks = {name: np.asarray(p) for name, p in model.risk_factors(params, data).items()}
    in_sample = sex.groupby(sex).cumcount() < sex.map(published_figures()["sample"])
    return pd.DataFrame({"sex": sex, **risks, "in_sample": in_sample})


def _table_4(risks: pd.DataFrame) -> Iterator[Comparison]:
    for sex, factors in published_figures()["risk_factors"].items():
        own = risks[risks["sex"] == sex]
        for risk, statistics in factors.items():
            for name, value in statistics.items():
                # Extremes grow with the sample, so they are taken in one of the paper's size.
                sample = own[own["in_sample"]] if name in ("min", "max") else own
                sets_prevalence = (risk, name) == ("P1", "mean")
                quantity = f"{_NAMES[sex]}, {risk}: {name}"
                yield _row(4, quantity, value, sample[risk].agg(name), _MOMENT, sets_prevalence)


def _table_5(model: Mortality) -> Iterator[Comparison]:
    for year in model.projection.years:
        table, targets = model.life_table(year), model.projection.at(year)
        for (name, sex), (ending, words) in product(
            SEXES.items(), {"": "without", "_aids": "with"}.items()
        ):
            yield Comparison(
                "Table 5",
                f"{name}, {year - 2}-{year + 3}: life expectancy {words} AIDS",
                targets[f"life_expectancy_{name}{ending}"],
                table.loc[(sex, 0), f"life_expectancy{ending}"],
                _YEARS,
                "calibrated",
            )


def _deaths(model: Mortality, params: Params, data: Dataset) -> pd.DataFrame:
    """Tables 6 to 9 with a row for each cell, in deaths per 100 a year."""
    paper = published_table("deaths").melt(["table", *CELL], None, "schooling", "published")
    parts = []
    for risk, year in product(RATIO_RANGES, (1994, 2002)):
        whole, split = (
            model.death_probabilities(params, data, by=by, risk=risk, year=year).reset_index()
            for by in (CELL[2:], [*CELL[2:], "schooling"])
        )
        parts += [
            part.assign(risk=risk, year=year)
            for part in (
                whole.assign(schooling="other_causes", computed=100 * whole["other_deaths"]),
                whole.assign(schooling="all", computed=100 * whole["aids_deaths"]),
                split.assign(computed=100 * split["aids_deaths"]),
            )
        ]
    computed = pd.concat(parts)[[*CELL, "schooling", "people", "computed"]]
    both = paper.dropna().merge(computed, "left", [*CELL, "schooling"])
    return both.sort_values(["table", "year", "risk", "age_group"], kind="stable")


def _tables_6_to_9(deaths: pd.DataFrame) -> Iterator[Comparison]:
    for cell in deaths.itertuples():
        column, heading = cell.schooling, f"{cell.risk}, {cell.year}"
        if column == "other_causes":
            if cell.risk != "P1" or cell.area != "urban":
                continue  # the paper repeats this column in every panel
            heading = str(cell.year)
        elif column == "primary" and cell.sex == "female":
            column = "primary or more"
        quantity = f"{heading}, {cell.age_group}: {column.replace('_', ' ')}"
        yield _row(cell.table, quantity, cell.published, cell.computed, _LEVEL, column == "all")


def _ratios(deaths: pd.DataFrame) -> Iterator[Comparison]:
    cells = deaths.set_index([*CELL, "schooling"]).sort_index()[["published", "computed"]]
    for risk, (low, high) in RATIO_RANGES.items():
        own = cells.loc[risk, 2002, "male", "urban", "25-29"]
        published, computed = own.loc["higher_secondary"] / own.loc["none"]
        tolerance = min(published - low, high - published)
        quantity = f"{risk}, 2002, 25-29: higher secondary over none"
        yield Comparison("Table 6", quantity, published, computed, tolerance)


def _appendix(people: pd.DataFrame) -> Iterator[Comparison]:
    figures, people = published_figures(), people.assign(had_sex=people["partners"] > 0)
    for sex, questions in figures["answers"].items():
        for question, places in questions.items():
            shares = 100 * people[people["sex"] == sex].groupby("residence")[question].mean()
            for place, value in places.items():
                quantity = f"{_NAMES[sex]}, {place}: {question}, %".replace("_", " ")
                yield Comparison("Table A2", quantity, value, shares[place], _POINTS)
    men = people[people["sex"] == "male"]
    for count, value in enumerate(figures["partners"]["shares"]):
        share = 100 * (men["partners"] == count).mean()
        yield Comparison("Table A3", f"men: partners = {count}, %", value, share, 1.0, "calibrated")
    share, value = 100 * men["spouse_only"].sum() / len(men), figures["partners"]["spouse_only"]
    yield Comparison("Table A3", "men: spouse only, %", value, share, _POINTS, "calibrated")
