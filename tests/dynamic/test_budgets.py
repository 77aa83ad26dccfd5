"""Budgets with jumps and kinks, debt, bequests and present bias, against a search over saving."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import structest as st

START = {"rho": 2.0, "interest": 0.03, "test": 2.0, "benefit": 1.0, "target": 5.0, "bonus": 1.0}
START |= {"floor": 1.5, "free": 3.0, "taper": 0.3, "limit": 0.0, "heirs": 0.5, "beta": 0.7}
CASH = np.linspace(0.4, 14, 35)
NODES, WEIGHTS = np.array([-1, 0, 1]) * 3**0.5, np.array([1, 4, 1]) / 6


def budget(p, x, choice, saving, shock, xp=jnp):
    cash = (1 + p["interest"]) * saving + 1 + (choice == "work") * xp.exp(0.3 * shock)
    cash += p["benefit"] * (saving <= p["test"]) + p["bonus"] * (saving >= p["target"])
    return xp.maximum(cash - p["taper"] * xp.clip(saving - p["free"], 0, 2), p["floor"])


def crra(c, p):
    return (c ** (1 - p["rho"]) - 1) / (1 - p["rho"])


def model_of(**changes):
    settings = {
        "states": {"none": (0,)},
        "choices": ("home", "work"),
        "utility": lambda p, x, choice: -0.1 * (choice == "work"),
        "transition": lambda p, x, choice: {},
        "budget": budget,
        "most_cash": 25,
        "risk_aversion": "rho",
        "taste_scale": 0.05,
        "income_nodes": 3,
        "periods": 3,
        "discount": 0.95,
        "start": START,
    }
    return st.ConsumptionSaving(**settings | changes)


def searched(p, periods, beta=1.0, foreseen=1.0, lives=None):
    """Values and consumption [choices, cash] at the start. With `lives`, the dead leave a
    bequest."""
    limit, fine = p["limit"] * bool(lives), np.linspace(0, 1, 500)[1:] ** 2
    grid, later = 35 * fine - limit, None
    saving = np.unique([*np.linspace(-limit, 25, 1500), p["test"], p["target"], p["free"]])

    def best(cash, futures, bias):
        spent = cash[:, None] - saving
        totals = np.where(spent > 0, crra(np.abs(spent) + 1e-12, p), -np.inf)
        totals = totals + (bias * futures - np.array([[0], [0.1]]))[:, None]
        return totals.max(axis=2), totals.argmax(axis=2)

    for period in reversed(range(periods)):
        cash = np.array([budget(p, {}, c, saving, NODES[:, None], np) for c in ("home", "work")])
        futures = 0 * cash if later is None else np.interp(cash, grid, later)
        if lives:
            stays = 0 if later is None else lives
            futures = stays * futures + (1 - stays) * p["heirs"] * crra(cash + 1, p)
        futures = 0.95 * WEIGHTS @ futures
        if not period:
            break
        values, picks = best(grid, futures, foreseen)
        # Her loss from the later self's choice is of first order, so that choice must be precise.
        kept = np.take_along_axis(futures, picks, axis=1)
        for k in range(2) if foreseen < 1 else ():
            slopes = np.gradient(futures[k], saving)
            at = saving + (foreseen * slopes) ** (-1 / p["rho"])
            kept[k] = np.interp(grid, at, futures[k])
        unweighted = softmax(values / 0.05, axis=0) * kept
        later = 0.05 * logsumexp(values / 0.05, axis=0) + (1 - foreseen) * unweighted.sum(axis=0)
    values, picks = best(CASH, futures, beta)
    return values, CASH - saving[picks]


def compare(model, params, expected, period=0):
    table = model.solve(params, cash=CASH).loc[period, 0]
    values, spent = (
        table[[f"{n}_home", f"{n}_work"]].T.to_numpy() for n in ("value", "consumption")
    )
    np.testing.assert_allclose(values, expected[0], atol=2e-3)
    # Where two plans are all but equally good, either may be found.
    assert np.mean(np.abs(spent / expected[1] - 1) > 0.015) < 0.03


@pytest.mark.slow
def test_random_budgets_of_two_and_three_periods_agree_with_a_search():
    model, random = model_of(), np.random.default_rng(0)
    ranges = {"rho": (0.6, 5), "interest": (0, 0.1), "test": (0.5, 6), "benefit": (0, 3)}
    ranges |= {
        "target": (1, 7),
        "bonus": (0, 2),
        "floor": (1, 3),
        "free": (0, 5),
        "taper": (0, 1.5),
    }
    for _ in range(8):
        params = START | {name: random.uniform(*ends) for name, ends in ranges.items()}
        for periods in (2, 3):
            compare(model, params, searched(params, periods), 3 - periods)
    with pytest.raises(st.SpecificationError, match="Raise `breaks`"):
        model.replace(breaks=2).solve(START)


@pytest.mark.slow
@pytest.mark.parametrize("sophisticated", [False, 0.5, True])
def test_debt_a_bequest_and_present_bias_agree_with_a_search(sophisticated):
    params = START | {"limit": 0.8, "benefit": 0.0, "bonus": 0.0, "taper": 0.0, "floor": -9.0}
    model = model_of(
        budget=lambda p, x, c, saving, shock: (
            1.03 * saving + 1 + (c == "work") * jnp.exp(0.3 * shock)
        ),
        transition=lambda p, x, choice: [(0.8, {}), (0.2, None)],
        bequest=lambda p, x, cash: p["heirs"] * crra(cash + 1, p),
        borrowing_limit="limit",
        discount=st.PresentBias("beta", 0.95, sophisticated=sophisticated),
        start=params,
    )
    expected = searched(params, 3, 0.7, 1 - 0.3 * sophisticated, lives=0.8)
    assert (expected[1] > CASH + 0.3).any()
    compare(model, params, expected)


@pytest.mark.slow
def test_behaviour_is_the_same_in_any_units_of_money():
    def solved(unit):
        utils = unit**-7.0
        model = model_of(
            utility=lambda p, x, choice: -0.001 * utils * (choice == "work"),
            transition=lambda p, x, choice: [(0.9, {}), (0.1, None)],
            budget=lambda p, x, c, saving, shock: unit * budget(p, x, c, saving / unit, shock),
            most_cash=25 * unit,
            taste_scale=0.001 * utils,
        )
        table = model.solve(START | {"rho": 8.0}, cash=unit * CASH)
        return table["work"].to_numpy(), table["consumption"].to_numpy() / unit

    assert np.ptp((small := solved(1.0))[0]) > 0.2
    np.testing.assert_allclose(solved(30_000.0), small, atol=1e-5)


@pytest.mark.slow
def test_the_likelihood_has_a_slope_in_a_threshold():
    model = model_of(consumption_error=0.1, initial=lambda r, n: {"cash": r.uniform(1, 12, n)})
    data, step = model.read(model.simulate(START, 100)), dict.fromkeys(START, 0.0) | {"test": 1.0}
    found = jax.jvp(lambda p: model.loglik(p, data), (START,), (step,))[1]
    up, down = (model.loglik(START | {"test": 2 + h}, data) for h in (1e-5, -1e-5))
    assert np.abs(found).max() > 1
    np.testing.assert_allclose(found, (up - down) / 2e-5, rtol=0.01, atol=0.01)


@pytest.mark.slow
def test_wages_and_the_move_of_cash_are_scored_by_their_densities():
    model = model_of(
        budget=lambda p, x, choice, saving, shock: 1.03 * saving + 1 + x["wage"],
        log_wage={"work": lambda p, x: 0.1 * x["period"]},
        wage_sd=0.3,
        wage_error=0.1,
        cash_sd=0.08,
        income_nodes=7,
    )
    rows = [(1, 0, 3.0, "work", 1.2), (1, 1, 3.1, "work", None), (1, 2, 2.9, "home", None)]
    rows = pd.DataFrame(rows, columns=["unit", "period", "cash", "choice", "wage"]).assign(none=0)
    table, z = model.solve(START, cash=np.sort(rows["cash"])), np.linspace(-7, 7, 2001)
    expected = np.log(table.loc[(2, 0, 2.9), "home"])
    for period, cash, reached, seen in ((0, 3.0, 3.1, 1.2), (1, 3.1, 2.9, None)):
        own, log_wage = table.loc[period, 0, cash], 0.1 * period + 0.3 * z
        mean = np.log(1.03 * (cash - own["consumption_work"]) + 1 + np.exp(log_wage)) - 0.08**2 / 2
        density = norm.pdf(z) * norm.pdf(np.log(reached), mean, 0.08)
        density *= norm.pdf(np.log(seen), log_wage, 0.1) if seen else 1
        expected += np.log(own["work"] * np.trapezoid(density, z))
    assert model.loglik(START, model.read(rows))[0] == pytest.approx(expected, abs=1e-4)
