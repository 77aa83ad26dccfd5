"""A workbook's cells that its reader shows as empty, though they are not "not observed".

Each gets a text that no model accepts, so it is a fault where its column is used.
"""

import io
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import iterparse
from zipfile import ZipFile

from structest.data.io.expansion import repeats
from structest.data.text import ERROR_CELL, MERGED_CELL, UNSAVED_FORMULA


class Block(NamedTuple):
    """Lines count from 1 and columns from 0."""

    lines: range
    columns: range
    text: str


def _merged(line: int, column: int, height: int, width: int) -> list[Block]:
    """All of a merged area but its first cell, which holds the value."""
    return [
        Block(range(line, line + 1), range(column + 1, column + width), MERGED_CELL),
        Block(range(line + 1, line + height), range(column, column + width), MERGED_CELL),
    ]


def in_xlsx(path: Path, member: str) -> list[Block]:
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    with ZipFile(path) as book:
        content = book.read(member)
        # A program that cannot calculate saves 0 or nothing, and asks Excel to do it on opening.
        uncalculated = re.search(rb'fullCalcOnLoad="(1|true)"', book.read("xl/workbook.xml"))
    if not re.search(rb"<(\w+:)?(f|mergeCell)[ >/]", content):
        return []
    blocks = []
    for _, node in iterparse(io.BytesIO(content)):
        tag = node.tag.rpartition("}")[2]
        if tag == "c" and node.find("{*}f") is not None and (place := node.get("r")):
            value = node.findtext("{*}v")
            if (not value and node.get("t") != "str") or (value == "0" and uncalculated):
                line, column = coordinate_to_tuple(place)
                blocks += [Block(range(line, line + 1), range(column - 1, column), UNSAVED_FORMULA)]
        elif tag == "mergeCell":
            left, top, right, bottom = range_boundaries(node.get("ref"))
            blocks += _merged(top, left - 1, bottom - top + 1, right - left + 1)
        elif tag == "row":
            node.clear()
    return blocks


def in_xls(path: Path, title: str) -> list[Block]:
    import xlrd

    options = {"formatting_info": True, "on_demand": True, "ignore_workbook_corruption": True}
    with xlrd.open_workbook(path, io.StringIO(), ragged_rows=True, **options) as book:
        sheet = book.sheet_by_name(title)
    blocks = [
        Block(range(row + 1, row + 2), range(k, k + 1), xlrd.error_text_from_code[cell.value])
        for row in range(sheet.nrows)
        if xlrd.XL_CELL_ERROR in sheet.row_types(row)
        for k, cell in enumerate(sheet.row(row))
        if cell.ctype == xlrd.XL_CELL_ERROR
    ]
    for top, bottom, left, right in sheet.merged_cells:
        blocks += _merged(top + 1, left, bottom - top, right - left)
    return blocks


def in_ods(path: Path, title: str) -> list[Block]:
    blocks: list[Block] = []
    line, column, in_row = 1, 0, []
    with ZipFile(path) as book:
        for _, node in iterparse(book.open("content.xml")):
            tag = node.tag.rpartition("}")[2]
            about = {key.rpartition("}")[2]: value for key, value in node.items()}
            if tag in ("table-cell", "covered-table-cell"):
                columns = range(column, column + repeats(node, "number-columns-repeated"))
                shown = "".join(node.itertext()).strip()
                if "formula" in about and shown.startswith(("#", "Err:")):
                    in_row.append((columns, shown if shown == "#N/A" else ERROR_CELL))
                elif "formula" in about and not len(node) and not any("value" in k for k in about):
                    in_row.append((columns, UNSAVED_FORMULA))
                spans = [repeats(node, f"number-{way}-spanned") for way in ("rows", "columns")]
                blocks += _merged(line, column, *spans) if max(spans) > 1 else []
                column = columns.stop
            elif tag == "table-row":
                lines = range(line, line + repeats(node, "number-rows-repeated"))
                blocks += [Block(lines, *each) for each in in_row]
                line, column, in_row = lines.stop, 0, []
                node.clear()
            elif tag == "table":
                if about.get("name") == title:
                    break
                blocks, line = [], 1
    return blocks


def by_column(blocks: list[Block], width: int) -> dict[int, list[Block]]:
    found = defaultdict(list)
    for block in blocks:
        for column in range(block.columns.start, min(block.columns.stop, width)):
            found[column].append(block)
    return found
