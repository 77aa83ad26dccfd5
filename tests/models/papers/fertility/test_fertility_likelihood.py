from functools import cache
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import structest as st
from benchmarks import plain_solver


def test_every_part_matches_the_reference(model, small, reference):
    expected = pd.read_csv(reference / "small_panel_parts.csv")
    survivors = model.loglik_parts(model.published(), small)
    expected["hiv_history"] -= expected["log_alive"]
    for name, values in survivors.items():
        np.testing.assert_allclose(np.ravel(values), expected[name], rtol=0, atol=1e-6)


@pytest.mark.parametrize("form", ["survivors", "unconditional"])
def test_every_woman_of_the_survey_matches_the_reference(reference, form):
    model = st.Fertility(survivors=form == "survivors")
    values = model.loglik(model.published(), model.read(reference / "survey_panel.csv"))
    expected = pd.read_csv(reference / "survey_panel_loglik.csv")[form]
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-6)


def test_the_tuned_solver_matches_the_plain_one(model, small):
    spells, plain = plain_solver.spells_of(model, small), np.zeros((len(small), model.types))
    by_spell = plain_solver.pregnancies(model, model.published(), small.bare(), spells, older=32)
    np.add.at(plain, spells.woman, by_spell)
    np.testing.assert_allclose(
        model.loglik_parts(model.published(), small)["pregnancies"], plain, atol=1e-10
    )


@pytest.mark.slow
def test_every_derivative_matches_finite_differences(model, small):
    # A step in p_test at 0 would dwarf type 0's belief, so the differences are taken inside.
    params = model.published() | {"p_test_type0": 0.1}
    gradient = jax.jit(jax.grad(lambda p: model.loglik(p, small).sum()))
    assert np.isfinite(list(gradient(model.published()).values())).all()
    slopes = gradient(params)
    for name, parameter in model.parameters(small).constrain(start=params).items():
        step = 1e-4 * parameter.scale
        up, down = (
            model.loglik(params | {name: params[name] + h}, small).sum() for h in (step, -step)
        )
        assert slopes[name] * step == pytest.approx(float(up - down) / 2, rel=1e-5, abs=1e-11), name


TINY = {"types": 1, "hiv": False, "consumption": False, "lambda2": "1", "lambda3": "1"}
TINY |= {"last_choice_age": 20, "last_age": 27, "cost_ages": (17,)}
TASTES = {"lambda2": 0.4, "lambda3": -0.06, "lambda4": 0.9, "lambda4_17_20": 0.3}
TASTES |= {"lambda5": 0.8, "lambda6": -0.05, "delta": 0.9, "sigma_p": 1.3}
ROWS = pd.DataFrame(
    # A gap, a twin, and an older child who dies.
    [
        [1, 14, 1, 0, 0, 0, 0, 0],
        [1, 15, 0, 2, 1, 0, 0, 0],
        [1, 19, 1, 3, 0, 1, 0, 1],
        [2, 19, 0, 3, 0, 0, 0, 0],
        [2, 20, 1, 2, 0, 0, 0, 0],
    ],
    columns=["woman", "age", "pregnant", "children", "child_0", "child_1", "child_2", "child_3"],
).assign(marriage_age=13)


def _by_recursion(shocks):
    p, risks = TASTES, np.array([115, 26, 18, 8]) / 1000

    def following(age, older, young, pregnant):
        total = 0.0
        for alive in product(*[(0, 1) if child else (0,) for child in young]):
            chance = np.prod(np.where(young, np.where(alive, 1 - risks, risks), 1))
            total += chance * value(age + 1, older + alive[3], (pregnant, *alive[:3]))
        return p["delta"] * total

    def advantage(age, older, young):
        cost = (
            p["lambda4"]
            + p["lambda4_17_20"] * (age >= 17)
            + young[0] * (p["lambda5"] + p["lambda6"] * (age - 12))
        )
        return (following(age, older, young, 1) - following(age, older, young, 0) - cost) / p[
            "sigma_p"
        ]

    @cache
    def value(age, older, young):
        n = older + sum(young)
        total = (
            p["lambda2"] * n
            + p["lambda3"] * n**2
            + (following(age, older, young, 0) if age < 27 else 0)
        )
        if age > 20:
            return total
        z = advantage(age, older, young)
        normal = z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return total + p["sigma_p"] * (normal if shocks == "normal" else np.logaddexp(0, z))

    law = stats.norm if shocks == "normal" else stats.logistic
    terms = [
        law.logcdf((2 * pregnant - 1) * advantage(age, children - sum(young), tuple(young)))
        for _, age, pregnant, children, *young, _ in ROWS.to_numpy()
    ]
    return pd.Series(terms).groupby(ROWS["woman"]).sum()


@pytest.mark.parametrize("shocks", ["normal", "logit"])
def test_a_small_model_matches_plain_recursion_under_vmap(shocks):
    model = st.Fertility(**TINY, shocks=shocks)
    panel = model.read(ROWS)
    batch = jax.vmap(lambda delta: model.loglik(TASTES | {"delta": delta}, panel))(
        np.array([0.9, 0.5])
    )
    np.testing.assert_allclose(batch[0], _by_recursion(shocks), atol=1e-11)
    assert not np.allclose(batch[0], batch[1])


def test_scores_and_the_hessian_match_finite_differences():
    model = st.Fertility(**TINY)
    panel = model.read(ROWS)
    free = model.parameters(panel).layout.free
    hessian = jax.jit(jax.hessian(lambda p: model.loglik(p, panel).sum()))(TASTES)
    scores = st.scores(model, TASTES, panel)
    assert scores.shape == (2, len(free))
    for k, name in enumerate(free):
        up, down = (TASTES | {name: TASTES[name] + h} for h in (1e-6, -1e-6))
        slopes = (model.loglik(up, panel) - model.loglik(down, panel)) / 2e-6
        np.testing.assert_allclose(scores[:, k], slopes, rtol=1e-6, atol=1e-8)
        column = (st.scores(model, up, panel) - st.scores(model, down, panel)).sum(axis=0) / 2e-6
        np.testing.assert_allclose(
            [hessian[name][other] for other in free], column, rtol=1e-5, atol=1e-6
        )


def test_formulas_and_switches_set_the_parameters(reference):
    model = st.Fertility(
        types=2,
        beliefs=False,
        consumption=False,
        lambda2="type * schooling",
        lambda3="1",
        actual="t",
        prior="1",
    )
    names = list(model.parameters(model.read(reference / "small_panel.csv")))
    assert names[:3] == ["lambda2_type0", "lambda2_type1", "lambda2_schooling_primary_type0"]
    assert names[-3:] == ["actual", "actual_t", "prior_type1"]
    assert not {"sigma_b", "phi", "p_test_type0"} & set(names)


def test_mistaken_settings_are_named(model, small):
    with pytest.raises(st.SpecificationError, match='(?s)types.*Did you mean "lambda2"'):
        st.Fertility(types=0, lamda2="1")
    with pytest.raises(st.SpecificationError, match='cannot use "children"'):
        st.Fertility(lambda2="children")
    with pytest.raises(st.SpecificationError, match="no estimate of lambda2,"):
        st.Fertility(types=1).published()
    with pytest.raises(st.SpecificationError, match="Read them again"):
        st.Fertility(hiv=False).loglik(model.published(), small)
    with pytest.raises(st.SpecificationError, match="No value is given for .*lambda5"):
        model.loglik({"delta": 0.9}, small)


def test_the_income_step_matches_statsmodels(model):
    import statsmodels.formula.api as smf

    random = np.random.default_rng(0)
    homes = pd.DataFrame({"age": random.integers(16, 60, 300), "children": random.poisson(3, 300)})
    homes = homes.assign(
        region=random.choice(["Balaka", "Mchinji", "Rumphi"], 300),
        land_high=random.integers(0, 2, 300),
    )
    homes["income"] = np.exp(10 + 0.05 * homes["children"] + 0.5 * random.normal(size=300))
    values = model.estimate_income(homes).values
    terms = (
        "C(region, Treatment('Rumphi')) + land_high + children + I(age - 12) + I((age - 12) ** 2)"
    )
    expected = smf.ols(f"np.log(income) ~ {terms}", homes).fit()
    assert set(values) <= set(model.parameters())
    np.testing.assert_allclose(
        list(values.values()), [*expected.params, expected.scale**0.5], rtol=1e-6
    )


def test_the_likelihood_does_not_jump_where_a_perceived_hazard_underflows(model, small):
    flat = model.published() | {"perceived_t_type3": 0.0, "perceived_t2_type3": 0.0}
    tiny, vanished = (
        model.loglik_parts(flat | {"perceived_type3": index}, small)["beans"]
        for index in (-170.0, -900.0)
    )
    np.testing.assert_allclose(tiny, vanished, atol=0.01)


@pytest.mark.slow
def test_scores_are_finite_when_a_seroconverter_trusts_both_her_tests(model, reference):
    rows = pd.read_csv(reference / "survey_panel.csv").query("woman == 897")
    assert rows["hiv_test"].dropna().tolist() == ["negative", "positive", "positive"]
    params = model.published() | {"p_test_type3": 1.0}
    assert np.isfinite(st.scores(model, params, model.read(rows))).all()


@pytest.mark.slow
def test_batches_keep_each_womans_own_course_of_a_covariate():
    model = st.Fertility(
        types=1, beliefs=False, consumption=False, lambda2="1", lambda3="1", actual="land:t"
    )
    params = {name: p.start for name, p in model.parameters().items()}
    women = pd.DataFrame({"age": 30, "marriage_age": 18, "land": np.linspace(0, 1, 70)})
    params[name := next(n for n in params if "land" in n)] = 0.1
    data = model.read(model.simulate(params, 70, women=women))
    up, down = (model.loglik(params | {name: 0.1 + h}, data) for h in (1e-6, -1e-6))
    column = model.parameters(data).layout.free.index(name)
    found = st.scores(model, params, data)[:, column]
    np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-5, atol=1e-7)
