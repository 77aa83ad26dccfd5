"""The simulator against plain NumPy, with other random numbers, countdowns and single acts."""

import math

import numpy as np
import pytest

import structest as st
from structest.blocks.life_tables import west_deaths
from structest.models.papers.newlyweds.infections import INFECTIONS

PARAMS = st.Newlyweds().published()


def column(suffix, missing=0.0):
    return np.array([PARAMS.get(f"{name}_{suffix}", missing) for name in INFECTIONS])


def assert_same_mean(first, second):
    first, second = np.asarray(first, float), np.asarray(second, float)
    error = math.sqrt(first.var() / len(first) + second.var() / len(second))
    assert first.mean() == pytest.approx(second.mean(), abs=3.5 * error)
    assert error < 0.06 * second.mean()


def bachelors(months_of_age, random):
    """For each man and infection, the age in months at which he last caught it."""
    men = len(months_of_age)
    debut = np.round(12 * random.gamma(32, 17 / (32 - 1 / 3), men))
    inclined = random.random((2, men)) < 0.8
    caught = np.full((men, 7), np.nan)
    infectious_left, episode_left = np.zeros((2, men, 7))
    shape = np.array([4] * 6 + [5])
    unit_mean = np.array([math.gamma(1 + 1 / k) for k in shape])
    cofactors, per_act = column("cofactor", 1.0), column("female_to_male")
    for month in range(100, months_of_age.max()):
        has_hiv = caught[:, 6] < month
        active = infectious_left > 0
        active[:, 5] |= (caught[:, 5] < month) & (
            random.random(men) < np.where(month - caught[:, 5] <= 24, 0.25, 0.1)
        )
        able = (month >= debut) & (month < months_of_age) & (~has_hiv | active[:, 6])
        new = np.zeros((men, 7), bool)
        for k, (pool, chances, most) in enumerate(
            [("peers", (0.1, 0.5), 8), ("bar_girls", (0.05, 0.4), 4)]
        ):
            chance = np.interp((month + 0.5) / 12, (15, 20), chances)
            who = np.flatnonzero(able & inclined[k] & (random.random(men) < chance))
            hers = random.random((len(who), 7)) < column(f"in_{pool}")
            risk = hers * per_act
            risk[:, 3:6] *= 1 + has_hiv[who, None]
            risk[:, 6] *= (1 + hers[:, 0]) * np.where(random.random(len(who)) < 0.4, 3, 1)
            risk[:, 6] *= np.where(active[who], cofactors, 1).max(axis=1, initial=1)
            acts = 1 + np.floor(most * random.random(len(who)) ** PARAMS["acts_skew"])
            for act in range(most):
                new[who] |= (random.random(risk.shape) < risk) & (act < acts[:, None])
        episode_left -= 1
        infectious_left -= 1
        who, what = np.nonzero(new & (episode_left <= 0))
        length = random.weibull(shape[what]) / unit_mean[what]
        for_life = (what >= 5) | ((what == 3) & (random.random(len(who)) < 2 / 3))
        caught[who, what] = month
        infectious_left[who, what] = np.round(length * column("infectious_months", 90)[what])
        episode = np.round(length * column("episode_months")[what]) + 1
        episode_left[who, what] = np.where(for_life, np.inf, episode)
    return caught


def test_grooms_infections_match_an_act_by_act_simulation():
    model = st.Newlyweds(region="north", couples=8000)
    alone = st.Scenario("alone", parameters={"premarital_propensity": 0}, searches=0)
    lives = model._lives(model.published(), alone)
    age = (lives.wedding + lives.groom_older).astype(int)
    young = age < 12 * 28
    expected = bachelors(age[young], np.random.default_rng(0))
    found = (lives.husband.caught + lives.groom_older).T[young]
    for k in range(7):
        for since in (0, age[young] - 36):
            assert_same_mean(
                (found[:, k] >= since) & (found[:, k] < age[young]), expected[:, k] >= since
            )


def fecundability(plateau, month):
    return plateau * np.interp((month + 0.5) / 12, (12, 22, 27, 45), (0, 1, 1, 0.25))


@pytest.mark.parametrize("breastfeeding", [0, 1])
def test_births_match_a_renewal_process_without_coitus(breastfeeding):
    changes = {"*_propensity": 0, "breastfeeding": breastfeeding, "fertile_days": 4}
    scenario = st.Scenario("basic", parameters=changes, men_die=False)
    lives = st.Newlyweds(couples=4000, follow_to=50)._lives(PARAMS, scenario)
    random, women = np.random.default_rng(1), 4000
    plateau, loss = random.beta(3, 12, women), random.beta(3, 17, women)
    sterile = 12 * (41 + np.log(random.exponential(size=women) / math.log(2)) / 0.22)
    sterile[random.random(women) < 0.025] = 0
    ready, births = lives.wedding.copy(), np.zeros(women)
    for month in range(120, 591):
        chance = np.minimum(fecundability(plateau, month), 0.95 * 0.45)
        conceives = (month >= ready) & (month < sterile) & (random.random(women) < chance)
        born = conceives & (random.random(women) > loss)
        births += born & (month + 9 < lives.wife.dies)
        menses = random.weibull(2, women) * 9.5 / math.gamma(1.5)
        child_lives = random.exponential(12 / 0.174, women)
        # Abstinence lasts to the first whole month after weaning.
        nursing = breastfeeding * np.minimum(menses, child_lives)
        pause = np.maximum(np.round(np.clip(menses, 2, np.maximum(nursing + 1, 2))), nursing)
        wait = np.where(born, 9 + pause, random.integers(3, 6, women))
        ready = np.where(conceives, month + wait, ready)
    assert_same_mean(lives.childbearing.births.sum(axis=0), births)


def test_infection_of_wives_matches_thinned_poisson_acts():
    changes = {"*_affair_propensity": 0, "married_bar_propensity": 0, "premarital_propensity": 0}
    changes |= {"*_cofactor": 1, "gonorrhoea_shedding": 1, "recent_infectiousness": 1}
    changes |= {"infecund_share": 1, "hiv_female_to_male": 0.02, "fertile_days": 4}
    model = st.Newlyweds(couples=6000, follow_to=25)
    lives = model._lives(PARAMS, st.Scenario("faithful", parameters=changes))
    wife, husband, month = lives.wife, lives.husband, np.arange(300)[:, None]
    exposed = (month >= lives.wedding) & (month > husband.caught[6]) & (month <= husband.aids_onset)
    exposed &= month < np.minimum(wife.dies, husband.dies)
    plateau = np.random.default_rng(2).beta(3, 12, 6000)
    acts = -np.log1p(-np.minimum(fecundability(plateau, month) / 0.45, 0.95)) * 30.4375 / 4
    assert_same_mean(wife.caught[6] < 300, -np.expm1(-0.003 * (acts * exposed).sum(axis=0)))


def test_deaths_follow_the_life_tables_and_children_are_infected_at_the_stated_rates():
    model = st.Newlyweds(couples=4000, follow_to=50)
    lives = model._lives(PARAMS, st.Scenario("healthy", parameters={"*_propensity": 0}))
    assert np.mean(lives.wife.dies >= 600) == pytest.approx(
        np.prod(1 - west_deaths("female")[10:50]), abs=0.025
    )
    children = lives.childbearing
    under_five = 1 - np.mean([np.prod(1 - west_deaths(sex)[:5]) for sex in ("female", "male")])
    assert children.child_deaths.sum() / children.births.sum() == pytest.approx(
        under_five, abs=0.01
    )

    # Every wife is infected in her first month of marriage, and stays well.
    changes = {"hiv_*_to_*": 1, "incubation_years": 100, "premarital_propensity": 0}
    changes |= {"*_affair_propensity": 0, "weaning_at_menses": 0}
    couples = model.replace(couples=2000).histories(PARAMS, st.Scenario("all", parameters=changes))
    mothers = couples[couples["groom_hiv"]].sum(numeric_only=True) / couples["groom_hiv"].sum()
    assert mothers["children_infected_at_birth"] / mothers["births"] == pytest.approx(0.3, abs=0.02)
    months_nursed = np.mean(
        np.minimum(np.linspace(12, 24, 999), np.random.default_rng(3).exponential(12 / 0.15, 999))
    )
    assert mothers["children_infected_by_milk"] / mothers["births"] == pytest.approx(
        0.7 * (1 - 0.99**months_nursed), abs=0.015
    )
