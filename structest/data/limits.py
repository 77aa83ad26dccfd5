"""Sizes well above real use. Past one, reading stops before memory runs out."""

from structest.core.errors import DataError

MOST_BYTES = 2 * 10**9
MOST_ROWS = 20_000_000
MOST_COLUMNS = 32_767
MOST_CELLS = 250_000_000
MOST_LEVELS = 1_000
MOST_CHILDREN = 30
MOST_FORMULA_CHARACTERS = 5_000
MOST_TERMS = 5_000
MOST_SPECIFICATION_BYTES = 10**6


def check_size(source: str, rows: int = 0, columns: int = 0, size: int = 0, cells: int = 0) -> None:
    """Refuse a table that is known to reach this many rows, columns, bytes of text or cells."""
    for count, most, what in (
        (size, MOST_BYTES, "bytes of text"),
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (max(rows * columns, cells), MOST_CELLS, "cells"),
    ):
        if count > most:
            cure = "Keep only the rows and columns that the model uses."
            raise DataError(source, [f"it has more than the limit of {most:,} {what}. {cure}"])
