"""The model against calculations that share none of its code."""

import itertools
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import gamma

import structest as st
from structest.models.papers.uganda.population import population
from structest.models.papers.uganda.settings import CAUSES

MODEL = st.Uganda()
PARAMS = MODEL.published()
WOMEN, MEN = np.array([0.37, 0.19, 0.09]), np.array([0.17, 0.10, 0.06])


@pytest.fixture(scope="module")
def everyone():
    return MODEL.read(population(), weights="share")


@pytest.fixture(scope="module")
def three():
    rows = {
        "sex": ["female", "male", "female"],
        "age": [19, 45, 17],
        "marital": ["never_married", "married", "never_married"],
        "age_first_sex": [17, 18, None],
        "age_first_marriage": [None, 25, None],
        "acts_per_month": [None, 5, None],
        "partners": [None, 2, None],
        "virgin": [0, 0, 1],
        "hiv": [1, 0, 1],
    }
    return MODEL.read(pd.DataFrame(rows))


def single_acts(age):
    return 12 * np.exp(-6.089 + 0.574 * age - 0.013 * age**2)


def over_frequencies(function):
    spread = np.exp(1.677)
    return quad(lambda u: function(gamma.ppf(u, 1 / spread, scale=spread)), 0, 1)[0]


def test_a_husband_follows_equation_6(three):
    shares = np.asarray(MODEL.mixing(PARAMS).men[2])
    wives = (1 - 0.00125 * WOMEN[2]) ** 600
    others = np.prod((1 - np.array([0.005, 0.0025, 0.0016]) * WOMEN) ** (120 * shares))
    infected = MODEL.infection_probability(PARAMS, three)
    np.testing.assert_allclose(infected[1:], [1 - wives * others, 0], rtol=1e-12)
    expected = np.log([wives * others * (1 - 0.009), 0.009])
    np.testing.assert_allclose(MODEL.loglik(PARAMS, three)[1:], expected, rtol=1e-12)


@pytest.mark.parametrize("scenario", ["baseline", "abstinence", "condoms", "deaths"])
def test_a_single_woman_follows_equation_5_integrated_over_her_frequency(three, scenario):
    shares = np.asarray(MODEL.mixing(PARAMS, scenario).women[1])
    virgins = 0.503 + 0.184 * np.array([6 / 7, 1]) * (scenario == "abstinence")
    acts = single_acts(np.array([18, 19])) * (1 - virgins) / 0.497
    exposed = 1 - np.array([0.2, 0.3]) * (scenario == "condoms")
    men = np.array([0.17 * 0.775 / (1 - 0.17 * 0.225), 0.1, 0.06]) if scenario == "deaths" else MEN
    risk = np.outer(exposed, np.array([0.015, 0.01, 0.005]) * men)

    def infected(z):
        return 1 - np.prod((1 - risk) ** (z * np.outer(acts, shares)))

    def pregnant(z):
        return 1 - (1 - 0.02 * exposed[1]) ** (z * acts[1])

    own = MODEL.infection_probability(PARAMS, three, scenario)[0]
    assert own == pytest.approx(over_frequencies(infected), rel=1e-6)
    among = np.asarray(MODEL.outcomes(PARAMS, three, scenario)["pregnant_prevalence"])
    both = over_frequencies(lambda z: infected(z) * pregnant(z))
    assert among[0] == pytest.approx(both / over_frequencies(pregnant), rel=1e-6)
    assert np.isnan(among[1:]).all()


def test_abstinence_cuts_the_acts_that_a_woman_of_22_had_as_a_teenager():
    rows = {"sex": "female", "age": [22], "marital": "never_married", "age_first_sex": 18}
    woman = MODEL.read(pd.DataFrame(rows | {"acts_per_month": 1.0}))
    shares = np.asarray(MODEL.mixing(PARAMS, "abstinence").women[1])
    cuts = np.array([0.184 / 0.497, *[0.009 / 0.797] * 3]) * np.array([4, 5, 6, 7]) / 7
    risks = np.array([[0.015, 0.01, 0.005], *[[0.0075, 0.005, 0.0025]] * 3]) * MEN
    escape = np.prod((1 - risks) ** np.outer(12 * (1 - cuts), shares))
    assert MODEL.infection_probability(PARAMS, woman, "abstinence")[0] == pytest.approx(1 - escape)


def test_partners_have_the_surveys_prevalence_where_it_tested_enough():
    groups = {"sex": ["female", "female", "male"], "age": 18, "marital": "never_married"}
    counts = pd.DataFrame(groups | {"hiv": [1, 0, 1], "count": [3, 97, 10]})
    starts = MODEL.parameters(MODEL.read(counts, weights="count", weight_type="frequency"))
    assert starts["prevalence_lambda"].start == pytest.approx((0.03 - 0.009) / 0.991)
    assert starts["prevalence_beta"].start == 0.10 and starts["prevalence_lambda"].fixed


def test_a_young_wifes_marital_risk_depends_on_married_men_alone():
    rows = {"sex": "female", "age": [19, 40], "marital": "married", "partners": 0}
    wives = MODEL.read(pd.DataFrame(rows | {"age_first_sex": 15, "age_first_marriage": 15}))
    usual = np.asarray(MODEL.infection_probability(PARAMS, wives))
    for group, exposed in {"alpha": [0, 0], "beta": [1, 0], "delta": [0, 1]}.items():
        risk = MODEL.infection_probability(PARAMS | {f"prevalence_{group}": 0.0}, wives)
        np.testing.assert_allclose(risk, usual * (1 - np.array(exposed)), atol=1e-14)
    assert usual.min() > 0.01


@pytest.mark.parametrize("exposure", ["year", "history"])
def test_the_yearly_run_matches_a_plain_loop(exposure):
    people = {
        "sex": ["female", "female", "male", "male", "male"],
        "age": [24, 45, 45, 29, 45],
        "marital": ["married", "married", "never_married", "married", "married"],
    }
    fixed = {"age_first_sex": 13, "acts_per_month": 5.0, "partners": 3}
    frame = pd.DataFrame(people | fixed)
    frame["age_first_marriage"] = np.where(frame["marital"] == "married", 14, np.nan)
    mixing, prevalence = MODEL.mixing(PARAMS), np.zeros(6)
    for year in range(1977, 1987):
        odds = (0.05 / 0.95) ** ((1987 - year) / 10) * (0.37 / 0.63) ** ((year - 1977) / 10)
        prevalence[0] = odds / (1 + odds)
        escape = np.ones(6)
        for group, person in enumerate(frame.itertuples(), 1):
            female = person.sex == "female"
            partners = prevalence[3:] if female else prevalence[:3]
            for then in [year] if exposure == "year" else range(1977, 1987):
                age = person.age - (1986 - then)
                table = MODEL.women_risks if female else MODEL.men_risks
                risks = table[(age >= 20) + (age >= 30)]
                outside = np.array(mixing.women[group] if female else mixing.men[group - 3])
                if not female and year in (1978, 1979, 1985, 1986):
                    rest = outside[1:] / outside[1:].sum()
                    outside = np.append(2 * outside[0], rest * (1 - 2 * outside[0]))
                spouse = partners[1 if person.age < 30 else 2]
                acts_within, acts_outside = (60, 18) if person.marital == "married" else (0, 60)
                escape[group] *= (1 - risks[0] * spouse) ** acts_within * np.prod(
                    (1 - np.array(risks[1:]) * partners) ** (acts_outside * outside)
                )
        prevalence = 1 - escape * (1 - prevalence if exposure == "year" else 1)
    path = MODEL.replace(yearly_exposure=exposure).yearly_run(PARAMS, MODEL.read(frame))["path"]
    np.testing.assert_allclose(path[-1], [0.37, *prevalence[1:]], rtol=1e-10)


def test_the_decomposition_averages_over_every_order_of_the_causes(everyone):
    def level(causes):
        scenario = "+".join(["baseline", *causes])
        return np.asarray(MODEL.outcomes(PARAMS, everyone, scenario)["pregnant_prevalence"])

    added = {cause: [] for cause in CAUSES}
    for order in itertools.permutations(CAUSES):
        for k, cause in enumerate(order):
            added[cause].append(level(order[: k + 1]) - level(order[:k]))
    parts = MODEL.decomposition(PARAMS, everyone)
    np.testing.assert_allclose(parts["shapley"], np.mean([*added.values()], axis=1), atol=1e-14)
    np.testing.assert_allclose(parts["alone"], [level([c]) - level([]) for c in CAUSES], atol=1e-14)
    np.testing.assert_allclose(parts["joint"], level(["all"]) - level([]), atol=1e-14)


def test_gradients_of_every_parameter_match_finite_differences(everyone):
    data = MODEL.read(everyone.frame.assign(hiv=np.arange(len(everyone)) % 2))

    def summary(x, data):
        params = dict(zip(PARAMS, x, strict=True))
        results = MODEL.outcomes(params, data, "all"), MODEL.yearly_run(params, data)
        outcomes = sum(values.sum() for values in jax.tree.leaves(results))
        return MODEL.loglik(params, data).mean() + outcomes

    both = partial(jax.jit(jax.value_and_grad(summary)), data=data)
    x = np.array(list(PARAMS.values()))
    x = np.where(np.isin(x, [0, 1]), np.abs(x - 0.01), x)  # a share past its bound gives NaN
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(both(x)[1], differences, rtol=1e-5, atol=1e-8)
    assert np.all(both(x)[1] != 0)


def test_outcomes_by_sex_average_to_the_whole(everyone):
    whole, by_sex = (MODEL.outcomes(PARAMS, everyone, by=by) for by in (None, "sex"))
    expected = [whole["prevalence_women"], whole["prevalence_men"]]
    np.testing.assert_allclose(by_sex["prevalence"], expected)
    assert np.mean(expected) == pytest.approx(whole["prevalence"])


def test_other_women_lose_acts_once_deaths_leave_sex_workers_none():
    men = np.asarray(MODEL.mixing(PARAMS | {"acts_alpha": 1.5}, "deaths").men)
    np.testing.assert_allclose(men[:, 0], 0, atol=1e-12)
    totals = np.array([1.5 * 0.775, 0.38, 0.085]) @ men
    assert totals[2] / totals[1] == pytest.approx(0.83)


def test_faults_in_a_survey_are_listed_together():
    rows = {
        "person": [1, 2, 3, 3],
        "sex": ["femal", "male", "female", "male"],
        "age": [20, 12, 30, 30],
        "marital": "married",
        "age_first_sex": [None, None, 35, None],
        "virgin": [0, 0, 0, 1],
    }
    with pytest.raises(st.DataError) as caught:
        MODEL.read(pd.DataFrame(rows))
    for fault in ('mean "female"', "from 15 to 100", "above age", "already has", "virgin is 1"):
        assert fault in str(caught.value)


def test_requests_that_cannot_be_met_name_their_cause(everyone, three):
    with pytest.raises(st.SpecificationError, match='column "hiv"'):
        st.mle(MODEL, everyone)
    with pytest.raises(st.SpecificationError, match="more acts than all men"):
        MODEL.outcomes(PARAMS | {"acts_alpha": 1.0}, everyone)
    with pytest.raises(st.SpecificationError, match="condom_use.*outside its bounds"):
        MODEL.outcomes(PARAMS | {"condom_use": 40}, everyone)
    with pytest.raises(st.DataError, match="none in omega, alpha, beta"):
        MODEL.yearly_run(PARAMS, three)


def test_the_balanced_system_balances_the_omega_row():
    model = st.Uganda(mixing_system="balanced")
    women, men = map(np.asarray, model.mixing(model.published() | {"assortativity": 2.0}))
    np.testing.assert_allclose(0.83 * women[2], np.array([2.06, 0.38, 0.085]) * men[:, 2])
    assert men[2, 2] > men[1, 2] > men[0, 2]
