"""Alsan and Cutler's tables beside this model's, on a made-up population. Shares are in percent."""

import tomllib
from importlib.resources import files
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from structest.blocks.fixed_point import find_root
from structest.core.dataset import Dataset
from structest.core.parameters import Params
from structest.estimators.mle.estimate import mle
from structest.models.common.comparison import Comparison
from structest.models.papers.uganda.histories import USUAL_EDUCATION, monthly_acts, predicted_ages
from structest.models.papers.uganda.model import Uganda
from structest.models.papers.uganda.population import population
from structest.models.papers.uganda.settings import CAUSES, GROUPS, MARRIED, PREGNANCY_AGES, SINGLE

Role = Literal["calibrated", "predicted"]

CAVEAT = (
    "The act totals and usual schooling were backed out of the paper's tables, and the reading of "
    "abstinence was chosen with its results in view. Rows marked as predicted rest on those too."
)
_SURVEY_SIZE = 4000  # about that of the 1987 survey
_NOTABLE = 5.0  # points; the docs explain each wider gap
_MIXING_TABLES: dict[str, tuple[str, float, Role]] = {
    "baseline": ("3", 1.0, "calibrated"),
    "abstinence": ("B1 pre-marital", 1.0, "calibrated"),
    "faithfulness": ("B1 extra-marital", 1.5, "predicted"),
    "deaths": ("B1 deaths", 1.5, "predicted"),
}


def _published_results() -> dict[str, Any]:
    return tomllib.loads((files(__package__) / "published.toml").read_text(encoding="utf-8"))


def replicate() -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """The comparison, and the tables behind the plots."""
    model, paper = Uganda(), _published_results()
    params, data = model.published(), model.read(population(), weights="share")
    table_4, path = _table_4(model, params, data, paper["table_4"])
    rows = [
        *_table_2(data.frame, paper["table_2"]),
        *_mixing_tables(model, params, paper["mixing"]),
        *table_4,
        *_table_5(model, params, data, paper["table_5"]),
    ]
    fit = mle(model, model.simulate(params, _SURVEY_SIZE), progress=False)
    intervals = 100 * model.decomposition_table(fit)[["estimate", "se", "lower", "upper"]]
    return rows, {
        "yearly_run": path,
        "decomposition": intervals.reset_index(),
        "sensitivity": _sensitivity(model, params, data),
    }


def _table_2(people: pd.DataFrame, paper: dict[str, list[float]]) -> list[Comparison]:
    rows = []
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
            mean = float(np.average(value, weights=weight))
            role: Role = "calibrated" if used else "predicted"
            rows.append(Comparison("2", f"{sex} {name}", figures[position], mean, role=role))
    return rows


def _mixing_tables(model: Uganda, params: Params, paper: dict[str, Any]) -> list[Comparison]:
    """Table 3, and the three panels of Table B1."""
    rows = []
    for scenario, (table, tolerance, role) in _MIXING_TABLES.items():
        women, men = 100 * np.array(model.mixing(params, scenario))
        for (f, m), share in np.ndenumerate(np.array(paper[scenario]["women"], float)):
            quantity = f"{GROUPS[1 + f]} with {GROUPS[3 + m]}"
            rows.append(Comparison(table, quantity, share, women[1 + f, m], tolerance, role))
        for (f, m), share in np.ndenumerate(np.array(paper[scenario]["men"], float)):
            quantity = f"{GROUPS[3 + m]} with {GROUPS[f]}"
            rows.append(Comparison(table, quantity, share, men[m, f], tolerance, role))
    return rows


def _table_4(
    model: Uganda, params: Params, data: Dataset, paper: dict[str, list[float]]
) -> tuple[list[Comparison], pd.DataFrame]:
    def by_row(result: dict[str, Array]) -> Array:
        totals = jnp.stack([result["prevalence_women"], result["prevalence_men"]])
        return 100 * jnp.append(totals, result["group_prevalence"])

    def scaled(factors: Any) -> dict[str, Any]:
        return {**params, "risk_to_women": factors[0], "risk_to_men": factors[1]}

    def miss(log_factors: Array) -> Array:
        totals = by_row(model.yearly_run(scaled(jnp.exp(log_factors)), data))[:2]
        return jnp.log(totals / predicted[:2])

    predicted = np.array(list(paper.values()))[:, 1]
    factors = np.exp(jax.jit(lambda: find_root(miss, jnp.zeros(2), damped=False))()).tolist()
    runs = {
        "4 yearly run": model.yearly_run(params, data),
        "4 yearly run, scaled risks": model.yearly_run(scaled(factors), data),
    }
    rows = []
    for table, result in (runs | {"4 at 1987 prevalence": model.outcomes(params, data)}).items():
        for name, figure, computed in zip(paper, predicted, by_row(result).tolist(), strict=True):
            role: Role = "calibrated" if "scaled" in table and "total" in name else "predicted"
            rows.append(Comparison(table, name, figure, computed, _NOTABLE, role))
    rows += [
        Comparison("4 yearly run, scaled risks", name, np.nan, factor, role="calibrated")
        for name, factor in zip(("risk_to_women", "risk_to_men"), factors, strict=True)
    ]
    years = pd.RangeIndex(model.survey_year - model.years, model.survey_year + 1, name="year")
    paths = {
        table: pd.DataFrame(100 * np.asarray(result["path"]), years, list(GROUPS))
        for table, result in runs.items()
    }
    return rows, pd.concat(paths, names=["table"]).reset_index()


def _single_effects(model: Uganda, params: Params, data: Dataset) -> dict[str, np.ndarray]:
    """Baseline prevalence among pregnant women, and the change from each cause alone."""
    baseline, *changed = (
        100 * np.asarray(model.outcomes(params, data, scenario)["pregnant_prevalence"])
        for scenario in ("baseline", *CAUSES)
    )
    return {"baseline": baseline} | dict(zip(CAUSES, np.array(changed) - baseline, strict=True))


def _table_5(
    model: Uganda, params: Params, data: Dataset, paper: dict[str, list[float]]
) -> list[Comparison]:
    computed = _single_effects(model, params, data)
    computed["sum of the four"] = np.sum([computed[cause] for cause in CAUSES], axis=0)
    return [
        Comparison("5", f"{name}, {age}", figure, value, _NOTABLE)
        for name, figures in paper.items()
        for age, figure, value in zip(PREGNANCY_AGES, figures, computed[name], strict=True)
    ]


def _sensitivity(model: Uganda, params: Params, data: Dataset) -> pd.DataFrame:
    """Table 5's first column under other values of what the paper leaves open."""
    changes = [
        ("persistence", 0.0),
        ("extramarital_rate", 0.05),
        ("extramarital_rate", 0.2),
        ("conception", 0.04),
        ("condom_efficacy", 0.8),
    ]
    cases: dict[str, tuple[Uganda, Params]] = {
        "defaults": (model, params),
        'abstinence_cuts = "women"': (model.replace(abstinence_cuts="women"), params),
    }
    cases |= {f"{name} = {value:g}": (model, {**params, name: value}) for name, value in changes}
    rows = {
        name: {effect: by_age[0] for effect, by_age in _single_effects(*case, data).items()}
        for name, case in cases.items()
    }
    return pd.DataFrame(rows).T.rename_axis("assumption").reset_index()
