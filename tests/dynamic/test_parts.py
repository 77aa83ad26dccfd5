"""The parts of the one model, against each other and against plain sums."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax._src import compiler
from scipy.special import logsumexp
from scipy.stats import norm

import structest as st
from structest.dynamic.fitting.panel import layout_of
from structest.estimators.mle.likelihood import Likelihood

PERIODS = 5


def random_model(seed, **settings):
    """Three states, two or three choices, two types, a chance of ending, and wrong beliefs."""
    random = np.random.default_rng(seed)
    choices = tuple(range(2 + seed % 2))
    gains = random.normal(size=(len(choices), 2))
    believed, actual = random.dirichlet(np.ones(3), (2, len(choices)))

    def moves(chances):
        def step(p, s, c):
            up, same, ends = chances[c] * [1, 1, 0.3] / (1 - 0.7 * chances[c, 2])
            return [(up, {"x": (s["x"] + 1) % 3}), (same, {}), (ends, None)]

        return step

    usual = {
        "states": {"x": range(3)},
        "choices": choices,
        "utility": lambda p, s, c: c * p["taste"] + gains[c, 0] * s["x"] + gains[c, 1] * s["z"],
        "transition": moves(believed),
        "actual": [st.Step(moves(actual), scored=True)],
        "outcome": lambda p, s, c: {"x": s["x"]},
        "covariates": ["z"],
        "initial": lambda random, size: {"z": random.integers(0, 2, size)},
        "types": st.Types(2, varying="taste"),
        "periods": PERIODS,
        "discount": 0.9,
        "start": {"taste": 0.1},
    }
    return st.DynamicChoice(**usual | settings)


TRUTH = {"taste_type0": -0.5, "taste_type1": 0.7, "prior_type1": 0.3}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_totals_forward_equal_totals_backward_and_simulation_agrees(seed):
    model = random_model(seed)
    rows = model.simulate(TRUTH, 20_000, seed=seed)
    data = model.read(rows)
    backward, forward = model.outcomes(TRUTH, data), model.outcomes(TRUTH, data, by="period")
    for name, column in (("x", rows["x"]), ("choice_1", rows["choice"] == 1)):
        assert forward[name].sum() == pytest.approx(float(backward[name]), rel=1e-12)
        simulated = column.groupby(rows["period"]).sum() / 20_000
        np.testing.assert_allclose(simulated, forward[name], atol=0.02)
        assert backward[name] > 0.15


@pytest.mark.slow
def test_a_hidden_state_or_news_that_changes_nothing_leaves_every_number():
    model = random_model(2)
    rows = model.simulate(TRUTH, 60).assign(told=lambda x: np.where(x["period"] == 2, 1, np.nan))
    flips = st.Step(lambda p, s, c: [(0.3, {"h": 1 - s["h"]}), (0.7, {})], scored=False)
    hidden = model.replace(
        states={"x": range(3), "h": (0, 1)}, hidden=["h"], actual=[*model.actual, flips]
    )
    told = model.replace(
        news={"told": st.News()}, inputs=lambda p, unit: {"idle": unit["told"].value.sum()}
    )

    def numbers(model):
        data = model.read(rows)
        fitted = model.diagnostics(TRUTH, data)["Share of choice_1, by period"]["predicted"]
        return np.hstack([model.loglik(TRUTH, data), *model.outcomes(TRUTH, data).values(), fitted])

    for other in (hidden, told):
        np.testing.assert_allclose(numbers(other), numbers(model), rtol=1e-11)


def test_a_measure_is_summed_over_the_trait():
    def density(p, unit):
        terms = norm.logpdf(0) - (unit["score"].value - unit["talent"] * p["taste"]) ** 2 / 2
        return (terms * (unit["score"].at >= 0)).sum()

    plain = random_model(0)
    model = plain.replace(
        trait=st.Trait("talent", (0, 2), lambda p, unit: np.array([0.25, 0.75])),
        measures={"score": st.Measure(density)},
    )
    rows = plain.simulate(TRUTH, 20_000).head(30)
    rows["score"] = np.where(rows["period"] == 0, np.linspace(-1, 2, 30), np.nan)
    gaps = rows["score"].dropna().to_numpy()[:, None, None] - np.outer([-0.5, 0.7], [0, 2])
    expected = logsumexp(norm.logpdf(gaps), axis=2, b=[0.25, 0.75])
    np.testing.assert_allclose(model.loglik_parts(TRUTH, model.read(rows))["talent"], expected)


@pytest.mark.slow
def test_indirect_inference_matches_a_logit_and_is_no_more_precise_than_the_likelihood(tmp_path):
    import statsmodels.formula.api as smf

    model = random_model(0, types=None)
    rows = model.simulate({"taste": 0.4}, 3000, seed=4)
    fit = st.msm(model, rows, auxiliary=st.Logit(formula="choice ~ x + z"), draws=0)
    coefficients = smf.logit("choice ~ x + z", rows).fit(disp=0).params
    np.testing.assert_allclose(fit.tables["moments"]["observed"], coefficients, rtol=1e-5)
    best = st.mle(model, rows)
    ours, least = (each.covariance().iloc[0, 0] ** 0.5 for each in (fit, best))
    assert ours == pytest.approx(least, rel=0.1)
    assert abs(fit.params["taste"] - best.params["taste"]) < least / 2
    assert fit.statistics["j_df"] == 2 and fit.statistics["j_p"] > 0.01
    more = st.Scenario("more", parameters={"taste": 1.0})
    effects, saved = fit.counterfactual(more, check_form=False), fit.save(tmp_path / "fit")
    assert effects["difference"].any()
    loaded = st.load(saved, model=model, data=rows)
    pd.testing.assert_frame_equal(loaded.counterfactual(more, check_form=False), effects)
    with pytest.raises(st.SpecificationError, match="predicts other choices"):
        st.load(saved, model=model.replace(discount=0.5), data=rows).counterfactual(more)


def test_a_combination_that_is_not_supported_is_named():
    with pytest.raises(st.SpecificationError, match="trait cannot be combined with an infinite"):
        random_model(0, periods=None, trait=st.Trait("a", (0, 1), lambda p, unit: np.ones(2) / 2))


def scores_and_hessian(model, rows):
    """With the discount factor among the parameters, and held."""
    data = model.read(rows)
    parameters = model.parameters(data).constrain(start=TRUTH, fixed=["delta"])
    likelihood = Likelihood(model, parameters, data, np.linspace(0.5, 1.5, len(data)))
    x = parameters.vector("start")
    return likelihood, x, likelihood.values_and_scores(x)[1], likelihood.hessian(x)


def test_the_hessian_of_shared_solutions_matches_differences_of_the_gradient():
    model = random_model(0, discount="delta", start={"taste": 0.1, "delta": 0.9})
    rows = model.simulate(TRUTH | {"delta": 0.9}, 200)
    likelihood, x, _, hessian = scores_and_hessian(model, rows)
    assert not layout_of(likelihood.data).span
    ends = [[likelihood.point(x + side * h).gradient for h in 1e-5 * np.eye(3)] for side in (1, -1)]
    np.testing.assert_allclose(hessian, np.subtract(*ends) / 2e-5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("values", [2, 200], ids=["shared", "own"])
def test_the_branches_for_a_gpu_give_the_same_numbers(values, monkeypatch):
    def results():
        covariate = lambda random, size: {"z": random.integers(0, values, size) / values}  # noqa: E731
        settings = {"discount": "delta", "start": {"taste": 0.1, "delta": 0.9}}
        model = random_model(0, initial=covariate, **settings)
        rows = model.simulate(TRUTH | {"delta": 0.9}, 200)
        likelihood, _, *found = scores_and_hessian(model, rows)
        slopes = jax.grad(lambda p: model.outcomes(p, likelihood.data)["x"])(TRUTH | {"delta": 0.9})
        return likelihood.model._solver(), [*found, *slopes.values()]

    solver, expected = results()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    compiled, usual = {}, compiler.compile_or_get_cached

    def noting_options(backend, module, devices, options, *others, **named):
        name = str(module.operation.attributes["sym_name"]).strip('"')
        compiled[name] = dict(options.env_option_overrides)
        return usual(backend, module, devices, options, *others, **named)

    monkeypatch.setattr(compiler, "compile_or_get_cached", noting_options)
    other, found = results()
    jax.clear_caches()
    for program in ("_values_and_scores", "_hessian", "_sums_and_slopes"):
        assert compiled[f"jit_{program}"]["xla_gpu_exclude_nondeterministic_ops"]
    assert (solver, other) == ("native kernel", "JAX")
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)
