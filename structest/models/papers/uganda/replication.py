"""Alsan and Cutler's tables beside this model's, on a made-up population. Shares are in percent."""

import tomllib
from collections.abc import Iterator
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.estimators.mle.estimate import mle
from structest.models.common.comparison import (
    CELL_SHARE,
    COUNT_SHARE,
    EFFECT_SHARE,
    Comparison,
    Role,
    beside_mechanism_off,
    tolerance,
)
from structest.models.papers.uganda.histories import USUAL_EDUCATION, monthly_acts, predicted_ages
from structest.models.papers.uganda.infection import NO_CAUSES, chances, sex_acts
from structest.models.papers.uganda.model import Uganda
from structest.models.papers.uganda.population import population
from structest.models.papers.uganda.settings import (
    CAUSES,
    DELTA,
    GROUPS,
    LAMBDA,
    MARRIED,
    PREGNANCY_AGES,
    SINGLE,
)

CAVEAT = (
    'The headline uses yearly_exposure = "history", an extramarital_rate fitted to Table 3, and a '
    "factor on women's risk outside marriage that is not the paper's, fitted to Table 5's "
    "baseline. The act totals and usual schooling were backed out of the paper's tables, and these "
    "readings and those of abstinence and condoms were chosen with its results in view. Rows "
    "marked as predicted rest on those too. With the mechanism off, none of the four causes acts."
)
OFF = dict.fromkeys(("virginity_rise", "faithful_share", "condom_use", "alpha_deaths"), 0.0)
_SURVEY_SIZE = 4000  # about that of the 1987 survey
_OLDEST_IN_DHS = 49
_UNIT = 0.1  # the last digit printed, except in the mixing tables, where it is 1
_MIXING_TABLES: dict[str, tuple[str, Role]] = {
    "abstinence": ("B1 pre-marital", "calibrated"),
    "faithfulness": ("B1 extra-marital", "predicted"),
    "deaths": ("B1 deaths", "predicted"),
}


def _published_results() -> dict[str, Any]:
    return tomllib.loads((files(__package__) / "published.toml").read_text(encoding="utf-8"))


def replicate() -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """The comparison, and the tables behind the plots."""
    default, paper = Uganda(), _published_results()
    data = default.read(population(), weights="share")
    model, params, factor = calibrate(data)
    rows = [
        Comparison(
            "3", "extramarital_rate", np.nan, params["extramarital_rate"], role="calibrated"
        ),
        Comparison(
            "5", "factor on women's risk outside marriage", np.nan, factor, role="calibrated"
        ),
        *beside_mechanism_off(compare(model, params, data), compare(model, params | OFF, data)),
    ]
    no_factor = model.replace(women_risks=default.women_risks)
    runs = {
        "4": model.yearly_run(params, data),
        "4 without the factor": no_factor.yearly_run(params, data),
        "4 yearly run": default.yearly_run(default.published(), data),
    }
    others = [
        *(row for name in list(runs)[1:] for row in _table_4(name, runs[name], paper)),
        *_table_4("4 at 1987 prevalence", default.outcomes(default.published(), data), paper),
        *_table_5("5 without the factor", _single_effects(default, params, data), paper),
    ]
    rows += [row._replace(role="predicted", kind="other reading") for row in others]
    years = pd.RangeIndex(model.survey_year - model.years, model.survey_year + 1, name="year")
    paths = {
        name: pd.DataFrame(100 * np.asarray(run["path"]), years, list(GROUPS))
        for name, run in runs.items()
    }
    fit = mle(model, model.simulate(params, _SURVEY_SIZE), start=params, progress=False)
    intervals = 100 * model.decomposition_table(fit)[["estimate", "se", "lower", "upper"]]
    return rows, {
        "yearly_run": pd.concat(paths, names=["table"]).reset_index(),
        "decomposition": intervals.reset_index(),
        "sensitivity": _sensitivity(model, params, data),
    }


def calibrate(data: Dataset) -> tuple[Uganda, dict[str, float], float]:
    """The headline's model and parameters, and its factor on women's risk outside marriage."""
    default = Uganda()
    params = default.published()
    params["extramarital_rate"] = _extramarital_rate(params, data)
    # The youngest group has the most acts outside marriage, so it says most about their risk.
    target = _published_results()["table_5"]["baseline"][0]

    def excess(factor: float) -> float:
        # For women these two parameters act as the factor does, and need no new compilation.
        scaled = params | {"risk_to_women": factor, "risk_in_marriage": 1 / factor}
        return float(_among_pregnant(default, scaled, data)[0] - target)

    factor = float(brentq(excess, 0.1, 20, xtol=1e-6))
    risks = np.array(default.women_risks) * [1, factor, factor, factor]
    return Uganda(yearly_exposure="history", women_risks=risks.tolist()), params, factor


def _extramarital_rate(params: dict[str, float], data: Dataset) -> float:
    """The rate at which δ men's acts outside marriage, over λ women's, are as Table 3 implies."""
    people, share = data.arrays, data.frame["share"].to_numpy()

    def excess(rate: float) -> float:
        outside = np.asarray(sex_acts({"extramarital_rate": rate}, people, 0.0))[..., 0]
        totals = np.bincount(people.group.ravel(), (share[:, None, None] * outside).ravel())
        return totals[DELTA] / totals[LAMBDA] - params["acts_delta"] / params["acts_lambda"]

    return float(brentq(excess, 0, 1))


def compare(model: Uganda, params: Params, data: Dataset) -> list[Comparison]:
    """The rows that the headline counts."""
    paper, effects = _published_results(), _single_effects(model, params, data)
    teens = {cause: effects[cause][0] for cause in CAUSES}
    largest = all(teens["abstinence"] < teens[cause] for cause in CAUSES[1:])
    claims: list[tuple[str, bool, Role]] = [
        ("abstinence is the largest cause at 15-19", largest, "calibrated"),
        ("faithfulness raises prevalence at 15-19", teens["faithfulness"] > 0, "predicted"),
    ]
    return [
        *_table_2(data.frame, paper["table_2"]),
        *_mixing_tables(model, params, paper["mixing"]),
        *_table_4("4", model.yearly_run(params, data), paper),
        *_table_5("5", effects, paper),
        _births(model, params, data, paper["births"]),
        *(Comparison("5", text, 1, float(holds), 0, role, "claim") for text, holds, role in claims),
    ]


def _table_2(people: pd.DataFrame, paper: dict[str, list[float]]) -> Iterator[Comparison]:
    for position, sex in enumerate(("female", "male")):
        own = people[people["sex"] == sex]
        female, age = np.full(len(own), sex == "female"), own["age"].to_numpy()
        share, state = own["share"].to_numpy(), own["marital"].cat.codes.to_numpy()
        values = (
            *predicted_ages(female, age, USUAL_EDUCATION),
            monthly_acts(female, age)[:, MARRIED],
        )
        weights = share, share * (state != SINGLE), share * (state == MARRIED)
        for (name, figures), value, weight in zip(paper.items(), values, weights, strict=True):
            # Education is set from women's ages, and husbands' acts from the ratio of the sexes'.
            used = name.startswith("age") == (sex == "female")
            figure, mean = figures[position], float(np.average(value, weights=weight))
            role: Role = "calibrated" if used else "predicted"
            allowed = tolerance(figure, COUNT_SHARE, _UNIT / 2)
            yield Comparison("2", f"{sex} {name}", figure, mean, allowed, role)


def _mixing_tables(model: Uganda, params: Params, paper: dict[str, Any]) -> Iterator[Comparison]:
    """Table 3, and each panel of Table B1 by its difference from Table 3."""
    names = [f"{woman} with {man}" for woman in GROUPS[1:3] for man in GROUPS[3:]]
    names += [f"{man} with {woman}" for woman in GROUPS[:3] for man in GROUPS[3:]]

    def shares(scenario: str) -> np.ndarray:
        women, men = 100 * np.array(model.mixing(params, scenario))
        published = np.append(paper[scenario]["women"], paper[scenario]["men"])
        return np.column_stack([published, np.append(women[1:], men.T)])

    baseline = shares("baseline")
    for name, (figure, value) in zip(names, baseline, strict=True):
        yield Comparison("3", name, figure, value, tolerance(figure, rounding=0.5), "calibrated")
    for scenario, (table, role) in _MIXING_TABLES.items():
        for name, (figure, value) in zip(names, shares(scenario) - baseline, strict=True):
            allowed = tolerance(figure, rounding=1)
            yield Comparison(table, f"change in {name}", figure, value, allowed, role)


def _table_4(table: str, result: dict[str, Any], paper: dict[str, Any]) -> Iterator[Comparison]:
    values = [result["prevalence_women"], result["prevalence_men"], *result["group_prevalence"]]
    for (name, (_, figure)), value in zip(paper["table_4"].items(), values, strict=True):
        allowed = tolerance(figure, CELL_SHARE, _UNIT / 2)
        yield Comparison(table, name, figure, 100 * float(value), allowed)


def _among_pregnant(
    model: Uganda, params: Params, data: Dataset, scenario: str = "baseline"
) -> np.ndarray:
    return 100 * np.asarray(model.outcomes(params, data, scenario)["pregnant_prevalence"])


def _single_effects(model: Uganda, params: Params, data: Dataset) -> dict[str, np.ndarray]:
    """Baseline prevalence among pregnant women, and the change from each cause alone."""
    baseline = _among_pregnant(model, params, data)
    changes = {cause: _among_pregnant(model, params, data, cause) - baseline for cause in CAUSES}
    return {"baseline": baseline} | changes


def _table_5(
    table: str, effects: dict[str, np.ndarray], paper: dict[str, Any]
) -> Iterator[Comparison]:
    computed = effects | {"sum of the four": np.sum([effects[c] for c in CAUSES], axis=0)}
    for name, figures in paper["table_5"].items():
        for age, figure, value in zip(PREGNANCY_AGES, figures, computed[name], strict=True):
            row = Comparison(table, f"{name}, {age}", figure, value)
            if name == "baseline":
                allowed = tolerance(figure, CELL_SHARE, _UNIT / 2)
                yield row._replace(tolerance=allowed, role="calibrated")
            else:
                yield row._replace(tolerance=tolerance(figure, EFFECT_SHARE, _UNIT))


def _births(model: Uganda, params: Params, data: Dataset, paper: dict[str, int]) -> Comparison:
    """The paper's check on coital frequency: a year's births to never-married women."""
    cells = data.frame
    single = (cells["marital"].cat.codes == SINGLE) & (cells["age"] <= _OLDEST_IN_DHS)
    weights = cells["share"] * (single & (cells["sex"] == "female"))
    pregnant = chances(model, params, data.arrays, model.mixing(params), NO_CAUSES).pregnant
    births = paper["women"] * float(np.average(pregnant, weights=weights))
    quantity, figure = f"births to {paper['women']} never-married women", paper["predicted"]
    return Comparison("Section II", quantity, figure, births, tolerance(figure, CELL_SHARE, 0.5))


def _sensitivity(model: Uganda, params: Params, data: Dataset) -> pd.DataFrame:
    """Table 5's first column under other values of what the paper leaves open."""
    changes = [
        ("persistence", 0.0),
        ("extramarital_rate", 0.1),
        ("conception", 0.04),
        ("condom_efficacy", 0.8),
    ]
    cases: dict[str, tuple[Uganda, Params]] = {
        "headline": (model, params),
        'abstinence_cuts = "women"': (model.replace(abstinence_cuts="women"), params),
    }
    cases |= {f"{name} = {value:g}": (model, {**params, name: value}) for name, value in changes}
    rows = {
        name: {effect: by_age[0] for effect, by_age in _single_effects(*case, data).items()}
        for name, case in cases.items()
    }
    return pd.DataFrame(rows).T.rename_axis("assumption").reset_index()
