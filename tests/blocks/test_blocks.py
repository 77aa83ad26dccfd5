import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import integrate, special, stats

from structest import SpecificationError, blocks

AGES = np.arange(13, 25)
HAZARD = np.linspace(0.01, 0.12, len(AGES))
SURVIVAL = np.tril(np.exp(-(((AGES[:, None] - AGES) / 6.0) ** 2)))


def test_the_normal_polynomials_match_scipy():
    z = np.linspace(-12, 12, 2001)
    assert np.abs(blocks.choice_probability(z) - stats.norm.cdf(z)).max() < 1e-13
    exact = z * stats.norm.cdf(z) + stats.norm.pdf(z)
    assert np.abs(blocks.option_value(z) - exact).max() < 2e-13


@pytest.mark.parametrize(("shocks", "law"), [("normal", stats.norm), ("logit", stats.logistic)])
def test_the_expected_maximum_is_an_integral(shocks, law):
    best, log_probabilities = blocks.expected_maximum(jnp.array([0.3, -0.4]), shocks)
    assert best == pytest.approx(0.3 + integrate.quad(lambda e: (e - 0.7) * law.pdf(e), 0.7, 50)[0])
    assert np.exp(log_probabilities) == pytest.approx([law.cdf(0.7), law.sf(0.7)])


def test_normal_shocks_refuse_three_choices():
    with pytest.raises(SpecificationError, match="two choices"):
        blocks.expected_maximum(jnp.zeros(3), "normal")


def test_backward_induction_uses_each_periods_own_policy():
    flows = np.random.default_rng(0).normal(size=(3, 2, 4))
    solved = blocks.backward_induction(
        lambda flow, following: flow + 0.9 * jnp.stack([following, jnp.roll(following, 1)]),
        flows,
        jnp.zeros(4),
    )
    following = np.zeros(4)
    for t in (2, 1, 0):
        values = flows[t] + 0.9 * np.stack([following, np.roll(following, 1)])
        following = special.logsumexp(values, axis=0)
        np.testing.assert_allclose(solved.log_probabilities[t], values - following)


def test_incidence_and_survival_match_scipy():
    np.testing.assert_allclose(
        blocks.incidence(jnp.full(9, 0.2)), stats.geom.pmf(np.arange(1, 10), 0.2)
    )
    np.testing.assert_allclose(blocks.survival_after_infection(AGES, 6.0), SURVIVAL)
    assert blocks.weibull_survival(4.0, 9.0, 1.3) == pytest.approx(
        stats.weibull_min.sf(4, 1.3, scale=9)
    )


def test_a_test_moves_the_belief_by_the_trust_in_it():
    before = blocks.prior_belief(HAZARD)
    belief = blocks.probability_infected(before, SURVIVAL)
    after = blocks.update_on_test(before, HAZARD, SURVIVAL, 5, True, 0.4)
    once = blocks.probability_infected(after, SURVIVAL)
    assert once[5] == pytest.approx(0.6 * belief[5] + 0.4)
    twice = blocks.update_on_test(after, HAZARD, SURVIVAL, 8, False, 0.4)
    assert blocks.probability_infected(twice, SURVIVAL)[8] == pytest.approx(0.6 * once[8])
    distrusted = blocks.update_on_test(before, HAZARD, SURVIVAL, 5, True, 0.0)
    np.testing.assert_allclose(blocks.probability_infected(distrusted, SURVIVAL)[5:], belief[5:])


def test_a_test_changes_nothing_where_infection_is_impossible():
    none = jnp.zeros(len(AGES))
    after = blocks.update_on_test(blocks.prior_belief(none), none, SURVIVAL, 5, True, 1.0)
    assert not blocks.probability_infected(after, SURVIVAL).any()


def test_test_histories_of_survivors_add_up_to_one():
    histories = [(-1, 3), (3, 7), (7, -1)]
    total = sum(
        np.exp(blocks.log_history_probability(HAZARD, SURVIVAL, *tests, 9)) for tests in histories
    )
    assert total == pytest.approx(1)


def test_bean_probabilities_match_the_reports_that_they_describe():
    noisy = 0.3 + 0.25 * stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    shares = np.bincount(blocks.report_beans(noisy)) / len(noisy)
    pooled = [shares[:2].sum(), *shares[2:4], shares[4:7].sum(), *shares[7:]]
    answers = np.array([0, 2, 3, 5, 7, 8, 9, 10])
    np.testing.assert_allclose(
        np.exp(blocks.log_bean_probability(answers, 0.3, 0.25)), pooled, atol=2e-5
    )
    assert blocks.log_bean_probability(10, 0.0, 0.01) == pytest.approx(stats.norm.logsf(95))


def test_an_impossible_unit_spoils_no_gradient():
    def loglik(x):
        return blocks.mixture_loglik(x + jnp.array([[0.0, -jnp.inf], [-jnp.inf, -jnp.inf]]))

    assert loglik(1.0).tolist() == [1.0, -np.inf]
    assert jax.grad(lambda x: loglik(x)[0])(1.0) == 1


def _after_test(x):
    hazard = blocks.logistic_hazard(x - 3 + 0 * HAZARD)
    belief = blocks.update_on_test(blocks.prior_belief(hazard), hazard, SURVIVAL, 4, True, x)
    return blocks.probability_infected(belief, SURVIVAL)


@pytest.mark.parametrize(
    "block",
    [
        _after_test,
        lambda x: blocks.weibull_survival(jnp.array([-1.0, 0.0, 2.0]), 3 * x, 1 + x),
        lambda x: blocks.log_bean_probability(jnp.arange(11), x, x / 2),
        lambda x: blocks.mixture_loglik(
            blocks.log_type_prior(x * jnp.arange(2.0)) - x * jnp.arange(3)
        ),
        lambda x: (
            blocks.backward_induction(
                lambda t, v: jnp.stack([v * x, v + t * x]),
                jnp.array([-1.0, 0, 2]),
                jnp.zeros(2),
                "normal",
            ).values
        ),
    ],
)
def test_jit_vmap_and_grad_work_through_the_blocks(block):
    check_grads(jax.jit(jax.vmap(block)), (jnp.array([0.3, 0.6]),), order=1)
