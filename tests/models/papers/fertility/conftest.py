import pytest

import structest as st


@pytest.fixture(scope="session")
def model():
    return st.Fertility(survivors=True)


@pytest.fixture(scope="session")
def small(model, reference):
    return model.read(reference / "small_panel.csv")
