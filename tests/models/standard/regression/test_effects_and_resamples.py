import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import structest as st


@pytest.fixture(scope="module")
def rows():
    random, n = np.random.default_rng(0), 360
    rows = pd.DataFrame({"village": np.arange(n) // 30, "x": random.normal(size=n)})
    rows["income"] = random.lognormal(11, 1, n) * (random.random(n) < 0.7)
    rows["region"] = random.choice(["centre", "north", "south"], n)
    rows["treated"] = random.integers(2, size=n) * (rows.region != "south")
    rows["y"] = (
        rows.x + random.normal(size=12)[rows.village] + random.normal(size=n) * np.exp(rows.x)
    )
    return rows


def test_effects_and_their_errors_match_the_delta_method_on_a_plain_formula(rows):
    fit = st.mle(st.Logit("y > 0 ~ log1p(income) * region"), rows)

    def effects(params):
        b, money = np.array(list(params.values())), np.log1p(rows.income.to_numpy())
        levels, slopes = b[0] + np.r_[0, b[2:4]], b[1] + np.r_[0, b[4:6]]
        chances = special.expit(levels[:, None] + slopes[:, None] * money)
        own = pd.factorize(rows.region, sort=True)[0]
        chance = chances[own, np.arange(len(rows))]
        slope = np.mean(chance * (1 - chance) * slopes[own] / (1 + rows.income))
        return np.r_[slope, chances.mean(axis=1)[1:] - chances[0].mean()]

    columns = ["estimate", "se", "lower"]
    assert_allclose(
        fit.model.marginal_effects(fit)[columns], st.delta_method(fit, effects)[columns], rtol=1e-5
    )
    words = rows.assign(treated=np.where(rows.treated, "yes", "no"))
    fit = st.gmm(st.Linear("y ~ x * treated"), words)
    found = fit.model.marginal_effects(fit, "x", at={"treated": "yes"})["estimate"].item()
    assert found == pytest.approx(fit.params["x"] + fit.params["x_x_treated"])
    with pytest.raises(st.SpecificationError, match='scenario "odd"'):
        fit.counterfactual(st.Scenario("odd", covariates={"x": np.inf}))


@pytest.mark.filterwarnings("ignore::structest.IdentificationWarning")
def test_an_empty_cell_blanks_its_own_group_alone(rows):
    fit = st.gmm(st.Linear("y ~ treated * region"), rows)
    table = fit.counterfactual(st.Scenario("all", covariates={"treated": 1}), by="region")
    means = rows[rows.treated == 1].groupby("region").y.mean()
    assert_allclose(table["level"], [*means, np.nan])
    assert np.isfinite(table["se"][:2]).all()


@pytest.mark.parametrize("by", [None, "region"])
def test_levels_with_absorbed_effects_are_those_with_dummies(rows, by):
    scenarios = ["baseline", st.Scenario("more", covariates={"x": lambda x: x + 1})]
    absorbed, dummies = (
        st.gmm(model, rows).counterfactual(scenarios, by=by, kind="sandwich")
        for model in (st.Linear("y ~ x", absorb="village"), st.Linear("y ~ x + C(village)"))
    )
    columns = ["level", "se", "difference_se"]
    assert_allclose(absorbed[columns], dummies[columns], rtol=1e-6, atol=1e-12)


def test_a_resample_without_a_level_keeps_the_other_coefficients(rows):
    boot = st.bootstrap(st.gmm(st.Linear("y ~ x + C(village)"), rows), 40, cluster="village")
    absorbed = st.bootstrap(
        st.gmm(st.Linear("y ~ x", absorb="village"), rows), 40, cluster="village"
    )
    assert not boot.failures
    assert_allclose(boot.replicates["x"], absorbed.replicates["x"], rtol=1e-6)
    row = boot.fit.to_frame().loc["x"]
    assert row.se == pytest.approx(absorbed.replicates["x"].std(), rel=1e-6)
    assert (row.upper - row.estimate) / row.se == pytest.approx(stats.t.ppf(0.975, 11))
