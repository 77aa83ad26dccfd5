from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import structest as st
from structest.estimators.mle.likelihood import Likelihood

SKILLS, CHOICES, AGES = (0.0, 1.0, 2.5, 5.0), ("rest", "work", "study"), range(18, 23)
TRUE = {"wage": 0.6, "fee": 0.8, "learn": 0.7}


def utility(p, person, choice):
    if choice == "study":
        # NaN wherever studying is not available.
        return jnp.log(p["fee"] * (4 - person["skill"])) - 1
    return p["wage"] * person["skill"] * person["city"] if choice == "work" else 0.0


def transition(p, person, choice):
    if choice == "study":
        skill = person["skill"]
        higher = jnp.where(skill < 1, 1.0, jnp.where(skill < 2, 2.5, 5.0))
        return [(p["learn"], {"skill": higher}), (1 - p["learn"], {})]
    return [(0.9, {}), (0.1, None)] if choice == "work" else {}


@pytest.fixture(scope="module")
def career():
    return st.DynamicChoice(
        states={"skill": SKILLS},
        choices=CHOICES,
        utility=utility,
        transition=transition,
        available=lambda p, person, choice: person["skill"] < 4 if choice == "study" else True,
        terminal=lambda p, person: 0.1 * person["skill"] * person["age"] / 23,
        outcome=lambda p, person, choice: {"earned": person["skill"]} if choice == "work" else {},
        periods=AGES,
        discount=0.9,
        covariates=["city"],
        score_transitions=True,
        start={"wage": 0.1, "fee": 0.5, "learn": 0.5},
        initial=lambda random, size: {
            "city": random.choice([0.5, 1, 2], size, p=[0.9, 0.05, 0.05]),
            "age": random.integers(18, 20, size),
        },
        period="age",
    )


@pytest.fixture(scope="module")
def lives(career):
    return career.read(career.simulate(TRUE, 3000))


def branches(k, choice, learn):
    return {"rest": {k: 1}, "work": {k: 0.9}, "study": {k: 1 - learn, k + 1: learn}}[choice]


@cache
def recursion(age, k, city, wage, fee, learn):
    """The value, choice probabilities and expected earnings, in plain Python."""
    if age > AGES[-1]:
        return 0.1 * SKILLS[k], {}, 0.0
    flows = {"rest": 0.0, "work": wage * SKILLS[k] * city}
    if k < 3:
        flows["study"] = np.log(fee * (4 - SKILLS[k])) - 1

    def later(choice, part):
        moves = branches(k, choice, learn).items()
        return sum(p * recursion(age + 1, j, city, wage, fee, learn)[part] for j, p in moves)

    values = [flow + 0.9 * later(choice, 0) for choice, flow in flows.items()]
    policy = dict(zip(flows, special.softmax(values), strict=True))
    earned = sum(
        p * (SKILLS[k] * (choice == "work") + later(choice, 2)) for choice, p in policy.items()
    )
    return special.logsumexp(values), policy, earned


def loglik_by_recursion(rows, wage, fee, learn):
    totals, before = {}, None
    for row in rows.itertuples():
        k = SKILLS.index(row.skill)
        term = np.log(recursion(row.age, k, row.city, wage, fee, learn)[1][row.choice])
        if before and before.unit == row.unit and before.choice == "study":
            term += np.log(learn if row.skill > before.skill else 1 - learn)
        totals[row.unit], before = totals.get(row.unit, 0) + term, row
    return np.array(list(totals.values()))


def test_the_solution_matches_plain_recursion(career):
    for (age, skill), row in career.solve(TRUE, {"city": 2}).iterrows():
        value, policy, _ = recursion(age, SKILLS.index(skill), 2, *TRUE.values())
        assert row.to_dict() == pytest.approx({"value": value, "study": 0} | policy, abs=1e-12)


def test_the_likelihood_and_its_gradient_match_recursion_in_batches(career, lives, monkeypatch):
    # Half the people share a city, and each of the others needs a solution of her own.
    rows = lives.frame.query("unit <= 300").eval("city = 1 + unit % 2 * unit / 200")
    monkeypatch.setenv("STRUCTEST_MEMORY_MB", "1")
    data = career.read(rows)

    def total(params):
        each = career.loglik(params, data)
        return each.sum(), each

    gradient = jax.jit(jax.grad(total, has_aux=True))
    slopes, each = gradient(TRUE)
    np.testing.assert_allclose(each, loglik_by_recursion(rows, **TRUE), rtol=1e-12)
    for name, value in TRUE.items():
        ends = [loglik_by_recursion(rows, **TRUE | {name: value + h}).sum() for h in (1e-5, -1e-5)]
        assert float(slopes[name]) == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=1e-5)
    assert np.isnan(gradient(TRUE | {"learn": 1.2})[1]).all()


def test_simulated_choices_follow_the_model(career, lives):
    shares = career.diagnostics(TRUE, lives)["Share of study, by skill"]
    np.testing.assert_allclose(shares["observed"], shares["predicted"], atol=0.03)


def test_a_counterfactual_under_jit_matches_recursion(career, lives):
    moved = st.Scenario("moved", covariates={"city": 2.0}, parameters={"fee": lambda fee: fee / 2})
    few = career.read(lives.frame.query("unit <= 20"))
    found = jax.jit(lambda params: career.outcomes(params, few, moved)["earned"])(TRUE)
    first_ages = few.frame.groupby("unit")["age"].first()
    expected = np.mean([recursion(age, 0, 2, 0.6, 0.4, 0.7)[2] for age in first_ages])
    assert float(found) == pytest.approx(expected, rel=1e-10)


def wear(p, machine, choice):
    older = jnp.minimum(0 if choice else machine["wear"], 4) + np.array([0, 1])
    return [(np.array([0.3, 0.68]), {"wear": older}), (0.02, None)]


MACHINE = {
    "states": {"wear": range(6)},
    "choices": (0, 1),
    "utility": lambda p, machine, new: -p["price"] if new else -0.4 * machine["wear"],
    "transition": wear,
    "discount": "beta",
    "start": {"price": 2.0, "beta": 0.95},
    "shocks": "normal",
    "follow_up": 12,
}


def value_iteration(price, beta):
    moves = np.zeros((2, 6, 6))
    for k in range(6):
        moves[0, k, min(k, 4) :][:2] = moves[1, k, :2] = 0.3, 0.68
    values = np.zeros(6)
    for _ in range(700):
        keep, new = np.array([-0.4 * np.arange(6), [-price] * 6]) + beta * moves @ values
        z = new - keep
        values = keep + z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return values, special.ndtr(z)


def test_an_infinite_horizon_and_its_hessian_match_value_iteration():
    model = st.DynamicChoice(**MACHINE)
    solved = model.solve(MACHINE["start"])
    np.testing.assert_allclose(
        solved[["value", "choice_1"]].T, value_iteration(2, 0.95), atol=1e-10
    )
    data = model.read({"unit": [1, 1, 2], "wear": [1, 2, 5], "choice": [0, 1, 1]})

    def total(x):
        return model.loglik({"price": x[0], "beta": x[1]}, data).sum()

    def by_iteration(x):
        return stats.bernoulli.logpmf([0, 1, 1], value_iteration(*x)[1][[1, 2, 5]]).sum()

    x, steps = np.array([2.0, 0.95]), 1e-4 * np.eye(2)
    differences = [
        [
            sum(s * t * by_iteration(x + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(x), np.divide(differences, 4e-8), 1e-4)
    with pytest.raises(st.EstimationError, match="discount factor"):
        model.solve({"price": 2.0, "beta": 1.01})


def test_types_simulate_the_outcomes_that_they_predict():
    model = st.Mixture(st.DynamicChoice(**MACHINE), varying="price")
    params = {"price_type0": 1.0, "price_type1": 4.0, "beta": 0.95, "prior_type1": -1.0}
    rows = model.simulate(params, 4000)
    each = rows.groupby("unit").agg({"choice": "sum", "true_type": "first"})
    assert each["true_type"].mean() == pytest.approx(special.expit(-1), abs=0.02)
    expected = model.outcomes(params, model.read(rows))["choice_1"]
    assert each["choice"].mean() == pytest.approx(expected, abs=3 * each["choice"].sem())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": {"wear": range(10**12)}}, "the limit is 10,000,000"),
        ({"hidden": ["waer"]}, 'Did you mean "wear"'),
        ({"states": {"wear": ["new", "old"]}}, "numbers in rising order"),
        ({"discount": 1.0}, "below 1"),
        ({"discount": "bta"}, 'Did you mean "beta"'),
        ({"choices": (0, 1, 2)}, "two choices"),
        ({"periods": (20, 25)}, "rise by one"),
        ({"utility": lambda p, s, c: s["wer"]}, 'Did you mean "wear"'),
        ({"utility": lambda p, s, c: max(s["wear"], 1)}, "jax.numpy"),
        ({"transition": lambda p, s, c: {"waer": 0}}, 'Did you mean "wear"'),
        ({"transition": lambda p, s, c: s["wear"]}, "must return the next values"),
    ],
)
def test_a_slip_in_the_declaration_is_named(changes, message):
    with pytest.raises(st.SpecificationError, match=message):
        st.DynamicChoice(**MACHINE | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": lambda p, s, c: [(0.5, {}), (0.4, {})]}, "sum to 0.9, not 1"),
        ({"transition": lambda p, s, c: [(1.5, {}), (-0.5, {})]}, "negative"),
        ({"transition": lambda p, s, c: {"wear": s["wear"] + 1}}, "states where wear = 5"),
        ({"utility": lambda p, s, c: jnp.log(s["wear"])}, "not finite where wear = 0"),
        ({"available": lambda p, s, c: s["wear"] != 3}, "No choice is available where wear = 3"),
    ],
)
def test_a_fault_in_some_state_is_named(changes, message):
    with pytest.raises(st.SpecificationError, match=message):
        st.DynamicChoice(**MACHINE | changes).read({"unit": [1], "wear": [1], "choice": [0]})


def test_faults_in_the_data_are_named(career):
    rows = {"unit": [1, 1], "age": [18, 19], "city": [1, 1], "choice": ["study", "study"]}
    with pytest.raises(st.DataError) as caught:
        career.read(rows | {"skill": [2, 1], "age": [18, 18], "choice": ["stud", "rest"]})
    for cause in ("skill is 2, but the model has only", 'Did you mean "study"', "appears twice"):
        assert cause in str(caught.value)
    with pytest.raises(st.DataError) as caught:
        career.read(rows | {"skill": [0, 5]})
    assert "line 2, unit 1: the state on line 3 cannot follow" in str(caught.value)
    assert 'line 3, unit 1: "study" is not available' in str(caught.value)


@pytest.mark.parametrize("shocks", ["normal", pytest.param("logit", marks=pytest.mark.slow)])
def test_a_lane_for_each_unit_gives_what_shared_lanes_do(shocks):
    """The first takes every shortcut: one sweep, shared tables, and survival in the discount."""

    def survive(p, person, choice):
        lives = jax.nn.sigmoid(p["hardy"] - person["period"] / 5)
        return [(lives, {}), (1 - lives, None)]

    def practise(p, person, choice):
        better = {"skill": jnp.minimum(person["skill"] + choice, 3)}
        return [(p["learn"] ** 2, better), (1 - p["learn"] ** 2, {})]

    def all_at_once(p, person, choice):
        (lives, _), dies = survive(p, person, choice)
        return [(lives * chance, to) for chance, to in practise(p, person, choice)] + [dies]

    params = {"wage": 0.4, "hardy": 1.5, "learn": 0.8}
    model = st.DynamicChoice(
        states={"skill": range(4)},
        choices=(0, 1),
        utility=lambda p, person, choice: p["wage"] * person["skill"] * person["city"] - choice,
        transition=[survive, practise],
        available=lambda p, person, choice: choice == 1 or person["skill"] < 2,
        periods=5,
        discount=0.9,
        shocks=shocks,
        covariates=["city"],
        start=params,
        initial=lambda random, size: {"city": random.random(size)},
    )
    rows = model.simulate(params, 20)
    rows["choice"] = rows["choice"].where(rows.index % 7 > 0)
    copies = pd.concat(rows.assign(unit=rows["unit"] + 100 * k) for k in range(16))
    plain, results = model.replace(transition=all_at_once), []
    for each, data in ((model, model.read(rows)), (plain, plain.read(copies))):
        assert bool(data.labels["layout"].span) == (each is model)
        fixed = each.parameters(data).constrain()
        likelihood = Likelihood(each, fixed, data, np.full(len(data), 20 / len(data)))
        x = fixed.vector("start")
        results.append([*(y[:20] for y in likelihood.values_and_scores(x)), likelihood.hessian(x)])
    for found, expected in zip(*results, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    assert np.abs(results[0][2]).min() > 1e-5
