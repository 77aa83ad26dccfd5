import jax
import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.blocks.life_tables import (
    GROUP_EDGES,
    life_expectancy,
    survivorship,
    west_deaths,
    west_group_deaths,
)

SEXES = {"men": "male", "women": "female"}


def years_of_life(deaths):
    """A cohort followed one year at a time."""
    alive, years = 1.0, 0.0
    for age, probability in enumerate(deaths):
        dying = alive * probability
        alive -= dying
        years += alive + dying * (0.5 if age else 0.34)
    assert alive < 1e-9
    return years


def invented_coefficients(**changes):
    """Of Ledermann's form, through West level 11 at 44 years. They are not his."""
    slopes, given = np.linspace(3.5, 0.3, 16), {}
    for name, sex in SEXES.items():
        deaths = np.append(west_group_deaths(sex)[2:], 0.65)
        given[f"{name}_intercepts"] = tuple(np.log10(1000 * deaths) - slopes * np.log10(56))
        given[f"{name}_slopes"] = tuple(slopes)
    return given | {"per": 1000} | changes


@pytest.mark.parametrize("sex", SEXES.values())
def test_west_level_11_matches_its_source(outside, sex):
    source = pd.read_csv(outside("coale_demeny_west_level11.csv"))
    source = source[source["sex"] == sex[0].upper()]
    both = jax.jit(lambda q: (survivorship(q), life_expectancy(q), life_expectancy(q, 80)))
    alive, at_birth, at_80 = both(west_deaths(sex))
    np.testing.assert_allclose(np.asarray(alive)[list(GROUP_EDGES)], source["lx"], atol=2e-5)
    assert at_birth == pytest.approx(source["ex"].iloc[0], abs=0.1)
    assert at_80 == pytest.approx(source["ex"].iloc[-1])


def test_the_last_age_holds_for_ever():
    computed = jax.jit(life_expectancy)(west_deaths("male", 90))
    assert computed == pytest.approx(years_of_life(west_deaths("male", 300)), abs=1e-10)


@pytest.mark.parametrize(
    ("ledermann", "scaling"),
    [(None, "table"), (invented_coefficients(), "table"), (invented_coefficients(), "gap")],
    ids=["west", "ledermann", "gap"],
)
def test_every_year_returns_its_targets(ledermann, scaling):
    model = st.Mortality(ledermann=ledermann, aids_scaling=scaling)
    for year in range(1987, 2013):
        other, aids = model.replace(year=year).schedules()
        targets = model.projection.at(year)
        assert aids.min() >= 0
        assert not aids[:, np.r_[5:18, 62:88]].any()
        for ending, both in (("", other), ("_aids", other + aids)):
            for name, deaths in zip(SEXES, both, strict=True):
                gap = years_of_life(deaths) - targets[f"life_expectancy_{name}{ending}"]
                assert abs(gap) < 1e-6
                assert deaths[0] == pytest.approx(targets[f"infant_mortality{ending}"])
                under_five = 1 - np.prod(1 - deaths[:5])
                assert under_five == pytest.approx(targets[f"under_five_mortality{ending}"])


def test_ledermann_coefficients_set_the_age_pattern():
    given = invented_coefficients()
    other = st.Mortality(ledermann=given).schedules().other
    logs = np.array(given["women_intercepts"]) + np.array(given["women_slopes"]) * np.log10(39.5)
    multiples = np.log1p(-other[1, 7:83:5]) / np.log1p(-(10**logs) / 1000)
    np.testing.assert_allclose(multiples, multiples[0], rtol=1e-10)


def test_the_gap_rule_makes_aids_deaths_a_multiple_of_the_gap_between_two_tables():
    given = invented_coefficients()
    other, aids = st.Mortality(ledermann=given, aids_scaling="gap").schedules()
    logs = given["women_intercepts"] + np.outer(np.log10([39.5, 51.9]), given["women_slopes"])
    usual, raised = -np.log1p(-(10**logs) / 1000)
    excess = -np.log1p(-aids[1, 22:60:5] / (1 - other[1, 22:60:5]))
    multiples = excess / (raised - usual)[3:11]
    np.testing.assert_allclose(multiples, multiples[0], rtol=1e-10)


def test_years_between_periods_are_interpolated():
    table = st.Mortality().life_table(1994)
    assert table.loc[("male", 0), "life_expectancy_aids"] == pytest.approx(0.6 * 48.6 + 0.4 * 47.4)
    assert table.loc[("female", 87), "life_expectancy"] == pytest.approx(0.5)


@pytest.mark.slow
def test_gradients_pass_through_the_roots():
    model = st.Mortality()
    targets = model.projection.at(2002)
    direction = {name: value * np.cos(k) for k, (name, value) in enumerate(targets.items())}

    def moved(step):
        return model.schedules({n: v + step * direction[n] for n, v in targets.items()}).aids

    exact = jax.jvp(moved, (0.0,), (1.0,))[1]
    differences = (np.asarray(moved(1e-6)) - np.asarray(moved(-1e-6))) / 2e-6
    assert np.abs(differences).max() > 0.01
    np.testing.assert_allclose(exact, differences, atol=1e-7)


def one_year(**changes):
    values = st.Mortality().projection.at(2002) | changes
    return {"years": [2002], **{name: [value] for name, value in values.items()}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"year": 2030}, "runs from 1987 to 2012"),
        ({"projection": one_year(life_expectancy_men_aids=58)}, "men_aids is above"),
        ({"projection": one_year(life_expectancy_men_aids=56.9)}, "gives men 56.9 years with AIDS"),
        ({"projection": one_year(life_expectancy_women_aids=16)}, "gives women 16 years with AIDS"),
        ({"projection": one_year(life_expectancy_women=79.9)}, "women 79.9 years without AIDS"),
        ({"projection": one_year(infant_mortality_aids=0.13)}, "lower with AIDS than without"),
        ({"ledermann": invented_coefficients(per=1)}, "per = 1000"),
        ({"ledermann": invented_coefficients(men_slopes=(1.0,))}, "at least 16"),
    ],
)
def test_targets_out_of_reach_are_refused(settings, message):
    with pytest.raises(st.SpecificationError, match=message):
        st.Mortality(**settings).life_table()
