"""Cells and files that their makers' programs write as a matter of course."""

import gzip
import struct
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

import structest as st
from structest.data.reader import ReadOptions, read_table
from tests.data.writers import write

FRAME = pd.DataFrame({"y": [1, 3, 2], "x": [7, 8, 9]})
MODEL = st.Linear("y ~ x")


def values(path, **options):
    return MODEL.read(path, **options).frame[["y", "x"]].to_numpy().tolist()


CLEAN = FRAME.to_numpy().tolist()


def rewritten(path, member, old, new):
    with ZipFile(path) as book:
        content = {name: book.read(name) for name in book.namelist()}
    assert old in content[member]
    content[member] = content[member].replace(old, new)
    with ZipFile(path, "w") as book:
        for name, part in content.items():
            book.writestr(name, part)


def assert_only_x_is_refused(path, line):
    with pytest.raises(st.DataError, match=f'line {line}: x is "#'):
        MODEL.read(path, on_missing="drop")
    assert len(st.Linear("y ~ 1").read(path)) == 3


@pytest.mark.parametrize("fault", ["formula", "placeholder", "merged", "error"])
def test_an_xlsx_cell_without_its_value_is_not_empty(fault, tmp_path):
    path = write(FRAME, tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["B3"] = "#REF!" if fault == "error" else "=A3+5"
    if fault == "merged":
        book.active.merge_cells("B2:B3")
    book.save(path)
    if fault == "placeholder":
        rewritten(path, "xl/worksheets/sheet1.xml", b"</f><v", b"</f><v>0</v><w")
    assert_only_x_is_refused(path, 3)
    if fault == "placeholder":
        rewritten(path, "xl/worksheets/sheet1.xml", b"</f><v>0", b"</f><v>8")
        assert values(path) == CLEAN


@pytest.mark.parametrize("fault", ["merged", "error"])
def test_an_xls_cell_without_its_value_is_not_empty(fault, tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    sheet.write_merge(0, 0, 0, 1, "A merged title")
    for line, row in enumerate([["y", "x"], [1], [3], [2, 9]], 1):
        for k, value in enumerate(row):
            sheet.write(line, k, value)
    sheet.write_merge(2, 3 if fault == "merged" else 2, 1, 1, 7)
    if fault == "error":
        sheet.row(3).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "a.xls")
    assert_only_x_is_refused(tmp_path / "a.xls", 4)


@pytest.mark.parametrize(
    "cell",
    [
        b'<table:table-cell table:formula="of:=1/0"/>',
        b'<table:table-cell table:formula="of:=1/0" office:value-type="string" '
        b'office:string-value=""><text:p>#DIV/0!</text:p></table:table-cell>',
        b"<table:covered-table-cell/>",
    ],
)
def test_an_ods_cell_without_its_value_is_not_empty(cell, tmp_path):
    path = write(FRAME, tmp_path / "a.ods")
    with ZipFile(path) as book:
        cells = book.read("content.xml").split(b"<table:table-cell")
    old = (
        b"<table:table-cell" + next(c for c in cells if b">8<" in c).split(b"</table:table-row")[0]
    )
    rewritten(path, "content.xml", old, cell)
    if b"covered" in cell:
        rewritten(path, "content.xml", b'value="7"', b'value="7" table:number-rows-spanned="2"')
    assert_only_x_is_refused(path, 3)


@pytest.mark.parametrize("ending", ["dta", "parquet", "csv"])
@pytest.mark.parametrize("code", [999.9, -9.99])
def test_a_code_in_four_byte_floats(ending, code, tmp_path):
    frame, path = FRAME.assign(x=np.float32([7, code, 9])), tmp_path / f"a.{ending}"
    if ending == "dta":
        frame.to_stata(path, write_index=False)
    else:
        write(frame.astype(float) if ending == "csv" else frame, path)
    assert values(path, missing=[code], on_missing="drop") == [[1, 7], [2, 9]]
    assert values(path, recode={"x": {code: 8}}) == CLEAN


@pytest.mark.parametrize("ending", ["dta", "sav", "parquet", "xlsx"])
def test_a_compressed_file_of_any_format(ending, tmp_path):
    packed = tmp_path / f"b.{ending}.gz"
    packed.write_bytes(gzip.compress(write(FRAME, tmp_path / f"a.{ending}").read_bytes()))
    assert values(packed) == CLEAN


def r_data_frame(x):
    """R's serialised form of list(d = data.frame(x = x), e = <an unbound value>)."""

    def ints(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def word(text):
        return ints(0x40009, len(text)) + text

    def tagged(name, value):
        return ints(0x402, 1) + word(name) + value

    kind = (
        ints(2, 1) + word(b"compact_intseq") + ints(2, 1) + word(b"base") + ints(2, 13, 1, 13, 254)
    )
    state = ints(14, 3) + struct.pack(">3d", len(x), x.start, x.step)
    about = tagged(b"names", ints(16, 1) + word(b"x")) + tagged(
        b"class", ints(16, 1) + word(b"data.frame")
    )
    table = ints(0x313, 1, 238) + kind + state + ints(254) + about + ints(254)
    head = b"RDX3\nX\n" + ints(3, 0x40400, 0x30500, 5) + b"UTF-8"
    return head + tagged(b"d", table) + tagged(b"e", ints(252)) + ints(254)


@pytest.mark.parametrize("x", [range(2010, 2002, -1), range(1, -2, -1), range(1, 5)])
def test_an_r_sequence_in_a_workspace_with_other_things(x, tmp_path):
    (tmp_path / "a.RData").write_bytes(r_data_frame(x))
    assert read_table(tmp_path / "a.RData").frame["x"].tolist() == list(x)


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_the_row_names_of_write_table(separator, tmp_path):
    text = '"y" "x"\n"a" 1 7\n"b" 3 8\n"c" 2 9\n'
    (tmp_path / "a.txt").write_text(text.replace(" ", separator))
    assert values(tmp_path / "a.txt") == CLEAN


@pytest.mark.parametrize(
    ("data", "name", "head"),
    [
        ("a.dat", "a.dct", "/* by\n * the office\n */ infile dictionary { // columns"),
        ("a.txt", "a.dct", "dictionary {"),
        ("a2020.raw", "layout.dct", 'dictionary using "C:\\x\\a2020.raw" {'),
        ("FemRespData.dat", "FemRespSetup.dct", "infile dictionary {"),
    ],
)
def test_a_dictionary_is_found(data, name, head, tmp_path):
    (tmp_path / data).write_text("1 7\n3 8\n2 9\n")
    with pytest.raises(st.DataError, match="dictionary"):
        values(tmp_path / data)
    (tmp_path / name).write_text(head + '\ny %1f "a /* b"\n/* gap\n*/ _column(3) x %1f\n}')
    with ZipFile(tmp_path / "z.zip", "w") as archive:
        for each in (data, name):
            archive.write(tmp_path / each, each)
    assert values(tmp_path / data) == values(tmp_path / "z.zip") == CLEAN


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_an_odd_byte_in_a_label_and_the_spellings_of_an_encoding(ending, tmp_path):
    path = tmp_path / f"a.{ending}"
    options = {"variable_value_labels": {"g": {1: "SZgou", 2: "Qther"}}}
    getattr(pyreadstat, f"write_{ending}")(FRAME.assign(g=[1, 1, 2]), path, **options)
    path.write_bytes(path.read_bytes().replace(b"SZg", b"S\xe9g").replace(b"Qther", b"\x9dther"))
    for encoding in (None, "latin-1", "Windows-1252", "ANSI", "ISO_8859_15", "windows1252"):
        assert read_table(path, ReadOptions(encoding=encoding)).text("g")[0] == "Ségou"
    with pytest.raises(st.DataError, match="latin-99"):
        values(path, encoding="latin-99")


def test_valid_utf8_is_never_guessed_at(tmp_path):
    (tmp_path / "a.csv").write_bytes("a,b\nÉÈÀ,ÅÄÖ\n".encode())
    assert read_table(tmp_path / "a.csv").frame["b"][0] == "ÅÄÖ"


@pytest.mark.parametrize(
    "line", ["Error: the download failed", "<html>Not found</html>", '"a" "b"']
)
def test_a_file_of_one_line(line, tmp_path):
    (tmp_path / "a.csv").write_text(line)
    for read in (st.Linear("y ~ x + z").read, st.panel_from_intervals, st.panel_from_dhs):
        with pytest.raises(st.DataError, match="a.csv"):
            read(tmp_path / "a.csv")
