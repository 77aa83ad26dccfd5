"""Dates, layouts and faults of histories as surveys distribute them."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import structest as st
from structest.data.dates import MONTH, YEAR, read_dates
from structest.data.reader import read_table
from tests.data.writers import write

D = pd.DataFrame
WOMAN = D({"woman": [1], "birth_date": "1980-03-20", "marriage_date": "1998-06-10"})
WOMAN["interview_date"] = "2012-06-01"
BIRTHS = D({"woman": 1, "birth_date": ["2000-08-17", "2003-04-02"]})
JUNE = date(1998, 6, 10)
STATA_DAY = (JUNE - date(1960, 1, 1)).days


def birth_ages(panel):
    return list(panel["age"][panel["pregnant"] == 1] + 1)


def counted(panel, words):
    return sum(s["rows"] for s in panel.attrs["conversion"]["flow"] if words in s["reason"])


def month_of(source, numbers=None):
    table = read_table(source)
    ticks = read_dates(table, "x", None, numbers)[0]
    table.check()
    return ticks // YEAR, ticks % YEAR // MONTH + 1


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        ([1998], None),
        ([1998.44, 2001.5], None),
        ([1998.45], "years"),
        (["1998.06"], None),
        ([1998.06], "year.month"),
        ([199806], None),
        (["6.1998"], None),
        (["1998m6"], None),
        ([35956], "spreadsheet"),
        ([35956 - 1462], "spreadsheet_1904"),
        ([STATA_DAY], "stata"),
        ([(JUNE - date(1970, 1, 1)).days], "r"),
    ],
)
def test_numbers_as_dates(values, numbers):
    assert month_of(D({"x": values}), numbers) == (1998, 6)


@pytest.mark.parametrize(
    ("values", "numbers", "cure"),
    [
        ([2000.8, 2003.11], None, '"years" or "year.month"'),
        ([35956], None, 'date_numbers = "spreadsheet"'),
        ([1181], None, "_cmc column"),
        ([1998, 2001], "spreadsheet", "looks like years"),
    ],
)
def test_an_ambiguous_number_names_the_setting(values, numbers, cure):
    with pytest.raises(st.DataError, match=cure):
        month_of(D({"x": values}), numbers)


@pytest.mark.parametrize(
    ("form", "value", "month"),
    [
        ("%td", STATA_DAY, 6),
        ("%tdDD/NN/CCYY", STATA_DAY, 6),
        ("%-dD_m_Y", STATA_DAY, 6),
        ("%tcDDmonCCYY_HH:MM", STATA_DAY * 86_400_000, 6),
        ("%tw", 38 * 52 + 23, 6),
        ("%tm", 38 * 12 + 5, 6),
        ("%tq", 38 * 4 + 1, 5),
        ("%th", 38 * 2 + 1, 10),
        ("%ty", 1998, 6),
    ],
)
def test_statas_date_formats(form, value, month, tmp_path):
    options = {"variable_format": {"x": form}, "missing_user_values": {"x": ["a"]}}
    pyreadstat.write_dta(D({"x": [float(value), "a"]}), tmp_path / "a.dta", **options)
    assert month_of(tmp_path / "a.dta") == (1998, month)


def test_years_alone_and_with_months():
    women = D({"woman": [1], "birth_year": 80, "marriage_year": 1998, "interview_year": 2012})
    births = D({"woman": 1, "birth_year": [2000, 2003], "death_year": [2000, None]})
    with pytest.raises(st.DataError, match="birth_year is 80.*earliest_year"):
        st.panel_from_births(women, births)
    panel = st.panel_from_births(women, births, earliest_year=1950)
    assert birth_ages(panel) == [20, 23] and panel.iloc[-1][
        ["children", "birth_year"]
    ].tolist() == [1, 1980]
    women, births = women.assign(birth_month="May"), births.assign(birth_month=[4, 5])
    assert birth_ages(st.panel_from_births(women, births, earliest_year=1950)) == [19, 23]


def test_a_dead_child_of_unknown_age_does_not_live_on(tmp_path):
    coded = BIRTHS.assign(death_age=[98, None])
    labelled = write(coded, tmp_path / "b.dta", {"death_age": {98: "sijui"}})
    for births in ({"file": coded, "missing": {"death_age": [98]}}, labelled):
        with pytest.raises(st.DataError, match="line 2, woman 1: the child died"):
            st.panel_from_births(WOMAN, births)
        panel = st.panel_from_births(WOMAN, births, unknown_death_age=1).set_index("age")
        assert panel["children"][[21, 22, 23]].tolist() == [1, 0, 1]
    living = {"file": BIRTHS.assign(death_age=[0, -4]), "missing": {"death_age": [-4]}}
    panel = st.panel_from_births(WOMAN, living)
    assert panel["children"].iloc[-1] == counted(panel, "counts as alive") == 1
    with pytest.raises(st.DataError, match="every child has a time of death"):
        ages = D({"woman": 1, "mother_age": range(19, 29), "death_age": 0})
        st.panel_from_births(WOMAN, ages)


def test_a_repeated_row_is_no_twin():
    twice = pd.concat([BIRTHS, BIRTHS.tail(1)])
    assert counted(st.panel_from_births(WOMAN, twice), "repeats an earlier one") == 1
    with pytest.raises(st.DataError, match="line 4: the row repeats an earlier one, even in bord"):
        st.panel_from_births(WOMAN, twice.assign(bord=[1, 2, 2]))
    women, births = (pd.concat(t.assign(woman=k) for k in range(10)) for t in (WOMAN, BIRTHS))
    with pytest.raises(st.DataError, match="20 rows repeat an earlier one"):
        st.panel_from_births(women, pd.concat([births, births]))


@pytest.mark.parametrize("code", [0, 99])
def test_a_code_for_never_is_no_age(code):
    women = D({"woman": [1, 2], "marriage_age": [18, code], "interview_age": 30})
    births = D({"woman": [1], "mother_age": 20})
    with pytest.raises(st.DataError, match="woman 2: she marries at .* code for never"):
        st.panel_from_births(women, births)
    panel = st.panel_from_births({"file": women, "missing": [code]}, births)
    assert set(panel["woman"]) == {1}


@pytest.mark.parametrize(
    ("tests", "seen", "beans", "expected"),
    [
        (["reactive", None], [1, None], [1, 10], ["positive", 1, 1]),
        (["positive", None], [0, None], [1, 3], ["positive", 0, 3]),
        ([None, "positive"], [None, 1], [1, 3], ["positive", 1, 3]),
        (["positive", "positive"], [1, 0], [2, 10], ["positive", 1, 2]),
        (["non-reactive", "positive"], [1, 0], [2, 0], ["positive", 0, 0]),
    ],
)
def test_two_rounds_in_one_year_keep_their_order(tests, seen, beans, expected):
    rounds = D({"woman": 1, "interview_date": ["2009-05-01", "2009-09-01"], "hiv_test": tests})
    panel = st.panel_from_births(WOMAN, BIRTHS, rounds.assign(test_seen=seen, beans=beans)[::-1])
    assert panel.set_index("age").loc[29, ["hiv_test", "test_seen", "beans"]].tolist() == expected


def test_a_negative_test_after_a_positive_one_in_one_year():
    women = pd.concat([WOMAN, WOMAN.assign(woman=2)])
    rounds = D({"woman": 1, "interview_date": ["2009-05", "2009-09"], "hiv_test": [1, 0]})
    with pytest.raises(st.DataError, match="line 3, woman 1: a negative test follows"):
        st.panel_from_births(women, BIRTHS, rounds)
    assert set(st.panel_from_births(women, BIRTHS, rounds, on_conflict="drop")["woman"]) == {2}


def test_keys_of_several_columns_and_one_missing_answer(tmp_path):
    women = D({"HH1": [1, 11, 1], "HH2": [11, 1, 2], "marriage_age": 18, "interview_age": 30})
    births = women[["HH1", "HH2"]].assign(
        mother_age=20, alive=[1, 2, 9], death_months=[None, 3, None]
    )
    labels = {"alive": {1: "OUI", 2: "NON", 9: "NON REPONSE"}}
    key = {"combine": {"woman": ["hh1", "hh2"]}}
    births = {"file": write(births, tmp_path / "bh.sav", labels)}
    panel = st.panel_from_births({"file": women} | key, births | key, on_missing="drop")
    assert panel.groupby("woman")["children"].last().to_dict() == {"1-11": 1, "11-1": 0}


def test_births_in_wide_columns_with_codes_for_no_child():
    women = pd.concat([WOMAN, WOMAN.assign(woman=2)]).assign(
        c1_y=[2000, 2001], c1_m=[8, 1], c2_y=[2003, -4], c2_m=[4, -4], c3_y=-4, c3_m=-4
    )
    layout = {"wide": {"birth_year": "c*_y", "birth_month": "c*_m"}, "missing": [-4, -2]}
    assert birth_ages(st.panel_from_births(women, layout, covariates=[])) == [20, 23, 20]
    with pytest.raises(st.DataError, match="line 3, woman 2: the time of the birth is empty"):
        st.panel_from_births(women.assign(c1_y=[2000, -2]), layout)


def test_a_table_of_pregnancies():
    pregnancies = D({"woman": 1, "birth_date": ["2000-08", "2001-08", "2003-08"]})
    pregnancies = pregnancies.assign(outcome=[1, 4, 1], n=[2, None, 1], d1=None, d2=[0, None, None])
    layout = {"only": {"outcome": [1]}, "babies": "n", "wide": {"death_age": ["d1", "d2"]}}
    panel = st.panel_from_births(WOMAN, {"file": pregnancies} | layout)
    assert birth_ages(panel) == [20, 23] and counted(panel, "outcome is not 1") == 1
    assert panel.set_index("age")["children"][[20, 21, 23]].tolist() == [2, 1, 2]


def test_the_nsfg_converts_from_its_specification(outside, command, tmp_path):
    folder, out = outside("nsfg2002"), tmp_path / "panel.parquet"
    spec = Path(__file__).parents[3] / "models" / "nsfg.toml"
    files = ["--women", folder / "2002FemResp.dat.gz", "--births", folder / "2002FemPreg.dat.gz"]
    status, printed = command("panel", "--spec", spec, *files, "--out", out)
    assert status == 0 and "13,593 rows: births" in printed
    panel = pd.read_parquet(out)
    assert panel["woman"].nunique() == 7_640 and panel["pregnant"].sum() >= 0.95 * 9_148
    # The released rules kept 40,787 years and 5,059 births, with the three women now dropped.
    married = panel.loc[panel["union"] > 0, "pregnant"]
    assert (married.count(), married.sum()) == (40_787 - 58, 5_059 - 6)
    assert command("check", out, "--spec", spec)[0] == 0


def recode(code="MW7", interview=1398, size=80):
    k = np.arange(size)
    born = interview - 30 * 12 - k
    place = {"caseid": [f"{n} 1" for n in k], "v000": code, "v001": k // 2 + 1, "v021": k // 2 + 1}
    design = {"v005": 10**6, "v022": k // 4 + 1, "v024": k // 40 + 1, "v025": k // 20 % 2 + 1}
    dates = {"v008": interview, "v011": born, "v509": born + 216, "b3_01": born + 252}
    return D(place | design | dates | {"b5_01": 1, "b7_01": np.nan})


@pytest.mark.parametrize(
    ("code", "own", "gregorian"),
    # Hamle 2008 in Ethiopia, Shrawan 2073 in Nepal and Saratan 1395 in Afghanistan were July 2016.
    [("ET7", 108 * 12 + 11, 1399), ("NP7", 173 * 12 + 4, 1399), ("AF7", 95 * 12 + 4, 1399)]
    + [("NP3", 53 * 12 + 1, 96 * 12 + 4), ("NP7", 1399, 1399)],
)
def test_dhs_calendars(code, own, gregorian):
    window = (1985, 2008)
    ours = st.panel_from_dhs(recode(code, own), window=window)
    assert ours.to_csv() == st.panel_from_dhs(recode("MW7", gregorian), window=window).to_csv()


def test_dhs_strata():
    assert st.panel_from_dhs(recode("ZM4"))["stratum"].nunique() == 4
    assert st.panel_from_dhs(recode(), strata=["v025"])["stratum"].nunique() == 2
    paired = st.panel_from_dhs(recode())
    assert paired["stratum"].nunique() == 20 and counted(paired, "three clusters or fewer") == 80


@pytest.mark.parametrize("second", [("ZW7", 1398), ("MW7", 1450)])
def test_appended_surveys_keep_their_own_numbers(second):
    women = pd.concat([recode(), recode(*second)], ignore_index=True)
    panel = st.panel_from_dhs(women)
    assert panel[["woman", "cluster", "stratum", "survey"]].nunique().tolist() == [160, 80, 40, 2]
    births = women.rename(columns=lambda name: name.removesuffix("_01")).assign(bidx=1)
    assert st.panel_from_dhs(women.iloc[:, :-3], births[::-1]).to_csv() == panel.to_csv()
    with pytest.raises(st.DataError, match="reuse their numbers"):
        st.panel_from_dhs(women, births.head(80).drop(columns=["v000", "v008"]))
    with pytest.raises(st.DataError, match="this bidx has an earlier row"):
        st.panel_from_dhs(women, pd.concat([births, births.tail(1)]))


def test_ipums_names_and_codes():
    women = recode().drop(columns=["v000", "v024"]).assign(v501=[1, 3] * 40)
    women.loc[0, "v509"] = np.nan
    names = "IDHSPID CLUSTERNO IDHSPSU PERWEIGHT IDHSSTRATA URBAN INTDATECMC DOBCMC MAR1STCMC"
    names += " KIDDOBCMC_01 KIDALIVE_01 KIDAGEDIEDIMP_01 MARSTAT"
    extract = women.set_axis(names.split(), axis=1).fillna({"MAR1STCMC": 9999})
    extract = extract.assign(PERWEIGHT=1.0, KIDAGEDIEDIMP_01=999, MARSTAT=[21, 31] * 40)
    extract = extract.assign(KIDDOBCMC_02=9999, KIDALIVE_02=9, KIDAGEDIEDIMP_02=999)
    ours, theirs = (st.panel_from_dhs(each, remarried="drop") for each in (extract, women))
    assert ours.to_csv() == theirs.to_csv() and ours["woman"].nunique() == 39
