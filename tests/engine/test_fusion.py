from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import log_ndtr

import structest as st
from structest.engine import kernel
from structest.runtime import lanes
from structest.runtime.lanes import Parts, over_lanes
from tests.engine.lane_functions import (
    Lane,
    arithmetic,
    branches,
    example,
    solver,
    up_to_the_hessian,
)


class Unfused(Lane):
    def native(self, local, tables):
        return None


def kernel_calls(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("@structest_derivatives")


@pytest.fixture
def library():
    yield (loaded := kernel.load_library())
    kernel.configure(loaded)


@pytest.mark.parametrize(
    ("function", "parameters"),
    [
        (arithmetic, 27),
        (branches, 3),
        (partial(solver, "normal"), 9),
        (partial(solver, "logit"), 17),
    ],
)
def test_values_slopes_and_hessians_match_those_of_jax(function, parameters, library):
    case = example(parameters)
    expected = jax.jit(partial(up_to_the_hessian, Unfused(function)))(*case)
    fused = jax.jit(partial(up_to_the_hessian, Lane(function, lanes_per_row=2)))
    assert kernel_calls(fused, *case)
    for bits in (128, 256, 512):
        kernel.configure(library, bits)
        for ours, theirs in zip(fused(*case), expected, strict=True):
            assert np.abs(theirs).max() > 0.1 and not np.any(ours[..., 8:18])
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("name", ["exp", "expm1", "log", "log1p"])
def test_elementary_functions_match_numpy_over_their_whole_range(name):
    sizes = np.append(np.geomspace(1e-300, 1e300, 601), np.linspace(0.01, 700, 2001))
    x = np.concatenate([sizes, -sizes, 1 + np.linspace(-1e-3, 1e-3, 99), [0, -1, np.inf, np.nan]])
    function = Lane(lambda x, _: getattr(jnp, name)(x[0]))
    found = over_lanes(function, {"x": x}, np.zeros(len(x), int), np.zeros((1, 1)))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(x), rtol=2e-15)


def test_a_tie_has_the_derivative_that_jax_gives_it():
    def ties(x, _):
        return jnp.maximum(x[0], 2 * x[1]) + 10 * jnp.minimum(x[1], 0.0) + 100 * jnp.abs(x[0])

    case = np.zeros((2, 1)), np.zeros(1, int), np.zeros((1, 1))
    found, expected = (
        jax.jit(partial(up_to_the_hessian, kind(ties)))(*case)[1] for kind in (Lane, Unfused)
    )
    np.testing.assert_array_equal(found, expected)


@jax.custom_jvp
def doubled_slope(x):
    return x


doubled_slope.defjvp(lambda x, step: (x[0], 2 * step[0]))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, _: jnp.sin(x[0]),
        lambda x, _: x[0] * lax.stop_gradient(x[0]),
        lambda x, _: doubled_slope(x[0]),
        lambda x, _: x[0] * (3 * x[1]).astype(int),
        lambda x, _: jnp.take_along_axis(x, 1 * (x[:1] > 0), 0)[0],
    ],
)
def test_what_the_kernel_lacks_runs_in_xla(function):
    x, rows, tables = example(2)

    def slopes(kind, x):
        return jax.grad(
            lambda x: over_lanes(kind(function), {"a": x[0], "b": x[1]}, rows, tables).sum()
        )(x)

    assert not kernel_calls(partial(slopes, Lane), x)
    np.testing.assert_array_equal(slopes(Lane, x), slopes(Unfused, x))


def test_functions_by_name_and_look_ups_by_the_data_are_fused():
    def function(x, data):
        square = x[:4].reshape(2, 2, -1)
        crossed = jax.vmap(lambda a: log_ndtr(a) + jnp.logaddexp(a, x[0]), 1)(square)
        picked = jnp.take_along_axis(x, 1 * (data[:1] > 0), 0)[0]
        picked += x.at[np.array([1, 50])].get(mode="fill", fill_value=0.5).sum(axis=0)
        return jnp.einsum("ij,ijl->l", np.arange(4.0).reshape(2, 2), crossed) * jnp.tanh(picked)

    case = example(4)
    fused, plain = (jax.jit(partial(up_to_the_hessian, kind(function))) for kind in (Lane, Unfused))
    assert kernel_calls(fused, *case)
    for ours, theirs in zip(fused(*case), plain(*case), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def test_chunks_owners_and_third_derivatives(monkeypatch):
    monkeypatch.setattr(lanes.Kernel, "native_rows", 8)
    x, rows, tables = example(3)
    owners = np.arange(len(rows)) % 5

    def total(size, fused=True):
        local = dict(zip("abc", x[:, :5] * size, strict=True))
        if fused:
            sums = over_lanes(Lane(arithmetic), local, Parts(rows, owners), tables)
        else:
            each = jnp.where(rows >= 0, arithmetic(x[:, owners] * size, tables[rows].T), 0.0)
            sums = jnp.zeros(5).at[owners].add(each)
        return sums @ np.arange(1.0, 6)

    third = jax.jacfwd(jax.jacfwd(jax.grad(total)))
    np.testing.assert_allclose(jax.jit(total)(1.0), total(1.0, False), rtol=1e-12)
    np.testing.assert_allclose(jax.jit(third)(1.0), jax.jit(lambda s: third(s, False))(1.0), 1e-9)


def test_each_part_of_the_published_likelihood_is_one_call_of_the_kernel(reference):
    model = st.Fertility()
    data = model.read(reference / "survey_panel.csv").bare()
    assert kernel_calls(model.loglik, model.published(), data) == 3
