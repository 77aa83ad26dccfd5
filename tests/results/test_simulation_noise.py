from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest
from scipy import stats

import structest as st
from tests.toys import Normal

SHOCKS = np.array([0.3, -1.2, 2.0, 0.4])


class Simulated(Normal):
    """Four runs, in each of which the bonus has another effect."""

    differentiable: ClassVar[bool] = False

    def runs(self, params, policy):
        return params["a"] + policy.bonus * SHOCKS

    def policy_outcomes(self, params, data, policy, by, observed):
        return {"mean": self.runs(params, policy).mean()}

    def _outcome_noise(self, params, data, scenario):
        runs = self.runs(params, self._under(scenario, params)[2])
        return {"mean": (runs - runs.mean()) / 12**0.5}


@pytest.mark.parametrize("interval", ["delta", "bootstrap"])
def test_an_effect_known_only_by_simulation_gets_students_interval(fit, interval):
    table = replace(fit, model=Simulated()).counterfactual("bonus", interval=interval)
    row, error = table.iloc[0], stats.sem(SHOCKS / 2)
    expected = stats.ttest_1samp(SHOCKS / 2, 0).confidence_interval()
    assert (row.difference_lower, row.difference_upper) == pytest.approx(expected)
    assert row.difference_simulation_se == pytest.approx(error)
    assert row.se == pytest.approx(np.hypot(fit.standard_errors()["a"], error), rel=0.01)
    assert st.plots.effects_figure(table).axes
