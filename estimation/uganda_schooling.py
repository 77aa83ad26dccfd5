"""Alsan and Cutler's schooling analysis on simulated data whose effects are known.

    python estimation/uganda_schooling.py [FOLDER]

Runs equations 7 to 9, and then the chain from the admissions policy to enrolment, abstinence and
HIV. The true effects are set to the paper's estimates, so agreement with them tests the methods and
says nothing about Uganda. With a folder, it also writes the tables and the cohort plot there.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import structest as st

VIRGINITY_EFFECT = 0.73  # of enrolment; Table 7
COMPLETION_EFFECT = 2.79  # of female × young × 1 / ln(distance); Table 8
ENROLMENT_GAIN = 0.144  # the policy's average effect on young women; section IV
YOUNG, OLD, OLDER = (8, 12), (19, 23), (24, 28)  # ages in 1990
CONTROL_AGE = 30
COLUMNS = ["estimate", "se", "lower", "upper"]


def simulate_women(random: np.random.Generator, size: int = 2940) -> pd.DataFrame:
    """Women aged 15-24. An unseen trait raises enrolment and lowers virginity, which biases OLS."""
    county = random.integers(100, size=size)
    age, distance = random.integers(15, 25, size), random.uniform(0, 15, size)
    catholic, baganda, trait = (random.random((3, size)) < [[0.4], [0.25], [0.5]]).astype(int)
    schools, norms = random.uniform(-1, 1, (2, 100))[:, county]
    enrols = 0.35 - 0.013 * distance - 0.01 * (age - 15) + 0.5 * trait + 0.05 * schools
    enrolled = random.random(size) < enrols
    abstains = 0.25 - 0.18 * trait - 0.003 * (age - 15) - 0.02 * baganda + 0.02 * norms
    virgin = random.random(size) < abstains + VIRGINITY_EFFECT * enrolled
    columns = {"county": county, "age": age, "distance": distance, "catholic": catholic}
    return pd.DataFrame(columns).assign(baganda=baganda, enrolled=1 * enrolled, virgin=1 * virgin)


def exposure(age: np.ndarray) -> np.ndarray:
    """The policy acts in full on girls of 12 or less in 1990, and not at all from 19."""
    return np.clip((OLD[0] - age) / (OLD[0] - YOUNG[1]), 0, 1)


def simulate_census(random: np.random.Generator, districts: int = 55) -> pd.DataFrame:
    """Shares by district, age in 1990 and sex.

    Weighted by `people`, these cells give the coefficients of a regression on individuals.
    """
    levels = [range(districts), range(CONTROL_AGE + 1), (0, 1)]
    cells = pd.MultiIndex.from_product(levels, names=["district", "age", "female"]).to_frame(False)
    district, age, female = cells.to_numpy().T
    near = 1 / np.log(random.uniform(5e3, 4e5, districts))[district]  # distance in metres
    cohort = random.uniform(0.5, 1.5, (districts, CONTROL_AGE + 1))[district, age]
    people = np.round(310 * cohort).astype(int)
    local, gap, trend = random.uniform(-0.02, 0.02, (3, districts))[:, district]
    usual = 0.2 + local + near * (1 - age / 60) - 0.02 * cohort
    usual += female * (gap - 0.5 * near + 0.3 * trend * age / CONTROL_AGE)
    dose = female * exposure(age) * near
    gain_per_dose = ENROLMENT_GAIN / mean_dose(cells.assign(near=near, people=people))
    return cells.assign(
        near=near,
        people=people,
        cohort_size=cohort,
        completed=random.binomial(people, usual + COMPLETION_EFFECT * dose) / people,
        enrolled=random.binomial(people, usual + 0.1 + gain_per_dose * dose) / people,
    )


def mean_dose(census: pd.DataFrame) -> float:
    """The mean of 1 / ln(distance) among the young women."""
    girls = census[census["age"].between(*YOUNG) & (census["female"] == 1)]
    return float(np.average(girls["near"], weights=girls["people"]))


def virginity_fit(women: pd.DataFrame, enrolment: str) -> st.Fit:
    """Equation 7."""
    model = st.Linear(f"virgin ~ {enrolment} + age + catholic + baganda", absorb="county")
    return st.gmm(model, women, covariance="sandwich", progress=False)


def census_fit(cells: pd.DataFrame, formula: str, absorb: tuple[str, ...]) -> st.Fit:
    model = st.Linear(f"{formula} + cohort_size", absorb=("district", *absorb))
    return st.gmm(
        model, cells, weights="people", cluster="district", covariance="cluster", progress=False
    )


def triple_difference(
    census: pd.DataFrame, outcome: str, young: tuple[int, int], old: tuple[int, int]
) -> st.Fit:
    """Equation 8. The triple difference is the coefficient of `treated`."""
    cells = census.assign(young=1 * census["age"].between(*young))
    cells = cells[(cells["young"] == 1) | cells["age"].between(*old)]
    cells = cells.assign(treated=cells["female"] * cells["young"] * cells["near"])
    terms = "female + young:near + female:near + female:young + treated"
    return census_fit(cells, f"{outcome} ~ {terms}", ("age",))


def cohort_effects(census: pd.DataFrame) -> pd.DataFrame:
    """Equation 9: the triple difference of each age in 1990 against age 30."""
    ages = np.arange(CONTROL_AGE)
    near = {f"near_{age}": census["near"] * (census["age"] == age) for age in ages}
    girls = {f"female_{name}": column * census["female"] for name, column in near.items()}
    formula = f"completed ~ female:near + {' + '.join([*near, *girls])}"
    fit = census_fit(census.assign(**near, **girls), formula, ("age:female",))
    table = fit.to_frame().loc[list(girls), COLUMNS].set_axis(pd.Index(ages, name="age"))
    return table.assign(truth=COMPLETION_EFFECT * exposure(ages))


def chain(policy: st.Fit, dose: float, schooling: st.Fit, epidemic: st.Fit) -> pd.DataFrame:
    """Policy to enrolment to virginity to HIV among pregnant women aged 15-19.

    A triple difference measures only how the effect grows with nearness. Its level rests on the
    paper's functional form, under which the effect is zero where 1 / ln(distance) is.
    """
    model, survey = epidemic.require_model()

    def links(policy: dict, schooling: dict, epidemic: dict) -> dict:
        enrolment = policy["treated"] * dose
        virginity = enrolment * schooling["enrolled"]
        before, after = (
            model.outcomes({**epidemic, "virginity_rise": virginity}, survey, scenario)
            for scenario in ("baseline", "abstinence")
        )
        hiv = after["pregnant_prevalence"][0] - before["pregnant_prevalence"][0]
        return {"enrolment": enrolment, "virginity": virginity, "hiv": hiv}

    # The three samples are independent, so their variances add.
    parts = [
        st.delta_method(policy, lambda p: links(p, schooling.params, epidemic.params)),
        st.delta_method(schooling, lambda p: links(policy.params, p, epidemic.params)),
        st.delta_method(epidemic, lambda p: links(policy.params, schooling.params, p)),
    ]
    estimate, se = parts[0]["estimate"], np.sqrt(sum(part["se"] ** 2 for part in parts))
    truth = links(
        {"treated": ENROLMENT_GAIN / dose},
        {"enrolled": VIRGINITY_EFFECT},
        model.published(),
    )
    return pd.DataFrame({"estimate": estimate, "se": se}).assign(
        lower=estimate - 1.96 * se, upper=estimate + 1.96 * se, truth=[*map(float, truth.values())]
    )


def cohort_plot(cohorts: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7, 4), dpi=120, layout="constrained")
    axis = figure.subplots()
    reach = cohorts["upper"] - cohorts["estimate"]
    axis.errorbar(cohorts.index, cohorts["estimate"], reach, fmt="o", lw=0.7, label="95% interval")
    axis.plot(cohorts["estimate"].rolling(3, center=True).mean(), label="three-year average")
    axis.plot(cohorts["truth"], "k--", label="true effect")
    axis.axhline(0, color="grey", linewidth=0.6)
    axis.set(xlabel="Age in 1990", ylabel="Female × age × 1 / ln(distance)")
    axis.set_title("Secondary school completion by cohort, simulated census")
    axis.spines[["top", "right"]].set_visible(False)
    axis.legend(frameon=False)
    return figure


def run(seed: int = 0) -> dict[str, pd.DataFrame]:
    random, uganda = np.random.default_rng(seed), st.Uganda()
    women, census = simulate_women(random), simulate_census(random)
    instrumented = virginity_fit(women, "[enrolled ~ distance]")
    regressions = {
        "OLS": (virginity_fit(women, "enrolled"), "enrolled", VIRGINITY_EFFECT),
        "2SLS": (instrumented, "enrolled", VIRGINITY_EFFECT),
        "triple difference": (
            triple_difference(census, "completed", YOUNG, OLD),
            "treated",
            COMPLETION_EFFECT,
        ),
        "placebo": (triple_difference(census, "completed", OLD, OLDER), "treated", 0.0),
    }
    effects = {
        title: {**fit.to_frame().loc[name, COLUMNS], "truth": truth}
        for title, (fit, name, truth) in regressions.items()
    }
    effects["2SLS"]["first_stage_f"] = instrumented.statistics["first_stage_f"]
    policy = triple_difference(census, "enrolled", YOUNG, OLD)
    truth = uganda.published()  # as the start, it also holds partners' prevalence at the paper's
    epidemic = st.mle(uganda, uganda.simulate(truth, 4000, seed=seed), start=truth, progress=False)
    return {
        "effects": pd.DataFrame(effects).T,
        "cohorts": cohort_effects(census),
        "chain": chain(policy, mean_dose(census), instrumented, epidemic),
    }


def main(folder: Path | None) -> None:
    if folder is not None and any(folder.glob("*")):
        sys.exit(f"{folder} is not empty. Choose another folder.")
    tables = run()
    print("All data are simulated.")
    for title in ("effects", "chain"):
        print(f"\n{tables[title].round(3).to_string(na_rep='')}")
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        for title, table in tables.items():
            table.to_csv(folder / f"{title}.csv")
        cohort_plot(tables["cohorts"]).savefig(folder / "cohorts.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
