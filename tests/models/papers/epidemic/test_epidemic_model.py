"""The epidemic's tables, estimation, replication and errors."""

import io

import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.models.catalog import build_model
from structest.models.common.comparison import score, tally
from structest.models.papers.epidemic.replication import claims, replicate
from structest.reports.epidemic import replication_figures


@pytest.fixture(scope="module")
def survey(small):
    return small.replace(survey_regions=10).simulate({"transmission": 0.012}, 4001, seed=1)


@pytest.mark.slow
def test_simulated_moments_recover_the_transmission_rate(small, survey):
    fit = st.msm(small, small.read(survey), draws=4, weighting="one-step", step=0.25)
    assert fit.converged
    estimate, error = fit.params["transmission"], fit.standard_errors()["transmission"]
    assert abs(estimate - 0.012) < 2.5 * error
    assert abs(estimate - 0.012) < abs(estimate - small.published()["transmission"])
    assert error < 0.0015


def test_a_survey_is_read_as_each_regions_prevalence(small, survey):
    data = small.read(survey)
    assert len(survey) == 4001
    expected = survey.groupby(["region", "year", "sex"], observed=True)["hiv"].mean()
    np.testing.assert_allclose(small.observed_moments(data).ravel(), expected)
    np.testing.assert_array_equal(small.read(data.frame).arrays, data.arrays)
    assert small.moment_names(data)[:2] == ["female prevalence, year 5", "male prevalence, year 5"]
    men = small.replace(replications=1).diagnostics({}, data)["Prevalence, males aged 15 to 49"]
    np.testing.assert_allclose(men["observed"], expected.groupby(["sex", "year"]).mean()["male"])
    assert build_model(small.specification()) == small


def test_faults_in_a_survey_are_named(small, survey):
    with pytest.raises(st.DataError, match="region 3: no male is tested in year 10"):
        small.read(survey.query("not (region == 3 and year == 10 and sex == 'male')"))
    with pytest.raises(st.DataError, match='year is "2005".*from 0 to 15'):
        small.read(survey.assign(year=survey["year"] + 2000))


def test_tidy_tables_hold_means_and_monte_carlo_errors(small):
    model, lower = small.replace(replications=2), {"transmission": 0.004}
    base, low = (
        np.array([model.run(values, seed=seed).outcomes["prevalence"] for seed in (0, 1)])
        for values in ({}, lower)
    )
    path = model.trajectories().query("outcome == 'prevalence'")
    np.testing.assert_allclose(path["mean"], base.mean(axis=0))
    np.testing.assert_allclose(path["mc_error"], abs(base[0] - base[1]) / 2, atol=1e-12)
    varied = model.sensitivity(ranges={"transmission": [0.004]}).query("outcome == 'prevalence'")
    np.testing.assert_allclose(varied["change"], (low - base).mean(axis=0), atol=1e-12)
    outcomes = model.outcomes({}, None, st.Scenario("low", parameters=lower))
    assert outcomes["final_prevalence"] == pytest.approx(low[:, -1].mean())
    assert len(model.outcome_axes(None)["prevalence"]["year"]) == len(outcomes["prevalence"])


@pytest.mark.slow
def test_the_replication_matches_the_projection_and_draws_its_plots(small):
    rows, tables = replicate(small, seeds=2, sensitivity_seeds=1)
    comparison = pd.DataFrame(rows)
    computed = comparison.groupby("quantity")["computed"].min()
    assert computed["migrants' prevalence is higher (share of seeds)"] == 1
    assert computed["more orphans than without HIV (share of seeds)"] == 1
    assert computed["population over projected"] == pytest.approx(1, abs=0.03)
    # Fifteen years end in the fastest growth, so a plateau must not be found.
    assert computed["growth slows to a plateau (share of seeds)"] == 0
    assert tables["sensitivity"]["parameter"].nunique() == 6
    figures = replication_figures(comparison, tables)
    assert len(figures) == 5
    figures["places"].savefig(io.BytesIO())
    assert tally(score(rows)) == (0, 0)


def test_an_epidemic_without_transmission_fails_the_claims_of_growth(small):
    runs = [small.run({"transmission": 0.0})], [small.run(None, "no_hiv")]
    verdicts = score(claims(*runs)).set_index("quantity")["verdict"]
    assert verdicts["prevalence grows at least fivefold (share of seeds)"] == "missed"
    assert verdicts["growth slows to a plateau (share of seeds)"] == "missed"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.run({"transmision": 0.1}), 'Did you mean "transmission"'),
        (lambda model: model.run({"casual_condom_use": 2}), "outside its bounds"),
        (lambda model: model.run({"friend_cap": 9}), "outside its bounds"),
        (lambda model: model.run({"courtship_months": 9}), "no parameter"),
        (lambda model: model.run(None, st.Scenario("x", covariates={"age": 1})), "no covariates"),
        (lambda model: model.run(seed=-1), "seed is -1"),
        (lambda model: model.run(None, st.Scenario("x", condoms=1)), '"condom_use"'),
        (lambda model: model.trajectories(seeds=[1, 1]), "distinct seeds"),
        (lambda model: model.sensitivity(ranges={}), "ranges is empty"),
        (lambda model: model.simulate({}, 10), "at least 120 people"),
        (lambda model: model.simulate({}, 10**6), "Ask for a smaller survey"),
        (lambda model: model.replace(years=12).simulate({}, 500), "beyond years = 12"),
        (lambda model: model.outcomes({}, None, by="sex"), "no outcomes by"),
        (lambda model: model.predicted_moments({}, None, None), "no exact moments"),
    ],
)
def test_bad_requests_name_their_cause(small, call, message):
    with pytest.raises(st.SpecificationError, match=message):
        call(small)


def test_the_noise_of_outcomes_is_the_error_of_their_mean_over_seeds(small):
    model = small.model_copy(update={"replications": 3})
    noise = model._outcome_noise({}, None, "condoms")
    table = model.trajectories(scenario="condoms").query("outcome == 'prevalence'")
    assert np.linalg.norm(noise["prevalence"], axis=1) == pytest.approx(table["mc_error"], rel=1e-5)
    assert np.linalg.norm(noise["final_prevalence"]) > 0
    alone = small.model_copy(update={"replications": 1})._outcome_noise({}, None, "condoms")
    assert np.isnan(alone["final_prevalence"]).all()
