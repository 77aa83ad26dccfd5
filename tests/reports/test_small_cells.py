import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.core.privacy import SMALL_GROUP, count_units, in_small_groups

MORE = st.Scenario("more", covariates={"x": 1.0})


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)
    place = ["Alone"] + ["Four"] * 4 + ["Five"] * 5 + ["Town"] * 50
    columns = {"x": random.normal(size=60), "y": random.poisson(2, 60), "sex": np.arange(60) % 2}
    return pd.DataFrame(columns | {"place": place})


@pytest.fixture(scope="module")
def counts(people):
    return st.mle(st.Poisson("y ~ x"), people)


def test_small_groups_stay_in_memory_and_out_of_every_file(counts, tmp_path, monkeypatch):
    effects = counts.counterfactual(MORE, by="place")
    assert set(effects["place"][effects["status"].str.contains(SMALL_GROUP)]) == {"Alone", "Four"}
    assert effects["level"].notna().all()
    with pytest.warns(UserWarning, match="2 rows"):
        texts = [st.table(effects).save(tmp_path / "effects.csv").read_text()]
    texts.append(st.report(counts, tmp_path / "r.html", scenarios=effects).read_text())
    axis = st.plots.effects_figure(effects).axes[0]
    texts.append(" ".join(label.get_text() for label in axis.get_yticklabels()))
    for text in texts:
        assert "Five" in text and "Town" in text and "Alone" not in text and "Four" not in text
    monkeypatch.setenv("STRUCTEST_SMALLEST_CELL", "6")
    assert (counts.counterfactual(MORE, by="place")["status"] == SMALL_GROUP).sum() == 3


def test_a_report_withholds_the_only_person_of_her_age(tmp_path):
    random = np.random.default_rng(0)
    ages, results = [*random.integers(15, 50, 400), 61], [*(random.random(400) < 0.12), 1]
    fit = st.mle(st.Incidence(), pd.DataFrame({"age": ages, "hiv_test": results}).astype(int))
    page = st.report(fit, tmp_path / "r.html", scenarios=[]).read_text()
    assert "45-49" in page and "60-64" not in page and "1 row is withheld" in page
    axis = st.plots.fit_figure(fit.model.diagnostics(fit.params, fit.data)).axes[0]
    assert [label.get_text() for label in axis.get_xticklabels()][-1] == "45-49"


def test_a_fault_in_a_report_names_no_unit_on_the_page(people, tmp_path):
    fit = st.mle(st.Poisson("y ~ x"), people.assign(place=people["place"].mask(people.index == 7)))
    with pytest.warns(UserWarning, match="line 9"):
        page = st.report(fit, tmp_path / "r.html", scenarios=MORE, by="place").read_text()
    assert "incomplete" in page and "line 9" not in page


def test_cells_count_respondents_and_not_rows(counts):
    units = counts.data.units
    assert count_units(units, np.array(list("aaaaab")), np.array([3] * 6)).tolist() == [1, 1]
    weights = np.r_[7, 0, np.ones(58)]
    for kind, sizes in (("frequency", [7, 5, 3, 50]), ("sampling", [1, 5, 3, 50])):
        weighted = counts.data.with_design(weights, weight_type=kind).units
        assert count_units(weighted, units.column("place")).tolist() == sizes


def test_the_years_of_one_woman_are_one_respondent(people):
    years = pd.concat([people.rename_axis("woman").reset_index()] * 6, ignore_index=True)
    fit = st.gmm(st.Linear("y ~ x + place"), years)
    effects = fit.counterfactual(MORE, by="place")
    assert set(effects["place"][effects["status"].str.contains(SMALL_GROUP)]) == {"Alone", "Four"}
    assert fit.tables["moments"]["units"].dropna().tolist() == [5, 4, 50]


def test_crossed_groups_are_counted_and_a_models_own_axis_is_not(counts):
    labels = pd.DataFrame({"place": ["Town", "Five", "Alone", None], "sex": [0, 1, 1, None]})
    small = in_small_groups(counts.data.units, "place+sex", labels)
    assert small.tolist() == [False, True, True, False]
    assert not in_small_groups(counts.data.units, "y", pd.DataFrame({"y": range(40)})).any()
