"""Tables 7 to 10 and Figure A1 of Bracher, Santow and Watkins (2003), beside this simulation."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

from structest.core.scenario import Scenario
from structest.models.common.comparison import Comparison
from structest.models.papers.newlyweds.model import Newlyweds
from structest.models.papers.newlyweds.outcomes import Estimate, estimates, outcome_table
from structest.models.papers.newlyweds.parameters import (
    REGIONS,
    NewlywedsPolicy,
    checked_inputs,
    packaged_table,
)
from structest.models.papers.newlyweds.reproduction import LAST_AGE
from structest.models.papers.newlyweds.simulation import simulate_lives

_SHARES = {"groom_hiv": "grooms", "either_hiv": "couples", "bride_hiv": "brides"}
_TOLERANCES = {"bride_age": 0.5, "groom_age": 0.5, "groom_hiv": 3.0, "bride_hiv": 1.0}
_PAPER_COUPLES = 10_000
_CONTRASTS = (
    ("8", "South with northern gaps", "South"),
    ("8", "North", "North with southern gaps"),
    ("8", "North with southern gaps", "South"),
    ("8", "North", "South with northern gaps"),
    ("9", "South 80/40", "South 80/80"),
    ("9", "South 40/40", "South 80/40"),
    ("9", "North 80/40", "North 80/80"),
    ("9", "North 40/40", "North 80/40"),
    ("9", "North 80/80", "South 80/80"),
    ("9", "North 80/40", "South 80/40"),
    ("9", "North 40/40", "South 40/40"),
)
_YOUNG = range(16, 27)  # from the first age at which the paper has any HIV
_TOTAL_FERTILITY = {"no_breastfeeding": 10.5, "baseline": 8.4}


def replicate(couples: int = 40_000) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """Weddings use `couples` in each case. Whole lives cost more, and use a quarter as many."""
    runs, outcomes = _weddings(couples)
    paper = _published_couples()
    contrasts = _contrasts(runs, paper)
    prevalence, fertility = _prevalence(couples // 4), _fertility(couples // 4)
    rows = [
        *_level_rows(runs, paper),
        *_contrast_rows(contrasts),
        *_prevalence_rows(prevalence),
        *_fertility_rows(fertility),
    ]
    return rows, {
        "weddings": outcomes,
        "contrasts": contrasts,
        "prevalence": prevalence,
        "fertility": fertility,
    }


def _cases() -> dict[str, dict[str, float]]:
    """The inputs of each row in Tables 7 to 9. Table 9's are named peers/bar girls, in percent."""
    cases = {region.title(): Newlyweds(region=region).published() for region in REGIONS}
    for own, other in (("South", "North"), ("North", "South")):
        gaps = {name: value for name, value in cases[other].items() if "spouse_gap" in name}
        cases[f"{own} with {other.lower()}ern gaps"] = cases[own] | gaps
        for peers, bar_girls in ((80, 80), (80, 40), (40, 40)):
            cases[f"{own} {peers}/{bar_girls}"] = cases[own] | {
                "premarital_propensity": 0.8,
                "single_peer_propensity": peers / 100,
                "single_bar_propensity": bar_girls / 100,
            }
    return cases


def _weddings(couples: int) -> tuple[dict[str, dict[str, Estimate]], pd.DataFrame]:
    runs, tables = {}, []
    for case, params in _cases().items():
        inputs = checked_inputs(params, NewlywedsPolicy())
        lives = simulate_lives(inputs, jax.random.key(0), couples, follow_to=0)
        runs[case] = {name: e for name, e in estimates(lives, None) if not e.value.ndim}
        tables.append(outcome_table(lives, lives, None).assign(case=case))
    return runs, pd.concat(tables)[["case", "outcome", "age", "value", "mc_error"]]


def _published_couples() -> pd.DataFrame:
    paper = packaged_table("published_couples", "case")
    return paper.assign(
        groom_hiv=paper["groom_only"] + paper["both"],
        either_hiv=100 - paper["neither"],
        bride_hiv=paper["bride_only"] + paper["both"],
        both_hiv=paper["both"],
    ).round(1)


def _level_rows(runs: dict[str, dict[str, Estimate]], paper: pd.DataFrame) -> Iterator[Comparison]:
    for case, row in paper.iterrows():
        regional = row["table"] == 7
        for name in [*_TOLERANCES, "both_hiv"] if regional else ["groom_hiv", "bride_hiv"]:
            is_share = name.endswith("hiv")
            yield Comparison(
                f"Table {row['table']:.0f}",
                f"{case}: {name}{' (%)' * is_share}",
                row[name],
                float(runs[str(case)][name].value) * (100 if is_share else 1),
                _TOLERANCES.get(name, np.nan) if regional else np.nan,
                "calibrated" if case == "South" and name in _SHARES else "predicted",
            )


def _contrasts(runs: dict[str, dict[str, Estimate]], paper: pd.DataFrame) -> pd.DataFrame:
    """Differences in points. The paper's error is that of two independent samples of its size."""
    rows = []
    for name in _SHARES:
        for table, case, base in _CONTRASTS:
            change = runs[case][name].less(runs[base][name])
            shares = paper.loc[[case, base], name].to_numpy()
            rows.append(
                {
                    "table": f"Table {table}",
                    "outcome": name,
                    "contrast": f"{case} less {base}",
                    "published": round(shares[0] - shares[1], 1),
                    "published_mc_error": np.sqrt(shares @ (100 - shares) / _PAPER_COUPLES),
                    "computed": 100 * float(change.value),
                    "mc_error": 100 * float(change.error),
                }
            )
    return pd.DataFrame(rows)


def _contrast_rows(contrasts: pd.DataFrame) -> Iterator[Comparison]:
    signed = contrasts[contrasts["published"] != 0]
    for (table, name), part in signed.groupby(["table", "outcome"], sort=False):
        agree = (part["published"] * part["computed"] > 0).sum()
        quantity = f"contrasts in infected {_SHARES[str(name)]} with the paper's sign"
        yield Comparison(str(table), quantity, len(part), float(agree), 0.0)


def _prevalence(couples: int) -> pd.DataFrame:
    paper = packaged_table("published_prevalence", "age")
    model = Newlyweds(region="north", couples=couples, follow_to=int(paper.index.max()) + 1)
    table = model.tabulate(model.published()).set_index(["outcome", "age"]).sort_index()
    parts = []
    for sex in paper:
        own = 100 * table.loc[f"{sex}_hiv_by_age", ["value", "mc_error"]]
        parts.append(own.assign(sex=sex, published=paper[sex].to_numpy()).reset_index())
    return pd.concat(parts, ignore_index=True)[["sex", "age", "published", "value", "mc_error"]]


def _prevalence_rows(prevalence: pd.DataFrame) -> Iterator[Comparison]:
    def claims(column: str) -> tuple[float, float]:
        by_sex = prevalence.pivot(index="age", columns="sex", values=column)
        lead = by_sex["women"] - by_sex["men"]
        # Men overtake at the age from which they stay ahead.
        last_behind = lead.index[lead >= 0].max()
        overtaken = last_behind + 1 if last_behind < lead.index.max() else np.nan
        return float((lead[list(_YOUNG)] > 0).sum()), float(overtaken)

    young, overtake = zip(claims("published"), claims("value"), strict=True)
    quantity = f"ages from {_YOUNG[0]} to {_YOUNG[-1]} at which women's prevalence exceeds men's"
    yield Comparison("Table 10", quantity, young[0], young[1], 0.0)
    yield Comparison("Table 10", "age at which men overtake women", overtake[0], overtake[1], 3.0)
    for row in prevalence[prevalence["age"].isin([20, 25, 30, 34])].itertuples():
        yield Comparison("Table 10", f"{row.sex} aged {row.age}: HIV (%)", row.published, row.value)


def _fertility(couples: int) -> pd.DataFrame:
    """The appendix's check: marital fertility alone, with no disease and no widowhood."""
    basic = Scenario(
        "basic",
        parameters={
            "marriage_onset": 15.0,
            "marriage_tempo": 0.48,
            "*_propensity": 0.0,
        },
    )
    model = Newlyweds(couples=couples, follow_to=LAST_AGE)
    params, tables = basic.change_parameters(model.published()), []
    for name in _TOTAL_FERTILITY:
        policy = NewlywedsPolicy(men_die=False)
        inputs = checked_inputs(model.scenario(name).change_parameters(params), policy)
        lives = simulate_lives(inputs, jax.random.key(0), couples, LAST_AGE)
        tables.append(outcome_table(lives, lives, LAST_AGE).assign(scenario=name))
    table = pd.concat(tables, ignore_index=True)
    columns = ["scenario", "outcome", "age", "value", "mc_error"]
    return table.loc[table["outcome"].str.contains("fertility"), columns]


def _fertility_rows(fertility: pd.DataFrame) -> Iterator[Comparison]:
    for row in fertility[fertility["outcome"] == "total_fertility"].itertuples():
        feeding = "with" if row.scenario == "baseline" else "without"
        quantity = f"total fertility {feeding} breastfeeding"
        yield Comparison("Figure A1", quantity, _TOTAL_FERTILITY[row.scenario], row.value, 0.7)
