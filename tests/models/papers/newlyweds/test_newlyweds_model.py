from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import structest as st
from structest.cli.specification import read_specification
from structest.models.catalog import build_model
from structest.models.common.comparison import score, tally
from structest.models.papers.newlyweds.infections import INFECTIONS
from structest.models.papers.newlyweds.replication import replicate
from structest.reports.newlyweds import replication_figures

PARAMS = st.Newlyweds().published()


def changed(**parameters):
    return st.Scenario("changed", parameters=parameters)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(
    seed=some.integers(0, 2**31),
    couples=some.integers(1, 300),
    follow_to=some.sampled_from([50, None, 25]),
    rate=some.sampled_from([0.02, 0.003, 1.0]),
    affairs=some.sampled_from([0.9, 0.2]),
)
@pytest.mark.slow
def test_lives_are_consistent(seed, couples, follow_to, rate, affairs):
    model = st.Newlyweds(couples=couples, follow_to=follow_to, seed=seed)
    scenario = changed(hiv_male_to_female=rate, premarital_at_17=affairs, wife_affair_at_5=affairs)
    lives = model.histories(PARAMS, scenario)
    pd.testing.assert_frame_equal(lives, model.histories(PARAMS, scenario))
    assert lives["couple"].tolist() == list(range(1, couples + 1))
    assert (lives["age_gap"] >= 0).all()
    assert lives.eval("conceptions == births + losses + pregnant_at_end").all()
    assert lives.eval("children_infected_at_birth + children_infected_by_milk <= births").all()
    healthy = lives[lives["wife_hiv_age"].isna()]
    assert not healthy.filter(like="children_infected").to_numpy().any()
    # On her clock, whoever passed HIV to a spouse had it first and was alive and without AIDS.
    for taker, giver, sign in (("wife", "husband", 1), ("husband", "wife", -1)):
        assert lives[f"{taker}_hiv_age"].notna().equals(lives[f"{taker}_hiv_source"].notna())
        passed = lives[lives[f"{taker}_hiv_source"] == "spouse"]
        when = passed[f"{taker}_hiv_age"] + sign * passed["age_gap"]
        assert (passed[f"{giver}_hiv_age"] < when - 1e-6).all()
        assert not (passed[f"{giver}_aids_age"] < when - 1e-6).any()
        assert not (passed[f"{giver}_death_age"] < when + 1e-6).any()
    assert (lives.query("wife_hiv_source == 'lover'")["infected_lovers"] > 0).all()
    assert set(lives["wife_hiv_source"].dropna()) <= {"spouse", "lover"}


def test_an_infection_absent_from_the_reservoir_never_appears():
    model = st.Newlyweds(couples=300, follow_to=30)
    for absent in INFECTIONS:
        lives = model.histories(PARAMS, changed(**{f"{absent}_in_*": 0}))
        seen = [n for n in INFECTIONS if lives.filter(like=f"_{n}_age").notna().any(axis=None)]
        assert seen == [name for name in INFECTIONS if name != absent]


def test_a_larger_sample_starts_with_the_smaller_and_another_seed_differs():
    small, large, other = (
        st.Newlyweds(couples=couples, seed=seed).histories(PARAMS)
        for couples, seed in ((100, 0), (2200, 0), (100, 1))
    )
    pd.testing.assert_frame_equal(small, large[:100])
    assert (small["age_gap"] != other["age_gap"]).mean() > 0.9
    assert (small["age_gap"].to_numpy() != large["age_gap"][2048:2148]).mean() > 0.9


def test_following_couples_longer_leaves_their_weddings_unchanged():
    columns = ["married", "bride_age", "groom_age", "bride_hiv", "groom_hiv"]
    short, long = (st.Newlyweds(couples=500, follow_to=to).histories(PARAMS) for to in (None, 30))
    pd.testing.assert_frame_equal(short[columns], long[columns])


def test_faithful_spouses_reinfect_each_other():
    lives = st.Newlyweds(couples=2000, follow_to=30).histories(
        PARAMS | {"premarital_propensity": 0}, "faithful"
    )
    # She had no other man and he has had no other woman since, so these came back to him.
    returned = lives["husband_vaginosis_age"] > lives["groom_age"] + 1
    assert returned.sum() > 5
    assert lives.loc[returned, "wife_vaginosis_age"].notna().all()
    assert not (lives["husband_gonorrhoea_age"] > lives["groom_age"] + 5).any()


def test_searches_keep_grooms_with_aids_away_until_they_run_out():
    model = st.Newlyweds(couples=1000)
    late = changed(marriage_onset=25, hiv_female_to_male=0.004, premarital_propensity=0)
    lives = model.histories(PARAMS, late)
    with_aids = lives["husband_aids_age"].notna()
    assert with_aids.any()
    assert (lives.loc[with_aids, "grooms_refused"] == 5).all()
    assert set(lives["grooms_refused"]) == set(range(6))


def test_monte_carlo_errors_match_the_spread_over_seeds():
    runs = pd.concat(
        st.Newlyweds(couples=512, seed=seed).tabulate(PARAMS, "half_bar_girls")
        for seed in range(30)
    )
    for outcome in ("groom_hiv", "bride_age"):
        own = runs[runs["outcome"] == outcome]
        assert own["value"].std() == pytest.approx(own["mc_error"].mean(), rel=0.3)
    own = runs[runs["outcome"] == "groom_hiv"]
    assert own["difference"].std() == pytest.approx(own["difference_mc_error"].mean(), rel=0.3)
    assert own["difference_mc_error"].mean() < own["mc_error"].mean()


def test_scenarios_move_outcomes_the_expected_way():
    model = st.Newlyweds(couples=1500, follow_to=25)
    table = model.tabulate(PARAMS, list(model.scenarios()))
    change = table.groupby(["outcome", "scenario"])["difference"].sum()
    for scenario in ("no_other_infections", "half_bar_girls", "half_peers", "condoms"):
        assert change["groom_hiv", scenario] < 0
    assert change["groom_hiv", "later_marriage"] > 0
    assert change["groom_hiv", "faithful"] == 0 > change["men_hiv_by_age", "faithful"]
    assert change["fertility_by_age", "no_breastfeeding"] > 0
    assert table.query("scenario == 'no_hiv' and outcome == 'either_hiv'")["value"].item() == 0


def test_simulated_moments_recover_the_transmission_rate(tmp_path):
    model = st.Newlyweds(couples=1000)
    survey = model.simulate(PARAMS | {"hiv_female_to_male": 0.004}, 1800, seed=3)
    assert len(survey) == 1800
    fit = st.msm(model, survey, fixed=["hiv_male_to_female"], draws=2)
    error = fit.standard_errors()["hiv_female_to_male"]
    assert fit.converged
    assert 0.0001 < error < 0.0004
    assert fit.params["hiv_female_to_male"] == pytest.approx(0.004, abs=2.5 * error)
    fit.save(tmp_path / "run", data=True)
    effect = st.load(tmp_path / "run").counterfactual("condoms", outcomes="groom_hiv")
    assert effect["difference_upper"].item() < 0
    noise = model.tabulate(fit.params, "condoms").query("outcome == 'groom_hiv'")
    assert effect["difference_simulation_se"].item() == pytest.approx(
        noise["difference_mc_error"].item()
    )
    grooms = list(model.diagnostics(fit.params, model.read(survey)).values())[1]
    assert grooms.loc[20:24, :"predicted"].mean().to_numpy() == pytest.approx(0.35, abs=0.1)


def test_specification_file_names_the_model_and_its_parameters():
    spec = read_specification(Path(__file__).parents[4] / "models" / "newlyweds.toml")
    model = build_model(spec.model)
    assert set(spec.parameters.start) == set(model.parameters().layout.free)
    assert set(spec.scenarios) <= set(model.scenarios())


@pytest.mark.parametrize(
    ("params", "scenario", "message"),
    [
        (PARAMS | {"hiv_in_peers": 20}, "baseline", "hiv_in_peers.*outside its bounds"),
        (PARAMS | {"hiv_in_peer": 0.1}, "baseline", 'Did you mean "hiv_in_peers"'),
        (PARAMS | {"acts_skew": np.nan}, "baseline", "finite"),
        (PARAMS | {"single_bar_fewest": 9}, "baseline", 'above "single_bar_most"'),
        ({"hiv_in_peers": 0.1}, "baseline", "No value is given"),
        (PARAMS, st.Scenario("x", condom_use=2), "condom_use"),
        (PARAMS, st.Scenario("x", covariates={"bride_age": 20}), "has none"),
    ],
)
def test_bad_inputs_are_named(params, scenario, message):
    with pytest.raises(st.SpecificationError, match=message):
        st.Newlyweds(couples=1).outcomes(params, scenario=scenario)


def test_bad_data_are_named():
    rows = {"couple": [1, 1], "bride_age": [18, 4], "groom_age": 20, "bride_hiv": [2, 0]}
    with pytest.raises(st.DataError) as caught:
        st.Newlyweds().read(pd.DataFrame(rows | {"groom_hiv": "no"}))
    assert len(caught.value.problems) == 3
    survey = st.Newlyweds().simulate(PARAMS, 20)
    with pytest.raises(st.SpecificationError, match="no exact moments"):
        st.gmm(st.Newlyweds(), survey)


def test_a_groom_who_was_never_her_boyfriend_leaves_the_brides_infection_alone():
    def brides(last_affair, gap):
        model = st.Newlyweds(couples=2000, last_affair=last_affair)
        lives = model.histories(PARAMS, changed(**{"spouse_gap_*": gap}, hiv_male_to_female=0.03))
        return lives["bride_hiv"], set(lives["wife_hiv_source"].dropna())

    (near, sources), (far, _) = brides("boyfriend", 1), brides("boyfriend", 8)
    assert near.equals(far) and sources == {"lover"}
    (near, sources), (far, _) = brides("groom", 1), brides("groom", 8)
    assert near.sum() < far.sum() and sources == {"lover", "spouse"}


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_the_spouse_gap_is_the_statistic_that_is_asked_for(statistic):
    model = st.Newlyweds(couples=4096, spouse_gap=statistic)
    lives = model.histories(PARAMS, changed(**{"spouse_gap_*": 4, "hiv_in_*": 0}))
    assert lives["age_gap"].agg(statistic) == pytest.approx(4, abs=0.12)


def test_replication_on_a_small_sample_is_near_the_paper():
    rows, tables = replicate(couples=4096)
    scored = score(rows)
    predicted = scored.query("role == 'predicted' and kind == 'figure'")
    computed = predicted.set_index("quantity")["computed"]
    assert computed["North: groom_age"] == pytest.approx(24.4, abs=0.25)
    assert computed["North: groom_hiv (%)"] == pytest.approx(18.4, abs=2)
    assert computed["Centre: groom_hiv (%)"] == pytest.approx(16.4, abs=2)
    assert computed.filter(like="both_hiv").mean() == pytest.approx(0.3, abs=0.2)
    met, counted = tally(scored)
    assert met / counted > 0.7
    assert len(replication_figures(scored, tables)) == 3


@pytest.mark.slow
def test_a_model_without_bar_girls_fails_the_replication():
    met, counted = tally(score(replicate(4096, {"hiv_in_bar_girls": 0.0})[0]))
    assert met / counted < 0.4
