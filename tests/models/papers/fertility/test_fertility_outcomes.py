import jax
import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.models.papers.fertility.lives.outcomes import population_totals
from structest.runtime import programs


@pytest.fixture(scope="module")
def woman(model, small):
    her = {
        "region": "Balaka",
        "schooling": "primary",
        "marriage_age": 17,
        "polygamous": 0,
        "land_high": 0,
    }
    return model.read(small.frame.head(1).assign(**her))


@pytest.fixture(scope="module")
def run(model, woman):
    def outcomes(scenario, by="type", **changes):
        return jax.tree.map(
            np.asarray, model.outcomes(model.published() | changes, woman, scenario, by)
        )

    return outcomes


@pytest.mark.parametrize(
    ("scenario", "births", "deaths"),
    [
        ("baseline", [6.669232, 9.661164], [1.436856, 1.652709]),
        ("no_hiv", [6.933484, 10.199165], [1.111421, 1.634902]),
        ("test_at_25", [6.668897, 9.661100], [1.436674, 1.647247]),
    ],
)
def test_one_woman_matches_the_reference(run, scenario, births, deaths):
    outcomes = run(scenario)
    np.testing.assert_allclose(outcomes["births"][[1, 3]], births, rtol=0, atol=1e-5)
    np.testing.assert_allclose(outcomes["child_deaths"][[1, 3]], deaths, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_simulated_lives_agree_with_the_exact_outcomes(model, woman, run):
    scenario = st.Scenario(
        "mixed", tests=("marriage",), uptake=0.6, trust=1.0, prevention=0.3, survival=0.7
    )
    lives = model.life_histories(model.published(), woman, scenario, draws=60_000)
    by_type = lives[lives["type"].isin([0, 1, 3])].groupby("type")
    for name, exact in run(scenario).items():
        z = (by_type[name].mean() - exact[[0, 1, 3]]) / by_type[name].sem()
        assert z.abs().max() < 3.5, name


def test_common_random_numbers_isolate_the_effect(model, woman, run):
    effect = model.effect_on_births(model.published(), woman, "no_hiv", draws=60_000)
    exact = run("no_hiv")["births"] - run("baseline")["births"]
    for kind in (1, 3):
        row = effect.loc[f"type {kind}"]
        assert abs(row["births"] - exact[kind]) < 3.5 * row["simulation_se"]
        assert row["length_of_life"] + row["behaviour"] == pytest.approx(row["births"])
    # Type 0 sees no risk, so only an infection can change her life.
    assert effect.loc["type 0", "share_same"] > 0.97


def test_levers_do_what_they_say(run):
    spared = run("no_transmission")
    np.testing.assert_allclose(
        spared["child_deaths"] / spared["births"], 1 - 0.885 * 0.974 * 0.982 * 0.992
    )
    distrusted = run(st.Scenario("ignored", tests=(25,), trust=0.0))
    np.testing.assert_allclose(distrusted["births"], run("baseline")["births"])
    assert (run("treatment")["orphans"] < run("baseline")["orphans"]).all()
    richer = run(st.Scenario("tastes", parameters={"lambda2_type*": lambda value: value + 100}))
    np.testing.assert_allclose(
        richer["births"], run("baseline", lambda2_region_Balaka=261.0)["births"]
    )
    later = run(st.Scenario("later", covariates={"marriage_age": 30}))
    assert (later["births"] < run("baseline")["births"] - 2).all()


def test_correct_beliefs_and_trusted_tests_average_to_prevalence(run):
    scenario = st.Scenario("informed", correct_beliefs=True, trust=1.0, tests=(22, 30))
    profiles = run(scenario, by="test_result@22+age")
    np.testing.assert_allclose(
        profiles["beliefs"][:, 22 - 13 :], profiles["prevalence"][:, 22 - 13 :], atol=1e-9
    )
    assert profiles["prevalence"][:, 22 - 13].tolist() == [0, 1]
    assert not profiles["pregnancies"][:, : 17 - 13].any()


@pytest.mark.slow
def test_outcomes_are_differentiable(model, woman, run):
    slopes = jax.grad(lambda p: model.outcomes(p, woman, "baseline", "type")["orphans"][1])(
        model.published()
    )
    for name, step in {
        "lambda2_type1": 0.1,
        "actual_type1": 1e-4,
        "perceived_t_type1": 1e-5,
    }.items():
        up, down = (
            run("baseline", **{name: model.published()[name] + h})["orphans"][1]
            for h in (step, -step)
        )
        assert slopes[name] == pytest.approx((up - down) / (2 * step), rel=1e-5)


@pytest.mark.slow
def test_groups_of_a_covariate_average_to_the_whole(reference):
    model = st.Fertility(types=1, hiv=False, consumption=False, lambda2="region", lambda3="1")
    panel = model.read(
        pd.read_csv(reference / "small_panel.csv").assign(w=lambda f: f["woman"]), weights="w"
    )
    params = {name: p.start for name, p in model.parameters(panel).items()} | {
        "lambda2_region_Balaka": 0.05
    }
    by_region = model.outcomes(params, panel, by="region")["births"]
    weights = panel.frame.groupby("region")["w"].agg(lambda w: w.unique().sum())
    regions = model.outcome_axes(panel, "region")["births"]["region"]
    assert by_region[regions.index("Balaka")] > by_region[regions.index("Rumphi")] + 1
    assert np.average(by_region, weights=weights[regions]) == pytest.approx(
        model.outcomes(params, panel)["births"]
    )


@pytest.mark.parametrize(
    ("scenario", "by", "message"),
    [
        ("no_hvi", None, 'Did you mean "no_hiv"'),
        ("test_at_75", None, "outside the model's ages"),
        ("baseline", "test_result", "need HIV and a test"),
        ("baseline", "regoin", 'Did you mean "region"'),
        (st.Scenario("typo", uptak=0.5), None, 'Did you mean "uptake"'),
        (st.Scenario("level", covariates={"schooling": "primry"}), None, 'Did you mean "primary"'),
    ],
)
def test_mistaken_scenarios_are_named(run, scenario, by, message):
    with pytest.raises(st.SpecificationError, match=message):
        run(scenario, by)


def test_totals_run_backward_equal_the_births_of_a_cohort_run_forward(model, small):
    params = model.published()
    for scenario in ("baseline", "no_hiv"):
        totals, women = population_totals(model, params, small, model.scenario(scenario), "age")
        births = model.outcomes(params, small, scenario)["births"]
        assert births == pytest.approx(float(totals["pregnancies"].sum() / women[0]), rel=1e-12)


def test_samples_of_like_size_share_the_outcomes_code(model, small, monkeypatch):
    params, ids = model.published(), small.frame["woman"].unique()
    whole = model.outcomes(params, small)["births"]
    monkeypatch.delattr(programs, "_load_or_compile")
    fewer = model.read(small.frame[small.frame["woman"].isin(ids[:-2])])
    assert model.outcomes(params, fewer)["births"] != whole
