"""Excel and OpenDocument workbooks: choose the sheet that holds the table, and spell its cells."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from structest.core.errors import DataError, did_you_mean
from structest.data.io import unread_cells
from structest.data.io.cells import Cells, FileOptions, StoredNumber, Wanted
from structest.data.io.expansion import check_repeated_cells, check_shared_strings
from structest.data.io.grid import Row, gather
from structest.data.limits import check_size
from structest.data.text import names_like, spell

Sheets = dict[str, Callable[[], Iterator[Row]]]


def read_xlsx(path: Path, options: FileOptions, wanted: Wanted | None) -> Cells:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
        return _spelled(sheet.iter_rows(values_only=True))

    with ZipFile(path) as archive:
        check_size(path.name, size=sum(member.file_size for member in archive.infolist()))
        check_shared_strings(archive, path.name)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets: Sheets = {sheet.title: partial(rows, sheet) for sheet in book.worksheets}
        title = _choose_sheet(sheets, options.sheet, path.name)
        unread = unread_cells.in_xlsx(path, book[title]._worksheet_path)
        return _named(gather(sheets[title](), path.name, options, wanted, unread), "Excel", title)


def read_xls_or_ods(path: Path, kind: str, options: FileOptions, wanted: Wanted | None) -> Cells:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    def rows(title: str) -> Iterator[Row]:
        return _spelled(book.get_sheet_by_name(title).to_python(skip_empty_area=False))

    check_size(path.name, size=path.stat().st_size)
    if kind == "OpenDocument":
        with ZipFile(path) as archive:
            check_size(path.name, size=sum(member.file_size for member in archive.infolist()))
            check_repeated_cells(archive, path.name)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        titles = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        sheets: Sheets = {title: partial(rows, title) for title in titles}
        title = _choose_sheet(sheets, options.sheet, path.name)
        unread = (unread_cells.in_xls if kind == "Excel" else unread_cells.in_ods)(path, title)
        return _named(gather(rows(title), path.name, options, wanted, unread), kind, title)
    except BaseException as error:
        # The library reports some damage by a Rust panic, which is no Exception.
        if type(error).__name__ == "PanicException":
            raise ValueError(str(error)) from None
        raise


def _named(cells: Cells, kind: str, title: str) -> Cells:
    cells.separator = ","  # its numbers were spelled with points, as in a file with commas
    cells.form[:0] = [f'{kind}, sheet "{title}"']
    return cells


def _choose_sheet(sheets: Sheets, given: str | None, source: str) -> str:
    if given is not None:
        for title in names_like(given, sheets):
            return title
        raise DataError(source, [f'there is no sheet "{given}". {did_you_mean(given, sheets)}'])
    tables = [
        title
        for title, rows in sheets.items()
        if sum(sum(map(bool, cells)) > 1 for _, cells in islice(rows(), 200)) > 1
    ]
    if len(tables) > 1:
        cause = f'its sheets {", ".join(tables)} all hold tables. Name one: sheet = "{tables[0]}".'
        raise DataError(source, [cause])
    return (tables or list(sheets))[0]


def _spelled(rows: Iterable[Iterable[Any]]) -> Iterator[Row]:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return StoredNumber(spell(value))
        return "" if value is None else spell(value)

    for line, values in enumerate(rows, 1):
        yield line, list(map(text, values))
