"""The general engine against a published table and against the built-in fertility model."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import structest as st
from estimation import rust_bus


def test_rust_table_ix(outside):
    (patient, choice_loglik), (myopic, _) = rust_bus.estimate(outside("rust1987_group4.csv"))
    names = ["RC", "theta11"]
    assert choice_loglik == pytest.approx(-163.584, abs=5e-4)
    assert [patient.params[n] for n in names] == pytest.approx([10.075, 2.293], abs=5e-4)
    assert patient.standard_errors()[names].tolist() == pytest.approx([1.582, 0.639], abs=5e-4)
    assert [myopic.params[n] for n in names] == pytest.approx([7.636, 71.513], abs=5e-4)


FIRST, LAST_CHOICE, LAST = 20, 25, 30
YOUNG = [f"child_{j}" for j in range(4)]
RATES, RATES_HIV = np.array([[115, 26, 18, 8], [331, 128, 87, 41]]) / 1000
YEARS = np.arange(LAST + 2 - FIRST)
SURVIVAL = np.exp(-((np.maximum(YEARS[:, None] - YEARS, 0) / 9.0) ** 2))
SURVIVING = np.array(list(itertools.product((0, 1), repeat=4)))
PARAMS = {
    "lambda2": 0.5,
    "lambda2_polygamous": -0.2,
    "lambda3": -0.06,
    "lambda4": 0.7,
    "lambda4_23_25": 0.3,
    "lambda5": 0.8,
    "lambda6": -0.05,
    "delta": 0.9,
    "sigma_p": 1.3,
    "actual": -3.0,
}


def utility(p, woman, pregnant):
    children, age = woman["older"] + sum(woman[name] for name in YOUNG), woman["age"]
    taste = p["lambda2"] + p["lambda2_polygamous"] * woman["polygamous"]
    again = (p["lambda5"] + p["lambda6"] * (age - FIRST + 1)) * woman["child_0"]
    cost = p["lambda4"] + p["lambda4_23_25"] * (age >= 23) + again
    return (taste * children + p["lambda3"] * children**2 - pregnant * cost) / p["sigma_p"]


def transition(p, woman, pregnant):
    year, hazard = woman["age"] - FIRST, 1 / (1 + jnp.exp(-p["actual"]))
    incidence = hazard * (1 - hazard) ** YEARS
    alive = 1 - (1 - SURVIVAL) @ incidence
    infected = (incidence * SURVIVAL)[year] / alive[year]
    at_birth = (year - np.arange(4)[:, None] >= YEARS) @ infected
    young = jnp.array([woman[name] for name in YOUNG])
    each = young * (1 - RATES - (RATES_HIV - RATES) * at_birth)
    children = jnp.where(SURVIVING, each, 1 - each).prod(axis=1)
    following = dict(zip(YOUNG, [pregnant, *SURVIVING.T[:3]], strict=True))
    following["older"] = jnp.minimum(woman["older"] + SURVIVING[:, 3], 6)
    lives = alive[year + 1] / alive[year]
    return [(lives * children, following), (1 - lives, None)]


def test_a_small_fertility_model_gives_the_built_in_likelihood():
    general = st.DynamicChoice(
        states={"older": range(7)} | dict.fromkeys(YOUNG, (0, 1)),
        choices=(0, 1),
        utility=utility,
        transition=transition,
        available=lambda p, woman, pregnant: woman["age"] <= LAST_CHOICE if pregnant else True,
        periods=range(FIRST, LAST + 1),
        discount="delta",
        shocks="normal",
        covariates=["polygamous"],
        start=PARAMS,
        initial=lambda random, size: {"polygamous": random.integers(0, 2, size)},
        unit="woman",
        period="age",
        choice="pregnant",
    )
    built_in = st.Fertility(
        types=1,
        beliefs=False,
        consumption=False,
        lambda2="polygamous",
        lambda3="1",
        actual="1",
        survival_scale={15: 9.0},
        first_age=FIRST,
        last_choice_age=LAST_CHOICE,
        last_age=LAST,
        cost_ages=(23,),
    )
    rows = general.simulate(PARAMS, 100)
    children = rows[["older", *YOUNG]].sum(axis=1)
    assert children.max() >= 4
    panel = built_in.read(rows.assign(children=children, marriage_age=FIRST, hiv_test=np.nan))
    found, expected = general.loglik(PARAMS, general.read(rows)), built_in.loglik(PARAMS, panel)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
    assert abs(np.subtract(found, expected).sum()) < 1e-8
