"""R's .rds and .rda files. They are parsed as data, and any code in them is ignored."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from structest.core.errors import DataError, did_you_mean
from structest.data.io.archives import read_bytes
from structest.data.io.cells import Cells, Codebook, FileOptions, Wanted, from_frame
from structest.data.io.decoding import find_encoding
from structest.data.limits import check_size
from structest.data.text import clean, word_key

R_START = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n")
_LATIN1, _UTF8 = 4, 8
"""The bits by which R marks a string's encoding."""
_NIL, _NO_CONTENT = 254, (250, 252)
"""R's types for nothing, and for the base namespace and an unbound value, which hold as little."""


def read_r(path: Path, options: FileOptions, wanted: Wanted | None) -> Cells:
    parsed = _parse(path)
    title, table = _choose_table(parsed.object, options.member, path.name)
    strings = _Strings(path.name, options.encoding or parsed.extra.encoding)
    about = _attributes(table)
    names = strings.of(about["names"]) if table.value else []
    cells = from_frame(pd.DataFrame(), f'R, data frame "{title}"' if title else "R")
    columns, kept = [], []
    for name, vector in zip(map(str, names), map(_resolved, table.value), strict=True):
        if wanted and not wanted(name):
            continue
        shape = _attributes(vector).get("dim")
        if _kind(vector) not in ("LGL", "INT", "REAL", "STR") or (
            shape and np.prod(shape.value[1:]) != 1
        ):
            cells.form.append(f'"{name}" is a list or a matrix, and is not read')
            continue
        column, book = _column(vector, strings)
        cells.codebooks.setdefault(name, book)
        columns.append(column)
        kept.append(name)
        check_size(path.name, len(column), len(columns))
    if "row.names" in about and _kind(about["row.names"]) == "STR":
        columns.append(pd.Series(strings.of(about["row.names"]), dtype="str"))
        kept.append("(row names)")
    if len({len(column) for column in columns}) > 1:
        raise ValueError("its columns differ in length.")
    cells.frame = pd.DataFrame(dict(enumerate(columns))).set_axis(kept, axis=1)
    cells.lines = np.arange(len(cells.frame)) + 2
    return cells


def _parse(path: Path) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    expanded = 0

    def sequence(expand: Any, state: Any) -> Any:
        """R stores 1:n as its length, start and step. The library cuts a falling one short."""
        nonlocal expanded
        length, start, step = state.value
        expanded += abs(int(length))
        check_size(path.name, rows=int(length), cells=expanded)
        about, first = expand(replace(state, value=[1, start, 1]))
        return about, (start + step * np.arange(int(length))).astype(first.dtype)

    builders = {b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"]} | {
        name: partial(sequence, build) if name.startswith(b"compact") else build
        for name, build in DEFAULT_ALTREP_MAP.items()
    }
    content = read_bytes(path, text=False)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about the file's ending
        if start := re.match(rb"(RDX[23]\n)?X\n", content):
            return _workspace_parser(memoryview(content)[start.end() :], builders).parse_all()
        return parse_data(content, altrep_constructor_dict=builders)


def _workspace_parser(content: memoryview, builders: dict[bytes, Any]) -> Any:
    """The library's parser of R's usual format, taught to pass the parts of a fitted model."""
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(self, reference_list: Any = None, *rest: Any, **more: Any) -> Any:
            # In byte code, the caller has read the type already.
            if not more.get("info_int") and self.file.tell() + 4 <= len(content):
                place = self.file.tell() + 3
                if content[place] in _NO_CONTENT:
                    self.file.getbuffer()[place] = _NIL
            return super().parse_R_object(reference_list, *rest, **more)

    return Parser(content, expand_altrep=True, altrep_constructor_dict=builders)


def _resolved(node: Any) -> Any:
    return node.referenced_object or node


def _kind(node: Any) -> str:
    return node.info.type.name


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    while node is not None and _kind(node) == "LIST":
        name = _resolved(node.tag).value.value.decode(errors="replace") if node.tag else ""
        yield name, _resolved(node.value[0])
        node = node.value[1]


def _attributes(node: Any) -> dict[str, Any]:
    return dict(_pairs(node.attributes))


def _classes(node: Any) -> set[bytes]:
    found = _attributes(node).get("class")
    return {text.value for text in found.value} if found else set()


def _choose_table(top: Any, given: str | None, source: str) -> tuple[str, Any]:
    objects = dict(_pairs(top)) if _kind(top) == "LIST" else {"": top}
    for title, node in list(objects.items()):
        names = _attributes(node).get("names")
        if _kind(node) == "VEC" and names and b"data.frame" not in _classes(node):
            for name, part in zip(names.value, node.value, strict=True):
                inner = (name.value or b"").decode(errors="replace")
                objects[f"{title}${inner}" if title else inner] = part
    tables = {title: node for title, node in objects.items() if b"data.frame" in _classes(node)}
    if not tables:
        cause = "it is an R file that holds no data frame. In R, save one with saveRDS."
    elif given is not None and given not in tables:
        cause = f'it holds no data frame "{given}". {did_you_mean(given, tables)}'
    elif given is None and len(tables) > 1:
        cause = f'it holds {", ".join(tables)}. Name one: member = "{next(iter(tables))}".'
    else:
        title = given or next(iter(tables))
        return title, tables[title]
    raise DataError(source, [cause])


class _Strings:
    """Decodes R's strings by their own mark, or else by the file's encoding."""

    def __init__(self, source: str, encoding: str | None) -> None:
        self.source, self.encoding = source, encoding

    def of(self, vector: Any) -> list[str | None]:
        unmarked = (x.value or b"" for x in vector.value if not x.info.gp & (_LATIN1 | _UTF8))
        content, usual = b"\n".join(unmarked), "ascii"
        if not content.isascii():
            usual = find_encoding(content, self.source, self.encoding)
        marked = {_LATIN1: "latin-1", _UTF8: "utf-8"}
        return [
            None if x.value is None else x.value.decode(marked.get(x.info.gp & 12, usual))
            for x in vector.value
        ]


def _values(vector: Any, strings: _Strings) -> pd.Series:
    if _kind(vector) == "STR":
        return pd.Series(strings.of(vector), dtype="str")
    if b"integer64" in _classes(vector):
        whole = np.asarray(vector.value).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if _kind(vector) != "REAL" and not np.ma.is_masked(vector.value):
        return pd.Series(np.asarray(vector.value, np.int64))
    values = np.ma.filled(vector.value.astype(float), np.nan)
    # R's NA is a signalling NaN, on which arithmetic warns.
    return pd.Series(np.where(np.isnan(values), np.nan, values))


def _column(vector: Any, strings: _Strings) -> tuple[pd.Series, Codebook]:
    """A factor becomes categories and a date its text. The labels are those of haven."""
    about, classes, values = _attributes(vector), _classes(vector), _values(vector, strings)
    book = Codebook()
    if b"factor" in classes:
        levels = strings.of(about["levels"])
        known = list(dict.fromkeys(level for level in levels if level and clean(level)))
        named = values.map(dict(enumerate(levels, 1)))
        return pd.Series(pd.Categorical(named.where(named.isin(known)), known)), book
    if b"Date" in classes:
        days = np.floor(values.to_numpy(float)).astype("datetime64[D]")
        return pd.Series(np.datetime_as_string(days), dtype="str").mask(values.isna()), book
    if b"POSIXct" in classes:
        zone = strings.of(about["tzone"])[0] if "tzone" in about else None
        times = pd.to_datetime(values, unit="s", utc=True).dt.tz_convert(zone or "UTC")
        return times.dt.strftime("%Y-%m-%d %H:%M:%S"), book
    if "labels" in about and (names := _attributes(about["labels"]).get("names")):
        for code, label in zip(_values(about["labels"], strings), strings.of(names), strict=True):
            if pd.notna(code) and label and clean(label):
                book.labels[word_key(code)] = clean(label)
    if "na_values" in about:
        book.missing.update(map(word_key, _values(about["na_values"], strings)))
    if "na_range" in about:
        book.missing.update(map(word_key, values[values.between(*about["na_range"].value)]))
    return values, book
