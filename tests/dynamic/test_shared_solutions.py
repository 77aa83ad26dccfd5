"""A large sample shares its solutions, and the kernel filters its hidden states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import structest as st
from structest.dynamic.fitting import batches, panel
from structest.estimators.mle.likelihood import Likelihood


def utility(p, person, choice):
    return choice * (p["taste"] - jnp.exp(p["strain"] * person["children"]) - person["cost"])


def conceive(p, person, choice):
    chance = choice * jax.nn.sigmoid(p["fecundity"] - 2 * person.get("frail", 0))
    return [(chance, {"children": jnp.minimum(person["children"] + 1, 2)}), (1 - chance, {})]


def weaken(p, person, choice):
    chance = jax.nn.sigmoid(p["wear"])
    return [(chance, {"frail": 1}), (1 - chance, {})]


UNKNOWN = {"unknown": ["frail"], "transition": conceive, "actual": [conceive, weaken]}


def families(transition=(conceive, weaken), **changes):
    return st.DynamicChoice(
        states={"children": range(3), "frail": (0, 1)},
        choices=(0, 1),
        utility=utility,
        transition=transition,
        periods=5,
        discount=0.9,
        covariates=["cost", "urban"],
        indices={"taste": "type + urban"},
        types=st.Types(2, prior="urban"),
        start={"strain": 0.3, "fecundity": 0.8, "wear": -1.0},
        initial=lambda random, n: {"cost": np.zeros(n), "urban": np.arange(n) % 2},
        **changes,
    )


@pytest.mark.parametrize(
    ("changes", "fixed"),
    [
        ({"hidden": ["frail"]}, []),
        pytest.param(UNKNOWN, ["taste*", "strain", "fecundity", "wear"], marks=pytest.mark.slow),
        pytest.param(UNKNOWN, ["strain"], marks=pytest.mark.slow),
        pytest.param(UNKNOWN, ["wear", "fecundity"], marks=pytest.mark.slow),
        pytest.param(UNKNOWN, ["taste*", "strain", "fecundity"], marks=pytest.mark.slow),
    ],
)
def test_scores_and_hessian_match_differences_of_the_plain_likelihood(changes, fixed, monkeypatch):
    monkeypatch.setattr(panel, "_MOST_UNSHARED", 0)
    monkeypatch.setattr(batches, "_EXPANDED_BATCH", 70)
    model, random = families(**changes), np.random.default_rng(0)
    values = model.parameters().named(model.parameters().vector("start"))
    rows = model.simulate(values, 150, seed=1).drop(columns=["frail", "type"], errors="ignore")
    rows = rows[rows["period"] <= rows["unit"] % 5]
    data = model.read(rows.assign(choice=rows["choice"].where(rows.index % 7 > 0)))
    start = {name: x + 0.3 * random.normal() for name, x in values.items()}
    parameters = model.parameters(data).constrain(start=start, fixed=fixed)
    x, weights = parameters.vector("start"), random.uniform(0, 2, 150)
    likelihood = Likelihood(model, parameters, data, weights)
    assert [batch.data.labels["layout"].expanded for batch in likelihood._batches] == [True] * 3

    def differences(function):
        return np.array([function(x + h) - function(x - h) for h in 1e-5 * np.eye(len(x))]).T / 2e-5

    def plain(x):
        return np.asarray(model.loglik(parameters.named(x), data))

    found, scores = likelihood.values_and_scores(x)
    np.testing.assert_allclose(found, plain(x), atol=1e-12)
    np.testing.assert_allclose(scores, differences(plain), atol=1e-8)
    hessian = differences(lambda x: likelihood.point(x).gradient)
    np.testing.assert_allclose(likelihood.hessian(x), hessian, atol=1e-7)
    assert np.abs(np.diag(hessian)).min() > 1e-4


def test_a_step_of_hers_that_reads_what_she_does_not_know_is_refused():
    with pytest.raises(st.SpecificationError, match='"frail", which is `unknown`'):
        families(**UNKNOWN | {"transition": lambda p, person, _: {"children": person["frail"]}})
