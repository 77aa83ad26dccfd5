"""Spacing, sterility, unions and estimated child mortality."""

from functools import cache
from itertools import product
from statistics import NormalDist

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import structest as st
from structest.dynamic.fitting import panel
from structest.models.papers.fertility.panel.cells import birth_histories
from structest.models.papers.fertility.panel.diagnostics import predicted_births

PLAIN = {"types": 1, "hiv": False, "consumption": False, "lambda2": "1", "lambda3": "1"}
TINY = PLAIN | {"last_choice_age": 20, "last_age": 25, "cost_ages": (17,)}
EVERYTHING = {"spacing": 3, "sterility": True, "parity_tastes": 1, "child_hazard": "urban"}
EVERYTHING |= {"premarital": True, "union_ends": True}
P = {"lambda2": 0.4, "lambda3": -0.06, "lambda4": 0.9, "lambda4_17_20": 0.3, "lambda5": 0.8}
P |= {"lambda6": -0.05, "delta": 0.9, "sigma_p": 1.3, "spacing_2": 0.5, "spacing_3": -0.3}
P |= {"taste_child_1": 0.2, "sterility": -0.5, "sterility_age": 0.1, "child_hazard": 0.0}
P |= {f"child_mortality_{j}": q for j, q in enumerate((0.2, 0.1, 0.05, 0.15))}
P |= {"child_hazard_urban": -0.4, "single": 0.7, "single_t": -0.04, "separated": 0.4}
P |= {"marriage": -0.5, "marriage_log_t": 0.3, "marriage_log_t2": -0.2, "remarriage": -1.0}
P |= {"separation": -2.0, "separation_t": 0.05}
YOUNG = [f"child_{j}" for j in range(4)]
ROWS = pd.DataFrame(
    [
        # A birth before marriage, a child's death, a separation and a gap.
        (1, 13, 1, 0, 0, 0, 0, 0, 0, 0),
        (1, 14, 0, 1, 1, 0, 0, 0, 0, 0),
        (1, 15, 1, 1, 0, 1, 0, 0, 1, 0),
        (1, 16, 0, 2, 1, 0, 1, 0, 1, 0),
        (1, 17, 0, 1, 0, 0, 0, 1, 2, 0),
        (1, 18, 0, 1, 0, 0, 0, 0, 1, 0),
        (1, 20, 0, 1, 0, 0, 0, 0, 1, 0),
        # She enters late, with a child who shows that she was fecund at 15.
        (2, 17, 0, 2, 0, 1, 0, 0, 1, 1),
        (2, 18, 0, 2, 0, 0, 1, 0, 1, 1),
        (2, 19, 0, 2, 0, 0, 0, 1, 1, 1),
        (2, 20, 0, 1, 0, 0, 0, 0, 1, 1),
        (3, 15, 0, 0, 0, 0, 0, 0, 0, 1),
        (3, 16, 0, 0, 0, 0, 0, 0, 0, 1),
    ],
    columns=["woman", "age", "pregnant", "children", *YOUNG, "union", "urban"],
).assign(marriage_age=np.nan)


@cache
def survives(j, urban):
    return (1 - P[f"child_mortality_{j}"]) ** np.exp(P["child_hazard_urban"] * urban)


@cache
def leaves(union, age):
    t, x = age - 12, np.log((age - 12) / 10)
    first = P["marriage"] + P["marriage_log_t"] * x + P["marriage_log_t2"] * x**2
    return expit([first, P["separation"] + P["separation_t"] * (t - 10), P["remarriage"]][union])


def following(age, older, young, union, urban, pregnant):
    """Every next state, with its chance."""
    for *fates, moves in product(*(range(child + 1) for child in young), (0, 1)):
        chance = leaves(union, age) if moves else 1 - leaves(union, age)
        for j in (j for j in range(4) if young[j]):
            chance *= survives(j, urban) if fates[j] else 1 - survives(j, urban)
        after = (1, 2, 1)[union] if moves else union
        yield chance, (age + 1, older + fates[3], (pregnant, *fates[:3]), after, urban)


@cache
def solved(age, older, young, union, urban):
    """Her value, and her chance of a pregnancy if she is fecund."""
    if age > 25:
        return 0.0, 0.0
    state, n = (age, older, young, union, urban), older + sum(young)
    flow = P["lambda2"] * n + P["lambda3"] * n**2 + P["taste_child_1"] * (n > 0)

    def future(pregnant):
        return P["delta"] * sum(p * solved(*s)[0] for p, s in following(*state, pregnant))

    if age > 20:
        return flow + future(0), 0.0
    cost = P["lambda4"] + P["lambda4_17_20"] * (age >= 17)
    cost += (P["single"] + P["single_t"] * (age - 22), 0, P["separated"])[union]
    recent = P["lambda5"] + P["lambda6"] * (age - 12), P["spacing_2"], P["spacing_3"], 0
    cost += recent[young.index(1)] if 1 in young else 0
    z = (future(1) - cost - future(0)) / P["sigma_p"]
    chance = NormalDist().cdf(z)
    return flow + future(0) + P["sigma_p"] * (z * chance + NormalDist().pdf(z)), chance


def onsets(first):
    """The chance of each first sterile age from `first` on. 21 stands for never."""
    fecund = 1.0
    for age in range(first, 22):
        hazard = expit(P["sterility"] + P["sterility_age"] * (age - 35)) if age < 21 else 1.0
        yield age, fecund * hazard
        fecund *= 1 - hazard


def log_choices(rows, first):
    total = 0.0
    for onset, chance in onsets(first):
        for row in rows.itertuples():
            young = tuple(getattr(row, name) for name in YOUNG)
            p = solved(row.age, row.children - sum(young), young, row.union, row.urban)[1]
            p *= row.age < onset
            chance *= p if row.pregnant else 1 - p
        total += chance
    return np.log(total)


@pytest.fixture(scope="module")
def tiny():
    return st.Fertility(**TINY, **EVERYTHING)


def copies(count):
    return pd.concat(ROWS.assign(woman=ROWS["woman"] + 3 * k) for k in range(count))


@pytest.mark.parametrize("count", [1, pytest.param(80, marks=pytest.mark.slow)])
def test_the_likelihood_matches_plain_recursion(tiny, count, monkeypatch):
    monkeypatch.setattr(panel, "_MOST_UNSHARED", 0)  # so that many copies share a solution
    data = tiny.read(copies(count))
    assert bool(data.arrays.declared.labels["layout"].span) == (count == 1)
    parts = {name: part[-3:, 0] for name, part in tiny.loglik_parts(P, data).items()}
    women = [rows for _, rows in ROWS.groupby("woman")]
    expected = [log_choices(rows, first) for rows, first in zip(women, (13, 16, 13), strict=True)]
    np.testing.assert_allclose(parts["pregnancies"], expected, atol=1e-10)
    # The second woman has an older child, so the fate of her child aged 3 is not scored.
    first = np.prod([survives(j, 0) for j in range(4)]) * (1 - survives(0, 0))
    expected = np.log([first, survives(1, 1) * survives(2, 1), 1.0])
    np.testing.assert_allclose(parts["child_deaths"], expected, atol=1e-12)
    first = (1 - leaves(0, 13)) * leaves(0, 14) * (1 - leaves(1, 15)) * leaves(1, 16)
    second = np.prod([1 - leaves(1, age) for age in (17, 18, 19)])
    expected = np.log([first * leaves(2, 17), second, 1 - leaves(0, 15)])
    np.testing.assert_allclose(parts["unions"], expected, atol=1e-12)


@pytest.mark.slow
def test_lifetime_births_and_deaths_match_plain_recursion(tiny):
    @cache
    def births(state, onset):
        if state[0] >= onset:
            return 0.0
        p = solved(*state)[1]
        later = [sum(c * births(s, onset) for c, s in following(*state, k)) for k in (0, 1)]
        return p * (1 + later[1]) + (1 - p) * later[0]

    found = tiny.outcomes(P, tiny.read(ROWS), by="urban")
    for urban in (0, 1):
        total = sum(p * births((13, 0, (0, 0, 0, 0), 0, urban), age) for age, p in onsets(13))
        dead = total * (1 - np.prod([survives(j, urban) for j in range(4)]))
        assert found["births"][urban] == pytest.approx(total, abs=1e-10)
        assert found["child_deaths"][urban] == pytest.approx(dead, abs=1e-10)


@pytest.mark.slow
def test_spells_split_by_tests_agree_with_the_predictions():
    settings = TINY | {"hiv": True, "beliefs": False, "actual": "1", "types": 2, "prior": "1"}
    model = st.Fertility(**settings | {"lambda2": "type"}, sterility=True)
    params = P | {"actual": -2.0, "prior_type1": 0.3, "lambda2_type0": 0.2, "lambda2_type1": 0.6}
    rows = copies(40).assign(marriage_age=13, test_seen=1).drop(columns="union")
    rows["hiv_test"] = rows["age"].map({16: "negative", 18: "positive"})
    data = model.read(rows)
    steps = predicted_births(model, params, data)
    chances = steps["predicted"].where(steps["observed"] == 1, 1 - steps["predicted"])
    parts = model.loglik_parts(params, data)
    # The types share a hazard, so the tests say nothing of them.
    found = jax.nn.logsumexp(parts["log_prior"] + parts["pregnancies"], axis=1)
    np.testing.assert_allclose(found, np.log(chances).groupby(steps["unit"]).sum(), atol=1e-10)


@pytest.mark.slow
def test_a_fit_recovers_known_values_with_right_scores_and_curvature():
    model = st.Fertility(**TINY, **EVERYTHING)
    random = np.random.default_rng(0)
    women = pd.DataFrame({"age": random.integers(13, 17, 6000), "marriage_age": 16})
    women["urban"] = random.integers(2, size=6000)
    data = model.read(model.simulate(P, 6000, years=9, women=women))
    held = {name: P[name] for name in ("delta", "sigma_p", "lambda2")}
    fit = st.mle(model, data, fixed=held, covariance="hessian")
    table = fit.to_frame().dropna()
    assert len(table) == len(P) - 4
    assert ((table["estimate"] - pd.Series(P)[table.index]).abs() < 3.5 * table["se"]).all()
    assert "reject" not in fit.summary() and "child_mortality," not in fit.summary()

    # A step of one standard error along each of the Hessian's axes lowers the likelihood by a half.
    covariance, top = fit.covariance(), fit.loglik
    for step in 0.01 * np.linalg.cholesky(covariance).T:
        up, down = (
            model.loglik(fit.params | dict(table["estimate"] + side * step), data).sum()
            for side in (1, -1)
        )
        assert (2 * top - up - down) / 0.01**2 == pytest.approx(1, abs=1e-3)
        assert abs(up - down) / 0.02 < 1e-2
    # Scores that went to the wrong women would break the information equality.
    np.testing.assert_allclose(fit.standard_errors("opg")[table.index], table["se"], rtol=0.15)

    tables = model.diagnostics(fit.params, data)
    assert tables["Specification test"].index[0] == "Not rejected"
    wrong = model.diagnostics(fit.params | {"spacing_2": -0.5}, data)["Specification test"]
    assert wrong.index[0] == "The data reject the model" and wrong["z"].iloc[0] < -5
    rows = data.frame.query("pregnant >= 0")
    first = rows[rows.groupby("woman")["pregnant"].cumsum() == rows["pregnant"]]
    first = first[first.groupby("woman")["children"].transform("first") == 0]
    childless = (1 - first.groupby("age")["pregnant"].mean()).loc[:17].prod()
    assert tables["Share childless"].loc[18, "observed"] == pytest.approx(childless)


def test_parity_and_intervals_count_children_who_died(tiny):
    rows = birth_histories(tiny, tiny.read(ROWS).units)[:7]
    assert rows["parity"].tolist() == [0, 1, 1, 2, 2, 2, 2]
    assert rows["interval"].tolist()[1:] == [1, 2, 1, 2, 3, 5]
    assert rows["last_died"].tolist() == [False] * 4 + [True, True, False]


def test_mistaken_unions_and_settings_are_named(tiny):
    for rows, message in [
        (ROWS.drop(columns="union"), 'no column "union"'),
        (ROWS.assign(union=ROWS["union"].mask(ROWS["age"] == 18, 0)), "after she has been in one"),
        (ROWS.assign(union=ROWS["union"].mask(ROWS["age"] == 15, 2)), "goes from 0 to 2"),
    ]:
        with pytest.raises(st.DataError, match=message):
            tiny.read(rows)
    with pytest.raises(st.DataError, match="Set union_ends"):
        tiny.replace(union_ends=False).read(ROWS)
    with pytest.raises(st.SpecificationError, match="sets her unions"):
        tiny.outcomes(P, tiny.read(ROWS), st.Scenario("later", covariates={"marriage_age": 25}))
    for settings, message in [
        ({"premarital": True}, "marriage is an outcome"),
        ({"child_hazard": "type"}, "no types"),
        ({"child_hazard": "1", "child_deaths": False}, "needs child_deaths"),
    ]:
        with pytest.raises(st.SpecificationError, match=message):
            st.Fertility(**settings)
    with pytest.raises(st.SpecificationError, match="dated events of a panel"):
        st.FertilityCrossSection(union_ends=True)
