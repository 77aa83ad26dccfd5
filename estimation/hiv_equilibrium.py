"""The direct effect and the spillover of HIV testing, in a steady state fitted to Malawi in 2004.

    python estimation/hiv_equilibrium.py FOLDER

FOLDER holds survey_indicators_national.csv, an extract of the data in the mrc-ide/naomi repository.
Women and men choose each year how much risk to take. They do not know their status, but keep a
belief about it, which risk raises, survival lowers and a test settles. Prevalence by age and sex
gives the level of risk. It cannot measure how behaviour responds, so that is calibrated.
"""

import argparse
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st

AGES, SEXES = np.arange(15, 55), ("female", "male")
GROUPS = [f"Y{age:03}_{age + 4:03}" for age in range(15, 50, 5)]

# Calibrated, in units of the taste shocks. CONCERNS are costs of a risky year to the surely
# infected.
YEAR_OF_LIFE, CONCERNS = 2.0, (0.0, 1.0, 2.0, 4.0)

# Assumptions. None is estimated, or taken from a source.
AT_RISK = 0.4  # the share of people who are ever exposed; they have sex among themselves
SAFE_EXPOSURE = 0.25  # of that of a risky year
AIDS_DEATHS, OTHER_DEATHS, GROWTH, DISCOUNT = 0.09, 0.005, 0.027, 0.95  # a year
AGE_GAP, AGE_SPREAD = 5, 5  # years by which men are older, and the spread around that
OUTSIDE = 0.005  # added to partners' prevalence, for infections from elsewhere
TESTING, CAMPAIGN = 0.03, 0.5  # the chance of a test in a year
STEP = 0.25  # of the grid of beliefs, and the most that a year's risk can be

COHORT = (1 + GROWTH) ** -(AGES - AGES[0])
AFFINITY = -(((AGES[::5] - AGES[::5, None] - AGE_GAP) / AGE_SPREAD) ** 2) / 2


def activity(params: dict, sex: str, age: Any) -> Any:
    distance = jnp.log((age - 12) / (params[f"peak_{sex}"] - 12)) / params[f"width_{sex}"]
    return jnp.exp(-(distance**2) / 2)


def people(sex: str) -> st.DynamicChoice:
    def exposure(params: dict, person: dict, choice: str) -> Any:
        return activity(params, sex, person["age"]) * (1 if choice == "risky" else SAFE_EXPOSURE)

    def risk(params: dict, person: dict, choice: str) -> Any:
        force = params[f"rate_{sex}"] * exposure(params, person, choice) * person[f"partners_{sex}"]
        return -STEP * jnp.expm1(-force / STEP)

    def either(chance: Any, changes: dict | None) -> list:
        return [(chance, changes), (1 - chance, {})]

    def infection(params: dict, person: dict, choice: str) -> list:
        return either(risk(params, person, choice), {"hiv": 1})

    # Bayes' rule, with a belief that lies between two points of the grid rounded at random.
    def worry(params: dict, person: dict, choice: str) -> list:
        rise = (1 - person["belief"]) * risk(params, person, choice)
        return either(rise / STEP, {"belief": jnp.minimum(person["belief"] + STEP, 1)})

    def relief(params: dict, person: dict, choice: str) -> list:
        belief = person["belief"]
        fall = belief - belief * (1 - AIDS_DEATHS) / (1 - belief * AIDS_DEATHS)
        return either(fall / STEP, {"belief": jnp.maximum(belief - STEP, 0)})

    def steps(status: str) -> list:
        """With the true status, or with the belief in its place."""

        def death(params: dict, person: dict, choice: str) -> list:
            return either(1 - (1 - OTHER_DEATHS) * (1 - AIDS_DEATHS * person[status]), None)

        def test(params: dict, person: dict, choice: str) -> list:
            positive = params["testing"] * person[status]
            results = [(positive, {"belief": 1.0}), (params["testing"] - positive, {"belief": 0.0})]
            return [*results, (1 - params["testing"], {})]

        return [worry, death, relief, test]

    def utility(params: dict, person: dict, choice: str) -> Any:
        return YEAR_OF_LIFE - params["concern"] * person["belief"] * (choice == "risky")

    def terminal(params: dict, person: dict) -> Any:
        """Someone of 55 expects 20 more years if uninfected."""
        years = 1 / (1 - DISCOUNT * 0.95 * np.array([1, 1 - AIDS_DEATHS]))
        return (YEAR_OF_LIFE + np.log(2)) * (years[0] + person["belief"] * (years[1] - years[0]))

    def outcome(params: dict, person: dict, choice: str) -> dict:
        acts, hiv = exposure(params, person, choice), person["hiv"]
        own = {"alive": 1.0, "hiv": hiv, "belief": person["belief"], "acts": acts}
        return own | {"infected_acts": acts * hiv, "new": (1 - hiv) * risk(params, person, choice)}

    return st.DynamicChoice(
        states={"belief": np.arange(0, 1 + STEP, STEP), "hiv": (0, 1)},
        unknown=["hiv"],
        choices=("safe", "risky"),
        utility=utility,
        transition=steps("belief"),
        actual=[infection, *steps("hiv")],
        terminal=terminal,
        outcome=outcome,
        periods=AGES.tolist(),
        period="age",
        discount=DISCOUNT,
        covariates=[f"partners_{sex}"],
        expectations={f"partners_{sex}": "foreseen"},
        start=[
            st.Parameter(f"rate_{sex}", 1.2 if sex == "female" else 0.6, lower=0.0),
            st.Parameter(f"peak_{sex}", 24.0 if sex == "female" else 29.0, lower=15.0, upper=60.0),
            st.Parameter(f"width_{sex}", 0.8, lower=0.1),
            st.Parameter("concern", 0.0, fixed=True),
            st.Parameter("testing", TESTING, fixed=True),
        ],
    )


def by_group(totals: dict, name: str) -> Any:
    """[sexes, five-year groups]. In a steady state, one cohort's life is the population by age."""
    return jnp.stack([(COHORT * totals[sex][name]).reshape(-1, 5).sum(axis=1) for sex in SEXES])


def partners(params: dict, totals: dict) -> dict:
    """Only the shares of each sex's acts enter, so that the two totals agree."""
    acts = by_group(totals, "acts")
    infected = by_group(totals, "infected_acts") / acts
    mixing = st.blocks.balanced_mixing(*acts / acts.sum(axis=1)[:, None], 1.0, affinity=AFFINITY)
    found = {
        "partners_female": mixing.women @ infected[1],
        "partners_male": mixing.men @ infected[0],
    }
    return {name: jnp.repeat(values, 5) + OUTSIDE for name, values in found.items()}


def figures(params: dict, totals: dict) -> dict:
    alive, hiv, new = (by_group(totals, name)[:, : len(GROUPS)] for name in ("alive", "hiv", "new"))
    prevalence = AT_RISK * hiv / alive
    found = {
        f"{sex} {group}": prevalence[s, g]
        for s, sex in enumerate(SEXES)
        for g, group in enumerate(GROUPS)
    }
    return found | {"incidence": 1000 * new.sum() / (alive.sum() / AT_RISK - hiv.sum())}


society = st.Equilibrium(
    {sex: people(sex) for sex in SEXES},
    feedback=partners,
    guesses={f"partners_{sex}": [0.3, 0.02] for sex in SEXES},
    figures=figures,
)


def survey(folder: Path) -> pd.DataFrame:
    rows = pd.read_csv(folder / "survey_indicators_national.csv").query(
        "survey_id == 'DEMO2004DHS' and indicator == 'prevalence' and sex != 'both'"
    )
    rows = rows[rows["age_group"].isin(GROUPS)]
    names = rows["sex"] + " " + rows["age_group"]
    return pd.DataFrame({"name": names, "value": rows["estimate"], "se": rows["std_error"]})


def main(folder: Path) -> None:
    campaign, fit, rows = st.Scenario("campaign", parameters={"testing": CAMPAIGN}), None, {}
    for concern in CONCERNS:
        fit = st.minimum_distance(society, survey(folder), start=fit, fixed={"concern": concern})
        effect = fit.counterfactual(campaign, outcomes="incidence").iloc[0]
        shown = ["baseline", "direct", "spillover", "difference", "difference_se", "status"]
        rows[concern] = {"J": fit.statistics["j"], **effect[shown]}
        if concern == CONCERNS[1]:
            print(fit.summary(), fit.tables["moments"].round(3), sep="\n")
    print(
        "\nInfections a year per 1,000 uninfected aged 15-49, and the effect of testing "
        f"{CAMPAIGN:.0%}"
    )
    print("of people a year. The concern is calibrated, and the errors take it as known.")
    print(pd.DataFrame.from_dict(rows, "index").rename_axis("concern").round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
