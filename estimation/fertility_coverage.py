"""Do 95% intervals cover? A Monte Carlo study of a small two-type model with beliefs.

Usage: python estimation/fertility_coverage.py [FOLDER]. Run it again to resume after a kill.
"""

import sys
from pathlib import Path

import structest as st

MODEL = st.Fertility(
    types=2,
    consumption=False,
    lambda2="type",
    lambda3="1",
    perceived="type",
    actual="type",
    prior="1",
    first_age=17,
    last_choice_age=30,
    last_age=40,
    cost_ages=(),
)
TRUTH = {
    "lambda2_type0": 0.30,
    "lambda2_type1": 0.24,
    "lambda3": -0.025,
    "lambda4": 0.6,
    "lambda5": 1.0,
    "lambda6": 0.0,
    "delta": 0.87,
    "sigma_p": 1.0,
    "perceived_type0": -4.0,
    "perceived_type1": -1.8,
    "actual_type0": -4.2,
    "actual_type1": -3.0,
    "p_test_type0": 0.6,
    "p_test_type1": 0.2,
    "sigma_b": 0.15,
    "prior_type1": -0.4,
}


def effect_of_hiv(fit: st.Fit) -> object:
    return fit.counterfactual("no_hiv").query("scenario == 'no_hiv'")


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/coverage")
    study = st.monte_carlo(
        MODEL,
        TRUTH,
        size=800,
        samples=200,
        fixed=["delta", "lambda6"],
        statistic=effect_of_hiv,
        checkpoint=out / "checkpoint.json",
    )
    print(study)
    study.summary().to_csv(out / "coverage.csv")
