from zipfile import ZIP_DEFLATED, ZipFile

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import structest as st
from structest.data.reader import read_table

MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'


def workbook(frame, path):
    """With the note stored once, as Excel stores it."""
    frame.head(1).to_excel(plain := path.with_name("plain.xlsx"), index=False)
    rows = '<row><c><v>1</v></c><c t="s"><v>2</v></c></row>' * len(frame)
    header = '<row><c t="s"><v>0</v></c><c t="s"><v>1</v></c></row>'
    texts = "".join(f"<si><t>{text}</t></si>" for text in [*frame, frame["note"][0]])
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    with ZipFile(plain) as source, ZipFile(path, "w", ZIP_DEFLATED) as book:
        parts = {name: source.read(name).decode() for name in source.namelist()}
        parts["xl/sharedStrings.xml"] = f"<sst {MAIN}>{texts}</sst>"
        parts["xl/worksheets/sheet1.xml"] = (
            f"<worksheet {MAIN}><sheetData>{header}{rows}</sheetData></worksheet>"
        )
        parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(
            "</Types>", f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
        )
        for name, text in parts.items():
            book.writestr(name, text)


WRITERS = {
    "dictionary.parquet": lambda frame, path: frame.to_parquet(path),
    "prefixes.parquet": lambda frame, path: pq.write_table(
        pa.table(frame), path, use_dictionary=False, column_encoding={"note": "DELTA_BYTE_ARRAY"}
    ),
    "shared.xlsx": workbook,
    "long.dta": lambda frame, path: frame.to_stata(path, version=118, write_index=False),
    "zipped.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_limit_on_text_holds_for_a_small_file_that_swells(name, tmp_path, monkeypatch):
    for module in ("limits", "io.expansion"):
        monkeypatch.setattr(f"structest.data.{module}.MOST_BYTES", 10**6)
    path = tmp_path / name
    WRITERS[name](pd.DataFrame({"y": 1, "note": ["a" * 3000] * 300}), path)
    assert len(read_table(path).frame) == 300
    WRITERS[name](pd.DataFrame({"y": 1, "note": ["a" * 3000] * 400}), path)
    assert path.stat().st_size < 10**5
    with pytest.raises(st.DataError, match="limit of 1,000,000 bytes of text"):
        read_table(path)
