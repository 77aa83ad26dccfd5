import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import structest as st
from build_tools.kernel_backend import compile_kernel, system_compiler
from structest.engine import kernel
from structest.engine.jax_path import sweeps
from structest.engine.program import Builder, Kind, Repeats
from structest.engine.sweep import run, run_for_total
from tests.engine.random_programs import every_sweep, random_case, repeated_case

PATHS = kernel, sweeps


@pytest.fixture(autouse=True)
def library():
    assert (loaded := kernel.load_library())
    yield loaded
    kernel.configure(loaded)


def padded(program, size=600):
    """With one shape for all, so that the JAX path compiles once."""
    return program._replace(ops=np.pad(program.ops, [(0, size - len(program.ops)), (0, 0)]))


def test_the_kernel_matches_the_jax_path_on_random_programs(library):
    native, reference = (jax.jit(partial(every_sweep, path)) for path in (kernel, sweeps))
    for seed in range(12):
        program, *rest = random_case(seed, ["normal", "logit"][seed % 2])
        expected = jax.tree.leaves(reference(padded(program), *rest))
        for bits in (128, 256, 512):
            kernel.configure(library, bits)
            found = jax.tree.leaves(native(padded(program), *rest))
            for ours, theirs in zip(found, expected, strict=True):
                assert np.abs(theirs).max() > 0.01
                np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(("shocks", "law"), [("normal", stats.norm), ("logit", stats.logistic)])
def test_the_shocks_match_scipy_far_into_the_tails(shocks, law):
    builder = Builder(shocks)
    (z,) = builder.inputs(1)
    program = builder.finish(
        np.array([f(0, z) for f in (builder.emax, builder.share, builder.log_share)])
    )
    z = np.append(np.linspace(-35, 35, 701), [-1e3, 1e3])
    emax, share, log_share = run(program, z[None])
    expected = z * special.ndtr(z) + law.pdf(z) if shocks == "normal" else np.logaddexp(0, z)
    np.testing.assert_allclose(emax, expected, rtol=1e-13, atol=1e-14)
    np.testing.assert_allclose(share, law.cdf(z), rtol=1e-12)
    np.testing.assert_allclose(log_share, law.logcdf(z), rtol=1e-13, atol=1e-14)
    assert np.isnan(run(program, np.array([[np.nan, np.inf, -np.inf]]))[0]).all()


@pytest.mark.parametrize("outputs", [1, 5])
def test_derivatives_in_either_mode_match_finite_differences(outputs):
    program, picks, (inputs, *directions, seeds) = random_case(1, "normal")
    program = program._replace(outputs=program.outputs[:outputs])

    def total(x):
        moved = inputs + jnp.tensordot(x, np.array(directions), 1)
        return jnp.sum(jnp.sin(run(program, moved, picks)) * seeds[:outputs])

    steps, x = 1e-5 * np.eye(2), np.zeros(2)
    for inner in (jax.jacfwd, jax.jacrev):
        slope = jax.jit(inner(total))
        np.testing.assert_allclose(slope(x), [(total(h) - total(-h)) / 2e-5 for h in steps], 1e-6)
        differences = [(slope(h) - slope(-h)) / 2e-5 for h in steps]
        for outer in (jax.jacfwd, jax.jacrev):
            np.testing.assert_allclose(jax.jit(outer(slope))(x), differences, rtol=1e-6)


@pytest.mark.parametrize("common", [0, 5, 12])
def test_repeats_match_one_run_for_each_with_two_derivatives(common):
    repeats = Repeats(3, common)
    program, picks, arrays = repeated_case(2, repeats)
    inputs, direction, _, seeds = arrays

    def one_by_one(x):
        runs = [run(program, jnp.vstack([x[:common], x[common + k :: 3]]), picks) for k in range(3)]
        return jnp.stack(runs, axis=1).reshape(seeds.shape)

    def with_derivatives(function):
        score = jax.value_and_grad(lambda x: jnp.sum(jnp.sin(function(x)) * seeds))
        return jax.jit(lambda x: jax.jvp(score, (x,), (direction,)))(inputs)

    pairs = [
        (with_derivatives(ours), with_derivatives(plain))
        for ours, plain in [
            (lambda x: run(program, x, picks, repeats), one_by_one),
            (lambda x: run_for_total(program, x, picks, repeats), lambda x: one_by_one(x).sum(0)),
        ]
    ]
    if common == 5:
        cases = {path: repeated_case(2, repeats, for_kernel=path is kernel) for path in PATHS}
        pairs.append([jax.jit(partial(every_sweep, k, repeats=repeats))(*cases[k]) for k in PATHS])
    for found, expected in pairs:
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            assert np.abs(theirs).max() > 0.01
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("repeats", [Repeats(2, 5), Repeats(1, 13), Repeats(1, -1)])
def test_repeats_that_would_read_beyond_the_inputs_are_refused(repeats):
    program, picks, (inputs, *_) = random_case(0, "logit")
    with pytest.raises(Exception, match="index that is out of range"):
        run(program, inputs, picks, repeats).block_until_ready()


@pytest.mark.parametrize(
    "where", ["kind", "first", "later row", "negative", "input", "pick", "output"]
)
def test_a_bad_index_is_refused_before_anything_runs(where):
    program, picks, (inputs, *_) = random_case(0, "logit")
    array, cell, value = {
        "kind": (program.ops, (-1, 0), len(Kind)),
        "first": (program.ops, (0, 0), Kind.INPUT),
        "later row": (program.ops, (-1, 2), len(program.ops) - 1),
        "negative": (program.ops, (-1, 5), -1),
        "input": (program.ops, (3, 1), len(inputs)),
        "pick": (picks, (0, 4), program.pick_rows[0]),
        "output": (program.outputs, 0, len(program.ops)),
    }[where]
    array[cell] = value
    with pytest.raises(Exception, match="index that is out of range"):
        run(program, inputs, picks).block_until_ready()


def test_without_the_library_the_jax_path_runs_with_a_notice(monkeypatch, tmp_path):
    monkeypatch.setattr(kernel, "library_path", lambda: tmp_path / "absent.so")
    monkeypatch.setattr(kernel, "load_library", kernel.load_library.__wrapped__)
    with pytest.warns(UserWarning, match="slower JAX solver runs"):
        assert kernel.solver_name() == "JAX"
    monkeypatch.setenv("STRUCTEST_SOLVER", "native")
    with pytest.raises(st.SpecificationError, match="STRUCTEST_SOLVER"):
        kernel.solver_name()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it preloads the sanitizer as Linux does")
def test_the_kernel_is_clean_under_the_address_sanitizer(tmp_path):
    compile_kernel(built := tmp_path / "kernel.so", ["-fsanitize=address", "-O1", "-Werror"])
    runtimes = [
        subprocess.check_output([*system_compiler(), f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    settings = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    for script in ("random_programs", "lane_functions"):
        done = subprocess.run(
            [sys.executable, "-m", f"tests.engine.{script}", built],
            env=os.environ | settings | {"JAX_NUM_CPU_DEVICES": "4"},
            capture_output=True,
            text=True,
        )
        assert done.stdout.strip() == "done" and not done.returncode, done.stderr[-3000:]
