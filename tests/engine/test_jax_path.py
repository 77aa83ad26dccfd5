from functools import partial
from itertools import product

import jax
import numpy as np
import pytest

from structest.engine import kernel
from structest.engine.jax_path import sweeps
from structest.engine.jax_path.schedule import scheduled
from structest.engine.program import Builder
from tests.engine.random_programs import every_sweep, random_case

FORMS = list(product(["normal", "logit"], ["cpu", "gpu"]))
MORE = [pytest.param(k, *FORMS[k % 4], marks=pytest.mark.slow) for k in range(2, 10)]


@pytest.mark.parametrize(("seed", "shocks", "backend"), [(0, *FORMS[0]), (1, *FORMS[3]), *MORE])
def test_the_steps_match_the_kernel_on_random_programs(seed, shocks, backend, monkeypatch):
    assert kernel.load_library()
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    found, expected = (
        jax.jit(partial(every_sweep, path))(*random_case(seed, shocks, for_kernel=path is kernel))
        for path in (sweeps, kernel)
    )
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.abs(theirs).max() > 0.01
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


def polynomial(terms):
    """The sum of k x y^k, in which every operation reads x or y."""
    builder = Builder(for_kernel=False)
    (x, y), powers = builder.inputs(2), [np.array(1)]
    for _ in range(terms):
        powers.append(builder.multiply_add(powers[-1], y))
    scaled = builder.multiply_add(builder.constants(np.arange(terms + 1.0)), x)
    total = builder.total(builder.multiply_add(scaled, np.array(powers)))
    return scheduled(builder.finish(np.array([total, total, x])), builder.depth)


@pytest.mark.parametrize("terms", [0, 1, 4, 5, 17, 300])
def test_a_row_that_many_read_gets_all_their_slopes(terms):
    (x, y), k = np.array([[0.3, -2.0], [0.9, 0.5]]), np.arange(terms + 1.0)[:, None]
    given = np.zeros((0, 2), int), np.array([x, y]), [], np.array([[1.0, 1], [2, 2], [5, 5]])
    values, gradient = jax.jit(sweeps.sweep)(polynomial(terms), *given)
    np.testing.assert_allclose(values[0], (k * x * y**k).sum(axis=0), rtol=1e-13)
    expected = [3 * (k * y**k).sum(axis=0) + 5, 3 * (k * k * x * y ** (k - 1)).sum(axis=0)]
    np.testing.assert_allclose(gradient, expected, rtol=1e-13)


def test_no_step_scatters():
    program, picks, (inputs, *_, seeds) = random_case(0, "normal", for_kernel=False)
    traced = jax.make_jaxpr(sweeps.sweep)(program, picks, inputs, [], seeds)
    loops = [str(each.params["jaxpr"]) for each in traced.eqns if each.primitive.name == "scan"]
    assert len(loops) == 4
    assert all("gather" in loop and "scatter" not in loop for loop in loops)
