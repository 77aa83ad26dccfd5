"""Models that differ only in their formulas share compiled code, and each keeps its own results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import structest as st
from structest.estimators.mle.likelihood import Likelihood
from structest.runtime import programs

CHEAPER = st.Scenario("cheaper", covariates={"school": lambda years: years + 1})


def utility(p, s, choice):
    return p["taste"] * s["children"] - 0.2 * s["children"] ** 2 - choice * p["cost"]


def transition(p, s, choice):
    return {"children": jnp.minimum(s["children"] + choice, 3)}


def initial(random, size):
    return {"school": random.normal(size=size), "wealth": random.normal(size=size)}


def declare(taste="type + school", cost="age", prior="1", kind=st.DynamicChoice, **more):
    return kind(
        states={"children": range(4)},
        choices=(0, 1),
        utility=utility,
        transition=transition,
        discount="beta",
        periods=range(5),
        period="age",
        start={"beta": 0.9},
        indices={"taste": taste, "cost": cost},
        types=st.Types(2, prior=prior, varying=()),
        initial=initial,
        **more,
    )


def values_of(model, data=None):
    names = list(model.parameters(data))
    return dict(zip(names, np.linspace(0.8, -0.3, len(names)).tolist(), strict=True))


@pytest.fixture(scope="module")
def panel():
    model = declare(taste="type + school + wealth")
    return model.simulate(values_of(model), 60)


def results(model, panel, **choices):
    data = model.read(panel)
    parameters = model.parameters(data).constrain(start=values_of(model, data), **choices)
    likelihood = Likelihood(model, parameters, data, np.ones(len(data)))
    x = parameters.vector("start")

    def loglik(x):
        return model.loglik(parameters.layout.unpack(x, parameters.fixed_vector), data)

    return (*likelihood.values_and_scores(x), -likelihood.hessian(x)), loglik, x


def assert_right(model, panel, **choices):
    """Against differences of the log-likelihood by name."""
    (values, scores, hessian), loglik, x = results(model, panel, **choices)
    loglik, steps = jax.jit(loglik), 1e-4 * np.eye(len(x))
    np.testing.assert_allclose(values, loglik(x), rtol=1e-10)
    slopes = [(loglik(x + step) - loglik(x - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(scores, np.transpose(slopes), atol=1e-5)
    bends = [(loglik(x + step) - 2 * values + loglik(x - step)).sum() / 1e-8 for step in steps]
    np.testing.assert_allclose(np.diag(hessian), bends, rtol=1e-3, atol=1e-3)
    assert np.abs(scores).max(axis=0).min() > 1e-3


def effect_and_slopes(model, panel):
    data = model.read(panel)
    params = values_of(model, data)

    def effect(params):
        births = (model.outcomes(params, data, each)["choice_1"] for each in (CHEAPER, "baseline"))
        return next(births) - next(births)

    slopes = jax.grad(effect)(params)
    for name in params:
        up, down = (effect(params | {name: params[name] + step}) for step in (1e-5, -1e-5))
        assert float(slopes[name]) == pytest.approx(float(up - down) / 2e-5, abs=1e-7), name
    return effect(params)


def test_a_new_covariate_compiles_nothing(panel, monkeypatch):
    first = declare()
    results(first, panel), effect_and_slopes(first, panel)
    built, usual = [], programs._load_or_compile
    monkeypatch.setattr(programs, "_load_or_compile", lambda *a: built.append(a[2]) or usual(*a))
    others = [declare(cost="age + wealth"), declare(taste="type:school", prior="wealth")]
    effects = [effect_and_slopes(model, panel) for model in (first, *others)]
    for model in others:
        assert_right(model, panel)
    assert not built and np.abs(np.diff(effects)).min() > 1e-3
    results(declare(cost="age + I(age**2)"), panel)  # which gives each lane another parameter
    assert built


def test_an_index_is_the_sum_of_its_terms(panel):
    model = declare(taste="type + school + type:wealth", cost="1")
    params = values_of(model)

    def written_out(p, s, choice):
        taste = p["taste"] + p["taste_school"] * s["school"] + p["taste_wealth"] * s["wealth"]
        return utility(p | {"taste": taste}, s, choice)

    plain = model.replace(
        indices={},
        utility=written_out,
        covariates=["school", "wealth"],
        start=dict.fromkeys(["beta", "taste", "taste_school", "taste_wealth", "cost"], 0.5),
        types=st.Types(2, varying=["taste", "taste_wealth"]),
    )
    np.testing.assert_allclose(*(each.loglik(params, each.read(panel)) for each in (model, plain)))


@pytest.mark.parametrize(
    "choices",
    [
        {"fixed": ["taste_school"], "tied": {"cost_wealth": "taste_type1"}},
        {"fixed": ["cost*"], "tied": {"taste_school": "cost_wealth", "prior_type1": "beta"}},
    ],
)
def test_coefficients_may_be_fixed_or_tied(panel, choices):
    assert_right(declare(cost="age + wealth"), panel, **choices)


def test_more_columns_than_fit_in_one_matrix(panel):
    powers = " + ".join(f"I(wealth > {k / 4 - 1})" for k in range(1, 9))
    assert_right(declare(taste=f"type + {powers}"), panel)


def test_subclasses_and_reforms_keep_their_own_likelihoods(panel):
    class Penalised(st.DynamicChoice):
        def type_logliks(self, params, data):
            return super().type_logliks(params, data) - jnp.reshape(params["cost"], (-1, 1)) ** 2

    pays = st.Scenario("schooling pays", parameters={"taste_school": 1.5}, during=[2, 3])
    schools = st.Scenario("schools", covariates={"school": 2.0}, during=[2, 3])
    usual = results(declare(), panel)[0][0]
    for model in (declare(kind=Penalised), declare(reforms=[pays]), declare(reforms=[schools])):
        assert_right(model, panel)
        assert np.abs(results(model, panel)[0][0] - usual).max() > 1e-3


def test_the_fertility_model_shares_its_code_too(monkeypatch):
    model = st.Fertility(types=1, hiv=False, consumption=False, lambda2="birth_year", lambda3="1")
    panel = model.simulate(start := {n: p.start for n, p in model.parameters().items()}, 40)
    before = st.scores(model, start, model.read(panel))
    monkeypatch.setattr(programs, "_load_or_compile", None)
    wider = model.replace(lambda4="birth_year")
    data = wider.read(panel)
    free = wider.parameters(data).layout.free
    after = np.asarray(st.scores(wider, dict.fromkeys(free, 0.0) | start, data))
    old = np.isin(free, list(start))
    np.testing.assert_allclose(after[:, old], before, rtol=1e-9, atol=1e-12)
    born = data.frame.groupby("woman", sort=False)["birth_year"].first().to_numpy()
    np.testing.assert_allclose(after[:, ~old][:, 0], born * after[:, free.index("lambda4")])
