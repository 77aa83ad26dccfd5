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
    programs._loaded.cache_clear()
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
    monkeypatch.setattr(programs, "_installation", lambda: ("other source",))
    assert [traces_in_a_new_process(model) for _ in range(2)] == [1, 0]


def test_a_damaged_or_deleted_program_is_written_anew(folder):
    traces_in_a_new_process(model := st.Fertility())
    (file,) = folder.glob("program-*")
    for spoil in (lambda: file.write_bytes(file.read_bytes()[:99]), file.unlink):
        spoil()
        assert [traces_in_a_new_process(model) for _ in range(2)] == [1, 0]


def test_a_model_with_a_users_code_is_always_traced(folder):
    class Changed(st.Fertility):
        pass

    extension = st.FertilityExtension(utility=lambda params, woman, choice: 0.1 * choice)
    for model in (Changed(), st.Fertility(extension=extension)):
        assert [traces_in_a_new_process(model) for _ in range(2)] == [1, 1]
    assert not list(folder.glob("program-*"))
