import numpy as np
import pytest
from scipy.special import expit, log_softmax, logsumexp, softmax

from structest.optimize.objective import Objective, Point
from structest.optimize.trust_region import newton

UNITS, TRIALS, TYPES, COLUMNS = 200, 5, 6, 3


def overfitted_mixture(seed):
    """Six types of binomial logit, with a logit prior, on data that hold two. Also a start."""
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(UNITS), random.normal(size=(UNITS, COLUMNS - 1))])
    chance = expit(x[:, 1] + random.choice([-1, 1], UNITS))
    successes = random.binomial(1, chance, (TRIALS, UNITS)).sum(axis=0)[:, None]

    def evaluate(free):
        index, prior = (x @ part.T for part in free.reshape(2, TYPES, COLUMNS))
        prior = log_softmax(prior, axis=1)
        joint = prior + successes * index - TRIALS * np.logaddexp(0, index)
        posterior = softmax(joint, axis=1)
        slopes = [posterior * (successes - TRIALS * expit(index)), posterior - np.exp(prior)]
        scores = (np.hstack(slopes)[:, :, None] * x[:, None]).reshape(UNITS, -1)
        return Point(free, -logsumexp(joint, axis=1).sum(), -scores.sum(axis=0), scores.T @ scores)

    ones = np.ones(2 * TYPES * COLUMNS)
    objective = Objective(evaluate, None, -np.inf * ones, np.inf * ones, ones, UNITS)
    return objective, random.normal(size=len(ones))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_search_does_not_zigzag_once_its_learnt_curvature_goes_stale(seed):
    """BHHH alone takes over 1,200 steps down these valleys."""
    search = newton(*overfitted_mixture(seed), max_iterations=600, tolerance=1e-4, exact=False)
    assert search.converged, search.message
