"""Formats that store a repeated text once: measure it as it would be in memory, before reading."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

import pyarrow as pa
import pyarrow.compute as pc

from structest.data.limits import MOST_BYTES, check_size

_ROWS_AT_ONCE = 2048
_BYTES_AT_ONCE = 2**28
_SHORTEST_CELL = len('<c t="s"><v>0</v></c>')


def check_parquet(path: Path, names: list[str]) -> None:
    from pyarrow.parquet import ParquetFile, read_metadata

    about = read_metadata(path)
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
    chunks = [c for c in chunks if {c.path_in_schema, c.path_in_schema.split(".")[0]} & {*names}]
    check_size(path.name, cells=sum(chunk.num_values for chunk in chunks))
    texts = [chunk for chunk in chunks if chunk.physical_type.endswith("BYTE_ARRAY")]
    check_size(path.name, size=sum(chunk.total_uncompressed_size for chunk in texts))
    if sum(chunk.total_uncompressed_size * chunk.num_values for chunk in texts) <= MOST_BYTES:
        return
    columns, size = list(dict.fromkeys(chunk.path_in_schema for chunk in texts)), 0
    # Text in these encodings cannot be read as a dictionary.
    plain = {c.path_in_schema for c in texts if any("DELTA" in name for name in c.encodings)}
    with ParquetFile(path, read_dictionary=[c for c in columns if c not in plain]) as file:
        for column in columns:
            for batch in file.iter_batches(_ROWS_AT_ONCE, columns=[column]):
                size += _expanded_bytes(batch.column(0))
                check_size(path.name, size=size)


def _expanded_bytes(values: Any) -> int:
    if isinstance(values, pa.StructArray):
        return sum(map(_expanded_bytes, values.flatten()))
    if isinstance(values, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return _expanded_bytes(values.values)
    if isinstance(values, pa.DictionaryArray):
        return pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
    return values.nbytes


def check_shared_strings(workbook: ZipFile, source: str) -> None:
    lengths: list[int] = []
    for name in (name for name in workbook.namelist() if name.endswith("sharedStrings.xml")):
        for _, node in iterparse(workbook.open(name)):
            if node.tag.endswith("}si"):
                lengths.append(len("".join(node.itertext()).encode()))
                node.clear()
    for sheet in workbook.infolist():
        most = max(lengths, default=0) * sheet.file_size // _SHORTEST_CELL
        if not re.search(r"worksheets/[^/]+\.xml$", sheet.filename) or most <= MOST_BYTES:
            continue
        size = 0
        for _, node in iterparse(workbook.open(sheet)):
            if node.tag.endswith("}c") and node.get("t") == "s":
                size += lengths[int(node.findtext("{*}v") or 0)]
            elif node.tag.endswith("}row"):
                check_size(source, size=size)
                node.clear()


def check_labelled(
    path: Path, read: Callable[..., Any], about: Any, names: list[str], encoding: str | None
) -> None:
    """Stata's long strings are stored once, and SPSS files can be compressed."""
    texts = [name for name in names if about.readstat_variable_types[name] == "string"]
    long = [name for name in texts if about.variable_storage_width.get(name, 0) == 0]
    widest = sum(about.variable_storage_width.get(name, 0) for name in texts)
    widest += len(long) * path.stat().st_size
    rows, size = about.number_rows or 0, 0
    if rows * widest <= MOST_BYTES:
        return
    first, step = 0, max(_BYTES_AT_ONCE // widest, 1)
    while first < rows:
        chosen = {"usecols": texts, "row_offset": first, "row_limit": step}
        part = read(path, encoding=encoding, output_format="dict", **chosen)[0]
        size += sum(len(text or "") for column in part.values() for text in column)
        check_size(path.name, size=size)
        # Each pass opens the file again, so steps grow while the text so far stays small.
        first += step
        step = max(min(4 * step, first * _BYTES_AT_ONCE // max(size, 1)), 1)


def repeats(node: Element, name: str) -> int:
    """One of OpenDocument's counts, which is 1 if it is not given."""
    return max([1, *(int(n) for key, n in node.items() if key.endswith(f"}}{name}"))])


def check_repeated_cells(workbook: ZipFile, source: str) -> None:
    """OpenDocument stores a run of equal cells, rows or spaces once, with a count."""
    row = column = row_width = row_size = height = width = size = cells = 0
    for _, node in iterparse(workbook.open("content.xml")):
        tag = node.tag.rpartition("}")[2]
        if tag in ("table-cell", "covered-table-cell"):
            times = repeats(node, "number-columns-repeated")
            column += times
            if len(node) or any("value" in key for key in node.attrib):
                text = len("".join(node.itertext())) + sum(map(len, node.attrib.values()))
                spaces = sum(repeats(space, "c") for space in node.iterfind(".//{*}s"))
                row_width, row_size = column, row_size + times * (text + spaces)
        elif tag == "table-row":
            times = repeats(node, "number-rows-repeated")
            row += times
            if row_width:
                height, width, size = row, max(width, row_width), size + times * row_size
                check_size(source, height, width, size, cells + height * width)
            column = row_width = row_size = 0
            node.clear()
        elif tag == "table":
            cells += height * width
            row = height = width = 0
