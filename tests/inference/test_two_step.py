import numpy as np
import pandas as pd
import pytest

import structest as st


def gap(p, row):
    return row["y"] - p["a"] - p["slope"] * row["w"]


FIRST = st.Moments(lambda p, row: [row["x"] - p["mean"]], {"mean": 0.0})
START = {"a": 0.0, "slope": 0.0}
SECOND = {
    st.mle: st.Likelihood(
        lambda p, row: -(gap(p, row) ** 2) / 2,
        START,
        outcome=lambda p, row: p["a"] + p["slope"] * row["w"],
    ),
    st.gmm: st.Moments(lambda p, row: [gap(p, row)], START),
}


@pytest.fixture(scope="module")
def rows():
    x, shock, w = np.random.default_rng(0).normal(size=(3, 200))
    return pd.DataFrame(
        {"x": x + 1, "w": w + 3, "y": 2 * x + shock, "village": np.arange(200) // 5}
    )


@pytest.mark.parametrize("estimate", SECOND)
@pytest.mark.parametrize("cluster", [None, "village"])
def test_on_one_sample_the_errors_are_those_of_both_steps_stacked(rows, estimate, cluster):
    first = st.gmm(FIRST, rows, cluster=cluster)
    second = estimate(
        SECOND[estimate], rows, fixed={"slope": first.params["mean"]}, cluster=cluster
    )
    both = st.Moments(lambda p, row: [gap(p, row), row["x"] - p["slope"]], START)
    pd.testing.assert_frame_equal(
        st.two_step(first, second, same_sample=True).to_frame(),
        st.gmm(both, rows, cluster=cluster).to_frame("cluster" if cluster else "sandwich"),
    )


def test_an_independent_first_step_reaches_errors_and_policies(rows, tmp_path):
    first, model = st.gmm(FIRST, rows[:50], covariance="sandwich"), SECOND[st.mle]
    second = st.mle(model, rows[50:], fixed={"slope": first.params["mean"]}, covariance="hessian")
    fit = st.load(
        st.two_step(first, second, same_sample=False).save(tmp_path, data=True), model=model
    )
    error = rows["x"][:50].std(ddof=0) / 50**0.5
    expected = np.hypot(150**-0.5, rows["w"][50:].mean() * error)
    assert list(fit.standard_errors()) == pytest.approx([expected, error])
    effect = fit.counterfactual(st.Scenario("more", covariates={"w": lambda w: w + 2})).iloc[0]
    assert effect["difference_se"] == pytest.approx(2 * error)
    assert "two-step" in fit.summary()
    for refused in (st.bootstrap, st.jackknife, lambda fit: st.profile_likelihood(fit, "a")):
        with pytest.raises(st.SpecificationError, match="joins two steps"):
            refused(fit)
    with pytest.raises(st.SpecificationError, match="same units"):
        st.two_step(first, second, same_sample=True)
    with pytest.raises(st.SpecificationError, match="unrounded"):
        st.two_step(first, st.mle(model, rows[50:], fixed={"slope": 1.1}), same_sample=False)


def test_a_constant_that_equals_an_estimate_gets_no_error(rows):
    first = st.mle(
        lambda p, row: -50 * (row["x"] - p["a"]) ** 2,
        {"x": [1.0]},
        start={"a": 1.0},
        covariance="hessian",
    )
    model = st.Likelihood(lambda p, row: -((gap(p, row) - p["b"]) ** 2) / 2, START | {"b": 0.0})
    second = st.mle(model, rows, fixed={"a": first.params["a"], "slope": 1.0}, covariance="hessian")
    with pytest.raises(st.SpecificationError, match='"slope"'):
        st.two_step(first, second, same_sample=False)
    joined = st.two_step(first, second, same_sample=False, carried={"a": "a"})
    assert joined.standard_errors()["b"] == pytest.approx(np.hypot(0.1, 200**-0.5))
    assert joined.status["slope"] == "fixed"
