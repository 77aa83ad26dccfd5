"""A file as people save it reads as the clean one does, or is refused with the cause."""

import gzip
import re
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import structest as st
from structest.data import limits
from structest.data.reader import ReadOptions, read_table


@pytest.fixture(scope="module")
def text(reference):
    return (reference / "small_panel.csv").read_text()


@pytest.fixture
def frame(reference):
    return pd.read_csv(reference / "small_panel.csv")


@pytest.fixture(scope="module")
def clean_digest(reference):
    return st.Fertility().read(reference / "small_panel.csv").units.digest


def digest(source, **options):
    return st.Fertility().read(source, **options).units.digest


@pytest.fixture
def table_of(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return read


def shuffled(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *np.random.default_rng(0).permutation(rows)])


SAVED_AS = {
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 with no mark": lambda t: t.encode("utf-16-le"),
    "Excel's Unicode text": lambda t: t.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "old Mac line ends": lambda t: t.replace("\n", "\r"),
    "semicolons and decimal commas": lambda t: re.sub(r";(\d+)\b", r";\1,0", t.replace(",", ";")),
    "separator line": lambda t: "sep=|\n" + t.replace(",", "|"),
    "title": lambda t: "Survey, 2004\n\n# Exported: today\n" + t,
    "group names above the header": lambda t: "Values" + "," * 16 + "\n" + t,
    "empty rows": lambda t: t.replace("\n2,16", "\n\n  \n,,,\n2,16") + "," * 16 + "\n\n",
    "code fence": lambda t: f"```csv\n{t}```\n",
    "stray spaces": lambda t: t.replace(",", " , ").replace("Balaka", "Balaka\u00a0"),
    "quotes": lambda t: re.sub(r"[^,\n]+", r' "\g<0>"', t),
    "capitals": str.upper,
    "names as words": lambda t: t.replace("_", " ").title(),
    "one odd spelling": lambda t: t.replace("primary", "Ｐrimary.", 1),
    "yes and no": lambda t: t.replace(",none,0,0,", ",none,No,FALSE,").replace("positive", "1"),
    "NA and Stata's dot": lambda t: t.replace(",,,,", ",NA,.,n/a,"),
    "identifiers as floats": lambda t: re.sub(r"(?m)^(\d+),", r"\1.0,", t),
    "shuffled rows": shuffled,
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_text_saved_another_way_reads_alike(way, text, clean_digest, tmp_path):
    content, path = SAVED_AS[way](text), tmp_path / "panel.csv"
    assert content != text
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert digest(path) == clean_digest


def with_labels(frame):
    labels = {
        "region": {3: "Balaka", 1: "Rumphi", 2: "Mchinji"},
        "hiv_test": {1: "HIV positive", 2: "HIV negative"},
        "polygamous": {1: "yes", 2: "no"},
        "land_high": {0: "little", 1: "much"},
        "beans": {88: "Don't know"},
    }
    coded = frame.assign(
        region=frame["region"].map({word: code for code, word in labels["region"].items()}),
        hiv_test=frame["hiv_test"].map({"positive": 1, "negative": 2}),
        polygamous=2 - frame["polygamous"],
        beans=frame["beans"].fillna(88),
    )
    return coded, labels


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_value_labels_give_the_meaning(ending, frame, clean_digest, tmp_path):
    (coded, labels), path = with_labels(frame), tmp_path / f"panel.{ending}"
    getattr(pyreadstat, f"write_{ending}")(coded, path, variable_value_labels=labels)
    units = st.Fertility().read(path).units
    assert units.digest == clean_digest
    counted = {step.reason: step.rows for step in units.flow}
    assert counted['beans has the missing code 88 ("Don\'t know")'] == frame["beans"].isna().sum()
    table = read_table(path)
    table.covariate("region")
    assert list(table.frame["region"].cat.categories) == ["Rumphi", "Mchinji", "Balaka"]


def test_excel_parquet_and_frames_read_alike(frame, clean_digest, tmp_path):
    frame.to_parquet(tmp_path / "panel.parquet")
    frame.to_excel(tmp_path / "panel.xlsx", index=False, startrow=2, sheet_name="data")
    book = openpyxl.load_workbook(tmp_path / "panel.xlsx")
    book["data"]["A1"], book["data"]["Z9"] = "A title", "a remark in the margin"
    book.create_sheet("cover", 0)["A1"] = "Read me"
    book.save(tmp_path / "panel.xlsx")
    before = frame.copy()
    for source in (
        tmp_path / "panel.parquet",
        tmp_path / "panel.xlsx",
        frame,
        frame.convert_dtypes(),
        frame.astype(object),
        frame.set_index(["woman", "age"]),
        st.Fertility().read(frame).frame,
    ):
        assert digest(source) == clean_digest
    pd.testing.assert_frame_equal(frame, before)


def test_two_sheets_need_a_choice(frame, clean_digest, tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as book:
        frame.head().to_excel(book, sheet_name="pilot", index=False)
        frame.to_excel(book, sheet_name="main", index=False)
    with pytest.raises(st.DataError, match="pilot, main all hold tables"):
        digest(path)
    assert digest(path, sheet="Main") == clean_digest


def test_missing_codes_of_stata_and_spss_are_empty_and_counted(tmp_path):
    stata = pd.DataFrame({"x": [1.5, "a", 2.0, "a"]})
    pyreadstat.write_dta(stata, tmp_path / "x.dta", missing_user_values={"x": ["a"]})
    spss = pd.DataFrame({"x": [1.5, 97, 2.0, 97]})
    pyreadstat.write_sav(spss, tmp_path / "x.sav", missing_ranges={"x": [{"lo": 90, "hi": 99}]})
    for name, code in (("x.dta", ".a"), ("x.sav", "97")):
        table = read_table(tmp_path / name)
        np.testing.assert_array_equal(table.number("x", optional=True), [1.5, np.nan, 2, np.nan])
        assert (table.flow[-1].reason, table.flow[-1].rows) == (f"x has the missing code {code}", 2)


def test_rename_recode_and_missing(frame, clean_digest):
    theirs = frame.rename(columns={"woman": "RespID", "beans": "a8"}).assign(
        a8=frame["beans"].fillna(99),
        schooling=frame["schooling"].map({"none": 0, "primary": 1, "secondary": 2}),
    )
    options = {
        "rename": {"respid": "woman", "a8": "beans"},
        "recode": {"schooling": {"0": "none", "1": "primary", "2": "secondary"}},
        "missing": {"beans": [88, 99]},
    }
    assert digest(theirs, **options) == clean_digest
    with pytest.raises(st.DataError, match='"bean", which missing names. Did you mean "beans"'):
        digest(frame, missing={"bean": [88]})
    with pytest.raises(st.DataError, match='two columns are named "age"'):
        digest(frame, rename={"beans": "age"})


def test_code_pages(table_of):
    western, cyrillic = "place,x\nSkellefteå,1\n", "place,x\nThere,1\nМосква,2\n"
    with pytest.warns(UserWarning, match="cp1252"):
        assert table_of(western.encode("cp1252")).frame["place"][0] == "Skellefteå"
    with pytest.raises(st.DataError, match="line 3: byte 0xCC .* encoding = "):
        table_of(cyrillic.encode("cp1251"))
    assert table_of(cyrillic.encode("cp1251"), encoding="cp1251").frame["place"][1] == "Москва"
    with pytest.raises(st.DataError, match="line 3: byte 0xE5"):
        table_of(western.encode() + "Umeå,2\n".encode("cp1252"))


def test_an_accent_or_a_full_stop_makes_no_new_category(table_of):
    table = table_of(f"p,x\nUmeå,1\n{unicodedata.normalize('NFD', 'Umeå')},2\numeå.,3\nLund,4\n")
    assert table.category("p").value_counts().to_dict() == {"Umeå": 3, "Lund": 1}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x;y\n1,5;a\n1.234,5;b\n2.000;c\n", {}, [1.5, 1234.5, 2000]),
        ("x;y\n1,234;a\n", {}, [1.234]),
        ("x;y\n1.234;0,5\n", {}, [1234]),
        ("x;y\n1.234;0,5\n0.25;1\n", {}, [1.234, 0.25]),
        ("x;y\n1.234;a\n", {"decimal": "."}, [1.234]),
        ('x,y\n"1,234",0.5\n"12,000.5",1\n', {}, [1234, 12000.5]),
        ('x,y\n1.234,"1,2"\n', {}, [1.234]),
        ("x\ty\n1 234,5\ta\n−2\tb\n", {}, [1234.5, -2]),
    ],
)
def test_decimal_marks(table_of, content, options, expected):
    assert table_of(content, **options).number("x").tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x;y\n1.234;a\n", 'line 2: x is "1.234", whose decimal mark is unclear'),
        ('x,y\n"1,234",a\n', 'line 2: x is "1,234", whose decimal mark is unclear'),
        ("x,y\n12%,a\n13%,b\n", 'line 2: x is "12%"; it must be a number'),
        ("x,y\n1,a\n2,b\n#DIV/0!,c\n", 'line 4: x is "#DIV/0!"'),
        ("x,y\na,1\n#REF!,2\n", "line 3: .* a spreadsheet's error"),
        ('Title\n\nx,y\n1,"two\nlines"\n\n2,b\ninf,c\n', 'line 8: x is "inf"'),
        ("x,y,z\n1,2,3\n1,2\n4,5,6\n", "line 3: it has 2 values, but the header has 3"),
        ("x,y\n1,2\n1,2,3\n4,5\n", "line 3: it has 3 values"),
        ('x,y\n1,"a\n2,b\n', "line 2: a quoted value never ends"),
        ('x,y,z\n1,1,"a\n2,2,b\n3,3,c"\n', "line 2: a quoted value swallows rows"),
        ("x,x,y\n1,2,a\n", 'could both be the column "x"'),
        ("x,y\n", "no rows"),
        ("", "it is empty"),
        (gzip.compress(b"x,y\n1,2\n" * 99, mtime=0)[:-9], "truncated"),
        (b"PK\x03\x04 and no more", "cannot be read as Excel"),
        (b"<stata_dta> and no more", "cannot be read as Stata"),
        (b"\xd0\xcf\x11\xe0", r"old \(.xls\)"),
        (bytes(range(128)), "not text"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(table_of, content, cause):
    with pytest.raises(st.DataError, match=cause):
        table = table_of(content)
        table.require("x")
        table.covariate("x")
        table.units()


def test_a_row_of_units_is_named_and_can_be_skipped(text, clean_digest, tmp_path):
    path = tmp_path / "panel.csv"
    path.write_text(text.replace("\n", "\n" + ",".join(["-"] * 17) + "\n", 1))
    with pytest.raises(st.DataError, match=r"skip_lines = \[2\]"):
        digest(path)
    assert digest(path, skip_lines=[2]) == clean_digest


def test_identifiers_keep_their_zeros_and_are_never_merged(table_of):
    table = table_of("id,x\n007,1\n7,2\n010,3\n")
    table.identifier("id", "woman")
    units = table.units()
    assert list(units.ids) == ["007", "7", "010"]
    assert "leading zeros" in units.flow[1].reason


@pytest.mark.parametrize("damaged", ["inf", "#DIV/0!", "about 1", "1.23457E+13"])
def test_a_damaged_identifier_makes_no_new_woman(damaged, frame):
    frame["woman"] = frame["woman"].astype("str")
    frame.loc[0, "woman"] = damaged
    with pytest.raises(st.DataError, match=f'line 2.* woman is "{re.escape(damaged)}"'):
        digest(frame)


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta"])
@pytest.mark.parametrize("limit", ["rows", "columns", "cells"])
def test_limits_refuse_before_loading(limit, ending, frame, tmp_path, monkeypatch):
    path = tmp_path / f"panel.{ending}"
    {"csv": frame.to_csv, "parquet": frame.to_parquet, "dta": frame.iloc[:, :9].to_stata}[ending](
        path
    )
    monkeypatch.setattr(limits, f"MOST_{limit.upper()}", 5)
    with pytest.raises(st.DataError, match=f"limit of 5 {limit}"):
        read_table(path)


def test_a_small_archive_of_too_much_text_is_refused(table_of, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    with pytest.raises(st.DataError, match="bytes of text"):
        table_of(gzip.compress(b"x" * 100_000))


def test_a_sheets_numbers_are_not_swayed_by_commas_in_its_text(tmp_path):
    pd.DataFrame({"x": [1.234, 2.345], "answers": "1,2"}).to_excel(tmp_path / "x.xlsx")
    assert read_table(tmp_path / "x.xlsx").number("x").tolist() == [1.234, 2.345]


def test_letter_case_splits_no_cluster(frame):
    frame["village"] = frame["region"].where(frame.index % 3 > 0, frame["region"].str.upper())
    assert len(set(st.Fertility().read(frame, cluster="village").units.clusters)) == 3
