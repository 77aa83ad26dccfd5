"""The general engine against a published table and against the built-in fertility model."""

import numpy as np
import pandas as pd
import pytest

import structest as st
from benchmarks.declared import OneType
from estimation import rust_bus


@pytest.mark.slow
def test_rust_table_ix(outside):
    (patient, choice_loglik), (myopic, _) = rust_bus.estimate(outside("rust1987_group4.csv"))
    names = ["RC", "theta11"]
    assert choice_loglik == pytest.approx(-163.584, abs=5e-4)
    assert [patient.params[n] for n in names] == pytest.approx([10.075, 2.293], abs=5e-4)
    assert patient.standard_errors()[names].tolist() == pytest.approx([1.582, 0.639], abs=5e-4)
    assert [myopic.params[n] for n in names] == pytest.approx([7.636, 71.513], abs=5e-4)


@pytest.mark.slow
def test_three_forms_of_a_fertility_model_agree():
    small = OneType(first=20, last_choice=25, last=30)
    forms = small.forms()
    rows = small.survey(forms["built_in"], 40)
    assert rows["children"].max() >= 3
    built_in, *others = (model.loglik(small.params, model.read(rows)) for model in forms.values())
    for found in others:
        np.testing.assert_allclose(found, built_in, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_the_published_fertility_model_can_be_declared_with_public_names(reference):
    from estimation import shapira_declared as paper

    data = paper.read(reference / "survey_panel.csv")
    expected = pd.read_csv(reference / "survey_panel_loglik.csv")["survivors"]
    np.testing.assert_allclose(
        paper.MODEL.loglik(paper.PUBLISHED, data), expected, atol=1e-6, rtol=0
    )
    built_in, small = st.Fertility(survivors=True), reference / "small_panel.csv"
    ours = paper.MODEL.outcomes(paper.PUBLISHED, paper.read(small), paper.NO_HIV, None, ["births"])
    theirs = built_in.outcomes(paper.PUBLISHED, built_in.read(small), "no_hiv")
    np.testing.assert_allclose(ours["births"], theirs["births"], rtol=1e-9)
