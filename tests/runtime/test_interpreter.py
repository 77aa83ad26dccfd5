"""Traces run in NumPy, against the same traces compiled by XLA."""

import pickle
from threading import current_thread

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import structest as st
from structest.runtime import cache, cores, programs
from structest.runtime.equations import Equations
from structest.runtime.in_numpy import interpreter, rules
from structest.runtime.in_numpy.compiled import Part
from structest.runtime.in_numpy.interpreter import interpreted, run_briefly
from tests.dynamic.test_partly_seen import TRUE, declare

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(4, 3, 10))
ODD = np.array([0.0, -0.5, 0.5, 1.5, 2.5, -2.5, 1.0, 1e300, -1e300, np.inf, -np.inf, np.nan])
WHOLE = np.array([-7, -1, 0, 2, 3, 9, 10, 25])
PLACES = np.array([[0, 2], [3, -1], [7, 1], [-9, 0]])


def look_ups(x, k):
    modes = [{"mode": "clip"}, {"mode": "fill"}, {"mode": "fill", "fill_value": 2.0}]
    found = [x.at[k].get(**mode) for mode in modes] + [x[:, k[0], 2:5], x[k[:2], :, k[:2]]]
    window = jax.vmap(lambda x, k: lax.dynamic_slice(x, k, (2, 4)))
    found += [window(x, k), jax.vmap(window, (None, 0))(x, jnp.stack([k, k[::-1]]))]
    return [*found, jnp.take_along_axis(x, k[:, None], 2), lax.dynamic_slice(x[0], k[2], (2, 4))]


def updates(x, k):
    put = jax.vmap(lambda x, k: lax.dynamic_update_slice(x, 2 * x[:2, :3], k))
    found = [x.at[k].add(x[:2]), x.at[k].add(x[:2], mode="clip"), x.at[:, k[1], 4:].set(1.0)]
    return [*found, put(x, k), lax.dynamic_update_slice(x[0], x[1, :2, :3], k[2])]


def moves(x):
    found = [x.T[::2, 1:], x[::-1], lax.reshape(x, (12, 10), (2, 0, 1)), jnp.tile(x, (1, 2, 1))]
    found += [*jnp.split(x, [1], 1), *jnp.unstack(x, axis=1), jnp.stack([x, -x], 2), jnp.copy(x)]
    pads = [(1, -1, 0), (-1, 2, 1), (0, 0, 2)]
    return [*found, lax.pad(x, 3.0, pads), jnp.append(x[:1, :1].squeeze(), jnp.arange(3.0))]


def reductions(x):
    plain = [jnp.sum, jnp.prod, jnp.max, jnp.min]
    found = [f(x, axis) for f in plain for axis in (1, 2, (0, 2))]
    found += [f(x > -1, axis) for f in (jnp.all, jnp.any, jnp.sum) for axis in (1, 2)]
    running = [lax.cumsum, lax.cumprod, lax.cummax, lax.cummin]
    found += [f(x, 2, reverse) for f in running for reverse in (False, True)]
    return [*found, x.argmax(1), x.argmin(2), jnp.sort(x, 1), jnp.argsort(x.round(), 2)]


def products(x):
    pairs = (x[..., None, None] * x.reshape(6, 20)).sum((1, 3))
    return [pairs, x @ x[0].T, jnp.einsum("abc,adc->bad", x, x), jnp.einsum("abc,abc->", x, x)]


def loops(x, k):
    def step(total, row):
        total = lax.switch(row[1], [jnp.sin, jnp.cos], total + row[0] * x[0])
        return total, total.sum(axis=0)

    return [lax.scan(step, x[1], (x, k[:, 0]), reverse=reverse) for reverse in (False, True)]


def extreme(x):
    alone = [jnp.abs, jnp.ceil, jnp.floor, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sign]
    alone += [jnp.sqrt, jnp.square, jnp.tanh, jnp.round, lax.round, jnp.isfinite, lax.logistic]
    alone += [special.erf, special.erfc, special.erfinv, special.log_ndtr, special.ndtr, lax.rsqrt]
    pairs = [jnp.maximum, jnp.minimum, jnp.power, jnp.divide, jnp.subtract, jnp.logaddexp]
    pairs += [jnp.equal, jnp.not_equal, jnp.less, jnp.less_equal, jnp.greater, jnp.greater_equal]
    found = [f(x) for f in alone] + [f(x, x[:, None]) for f in pairs]
    found += [x.astype(kind) for kind in (int, "int32", "uint32", bool)] + [x**3, x**-2, x**0]
    found += [jnp.searchsorted(jnp.sort(x), x, side) for side in ("left", "right")]
    return [
        *found,
        special.gammaln(abs(x[1:7])),
        x.max(),
        x[:-1].max(),
        x.argmax(),
        x[:-1].view(int),
        jnp.polyval(x[1:5], x[:7]),
    ]


def whole_numbers(k):
    by = np.array([[3], [-4]])
    found = [k // by, k % by, lax.div(k, 3), lax.rem(k, 3), k & 6, k | 6, k ^ 6, ~k, 1.5**k]
    return [*found, lax.select_n(jnp.clip(k, 0, 2).astype("int32"), k, -k, k * k), jnp.eye(3)[k]]


def derivatives(x, k):
    def total(x):
        return sum(jnp.nansum(jnp.sin(y)) for y in look_ups(x, k) + moves(x) + products(x))

    return jax.jvp(jax.grad(total), (x,), (x,))


CASES = {
    look_ups: (X, PLACES),
    updates: (X, PLACES),
    moves: (X,),
    reductions: (X,),
    products: (X,),
    loops: (X, PLACES),
    extreme: (ODD,),
    whole_numbers: (WHOLE,),
    derivatives: (X, PLACES),
}


@pytest.mark.parametrize("function", CASES, ids=lambda f: f.__name__)
def test_numpy_gives_what_xla_does(function):
    given, compiled = CASES[function], jax.jit(function)
    run = pickle.loads(pickle.dumps(interpreted(compiled.trace(*given), 1).compile()))
    assert not run.routine.cost.parts
    pairs = zip(*map(jax.tree.leaves, (run(*given), compiled(*given))), strict=True)
    for place, (found, expected) in enumerate(pairs):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), place
        if found.dtype.kind == "f":
            np.testing.assert_allclose(found, expected, 1e-11, 1e-13, err_msg=str(place))
        else:
            np.testing.assert_array_equal(found, expected, err_msg=str(place))


def test_those_cases_try_every_rule_of_arithmetic():
    def names(closed):
        for each in Equations(closed, [1] * len(closed.in_avals)).equations:
            yield each.primitive.name
            inner = each.settings.get("branches") or [each.settings.get("jaxpr")]
            yield from (name for body in inner if body for name in names(body))

    tried = {
        name for f, given in CASES.items() for name in names(jax.jit(f).trace(*given).lojax.jaxpr)
    }
    assert set(rules.ELEMENTWISE) - tried <= {"polynomial"}  # which only the newest JAX has


def test_much_work_is_left_to_xla():
    square = jax.jit(jnp.square)
    assert interpreted(square.trace(X), 3)
    assert not interpreted(square.trace(X), 1e6)
    assert not interpreted(square.trace(jax.ShapeDtypeStruct((10**9,), float)), 1)


def test_what_numpy_lacks_is_compiled_by_itself():
    def function(x, key):
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(key), 1), (3, 3))
        for _ in range(200):
            x = jnp.sin(x) + 0.1
        return jnp.linalg.inv(x + noise)

    given, whole = (X[0, :, :3], np.array(5)), jax.jit(function)
    run = interpreted(whole.trace(*given), 1).compile(kept=True)
    assert run.routine.cost.parts
    np.testing.assert_allclose(pickle.loads(pickle.dumps(run))(*given), whole(*given), 1e-10)
    np.testing.assert_allclose(run_briefly(jnp.linalg.inv)(X[0, :, :3]), np.linalg.inv(X[0, :, :3]))


def around_a_long_loop(before, rate):
    def function(x):
        for _ in range(100):
            x = before(x)

        def loop(row):
            return lax.scan(lambda y, _: (rate * jnp.cos(y) + row, None), row, length=20_000)[0]

        return lax.map(loop, x[:, 0])

    return jax.jit(function)


def test_a_long_loop_is_compiled_once_for_all_the_programs_around_it(monkeypatch):
    compiled, usual = [], cache.Compiled.of
    monkeypatch.setattr(cache.Compiled, "of", lambda *a, **k: compiled.append(a) or usual(*a, **k))
    for before, rate, count in [(jnp.sin, 0.31, 1), (jnp.tanh, 0.31, 1), (jnp.tanh, 0.32, 2)]:
        whole = around_a_long_loop(before, rate)
        run = interpreted(whole.trace(X), 1).compile()
        np.testing.assert_allclose(run(X), whole(X), 1e-12)
        assert len(compiled) == count


def test_the_steps_of_a_map_go_on_threads_unless_it_is_on_one(monkeypatch):
    whole, threads, usual = around_a_long_loop(jnp.sin, 0.3), set(), Part.__call__
    monkeypatch.setattr(cores, "thread_count", lambda: 2)
    monkeypatch.setattr(Part, "__call__", lambda *a: threads.add(current_thread()) or usual(*a))
    monkeypatch.setattr(interpreter, "_WORTH_A_THREAD", 0.0)
    run = interpreted(whole.trace(X), 1).compile()
    np.testing.assert_allclose(run(X), whole(X), 1e-12)
    assert threads and current_thread() not in threads
    threads.clear()
    outer = cores.map_on_devices(lambda x: (run(x), current_thread())[1], [X, -X])
    assert threads == set(outer)


def test_a_policy_table_needs_no_compiling_and_is_the_same_with_it(monkeypatch):
    def table(choose, unused):
        monkeypatch.setattr(programs, "interpreted", choose)
        model = declare(follow_up=unused)  # which changes nothing but the compiled code's name
        fit = st.mle(model, panel, fixed={"fecund": 0.6}, progress=False)
        found = fit.counterfactual(st.Scenario("cheap", covariates={"price": 0.5}))
        return found[["difference", "difference_se"]].to_numpy(), fit.standard_errors()

    def noting(traced, runs):
        found = in_numpy[traced.fun_name, runs] = interpreted(traced, runs)
        return found

    monkeypatch.setenv("STRUCTEST_CACHE", "off")
    panel, in_numpy = declare().simulate(TRUE, 400), {}
    found, expected = table(noting, 11), table(lambda *_: None, 12)
    brief = [routine for (_, runs), routine in in_numpy.items() if runs < np.inf]
    assert len(brief) >= 4 and all(brief)
    assert np.isfinite(found[0][0]).all() and abs(found[0][0, 0]) > 0.1
    for ours, compiled in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, compiled, rtol=1e-7, atol=1e-12)
