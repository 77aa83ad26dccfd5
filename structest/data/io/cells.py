"""A file's cells, before any model has said what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from pydantic import PositiveFloat, PositiveInt

from structest.core.settings import Settings

Code = int | float | str
Wanted = Callable[[str], bool]
"""Says which columns of a very wide file are worth loading."""


class FileOptions(Settings):
    """How to read one file. `recode` and `missing` name the columns as they are after `rename`."""

    encoding: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    member: str | None = None
    dictionary: str | Path | None = None
    header_line: PositiveInt | None = None
    skip_lines: tuple[PositiveInt, ...] = ()
    rename: dict[str, str] = {}
    recode: dict[str, dict[Code, Code | None]] = {}
    missing: dict[str, tuple[Code, ...]] | tuple[Code, ...] = {}
    combine: dict[str, tuple[str, ...]] = {}
    belief_scale: PositiveFloat | tuple[float, float] | None = None


@dataclass
class Codebook:
    """What is known of one column besides its values. Codes are keyed by `word_key`.

    `missing` lists the codes that stand for no answer, and `blanked` marks the rows emptied for
    each. `stated` lists the values that a recode wrote, which mean what they say. A `doubtful`
    column has numbers such as 1.234 and nothing to settle their decimal mark; those in `exact`
    were stored as numbers, so have none to settle. `date_unit` is what a stored date counts.
    `order` has the levels that a conversion wrote as text, and `description` is the file's own.
    """

    labels: dict[str, str] = field(default_factory=dict)
    missing: set[str] = field(default_factory=set)
    blanked: dict[str, np.ndarray] = field(default_factory=dict)
    stated: set[str] = field(default_factory=set)
    doubtful: bool = False
    exact: set[str] = field(default_factory=set)
    date_unit: str | None = None
    order: list[str] = field(default_factory=list)
    description: str = ""

    def shown(self, code: str) -> str:
        return f'{code} ("{self.labels[code]}")' if code in self.labels else code


class StoredNumber(str):
    """The spelling of a spreadsheet's cell that holds a number, and not text."""


@dataclass
class Cells:
    """A loaded table. `form` tells how the file was understood; `skipped` counts lines left out."""

    frame: pd.DataFrame
    lines: np.ndarray
    form: list[str]
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    separator: str | None = None
    skipped: int = 0


def from_frame(frame: pd.DataFrame, form: str) -> Cells:
    """Rows count as lines 2, 3, ... under a header. A named index counts as columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    return Cells(frame, np.arange(len(frame)) + 2, [form])
