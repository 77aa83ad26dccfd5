"""Stata dictionaries (.dct), for `infile` and for `infix`: where each column lies in a record."""

import re
from dataclasses import dataclass, field
from pathlib import PureWindowsPath
from typing import NamedTuple

from structest.core.errors import DataError
from structest.data.limits import check_size

_NUMBER = r"\d{1,7}"
_TYPE = r"(?:(?P<type>str\d*|strL|byte|int|long|float|double)\s+)?"
_NAME = r"(?P<name>[^\W\d]\w*)(?::[^\W\d]\w*)?"
_HEAD = re.compile(
    r'\s*(?:(infile|infix)\s+)?dictionary(?:\s+using\s+(?:"([^"\n]*)"|([^\s{]+)))?\s*\{', re.I
)
_COMMENT = re.compile(r'("[^"\n]*")|^[ \t]*\*.*|(?<!:)//.*|/\*(?s:.*?)(?:\*/|\Z)', re.M)
_INFILE_MOVE = re.compile(
    rf"_(column|skip|lines|line|newline|lrecl|first(?:lineoffile)?)\b(?:\(\s*({_NUMBER})\s*\))?"
)
_INFILE_COLUMN = re.compile(
    rf"{_TYPE}{_NAME}\s+%(?P<width>{_NUMBER})(?:\.(?P<places>\d\d?))?(?P<kind>[fgesS])"
    r'(?:\s*".*")?'
)
_INFIX_MOVE = re.compile(rf"({_NUMBER})\s*(lines\b|first(?:lineoffile)?\b|:)|/")
_INFIX_COLUMN = re.compile(
    rf"{_TYPE}(?P<name>[^\W\d]\w*)\s+(?:(?P<line>{_NUMBER})\s*:\s*)?"
    rf"(?P<first>{_NUMBER})(?!\d)(?:\s*-\s*(?P<last>{_NUMBER})(?!\d))?"
)


class Field(NamedTuple):
    """Positions count from 0. A number without a point has `places` implied decimals."""

    name: str
    line: int
    start: int
    stop: int
    text: bool
    places: int = 0


@dataclass
class Dictionary:
    """`lines` make one record, and `skipped` lines come before the first."""

    fields: list[Field] = field(default_factory=list)
    lines: int = 1
    skipped: int = 0
    record_length: int | None = None
    _line: int = 0
    _column: int = 0

    def move(self, word: str, count: int) -> None:
        if word == "column":
            self._column = count - 1
        elif word == "skip":
            self._column += count
        elif word == "lines":
            self.lines = max(self.lines, count)
        elif word == "lrecl":
            self.record_length = count
        elif word.startswith("first"):
            self.skipped = count - 1
        else:
            self._line, self._column = self._line + count if word == "newline" else count - 1, 0
            self.lines = max(self.lines, self._line + 1)

    def add(self, name: str, width: int, text: bool, places: int = 0) -> None:
        start, self._column = self._column, self._column + width
        self.fields.append(Field(name, self._line, start, self._column, text, places))


def _without_comments(text: str) -> str:
    """The lines keep their numbers."""
    text = re.sub(r"\r\n?", "\n", text)
    return _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)


def data_named(text: str) -> str:
    """The name after `using`, if any. The folder before it is the author's, and is left off."""
    head = _HEAD.match(_without_comments(text))
    return PureWindowsPath(head[2] or head[3] or "").name if head else ""


def parse_dictionary(text: str, source: str) -> Dictionary:
    text = _without_comments(text)
    head = _HEAD.match(text)
    if not head:
        raise DataError(source, ['it does not start with "dictionary {", as a Stata one does.'])
    layout = Dictionary()
    take = _take_infix if (head[1] or "").lower() == "infix" else _take_infile
    for number, line in enumerate(text[head.end() :].split("\n"), head[0].count("\n") + 1):
        rest = line.strip()
        while rest and not rest.startswith("}"):
            used = take(layout, rest)
            if not used:
                cure = "Each column needs a name and a fixed place, counted from 1."
                raise DataError(source, [f'line {number}: "{rest[:60]}" is not understood. {cure}'])
            rest = rest[used:].lstrip()
        check_size(source, columns=len(layout.fields))
        if rest.startswith("}"):
            if not layout.fields:
                raise DataError(source, ["it describes no columns."])
            return layout
    raise DataError(source, ['it has no closing "}". It may be truncated.'])


def _take_infile(layout: Dictionary, text: str) -> int:
    """Apply the first instruction in `text`. Returns its length, or 0 if there is none."""
    if found := _INFILE_MOVE.match(text):
        count = int(found[2] or 1)
        if not count and found[1] != "skip":
            return 0
        layout.move(found[1], count)
    elif (found := _INFILE_COLUMN.match(text)) and int(found["width"]):
        is_text = found["kind"] in "sS" or (found["type"] or "").startswith("str")
        layout.add(found["name"], int(found["width"]), is_text, int(found["places"] or 0))
    else:
        return 0
    return found.end()


def _take_infix(layout: Dictionary, text: str) -> int:
    if found := _INFIX_MOVE.match(text):
        if not (count := int(found[1] or 1)):
            return 0
        layout.move({":": "line", None: "newline"}.get(found[2], found[2]), count)
    elif found := _INFIX_COLUMN.match(text):
        first, last = int(found["first"]), int(found["last"] or found["first"])
        if not 0 < first <= last or not int(found["line"] or 1):
            return 0
        if found["line"]:
            layout.move("line", int(found["line"]))
        layout.move("column", first)
        layout.add(found["name"], last - first + 1, (found["type"] or "").startswith("str"))
    else:
        return 0
    return found.end()
