"""An epidemic of six periods, against a plain iteration in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import structest as st

PERIODS, DISCOUNT, RECOVERY = 6, 0.9, 0.3
TRUTH = {"fun": 1.0, "pain": 3.0, "spread": 0.9}
CHEAPER = st.Scenario("milder", parameters={"pain": 1.0, "spread": 0.8})


def utility(params, person, choice):
    return params["fun"] * (choice == "out") - params["pain"] * person["sick"]


def transition(params, person, choice):
    risk = params["spread"] * person["contact"] * (choice == "out")
    sick = jnp.where(person["sick"], 1 - RECOVERY, risk)
    return [(sick, {"sick": 1}), (1 - sick, {"sick": 0})]


def people(**changes):
    settings = {
        "states": {"sick": (0, 1)},
        "choices": ("home", "out"),
        "utility": utility,
        "transition": transition,
        "outcome": lambda _, person, choice: {"carriers": person["sick"] * (choice == "out")},
        "periods": PERIODS,
        "discount": DISCOUNT,
        "covariates": ["contact"],
        "expectations": {"contact": "foreseen"},
        "start": {"fun": 0.5, "pain": 2.0, "spread": 0.7},
        "score_transitions": True,
    }
    return st.DynamicChoice(**settings | changes)


def epidemic(model, **changes):
    settings = {
        "feedback": lambda _, totals: {"contact": totals["carriers"]},
        "guesses": {"contact": [0.1, 0.9]},
        "population": {"sick": [0, 1], "weight": [0.7, 0.3]},
    }
    return st.Equilibrium(model, **settings | changes)


EPIDEMIC = epidemic(people())


def going_out(p, path):
    """[periods, sick]"""
    value, shares = np.zeros(2), []
    for contact in path[::-1]:
        home, out = np.array([0, 1 - RECOVERY]), np.array([p["spread"] * contact, 1 - RECOVERY])
        later = [DISCOUNT * (value[0] + sick * (value[1] - value[0])) for sick in (home, out)]
        shares.append(expit(p["fun"] + later[1] - later[0]))
        value = np.logaddexp(later[0], p["fun"] + later[1]) - p["pain"] * np.arange(2)
    return np.array(shares[::-1])


def carriers(spread, shares, path):
    sick, found = 0.3, []
    for own, out, contact in zip(np.broadcast_to(spread, len(path)), shares, path, strict=True):
        found.append(sick * out[1])
        sick = sick * (1 - RECOVERY) + (1 - sick) * out[0] * own * contact
    return np.array(found)


def plain(p, choose=going_out):
    path = np.zeros(PERIODS)
    for _ in range(200):
        path = (path + carriers(p["spread"], choose(p, path), path)) / 2
    return path


def test_the_path_and_the_parts_of_an_effect():
    changed, before = CHEAPER.change_parameters(TRUTH), plain(TRUTH)
    expected = {
        "baseline": before,
        CHEAPER: plain(changed),
        CHEAPER + EPIDEMIC.scenario("paths_held"): carriers(
            0.8, going_out(changed, before), before
        ),
        CHEAPER + EPIDEMIC.scenario("behaviour_held"): plain(
            changed, lambda *_: going_out(TRUTH, before)
        ),
    }
    assert np.diff(np.sort([path[-1] for path in expected.values()])).min() > 1e-3
    for scenario, path in expected.items():
        np.testing.assert_allclose(EPIDEMIC.solve(TRUTH, scenario)["carriers"], path, rtol=1e-9)


@pytest.mark.slow
def test_a_fit_to_figures_splits_an_effect_and_has_the_slopes_of_the_plain_iteration():
    changed, before = CHEAPER.change_parameters(TRUTH), plain(TRUTH)
    held = {"fun": TRUTH["fun"], "pain": TRUTH["pain"]}
    fit = st.minimum_distance(EPIDEMIC, {"carriers": before.sum()}, se=[0.01], fixed=held)
    assert fit.params["spread"] == pytest.approx(TRUTH["spread"])
    effect = fit.counterfactual(CHEAPER, outcomes="carriers").iloc[0]
    direct = carriers(0.8, going_out(changed, before), before).sum()
    assert effect["direct"] == pytest.approx(direct - before.sum(), rel=1e-5)
    assert effect["spillover"] == pytest.approx(plain(changed).sum() - direct, rel=1e-5)
    with pytest.raises(st.SpecificationError, match="population"):
        fit.counterfactual(CHEAPER, weights=[2.0])
    slopes = jax.grad(lambda p: EPIDEMIC.outcomes(p)["carriers"])(TRUTH)
    for name, value in TRUTH.items():
        up, down = (plain(TRUTH | {name: value + step}).sum() for step in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((up - down) / 2e-5, rel=1e-7)


@pytest.mark.slow
def test_nobody_foresees_the_path_of_a_policy_before_it_is_announced():
    masks = st.Scenario("masks", parameters={"spread": 0.3}, during=[3, 4], announced=2)
    spread, before = np.array([0.9, 0.9, 0.9, 0.3, 0.3, 0.9]), plain(TRUTH)

    def surprised(p, path):
        later = going_out(TRUTH, path * spread / 0.9)
        return np.vstack([going_out(TRUTH, before)[:2], later[2:]])

    expected = plain(TRUTH | {"spread": spread}, surprised)
    assert expected[1] == pytest.approx(before[1]) and abs(expected[3] - before[3]) > 1e-3
    np.testing.assert_allclose(EPIDEMIC.solve(TRUTH, masks)["contact"], expected, rtol=1e-9)

    def masked(params, totals):
        return {"contact": params["unmasked"] * totals["carriers"]}

    model = epidemic(EPIDEMIC.models, feedback=masked, start={"unmasked": 1.0})
    masks = st.Scenario("masks", parameters={"unmasked": 1 / 3}, during=[3, 4], announced=2)
    found = model.solve(TRUTH | {"unmasked": 1.0}, masks)["carriers"]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_people_who_take_todays_risk_to_last():
    def naive(p, path):
        return np.array([going_out(p, np.full(PERIODS, now))[t] for t, now in enumerate(path)])

    model = epidemic(people(expectations={"contact": "constant"}, score_transitions=False))
    path = plain(TRUTH, naive)
    assert np.abs(path - plain(TRUTH)).max() > 1e-4
    np.testing.assert_allclose(model.solve(TRUTH)["contact"], path, rtol=1e-9)
    rows = pd.DataFrame({"unit": 1, "period": range(PERIODS), "sick": 0, "choice": "out"})
    expected = np.log(naive(TRUTH, path)[:, 0]).sum()
    assert model.loglik(TRUTH, model.read(rows))[0] == pytest.approx(expected, rel=1e-9)
    with pytest.raises(st.DataError, match="unit 1"):
        model.read(rows[2:])


@pytest.mark.slow
def test_parameters_are_recovered_from_a_simulated_panel():
    fit = st.mle(EPIDEMIC, EPIDEMIC.simulate(TRUTH, 4000))
    assert fit.converged
    for name, row in fit.to_frame().iterrows():
        assert abs(row["estimate"] - TRUTH[name]) < 3 * row["se"] < 0.3 * TRUTH[name]


@pytest.mark.slow
def test_a_second_steady_state_and_a_failure_are_told():
    def conforming(params, person, choice):
        return (params["pull"] * (person["norm"] - 0.5)) * (choice == "out")

    settings = {"covariates": ["norm"], "expectations": {}, "start": {"pull": 1.0, "rise": 0.0}}
    model = epidemic(
        people(utility=conforming, transition=lambda *_: {}, periods=1, **settings),
        feedback=lambda p, totals: {"norm": totals["out"][0] + p["rise"] * jnp.log(p["pull"])},
        guesses={"norm": [0.1, 0.9]},
    )
    assert model.solve({"pull": 2.0, "rise": 0.0})["norm"][0] == pytest.approx(0.5)
    with pytest.warns(st.ConvergenceWarning, match="more than one"):
        norm = model.solve({"pull": 6.0, "rise": 0.0})["norm"][0]
    assert norm == pytest.approx(expit(6 * (norm - 0.5))) and norm < 0.1
    with pytest.warns(st.ConvergenceWarning, match="no equilibrium"):
        assert np.isnan(list(model.outcomes({"pull": -1.0, "rise": 1.0}).values())).all()
        with pytest.raises(st.EstimationError):
            model.solve({"pull": -1.0, "rise": 1.0})


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"guesses": {"contact": [0.1]}}, "two or more"),
        ({"guesses": {"contacts": [0.1, 0.9]}}, "contacts"),
        ({"guesses": {"contact": [[0.1, 0.2], 0.9]}}, "length"),
        ({"population": {"sick": [0, 2]}}, "population"),
        ({"population": {"contact": [0.2]}}, "contact"),
        ({"feedback": lambda _, totals: {"contact": totals["carriers"][0]}}, "shapes"),
        ({"feedback": lambda _, totals: {"contact": totals["carrier"]}}, "carrier"),
    ],
)
def test_a_slip_is_named(changes, place):
    with pytest.raises(st.StructestError, match=place):
        epidemic(EPIDEMIC.models, **changes).solve(TRUTH)
