"""R files, old workbooks, fixed-width text and zip archives."""

from datetime import date
from importlib.resources import files
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import pytest
import rdata

import structest as st
from structest.data import limits
from structest.data.reader import ReadOptions, read_table
from tests.data.writers import haven_labels, write, write_r

FRAME = pd.DataFrame({"y": [1.5, 2.5], "x": [3, 4]})


def frame_of(path, **options):
    return read_table(path, ReadOptions(**options)).units().frame


def test_r_factors_labels_and_dates(tmp_path):
    frame = pd.DataFrame(
        {
            "place": pd.Categorical(["Umeå", None, "Lund"], ["Umeå", "Lund"]),
            "day": [(date(1998, 6, 10) - date(1970, 1, 1)).days, np.nan, -1.0],
            "time": [897_433_200.0, np.nan, 0.0],  # 23:00 UTC on 9 June 1998
            "school": [4.0, 98, 77],
        }
    )
    attributes = {
        "day": {"class": "Date"},
        "time": {"class": np.array(["POSIXct", "POSIXt"]), "tzone": "Africa/Nairobi"},
        "school": haven_labels({98: "other"}) | {"na_values": np.array([77.0])},
    }
    write_r(frame, tmp_path / "a.rds", attributes)
    table = read_table(tmp_path / "a.rds")
    assert list(table.category("place", optional=True).cat.codes) == [0, -1, 1]
    assert list(table.frame["day"].fillna("")) == ["1998-06-10", "", "1969-12-31"]
    assert table.frame["time"][0] == "1998-06-10 02:00:00"
    np.testing.assert_array_equal(table.number("school", optional=True), [4, np.nan, np.nan])


def test_files_that_r_itself_wrote():
    written = files("rdata") / "tests" / "data" / "generated"
    paths = [p for p in written.iterdir() if p.name.startswith("test_dataframe_dtypes_with_na__")]
    assert len(paths) > 3
    for path in paths:
        ours, read = read_table(path), rdata.read_rds if path.suffix == ".rds" else rdata.read_rda
        theirs = read(path, default_encoding="utf-8")
        theirs = theirs if path.suffix == ".rds" else next(iter(theirs.values()))
        for name in ("int", "float", "bool"):
            expected = theirs[name].to_numpy(float, na_value=np.nan)
            np.testing.assert_array_equal(ours.number(name, optional=True), expected)
        assert list(ours.text("string").fillna("")) == list(theirs["string"].fillna(""))
    with pytest.raises(st.DataError, match="holds no data frame"):
        read_table(next(p for p in written.iterdir() if p.name.startswith("test_function__")))


def test_an_r_file_with_two_tables_needs_a_choice(tmp_path):
    rdata.write_rda(tmp_path / "a.RData", {"women": FRAME, "births": FRAME + 1})
    with pytest.raises(st.DataError, match='women, births. Name one: member = "women"'):
        read_table(tmp_path / "a.RData")
    assert frame_of(tmp_path / "a.RData", member="births")["x"].tolist() == [4, 5]


@pytest.mark.filterwarnings("ignore:Unknown encoding")
def test_real_files_are_read_as_they_are(outside):
    theirs = rdata.read_rda(outside("hivsurv.rda"))["hivsurv"]
    ours = st.Probit("HIV ~ AGE + `EDUC.`").read(outside("hivsurv.rda")).frame
    assert ours.astype(object).to_numpy().tolist() == theirs.astype(object).to_numpy().tolist()
    results = pd.read_stata(outside("ZZAR61FL.DTA"), convert_categoricals=False)["hiv03"]
    assert read_table(outside("ZZAR61FL.DTA")).flag("hiv03").tolist() == results.tolist()
    women, births = outside("dhs_model_women.csv.gz"), outside("dhs_model_births.csv")
    women = pd.read_csv(women).query("v001 <= 10")
    births = pd.read_csv(births).merge(women[["caseid"]])
    merged = st.panel_from_dhs(women.iloc[:, :-2], births, outside("ZZAR61FL.DTA"))
    assert merged.to_csv() == st.panel_from_dhs(women, births).to_csv()


INFILE = """* A comment
infile dictionary using "C:\\survey\\a.raw" {
  _firstlineoffile(2) _lines(2)
  _column(1) str3 id %3s "Her {number}"
  _skip(1) float wage:wages %4.2f
  _line(2) byte age %2f
}"""
INFIX = """infix dictionary using a.raw {
  2 firstlineoffile 2 lines
  str id 1: 1-3  wage 5-8
  2: byte age 1-2
}"""


@pytest.mark.parametrize(("text", "wage"), [(INFILE, 12.34), (INFIX, 1234)])
def test_fixed_width_text_by_its_dictionary(text, wage, tmp_path):
    (tmp_path / "a.raw").write_text("Title\r\n007 1234\r\n21\r\n008  1.5\r\n\r\n009   .a\r\n 9\r\n")
    (tmp_path / "a.dct").write_text(text)
    with ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("a.raw", "a.dct"):
            archive.write(tmp_path / name, f"download/{name}")
    for name in ("a.raw", "a.dct", "a.zip"):
        table = read_table(tmp_path / name)
        assert list(table.frame["id"]) == ["007", "008", "009"] and list(table.lines) == [2, 4, 6]
        np.testing.assert_array_equal(table.number("wage", optional=True), [wage, 1.5, np.nan])
        np.testing.assert_array_equal(table.number("age", optional=True), [21, np.nan, 9])
        table.check()


@pytest.mark.parametrize(
    ("columns", "data", "cause"),
    [
        ("x %2f y %f }", "12", 'line 1: "y %f }" is not understood'),
        ("x %2f", "12", "no closing"),
        ("_lines(2) x %2f }", "12\n34\n56\n", "3 lines of data, but a record takes 2"),
        ("x %4f }", "1234\n56", "line 2: it ends within x"),
    ],
)
def test_a_faulty_dictionary_or_record(columns, data, cause, tmp_path):
    (tmp_path / "b.dct").write_text("dictionary { " + columns)
    (tmp_path / "a.txt").write_text(data)
    with pytest.raises(st.DataError, match=cause):
        frame_of(tmp_path / "a.txt", dictionary=tmp_path / "b.dct")


def test_a_zip_is_bounded_and_writes_nothing_outside(tmp_path, monkeypatch):
    inner = tmp_path / "scratch"
    inner.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(inner))
    with ZipFile(tmp_path / "a.zip", "w", ZIP_DEFLATED) as archive:
        archive.writestr("../../out.csv", FRAME.to_csv(index=False))
        archive.writestr("large.csv", "x,y\n" + "1,2\n" * 9999)
    with pytest.raises(st.DataError, match="Name one: member ="):
        frame_of(tmp_path / "a.zip")
    assert frame_of(tmp_path / "a.zip", member="out.csv").equals(FRAME)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.zip", "scratch"]
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    with pytest.raises(st.DataError, match="a.zip has 1 problem.*\n.*limit of 10,000 bytes"):
        frame_of(tmp_path / "a.zip", member="large.csv")


def test_repeated_rows_of_opendocument_are_counted_before_loading(tmp_path):
    plain, swollen = write(FRAME, tmp_path / "a.ods"), tmp_path / "b.ods"
    repeated = b'<table:table-row table:number-rows-repeated="30000000">'
    with ZipFile(plain) as source, ZipFile(swollen, "w") as book:
        for name in source.namelist():
            book.writestr(name, source.read(name).replace(b"<table:table-row>", repeated))
    with pytest.raises(st.DataError, match="more than the limit"):
        read_table(swollen)
