"""The general engine against a published table and against the built-in fertility model."""

import numpy as np
import pytest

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
