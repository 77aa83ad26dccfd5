import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import structest as st

ROOT = Path(__file__).parents[4]
MODEL = st.Uganda()
TRUTH = {"risk_to_women": 1.4, "risk_to_men": 0.7, "acts_alpha": 2.6}
PARTNERS = {name: value for name, value in MODEL.published().items() if "prevalence_" in name}
COUNTED = {"weights": "count", "weight_type": "frequency", "fixed": PARTNERS}


@pytest.fixture(scope="module")
def counts():
    survey = MODEL.simulate(MODEL.published() | TRUTH, 1_000_000, seed=1)
    cells = survey.drop(columns="person").value_counts().sort_index().reset_index()
    # Rows of weight zero give the replication's shape, and so its compiled code.
    return cells.reindex(range(4000)).fillna({"count": 0}).ffill()


@pytest.mark.parametrize("estimator", [st.mle, st.gmm])
def test_known_parameters_are_recovered(counts, estimator):
    fit = estimator(MODEL, counts, **COUNTED)
    for name, truth in TRUTH.items():
        error = fit.standard_errors()[name]
        assert abs(fit.params[name] - truth) < 3 * error
        assert error < 0.04 * truth


def test_a_survey_with_no_positive_test_ends_on_the_bounds(counts):
    with pytest.warns(st.IdentificationWarning, match="On a bound: risk_to_women, risk_to_men"):
        fit = st.mle(MODEL, counts.assign(hiv=0), **COUNTED)
    assert fit.params["risk_to_women"] == fit.params["risk_to_men"] == 0


@pytest.mark.slow
def test_the_schooling_study_recovers_its_effects():
    tables = runpy.run_path(str(ROOT / "estimation" / "uganda_schooling.py"))["run"]()
    z = {name: (t["estimate"] - t["truth"]) / t["se"] for name, t in tables.items()}
    assert z["effects"].pop("OLS") < -4
    assert all(scores.abs().max() < 3.5 for scores in z.values())
    # In a chain that is nearly a product, the squared relative errors of the links add.
    links = pd.concat([tables["chain"], tables["effects"]])
    relative = (links["se"] / links["estimate"]).abs()
    assert relative["virginity"] == pytest.approx(np.hypot(*relative[["enrolment", "2SLS"]]))
    assert relative["hiv"] == pytest.approx(relative["virginity"], rel=0.15)
