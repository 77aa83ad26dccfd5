from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, qmc

import structest as st

TRUTH = {"wage": 0.5, "slope": 0.2, "home": 1.5, "sd": 0.5, "rho": 0.4, "error": 0.2, "beta": 0.9}
CHOICES = ("work", "train", "home")


def transition(p, x, choice):
    gained = {"skill": x["skill"] + 1}
    return {"work": [(0.5, gained), (0.4, {}), (0.1, None)], "train": gained, "home": {}}[choice]


def skill_fades(p, x, choice):
    return [(0.2, {"skill": jnp.maximum(x["skill"] - 1, 0)}), (0.8, {})]


SETTINGS = {
    "states": {"skill": range(4)},
    "choices": CHOICES,
    "utility": lambda p, x, c: {"work": 0.0, "train": 0.5, "home": p["home"] + x["rural"]}[c],
    "log_wage": {"work": lambda p, x: p["wage"] + p["slope"] * x["skill"]},
    "transition": [transition, skill_fades],
    "available": lambda p, x, choice: True if choice == "home" else x["skill"] < 3,
    "terminal": lambda p, x: p["slope"] * x["skill"],
    "sd": {"work": "sd", "train": 1.0, "home": 0.8},
    "correlation": {("home", "work"): "rho"},
    "wage_error": {"work": "error"},
    "covariates": ["rural"],
    "periods": 3,
    "discount": "beta",
    "initial": lambda random, size: {"rural": random.integers(0, 2, size)},
    "start": TRUTH,
    "points": 1024,
    "draws": 256,
}
MODEL = st.DynamicProbit(**SETTINGS)
ROWS = pd.DataFrame(
    [(1, 0, 0, 0, "work", 2.5), (1, 1, 1, 0, "work", None), (2, 0, 0, 1, "train", None)],
    columns=["unit", "period", "skill", "rural", "choice", "wage"],
)
COVARIANCE = np.array([[0.25, 0, 0.16], [0, 1, 0], [0.16, 0, 0.64]])
SHOCKS = qmc.MultivariateNormalQMC(np.zeros(3), COVARIANCE, rng=0).random(2**16)


def totals(period, skill, rural, shocks=SHOCKS):
    """Each choice's worth at each draw, by plain recursion."""

    def later(skill):
        faded, kept = (value(period + 1, s, rural) for s in (max(skill - 1, 0), skill))
        return 0.9 * (0.2 * faded + 0.8 * kept)

    home = 1.5 + rural + later(skill) + shocks[:, 2]
    if skill == 3:
        return np.array([home - np.inf, home - np.inf, home])
    work = np.exp(0.5 + 0.2 * skill + shocks[:, 0]) + 0.5 * later(skill + 1) + 0.4 * later(skill)
    return np.array([work, 0.5 + later(skill + 1) + shocks[:, 1], home])


@cache
def value(period, skill, rural):
    return 0.2 * skill if period == 3 else totals(period, skill, rural).max(axis=0).mean()


def shares(*state):
    return np.bincount(totals(*state).argmax(axis=0), minlength=3) / len(SHOCKS)


def test_the_likelihood_agrees_with_plain_recursion():
    total, surprise = 0.25 + 0.04, np.log(2.5) - 0.5
    given = qmc.MultivariateNormalQMC(
        COVARIANCE[0] * surprise / total,
        COVARIANCE - np.outer(COVARIANCE[0], COVARIANCE[0]) / total,
        rng=0,
    ).random(2**16)
    first = shares(0, 0, 0, given)[0] * norm.pdf(surprise, 0, total**0.5) * shares(1, 1, 0)[0]
    data = MODEL.read(ROWS)
    expected = np.log([first, shares(0, 0, 1)[1]])
    np.testing.assert_allclose(MODEL.loglik(TRUTH, data), expected, atol=0.01)

    table = MODEL.integration_error(TRUTH, data)
    exact = [expected.sum(), (value(0, 0, 0) + value(0, 0, 1)) / 2]
    assert (table["sd"] > 0).all() and (table["sd"] < 0.01).all()
    assert (abs(table["mean"] - exact) < 0.005).all()


def test_simulated_choices_and_wages_follow_the_model():
    first = MODEL.simulate(TRUTH, 40_000).query("period == 0 and rural == 0")
    found = first["choice"].value_counts(normalize=True)[list(CHOICES)]
    np.testing.assert_allclose(found, shares(0, 0, 0), atol=0.012)
    accepted = 0.5 + SHOCKS[totals(0, 0, 0).argmax(axis=0) == 0, 0]
    logs = np.log(first["wage"].dropna())
    assert len(logs) == (first["choice"] == "work").sum()
    assert logs.mean() == pytest.approx(accepted.mean(), abs=0.025)
    assert logs.var() == pytest.approx(accepted.var() + 0.04, abs=0.015)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sd": {"work": "sd", "train": 1.0}}, 'no standard deviation for "home"'),
        ({"sd": {"work": "sdd", "train": 1.0, "home": 1.0}}, 'Did you mean "sd"'),
        ({"sd": {"work": -1.0, "train": 1.0, "home": 1.0}}, 'sd of "work" is -1'),
        ({"sd": {"work": 0.0, "train": 1.0, "home": 1.0}}, '"work", which has no shock'),
        ({"correlation": {("work", "hom"): 0.1}}, 'Did you mean "home"'),
        ({"correlation": {("work", "home"): 0.1, ("home", "work"): 0.1}}, "at most once"),
        ({"correlation": {("work", "home"): 0.8, ("work", "train"): 0.8}}, "positive definite"),
        ({"wage_error": {"home": 0.1}}, "has no log_wage"),
        ({"log_wage": {"work": lambda p, x: x["skil"]}}, 'Did you mean "skill"'),
        ({"points": 500}, "powers of two"),
        ({"periods": None}, "periods"),
    ],
)
def test_faulty_settings_are_named(changes, message):
    with pytest.raises(st.SpecificationError, match=message):
        st.DynamicProbit(**SETTINGS | changes)


def test_faulty_wages_are_named():
    with pytest.raises(st.DataError, match="(?s)line 2.*wage is 0.*line 4.*not among the paid"):
        MODEL.read(ROWS.assign(wage=[0.0, None, 3.0]))
    with pytest.raises(st.SpecificationError, match='wage of "work" is not a finite number'):
        MODEL.simulate(TRUTH | {"wage": 2e4}, 5)
    with pytest.raises(st.SpecificationError, match="positive definite"):
        MODEL.loglik(TRUTH | {"rho": 1.2}, MODEL.read(ROWS))


@pytest.mark.slow
def test_scores_agree_with_finite_differences():
    data = MODEL.read(ROWS)
    for name, found in zip(TRUTH, np.asarray(st.scores(MODEL, TRUTH, data)).T, strict=True):
        up, down = (MODEL.loglik(TRUTH | {name: TRUTH[name] + h}, data) for h in (1e-7, -1e-7))
        np.testing.assert_allclose(found, (up - down) / 2e-7, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_moments_recover_a_value_and_the_report_has_a_scenario(tmp_path):
    model = MODEL.replace(points=64, draws=16)
    held = {name: x for name, x in TRUTH.items() if name != "home"}
    fit = st.msm(model, model.simulate(TRUTH, 600), start={"home": 1.0}, fixed=held)
    assert fit.params["home"] == pytest.approx(1.5, abs=3 * fit.standard_errors()["home"])
    assert fit.standard_errors()["home"] < 0.1
    page = st.report(
        fit, tmp_path / "page.html", scenarios=[st.Scenario("paid", parameters={"wage": 1})]
    )
    assert "paid" in page.read_text() and "is incomplete" not in page.read_text()


@pytest.mark.slow
def test_a_fit_says_when_a_tiny_shock_makes_the_integration_too_coarse():
    def fitted(home):
        model = st.DynamicProbit(
            states={"none": (0,)},
            choices=("home", "work"),
            utility=lambda p, x, choice: p["home"] * (choice == "home"),
            transition=lambda p, x, choice: {},
            log_wage={"work": lambda p, x: 0.0},
            sd={"work": 0.5, "home": home},
            wage_error={"work": 0.2},
            periods=1,
            discount=0.9,
            start={"home": 1.0},
        )
        return st.mle(model, model.simulate({"home": 1.0}, 1000), tolerance=1e-3)

    assert fitted(0.0).statistics["integration_noise"] < 1e-6
    with pytest.warns(st.ConvergenceWarning, match="too coarse"):
        fitted(0.001)
