"""Which effects the real births of Colombia measure, and what the discount factor does to them.

    python estimation/colombia_effects.py PANEL

PANEL is the World Fertility Survey of 1976, as models/wfs_colombia.toml converts it.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import structest as st

DELTA, STEP = 0.8675, 0.001
MODEL = st.Fertility(
    types=2,
    hiv=False,
    consumption=False,
    spacing=3,
    sterility=True,
    premarital=True,
    child_hazard="1",
    lambda2="type + rural",
    lambda3="1",
    lambda4="type",
    prior="1",
)
HALVED = st.Scenario("child mortality halved", parameters={"child_hazard": float(np.log(0.5))})
SCENARIOS = [
    HALVED,
    st.Scenario("cheaper pregnancy", parameters={"lambda4_type*": lambda cost: cost - 0.1}),
    st.Scenario("everyone urban", covariates={"rural": 0}),
]


def main(file: str) -> None:
    warnings.simplefilter("ignore", st.IdentificationWarning)
    panel = pd.read_csv(file)
    panel["rural"] = 1 * (panel.pop("v702") == "Rural")
    fit = st.mle(MODEL, panel, fixed={"delta": DELTA})
    print(st.table(fit.counterfactual(SCENARIOS, outcomes="births")))

    values = [0.8, DELTA - STEP, DELTA + STEP, 0.95]
    found = st.sensitivity(fit, HALVED, outcomes="births", values="delta", over={"delta": values})
    print(found.range.to_string())
    refitted = np.diff(found.range["estimate"].iloc[1:3]).item() / (2 * STEP)
    print(f"Slope in delta: {found.slopes['delta'].iloc[-1]:.2f}, and by refits {refitted:.2f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
