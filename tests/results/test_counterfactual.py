from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose

import structest as st
from tests.toys import Normal

NUMBERS = ["baseline", "level", "se", "difference", "difference_se"]


def test_levels_and_differences_have_their_closed_forms(fit, survey):
    table = fit.counterfactual(["more_x", "bonus"]).set_index(["scenario", "outcome"])
    assert list(table.index.unique("outcome")) == ["mean", "exp_mean"]
    row = table.loc["more_x", "mean"]
    slopes = np.array([1.0, survey.x.mean() + 1, 0.0])
    assert row.baseline == pytest.approx(survey.y.mean())
    assert row.se == pytest.approx(np.sqrt(slopes @ fit.covariance() @ slopes))
    b = fit.to_frame().loc["b"]
    found = row[["difference", "difference_se", "difference_lower", "difference_upper"]]
    assert list(found) == pytest.approx(list(b[["estimate", "se", "lower", "upper"]]))
    assert list(table.loc["bonus", "mean"][NUMBERS[3:]]) == pytest.approx([0.5, 0.0])


def test_groups_and_profiles_are_labelled(fit, survey):
    table = fit.counterfactual("no_b", by="side", outcomes=["mean", "path"])
    assert list(table.columns[:4]) == ["scenario", "outcome", "side", "age"]
    row = table[(table.side == "right") & (table.age == 30)].squeeze()
    x = survey.x[survey.side == "right"].mean()
    assert row.difference == pytest.approx(-2 * fit.params["b"] * x)
    assert len(table) == 2 + 6


def test_the_parametric_bootstrap_agrees_where_linear_and_skews_where_not(fit):
    delta = fit.counterfactual("more_x")
    drawn = fit.counterfactual("more_x", interval="bootstrap", draws=3000)
    assert_allclose(drawn[NUMBERS], delta[NUMBERS], rtol=0.05)
    assert_allclose(drawn.upper[1], np.exp(delta.upper[0]), rtol=0.02)
    assert fit.counterfactual("more_x", interval=None).se.isna().all()


@pytest.mark.parametrize("interval", ["delta", "bootstrap"])
def test_an_undetermined_outcome_gets_a_warning_and_no_interval(fit, flat_fit, interval):
    options = {"outcomes": "mean", "interval": interval, "by": "side"}
    with pytest.warns(st.IdentificationWarning, match="mean under no_b") as caught:
        table = flat_fit.counterfactual(["no_b", "more_x"], **options)
    assert "more_x" not in str(caught[0].message)
    assert list(table.status) == ["not identified"] * 2 + [""] * 2
    assert table.difference_lower[:2].isna().all()
    known = fit.counterfactual("more_x", **options)
    assert_allclose(table[NUMBERS][2:], known[NUMBERS], rtol=1e-5 if interval == "delta" else 0.15)


def test_every_way_of_differentiating_agrees(fit):
    class Rough(Normal):
        differentiable: ClassVar[bool] = False

    class Compiled(Normal):
        compiled_outcomes: ClassVar[bool] = True

    exact = fit.counterfactual("more_x")[NUMBERS]
    for model, tolerance in ((Rough(), 0.01), (Compiled(), 1e-10)):
        found = replace(fit, model=model).counterfactual("more_x")[NUMBERS]
        assert_allclose(found, exact, rtol=tolerance)


def test_a_failed_fit_and_wrong_names_are_refused(fit, failed_fit):
    with pytest.raises(st.EstimationError, match="did not converge"):
        failed_fit.counterfactual("bonus")
    with pytest.raises(st.SpecificationError, match='Did you mean "bonus"'):
        fit.counterfactual("bonis")
    with pytest.raises(st.SpecificationError, match='Did you mean "mean"'):
        fit.counterfactual("bonus", outcomes="maen")


@pytest.mark.parametrize("interval", ["delta", "bootstrap", None])
def test_a_scenario_that_reaches_nothing_says_so(fit, interval):
    idle = st.Scenario("idle", parameters={"sigma": 5.0})
    table = fit.counterfactual(["baseline", idle, "bonus"], outcomes="mean", interval=interval)
    assert list(table.status) == [
        "",
        "the outcome does not depend on what the scenario changes",
        "",
    ]
