import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import structest as st
from tests.toys import Normal


@pytest.mark.parametrize("library", [jnp, np])
def test_the_delta_method_has_its_closed_form_with_jax_or_numpy(fit, library):
    table = st.delta_method(fit, lambda p: {"up": library.exp(p["b"]), "both": [p["a"], p["b"]]})
    se = fit.standard_errors()
    assert list(table.index) == ["up", "both[0]", "both[1]"]
    assert_allclose(table.se, [np.exp(fit.params["b"]) * se["b"], se["a"], se["b"]], rtol=1e-7)


def test_a_sum_can_be_identified_when_its_parts_are_not(fit, flat_fit):
    with pytest.warns(st.IdentificationWarning, match='determine "b":'):
        table = st.delta_method(flat_fit, lambda p: {"b": p["b"], "sum": p["b"] + p["twin"]})
    assert np.isnan(table.se["b"])
    assert table.se["sum"] == pytest.approx(fit.standard_errors()["b"])
    with pytest.raises(st.EstimationError, match='"b = 0": not identified'):
        st.wald_test(flat_fit, "b")


def test_wald_tests_match_statsmodels(fit, survey):
    theirs = smf.ols("y ~ x", survey).fit(cov_type="HC0")
    for ours, formula in [
        ({"a": 1, "b": 0.5}, "Intercept = 1, x = 0.5"),
        ({"a": "b"}, "Intercept = x"),
        (["a", "b"], "Intercept = 0, x = 0"),
        (lambda p: [p["a"] - 2 * p["b"], 3 * p["a"] - 6 * p["b"]], "Intercept = 2 * x"),
    ]:
        test, expected = (
            st.wald_test(fit, ours, kind="sandwich"),
            theirs.wald_test(formula, scalar=True),
        )
        assert (test.statistic, test.p) == pytest.approx(
            (expected.statistic, expected.pvalue), rel=1e-4
        )


def test_restrictions_that_cannot_be_tested_are_refused(fit):
    with pytest.raises(st.EstimationError, match="involves no free parameter"):
        st.wald_test(fit, "twin")
    with pytest.raises(st.SpecificationError, match="contradict"):
        st.wald_test(fit, lambda p: [p["a"], p["a"] - 1])
    with pytest.raises(st.SpecificationError, match='Did you mean "sigma"'):
        st.delta_method(fit, lambda p: p["sigam"])


def test_the_likelihood_ratio_matches_statsmodels_and_counts_identified_directions(
    fit, flat_fit, survey
):
    restricted = st.mle(Normal(), survey, fixed={"b": 0.0})
    expected = smf.ols("y ~ x", survey).fit().compare_lr_test(smf.ols("y ~ 1", survey).fit())
    for pair in [(restricted, fit), (flat_fit, restricted)]:
        test = st.likelihood_ratio_test(*pair)
        assert (test.statistic, test.p, test.df) == pytest.approx(expected)
    with pytest.raises(st.SpecificationError, match="different samples"):
        st.likelihood_ratio_test(restricted, st.mle(Normal(), survey.assign(y=survey.y / 2)))
    with pytest.raises(st.SpecificationError, match="not chi-squared"):
        st.likelihood_ratio_test(restricted, st.mle(Normal(), survey, cluster=survey.index % 20))
