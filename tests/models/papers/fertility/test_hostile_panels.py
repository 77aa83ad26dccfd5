"""Hostile but ordinary data. All the panels have one shape, so they share compiled code."""

import numpy as np
import pandas as pd
import pytest

import structest as st

pytestmark = pytest.mark.filterwarnings("ignore::structest.IdentificationWarning")

MODEL = st.Fertility(
    types=1,
    beliefs=False,
    consumption=False,
    lambda2="land_high",
    lambda3="1",
    actual="1",
    last_choice_age=24,
    last_age=30,
    cost_ages=(),
)
FIXED = {"delta": 0.9, "lambda4": 0.5, "lambda6": 0.0}


@pytest.fixture(scope="module")
def rows(reference):
    return pd.read_csv(reference / "survey_panel.csv").query("age <= 24").assign(test_seen=0)


def fit(rows, **options):
    return st.mle(MODEL, rows, **{"fixed": FIXED} | options)


@pytest.mark.slow
def test_a_covariate_in_millions_changes_only_its_own_scale(rows):
    usual, scaled = (
        fit(rows).to_frame(),
        fit(rows.assign(land_high=rows["land_high"] * 1e6)).to_frame(),
    )
    assert usual["z"].count() == 5
    np.testing.assert_allclose(scaled["z"], usual["z"], rtol=1e-4)


@pytest.mark.slow
def test_a_constant_covariate_is_named_with_the_constant(rows):
    assert fit(rows.assign(land_high=1)).identification.unidentified == (
        "lambda2",
        "lambda2_land_high",
    )


@pytest.mark.slow
def test_nobody_positive_leaves_the_hazard_without_an_error(rows):
    result = fit(rows.replace({"hiv_test": {"positive": "negative"}}))
    assert result.identification.unidentified == ("actual",)
    assert result.standard_errors().count() == 4


def test_no_births_leave_the_tastes_without_errors(rows):
    none = dict.fromkeys(["children", "child_0", "child_1", "child_2", "child_3"], 0)
    result = fit(rows.assign(pregnant=0 * rows["pregnant"], **none))
    assert result.standard_errors().dropna().index.tolist() == ["actual"]


def test_one_cluster_and_an_impossible_start_are_refused(rows):
    with pytest.raises(st.DataError, match="one cluster"):
        fit(rows.assign(village=1), cluster="village")
    with pytest.raises(st.DataError, match=r"line \d+, woman \d+: the log-likelihood.* not finite"):
        fit(rows, start={"lambda2": 1e200})
