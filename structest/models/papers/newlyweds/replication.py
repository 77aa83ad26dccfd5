"""Tables 7 to 10 and Figure A1 of Bracher, Santow and Watkins (2003), beside this simulation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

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
from structest.models.papers.newlyweds.model import Newlyweds
from structest.models.papers.newlyweds.outcomes import Estimate, estimates, outcome_table
from structest.models.papers.newlyweds.parameters import (
    REGIONS,
    Region,
    packaged_table,
)
from structest.models.papers.newlyweds.reproduction import LAST_AGE

CAVEAT = (
    'The headline uses spouse_gap = "median" and last_affair = "boyfriend", which were chosen with '
    "the paper's results in view. Marriages begin half a year before its a0, to fit brides' ages. "
    "Fecundability is fitted to total fertility, and fertile_days and "
    "acts_skew to HIV in the South. Rows marked as predicted rest on those too. With the "
    "mechanism off, every wedding has the South's HIV, whatever its age gap or behaviour."
)
EARLIER_ONSET = 0.5
"""Years. The paper's ages at marriage are about this much below those that its a0 and k imply."""
CALIBRATED = {"fecundability": 0.16, "fertile_days": 0.92, "acts_skew": 1.82}
"""In place of the defaults. The rows marked as calibrated show how well these fit."""

_SHARES = {"groom_hiv": "grooms", "either_hiv": "couples", "bride_hiv": "brides"}
_UNIT = 0.1  # the last digit printed in Tables 7 to 9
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


def replicate(
    couples: int = 40_000, changes: Params | None = None
) -> tuple[list[Comparison], dict[str, pd.DataFrame]]:
    """Weddings use `couples` in each case, and whole lives, which cost more, a quarter as many.

    `changes` replaces inputs in every region.
    """
    model = Newlyweds(couples=couples, spouse_gap="median", last_affair="boyfriend")
    inputs = {region.title(): _inputs(region) | dict(changes or {}) for region in REGIONS}
    runs, outcomes = _weddings(model, _cases(inputs))
    defaults = {region.title(): Newlyweds(region=region).published() for region in REGIONS}
    default_runs, _ = _weddings(Newlyweds(couples=couples), defaults)
    paper = _published_couples()
    contrasts = _contrasts(runs, paper)
    fewer = model.replace(couples=couples // 4)
    prevalence, fertility = _prevalence(fewer, inputs["North"]), _fertility(fewer, inputs["South"])
    rows = [
        *_level_rows(runs, paper, couples),
        *_contrast_rows(contrasts),
        *_prevalence_rows(prevalence),
        *_fertility_rows(fertility),
        *(
            row._replace(table=f"{row.table}, defaults", kind="other reading")
            for row in _level_rows(default_runs, paper.loc[list(defaults)], couples)
        ),
    ]
    south = {name: value for name, value in runs["South"].items() if name.endswith("hiv")}
    alike = {case: run | south for case, run in runs.items()}
    off = [*_level_rows(alike, paper, couples), *_contrast_rows(_contrasts(alike, paper))]
    return beside_mechanism_off(rows, off), {
        "weddings": outcomes,
        "contrasts": contrasts,
        "prevalence": prevalence,
        "fertility": fertility,
    }


def _inputs(region: Region) -> dict[str, float]:
    inputs = Newlyweds(region=region).published() | CALIBRATED
    return inputs | {"marriage_onset": inputs["marriage_onset"] - EARLIER_ONSET}


def _cases(regions: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    """The inputs of each row in Tables 7 to 9. Table 9's are named peers/bar girls, in percent."""
    cases = dict(regions)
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


def _weddings(
    model: Newlyweds, cases: dict[str, dict[str, float]]
) -> tuple[dict[str, dict[str, Estimate]], pd.DataFrame]:
    runs, tables = {}, []
    for case, params in cases.items():
        lives = model._lives(params, "baseline")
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


def _level_rows(
    runs: dict[str, dict[str, Estimate]], paper: pd.DataFrame, couples: int
) -> Iterator[Comparison]:
    """Table 7 is scored by its levels. Tables 8 and 9 are scored by their contrasts."""
    for case, row in paper.iterrows():
        regional = row["table"] == 7
        names = ["groom_hiv", "bride_hiv"]
        for name in ["bride_age", "groom_age", *names, "both_hiv"] if regional else names:
            own, figure, is_share = runs[str(case)][name], row[name], name.endswith("hiv")
            # Both simulations have an error. The spread of ages is not printed, so ours stands in.
            variance = figure * (100 - figure) if is_share else couples * float(own.error) ** 2
            error = np.sqrt(variance * (1 / _PAPER_COUPLES + 1 / couples))
            allowed = tolerance(figure, RATE_SHARE * is_share, _UNIT / 2, error)
            fitted = name == "bride_age" or (case == "South" and name in _SHARES)
            yield Comparison(
                f"Table {row['table']:.0f}",
                f"{case}: {name}{' (%)' * is_share}",
                figure,
                float(own.value) * (100 if is_share else 1),
                allowed if regional else np.nan,
                "calibrated" if fitted else "predicted",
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
    # Couples with any HIV are nearly the infected grooms again, so they are not scored twice.
    for row in contrasts[contrasts["outcome"] != "either_hiv"].to_dict("records"):
        error = np.hypot(row["published_mc_error"], row["mc_error"])
        allowed = tolerance(row["published"], EFFECT_SHARE, _UNIT, error)
        quantity = f"{row['contrast']}: {row['outcome']} (points)"
        yield Comparison(row["table"], quantity, row["published"], row["computed"], allowed)
    signed = contrasts[contrasts["published"] != 0]
    for (table, name), part in signed.groupby(["table", "outcome"], sort=False):
        agree = (part["published"] * part["computed"] > 0).sum()
        quantity = f"contrasts in infected {_SHARES[str(name)]} with the paper's sign"
        yield Comparison(str(table), quantity, len(part), float(agree), 0.0, kind="claim")


def _prevalence(model: Newlyweds, params: Params) -> pd.DataFrame:
    paper = packaged_table("published_prevalence", "age")
    model = model.replace(follow_to=int(paper.index.max()) + 1)
    table = model.tabulate(params).set_index(["outcome", "age"]).sort_index()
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
    yield Comparison("Table 10", quantity, young[0], young[1], 0.0, kind="claim")
    allowed = tolerance(overtake[0], COUNT_SHARE, 0.5)
    yield Comparison("Table 10", "age at which men overtake women", *overtake, allowed)
    for row in prevalence[prevalence["age"].isin([20, 25, 30, 34])].to_dict("records"):
        # The paper does not give this simulation's size, so its error is taken to equal ours.
        allowed = tolerance(row["published"], RATE_SHARE, 0.5, np.sqrt(2) * row["mc_error"])
        quantity = f"{row['sex']} aged {row['age']}: HIV (%)"
        yield Comparison("Table 10", quantity, row["published"], row["value"], allowed)


def _fertility(model: Newlyweds, params: Params) -> pd.DataFrame:
    """The appendix's check: marital fertility alone, with no disease and no widowhood."""
    basic = Scenario(
        "basic",
        parameters={
            "marriage_onset": 15.0 - EARLIER_ONSET,
            "marriage_tempo": 0.48,
            "*_propensity": 0.0,
        },
        men_die=False,
    )
    model, tables = model.replace(follow_to=LAST_AGE), []
    for name in _TOTAL_FERTILITY:
        lives = model._lives(params, basic + model.scenario(name))
        tables.append(outcome_table(lives, lives, LAST_AGE).assign(scenario=name))
    table = pd.concat(tables, ignore_index=True)
    columns = ["scenario", "outcome", "age", "value", "mc_error"]
    return table.loc[table["outcome"].str.contains("fertility"), columns]


def _fertility_rows(fertility: pd.DataFrame) -> Iterator[Comparison]:
    for row in fertility[fertility["outcome"] == "total_fertility"].itertuples():
        feeding = "with" if row.scenario == "baseline" else "without"
        quantity = f"total fertility {feeding} breastfeeding"
        figure = _TOTAL_FERTILITY[row.scenario]
        allowed = tolerance(figure, COUNT_SHARE, _UNIT / 2)
        yield Comparison("Figure A1", quantity, figure, row.value, allowed, "calibrated")
