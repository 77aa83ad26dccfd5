import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import poisson

import structest as st


def experiment(seed, size=600, kink=0.0):
    random = np.random.default_rng(seed)
    cash, place = random.choice(4, size), random.choice(["a", "b", "c"], size)
    index = -1 + 0.6 * cash + 0.8 * (place == "c") + kink * (cash == 3)
    rows = {"cash": cash, "place": place, "km": random.random(size)}
    return pd.DataFrame(rows | {"got": 1 * (random.random(size) < expit(index))})


@pytest.fixture(scope="module")
def arms():
    people = experiment(0)
    fit = st.mle(st.Logit("got ~ cash + place"), people.query("cash < 3"), covariance="hessian")
    return fit, smf.logit("got ~ cash + place", people.query("cash < 3")).fit(disp=0), people


def test_a_held_out_arm_that_lacks_the_base_level_matches_a_calculation_by_hand(arms):
    fit, peer, people = arms
    held_out = people.query("cash == 3 and place != 'a'")
    found, chance = fit.validate(held_out, by="cash"), peer.predict(held_out)
    design = np.column_stack(
        [chance**0, held_out.place == "b", held_out.place == "c", 3 * chance**0]
    )
    slope = (chance * (1 - chance)) @ design / len(chance)
    sample = max((held_out["got"] - chance).var(), (chance * (1 - chance)).mean()) / len(chance)
    row = found.table.iloc[0]
    assert row["predicted"] == pytest.approx(chance.mean())
    assert row["se"] ** 2 == pytest.approx(sample + slope @ peer.cov_params().values @ slope)
    assert found.loglik == pytest.approx(np.log(chance.where(held_out.got == 1, 1 - chance)).sum())
    assert found.p > 0.05 and row["lower"] < row["observed"] < row["upper"]


def test_a_wrong_model_is_rejected_even_if_nobody_in_the_arm_responds(arms):
    fit, _, people = arms
    assert fit.validate(experiment(1, kink=-2.0).query("cash == 3")).p < 1e-4
    nobody = fit.validate(people.query("cash == 3").assign(got=0), by="place")
    assert nobody.p < 1e-6 and nobody.df == 3


@pytest.mark.parametrize(
    ("rows", "options", "place"),
    [
        (lambda people: people, {}, "every row"),
        (lambda people: people.tail(40).assign(place="d"), {}, "place_d"),
        (lambda people: people.query("cash == 3"), {"by": "km"}, "fewer than 10"),
    ],
)
def test_data_that_cannot_validate_are_refused(arms, rows, options, place):
    with pytest.raises(st.SpecificationError, match=place):
        arms[0].validate(rows(arms[2]), **options)


def test_a_moment_left_out_allows_for_the_estimate_from_the_same_people():
    y = np.random.default_rng(2).poisson(3.0, 500).astype(float)

    def moments(p, row):
        return {"mean": row["y"] - p["rate"], "square": row["y"] ** 2 - p["rate"] - p["rate"] ** 2}

    fit = st.gmm(moments, {"y": y}, start={"rate": 1.0}, moments="!square", covariance="sandwich")
    row, influence = fit.validate().table.loc["square"], y**2 - (1 + 2 * y.mean()) * y
    assert row["gap"] == pytest.approx(y.var() - y.mean())
    assert row["se"] == pytest.approx(influence.std() / 500**0.5, rel=0.02)
    with pytest.raises(st.SpecificationError, match="moments="):
        st.gmm(moments, {"y": y}, start={"rate": 1.0}).validate()


def test_villages_that_are_in_both_samples_cancel_their_common_shock():
    random = np.random.default_rng(3)
    people = pd.DataFrame({"village": np.repeat(np.arange(60), 10), "arm": np.tile([0, 1], 300)})
    people["y"] = random.normal(size=60)[people["village"]] + 0.5 * random.normal(size=600)
    fit = st.gmm(
        st.Linear("y ~ 1"), people.query("arm == 0"), cluster="village", covariance="cluster"
    )
    means = people.pivot_table("y", "village", "arm")
    (se,) = fit.validate(people.query("arm == 1"), by="arm").table["se"]
    assert se == pytest.approx((means[1] - means[0]).sem(), rel=0.25) and se < means[1].sem() / 2


def test_a_mixture_predicts_from_its_prior_and_scores_each_womans_rows_together():
    def women(seed):
        random = np.random.default_rng(seed)
        rate = np.repeat(random.choice([0.5, 3.0], 200), 3)
        return pd.DataFrame({"woman": np.repeat(np.arange(200), 3), "births": random.poisson(rate)})

    model = st.Mixture(st.Poisson("births ~ 1"), unit="woman")
    fit, new = st.mle(model, women(0)), women(1)
    found, share = fit.validate(new), expit(fit.params["prior_type1"])
    rates = np.exp([fit.params["const_type0"], fit.params["const_type1"]])
    each = poisson.pmf(new["births"].to_numpy().reshape(200, 3, 1), rates).prod(axis=1)
    assert found.loglik == pytest.approx(np.log(each @ [1 - share, share]).sum())
    assert found.table["predicted"].item() == pytest.approx(3 * rates @ [1 - share, share])


def test_a_likelihood_without_outcomes_is_tested_by_its_scores():
    def loglik(p, row):
        return row["y"] * p["log_rate"] - jnp.exp(p["log_rate"])

    old, new = (np.random.default_rng(rate).poisson(rate, 300).astype(float) for rate in (3, 4))
    fit = st.mle(loglik, {"y": old}, start={"log_rate": 0.0}, covariance="hessian")
    found = fit.validate(pd.DataFrame({"y": new}))
    variance = np.mean((new - old.mean()) ** 2) / 300 + old.mean() / 300
    assert found.statistic == pytest.approx((new.mean() - old.mean()) ** 2 / variance, rel=1e-4)
    assert found.table.empty and found.p < 1e-4
    named = st.Likelihood(
        loglik, {"log_rate": 0}, outcome=lambda p, _: {"y": jnp.exp(p["log_rate"])}
    )
    row = st.mle(named, {"y": old}).validate(pd.DataFrame({"y": new})).table.loc["y"]
    assert (row["observed"], row["predicted"]) == pytest.approx((new.mean(), old.mean()))
