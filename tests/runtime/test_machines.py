import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.runtime import cores, xla
from structest.runtime.cache import prepare_folder

CLEAN = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
COUNTS = pd.DataFrame({"y": [1, 2, 0, 3, 1], "x": [0, 1, 1, 2, 3]})


def python(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *arguments], env=CLEAN | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_any_number_of_devices_gives_the_same_numbers():
    script = Path(__file__).with_name("on_devices.py")
    runs = {n: json.loads(python(script, JAX_NUM_CPU_DEVICES=str(n))) for n in (1, 3, 8, 40)}
    for devices, (threads, *numbers) in runs.items():
        assert threads == devices and np.isfinite(numbers).all()
        np.testing.assert_allclose(numbers, runs[1][1:], rtol=0, atol=1e-8)


def test_a_late_thread_holds_no_other_up(monkeypatch):
    monkeypatch.setattr(cores, "thread_count", lambda: 3)
    last_is_done = threading.Event()

    def work(item):
        if item == 0:
            assert last_is_done.wait(60)
        if item == 9:
            last_is_done.set()
        return jnp.asarray(item)

    assert cores.map_on_devices(work, range(10)) == list(range(10))


@pytest.mark.parametrize(
    ("files", "allotted", "expected"),
    [
        ({}, "", 64),
        ({}, "6", 6),
        ({"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/step/cpu.max": "max 100"}, "", 64),
        ({"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/cpu.max": "250 100\n"}, "6", 3),
        (
            {
                "proc/self/cgroup": "5:memory:/\n4:cpu,cpuacct:/pod",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "400\n",
                "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100\n",
                "sys/fs/cgroup/cpu,cpuacct/pod/cpu.cfs_quota_us": "-1\n",
                "sys/fs/cgroup/cpu,cpuacct/pod/cpu.cfs_period_us": "100\n",
            },
            "",
            4,
        ),
    ],
)
def test_cores_are_those_that_the_process_may_use(tmp_path, monkeypatch, files, allotted, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "environ", {"SLURM_CPUS_PER_TASK": allotted})
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.usable_cores(tmp_path) == expected


@pytest.mark.parametrize(
    "start", ["import structest, jax", "import jax; jax.numpy.ones(3).sum(); import structest"]
)
def test_products_are_right_in_any_order_of_imports_and_nothing_leaks(start):
    code = (
        f"import os; before = dict(os.environ); {start};"
        "from structest.runtime.xla import check_arithmetic; check_arithmetic();"
        "print([n for n, v in os.environ.items() if n[:4] in 'JAX_ XLA_' and before.get(n) != v])"
    )
    assert python("-c", code, XLA_FLAGS="--xla_cpu_enable_fast_math=false").strip() == "[]"


def test_wrong_arithmetic_stops_the_first_read(monkeypatch):
    right = xla._broadcast_product
    monkeypatch.setattr(
        xla, "_broadcast_product", lambda xp, *given: right(xp, *given) + (xp is jnp)
    )
    xla.check_arithmetic.cache_clear()
    with pytest.raises(st.EstimationError, match="multiplies matrices wrongly.*Upgrade jax"):
        st.Poisson("y ~ x").read(COUNTS)


def test_the_cache_is_private_bounded_and_heals(tmp_path):
    from jax._src.compilation_cache import compress_executable

    folder, whole = (
        prepare_folder(tmp_path),
        compress_executable(np.random.default_rng(0).bytes(999)),
    )
    (folder / "cut-cache").write_bytes(whole[:500])
    (folder / "empty-cache").touch()
    for age, name in enumerate(["new", "recent", "old"]):
        (folder / f"{name}-cache").write_bytes(whole)
        os.utime(folder / f"{name}-cache", (time.time() - 1000 * age,) * 2)
    prepare_folder(tmp_path, most_bytes=2 * len(whole))
    assert {entry.name for entry in tmp_path.rglob("*-cache")} == {"new-cache", "recent-cache"}
    assert os.name == "nt" or tmp_path.stat().st_mode & 0o077 == 0


def test_entries_of_earlier_releases_are_deleted_since_they_may_hold_microdata(tmp_path):
    (tmp_path / "compiled").mkdir()
    for name in ("jit_both-1-cache", "compiled/program-1-cache", "compiled/.checked"):
        (tmp_path / name).touch()
    prepare_folder(tmp_path)
    assert not list(tmp_path.rglob("*-cache"))


@pytest.mark.parametrize("caller", ["script", pytest.param("command", marks=pytest.mark.slow)])
def test_compiled_code_is_kept_and_holds_no_microdata(tmp_path, caller):
    code = """
import sys, pandas as pd, structest as st
import jax
if sys.argv[2] == "command":
    from structest.runtime.cache import enable_compilation_cache
    enable_compilation_cache()
rows = pd.read_csv(sys.argv[1])
for model in (st.Logit("hiv ~ income"), st.Hazard("income", time="time", event="hiv")):
    fit = st.mle(model, rows)
    fit.counterfactual(st.Scenario("more", covariates={"income": lambda x: x + 1}))
    fit.counterfactual("baseline", interval="bootstrap", draws=3)
    model.predict(fit)
income = rows["income"].to_numpy()
def loglik(p, row):
    return -((jax.numpy.asarray(income)[row["person"].astype(int)] / 1e6 - p["mean"]) ** 2)
people = {"person": rows.index}
st.mle(loglik, people, start={"mean": 0.0})
own = st.Likelihood(loglik, {"mean": 0.0}, outcome=loglik)
own.loglik({"mean": 0.0}, own.read(people))
st.mle(own, people).counterfactual(st.Scenario("more", parameters={"mean": 1.0}))
st.gmm(lambda p, row: jax.grad(loglik)(p, row), people, start={"mean": 0.0})
if sys.argv[2] == "script":
    jax.jit(lambda x: x * rows["income"].to_numpy())(2.0)
"""
    random = np.random.default_rng(0)
    income = random.integers(1, 10**6, 300) + 0.123046875
    rows = {"hiv": random.integers(0, 2, 300), "income": income, "time": 1 + random.random(300)}
    pd.DataFrame(rows).to_csv(tmp_path / "d.csv", index=False)
    python("-c", code, tmp_path / "d.csv", caller, XDG_CACHE_HOME=str(tmp_path))
    entries = [zlib.decompress(entry.read_bytes()) for entry in tmp_path.rglob("*-cache")]
    assert len(entries) > 4
    assert not any(value.tobytes() in entry for value in income for entry in entries)


def test_the_cache_can_be_turned_off(tmp_path):
    code = """
import pandas as pd, structest as st
print(st.mle(st.Poisson("y ~ 1"), pd.DataFrame({"y": [1, 2, 3]})).converged)
"""
    python("-c", code, XDG_CACHE_HOME=str(tmp_path), STRUCTEST_CACHE="off")
    assert not list(tmp_path.iterdir())


COMPILING = """
import structest, jax, jax.numpy as jnp
def long(x):
    for k in range(1500):
        x = jnp.sort(x * k)
    return x
lowered = jax.jit(long).lower(jnp.ones(9))
print("compiling", flush=True)
lowered.compile()
"""
BACKGROUND = """
import threading, time, structest
threading.Thread(target=time.sleep, args=[600], name=structest._startup.COMPILING_THREAD).start()
import jax
print("searching", flush=True)
time.sleep(600)
"""
RUNNING = """
import jax, sys
from structest.cli import app
from structest.cli.jobs import fit
def endless(*_):
    run = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x))
    run(3.0)
    print("running", flush=True)
    run(1.0).block_until_ready()
fit.run_fit, sys.argv = endless, ["structest", "fit", "spec.toml", "--out", "run"]
app.main()
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows sends Ctrl-C to a whole console")
@pytest.mark.parametrize(
    "code",
    [COMPILING, BACKGROUND, RUNNING],
    ids=["script compiling", "compiling ahead", "command running"],
)
def test_ctrl_c_ends_with_status_130(code):
    with subprocess.Popen(
        [sys.executable, "-c", code],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as run:
        try:
            run.stdout.readline()
            time.sleep(0.3)
            run.send_signal(signal.SIGINT)
            assert run.wait(120) == 130
        finally:
            run.kill()


@pytest.mark.skipif(os.name == "nt", reason="Windows does not fork")
def test_a_forked_pool_is_refused_by_name():
    fit = st.mle(st.Poisson("y ~ x"), COUNTS)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(st.SpecificationError, match="ProcessPoolExecutor forks.*spawn"):
            st.bootstrap(fit, 3, executor=pool)
        with pytest.raises(st.SpecificationError, match="ProcessPoolExecutor forks"):
            st.mle(fit.model, COUNTS, starts=2, executor=pool)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: st.Hazard("x", time="t", event="y", types=10**9), "less than or equal to 32"),
        (lambda: st.mle(st.Poisson("y ~ x"), COUNTS, starts=10**12), "limit is 10,000"),
        (lambda: st.gmm(st.Linear("y ~ x"), COUNTS, starts=10**12), "limit is 10,000"),
        (lambda: st.bootstrap(st.mle(st.Poisson("y ~ x"), COUNTS), 10**12), "limit is 1,000,000"),
        (lambda: st.Uganda().simulate({}, 10**12), "limit of 20,000,000"),
        (
            lambda: st.gmm(st.Linear("y ~ x"), COUNTS, step=0.1, optimizer="scipy-powell"),
            'Unknown optimizer "scipy-powell".*scipy-nelder-mead',
        ),
    ],
)
def test_an_absurd_setting_is_refused_with_its_limit(call, message):
    with pytest.raises(st.SpecificationError, match=message):
        call()


@pytest.mark.parametrize("library", [np, jnp])
def test_running_out_of_memory_gives_the_remedies(library, monkeypatch, command):
    def exhaust(*_):
        jax.block_until_ready(library.ones(2**55))

    monkeypatch.setattr(st.Poisson, "prepare", exhaust)
    with pytest.raises(st.EstimationError, match="ran out of memory.*STRUCTEST_MEMORY_MB"):
        st.mle(st.Poisson("y ~ x"), COUNTS)
    monkeypatch.setattr("structest.cli.jobs.check.run_check", exhaust)
    status, printed = command("check", "any.csv")
    assert status == 1 and "ran out of memory" in printed
