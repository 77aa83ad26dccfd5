"""Each mechanism and outcome against a count or a formula of its own."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from structest.blocks.survival import HIV_SURVIVAL_SCALE
from structest.models.papers.epidemic.events.infection import hazard_per_act
from structest.runtime.random import Chance


@pytest.fixture(scope="module")
def run(small):
    return small.run(seed=2)


def test_table_1_matches_a_count_of_the_people(run):
    people, year = run.people(), 12
    dead = set(people.index[people["died"] < year])
    living = people[people["born"] < year].drop(index=list(dead))
    age, infected = year - living["born"], living["infected"] < year
    male, adult, children = living["sex"] == "male", age.between(15, 65), living[age < 15]
    no_mother, no_father = children["mother"].isin(dead), children["father"].isin(dead)
    lost = people.loc[[*children["mother"][no_mother], *children["father"][no_father]]]
    grandparents = {*lost["mother"].dropna(), *lost["father"].dropna()}
    expected = {
        "infected_sex_ratio": infected[male].sum() / infected[~male].sum(),
        "male_prevalence": infected[adult & male].mean(),
        "female_prevalence": infected[adult & ~male].mean(),
        "share_0_14": (age < 15).mean(),
        "share_15_24": age.between(15, 25).mean(),
        "share_25_49": age.between(25, 50).mean(),
        "share_50_plus": (age > 50).mean(),
        "maternal_orphans": no_mother.mean(),
        "paternal_orphans": no_father.mean(),
        "double_orphans": (no_mother & no_father).mean(),
        "orphans": (no_mother | no_father).mean(),
        "grandparents_of_orphans": living.index[age > 50].isin(grandparents).mean(),
        "town_prevalence": infected[adult & (living["residence"] == "town")].mean(),
    }
    assert min(expected.values()) > 0
    assert run.history().loc[year, list(expected)].to_dict() == pytest.approx(expected)


def test_migration_follows_the_season_and_unemployment(run):
    away = run.seasons().set_index("month")["away"]
    assert away.idxmax() in (7, 8, 9)
    assert away.max() > 1.5 * away.min()
    by_band = run.places().groupby("unemployment_band")["away"].mean()
    assert by_band[0] == 0
    assert by_band[0.4] < by_band[1.6]


def test_without_migration_hiv_stays_in_town(small):
    history = small.run({"unemployment": 0}).history()
    assert history["village_prevalence"].max() == 0 < history["town_prevalence"].min()


def test_perfect_condoms_stop_sexual_transmission(small):
    perfect = {"casual_condom_use": 1, "marital_condom_use": 1, "condom_efficacy": 1}
    assert set(small.run(perfect | {"initial_prevalence": 0.5}).people()["route"].dropna()) == {
        "introduced",
        "mother",
    }


def test_infectivity_is_acute_then_lowest_then_rising(small):
    women, men = np.asarray(jax.jit(hazard_per_act)(small.published(), 0.5))
    lowest = 0.009 * (1 - 0.5 * 0.9)
    assert men[0] == pytest.approx(-np.log((1 - 25 * lowest) * (1 - lowest)) / 2, rel=1e-5)
    assert women[120] == pytest.approx(-np.log(1 - 0.75 * 2 * lowest), rel=1e-5)
    assert men.argmin() == 1
    assert (np.diff(men[1:]) > 0).all()


def test_the_infected_die_on_the_weibull_schedule(small):
    everyone = {"initial_prevalence": 1, "transmission": 0}
    people = pd.concat([small.run(everyone, seed=seed).people() for seed in range(4)])
    cases = people[(people["route"] == "introduced") & people["born"].between(-25, -20)]
    # West level 11 takes about 8% of people between 22 and 32.
    expected = 0.92 * np.exp(-((10 / HIV_SURVIVAL_SCALE[20]) ** 2))
    alive = ~(cases["died"] < 10)
    assert len(alive) > 80
    assert stats.binomtest(alive.sum(), len(alive), expected).pvalue > 0.01


def test_hashed_draws_are_uniform_and_independent():
    @jax.jit
    def draws(luck):
        now, later = Chance(luck).at(0), Chance(luck).at(1)
        return now.uniform("a"), now.uniform("b"), later.uniform("a")

    first, *others = np.asarray(draws(np.arange(100_000, dtype=np.uint32)))
    assert stats.kstest(first, "uniform").pvalue > 0.001
    for other in (*others, np.roll(first, 1)):
        table = np.histogram2d(first, other, bins=16)[0]
        assert stats.chi2_contingency(table).pvalue > 0.001
