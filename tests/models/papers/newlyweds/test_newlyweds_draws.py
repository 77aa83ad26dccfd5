import jax
import numpy as np
from scipy import stats

from structest.models.papers.newlyweds import draws


def test_uniforms_are_uniform_and_unrelated_across_months_purposes_and_rows():
    @jax.jit
    def sample(key):
        dice = draws.Dice.from_key(key, 20_000)
        months = dice.at(np.arange(3)[:, None]).uniform("a")
        return (
            months,
            dice.uniform("a", 3),
            dice.uniform("b")[None],
            dice.of("b").uniform("a")[None],
        )

    values = np.concatenate(sample(jax.random.key(0)))
    assert 0 < values.min() < values.max() < 1
    assert stats.kstest(values.ravel(), "uniform").pvalue > 0.01
    eighths = (values * 8).astype(int)
    pairs = [np.bincount(8 * a + b) for k, a in enumerate(eighths) for b in eighths[:k]]
    assert min(stats.chisquare(counts).pvalue for counts in pairs) > 0.01 / len(pairs)


def test_quantiles_match_scipy():
    share = np.linspace(0.003, 0.997, 199, dtype=np.float32)
    gamma, poisson = jax.jit(draws.gamma_quantile), jax.jit(draws.poisson_quantile)
    for shape in (1.0, 4.0, 32.0, 400.0):
        expected = stats.gamma.ppf(share, shape, scale=1 / shape)
        np.testing.assert_allclose(gamma(share, np.float32(shape)), expected, rtol=2e-3)
    for mean in (0.3, 9.0, 28.0):
        expected = np.minimum(stats.poisson.ppf(share, mean), draws.MOST_ACTS)
        np.testing.assert_array_equal(poisson(share, np.float32(mean)), expected)
    assert not np.any(poisson(share, np.float32(0)))
