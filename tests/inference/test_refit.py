from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import structest as st


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    z, w, shock = random.normal(size=(3, 300))
    x = z + w + shock
    columns = {"x": x, "z": z, "w": w, "y": x + shock * (1 + z**2), "village": np.arange(300) // 5}
    return pd.DataFrame(columns | {"births": random.poisson(np.exp(0.2 * x))})


def assert_same(found, right):
    columns = ["estimate", "se"]
    assert_allclose(found.to_frame()[columns], right.to_frame()[columns], rtol=1e-5)


@pytest.mark.parametrize(
    ("estimate", "model", "options"),
    [
        (st.mle, st.Poisson("births ~ x"), {"penalty": {"*": (0.5, 0.1)}}),
        (st.gmm, st.Linear("y ~ [x ~ z + w]"), {}),
        (
            st.gmm,
            st.Linear("y ~ [x ~ z + w]"),
            {"weighting": "two-step", "weight_matrix": [1, 9, 2]},
        ),
    ],
)
def test_a_saved_fit_is_estimated_again_as_if_afresh(rows, estimate, model, options, tmp_path):
    fit = estimate(model, rows, cluster="village", **options)
    assert_same(fit.refit(rows[:200]), estimate(model, rows[:200], cluster="village", **options))
    loaded = st.load(fit.save(tmp_path), data=rows)
    assert loaded.estimator == fit.estimator
    held = estimate(model, rows, cluster="village", fixed={"const": 0.3}, **options)
    assert_same(loaded.refit(fixed={"const": 0.3}), held)


def test_a_fit_of_the_first_release_is_estimated_again():
    fit = st.load(Path(__file__).parents[1] / "project" / "format_1" / "result")
    assert (fit.estimator.starts, fit.estimator.em_steps) == (2, 2)
    assert fit.refit().loglik == pytest.approx(fit.loglik, abs=0.02)


def test_other_levels_and_an_unknown_design_are_refused(rows):
    rows = rows.assign(region=np.arange(300) // 100)
    model = st.Linear("y ~ C(region)")
    with pytest.raises(st.SpecificationError, match="region"):
        st.gmm(model, rows).refit(rows[:200])
    with pytest.raises(st.SpecificationError, match="clusters"):
        st.gmm(model, rows, cluster=rows.village.to_numpy()).refit(rows)


def test_a_fixed_value_that_strands_the_estimate_sends_the_search_back_to_its_start():
    def loglik(p, row):  # flat far from the data
        return jnp.log(0.01 + jnp.exp(-((row["y"] - p["size"] * p["unit"]) ** 2) / 2))

    sample = {"y": 2 + np.linspace(-1, 1, 21)}
    fit = st.mle(loglik, sample, start={"size": 0.0, "unit": 1.0}, fixed=["unit"])
    assert fit.params["size"] == pytest.approx(2)
    assert fit.refit(fixed={"unit": 50.0}).params["size"] == pytest.approx(0.04)
