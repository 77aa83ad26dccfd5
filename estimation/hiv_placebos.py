"""Attach random HIV results to birth histories, and see whether an effect of HIV is reported.

    python estimation/hiv_placebos.py PANEL

PANEL has the columns urban and schooling, as `structest panel --dhs` writes it. The results have
nothing to do with the births, so any effect above 0.2 births must carry a status.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import structest as st

PREVALENCE = 0.02
TEST_AGE = 25
MODEL: dict[str, Any] = {"types": 1, "beliefs": False, "consumption": False, "lambda3": "1"}
MODEL |= {"spacing": 3, "sterility": True, "lambda2": "urban", "actual": "t + urban"}


def with_random_answers(panel: pd.DataFrame, seen: bool, seed: int) -> pd.DataFrame:
    """A test that she sees at 25, or else one that she does not see in her last row. Also beans."""
    random, last = np.random.default_rng(seed), ~panel["woman"].duplicated(keep="last")
    results = pd.Series(1.0 * (random.random(len(panel)) < PREVALENCE), panel.index)
    beans = pd.Series(random.binomial(10, 0.1, len(panel)), panel.index)
    tested = panel["age"] == TEST_AGE if seen else last
    return panel.assign(
        hiv_test=results.where(tested), test_seen=int(seen), beans=beans.where(tested | last)
    )


def main(file: str) -> None:
    panel, rows = st.Fertility(**MODEL).read(file, on_missing="drop").frame, {}
    placebos = {
        "unseen results": (False, {}),
        "seen results": (True, {}),
        "an excluded covariate": (False, {"lambda2": "1"}),
        "random beans": (False, {"beliefs": True, "perceived": "t"}),
    }
    for seed, (name, (seen, settings)) in enumerate(placebos.items()):
        with warnings.catch_warnings(action="ignore", category=st.IdentificationWarning):
            model = st.Fertility(**MODEL | settings)
            fit = st.mle(model, with_random_answers(panel, seen, seed), fixed={"delta": 0.8675})
            row = rows[name] = fit.counterfactual("no_hiv", outcomes="births").iloc[0]
        parts = row[["difference", "mechanical", "behavioural"]]
        print(f"{name}: {', '.join(f'{k} {v:.3f}' for k, v in parts.items())}; {row['status']}")
    if any(abs(r["difference"]) > 0.2 and "functional" not in r["status"] for r in rows.values()):
        sys.exit("A placebo has an effect, and no status says that it rests on functional form.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
