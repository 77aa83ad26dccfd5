import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import structest as st
from docs.examples import ROOT, run_blocks

ROWS = {"y": np.array([0.2, 0.9, 0.4])}


def loglik(p, row):
    return -((row["y"] - p["mean"]) ** 2) / 2


@pytest.mark.parametrize("bounds", [(None, None), (0.1, None), (None, 0.7), (-1, 2)])
def test_the_density_of_positions_has_the_mass_of_the_posterior_within_bounds(bounds):
    posterior = st.Posterior(
        loglik, ROWS, {"mean": (1, 2)}, start={"mean": 0.5}, bounds={"mean": bounds}
    )
    grid = np.linspace(-20, 20, 801)[:, None]
    density = jnp.exp(jnp.vectorize(posterior.log_density, signature="(k)->()")(grid))
    ends = [default if end is None else end for end, default in zip(bounds, (-20, 20), strict=True)]
    mass = quad(lambda m: np.exp(-np.sum((ROWS["y"] - m) ** 2) / 2) * norm.pdf(m, 1, 2), *ends)[0]
    assert 0.05 * float(density.sum()) == pytest.approx(mass, rel=1e-6)
    assert posterior.draws(posterior.starts(20))["mean"].between(*ends).all()


def test_a_missing_prior_and_a_survey_design_are_refused():
    with pytest.raises(st.SpecificationError, match="mean"):
        st.Posterior(loglik, ROWS, {}, start={"mean": 0.0})
    model = st.Likelihood(loglik, {"mean": 0.0})
    with pytest.raises(st.SpecificationError, match="clusters"):
        st.Posterior(model, model.read(ROWS).with_design(cluster=[1, 1, 2]), {"*": (0, 1)})


@pytest.mark.slow
def test_the_how_to_matches_the_reference_posterior(outside, tmp_path):
    reference = pd.read_csv(outside("posteriordb/reference_summaries.csv"))
    page = ROOT / "docs" / "how-to" / "posterior.md"
    _, chains, summary, effect = (value for _, value in run_blocks(page, tmp_path))
    assert np.ptp(chains["mean1"]) > 5  # both modes were found
    mean, sd = reference["mean"].to_numpy(), reference["sd"].to_numpy()
    np.testing.assert_array_less(np.abs(summary["mean"] - mean), 0.1 * sd)
    np.testing.assert_allclose(summary["sd"], sd, rtol=0.1)
    assert summary["r_hat"].max() < 1.01
    at_the_mean = mean[4] * (norm.cdf((mean[0] + 2) / mean[2]) - norm.cdf(mean[0] / mean[2]))
    assert effect.loc[0.5].item() == pytest.approx(at_the_mean, rel=0.02)
