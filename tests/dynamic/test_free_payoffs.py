"""An effect keeps its interval only if other payoffs by period and state would give it too."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import structest as st
from structest.core.status import Status

TRUTH = {"taste": 0.8, "cost": 1.5, "chance": 0.55, "gap": 0.0, "first": 0.0}
BETTER = st.Scenario("better", parameters={"chance": lambda chance: chance + 0.1})
BONUS = st.Scenario("bonus", parameters={"cost": lambda cost: cost - 0.3})


def utility(p, s, choice):
    cost = p["cost"] - p["first"] * (s["period"] == 0)
    return p["taste"] * jnp.log1p(s["children"]) - cost * (choice == "try")


def transition(p, s, choice):
    chance = p["chance"] + p["gap"] * s["region"]
    born = {"children": jnp.minimum(s["children"] + 1, 5)}
    return [(chance, born), (1 - chance, {})] if choice == "try" else {}


@pytest.fixture(scope="module")
def births():
    return st.DynamicChoice(
        states={"children": range(6)},
        choices=("wait", "try"),
        utility=utility,
        transition=transition,
        periods=5,
        discount=0.9,
        score_transitions=True,
        covariates=["region"],
        initial=lambda random, size: {"region": random.choice([-1, 1], size)},
        start=TRUTH,
    )


def fitted(model, gap, size=3000):
    held = {"fixed": {"gap": gap, "first": 0.0}, "bounds": {"chance": (0.25, 0.68)}}
    return st.mle(model, model.simulate(TRUTH | {"gap": gap}, size), **held)


def test_a_free_term_acts_as_the_same_term_declared_by_hand(births):
    data = births.read(births.simulate(TRUTH, 300))
    freed, own, names = births._with_free_payoffs(TRUTH, data)
    zero = dict.fromkeys(names, 0.0)
    moved = freed.loglik(TRUTH | zero | {names[0]: 0.4}, own)
    assert_allclose(moved, births.loglik(TRUTH | {"first": 0.4}, data), rtol=1e-10)
    assert not np.allclose(moved, births.loglik(TRUTH, data))
    everything = st.Scenario("all", parameters={"*": 1.0})
    assert everything.change_parameters(TRUTH | zero) == dict.fromkeys(TRUTH, 1.0) | zero


@pytest.mark.slow
def test_a_better_chance_is_measured_only_where_chances_differ(births):
    fit = fitted(births, 0.0)
    with pytest.warns(st.IdentificationWarning, match="functional form"):
        table = fit.counterfactual([BETTER, BONUS], outcomes="try")
    assert table["status"].tolist() == [Status.RESPONSE_FROM_FORM, ""]
    assert table["difference_lower"].isna().tolist() == [True, False]
    assert table["mechanical_lower"].notna().all()
    assert_allclose(table["mechanical"] + table["behavioural"], table["difference"])
    plain = fit.counterfactual([BETTER, BONUS], outcomes="try", check_form=False)
    assert_allclose(table["difference"], plain["difference"])
    assert_allclose(table["difference_se_assuming_form"], plain["difference_se"])

    table = fitted(births, 0.2).counterfactual([BETTER, BONUS], outcomes="try")
    assert table["status"].tolist() == ["", ""]
    assert (table["difference_se"] >= table["difference_se_assuming_form"]).all()
