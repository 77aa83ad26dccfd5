import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import structest as st

PLAIN = st.Hazard("1", time="stop", event="event", entry="start", unit="id")
TYPED = PLAIN.replace(types=2)
VALUES = {"const": -1.0, "shape": 1.5, "shift_type1": 1.2, "prior_type1": -0.5}
WRAPPED = {"const_type0": -1.0, "const_type1": 0.2, "shape": 1.5, "prior_type1": -0.5}
SHARES = np.array([1, np.exp(-0.5)]) / (1 + np.exp(-0.5))
WAIT = stats.weibull_min(1.5, scale=np.exp(-np.array([-1.0, 0.2]) / 1.5))
S, F = WAIT.sf, WAIT.pdf


def table(*rows):
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event"])


def likelihoods(model, values, rows):
    data = model.read(rows)
    return np.exp(jax.jit(model.loglik)(values, data.bare()))[np.argsort(data.units.ids)]


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (TYPED, VALUES),
        (st.Mixture(PLAIN, varying="const"), WRAPPED),
        (st.Mixture(PLAIN.replace(unit=None), varying="const", unit="id"), WRAPPED),
    ],
)
def test_each_stretch_is_conditioned_on_lasting_until_it(model, values):
    rows = table((1, 3, 4, 1), (1, 0.5, 1, 0), (1, 1.5, 2, 0), (2, 0, 0.3, 0), (2, 0.1 * 3, 2, 1))
    gaps = [(S, 1, 0.5), (S, 2, 1.5), (F, 4, 3)]
    first = np.prod([SHARES @ end(stop) / (SHARES @ S(start)) for end, stop, start in gaps])
    assert_allclose(likelihoods(model, values, rows), [first, SHARES @ F(2)])


def test_repeated_events_on_one_clock_sift_no_one():
    rows = table((1, 1, 2, 1), (1, 2, 3, 1), (1, 4, 5, 0))
    expected = SHARES @ (F(2) / S(1) * F(3) / S(2) * S(5) / S(4))
    assert_allclose(likelihoods(TYPED, VALUES, rows), expected)


def test_a_named_spell_tells_a_return_from_a_new_spell():
    rows = table((1, 0, 1, 0), (1, 2, 3, 1), (1, 0, 4, 1)).assign(birth=[1, 1, 2])
    new = SHARES @ (S(1) * F(3) * F(4)) / (SHARES @ S(2))
    back = SHARES @ (S(1) * F(4)) * (SHARES @ (F(3) * F(4))) / (SHARES @ (S(2) * F(4)))
    assert_allclose(likelihoods(TYPED, VALUES, rows), new)
    assert_allclose(likelihoods(TYPED.replace(spell="birth"), VALUES, rows), back)


@pytest.mark.parametrize("spells", [1, 3])
def test_splitting_and_shuffling_rows_changes_nothing(spells):
    random, count = np.random.default_rng(spells), 12
    start = random.uniform(0, 1, count) * (np.arange(count) % spells == 0)
    rows = pd.DataFrame({"id": np.arange(count) // spells, "start": start})
    rows = rows.assign(stop=start + random.exponential(2, count), event=random.random(count) < 0.7)
    rows["x"] = random.normal(size=count)
    cut = (rows.start + random.random(count) * (rows.stop - rows.start)).to_numpy()
    halves = rows.assign(stop=cut, event=False), rows.assign(start=cut.astype("float32"))
    split = pd.concat(halves).sample(frac=1, random_state=0)
    model = TYPED.replace(formula="x", baseline="piecewise", breaks=(1,))
    values = VALUES | {"x": 0.4, "t_1": -0.3}
    assert_allclose(likelihoods(model, values, split), likelihoods(model, values, rows), rtol=1e-5)
    curves = (jax.jit(model.outcomes)(values, model.read(each)) for each in (split, rows))
    assert_allclose(*(curve["survival"] for curve in curves), rtol=1e-5)


def test_an_event_a_rounding_error_past_a_break_is_in_the_piece_before():
    model = st.Hazard("1", baseline="piecewise", breaks=(1,), time="years")
    rows = pd.DataFrame({"years": [1 + 4e-16, float(np.float32(32.1) - np.float32(31.1)), 2]})
    found = likelihoods(model, {"const": 0.0, "t_1": np.log(3)}, rows)
    assert_allclose(found, [np.exp(-1), np.exp(-1), 3 * np.exp(-4)])


def test_open_ends_of_an_interval_are_censoring():
    model = st.Hazard("1", baseline="exponential", interval=("low", "high"), entry="start")
    rows = pd.DataFrame(
        {"low": [np.nan, -np.inf, 1], "high": ["2", "3", "+Inf"], "start": [0, 1, 0]}
    )
    found = likelihoods(model, {"const": 0.0}, rows)
    assert_allclose(found, [1 - np.exp(-2), 1 - np.exp(-2), np.exp(-1)])


def test_periods_of_one_spell_without_their_entry_are_refused():
    rows = table(*((i, 0, t, t == 2 + i % 3) for i in range(12) for t in range(1, 3 + i % 3)))
    with pytest.raises(st.DataError, match="`entry`"):
        st.mle(PLAIN.replace(entry=None), rows)
