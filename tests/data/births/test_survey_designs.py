"""Weights, unions, calendars and impossible records, as the surveys' makers meant them."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import structest as st
from structest.data.record import write_panel
from tests.data.births.test_real_histories import recode
from tests.data.writers import write

pytestmark = pytest.mark.filterwarnings("ignore:The total fertility rate|There are few clusters")
D = pd.DataFrame
MODEL = st.Logit("pregnant ~ 1")
IPUMS = {"caseid": "IDHSPID", "v021": "IDHSPSU", "v008": "INTDATECMC", "v011": "DOBCMC"}
IPUMS |= {"v509": "MAR1STCMC", "b3_01": "KIDDOBCMC_01", "b5_01": "KIDALIVE_01"}
IPUMS |= {"b7_01": "KIDAGEDIEDIMP_01"}


def extract(women):
    return women[list(IPUMS)].rename(columns=IPUMS).assign(PERWEIGHT=1.0)


def histories(size=6):
    women = D({"woman": range(size), "birth_cmc": 500, "marriage_cmc": 740, "interview_cmc": 918})
    return women, D({"woman": range(size), "birth_cmc": 770, "death_months": np.nan})


def recent_births():
    """Each is aged 31 to 34 in the last three years, and half give birth: 5 / 6 in all."""
    return recode().assign(v011=1398 - 34 * 12, v509=1230, b3_01=[1390, 1260] * 40)


def total_fertility(women):
    return st.panel_from_dhs(women).attrs["conversion"]["total_fertility_rate"]


def test_the_all_women_factor_in_each_unit():
    women = recent_births()
    assert total_fertility(women.assign(awfactt=0)) == pytest.approx(5 / 6)
    assert total_fertility(women.assign(awfactt=125)) == pytest.approx(5 / 6 / 1.25)
    assert total_fertility(extract(women).assign(AWFACTT=1.25)) == pytest.approx(5 / 6 / 1.25)


def test_an_impossible_rate_is_not_printed_without_a_warning(command, tmp_path):
    recent_births().assign(awfactt=90_000).to_csv(tmp_path / "women.csv")
    with pytest.warns(UserWarning, match="total fertility"):
        _, printed = command("panel", "--dhs", tmp_path / "women.csv", "--out", tmp_path / "p.csv")
    assert "Warning" in printed


def test_an_ever_married_sample_has_no_years_before_marriage():
    for women in (recode().assign(v020=1), extract(recode()).assign(AWFACTT=1.1)):
        with pytest.raises(st.DataError, match="premarital"):
            st.panel_from_dhs(women, premarital=True)
    women, births = histories(60)
    with pytest.raises(st.DataError, match="premarital"):
        st.panel_from_births(women.assign(interview_cmc=790), births, premarital=True)


def test_an_unknown_date_of_marriage_is_not_never(tmp_path):
    dhs = recode(size=4)
    codes = extract(dhs).assign(MAR1STCMC=[dhs["v509"][0], 9997, 9998, 9999])
    wives = dhs.assign(v509=[dhs["v509"][0], *[None] * 3], v501=[1, 1, 2, 0])
    for women in (codes, wives):
        assert set(st.panel_from_dhs(women, premarital=True)["woman"]) == {"0 1", "3 1"}
    women, births = histories(4)
    women = women.assign(marriage_cmc=[740, 9998, 9999, 740], marriage_end_cmc=[None] * 3 + [9998])
    labels = {9998: "Don't know", 9999: "Never married"}
    path = write(women, tmp_path / "w.dta", {"marriage_cmc": labels, "marriage_end_cmc": labels})
    panel = st.panel_from_births(path, births, premarital=True)
    assert panel.groupby("woman")["union"].max().to_dict() == {0: 1, 2: 0}


def test_hiv_results_come_under_their_own_weight():
    tested = recode(size=4).assign(hiv03=[1, 0, None, 0], hiv05=[3e6, 1e6, None, 2e6])
    panel = st.panel_from_dhs(pd.concat([tested, recode("ZW7", size=2)]))
    assert panel.groupby("woman")["weight"].first().tolist() == [3, 1, 2, 1, 1]
    assert set(st.panel_from_dhs(tested, weights="women")["weight"]) == {1}


@pytest.mark.parametrize("premarital", [False, True])
def test_years_of_a_union_with_an_undated_end_are_not_scored(premarital):
    women = recode(size=3).assign(v501=[1, 3, 1], v503=[1, 1, 2], hiv03=1, hiv05=1e6)
    panel = st.panel_from_dhs(women, premarital=premarital)
    scored = panel.dropna(subset="pregnant").groupby("woman")["age"].max().to_dict()
    assert scored == {"0 1": 28} | ({"1 1": 18, "2 1": 18} if premarital else {})
    assert panel["hiv_test"].count() == 3


def test_labels_and_calendars_as_distributed():
    women = recode(size=2).assign(v501=[0, 1], v509=[None, 1260], v106=[0, 3], v025=[1, 2])
    labelled = women.assign(
        v501=["Never in union [includes: married gauna not performed]", "[1] married"],
        v106=["No education, preschool", "3. higher"],
    )
    assert st.panel_from_dhs(labelled).equals(st.panel_from_dhs(women))
    plain = extract(recode())
    dates = ["INTDATECMC", "DOBCMC", "MAR1STCMC", "KIDDOBCMC_01"]
    for country, months in (("NP", 681), ("ET", -92)):
        own = plain.assign(**plain[dates] + months)
        own.columns = own.columns.str.replace("CMC", f"CMC_{country}")
        assert st.panel_from_dhs(own).equals(st.panel_from_dhs(plain))


def test_another_calendar_on_the_plain_route():
    women, births = histories()
    expected = st.panel_from_births(women, births, window=(1962, 1970))
    for table in (women, births):
        table[table.filter(like="_cmc").columns] += 681 + 480
    with pytest.raises(st.DataError, match="calendar"):
        st.panel_from_births(women, births)
    panel = st.panel_from_births(women, births, calendar="nepali", window=(2002, 2010))
    assert panel.equals(expected.assign(birth_year=expected["birth_year"] + 40))


IMPOSSIBLE = {
    "death after interview": lambda w, b: (w, b.assign(death_months=[400, *[None] * 5])),
    "birth after interview": lambda w, b: (w, b.assign(birth_cmc=[990, *[770] * 5])),
    "birth in infancy": lambda w, b: (w, b.assign(birth_cmc=[510, *[770] * 5])),
    "marriage before birth": lambda w, b: (w.assign(marriage_cmc=[400, *[740] * 5]), b),
    "births miscounted": lambda w, b: (w.assign(children_born=[2, *[1] * 5]), b),
    "two rows": lambda w, b: (pd.concat([w, w.head(1)]), b),
    "no mother": lambda w, b: (w.tail(5), b),
    "future": lambda w, b: (w.assign(interview_cmc=[1790, *[918] * 5]), b),
}


@pytest.mark.parametrize("fault", IMPOSSIBLE)
def test_an_impossible_record_is_named_or_left_out(fault):
    women, births = histories()
    damaged = IMPOSSIBLE[fault](women, births)
    with pytest.raises(st.DataError, match="(?s)woman 0.*on_conflict"):
        st.panel_from_births(*damaged)
    panel = st.panel_from_births(*damaged, on_conflict="drop")
    assert panel.equals(st.panel_from_births(women.tail(5), births.tail(5)))
    assert "dropped" in {s["kind"] for s in panel.attrs["conversion"]["flow"] if s["rows"] <= 2}


def test_impossible_records_on_the_other_routes():
    women = recode(size=3).assign(v201=[1, 2, 1], b3_01=[1440, 1300, 1300])
    assert set(st.panel_from_dhs(women, on_conflict="drop")["woman"]) == {"2 1"}
    intervals = D({"woman": [1, 1, 2], "parity": 0, "age": 20, "interval": 5, "event": 0})
    assert set(st.panel_from_intervals(intervals, on_conflict="drop")["woman"]) == {2}


@pytest.mark.parametrize("label", [None, "No birth", "Sin nacimiento"])
def test_unused_slots_in_wide_columns(label, tmp_path):
    women = histories(3)[0].assign(b1=[760, 770, 8888], b2=[790, 8888, 8888], b3=[None, 8888, 8888])
    path = write(women, tmp_path / "w.dta", {"b1": {8888: label}} if label else {})
    layout = {"wide": {"birth_cmc": "b*"}, "missing": {"b*": [8888]}}
    panel = st.panel_from_births(path, layout, covariates=[])
    assert panel.groupby("woman")["pregnant"].sum().tolist() == [2, 1, 0]


def test_the_code_of_a_class_of_ages_is_no_age(tmp_path):
    women, births = histories(2)
    classes = {"death_months": {1: "< 1 month", 6: "2 - 4 years"}}
    path = write(births.assign(death_months=[6, None]), tmp_path / "b.dta", classes)
    with pytest.raises(st.DataError, match="line 2, woman 0: death_months is 6"):
        st.panel_from_births(women, path)


def routes(panel, folder):
    panel.to_csv(folder / "plain.csv", index=False)
    panel.astype({"pregnant": float}).to_stata(folder / "plain.dta", write_index=False)
    write_panel(panel, folder / "ours.csv")
    merged = panel.merge(panel[["woman"]].drop_duplicates().assign(km=1.0))
    return panel, merged, *(folder / name for name in ("plain.csv", "plain.dta", "ours.csv"))


def test_the_design_and_the_order_of_levels_travel_with_the_panel(tmp_path):
    women, births = histories()
    women = women.assign(
        HH1=[1, 1, 2, 2, 3, 3], wmweight=[0.5, 1, 2] * 2, weight=60.0, place=[2, 1, 3] * 2
    )
    path = write(women, tmp_path / "w.sav", {"place": {1: "Town", 2: "Farm", 3: "City"}})
    panel = st.panel_from_births(path, births)
    for source in routes(panel, tmp_path):
        data = st.Logit("pregnant ~ place").read(source)
        for each in (data, MODEL.read(data.frame)):
            np.testing.assert_array_equal(each.units.weights, panel["wmweight"])
            np.testing.assert_array_equal(each.units.clusters, panel["HH1"])
        assert list(data.frame["place"].cat.categories) == ["Town", "Farm", "City"]
    assert MODEL.read(MODEL.read(panel, weights="").frame).units.weights is None


def test_body_weights_are_never_the_design():
    panel = st.panel_from_dhs(recode(size=4))
    bodies = D({"woman": panel["woman"].unique(), "weight": 60.0})
    for changed in (panel.merge(bodies, on="woman"), panel.drop(columns="weight").merge(bodies)):
        with pytest.raises(st.DataError, match='"weight"'):
            MODEL.read(changed)
    women, births = histories()
    assert MODEL.read(st.panel_from_births(women.assign(weight=60), births)).units.weights is None


def test_a_loaded_fit_has_the_design_and_the_codes_that_it_was_saved_with(tmp_path):
    panel = st.panel_from_dhs(recode(size=8).assign(v005=[5e5, 2e6] * 4))
    panel["x"] = np.resize([0, 1, 2, 99], len(panel))
    model = st.Poisson("children ~ x")
    for k, options in enumerate(({}, {"weights": "", "cluster": "", "strata": ""})):
        fit = st.mle(model, model.read(panel, far_codes="keep", **options))
        fit.save(tmp_path / str(k), data=True)
        for loaded in (st.load(tmp_path / str(k)), st.load(tmp_path / str(k), data=panel)):
            for part in ("weights", "clusters", "strata"):
                np.testing.assert_equal(*(getattr(f.data.units, part) for f in (loaded, fit)))
    assert len(model.predict(fit, panel[["x"]].head(2))) == 2


def test_a_panels_text_does_not_run_in_a_spreadsheet(tmp_path):
    women, births = histories()
    texts = ["=1+1", "@SUM(A1)", "'=x", "-2 days", "+more", "'plain"]
    panel = st.panel_from_births(women.assign(said=texts, z=-1.5, **{"=head": 1}), births)
    write_panel(panel, tmp_path / "p.csv")
    with (tmp_path / "p.csv").open() as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert not any(cell.startswith(("=", "@")) for cell in cells) and cells > {*texts[3:], "-1.5"}
    frame = MODEL.read(tmp_path / "p.csv").frame
    assert list(frame["said"].unique()) == texts and set(frame["=head"]) == {1}


def test_colombia_converts_from_a_specification(outside, command, tmp_path):
    source, out = outside("colombia_1976.dta"), tmp_path / "panel.csv"
    expected = pd.read_csv(outside("colombia_panel.csv.gz"))
    spec = Path(__file__).parents[3] / "models" / "wfs_colombia.toml"
    assert command("panel", "--spec", spec, "--women", source, "--out", out)[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv(out), expected)
    assert command("init", source, "--out", tmp_path / "a.toml")[0] == 0
    drafted, written = (
        tomllib.loads(p.read_text("utf-8"))["panel"] for p in (tmp_path / "a.toml", spec)
    )
    assert drafted["women"]["rename"] == written["women"]["rename"]
    assert drafted["births"]["wide"] == written["births"]["wide"]


def test_init_drafts_a_conversion_from_names_alone(command, tmp_path):
    women = D({"id": [7, 8, 9], "dob_cmc": 500, "marriage_age": [19, 20, 99], "interview_cmc": 918})
    women = women.assign(birth1_year=[1963, 1964, 9999], birth2_year=[1966, 9999, 9999])
    women.to_csv(tmp_path / "w.csv", index=False)
    assert command("init", tmp_path / "w.csv", "--out", tmp_path / "w.toml")[0] == 0
    assert command("panel", "--spec", tmp_path / "w.toml", "--out", tmp_path / "p.csv")[0] == 0
    births = pd.read_csv(tmp_path / "p.csv").groupby("woman")["pregnant"].sum()
    assert births.to_dict() == {7: 2, 8: 1, 9: 0}
