"""Comparisons, other populations, bands, cost and worth, against closed forms and plain
recursion."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm

import structest as st

DIFFERENCE = ["difference", "difference_se"]
Z = norm.ppf(0.975)


def test_two_scenarios_are_compared_with_each_other(fit):
    row = fit.counterfactual("more_x", against="bonus", outcomes="mean").squeeze()
    assert row.scenario == "more_x against bonus"
    assert_allclose(list(row[DIFFERENCE]), [fit.params["b"] - 0.5, fit.standard_errors()["b"]])


@pytest.fixture(scope="module")
def logit():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(0, 2, (300, 2)), columns=["urban", "poor"])
    rows = rows.assign(x=random.normal(size=300), poor=rows.poor * (1 - rows.urban))
    rows["y"] = 1 * (random.logistic(size=300) < rows.x - 3.5 * rows.urban)
    return st.mle(st.Logit("y ~ x + urban"), rows), rows


def test_an_effect_is_taken_over_several_groups_other_weights_or_another_population(logit):
    (fit, rows), more = logit, st.Scenario("more", covariates={"x": lambda x: x + 1})
    table = fit.counterfactual(more, by=["urban", "poor"]).set_index(["urban", "poor"])
    assert list(table.status) == ["", "", "", "undefined; too few units to publish"]
    for over in ({"weights": "(urban == 0) & (poor == 1)"}, {"population": rows[rows.poor == 1]}):
        found = fit.counterfactual(more, **over)[DIFFERENCE]
        assert_allclose(found.squeeze(), table[DIFFERENCE].loc[0, 1])


def test_intervals_stay_within_the_bounds_of_a_share(logit):
    row = logit[0].counterfactual(st.Scenario("far", covariates={"x": -4, "urban": 1})).squeeze()
    assert row.level - Z * row.se < 0 and row.lower == 0
    assert row.upper == pytest.approx(row.level + Z * row.se, rel=0.05)


def test_the_cost_of_a_unit_has_fiellers_interval_or_none(fit, survey):
    table = fit.appraise("more_x", "mean", cost={"mean": 10.0})
    a, b, x = fit.params["a"], fit.params["b"], survey.x.mean() + 1
    assert_allclose(table.estimate, [b, 10 * (a + b * x), 10 * (a + b * x) / b])
    for end in table.loc[2, ["lower", "upper"]]:
        slopes = np.array([10, 10 * x - end, 0])
        assert abs(slopes @ [a, b, 0]) == pytest.approx(
            Z * (slopes @ fit.covariance() @ slopes) ** 0.5, rel=0.01
        )
    faint = replace(fit, params=fit.params | {"b": 0.01}).appraise(
        "more_x", "mean", cost={"mean": 1}
    )
    assert "denominator" in faint.status[2] and np.isnan(faint.lower[2])


def test_an_amount_meets_a_target_an_effect_or_a_budget(fit, survey):
    b, se = fit.params["b"], fit.standard_errors()["b"]
    found = fit.find_amount("x", (-9, 9), effect={"mean": 1.0}).squeeze()
    assert_allclose([found.estimate, found.se], [1 / b, se / b**2], rtol=1e-6)
    found = fit.find_amount(lambda x: st.Scenario("paid", bonus=x), (0, 20), target={"mean": 9.0})
    assert found.estimate.item() == pytest.approx(9 - survey.y.mean())
    with pytest.raises(st.SpecificationError, match="not between"):
        fit.find_amount("x", (0, 1e-3), effect={"mean": 1.0})
    with pytest.raises(st.SpecificationError, match="Give one of"):
        fit.find_amount("x", (0, 1), budget=3.0)
    with pytest.raises(st.SpecificationError, match="Only a dynamic model"):
        fit.appraise("bonus", worth_in="a")


PERIODS, N = 6, np.arange(4)
MODEL = st.DynamicChoice(
    states={"n": range(4)},
    choices=("wait", "birth"),
    utility=lambda p, s, c: (
        p["taste"] * s["n"]
        - 0.3 * s["n"] ** 2
        + (c == "birth") * (p["money"] * s["pay"] - p["cost"])
    ),
    transition=lambda p, s, c: {"n": s["n"] + (c == "birth") * (s["n"] < 3)},
    periods=PERIODS,
    discount="beta",
    covariates=["pay"],
    initial=lambda random, n: {"pay": random.integers(0, 2, n)},
    start={"taste": 0.8, "cost": 1.5, "money": 0.5, "beta": 0.9},
)


def bonus(amount):
    return st.Scenario("bonus", covariates={"pay": lambda pay: pay + amount}, during=[2, 3])


def lives(p, pay, amount=0.0):
    """Births by period and her welfare as of period 2, when she learns of the bonus."""

    def plan(extra):
        value, chances = np.zeros(4), []
        for t in reversed(range(PERIODS)):
            gain = p["money"] * (pay + extra * (t in (2, 3))) - p["cost"]
            later = p["beta"] * np.array([value, value[np.minimum(N + 1, 3)]])
            each = p["taste"] * N - 0.3 * N**2 + later + [[0], [gain]]
            value = logsumexp(each, axis=0)
            chances.insert(0, (softmax(each, axis=0)[1], value))
        return chances

    mass, births, steps = 1.0 * (N == 0), [], plan(0.0)[:2] + plan(amount)[2:]
    for t, (chance, value) in enumerate(steps):
        if t == 2:
            welfare = mass @ value
        births.append(mass @ chance)
        mass = mass * (1 - chance) + np.bincount(np.minimum(N + 1, 3), mass * chance)
    return np.array(births), welfare, steps[0][1][0]


@pytest.fixture(scope="module")
def births():
    return st.mle(MODEL, MODEL.simulate(MODEL.starting_values(), 1500), bounds={"beta": (0.3, 1.5)})


def answers(p, pay):
    (old, before, start), (new, after, _) = lives(p, pay), lives(p, pay, 1.0)
    short, lasting, cost = (new - old)[2:4].sum(), (new - old).sum(), 7 * (new[2] + 0.95 * new[3])
    gain = (after - before) * p["beta"] ** 2
    cheaper = brentq(lambda x: lives(p | {"cost": p["cost"] + x}, pay)[2] - start - gain, -5, 5)
    return [
        short,
        lasting,
        lasting / short,
        cost,
        cost / lasting,
        (after - before) / p["money"],
        cheaper,
    ]


@pytest.mark.slow
def test_timing_cost_and_worth_match_plain_recursion_with_their_errors(births):
    asked = {
        "cost": {"birth": 7},
        "discount": 0.95,
        "utility_of_money": "money",
        "worth_in": "cost",
    }
    table = births.appraise(bonus(1.0), "birth", by="pay", check_form=False, **asked)
    p, covariance = births.params, births.covariance()
    for pay, rows in table.groupby("pay"):
        assert_allclose(rows.estimate, answers(p, pay), atol=1e-7)
        slopes = np.array(
            [
                np.subtract(*(answers(p | {n: p[n] + h}, pay) for h in (1e-5, -1e-5))) / 2e-5
                for n in covariance
            ]
        )
        assert_allclose(rows.se, np.sqrt(np.diag(slopes.T @ covariance @ slopes)), rtol=1e-4)
    found = births.find_amount(
        bonus, (0, 5), budget=2.0, cost=lambda x: {"birth": x}, weights="pay == 0"
    )
    amount = found.estimate.item()
    assert amount * lives(p, 0, amount)[0][2:4].sum() == pytest.approx(2.0, abs=1e-7)


@pytest.mark.slow
def test_a_band_over_time_holds_jointly(births):
    table = births.counterfactual(
        bonus(1.0), by="period", outcomes="birth", weights="pay == 0", check_form=False
    )
    assert (table.status == "").all() and not table.difference[:2].any()
    p, covariance, later = births.params, births.covariance(), table[2:5]

    def effect(p):
        return (lives(p, 0, 1.0)[0] - lives(p, 0)[0])[2:5]

    slopes = np.array([(effect(p | {n: p[n] + 1e-6}) - effect(p)) / 1e-6 for n in covariance])
    errors = multivariate_normal(cov=covariance, seed=1).rvs(20_000) @ slopes
    joint, single = (
        (np.abs(errors) < (later[name] - later.difference).to_numpy()).all(axis=1).mean()
        for name in ("difference_joint_upper", "difference_upper")
    )
    assert single < 0.94 and joint == pytest.approx(0.95, abs=0.007)
