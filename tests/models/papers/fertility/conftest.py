import pytest

import structest as st


@pytest.fixture(scope="session")
def model():
    return st.Fertility()


@pytest.fixture(scope="session")
def small(model, reference):
    return model.read(reference / "small_panel.csv")
