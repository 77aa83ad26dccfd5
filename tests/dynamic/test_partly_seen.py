"""What the data do not show, and what changes over time, against sums written out in Python."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import structest as st
from structest.dynamic.declaration import declaration_of
from structest.dynamic.fitting.scored_steps import scored_groups

TRUE = {"taste": 0.8, "cost": 1.0, "fecund": 0.6}
AGES = range(20, 25)


def utility(p, woman, choice):
    return p["taste"] * jnp.log1p(woman["children"]) - p["cost"] * woman["price"] * (
        choice == "try"
    )


def conceive(p, woman, choice):
    chance = p["fecund"] * (choice == "try") * (1 - woman.get("sterile", 0))
    return [(chance, {"children": jnp.minimum(woman["children"] + 1, 9)}), (1 - chance, {})]


def become_sterile(p, woman, choice):
    return [(0.15, {"sterile": 1}), (0.85, {})]


def declare(**changes):
    settings = {
        "states": {"children": range(10)},
        "choices": ("wait", "try"),
        "utility": utility,
        "transition": conceive,
        "periods": AGES,
        "period": "age",
        "discount": 0.9,
        "covariates": ["price"],
        "start": TRUE,
        "initial": lambda random, size: {"price": random.choice([0.5, 1.5], size)},
    }
    return st.DynamicChoice(**settings | changes)


@cache
def solved(age, children, prices, sterile=0, onset=0.0):
    """Her value, and her chance of trying. `prices` are those that she expects at each age."""
    if age > AGES[-1]:
        return 0.0, 0.0

    def later(children):
        stays, turns = (solved(age + 1, children, prices, s, onset)[0] for s in (sterile, 1))
        return 0.9 * (stays + onset * (turns - stays))

    chance, enjoyment = 0.6 * (1 - sterile), 0.8 * np.log1p(children)
    gain = chance * (later(children + 1) - later(children)) - prices[age - 20]
    return enjoyment + later(children) + np.logaddexp(0, gain), special.expit(gain)


def by_unit(rows, likelihood):
    return np.log([likelihood(list(own.itertuples())) for _, own in rows.groupby("unit")])


def likelihood(rows, sterile=0, onset=0.0, knows=True):
    """The chance of these rows' choices and births, summed over all that is not shown."""
    row, *rest = rows
    belief = (sterile, onset) if knows else (0, 0.0)
    tries, total = solved(row.age, row.children, (row.price,) * 5, *belief)[1], 0.0
    for choice, share in {"wait": 1 - tries, "try": tries}.items():
        if row.choice == choice or pd.isna(row.choice):
            if rest:
                birth = 0.6 * (choice == "try") * (1 - sterile)
                share *= birth if rest[0].children > row.children else 1 - birth
                stays, turns = (likelihood(rest, s, onset, knows) for s in (sterile, 1))
                share *= stays + onset * (turns - stays)
            total += share
    return total


def assert_right_scores(model, params, rows):
    data = model.read(rows)

    def slope(name):
        up, down = (model.loglik(params | {name: params[name] + h}, data) for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    expected = np.column_stack([slope(name) for name in params])
    np.testing.assert_allclose(st.scores(model, params, data), expected, atol=1e-7)


@pytest.fixture(scope="module")
def rows():
    whole = declare().simulate(TRUE, 30)
    return whole.assign(choice=whole["choice"].mask(whole.index % 3 > 0))


def test_unobserved_choices_are_summed_over(rows):
    model = declare(unobserved_choices="sum")
    expected = by_unit(rows, likelihood)
    np.testing.assert_allclose(model.loglik(TRUE, model.read(rows)), expected, atol=1e-11)
    assert_right_scores(model, TRUE, rows)


def test_a_likelihood_that_scores_nothing_is_refused(rows):
    model = declare(score_transitions=True)
    with pytest.raises(st.SpecificationError, match='unobserved_choices="sum"'):
        model.loglik(TRUE, model.read(rows.assign(choice=np.nan)))


@pytest.mark.parametrize("knows", [True, False])
@pytest.mark.slow
def test_a_state_that_the_data_lack_is_summed_over(rows, knows):
    steps = [conceive, become_sterile]
    who = {"hidden": ["sterile"], "transition": steps}
    model = declare(
        states={"children": range(10), "sterile": (0, 1)},
        prior=lambda p, woman: jnp.where(woman["sterile"], 0.1, 0.9),
        **(who if knows else {"unknown": ["sterile"], "actual": steps}),
    )
    expected = by_unit(
        rows, lambda own: sum(w * likelihood(own, s, 0.15, knows) for s, w in enumerate([0.9, 0.1]))
    )
    assert np.abs(expected - by_unit(rows, likelihood)).max() > 0.1
    np.testing.assert_allclose(model.loglik(TRUE, model.read(rows)), expected, atol=1e-11)
    assert_right_scores(model, TRUE, rows)

    simulated = model.simulate(TRUE, 4000)
    assert simulated.query("age == 20")["true_sterile"].mean() == pytest.approx(0.1, abs=0.015)
    tries = (simulated["choice"] == "try").groupby(simulated["unit"]).sum()
    exact = model.outcomes(TRUE, model.read(simulated))["try"]
    assert tries.mean() == pytest.approx(exact, abs=3.5 * tries.sem())


@pytest.mark.parametrize("rule", ["constant", "foreseen"])
def test_a_covariate_may_change_over_time(rule):
    rows = declare().simulate(TRUE, 6)
    rows["price"] = np.random.default_rng(0).uniform(0.2, 2, len(rows))

    def chance(own):
        path = tuple(row.price for row in own)
        prices = [path if rule == "foreseen" else (row.price,) * 5 for row in own]
        tries = np.array(
            [solved(r.age, r.children, p)[1] for r, p in zip(own, prices, strict=True)]
        )
        return np.where([row.choice == "try" for row in own], tries, 1 - tries).prod()

    model = declare(expectations={"price": rule})
    found = model.loglik(TRUE, model.read(rows))
    np.testing.assert_allclose(found, by_unit(rows, chance), atol=1e-11)
    assert_right_scores(model, TRUE, rows)
    with pytest.raises(st.DataError, match="price"):
        declare().read(rows)


def test_an_observed_outcome_adds_its_density():
    def mean(p, woman, choice):
        return p["wage"] - 0.1 * woman["children"] - (choice == "try")

    def density(p, woman, choice):
        return jax.scipy.stats.norm.logpdf(woman["pay"], mean(p, woman, choice), 0.5)

    params, plain = TRUE | {"wage": 2.0}, declare()
    model = declare(
        observed=["pay"],
        density=density,
        draw=lambda p, woman, c, key: {"pay": mean(p, woman, c) + 0.5 * jax.random.normal(key)},
        start=params,
    )
    rows = model.simulate(params, 200)
    rows.loc[::4, "pay"] = np.nan
    residuals = rows["pay"] - mean(params, rows, rows["choice"])
    assert residuals.std() == pytest.approx(0.5, abs=0.04)
    expected = pd.Series(stats.norm.logpdf(residuals, 0, 0.5)).groupby(rows["unit"]).sum()
    added = model.loglik(params, model.read(rows)) - plain.loglik(TRUE, plain.read(rows))
    np.testing.assert_allclose(added, expected, atol=1e-11)
    assert_right_scores(model, params, rows)


def test_a_covariate_may_decide_where_a_move_leads():
    def bear(p, woman, choice):
        children = jnp.minimum(woman["children"] + jnp.where(woman["price"] > 1, 2, 1), 9)
        return {"children": children} if choice == "try" else {}

    model = declare(transition=bear)
    rows = model.simulate(TRUE, 20)
    gains = rows.groupby("unit")["children"].diff().groupby(rows["price"]).max()
    assert gains.tolist() == [1, 2]
    fixed = declare(transition=lambda p, woman, c: bear(p, woman | {"price": 1.5}, c))
    dear = rows.query("price > 1")
    found = model.loglik(TRUE, model.read(rows))[rows.query("age == 20")["price"].to_numpy() > 1]
    np.testing.assert_allclose(found, fixed.loglik(TRUE, fixed.read(dear)), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [st.gmm, st.msm])
def test_moments_recover_the_parameters(estimator):
    model = declare(start=TRUE | {"taste": 0.5, "cost": 0.5})
    fit = estimator(model, model.simulate(TRUE, 3000), fixed={"fecund": 0.6})
    for name, error in fit.standard_errors()[["taste", "cost"]].items():
        assert error < 0.1 and fit.params[name] == pytest.approx(TRUE[name], abs=3 * error)


def test_an_infinite_horizon_too_large_for_a_dense_system_matches_value_iteration():
    size = 20_000
    wear = np.arange(size)

    def wear_out(p, machine, replace):
        return [(0.7, {"wear": jnp.minimum(machine["wear"] + 1, size - 1)}), (0.3, {})]

    model = st.DynamicChoice(
        states={"wear": range(size)},
        choices=(0, 1),
        utility=lambda p, machine, replace: -p["price"] if replace else -machine["wear"] / 5000,
        transition=[lambda p, machine, replace: {"wear": 0} if replace else {}, wear_out],
        discount=0.9,
        start={"price": 8.0},
    )
    values = np.zeros(size)
    for _ in range(400):
        later = 0.9 * (0.7 * values[np.minimum(wear + 1, size - 1)] + 0.3 * values)
        values = np.logaddexp(later - wear / 5000, later[0] - 8)
    np.testing.assert_allclose(model.solve({"price": 8.0})["value"], values, atol=1e-9)


def drift(name, counted=None):
    """A belief on 4 points moves up or down, and a rise may be counted where the data show it."""

    def step(p, s, choice):
        up = jax.nn.sigmoid(p[f"up_{name}"] + 0.3 * s[name] * choice)
        rise = {name: jnp.minimum(s[name] + 1, 3)}
        rise |= {counted: jnp.minimum(s[counted] + 1, 5)} if counted else {}
        return [(up, rise), (1 - up, {name: jnp.maximum(s[name] - 1, 0)})]

    return step


def in_one_step(first, second):
    def both(p, s, choice):
        return [
            (chance * further, moved | later)
            for chance, moved in first(p, s, choice)
            for further, later in second(p, s | moved, choice)
        ]

    return both


def only_above_zero(p, s, choice):
    """Invalid where a is 0, which the step before it never leaves."""
    chance = jax.nn.sigmoid(p["up_b"] * jnp.log(s["a"]) / s["a"])
    return [(chance, {"b": jnp.minimum(s["b"] + 1, 3)}), (1 - chance, {})]


def at_least_one(p, s, choice):
    up = jax.nn.sigmoid(p["up_a"])
    return [(up, {"a": jnp.minimum(s["a"] + 1, 3)}), (1 - up, {"a": 1})]


@pytest.mark.parametrize(
    ("steps", "groups"),
    [
        ((drift("a"), drift("b", "rises")), 2),
        ((drift("a", "rises"), drift("b", "rises")), 1),
        ((at_least_one, only_above_zero), 2),
    ],
)
def test_steps_that_the_filter_keeps_apart_give_what_their_product_does(steps, groups):
    truth = {"gain": 0.7, "up_a": 0.4, "up_b": -0.3}
    apart = st.DynamicChoice(
        states={"a": range(4), "b": range(4), "rises": range(6)},
        choices=(0, 1),
        utility=lambda p, s, choice: choice * (p["gain"] * s["a"] - 0.5 * s["b"]),
        transition=list(steps),
        periods=4,
        discount=0.9,
        hidden=["a", "b"],
        start=truth,
    )
    assert len(scored_groups(declaration_of(apart))) == groups
    panel = apart.simulate(truth, 30)
    together = apart.replace(transition=in_one_step(*steps))
    found, expected = (st.scores(x, truth, x.read(panel)) for x in (apart, together))
    assert np.abs(expected).max(axis=0).min() > 0.01
    np.testing.assert_allclose(found, expected, atol=1e-10, equal_nan=False)
