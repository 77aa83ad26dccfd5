"""Table 15 of Shapira (2013), from the published estimates on a simulated sample."""

from importlib.resources import files

import numpy as np
import pandas as pd

from structest.models.common.comparison import Comparison
from structest.models.papers.fertility.lives.outcomes import TOTALS, population_totals
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy
from structest.models.papers.fertility.model import Fertility
from structest.models.papers.fertility.panel.survey import first_states, malawi_women

PANELS = {
    "A": "baseline",
    "B": "no_hiv",
    "C": "no_transmission",
    "D": "test_at_marriage",
    "E": "test_at_25",
    "F": "test_at_35",
    "G": "test_at_25+full_trust",
}
CAVEAT = (
    "The origin of t, the unit of consumption and the prior's origins were chosen with the paper's "
    "results in view. The rows marked as predicted rest on those choices too."
)
_GROUPS = ["all", "0", "1", "2", "3"]
_WOMEN = 509  # the paper's count of women born after 1978
# Table 14: the make-up of that subsample.
_MARGINS: dict[str, dict[str | int, float]] = {
    "region": {"Mchinji": 0.38, "Balaka": 0.31, "Rumphi": 0.31},
    "schooling": {"none": 0.08, "primary": 0.76, "secondary": 0.15},
    "polygamous": {0: 0.8, 1: 0.2},
}
_TOLERANCES = {"births": 0.55, "child_deaths": 0.12, "beliefs": 0.05, "prevalence": 0.02}
_OVERALL_BIRTHS_TOLERANCE = 0.4
_EFFECT_TOLERANCE = 0.05


def replicate(seed: int = 0) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    model, random = Fertility(), np.random.default_rng(seed)
    women = malawi_women(model, 10 * _WOMEN, random).query("birth_year > 1978").head(_WOMEN)
    rows_at_start = first_states(model, women.assign(weight=_raked(women)), random)
    data, params = model.read(rows_at_start, weights="weight"), model.published()
    with (files(__package__) / "published_counterfactuals.csv").open() as file:
        published = pd.read_csv(file, dtype={"type": "str"}).fillna({"age": 0}).astype({"age": int})

    def compute(scenario: str, by: str, names: tuple[str, ...]) -> pd.DataFrame:
        """The outcomes by type and for all, in rows by outcome and age."""
        policy = FertilityPolicy(**model.scenario(scenario).levers)
        totals, mass = population_totals(model, params, data, policy, by, data, names)
        ages = model.ages if "age" in by else [0]

        def with_all(values: object) -> np.ndarray:
            by_type = np.asarray(values).reshape(len(ages), model.types)
            return np.column_stack([by_type.sum(axis=1), by_type])

        means = {
            n: pd.DataFrame(with_all(v) / with_all(mass), ages, _GROUPS) for n, v in totals.items()
        }
        return pd.concat(means, names=["outcome", "age"])

    computed = {}
    for panel, figures in published.groupby("panel"):
        parts = [compute(PANELS[str(panel)], "type", TOTALS)]
        if figures["age"].any():
            parts.append(compute(PANELS[str(panel)], "age+type", ("beliefs", "prevalence")))
        computed[panel] = pd.concat(parts)
    rows = [
        Comparison(
            f"15{panel}",
            f"{outcome}{f' at {age}' if age else ''}, {_label(group)}",
            value,
            computed[panel].loc[(outcome, age), group],
            _OVERALL_BIRTHS_TOLERANCE
            if (outcome, group) == ("births", "all")
            else _TOLERANCES[outcome],
            # The origin of t, which the paper leaves open, was chosen to reproduce these.
            "calibrated" if panel == "A" and age and group != "all" else "predicted",
        )
        for panel, outcome, age, group, value in published.itertuples(index=False)
    ]
    births = {row.table: row for row in rows if row.quantity == "births, all"}
    with_hiv, without = births["15A"], births["15B"]
    effects = with_hiv.published - without.published, with_hiv.computed - without.computed
    rows.append(Comparison("15A-B", "effect of HIV on births, all", *effects, _EFFECT_TOLERANCE))
    table = pd.concat(computed, names=["panel"]).rename(columns=_label).reset_index()
    return rows, {
        "outcomes": table.assign(age=table["age"].astype("Int64").mask(table["age"] == 0))
    }


def _raked(women: pd.DataFrame) -> pd.Series:
    """Weights that give the women each of the paper's margins."""
    weights = pd.Series(1.0, women.index)
    for name, shares in list(_MARGINS.items()) * 20:
        weights *= women[name].map(shares) / weights.groupby(women[name]).transform("sum")
    return weights


def _label(group: str) -> str:
    return group if group == "all" else f"type {group}"
