import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import structest as st

TRUTH = {"const": -4.0, "t": 0.03, "trend": -0.5, "sex_male": -0.4}
MODEL = st.Incidence(
    "t + I((year - 2000) / 10) + sex",
    year="year",
    first_year=1985,
    survival_scale={0: 11.0},
    deaths_averted={2004: 0.0, 2014: 0.8},
)


def hazard(sex, age, year):
    index = np.dot(list(TRUTH.values()), [1, age - 12, (year - 2000) / 10, sex == "male"])
    return expit(index) * (year >= 1985)


def prevalence(sex, age, year):
    """A cohort followed year by year."""
    uninfected, infected = 1.0, {}
    for then in range(13, age + 1):
        now = year - age + then
        kept = 1 - np.interp(now, [2004, 2014], [0, 0.8])
        for start in infected:
            infected[start] *= np.exp(-kept * (2 * (then - start) - 1) / 11**2)
        infected[then] = uninfected * hazard(sex, then, now)
        uninfected -= infected[then]
    return sum(infected.values()) / (sum(infected.values()) + uninfected)


@pytest.fixture(scope="module")
def table():
    def mean(sex, first, year):
        ages = np.arange(first, first + 10)
        return np.average([prevalence(sex, a, year) for a in ages], weights=np.exp(-0.045 * ages))

    rows = [
        (sex, f"{first}–{first + 9}", year, mean(sex, first, year), 0.01)
        for sex in ("female", "male")
        for first in (15, 25, 35)
        for year in (2004, 2015)
    ]
    return pd.DataFrame(rows, columns=["sex", "age", "year", "prevalence", "se"])


@pytest.fixture(scope="module")
def fit(table):
    return st.minimum_distance(MODEL, table.sample(frac=1, random_state=0))


def test_a_table_gives_back_the_incidence_that_made_it(fit, tmp_path):
    np.testing.assert_allclose(fit.free_vector, list(TRUTH.values()), atol=1e-6)
    loaded = st.load(fit.save(tmp_path / "run"))
    curves = MODEL.predict(loaded, at={"sex": "male"})["estimate"]
    assert curves["incidence", 2010, 30] == pytest.approx(hazard("male", 30, 2010))
    assert curves["prevalence", 2012, 44] == pytest.approx(prevalence("male", 44, 2012))


def test_tests_of_single_people_have_the_same_calendar(fit):
    people = {"sex": ["male", "female"], "age": [44, 20], "year": [2012, 1990], "hiv_test": [1, 0]}
    found = np.exp(MODEL.loglik(fit.params, MODEL.read(pd.DataFrame(people))))
    expected = [prevalence("male", 44, 2012), 1 - prevalence("female", 20, 1990)]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "value"), [("age", "15-49"), ("age", "45+"), ("prevalence", 11.8), ("year", 1970)]
)
def test_a_faulty_row_is_named(table, column, value):
    faulty = table.copy()
    faulty.loc[4, column] = value
    with pytest.raises(st.DataError, match="line 6"):
        MODEL.read(faulty)


def test_a_table_has_no_likelihood(table):
    with pytest.raises(st.SpecificationError, match="minimum_distance"):
        st.mle(MODEL, table)
