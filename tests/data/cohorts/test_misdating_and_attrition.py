import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import structest as st
from structest.core.status import Status
from structest.data.cohorts.attrition import OUTCOMES_COLUMN
from structest.data.cohorts.misdating import DRAWS_COLUMN, redated

SPACING, MODEL = -2.0, st.Logit("pregnant ~ child_0")
YEARS = np.array([2004, 2006, 2008])


def cohort(misreport, size=500, **options):
    """Women aged 30 in 2004 and married at 18, whose odds of a birth fall for a year after one."""
    random, born = np.random.default_rng(0), np.zeros((35, size), bool)
    for age in range(19, 35):
        born[age] = random.random(size) < expit(-0.5 + SPACING * born[age - 1])

    def slipped(ages):
        off = (random.random(len(ages)) < misreport) * random.choice([-1, 1], len(ages))
        return (ages + off).clip(lower=0)

    rounds = pd.DataFrame({"woman": np.repeat(range(size), 3), "round": np.tile(YEARS, size)})
    rounds = rounds.assign(age=rounds["round"] - 1974, marriage_age=18)
    rosters = rounds.merge(pd.DataFrame(np.argwhere(born.T), columns=["woman", "at"]))
    rosters = rosters[rosters["at"] <= rosters["age"]]
    rosters = rosters[["woman", "round"]].assign(child_age=slipped(rosters["age"] - rosters["at"]))
    panel = st.panel_from_rounds(rounds.assign(age=slipped(rounds["age"])), rosters, **options)
    return panel.dropna(subset="pregnant")


@pytest.fixture(scope="module")
def misdated():
    return cohort(0.3)


@pytest.fixture(scope="module")
def fit(misdated):
    return st.mle(MODEL, misdated, cluster="woman")


def test_the_correction_removes_the_bias_and_widens_the_errors(fit, misdated):
    as_dated = st.mle(MODEL, misdated.drop(columns=DRAWS_COLUMN), cluster="woman")
    assert as_dated.params["child_0"] > SPACING + 0.3
    assert fit.params["child_0"] == pytest.approx(SPACING, abs=0.15)
    assert 1.3 < fit.standard_errors()["child_0"] / as_dated.standard_errors()["child_0"] < 3


def test_exact_reports_or_the_option_leave_the_dates_alone():
    assert DRAWS_COLUMN not in cohort(0.0, 60)
    assert DRAWS_COLUMN not in cohort(0.3, 60, correct_misdating=False)


def test_a_corrected_fit_opens_again_with_its_rows(fit, tmp_path):
    fit.save(tmp_path / "run", data=True)
    assert st.load(tmp_path / "run").refit().params == pytest.approx(fit.params, abs=1e-5)


def test_what_cannot_be_corrected_has_no_interval(misdated):
    by_moments = st.gmm(st.Linear("pregnant ~ child_0"), misdated)
    assert by_moments.status["child_0"] == Status.MISDATED
    assert (
        st.gmm(st.Linear("village ~ age"), misdated.eval("village = age % 3")).status["age"] == ""
    )
    with pytest.raises(st.SpecificationError, match="misdated"):
        st.Posterior(MODEL, misdated, {"*": (0, 5)})


def test_an_edited_panel_is_named(misdated):
    edited = misdated.assign(children=misdated["children"] + (misdated["woman"] == 7))
    with pytest.raises(st.DataError, match="woman 7"):
        next(redated(edited, "the panel"))


def test_weights_for_staying_restore_the_whole_cohort():
    random = np.random.default_rng(0)
    positive = random.random(400) < 0.4
    stays = random.random(400) < np.where(positive, 0.4, 0.9)
    first = pd.Series(np.where(positive, "2004=positive", "2004=negative"))
    women = pd.DataFrame({"woman": range(400), "positive": positive * 1})
    women[OUTCOMES_COLUMN] = first + np.where(stays, "; 2006=seen", "; 2006=moved")
    whole = st.mle(st.Logit("positive ~ 1"), women)
    weighted = st.attrition_weighted(whole, "last_result")
    # The weights reproduce the first round exactly, and so must the errors that allow for them.
    assert weighted.params == pytest.approx(whole.params, abs=1e-5)
    assert weighted.standard_errors()["const"] == pytest.approx(
        whole.standard_errors("sandwich")["const"], rel=1e-3
    )
    assert np.count_nonzero(weighted.data.units.weights) == stays.sum()
