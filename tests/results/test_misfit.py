"""A large gap marks the rows that its cell bears on, and no others."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import structest as st
from structest.core.status import RowStatus
from tests.toys import Normal

MORE = st.Scenario("more", parameters={"*": lambda value: 2 * value})


def conditions(p, row):
    means = {"a": "a", "a_again": "a", "b": "b"}
    return {name: row[name] - p[mean] for name, mean in means.items()}


TWO_MEANS = st.Moments(conditions, {"a": 0.0, "b": 0.0}, outcome=lambda p, row: dict(p))


def misfits(size, gap):
    rows = np.random.default_rng(0).normal([1.0, 1.0 + gap, 1.0], size=(size, 3))
    fit = st.gmm(TWO_MEANS, pd.DataFrame(rows, columns=["a", "a_again", "b"]))
    table = fit.counterfactual(MORE).set_index("outcome")
    return fit, table["status"].map(lambda words: RowStatus.read(words).misfit)


def test_a_rejected_moment_marks_only_the_outcomes_that_it_bears_on(tmp_path):
    fit, cells = misfits(2000, 0.5)
    assert cells["a"].startswith("a") and cells["b"] == ""
    page = st.report(fit, tmp_path / "a.html", scenarios=MORE).read_text(encoding="utf-8")
    assert f"the data reject the model in {cells['a']}" in page and "misses its data" in page


def test_a_small_gap_marks_nothing_though_a_large_sample_rejects_it():
    fit, cells = misfits(100_000, 0.04)
    assert fit.statistics["j_p"] < 1e-10 and not cells.any()


class WithErrors(Normal):
    def diagnostics(self, params, data):
        frame = data.frame.assign(predicted=np.asarray(self.mean(params, data)))
        groups = frame.rename(columns={"y": "observed"}).groupby(frame.x.abs() > 1)
        table = groups[["observed", "predicted"]].mean().set_axis(["near", "far"])
        return {"Mean by distance": table.assign(se=groups["observed"].sem().to_numpy())}

    def policy_outcomes(self, params, data, policy, by, observed):
        return {"mean": self.mean(params, data).mean(), "spread": jnp.asarray(params["sigma"])}


def test_a_likelihood_is_tested_on_the_cells_of_its_own_tables():
    x, shock = np.random.default_rng(0).normal(size=(2, 2000))
    for bend, marked in ((0.0, [False, False]), (0.5, [True, False])):
        fit = st.mle(WithErrors(), pd.DataFrame({"x": x, "y": 1 + x + bend * x**2 + shock}))
        words = fit.counterfactual(MORE)["status"]
        assert [" in mean by distance: " in each for each in words] == marked
