import jax
import jax.numpy as jnp
import numpy as np
import pytest

from structest.blocks.fixed_point import find_root, fixed_point


def test_a_root_has_the_derivatives_of_its_closed_form():
    def cube_root(a):
        return find_root(lambda x: x**3 - a, 1)

    def derivatives(a):
        return cube_root(a), jax.grad(cube_root)(a), jax.hessian(cube_root)(a)

    a = np.array([0.001, 8.0, 1e9])
    expected = a ** (1 / 3), a ** (-2 / 3) / 3, -2 / 9 * a ** (-5 / 3)
    np.testing.assert_allclose(jax.jit(jax.vmap(derivatives))(a), expected, rtol=1e-12)


def test_a_fixed_point_of_a_pytree_matches_plain_iteration_to_second_order():
    def update(x, theta):
        return {"a": jnp.cos(theta[0] * x["b"].sum()) / 3, "b": jnp.tanh(theta * x["a"]) + 0.1}

    guess = {"a": 0.0, "b": jnp.zeros(2)}

    def implicit(theta):
        return fixed_point(lambda x: update(x, theta), guess)["b"][1]

    def iterated(theta):
        return jax.lax.fori_loop(0, 200, lambda _, x: update(x, theta), guess)["b"][1]

    theta = np.array([0.7, 1.1])
    hessians = [jax.jit(jax.hessian(f))(theta) for f in (implicit, iterated)]
    np.testing.assert_allclose(*hessians, rtol=1e-10)


def test_damping_reaches_a_root_that_full_steps_fly_from():
    assert find_root(lambda x: jnp.arctan(x - 2), 30.0) == pytest.approx(2, abs=1e-14)
    assert np.isnan(find_root(lambda x: jnp.arctan(x - 2), 30.0, damped=False))


@pytest.mark.parametrize(
    "residual",
    [lambda x, a: (x - 0.3) ** 2 + a, lambda x, a: jnp.sqrt(x) + a, lambda x, a: jnp.exp(x) * a],
    ids=["no root", "infinite slope", "root at infinity"],
)
def test_failure_is_nan_in_the_value_and_the_gradient(residual):
    solve = jax.value_and_grad(lambda a: find_root(lambda x: residual(x, a), 0.0))
    assert np.isnan(jax.jit(solve)(1.0)).all()
