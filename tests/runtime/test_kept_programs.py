import gc
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import structest as st
from structest.runtime import cache, programs
from structest.runtime.programs import KeptProgram

TRACED = []


def scaled(model, factor, x):
    TRACED.append(x.shape)
    return {"y": jnp.cumsum(jnp.exp(x)) * factor * model.types}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    usual = {name: jax.config.values[name] for name in (cache._FOLDER, cache._LEAST_SECONDS)}
    cache._update({cache._FOLDER: cache._own_folder()})
    yield tmp_path / "structest" / "compiled"
    cache._update(usual)


def traces_in_a_new_process(model, factor=2, size=3):
    programs._CODE.clear()
    TRACED.clear()
    found = KeptProgram(lambda *given: scaled(*given), statics=2)(model, factor, np.zeros(size))
    np.testing.assert_array_equal(found["y"], np.arange(1, size + 1) * factor * model.types)
    return len(TRACED)


def test_a_program_is_traced_again_only_if_something_that_it_depends_on_changed(
    folder, monkeypatch
):
    model = st.Fertility(types=2)
    assert [traces_in_a_new_process(model) for _ in range(2)] == [1, 0]
    assert traces_in_a_new_process(model, factor=3) == traces_in_a_new_process(model, size=4) == 1
    assert traces_in_a_new_process(model.replace(types=3)) == 1
    assert traces_in_a_new_process(model.replace(survival_shape=2.5)) == 1
    monkeypatch.setenv("STRUCTEST_SOLVER", "jax")
    assert traces_in_a_new_process(model) == 1
    monkeypatch.setattr(cache, "_installation", lambda: ("other source",))
    assert [traces_in_a_new_process(model) for _ in range(2)] == [1, 0]


def test_a_damaged_or_deleted_program_is_written_anew(folder):
    traces_in_a_new_process(model := st.Fertility())
    (file,) = folder.glob("program-*")
    for spoil in (lambda: file.write_bytes(file.read_bytes()[:99]), file.unlink):
        spoil()
        assert [traces_in_a_new_process(model) for _ in range(2)] == [1, 0]


def test_a_users_model_is_found_by_what_its_functions_compute(folder):
    def extended(cost):
        extension = st.FertilityExtension(utility=lambda p, woman, choice: np.sum(cost) * choice)
        return st.Fertility(extension=extension)

    assert [traces_in_a_new_process(extended(cost)) for cost in (0.1, 0.1, 0.2)] == [1, 0, 1]
    assert [traces_in_a_new_process(extended(np.ones(9))) for _ in range(2)] == [1, 1]
    assert len(list(folder.glob("program-*"))) == 2


def test_nothing_is_kept_once_the_source_has_changed_under_the_process(folder, monkeypatch):
    model, usual = st.Fertility(), cache.IMPORTED_FILES
    traces_in_a_new_process(model, size=2)
    monkeypatch.setattr(cache, "IMPORTED_FILES", usual | {st.__file__: (0, 0)})
    assert [traces_in_a_new_process(model, size=size) for size in (2, 3)] == [1, 1]
    assert len(list(folder.glob("program-*"))) == 1


def test_names_that_jax_has_moved_cost_only_the_cache(folder, monkeypatch):
    for name in ("jax._src.compilation_cache", "jax.experimental.serialize_executable"):
        monkeypatch.setitem(sys.modules, name, None)
    (folder / "jit_f-cache").write_bytes(b"unreadable")
    cache.prepare_folder(folder.parent)
    assert [traces_in_a_new_process(st.Fertility()) for _ in range(2)] == [1, 1]


def test_the_code_of_dropped_models_is_freed(monkeypatch):
    def run(shift):
        model = st.Likelihood(lambda p, row: -((row["y"] - shift - p["m"]) ** 2), {"m": 0.0})
        st.scores(model, {"m": 0.0}, model.read({"y": np.ones(3)}))
        code = next(reversed(programs._CODE.values()))
        return [weakref.ref(each) for each in (model, *code.jitted.values())]

    monkeypatch.setattr(programs, "_MOST_DROPPED", 1)
    first = run(0.0)
    for shift in (1.0, 2.0):
        gc.collect()
        run(shift)
    gc.collect()
    assert [each() for each in first] == [None] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_code_is_dropped_before_it_takes_all_the_regions_of_memory(monkeypatch):
    rows, model = {"y": np.arange(5.0)}, st.Fertility()
    KeptProgram(scaled, statics=2)(model, 2, np.zeros(3))
    held = weakref.ref(next(reversed(programs._CODE.values())))
    for most, dropped in ((10**9, False), (10, True)):
        monkeypatch.setattr(programs, "_most_regions", lambda most=most: most)
        programs._is_crowded.cache_clear()
        fit = st.mle(lambda p, row: -((row["y"] - p["mean"]) ** 2), rows, start={"mean": 0.0})
        assert fit.params["mean"] == pytest.approx(2.0) and (held() is None) == dropped
    programs._is_crowded.cache_clear()
