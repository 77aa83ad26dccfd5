from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import structest as st
from estimation import retirement as study

TRUTH = study.WITH_SHOCKS
MODEL = study.with_shocks(3, most_cash=60)
ROWS = pd.DataFrame(
    # The first is at the borrowing limit, and the last two are near where a worker would retire.
    [(1, 0, 0, 0.5, "work", 0.45), (1, 1, 0, 9, "retire", 5), (1, 2, 1, 4, "retire", None)]
    + [(2, 0, 0, 12, "work", 6), (3, 0, 0, 15, "retire", 5)],
    columns=["person", "period", "retired", "cash", "choice", "consumption"],
)


def test_the_exact_solution_is_the_tabulated_one(outside):
    table = pd.read_csv(
        outside("ijrs2017/iskhakov_2017_five_periods__values_worker.csv"), header=None
    )
    np.testing.assert_allclose(study.exact(study.CASH, 5, 0.98, 1.0)[0], table.iloc[0], atol=1e-12)


def test_values_and_the_four_drops_are_the_exact_ones():
    model = study.retirement(5)
    assert study.value_errors(model).mean() < 0.0007
    drops = study.drops(model)
    np.testing.assert_allclose(drops["exact"], [32.4088, 50.3738, 68.3798, 86.4259], atol=2e-3)
    assert drops["exact"].between(drops["from"], drops["to"]).all()


def utility(c):
    return (c**-0.95 - 1) / -0.95


def searched(period, retired, cash, steps=400):
    """Each choice's value and consumption, by a search over consumption with no grid of cash."""
    if period == 2:
        return np.array([utility(cash), utility(cash) - (np.inf if retired else 0.35)]), cash
    spent, values = cash[..., None] * np.linspace(0, 1, steps + 1)[1:], []
    for work in (0, 1)[: 2 - retired]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if work else 1)
        age, total = 21 + period, utility(spent) - 0.35 * work
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            pay = work * np.exp(0.75 + 0.04 * age - 0.0002 * age**2 + 0.35 * node)
            later = np.maximum(0.001, 1.05 * (cash[..., None] - spent) + pay)
            choices = searched(period + 1, 1 - work, later, 100)[0]
            total = total + 0.95 * weight * 0.2 * logsumexp(choices / 0.2, axis=0)
        values.append(total)
    values += [values[0] - np.inf] * retired
    return np.max(values, axis=-1), cash * (np.argmax(values, axis=-1) + 1) / steps


def test_with_shocks_the_solution_agrees_with_a_search():
    cash = np.array([0.5, 5.0, 12.0, 25.0])
    found, (values, spent) = MODEL.solve(TRUTH, cash=cash).loc[0, 0], searched(0, 0, cash)
    np.testing.assert_allclose(found[["value_retire", "value_work"]].T, values, rtol=5e-4)
    np.testing.assert_allclose(
        found[["consumption_retire", "consumption_work"]].T, spent, rtol=0.01
    )
    np.testing.assert_allclose(found["value"], 0.2 * logsumexp(values / 0.2, axis=0), rtol=5e-4)


def test_faults_are_named():
    with pytest.raises(st.DataError, match="line 5.*cash is 61, beyond the grid"):
        MODEL.read(ROWS.assign(cash=[1, 1, 1, 61, 1]))
    with pytest.raises(st.DataError, match="line 2.*consumption is 0"):
        MODEL.read(ROWS.assign(consumption=[0, 1, 1, 1, 1]))
    with pytest.raises(st.SpecificationError, match="1 of them are not"):
        MODEL.solve(TRUTH, cash=[1, 61])
    with pytest.raises(st.SpecificationError, match="risk_aversion is -1"):
        MODEL.solve(TRUTH | {"rho": -1})
    with pytest.raises(st.SpecificationError, match="period = 1.*Check that `budget`"):
        MODEL.solve(TRUTH | {"sigma": np.nan})
    with pytest.raises(st.SpecificationError, match='Did you mean "sigma"'):
        MODEL.replace(budget=lambda p, x, choice, saving, shock: p["sigm"])
    with pytest.raises(st.SpecificationError, match="actual cannot be combined with saving"):
        MODEL.replace(actual=MODEL.transition)


@pytest.mark.slow
def test_slopes_agree_with_finite_differences():
    model = MODEL.replace(consumption_error=0.1)
    data = model.read(model.simulate(TRUTH, 50))
    step = {name: value * np.sin(100 * value) for name, value in TRUTH.items()}
    found = jax.jvp(partial(model.loglik, data=data), (TRUTH,), (step,))[1]
    up, down = (
        model.loglik({name: x + h * step[name] for name, x in TRUTH.items()}, data)
        for h in (1e-7, -1e-7)
    )
    assert np.abs(found).max() > 0.1
    np.testing.assert_allclose(found, (up - down) / 2e-7, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_likelihood_is_that_of_the_solution():
    table, expected = MODEL.solve(TRUTH, cash=np.unique(ROWS["cash"])), np.zeros(3)
    for person, period, retired, cash, choice, spent in ROWS.to_numpy():
        row = table.loc[period, retired, cash]
        density = norm.logpdf(np.log(spent), np.log(row[f"consumption_{choice}"]), 0.1)
        expected[person - 1] += np.log(row[choice]) + np.nan_to_num(density)
    np.testing.assert_allclose(MODEL.loglik(TRUTH, MODEL.read(ROWS)), expected, rtol=1e-10)


@pytest.mark.slow
def test_outcomes_and_moments_agree_with_simulation_and_count_cash_beyond_the_grid():
    model = MODEL.replace(most_cash=15, initial={"cash": 14.0})
    with pytest.warns(UserWarning, match="beyond the grid"):
        panel = model.simulate(TRUTH, 40_000)
    found = model.outcomes(TRUTH, first := model.read(panel.head(1)))
    assert found["work"] == pytest.approx((panel["choice"] == "work").sum() / 40_000, abs=0.015)
    spent = panel["consumption"].sum() / 40_000 / np.exp(0.1**2 / 2)
    assert found["consumption"] == pytest.approx(spent, rel=0.005)
    # Without risk, so that the count does not depend on where the quadrature's nodes fall.
    patient = TRUTH | {"beta": 4.0, "sigma": 0.0}
    with pytest.warns(UserWarning, match="beyond the grid"):
        beyond = (model.simulate(patient, 40_000)["cash"] > 15).sum() / 40_000
    assert beyond > 0.1
    assert model.outcomes(patient, first)["beyond_grid"] == pytest.approx(beyond, abs=0.008)
    data = model.read(panel[panel["cash"] <= 15].head(30_000))
    gaps = np.asarray(model.observed_moments(data) - model.predicted_moments(TRUTH, data))
    assert gaps.shape[1] == len(model.moment_names(data))
    assert (abs(gaps.mean(axis=0)) <= 4 * gaps.std(axis=0) / len(gaps) ** 0.5).all()


@pytest.mark.slow
def test_types_mix_the_likelihoods_and_outcomes_of_one_type():
    model, tastes, shares = MODEL.replace(types=st.Types(2, varying="rho")), (1.2, 2.5), (0.3, 0.7)
    params = {name: value for name, value in TRUTH.items() if name != "rho"}
    params |= {"rho_type0": tastes[0], "rho_type1": tastes[1], "prior_type1": np.log(0.7 / 0.3)}
    each, alone, data = [TRUTH | {"rho": rho} for rho in tastes], MODEL.read(ROWS), model.read(ROWS)
    logliks = np.column_stack([MODEL.loglik(own, alone) for own in each])
    np.testing.assert_allclose(model.type_logliks(params, data), logliks + np.log(shares))
    spent = [MODEL.outcomes(own, alone)["consumption"] for own in each]
    assert abs(spent[0] / spent[1] - 1) > 1e-3
    np.testing.assert_allclose(model.outcomes(params, data)["consumption"], np.dot(shares, spent))
