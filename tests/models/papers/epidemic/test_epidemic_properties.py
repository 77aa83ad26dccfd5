"""What must hold in every run, whatever the seed, the parameters and the marriage module."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as some

import structest as st

RANGES = {
    "transmission": (0.003, 0.05),
    "unemployment": (0, 1),
    "meeting_rate": (0, 1),
    "friend_cap": (1, 8),
    "friendship_months": (1, 120),
    "divorce_rate": (0, 1),
    "partner_rate": (0, 10),
}


@pytest.mark.parametrize("marriage", ["schedule", "search"])
@settings(max_examples=4, derandomize=True, deadline=None, phases=[Phase.explicit, Phase.generate])
@given(
    seed=some.integers(0, 2**40),
    params=some.fixed_dictionaries({name: some.floats(*ends) for name, ends in RANGES.items()}),
)
@example(seed=0, params={})
@example(seed=1, params={"transmission": 1.0, "initial_prevalence": 1.0, "mother_to_child": 1.0})
def test_every_run_is_consistent(small, marriage, seed, params):
    run = small.replace(marriage=marriage).run(params, seed=seed)
    people = run.people()
    check_people_are_conserved(run.history(), people)
    check_kin(people)
    check_marriages(people)
    check_friendships(run.friendships(), people, params.get("friend_cap", 6))
    check_infections(people)


def linked(people, column):
    """Those who have this link, and row by row the people linked to."""
    holders = people.dropna(subset=column)
    return holders, people.loc[holders[column]].set_axis(holders.index)


def check_people_are_conserved(history, people):
    change = history["population"].diff()
    np.testing.assert_array_equal(change[1:], (history["births"] - history["deaths"])[1:])
    alive = [((people["born"] < year) & ~(people["died"] < year)).sum() for year in history.index]
    np.testing.assert_array_equal(history["population"], alive)
    assert not (people["died"] < people["born"]).any()


def check_kin(people):
    assert people.loc[people["born"] > -18, "mother"].notna().all()
    children, mothers = linked(people, "mother")
    assert (mothers["sex"] == "female").all()
    assert (children["born"] - mothers["born"]).between(15, 51).all()
    assert not (mothers["died"] < children["born"]).any()
    children, fathers = linked(people, "father")
    assert (fathers["sex"] == "male").all()
    assert not (fathers["died"] < children["born"] - 1).any()


def check_marriages(people):
    married, spouses = linked(people, "spouse")
    assert (spouses["spouse"].fillna(-1) == married.index).all()
    assert (spouses["sex"] != married["sex"]).all()
    assert not (spouses["mother"] == married["mother"]).any()
    assert not (spouses["father"] == married["father"]).any()


def check_friendships(friendships, people, cap):
    ties = set(friendships.itertuples(index=False, name=None))
    assert len(ties) == len(friendships)
    assert ties == {(friend, person, lovers) for person, friend, lovers in ties}
    assert (friendships["person"] != friendships["friend"]).all()
    assert (friendships["person"].value_counts() <= cap).all()
    lovers = friendships[friendships["lovers"]]
    assert (people["sex"][lovers["person"]].array != people["sex"][lovers["friend"]].array).all()


def check_infections(people):
    assert people["infected"].notna().equals(people["route"].notna())
    introduced = people["route"] == "introduced"
    assert introduced.equals(people["infected"].notna() & people["source"].isna())
    assert (people.loc[introduced, "infected"] == -0.5 / 12).all()
    cases, sources = linked(people, "source")
    at_birth = cases["route"] == "mother"
    assert (cases["source"] == cases["mother"]).fillna(False).astype(bool).equals(at_birth)
    assert (sources["infected"] <= cases["infected"]).all()
    assert (sources["infected"] < cases["infected"])[~at_birth].all()
    assert (sources["sex"] != cases["sex"])[~at_birth].all()
    assert not (sources["died"] < cases["infected"]).any()
    assert not (cases["died"] < cases["infected"]).any()


@pytest.mark.parametrize("marriage", ["schedule", "search"])
def test_a_seed_repeats_its_run_and_most_adults_marry(small, marriage):
    model = small.replace(marriage=marriage)
    first, again, other = (model.run(seed=seed) for seed in (3, 3, 4))
    jax.tree.map(np.testing.assert_array_equal, first.state, again.state)
    assert not first.history().equals(other.history())
    people = first.people()
    adults = people[people["died"].isna() & (model.years - people["born"]).between(25, 50)]
    assert 0.5 < adults["spouse"].notna().mean() < 0.95
    married, spouses = linked(people[people["died"].isna()], "spouse")
    assert 2 < (married["born"] - spouses["born"])[married["sex"] == "female"].mean() < 7
    assert set(people["route"].dropna()) == {"introduced", "marital", "casual", "mother"}
    assert len(first.friendships()) > 3 * len(adults)


def test_a_full_array_is_an_error_and_never_drops_a_birth(small):
    tight, refusals = small.replace(room=1.12), []
    for seed in range(8):
        try:
            history = tight.run(None, "no_hiv", seed=seed).history()
        except st.SpecificationError as error:
            refusals.append(str(error))
        else:
            pd.testing.assert_frame_equal(history, small.run(None, "no_hiv", seed=seed).history())
    assert 0 < len(refusals) < 8
    assert "outgrew its arrays" in refusals[0]
    assert "room=1.7" in refusals[0]


def test_scenarios_share_their_past(small):
    late = st.Scenario("late", condom_use=1.0, migration=False, from_year=5)
    baseline, changed = small.run(), small.run(None, late)
    pd.testing.assert_frame_equal(baseline.history().loc[:5], changed.history().loc[:5])
    assert changed.history()["infections"][6:].sum() < baseline.history()["infections"][6:].sum()
    assert changed.places().query("year > 10")["away"].max() == 0
