import warnings

import pytest

import structest as st
from tests.inference.toys import TRUTH, Normal


@pytest.fixture(scope="session")
def survey():
    return Normal().simulate(TRUTH, 400, seed=3)


@pytest.fixture(scope="session")
def fit(survey):
    return st.mle(Normal(), survey)


@pytest.fixture(scope="session")
def flat_fit(survey):
    """Only b + twin is identified."""
    with warnings.catch_warnings(action="ignore", category=st.IdentificationWarning):
        return st.mle(Normal(), survey, free="twin")


@pytest.fixture(scope="session")
def failed_fit(survey):
    with warnings.catch_warnings(action="ignore", category=st.ConvergenceWarning):
        return st.mle(Normal(), survey, max_iterations=1, start={"a": 50.0})
