import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from structest import SpecificationError
from structest.blocks.mixing import balanced_mixing, sti_mixing

WOMEN, MEN, STI = np.array([1.0, 0.83]), np.array([2.06, 0.38, 0.085]), np.array([0.5, 0.35, 0.24])


def test_the_papers_system_meets_the_equations_of_its_appendix():
    women, men = map(np.asarray, sti_mixing(WOMEN, MEN, STI))
    np.testing.assert_allclose([women.sum(axis=1), men.sum(axis=1)], 1)
    np.testing.assert_allclose(men[:, 0] / STI, men[0, 0] / STI[0])
    np.testing.assert_allclose(men[:, 2] * STI, men[0, 2] * STI[0])
    np.testing.assert_allclose(WOMEN[0] * women[1], MEN * men[:, 1])
    assert MEN @ men[:, 2] == pytest.approx(WOMEN[1])


def test_the_papers_omega_row_does_not_balance_pair_by_pair():
    women, men = map(np.asarray, sti_mixing(WOMEN, MEN, STI))
    np.testing.assert_allclose(women[2], [0.17, 0.07, 0.76], atol=0.005)
    np.testing.assert_allclose(MEN * men[:, 2] / WOMEN[1], [0.74, 0.20, 0.06], atol=0.005)


@pytest.mark.parametrize("assortativity", [0.0, 2.0, -8.0, 30.0])
def test_balanced_mixing_balances_every_pair_even_with_an_empty_group(assortativity):
    women_acts, men_acts = np.array([5.0, 0.0, 0.01, 2.0, 2.99]), np.array([1.0, 6.0, 3.0])
    women, men = map(np.asarray, balanced_mixing(women_acts, men_acts, assortativity))
    np.testing.assert_allclose(np.append(women.sum(axis=1), men.sum(axis=1)), 1)
    np.testing.assert_allclose(women_acts[:, None] * women, men_acts * men.T, atol=1e-12)
    assert np.allclose(women, men_acts / 10) == (assortativity == 0)


def test_two_by_two_matches_the_table_with_that_odds_ratio():
    both_first = brentq(lambda x: x * (2 + x) - np.exp(3.0) * (3 - x) * (5 - x), 0, 3)
    mixing = balanced_mixing([3.0, 7.0], [5.0, 5.0], 1.5)
    assert mixing.women[0, 0] == pytest.approx(both_first / 3, rel=1e-9)


def test_implicit_derivatives_match_finite_differences_to_second_order():
    def share(x):
        women = jnp.array([x[0], 10 - x[0]])
        return balanced_mixing(women, jnp.array([x[1], 10 - x[1]]), x[2]).men[0, 1]

    x, steps = np.array([3.0, 5.0, 1.5]), 1e-5 * np.eye(3)
    orders = jax.jit(lambda x: jax.jvp(jax.value_and_grad(share), (x,), (steps[2] / 1e-5,)))
    (_, slope), (_, curvature) = orders(x)
    above, below = ([orders(x + side * step)[0] for step in steps] for side in (1, -1))
    differences = [(a[0] - b[0]) / 2e-5 for a, b in zip(above, below, strict=True)]
    np.testing.assert_allclose(slope, differences, rtol=1e-6)
    np.testing.assert_allclose(curvature, (above[2][1] - below[2][1]) / 2e-5, rtol=1e-6)


def test_forbidden_pairs_never_meet():
    mixing = balanced_mixing([3.0, 7.0], [5.0, 5.0], 1.0, allowed=[[1, 0], [1, 1]])
    np.testing.assert_allclose(mixing.women, [[1, 0], [2 / 7, 5 / 7]])


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda: sti_mixing([2.0, 0.83], MEN, STI), "more acts than all men"),
        (lambda: sti_mixing([0.05, 1.5], MEN, STI), "negative share for λ"),
        (lambda: sti_mixing([0.0, 0.83], MEN, STI), "must be positive"),
        (lambda: sti_mixing(WOMEN, MEN, STI[::-1]), "STI rates"),
        (lambda: sti_mixing(MEN, MEN, STI), "takes 2 totals"),
        (lambda: balanced_mixing([3.0, 7.0], [5.0, 6.0]), "10 acts in all and men 11"),
        (lambda: balanced_mixing([-1.0, 11.0], [5.0, 5.0]), "zero or more"),
        (lambda: balanced_mixing([1.0, 1.0], [2.0], affinity=np.eye(2)), "a column for each"),
        (
            lambda: balanced_mixing([7.0, 3.0], [5.0, 5.0], allowed=[[1, 0], [1, 1]]),
            r"women at positions \[0\] have 7 acts, but their allowed partners have only 5",
        ),
    ],
)
def test_infeasible_totals_name_their_cause(solve, message):
    with pytest.raises(SpecificationError, match=message):
        solve()


def test_infeasible_totals_are_nan_in_compiled_code():
    share = jax.jit(jax.value_and_grad(lambda x: sti_mixing([x, 0.83], MEN, STI).men[0, 0]))
    assert np.isfinite(share(1.0)).all()
    assert np.isnan(share(2.0)).all()
