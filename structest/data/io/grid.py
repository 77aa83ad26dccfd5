"""Text files and spreadsheets: find the header among their lines, and gather the rows below it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice, takewhile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from structest.core.errors import DataError
from structest.data.decimals import could_be_thousands
from structest.data.io.archives import ending, read_bytes
from structest.data.io.cells import Cells, Codebook, FileOptions, StoredNumber, Wanted
from structest.data.io.decoding import find_encoding
from structest.data.io.unread_cells import Block, by_column
from structest.data.limits import check_size
from structest.data.text import EMPTY, clean, looks_numeric

Row = tuple[int, Sequence[str]]
"""A line's number and its cells."""

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SAMPLE = 200
_CELLS_AT_ONCE = 50_000
_QUOTED_NAMES = re.compile(r'"[^"]+"(?:([,;\t| ])"[^"]+")+\s*')
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_ENCODING_CURE = 'Save the file as UTF-8, or name its code page, such as encoding = "cp1251".'


def read_delimited(path: Path, options: FileOptions, wanted: Wanted | None) -> Cells:
    content = read_bytes(path)
    encoding = find_encoding(content, path.name, options.encoding, _ENCODING_CURE)
    text = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    start = list(islice(text, _SAMPLE))
    if sum(len(re.findall(r"[\x01-\x08\x0e-\x19]", line[:1000])) for line in start) > 3:
        formats = "CSV, TSV, Stata, SPSS, R, Excel, OpenDocument or Parquet"
        raise DataError(path.name, [f"it is not text. Save it as {formats}."])
    quoted = _QUOTED_NAMES.fullmatch(start[0]) if start else None
    separator = options.separator or (quoted[1] if quoted else _find_separator(start))
    if quoted and _has_row_names(start, separator):
        start[0] = f'"(row names)"{separator}{start[0]}'
    if _looks_fixed(start, separator, ending(path.name)) and not options.separator:
        cause = "no comma, semicolon, tab or bar separates its columns. For fixed-width text, set "
        cure = 'dictionary = "its .dct file"; for columns between spaces, separator = " ".'
        raise DataError(path.name, [cause + cure])
    cells = gather(_rows(chain(start, text), separator, path.name), path.name, options, wanted)
    cells.form[:0] = [f"text in {encoding}", f"separated by {_SEPARATORS.get(separator, 'spaces')}"]
    cells.separator = separator
    return cells


def _find_separator(lines: list[str]) -> str:
    """The one that splits most lines alike. Decimal commas split the header differently."""
    if lines and (told := re.fullmatch(r'"?sep=([,;\t|])"?\s*', lines[0])):
        return told[1]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]

    def regularity(separator: str) -> tuple[int, bool, int]:
        counts = Counter(line.count(separator) for line in unquoted if separator in line)
        count, alike = max(counts.items(), key=lambda item: item[::-1], default=(0, 0))
        return alike, bool(alike) and separator != ",", count

    return max(_SEPARATORS, key=regularity)


def _has_row_names(lines: list[str], separator: str) -> bool:
    """R's write.table puts a quoted name before each row, with none above it in the header."""
    header, *rows = filter(
        None, csv.reader((line[:100_000] for line in lines), delimiter=separator)
    )
    return (
        all(line.startswith('"') for line in lines[:3] if line.strip())
        and all(len(cells) == len(header) + 1 for cells in rows[:-1] or rows)
        and len({cells[0] for cells in rows}) == len(rows)
        and any(cells[-1] for cells in rows)
    )


def _looks_fixed(lines: list[str], separator: str, file_ending: str) -> bool:
    """Whether records of numbers are not separated, and do not just make one named column."""
    if len(lines) < 2 or 2 * sum(separator in line for line in lines) > len(lines):
        return False
    spaced = all(re.search(r"\d +\S", line) for line in lines[1:] if line.strip())
    return file_ending != "csv" and (spaced or looks_numeric(lines[0].strip()))


def _rows(lines: Iterator[str], separator: str, source: str) -> Iterator[Row]:
    # One more line shows whether a quotation mark has swallowed the end of the file.
    reader = csv.reader(chain(lines, ["\0"]), delimiter=separator, skipinitialspace=True)
    line, cure = 1, "Close or remove the quotation mark."
    try:
        for cells in reader:
            if reader.line_num > line and cells[-1].endswith("\0"):
                raise DataError(source, [f"line {line}: a quoted value never ends. {cure}"])
            if reader.line_num > line + 1 and _holds_rows(cells, separator):
                raise DataError(source, [f"line {line}: a quoted value swallows rows. {cure}"])
            if cells != ["\0"]:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        cause = f"{error}. Look for a quotation mark that is never closed."
        raise DataError(source, [f"line {line}: {cause}"]) from None


def _holds_rows(cells: list[str], separator: str) -> bool:
    inner_lines = (line for cell in cells for line in cell.splitlines()[1:-1])
    return any(line.count(separator) == len(cells) - 1 > 1 for line in inner_lines)


def gather(
    rows: Iterator[Row],
    source: str,
    options: FileOptions,
    wanted: Wanted | None,
    unread: list[Block] | None = None,
) -> Cells:
    """Columns of text or of whole numbers, without the empty rows.

    A spreadsheet lists its `unread` cells. In any other file, a row of the wrong length is a fault.
    """
    aligned = unread is not None
    skip = set(options.skip_lines)
    rows = (row for row in rows if any(map(str.strip, row[1])))
    start = list(islice(rows, _SAMPLE))
    check_size(source, columns=max((len(cells) for _, cells in start), default=0))
    header_line, header = _find_header([r for r in start if r[0] not in skip], source, options)
    width = len(header)
    named = max(k for k, name in enumerate(header) if name.strip()) + 1
    kept = [k for k, name in enumerate(header) if wanted is None or wanted(name)]
    rows = (row for row in chain(start, rows) if row[0] > header_line)
    chunks: list[pa.Array] = []
    books = {header[k]: Codebook() for k in kept}
    lines, problems, skipped, count = [np.zeros(0, int)], [], 0, 0
    while batch := list(islice(rows, _CELLS_AT_ONCE // width + 1)):
        whole = []
        for line, cells in batch:
            if line in skip:
                skipped += 1
            elif len(cells) == width:
                whole.append((line, cells))
            elif aligned or (len(cells) >= named and not "".join(cells[width:]).strip()):
                whole.append((line, [*cells, *[""] * width][:width]))
            elif not cells[0].startswith("```"):
                problems.append(
                    f"line {line}: it has {len(cells)} values, but the header has {width}. Correct "
                    f"it, or leave it out with skip_lines = [{line}]."
                )
        count += len(whole)
        check_size(source, count, len(kept))
        if len(problems) > 1000:
            break
        if whole:
            lines.append(np.array([line for line, _ in whole]))
            if len(kept) < width:
                whole = [(line, [cells[k] for k in kept]) for line, cells in whole]
            texts = list(chain.from_iterable(cells for _, cells in whole))
            chunks.append(pa.array(texts, pa.large_string()))
            for place, text in enumerate(texts if aligned else ()):
                if isinstance(text, StoredNumber) and could_be_thousands(text):
                    books[header[kept[place % len(kept)]]].exact.add(text)
    if problems:
        raise DataError(source, problems)
    by_row = pa.chunked_array(chunks, pa.large_string()).combine_chunks()
    chunks.clear()
    numbers, blocks = np.concatenate(lines), by_column(unread or [], width)
    columns = (
        _marked(by_row.take(np.arange(count) * len(kept) + place), numbers, blocks.get(k))
        for place, k in enumerate(kept)
    )
    frame = pd.DataFrame(dict(enumerate(map(_typed, columns))), range(count))
    frame.columns = [header[k] for k in kept]
    return Cells(frame, numbers, [f"header on line {header_line}"], books, skipped=skipped)


def _marked(column: pa.Array, lines: np.ndarray, blocks: list[Block] | None) -> pa.Array:
    if not blocks:
        return column
    texts = column.to_numpy(zero_copy_only=False)
    for block in blocks:
        texts[slice(*np.searchsorted(lines, [block.lines.start, block.lines.stop]))] = block.text
    return pa.array(texts, pa.large_string())


def _typed(column: pa.Array) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """Most of a survey's thousands of columns are plain whole numbers, which need no cleaning."""
    coded = pc.dictionary_encode(column)
    for sample in (coded.dictionary[:20], coded.dictionary):
        texts = sample.to_pylist()
        if not all(_WHOLE.fullmatch(text) or text in EMPTY for text in texts):
            return pd.array(column, dtype="str")
    values = np.array([np.nan if text in EMPTY else int(text) for text in texts])
    return values[coded.indices.to_numpy()]


def _find_header(rows: list[Row], source: str, options: FileOptions) -> Row:
    """Of the wide lines above the first with a number, the one with the most distinct names."""
    if options.header_line:
        rows = [row for row in rows if row[0] == options.header_line]
    if not rows:
        where = f"line {options.header_line}" if options.header_line else "it"
        raise DataError(source, [f"{where} is empty; a table needs a line of column names."])
    cleaned = cache(clean)  # a wide survey repeats a few codes
    filled = {line: list(filter(None, map(cleaned, cells))) for line, cells in rows}
    widest = max(map(len, filled.values()))
    wide = [row for row in rows if 2 * len(filled[row[0]]) > widest] or rows
    usual = Counter(len(cells) for _, cells in wide).most_common(1)[0][0]
    numeric = {line for line, texts in filled.items() if any(map(looks_numeric, texts))}
    above = takewhile(lambda row: row[0] not in numeric or len(row[1]) < usual, wide)
    wordy = (row for row in above if row[0] not in numeric)
    return max(wordy, key=lambda row: len(set(filled[row[0]])), default=wide[0])
