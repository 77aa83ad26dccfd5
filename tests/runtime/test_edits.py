import dataclasses
import functools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.core import edits
from structest.core.fingerprint import Fingerprint

ROWS = pd.DataFrame({"y": [1.0, 3.0]})


@pytest.fixture
def emptied(monkeypatch):
    """Counts the emptyings of the caches, and spares other tests the cost of real ones."""
    calls = []
    monkeypatch.setattr(edits, "forget_traces", lambda: calls.append(1))
    return calls


def script(text, **names):
    """The globals of a user's script."""
    names |= {"__name__": "script", "np": np, "jnp": jnp, "jax": jax, "pd": pd}
    names |= {"functools": functools, "dataclasses": dataclasses, "types": types}
    exec(text, names)
    return names


@pytest.mark.parametrize(
    ("source", "edit"),
    [
        ("A = 1\ndef f(): return A", "A = 1.0"),
        ("A = {'k': [1, 2]}\ndef f(): return A['k'][1]", "A['k'][1] = 3"),
        ("A = np.zeros(5000)\ndef f(): return A", "A[2500] = 1e-300"),
        ("A = jax.random.key(0)\ndef f(): return A", "A = jax.random.key(1)"),
        ("A = pd.DataFrame({'a': [1, 2], 'b': 'x'})\ndef f(): return A", "A.loc[1, 'a'] = 3"),
        ("A = 1\ndef f(): return [(lambda: A)() for _ in 'a']", "A = 2"),
        ("def g(): return 1\ndef f(): return g()", "def g(): return 2"),
        ("A = 1\ng = jax.jit(jax.vmap(lambda x: x * A))\ndef f(): return g", "A = 2"),
        ("A = 1\ng = jax.custom_jvp(abs); g.defjvp(lambda x, t: A)\nf = lambda: g", "A = 2"),
        ("A = [1]\ndef f(a=A): return a", "A[0] = 2"),
        ("A = np.ones(2)\nf = functools.partial(jnp.add, A)", "A += 1"),
        ("class C:\n a = 1\n def m(self): return self.a\nf = C().m", "C.a = 2"),
        ("@dataclasses.dataclass\nclass C:\n a: int\nc = C(1)\nf = lambda: c.a", "c.a = 2"),
        ("c = types.SimpleNamespace(a=1)\nf = lambda: c.a", "c.a = 2"),
        ("m = types.ModuleType('mine'); m.A = 1\nf = lambda: m.A", "m.A = 2"),
        ("m = types.ModuleType('mine'); m.A = 1\nf = lambda: getattr(m, 'A')", "m.A = 2"),
        ("A = 1\ndef f(n): return f(n - 1) if n else A", "A = 2"),
        ("g = jnp.exp\nf = lambda x: g(x)", "g = jnp.log"),
    ],
)
def test_a_fingerprint_follows_all_that_a_function_reads(source, edit, monkeypatch):
    monkeypatch.setitem(sys.modules, "script", types.ModuleType("script"))
    names = script(source)
    before = Fingerprint(names["f"]).digest
    assert before and before == Fingerprint(script("\n\n" + source, unrelated=1)["f"]).digest
    exec(edit, names)
    assert Fingerprint(names["f"]).digest not in (before, None)


@pytest.mark.parametrize(
    ("value", "is_data"),
    [
        (0.5, False),
        ({"low": 0.1, "high": 0.9}, False),
        (list("abcdefgh"), False),
        (np.ones(2), True),
        (jnp.ones(2), True),
        (pd.Series([1.0, 2.0]), True),
        (pd.Series([0.5] * 30, dtype="float64[pyarrow]"), True),
        ([0.5] * 30, True),
        (dict.fromkeys(range(30), 0.5), True),
    ],
)
def test_arrays_and_long_collections_count_as_data(value, is_data):
    assert Fingerprint(lambda: value).may_hold_data == is_data


def test_built_in_models_need_no_watching():
    for model in (st.Fertility(), st.Epidemic(), st.Uganda(), st.Mixture(st.Logit("y ~ x"))):
        found = Fingerprint(model)
        assert found.digest and not found.has_users_code


def test_a_function_that_counts_its_calls_is_not_edited(emptied):
    calls = []

    def loglik(p, row):
        calls.append(1)
        return -((row["y"] - p["m"]) ** 2)

    model = st.Likelihood(loglik, {"m": 0.0})
    data = model.read(ROWS)
    st.mle(model, data)
    traces = len(calls)
    st.mle(model, data)
    assert len(calls) == traces and not emptied


def test_a_function_that_reads_a_file_is_traced_at_every_fit(tmp_path):
    file = tmp_path / "shift.txt"
    model = st.Likelihood(lambda p, row: -((row["y"] - np.loadtxt(file) - p["m"]) ** 2), {"m": 0.0})
    for shift in (0, 1):
        file.write_text(str(shift))
        assert st.mle(model, ROWS).params["m"] == pytest.approx(2 - shift)


def test_an_edit_reaches_helpers_that_jax_has_compiled_and_data_that_were_read():
    names = script(
        "SHIFT = 0.0\nshifted = jax.jit(lambda y: y - SHIFT)\n"
        "def loglik(p, row): return -((shifted(row['y']) - p['m']) ** 2)\n"
        "def utility(p, state, choice): return choice * (p['m'] + SHIFT)"
    )
    static = st.Likelihood(names["loglik"], {"m": 0.0})
    dynamic = st.DynamicChoice(
        states={"k": (0, 1)},
        choices=(0, 1),
        utility=names["utility"],
        transition=lambda p, state, choice: {},
        periods=1,
        discount=0.9,
        start={"m": 0.0},
    )
    panel = dynamic.read(pd.DataFrame({"unit": [1], "period": 0, "choice": 1, "k": 0}))
    for names["SHIFT"] in (0.0, 1.0):
        shift = names["SHIFT"]
        assert st.mle(static, ROWS).params["m"] == pytest.approx(2 - shift)
        assert dynamic.loglik({"m": 0.0}, panel)[0] == pytest.approx(-np.log1p(np.exp(-shift)))
