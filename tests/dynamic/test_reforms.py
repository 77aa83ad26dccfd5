from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import structest as st
from structest.models.papers.fertility.panel.columns import declared_rows

PERIODS, TRUTH = 7, {"taste_type0": 0.6, "taste_type1": 0.1, "cost": 0.8, "prior_type1": -0.4}
SHARES = softmax([0, TRUTH["prior_type1"]])


def trying(chance):
    return lambda p, s, c: [(chance * c, {"n": (s["n"] < 3) + s["n"]}), (1 - chance * c, {})]


MODEL = st.DynamicChoice(
    states={"n": range(4)},
    choices=(0, 1),
    utility=lambda p, s, c: p["taste"] * s["n"] - 0.1 * s["n"] ** 2 + c * (s["pay"] - p["cost"]),
    transition=trying(0.7),
    actual=trying(0.5),
    outcome=lambda p, s, c: {"paid": c * s["pay"]},
    periods=PERIODS,
    discount=0.9,
    covariates=["pay"],
    derived={"year": "born + period"},
    types=st.Types(2, varying="taste"),
    start={"taste": 0.3, "cost": 1.0},
)
ROWS = pd.DataFrame(
    {"unit": [1, 2], "period": 0, "n": 0, "choice": 1, "pay": 0.0, "born": [1990, 1992]}
)


def plan(taste, gain):
    """The chance of trying by period and children, for this net gain from it in each period."""
    n, value, found = np.arange(4), np.zeros(4), []
    for t in reversed(range(PERIODS)):
        later = 0.7 * value[np.minimum(n + 1, 3)] + 0.3 * value
        each = taste * n - 0.1 * n**2 + np.array([0.9 * value, gain[t] + 0.9 * later])
        value, found = logsumexp(each, axis=0), [softmax(each, axis=0)[1], *found]
    return np.array(found)


def lives(*reforms):
    """Tries by period, and welfare. Each reform is its gain, its periods and when it is known."""

    def gain(as_of):
        known = [size * np.isin(range(PERIODS), on) for size, on, at in reforms if at <= as_of]
        return sum(known, np.full(PERIODS, -TRUTH["cost"]))

    tries, welfare, n = np.zeros(PERIODS), 0.0, np.arange(4)
    for taste, share in zip((0.6, 0.1), SHARES, strict=True):
        mass = share * (n == 0)
        for t in range(PERIODS):
            p = plan(taste, gain(t))[t]
            shocks = -p * np.log(p) - (1 - p) * np.log1p(-p)
            welfare += 0.9**t * mass @ (taste * n - 0.1 * n**2 + p * gain(t)[t] + shocks)
            tries[t], born = tries[t] + mass @ p, 0.5 * p * mass * (n < 3)
            mass = mass - born + np.roll(born, 1)
    return tries, welfare


@pytest.fixture(scope="module")
def data():
    return MODEL.read(ROWS)


BONUS = {"covariates": {"pay": 0.5}, "during": range(3, 5)}
CHEAPER = st.Scenario("cheaper", parameters={"cost": lambda x: x - 0.3}, during=[4, 5], announced=2)


@pytest.mark.parametrize(
    ("scenario", "reforms"),
    [
        (st.Scenario("surprise", **BONUS), [(0.5, [3, 4], 3)]),
        (st.Scenario("announced", **BONUS, announced=1), [(0.5, [3, 4], 1)]),
        (st.Scenario("a", **BONUS) + CHEAPER, [(0.5, [3, 4], 3), (0.3, [4, 5], 2)]),
    ],
)
def test_dated_reforms_welfare_and_cost_match_plain_recursion(data, scenario, reforms):
    tries, welfare = lives(*reforms)
    assert np.abs(tries - lives()[0]).max() > 0.03
    found = MODEL.outcomes(TRUTH, data, scenario, "period")
    np.testing.assert_allclose(found["choice_1"], tries, atol=1e-12)
    whole = MODEL.outcomes(TRUTH, data, scenario, outcomes=["welfare", "paid"])
    np.testing.assert_allclose([whole["welfare"], whole["paid"]], [welfare, 0.5 * tries[3:5].sum()])


def test_a_calendar_meets_each_cohort_at_its_own_age(data):
    reform = st.Scenario("b", covariates={"pay": 0.5}, during=[1994, 1995], calendar="year")
    older, younger = lives((0.5, [4, 5], 4))[0], lives((0.5, [2, 3], 2))[0]
    expected = (np.append(older, [0, 0]) + np.append([0, 0], younger)) / 2
    for by, first in (("year", 1990), ("since_reform", -4)):
        found = MODEL.outcomes(TRUTH, data, reform, by)["choice_1"]
        np.testing.assert_allclose(found, expected, atol=1e-12)
        axes = MODEL.outcome_axes(data, MODEL.grouping(by, reform))["choice_1"]
        assert axes == {by: list(range(first, first + 9))}
    held = MODEL.outcomes(TRUTH, data, reform + MODEL.scenario("behaviour_held"), "year+period")
    np.testing.assert_allclose(np.diagonal(held["choice_1"]), lives()[0], atol=1e-12)


def test_a_reform_that_happened_enters_the_likelihood_and_the_simulator():
    model = MODEL.replace(reforms=[CHEAPER], initial={"pay": 0.0})
    rows = model.simulate(TRUTH, 4000, seed=1)
    tries = lives((0.3, [4, 5], 2))[0]
    np.testing.assert_allclose(rows.groupby("period")["choice"].mean(), tries, atol=0.025)
    rows, logs = rows.head(3 * PERIODS), []
    for taste in (0.6, 0.1):
        before, after = (plan(taste, -0.8 + x * np.isin(range(7), [4, 5])) for x in (0, 0.3))
        p = np.vstack([before[:2], after[2:]])[rows["period"], rows["n"]]
        logs.append(np.log(np.where(rows["choice"], p, 1 - p)).reshape(3, -1).sum(axis=1))
    data = model.read(rows)
    np.testing.assert_allclose(model.loglik(TRUTH, data), logsumexp(logs, 0, SHARES[:, None]))
    for scenario, total in (("baseline", tries), (st.Scenario("never", reforms=False), lives()[0])):
        assert model.outcomes(TRUTH, data, scenario)["choice_1"] == pytest.approx(total.sum())


def test_a_change_may_read_several_columns():
    targeted = st.Scenario("t", covariates={"pay": lambda old, born: old + (born > 1990)})
    assert targeted.change_covariates(ROWS)["pay"].tolist() == [0, 1]


def test_dates_that_cannot_be_followed_are_refused(data, fit):
    with pytest.raises(st.SpecificationError, match="after it starts"):
        st.Scenario("late", **BONUS, announced=4)
    with pytest.raises(st.SpecificationError, match="calendar"):
        MODEL.outcomes(TRUTH, data, st.Scenario("years", covariates={"pay": 1}, during=[1994]))
    with pytest.raises(st.SpecificationError, match="calendar born must rise"):
        MODEL.outcomes(
            TRUTH,
            MODEL.read(pd.concat([ROWS, ROWS.assign(period=1)])),
            st.Scenario("flat", **BONUS, calendar="born"),
        )
    with pytest.raises(st.SpecificationError, match="only a dynamic model"):
        fit.counterfactual(st.Scenario("static", parameters={"a": 0.0}, during=[1]))


FERTILITY = {
    "hiv": False,
    "child_deaths": False,
    "consumption": False,
    "lambda3": "1",
    "prior": "1",
}
FERTILITY |= {"last_choice_age": 19, "last_age": 24, "cost_ages": (), "types": 2}
TASTES = {"lambda2_type0": 0.4, "lambda2_type1": 0.2, "lambda3": -0.06, "lambda4": 0.9}
TASTES |= {"lambda4_year": 0.05, "lambda5": 0.8, "lambda6": 0.0, "delta": 0.9, "sigma_p": 1.0}
TASTES |= {"prior_type1": -0.4}


def woman(taste):
    """Born in 1960 and married at 14, she hears at 15 that a pregnancy costs less at 16 and 17."""

    def cost(age, last, knows):
        return 0.9 + 0.05 * (age - 10) + 0.8 * last - 0.5 * (knows and age in (16, 17))

    @cache
    def solved(age, n, last, knows):
        now = taste * n - 0.06 * n**2
        stay = 0.9 * solved(age + 1, n, 0, knows)[0] if age < 24 else 0.0
        if age > 19:
            return now + stay, -np.inf
        z = 0.9 * solved(age + 1, n + 1, 1, knows)[0] - cost(age, last, knows) - stay
        return now + stay + z * norm.cdf(z) + norm.pdf(z), z

    mass, births, welfare = {(0, 0): 1.0}, np.zeros(12), 0.0
    for age in range(14, 25):
        following = {}
        for (n, last), m in mass.items():
            p = norm.cdf(z := solved(age, n, last, age >= 15)[1])
            flow = taste * n - 0.06 * n**2 + norm.pdf(z) - p * cost(age, last, True)
            welfare, births[age - 13] = (
                welfare + 0.9 ** (age - 14) * m * flow,
                births[age - 13] + m * last,
            )
            for key, share in (((n + 1, 1), p), ((n, 0), 1 - p)):
                following[key] = following.get(key, 0) + m * share
        mass = following
    least = [sum(m for (n, _), m in mass.items() if n >= k) for k in (1, 2)]
    return np.array([*births, welfare, *least])


@pytest.mark.slow
def test_the_fertility_model_follows_a_dated_reform_as_plain_recursion_does():
    model = st.Fertility(**FERTILITY, lambda2="type", lambda4="I(year - 1970)")
    young = dict.fromkeys(["children", "child_0", "child_1", "child_2", "child_3", "pregnant"], 0)
    data = model.read(
        pd.DataFrame({"woman": [1], "age": 14, "marriage_age": 14, "birth_year": 1960, **young})
    )
    dates = {"during": [1976, 1977], "announced": 1975, "calendar": "year"}
    bonus = st.Scenario("bonus", parameters={"lambda4": lambda x: x - 0.5}, **dates)
    *births, welfare, one, two = SHARES @ [woman(0.4), woman(0.2)]
    np.testing.assert_allclose(
        model.outcomes(TASTES, data, bonus, "year")["births"], births, atol=1e-9
    )
    expected = {
        "welfare": welfare,
        "total_fertility": sum(births),
        "mean_age_at_birth": np.average(range(13, 25), weights=births),
        "childless": 1 - one,
        "progression_1": two / one,
    }
    found = model.outcomes(TASTES, data, bonus, outcomes=list(expected))
    np.testing.assert_allclose(list(found.values()), list(expected.values()), atol=1e-9)


def rows_of(years, **columns):
    young = dict.fromkeys(["children", "child_0", "child_1", "child_2", "child_3", "pregnant"], 0)
    rows = pd.DataFrame({"woman": 1, "age": years, "marriage_age": 14, "birth_year": 1960, **young})
    return rows.assign(**columns)


@pytest.mark.slow
def test_a_foreseen_covariate_a_period_effect_and_a_reform_are_one_thing_in_the_fertility_model():
    plain, rows = {**FERTILITY, "lambda2": "type"}, rows_of([14, 15, 16, 17, 18])
    dates = {"during": [1976, 1977], "announced": 1970, "calendar": "year"}
    reform = st.Scenario("dear", parameters={"lambda4": lambda x: x + 0.5}, **dates)
    rows["dear"] = 1 * rows["age"].isin([16, 17])
    found = []
    for settings in (
        {"lambda4": "dear", "expectations": {"dear": "foreseen"}},
        {"lambda4": "I(abs(year - 1976.5) < 1)"},
        {"reforms": [reform]},
        {"lambda4": "dear", "expectations": {"dear": "constant"}},
    ):
        model = st.Fertility(**plain, **settings)
        data = model.read(rows)
        found.append(model.loglik(dict.fromkeys(model.parameters(data), 0.5) | TASTES, data)[0])
    np.testing.assert_allclose(found[1:3], found[0], rtol=1e-12)
    assert abs(found[3] - found[0]) > 1e-3


@pytest.mark.slow
def test_the_years_of_a_union_are_its_duration_where_it_cannot_end():
    plain, rows = {**FERTILITY, "lambda2": "type"}, rows_of([15, 16, 17], union=1)
    timed = st.Fertility(**plain, lambda4="I(duration == 0) + I(duration == 1)")
    states = st.Fertility(**plain, union_ends=True, union_years=2)
    never = {"separated": 0.0, "separation": -40.0, "separation_t": 0.0, "remarriage": 0.0}
    found = []
    for model, stem in ((timed, "lambda4_duration"), (states, "union_year")):
        data = model.read(rows)
        names = [name for name in model.parameters(data) if name.startswith(stem)]
        params = TASTES | never | dict(zip(names, (0.7, -0.4), strict=True))
        found.append([model.loglik(params, data)[0], model.outcomes(params, data)["births"]])
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.slow
def test_with_right_beliefs_of_hiv_her_welfare_is_her_value():
    settings = FERTILITY | {"hiv": True, "beliefs": False, "actual": "1", "lambda2": "type"}
    model = st.Fertility(**settings, survival_scale={13: 4.0})
    data, params = (
        model.read(rows_of([14], hiv_test=None, test_seen=None)),
        TASTES | {"actual": -2.0},
    )
    own = data.labels["declared"]
    value = own.outcomes(params, own.arrange(declared_rows(model, data.units)), outcomes=["value"])
    welfare, safe = (
        model.outcomes(params, data, each, outcomes=["welfare"])["welfare"]
        for each in ("baseline", "no_hiv")
    )
    np.testing.assert_allclose(welfare, value["value"], rtol=1e-10)
    assert safe > 1.1 * welfare


@pytest.mark.slow
def test_a_sterile_woman_bears_no_cost_of_pregnancy():
    """She always tries, so she gains nothing from her taste shock either."""
    model = st.Fertility(**FERTILITY | {"types": 1}, lambda2="1", sterility=True)
    young = dict.fromkeys(["children", "child_0", "child_1", "child_2", "child_3", "pregnant"], 0)
    data = model.read(pd.DataFrame({"woman": [1], "age": 14, "marriage_age": 14, **young}))
    params = {name: each.start for name, each in model.parameters(data).items()}
    params |= {"lambda2": 20.0, "lambda4": 5.0, "sterility": 60.0, "sterility_age": 0.0}
    welfare = model.outcomes(params, data, outcomes=["welfare"])["welfare"]
    assert welfare == pytest.approx(0, abs=1e-9)
