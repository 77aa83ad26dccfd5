"""Cogneau and Grimm's tables, recomputed on a population simulated from their estimates."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.estimators.mle.estimate import mle
from structest.models.common.comparison import (
    CELL_SHARE,
    EFFECT_SHARE,
    RATE_SHARE,
    Comparison,
    Role,
    beside_mechanism_off,
    tolerance,
)
from structest.models.papers.mortality.correspondence import correspondence_analysis
from structest.models.papers.mortality.model import Mortality
from structest.models.papers.mortality.schedules import complete_hazards
from structest.models.papers.mortality.settings import (
    ADULT_GROUPS,
    CATEGORIES,
    SEXES,
    Ledermann,
    Risk,
)
from structest.models.papers.mortality.sources import published_figures, published_table

POPULATION = 200_000
SEED = 1994
CELL = ["risk", "year", "sex", "area", "age_group"]
CAVEAT = (
    "The headline uses life tables fitted to the paper's deaths from other causes, and "
    'aids_scaling = "gap", which was inferred from its AIDS deaths and is not in its text. The '
    "simulated population's schooling was set with its tables in view. Rows marked as predicted "
    "rest on those choices too. With the mechanism off, each level of schooling has the AIDS "
    "deaths of its whole age group."
)

_RISKS: tuple[Risk, ...] = ("P1", "P4")
_YEARS = (1994, 2002)
_UNIT = 0.001  # the last digit printed in Tables 6 to 9
_NAMES = {value: name for name, value in SEXES.items()}


def replicate(
    population: int = POPULATION, params: Params | None = None
) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """Tables 1 to 9, A2 and A3, on `population` people. `params` replaces the published ones."""
    default, family = Mortality(), fitted_family()
    model = default.replace(ledermann=family, aids_scaling="gap")
    params = params or model.published()
    people = model.simulate(params, population, seed=SEED)
    people["area"] = np.where(people["residence"] == "rural", "rural", "urban")
    pooled = (people["sex"] == "female") & people["education"].isin(CATEGORIES["education"][2:])
    people["schooling"] = people["education"].mask(pooled, "primary")
    data = model.read(people)
    risks, deaths = _risks(model, params, data), _deaths(model, params, data)
    survey = model.simulate(params, sum(published_figures()["sample"].values()), seed=SEED)
    literal = _deaths(default, params, data)
    rows = [
        *_standard_errors(default, survey),
        *_table_4(risks),
        *_table_5(model),
        *_tables_6_to_9(deaths),
        *_differentials(deaths),
        *_appendix(people, survey),
        *(
            row._replace(table=f"{row.table}, default life table", kind="other reading")
            for row in _tables_6_to_9(literal[literal["schooling"] == "all"])
        ),
    ]
    alike = _without_differentials(deaths)
    rows = beside_mechanism_off(rows, [*_tables_6_to_9(alike), *_differentials(alike)])
    answers = ["partners", "used_condom", "knows_someone", "education", "ever_married"]
    men = survey[survey["sex"] == "male"].astype({"used_condom": object})
    men = men.fillna({"used_condom": "no sex"})
    mapped = correspondence_analysis(men, answers, supplementary=["residence"])
    return rows, {
        "death_probabilities": deaths,
        "risk_factors": risks[risks["in_sample"]].drop(columns="in_sample"),
        "life_table": model.life_table().reset_index(),
        "ledermann": pd.DataFrame(family.model_dump(exclude={"per"})),
        "correspondence": mapped.categories.reset_index(),
        "inertia": mapped.inertia.reset_index(),
    }


def fitted_family() -> Ledermann:
    """Coefficients of Ledermann's form through the paper's deaths from other causes.

    Its two years fix each age group's line, and no AIDS death is used. The groups that the paper
    does not print follow the default family, times what returns the life expectancy.
    """
    default = Mortality()
    coefficients: dict[str, Any] = {}
    printed = (
        published_table("deaths").groupby(["sex", "year", "age_group"])["other_causes"].first()
    )
    starts = 5 + 5 * np.arange(ADULT_GROUPS)
    for row, (name, sex) in enumerate(SEXES.items()):
        x, y = [], []
        for year in _YEARS:
            targets = default.projection.at(year)
            children = np.array([targets["infant_mortality"], targets["under_five_mortality"]])
            expectancy = targets[f"life_expectancy_{name}"]
            given = printed[sex, year].reindex([f"{a}-{a + 4}" for a in starts]).to_numpy() / 100
            known, usual = ~np.isnan(given), default.replace(year=year).schedules().other[row]
            hazards = -np.log1p(-np.where(known, given, usual[starts + 2]))
            hazards = np.asarray(complete_hazards(children, hazards, known, expectancy))
            x.append(np.log10(100 - expectancy))
            y.append(np.log10(-np.expm1(-5 * hazards)))
        slopes, intercepts = np.polyfit(x, y, 1).tolist()
        coefficients |= {f"{name}_intercepts": intercepts, f"{name}_slopes": slopes}
    return Ledermann(**coefficients)


def _row(
    table: object,
    quantity: str,
    published: float,
    computed: float,
    calibrated: bool = False,
    **rule: float,
) -> Comparison:
    allowed = tolerance(published, **rule)
    role: Role = "calibrated" if calibrated else "predicted"
    return Comparison(f"Table {table}", quantity, published, float(computed), allowed, role)


def _standard_errors(model: Mortality, survey: pd.DataFrame) -> Iterator[Comparison]:
    """The coefficients are inputs, but their errors in a survey of the paper's size are not."""
    fit = mle(model, survey, covariance="hessian", progress=False)
    fit.require_result()
    paper = published_table("estimates").set_index("parameter")
    paper["computed"] = fit.standard_errors()
    equation = paper.index.str.extract(r"^([a-z]+_[a-z]+)", expand=False)
    for (table, name), own in paper.groupby(["table", equation]):
        quantity = f"{name.replace('_', ', ')}: median standard error"
        yield _row(table, quantity, own["se"].median(), own["computed"].median(), share=CELL_SHARE)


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
                yield _row(
                    4, quantity, value, sample[risk].agg(name), sets_prevalence, share=RATE_SHARE
                )


def _table_5(model: Mortality) -> Iterator[Comparison]:
    for year in model.projection.years:
        table, targets = model.life_table(year), model.projection.at(year)
        for (name, sex), (ending, words) in product(
            SEXES.items(), {"": "without", "_aids": "with"}.items()
        ):
            yield _row(
                5,
                f"{name}, {year - 2}-{year + 3}: life expectancy {words} AIDS",
                targets[f"life_expectancy_{name}{ending}"],
                table.loc[(sex, 0), f"life_expectancy{ending}"],
                calibrated=True,
                rounding=0.05,
            )


def _deaths(model: Mortality, params: Params, data: Dataset) -> pd.DataFrame:
    """Tables 6 to 9 with a row for each cell, in deaths per 100 a year."""
    paper = published_table("deaths").melt(["table", *CELL], None, "schooling", "published")
    parts = []
    for risk, year in product(_RISKS, _YEARS):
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


def _without_differentials(deaths: pd.DataFrame) -> pd.DataFrame:
    """The same cells if schooling made no difference to AIDS deaths."""
    whole = deaths["computed"].where(deaths["schooling"] == "all")
    whole = whole.groupby([deaths[name] for name in CELL]).transform("first")
    return deaths.assign(
        computed=whole.mask(deaths["schooling"] == "other_causes", deaths["computed"])
    )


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
        fitted = column in ("all", "other_causes")
        figures = cell.published, cell.computed
        yield _row(cell.table, quantity, *figures, fitted, share=CELL_SHARE, rounding=_UNIT / 2)


def _differentials(deaths: pd.DataFrame) -> Iterator[Comparison]:
    """The paper's subject: how far AIDS deaths with schooling exceed those with none, in percent.

    Each is a mean over the age groups from 20 in 2002. The spread of the paper's figures over
    those groups stands in for its sampling error, which it does not give.
    """
    cells = deaths.query("year == 2002 and age_group != '15-19'").set_index(
        ["schooling", "table", "risk", "age_group"]
    )[["published", "computed"]]
    for level in CATEGORIES["education"][1:]:
        excess = 100 * (cells.loc[level] / cells.loc["none"] - 1).dropna()
        for (table, risk), own in excess.groupby(["table", "risk"]):
            quantity = f"{risk}, 2002: {level.replace('_', ' ')} over none, %"
            error = np.nan_to_num(own["published"].sem())
            row = _row(table, quantity, *own.mean(), share=EFFECT_SHARE, error=error)
            yield row._replace(subject="differentials by schooling")


def _appendix(people: pd.DataFrame, survey: pd.DataFrame) -> Iterator[Comparison]:
    """Shares in percent, with the sampling error of a `survey` of the paper's size."""
    figures = published_figures()
    people, survey = (part.assign(had_sex=part["partners"] > 0) for part in (people, survey))

    def rule(percent: float, size: int) -> dict[str, float]:
        return {"rounding": 0.05, "error": np.sqrt(percent * (100 - percent) / size)}

    for sex, questions in figures["answers"].items():
        everyone, sample = (p[p["sex"] == sex].groupby("residence") for p in (people, survey))
        for question, places in questions.items():
            shares, sizes = 100 * everyone[question].mean(), sample[question].count()
            for place, value in places.items():
                quantity = f"{_NAMES[sex]}, {place}: {question}, %".replace("_", " ")
                yield _row("A2", quantity, value, shares[place], False, **rule(value, sizes[place]))
    men, partners = people[people["sex"] == "male"], figures["partners"]
    counts = {
        f"partners = {count}": (value, (men["partners"] == count).sum())
        for count, value in enumerate(partners["shares"])
    } | {"spouse only": (partners["spouse_only"], men["spouse_only"].sum())}
    for name, (value, count) in counts.items():
        allowed = rule(value, figures["sample"]["male"])
        yield _row("A3", f"men: {name}, %", value, 100 * count / len(men), True, **allowed)
