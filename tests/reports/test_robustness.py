import pytest

import structest as st


@pytest.mark.filterwarnings("ignore::structest.IdentificationWarning")
def test_effects_of_several_specifications_stand_side_by_side(fit, flat_fit):
    plain = fit.counterfactual(["no_b", "more_x"], outcomes="mean")
    flat = flat_fit.counterfactual(["bonus", "no_b"], outcomes="mean")
    table = st.table({"Plain": plain, "Twin": flat}, labels={"no_b": "No slope"})
    numbers = table.frame.set_index("effect")
    assert list(numbers.index) == ["No slope, mean", "more_x, mean", "bonus, mean"]
    assert list(numbers["Plain difference_se"][:2]) == list(plain["difference_se"])
    assert numbers.loc["bonus, mean", "Twin difference"] == pytest.approx(0.5)
    heading, effect, error, lacking, *_ = table.rows
    assert heading == ["", "Plain", "Twin"] and effect[2].endswith(" [1]")
    assert error[2] == "(no error)" and lacking[2] == "" and "[1] Not identified." in table.note
