"""How often the intervals of a bonus's short-run and lasting effects cover the truth.

    python estimation/reform_coverage.py [SAMPLES]

The data are simulated, with a bonus that was announced in period 1 and paid in periods 2 and 3.
Its utility is estimated from that reform alone. The intervals are those of the declared form.
"""

import sys

import numpy as np
import pandas as pd
from jax import Array

import structest as st

WOMEN = 1000
TRUTH = {"taste": 0.8, "cost": 1.5, "money": 0.5}


def utility(p: dict[str, Array], s: dict[str, Array], choice: str) -> Array:
    children = p["taste"] * s["children"] - 0.3 * s["children"] ** 2
    return children + (choice == "birth") * (p["money"] * s["bonus"] - p["cost"])


def transition(_: object, s: dict[str, Array], choice: str) -> dict[str, Array]:
    return {"children": s["children"] + (choice == "birth") * (s["children"] < 3)}


def main(samples: int) -> None:
    happened = st.Scenario("paid", covariates={"bonus": 1.0}, during=[2, 3], announced=1)
    model = st.DynamicChoice(
        states={"children": range(4)},
        choices=("wait", "birth"),
        utility=utility,
        transition=transition,
        periods=7,
        discount=0.9,
        covariates=["bonus"],
        initial={"bonus": 0.0},
        reforms=[happened],
        start=TRUTH,
    )
    again = st.Scenario("again", covariates={"bonus": 1.0}, during=[0, 1])
    data = model.read(model.simulate(TRUTH, WOMEN))
    new, old = (model.outcomes(TRUTH, data, s, "period")["birth"] for s in (again, "baseline"))
    short, lasting = float(np.sum((new - old)[:2])), float(np.sum(new - old))
    tables = [
        st.mle(model, model.simulate(TRUTH, WOMEN, seed=seed), progress=False)
        .appraise(again, "birth", check_form=False)
        .assign(truth=[short, lasting, lasting / short])
        for seed in range(1, samples + 1)
    ]
    rows = pd.concat(tables)
    rows["coverage"] = (rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"])
    groups = rows.groupby("quantity", sort=False)
    summary = groups[["truth", "estimate", "se", "coverage"]].mean()
    print(st.table(summary.assign(sd=groups["estimate"].std(), samples=samples)))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
